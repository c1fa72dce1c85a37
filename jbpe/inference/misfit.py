"""Do the shots fit the calibration at any θ?"""

import math
from functools import cache

import numpy as np

from jbpe.calibration.table import Calibration

FALSE_ALARM = 0.001


def deviance(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return 2 * (counts * np.log(np.maximum(counts, 1e-300) / expected) - counts + expected)


@cache
def _poisson_moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean and variance of one cell's deviance; those of χ² hold only for large counts."""
    expected, counts = np.geomspace(1e-9, 50, 200)[:, None], np.arange(150)
    log_factorial = np.cumsum(np.log(np.maximum(counts, 1)))
    chance = np.exp(counts * np.log(expected) - expected - log_factorial)
    cell = deviance(counts, expected)
    mean = (chance * cell).sum(1)
    return np.log(expected[:, 0]), mean, (chance * cell**2).sum(1) - mean**2


def misfit_chance(calibration: Calibration, counts: np.ndarray, mode: int) -> float:
    """How often an unchanged sensor would fit this badly at the MAP; it errs on the high side.

    NaN if the calibration does not know its own error, which would then pass for a change.
    """
    if calibration.uncertainty is None and calibration.method != "exact":
        return math.nan
    shots = counts.sum(1, keepdims=True)
    used = (shots > 0) & calibration.seen
    if not used.any():
        return 1.0
    expected = np.maximum(shots * np.exp(calibration.log_likelihood[..., mode]), 1e-300)
    weight = np.ones(counts.shape)
    if calibration.uncertainty is not None:
        weight /= 1 + shots * calibration.uncertainty.by_outcome[..., mode]
    statistic = (weight * deviance(counts, expected))[used].sum()

    log_expected, means, variances = _poisson_moments()
    where = np.log((weight * expected)[used])
    fixed_totals = used.any(1).sum()
    mean = max(np.interp(where, log_expected, means).sum() - fixed_totals, 1)
    variance = max(np.interp(where, log_expected, variances).sum() - fixed_totals, 2)
    # Wilson-Hilferty: the cube root of a gamma variable is close to normal.
    spread = variance / mean**2 / 9
    score = (np.cbrt(statistic / mean) - 1 + spread) / math.sqrt(spread)
    return math.erfc(score / math.sqrt(2)) / 2
