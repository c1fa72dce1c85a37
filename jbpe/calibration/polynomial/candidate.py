"""The plainest candidate: polynomials, averaged by their evidence.

This is Bayesian model averaging (Hoeting et al. 1999).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.comparison import Leverage
from jbpe.calibration.details import FitSummary
from jbpe.calibration.groups import Groups
from jbpe.calibration.polynomial.setting import PolynomialSetting, fit_setting
from jbpe.calibration.readout.sample import count_levels
from jbpe.calibration.smooth.bad_points import FALSE_ALARM
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.shapes import Points

MOST_CURVES = 32  # parts or outcomes; more need the features that the smooth curves learn
MOST_VALUES = 2_000_000  # of a larger scan, the smooth curves are as good
PLAIN_DEGREE = 3.5  # on average over the members: up to a cubic


def _without_bad_points(
    task: Task, index: int, suspects: Points
) -> tuple[PolynomialSetting | None, Float[np.ndarray, "bad P"]]:
    """Points that another candidate left out, and a lone miss, stay out if eq. (17) has it so."""
    history = task.history
    is_suspect = task.is_among(suspects)[history.point] & (history.setting == index)
    setting = fit_setting(task, index, ~is_suspect)
    if setting and task.options.bad_points and (worst := setting.lone_miss) is not None:
        is_suspect |= (history.point == worst) & (history.setting == index)
        setting = fit_setting(task, index, ~is_suspect)
    if setting is None or not is_suspect.any():
        return setting, suspects[:0]
    rows, surface = history.select(is_suspect), setting.surface
    point, group = np.unique(rows.point, return_inverse=True)
    values = surface.features(rows.values) if surface.features else rows.values
    left_out = Groups(
        task.frame.to_unit(task.data.points[point]), point, group, values, rows.weight
    )
    mean, noise, error = surface(left_out.points)
    squares = (left_out.means - mean) ** 2 / (noise / left_out.effective_shots[:, None] + error)
    chance = fdtrc(surface.size, surface.nu, squares.mean(axis=1))
    is_bad = chance < FALSE_ALARM / len(setting.groups.points)
    if not is_bad.all():
        setting = fit_setting(task, index, ~np.isin(history.point, point[is_bad]))
    return setting, left_out.points[is_bad]


def fit_polynomials(task: Task, suspects: list[Points] | None) -> "PolynomialFit | None":
    """None for strings, long spectra and huge scans, and for too few points."""
    values = task.history.values
    if values.shape[1] > MOST_CURVES or values.size > MOST_VALUES:
        return None
    if task.form and (task.form.alphabet or count_levels(values)):
        return None
    suspects = suspects or [np.zeros((0, len(task.periods)))] * len(task.settings)
    settings, bad = zip(*(_without_bad_points(task, *each) for each in enumerate(suspects)))
    return PolynomialFit(task, list(settings), list(bad)) if all(settings) else None


@dataclass(frozen=True, eq=False)
class PolynomialFit(Candidate):
    settings: list[PolynomialSetting]
    left_out: list[Points]

    name = "polynomial"

    @cached_property
    def free(self) -> Calibration:
        return self._tabulated(is_final=False)

    def _tabulated(self, *, is_final: bool) -> Calibration:
        each = [
            setting.groups.repeats + 1 if self.task.form else setting.groups.effective_shots
            for setting in self.settings
        ]
        shots = [float(np.median(group_shots)) for group_shots in each]
        return self.task.tabulated(
            tuple(setting.surface for setting in self.settings), shots, is_final=is_final
        )

    @cached_property
    def calibration(self) -> Calibration:
        fits = [
            FitSummary(float(setting.leverage.values.sum()), tuple(setting.overdispersion.tolist()))
            for setting in self.settings
        ]
        return self.naming_bad_points(self._tabulated(is_final=True).detailing(fits=fits))

    @property
    def in_words(self) -> list[str]:
        return [setting.in_words for setting in self.settings]

    @property
    def values(self) -> Float[np.ndarray, "N J"]:
        """Also of the bad points, which other candidates may have kept."""
        history, parts = self.task.history, []
        for setting in self.settings:
            rows, scaling = np.flatnonzero(history.setting == setting.index), setting.scaling
            values = (
                scaling.features(history.values[rows])
                if scaling.features
                else 1.0 * history.values[rows]
            )
            values[np.searchsorted(rows, setting.source)] = (
                scaling.origin + scaling.unit * setting.groups.values
            )
            parts.append((rows, values))
        return self.task.gathered(parts)

    @property
    def richness(self) -> int:
        """A high degree is no plainer than a smooth curve, and rings where it is wrong."""
        return 0 if max(setting.degree for setting in self.settings) < PLAIN_DEGREE else 2

    @property
    def allows_for_visits(self) -> bool:
        return True

    @property
    def bad_points(self) -> list[Points]:
        return self.left_out

    @property
    def leverages(self) -> list[Leverage]:
        return [setting.leverage for setting in self.settings]

    def refitted(self, values: Float[np.ndarray, "N J"]) -> "PolynomialFit":
        def moved(setting: PolynomialSetting) -> PolynomialSetting:
            levels = setting.scaling.levels(values[setting.source, : len(setting.scaling.unit)])
            return replace(setting, groups=setting.groups._replace(values=levels))

        return replace(self, settings=[moved(setting) for setting in self.settings])
