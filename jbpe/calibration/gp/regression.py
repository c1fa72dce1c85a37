"""The posterior of curves from Gaussian observations, averaged over their priors: eq. (2)-(4).

    y_i = h(x_i) · β + φ(x_i) · w + ε_i,   w ~ N(0, t s),   ε_i ~ N(0, s / precision_i)

β is free, t is the level of the signal and s a factor on the noise. One eigendecomposition for
each basis φ serves every curve, level and factor.
"""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.interpolate import CubicSpline
from scipy.special import gammainc, gammaln

from jbpe.calibration.gp.pilot import RIDGE
from jbpe.calibration.gp.prior import Basis
from jbpe.shapes import Axes, Points

# t Σ precision: from a signal too weak to see, to the highest that float64 can tell from noise.
LEVELS = np.exp(np.arange(-3, 26, 0.5))
AMPLITUDE_ROOM = 10.0  # the prior falls off where t s exceeds this many times the data's variance
MOST_BASES = 8  # averaged, for one curve
POINTS_AT_ONCE = 8200  # so that the features of a two-parameter grid stay under 100 MB
MOST_LEVERAGE = 0.98  # residuals are divided by 1 - leverage
KNOTS_PER_HALF_WAVE = 5  # of the finest detail; a cubic through them is good to 10⁻³ of that
FEWEST_KNOTS = {1: 257, 2: 33}  # along an axis, by parameters


class Noise(Enum):
    """What is known of s: the chance that it is exactly 1, and whether it may be less."""

    EXACT = (1.0, False)
    AT_LEAST = (0.9, False)  # shot noise, to which scatter can only add
    STATED = (0.8, True)  # the lab's standard errors
    UNKNOWN = (0.0, True)


LOG_FACTOR_RANGE = 5.0  # the prior density of log s, where s is not 1, is one over this


class Problem(NamedTuple):
    points: Points
    values: Float[np.ndarray, "J d"]
    precision: Float[np.ndarray, " d"]
    noise: Noise = Noise.EXACT
    trend: Callable[[Points], Float[np.ndarray, "d q"]] | None = None  # h(x), beside a constant


class Marginal(NamedTuple):
    """Values of a curve, or of several."""

    mean: Float[np.ndarray, "J n"]
    variance: Float[np.ndarray, "J n"]


class Fitted(NamedTuple):
    """The posterior under one basis, in the directions in which it is diagonal."""

    basis: Basis
    directions: Float[np.ndarray, "B E"]
    trend_root: Float[np.ndarray, "q rank"]  # h(x) times this is orthonormal over the scan
    trend_mean: Float[np.ndarray, "J rank"]
    trend_overlap: Float[np.ndarray, "rank B"]
    mean: Float[np.ndarray, "J E"]
    variance: Float[np.ndarray, "J E"]
    prior_variance: Float[np.ndarray, " J"]  # t s, which the other directions keep
    noise_factor: Float[np.ndarray, " J"]
    log_evidence: Float[np.ndarray, " J"]
    log_evidence_of_trend: Float[np.ndarray, " J"]  # with no signal beside it


def _trend(problem: Problem, points: Points) -> Float[np.ndarray, "d q"]:
    ones = np.ones((len(points), 1))
    return ones if problem.trend is None else np.c_[ones, problem.trend(points)]


def _over_noise_factor(
    squares: Float[np.ndarray, "*shape"], freedom: int, noise: Noise
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """log ∫ s^(-ν/2) exp(-squares / 2s) p(s) ds, and the mean of s under it."""
    exact, may_be_less = noise.value
    if exact == 1 or freedom < 1:
        return -squares / 2, np.ones_like(squares)
    free = gammaln(freedom / 2) - freedom / 2 * np.log(squares / 2) - np.log(LOG_FACTOR_RANGE)
    factor = squares / max(freedom - 2, 0.5)
    if not may_be_less:
        free += np.log(gammainc(freedom / 2, squares / 2) + 1e-300)
        factor = np.maximum(factor, 1 + np.sqrt(2 / freedom))
    if not exact:
        return free, factor
    free += np.log1p(-exact)
    total = np.logaddexp(np.log(exact) - squares / 2, free)
    return total, 1 + (factor - 1) * np.exp(free - total)


def fit_basis(problem: Problem, basis: Basis) -> Fitted:
    """Eq. (2) and (3). With eigenvalues λ of ΦᵀWΦ and projections b of the data,

    log evidence(t) = -½ Σ log(1 + t λ) - (yᵀWy - Σ b² t / (1 + t λ)) / 2s - (ν / 2) log s.
    """
    root = np.sqrt(problem.precision)[:, None]
    trend = root * _trend(problem, problem.points)
    norms = np.linalg.norm(trend, axis=0) + 1e-300
    powers, axes = np.linalg.eigh((trend / norms).T @ (trend / norms))
    trend_root = axes[:, powers > RIDGE] / np.sqrt(powers[powers > RIDGE]) / norms[:, None]
    trend = trend @ trend_root
    features, values = root * basis(problem.points), root * problem.values.T
    overlap, trend_mean = trend.T @ features, trend.T @ values
    values = values - trend @ trend_mean
    if len(features) < features.shape[1]:
        features -= trend @ overlap
        eigenvalues, left = np.linalg.eigh(features @ features.T)
        kept = eigenvalues > 1e-13 * max(eigenvalues[-1], 1e-280)
        eigenvalues = eigenvalues[kept]
        directions = features.T @ (left[:, kept] / np.sqrt(eigenvalues))
    else:
        eigenvalues, directions = np.linalg.eigh(features.T @ features - overlap.T @ overlap)
    projections = (values.T @ features) @ directions

    total, squares = problem.precision.sum(), (values**2).sum(axis=0)[:, None] + 1e-200
    levels, freedom = LEVELS / total, len(values) - trend.shape[1]
    growth = 1 + levels[:, None] * eigenvalues.clip(0)
    gain = levels[:, None] / growth
    left_over = np.maximum(squares - projections**2 @ gain.T, 1e-12 * squares)
    evidence, factor = _over_noise_factor(left_over, freedom, problem.noise)
    evidence -= np.log(growth).sum(axis=1) / 2
    room = AMPLITUDE_ROOM * (squares + factor * freedom) / total
    prior = 1 / (1 + (levels * factor / room) ** 2)
    evidence += np.log(prior / prior.sum(axis=1, keepdims=True))
    weight, total_evidence = normalised(evidence.T)
    weight = weight.T
    mean_gain = weight @ gain
    return Fitted(
        basis,
        directions,
        trend_root,
        trend_mean.T,
        overlap,
        mean=mean_gain * projections,
        variance=(weight * factor) @ gain
        + np.maximum(weight @ gain**2 - mean_gain**2, 0) * projections**2,
        prior_variance=(weight * factor) @ levels,
        noise_factor=(weight * factor).sum(axis=1),
        log_evidence=total_evidence,
        log_evidence_of_trend=_over_noise_factor(squares[:, 0], freedom, problem.noise)[0],
    )


class Curves:
    """Eq. (4): the average over bases, each weighted by its prior and its evidence."""

    def __init__(
        self,
        problem: Problem,
        bases: Sequence[Basis],
        log_prior: Float[np.ndarray, "bases *curves"] | None = None,
    ) -> None:
        fits = [fit_basis(problem, basis) for basis in bases]
        prior = np.zeros(len(bases)) if log_prior is None else log_prior
        prior = prior.reshape(len(bases), -1)
        evidence = np.array([fit.log_evidence for fit in fits]) + prior - normalised(prior)[1]
        self.problem, (weights, self.log_evidence) = problem, normalised(evidence)
        self.log_evidence_of_trend = fits[0].log_evidence_of_trend
        weights = representatives(weights)
        self._parts = [(w, fit) for w, fit in zip(weights, fits) if w.any()]
        self.half_waves = np.max([fit.basis.half_waves for _, fit in self._parts], axis=0)
        self.noise_factor: np.ndarray = np.sum([w * f.noise_factor for w, f in self._parts], axis=0)
        self.fitted = self(problem.points)
        leverage = self.fitted.variance * problem.precision / self.noise_factor[:, None]
        self.leverage = np.minimum(leverage, MOST_LEVERAGE)

    def __call__(self, points: Points) -> Marginal:
        """The bases' disagreement counts as error."""
        if len(points) > POINTS_AT_ONCE:
            blocks = np.array_split(points, -(-len(points) // POINTS_AT_ONCE))
            return Marginal(*map(np.hstack, zip(*map(self, blocks))))
        mean, square = np.zeros((2, len(self.log_evidence), len(points)))
        centre = self.problem.values.mean(axis=1, keepdims=True)
        for weight, fit in self._parts:
            used = np.flatnonzero(weight)
            part = _predict(fit, used, _trend(self.problem, points), points)
            offset = part.mean - centre[used]
            mean[used] += weight[used, None] * offset
            square[used] += weight[used, None] * (part.variance + offset**2)
        return Marginal(centre + mean, np.maximum(square - mean**2, 1e-14 * square))

    def mean(self, points: Points) -> Float[np.ndarray, "J d"]:
        """The mean alone, which is far cheaper."""
        trend, total = _trend(self.problem, points), np.zeros((len(self.log_evidence), len(points)))
        for weight, fit in self._parts:
            weights = fit.mean @ fit.directions.T
            free = (fit.trend_mean - weights @ fit.trend_overlap.T) @ fit.trend_root.T
            total += weight[:, None] * (free @ trend.T + weights @ fit.basis(points).T)
        return total

    def on_grid(self, axes: Axes) -> Marginal:
        """As at the points of a product grid, but interpolated from just enough knots."""
        wanted = np.maximum(KNOTS_PER_HALF_WAVE * self.half_waves, FEWEST_KNOTS[len(axes)])
        sizes = 1 + 2 ** np.ceil(np.log2(wanted - 1)).astype(int)
        if self.problem.trend is not None:  # whose detail is not known
            sizes = np.array([len(axis) for axis in axes])
        knots = [x if len(x) <= n else np.linspace(x[0], x[-1], n) for x, n in zip(axes, sizes)]
        mean, variance = self(product(knots))
        table = np.array([mean, np.log(variance + 1e-300)]).reshape(-1, *map(len, knots))
        for index, (old, new) in enumerate(zip(knots, axes), start=1):
            if old is not new:
                table = CubicSpline(old, table, axis=index)(new)
        mean, log_variance = table.reshape(2, len(mean), -1)
        return Marginal(mean, np.exp(log_variance))

    @property
    def residuals(self) -> Float[np.ndarray, "J d"]:
        return self.problem.values - self.fitted.mean

    @property
    def complexity(self) -> Float[np.ndarray, " J"]:
        """Occam's penalty: the log-likelihood of the mean curve, less the log-evidence."""
        factor, freedom = self.noise_factor, len(self.problem.precision) - 1
        squares = self.residuals**2 @ self.problem.precision
        return -(squares / factor + freedom * np.log(factor)) / 2 - self.log_evidence


def _predict(
    fit: Fitted, curves: Int[np.ndarray, " J"], trend: Float[np.ndarray, "n q"], points: Points
) -> Marginal:
    trend = trend @ fit.trend_root
    features = fit.basis(points) - trend @ fit.trend_overlap
    along = features @ fit.directions
    mean = fit.trend_mean[curves] @ trend.T + fit.mean[curves] @ along.T
    along **= 2
    variance = np.outer(fit.noise_factor[curves], (trend**2).sum(axis=1))
    variance += fit.variance[curves] @ along.T
    if along.shape != features.shape:  # directions that no point measures keep their prior
        across = np.maximum((features**2).sum(axis=1) - along.sum(axis=1), 0)
        variance += np.outer(fit.prior_variance[curves], across)
    return Marginal(mean, variance)


def normalised(
    log: Float[np.ndarray, "options J"],
) -> tuple[Float[np.ndarray, "options J"], Float[np.ndarray, " J"]]:
    """Each column's softmax and log-sum-exp. SciPy's checks would cost more than a small fit."""
    top = log.max(axis=0)
    weights = np.exp(log - top)
    total = weights.sum(axis=0)
    return weights / total, top + np.log(total)


def representatives(weights: Float[np.ndarray, "bases J"]) -> Float[np.ndarray, "bases J"]:
    """Round each column to at most MOST_BASES entries, by systematic resampling."""
    steps = np.floor(np.cumsum(weights, axis=0) * MOST_BASES + 0.5)
    return np.diff(steps, axis=0, prepend=0) / MOST_BASES


def product(axes: Axes) -> Points:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
