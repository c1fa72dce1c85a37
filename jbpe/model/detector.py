"""A detector that clips or rounds: each reading only says in which interval the signal lay."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.core.arrays import Scalar, Tensor, namespace, pytree, special

NO_RAIL = 1e15  # stands for infinity; its square is still a float32
RAIL_SLACK = 1e-4  # of the noise: rounding errors must not take a reading off its rail
FARTHEST = 1e6  # scales
NARROWEST = 1e-3  # scales: keeps the branch that an exact reading does not take finite


class Intervals(NamedTuple):
    """Their ends are equal for an exact reading."""

    low: Float[Tensor, "*shape"]
    high: Float[Tensor, "*shape"]


@pytree("Detector")
class Detector:
    """Of features that are the reading's parts, in units of their noise."""

    low: Float[Tensor, " r"]  # the least that it reports, or -NO_RAIL
    high: Float[Tensor, " r"]
    step: Float[Tensor, " r"]  # 0 where it does not round
    origin: Float[Tensor, " r"]  # any of its codes

    def intervals(self, z: Float[Tensor, "N r"]) -> Intervals:
        xp = namespace(self, z)
        z = xp.clip(z, self.low, self.high)
        return Intervals(
            xp.where(z < self.low + RAIL_SLACK, -NO_RAIL, z - self.step / 2),
            xp.where(z > self.high - RAIL_SLACK, NO_RAIL, z + self.step / 2),
        )

    def reported(self, signal: Float[Tensor, "*shape r"]) -> Float[Tensor, "*shape r"]:
        xp, rounds = namespace(self, signal), self.step > 0
        codes = xp.round((signal - self.origin) / xp.where(rounds, self.step, 1))
        return xp.clip(
            xp.where(rounds, self.origin + codes * self.step, signal), self.low, self.high
        )


def normal_score(t: Float[Tensor, "*shape"], nu: Scalar) -> Float[Tensor, "*shape"]:
    """The z of Φ(z) = Student's F(t), by Wallace: (8ν + 1) / (8ν + 3) √(ν log(1 + t² / ν))."""
    xp = namespace(t, nu)
    t = xp.clip(t, -FARTHEST, FARTHEST)
    ratio = t**2 / nu + 1e-20
    return t * xp.sqrt(xp.log1p(ratio) / ratio) * (8 * nu + 1) / (8 * nu + 3)


def student_score(z: Float[Tensor, "*shape"], nu: Scalar) -> Float[Tensor, "*shape"]:
    """The inverse of `normal_score`."""
    xp = namespace(z, nu)
    z = z * (8 * nu + 3) / (8 * nu + 1)
    return xp.sign(z) * xp.sqrt(nu * xp.expm1(z**2 / nu))


def log_mass(a: Float[Tensor, "*shape"], b: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """log (Φ(b) - Φ(a)), taken in the lower tail, where Φ keeps its digits."""
    xp = namespace(a, b)
    upper, lower = xp.minimum(b, -a), xp.minimum(a, -b)
    log_upper, log_lower = special(xp).log_ndtr(upper), special(xp).log_ndtr(lower)
    return log_upper + xp.log(-xp.expm1(xp.minimum(log_lower - log_upper, -1e-30)))


def _where_wide(
    wide: Bool[Tensor, "*#shape"],
    function: Callable[[Tensor, Tensor], Tensor],
    otherwise: Tensor,
    a: Float[Tensor, "*shape"],
    b: Float[Tensor, "*shape"],
) -> Tensor:
    """On the host, the costly function skips the exact readings."""
    xp = namespace(a, b)
    if xp is not np:
        return xp.where(wide, function(a, xp.maximum(b, a + NARROWEST)), otherwise)
    wide = np.broadcast_to(wide, a.shape)
    otherwise[..., wide] = function(a[wide], b[wide])
    return otherwise


def log_probability(
    seen: Intervals, mean: Tensor, scale: Tensor, nu: Scalar
) -> Float[Tensor, "*shape"]:
    """Eq. (21): log (F(b) - F(a)) at the interval's standardised ends; or Student's density."""
    xp = namespace(seen, mean, scale)
    a, b = ((end - mean) / scale for end in seen)
    gamma = special(xp).gammaln
    exact = -(nu + 1) / 2 * xp.log1p(xp.maximum(a, -FARTHEST) ** 2 / nu) - xp.log(scale)
    exact += gamma((nu + 1) / 2) - gamma(nu / 2) - xp.log(np.pi * nu) / 2

    def of_interval(a: Tensor, b: Tensor) -> Tensor:
        return log_mass(normal_score(a, nu), normal_score(b, nu))

    return _where_wide(seen.high > seen.low, of_interval, exact, a, b)


def truncated(
    seen: Intervals, mean: Tensor, variance: Tensor
) -> tuple[Float[Tensor, "*shape"], Float[Tensor, "*shape"]]:
    """The mean, and 1 - the variance, of a standardised Gaussian signal within each interval."""
    xp = namespace(seen, mean, variance)
    a, b = (xp.clip((end - mean) / xp.sqrt(variance), -FARTHEST, FARTHEST) for end in seen)

    def of_interval(a: Tensor, b: Tensor) -> Tensor:
        log = log_mass(a, b) + np.log(2 * np.pi) / 2
        at_a, at_b = (xp.exp(xp.minimum(-(x**2) / 2 - log, np.log(FARTHEST))) for x in (a, b))
        first = xp.clip(at_a - at_b, a, b)
        return xp.stack([first, xp.clip(first**2 + b * at_b - a * at_a, 0, 1)])

    first, sharpness = _where_wide(
        seen.high > seen.low, of_interval, xp.stack([a, xp.ones_like(a)]), a, b
    )
    return first, sharpness
