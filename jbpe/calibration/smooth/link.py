"""The link from a curve to a probability, eq. (5): linear in the middle, soft at 0 and 1.

    p(f) = s [softplus(f) - softplus(f - 1 / s)]

A small softness s keeps a band-limited fringe band-limited; a large one is the logistic function,
which suits tails that fall exponentially.
"""

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, "*shape"]
Softness = float | Float[np.ndarray, "*#shape"]

NODES, WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6  # Gauss-Hermite
DEEPEST = 25  # nats below the softness: no scan can tell a smaller p from zero


def probability(curve: Values, softness: Softness) -> tuple[Values, Values]:
    """p and dp/df. By symmetry it works from the nearer of 0 and 1, so nothing overflows."""
    width = 1 / softness
    low = curve < width / 2
    near = np.maximum(np.where(low, curve, width - curve), -DEEPEST)
    own, other = np.exp(-abs(near)), np.exp(near - width)
    distance = softness * (np.maximum(near, 0) + np.log1p((own - other) / (1 + other)))
    slope = softness * (np.where(near > 0, 1, own) / (1 + own) - other / (1 + other))
    return np.where(low, distance, 1 - distance), slope


def average(mean: Values, variance: Values, softness: Softness) -> tuple[Values, Values]:
    """⟨p⟩ and ⟨dp/df⟩ over a Gaussian f."""
    at_nodes = [probability(mean + node * np.sqrt(variance), softness) for node in NODES]
    p, slope = np.tensordot(WEIGHTS, at_nodes, 1)
    return p.clip(1e-300, 1 - 1e-15), slope


def relative_error(mean: Values, variance: Values, softness: Softness) -> Values:
    """c = Var(p) / (p (1 - p)), as the variance of 2 asin √p: that holds where p saturates too."""
    low, high = (probability(mean + side * np.sqrt(variance), softness)[0] for side in (-1, 1))
    return (np.arcsin(np.sqrt(high)) - np.arcsin(np.sqrt(low))) ** 2


def inverse(p: Values, softness: Softness) -> Values:
    return p / softness + np.log(np.expm1(-p / softness) / np.expm1((p - 1) / softness))
