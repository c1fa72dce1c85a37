"""Which smooth candidates are worth fitting. A screen may skip one; only the referee adopts one."""

from dataclasses import replace

import numpy as np

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.fitted_setting import FittedSetting
from jbpe.calibration.kernel import candidate as kernel
from jbpe.calibration.kernel.features import MOST_FEATURES
from jbpe.calibration.kernel.photons import fit_photons, may_count_photons
from jbpe.calibration.penalised import PenalisedFit
from jbpe.calibration.readout.cells import MOST_CELLS, may_serve
from jbpe.calibration.readout.sample import FEW_PARTS, count_levels
from jbpe.calibration.smooth.lattice import fit_lattice
from jbpe.calibration.task import Task
from jbpe.data.readings import Readings, as_string_readings

POINTS_A_PART = 2  # from which the kernel can learn how the noise of the parts is correlated
MOST_COUNTED = 500_000  # readings, each of which takes a number for every cell
COLLINEAR = 0.9  # the correlation of two parameters, beyond which a length for each is ill defined


def smooth_candidates(task: Task, *, is_detector_stated: bool) -> list[Candidate]:
    """The first is the one that the others must beat."""
    candidates = _with_detector(task, is_detector_stated=is_detector_stated)
    if candidates and not is_detector_stated and may_count_photons(task):
        return [*candidates, fit_photons(task)]
    return candidates


def leaves_nothing_to_try(plain: PenalisedFit) -> bool:
    """Of a gauge: one reading that plainly rises or falls, by more than cells could follow. Other
    curves could only ring there, which the referee would take for sharpness."""
    task = plain.task
    if not task.form or task.form.size > 1 or task.limits or may_count_photons(task):
        return False

    def suits_cells(fitted: FittedSetting) -> bool:
        mean, noise, _ = fitted.ensemble.surface(fitted.setting.rows.points)
        return may_serve(len(fitted.setting.source), mean.T, noise.T)

    return all(fitted.is_gauge and not suits_cells(fitted) for fitted in plain.settings)


def _with_detector(task: Task, *, is_detector_stated: bool) -> list[Candidate]:
    """A detector makes the parts count as independent. Many parts may lose more by that than they
    gain, so they are first fitted without it.
    """
    if not (task.limits and len(task.limits.low) > FEW_PARTS):
        return _by_basis(task)
    if is_detector_stated:
        return [kernel.fit_kernel(task)] if _suits_kernel(task) else _by_basis(task)
    candidates = _by_basis(replace(task, limits=None))
    # Beyond a rail the curves follow their own guess, which the points must be able to test.
    plain = candidates[-1] if candidates else None
    if isinstance(plain, kernel.GaussianProcess) and not plain.is_barely_sampled:
        behind = kernel.fit_kernel(task)
        return candidates if behind.is_barely_sampled else [*candidates, behind]
    return candidates


def _by_basis(task: Task) -> list[Candidate]:
    count = len(task.periods)
    has_many_parts = task.form is not None and task.form.size > FEW_PARTS
    if (count == 1 and not has_many_parts) or not _suits_kernel(task):
        return [fit_lattice(task)] if count <= 2 else []
    if count == 1:  # the lattice learns its features from the scan, which a short one cannot afford
        return [fit_lattice(task), kernel.fit_kernel(task)]
    quick = kernel.fit_kernel(task)
    if not quick.is_strained:
        return [quick]
    if count == 2:
        return [quick, fit_lattice(task)]
    return [quick, quick.in_cells()] if _suits_cells(task, quick) else [quick]


def _suits_cells(task: Task, fit: kernel.GaussianProcess) -> bool:
    """Counts know nothing of a formula for the readings' mean, nor of the lab's errors."""
    if not task.form or task.formula or task.stated_error(0):
        return False
    return len(task.history.times) <= MOST_COUNTED and fit.values.shape[1] <= max(MOST_CELLS)


def _suits_kernel(task: Task) -> bool:
    """Up to two parameters, the lattice holds a sharper formula and learns nonlinear features."""
    data, count = task.data, len(task.periods)
    if (points := len(data.measured_points)) > count > 2:
        kernel.require_independent(data)
    if points < kernel.fewest_points(count):
        return False
    if count > 2:
        return True
    history = task.history
    sizes = [len(np.unique(history.point[history.setting == index])) for index in task.settings]
    if min(sizes) <= count:
        return False
    if task.formula or (count == 2 and abs(np.corrcoef(data.measured_points.T)[0, 1]) > COLLINEAR):
        return False
    if isinstance(data, Readings):
        is_short = data.form.size <= min(MOST_FEATURES, points / POINTS_A_PART)
        return is_short and not count_levels(data.parts)
    return not (task.options.letters and as_string_readings(data))
