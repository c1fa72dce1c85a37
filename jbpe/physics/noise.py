"""Noise on the state, and noise in the detector."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jbpe.physics.rotation import as_state
from jbpe.physics.tracing import number, precise, real

SHARP = 1e-4  # a variance that blurs nothing, and whose gradient does not overflow


@precise
def depolarise(state: ArrayLike, epsilon: ArrayLike) -> Complex[Array, "K K"]:
    """(1 - ε) ρ + ε I / (N + 1).

    Args:
        state: a vector or a density matrix.
        epsilon: ε, from 0 to 1.
    """
    epsilon = number("epsilon", epsilon, 0, 1)
    rho = as_state(state)
    if rho.ndim == 1:
        rho = jnp.outer(rho, rho.conj())
    return (1 - epsilon) * rho + epsilon * jnp.eye(len(rho)) / len(rho)


@precise
def detect(probabilities: ArrayLike, variance: ArrayLike) -> Float[Array, "... K"]:
    """Σ_μ' C(μ') exp(-(μ - μ')² / (2 Δμ²)) P(μ'), with each μ' normalised over μ.

    Args:
        probabilities: (..., K), of an ideal detector.
        variance: Δμ².
    """
    variance = jnp.maximum(number("variance", variance, 0), SHARP)
    ideal = real(probabilities)
    mu = np.arange(ideal.shape[-1])
    kernel = jnp.exp(-((mu[:, None] - mu) ** 2) / (2 * variance))
    return ideal @ (kernel / kernel.sum(axis=1, keepdims=True))
