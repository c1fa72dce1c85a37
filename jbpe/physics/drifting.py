"""A sensor whose offset, gain or θ wanders."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbpe.errors import InputError, listing
from jbpe.physics.tracing import is_traced, number, numbers, precise, real

MOVES = ("offset", "gain", "theta")


class DriftingSensor(NamedTuple):
    """A fringe that is read with white `noise`, and displaced by a sum of parts that relax.

    `wander(key, times)` draws those, and `read(key, theta, parts)` the readings.
    """

    moves: str
    noise: float | Array
    sizes: Float[np.ndarray | Array, " Q"]  # the rms of each part
    spans: Float[np.ndarray | Array, " Q"]  # the seconds in which it relaxes
    ranges: tuple[tuple[float, float], ...] = ((0.4, 2.7),)

    def grid(self, points: int) -> Float[np.ndarray, " points"]:
        return np.linspace(*self.ranges[0], points)

    @precise
    def wander(
        self, key: Array, times: ArrayLike, start: ArrayLike | None = None
    ) -> Float[Array, "n Q"]:
        """The parts at rising times: u' = a u + N(0, s² (1 - a²)), with a = exp(-Δt / span).

        They begin at `start`, or else anywhere.
        """
        steps = jnp.diff(real(times))[:, None] / real(self.spans)
        first = jnp.ones((1, len(self.spans)))
        decay = jnp.concatenate([0 * first, jnp.exp(-steps)])
        variance = jnp.concatenate([first, -jnp.expm1(-2 * steps)])
        moves = variance > 0  # the root has no slope at a repeated time
        spread = real(self.sizes) * moves * jnp.sqrt(jnp.where(moves, variance, 1))
        kicks = spread * jax.random.normal(key, decay.shape)
        kicks = kicks if start is None else kicks.at[0].set(real(start))
        return _relaxed(decay, kicks)

    @precise
    def read(self, key: Array, theta: ArrayLike, parts: ArrayLike) -> Float[Array, "*n"]:
        """(1 + gain) (1 - 0.8 cos(θ + δ)) / 2 + offset + noise; one of the three is Σ parts."""
        offset, gain, shift = (real(parts).sum(axis=-1) * (self.moves == each) for each in MOVES)
        mean = (1 + gain) * (1 - 0.8 * jnp.cos(real(theta) + shift)) / 2 + offset
        return mean + self.noise * jax.random.normal(key, mean.shape)


@jax.jit
def _relaxed(decay: Float[Array, "n Q"], kicks: Float[Array, "n Q"]) -> Float[Array, "n Q"]:
    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        after = row[0] * before + row[1]
        return after, after

    return jax.lax.scan(step, kicks[0], (decay, kicks))[1]


def drifting_fringe(
    moves: str = "offset",
    noise: ArrayLike = 0.01,
    sizes: Sequence[float] | Array = (0.004, 0.08),
    spans: Sequence[float] | Array = (20.0, 30_000.0),
) -> DriftingSensor:
    """By default, a little noise that carries over for 20 s, on top of a random walk.

    Args:
        moves: "offset", "gain" or "theta".
        noise: of one reading.
        sizes: the rms of each slow part.
        spans: the seconds in which each relaxes.
    """
    if moves not in MOVES:
        raise InputError(f"moves must be one of {listing(MOVES)}; got {moves!r}")
    rms = numbers("sizes", sizes)
    seconds = numbers("spans", spans)
    if rms.shape != seconds.shape or (not is_traced(seconds) and (seconds <= 0).any()):
        raise InputError("each of the sizes needs one positive span")
    return DriftingSensor(moves, number("noise", noise, 0), rms, seconds)
