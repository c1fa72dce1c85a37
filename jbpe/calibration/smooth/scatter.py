"""Scatter from point to point beyond shot noise, as c = Var(p) / (p (1 - p)).

It is a non-negative mix of three kinds: noise that mixes outcomes (constant c), noise on the
log-probabilities (c ∝ p (1 - p)), and jitter of each parameter (c ∝ p'² / (p (1 - p))).
"""

import numpy as np
from scipy.optimize import nnls

# Few shots a point make scatter hard to see, and a chance excess would swamp the true error.
SIGNIFICANCE = 3.0


def kinds(binomial: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The c of a unit of each kind, from p (1 - p) and the (parameters, K, d) slopes of p."""
    jitter = slopes**2 / np.maximum(binomial, 1e-9)
    return np.concatenate([[np.ones_like(binomial), binomial], jitter])


def estimate(
    pearson: np.ndarray,
    expected: np.ndarray,
    freedom: np.ndarray,
    inflations: np.ndarray,
    amounts: np.ndarray,
) -> np.ndarray:
    """Regress squared Pearson residuals on the kinds, one reweighting on from `amounts`.

    A residual has mean freedom (1 + amounts · inflations). `expected` is n p (1 - p).
    """
    usable = (expected > 0.5) & (freedom > 1e-6)
    if not usable.any():
        return 0 * amounts
    freedom, columns = freedom[usable], inflations[:, usable].T
    excess, skew = pearson[usable] - freedom, 1 / expected[usable]
    weight = 1 / np.sqrt(freedom * (2 + skew)) / (1 + columns @ amounts)
    matrix = columns * (freedom * weight)[:, None]
    norms = np.linalg.norm(matrix, axis=0) + 1e-300
    found = nnls(matrix / norms, excess * weight, maxiter=1000)[0] / norms
    inflation = 1 + columns @ found
    # Twice the log-likelihood ratio against shot noise alone.
    ratio = pearson[usable] * (1 - 1 / inflation) - freedom * np.log(inflation)
    score = max(float(ratio @ (2 / (2 + skew))), 1e-9)
    return found * max(0, 1 - (SIGNIFICANCE**2 / score) ** 2)
