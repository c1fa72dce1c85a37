"""Where a quiet floor meets a steep rise, one smooth curve rings. Try change points: eq. (11).

The sum over all change points follows Fearnhead (2006).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln, logsumexp

from jbpe.calibration.comparison import WORST_LOSS, wins
from jbpe.calibration.readout.sample import FEW_PARTS, Sample
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.calibration.smooth.student_fit import StudentFit
from jbpe.core.arrays import spread_rows
from jbpe.core.tails import ROWS_FOR_QUANTILES, student_loss
from jbpe.model.likelihoods import Student
from jbpe.model.pieces import MOST_TERMS, Pieces, PiecewiseStructure, Sums
from jbpe.model.spline import SplineCurves
from jbpe.model.student_noise import StudentNoise, correlated_pairs, correlation_spline

MOST_CHANGE_POINTS = 250  # places at which a piece may start
CHANGE_POINT_PRIOR = 0.05  # of each of them
LOG_RANGE = 10.0  # e-folds over which the noise, and each coefficient, is log-uniform
LEAST_RESIDUAL_DOF = 2  # readings that a piece needs beyond its terms
LEAST_PROBABILITY = 0.002
KNOTS_A_POINT, MOST_KNOTS = 8, 8193
NU = 10.0  # ν: a piece knows its noise from few readings
# The smooth fit is doubted if it uses this much of each reading, or its scale spans this factor.
MOST_LEVERAGE, MOST_SPAN = 0.35, 20.0
FEWEST_POINTS = 30
FOLDS, TRIED_FOLDS = 5, (1, 3)


def plausible_pieces(x: Float[np.ndarray, " d"], sums: Sums) -> Pieces:
    """The sum over all ways to cut the scan is exact, by a forward and a backward pass."""
    change_points = np.r_[spread_rows(len(x), MOST_CHANGE_POINTS), len(x)]
    log = np.full((len(change_points), len(change_points), MOST_TERMS), -np.inf)
    for i, first in enumerate(change_points[:-1]):
        log[i, i + 1 :] = _log_evidence(x, sums, int(first), change_points[i + 1 :] - 1)
    log += np.log(CHANGE_POINT_PRIOR / MOST_TERMS)
    either = logsumexp(log, axis=2)
    forward, backward = np.zeros((2, len(change_points)))
    for i in range(1, len(change_points)):
        forward[i] = np.logaddexp.reduce(forward[:i] + either[:i, i])
        backward[-1 - i] = np.logaddexp.reduce(either[-1 - i, -i:] + backward[-i:])
    probability = np.exp(forward[:, None, None] + log + backward[:, None] - forward[-1])
    # Where the cuts are vague no piece is likely, so the best one over each place stays too.
    by_ends = probability.max(axis=2)
    of_later_stops = np.maximum.accumulate(by_ends[:, ::-1], axis=1)[:, ::-1]
    of_enclosing_pieces = np.maximum.accumulate(of_later_stops, axis=0)
    least = of_enclosing_pieces.diagonal(1).min()
    start, stop, degree = np.nonzero(probability >= min(LEAST_PROBABILITY, least / 3))
    return Pieces(
        x,
        change_points[start],
        change_points[stop] - 1,
        degree + 1,
        probability[start, stop, degree],
    )


def _log_evidence(
    x: Float[np.ndarray, " d"], sums: Sums, first: int, last: Int[np.ndarray, " L"]
) -> Float[np.ndarray, "L terms"]:
    """Of pieces from one point, by Laplace's method, with σ integrated out."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.cumsum(values, axis=-1)[..., last - first]

    u = x[first:] - x[first]
    effective_shots = sums.effective_shots[first:]
    orders = np.arange(MOST_TERMS)
    y = sums.mean[:, first:] - sums.mean[:, first, None]
    length = x[last] - x[first] + 1e-12
    every = np.arange(2 * MOST_TERMS - 1)[:, None]
    moments = total(effective_shots * u**every) / length**every
    ridge = 1e-11 * moments[0, :, None, None] * np.eye(MOST_TERMS)
    gram = moments[orders[:, None] + orders].T + ridge
    root = np.linalg.cholesky(gram)
    pull = total(effective_shots * y[:, None] * u ** orders[:, None]) / length ** orders[:, None]
    along = np.linalg.solve(root, pull.T)  # (L, terms, r)
    whole = total(effective_shots * y**2).T[:, None]
    left = np.maximum(whole - np.cumsum(along**2, axis=1), 1e-10 * whole)
    left += total(sums.squares[:, first:]).T[:, None]
    residual_dof = total(sums.shots[first:])[:, None] - orders - 1
    possible = (residual_dof >= LEAST_RESIDUAL_DOF) & (orders <= (last - first)[:, None])
    residual_dof = residual_dof.clip(1)[..., None]
    log = (
        gammaln(residual_dof / 2) - residual_dof / 2 * np.log(np.pi * left) - np.log(2 * LOG_RANGE)
    )
    # The level is uniform over the scan's range; each later coefficient is log-uniform.
    size = np.sqrt(along[:, None] ** 2 + (left / residual_dof)[:, :, None]) * 2 * LOG_RANGE
    log -= (np.log(size) * ((orders <= orders[:, None]) & (orders > 0))[..., None]).sum(axis=2)
    log -= np.log(root[:, :1, :1] * (np.ptp(sums.mean, axis=1) + 1e-300))
    return np.where(possible, log.sum(axis=2), -np.inf)


class ChosenPieces(ChosenStudent):
    """In place of a smooth fit to the same features, whose summary of the scan it keeps."""

    gain = 0.0  # nats, by which they predict a left-out point better than the smooth curve

    def __init__(self, smooth: ChosenStudent) -> None:
        self.smooth = smooth
        super().__init__(smooth.whole, smooth.features, smooth.values, smooth.kept)
        rows, z = self.sample.rows, self.z
        sums = Sums.of(rows, z)
        knots = min(KNOTS_A_POINT * len(rows.points), MOST_KNOTS)
        pieces = plausible_pieces(rows.points[:, 0], sums)
        shape = PiecewiseStructure(
            smooth.likelihood, rows.stated, pieces, (np.linspace(0, 1, knots),)
        )
        self._curves, noisy, self.observations = shape.of_sums(sums)
        variance = np.exp(noisy.log_variance(rows.points).mean)
        standard = (z - rows.spread(self.observations.fitted)) / np.sqrt(
            rows.spread(variance) * rows.stated
        )
        self.fit = self.fit._replace(standard=standard, nu=NU, one_shot=variance)
        first, second = correlated_pairs(z.shape[1])
        ends = (np.array([0.0, 1.0]),)
        pairs = np.corrcoef(standard.T).reshape(len(z.T), -1)
        likelihood = replace(
            self._student(),
            log_variance=noisy.log_variance,
            correlation=correlation_spline(ends, pairs[first, second, None] + [0, 0], len(z.T)),
            shared=np.zeros(z.shape[1]),
        )
        self._structure = replace(shape, likelihood=likelihood)

    def _fit(self, sample: Sample, z: Float[np.ndarray, "N r"]) -> StudentFit:
        return self.smooth.fit

    def of_values(
        self, whole: Sample, values: Float[np.ndarray, "N r"], kept: Bool[np.ndarray, " d"]
    ) -> "ChosenPieces":
        return ChosenPieces(super().of_values(whole, values, kept))

    @cached_property
    def curves(self) -> SplineCurves:
        return self._curves

    @cached_property
    def likelihood(self) -> StudentNoise:
        return self._structure.likelihood

    @property
    def structure(self) -> PiecewiseStructure:
        return self._structure

    @property
    def allowance(self) -> float:
        """The referee judges the smooth curve in their place."""
        return self.smooth.allowance + self.gain

    @property
    def in_words(self) -> str:
        pieces = self._structure.pieces.probability.sum()
        return f"{pieces:.0f} polynomial piece(s), each with its own noise"


def or_pieces(smooth: ChosenStudent) -> ChosenStudent:
    """Pieces, if the smooth fit looks strained and they predict left-out points clearly better."""
    whole, size = smooth.whole, len(smooth.fit.curves)
    if (
        whole.wraps.tolist() != [False]
        or whole.is_string
        or size > FEW_PARTS
        or smooth.kept.sum() < FEWEST_POINTS
        or (np.diff(whole.points[:, 0]) <= 0).any()
    ):
        return smooth
    variance = smooth.fit.one_shot
    used = smooth.observations.leverage.sum(axis=1).max() / len(smooth.z)
    if used < MOST_LEVERAGE and (variance.max(axis=1) < MOST_SPAN**2 * variance.min(axis=1)).all():
        return smooth
    scores, index = [], np.arange(len(whole.points))
    for fold in TRIED_FOLDS:
        out = smooth.kept & (index % FOLDS == fold) & (index < len(index) - 1)
        fewer = smooth.of_values(whole, smooth.values, smooth.kept & ~out)
        scores.append([_log_density(each, out) for each in (ChosenPieces(fewer), fewer)])
    of_pieces, of_smooth = np.concatenate(scores, axis=1)
    if not wins(of_pieces, of_smooth):
        return smooth
    pieces = ChosenPieces(smooth)
    pieces.gain = float((of_pieces - of_smooth).clip(-WORST_LOSS, WORST_LOSS).mean())
    return pieces


def _log_density(chosen: ChosenStudent, out: Bool[np.ndarray, " d"]) -> Float[np.ndarray, " out"]:
    """The mean over each of these points' readings."""
    rows = np.flatnonzero(out[chosen.whole.point])
    rows = rows[spread_rows(len(rows), ROWS_FOR_QUANTILES)]
    some = chosen.whole.select(rows)
    density = chosen.response.at(some.points)
    assert isinstance(density, Student)
    nu, size = density.nu, len(density.mean)
    distance = density.distances(chosen.values[rows], some.errors, some.point)
    log = student_loss(distance / nu, nu, size) - density.half_log_determinant[some.point]
    log += gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu)
    return some.means(log[:, None])[0]
