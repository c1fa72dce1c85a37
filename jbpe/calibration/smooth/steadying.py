"""Look for drift in a scan whose curves are learned, and learn them again without it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration.drift import screening
from jbpe.calibration.drift.history import History, Linearised
from jbpe.calibration.drift.learning import (
    FEWEST_ROWS,
    FEWEST_SHAPES,
    Search,
    basis_for,
    find_drift,
)
from jbpe.calibration.drift.levers import on_offer
from jbpe.calibration.drift.spectra import Prior
from jbpe.calibration.options import Options
from jbpe.calibration.signal import Signal, signal_of_fit
from jbpe.calibration.smooth import setting
from jbpe.calibration.smooth.located import ChosenLocated
from jbpe.calibration.smooth.setting import Setting
from jbpe.calibration.table import Fit
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan
from jbpe.data.times import ROWS
from jbpe.grid import Frame
from jbpe.model.drift import SHAPES, Basis
from jbpe.model.likelihoods import nearest
from jbpe.precision import in_float64

MOSTLY = 0.9
SLOPE_STEP = 0.01  # of the range: a score need only point the right way


@dataclass
class Rows(ABC):
    """A scan's rows, and what each setting has learned from them."""

    frame: Frame
    options: Options
    found: list[Setting]

    @property
    @abstractmethod
    def history(self) -> History: ...

    @cached_property
    def basis(self) -> Basis:
        return basis_for(self.history.times, self.frame)

    @cached_property
    def one_sweep(self) -> bool:
        return screening.is_one_sweep(self.basis, self.history)

    @abstractmethod
    def may_be_in_order(self) -> bool:
        """For a scan without times."""

    @abstractmethod
    def relearn(self, values: Float[np.ndarray, "N J"]) -> list[Setting]: ...

    def may_matter(self) -> bool:
        """Whether a drift could move an estimate at all."""
        return True

    def _is_good(
        self,
        points: Float[np.ndarray, "d P"],
        point: Int[np.ndarray, " N"],
        own: Int[np.ndarray, " N"],
    ) -> Bool[np.ndarray, " N"]:
        unit: np.ndarray = self.frame.to_unit(points)[:, None]
        bad = [np.any(np.all(abs(unit - each.bad) < 1e-12, axis=2), axis=1) for each in self.found]
        return ~np.stack(bad)[own, point]


@dataclass
class CountedRows(Rows):
    data: CalibrationData

    @cached_property
    def history(self) -> History:
        data, visits = self.data, self.data.visits
        assert visits
        times = data.stamps.seconds if data.stamps else np.arange(len(visits.point), dtype=float)
        order = np.argsort(times, kind="stable")
        row, own = np.nonzero(visits.counts[order].sum(axis=2))
        counts, point = visits.counts[order[row], own], visits.point[order[row]]
        weight = counts.sum(axis=1) * self._is_good(data.points, point, own)
        shares = counts / counts.sum(axis=1, keepdims=True)
        self.shots = counts.sum(axis=1, keepdims=True)
        return History(times[order[row]], data.points[point], point, own, shares, 1.0 * weight)

    def may_be_in_order(self) -> bool:
        """Rows of one outcome each are a table in long form."""
        return bool(np.mean(self.history.values.max(axis=1) == 1) < MOSTLY)

    def relearn(self, values: Float[np.ndarray, "N J"]) -> list[Setting]:
        given, rows = self.data.table, self.history
        np.add.at(table := np.zeros(given.shape), (rows.point, rows.setting), values * self.shots)
        table = np.where((table > 0).any(axis=0), table.clip(0), given) * self.data.seen
        table *= given.sum(axis=2, keepdims=True) / (table.sum(axis=2, keepdims=True) + 1e-300)
        points = self.frame.to_unit(self.data.points)
        return [
            setting.of_counts(points, own, self.frame.wraps, self.options)
            for own in table.swapaxes(0, 1)
        ]


@dataclass
class MeasuredRows(Rows):
    data: Readings

    @cached_property
    def _fits(self) -> list[ChosenLocated]:
        return [own.means for own in self.found if isinstance(own.means, ChosenLocated)]

    @cached_property
    def _order(self) -> Int[np.ndarray, " N"] | slice:
        stamps = self.data.stamps
        return np.argsort(stamps.values, kind="stable") if stamps else slice(None)

    @cached_property
    def history(self) -> History:
        data, count = self.data, len(self.data.theta)
        values = np.zeros((count, max(fit.values.shape[1] for fit in self._fits)))
        weight = 1.0 * self._is_good(data.points, data.point_of_row, data.setting_of_row)
        for fit in self._fits:
            values[fit.whole.source, : fit.values.shape[1]] = fit.values
            if (errors := fit.whole.errors) is not None:
                weight[fit.whole.source] *= np.mean(errors**2) / errors**2
        times = data.stamps.seconds if data.stamps else np.arange(count, dtype=float)
        point = data.point_of_row
        whole = History(times, data.points[point], point, data.setting_of_row, values, weight)
        return whole.select(self._order)

    def may_be_in_order(self) -> bool:
        rows, parts = screening.bursts(len(self.data.theta)), self.data.parts
        fingerprint = parts[rows] @ 0.6 ** np.linspace(
            0, min(parts.shape[1] - 1, 40), parts.shape[1]
        )
        return not screening.is_sorted_by_value(self.history.select(rows), fingerprint)

    def may_matter(self) -> bool:
        """Cells read θ from which cloud a reading is in, and a small drift of the clouds leaves
        that alone. A drift model reads means, and would lose this; so their own scores decide."""
        if any(own.chosen is own.means for own in self.found):
            return True
        rows = screening.bursts(len(self.data.theta))
        history = self.history.select(rows)
        parts = self.data.parts[np.arange(len(self.data.theta))[self._order][rows]]
        scores: np.ndarray = np.zeros(history.points.shape)
        for index, own in enumerate(self.found):
            points, point = np.unique(
                history.points[here := history.setting == index], axis=0, return_inverse=True
            )
            response = own.chosen.response
            for axis, step in enumerate(SLOPE_STEP * np.eye(scores.shape[1])):
                after, before = (
                    response.at((self.frame.to_unit(points) + x).clip(0, 1)) for x in (step, -step)
                )
                cell = nearest(after.centres, after.features(parts[here]))  # type: ignore[union-attr]
                scores[here, axis] = (after.log_probability - before.log_probability)[cell, point]  # type: ignore[union-attr]
        unit = np.broadcast_to(np.eye(scores.shape[1]), (*scores.shape, scores.shape[1]))
        seen = Linearised(scores, unit, scores[:, 0] ** 2)
        return bool(
            screening.correlation_scores(history, seen, trust_curves=not self.one_sweep).max() > 1
        )

    def relearn(self, values: Float[np.ndarray, "N J"]) -> list[Setting]:
        as_given = np.empty_like(values)
        as_given[self._order] = values
        return [
            setting.of_features(own, as_given[fit.whole.source, : fit.values.shape[1]])
            for own, fit in zip(self.found, self._fits)
        ]


def rows_of(data: Scan, frame: Frame, options: Options, found: list[Setting]) -> Rows | None:
    """None if the rows have no order from which drift could be learned."""
    rows: Rows
    if isinstance(data, Readings):
        rows = MeasuredRows(frame, options, found, data)
    elif data.visits:
        rows = CountedRows(frame, options, found, data)
    else:
        return None
    times = rows.history.times
    usable = len(times) >= FEWEST_ROWS and np.ptp(times) > 0
    return rows if usable and (data.stamps or rows.may_be_in_order()) else None


@in_float64
def steadied(
    rows: Rows, scan: Scan, seed: int, tabulated: Callable[[list[Setting]], Fit]
) -> tuple[list[Setting], Search] | None:
    """The settings without their drift, and the search that found it. None for a steady sensor."""
    if not rows.may_matter():
        return None
    history, found = rows.history, rows.found
    tables = tabulated(found)
    detail = max(own.means.observations.leverage.sum(axis=1).max() for own in found)
    shapes = int(np.clip(np.ceil(detail), FEWEST_SHAPES, SHAPES))
    prior = Prior(rows.basis, len(history.times), shapes, rows.one_sweep)
    signal, names = signal_of_fit(tables), [quantity.name for quantity in scan.quantities]
    offer = on_offer(signal, tables.readout, getattr(scan, "outcomes", ()), names)
    clock = scan.stamps.clock if scan.stamps else ROWS
    search = Search(history, signal, offer, prior, clock, np.random.default_rng(seed))

    def refit(values: Float[np.ndarray, "N J"]) -> Signal:
        nonlocal found
        found = rows.relearn(values)
        return signal_of_fit(tabulated(found))

    return (found, search) if find_drift(search, refit) else None
