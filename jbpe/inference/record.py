"""The shots of a belief, which come one at a time, in constant memory."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jbpe.calibration.table import Calibration
from jbpe.data.labels import Label
from jbpe.errors import InputError
from jbpe.inference.conditions import divided
from jbpe.inference.estimation import stated_errors
from jbpe.inference.goodness_of_fit import GoodnessOfFit, OfCounts, OfReadings, Untested
from jbpe.inference.run_means import RunMeans, summarised
from jbpe.inference.runs import CountedRuns, MeasuredRuns, require_mostly_seen
from jbpe.inference.shots import Shots
from jbpe.inference.statistics import are_familiar

RECENT = 500  # readings, at least, that are kept whole to test for a changed sensor


class Shot(NamedTuple):
    """As `steps.update` takes it."""

    value: int | np.ndarray
    error: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Record(ABC):
    calibration: Calibration

    @abstractmethod
    def after(
        self,
        outcome: Label | ArrayLike,
        setting: int,
        error: ArrayLike | None,
        monitor: ArrayLike | None,
        exposure: ArrayLike | None,
    ) -> tuple["Record", Shot | None]:
        """With one more shot; and that shot, unless the scan never had its outcome."""

    @property
    @abstractmethod
    def effective_shots(self) -> float:
        """In the scan's usual shots."""

    @abstractmethod
    def means(self) -> tuple[RunMeans, int]:
        """Also the shots that carry no weight."""

    @abstractmethod
    def goodness_of_fit(self) -> GoodnessOfFit: ...

    def require_mostly_seen(self) -> None:  # noqa: B027
        """Only labels can be misspelt."""


@dataclass(frozen=True, eq=False)
class CountRecord(Record):
    table: Int[np.ndarray, "1 S K"]
    unseen: int = 0

    def after(
        self,
        outcome: Label | ArrayLike,
        setting: int,
        error: ArrayLike | None,
        monitor: ArrayLike | None,
        exposure: ArrayLike | None,
    ) -> tuple["CountRecord", Shot | None]:
        if error is not None:
            raise InputError("this calibration counts outcomes, so leave out the errors")
        column = self.calibration.outcome_index(outcome)
        if column is None or not self.calibration.seen[setting, column]:
            return replace(self, unseen=self.unseen + 1), None
        table = self.table.copy()
        table[0, setting, column] += 1
        return replace(self, table=table), Shot(column)

    @property
    def effective_shots(self) -> float:
        return float(self.table.sum() + self.unseen)

    def means(self) -> tuple[RunMeans, int]:
        runs = CountedRuns(self.calibration, self.table, np.array([self.unseen]))
        return runs.means()[0], self.unseen

    def goodness_of_fit(self) -> GoodnessOfFit:
        return OfCounts(self.table)

    def require_mostly_seen(self) -> None:
        require_mostly_seen(self.calibration, self.unseen, int(self.effective_shots))


class Reading(NamedTuple):
    parts: np.ndarray
    setting: int
    error: float  # NaN if none is stated


@dataclass(frozen=True, eq=False)
class ReadingRecord(Record):
    """The latest readings as they came, and the sums of those before."""

    recent: tuple[Reading, ...] = ()
    sums: Float[np.ndarray, "1 S J"] | float = 0.0
    weights: Float[np.ndarray, "1 S"] | float = 0.0
    unseen: int = 0

    def after(
        self,
        outcome: Label | ArrayLike,
        setting: int,
        error: ArrayLike | None,
        monitor: ArrayLike | None,
        exposure: ArrayLike | None,
    ) -> tuple["ReadingRecord", Shot]:
        assert self.calibration.readout
        form, stated = self.calibration.readout.form, None
        if (parts := form.parts(cast(ArrayLike, outcome))).size != form.size:
            raise InputError(f"update takes one reading; got {parts.size // form.size}")
        if error is not None:
            given = np.reshape(error, (1, -1)).squeeze()[None]
            stated = stated_errors(self.calibration, given, (1, form.size))
        parts, stated = divided(self.calibration, parts.reshape(1, -1), stated, monitor, exposure)
        reading = Reading(
            np.array(parts).ravel(), setting, np.nan if stated is None else stated.item()
        )
        kept = self._summed(RECENT) if len(self.recent) == 2 * RECENT else self
        return replace(kept, recent=(*kept.recent, reading)), Shot(parts, stated)

    def _runs(self, readings: tuple[Reading, ...]) -> MeasuredRuns:
        assert self.calibration.readout
        size, count = self.calibration.readout.form.size, len(readings)
        parts = np.reshape([each.parts for each in readings], (count, size))
        setting = np.array([each.setting for each in readings], int)
        errors = np.array([each.error for each in readings])
        stated = errors if count and not np.isnan(errors).any() else None
        rows = Shots(parts, 0 * setting, setting, np.ones(count), stated)
        return MeasuredRuns(self.calibration, rows, 1)

    def _summed(self, count: int) -> "ReadingRecord":
        """With so many of its readings added to the sums."""
        means, unseen = replace(self, recent=self.recent[:count]).means()
        values, weights, _ = means.runs
        sums = values * weights[..., None]
        return ReadingRecord(self.calibration, self.recent[count:], sums, weights, unseen)

    @property
    def effective_shots(self) -> float:
        return float(np.sum(self.weights) + self._runs(self.recent).effective_shots[0])

    def means(self) -> tuple[RunMeans, int]:
        means, unseen = self._runs(self.recent).means()
        values, shots, run_times = means.runs
        sums = self.sums + values * shots[..., None]
        weights = self.weights + shots
        return summarised(self.calibration, sums, weights, run_times), self.unseen + int(unseen[0])

    def goodness_of_fit(self) -> GoodnessOfFit:
        if not self.recent:
            return Untested()
        rows = self._runs(self.recent).rows
        assert self.calibration.readout
        return OfReadings(rows.select(are_familiar(self.calibration.readout, rows)))


def empty_record(calibration: Calibration) -> Record:
    if calibration.readout:
        return ReadingRecord(calibration)
    return CountRecord(calibration, np.zeros((1, *calibration.seen.shape), int))
