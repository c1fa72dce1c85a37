"""Leave scan points out in turn, and estimate each from its own shots."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.methods import calibrate
from jbpe.calibration.readout.sample import row_errors
from jbpe.calibration.table import Calibration
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan
from jbpe.data.times import Times
from jbpe.errors import InputError
from jbpe.grid import Period
from jbpe.inference.estimation import estimate
from jbpe.inference.known import ThetaPrior
from jbpe.inference.posterior import Posterior
from jbpe.inference.routing import posterior_of
from jbpe.inference.runs import MeasuredRuns
from jbpe.inference.shots import Shots
from jbpe.inference.stamps import on_clock

FOLDS = 5
SIGMAS = 1.96
TRIED_POINTS = 600  # of three parameters or more, each of which costs a search
SPARSE_STRIDE, SPARSE_FOLDS = 25, 10  # for a scan that has few points to spare


class HeldOut(NamedTuple):
    theta: Float[np.ndarray, "d P"]  # as set
    error: Float[np.ndarray, "d P"]  # of the MAP
    covered: Bool[np.ndarray, " d"]  # by the 95% region
    covered_by_parameter: Bool[np.ndarray, "d P"]  # by each parameter's mean ± 1.96 std


def hold_out(
    data: Scan,
    method: str,
    seed: int = 0,
    period: Period = None,
    *,
    sparse: bool = False,
    prior: ThetaPrior = None,
    **options: Any,
) -> HeldOut:
    """Points on the border always stay in, so that nothing is extrapolated."""
    if isinstance(data, CalibrationData):
        data = data.select(data.table.any(axis=(1, 2)))
    ranks = np.array([np.unique(x, return_inverse=True)[1] for x in data.points.T])
    inner = ((ranks > 0) & (ranks < ranks.max(axis=1, keepdims=True))).all(axis=0)
    if not inner.any():
        raise InputError("the scan has no inner point to leave out")
    stride = SPARSE_STRIDE if sparse else FOLDS
    folds = np.where(inner, (1 + np.arange(len(ranks))) @ ranks % stride, -1)
    if len(ranks) > 2:  # scattered points have no neighbours in rank, and few folds will do
        order = np.random.default_rng(seed).permutation(np.flatnonzero(inner))[:TRIED_POINTS]
        folds = np.full(len(inner), -1)
        folds[order] = np.arange(len(order)) // max(len(inner) // (2 * FOLDS), 1)
        folds[folds >= FOLDS] = -1
        inner = folds >= 0
    results, every = [], np.unique(folds[inner])
    for fold in every[np.unique(np.arange(SPARSE_FOLDS) * len(every) // SPARSE_FOLDS)]:
        out = folds == fold
        calibration = calibrate(
            data.select(~out), method, seed, period=period, progress=False, **options
        )
        results.append(
            judged(calibration, _of_points(calibration, data, out, prior), data.points[out])
        )
    return HeldOut(*map(np.concatenate, zip(*results)))


def judged(
    calibration: Calibration, posterior: Posterior, truth: Float[np.ndarray, "d P"]
) -> HeldOut:
    error = calibration.grid.difference(posterior.map.reshape(truth.shape), truth)
    apart = calibration.grid.difference(posterior.mean.reshape(truth.shape), truth)
    covered_by_parameter = abs(apart) < SIGMAS * posterior.std.reshape(truth.shape)
    return HeldOut(
        truth, error, posterior.covers(truth.reshape(posterior.map.shape)), covered_by_parameter
    )


def _of_points(
    calibration: Calibration, data: Scan, points: np.ndarray, prior: ThetaPrior
) -> Posterior:
    if isinstance(data, CalibrationData):
        return estimate(calibration, data.counts[points], prior=prior)
    rows = np.flatnonzero(points[data.point_of_row])
    rows = rows[np.argsort(data.point_of_row[rows], kind="stable")]
    run = (np.cumsum(points) - 1)[data.point_of_row[rows]]
    return of_readings(calibration, data, rows, run, None, prior)


def of_readings(
    calibration: Calibration,
    data: Readings,
    rows: np.ndarray,
    run: np.ndarray,
    times: Times | None,
    prior: ThetaPrior,
) -> Posterior:
    """Some of a scan's rows, in the order of their runs."""
    known = np.array([calibration.setting_index(s) for s in data.settings or [None]])
    errors = None if data.part_errors is None else row_errors(data.part_errors)[rows]
    setting = known[data.setting_of_row[rows]]
    seconds = on_clock(calibration, times)
    shots = Shots(data.parts[rows], run, setting, np.ones(len(rows)), errors, seconds)
    count = int(run.max(initial=-1)) + 1
    return posterior_of(MeasuredRuns(calibration, shots, count), (count,), prior)
