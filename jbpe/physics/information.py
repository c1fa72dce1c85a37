"""Fisher information and the bounds that follow from it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jbpe.physics.rotation import as_state, eigenbasis, projections
from jbpe.precision import returns_float64

ZERO = 1e-13


@returns_float64
def fisher_information(likelihood: Callable[[Array], Array], theta: ArrayLike) -> Array:
    """F(θ) = Σ_μ (∂P(μ | θ))² / P(μ | θ), for each of any array of one-parameter θ.

    >>> from jbpe.physics import probabilities, twin_fock
    >>> round(float(fisher_information(lambda t: probabilities(twin_fock(10), t), 0.94)), 6)
    60.0
    """
    theta = jnp.asarray(theta, jnp.float64)
    along = (jnp.ones_like(theta),)
    (p, slope), (_, curvature) = jax.jvp(
        lambda t: jax.jvp(likelihood, (t,), along), (theta,), along
    )
    # Where P touches zero, the term tends to 2 P''.
    return jnp.where(p > ZERO, slope**2 / jnp.maximum(p, ZERO), 2 * curvature).sum(-1)


@returns_float64
def cramer_rao_bound(fisher: ArrayLike, shots: ArrayLike) -> Array:
    """Δ²θ = 1 / (m F)."""
    return 1 / (jnp.asarray(shots, jnp.float64) * jnp.asarray(fisher, jnp.float64))


def standard_quantum_limit(particles: ArrayLike, shots: ArrayLike) -> Array:
    """Δ²θ = 1 / (m N)."""
    return cramer_rao_bound(particles, shots)


@returns_float64
def quantum_fisher_information(state: ArrayLike) -> Array:
    """F_Q = 2 Σ (λ_a - λ_b)² / (λ_a + λ_b) |<a| J_y |b>|²; 4 Var(J_y) for a pure state."""
    state = as_state(state)
    vectors, phases = eigenbasis(len(state) - 1)
    to_y = (phases[:, None] * vectors).conj().T
    mu = projections(len(state) - 1)
    if state.ndim == 1:
        weight = abs(to_y @ state) ** 2
        return 4 * weight @ (mu - weight @ mu) ** 2
    values, columns = jnp.linalg.eigh(to_y @ state @ to_y.conj().T)
    generator = columns.conj().T * mu @ columns
    gaps, sums = values[:, None] - values, values[:, None] + values
    return 2 * (gaps**2 / jnp.maximum(sums, ZERO) * abs(generator) ** 2).sum()
