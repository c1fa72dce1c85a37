"""The support that is the calibration's grid. It summarises many runs, a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jbpe.calibration.table import Calibration
from jbpe.grid import Grid
from jbpe.inference import diagnostics, regions, sparse_posterior, summaries
from jbpe.inference.batching import device_tables, host_tables, in_blocks
from jbpe.inference.drifting import DriftStatistics
from jbpe.inference.goodness_of_fit import GoodnessOfFit, Untested
from jbpe.inference.likelihood import Summed, Tables
from jbpe.inference.regions import RegionPieces
from jbpe.inference.report import Interval
from jbpe.inference.run_means import Shares
from jbpe.inference.sparse_posterior import SparsePosterior
from jbpe.inference.statistics import RunStatistics, Statistics, take
from jbpe.inference.support import Spread, Support, reduced
from jbpe.inference.thinning import thinned_moments

DENSE_BLOCK = 2**21  # runs x grid points that are held at once
FEWEST_TILED = 1024  # grid points; a smaller grid is quicker to evaluate whole
CROWDED = 0.15  # a posterior on more of the grid than this is quicker to reduce whole
TRIAL_RUNS = 16

_tilings: WeakKeyDictionary[Calibration, tuple[Tables, sparse_posterior.Tiling]] = (
    WeakKeyDictionary()
)


class Moments(NamedTuple):
    mode: Int[np.ndarray, " runs"]
    mean: Float[np.ndarray, "runs P"]
    covariance: Float[np.ndarray, "runs P P"]


class Described(NamedTuple):
    """At the usual level, where one pass serves both."""

    intervals: list[list[Interval]]
    warnings: list[list[str]]


@dataclass(frozen=True, eq=False)
class GridSupport(Support):
    tables: Tables
    statistics: Statistics  # (runs, S, K), of shots that the calibration knows
    goodness_of_fit: GoodnessOfFit
    counted: bool = False  # the tables' prior holds the statistics already, as a Belief's does

    def __len__(self) -> int:
        return len(self.statistics)

    def take(self, rows: Int[np.ndarray, " rows"]) -> "GridSupport":
        tested = self.goodness_of_fit.take(rows)
        return replace(self, statistics=take(self.statistics, rows), goodness_of_fit=tested)

    def keep(self, axes: list[int]) -> Support:
        whole = self.calibration.grid
        joint = self.probability.reshape(-1, *whole.shape)
        mass = np.einsum(joint, range(joint.ndim), [0, *(1 + axis for axis in axes)])
        grid = Grid(tuple(whole.axes[i] for i in axes), tuple(whole.periods[i] for i in axes))
        calibration = reduced(self.calibration, axes, grid)
        log = np.log(mass.reshape(len(mass), 1, -1) / grid.volume + 1e-300)
        tables = host_tables(calibration)._replace(evidence=Summed())
        summed = np.dstack([log, np.ones((len(log), 1))])
        shares = Shares(*(share[:, axes] for share in self.shares))
        return MarginalSupport(calibration, tables, summed, Untested(), joint_shares=shares)

    @property
    def is_on_grid(self) -> bool:
        return True

    def _reduce(self, reduction: Callable[..., PyTree], *others: np.ndarray) -> PyTree:
        return in_blocks(reduction, self.tables, self.uncounted, *others)

    @cached_property
    def probability(self) -> Float[np.ndarray, "runs n"]:
        return self._reduce(summaries.probability)

    @property
    def mode(self) -> Float[np.ndarray, "runs P"]:
        return self.calibration.grid.points[self.moments.mode]

    def mse(self, theta: Float[np.ndarray, "runs P"]) -> Float[np.ndarray, "runs P"]:
        if any(self.calibration.grid.periods):
            return self._reduce(summaries.spread_about, theta)
        return super().mse(theta)

    def covers(self, theta: Float[np.ndarray, "runs P"], level: float) -> Bool[np.ndarray, " runs"]:
        cell, inside = self.calibration.grid.locate(theta)
        return inside & (self._reduce(summaries.mass_above, cell) < level)

    def sample(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "runs count P"]:
        """Evenly within each cell."""
        grid, masses = self.calibration.grid, self.probability
        cells = np.array([rng.choice(len(mass), count, p=mass) for mass in masses], int)
        columns = []
        for index, edges, axis, period in zip(
            np.unravel_index(cells, grid.shape), grid.edges, grid.axes, grid.periods
        ):
            edges = edges if period else edges.clip(axis[0], axis[-1])
            columns.append(rng.uniform(edges[index], edges[index + 1]))
        return np.stack(columns, axis=-1).reshape(len(masses), count, len(columns))

    @cached_property
    def uncounted(self) -> Statistics:
        """The statistics that the tables' prior does not hold already."""
        return self.statistics[:] * 0 if self.counted else self.statistics

    def _blocks(self, values: int = DENSE_BLOCK) -> Iterator[slice]:
        size = max(1, values // len(self.calibration.prior))
        return (slice(first, first + size) for first in range(0, len(self.statistics), size))

    def shots(self, block: np.ndarray | None = None) -> Float[np.ndarray, "runs S"]:
        if block is None:
            by_block = [self.shots(self.statistics[rows]) for rows in self._blocks(8 * DENSE_BLOCK)]
            return np.concatenate(by_block or [np.zeros((0, len(self.calibration.seen)))])
        return np.array(self.tables.evidence.shots(block), float)

    @cached_property
    def _tiling(self) -> sparse_posterior.Tiling | None:
        """The coarse pass, where it applies and pays. An accelerator is quicker without."""
        calibration, runs = self.calibration, len(self.statistics)
        if (
            isinstance(self.tables.evidence, Summed)
            or calibration.parameters > 1
            or self.counted
            or (calibration.uncertainty and len(calibration.seen) > 1)
            or len(calibration.prior) < FEWEST_TILED
            or runs <= TRIAL_RUNS
            or jax.default_backend() != "cpu"
        ):
            return None
        if calibration not in _tilings or _tilings[calibration][0] is not self.tables:
            _tilings[calibration] = self.tables, sparse_posterior.tile(self.tables)
        tiling = _tilings[calibration][1]
        step = runs // TRIAL_RUNS
        trial = sparse_posterior.from_counts(
            tiling, self.statistics[::step].astype(float), calibration.grid.volume
        )
        return (
            tiling
            if len(trial.cell) < CROWDED * len(trial.starts) * len(calibration.prior)
            else None
        )

    def _sparse_blocks(self) -> Iterator[tuple[slice, SparsePosterior]]:
        volume = self.calibration.grid.volume
        for rows in self._blocks(DENSE_BLOCK * (4 if self._tiling else 1)):
            if self._tiling:
                yield (
                    rows,
                    sparse_posterior.from_counts(
                        self._tiling, self.statistics[rows].astype(float), volume
                    ),
                )
            else:
                log = in_blocks(summaries.log_densities, self.tables, self.uncounted[rows])
                yield rows, sparse_posterior.from_dense(log, volume)

    @cached_property
    def moments(self) -> Moments:
        if not self._tiling:
            return Moments(*self._reduce(summaries.moments))
        (axis,) = self.calibration.grid.axes
        (period,) = self.calibration.grid.periods
        central = self.calibration.uncertainty is not None
        by_block = [
            sparse_posterior.moments(each, axis, period, central=central)
            for _, each in self._sparse_blocks()
        ]
        return Moments(*map(np.concatenate, zip(*by_block)))

    @cached_property
    def spread(self) -> Spread:
        """They need no MAP. A prior may be narrower than any peak."""
        statistics, moments = self.statistics, None
        if isinstance(statistics, RunStatistics) and self.tables is device_tables(self.calibration):
            moments = thinned_moments(self.calibration, self.tables, statistics)
        if moments is None:
            return self.moments[1:]
        mean, covariance, again = moments
        rest = take(statistics, np.flatnonzero(again))
        _, mean[again], covariance[again] = in_blocks(summaries.moments, self.tables, rest)
        return mean, covariance

    @cached_property
    def shares(self) -> Shares:
        """Each setting has m c / (k + m c) of calibration error, and counts by its information."""
        calibration, mode = self.calibration, self.moments.mode
        if isinstance(self.statistics, DriftStatistics):
            return self.statistics.shares(mode)
        none = np.zeros((len(mode), calibration.parameters))
        if (uncertainty := calibration.uncertainty) is None:
            return Shares(none + (0.0 if calibration.method == "exact" else np.nan), none)
        shots = self.shots().T
        k = 1.0 if uncertainty.dispersion is None else uncertainty.dispersion[:, mode]
        fisher = np.diagonal(calibration.fisher[:, mode], axis1=2, axis2=3)
        information = (shots / k)[..., None] * (fisher + 1e-100)
        excess = shots * uncertainty.overall[:, mode]
        lost = (information * (excess / (k + excess))[..., None]).sum(0)
        return Shares(lost / np.maximum(information.sum(0), 1e-300), none)

    def _pieces(self, block: SparsePosterior, level: float, axis: int = 0) -> RegionPieces:
        """The values of one parameter that each run's region reaches."""
        grid = self.calibration.grid
        inside = regions.highest_density(block, level, len(grid.volume))
        run = block.run[inside]
        cell = block.cell[inside]
        mass = block.mass[inside]
        if len(grid.axes) > 1:
            along = np.unravel_index(cell, grid.shape)[axis]
            size = grid.shape[axis]
            reached, index = np.unique(run * size + along, return_inverse=True)
            run, cell = np.divmod(reached, size)
            mass = np.bincount(index, mass)
            grid = grid.along(axis)
        return regions.pieces_of(grid, run, cell, mass)

    def region(self, level: float) -> Bool[np.ndarray, "runs n"]:
        size = len(self.calibration.prior)
        by_block = [regions.masks(block, level, size) for _, block in self._sparse_blocks()]
        return np.concatenate([np.zeros((0, size), bool), *by_block])

    def _in_words(self, rows: slice, shape: diagnostics.Shape, mode: np.ndarray) -> list[list[str]]:
        block = self.statistics[rows]
        shots = self.shots(block)
        ridge = np.zeros(len(block), bool)
        if self.calibration.parameters > 1:
            ridge[:] = [
                diagnostics.on_ridge(self.calibration, *run) for run in zip(shots, mode.tolist())
            ]
        tested = self.goodness_of_fit.take(rows.start + np.arange(len(block)))
        chance, beyond = tested.at(self.calibration, mode)
        by_run = diagnostics.in_words(
            shape, shots, ridge, chance, diagnostics.remedy(self.calibration)
        )
        return [
            [diagnostics.BEYOND, *sentences] if far else [*sentences]
            for far, sentences in zip(beyond, by_run)
        ]

    @cached_property
    def _described(self) -> Described:
        described = Described([], [])
        for rows, block in self._sparse_blocks():
            if self.calibration.parameters > 1:
                shape = diagnostics.shape_of_maps(self.calibration, block)
            else:
                pieces = self._pieces(block, diagnostics.LEVEL)
                shape = diagnostics.shape_of_lines(self.calibration, block, pieces)
                described.intervals.extend(regions.intervals(self.calibration.grid, pieces))
            described.warnings.extend(self._in_words(rows, shape, block.first_highest(block.log)))
        return described

    def warnings(self) -> list[list[str]]:
        return [list(sentences) for sentences in self._described.warnings]

    def projections(self, level: float) -> list[list[list[Interval]]]:
        grid = self.calibration.grid
        if len(grid.axes) == 1 and level == diagnostics.LEVEL:
            return [[list(run_intervals) for run_intervals in self._described.intervals]]
        by_axis: list[list[list[Interval]]] = [[] for _ in grid.axes]
        for _, block in self._sparse_blocks():
            for axis, projection in enumerate(by_axis):
                projection += regions.intervals(grid.along(axis), self._pieces(block, level, axis))
        return by_axis


@dataclass(frozen=True, eq=False)
class MarginalSupport(GridSupport):
    """A sum over the other parameters no longer tells error from noise, so the shares are kept."""

    joint_shares: Shares = field(kw_only=True)

    def take(self, rows: Int[np.ndarray, " rows"]) -> "MarginalSupport":
        shares = Shares(*(share[rows] for share in self.joint_shares))
        return replace(self, statistics=take(self.statistics, rows), joint_shares=shares)

    @cached_property
    def shares(self) -> Shares:
        return self.joint_shares
