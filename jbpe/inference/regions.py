"""Highest-density credible regions of posteriors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.grid import Grid
from jbpe.inference.sparse_posterior import NEGLIGIBLE, SparsePosterior
from jbpe.inference.summaries import TIE

Region = Bool[np.ndarray, " n"]
UNSEEN_IN_REGIONS = 18.0  # nats below the peak: cells so far down hold too little to enter a region


class RegionPieces(NamedTuple):
    """The stretches of cells that make up each run's credible region."""

    run: Int[np.ndarray, " pieces"]
    first: Int[np.ndarray, " pieces"]
    stop: Int[np.ndarray, " pieces"]  # past the grid's size, for one that crosses the seam
    mass: Float[np.ndarray, " pieces"]


def highest_density(sparse: SparsePosterior, level: float, size: int) -> Int[np.ndarray, " inside"]:
    """The fewest cells, densest first, that hold `level` of the probability; ties all join.

    They are places in the sparse posterior, whose grid has `size` cells.
    """
    # Cells below this density hold less than 1 - level together, unless their sizes differ.
    depth = (
        np.log(size / (1 - level))
        if sparse.mass[sparse.log < -UNSEEN_IN_REGIONS].sum() < (1 - level) / 2
        else np.inf
    )
    near = np.flatnonzero(sparse.log > -max(depth, UNSEEN_IN_REGIONS))
    run = sparse.run[near]
    log = sparse.log[near]
    mass = sparse.mass[near]
    starts = np.searchsorted(near, sparse.starts)
    order = np.argsort(run * (2 * NEGLIGIBLE) - log, kind="stable")
    total = np.cumsum(mass[order])
    last = np.searchsorted(total, np.r_[0, total][starts] + level)
    last = np.minimum(last, np.r_[starts[1:], len(near)] - 1)
    return near[log >= log[order[last]][run] - TIE]


def masks(sparse: SparsePosterior, level: float, size: int) -> Bool[np.ndarray, "runs n"]:
    inside = highest_density(sparse, level, size)
    is_inside = np.zeros((len(sparse.starts), size), bool)
    is_inside[sparse.run[inside], sparse.cell[inside]] = True
    return is_inside


def pieces_of(
    grid: Grid,
    run: Int[np.ndarray, " C"],
    cell: Int[np.ndarray, " C"],
    mass: Float[np.ndarray, " C"],
) -> RegionPieces:
    """Of cells along one axis, which come by run and then by θ."""
    begins = np.flatnonzero((np.diff(cell, prepend=-2) != 1) | (np.diff(run, prepend=-1) != 0))
    ends = np.r_[begins[1:], len(cell)] - 1
    pieces = RegionPieces(run[begins], cell[begins], cell[ends] + 1, np.add.reduceat(mass, begins))
    if not grid.periods[0]:
        return pieces
    head = np.flatnonzero(np.diff(pieces.run, prepend=-1))
    tail = np.r_[head[1:], len(pieces.run)] - 1
    across = (head < tail) & (pieces.first[head] == 0) & (pieces.stop[tail] == len(grid.volume))
    pieces.stop[tail[across]] += pieces.stop[head[across]]
    pieces.mass[tail[across]] += pieces.mass[head[across]]
    return RegionPieces(*(np.delete(values, head[across]) for values in pieces))


def runs(region: Region) -> Int[np.ndarray, "stretches 2"]:
    """(start, stop) of each stretch of True."""
    return np.flatnonzero(np.diff(np.r_[False, region, False])).reshape(-1, 2)


def intervals(grid: Grid, pieces: RegionPieces) -> list[list[tuple[float, float]]]:
    """Each run's region as rising intervals. One across the seam ends past the period."""
    (axis,) = grid.axes
    (edges,) = grid.edges
    (period,) = grid.periods
    edges = edges if period else edges.clip(axis[0], axis[-1])
    turns = pieces.stop > len(axis)
    high = edges[pieces.stop - len(axis) * turns] + period * turns
    ends = list(zip(edges[pieces.first].tolist(), high.tolist()))
    starts = np.flatnonzero(np.diff(pieces.run, prepend=-1)).tolist()
    return [ends[a:b] for a, b in zip(starts, [*starts[1:], len(ends)])]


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
