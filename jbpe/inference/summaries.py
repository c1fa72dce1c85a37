"""Reductions of a block of posteriors, so that the whole batch is never in memory."""

import numpy as np
from jaxtyping import Float, Int

from jbpe.core.arrays import Tensor, namespace
from jbpe.inference.likelihood import Tables, log_density
from jbpe.inference.moments import WholeGrid, mean_and_covariance, offsets

Block = Float[Tensor, "batch n"]

WIDEST_STRETCH = 64  # cells, within which an argmax is cheap
TIE = 1e-9  # log-densities closer than this count as equal
PEAK_TIE = 0.05  # a calibration knows its error to 10% at best, and so a peak's height to 5%


def normalise(tables: Tables, log: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch n"]:
    """The probability of each cell, from a log-density."""
    weight = namespace(log).exp(log - log.max(-1, keepdims=True)) * tables.volume
    return weight / weight.sum(-1, keepdims=True)


def _offsets(tables: Tables, centre: Float[Tensor, "batch P"]) -> Float[Tensor, "batch P n"]:
    """Grid points relative to each centre."""
    points = namespace(centre).asarray(tables.points)[:, None]
    return offsets(WholeGrid(), points, centre.T, tables.periods).swapaxes(0, 1)


def log_densities(tables: Tables, counts: Float[Tensor, "batch S K"]) -> Float[Tensor, "batch n"]:
    return log_density(tables, counts)


def probability(tables: Tables, counts: Float[Tensor, "batch S K"]) -> Float[Tensor, "batch n"]:
    return normalise(tables, log_density(tables, counts))


def moments(
    tables: Tables, counts: Float[Tensor, "batch S K"]
) -> tuple[Int[Tensor, " batch"], Float[Tensor, "batch P"], Float[Tensor, "batch P P"]]:
    """The index of the MAP, the mean and the covariance; circular along an axis that wraps."""
    xp, log = namespace(counts), log_density(tables, counts)
    mode, top = _highest(log)
    # Weights need only single precision.
    weight = xp.exp((log - top).astype(np.float32)).astype(log.dtype) * tables.volume
    points = xp.asarray(tables.points)
    grid = (points[:, None], points[:, mode], points[:, 0], tables.periods)
    mean, covariance = mean_and_covariance(WholeGrid(), weight, *grid)
    if tables.error is not None and mean.shape[1] == 1:
        mode = _central_peak(log - top, abs(_offsets(tables, mean)[:, 0]))
    return mode, mean, covariance


def _highest(values: Block) -> tuple[Int[Tensor, " batch"], Float[Tensor, "batch 1"]]:
    """Each row's argmax and max. XLA vectorises only a max, so that narrows the search first."""
    width = max(w for w in range(1, WIDEST_STRETCH + 1) if values.shape[1] % w == 0)
    stretches = values.reshape(len(values), -1, width)
    tops = stretches.max(axis=2)
    best = tops.argmax(axis=1)
    index = best * width + stretches[np.arange(len(values)), best].argmax(axis=1)
    return index, tops.max(axis=1, keepdims=True)


def _central_peak(log: Block, distance: Block) -> Int[Tensor, " batch"]:
    """Of the peaks that tie for highest, the one at the least `distance` from the mean.

    The fringes of one binary outcome all fit equally well. Which is highest is then noise in the
    calibration, and the central one has the least expected error.
    """
    xp = namespace(log)
    padded = xp.pad(log, ((0, 0), (1, 1)), constant_values=-np.inf)
    peak = (log >= padded[:, :-2]) & (log >= padded[:, 2:])
    tied = peak & (log > -PEAK_TIE)
    return _highest(xp.where(tied, -distance, -np.inf))[0]


def spread_about(
    tables: Tables, counts: Float[Tensor, "batch S K"], centre: Float[Tensor, "batch P"]
) -> Float[Tensor, "batch P"]:
    return (probability(tables, counts)[:, None] * _offsets(tables, centre) ** 2).sum(-1)


def mass_above(
    tables: Tables, counts: Float[Tensor, "batch S K"], cell: Int[Tensor, " batch"]
) -> Float[Tensor, " batch"]:
    """The probability of all θ denser than the cell: the lowest level whose region holds it."""
    xp, log = namespace(counts), log_density(tables, counts)
    here = xp.take_along_axis(log, cell[:, None], axis=1)
    return xp.where(log > here + TIE, normalise(tables, log), 0).sum(-1)
