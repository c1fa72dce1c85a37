"""Are a run's readings like the scan's? Each is set against the curves at its run's MAP."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration.table import Calibration
from jbpe.core.arrays import segment_sum
from jbpe.inference.fit_of_counts import Statistic, knows_its_error
from jbpe.inference.shots import Shots
from jbpe.model.likelihoods import Density

PARTS_AT_ONCE = 2**21
BEYOND = 4.0  # standard deviations past the last mean
USUAL_NOISE = 0.9  # as a quantile over θ; the ends of a fit may claim far more


class FitTest(NamedTuple):
    p_value: Float[np.ndarray, " runs"]  # NaN if the calibration does not know its error
    beyond: Bool[np.ndarray, " runs"]  # most readings lie outside all of the scan's


def p_values_of_readings(
    calibration: Calibration, shots: Shots, mode: Int[np.ndarray, " runs"]
) -> FitTest:
    assert calibration.readout
    runs, densities = len(mode), calibration.readout.densities
    shortfall, variance, beyond = np.zeros((3, runs))
    chance, uncertainty = np.ones(runs), calibration.uncertainty
    for setting, density in enumerate(densities):
        of_setting = shots if len(densities) == 1 else shots.select(shots.setting == setting)
        error = uncertainty.overall[setting, mode] if uncertainty else np.zeros(runs)
        letters = getattr(density, "letters", None)
        size = np.bincount(of_setting.run, of_setting.repeats, runs)
        if letters:
            sums = sum(
                segment_sum(letters.indicators(some.parts) * some.repeats[:, None], some.run, runs)
                for some in _blocks(of_setting)
            )
            m, mean = size.clip(1)[:, None], density.moments().mean.T[mode]
            of_letters = letters.chance(sums / m, m, mean, error[:, None])
            chance = np.minimum(chance, np.where(size > 0, len(densities) * of_letters, 1))
        elif not calibration.readout.form.alphabet:
            totals = sum(_of_block(density, some, mode, error) for some in _blocks(of_setting))
            loss, spread, shared, outside = np.transpose(totals)
            shared = shared / size.clip(1)
            shortfall += loss - shared * spread
            variance += spread * (1 + size * shared)
            beyond += outside
    # As for a Gaussian reading, whose loss is gamma distributed with a mean equal to its variance.
    variance = np.maximum(variance, 0.5)
    chance = np.minimum(
        chance, Statistic(np.maximum(variance + shortfall, 0), variance, variance).chance
    )
    most = 2 * beyond > np.bincount(shots.run, shots.repeats, runs)
    return FitTest(chance if knows_its_error(calibration) else np.nan * chance, most)


def _blocks(shots: Shots) -> Iterator[Shots]:
    step = PARTS_AT_ONCE // shots.parts.shape[1] + 1
    return (shots.select(slice(i, i + step)) for i in range(0, len(shots.run) or 1, step))


def _of_block(
    density: Density,
    shots: Shots,
    mode: Int[np.ndarray, " runs"],
    error: Float[np.ndarray, " runs"],
) -> Float[np.ndarray, "runs 4"]:
    """Sums of the excess loss, its variance, the curves' share in it, and readings beyond."""
    z = density.features(shots.parts)
    error = error[shots.run]
    errors = shots.errors
    if errors is not None:  # however precise a reading is, the curves are not
        errors = errors * np.sqrt(1 + error * density.effective_shots(errors, len(z)))
    excess, spread = density.excess_loss(z, errors, mode[shots.run])
    mean, variance = density.moments()
    margin = BEYOND * np.sqrt(np.quantile(variance, USUAL_NOISE, axis=1))
    effective_shots = density.effective_shots(errors, len(z))
    margin = margin / np.minimum(effective_shots, 1)[:, None] ** 0.5
    outside = ((z < mean.min(axis=1) - margin) | (z > mean.max(axis=1) + margin)).any(axis=1)
    columns = np.c_[excess, spread, error * effective_shots, outside]
    return segment_sum(columns * shots.repeats[:, None], shots.run, len(mode))
