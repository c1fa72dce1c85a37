"""From the fit of one setting to the density of a later shot: its scales, and its tails."""

import numpy as np
from scipy.special import stdtrit

from jbpe.calibration.fitted_setting import FittedSetting
from jbpe.core.arrays import spread_rows
from jbpe.core.tails import (
    NU_RANGE,
    ROWS_FOR_QUANTILES,
    usual_loss,
)
from jbpe.model.penalised import Penalised
from jbpe.model.surface import SurfaceScan

FEW_ROWS = 20  # cannot show what losses are usual
LEAST_NU = 8.0  # from few residuals: heavier tails would set the std, so the scale grows instead
HEAVIEST_NU = 3.0  # likewise, of the noise itself
UPPER_TAIL = 0.975  # the quantile that this keeps
GLITCH = 7.0  # scales, beyond which a reading does not count towards a mean


def stretch(dof: float, nu: float) -> float:
    """The factor on a scale², with which ν gives the 95% region of so many degrees of freedom."""
    return float(stdtrit(dof, UPPER_TAIL) / stdtrit(nu, UPPER_TAIL)) ** 2


def response_of(fitted: FittedSetting) -> Penalised:
    """1 / ν is the sum of that of the noise itself, and of that from which its size is known."""
    setting, task, groups = fitted.setting, fitted.setting.task, fitted.setting.groups
    (heavy, factor), size = fitted.tails, setting.values.shape[1]
    distance = fitted.residuals.distance[fitted.residuals.shows_noise] / factor
    distance = distance[spread_rows(len(distance), ROWS_FOR_QUANTILES)]
    known_nu = float(np.clip(fitted.found.dof, LEAST_NU, NU_RANGE[1]))
    nu = max(1 / (1 / heavy + 1 / known_nu), np.clip(heavy, HEAVIEST_NU, LEAST_NU))
    of_noise = factor * stretch(1 / (1 / heavy + 1 / fitted.found.dof), nu)
    # Weights that follow the residuals overstate what the rows tell.
    efficiency = (heavy + size) / (heavy + size + 2) if np.ndim(setting.tail_weight) else 1
    of_error = stretch(fitted.found.dof, known_nu) / efficiency
    usual = distance[distance <= size * GLITCH**2]
    variance = usual.mean() * factor / size if usual.any() else 1.0
    places = task.places(setting.source, groups.group, groups.weight)
    return Penalised(
        fitted.ensemble,
        setting.levels,
        wraps=tuple(task.frame.wraps.tolist()),
        noise_factor=of_noise * setting.growth,
        error_factor=of_error * setting.growth,
        nu=float(nu),
        residual_dof=known_nu,
        averaged=max(float(variance * stretch(fitted.found.dof, known_nu) / of_noise), 1.0),
        loss=usual_loss(distance, nu, size) if len(distance) > FEW_ROWS else None,
        stated_error=task.stated_error(setting.index),
        scan=SurfaceScan(*places, groups.points, groups.effective_shots[None], np.ones(size)),
        pool=setting.pool,
        pools=len(setting.rows.points),
    )
