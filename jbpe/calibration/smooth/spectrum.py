"""The prior variance of each Fourier coefficient, chosen to raise the evidence.

λ(ω) = level / (1 + (ω / cutoff)^(2 order)). Each outcome has its own level and cutoff, drawn
towards those of the others, so that a rare outcome borrows its smoothness from common ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from jbpe.calibration.smooth.laplace import Mode

LEVEL_SPREAD, CUTOFF_SPREAD = 1.5, 0.25  # between outcomes, in the logarithm
ORDERS = (1.0, 16.0)
LOWEST_CUTOFF = 1.0  # radians over the range


class Spectrum(NamedTuple):
    """All four are logarithms."""

    level: np.ndarray  # (K,)
    cutoff: np.ndarray  # (K,)
    order: np.ndarray  # (1,)
    aspect: np.ndarray  # (1,) the cutoff of a second axis, over that of the first


def first_guess(frequencies: np.ndarray, half_waves: np.ndarray, spread: np.ndarray) -> Spectrum:
    """A spectrum for latent functions with this many half waves and this standard deviation."""
    cutoff = np.full(len(spread), np.log(0.7 * np.pi * half_waves[0]))
    shape = Spectrum(0 * spread, cutoff, np.log([4.0]), np.log(half_waves[-1:] / half_waves[0]))
    return shape._replace(level=np.log(spread**2 / variances(shape, frequencies).sum(axis=1)))


def _squared_radius(spectrum: Spectrum, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    second = (frequencies[:, 1:] ** 2).sum(axis=1) * np.exp(-2 * spectrum.aspect)
    total = frequencies[:, 0] ** 2 + second + 1e-12
    return total, second / total


def _roll_off(spectrum: Spectrum, frequencies: np.ndarray) -> np.ndarray:
    radius = np.log(_squared_radius(spectrum, frequencies)[0])
    return np.exp(spectrum.order) * (radius - 2 * spectrum.cutoff[:, None])


def variances(spectrum: Spectrum, frequencies: np.ndarray) -> np.ndarray:
    return np.exp(spectrum.level[:, None] - np.logaddexp(0, _roll_off(spectrum, frequencies)))


def _deviations(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    return (
        (spectrum.level - spectrum.level.mean()) / LEVEL_SPREAD,
        (spectrum.cutoff - spectrum.cutoff.mean()) / CUTOFF_SPREAD,
    )


def log_prior(spectrum: Spectrum) -> float:
    return -sum(float(z @ z) for z in _deviations(spectrum)) / 2


def improve(
    spectrum: Spectrum, frequencies: np.ndarray, mode: Mode, used: np.ndarray, trust: float
) -> tuple[Spectrum, float]:
    """Maximise a stand-in for the evidence that needs no matrix algebra, within a trust region.

    It has the evidence's own gradient at the variances `used`. It is exact for orthogonal
    features, and turns into MacKay's update where well-measured features overlap. Also returns the
    gain that it expects.
    """
    outcomes, current = len(used), variances(spectrum, frequencies)
    alone = used * np.maximum(mode.information, 0)
    alone = np.clip(alone / (1 + alone), 1e-300, 1 - 1e-12)
    determined, power = np.clip(mode.determined, 0, alone), mode.coefficients**2 / used

    def unpack(vector: np.ndarray) -> Spectrum:
        return Spectrum(*np.split(vector, [outcomes, 2 * outcomes, 2 * outcomes + 1]))

    def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
        trial = unpack(vector)
        roll_off, proposed = _roll_off(trial, frequencies), variances(trial, frequencies)
        change = (proposed - current) / used
        growth = np.maximum(1 + alone * change, 1e-300)
        value = (determined / alone * np.log(growth) - power * change / growth).sum() / 2
        by_log = (determined / growth - power / growth**2) * proposed / used / 2
        by_roll_off = -by_log * expit(roll_off)
        by_radius = -2 * np.exp(trial.order) * by_roll_off
        level, cutoff = _deviations(trial)
        gradient = np.r_[
            by_log.sum(axis=1) + level / LEVEL_SPREAD,
            by_radius.sum(axis=1) + cutoff / CUTOFF_SPREAD,
            (by_roll_off * roll_off).sum(),
            (by_radius * _squared_radius(trial, frequencies)[1]).sum(),
        ]
        return value - log_prior(trial), gradient

    start = np.concatenate(spectrum)
    sizes = [outcomes, outcomes, 1, 1]
    reach = trust * np.repeat([2.0, 0.3, 0.3, 0.2], sizes)
    lowest = np.repeat([-30, np.log(LOWEST_CUTOFF), np.log(ORDERS[0]), -6], sizes)
    highest = np.repeat([16, np.log(abs(frequencies).max()), np.log(ORDERS[1]), 6], sizes)
    bounds = np.clip([start - reach, start + reach], lowest, highest).T
    options = {"maxiter": 15, "gtol": 1e-2}
    found = minimize(cost, start, jac=True, bounds=bounds, options=options)
    return unpack(found.x), -log_prior(spectrum) - found.fun
