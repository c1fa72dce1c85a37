"""Choose the model of one setting's readings: Student noise about a mean, or counts in cells."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp

from jbpe.calibration.readout.cells import (
    MOST_CELLS,
    choose_centres,
    count_cells,
    is_far_from_gaussian,
    may_serve,
)
from jbpe.calibration.readout.detection import Limits, in_features
from jbpe.calibration.readout.learning import Learned
from jbpe.calibration.readout.sample import Sample
from jbpe.calibration.smooth.bad_points import without_bad_points
from jbpe.calibration.smooth.censored import ChosenCensored
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.calibration.smooth.counted import ChosenCounts
from jbpe.calibration.smooth.piecewise import or_pieces
from jbpe.calibration.smooth.response import Chosen
from jbpe.calibration.smooth.student_fit import is_repeated
from jbpe.core.arrays import spread_rows
from jbpe.core.tails import ROWS_FOR_QUANTILES
from jbpe.model.likelihoods import Cells, Density
from jbpe.model.spline import product

SCORED_GRID = {1: 65, 2: 17}  # along an axis; one reading is never sharper, below MOST_SIGNAL


def learn_readings(
    sample: Sample,
    limits: Limits | None,
    learned: Callable[[], Learned],
    seed: int,
    *,
    may_cut: bool,
) -> tuple[Chosen, Bool[np.ndarray, " d"], ChosenStudent]:
    """The choice, its bad points, and the fit of the means."""

    @cache
    def plain() -> tuple[ChosenStudent, Bool[np.ndarray, " d"]]:
        features, z, _ = learned()
        return without_bad_points(partial(ChosenStudent, sample, features, z), sample)

    means: ChosenStudent
    if limits:
        features, detector = in_features(sample.parts, limits)
        censored = partial(ChosenCensored, sample, features, detector, features(sample.parts))
        means, bad = without_bad_points(censored, sample)
    else:
        means, bad = plain()
        means = or_pieces(means) if may_cut else means
    # Equal strings get unequal features when each is left out, and cells would read θ from that.
    possible = not sample.is_string
    possible &= may_serve(len(sample.point), means.observations.fitted, means.fit.one_shot)
    if possible and (counted := _cells(sample, plain()[0], seed)):
        cells, also_bad, z = counted
        if _score(cells, sample, z) > _score(means, sample, means.values):
            return cells, also_bad, plain()[0]
    return means, bad, means


def _cells(
    sample: Sample, student: ChosenStudent, seed: int
) -> tuple[ChosenCounts, Bool[np.ndarray, " d"], Float[np.ndarray, "N few"]] | None:
    """With their bad points and features, if the noise is far from Gaussian."""
    fit, z = student.fit, student.values
    telling = np.flatnonzero(fit.informative) if fit.informative.any() else np.arange(z.shape[1])
    if len(telling) > max(MOST_CELLS):
        return None
    noise, kept = fit.standard[:, telling], student.sample
    if is_repeated(kept):  # scatter from point to point would pass for a shape of the noise
        noise = noise - kept.means(noise).T[kept.point]
    if not is_far_from_gaussian(noise):
        return None
    centres, reach = choose_centres(z[:, telling], seed)
    tally = count_cells(sample, z[:, telling], centres)
    if len(centres) < 2 or not tally.counts.any(axis=1).all():
        return None
    fewer = student.features.then(np.eye(z.shape[1])[:, telling])
    counted = partial(ChosenCounts, tally, cells=Cells(fewer, centres, centres[:, :0], reach))
    return *without_bad_points(counted, sample), z[:, telling]


def _score(chosen: Chosen, sample: Sample, z: Float[np.ndarray, "N r"]) -> float:
    """The mean of log P(own θ | reading), less Akaike's penalty for the fit."""
    side = SCORED_GRID[len(sample.wraps)]
    axes = [np.linspace(0, 1, side)] * len(sample.wraps)
    density = chosen.response.at(product(axes))
    rows = spread_rows(len(z), ROWS_FOR_QUANTILES)
    cells = np.rint(sample.points[sample.point[rows]] * (side - 1)).astype(int).clip(0, side - 1)
    assert isinstance(density, Density)
    log = density.weighted(z[rows], None)[0]
    at_true_theta = log[np.arange(len(rows)), np.ravel_multi_index(cells.T, [side] * len(axes))]
    return float(
        np.mean(at_true_theta - logsumexp(log, axis=1))
        - chosen.observations.leverage.sum() / len(z)
    )
