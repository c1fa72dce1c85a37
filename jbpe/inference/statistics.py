"""The statistics of readings: each run's log-likelihood on the grid, and then its weight."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration.readout.readout import Readout
from jbpe.inference.drifting import DriftStatistics
from jbpe.inference.shots import Shots
from jbpe.model.likelihoods import Batch

PARTS_AT_ONCE = 2**19
KEPT_VALUES = 2**24  # more statistics than this are computed anew for each summary


class RunStatistics:
    """An array of (runs, S, n + 1) whose rows are computed when they are read."""

    def __init__(self, readout: Readout, shots: Shots, runs: int, cells: int) -> None:
        self.readout, self.shots = readout, shots
        self.shape = (runs, len(readout.densities), cells + 1)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Float[np.ndarray, "rows S n_and_1"]:
        first, stop, _ = rows.indices(len(self))
        shots = self.shots
        by_setting = []
        of_runs = slice(*np.searchsorted(shots.run, [first, stop]))
        for setting, density in enumerate(self.readout.densities):
            used = of_runs.start + np.flatnonzero(shots.setting[of_runs] == setting)
            errors = None if shots.errors is None else shots.errors[used]
            z = density.features(shots.parts[used])
            batch = Batch(z, shots.run[used] - first, shots.repeats[used], errors)
            by_setting.append(density.summed(batch, max(stop - first, 0)))
        return by_setting[0][:, None] if len(by_setting) == 1 else np.stack(by_setting, axis=1)


Statistics = np.ndarray | RunStatistics | DriftStatistics


def are_familiar(readout: Readout, shots: Shots) -> Bool[np.ndarray, " N"]:
    """Which readings are like the scan's. The others carry no weight."""
    familiar = np.empty(len(shots.run), bool)
    step = PARTS_AT_ONCE // readout.form.size + 1
    for first in range(0, len(familiar), step):
        block = slice(first, first + step)
        familiar[block] = readout.within_range(shots.parts[block])
        for setting, density in enumerate(readout.densities):
            rows = first + np.flatnonzero(familiar[block] & (shots.setting[block] == setting))
            familiar[rows] = density.is_familiar(density.features(shots.parts[rows]))
    return familiar


def of_readings(
    readout: Readout, shots: Shots, runs: int, cells: int
) -> tuple[Statistics, Bool[np.ndarray, " N"], Shots]:
    """Also which readings are familiar, and those."""
    familiar = are_familiar(readout, shots)
    # A copy, since these are read later, by when the caller may have filled its array anew.
    kept = shots.select(familiar)
    statistics = RunStatistics(readout, kept, runs, cells)
    return statistics[:] if np.prod(statistics.shape) <= KEPT_VALUES else statistics, familiar, kept


def take(statistics: Statistics, rows: Int[np.ndarray, " rows"]) -> Statistics:
    if isinstance(statistics, np.ndarray):
        return statistics[rows]
    if not isinstance(statistics, RunStatistics):
        return statistics.take(rows)
    shots = statistics.shots.of_runs(rows)
    cells = statistics.shape[-1] - 1
    return RunStatistics(statistics.readout, shots, len(rows), cells)
