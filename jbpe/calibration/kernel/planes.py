"""Test the error of curves on a lattice by leaving out whole planes.

A left-out point of a lattice has neighbours on all its lines, so it cannot show detail that lies
between the planes. With the hat matrix H of a plane's points, their residuals would have been
(1 - H)⁻¹ e without the plane, of covariance (1 - H)⁻¹ s / W.
"""

import numpy as np
from jaxtyping import Float, Int

from jbpe.core.arrays import spread_rows
from jbpe.model.regression import Curves
from jbpe.shapes import Points

PLANE_SIZES = (5, 400)  # points; a lattice with more in a plane is dense
PLANES_AN_AXIS = 6


def _inner_planes(points: Points) -> list[Int[np.ndarray, " _some"]]:
    planes = []
    for x in points.T:
        _, level, sizes = np.unique(x, return_inverse=True, return_counts=True)
        levels = 1 + np.flatnonzero(
            (sizes[1:-1] >= PLANE_SIZES[0]) & (sizes[1:-1] <= PLANE_SIZES[1])
        )
        chosen = levels[spread_rows(len(levels), PLANES_AN_AXIS)]
        planes += [np.flatnonzero(level == each) for each in chosen]
    return planes


def understatement(curves: Curves) -> Float[np.ndarray, " J"]:
    """The factor by which each curve's error is clearly too small; 1 for scattered points."""
    problem, excess, expected = curves.problem, [], []
    for plane in _inner_planes(problem.points):
        noise = curves.noise_factor[:, None] / problem.precision[plane]
        hat = curves.covariance(problem.points[plane]) / noise[:, None]
        gain = np.linalg.inv(np.eye(len(plane)) - hat)
        residual = (gain @ curves.residuals[:, plane, None])[..., 0]
        variance = np.einsum("jnn->jn", gain).clip(1) * noise
        excess.append((residual**2 / variance - 1).sum(axis=1))
        expected.append((1 - noise / variance).sum(axis=1))
    if len(excess) < 2:
        return np.ones(len(curves.noise_factor))
    standard_error = np.std(excess, axis=0) * np.sqrt(len(excess))
    return 1 + (np.sum(excess, axis=0) - standard_error).clip(0) / (
        np.sum(expected, axis=0) + 1e-300
    )
