"""The cores of shot-by-shot inference: pure functions for use under jit, scan and vmap.

Outcomes and settings are indices here, and nothing is checked. Arrays take the caller's
precision; enable x64 to match `jbpe.estimate` to rounding.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jbpe.calibration.table import Calibration
from jbpe.inference import diffusion
from jbpe.inference.batching import Prior, host_tables
from jbpe.inference.likelihood import Tables, setting_term
from jbpe.inference.summaries import normalise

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """A calibration as an opaque pytree, from `prepare`."""

    tables: Tables
    likelihood: Float[Array, "S K n"]
    entropy: Float[Array, "S n"]  # of one shot
    seen: Bool[Array, "S K"]
    scanned: Bool[Array, " n"]
    axes: tuple[diffusion.Axis, ...]


class State(NamedTuple):
    log_density: Float[Array, " n"]  # up to a constant
    counts: Float[Array, "S K"]  # the shots that still bear on θ; they set the calibration error


def prepare(calibration: Calibration, prior: Prior = None) -> Model:
    """Put a calibration on the device. Call this outside jit."""
    return _model(calibration, host_tables(calibration, prior), calibration.outcome_table)


def prepare_for_readings(calibration: Calibration, prior: Prior) -> Model:
    return _model(calibration, host_tables(calibration, prior), None)


def _model(calibration: Calibration, tables: Tables, log: np.ndarray | None) -> Model:
    seen = calibration.seen
    if log is None:
        log, seen = (
            calibration.log_likelihood,
            np.ones((len(seen), len(calibration.prior) + 1), bool),
        )
    else:
        tables = tables._replace(log_likelihood=log * seen[..., None])
    entropy, axes = -(np.exp(log) * log).sum(axis=1), diffusion.axes_of(calibration.grid)
    return jax.device_put(Model(tables, np.exp(log), entropy, seen, calibration.scanned, axes))  # type: ignore[arg-type]


def start(model: Model) -> State:
    return State(
        jnp.asarray(model.tables.log_prior), jnp.zeros(model.seen.shape, model.entropy.dtype)
    )


def probability(model: Model, state: State) -> Float[Array, " n"]:
    """The posterior on `calibration.theta`."""
    return normalise(model.tables, state.log_density)


@jax.jit
def update(model: Model, state: State, outcome: ArrayLike, setting: ArrayLike = 0) -> State:
    """Bayes' rule for one shot.

    Calibration error makes the log-likelihood non-linear in the counts, so the setting's whole
    term is exchanged for its new value.
    """
    shot = jnp.zeros_like(state.counts[0]).at[outcome].set(model.seen[setting, outcome])
    return add_statistics(model, state, shot, setting)


@jax.jit
def add_statistics(model: Model, state: State, shots: ArrayLike, setting: ArrayLike) -> State:
    counts = state.counts.at[setting].add(shots)
    before, after = (
        setting_term(model.tables, setting, c[setting]) for c in (state.counts, counts)
    )
    log = state.log_density + (after - before)
    return State(log - log.max(), counts)


@jax.jit
def information_gain(model: Model, state: State) -> Float[Array, " S"]:
    """The mutual information of θ and the next shot, in nats."""
    mass = probability(model, state)
    gain = jax.scipy.special.entr(model.likelihood @ mass).sum(axis=1) - model.entropy @ mass
    if model.tables.error is None:
        return gain
    # m shots are worth m / (1 + m c), so one more is worth the derivative of that.
    return gain / (1 + state.counts.sum(axis=1) * (model.tables.error @ mass)) ** 2


@jax.jit
def best_setting(model: Model, state: State) -> Int[Array, ""]:
    return information_gain(model, state).argmax()


@jax.jit
def diffuse(model: Model, state: State, sigma: ArrayLike) -> State:
    """θ takes a Gaussian step of width `sigma`, and stays within the range."""
    sigmas = jnp.broadcast_to(jnp.asarray(sigma, model.entropy.dtype), len(model.axes))
    before = probability(model, state)
    after = diffusion.blur(before, model.axes, sigmas) * model.scanned
    after /= after.sum()
    # Old shots fade as the peaks widen. Σ p² goes as one over their width, however many there are.
    sharpness = (after**2 / model.tables.volume).sum() / (before**2 / model.tables.volume).sum()
    fading = jnp.minimum(sharpness, 1) ** (2 / len(model.axes))
    moved = State(jnp.log(after / model.tables.volume), state.counts * fading)
    return jax.tree.map(lambda new, old: jnp.where(sigmas.any(), new, old), moved, state)
