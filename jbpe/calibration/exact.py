"""A calibration from a known likelihood: the reference that learned ones are judged against."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.table import Calibration, Labels, assemble
from jbpe.data import labels
from jbpe.data.counts import parameter_array
from jbpe.data.labels import Label
from jbpe.errors import InputError, finite_array
from jbpe.grid import Grid, Period, periods_of


def from_likelihood(
    theta: ArrayLike,
    outcomes: Iterable[Label],
    likelihood: ArrayLike | Callable[[np.ndarray], ArrayLike],
    settings: Iterable[Label] | None = None,
    *,
    period: Period = None,
) -> Calibration:
    """A calibration with a flat prior and no error of its own.

    Args:
        theta: (d,), or (d, 2) points that fill a grid.
        outcomes: their K labels.
        likelihood: P(outcome | θ) as a (d, K) or (d, S, K) table, or a function of `theta` that
            gives one.
        settings: their S labels.
        period: as in `calibrate`.
    """
    theta = parameter_array(theta)
    outcomes = labels.distinct("outcomes", outcomes)
    settings = None if settings is None else labels.distinct("settings", settings)
    table = finite_array("likelihood", likelihood(theta) if callable(likelihood) else likelihood)
    shape = (len(theta), *([len(settings)] if settings else []), len(outcomes))
    if table.shape != shape:
        raise InputError(f"likelihood must have shape {shape}; got {table.shape}")
    if table.min() < -1e-12 or abs(table.sum(-1) - 1).max() > 1e-4:
        raise InputError("likelihood must be non-negative and sum to 1 over the outcomes")

    points = theta.reshape(len(theta), -1)
    grid = Grid(tuple(np.unique(x) for x in points.T), periods_of(period, points.shape[1]))
    if np.prod(grid.shape) != len(np.unique(points, axis=0)) or np.prod(grid.shape) != len(points):
        raise InputError("theta must hold each point of a grid exactly once")
    if min(grid.shape) < 2:
        raise InputError("theta needs at least two values of each parameter")
    if any(0 < period <= np.ptp(axis) for axis, period in zip(grid.axes, grid.periods)):
        raise InputError("theta must span less than one period; leave out the end point")
    table = table[np.lexsort(points.T[::-1])].reshape(len(points), -1, len(outcomes))
    names = Labels(table.max(axis=0) > 0, outcomes, settings)
    return assemble("exact", names, grid, grid.volume, np.moveaxis(table, 0, -1))
