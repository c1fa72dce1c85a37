"""The points at which a posterior is evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from jbpe.errors import InputError, finite_array

Period = float | Sequence[float | None] | None  # one, or one a parameter


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of one or two rising axes. A period of 0 means that an axis does not wrap."""

    axes: tuple[np.ndarray, ...]
    periods: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @cached_property
    def points(self) -> np.ndarray:
        """(n, parameters); the last axis runs fastest."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(self.axes))

    @cached_property
    def edges(self) -> tuple[np.ndarray, ...]:
        """For each axis, the borders of the cells around its points."""
        result = []
        for axis, period in zip(self.axes, self.periods):
            before = axis[-1] - period if period else 2 * axis[0] - axis[1]
            after = axis[0] + period if period else 2 * axis[-1] - axis[-2]
            padded = np.r_[before, axis, after]
            result.append((padded[1:] + padded[:-1]) / 2)
        return tuple(result)

    @cached_property
    def widths(self) -> tuple[np.ndarray, ...]:
        """For each axis, the size of each cell: exactly equal where the axis is even."""
        sizes = []
        for axis, period in zip(self.axes, self.periods):
            gaps = np.diff(axis)
            ends = [period - np.ptp(axis)] * 2 if period else gaps[[0, -1]]
            sizes.append((np.r_[ends[0], gaps] + np.r_[gaps, ends[1]]) / 2)
        return tuple(np.full_like(w, w.mean()) if np.ptp(w) < 1e-4 * w.mean() else w for w in sizes)

    @cached_property
    def volume(self) -> np.ndarray:
        """(n,) the share of the whole range that each cell takes."""
        volume = reduce(np.multiply.outer, self.widths).ravel()
        return volume / volume.sum()

    def along(self, parameter: int) -> "Grid":
        return Grid((self.axes[parameter],), (self.periods[parameter],))

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each of (..., parameters) points, and whether it is within the range."""
        indices, inside = [], np.ones(points.shape[:-1], bool)
        for x, axis, edges, period in zip(
            np.moveaxis(points, -1, 0), self.axes, self.edges, self.periods
        ):
            if period:
                x = edges[0] + (x - edges[0]) % period
            else:
                slack = 1e-9 * (axis[-1] - axis[0])
                inside &= (axis[0] - slack <= x) & (x <= axis[-1] + slack)
            indices.append(np.searchsorted(edges[1:-1], x))
        return np.asarray(np.ravel_multi_index(indices, self.shape)), inside

    def difference(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """first - second over (..., parameters), the short way round where an axis wraps."""
        periods = np.array(self.periods)
        step = first - second
        return step - periods * np.rint(step / np.where(periods > 0, periods, 1))

    def slopes(self, table: np.ndarray) -> np.ndarray:
        """Finite differences of an (..., n) table along each axis: (parameters, ..., n)."""
        shaped = table.reshape(*table.shape[:-1], *self.shape)
        along = [
            np.gradient(shaped, axis - axis[0], axis=i - len(self.axes))
            for i, axis in enumerate(self.axes)
        ]
        return np.stack(along).reshape(-1, *table.shape)


class Frame(NamedTuple):
    """Coordinates in which the scan, or one period, runs from 0 to 1."""

    low: np.ndarray
    span: np.ndarray
    wraps: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray, periods: tuple[float, ...]) -> "Frame":
        wraps = np.array(periods) > 0
        return cls(points.min(axis=0), np.where(wraps, periods, np.ptp(points, axis=0)), wraps)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.low) / self.span

    def to_theta(self, points: np.ndarray) -> np.ndarray:
        """(d,) for one parameter."""
        theta = self.low + points * self.span
        return theta[:, 0] if len(self.low) == 1 else theta

    def axes_of(self, grid: Grid) -> list[np.ndarray]:
        return [(axis - low) / span for axis, low, span in zip(grid.axes, self.low, self.span)]


def periods_of(period: Period, parameters: int) -> tuple[float, ...]:
    """One period a parameter, from None, a number, or one of them for each."""
    given = period if isinstance(period, tuple | list) else [period] * parameters
    values = [None if p is None else finite_array("period", p) for p in given]
    if len(values) != parameters or any(p is not None and (p.ndim or p <= 0) for p in values):
        raise InputError(f"period must be a positive number, or one a parameter; got {period!r}")
    return tuple(0.0 if p is None else float(p) for p in values)


def even_grid(points: np.ndarray, sizes: tuple[int, ...], periods: tuple[float, ...]) -> Grid:
    """Evenly spaced axes over the range of (d, parameters) points, or over one period."""
    axes = []
    for x, size, period in zip(points.T, sizes, periods):
        # Far from zero, float64 has only so many values within the range.
        size = int(min(size, 1 + (period or np.ptp(x)) / np.spacing(abs(x).max())))
        axes.append(x.min() + np.linspace(0, period or np.ptp(x), size, endpoint=not period))
    return Grid(tuple(axes), periods)


def tabulate(
    points: np.ndarray, table: np.ndarray, periods: tuple[float, ...], most: int
) -> tuple[Grid, np.ndarray]:
    """A scan on its own grid; scattered points, or more than `most`, are pooled into cells.

    So are many points of a shot or two each, which have no frequencies of their own.
    """
    shots = table.sum() / table.shape[1]
    if len(points) > 100 and shots < 3 * len(points):
        most = min(most, int(shots ** (2 / 3)))
    grid = Grid(tuple(np.unique(x) for x in points.T), periods)
    if np.prod(grid.shape, dtype=float) > min(2 * len(points), most):
        side = max(2, int(min(len(points) / 4, most) ** (1 / len(periods))))
        grid = even_grid(points, (side,) * len(periods), periods)
    pooled = np.zeros((len(grid.points), *table.shape[1:]), table.dtype)
    np.add.at(pooled, grid.locate(points)[0], table)
    return grid, pooled
