"""Bias, variance, error and coverage of a calibration, over simulated sequences."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.table import Calibration
from jbpe.inference.estimation import estimate
from jbpe.inference.posterior import Posterior

COUNTS_AT_ONCE = 2**21
TRIAL_ROWS, SELDOM_REPEATED = 200, 0.9  # if this share of so many differ, sorting all does not pay
STATISTICS: dict[str, Callable[[Posterior, np.ndarray], np.ndarray]] = {
    "bias": lambda posterior, theta: posterior.map - theta,
    "variance": lambda posterior, theta: posterior.variance_about_map,
    "mse": lambda posterior, theta: posterior.mse(theta),
    "error": lambda posterior, theta: (posterior.mean - theta) ** 2,
    "coverage": lambda posterior, theta: posterior.covers(theta),
}


def draw_counts(
    rng: np.random.Generator, p: ArrayLike, shots: int | np.ndarray, sequences: int
) -> np.ndarray:
    """(sequences, *p.shape) counts. On a CPU, NumPy's multinomial is far faster than JAX's."""
    p = np.asarray(p, np.float64)
    return rng.multinomial(shots, p / p.sum(-1, keepdims=True), (sequences, *p.shape[:-1]))


def sweep(
    calibrations: Sequence[Calibration],
    likelihood: Callable[[np.ndarray], ArrayLike],
    thetas: ArrayLike,
    shots: Sequence[int],
    sequences: int,
    seed: int | np.random.SeedSequence,
    statistics: Sequence[str] = tuple(STATISTICS),
) -> dict[str, np.ndarray]:
    """Each statistic as (2, calibrations, thetas, shots): its mean, then that mean's error.

    Every calibration sees the same sequences. With settings, `shots` are taken at each. Two
    parameters' squared errors add up, and their biases are averaged.
    """
    rng, thetas = np.random.default_rng(seed), np.asarray(thetas)
    sums = np.zeros((len(statistics), 2, len(calibrations), len(thetas), len(shots)))
    table = np.asarray(likelihood(thetas))
    chunk = max(1, COUNTS_AT_ONCE // table[0].size)
    for t, m in np.ndindex(len(thetas), len(shots)):
        for done in range(0, sequences, chunk):
            counts = draw_counts(rng, table[t], shots[m], min(chunk, sequences - done))
            distinct, repeats = _distinct(counts)
            for c, calibration in enumerate(calibrations):
                posterior = estimate(calibration, distinct)
                for s, name in enumerate(statistics):
                    values = STATISTICS[name](posterior, thetas[t]).reshape(len(distinct), -1)
                    values = values.mean(axis=1) if name == "bias" else values.sum(axis=1)
                    sums[s, :, c, t, m] += repeats @ values, repeats @ values**2
    mean, square = np.moveaxis(sums / sequences, 1, 0)
    error = np.sqrt(np.maximum(square - mean**2, 0) / max(sequences - 1, 1))
    return {name: np.array([mean[s], error[s]]) for s, name in enumerate(statistics)}


def _distinct(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Short sequences repeat, and equal counts have equal posteriors."""
    rows = counts.reshape(len(counts), -1)
    if len(np.unique(rows[:TRIAL_ROWS], axis=0)) > SELDOM_REPEATED * TRIAL_ROWS:
        return counts, np.ones(len(counts))
    _, first, repeats = np.unique(rows, axis=0, return_index=True, return_counts=True)
    return counts[first], repeats
