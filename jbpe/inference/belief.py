"""Shot-by-shot inference by label, for a lab's feedback loop."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.drift.words import DRIFTS
from jbpe.calibration.methods import require_monitor
from jbpe.calibration.table import Calibration
from jbpe.data.labels import Label
from jbpe.data.readings import over_monitor
from jbpe.errors import InputError, finite_array, require_type
from jbpe.inference import steps
from jbpe.inference.estimation import require_calibration, require_mostly_seen, stated_errors
from jbpe.inference.known import Prior
from jbpe.inference.posterior import Posterior
from jbpe.precision import in_float64

UNTIMED = (
    f"{DRIFTS}, and a belief has no times: it is as wide as the drift one scan's length after the "
    "last known θ; `estimate` and `follow` take times"
)


@dataclass(frozen=True, eq=False, repr=False)
class Belief:
    """What the shots so far say of θ. It never changes; each step returns a new one."""

    _calibration: Calibration
    _model: steps.Model
    _state: steps.State
    shots: int = 0
    _unseen_shots: int = 0
    _steady: bool = True

    @cached_property
    def posterior(self) -> Posterior:
        require_mostly_seen(self._calibration, self._unseen_shots, self.shots)
        return Posterior(
            self._calibration,
            self._model.tables._replace(log_prior=self._state.log_density),
            np.asarray(self._state.counts)[None],
            np.int64(self.shots),
            np.int64(self._unseen_shots),
            _counted=True,
            _steady=self._steady and not self._calibration.drift,
            _doubts=(UNTIMED,) if self._calibration.drift else (),
        )

    def __repr__(self) -> str:
        return f"Belief(after {self.shots} shots)"


@in_float64
def start(calibration: Calibration, *, prior: Prior = None) -> Belief:
    """The belief before any shot.

    Args:
        calibration: of the sensor.
        prior: as in `estimate`; by default, the calibration's.
    """
    require_calibration(calibration)
    model = steps.prepare(calibration, prior)
    return Belief(calibration, model, steps.start(model))


@in_float64
def update(
    belief: Belief,
    outcome: Label | ArrayLike,
    setting: Label | None = None,
    error: ArrayLike | None = None,
    monitor: ArrayLike | None = None,
) -> Belief:
    """The belief after one more outcome or reading. Its posterior is what `estimate` gives for all.

    Args:
        belief: before the shot.
        outcome: a label, or one reading.
        setting: its label, if the calibration has settings.
        error: the reading's standard error, if the scan had them.
        monitor: the reading's, if the scan had one.

    >>> import jbpe
    >>> theta = np.linspace(0, 1, 101)
    >>> belief = start(jbpe.from_likelihood(theta, ["heads", "tails"], np.c_[theta, 1 - theta]))
    >>> for outcome in ["heads", "tails", "tails", "tails"]:
    ...     belief = update(belief, outcome)
    >>> float(belief.posterior.map)
    0.25
    """
    require_type("belief", belief, Belief, "jbpe.start")
    calibration, shots = belief._calibration, belief.shots + 1
    row = calibration.setting_index(setting)
    require_monitor(calibration, monitor is not None)
    shot: Any
    if readout := calibration.readout:
        if (shot := readout.form.parts(cast(ArrayLike, outcome))).size != readout.form.size:
            raise InputError(f"update takes one reading; got {shot.size // readout.form.size}")
    elif (shot := calibration.outcome_index(outcome)) is None or not calibration.seen[row, shot]:
        return replace(belief, shots=shots, _unseen_shots=belief._unseen_shots + 1)
    stated = (
        None
        if error is None
        else stated_errors(
            calibration, np.reshape(error, (1, -1)).squeeze()[None], (1, np.size(shot))
        )
    )
    if readout and monitor is not None:
        shot, stated = over_monitor(readout.form, shot.reshape(1, -1), stated, monitor)
    state = steps.update(belief._model, belief._state, shot, row, stated)
    ignored = bool(readout) and np.array_equal(state.counts, belief._state.counts)
    return replace(belief, _state=state, shots=shots, _unseen_shots=belief._unseen_shots + ignored)


@in_float64
def best_setting(belief: Belief) -> Label | None:
    """The label of the setting whose next shot is expected to tell most; None without settings.

    Args:
        belief: after the shots so far.
    """
    require_type("belief", belief, Belief, "jbpe.start")
    labels = belief._calibration.settings
    return labels[int(steps.best_setting(belief._model, belief._state))] if labels else None


@in_float64
def diffuse(belief: Belief, sigma: ArrayLike) -> Belief:
    """The belief after θ drifts by a Gaussian step.

    Args:
        belief: before the step.
        sigma: its width: one, or one a parameter.
    """
    require_type("belief", belief, Belief, "jbpe.start")
    sigmas = finite_array("sigma", sigma)
    if sigmas.shape not in ((), (belief._calibration.parameters,)) or (sigmas < 0).any():
        raise InputError(f"sigma must be zero or more: one, or one a parameter; got {sigma!r}")
    if not sigmas.any():
        return belief
    return replace(
        belief, _state=steps.diffuse(belief._model, belief._state, sigmas), _steady=False
    )
