"""How the size of the noise follows θ."""

import numpy as np
from jaxtyping import Float

from jbpe.calibration.kernel.curves import KernelCurves, Table
from jbpe.calibration.observation import OUTLIER_SIGMAS
from jbpe.model.bases import Nystrom
from jbpe.model.regression import UNKNOWN, Problem
from jbpe.shapes import Points

SOFTENING = 0.2  # of a squared residual's median, added so that its logarithm has no long tail


def smooth_variance(
    squares: Table, points: Points, weight: Float[np.ndarray, " d"], basis: Nystrom
) -> Table:
    """From squared residuals: first for all curves alike, then for each.

    Each point gets what the others predict of it, or the fit would flatter its own residuals.
    """
    level = np.average(squares, axis=1, weights=weight)[:, None] + 1e-300
    for is_pooled in (True, False)[: len(squares)]:
        left = (squares / level).mean(axis=0, keepdims=True) if is_pooled else squares / level
        log = np.log(left + SOFTENING * np.median(left, axis=1, keepdims=True) + 1e-30)
        curves = KernelCurves.through(basis, Problem(points, log, weight, UNKNOWN))
        level = level * np.exp(log - curves.left_out_residual)
        ratio = squares / level
        winsorised = np.minimum(ratio, OUTLIER_SIGMAS**2 * np.median(ratio))
        level = level * np.average(winsorised, axis=1, weights=weight)[:, None]
    return level
