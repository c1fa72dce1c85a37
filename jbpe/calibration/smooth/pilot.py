"""A quick first look at a scan: how many half waves does the response show along each axis?"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from jbpe.calibration.smooth.scan import Scan

MOST_TERMS = 640
ASPECTS = (1, 0.5, 2, 0.25, 4, 0.1, 10)


def half_waves(points: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fit ever longer cosine series to the frequencies, and cross-validate their length."""
    shots = counts.sum(axis=1, keepdims=True)
    mean = counts.sum(axis=0) / shots.sum()
    # Capped, because scatter limits what a point with very many shots is worth.
    weight = np.sqrt(np.minimum(shots, np.quantile(shots, 0.75)))
    response = weight * (counts / shots - mean) / np.sqrt(mean + 1 / len(mean))
    terms = int(np.clip(0.7 * len(points), 1, MOST_TERMS))
    parameters = points.shape[1]
    most = [min(len(np.unique(x)), terms) for x in points.T]
    lattice = np.indices(most).reshape(parameters, -1).T
    best = (np.inf, np.ones(parameters))
    for aspect in ASPECTS[: 1 if parameters == 1 else None]:
        stretch = np.array([1, aspect])[:parameters]
        orders = lattice[np.argsort(((lattice / stretch) ** 2).sum(1), kind="stable")[:terms]]
        columns = np.prod([np.cos(np.pi * np.outer(x, j)) for x, j in zip(points.T, orders.T)], 0)
        # Cosines are flat at both ends; two powers of each coordinate supply the slopes there.
        powers = np.c_[points, points**2] if len(points) > 12 * parameters else points[:, :0]
        columns = weight * np.c_[powers, columns]
        gram = columns.T @ columns
        factor = cholesky(gram + 1e-9 * gram.max() * np.eye(len(gram)), lower=True)
        explained = (solve_triangular(factor, columns.T @ response, lower=True) ** 2).sum(axis=1)
        total = (response**2).sum()
        left = np.maximum(total - np.cumsum(explained), 1e-9 * total)
        freedom = np.maximum(len(points) - 1.15 * np.arange(1, len(left) + 1), 1e-9)
        scores = (left / freedom**2)[powers.shape[1] :]
        if scores.min() < best[0]:
            best = (scores.min(), orders[: scores.argmin() + 1].max(axis=0))
    return np.maximum(best[1], 2.0)


def local_mean(scan: Scan, half_waves: np.ndarray) -> np.ndarray:
    """(K, d) frequencies averaged over a fraction of a half wave: where the fit starts."""
    scaled = 3 * half_waves * scan.points
    pooled = np.maximum(1 - cdist(scaled, scaled, "sqeuclidean"), 0) @ scan.counts
    pooled += scan.counts.sum(axis=0) / scan.counts.sum()
    return (pooled / pooled.sum(axis=1, keepdims=True)).T
