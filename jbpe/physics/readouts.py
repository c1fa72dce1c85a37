"""Sensors that report readings: I and Q of one qubit, and the bits of many."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbpe import limits
from jbpe.errors import whole_number, within_limit
from jbpe.physics.tracing import number, precise, real

RATES = (0.6, 3.0)  # of the array's slowest and fastest qubit, in radians for a unit of θ


class ReadingSensor(NamedTuple):
    """`sample(key, theta)` gives one reading at each θ, (n, D). `log_likelihood(readings, theta)`
    is (m, n), up to a term that does not depend on θ."""

    sample: Callable[[Array, ArrayLike], Float[Array, "n D"]]
    log_likelihood: Callable[[ArrayLike, ArrayLike], Float[Array, "m n"]]
    ranges: tuple[tuple[float, float], ...] = ((0.0, np.pi),)

    def grid(self, points: int) -> Float[np.ndarray, " points"]:
        return np.linspace(*self.ranges[0], points)


def _excited(theta: ArrayLike, contrast: ArrayLike) -> Array:
    return (1 - contrast * jnp.cos(real(theta))) / 2


def iq_readout(separation: ArrayLike = 2.5, contrast: ArrayLike = 0.9) -> ReadingSensor:
    """A qubit that is turned by θ. Its levels give Gaussian clouds of unit width.

    p(x | θ) = (1 - P) N(x; 0, 1) + P N(x; centre, 1), with P = (1 - contrast cos θ) / 2.

    Args:
        separation: of the clouds.
        contrast: from 0 to 1.
    """
    centre = number("separation", separation, 0) * np.array([0.8, 0.6])
    excited = partial(_excited, contrast=number("contrast", contrast, 0, 1))

    def sample(key: Array, theta: ArrayLike) -> Array:
        level, noise = jax.random.split(key)
        up = jax.random.bernoulli(level, excited(theta))
        return up[:, None] * real(centre) + jax.random.normal(noise, (len(up), 2))

    def log_likelihood(readings: ArrayLike, theta: ArrayLike) -> Array:
        ratio = real(readings) @ real(centre) - centre @ centre / 2
        p = excited(theta)
        return jnp.logaddexp(jnp.log1p(-p), jnp.log(p) + ratio[:, None])

    return ReadingSensor(precise(sample), precise(log_likelihood))


def qubit_array(qubits: int = 24, contrast: ArrayLike = 0.9) -> ReadingSensor:
    """Independent qubits, each turned at its own rate: P_j = (1 - contrast cos(rate_j θ)) / 2.

    Args:
        qubits: their number.
        contrast: from 0 to 0.999.
    """
    within_limit("qubits", whole_number("qubits", qubits), limits.PARTS)
    rates, contrast = np.linspace(*RATES, qubits), number("contrast", contrast, 0, 0.999)

    def sample(key: Array, theta: ArrayLike) -> Array:
        return jax.random.bernoulli(
            key, _excited(real(theta)[:, None] * real(rates), contrast)
        ).astype(jnp.int8)

    def log_likelihood(readings: ArrayLike, theta: ArrayLike) -> Array:
        bits = real(readings)
        p = _excited(rates[:, None] * real(theta), contrast)
        return bits @ jnp.log(p) + (1 - bits) @ jnp.log1p(-p)

    return ReadingSensor(precise(sample), precise(log_likelihood))
