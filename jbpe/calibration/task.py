"""A scan with all that the user said of it: what every candidate model starts from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration.comparison import SAME_POINT
from jbpe.calibration.drift.history import History, history_of_scan, order_in_time
from jbpe.calibration.lab_formula import LabFormula, Written
from jbpe.calibration.options import Options
from jbpe.calibration.readout.detection import Limits
from jbpe.calibration.readout.sample import reading_bounds, row_errors
from jbpe.calibration.table import Calibration, Labels
from jbpe.calibration.tabulation import ReadingBounds, tabulate
from jbpe.data.readings import Form, Readings, Scan
from jbpe.errors import InputError
from jbpe.grid import Frame
from jbpe.model.model import Model, Responses
from jbpe.shapes import Points

SUM_TOLERANCE = 0.05  # a formula's probabilities may leave out rare outcomes


@dataclass(frozen=True, eq=False)
class Task:
    data: Scan
    periods: tuple[float, ...]
    seed: int
    progress: bool | None
    options: Options
    formula: Written | None
    limits: Limits | None  # of the detector

    @cached_property
    def frame(self) -> Frame:
        return Frame.around(self.data.measured_points, self.periods)

    @cached_property
    def history(self) -> History:
        return history_of_scan(self.data)

    @cached_property
    def group(self) -> Int[np.ndarray, " N"]:
        """Of each row of the history: its visit, if visits have repeats; otherwise its point."""
        history = self.history
        visit = history.visit
        repeats = np.unique(visit * len(self.settings) + history.setting, return_counts=True)[1]
        has_repeats = np.median(repeats if self.form else np.bincount(visit, history.weight)) > 1
        return visit if has_repeats else history.point

    def is_among(self, places: Points) -> Bool[np.ndarray, " points"]:
        """Which of the scan's points lie at these places, which run from 0 to 1."""
        points = self.frame.to_unit(self.data.points)
        is_listed = np.zeros(len(self.data.points), bool)
        for place in places:
            is_listed |= (abs(points - place) < SAME_POINT).all(axis=1)
        return is_listed

    @property
    def settings(self) -> range:
        return range(len(self.data.settings or [None]))

    @property
    def form(self) -> Form | None:
        """Of a reading; None for counts."""
        return self.data.form if isinstance(self.data, Readings) else None

    @cached_property
    def reading_bounds(self) -> ReadingBounds:
        return reading_bounds(self.data.parts) if isinstance(self.data, Readings) else None

    def stated_error(self, setting: int) -> float | None:
        """The rms of the lab's errors: that of a row of weight 1."""
        data = self.data
        if not isinstance(data, Readings) or data.part_errors is None:
            return None
        errors = row_errors(data.part_errors)[data.setting_of_row == setting]
        return float(np.sqrt(np.mean(errors**2)))

    def gathered(
        self, parts: Sequence[tuple[Int[np.ndarray, " _rows"], Float[np.ndarray, "_rows _J"]]]
    ) -> Float[np.ndarray, "N J"]:
        """Each setting's values at their rows of the history; NaN where a fit skipped a row."""
        width = max(values.shape[1] for _, values in parts)
        whole = np.full((len(self.history.times), width), np.nan)
        for rows, values in parts:
            whole[rows] = np.pad(values, ((0, 0), (0, width - values.shape[1])))
        return whole

    def places(
        self,
        rows: Int[np.ndarray, " N"],
        group: Int[np.ndarray, " N"],
        weight: Float[np.ndarray, " N"],
    ) -> tuple[tuple[int, ...], np.ndarray, np.ndarray, np.ndarray]:
        """For a refit, which takes values as the scan has them and not in the order of time: their
        shape, and for these rows of the history their places, groups and shares of a group."""
        data, history = self.data, self.history
        if isinstance(data, Readings):
            source = np.arange(len(data.theta))[order_in_time(data)][rows]
            return data.parts.shape, source, group, weight / np.bincount(group, weight)[group]
        cells = history.point[rows] * len(self.settings) + history.setting[rows]
        cells, first = np.unique(cells, return_index=True)
        return data.counts.shape, cells, group[first], np.ones(len(cells))

    def model(self, responses: Responses) -> Model:
        outcomes = None if self.form else np.arange(len(Labels.of(self.data).outcomes))
        return Model(*self.frame, responses, outcomes, self.form)

    def tabulated(
        self, responses: Responses, shots: Sequence[float], *, is_final: bool = True
    ) -> Calibration:
        """`shots` are those at a usual point of each setting. Only final tables need be fine."""
        names, points = Labels.of(self.data), self.data.measured_points
        return tabulate(
            self.model(responses),
            names,
            points,
            self.periods,
            shots,
            self.reading_bounds,
            is_final=is_final,
        )

    @cached_property
    def lab(self) -> LabFormula | None:
        """The formula, once it is seen to return what the scan holds."""
        if self.formula is None:
            return None
        data = self.data
        middle = (len(data.settings),) if data.settings else ()
        one = data.form.shape if isinstance(data, Readings) else (len(data.outcomes),)
        shapes = [(*middle, *one), *([(*middle, 1), middle] if one in ((), (1,)) else [])]
        lab = LabFormula(self.formula, self.frame.to_theta, shapes, len(self.settings), False)
        values = lab(self.frame.to_unit(data.points), self.formula.guess)
        if isinstance(data, Readings):
            if values.shape[-1] != data.form.size:
                raise InputError("the formula must be complex if the readings are, and only then")
        elif (abs(values.sum(axis=-1) - 1) > SUM_TOLERANCE).any():
            raise InputError(
                "the formula must return the probabilities of all outcomes, which sum to 1"
            )
        return lab
