"""Do a run's shots fit the calibration at their MAP? Each kind of run has its own test."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Int, Real

from jbpe.calibration.table import Calibration
from jbpe.inference.misfit import misfit_chance
from jbpe.inference.run_means import RunMeans
from jbpe.inference.shots import Shots
from jbpe.inference.strangeness import Strangeness, strangeness

Cells = Int[np.ndarray, " runs"]


class GoodnessOfFit(Protocol):
    def take(self, rows: Int[np.ndarray, " rows"]) -> "GoodnessOfFit": ...

    def at(self, calibration: Calibration, mode: Cells) -> Strangeness: ...


class Untested:
    """Where θ has moved during the run, or some parameters are integrated out."""

    def take(self, rows: Int[np.ndarray, " rows"]) -> "Untested":
        return self

    def at(self, calibration: Calibration, mode: Cells) -> Strangeness:
        return Strangeness(np.ones(len(mode)), np.zeros(len(mode), bool))


class OfCounts(NamedTuple):
    table: Real[np.ndarray, "runs S K"]

    def take(self, rows: Int[np.ndarray, " rows"]) -> "OfCounts":
        return OfCounts(self.table[rows])

    def at(self, calibration: Calibration, mode: Cells) -> Strangeness:
        return Strangeness(misfit_chance(calibration, self.table, mode), np.zeros(len(mode), bool))


class OfReadings(NamedTuple):
    shots: Shots

    def take(self, rows: Int[np.ndarray, " rows"]) -> "OfReadings":
        return OfReadings(self.shots.of_runs(rows))

    def at(self, calibration: Calibration, mode: Cells) -> Strangeness:
        return strangeness(calibration, self.shots, mode)


class OfMeans(NamedTuple):
    means: RunMeans

    def take(self, rows: Int[np.ndarray, " rows"]) -> "OfMeans":
        return OfMeans(self.means.take(rows))

    def at(self, calibration: Calibration, mode: Cells) -> Strangeness:
        chance = self.means.misfit_chance(calibration.grid.points[mode])
        return Strangeness(chance, np.zeros(len(mode), bool))
