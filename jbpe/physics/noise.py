"""Noise on the state, and noise in the detector."""

from numbers import Real

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jbpe.errors import number_between
from jbpe.physics.rotation import as_state
from jbpe.precision import returns_float64


@returns_float64
def depolarise(state: ArrayLike, epsilon: ArrayLike) -> Complex[Array, "K K"]:
    """(1 - ε) ρ + ε I / (N + 1)."""
    if isinstance(epsilon, Real):
        number_between("epsilon", epsilon, 0, 1)
    rho = as_state(state)
    if rho.ndim == 1:
        rho = jnp.outer(rho, rho.conj())
    return (1 - epsilon) * rho + epsilon * jnp.eye(len(rho)) / len(rho)


@returns_float64
def detect(probabilities: ArrayLike, variance: ArrayLike) -> Float[Array, "... K"]:
    """Σ_μ' C(μ') exp(-(μ - μ')² / (2 Δμ²)) P(μ'), with each μ' normalised over μ."""
    if isinstance(variance, Real):
        number_between("variance", variance, 0)
    ideal = jnp.asarray(probabilities, jnp.float64)
    mu = np.arange(ideal.shape[-1])
    kernel = jnp.exp(-((mu[:, None] - mu) ** 2) / (2 * jnp.maximum(variance, 1e-30)))
    return ideal @ (kernel / kernel.sum(axis=1, keepdims=True))
