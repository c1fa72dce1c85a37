"""From rows of shots, with what the lab recorded beside each, to their posterior."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from jbpe.calibration.later_readings import require_divisors
from jbpe.calibration.table import Calibration
from jbpe.data.readings import exposure_times, monitor_levels
from jbpe.errors import InputError
from jbpe.inference.known import Given, ThetaPrior, known_from
from jbpe.inference.posterior import Posterior
from jbpe.inference.routing import posterior_of
from jbpe.inference.runs import runs_of
from jbpe.inference.shots import Shots
from jbpe.inference.splitting import SplitRuns, filled_in


def divided(
    calibration: Calibration,
    parts: Shaped[np.ndarray, "*rows D"],
    errors: Float[np.ndarray, " N"] | None,
    monitor: ArrayLike | None,
    exposure: ArrayLike | None,
) -> tuple[Shaped[np.ndarray, "*rows D"], Float[np.ndarray, " N"] | None]:
    """Later readings and their errors, on the scale of the scan's parts: as rates, if those are."""
    require_divisors(calibration, monitor, exposure)
    scanned, shape = calibration.details.exposure, parts.shape[:-1]
    if monitor is None and not scanned:
        return parts, errors
    assert calibration.readout
    divisor = np.ones(shape)
    if monitor is not None:
        divisor = divisor * monitor_levels(monitor, shape, calibration.readout.form)
    if scanned:
        divisor = divisor * exposure_times(
            scanned.constant if exposure is None else exposure, shape
        )
    if scanned and scanned.usual_rate is not None:
        if errors is not None:
            raise InputError("this calibration takes its noise from the exposure; give no errors")
        errors = np.sqrt(scanned.usual_rate * abs(divisor)).ravel()
    return parts / divisor[..., None], None if errors is None else errors / abs(divisor).ravel()


def posterior_of_shots(
    calibration: Calibration,
    shots: Shots,
    batch: tuple[int, ...],
    prior: ThetaPrior,
    given: Given,
    by_shot: Mapping[str, Float[np.ndarray, " N"]],
) -> Posterior:
    """`by_shot` has the parameters that are given for each row. A run lies at their midrange."""
    count = int(np.prod(batch))
    shots = filled_in(calibration, shots)
    if by_shot and len(shots.run):
        given = dict(given or {})
        offset = np.zeros((len(shots.run), calibration.parameters))
        known = known_from(calibration, None, by_shot, shots.run.shape)
        first = np.searchsorted(shots.run, np.arange(count)).clip(max=len(shots.run) - 1)
        for name, (axis, values) in zip(by_shot, known.given.items()):
            middle = (np.minimum.reduceat(values, first) + np.maximum.reduceat(values, first)) / 2
            given[name] = middle.reshape(batch)
            offset[:, axis] = values - middle[shots.run]
        shots = shots._replace(offset=offset)
    if shots.offset is None and shots.is_lost is None:
        return posterior_of(runs_of(calibration, shots, count), batch, prior, given)
    return posterior_of(SplitRuns(calibration, shots, count), batch, prior, given)
