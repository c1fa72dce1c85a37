"""Whole sensors: a likelihood, its outcomes, and the range of θ that it can tell apart."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike

from jbpe.data.labels import Label
from jbpe.errors import InputError, listing
from jbpe.physics import states
from jbpe.physics.noise import depolarise, detect
from jbpe.physics.rotation import probabilities, projections
from jbpe.physics.tracing import is_traced, number, numbers, precise, real

Likelihood = Callable[[ArrayLike], Array]


class Sensor(NamedTuple):
    """A sensor of counted outcomes. `grid(points)` gives even values of θ over its ranges.

    Args:
        likelihood: from θ of shape (...), or (..., P), to (..., K), or (..., S, K).
        outcomes: their K labels.
        ranges: (low, high) for each parameter.
        settings: their S labels.
        particles: N, for the standard quantum and Heisenberg limits.
    """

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
    chi_t: ArrayLike = 0.3 * np.pi,
    depolarisation: ArrayLike = 0.0,
    detection_variance: ArrayLike = 0.0,
    squeezing: ArrayLike = 6.0,
) -> Sensor:
    """N qubits rotated about J_y and measured along J_z.

    θ runs from 0 to π; for twin-Fock to π/2, and for GHZ to π/N.

    Args:
        state: "qubit", "coherent", "twin-fock", "twisted", "squeezed", "ghz", or an array.
        particles: N, of a named state.
        chi_t: of the twisted state.
        depolarisation: as in `depolarise`.
        detection_variance: as in `detect`.
        squeezing: of the squeezed state.
    """
    name = state if isinstance(state, str) else None
    makers: dict[str | None, Callable[[], Array]] = {
        "qubit": states.qubit,
        "coherent": lambda: states.coherent(particles),
        "twin-fock": lambda: states.twin_fock(particles),
        "twisted": lambda: states.twisted(particles, number("chi_t", chi_t, -1e6, 1e6)),
        "squeezed": lambda: states.squeezed(particles, squeezing),
        "ghz": lambda: states.ghz(particles),
        None: lambda: states.custom_state(state),
    }
    if name not in makers:
        named = listing(filter(None, makers))
        raise InputError(f"unknown state {name!r}; choose from {named}, or give an array")
    probe = makers[name]()
    epsilon = number("depolarisation", depolarisation, 0, 1)
    blur = number("detection_variance", detection_variance, 0)
    if is_traced(epsilon) or epsilon:
        probe = depolarise(probe, epsilon)

    def likelihood(theta: ArrayLike) -> Array:
        ideal = probabilities(probe, theta)
        return detect(ideal, blur) if is_traced(blur) or blur else ideal

    n = len(probe) - 1
    outcomes = tuple(int(mu) if mu % 1 == 0 else mu for mu in projections(n).tolist())
    top = {"twin-fock": np.pi / 2, "ghz": np.pi / n}.get(name or "", np.pi)
    return Sensor(likelihood, outcomes, ((0.0, top),), particles=n)


def ramsey(
    times: Sequence[float] | Array = (1, 2, 4, 8, 16, 32, 64, 128),
    phases: Sequence[float] | Array = (0.0, np.pi / 2),
    contrast: ArrayLike = 0.95,
    coherence_time: ArrayLike = 200.0,
) -> Sensor:
    """P(1) = (1 - C exp(-t / T) cos(t θ + φ)) / 2. Each (t, φ) is a setting.

    Args:
        times: t.
        phases: φ.
        contrast: C.
        coherence_time: T.
    """
    waits, shifts = numbers("times", times), numbers("phases", phases)
    if not len(waits) * len(shifts) or (not is_traced(waits) and waits.min() < 0):
        raise InputError("a Ramsey sensor needs a phase and a time, and no negative time")
    row, column = np.indices((len(waits), len(shifts))).reshape(2, -1)
    t, phi = waits[row], shifts[column]
    lifetime = number("coherence_time", coherence_time, 1e-300)
    contrast = number("contrast", contrast, 0, 1)

    @precise
    def likelihood(theta: ArrayLike) -> Array:
        visibility = contrast * jnp.exp(-real(t) / lifetime)
        fringe = visibility * jnp.cos(real(theta)[..., None] * real(t) + real(phi))
        return jnp.stack([1 + fringe, 1 - fringe], axis=-1) / 2

    if is_traced((t, phi)):  # there are no values to name them by
        settings = tuple(f"times[{i}] phases[{j}]" for i, j in zip(row, column))
    else:
        settings = tuple(f"t={time:g} phase={phase:.4g}" for time, phase in zip(t, phi))
    return Sensor(likelihood, (0, 1), ((0.0, np.pi),), settings)


def interferometer(visibility: ArrayLike = 0.95) -> Sensor:
    """One photon through two three-mode Fourier splitters, with phases (θ1, θ2, 0) between them.

    The outcome is the port that it leaves by. Within the ranges, no two θ look alike.

    Args:
        visibility: from 0 to 1.
    """
    visibility = number("visibility", visibility, 0, 1)
    splitter = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3))) / 3

    @precise
    def likelihood(theta: ArrayLike) -> Array:
        arms = jnp.exp(1j * real(theta))
        amplitude = splitter[0] + arms @ splitter[1:]
        return visibility * (amplitude.real**2 + amplitude.imag**2) + (1 - visibility) / 3

    return Sensor(likelihood, (0, 1, 2), ((0.55 * np.pi, 0.85 * np.pi),) * 2)
