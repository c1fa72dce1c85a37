"""Weighted draws from Gaussians that the range cuts off, after Geweke, Hajivassiliou and Keane:
each coordinate in turn, from its Gaussian given the earlier ones, within its limits.

This is the GHK simulator (Hajivassiliou, McFadden and Ruud 1996).
"""

from functools import cache

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, ndtr, ndtri

from jbpe.inference.target import even_directions
from jbpe.shapes import Wraps

UNCUT = 4.5  # standard deviations from an end, beyond which it cuts nothing off
DEEPEST = 30.0  # standard deviations: Φ underflows beyond 37


@cache
def standard_normal(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Even points whose mean and covariance are exact."""
    directions, quantiles = even_directions(count // 2, size)
    half = directions * np.sqrt(chdtri(size, quantiles))[:, None]
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.r_[half, -half]


def truncated_gaussians(
    mean: Float[np.ndarray, "R P"], covariance: Float[np.ndarray, "R P P"], wraps: Wraps, count: int
) -> tuple[Float[np.ndarray, "R n P"], Float[np.ndarray, "R n"], Float[np.ndarray, "R n"]]:
    """The draws, their weights, and their squared distances from the mean."""
    rows = np.arange(len(mean))[:, None]
    size = len(wraps)
    clearance = np.where(wraps, np.inf, 0.5 - abs(mean - 0.5)) / np.sqrt(
        np.einsum("rpp->rp", covariance)
    )
    order = np.argsort(clearance, axis=1, kind="stable")  # the most cut first, for even weights
    root = np.linalg.cholesky(covariance[rows[..., None], order[..., None], order[:, None]])
    mean = mean[rows, order]
    is_cut = clearance[rows, order] < UNCUT
    standard = standard_normal(count, size)
    z = np.tile(standard, (len(mean), 1, 1))
    weights = np.ones((len(mean), count))
    is_bounded = is_cut[:, :1] & ~wraps[order]
    for axis in range(size):
        cut = is_bounded[:, axis]
        centre = mean[cut, axis, None] + (z[cut, :, :axis] @ root[cut, axis, :axis, None])[..., 0]
        low, high = ((end - centre) / root[cut, axis, axis, None] for end in (0, 1))
        z[cut, :, axis], mass = _between(low, high, ndtr(standard[:, axis]))
        weights[cut] *= mass / mass.max(axis=1, keepdims=True)
    x = np.take_along_axis(mean[:, None] + z @ root.mT, np.argsort(order)[:, None], axis=2)
    return x, weights / weights.sum(axis=1, keepdims=True), np.einsum("rnp,rnp->rn", z, z)


def _between(
    low: Float[np.ndarray, "R n"], high: Float[np.ndarray, "R n"], quantile: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "R n"], Float[np.ndarray, "R n"]]:
    """That quantile of a standard normal between the ends, and its probability there.

    It is taken in the lower tail, where Φ keeps its digits.
    """
    sign = np.where(low + high > 0, -1.0, 1.0)
    upper = np.maximum(sign * low, sign * high).clip(-DEEPEST)
    lower = np.minimum(np.minimum(sign * low, sign * high), upper - 1e-9)
    below = ndtr(lower)
    mass = ndtr(upper) - below
    return sign * ndtri(below + mass * (0.5 + sign * (quantile - 0.5))), mass + 1e-300
