"""Move the drift's state on through rows of known θ."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, softmax

from jbpe.calibration.drift.history import (
    BINS,
    History,
    Linearised,
    growing_bins,
    linearise,
    observe,
    padded,
)
from jbpe.calibration.observation import ObservationMoments
from jbpe.model import kalman
from jbpe.model.drift import Drift, RunTimes
from jbpe.precision import float64, in_float64

RELINEARISATIONS = 3  # a shift of θ is not linear
LEAST_WEIGHT = 1e-3  # of a spectrum, over the greatest: so that one surprise can revive it
NOISE_TOLERANCE = 1.3  # the white noise is known this well, however many rows test it


@in_float64
def advanced(
    drift: Drift, history: History, rows: Linearised, *, learn: bool
) -> tuple[Drift, float]:
    """Also how often the rows would fit as badly along the loadings, under their best spectrum.

    The scan must not `learn`: its evidence has chosen the spectra already.
    """
    rows = Linearised(*(part / drift.white for part in rows))
    binned = observe(drift.basis, history, rows, growing_bins(len(rows.score)), float(drift.time))
    state = kalman.Filtered(drift.mean, drift.covariance, 0 * drift.weights, 0 * drift.weights)
    seen = padded(binned.observations, BINS * len(drift.names))
    state = kalman.advance(state, drift.sizes, seen, len(binned.observed))
    mean, covariance, squares, log_determinant = map(np.asarray, state)
    weights = softmax(np.log(drift.weights) - learn * (squares + log_determinant) / 2)
    weights = np.maximum(weights, LEAST_WEIGHT * weights.max())
    after = replace(
        drift, mean=mean, covariance=covariance, weights=weights / weights.sum(), time=binned.time
    )
    return after, float(chdtrc(max(binned.observed.sum(), 1), squares.min() / NOISE_TOLERANCE))


def forgotten(drift: Drift) -> Drift:
    """After a sudden change, nothing is known of the state."""
    with float64():
        state = kalman.stationary(drift.sizes)
        return replace(drift, mean=np.asarray(state.mean), covariance=np.asarray(state.covariance))


def displacement_at(drift: Drift, history: History) -> Float[np.ndarray, "N L"]:
    """As the state has it now, at each row's θ."""
    now = np.ones((1, len(drift.basis.correlation_times)))
    return drift.forecast(RunTimes(now, now, np.array([drift.time])), history.points[None]).mean[0]


def follow_references(
    drift: Drift, moments: ObservationMoments, history: History
) -> tuple[Drift, float]:
    """The new state, and how often drift alone would fit the references as badly."""
    after = drift
    for _ in range(RELINEARISATIONS if drift.loadings.shift.any() else 2):
        displacement = displacement_at(after, history)
        rows = linearise(moments, drift.loadings, history, displacement)
        after, chance = advanced(drift, history, rows, learn=True)
    # What no loading can explain.
    score = rows.score - np.einsum("nab,nb->na", rows.information, displacement)
    inverse = np.linalg.pinv(rows.information, 1e-6, hermitian=True)
    across = (rows.squares - np.einsum("na,nab,nb->n", score, inverse, score)) / drift.white
    dof = moments.dof[history.setting].sum() - np.einsum("nab,nba", inverse, rows.information)
    if dof > 0.5:
        cell = moments.grid.locate(history.points)[0]
        excess = NOISE_TOLERANCE + history.weight * moments.error[history.setting, cell]
        chance = min(chance, float(chdtrc(dof, (across / excess).sum())))
    return after, chance
