"""Overdispersion: scatter from point to point beyond shot noise, eq. (14).

The shots of one point share it, so it raises the variance of their mean by 1 + (n - 1) c, where
c = Σ amount x kind is a non-negative mix of a few kinds.

It enters as the dispersion of a quasi-likelihood (Wedderburn 1974).
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from jbpe.shapes import Points

# Few shots a point make overdispersion hard to see, and a chance excess would swamp the true error.
SIGNIFICANCE = 3.0
LEAST_EXCESS = 0.03  # of the variance; over many small counts, the fit's own bias gives as much
FEWEST_EXPECTED = 0.5  # counts, below which a residual says nothing of overdispersion
STEP = 1e-5  # of the range, for slopes
REWEIGHTINGS = 3  # the weights depend on the amounts, but only weakly


def slopes(
    curves: Callable[[Points], Float[np.ndarray, "J d"]], points: Points
) -> Float[np.ndarray, "P J d"]:
    """By a small step towards the middle, so that none leaves the range."""
    here = curves(points)
    steps = np.where(points < 0.5, STEP, -STEP)
    moves = steps * np.eye(points.shape[1])[:, None]
    return np.array([(curves(points + move) - here) / move.sum(axis=1) for move in moves])


def in_excess(
    pearson: Float[np.ndarray, "J d"],
    expected: Float[np.ndarray, "J d"],
    dof: Float[np.ndarray, "J d"],
) -> bool:
    """Is χ² a standard deviation above its mean? Otherwise no overdispersion can be significant."""
    usable = expected > FEWEST_EXPECTED
    return bool((pearson - dof)[usable].sum() > np.sqrt(2 * dof[usable].sum()))


def estimate(
    pearson: Float[np.ndarray, "J d"],
    expected: Float[np.ndarray, "J d"],
    dof: Float[np.ndarray, "J d"],
    inflations: Float[np.ndarray, "kinds J d"],
) -> Float[np.ndarray, " kinds"]:
    """Regress squared Pearson residuals, of mean freedom (1 + amounts · inflations), on the kinds.

    `expected` is n p (1 - p), whose inverse adds to a squared residual's variance of 2.
    """
    usable = (expected > FEWEST_EXPECTED) & (dof > 0)
    amounts = np.zeros(len(inflations))
    if not usable.any() or not inflations.any():
        return amounts
    dof = dof[usable]
    columns = inflations[:, usable].T
    pearson = pearson[usable]
    spread = 2 + 1 / expected[usable]
    for _ in range(REWEIGHTINGS):
        weight = 1 / np.sqrt(dof * spread) / (1 + columns @ amounts)
        matrix = columns * (dof * weight)[:, None]
        norms = np.linalg.norm(matrix, axis=0) + 1e-300
        amounts = nnls(matrix / norms, (pearson - dof) * weight, maxiter=1000)[0] / norms
    inflation = 1 + columns @ amounts
    # Twice the log-likelihood ratio against shot noise alone.
    ratio = pearson * (1 - 1 / inflation) - dof * np.log(inflation)
    score = max(float(ratio @ (2 / spread)), 1e-9)
    excess = max(float(np.mean(inflation - 1)), 1e-9)
    # It fades in, so that no answer jumps at either threshold.
    by_significance = max(0, 1 - (SIGNIFICANCE**2 / score) ** 2)
    by_size = max(0, 1 - (LEAST_EXCESS / excess) ** 2)
    return amounts * by_significance * by_size
