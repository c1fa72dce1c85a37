"""Leave scan points out in turn, and estimate each from its own shots."""

from typing import Any, NamedTuple

import numpy as np

from jbpe.calibration.methods import calibrate
from jbpe.counts import CalibrationData
from jbpe.errors import InputError
from jbpe.inference.estimation import estimate

FOLDS = 5


class HeldOut(NamedTuple):
    theta: np.ndarray  # (points, parameters) as set
    error: np.ndarray  # (points, parameters) of the MAP
    covered: np.ndarray  # (points,) by the 95% region


def hold_out(data: CalibrationData, method: str, seed: int = 0, period: Any = None) -> HeldOut:
    """Points on the border always stay in, so that nothing is extrapolated."""
    data = data.select(data.table.any(axis=(1, 2)))
    ranks = np.array([np.unique(x, return_inverse=True)[1] for x in data.points.T])
    inner = ((ranks > 0) & (ranks < ranks.max(axis=1, keepdims=True))).all(axis=0)
    if not inner.any():
        raise InputError("the scan has no inner point to leave out")
    folds = np.where(inner, (1 + np.arange(len(ranks))) @ ranks % FOLDS, -1)
    results = []
    for fold in np.unique(folds[inner]):
        out = folds == fold
        calibration = calibrate(data.select(~out), method, seed, period=period, progress=False)
        posterior, truth = estimate(calibration, data.counts[out]), data.points[out]
        error = calibration.grid.difference(posterior.map.reshape(truth.shape), truth)
        results.append((truth, error, posterior.covers(data.theta[out])))
    return HeldOut(*map(np.concatenate, zip(*results)))
