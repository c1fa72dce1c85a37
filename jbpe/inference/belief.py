"""Shot-by-shot inference by label, for a lab's feedback loop."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.drift.words import DRIFTS
from jbpe.calibration.later_readings import require_divisors
from jbpe.calibration.table import Calibration
from jbpe.data.labels import Label
from jbpe.errors import InputError, finite_array, require_type
from jbpe.inference import steps
from jbpe.inference.drawn import DrawnSupport
from jbpe.inference.estimation import (
    require_calibration,
)
from jbpe.inference.goodness_of_fit import Untested
from jbpe.inference.gridded import GridSupport
from jbpe.inference.known import Given, ThetaPrior, known_from
from jbpe.inference.posterior import Posterior
from jbpe.inference.record import Record, empty_record
from jbpe.inference.routing import fewest_for_draws
from jbpe.inference.support import Support
from jbpe.precision import in_float64

UNTIMED = (
    f"{DRIFTS}, and a belief has no times: it is as wide as the drift one scan's length after the "
    "last known θ; `estimate` and `follow` take times"
)


class GridState(NamedTuple):
    model: steps.Model
    state: steps.State


@dataclass(frozen=True, eq=False, repr=False)
class Belief:
    """What the shots so far say of θ. It never changes; each step returns a new one."""

    _record: Record
    _grid: GridState | None  # where there is one; it alone can diffuse
    _prior: ThetaPrior
    _given: Given
    shots: int = 0
    _unseen_shots: int = 0  # by the grid's test
    _steady: bool = True

    @property
    def _calibration(self) -> Calibration:
        return self._record.calibration

    @cached_property
    def posterior(self) -> Posterior:
        """On the support that `estimate` would take, unless θ has diffused."""
        calibration, record, drift = self._calibration, self._record, self._calibration.drift
        fewest = fewest_for_draws(calibration, self._prior, self._given)
        support: Support
        if self._grid and not (self._steady and record.effective_shots >= fewest):
            model, state = self._grid
            unseen = self._unseen_shots
            tables = model.tables._replace(log_prior=state.log_density)  # type: ignore[arg-type]
            tested = record.goodness_of_fit() if self._steady and not drift else Untested()
            counts = np.asarray(state.counts)[None]
            support = GridSupport(calibration, tables, counts, tested, counted=True)
        else:
            means, unseen = record.means()
            known = known_from(calibration, self._prior, self._given)
            support = DrawnSupport.of(calibration, means, known)
        record.require_mostly_seen()
        warnings = (UNTIMED,) if drift else ()
        return Posterior(support, np.int64(self.shots), np.int64(unseen), _common_warnings=warnings)

    def __repr__(self) -> str:
        return f"Belief(after {self.shots} shots)"


def _information_gains(support: DrawnSupport) -> np.ndarray:
    """½ log det(1 + covariance x Fisher information) of each setting, at the mean."""
    means, along = support.unknowns.means, 1 + np.array(support.unknowns.free)
    mean, covariance = support.spread
    settings = len(means.moments.mean)
    theta = support.unknowns.theta(support.frame.to_unit(mean)[None])[0]
    expected = [means.moments.at_rest(setting, theta).mean[0] for setting in range(settings)]
    each = means.take(np.zeros(settings, int))
    values = np.tile(np.abs(expected), (settings, 1, 1))
    one_shot = replace(each, runs=each.runs._replace(values=values, shots=np.eye(settings)))
    fisher = one_shot.gram(theta.repeat(settings, 0))[:, along[:, None], along]
    return np.linalg.slogdet(np.eye(len(along)) + covariance @ fisher)[1] / 2


@in_float64
def start(calibration: Calibration, *, prior: ThetaPrior = None, given: Given = None) -> Belief:
    """The belief before any shot.

    Args:
        calibration: of the sensor.
        prior: as in `estimate`; by default, the calibration's.
        given: as in `estimate`.
    """
    require_calibration(calibration)
    record = empty_record(calibration)
    if given or not calibration.has_grid:
        known_from(calibration, prior, given)
        return Belief(record, None, prior, given)
    model = steps.prepare(calibration, prior)
    return Belief(record, GridState(model, steps.start(model)), prior, given)


@in_float64
def update(
    belief: Belief,
    outcome: Label | ArrayLike,
    setting: Label | None = None,
    error: ArrayLike | None = None,
    monitor: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
) -> Belief:
    """The belief after one more outcome or reading. Its posterior is what `estimate` gives for all.

    Args:
        belief: before the shot.
        outcome: a label, or one reading.
        setting: its label, if the calibration has settings.
        error: the reading's standard error, if the scan had them.
        monitor: the reading's, if the scan had one.
        exposure: likewise.

    >>> import jbpe
    >>> theta = np.linspace(0, 1, 101)
    >>> belief = start(jbpe.from_likelihood(theta, ["heads", "tails"], np.c_[theta, 1 - theta]))
    >>> for outcome in ["heads", "tails", "tails", "tails"]:
    ...     belief = update(belief, outcome)
    >>> float(belief.posterior.map)
    0.25
    """
    require_type("belief", belief, Belief, "jbpe.start")
    row = belief._calibration.setting_index(setting)
    require_divisors(belief._calibration, monitor, exposure)
    record, shot = belief._record.after(outcome, row, error, monitor, exposure)
    grid, is_unseen = belief._grid, shot is None
    if grid and shot:
        state = steps.update(grid.model, grid.state, shot.value, row, shot.error)
        grid, is_unseen = (
            grid._replace(state=state),
            np.array_equal(state.counts, grid.state.counts),
        )
    unseen = belief._unseen_shots + is_unseen
    return replace(belief, _record=record, _grid=grid, shots=belief.shots + 1, _unseen_shots=unseen)


@in_float64
def best_setting(belief: Belief) -> Label | None:
    """The label of the setting whose next shot is expected to tell most; None without settings.

    Args:
        belief: after the shots so far.
    """
    require_type("belief", belief, Belief, "jbpe.start")
    if not (labels := belief._calibration.settings):
        return None
    if belief._grid:
        return labels[int(steps.best_setting(*belief._grid))]
    support = belief.posterior._support
    assert isinstance(support, DrawnSupport)
    return labels[int(_information_gains(support).argmax())]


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
    if not (grid := belief._grid):
        raise InputError("diffuse needs a grid: one or two parameters, and none given; use follow")
    return replace(belief, _grid=grid._replace(state=steps.diffuse(*grid, sigmas)), _steady=False)
