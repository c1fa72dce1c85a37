"""Eq. (26) for surfaces: references fix an offset of θ in any direction, a contrast, and levels."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, softmax

from jbpe.calibration.change import CHANGE_PRIOR, CHANGES, FALSE_ALARM
from jbpe.calibration.drift.history import History
from jbpe.calibration.drift.loadings import joined, shifts
from jbpe.calibration.observation import ObservationMoments, observation_moments
from jbpe.calibration.table import Calibration
from jbpe.errors import listing
from jbpe.model.drift import Change, Loadings

MOST_LEVELS = 8  # curves, the strongest, whose level may change by itself
OFFSETS, OFFSET_PRIOR = np.array([0, 0.003, 0.03, 0.15]), np.array([0.5, 0.15, 0.25, 0.1])
STEPS = 6  # of Gauss and Newton, since an offset of θ is not linear
LEAST = 1e-14  # a variance that stands for none


def _loadings(moments: ObservationMoments) -> Loadings:
    """One unit is the range, the whole contrast, or the curve's own height."""
    settings, _, size = moments.mean.shape
    usual = moments.mean.mean(axis=1)
    heights, spans = moments.mean.std(axis=1), np.ptp(moments.grid.points, axis=0)
    levels = np.eye(size)[np.argsort(-heights.sum(axis=0))[:MOST_LEVELS], None] * heights
    if moments.sums_to_one:
        levels = levels - usual * levels.sum(axis=2, keepdims=True)
    offset = np.concatenate([np.zeros((len(spans), settings, size)), -usual[None], levels])
    shift = np.pad(np.diag(spans), ((0, 1 + len(levels)), (0, 0)))
    return Loadings(shift, 1.0 * (np.arange(len(offset)) == len(spans)), offset)


def changed(
    moments: ObservationMoments, before: Change | None, jitter: Change | None, history: History
) -> tuple[Change, bool]:
    """Also whether that explains the references. Each size of change counts by its evidence."""
    loadings, count = _loadings(moments), len(moments.grid.axes)
    before = before or Change(loadings, 0 * loadings.gain, LEAST * np.eye(len(loadings.gain)))
    is_shift = np.arange(len(loadings.gain)) < count
    sizes = np.where(is_shift, OFFSETS[:, None, None], CHANGES[:, None]).reshape(-1, len(is_shift))
    priors = before.covariance + sizes[..., None] ** 2 * np.eye(len(is_shift))
    log_prior = np.log(np.outer(OFFSET_PRIOR, CHANGE_PRIOR)).ravel()
    now = before
    for _ in range(STEPS):
        gram, dof = _gram(moments, now, jitter, history)
        information, moved = gram[1:, 1:], now.mean - before.mean
        score = gram[1:, 0] + information @ moved
        widened = np.eye(len(score)) + priors @ information
        covariances = np.linalg.solve(widened, priors)
        means = covariances @ score
        weights = softmax(log_prior + (means @ score - np.linalg.slogdet(widened)[1]) / 2)
        apart = means - weights @ means
        covariance = np.tensordot(weights, covariances, 1) + (apart.T * weights) @ apart
        now = replace(
            now, mean=before.mean + weights @ means, covariance=(covariance + covariance.T) / 2
        )
    return now, bool(chdtrc(dof, gram[0, 0]) > FALSE_ALARM)


def _gram(
    moments: ObservationMoments, change: Change, jitter: Change | None, history: History
) -> tuple[Float[np.ndarray, "L_and_1 L_and_1"], float]:
    """Of the white residuals and loadings, over the references; and its degrees of freedom."""
    gram, dof = np.zeros(()), 0.0
    kept = slice(1 + len(change.mean))  # the residual and the change's loadings; then the jitter's
    drawn = slice(kept.stop, None)
    both = joined(change, jitter)
    assert both
    for setting in np.unique(history.setting[history.weight > 0]).tolist():
        rows = history.select((history.setting == setting) & (history.weight > 0))
        _, first, point = np.unique(rows.point, return_index=True, return_inverse=True)
        shots = np.bincount(point, rows.weight)[:, None]
        weights = (point == np.arange(len(first))[:, None]) * rows.weight
        observed = (weights @ rows.values / shots)[:, None]
        at = moments.moved(both.loadings, setting, rows.points[first, None], both.mean[None, None])
        vectors = np.concatenate([(observed - at.mean)[:, :, None], at.loadings], axis=2)
        white, _ = moments.of_mean(vectors, at, observed, shots, (1.0, 1.0))
        of_visits = white[:, 0] @ white[:, 0].mT
        if jitter:  # each visit draws its own, which is integrated out
            precision = np.linalg.inv(jitter.covariance) + of_visits[:, drawn, drawn]
            explained = of_visits[..., drawn] @ np.linalg.solve(precision, of_visits[:, drawn])
            of_visits = of_visits - explained
        gram = gram + of_visits[:, kept, kept].sum(axis=0)
        dof += len(first) * moments.dof[setting]
    return gram, float(dof)


def with_shift(calibration: Calibration, variance: Float[np.ndarray, " P"]) -> Calibration:
    """Every later estimate has this much more variance."""
    shift = shifts(variance, observation_moments(calibration).mean.shape[::2])
    sizes = (f"{q.name} {x**0.5:.2g}{q.suffix}" for q, x in zip(calibration.quantities, variance))
    note = f"the errors of the known θ add to those of every estimate: {listing(sizes)}"
    return replace(calibration, jitter=joined(calibration.jitter, shift)).noting(notes=[note])
