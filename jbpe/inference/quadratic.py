"""Laplace's approximation, checked: a quadratic through the log-density around a lone peak.

It is fitted at twice as many points as it has terms, out to the edge of the posterior. If it misses
none of them, it stands in for the model.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtri

from jbpe.inference.target import (
    Draws,
    Mixture,
    Target,
    even_directions,
    within_range,
)
from jbpe.inference.truncated import truncated_gaussians
from jbpe.shapes import Wraps

TOLERANCE = 0.08  # nats, as the rms miss: it changes a std by about 2%
OUTERMOST = 0.002  # the probability beyond the farthest point
WIDEST = 0.1  # of the range, as a std: a broader posterior may have more to it than its peak
# Over Laplace's curvature, which is the greater against an end, where the slope sets the width.
CURVATURES = (0.01, 4.0)
FARTHEST_OUTSIDE = 6.0  # standard deviations: a run from farther beyond the range fits no θ


class Quadratics(NamedTuple):
    """log p = height - ½ (x - mean)ᵀ covariance⁻¹ (x - mean)."""

    peak: Float[np.ndarray, "R P"]  # within the range
    height: Float[np.ndarray, " R"]
    mean: Float[np.ndarray, "R P"]  # may lie beyond an end of it
    covariance: Float[np.ndarray, "R P P"]

    def draws(self, runs: Int[np.ndarray, " R"], wraps: Wraps, count: int) -> Draws:
        x, weights, squares = truncated_gaussians(self.mean, self.covariance, wraps, count)
        centre = weights[:, None] @ x
        covariance = ((x - centre).mT * weights[:, None]) @ (x - centre)
        shape = Mixture(np.ones((len(runs), 1)), centre, covariance[:, None])
        is_inside = (wraps | (abs(self.mean - 0.5) <= 0.5)).all(axis=1, keepdims=True)
        mode = within_range(np.where(is_inside, self.mean, self.peak), wraps)
        log = self.height[:, None] - squares / 2
        alone = np.ones(len(runs), int)
        return Draws(
            runs, within_range(x, wraps), weights, log, shape, shape, mode, alone, alone > 1
        )


@cache
def _test_points(size: int) -> Float[np.ndarray, "n size"]:
    """In standard deviations: the peak, and points at even steps of the squared radius."""
    directions, quantiles = even_directions((size + 1) * (size + 2), size)
    radii = np.sqrt(quantiles * chdtri(size, OUTERMOST))
    return np.r_[np.zeros((1, size)), directions * radii[:, None]]


def fit_quadratics(
    target: Target, runs: Int[np.ndarray, " R"], peaks: Mixture
) -> tuple[Quadratics, Bool[np.ndarray, " R"]]:
    """At each run's first peak; and whether that describes the run."""
    wraps, size = target.wraps, len(target.wraps)
    peak = Mixture(*(part[:, :1] for part in peaks))
    root = np.linalg.cholesky(peak.covariances[:, 0])
    widths = np.einsum("rpp->rp", peak.covariances[:, 0])
    is_lone = ~peaks.weights[:, 1:].any(axis=1) & (widths < WIDEST**2).all(axis=1)
    x = peak.centres + _test_points(size) @ root.mT
    x = np.where(wraps, x, 1 - abs(1 - abs(x)))  # mirrored into the range
    log = np.zeros(x.shape[:2])
    if is_lone.any():
        log[is_lone] = target.log_density(runs[is_lone], np.where(wraps, x % 1, x)[is_lone])
    is_lone &= np.isfinite(log).all(axis=1)
    log = np.where(is_lone[:, None], log, 0)

    whitening = np.linalg.inv(root)
    level, gradient, curvature, miss = _regress((x - peak.centres) @ whitening.mT, log)
    powers = np.linalg.eigvalsh(curvature)
    is_gaussian = (
        is_lone
        & (miss < TOLERANCE)
        & (powers[:, 0] > CURVATURES[0])
        & (powers[:, -1] < CURVATURES[1])
    )
    curvature = np.where(is_gaussian[:, None, None], curvature, np.eye(size))
    step = np.linalg.solve(curvature, gradient[..., None])
    height = level + (gradient * step[..., 0]).sum(axis=1) / 2
    mean = peak.centres[:, 0] + (root @ step)[..., 0]
    covariance = root @ np.linalg.solve(curvature, root.mT)
    reach = (abs(mean - 0.5) - 0.5) / np.sqrt(np.einsum("rpp->rp", covariance))
    is_gaussian &= (wraps | (reach < FARTHEST_OUTSIDE)).all(axis=1)
    quadratics = Quadratics(peak.centres[:, 0], height, mean, (covariance + covariance.mT) / 2)
    return quadratics, is_gaussian


def _regress(
    z: Float[np.ndarray, "R n P"], log: Float[np.ndarray, "R n"]
) -> tuple[
    Float[np.ndarray, " R"],
    Float[np.ndarray, "R P"],
    Float[np.ndarray, "R P P"],
    Float[np.ndarray, " R"],
]:
    """a, g and H of log = a + g · z - ½ zᵀ H z, and the rms miss."""
    size = z.shape[2]
    first, second = np.triu_indices(size)
    design = np.dstack([np.ones(log.shape), z, z[..., first] * z[..., second]])
    relative = (log - log[:, :1])[..., None]
    gram = design.mT @ design + 1e-9 * np.eye(design.shape[2])
    weights = np.linalg.solve(gram, design.mT @ relative)
    residual_dof = design.shape[1] - design.shape[2]
    miss = np.sqrt(((design @ weights - relative) ** 2).sum(axis=(1, 2)) / residual_dof)
    upper = np.zeros((len(z), size, size))
    upper[:, first, second] = weights[:, 1 + size :, 0]
    return log[:, 0] + weights[:, 0, 0], weights[:, 1 : 1 + size, 0], -(upper + upper.mT), miss
