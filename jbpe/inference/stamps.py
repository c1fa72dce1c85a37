"""The times of later shots: their shapes, their clock, and what is assumed without them."""

from dataclasses import replace

import numpy as np

from jbpe.calibration.drift.words import assumption
from jbpe.calibration.table import Calibration
from jbpe.data.times import ROWS, Times, require_clock, require_zone
from jbpe.errors import InputError
from jbpe.inference.posterior import Posterior


def stamped(posterior: Posterior, stamps: Times | None, left_over: int = 0) -> Posterior:
    """With the time of each run; times that were only assumed give a warning instead."""
    if stamps is None:
        return posterior.as_series(left_over=left_over)
    if stamps.clock == ROWS:
        drift = posterior._calibration.drift
        return replace(
            posterior, left_over=left_over, _common_warnings=(assumption(drift),) if drift else ()
        )
    times = stamps.values.reshape(np.shape(posterior.shots))[()]
    return replace(posterior, times=times, left_over=left_over, _time_unit=stamps.unit)


def by_run(stamps: Times, batch: tuple[int, ...]) -> Times:
    if stamps.values.shape not in ((), batch):
        raise InputError(
            f"times must be one for each run, {batch}; got shape {stamps.values.shape}"
        )
    return stamps._replace(values=np.broadcast_to(stamps.values, batch).ravel())


def by_shot(stamps: Times, batch: tuple[int, ...], length: int) -> Times:
    given, shape = stamps.values, (*batch, length)
    if given.shape not in ((), batch, batch and (*batch, 1), (length,), shape):
        raise InputError(
            f"times must be one for each of the {length} shots, {shape}, or one for each run; "
            f"got shape {given.shape}"
        )
    given = given[..., None] if given.shape == batch else given
    return stamps._replace(values=np.broadcast_to(given, shape).ravel())


def paced(calibration: Calibration, rows: np.ndarray) -> Times:
    """For a stream without times: it starts one scan's length on, and keeps the scan's pace."""
    drift = calibration.drift
    return Times(drift.assumed_times(rows) if drift else 1.0 * rows, ROWS)


def on_clock(calibration: Calibration, stamps: Times | None) -> np.ndarray | None:
    """The seconds, if the calibration has a drift that can use them."""
    if not (stamps and calibration.drift and calibration.drift.can_read(stamps.clock)):
        return None
    require_clock(stamps, calibration.details.clock)
    require_zone(stamps, calibration.details.has_zone)
    return stamps.seconds
