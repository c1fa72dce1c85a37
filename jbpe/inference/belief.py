"""Shot-by-shot inference by label, for a lab's feedback loop."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.drift.words import DRIFTS, assumption
from jbpe.calibration.methods import require_monitor
from jbpe.calibration.signal import signal_of
from jbpe.calibration.table import Calibration
from jbpe.data.labels import Label
from jbpe.data.readings import over_monitor
from jbpe.errors import InputError, finite_array, require_type
from jbpe.inference import steps
from jbpe.inference.drawn import DrawnSupport
from jbpe.inference.estimation import (
    estimate,
    require_calibration,
    stated_errors,
)
from jbpe.inference.goodness_of_fit import GoodnessOfFit, OfCounts, OfReadings, Untested
from jbpe.inference.gridded import GridSupport
from jbpe.inference.known import Given, Prior, known_from
from jbpe.inference.posterior import Posterior
from jbpe.inference.run_means import exposure_of, summarised
from jbpe.inference.runs import require_mostly_seen
from jbpe.inference.shots import Shots
from jbpe.inference.support import Support
from jbpe.precision import in_float64

MOST_RECENT = 500  # readings that are kept, to test for a changed sensor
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
    _recent: tuple[tuple[np.ndarray, int, float], ...] = ()  # readings, with settings and errors

    @cached_property
    def posterior(self) -> Posterior:
        calibration, counts = self._calibration, np.asarray(self._state.counts)[None]
        tested: GoodnessOfFit = Untested()
        if self._steady and not calibration.drift and not calibration.readout:
            tested = OfCounts(counts)
        elif self._steady and not calibration.drift and self._recent:
            tested = OfReadings(self._recent_readings())
        tables = self._model.tables._replace(log_prior=self._state.log_density)
        support = GridSupport(calibration, tables, counts, tested, counted=True)
        return self._with(support, (UNTIMED,) if calibration.drift else ())

    def _with(self, support: Support, doubts: tuple[str, ...]) -> Posterior:
        if not self._calibration.readout:
            require_mostly_seen(self._calibration, self._unseen_shots, self.shots)
        shots, unseen = np.int64(self.shots), np.int64(self._unseen_shots)
        return Posterior(support, shots, unseen, _doubts=doubts)

    def _recent_readings(self) -> Shots:
        parts, setting, errors = map(np.array, zip(*self._recent))
        stated = None if np.isnan(errors).any() else errors
        return Shots(parts, 0 * setting, setting, np.ones(len(parts)), stated)

    def __repr__(self) -> str:
        return f"Belief(after {self.shots} shots)"


@dataclass(frozen=True, eq=False, repr=False)
class SummedBelief(Belief):
    """With no grid to hold a density, it keeps the sums of the shots."""

    _sums: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (1, S, J + 1); the last is m
    _prior: Prior = None
    _given: Given = None

    @cached_property
    def posterior(self) -> Posterior:
        calibration, first = self._calibration, np.zeros(1, int)
        drift = calibration.drift
        exposure = None
        if drift:
            exposure = exposure_of(drift, drift.assumed_times(first), first, np.ones(1), 1)
        means = summarised(calibration, self._sums[..., :-1], self._sums[..., -1], exposure)
        known = known_from(calibration, self._prior, self._given)
        support = DrawnSupport.of(calibration, means, known)
        return self._with(support, (assumption(drift),) if drift else ())

    def after(self, one: Posterior) -> "SummedBelief":
        runs = one._support.unknowns.means.runs  # type: ignore[attr-defined]
        sums = self._sums + np.dstack([runs.values * runs.shots[..., None], runs.shots])
        unseen = self._unseen_shots + int(one.unseen_shots)
        return replace(self, shots=self.shots + 1, _unseen_shots=unseen, _sums=sums)

    def gains(self) -> np.ndarray:
        """½ log det(1 + covariance x Fisher information) of each setting, at the mean."""
        support: Any = self.posterior._support
        means, along = support.unknowns.means, 1 + np.array(support.unknowns.free)
        theta = support.unknowns.theta(support.frame.to_unit(support.spread[0])[None])[0].repeat(
            len(self._sums[0]), 0
        )
        each = means.take(np.zeros(len(theta), int))
        at = [
            means.signal.moved(means.levers, s, theta[:1], 0 * means.levers.gain).mean[0]
            for s in range(len(theta))
        ]
        runs = each.runs._replace(
            values=np.tile(np.abs(at), (len(theta), 1, 1)), shots=np.eye(len(theta))
        )
        fisher = replace(each, runs=runs).gram(theta)[:, along[:, None], along]
        return np.linalg.slogdet(np.eye(len(along)) + support.spread[1] @ fisher)[1] / 2


@in_float64
def start(calibration: Calibration, *, prior: Prior = None, given: Given = None) -> Belief:
    """The belief before any shot.

    Args:
        calibration: of the sensor.
        prior: as in `estimate`; by default, the calibration's.
        given: as in `estimate`.
    """
    require_calibration(calibration)
    if given or not calibration.has_grid:
        known_from(calibration, prior, given)
        settings, _, size = signal_of(calibration).mean.shape
        sums = np.zeros((1, settings, size + 1))
        return SummedBelief(calibration, None, None, _sums=sums, _prior=prior, _given=given)  # type: ignore[arg-type]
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
    if isinstance(belief, SummedBelief):
        extras: Any = {
            "errors": error,
            "monitor": monitor,
            "settings": setting,
            "given": belief._given,
        }
        return belief.after(estimate(calibration, outcomes=[outcome], **extras))  # type: ignore[list-item]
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
    if readout and not ignored:
        latest = (np.array(shot).ravel(), row, np.nan if stated is None else stated.item())
        belief = replace(belief, _recent=(*belief._recent[1 - MOST_RECENT :], latest))
    return replace(belief, _state=state, shots=shots, _unseen_shots=belief._unseen_shots + ignored)


@in_float64
def best_setting(belief: Belief) -> Label | None:
    """The label of the setting whose next shot is expected to tell most; None without settings.

    Args:
        belief: after the shots so far.
    """
    require_type("belief", belief, Belief, "jbpe.start")
    labels = belief._calibration.settings
    if labels and isinstance(belief, SummedBelief):
        return labels[int(belief.gains().argmax())]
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
    if isinstance(belief, SummedBelief):
        raise InputError("diffuse needs a grid: one or two parameters, and none given; use follow")
    return replace(
        belief, _state=steps.diffuse(belief._model, belief._state, sigmas), _steady=False
    )
