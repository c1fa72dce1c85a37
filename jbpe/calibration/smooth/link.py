"""The link from a latent function to a probability: linear in the middle, soft at 0 and 1.

p(f) = s [softplus(f) - softplus(f - 1 / s)]. A small softness s keeps a band-limited fringe
band-limited; a large one is the logistic function, which suits tails that fall exponentially.
Both log p and log (1 - p) are concave, so each fit has one optimum. NumPy and JAX both serve.
"""

from typing import Any

import numpy as np

NODES, WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6  # Gauss-Hermite
DEEPEST = 200  # below this, log p is linear in f to rounding, and exp(f) nears underflow


def _nearer_end(latent: Any, softness: Any) -> tuple[Any, ...]:
    """By symmetry, work from the nearer of 0 and 1.

    Returns whether that is 0, the depth cut off, the distance in p from that end, p' and p'' / p'.
    """
    xp, width = latent.__array_namespace__(), 1 / softness
    low = latent < width / 2
    near = xp.where(low, latent, width - latent)
    bounded = xp.maximum(near, -DEEPEST)
    own, other = xp.exp(-abs(bounded)), xp.exp(bounded - width)
    excess = xp.log1p((own - other) / (1 + other))
    rise, fall = xp.where(bounded > 0, 1, own) / (1 + own), other / (1 + other)
    distance = softness * (xp.maximum(bounded, 0) + excess)
    return low, near - bounded, distance, softness * (rise - fall), 1 - rise - fall


def probability(latent: Any, softness: Any) -> tuple[Any, Any]:
    """p and p'."""
    low, _, distance, slope, _ = _nearer_end(latent, softness)
    return latent.__array_namespace__().where(low, distance, 1 - distance), slope


def average(latent: np.ndarray, blur: np.ndarray, softness: Any) -> tuple[np.ndarray, np.ndarray]:
    """p and p', averaged over a Gaussian latent value of standard deviation `blur`."""
    total: Any = sum(
        w * np.array(probability(latent + z * blur, softness)) for z, w in zip(NODES, WEIGHTS)
    )
    return total[0].clip(0, 1), total[1]


def log_probabilities(latent: Any, softness: Any) -> tuple[Any, Any]:
    """log p and log (1 - p)."""
    xp = latent.__array_namespace__()
    low, depth, distance, *_ = _nearer_end(latent, softness)
    rare, common = xp.log(distance) + depth, xp.log1p(-distance)
    return xp.where(low, rare, common), xp.where(low, common, rare)


def derivatives(latent: Any, softness: Any) -> tuple[Any, Any, Any]:
    """p' / p, p' / (1 - p) and p'' / p'."""
    xp = latent.__array_namespace__()
    low, _, distance, slope, bend = _nearer_end(latent, softness)
    rare, common = slope / distance, slope / (1 - distance)
    return xp.where(low, rare, common), xp.where(low, common, rare), xp.where(low, bend, -bend)


def inverse(p: Any, softness: Any) -> Any:
    xp = p.__array_namespace__()
    return p / softness + xp.log(xp.expm1(-p / softness) / xp.expm1((p - 1) / softness))
