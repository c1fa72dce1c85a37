"""The cores of shot-by-shot inference: pure functions for use under jit, scan and vmap.

Outcomes and settings are indices here, and nothing is checked. Arrays take the caller's
precision; enable x64 to match `jbpe.estimate` to rounding.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jbpe.calibration.drift.loadings import joined
from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.table import Calibration
from jbpe.calibration.widening import widened
from jbpe.core.arrays import Tensor
from jbpe.errors import InputError
from jbpe.inference import diffusion
from jbpe.inference.batching import host_tables
from jbpe.inference.drifting import displacement_error, steady_error
from jbpe.inference.known import ThetaPrior
from jbpe.inference.likelihood import Tables, setting_term
from jbpe.inference.summaries import normalise
from jbpe.model.error import inflation
from jbpe.model.likelihoods import Density, mutual_information

__all__ = [
    "Model",
    "State",
    "best_setting",
    "diffuse",
    "information_gain",
    "prepare",
    "probability",
    "start",
    "update",
]


class CountedShots(NamedTuple):
    """How one outcome becomes statistics, and what the next is expected to tell."""

    likelihood: Float[Tensor, "S K n"]
    entropy: Float[Tensor, "S n"]  # of one shot
    seen: Bool[Tensor, "S K"]

    def none(self) -> Float[Array, "S K"]:
        return jnp.zeros(self.seen.shape, self.entropy.dtype)

    def statistics(self, outcome: ArrayLike, setting: ArrayLike, error: ArrayLike | None) -> Array:
        return self.none()[0].at[outcome].set(jnp.asarray(self.seen)[setting, outcome])

    def information_gain(self, mass: Float[Tensor, " n"]) -> Float[Array, " S"]:
        return jnp.asarray(mutual_information(self.likelihood, self.entropy, mass))


class MeasuredShots(NamedTuple):
    """The same for a reading. One that is unlike the scan's carries no weight."""

    readout: Readout
    strings: Int[Tensor, "K D"] | None  # the letters of each outcome, if outcomes are learned so
    zeros: Float[Tensor, "S n_and_1"]

    def none(self) -> Float[Array, "S n_and_1"]:
        return jnp.asarray(self.zeros)

    def statistics(self, reading: ArrayLike, setting: ArrayLike, error: ArrayLike | None) -> Array:
        reading = jnp.asarray(reading)
        if self.strings is not None and not reading.ndim:
            reading = self.strings[reading]
        parts = self.readout.form.parts(reading).reshape(1, self.readout.form.size)
        errors = None if error is None else jnp.reshape(error, 1)

        def under(density: Density) -> Array:
            z = density.features(parts)
            log, weight = density.weighted(z, errors)  # type: ignore[arg-type]
            familiar = self.readout.within_range(parts) & density.is_familiar(z)
            return jnp.where(familiar, jnp.append(log, weight), 0).astype(self.zeros.dtype)

        return jax.lax.switch(setting, [partial(under, each) for each in self.readout.densities])

    def information_gain(self, mass: Float[Tensor, " n"]) -> Float[Array, " S"]:
        return jnp.stack([each.information_gain(mass) for each in self.readout.densities])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """A calibration as an opaque pytree, from `prepare`."""

    tables: Tables
    shots: CountedShots | MeasuredShots
    scanned: Bool[Tensor, " n"]
    axes: tuple[diffusion.Axis, ...]


class State(NamedTuple):
    log_density: Float[Array, " n"]  # up to a constant
    counts: Float[Array, "S K"]  # statistics of the shots that still bear on θ; they set its error


def prepare(calibration: Calibration, prior: ThetaPrior = None) -> Model:
    """Put a calibration on the device. Call this outside jit.

    Steps have no times, so a drift only widens them. With a monitor, divide the readings by it.

    Args:
        calibration: of counts or of readings.
        prior: as in `estimate`.
    """
    if not calibration.has_grid:
        raise InputError("steps need a grid, of one or two parameters; use jbpe.start and update")
    if shared := joined(calibration.change, calibration.jitter):
        calibration = widened(calibration, displacement_error(calibration, shared))
    log, tables = calibration.log_likelihood, host_tables(calibration, prior)
    if calibration.drift:  # a step has no time, so drift counts as calibration error
        k = 1.0 if tables.dispersion is None else tables.dispersion
        tables = tables._replace(error=tables.error + k * steady_error(calibration))
    shots: tuple[object, ...]
    if calibration.readout:
        zeros = np.zeros((len(log), len(calibration.prior) + 1))
        shots = MeasuredShots(calibration.readout, calibration.outcome_shots, zeros)
    else:
        shots = CountedShots(np.exp(log), -(np.exp(log) * log).sum(axis=1), calibration.seen)
    axes = diffusion.axes_of(calibration.grid)
    return jax.device_put(Model(tables, shots, calibration.scanned, axes))


def start(model: Model) -> State:
    """The state before any shot.

    Args:
        model: from `prepare`.
    """
    return State(jnp.asarray(model.tables.log_prior), model.shots.none())


def probability(model: Model, state: State) -> Float[Array, " n"]:
    """The posterior on `calibration.theta`.

    Args:
        model: from `prepare`.
        state: after the shots so far.
    """
    return normalise(model.tables, state.log_density)  # type: ignore[arg-type, return-value]


@jax.jit
def update(
    model: Model,
    state: State,
    outcome: ArrayLike,
    setting: ArrayLike = 0,
    error: ArrayLike | None = None,
) -> State:
    """Bayes' rule for one shot.

    Calibration error makes the log-likelihood non-linear in the counts, so the setting's whole
    term is exchanged for its new value.

    Args:
        model: from `prepare`.
        state: before the shot.
        outcome: its index in `calibration.outcomes`, or one reading.
        setting: its index in `calibration.settings`.
        error: the reading's standard error, if the scan had them.
    """
    counts = state.counts.at[setting].add(model.shots.statistics(outcome, setting, error))
    before = setting_term(model.tables, setting, state.counts[setting])  # type: ignore[arg-type]
    after = setting_term(model.tables, setting, counts[setting])  # type: ignore[arg-type]
    log = state.log_density + (after - before)
    return State(log - log.max(), counts)


@jax.jit
def information_gain(model: Model, state: State) -> Float[Array, " S"]:
    """The mutual information of θ and the next shot, in nats, at each setting.

    Args:
        model: from `prepare`.
        state: after the shots so far.
    """
    mass = probability(model, state)
    gain = model.shots.information_gain(mass)  # type: ignore[arg-type]
    if model.tables.error is None:
        return gain
    # m shots are worth m / (1 + m c), so one more is worth the derivative of that.
    shots = model.tables.evidence.shots(state.counts)
    return gain / inflation(shots, model.tables.error @ mass, 1) ** 2


@jax.jit
def best_setting(model: Model, state: State) -> Int[Array, ""]:
    """The index of the setting whose next shot is expected to tell most.

    Args:
        model: from `prepare`.
        state: after the shots so far.
    """
    return information_gain(model, state).argmax()


@jax.jit
def diffuse(model: Model, state: State, sigma: ArrayLike) -> State:
    """θ takes a Gaussian step of width `sigma`, and stays within the range.

    Args:
        model: from `prepare`.
        state: after the shots so far.
        sigma: one width, or one a parameter.
    """
    sigmas = jnp.broadcast_to(jnp.asarray(sigma, state.log_density.dtype), len(model.axes))
    before = probability(model, state)
    after = diffusion.blur(before, model.axes, sigmas) * model.scanned
    after /= after.sum()
    # Old shots fade as the peaks widen. Σ p² goes as one over their width, however many there are.
    sharpness = (after**2 / model.tables.volume).sum() / (before**2 / model.tables.volume).sum()
    fading = jnp.minimum(sharpness, 1) ** (2 / len(model.axes))
    moved = State(jnp.log(after / model.tables.volume), state.counts * fading)
    return jax.tree.map(lambda new, old: jnp.where(sigmas.any(), new, old), moved, state)
