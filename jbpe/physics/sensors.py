"""Whole sensors: a likelihood, its outcomes, and the range of θ that it can tell apart."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike

from jbpe.data.labels import Label
from jbpe.errors import InputError, finite_array, listing, number_between
from jbpe.physics import states
from jbpe.physics.noise import depolarise, detect
from jbpe.physics.rotation import probabilities, projections
from jbpe.precision import returns_float64

Likelihood = Callable[[ArrayLike], Array]
STATES = ("qubit", "coherent", "twin-fock", "twisted")


class Sensor(NamedTuple):
    """`likelihood` maps θ of shape (...), or (..., 2), to (..., K), or (..., S, K)."""

    likelihood: Likelihood
    outcomes: tuple[Label, ...]
    ranges: tuple[tuple[float, float], ...]
    settings: tuple[str, ...] | None = None
    particles: int = 1

    def grid(self, points: int) -> np.ndarray:
        """`points` evenly spaced values of each parameter: (points,), or (points², 2)."""
        axes = [np.linspace(low, high, points) for low, high in self.ranges]
        return axes[0] if len(axes) == 1 else np.array(list(product(*axes)))


def spin_sensor(
    state: str | npt.ArrayLike = "twin-fock",
    particles: int = 10,
    chi_t: float = 0.3 * np.pi,
    depolarisation: float = 0.0,
    detection_variance: float = 0.0,
) -> Sensor:
    """N qubits rotated about J_y and measured along J_z.

    `state` is "qubit", "coherent", "twin-fock", "twisted", a state vector or a density matrix.
    `particles` applies to the three named many-qubit states, and `chi_t` to the twisted one.
    """
    name = state if isinstance(state, str) else None
    makers: dict[str | None, Callable[[], Array]] = {
        "qubit": states.qubit,
        "coherent": lambda: states.coherent(particles),
        "twin-fock": lambda: states.twin_fock(particles),
        "twisted": lambda: states.twisted(particles, number_between("chi_t", chi_t, -1e6, 1e6)),
        None: lambda: states.custom_state(state),
    }
    if name not in makers:
        raise InputError(f"unknown state {name!r}; choose from {listing(STATES)}, or give an array")
    probe = makers[name]()
    if number_between("depolarisation", depolarisation, 0, 1):
        probe = depolarise(probe, depolarisation)
    blur = number_between("detection_variance", detection_variance, 0)

    def likelihood(theta: ArrayLike) -> Array:
        ideal = probabilities(probe, theta)
        return detect(ideal, blur) if blur else ideal

    outcomes = tuple(int(mu) if mu % 1 == 0 else mu for mu in projections(len(probe) - 1).tolist())
    top = np.pi / 2 if name == "twin-fock" else np.pi
    return Sensor(likelihood, outcomes, ((0.0, top),), particles=len(probe) - 1)


def ramsey(
    times: Sequence[float] = (1, 2, 4, 8, 16, 32, 64, 128),
    phases: Sequence[float] = (0.0, np.pi / 2),
    contrast: float = 0.95,
    coherence_time: float = 200.0,
) -> Sensor:
    """P(1) = (1 - contrast exp(-t / coherence_time) cos(t θ + φ)) / 2; each (t, φ) a setting."""
    pairs = list(product(finite_array("times", times).flat, finite_array("phases", phases).flat))
    if not pairs or min(pairs)[0] < 0:
        raise InputError("a Ramsey sensor needs a phase and a time, and no negative time")
    t, phi = np.array(pairs).T
    decay = np.exp(-t / number_between("coherence_time", coherence_time, 1e-300))
    visibility = number_between("contrast", contrast, 0, 1) * decay

    @returns_float64
    def likelihood(theta: ArrayLike) -> Array:
        fringe = visibility * jnp.cos(jnp.asarray(theta, jnp.float64)[..., None] * t + phi)
        return jnp.stack([1 + fringe, 1 - fringe], axis=-1) / 2

    settings = tuple(f"t={time:g} phase={phase:.4g}" for time, phase in pairs)
    return Sensor(likelihood, (0, 1), ((0.0, np.pi),), settings)


def interferometer(visibility: float = 0.95) -> Sensor:
    """One photon through two three-mode Fourier splitters, with phases (θ1, θ2, 0) between them.

    The outcome is the port that it leaves by. Within the ranges, no two θ look alike.
    """
    visibility = number_between("visibility", visibility, 0, 1)
    splitter = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3))) / 3

    @returns_float64
    def likelihood(theta: ArrayLike) -> Array:
        arms = jnp.exp(1j * jnp.asarray(theta, jnp.float64))
        amplitude = splitter[0] + arms @ splitter[1:]
        return visibility * (amplitude.real**2 + amplitude.imag**2) + (1 - visibility) / 3

    return Sensor(likelihood, (0, 1, 2), ((0.55 * np.pi, 0.85 * np.pi),) * 2)
