"""The points at which a posterior is evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.errors import InputError, finite_array
from jbpe.shapes import Axes, Points, Wraps

FLAT = 12.0  # the precision of a flat prior from 0 to 1

Period = float | Sequence[float | None] | None  # one, or one a parameter

EVEN = 1e-4  # of a cell: steps that differ by less were rounded when θ was written
FEWEST_CLASSES = 5  # along an axis, below which a class is most of the range
FEWEST_POOLED, FEWEST_SHOTS = 100, 3  # more points than this, of fewer shots each, are pooled


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of rising axes. A period of 0 means that an axis does not wrap."""

    axes: tuple[np.ndarray, ...]
    periods: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @cached_property
    def points(self) -> Float[np.ndarray, "n P"]:
        """The last axis runs fastest."""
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
        return tuple(np.full_like(w, w.mean()) if np.ptp(w) < EVEN * w.mean() else w for w in sizes)

    @cached_property
    def volume(self) -> Float[np.ndarray, " n"]:
        """The share of the whole range that each cell takes."""
        volume = reduce(np.multiply.outer, self.widths).ravel()
        return volume / volume.sum()

    def along(self, parameter: int) -> "Grid":
        return Grid((self.axes[parameter],), (self.periods[parameter],))

    def locate(
        self, points: Float[np.ndarray, "*batch P"]
    ) -> tuple[Int[np.ndarray, "*batch"], Bool[np.ndarray, "*batch"]]:
        """The cell of each point, and whether it is within the range."""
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

    def difference(self, first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
        """first - second over (..., parameters), the short way round where an axis wraps."""
        periods = np.array(self.periods)
        step = first - second
        return step - periods * np.rint(step / np.where(periods > 0, periods, 1))

    def slopes(self, table: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "P *rows n"]:
        """Finite differences along each axis."""
        shaped = table.reshape(*table.shape[:-1], *self.shape)
        along = [
            np.gradient(shaped, axis - axis[0], axis=i - len(self.axes))
            for i, axis in enumerate(self.axes)
        ]
        return np.stack(along).reshape(-1, *table.shape)


class Frame(NamedTuple):
    """Coordinates in which the scan, or one period, runs from 0 to 1."""

    low: Float[np.ndarray, " P"]
    span: Float[np.ndarray, " P"]
    wraps: Wraps

    @classmethod
    def around(cls, points: Points, periods: tuple[float, ...]) -> "Frame":
        wraps = np.array(periods) > 0
        return cls(points.min(axis=0), np.where(wraps, periods, np.ptp(points, axis=0)), wraps)

    def to_unit(self, points: Points) -> Points:
        return (points - self.low) / self.span

    def to_theta(self, points: Points) -> Float[np.ndarray, "d *P_if_two"]:
        """(d,) for one parameter."""
        theta = self.low + points * self.span
        return theta[:, 0] if len(self.low) == 1 else theta

    def axes_of(self, grid: Grid) -> Axes:
        return [(axis - low) / span for axis, low, span in zip(grid.axes, self.low, self.span)]


def periods_of(period: object, parameters: int) -> tuple[float, ...]:
    """One period a parameter, from None, a number, or one of them for each."""
    given = period if isinstance(period, tuple | list) else [period] * parameters
    values = [None if p is None else finite_array("period", cast(float, p)) for p in given]
    if len(values) != parameters or any(p is not None and (p.ndim or p <= 0) for p in values):
        raise InputError(f"period must be a positive number, or one a parameter; got {period!r}")
    return tuple(0.0 if p is None else float(p) for p in values)


def even_grid(points: Points, sizes: tuple[int, ...], periods: tuple[float, ...]) -> Grid:
    """Evenly spaced axes over the range of the points, or over one period."""
    axes = []
    for x, size, period in zip(points.T, sizes, periods):
        # Far from zero, float64 has only so many values within the range.
        size = int(min(size, 1 + (period or np.ptp(x)) / np.spacing(abs(x).max())))
        axes.append(x.min() + np.linspace(0, period or np.ptp(x), size, endpoint=not period))
    return Grid(tuple(axes), periods)


def tabulate(
    points: Points, table: Int[np.ndarray, "d S K"], periods: tuple[float, ...], most: int
) -> tuple[Grid, Int[np.ndarray, "n S K"]]:
    """A scan on its own grid; scattered points, or more than `most`, are pooled into cells.

    So are many points of a shot or two each, which have no frequencies of their own.
    """
    shots = table.sum() / table.shape[1]
    if len(points) > FEWEST_POOLED and shots < FEWEST_SHOTS * len(points):
        most = min(most, int(shots ** (2 / 3)))
    grid = Grid(tuple(np.unique(x) for x in points.T), periods)
    if len(periods) > 2 and min(len(points), most) < FEWEST_CLASSES ** len(periods):
        raise InputError(
            f"this method needs at least {FEWEST_CLASSES} classes along each of {len(periods)} "
            f"parameters, but has room and points for {min(len(points), most):,} in all; use the "
            "smooth method"
        )
    if np.prod(grid.shape, dtype=float) > min(2 * len(points), most):
        side = max(
            2 if len(periods) < 3 else FEWEST_CLASSES,
            int(min(len(points) / 4, most) ** (1 / len(periods))),
        )
        grid = even_grid(points, (side,) * len(periods), periods)
    pooled = np.zeros((len(grid.points), *table.shape[1:]), table.dtype)
    np.add.at(pooled, grid.locate(points)[0], table)
    return grid, pooled
