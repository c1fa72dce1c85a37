"""Choose the kernel of eq. (9): its lengths by the evidence, and its centres by pivoting.

The centres are the pivots of an incomplete Cholesky factorisation (Harbrecht et al. 2012).
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from jbpe.core.arrays import normalised
from jbpe.model.bases import Nystrom
from jbpe.model.kernel import Kernel
from jbpe.model.regression import Problem
from jbpe.shapes import Points, Wraps

SEARCHED_POINTS, SEARCHED_CURVES = 500, 10  # each step of the search costs the points' cube
RATIOS = np.exp(np.arange(-6, 27, 0.5))  # of a curve's prior variance to a usual point's noise
LENGTHS, SHAPES = (0.03, 30.0), (0.3, 100.0)
FIRST_LENGTH, FIRST_SHAPE = 0.8, 10.0
MOST_CENTRES, CANDIDATES = 1600, 3000
LEFT_OVER = 0.02  # of a point's noise: the prior variance that the centres may leave out


def first_kernel(wraps: Wraps) -> Kernel:
    return Kernel(np.where(wraps, FIRST_LENGTH / 4, FIRST_LENGTH), FIRST_SHAPE, wraps)


def best_kernel(
    problem: Problem, start: Kernel, steps: int, rng: np.random.Generator
) -> tuple[Kernel, float]:
    """Also the largest ratio of signal to noise. The curves share the lengths and nothing else.

    With B = t K + 1 and a = B⁻¹ y, ∂ log evidence = ½ tr((a aᵀ / s - B⁻¹) t ∂K).
    """
    rows = rng.permutation(len(problem.points))[:SEARCHED_POINTS]
    points = problem.points[rows]
    root = np.sqrt(problem.precision[rows] / problem.precision.mean())
    y = problem.values[:SEARCHED_CURVES, rows].T
    y = root[:, None] * (y - np.average(y, axis=0, weights=root**2))
    unit = Kernel(np.ones(len(start.wraps)), 1.0, start.wraps).embed(points).reshape(len(y), 2, -1)
    apart = np.stack([((u[:, None] - u) ** 2).sum(axis=2) for u in np.moveaxis(unit, 2, 0)])
    best = (np.inf, start, 1.0)

    def loss(x: Float[np.ndarray, " P_and_1"]) -> tuple[float, Float[np.ndarray, " P_and_1"]]:
        nonlocal best
        lengths = np.exp(x[:-1])
        shape = float(np.exp(x[-1]))
        stretch = 1 + np.tensordot(lengths**-2, apart, 1) / (2 * shape)
        log_stretch = np.log(stretch)
        matrix = np.exp(-shape * log_stretch) * np.outer(root, root)
        powers, axes = np.linalg.eigh(matrix)
        along = axes.T @ y
        growth = 1 + RATIOS[:, None] * powers.clip(0)
        squares = (1 / growth) @ along**2 + 1e-200
        log = -(np.log(growth).sum(axis=1)[:, None] + len(y) * np.log(squares)) / 2
        weights, evidence = normalised(log)
        ratio = np.exp(np.log(RATIOS) @ weights)
        shrunk = 1 / (1 + powers.clip(0)[:, None] * ratio)
        scale = np.sqrt(ratio * len(y) / ((shrunk * along**2).sum(0) + 1e-200))
        a = axes @ (shrunk * along) * scale
        pull = (a @ a.T - axes * (shrunk @ ratio) @ axes.T) * matrix / 2
        of_lengths = np.tensordot(apart, pull / stretch, 2) / lengths**2
        of_shape = shape * (pull * (1 - 1 / stretch - log_stretch)).sum()
        if -evidence.sum() < best[0]:
            best = -evidence.sum(), Kernel(lengths, shape, start.wraps), float(ratio.max())
        return -evidence.sum() / y.size, -np.r_[of_lengths, of_shape] / y.size

    # A lattice cannot tell a length below its step from none, and none predicts nothing.
    gaps = [np.median(np.diff(np.unique(x))) if np.ptp(x) else 0 for x in problem.points.T]
    bounds = np.log([(max(LENGTHS[0], gap), LENGTHS[1]) for gap in gaps] + [SHAPES])
    options = {"maxfun": steps, "maxls": 4, "ftol": 0, "gtol": 3e-4}
    first = np.log(np.r_[start.lengths, start.shape]).clip(*bounds.T)
    minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best[1:]


def basis_of(kernel: Kernel, points: Points, ratio: float, rng: np.random.Generator) -> Nystrom:
    """Pivoted Cholesky: each centre is the point of which the earlier ones say least."""
    points = points[rng.permutation(len(points))[:CANDIDATES]]
    matrix = kernel(points, points)
    left = np.ones(len(points))
    pivots = list[int]()
    factor = np.zeros((min(MOST_CENTRES, len(points)), len(points)))
    for row in range(len(factor)):
        if left[pivot := int(left.argmax())] < np.clip(LEFT_OVER / ratio, 1e-12, 1e-3):
            break
        factor[row] = (matrix[pivot] - factor[:row, pivot] @ factor[:row]) / np.sqrt(left[pivot])
        left = left - factor[row] ** 2
        pivots = [*pivots, pivot]
    mixing = solve_triangular(factor[: len(pivots), pivots], np.eye(len(pivots)))
    return Nystrom(kernel, points[pivots], mixing)
