"""A batch of runs, once their shots are parsed. Past this, nothing asks what kind they are."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jbpe import limits
from jbpe.calibration.table import Calibration
from jbpe.errors import InputError, listing, within_limit
from jbpe.inference import run_means, statistics
from jbpe.inference.goodness_of_fit import GoodnessOfFit, OfCounts, OfReadings
from jbpe.inference.run_means import RunMeans
from jbpe.inference.shots import Shots, When

Tallies = Int[np.ndarray, " runs"]


class OnGrid(NamedTuple):
    statistics: statistics.Statistics
    goodness_of_fit: GoodnessOfFit
    unseen: Tallies


@dataclass(frozen=True, eq=False)
class Runs(ABC):
    calibration: Calibration

    @property
    @abstractmethod
    def shots(self) -> Tallies:
        """All of them, the unseen ones too."""

    @property
    def effective_shots(self) -> Float[np.ndarray, " runs"]:
        """In the scan's usual shots."""
        return 1.0 * self.shots

    @property
    @abstractmethod
    def times(self) -> Float[np.ndarray, " N"] | None:
        """In seconds, if a drift can use them."""

    @property
    def is_split(self) -> Bool[np.ndarray, " runs"]:
        """Whether a run's shots are not all alike, so that the grid's tables cannot weigh them."""
        return np.zeros(len(self.shots), bool)

    @abstractmethod
    def take(self, rows: Int[np.ndarray, " rows"]) -> "Runs":
        """The rows rise."""

    @abstractmethod
    def on_grid(self) -> OnGrid:
        """For the exact likelihood of every shot."""

    @abstractmethod
    def means(self) -> tuple[RunMeans, Tallies]:
        """For a likelihood at any θ; and the shots that carry no weight."""


def require_mostly_seen(calibration: Calibration, unseen: int, shots: int) -> None:
    if 2 * unseen > shots:
        known = [o for o, seen in zip(calibration.outcomes, calibration.seen.sum(0)) if seen]
        raise InputError(
            f"{unseen} of {shots} shots have an outcome never seen in calibration; "
            f"the known outcomes are {listing(known, 20)}"
        )


@dataclass(frozen=True, eq=False)
class CountedRuns(Runs):
    table: Int[np.ndarray, "runs S K"]  # of outcomes that the scan had
    unseen: Tallies
    when: When | None = None

    @classmethod
    def of(
        cls, calibration: Calibration, table: np.ndarray, unknown: ArrayLike, when: When | None
    ) -> "CountedRuns":
        """From (..., S, K) counts, which it takes over, and the shots of no known outcome."""
        table = table.reshape(-1, *table.shape[-2:])
        unseen = table[:, ~calibration.seen].sum(axis=1, dtype=np.int64) + np.ravel(unknown)
        table[:, ~calibration.seen] = 0
        runs = cls(calibration, table, unseen, when)
        require_mostly_seen(calibration, int(unseen.sum()), int(runs.shots.sum()))
        return runs

    @cached_property
    def shots(self) -> Tallies:
        return self.table.sum(axis=(1, 2), dtype=np.int64) + self.unseen

    @property
    def times(self) -> Float[np.ndarray, " N"] | None:
        return None if self.when is None else self.when.times

    def take(self, rows: Int[np.ndarray, " rows"]) -> "CountedRuns":
        when = self.when and self.when.of_runs(rows)
        return CountedRuns(self.calibration, self.table[rows], self.unseen[rows], when)

    def on_grid(self) -> OnGrid:
        return OnGrid(self.table, OfCounts(self.table), self.unseen)

    def means(self) -> tuple[RunMeans, Tallies]:
        return run_means.of_counts(self.calibration, self.table, self.when), self.unseen


@dataclass(frozen=True, eq=False)
class MeasuredRuns(Runs):
    rows: Shots
    count: int  # of runs; some may have no row

    def _tallies(self, is_counted: Bool[np.ndarray, " N"] | bool) -> Tallies:
        counted = self.rows.repeats * is_counted
        return np.bincount(self.rows.run, counted, self.count).astype(np.int64)

    @cached_property
    def shots(self) -> Tallies:
        return self._tallies(True)

    @property
    def effective_shots(self) -> Float[np.ndarray, " runs"]:
        rows, readout = self.rows, self.calibration.readout
        assert readout
        each = rows.repeats * readout.densities[0].effective_shots(rows.errors, len(rows.run))
        return np.bincount(rows.run, each, self.count)

    @property
    def times(self) -> Float[np.ndarray, " N"] | None:
        return self.rows.times

    def take(self, rows: Int[np.ndarray, " rows"]) -> "MeasuredRuns":
        return MeasuredRuns(self.calibration, self.rows.of_runs(rows), len(rows))

    def on_grid(self) -> OnGrid:
        readout, cells = self.calibration.readout, len(self.calibration.prior)
        assert readout
        sums, is_familiar, kept = statistics.of_readings(readout, self.rows, self.count, cells)
        return OnGrid(sums, OfReadings(kept), self._tallies(~is_familiar))

    def means(self) -> tuple[RunMeans, Tallies]:
        means, is_familiar = run_means.of_readings(self.calibration, self.rows, self.count)
        return means, self._tallies(~is_familiar)


def runs_of(calibration: Calibration, rows: Shots, count: int) -> Runs:
    if calibration.readout:
        return MeasuredRuns(calibration, rows, count)
    shape = (count, len(calibration.seen), len(calibration.outcomes) + 1)
    within_limit("runs x settings x outcomes", np.prod(shape, dtype=float), limits.READING_VALUES)
    table = np.zeros(shape, np.int64)
    np.add.at(table, (rows.run, rows.setting, rows.parts[:, 0]), rows.repeats.astype(np.int64))
    is_in_order = rows.times is not None or (rows.repeats == 1).all()
    when = When(rows.times, rows.run, rows.repeats) if is_in_order else None
    return CountedRuns.of(calibration, table[..., :-1], table[..., -1].sum(axis=1), when)
