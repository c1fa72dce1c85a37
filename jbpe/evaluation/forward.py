"""Whether a scan's past predicts its future."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jbpe.calibration.methods import calibrate
from jbpe.core.arrays import spread_rows
from jbpe.data.readings import Readings, Scan
from jbpe.data.times import ROWS, Times
from jbpe.errors import InputError
from jbpe.evaluation.holdout import HeldOut, judged, of_readings
from jbpe.grid import Period
from jbpe.inference.estimation import estimate
from jbpe.inference.known import ThetaPrior

SPLITS = (0.5, 0.75)  # of the visits, that are the past
MOST_TRIED = 1000  # later visits


class Course(NamedTuple):
    """A scan's rows in the order taken. Readings in a row at one θ are one visit."""

    rows: Int[np.ndarray, " N"]
    point: Int[np.ndarray, " N"]
    visit: Int[np.ndarray, " N"]
    times: Times


def course_of(data: Scan) -> Course:
    if isinstance(data, Readings):
        point = data.point_of_row
    else:
        point = data.visits.point if data.visits else np.arange(len(data.points))
    times = data.stamps or Times(np.arange(len(point), dtype=float), ROWS)
    rows = np.argsort(times.values, kind="stable")
    arrives = (np.diff(point[rows]) != 0) | (not isinstance(data, Readings))
    return Course(rows, point[rows], np.r_[0, np.cumsum(arrives)], times.select(rows))


def look_forward(
    data: Scan, seed: int, period: Period, prior: ThetaPrior, **options: Any
) -> HeldOut:
    """Calibrate on the earlier visits, and estimate each later one at its own time."""
    course, results = course_of(data), []
    for share in SPLITS:
        past = course.visit < np.ceil(share * (course.visit[-1] + 1))
        earlier = data.select_rows(course.rows[past])
        calibration = calibrate(earlier, "smooth", seed, period=period, progress=False, **options)
        inside = calibration.grid.locate(data.points)[1][course.point]
        visits = np.unique(course.visit[inside & ~past])
        if not len(visits):
            raise InputError("the later rows lie outside the range of the earlier ones")
        tried = np.isin(course.visit, visits[spread_rows(len(visits), MOST_TRIED)])
        rows, times = course.rows[tried], course.times.select(tried)
        _, first, run = np.unique(course.visit[tried], return_index=True, return_inverse=True)
        if isinstance(data, Readings):
            posterior = of_readings(calibration, data, rows, run, times, prior)
        else:
            assert data.visits
            counts = data.visits.counts[rows].reshape(-1, *data.counts.shape[1:])
            posterior = estimate(calibration, counts, times=times, prior=prior)
        results.append(judged(calibration, posterior, data.points[course.point[tried][first]]))
    return HeldOut(*map(np.concatenate, zip(*results)))
