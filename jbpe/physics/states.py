"""Probe states."""

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Complex
from scipy.special import gammaln

from jbpe.errors import InputError, whole_number, within_limit
from jbpe.physics.rotation import as_state, projections
from jbpe.precision import returns_float64

MOST_PARTICLES = 10_000  # the rotation holds an N x N matrix


def _checked(particles: int) -> int:
    within_limit("particles", whole_number("particles", particles), MOST_PARTICLES)
    return int(particles)


@returns_float64
def _dicke(particles: int, up: int) -> Complex[Array, " K"]:
    return jnp.asarray((np.arange(particles + 1) == up).astype(complex))


def qubit() -> Complex[Array, " 2"]:
    """Spin up: P(up | θ) = cos²(θ / 2)."""
    return _dicke(1, 1)


def coherent(particles: int) -> Complex[Array, " K"]:
    """Every spin down."""
    return _dicke(_checked(particles), 0)


def twin_fock(particles: int) -> Complex[Array, " K"]:
    """The Dicke state with J_z = 0. It cannot tell θ from π - θ."""
    if _checked(particles) % 2:
        raise InputError(f"a twin-Fock state needs an even number of particles; got {particles}")
    return _dicke(int(particles), int(particles) // 2)


@returns_float64
def twisted(particles: int, chi_t: ArrayLike = 0.3 * np.pi) -> Complex[Array, " K"]:
    """exp(-i χt J_z²) applied to the coherent state along +y."""
    n = _checked(particles)
    up = np.arange(n + 1)
    mu = projections(n)
    log_binomial = gammaln(n + 1) - gammaln(up + 1) - gammaln(n - up + 1) - n * np.log(2)
    phase = np.pi / 2 * mu + jnp.asarray(chi_t, jnp.float64) * mu**2
    return jnp.exp(log_binomial / 2 - 1j * phase)


@returns_float64
def custom_state(state: npt.ArrayLike) -> Array:
    """A state vector or density matrix in the Dicke basis, checked to be physical."""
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
