"""Shot-by-shot inference by label, for a lab's feedback loop."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.table import Calibration
from jbpe.data.labels import Label
from jbpe.errors import InputError, finite_array, require_type
from jbpe.inference import statistics, steps
from jbpe.inference.batching import Prior
from jbpe.inference.estimation import require_calibration, require_mostly_seen
from jbpe.inference.posterior import Posterior
from jbpe.precision import in_float64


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
            _steady=self._steady,
        )

    def __repr__(self) -> str:
        return f"Belief(after {self.shots} shots)"


@in_float64
def start(calibration: Calibration, *, prior: Prior = None) -> Belief:
    """The belief before any shot: the calibration's prior, or `prior` as in `estimate`."""
    require_calibration(calibration)
    model = (steps.prepare_for_readings if calibration.readout else steps.prepare)(
        calibration, prior
    )
    return Belief(calibration, model, steps.start(model))


@in_float64
def update(belief: Belief, outcome: Label | ArrayLike, setting: Label | None = None) -> Belief:
    """The belief after one more outcome or reading. Its posterior is what `estimate` gives for all.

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
    if readout := calibration.readout:
        if (parts := readout.form.parts(cast(ArrayLike, outcome))).size != readout.form.size:
            raise InputError(f"update takes one reading; got {parts.size // readout.form.size}")
        one = statistics.Shots(parts.reshape(1, -1), np.zeros(1, int), np.array([row]), np.ones(1))
        found, familiar = statistics.of_readings(readout, one, 1, len(calibration.prior))
        state = steps.add_statistics(belief._model, belief._state, found[:][0, row], row)
        unseen = belief._unseen_shots + int(not familiar[0])
        return replace(belief, _state=state, shots=shots, _unseen_shots=unseen)
    column = calibration.outcome_index(outcome)
    if column is None or not calibration.seen[row, column]:
        return replace(belief, shots=shots, _unseen_shots=belief._unseen_shots + 1)
    state = steps.update(belief._model, belief._state, column, row)
    return replace(belief, _state=state, shots=shots)


@in_float64
def best_setting(belief: Belief) -> Label | None:
    """The label of the setting whose next shot is expected to tell most; None without settings."""
    require_type("belief", belief, Belief, "jbpe.start")
    labels = belief._calibration.settings
    if not labels:
        return None
    if not (readout := belief._calibration.readout):
        return labels[int(steps.best_setting(belief._model, belief._state))]
    mass = np.asarray(steps.probability(belief._model, belief._state))
    gain = np.array([density.information_gain(mass) for density in readout.densities])
    if uncertainty := belief._calibration.uncertainty:  # as in steps.information_gain
        gain /= (1 + np.asarray(belief._state.counts)[:, -1] * (uncertainty.overall @ mass)) ** 2
    return labels[int(gain.argmax())]


@in_float64
def diffuse(belief: Belief, sigma: ArrayLike) -> Belief:
    """The belief after θ drifts by a Gaussian step of width `sigma`: one, or one a parameter."""
    require_type("belief", belief, Belief, "jbpe.start")
    sigmas = finite_array("sigma", sigma)
    if sigmas.shape not in ((), (belief._calibration.parameters,)) or (sigmas < 0).any():
        raise InputError(f"sigma must be zero or more: one, or one a parameter; got {sigma!r}")
    if not sigmas.any():
        return belief
    return replace(
        belief, _state=steps.diffuse(belief._model, belief._state, sigmas), _steady=False
    )
