"""The statistics of readings: each run's log-likelihood on the grid, and then its weight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jbpe.calibration.readout.densities import Batch, Readout

KEPT_VALUES = 2**24  # more statistics than this are computed anew for each summary


class Shots(NamedTuple):
    """Readings of several runs, in the order of their runs."""

    parts: Shaped[np.ndarray, "N D"]
    run: Int[np.ndarray, " N"]
    setting: Int[np.ndarray, " N"]
    repeats: Float[np.ndarray, " N"]
    errors: Float[np.ndarray, " N"] | None = None


class RunStatistics:
    """An array of (runs, S, n + 1) whose rows are computed when they are read."""

    def __init__(self, readout: Readout, batches: Sequence[Batch], runs: int, cells: int) -> None:
        self.readout, self.batches = readout, batches
        self.shape = (runs, len(batches), cells + 1)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Float[np.ndarray, "rows S n_and_1"]:
        first, stop, _ = rows.indices(len(self))
        found = np.zeros((max(stop - first, 0), *self.shape[1:]))
        for setting, (density, batch) in enumerate(zip(self.readout.densities, self.batches)):
            part = batch.select(slice(*np.searchsorted(batch.run, [first, stop])))
            if len(part.z):
                found[:, setting] = density.summed(part._replace(run=part.run - first), len(found))
        return found


Statistics = np.ndarray | RunStatistics


def of_readings(
    readout: Readout, shots: Shots, runs: int, cells: int
) -> tuple[Statistics, Bool[np.ndarray, " N"]]:
    """Also which readings are like the scan's. The others carry no weight."""
    familiar = readout.within_range(shots.parts)
    batches = []
    for setting, density in enumerate(readout.densities):
        rows = np.flatnonzero(familiar & (shots.setting == setting))
        z = density.features(shots.parts[rows])
        familiar[rows] = known = density.is_familiar(z) if len(rows) else np.zeros(0, bool)
        errors = None if shots.errors is None else shots.errors[rows]
        batches.append(Batch(z, shots.run[rows], shots.repeats[rows], errors).select(known))
    statistics = RunStatistics(readout, batches, runs, cells)
    return (statistics[:] if np.prod(statistics.shape) <= KEPT_VALUES else statistics), familiar


def take(statistics: Statistics, rows: Int[np.ndarray, " rows"]) -> np.ndarray:
    if isinstance(statistics, np.ndarray):
        return statistics[rows]
    taken = [statistics[row : row + 1] for row in rows]
    return np.concatenate(taken) if taken else statistics[:0]
