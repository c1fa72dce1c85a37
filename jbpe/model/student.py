"""The steps by which eq. (19) is fitted. With Q = Σ (z - μ)² / σ², a reading has the weight

    u = (ν + r) / (ν + Q),   σ² = ⟨u (z - μ)²⟩,   y = μ + ⟨u (z - μ)⟩ / κ,   W = n κ / σ²,

where κ = (ν + r) / (ν + r + 2), and eq. (6) turns y into the next μ: Fisher scoring.

The weights are those of regression with Student errors (Lange, Little and Taylor 1989).
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.core.arrays import Points, Scalar, Tensor, namespace, pytree, segment_sum, spread_rows
from jbpe.core.tails import ROWS_FOR_QUANTILES, tail_weights
from jbpe.model.fitting import Fitted, Working
from jbpe.model.student_noise import correlated_pairs

OUTLIER_SIGMAS = 8.0  # scales: a residual counts for no more, at the start and towards a bad point
LEAST_NOISE = 1e-6  # of a feature's spread: a noiseless scan still needs a width
LEAST_RESIDUAL_DOF = 2  # degrees of freedom that count as left for the noise, however close the fit
MEDIAN_ROWS = 5  # of the running median, which so withstands two outlying readings in a row
USUAL_QUANTILE = 0.8  # of the steps between readings: most of them, but no outlying one
OUTLIER_SHARE = 0.005  # of a large scan, at each end
LARGEST_STEP = 12.0  # of one squared residual over its expectation, in the scoring of log σ²


@pytree("Rows")
class Rows:
    """Readings by point. Of 10⁷ readings, each array of N rows takes 160 MB, so few are kept."""

    points: Points
    point: Int[Tensor, " N"]
    stated: Float[Tensor, "#N 1"]  # a reading's variance over the usual one, by the lab's errors
    repeats: Float[Tensor, "N 1"] | None = None  # where a row stands for several equal readings

    def sums(self, values: Float[Tensor, "#N J"]) -> Float[Tensor, "J d"]:
        values = values if self.repeats is None else values * self.repeats
        values = namespace(values).broadcast_to(values, (len(self.point), values.shape[1]))
        return segment_sum(values, self.point, len(self.points)).T

    @cached_property
    def shots(self) -> Float[Tensor, " d"]:
        return self.sums(np.ones((1, 1)))[0].clip(1e-100)

    @cached_property
    def effective_shots(self) -> Float[Tensor, " d"]:
        """Each point's, in usual readings."""
        return self.sums(1 / self.stated)[0].clip(1e-100)

    def mean(self, values: Float[Tensor, "N J"]) -> Float[Tensor, " J"]:
        return self.sums(values).sum(axis=1) / self.shots.sum()

    def spread(self, table: Float[Tensor, "J d"]) -> Float[Tensor, "N J"]:
        """Each row's value, from its point's."""
        return table.T[self.point]

    def residual_dof(self, leverage: Float[Tensor, "r d"]) -> Scalar:
        """The degrees of freedom that the curves leave for the noise."""
        left = self.shots.sum() - leverage.sum(axis=1).max()
        return namespace(left).maximum(left, LEAST_RESIDUAL_DOF)


def winsorised(rows: Rows, z: Float[Tensor, "N r"]) -> Float[Tensor, "N r"]:
    """Values drawn in towards a running median, so that an outlier cannot steer the first fit."""
    xp = namespace(z)
    if rows.repeats is not None:
        return z
    if len(z) > ROWS_FOR_QUANTILES:
        some = z[spread_rows(len(z), ROWS_FOR_QUANTILES)]
        low, high = xp.quantile(some, np.array([OUTLIER_SHARE, 1 - OUTLIER_SHARE]), axis=0)
        return xp.clip(z, low - (high - low) / 2, high + (high - low) / 2)
    if rows.points.shape[1] > 1 and len(z) < MEDIAN_ROWS * len(rows.points):
        return z  # rows in turn are not neighbours in θ
    padded = xp.pad(z, ((MEDIAN_ROWS // 2,) * 2, (0, 0)), mode="reflect")
    centre = xp.median(xp.stack([padded[i : i + len(z)] for i in range(MEDIAN_ROWS)]), axis=0)
    # Where the signal outruns the noise, the median is the value itself; steps then set the room.
    steps = xp.stack([abs(z - centre)[1:], abs(xp.diff(z, axis=0)) / 2])
    room = OUTLIER_SIGMAS * xp.quantile(steps, USUAL_QUANTILE, axis=1).max(axis=0)
    return xp.where(room > 0, xp.clip(z, centre - room, centre + room), z)


def first_variance(
    rows: Rows, trimmed: Float[Tensor, "N r"], mean: Float[Tensor, "r d"]
) -> tuple[Float[Tensor, "r d"], Float[Tensor, " r"]]:
    """One σ² for all θ, from winsorised values; and the least that it may be."""
    floor = (LEAST_NOISE * trimmed.std(axis=0)) ** 2 + 1e-200
    usual = rows.mean((trimmed - rows.spread(mean)) ** 2 / rows.stated) + floor
    return usual[:, None] + 0 * mean, floor


def squared_residuals(
    rows: Rows,
    residual: Float[Tensor, "N r"],
    leverage: Float[Tensor, "r d"],
    floor: Float[Tensor, " r"],
    warp_cost: Scalar,
) -> Float[Tensor, "N r"]:
    """Each an estimate of σ². The curves have fitted some of the noise, and so has a warp."""
    squares, residual_dof = residual**2, rows.residual_dof(leverage)
    squares /= rows.spread(1 - leverage / rows.shots.clip(1))
    squares /= rows.stated
    squares += floor
    squares *= residual_dof / namespace(residual_dof, warp_cost).maximum(
        residual_dof - warp_cost, residual_dof / 2
    )
    return squares


def working_means(
    rows: Rows,
    mean: Float[Tensor, "r d"],
    weighted_residual: Float[Tensor, "N r"],
    variance: Float[Tensor, "r d"],
    nu: Scalar,
) -> tuple[Float[Tensor, "r d"], Float[Tensor, "r d"]]:
    """y and W."""
    kappa = (nu + len(mean)) / (nu + len(mean) + 2)
    step = rows.sums(weighted_residual / rows.stated) / rows.effective_shots
    return mean + step / kappa, kappa * rows.effective_shots / variance


def working_log_variances(
    rows: Rows, squares: Float[Tensor, "N r"], now: Float[Tensor, "r d"]
) -> Float[Tensor, "r d"]:
    """Fisher scoring of log σ²: y = log σ² + e² / σ² - 1, of precision n / 2."""
    ratio = rows.sums(squares) / rows.shots / namespace(now).exp(now)
    return now + ratio.clip(max=LARGEST_STEP) - 1


def mean_products(rows: Rows, standard: Float[Tensor, "N r"]) -> Float[Tensor, "pairs d"]:
    """Of the leading features' residuals over σ, at each point: their correlations."""
    pairs = zip(*correlated_pairs(standard.shape[1]))
    sums = [rows.sums(standard[:, i, None] * standard[:, j, None]) for i, j in pairs]
    return namespace(standard).concatenate([np.zeros((0, len(rows.points))), *sums]) / rows.shots


def intraclass_correlation(
    noise_factor: Float[Tensor, " r"], sharing: Scalar
) -> Float[Tensor, " r"]:
    """ρ, the share of the noise that a point's readings share: s = 1 + (n - 1) ρ."""
    return ((noise_factor - 1) / sharing).clip(0, 1)


class Settling(NamedTuple):
    mean: Float[Tensor, "r d"]
    leverage: Float[Tensor, "r d"]
    variance: Float[Tensor, "r d"]  # σ²


class StudentWeights(NamedTuple):
    residual: Float[Tensor, "N r"]
    weight: Float[Tensor, "N 1"]  # u
    squares: Float[Tensor, "N r"]  # each an estimate of σ², with its weight
    nu: Scalar


class StudentLikelihood(NamedTuple):
    """For the fit loop. What may be chosen or given is passed in."""

    rows: Rows
    z: Float[Tensor, "N r"]
    floor: Float[Tensor, " r"]
    warp_cost: Scalar
    # From each reading's Q and the residual degrees of freedom: ν, and a factor on the scale².
    tails: Callable[[Tensor, Scalar], tuple[Scalar, Scalar]]
    variance: Callable[[StudentWeights, Tensor], Tensor]  # the next σ², given the present one

    def weighed(self, state: Settling) -> StudentWeights:
        rows = self.rows
        residual = self.z - rows.spread(state.mean)
        squares = squared_residuals(rows, residual, state.leverage, self.floor, self.warp_cost)
        distance = (squares / rows.spread(state.variance)).sum(axis=1)
        nu, factor = self.tails(distance, rows.residual_dof(state.leverage))
        weight = tail_weights(distance / factor, nu, len(self.floor))
        squares *= weight
        return StudentWeights(residual, weight, squares, nu)

    def working(self, state: Settling, weighed: StudentWeights) -> Working:
        pull = weighed.residual * weighed.weight
        return Working(*working_means(self.rows, state.mean, pull, state.variance, weighed.nu))

    def linearised(self, state: Settling) -> tuple[Settling, Working]:
        weighed = self.weighed(state)
        state = state._replace(variance=self.variance(weighed, state.variance))
        return state, self.working(state, weighed)

    def following(self, state: Settling, fitted: Fitted) -> Settling:
        return Settling(fitted.mean, fitted.leverage, state.variance)
