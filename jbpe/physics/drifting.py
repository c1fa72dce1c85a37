"""A sensor whose offset, gain or θ wanders."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbpe.errors import InputError, finite_array, listing, number_between
from jbpe.precision import returns_float64

MOVES = ("offset", "gain", "theta")


class DriftingSensor(NamedTuple):
    """A fringe that is read with white `noise`, and displaced by a sum of parts that relax."""

    moves: str
    noise: float
    sizes: Float[np.ndarray, " Q"]  # the rms of each part
    spans: Float[np.ndarray, " Q"]  # the seconds in which it relaxes
    ranges: tuple[tuple[float, float], ...] = ((0.4, 2.7),)

    def grid(self, points: int) -> Float[np.ndarray, " points"]:
        return np.linspace(*self.ranges[0], points)

    @returns_float64
    def wander(
        self, key: Array, times: ArrayLike, start: ArrayLike | None = None
    ) -> Float[Array, "n Q"]:
        """The parts at rising times: u' = a u + N(0, s² (1 - a²)), with a = exp(-Δt / span).

        They begin at `start`, or else anywhere.
        """
        steps = jnp.diff(jnp.asarray(times, float), prepend=-jnp.inf)[:, None]
        decay = jnp.exp(-steps / self.spans)
        kicks = self.sizes * jnp.sqrt(1 - decay**2) * jax.random.normal(key, decay.shape)
        kicks = kicks if start is None else kicks.at[0].set(start)
        return _relaxed(decay, kicks)

    @returns_float64
    def read(self, key: Array, theta: ArrayLike, parts: ArrayLike) -> Float[Array, "*n"]:
        """(1 + gain) (1 - 0.8 cos(θ + δ)) / 2 + offset + noise; one of the three is Σ parts."""
        offset, gain, shift = (jnp.sum(parts, axis=-1) * (self.moves == each) for each in MOVES)
        mean = (1 + gain) * (1 - 0.8 * jnp.cos(jnp.asarray(theta) + shift)) / 2 + offset
        return mean + self.noise * jax.random.normal(key, mean.shape)


@jax.jit
def _relaxed(decay: Float[Array, "n Q"], kicks: Float[Array, "n Q"]) -> Float[Array, "n Q"]:
    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        after = row[0] * before + row[1]
        return after, after

    return jax.lax.scan(step, kicks[0], (decay, kicks))[1]


def drifting_fringe(
    moves: str = "offset",
    noise: float = 0.01,
    sizes: Sequence[float] = (0.004, 0.08),
    spans: Sequence[float] = (20.0, 30_000.0),
) -> DriftingSensor:
    """By default, a little noise that carries over for 20 s, on top of a random walk."""
    if moves not in MOVES:
        raise InputError(f"moves must be one of {listing(MOVES)}; got {moves!r}")
    rms = finite_array("sizes", sizes).ravel()
    seconds = finite_array("spans", spans).ravel()
    if rms.shape != seconds.shape or (seconds <= 0).any():
        raise InputError("each of the sizes needs one positive span")
    return DriftingSensor(moves, number_between("noise", noise, 0), rms, seconds)
