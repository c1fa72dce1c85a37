"""Rotations about J_y, through the eigenvectors of J_x: no factorials, so N = 1000 is accurate."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Complex, Float
from scipy.linalg import eigh_tridiagonal

from jbpe.errors import InputError, whole_number
from jbpe.physics.tracing import precise, real


def projections(particles: int) -> Float[np.ndarray, " K"]:
    """The eigenvalues μ of J_z."""
    return np.arange(particles + 1) - particles / 2


@lru_cache(maxsize=8)
def eigenbasis(particles: int) -> tuple[Float[np.ndarray, "K K"], Complex[np.ndarray, " K"]]:
    """Real V and phases D with J_y = (D V) diag(μ) (D V)†."""
    mu, j = projections(particles), particles / 2
    coupling = np.sqrt(j * (j + 1) - mu[:-1] * mu[1:]) / 2
    phases = np.array([1, -1j, -1, 1j])[np.arange(particles + 1) % 4]
    return eigh_tridiagonal(np.zeros_like(mu), coupling)[1], phases


def as_state(state: npt.ArrayLike) -> Array:
    array = jnp.asarray(state, complex)
    if array.ndim not in (1, 2) or len(array) < 2 or array.shape[-1] != len(array):
        raise InputError(f"state must have shape (N + 1,) or (N + 1, N + 1); got {array.shape}")
    return array


@precise
def wigner_d(particles: int, theta: ArrayLike) -> Float[Array, "... K K"]:
    """d_μμ'(θ) = <μ| exp(-i θ J_y) |μ'> for spin N / 2.

    Args:
        particles: N.
        theta: any array.
    """
    particles = whole_number("particles", particles)
    vectors, phases = eigenbasis(particles)
    basis = phases[:, None] * vectors
    turn = jnp.exp(-1j * real(theta)[..., None, None] * projections(particles))
    return ((turn * basis) @ basis.conj().T).real


@precise
def probabilities(state: ArrayLike, theta: ArrayLike) -> Float[Array, "... K"]:
    """P(μ | θ) = <μ| exp(-i θ J_y) ρ exp(i θ J_y) |μ>, as (..., N + 1).

    Args:
        state: a vector or a density matrix.
        theta: any array.

    >>> from jbpe.physics import qubit
    >>> probabilities(qubit(), np.pi / 3).round(6)
    array([0.25, 0.75])
    """
    state = as_state(state)
    rotate = _pure if state.ndim == 1 else _mixed
    vectors, phases = eigenbasis(len(state) - 1)
    return rotate(state, real(theta), real(vectors), jnp.asarray(phases, complex))


def _fourier_sum(theta: Array, terms: Array) -> Array:
    """Re Σ_k exp(-i k θ) terms[k], as (columns, ...). Repeated turning is cheaper than sines."""
    cos, sin = jnp.cos(theta), jnp.sin(theta)

    def turn(wave: Array, _: None) -> tuple[Array, Array]:
        return jnp.stack([wave[0] * cos - wave[1] * sin, wave[1] * cos + wave[0] * sin]), wave

    first = jnp.stack([jnp.ones_like(theta), jnp.zeros_like(theta)])
    waves = jax.lax.scan(turn, first, length=len(terms))[1]
    return jnp.tensordot(jnp.stack([terms.real.T, terms.imag.T], axis=-1), waves, 2)


@jax.jit
def _pure(state: Array, theta: Array, vectors: Array, phases: Array) -> Array:
    terms = ((phases.conj() * state) @ vectors)[:, None] * vectors.T
    cosine, sine = jnp.split(_fourier_sum(theta, jnp.hstack([terms, -1j * terms])), 2)
    return _as_table(cosine**2 + sine**2)


@jax.jit
def _mixed(state: Array, theta: Array, vectors: Array, phases: Array) -> Array:
    basis = phases[:, None] * vectors
    index = jnp.arange(len(state))
    turned = basis.conj().T @ state @ basis

    def harmonic(gap: Array) -> Array:
        """The Fourier coefficient of P(μ | θ) that coherences `gap` apart give."""
        coherence = jnp.diagonal(jnp.roll(turned, -gap, axis=0)) * (index + gap < len(state))
        return (vectors * jnp.roll(vectors, -gap, axis=1)) @ coherence * jnp.where(gap, 2, 1)

    p = _fourier_sum(theta, jax.lax.map(harmonic, index))
    return _as_table(p, rounding=float(jnp.finfo(p.dtype).eps))


def _as_table(p: Array, rounding: float = 0.0) -> Array:
    """Outcomes last. Mend a value that is over 1 or lost in rounding, but not its derivatives."""
    mended = jnp.where(p < rounding, 0, jnp.minimum(p, 1))
    return jnp.moveaxis(p - jax.lax.stop_gradient(p - mended), 0, -1)
