"""How often each letter comes at each place of a string: what the features do not look at."""

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Tensor, pytree
from jbpe.model.features import Expansion


@pytree("LetterShares")
class LetterShares:
    """share = (1, μ(θ)) · weights, since the features hold all that follows θ."""

    indicators: Expansion
    weights: Float[Tensor, "r_and_1 E"]
    error: Float[Tensor, " E"]  # a variance

    def chance(
        self,
        shares: Float[np.ndarray, "runs E"],
        shots: Float[np.ndarray, "runs 1"],
        mean: Float[np.ndarray, "runs r"],
        error: Float[np.ndarray, "runs 1"],
    ) -> Float[np.ndarray, " runs"]:
        """That some share is t off, by Bernstein: Σ 2 exp(-t² / 2 (variance + t / 3m))."""
        p = (self.weights[0] + mean @ self.weights[1:]).clip(0, 1)
        off = abs(shares - p)
        one_shot = p * (1 - p) + self.error**0.5
        variance = one_shot * (1 / shots + error) + self.error + off / (3 * shots)
        return np.minimum(2 * len(self.error) * np.exp(-(off**2 / (2 * variance)).max(axis=1)), 1)
