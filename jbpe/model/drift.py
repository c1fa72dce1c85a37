"""Slow noise as a small linear state: eq. (27), (28) and (31)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.core.arrays import Scalar, Tensor, invert, namespace, pytree, saved_as, static
from jbpe.data.times import ROWS

# A loading's state: the parts that relax, the trend, the visit, and the weights of Φ(θ).
RELAXING, TREND, VISIT, SHAPES = 11, 11, 12, 12
TIMED = VISIT + 1
STATES = TIMED + SHAPES
SERIES_BELOW = 0.01  # of x = τ / τ_q, where the closed form of an Allan variance loses its digits


@pytree("Levers")
class Loadings:
    """What each displacement moves, at each setting."""

    shift: Float[Tensor, "L P"]
    gain: Float[Tensor, " L"]
    offset: Float[Tensor, "L S J"]
    # Where the outcomes count atoms: the chance that each is lost, and that each other is counted.
    flips: Float[Tensor, "L 2"] | None = None

    @staticmethod
    def stacked(each: Sequence["Loadings"]) -> "Loadings":
        def with_flips(loadings: Loadings) -> Loadings:
            if loadings.flips is not None:
                return loadings
            return replace(loadings, flips=np.zeros((len(loadings.gain), 2)))

        if any(loadings.flips is not None for loadings in each):
            each = [with_flips(loadings) for loadings in each]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *each)

    def move(
        self,
        curves: Float[Tensor, "*rows J"],
        slopes: Float[Tensor, "*rows P J"],
        setting: Int[Tensor, "*#rows"] | int,
        displacement: Float[Tensor, "*#rows L"],
    ) -> tuple[Float[Tensor, "*rows J"], Float[Tensor, "*rows L J"]]:
        """Eq. (27), from the curves at the shifted θ: μ = f (1 + d · g) + d · a, and ∂μ/∂d."""
        xp = namespace(self, curves)
        offset = xp.moveaxis(self.offset, 0, 1)[setting]
        factor = 1 + (displacement * self.gain).sum(axis=-1, keepdims=True)
        if self.flips is not None:
            offset = offset + self.flips @ _by_flips(curves)
        mean = factor * curves + (displacement[..., None] * offset).sum(axis=-2)
        along = (self.shift[..., None] * slopes[..., None, :, :]).sum(axis=-2)
        return mean, offset + self.gain[:, None] * curves[..., None, :] + factor[..., None] * along


def _by_flips(p: Float[Tensor, "*rows J"]) -> Float[Tensor, "*rows 2 J"]:
    """The rates of a birth and death process: (k + 1) p_k+1 - k p_k, and its mirror image."""
    xp = namespace(p)
    counted = np.arange(p.shape[-1])
    down = p * counted
    up = p * counted[::-1]
    return xp.stack([xp.roll(down, -1, axis=-1) - down, xp.roll(up, 1, axis=-1) - up], axis=-2)


@pytree("Basis")
class StateBasis:
    """The functions of time and of θ in eq. (28)."""

    correlation_times: Float[Tensor, " Q"] = saved_as("spans")  # τ of the parts that relax
    middle: Scalar  # of the scan, in time
    duration: Scalar
    low: Float[Tensor, " P"]
    span: Float[Tensor, " P"]
    wraps: Bool[Tensor, " P"]
    orders: Int[Tensor, "B P"]

    def trend(self, times: Float[Tensor, "*rows"]) -> Float[Tensor, "*rows"]:
        return (times - self.middle) / self.duration

    def shapes(self, points: Float[Tensor, "*rows P"]) -> Float[Tensor, "*rows B"]:
        """Φ: Chebyshev's polynomials, or sines and cosines where θ wraps."""
        xp = namespace(self, points)
        x = ((points - self.low) / self.span)[..., None, :]
        turns = 2 * np.pi * ((self.orders + 1) // 2) * x - np.pi / 2 * (self.orders % 2)
        angle = xp.where(self.wraps, turns, self.orders * xp.arccos((2 * x - 1).clip(-1, 1)))
        return xp.cos(angle).prod(axis=-1)


class RunTimes(NamedTuple):
    """When each run's shots were taken, as means over its shots and over their pairs."""

    memory: Float[Tensor, "runs Q"]  # ⟨exp(-|t - the state's time| / τ)⟩
    pairs: Float[Tensor, "runs Q"]  # ⟨exp(-|t - t'| / τ)⟩
    time: Float[Tensor, " runs"]


@pytree("Change")
class Change:
    """Eq. (26) as displacements that stay as references have found them."""

    loadings: Loadings = saved_as("levers")
    mean: Float[Tensor, " L"]
    covariance: Float[Tensor, "L L"]


class Forecast(NamedTuple):
    """Of each run's mean displacement."""

    mean: Float[Tensor, "runs n L"]
    of_state: Float[Tensor, "runs n L L"]
    fresh: Float[Tensor, "runs L"]  # the variance that is new since the state

    @property
    def variance(self) -> Float[Tensor, "runs n L L"]:
        return self.of_state + self.fresh[:, None, :, None] * np.eye(self.fresh.shape[1])


@pytree("Drift")
class Drift:
    """The state after the last known θ, under each of H spectra. X runs over L x STATES."""

    loadings: Loadings = saved_as("levers")
    basis: StateBasis
    sizes: Float[Tensor, "X H"]
    mean: Float[Tensor, "X H"]
    covariance: Float[Tensor, "X X H"]
    weights: Float[Tensor, " H"]
    white: Scalar  # k, over that of the tables
    time: Scalar  # of the state
    step: Scalar  # from one of the scan's rows to the next
    names: tuple[str, ...] = static()  # of the loadings
    clock: str = static()

    def assumed_times(self, rows: Int[Tensor, " N"]) -> Float[Tensor, " N"]:
        """Of rows without times: they start one scan's length after the state, at its pace."""
        return self.time + self.basis.duration + self.step * rows

    def can_read(self, clock: str) -> bool:
        """A scan without times is on a clock of rows, which no real time can be set against."""
        return clock == ROWS or self.clock != ROWS

    @cached_property
    def _moments(self) -> tuple[Float[Tensor, "L states"], Float[Tensor, "L states L states"]]:
        """Of the mixture."""
        mean, shape = self.mean @ self.weights, (len(self.names), STATES)
        apart = self.mean - mean[:, None]
        covariance = self.covariance @ self.weights + (apart * self.weights) @ apart.T
        return mean.reshape(shape), covariance.reshape(*shape, *shape)

    @cached_property
    def mean_sizes(self) -> Float[Tensor, "L states"]:
        """The trend's is its mean square, which the rows have measured."""
        xp = namespace(self)
        mean, covariance = self._moments
        square = mean**2 + xp.einsum("lala->la", covariance)
        sizes = (self.sizes @ self.weights).reshape(mean.shape)
        return xp.where(np.arange(STATES) == TREND, square, sizes)

    def forecast(self, run_times: RunTimes, points: Float[Tensor, "#runs n P"]) -> Forecast:
        """V = φᵀ Cov(state) φ + Σ_q s_q (pairs - memory²) + s_visit, for the run's design φ."""
        xp = namespace(self, run_times, points)
        mean, covariance = self._moments
        timed = xp.column_stack([run_times.memory, self.basis.trend(run_times.time)])[:, None]
        shapes = self.basis.shapes(points)
        now, fixed = slice(VISIT), slice(TIMED, None)

        def form(first: Tensor, block: Tensor, second: Tensor) -> Tensor:
            return xp.einsum("...lkb,...b->...lk", xp.tensordot(first, block, (2, 1)), second)

        cross = form(timed, covariance[:, now, :, fixed], shapes)
        of_state = (
            form(timed, covariance[:, now, :, now], timed)
            + form(shapes, covariance[:, fixed, :, fixed], shapes)
            + (cross + cross.swapaxes(-1, -2))
        )
        nearer, fresh = self._hedged(run_times, timed[:, 0])
        displacement = timed @ mean[:, now].T + shapes @ mean[:, fixed].T + nearer[:, None]
        return Forecast(displacement, of_state, fresh)

    def _hedged(
        self, run_times: RunTimes, timed: Float[Tensor, "runs timed"]
    ) -> tuple[Float[Tensor, "runs L"], Float[Tensor, "runs L"]]:
        """Eq. (32) for the level of each loading, less what the mixture's state holds already."""
        xp = namespace(self, timed)
        shape = (len(self.names), STATES)
        weights = self.weights
        level = xp.pad(timed, ((0, 0), (0, STATES - VISIT))) + (np.arange(STATES) == TIMED)
        within_loadings = xp.einsum("lalbh->ablh", self.covariance.reshape(*shape, *shape, -1))
        sizes, means = self.sizes.reshape(*shape, -1), self.mean.reshape(*shape, -1)
        unknown = (run_times.pairs - run_times.memory**2).clip(0)
        of_state = xp.einsum("rblh,rb->rlh", xp.tensordot(level, within_loadings, 1), level)
        variance = of_state + xp.tensordot(unknown, sizes[:, :RELAXING], (1, 1)) + sizes[:, VISIT]
        ahead = (run_times.time - self.time)[:, None, None] / self.basis.duration * means[:, TREND]
        mean = xp.tensordot(level, means, (1, 1))
        trust = 1 / (variance + ahead**2)
        return (
            (mean * trust) @ weights / (trust @ weights) - mean @ weights,
            (variance**2 @ weights / (variance @ weights) - of_state @ weights).clip(0),
        )

    def wander(self, wait: Float[Tensor, " T"]) -> Float[Tensor, "T L"]:
        """⟨(d(t + wait) - d(t))²⟩ = 2 Σ s_q (1 - exp(-wait / τ_q)) + r² wait²."""
        lost = -namespace(self, wait).expm1(-wait[:, None] / self.basis.correlation_times)
        return self._with_trend(2 * lost, (wait / self.basis.duration) ** 2)

    def allan_variance(self, tau: Float[Tensor, " T"]) -> Float[Tensor, "T L"]:
        """Σ s_q (2x - 3 + 4 exp(-x) - exp(-2x)) / x² + r² τ² / 2, with x = τ / τ_q."""
        xp = namespace(self, tau)
        x = tau[:, None] / self.basis.correlation_times
        closed = (2 * x + 4 * xp.expm1(-x) - xp.expm1(-2 * x)) / x**2
        relaxing = xp.where(x < SERIES_BELOW, 2 * x / 3 - x**2 / 2, closed)
        return self._with_trend(relaxing, (tau / self.basis.duration) ** 2 / 2)

    def _with_trend(self, relaxing: Float[Tensor, "T Q"], trend: Float[Tensor, " T"]) -> Tensor:
        return namespace(trend).column_stack([relaxing, trend]) @ self.mean_sizes[:, :VISIT].T


def _balanced_inverse(matrices: Float[Tensor, "L L n"]) -> tuple[Tensor, Float[Tensor, " n"]]:
    """`invert` loses its digits unless the diagonal is near 1."""
    xp = namespace(matrices)
    root = xp.sqrt(xp.einsum("lln->ln", matrices))
    inverse, log_determinant = invert(matrices / (root * root[:, None]))
    return inverse / (root * root[:, None]), log_determinant + 2 * xp.log(root).sum(axis=0)


def integrate_out(
    score: Float[Tensor, "*batch L"],
    information: Float[Tensor, "*batch L L"],
    variance: Float[Tensor, "*batch L L"],
) -> tuple[Float[Tensor, "*batch"], Float[Tensor, "*batch"]]:
    """What H V Hᵀ takes from eq. (31)'s χ², and adds to its log-determinant, by Woodbury.

    For white residuals e, the score is b = Hᵀ e and the information A = Hᵀ H. The two results are
    bᵀ (V⁻¹ + A)⁻¹ b and log det(1 + V A).
    """
    xp, size = namespace(score, variance), score.shape[-1]
    b, a, v = (
        xp.moveaxis(x.reshape(-1, *x.shape[score.ndim - 1 :]), 0, -1)
        for x in (score, information, variance)
    )
    prior, log_determinant = _balanced_inverse(v)
    posterior, more = _balanced_inverse(prior + a.reshape(size, size, -1))
    explained = (posterior * b * b[:, None]).sum(axis=(0, 1))
    return explained.reshape(score.shape[:-1]), (log_determinant + more).reshape(score.shape[:-1])
