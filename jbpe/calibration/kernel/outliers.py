"""Points that disagree with their neighbours: eq. (17), from left-out residuals."""

import numpy as np
from jaxtyping import Bool
from scipy.special import fdtrc

from jbpe.calibration.groups import Groups
from jbpe.calibration.kernel.curves import KernelCurves, weights_of
from jbpe.calibration.smooth.bad_points import FALSE_ALARM, MOST_BAD
from jbpe.core.tails import MEDIAN_SQUARE
from jbpe.model.bases import Nystrom
from jbpe.model.regression import Problem
from jbpe.model.surface import ResponseSurface

NOISE_DOF = 30  # of the F distribution by which a point is judged: the noise is estimated too
LEAST_NU = 6  # heavier tails would let a stuck reading back in, which costs far more
PASSES = 3  # the worst points raise the fit's noise, which hides the others


def suspects(problem: Problem, basis: Nystrom) -> Bool[np.ndarray, " d"]:
    """Against the median point. Each pass fits the curves without the suspects so far."""
    is_suspect = np.zeros(len(problem.points), bool)
    for _ in range(PASSES):
        weighted = problem._replace(precision=problem.precision * weights_of(~is_suspect))
        curves = KernelCurves.through(basis, weighted)
        variance = curves.noise_factor[:, None] / problem.precision + curves.left_out_error
        squares = curves.left_out_residual**2 / variance
        usual = np.median(squares, axis=1, keepdims=True) / MEDIAN_SQUARE + 1e-300
        chance = fdtrc(len(squares), NOISE_DOF, (squares / usual).mean(axis=0))
        is_far = chance < FALSE_ALARM / len(is_suspect)
        if is_far.mean() > MOST_BAD or (is_far == is_suspect).all():
            break
        is_suspect = is_far
    return is_suspect


def confirmed(surface: ResponseSurface, left_out: Groups, points: int) -> Bool[np.ndarray, " some"]:
    """Whether a fit without them, with its own noise and tails, rules these points out."""
    mean, noise, error = surface(left_out.points)
    squares = (left_out.means - mean) ** 2 / (noise / left_out.effective_shots[:, None] + error)
    nu = np.clip(surface.nu, LEAST_NU, NOISE_DOF)
    return fdtrc(surface.size, nu, squares.mean(axis=1)) < FALSE_ALARM / points
