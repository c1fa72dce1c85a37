"""Probe states."""

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Complex, Float
from scipy.special import gammaln

from jbpe.errors import InputError, whole_number, within_limit
from jbpe.physics.rotation import as_state, projections, wigner_d
from jbpe.physics.tracing import is_traced, number, precise, real

MOST_PARTICLES = 10_000  # the rotation holds an N x N matrix


def _checked(particles: int) -> int:
    within_limit("particles", whole_number("particles", particles), MOST_PARTICLES)
    return int(particles)


@precise
def _dicke(particles: int, up: int) -> Complex[Array, " K"]:
    return jnp.asarray((np.arange(particles + 1) == up).astype(complex))


def qubit() -> Complex[Array, " 2"]:
    """Spin up: P(up | θ) = cos²(θ / 2)."""
    return _dicke(1, 1)


def coherent(particles: int) -> Complex[Array, " K"]:
    """Every spin down.

    Args:
        particles: N.
    """
    return _dicke(_checked(particles), 0)


def twin_fock(particles: int) -> Complex[Array, " K"]:
    """The Dicke state with J_z = 0. It cannot tell θ from π - θ.

    Args:
        particles: an even N.
    """
    if _checked(particles) % 2:
        raise InputError(f"a twin-Fock state needs an even number of particles; got {particles}")
    return _dicke(int(particles), int(particles) // 2)


def _log_binomial(particles: int) -> Float[np.ndarray, " K"]:
    """log P(μ) of a coherent state on the equator."""
    up = np.arange(particles + 1)
    ways = gammaln(particles + 1) - gammaln(up + 1) - gammaln(particles - up + 1)
    return ways - particles * np.log(2)


@precise
def twisted(particles: int, chi_t: ArrayLike = 0.3 * np.pi) -> Complex[Array, " K"]:
    """exp(-i χt J_z²) applied to the coherent state along +y.

    Args:
        particles: N.
        chi_t: χt.
    """
    n = _checked(particles)
    mu = projections(n)
    phase = np.pi / 2 * mu + real(chi_t) * mu**2
    return jnp.exp(_log_binomial(n) / 2 - 1j * phase)


@precise
def squeezed(particles: int, squeezing: ArrayLike = 6.0) -> Complex[Array, " K"]:
    """`coherent`, with less noise in J_x. At θ = π/2 it has P(μ) ∝ binomial(N, N/2 + μ)^g.

    With g = 10^(squeezing / 10), Var(J_x) ≈ N / (4 g) and F ≈ g N, for g well below N.

    Args:
        particles: N.
        squeezing: in dB.
    """
    n = _checked(particles)
    gain = 10 ** (number("squeezing", squeezing, -100, 100) / 10)
    log = _log_binomial(n)
    on_equator = jnp.exp(jax.nn.log_softmax(gain * (log - log.max())) / 2)
    return (wigner_d(n, np.pi / 2) @ on_equator).astype(complex)


@precise
def ghz(particles: int) -> Complex[Array, " K"]:
    """(|+y>^N + |-y>^N) / √2. An even number of spins is up with probability cos²(N θ / 2).

    Args:
        particles: N.
    """
    n = _checked(particles)
    signs = np.array([1, 0, -1, 0])[np.arange(n + 1) % 4]
    return jnp.asarray(np.sqrt(2) * signs * np.exp(_log_binomial(n) / 2), complex)


@precise
def custom_state(state: npt.ArrayLike) -> Array:
    """A state vector or density matrix in the Dicke basis, checked to be physical.

    Args:
        state: (N + 1,) or (N + 1, N + 1).
    """
    if is_traced(state):
        return as_state(state)
    try:
        array = np.asarray(state, complex)
    except (TypeError, ValueError):
        raise InputError("state must be an array of complex numbers") from None
    checked = as_state(array)
    total = np.vdot(array, array) if array.ndim == 1 else np.trace(array)
    if not (np.isfinite(array).all() and abs(total - 1) < 1e-6):
        raise InputError(f"state must be normalised; its total probability is {total.real:g}")
    if array.ndim == 2 and (
        abs(array - array.conj().T).max() > 1e-6 or np.linalg.eigvalsh(array).min() < -1e-6
    ):
        raise InputError("a density matrix must be Hermitian, with no negative eigenvalue")
    return checked / (np.sqrt(total.real) if array.ndim == 1 else total.real)
