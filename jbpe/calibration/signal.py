"""Whether a scan shows any response to θ, as one through a broken wire does not."""

import numpy as np
from scipy.special import chdtrc

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.comparison import BEYOND_MEANS
from jbpe.calibration.observation import observation_moments
from jbpe.core.arrays import spread_rows

MOST_ROWS = 2000
FEWEST_POINTS = 6  # with fewer, the noise is itself a guess
BY_CHANCE = 0.01  # that noise alone passes for a response


def silence(fit: Candidate) -> list[str]:
    """A warning, if the curves move no more than noise would move so many free ones:

    χ² = Σ weight (μ - ⟨μ⟩)ᵀ Σ⁻¹ (μ - ⟨μ⟩)
    """
    task = fit.task
    if len(task.data.points) < FEWEST_POINTS:
        return []
    if task.form and fit.allowance >= BEYOND_MEANS:  # its noise tells θ
        return []
    moments, chances = observation_moments(fit.free), []
    for setting, leverage in enumerate(fit.leverages):
        rows = np.flatnonzero(task.history.setting == setting)
        some = rows[spread_rows(len(rows), MOST_ROWS)]
        weight = task.history.weight[some] * len(rows) / len(some)
        at = moments.at_rest(setting, task.history.points[some])
        apart = at.mean - np.average(at.mean, axis=0, weights=weight)
        squares = weight @ (moments.whiten(apart[:, None], at) ** 2).sum(axis=(1, 2))
        chances.append(chdtrc(moments.dof[setting] * max(leverage.values.sum() - 1, 1), squares))
    if min(chances) * len(chances) < BY_CHANCE:
        return []
    subject = "the reading does" if task.form else "the outcomes do"
    return [f"{subject} not follow θ beyond the noise, so estimates will say little"]
