"""Fisher information and the bounds that follow from it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from jbpe.core.arrays import eigh
from jbpe.physics.rotation import as_state, eigenbasis, projections
from jbpe.physics.tracing import precise, real

ZERO = {"float32": 1e-11, "float64": 1e-13}  # a smaller probability may be all rounding
ZERO_EIGENVALUE = {"float32": 1e-6, "float64": 1e-13}


@precise
def fisher_information(likelihood: Callable[[Array], Array], theta: ArrayLike) -> Array:
    """F(θ) = Σ_μ (∂P(μ | θ))² / P(μ | θ).

    In float32, a density matrix resolves no probability under 1e-7, and F is rough near one.

    Args:
        likelihood: a JAX function, from θ of shape (...) to (..., K).
        theta: any array of values of one parameter.

    >>> from jbpe.physics import probabilities, twin_fock
    >>> round(float(fisher_information(lambda t: probabilities(twin_fock(10), t), 0.94)), 6)
    60.0
    """
    theta = real(theta)
    zero = ZERO[theta.dtype.name]
    series = _with_derivative(_with_derivative(_with_derivative(lambda t: (likelihood(t),))))
    p, slope, curvature, third = series(theta)
    # At a distance x from where P touches zero, the term is 2 P'' - (2/3) P''' x, and x = P' / P''.
    bends = curvature > zero**0.5
    distance = bends * slope / jnp.where(bends, curvature, 1)
    limit = 2 * curvature - 2 / 3 * third * distance
    return jnp.where(p > zero, slope**2 / jnp.maximum(p, zero), limit).sum(-1)


def _with_derivative(
    series: Callable[[Array], tuple[Array, ...]],
) -> Callable[[Array], tuple[Array, ...]]:
    """From a function and its first derivatives, to those and the next."""

    def longer(theta: Array) -> tuple[Array, ...]:
        values, slopes = jax.jvp(series, (theta,), (jnp.ones_like(theta),))
        return *values, slopes[-1]

    return longer


@precise
def cramer_rao_bound(fisher: ArrayLike, shots: ArrayLike) -> Array:
    """Δ²θ = 1 / (m F).

    Args:
        fisher: F, of one shot.
        shots: m.
    """
    return 1 / (real(shots) * real(fisher))


def standard_quantum_limit(particles: ArrayLike, shots: ArrayLike) -> Array:
    """Δ²θ = 1 / (m N).

    Args:
        particles: N.
        shots: m.
    """
    return cramer_rao_bound(particles, shots)


@precise
def heisenberg_limit(particles: ArrayLike, shots: ArrayLike) -> Array:
    """Δ²θ = 1 / (m N²).

    Args:
        particles: N.
        shots: m.
    """
    return cramer_rao_bound(real(particles) ** 2, shots)


@precise
def quantum_fisher_information(state: ArrayLike) -> Array:
    """F_Q = Tr(L ∂ρ), where ∂ρ = -i [J_y, ρ] = (ρ L + L ρ) / 2; 4 Var(J_y) for a pure state.

    Args:
        state: a vector or a density matrix.
    """
    state = as_state(state)
    vectors, phases = eigenbasis(len(state) - 1)
    to_y = jnp.asarray((phases[:, None] * vectors).conj().T)
    mu = projections(len(state) - 1)
    if state.ndim == 1:
        amplitude = to_y @ state
        weight = amplitude.real**2 + amplitude.imag**2
        return 4 * weight @ (mu - weight @ mu) ** 2
    rho = to_y @ state @ to_y.conj().T
    change = -1j * (mu[:, None] - mu) * rho
    return (_logarithmic_derivative(rho, change) * change.T).sum().real


def _logarithmic_derivative(
    rho: Complex[Array, "K K"], change: Complex[Array, "K K"]
) -> Complex[Array, "K K"]:
    """Solve (ρ L + L ρ) / 2 = ∂ρ. In ρ's eigenbasis, L_ab = 2 ∂ρ_ab / (λ_a + λ_b).

    Derivatives come from the equation, since eigenvectors have none where eigenvalues repeat.
    """
    values, columns = eigh(jax.lax.stop_gradient(rho))  # type: ignore[arg-type]
    sums = values[:, None] + values
    factors = 2 / jnp.where(sums > ZERO_EIGENVALUE[values.dtype.name], sums, jnp.inf)

    def solve(_: object, right: Array) -> Array:
        return columns @ (factors * (columns.conj().T @ right @ columns)) @ columns.conj().T

    return jax.lax.custom_linear_solve(
        lambda x: (rho @ x + x @ rho) / 2, change, solve, lambda _, right: solve(_, right.T).T
    )
