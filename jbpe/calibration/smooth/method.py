"""The smooth method: a Gaussian process for each outcome, with its own error. See docs/smooth.md."""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jbpe import limits
from jbpe.calibration.smooth.response import Response, evaluate
from jbpe.calibration.smooth.scan import Scan, prepare
from jbpe.calibration.smooth.selection import best_response
from jbpe.calibration.table import Fit, Uncertainty
from jbpe.counts import CalibrationData
from jbpe.grid import Grid, even_grid
from jbpe.precision import in_float64

GRID_SIZES = {1: (1024, 16384), 2: (64, 256)}  # fewest and most points along an axis
FLOOR = 0.05  # shots of each outcome that the scan may have missed
UNRESOLVED = 0.01  # a c at which p = 1/2 is uncertain by 0.05


class Curves(NamedTuple):
    likelihood: np.ndarray  # (K, n)
    by_outcome: np.ndarray  # (K, n)
    overall: np.ndarray  # (n,)
    fisher: np.ndarray  # (parameters, n), for coordinates from 0 to 1


# The matrices are small, and BLAS threads that spin would starve JAX's own.
@threadpool_limits.wrap(limits=1, user_api="blas")
@in_float64
def fit(data: CalibrationData, periods: tuple[float, ...], seed: int, progress: bool | None) -> Fit:
    """Nothing here is random, so the seed has no effect."""
    points = data.points[data.table.any(axis=(1, 2))]
    low, wraps = points.min(axis=0), np.array(periods) > 0
    span = np.where(wraps, periods, np.ptp(points, axis=0))
    seen = data.table.any(axis=0)
    scans = [
        prepare((data.points - low) / span, counts[:, known], wraps)
        for counts, known in zip(np.moveaxis(data.table, 1, 0), seen)
    ]
    hide = None if progress is None else not progress
    responses = [
        best_response(scan) if scan.counts.shape[1] > 1 else None
        for scan in tqdm(scans, desc="fitting", unit="setting", disable=hide, leave=False)
    ]

    def tabulate(sizes: tuple[int, ...]) -> tuple[Grid, list[Curves]]:
        grid = even_grid(points, sizes, periods)
        axes = [(axis - start) / width for axis, start, width in zip(grid.axes, low, span)]
        return grid, [_curves(scan, response, axes) for scan, response in zip(scans, responses)]

    fewest, most = GRID_SIZES[len(periods)]
    most = max(2, min(most, int((limits.CELLS / 4 / seen.size) ** (1 / len(periods)))))
    grid, curves = tabulate((min(fewest, most),) * len(periods))
    # The posterior is narrowest when calibration error is all that is left.
    precision = np.quantile(sum(c.fisher / c.overall for c in curves), 0.99, axis=1)
    wanted = 2 ** np.ceil(np.log2(np.maximum(1.5 * np.sqrt(precision), fewest)))
    if (sizes := tuple(min(int(size), most) for size in wanted)) != grid.shape:
        grid, curves = tabulate(sizes)

    likelihood = np.zeros((*seen.shape, len(grid.volume)))
    by_outcome = np.ones(likelihood.shape, np.float32)
    likelihood[seen] = np.concatenate([c.likelihood for c in curves])
    by_outcome[seen] = np.concatenate([c.by_outcome for c in curves])
    overall = np.array([c.overall for c in curves])
    typical = np.array([[np.median(s.counts.sum(axis=1)[s.measured])] for s in scans])
    unresolved = (overall > UNRESOLVED) & (overall * typical > 3)
    details = {"fits": [_describe(response) for response in responses]}
    uncertainty = Uncertainty(overall, by_outcome, unresolved)
    return Fit(grid, grid.volume, likelihood, uncertainty=uncertainty, details=details)


def _curves(scan: Scan, response: Response | None, axes: list[np.ndarray]) -> Curves:
    least = 1 / scan.counts.sum()
    if response is None:  # one outcome only: it says nothing of θ
        ones = np.ones((1, np.prod([len(axis) for axis in axes])))
        return Curves(ones, least * ones, least * ones[0], 0 * ones.repeat(len(axes), axis=0))
    p, slopes, fit_error, scatter = evaluate(response, axes)
    if len(p) == 1:
        p, slopes = np.r_[p, 1 - p], np.concatenate([slopes, -slopes], axis=1)
    floor = FLOOR * np.median((p * fit_error).sum(axis=0)) * min(1, 10 / len(p))
    p = p + max(floor, 1e-3 * least / len(p))
    total = p.sum(axis=0)
    p, slopes = p / total, (slopes - p * slopes.sum(axis=1, keepdims=True) / total) / total
    information = slopes**2 / p
    # An outcome's error shifts the estimate as far as the estimate leans on that outcome.
    weight = information.sum(axis=0) + 0.02 * p * information.sum(axis=(0, 1)).mean() + 1e-300 * p
    error = np.clip(fit_error + scatter, least, 1)
    overall = (weight * error).sum(axis=0) / weight.sum(axis=0)
    return Curves(p, np.maximum(error, overall) + 0 * p, overall, information.sum(axis=1))


def _describe(response: Response | None) -> dict[str, object]:
    if response is None:
        return {}
    return {
        "link_softness": response.relative_softness,
        "degrees_of_freedom": float(response.mode.determined.sum(axis=1).mean()),
        "warped": any(np.ptp(warp.density) > 0 for warp in response.frame.warps),
        "scatter": response.scatter.tolist(),
    }
