"""Sensors of three parameters or more: an NV ensemble's spectrum, and a multi-phase circuit."""

from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.stats import unitary_group

from jbpe import limits
from jbpe.errors import whole_number, within_limit
from jbpe.physics.readouts import ReadingSensor
from jbpe.physics.sensors import Sensor
from jbpe.physics.tracing import number, precise, real

GYROMAGNETIC, THERMAL = 28.0, -0.074  # of an NV centre's lines: MHz / mT, and MHz / K
AXES = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
BIAS, SWING, WARMING = np.array([0.7, 1.5, 3.1]), 0.12, 25.0  # mT, mT and K; the lines stay apart


def nv_vector(
    noise: ArrayLike = 1e-3, width: ArrayLike = 5.0, frequencies: int = 100
) -> ReadingSensor:
    """ODMR of four NV axes, of θ = (Bx, By, Bz in mT, ΔT in K), to first order in the field.

    Each of eight Lorentzian dips of 1.5% lies at dD/dT ΔT ± γ B · axis.

    Args:
        noise: at each frequency.
        width: of a line, at half height and from its centre, in MHz.
        frequencies: their number.
    """
    noise, width = number("noise", noise, 1e-12), number("width", width, 1e-6)
    detunings = np.linspace(-105, 105, whole_number("frequencies", frequencies))

    def spectrum(theta: ArrayLike) -> Array:
        theta = real(theta)
        zeeman = GYROMAGNETIC * theta[:, :3] @ AXES.T
        lines = THERMAL * theta[:, 3:] + jnp.concatenate([zeeman, -zeeman], axis=1)
        return 1 - (0.015 * width**2 / (width**2 + (real(detunings) - lines[..., None]) ** 2)).sum(
            axis=1
        )

    def sample(key: Array, theta: ArrayLike) -> Array:
        mean = spectrum(theta)
        return mean + noise * jax.random.normal(key, mean.shape)

    def log_likelihood(readings: ArrayLike, theta: ArrayLike) -> Array:
        return -(((real(readings)[:, None] - spectrum(theta)) / noise) ** 2).sum(axis=2) / 2

    ranges = (*((float(b - SWING), float(b + SWING)) for b in BIAS), (0.0, WARMING))
    return ReadingSensor(precise(sample), precise(log_likelihood), ranges)


def multiphase(phases: int = 3, visibility: ArrayLike = 0.95, couplers: int = 0) -> Sensor:
    """Two photons through several arms and a reference arm, between two Haar-random couplers.

    An outcome is the pair of ports, with P ∝ |a_j b_k + a_k b_j|².

    Args:
        phases: the number of parameters.
        visibility: from 0 to 1.
        couplers: their seed.
    """
    within_limit("phases", whole_number("phases", phases), limits.PARAMETERS)
    visibility = number("visibility", visibility, 0, 1)
    seed = whole_number("couplers", couplers, 0)
    entry, exit_ = unitary_group(phases + 1, seed).rvs(2)
    ports = list(combinations_with_replacement(range(phases + 1), 2))
    j, k = np.array(ports, np.int32).T

    @precise
    def likelihood(theta: ArrayLike) -> Array:
        theta = real(theta)
        theta = theta[..., None] if phases == 1 else theta
        arms = jnp.exp(1j * jnp.concatenate([theta, 0 * theta[..., :1]], axis=-1))
        a, b = (jnp.einsum("pm,...m->...p", exit_ * entry[:, photon], arms) for photon in (0, 1))
        amplitude = a[..., j] * b[..., k] + a[..., k] * b[..., j]
        ideal = (amplitude.real**2 + amplitude.imag**2) / np.where(j == k, 2, 1)
        return visibility * ideal + (1 - visibility) / len(ports)

    return Sensor(likelihood, tuple(f"{a}+{b}" for a, b in ports), ((0.0, np.pi / 2),) * phases)
