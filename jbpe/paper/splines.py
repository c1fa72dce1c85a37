"""B-splines over a scan, with as many of its points under each."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline

from jbpe.shapes import Points

DEGREE = 5


class Axis(NamedTuple):
    values: Float[np.ndarray, " d"]  # the scan's, rising from 0 to 1, or within a period of 1
    wraps: bool

    def at(self, shares: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The quantiles of the scan's values."""
        values = np.r_[self.values, self.values[0] + 1] if self.wraps else self.values
        return np.interp(shares, np.linspace(0, 1, len(values)), values)

    def splines(self, size: int, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n size"]:
        """They sum to 1 everywhere."""
        degree = min(DEGREE, size - 1)
        inner = self.at(np.linspace(0, 1, size + 1 - (0 if self.wraps else degree)))
        if self.wraps:
            knots = np.r_[inner[-degree - 1 : -1] - 1, inner, inner[1 : degree + 1] + 1]
            weights = np.eye(size)[np.arange(size + degree) % size]
            return BSpline(knots, weights, degree, extrapolate="periodic")(x)
        beyond = np.arange(1, degree + 1)
        before = inner[0] - (inner[1] - inner[0]) * beyond[::-1]
        after = inner[-1] + (inner[-1] - inner[-2]) * beyond
        return BSpline(np.r_[before, inner, after], np.eye(size), degree)(x)


def basis(axes: list[Axis], sizes: tuple[int, ...], points: Points) -> Float[np.ndarray, "B d"]:
    """Each product of one spline from each axis."""
    factors = (axis.splines(size, x).T for axis, size, x in zip(axes, sizes, points.T))
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(points)), factors)
