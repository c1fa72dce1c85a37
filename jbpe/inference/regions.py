"""Highest-density credible regions of one posterior."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.grid import Grid
from jbpe.inference.summaries import TIE

Region = Bool[np.ndarray, " n"]


def highest_density(
    mass: Float[np.ndarray, " n"], volume: Float[np.ndarray, " n"], level: float
) -> Region:
    """The fewest cells, densest first, that hold `level` of the probability; ties all join."""
    density = mass / volume
    order = np.argsort(-density)
    last = min(int(np.searchsorted(np.cumsum(mass[order]), level)), len(mass) - 1)
    return (density >= density[order[last]] * (1 - TIE)) & (mass > 0)


def runs(region: Region) -> Int[np.ndarray, "stretches 2"]:
    """(start, stop) of each stretch of True."""
    return np.flatnonzero(np.diff(np.r_[False, region, False])).reshape(-1, 2)


def intervals(grid: Grid, region: Region) -> list[tuple[float, float]]:
    """A one-parameter region as rising intervals. One across the seam ends past the period."""
    (axis,), (edges,), (period,) = grid.axes, grid.edges, grid.periods
    found = edges[runs(region)]
    if not period:
        found = np.clip(found, axis[0], axis[-1])
    elif len(found) > 1 and region[0] and region[-1]:
        found[-1, 1] = found[0, 1] + period
        found = found[1:]
    return [(low, high) for low, high in found.tolist()]


def piece_masses(
    grid: Grid, region: Region, mass: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " pieces"]:
    """The probability of each connected piece of a region."""
    from scipy import ndimage  # slow to import

    pieces = ndimage.label(region.reshape(grid.shape), np.ones((3,) * len(grid.axes)))[0]
    for axis in np.flatnonzero(grid.periods):
        for position in range(pieces.size // grid.shape[axis]):
            first, last = (pieces.take(end, axis).ravel()[position] for end in (0, -1))
            if first and last and first != last:
                pieces[pieces == last] = first
    masses = np.bincount(pieces.ravel(), mass)[1:]
    return masses[masses > 0]
