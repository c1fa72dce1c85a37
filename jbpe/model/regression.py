"""The posterior of curves from Gaussian observations, averaged over their priors: eq. (6)-(8).

    y_i = h(x_i) · β + φ(x_i) · w + ε_i,   w ~ N(0, t s),   ε_i ~ N(0, s / precision_i)

β is free, t is the level of the signal and s a factor on the noise. One eigendecomposition for
each basis φ serves every curve, level and factor.

This is Gaussian-process regression in weight space (Rasmussen and Williams 2006), with Bayesian
model averaging (Hoeting et al. 1999).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import (
    Axes,
    Points,
    Scalar,
    Tensor,
    eigh,
    in_blocks,
    namespace,
    normalised,
    special,
    surely,
)
from jbpe.model.bases import Basis, Prior, bandwidth_of
from jbpe.model.spline import Marginal, SplineCurves, knots_for, product, stacked

# t Σ precision: from a signal too weak to see, to the highest that float64 can tell from noise.
LEVELS = np.exp(np.arange(-3, 26, 0.5))
AMPLITUDE_ROOM = 10.0  # the prior falls off where t s exceeds this many times the data's variance
MOST_BASES = 8  # averaged, for one curve
FEATURES_OF_A_BLOCK = 500  # a point; so a block holds a whole grid of one parameter
NEGLIGIBLE = 1e-3  # the weight of a basis that a refit leaves out
MOST_LEVERAGE = 0.98  # residuals are divided by 1 - leverage
LOG_FACTOR_RANGE = 5.0  # the prior density of log s, where s is not 1, is one over this
RIDGE = 1e-9  # a direction with less of the top power is one that the points cannot tell

# What is known of s: the chance that it is exactly 1. Scatter can only add to shot noise, so s is
# otherwise above 1; unless nothing is known.
EXACT, AT_LEAST, UNKNOWN = 1.0, 0.9, 0.0


class Problem(NamedTuple):
    points: Points
    values: Float[Tensor, "J d"]
    precision: Float[Tensor, " d"]
    noise: Scalar = EXACT
    trend: Callable[[Points], Float[Tensor, "d q"]] | None = None  # h(x), beside a constant


class BasisFit(NamedTuple):
    """The posterior under one basis, in the directions in which it is diagonal."""

    basis: Basis
    directions: Float[Tensor, "B E"]
    trend_root: Float[Tensor, "q q"]  # h(x) times this is orthonormal over the scan, or zero
    trend_mean: Float[Tensor, "J q"]
    trend_overlap: Float[Tensor, "q B"]
    mean: Float[Tensor, "J E"]
    variance: Float[Tensor, "J E"]
    prior_variance: Float[Tensor, " J"]  # t s, which the other directions keep
    noise_factor: Float[Tensor, " J"]
    log_evidence: Float[Tensor, " J"]
    log_evidence_of_trend: Float[Tensor, " J"]  # with no signal beside it


def _trend(problem: Problem, points: Points) -> Float[Tensor, "d q"]:
    ones = np.ones((len(points), 1))
    if problem.trend is None:
        return ones
    terms = problem.trend(points)
    return namespace(terms).concatenate([ones, terms], axis=1)


def over_noise_factor(
    squares: Float[Tensor, "*shape"], dof: int, exact: Scalar
) -> tuple[Float[Tensor, "*shape"], Float[Tensor, "*shape"]]:
    """log ∫ s^(-ν/2) exp(-squares / 2s) p(s) ds, and the mean of s under it."""
    xp = namespace(squares, exact)
    if surely(exact == EXACT) or dof < 1:
        return -squares / 2, xp.ones_like(squares)
    free = math.lgamma(dof / 2) - dof / 2 * xp.log(squares / 2) - np.log(LOG_FACTOR_RANGE)
    factor = squares / max(dof - 2, 0.5)
    if surely(exact == UNKNOWN):
        return free, factor
    # Only s > 1 counts: P(χ² < squares), by Wilson and Hilferty.
    spread = 2 / (9 * dof)
    free += special(xp).log_ndtr((xp.cbrt(squares / dof) - 1 + spread) / spread**0.5)
    free += xp.log1p(-exact)
    total = xp.logaddexp(xp.log(exact) - squares / 2, free)
    factor = xp.maximum(factor, 1 + (2 / dof) ** 0.5)
    return total, 1 + (factor - 1) * xp.exp(free - total)


def inverse_root(gram: Float[Tensor, "q q"], least: float) -> tuple[Tensor, Float[Tensor, "q q"]]:
    """The eigenvalues, and the eigenvectors over their roots; zero where the power is too low."""
    xp = namespace(gram)
    powers, axes = eigh(gram)
    kept = powers > least * xp.maximum(powers[-1], 1e-280)
    return powers * kept, axes * kept / xp.sqrt(xp.where(kept, powers, 1))


class Spectrum(NamedTuple):
    """A problem in the eigenvectors of ΦᵀWΦ, once the trend is taken out."""

    eigenvalues: Float[Tensor, " E"]  # λ
    directions: Float[Tensor, "B E"]
    projections: Float[Tensor, "J E"]  # b
    squares: Float[Tensor, "J 1"]  # yᵀWy
    trend_root: Float[Tensor, "q q"]
    trend_mean: Float[Tensor, "J q"]
    trend_overlap: Float[Tensor, "q B"]


class Levels(NamedTuple):
    """The levels t of the signal, and each curve's posterior over them."""

    values: Float[Tensor, " T"]
    gain: Float[Tensor, "T E"]  # t / (1 + t λ)
    factor: Float[Tensor, "J T"]  # the mean of s
    weight: Float[Tensor, "J T"]
    log_evidence: Float[Tensor, " J"]


def _spectrum(problem: Problem, basis: Basis) -> Spectrum:
    xp = namespace(problem.values, problem.precision)
    root = xp.sqrt(problem.precision)[:, None]
    trend = root * _trend(problem, problem.points)
    norms = xp.sqrt((trend**2).sum(axis=0)) + 1e-300
    trend_root = 1 / norms[:, None]
    if problem.trend is not None:
        trend_root = trend_root * inverse_root((trend / norms).T @ (trend / norms), RIDGE)[1]
    trend = trend @ trend_root
    features = root * basis(problem.points)
    values = root * problem.values.T
    overlap, trend_mean = trend.T @ features, trend.T @ values
    values = values - trend @ trend_mean
    if len(features) < features.shape[1]:
        features = features - trend @ overlap
        eigenvalues, left = inverse_root(features @ features.T, 1e-13)
        directions = features.T @ left
    else:
        eigenvalues, directions = eigh(features.T @ features - overlap.T @ overlap)
    projections = (values.T @ features) @ directions
    squares = (values**2).sum(axis=0)[:, None] + 1e-200
    return Spectrum(
        eigenvalues, directions, projections, squares, trend_root, trend_mean.T, overlap
    )


def _levels(problem: Problem, spectrum: Spectrum) -> Levels:
    """Eq. (7):

    log evidence(t) = -½ Σ log(1 + t λ) - (yᵀWy - Σ b² t / (1 + t λ)) / 2s - (ν / 2) log s.
    """
    eigenvalues, _, projections, squares, trend_root, *_ = spectrum
    xp, total = namespace(projections), problem.precision.sum()
    levels = LEVELS / total
    dof = len(problem.precision) - len(trend_root)
    growth = 1 + levels[:, None] * xp.maximum(eigenvalues, 0)
    gain = levels[:, None] / growth
    left_over = xp.maximum(squares - projections**2 @ gain.T, 1e-12 * squares)
    evidence, factor = over_noise_factor(left_over, dof, problem.noise)
    room = AMPLITUDE_ROOM * (squares + factor * dof) / total
    prior = 1 / (1 + (levels * factor / room) ** 2)
    evidence += xp.log(prior / prior.sum(axis=1, keepdims=True)) - xp.log(growth).sum(axis=1) / 2
    weight, total_evidence = normalised(evidence.T)
    return Levels(levels, gain, factor, weight.T, total_evidence)


def log_evidence(problem: Problem, basis: Basis) -> Float[Tensor, " J"]:
    """All that a search needs of a basis."""
    return _levels(problem, _spectrum(problem, basis)).log_evidence


def fit_basis(problem: Problem, basis: Basis) -> BasisFit:
    """Eq. (6), averaged over the levels."""
    spectrum = _spectrum(problem, basis)
    levels, gain, factor, weight, total_evidence = _levels(problem, spectrum)
    xp = namespace(weight)
    projections = spectrum.projections
    squares = spectrum.squares
    mean_gain = weight @ gain
    dof = len(problem.precision) - len(spectrum.trend_root)
    return BasisFit(
        basis,
        spectrum.directions,
        spectrum.trend_root,
        spectrum.trend_mean,
        spectrum.trend_overlap,
        mean=mean_gain * projections,
        variance=(weight * factor) @ gain
        + xp.maximum(weight @ gain**2 - mean_gain**2, 0) * projections**2,
        prior_variance=(weight * factor) @ levels,
        noise_factor=(weight * factor).sum(axis=1),
        log_evidence=total_evidence,
        log_evidence_of_trend=over_noise_factor(squares[:, 0], dof, problem.noise)[0],
    )


class Curves:
    """Eq. (8): the average over bases, each weighted by its prior and its evidence."""

    def __init__(self, problem: Problem, prior: Prior) -> None:
        xp = namespace(problem.values, problem.precision)
        fits = [fit_basis(problem, basis) for basis in prior.bases]
        log_prior = prior.log_weight.reshape(len(fits), -1)
        evidence = xp.stack([fit.log_evidence for fit in fits]) + log_prior
        weights, self.log_evidence = normalised(evidence - normalised(log_prior)[1])
        self.problem, self.prior = problem, prior
        self.log_evidence_of_trend = fits[0].log_evidence_of_trend
        self.weights = weights
        weights = representatives(weights)
        self._parts = [(w, fit) for w, fit in zip(weights, fits) if not surely(w == 0)]
        self.noise_factor: Tensor = (weights * xp.stack([f.noise_factor for f in fits])).sum(axis=0)
        self.fitted = self(problem.points)
        leverage = self.fitted.variance * problem.precision / self.noise_factor[:, None]
        self.leverage: Tensor = xp.minimum(leverage, MOST_LEVERAGE)

    def __call__(self, points: Points) -> Marginal:
        """The bases' disagreement counts as error."""
        xp, centre = namespace(self.noise_factor), self.problem.values.mean(axis=1, keepdims=True)

        def moments(points: Points) -> Tensor:
            total, trend = 0, _trend(self.problem, points)
            for weight, fit in self._parts:
                mean, variance = _predict(fit, trend, points)
                offset = mean - centre
                total = total + weight[:, None] * xp.stack([offset, variance + offset**2])
            return xp.transpose(total)

        mean, square = in_blocks(moments, points, FEATURES_OF_A_BLOCK).T
        return Marginal(centre + mean, xp.maximum(square - mean**2, 1e-14 * square))

    def mean(self, points: Points) -> Float[Tensor, "J d"]:
        """The mean alone, which is far cheaper."""
        trend = _trend(self.problem, points)
        total = np.zeros((len(self.log_evidence), len(points)))
        for weight, fit in self._parts:
            weights = fit.mean @ fit.directions.T
            free = (fit.trend_mean - weights @ fit.trend_overlap.T) @ fit.trend_root.T
            total = total + weight[:, None] * (free @ trend.T + weights @ fit.basis(points).T)
        return total

    def covariance(self, points: Points) -> Float[Tensor, "J d d"]:
        """Between the scan's points, for one basis."""
        ((_, fit),) = self._parts
        trend = _trend(self.problem, points) @ fit.trend_root
        along = (fit.basis(points) - trend @ fit.trend_overlap) @ fit.directions
        of_trend = fit.noise_factor[:, None, None] * (trend @ trend.T)
        return of_trend + (along * fit.variance[:, None]) @ along.T

    def linear_form(self) -> tuple[Float[Tensor, "J B"], Float[Tensor, " J"]]:
        """For one basis and no trend: the mean's weights on it, and its constant."""
        ((_, fit),) = self._parts
        weights = fit.mean @ fit.directions.T
        return weights, ((fit.trend_mean - weights @ fit.trend_overlap.T) @ fit.trend_root.T)[:, 0]

    @property
    def bandwidth(self) -> Float[Tensor, " P"]:
        return np.max([bandwidth_of(fit.basis) for _, fit in self._parts], axis=0)

    @property
    def residuals(self) -> Float[Tensor, "J d"]:
        return self.problem.values - self.fitted.mean

    @property
    def complexity(self) -> Float[Tensor, " J"]:
        """Occam's penalty: the log-likelihood of the mean curve, less the log-evidence."""
        factor, dof = self.noise_factor, len(self.problem.precision) - 1
        squares = self.residuals**2 @ self.problem.precision
        return -(squares / factor + dof * namespace(factor).log(factor)) / 2 - self.log_evidence


def used_prior(curves: list[Curves]) -> Prior:
    """Of the bases that the curves share, those that count, the likeliest first. On the host."""
    prior = curves[0].prior
    weights = sum(each.weights.sum(axis=1) for each in curves)
    kept = np.argsort(-weights)[: np.count_nonzero(weights > NEGLIGIBLE)]
    return Prior(tuple(prior.bases[index] for index in kept), prior.log_weight[kept])


def as_spline(curves: list[Curves], knots: Axes = ()) -> SplineCurves:
    """On these knots, or on just enough for the detail of the curves' bases."""
    knots = knots or knots_for(np.max([each.bandwidth for each in curves], axis=0))
    points = product(knots)
    return SplineCurves.through(knots, stacked([each(points) for each in curves]))


def _predict(fit: BasisFit, trend: Float[Tensor, "n q"], points: Points) -> Marginal:
    trend = trend @ fit.trend_root
    features = fit.basis(points) - trend @ fit.trend_overlap
    along = features @ fit.directions
    mean = fit.trend_mean @ trend.T + fit.mean @ along.T
    along = along**2
    variance = fit.noise_factor[:, None] * (trend**2).sum(axis=1) + fit.variance @ along.T
    if along.shape != features.shape:  # directions that no point measures keep their prior
        across = ((features**2).sum(axis=1) - along.sum(axis=1)).clip(0)
        variance += fit.prior_variance[:, None] * across
    return Marginal(mean, variance)


def representatives(weights: Float[Tensor, "bases J"]) -> Float[Tensor, "bases J"]:
    """Round each column to at most MOST_BASES entries, by systematic resampling."""
    xp = namespace(weights)
    steps = xp.floor(xp.cumsum(weights, axis=0) * MOST_BASES + 0.5)
    return xp.diff(steps, axis=0, prepend=0) / MOST_BASES
