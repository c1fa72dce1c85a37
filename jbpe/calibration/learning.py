"""Learn one setting on the core: its levels, its bad points, its features and its tails."""

from dataclasses import replace

import numpy as np

from jbpe.calibration import levels as scaling
from jbpe.calibration.bad_points import bad_repeats, overloads, without_misprints
from jbpe.calibration.fitted_setting import FittedSetting
from jbpe.calibration.readout.sample import LARGEST
from jbpe.calibration.readout.whitening import whitening
from jbpe.calibration.setting import Setting
from jbpe.calibration.task import Task
from jbpe.core.tails import (
    log_cost_of_weights,
    tail_weights,
)
from jbpe.model.penalised import Levels

HEAVY_NU, REWEIGHTINGS = 8.0, 3  # lighter tails leave the weights as good as they are
HOPELESS = 10.0  # nats behind Gaussian noise, from which no further reweighting is tried


def _without_misprints(fitted: FittedSetting) -> FittedSetting:
    setting, pool = fitted.setting, fitted.setting.pool_of_row
    visit = setting.task.history.visit[setting.source]
    some_visit = np.empty(len(setting.rows.points), int)
    some_visit[pool] = visit
    is_revisited = np.bincount(pool, visit != some_visit[pool]) > 0
    found, is_out = without_misprints(setting.rows, is_revisited, setting.search, fitted.found)
    if not is_out.any():
        return fitted
    kept = setting.select(~is_out[pool])
    if setting.is_pooled:  # the pools are drawn anew
        return FittedSetting.of(kept) or fitted
    return FittedSetting(kept, found)


def _whitened(fitted: FittedSetting) -> Setting:
    """With features whose residuals are white."""
    setting, groups = fitted.setting, fitted.setting.groups
    assert setting.levels.features
    mean = fitted.found.mean([fit.curve.mean(groups.points) for fit in fitted.found.fits])
    residual = (groups.means - mean) * np.sqrt(groups.effective_shots)[:, None]
    unfitted = (1 - fitted.leverage_of_groups.mean(axis=1)).clip(1e-9)
    matrix, growth = whitening(groups, residual, unfitted)
    size = matrix.shape[1]
    return replace(
        setting,
        values=setting.values @ matrix,
        levels=Levels(setting.levels.features.then(matrix), np.zeros(size), np.ones(size)),
        whitened_dof=(size - 1) * float(unfitted.sum()),
        growth=float(np.mean(growth**2)),
    )


def _log_evidence(fitted: FittedSetting) -> float:
    """As a density of the rows, so that it can be compared between weights."""
    groups = fitted.setting.groups
    jacobian = np.log(groups.weight).sum() - np.log(fitted.setting.rows.shots).sum()
    return fitted.found.log_evidence + groups.values.shape[1] * float(jacobian) / 2


def _under_heavy_tails(gaussian: FittedSetting) -> FittedSetting:
    """With less weight on the rows that lie far out, if that has more evidence. A roughness or a
    noise that follows θ could have swallowed those, so the steady fit is asked too."""
    setting, found = gaussian.setting, gaussian.found
    steady = FittedSetting(setting, found._replace(fits=[found.steady], probability=np.ones(1)))
    now = gaussian if setting.is_pooled else min(steady, gaussian, key=lambda each: each.tails[0])
    best, most, size = gaussian, _log_evidence(gaussian), setting.values.shape[1]
    for _ in range(REWEIGHTINGS):
        nu, factor = now.tails
        weight = tail_weights(now.residuals.distance / factor, nu, size)[:, 0]
        if nu >= HEAVY_NU or not (fitted := FittedSetting.of(replace(setting, tail_weight=weight))):
            break
        if setting.is_pooled:  # pools hide their rows from the evidence, and from the curve
            return fitted
        merit, now = _log_evidence(fitted) + log_cost_of_weights(weight, nu, size), fitted
        if merit < most - HOPELESS:
            break
        if merit > most:
            best, most = fitted, merit
    return best


def learn_setting(task: Task, index: int) -> FittedSetting | None:
    """None if nothing varies, or the points are too few."""
    history, may_drop = task.history, task.options.bad_points
    source = np.flatnonzero(history.setting == index)
    if task.form and may_drop:
        source = source[~overloads(history.values[source].astype(float).clip(-LARGEST, LARGEST))]
    values, weight = history.values[source].astype(float), history.weight[source]
    levels = scaling.of_parts(values) if task.form else scaling.of_frequencies(values, weight)
    if levels is None:
        return None
    values = levels(levels.features(values) if levels.features else values)
    setting = Setting(task, index, source, values, weight, levels)
    if may_drop:
        is_bad, group = bad_repeats(values, weight, setting.pool_of_row), setting.groups.group
        # A refit has counts only by point, so a bad row of them takes its point along.
        setting = setting.select(~(is_bad if task.form else np.isin(group, group[is_bad])))
    fitted = FittedSetting.of(setting)
    if fitted and may_drop:
        fitted = _without_misprints(fitted)
    if fitted and task.form and values.shape[1] > 1:
        fitted = FittedSetting.of(_whitened(fitted))
    return fitted and _under_heavy_tails(fitted)
