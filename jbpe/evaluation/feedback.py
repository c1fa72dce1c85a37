"""Simulate a feedback loop on a known one-parameter sensor: many trials under one scan and vmap."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jbpe.calibration.table import Calibration
from jbpe.inference import steps
from jbpe.inference.diagnostics import LEVEL
from jbpe.precision import in_float64

TRIALS_AT_ONCE = 8  # their posteriors stay in a CPU's cache


class LoopRecord(NamedTuple):
    """Each field is (trials, shots). Only a run with drift follows the estimate."""

    setting: np.ndarray
    outcome: np.ndarray
    map: np.ndarray | None = None
    covered: np.ndarray | None = None  # by the 95% region

    def counts(self, calibration: Calibration, shots: int) -> np.ndarray:
        """(trials, S, K) of the first `shots`."""
        table = np.zeros((len(self.setting), *calibration.seen.shape), int)
        trial = np.arange(len(table))[:, None]
        np.add.at(table, (trial, self.setting[:, :shots], self.outcome[:, :shots]), 1)
        return table


@in_float64
def measure(
    calibration: Calibration,
    likelihood: Callable[[np.ndarray], ArrayLike],
    theta: np.ndarray,
    key: Array,
    plan: np.ndarray | None = None,
    drift: float | None = None,
) -> LoopRecord:
    """Take one shot at each true θ of (trials, shots): at the `plan`'s setting, or the best."""
    # What each setting would give is drawn beforehand, so the loop needs no physics.
    p = jnp.reshape(likelihood(theta), (*theta.shape, *calibration.seen.shape))
    outcomes = jax.random.categorical(key, jnp.log(p))
    if plan is not None:
        taken = np.asarray(outcomes)[:, np.arange(len(plan)), plan]
        return LoopRecord(np.broadcast_to(plan, theta.shape), taken)
    cells = calibration.grid.locate(theta[..., None])[0]
    return LoopRecord(*map(np.asarray, _trials(steps.prepare(calibration), outcomes, cells, drift)))


@jax.jit
def _trials(
    model: steps.Model, outcomes: Array, cells: Array, drift: Array | None
) -> tuple[Array, ...]:
    def trial(shots: tuple[Array, Array]) -> tuple[Array, ...]:
        return jax.lax.scan(partial(_shot, model, drift), steps.start(model), shots)[1]

    return jax.lax.map(trial, (outcomes, cells), batch_size=TRIALS_AT_ONCE)


def _shot(
    model: steps.Model, drift: Array | None, state: steps.State, shot: tuple[Array, Array]
) -> tuple[steps.State, tuple[Array, ...]]:
    outcomes, cell = shot
    if drift is not None:
        state = steps.diffuse(model, state, drift)
    setting = steps.best_setting(model, state)
    state = steps.update(model, state, outcomes[setting], setting)
    if drift is None:
        return state, (setting, outcomes[setting])
    log = state.log_density
    covered = steps.probability(model, state) @ (log > log[cell]) < LEVEL
    estimate = jnp.asarray(model.tables.points)[0, log.argmax()]
    return state, (setting, outcomes[setting], estimate, covered)
