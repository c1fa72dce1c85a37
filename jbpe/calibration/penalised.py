"""The candidate whose curves are the core's penalised regressions, averaged by their evidence."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.comparison import Leverage
from jbpe.calibration.details import FitSummary
from jbpe.calibration.fitted_setting import FittedSetting
from jbpe.calibration.learning import learn_setting
from jbpe.calibration.readout.sample import count_levels
from jbpe.calibration.response import response_of
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.calibration.words import in_words
from jbpe.model.penalised import Penalised
from jbpe.shapes import Points

MOST_CURVES = 32  # parts or outcomes; more need the features that the lattice and the kernel learn
MOST_VALUES = 2_000_000  # of a larger scan, those are as good
MOST_POINTS = 50_000  # of several parameters, which are not pooled; likewise


def fit_penalised(task: Task) -> "PenalisedFit | None":
    """None for strings, long spectra and huge scans, and for too few points."""
    values = task.history.values
    if values.shape[1] > MOST_CURVES or values.size > MOST_VALUES:
        return None
    if len(task.periods) > 1 and len(task.data.points) > MOST_POINTS:
        return None
    if task.form and (task.form.alphabet or count_levels(values)):
        return None
    settings = [fitted for index in task.settings if (fitted := learn_setting(task, index))]
    return PenalisedFit(task, settings) if len(settings) == len(task.settings) else None


@dataclass(frozen=True, eq=False)
class PenalisedFit(Candidate):
    settings: list[FittedSetting]

    name = "regression"

    @cached_property
    def responses(self) -> tuple[Penalised, ...]:
        return tuple(map(response_of, self.settings))

    def _tabulated(self, *, is_final: bool) -> Calibration:
        groups = [fitted.setting.groups for fitted in self.settings]
        shots = [each.repeats + 1 if self.task.form else each.effective_shots for each in groups]
        return self.task.tabulated(self.responses, [*map(np.median, shots)], is_final=is_final)

    @cached_property
    def free(self) -> Calibration:
        return self._tabulated(is_final=False)

    @cached_property
    def calibration(self) -> Calibration:
        fits = [
            FitSummary(float(fitted.leverage.values.sum()), tuple(fitted.overdispersion.tolist()))
            for fitted in self.settings
        ]
        return self.naming_bad_points(self._tabulated(is_final=True).detailing(fits=fits))

    @property
    def in_words(self) -> list[str]:
        return [in_words(fitted) for fitted in self.settings]

    @property
    def values(self) -> Float[np.ndarray, "N J"]:
        """Also of the bad points, which other candidates may have kept."""
        history, parts = self.task.history, []
        for setting in (fitted.setting for fitted in self.settings):
            rows, levels = np.flatnonzero(history.setting == setting.index), setting.levels
            values = 1.0 * history.values[rows]
            values = levels.features(values) if levels.features else values
            values[np.searchsorted(rows, setting.source)] = (
                levels.origin + levels.unit * setting.values
            )
            parts.append((rows, values))
        return self.task.gathered(parts)

    @property
    def richness(self) -> int:
        """Beyond polynomials and gauges, it is no plainer than the lattice or the kernel."""
        return 0 if all(each.is_polynomial or each.is_gauge for each in self.settings) else 2

    @property
    def allows_for_visits(self) -> bool:
        return True

    @cached_property
    def bad_points(self) -> list[Points]:
        history, bad = self.task.history, []
        for setting in (fitted.setting for fitted in self.settings):
            rows = np.setdiff1d(np.flatnonzero(history.setting == setting.index), setting.source)
            bad.append(
                self.task.frame.to_unit(self.task.data.points[np.unique(history.point[rows])])
            )
        return bad

    @property
    def leverages(self) -> list[Leverage]:
        return [fitted.leverage for fitted in self.settings]

    def refitted(self, values: Float[np.ndarray, "N J"]) -> "PenalisedFit":
        def moved(fitted: FittedSetting) -> FittedSetting:
            setting = fitted.setting
            levels = setting.levels(values[setting.source, : setting.values.shape[1]])
            return FittedSetting.of(replace(setting, values=levels)) or fitted

        return replace(self, settings=[moved(fitted) for fitted in self.settings])
