"""Do the counts fit the calibration at any θ?"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from jbpe.calibration.table import Calibration

FALSE_ALARM = 0.001  # of an unchanged sensor getting the warning
LARGE_COUNT = 50  # from here on, a cell's deviance is χ² to 1%


class Statistic(NamedTuple):
    value: Float[np.ndarray, " runs"]
    mean: Float[np.ndarray, " runs"]  # for an unchanged sensor
    variance: Float[np.ndarray, " runs"]

    @property
    def chance(self) -> Float[np.ndarray, " runs"]:
        """By Wilson and Hilferty: the cube root of a gamma variable is close to normal."""
        spread = self.variance / self.mean**2 / 9
        scores = (np.cbrt(self.value / self.mean) - 1 + spread) / np.sqrt(spread)
        return np.array([math.erfc(score) / 2 for score in scores / math.sqrt(2)])


def knows_its_error(calibration: Calibration) -> bool:
    return calibration.uncertainty is not None or calibration.method == "exact"


def deviance(
    counts: Real[np.ndarray, "*#shape"], expected: Float[np.ndarray, "*#shape"]
) -> Float[np.ndarray, "*shape"]:
    """Poisson's: 2 (k log(k / λ) - k + λ)."""
    return 2 * (counts * np.log(np.maximum(counts, 1e-300) / expected) - counts + expected)


@cache
def _poisson_moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean and variance of one cell's deviance; those of χ² hold only for large counts."""
    expected = np.geomspace(1e-9, LARGE_COUNT, 200)[:, None]
    counts = np.arange(3 * LARGE_COUNT)
    log_factorial = np.cumsum(np.log(np.maximum(counts, 1)))
    chance = np.exp(counts * np.log(expected) - expected - log_factorial)
    cell = deviance(counts, expected)
    mean = (chance * cell).sum(1)
    return np.log(expected[:, 0]), mean, (chance * cell**2).sum(1) - mean**2


def p_value(
    calibration: Calibration,
    counts: Real[np.ndarray, "runs S K"],
    mode: Int[np.ndarray, " runs"],
) -> Float[np.ndarray, " runs"]:
    """How often an unchanged sensor would fit this badly at the MAP; it errs on the high side.

    NaN if the calibration does not know its own error, which would then pass for a change.
    """
    if not knows_its_error(calibration):
        return np.full(len(mode), np.nan)
    return _of_counts(calibration, counts, mode).chance


def _of_counts(
    calibration: Calibration, counts: Real[np.ndarray, "runs S K"], mode: Int[np.ndarray, " runs"]
) -> Statistic:
    """The deviance, with each outcome discounted for the calibration's error in it."""
    shots = counts.sum(axis=2, keepdims=True, dtype=float)
    used = (shots > 0) & calibration.seen
    expected = shots * np.exp(np.moveaxis(calibration.log_likelihood[..., mode], -1, 0)) + 1e-300
    weight = np.ones(counts.shape)
    if calibration.uncertainty is not None:
        weight /= 1 + shots * np.moveaxis(calibration.uncertainty.by_outcome[..., mode], -1, 0)
    log_expected, means, variances = _poisson_moments()
    where = np.log(weight * expected + 1e-300)
    fixed_totals = used.any(axis=2).sum(axis=1)
    mean, variance = (
        (used * np.interp(where, log_expected, each)).sum(axis=(1, 2)) - fixed_totals
        for each in (means, variances)
    )
    statistic = (used * weight * deviance(counts.astype(float), expected)).sum(axis=(1, 2))
    return Statistic(statistic, np.maximum(mean, 1), np.maximum(variance, 2))
