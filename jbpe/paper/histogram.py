"""The baseline of Fig. 5: relative frequencies, interpolated by a cubic at twice the density.

An empty cell, or a cubic that dips below zero, would rule a θ out for good on one shot. Values
are therefore floored at 1e-12 and renormalised. With a `pseudocount`, that count is added to
every cell first, and the floor is half the smallest frequency that results.
"""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from jbpe.calibration.table import Calibration, Labels, assemble
from jbpe.data.readings import Readings, Scan
from jbpe.errors import number_between
from jbpe.grid import Grid, tabulate
from jbpe.paper.cells import PSEUDOCOUNT, count_in_cells

FLOOR = 1e-12
MOST_POINTS = 20_000
NEARBY_GAPS = 7  # whose median is the usual gap
MOST_PIECES = 16  # into which a hole is cut


def fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    progress: bool | None,
    *,
    pseudocount: float = 0.0,
) -> Calibration:
    pseudocount = number_between("pseudocount", pseudocount, 0)
    if isinstance(data, Readings):
        each = partial(fit, periods=periods, seed=seed, progress=progress)
        added = pseudocount or PSEUDOCOUNT
        return count_in_cells(data, periods, seed, partial(each, pseudocount=added))
    measured = data.table.any(axis=(1, 2))
    coarse, table = tabulate(data.points[measured], data.table[measured], periods, MOST_POINTS)
    fine = Grid(tuple(map(_twice_as_dense, coarse.axes, periods)), periods)
    likelihood = []
    for counts in np.moveaxis(table, 1, 0):
        counts = counts[nearest_measured(coarse, counts.any(axis=1))] + pseudocount
        frequencies = counts / counts.sum(axis=1, keepdims=True)
        floor = max(FLOOR, frequencies.min() / 2) if pseudocount else FLOOR
        likelihood.append(np.maximum(_interpolate(frequencies, coarse, fine), floor).T)
    return assemble("histogram", Labels.of(data), fine, fine.volume, np.stack(likelihood))


def _twice_as_dense(axis: Float[np.ndarray, " d"], period: float) -> Float[np.ndarray, " n"]:
    """Halve each gap. A hole in the scan is cut finer, to the density of the points around it."""
    knots = np.r_[axis, axis[0] + period] if period else axis
    gaps = np.diff(knots)
    # As a column: the one-dimensional filter of SciPy 1.15 corrupts memory.
    usual = median_filter(gaps[:, None], size=(NEARBY_GAPS, 1), mode="mirror")[:, 0]
    parts = np.clip(np.rint(2 * gaps / usual), 2, MOST_PIECES).astype(int)
    inner = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(knots, knots[1:], parts)]
    return np.concatenate(inner if period else [*inner, axis[-1:]])


def nearest_measured(grid: Grid, measured: Bool[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """For each grid point, the index of the nearest one that has shots."""
    scaled = (grid.points - grid.points[0]) / np.ptp(grid.points, axis=0)
    return np.flatnonzero(measured)[KDTree(scaled[measured]).query(scaled)[1]]


def _interpolate(
    table: Float[np.ndarray, "d K"], coarse: Grid, fine: Grid
) -> Float[np.ndarray, "n K"]:
    table = table.reshape(*coarse.shape, -1)
    for i, (old, new, period) in enumerate(zip(coarse.axes, fine.axes, coarse.periods)):
        if period:
            old = np.r_[old, old[0] + period]
            table = np.concatenate([table, table.take([0], axis=i)], axis=i)
        ends = "periodic" if period else "not-a-knot"
        spline = CubicSpline((old - old[0]) / np.ptp(old), table, axis=i, bc_type=ends)
        table = spline((new - old[0]) / np.ptp(old))
    return table.reshape(len(fine.points), -1)
