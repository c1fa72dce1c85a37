"""What the order of a scan's rows shows: whether its past predicts its future, and hysteresis."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.methods import calibrate
from jbpe.calibration.table import Calibration
from jbpe.data.readings import Readings, Scan
from jbpe.data.times import ROWS, Times
from jbpe.errors import InputError
from jbpe.evaluation.fit_quality import curves
from jbpe.evaluation.holdout import HeldOut, judged, of_readings
from jbpe.grid import Period
from jbpe.inference.estimation import estimate
from jbpe.inference.known import Prior
from jbpe.model.student import spread_rows

SPLITS = (0.5, 0.75)  # of the visits, that are the past
MOST_TRIED = 1000  # later visits
CLEAR = 4.0  # σ of hysteresis
FEWEST_TURNS = 6  # sweeps, from whose own scatter the hysteresis gets its error
STUDENT_SPREAD = 4  # over the sweeps: how much more a t statistic needs than a normal one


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


def look_forward(data: Scan, seed: int, period: Period, prior: Prior, **options: Any) -> HeldOut:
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
            counts = data.visits.counts[rows].reshape(-1, *data.counts.shape[1:])  # type: ignore[union-attr]
            posterior = estimate(calibration, counts, times=times, prior=prior)
        results.append(judged(calibration, posterior, data.points[course.point[tried][first]]))
    return HeldOut(*map(np.concatenate, zip(*results)))


class Hysteresis(NamedTuple):
    parameter: int
    size: float  # between rising and falling, in the noise of one row
    sweeps: int


def hysteresis(data: Scan, calibration: Calibration) -> Hysteresis | None:
    """Whether a point's readings depend on the side from which θ came.

    Each sweep is set against the two beside it, so a slow drift cancels.
    """
    course, found = course_of(data), []
    arrivals = np.flatnonzero(np.diff(course.visit, prepend=-1))
    points = data.points[course.point[arrivals]]
    steps = np.sign(calibration.grid.difference(points, np.roll(points, 1, axis=0)))
    steps[0] = steps[min(1, len(steps) - 1)]
    for parameter, side in enumerate(steps.T):
        side = side[course.visit]
        rising, falling = (
            np.bincount(course.point, side == s, len(data.points)) > 0 for s in (1, -1)
        )
        if not (both := (rising & falling)[course.point] & (side != 0)).any():
            continue
        sweep = np.r_[0, np.cumsum(np.diff(side[both]) != 0)]
        for score, information in _projections(data, calibration, course, parameter):
            total = np.bincount(course.point, information * both, len(data.points)) + 1e-300
            level = np.bincount(course.point, score * both, len(data.points)) / total
            score, information = (
                (score - information * level[course.point])[both],
                information[both],
            )
            size, error = _alternation(sweep, side[both], score, information)
            if abs(size) > CLEAR * error:
                found.append(
                    Hysteresis(
                        parameter, 2 * abs(size) * information.mean() ** 0.5, int(sweep[-1]) + 1
                    )
                )
    return max(found, key=lambda each: each.size, default=None)


def _alternation(
    sweep: Int[np.ndarray, " N"],
    side: Float[np.ndarray, " N"],
    score: Float[np.ndarray, " N"],
    information: Float[np.ndarray, " N"],
) -> tuple[float, float]:
    """Half of what rising sweeps exceed falling ones by, and its error."""
    weight = np.bincount(sweep, information) + 1e-300
    levels, sides = np.bincount(sweep, score) / weight, np.sign(np.bincount(sweep, side))
    noise = np.sqrt(max(1, (score**2).sum() / weight.sum()) / weight.sum())
    if len(levels) < FEWEST_TURNS:
        return float(sides @ (weight * levels) / weight.sum()), float(noise)
    each = -sides[1:-1] * np.diff(levels, 2) / 4
    shares = 1 / (1 / weight[:-2] + 4 / weight[1:-1] + 1 / weight[2:])
    size = np.average(each, weights=shares)
    # Neighbouring second differences share their sweeps, which costs a factor of about three.
    scatter = np.sqrt(3 * ((shares * (each - size)) ** 2).sum()) / shares.sum()
    return float(size), float(max(noise, scatter * (1 + STUDENT_SPREAD / len(each))))


def _projections(
    data: Scan, calibration: Calibration, course: Course, parameter: int
) -> Float[np.ndarray, "levers 2 N"]:
    """Each row's residual along θ, and along the first curve: as a score and an information."""
    found, cells = np.zeros((2, 2, len(course.rows))), calibration.grid.locate(data.points)[0]
    for setting in range(len(calibration.seen)):
        (mean, variance), cell = curves(calibration, setting), cells[course.point]
        values, shots = _row_means(data, calibration, setting, course.rows)
        slopes = calibration.grid.slopes(mean)[parameter]
        precision = shots / (
            variance[:, cell] + 0.01 * variance.mean(axis=1, keepdims=True) + 1e-300
        )
        for lever, own in zip((slopes[:, cell], np.eye(len(mean), 1)), found):
            own += np.sum(lever * precision * [values - mean[:, cell], lever + 0 * values], axis=1)
    return found


def _row_means(
    data: Scan, calibration: Calibration, setting: int, rows: Int[np.ndarray, " N"]
) -> tuple[Float[np.ndarray, "J N"], Float[np.ndarray, " N"]]:
    """Features or frequencies, and shots; a row at another setting has none."""
    density = calibration.readout and calibration.readout.densities[setting]
    if isinstance(data, Readings):
        assert density
        return density.plotted(data.parts[rows]).T, 1.0 * (data.setting_of_row[rows] == setting)
    counts = (data.visits.counts if data.visits else data.table)[rows, setting]
    sums = counts @ density.plotted(calibration.outcome_shots) if density else counts  # type: ignore[arg-type]
    return sums.T / counts.sum(axis=1).clip(1), 1.0 * counts.sum(axis=1)
