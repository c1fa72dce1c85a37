"""A quick first look at a scan by least squares: how many half waves does the response show?"""

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import cholesky, solve_triangular

from jbpe.model.regression import RIDGE, Problem
from jbpe.shapes import Points

MOST_TERMS = 640  # beyond the half waves that a basis can hold
PRECISION_CAP = 0.75  # as a quantile: scatter limits what a point of very high precision is worth
TERMS_PER_POINT = 0.7  # a longer series leaves too little residual to judge it by
ASPECTS = (1, 0.5, 2, 0.25, 4, 0.1, 10)  # of the half waves along two parameters
TERM_COST = 1.15  # degrees of freedom; plain cross-validation, at 1, often picks too many
CLEAR_KINK, RIVAL_SLACK = 6.0, 1.0  # in χ²
KINKS_TRIED = np.linspace(0.05, 0.95, 181)
POINTS_FOR_POWERS = 12  # a parameter


def series(points: Points, orders: Int[np.ndarray, "q P"]) -> Float[np.ndarray, "d terms"]:
    """x, x² and Π cos(π j x). Cosines are flat at both ends; the powers supply the slopes there."""
    cosines = np.prod([np.cos(np.pi * np.outer(x, j)) for x, j in zip(points.T, orders.T)], axis=0)
    return np.c_[points, points**2, cosines]


def choose_orders(
    points: Points, values: Float[np.ndarray, "J d"], precision: Float[np.ndarray, " d"]
) -> Int[np.ndarray, "q P"]:
    """The cosine series of least generalised cross-validation score, RSS / (d - terms)²."""
    weight = np.sqrt(np.minimum(precision, np.quantile(precision, PRECISION_CAP)))[:, None]
    response = weight * (values.T - np.average(values, axis=1, weights=precision))
    total = (response**2).sum() + 1e-300
    terms = int(np.clip(TERMS_PER_POINT * len(points), 1, MOST_TERMS))
    parameters = points.shape[1]
    lattice = np.indices([min(len(np.unique(x)), terms) for x in points.T])
    lattice = lattice.reshape(parameters, -1).T
    powers = 2 * parameters if len(points) > POINTS_FOR_POWERS * parameters else 0
    least, best = np.inf, lattice[:1]
    for aspect in ASPECTS[: 1 if parameters == 1 else None]:
        radius = ((lattice / np.array([1, aspect])[:parameters]) ** 2).sum(axis=1)
        orders = lattice[np.argsort(radius, kind="stable")[:terms]]
        columns = weight * series(points, orders)[:, 2 * parameters - powers :]
        gram = columns.T @ columns
        factor = cholesky(gram + RIDGE * gram.max() * np.eye(len(gram)), lower=True)
        explained = (solve_triangular(factor, columns.T @ response, lower=True) ** 2).sum(axis=1)
        left = np.maximum(total - np.cumsum(explained), RIDGE * total)
        dof = np.maximum(len(points) - TERM_COST * np.arange(1, len(left) + 1), RIDGE)
        scores = (left / dof**2)[powers:]
        if scores.min() < least:
            least = scores.min()
            best = orders[: scores.argmin() + 1]
    return best


def likeliest_kink(problem: Problem, dof: float, noise: Float[np.ndarray, " J"]) -> float | None:
    """Where a corner adds most to a polynomial with half the freedom of the smooth fit. None if
    that is little, or less than two more powers add."""
    x = problem.points[:, 0]
    weight = np.sqrt(problem.precision)[:, None]
    degree = int(np.clip(dof / 2, 2, MOST_TERMS / 10))
    powers = weight * np.polynomial.legendre.legvander(2 * x - 1, degree + 2)
    smooth = orthonormal(powers[:, :-2])
    values = problem.values * weight.T / noise[:, None] ** 0.5
    values = values - values @ smooth @ smooth.T
    corners = weight * abs(x[:, None] - KINKS_TRIED)
    corners -= smooth @ (smooth.T @ corners)
    gain = ((values @ corners) ** 2).sum(axis=0) / ((corners**2).sum(axis=0) + RIDGE)
    rival = ((values @ orthonormal(powers)) ** 2).sum() - RIVAL_SLACK * len(values)
    is_clear = gain.max() > max(len(values) + CLEAR_KINK, rival)
    return float(KINKS_TRIED[gain.argmax()]) if is_clear else None


def bandwidth(orders: Int[np.ndarray, "q P"]) -> Float[np.ndarray, " P"]:
    return np.maximum(orders.max(axis=0), 2.0)


def orthonormal(columns: Float[np.ndarray, "d terms"]) -> Float[np.ndarray, "d rank"]:
    """An orthonormal basis of the columns' span."""
    powers, directions = np.linalg.eigh(columns.T @ columns)
    kept = powers > RIDGE * powers.max()
    return columns @ (directions[:, kept] / np.sqrt(powers[kept]))
