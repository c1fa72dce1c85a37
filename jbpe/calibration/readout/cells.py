"""Cut the space of a few features into cells, so that readings can be counted."""

import warnings

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import kmeans2
from scipy.special import ndtr

from jbpe.calibration.readout.sample import RARE_TAIL, Sample
from jbpe.calibration.smooth.scan import Tally
from jbpe.core.arrays import spread_rows
from jbpe.core.tails import ROWS_FOR_QUANTILES
from jbpe.model.features import nearest

MOST_CELLS = {1: 24, 2: 48, 3: 64}  # by features; 24 lose under 1% of a Gaussian's information
FEWEST_CELLS = 4
READINGS_PER_CELL = 40  # so that each cell has a curve worth fitting
OUTERMOST = 2.6  # σ: one feature's centres are spaced as a Gaussian's quantiles, up to here
FARTHEST_QUANTILE = 0.9995  # of the scan's readings, so that an outlying one does not set the reach
LEAST_REACH = 3.0  # features have unit noise
REACH = 2.0  # times the farthest that the scan's readings lie from a centre
FEWEST_FOR_CELLS = 400  # readings
STRETCHES = 4  # of the scan, in each of which the noise is tested for being Gaussian
NOT_GAUSSIAN = 30.0  # Jarque and Bera's statistic, summed over those: χ² of 8, at p = 2 x 10⁻⁴
MOST_SIGNAL = 12.0  # in units of the noise; cells are too coarse for a mean that moves farther


def may_serve(
    readings: int, mean: Float[np.ndarray, "r d"], variance: Float[np.ndarray, "r d"]
) -> bool:
    """Whether there are readings enough, and the mean moves little enough beside the noise."""
    signal = np.ptp(mean, axis=1) / np.sqrt(variance.mean(axis=1))
    return bool(readings >= FEWEST_FOR_CELLS and signal.max() <= MOST_SIGNAL)


def is_far_from_gaussian(standard: Float[np.ndarray, "N r"]) -> bool:
    """By N (skewness² / 6 + excess kurtosis² / 24), of the feature for which it is largest."""
    total = np.zeros(standard.shape[1])
    for x in np.array_split(standard[spread_rows(len(standard), ROWS_FOR_QUANTILES)], STRETCHES):
        x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
        total += len(x) * ((x**3).mean(axis=0) ** 2 / 6 + ((x**4).mean(axis=0) - 3) ** 2 / 24)
    return bool(total.max() > NOT_GAUSSIAN)


def choose_centres(
    z: Float[np.ndarray, "N r"], seed: int
) -> tuple[Float[np.ndarray, "K r"], float]:
    """The centres, and the distance from them beyond which a reading is unlike the scan's."""
    count = int(np.clip(len(z) // READINGS_PER_CELL, FEWEST_CELLS, MOST_CELLS[z.shape[1]]))
    z = z[spread_rows(len(z), ROWS_FOR_QUANTILES)]
    centres = np.unique(z.round(9), axis=0)
    if len(centres) > 2 * MOST_CELLS[z.shape[1]] or len(centres) > len(z) / 4:
        if z.shape[1] == 1:
            levels = ndtr(np.linspace(-OUTERMOST, OUTERMOST, count))
            centres = np.unique(np.quantile(z, levels, method="nearest"))[:, None]
        else:
            winsorised = np.clip(z, *np.quantile(z, [RARE_TAIL, 1 - RARE_TAIL], axis=0))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "One of the clusters is empty")
                start = np.random.default_rng(seed).choice(
                    winsorised, min(count, len(z)), replace=False
                )
                centres = kmeans2(winsorised, start, iter=20, minit="matrix")[0]
    centres = centres[np.unique(nearest(centres, z))]
    farthest = np.quantile(
        np.linalg.norm(z - centres[nearest(centres, z)], axis=1), FARTHEST_QUANTILE
    )
    return centres, float(max(REACH * farthest, LEAST_REACH))


def count_cells(
    sample: Sample, z: Float[np.ndarray, "N r"], centres: Float[np.ndarray, "K r"]
) -> Tally:
    cells = nearest(centres, z) * len(sample.points) + sample.point
    counts = np.bincount(cells, minlength=len(centres) * len(sample.points)).astype(float)
    counts = counts.reshape(len(centres), -1)
    return Tally(sample.points, counts, sample.other_shots_in_visit, sample.wraps, sample.options)
