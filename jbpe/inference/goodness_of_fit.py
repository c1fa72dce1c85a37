"""Do a run's shots fit the calibration at their MAP? Each kind of run has its own test."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Int, Real

from jbpe.calibration.table import Calibration
from jbpe.inference.fit_of_counts import p_value
from jbpe.inference.fit_of_readings import FitTest, p_values_of_readings
from jbpe.inference.run_means import RunMeans
from jbpe.inference.shots import Shots

GridCells = Int[np.ndarray, " runs"]


class GoodnessOfFit(Protocol):
    def take(self, rows: Int[np.ndarray, " rows"]) -> "GoodnessOfFit": ...

    def at(self, calibration: Calibration, mode: GridCells) -> FitTest: ...


class Untested:
    """Where θ has moved during the run, or some parameters are integrated out."""

    def take(self, rows: Int[np.ndarray, " rows"]) -> "Untested":
        return self

    def at(self, calibration: Calibration, mode: GridCells) -> FitTest:
        return FitTest(np.ones(len(mode)), np.zeros(len(mode), bool))


class OfCounts(NamedTuple):
    table: Real[np.ndarray, "runs S K"]

    def take(self, rows: Int[np.ndarray, " rows"]) -> "OfCounts":
        return OfCounts(self.table[rows])

    def at(self, calibration: Calibration, mode: GridCells) -> FitTest:
        return FitTest(p_value(calibration, self.table, mode), np.zeros(len(mode), bool))


class OfReadings(NamedTuple):
    shots: Shots

    def take(self, rows: Int[np.ndarray, " rows"]) -> "OfReadings":
        return OfReadings(self.shots.of_runs(rows))

    def at(self, calibration: Calibration, mode: GridCells) -> FitTest:
        return p_values_of_readings(calibration, self.shots, mode)


class OfMeans(NamedTuple):
    means: RunMeans

    def take(self, rows: Int[np.ndarray, " rows"]) -> "OfMeans":
        return OfMeans(self.means.take(rows))

    def at(self, calibration: Calibration, mode: GridCells) -> FitTest:
        chance = self.means.p_value(calibration.grid.points[mode])
        return FitTest(chance, np.zeros(len(mode), bool))
