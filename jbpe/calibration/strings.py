"""The table of strings that were learned letter by letter."""

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import spread_rows

BALANCED_CELLS, ROUNDS = 129, 1000
MOST_WORK = 2e9  # multiplications


def log_probabilities(
    log: Float[np.ndarray, "K n"], totals: Float[np.ndarray, " K"]
) -> Float[np.ndarray, "K n"]:
    """P(x | θ) = h(x) exp ℓ(x, θ), among the strings that the scan had.

    ℓ lacks h(x). Dividing by Σ exp ℓ instead would add the same false evidence to every shot. So h
    starts from how often each string came, and is scaled until the sum is 1 at every θ.
    """
    log = log - log.max(axis=1, keepdims=True)
    some = np.exp(log[:, spread_rows(log.shape[1], BALANCED_CELLS)]) + 1e-100
    overall = some.sum(axis=1)
    weight = (totals + 1e-9) / overall
    for _ in range(int(min(ROUNDS, MOST_WORK / some.size))):
        weight *= some @ (1 / (weight @ some)) / overall
    log = log + np.log(weight + 1e-300)[:, None]
    log -= log.max(axis=0)
    return log - np.log(np.exp(log).sum(axis=0))
