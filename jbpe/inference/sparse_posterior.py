"""Posteriors of one parameter, kept only where they hold probability.

The grid is cut into tiles. A coarse pass bounds each tile from above: the table lies under its
chord plus its greatest excess over that chord, and counts are never negative. So a tile that is
dropped can hide no peak, however narrow. A fine pass then evaluates the tiles that are left.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.inference.likelihood import CountTable, Tables
from jbpe.inference.moments import mean_and_covariance, offsets
from jbpe.inference.summaries import PEAK_TIE, TIE
from jbpe.model.error import inflation, temper

TILE = 16  # cells
NEGLIGIBLE = 30.0  # nats below the peak: 10⁻¹³ moves no moment, even from across the range


class Tiling(NamedTuple):
    """Tables as (..., tiles, TILE), padded with cells that are ruled out."""

    log_prior: Float[np.ndarray, "T W"]
    table: Float[np.ndarray, "S T K W"]
    error: Float[np.ndarray, "S T W"] | None
    ends: Float[np.ndarray, "S K T_and_1"]  # each tile's first cell, and the very last cell
    excess: Float[np.ndarray, "S K T"]


def tile(tables: Tables) -> Tiling:
    assert isinstance(tables.evidence, CountTable)
    log, size = tables.evidence.log, np.size(tables.volume)
    count = -(-size // TILE)

    def padded(values: object, extra: int = 0) -> np.ndarray:
        return np.asarray(values)[..., np.minimum(np.arange(count * TILE + extra), size - 1)]

    log_prior = padded(tables.log_prior)
    log_prior[size:] = -np.inf
    ends = padded(log, 1)[..., ::TILE]
    table = padded(log).reshape(*ends.shape[:2], count, TILE)
    chord = ends[..., :-1, None] + np.diff(ends)[..., None] * np.arange(TILE) / TILE
    error = None if tables.error is None else padded(tables.error).reshape(-1, count, TILE)
    excess = (table - chord).max(axis=-1)
    table = np.ascontiguousarray(table.swapaxes(1, 2))
    return Tiling(log_prior.reshape(count, TILE), table, error, np.ascontiguousarray(ends), excess)


class SparsePosterior(NamedTuple):
    """The cells that matter, by run and then by θ. Every run has at least one."""

    run: Int[np.ndarray, " C"]
    cell: Int[np.ndarray, " C"]
    log: Float[np.ndarray, " C"]  # of the density over the run's highest
    mass: Float[np.ndarray, " C"]
    starts: Int[np.ndarray, " runs"]

    def total(self, values: np.ndarray) -> Float[np.ndarray, "*more runs"]:
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, values: np.ndarray) -> Float[np.ndarray, "*more C"]:
        return values[..., self.run]

    def highest(self, values: np.ndarray) -> Float[np.ndarray, " runs"]:
        return np.maximum.reduceat(values, self.starts)

    def first_highest(self, values: np.ndarray) -> Int[np.ndarray, " runs"]:
        """The cell at which each run's values are highest."""
        index = np.flatnonzero(values == self.highest(values)[self.run])
        return self.cell[index[np.searchsorted(index, self.starts)]]

    @property
    def joined(self) -> Bool[np.ndarray, " C_less_1"]:
        """Whether each cell is next to the following one."""
        return (np.diff(self.cell) == 1) & (np.diff(self.run) == 0)


def _sparse(
    run: np.ndarray, cell: np.ndarray, log: np.ndarray, volume: np.ndarray
) -> SparsePosterior:
    starts = np.flatnonzero(np.diff(run, prepend=-1))
    mass = np.exp(log) * volume[cell]
    return SparsePosterior(run, cell, log, mass / np.add.reduceat(mass, starts)[run], starts)


def from_dense(
    log: Float[np.ndarray, "runs n"], volume: Float[np.ndarray, " n"]
) -> SparsePosterior:
    log = log - log.max(axis=1, keepdims=True)
    run, cell = np.nonzero(log > -NEGLIGIBLE)
    return _sparse(run, cell, log[run, cell], volume)


def from_counts(
    tiling: Tiling, counts: Float[np.ndarray, "runs S K"], volume: np.ndarray
) -> SparsePosterior:
    """As `likelihood.log_density`, for a table without calibration error or of one setting."""
    shots = counts[:, 0].sum(axis=1, keepdims=True)
    flat = counts.reshape(len(counts), -1)
    ends = flat @ tiling.ends.reshape(flat.shape[1], -1)
    upper = np.maximum(ends[:, 1:], ends[:, :-1])
    upper += flat @ tiling.excess.reshape(flat.shape[1], -1)
    # The true maximum of the likelihood lies between these two, and in one of these tiles.
    floor, ceiling = ends.max(axis=1, keepdims=True), upper.max(axis=1, keepdims=True)
    wanted = upper >= floor - TIE
    rows = np.arange(len(counts))
    upper -= floor
    best = (ends[:, :-1] + tiling.log_prior[:, 0]).argmax(axis=1)
    reached = (ends[rows, best] - floor[:, 0])[:, None]
    allowed = tiling.log_prior[best, :1]
    if tiling.error is not None:
        reached = temper(
            reached + floor - ceiling, inflation(shots, tiling.error[0, best, :1], 1), 1
        )
        upper = np.minimum(upper, 0) / inflation(shots, tiling.error[0].max(axis=1), 1)
        allowed = allowed + np.log1p(shots * tiling.error.min()) / 2
    upper += tiling.log_prior.max(axis=1)
    wanted |= upper >= reached + allowed - NEGLIGIBLE

    run, tiles = np.nonzero(wanted)
    log = np.empty((len(run), TILE))
    order = np.argsort(tiles.astype(np.int32), kind="stable")
    bounds = np.searchsorted(tiles[order], np.arange(len(tiling.log_prior) + 1))
    for index in np.flatnonzero(np.diff(bounds)):
        pairs = order[bounds[index] : bounds[index + 1]]
        log[pairs] = flat[run[pairs]] @ tiling.table[:, index].reshape(-1, TILE)
    starts = TILE * np.searchsorted(run, rows)
    if tiling.error is not None:
        log -= np.maximum.reduceat(log.ravel(), starts)[run, None]
        log = temper(log, inflation(shots[run], tiling.error[0, tiles], 1), 1)
    log += tiling.log_prior[tiles]
    log -= np.maximum.reduceat(log.ravel(), starts)[run, None]
    kept = np.flatnonzero(log > -NEGLIGIBLE)
    pair, offset = np.divmod(kept, TILE)
    return _sparse(run[pair], tiles[pair] * TILE + offset, log.ravel()[kept], volume)


def moments(
    sparse: SparsePosterior, axis: Float[np.ndarray, " n"], period: float, *, central: bool
) -> tuple[Int[np.ndarray, " runs"], Float[np.ndarray, "runs 1"], Float[np.ndarray, "runs 1 1"]]:
    """The MAP's cell, the mean and the covariance, as `summaries.moments` defines them."""
    mode, x = sparse.first_highest(sparse.log), axis[None, sparse.cell]
    periods = np.array([period]) if period else None
    mean, covariance = mean_and_covariance(
        sparse, sparse.mass, x, axis[None, mode], axis[:1], periods
    )
    if central:
        top = np.flatnonzero(sparse.log > -PEAK_TIE)
        tied = SparsePosterior._make(
            [*(a[top] for a in sparse[:4]), np.searchsorted(top, sparse.starts)]
        )
        rise, joined = np.diff(tied.log), tied.joined
        peak = ~np.r_[False, joined & (rise < 0)] & ~np.r_[joined & (rise > 0), False]
        (step,) = offsets(tied, x[:, top], mean.T, periods)
        mode = tied.first_highest(np.where(peak, -abs(step), -np.inf))
    return mode, mean, covariance
