"""How a reading's parts follow its features, so that those which it has can stand in for the rest.

A factor model over the whole scan: x = centre + loadings · f + noise, with white factors f.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.core.arrays import Tensor, pytree

LEAST_NOISE = 1e-8  # of a part's variance, where the features leave none


class Filled(NamedTuple):
    """Readings with their lost parts filled in, and roots of the covariance of those."""

    parts: Float[np.ndarray, "N D"]
    noise: Float[np.ndarray, " lost"]  # of each reading by itself
    shared: Float[np.ndarray, "lost r"]  # by the readings of one θ


@pytree("Factors")
class Factors:
    centre: Float[Tensor, " D"]
    loadings: Float[Tensor, "D r"]
    noise: Float[Tensor, " D"]  # variances

    @classmethod
    def fit(cls, parts: Float[np.ndarray, "N D"], z: Float[np.ndarray, "N r"]) -> "Factors":
        centre, count = parts.mean(axis=0), len(parts)
        factors = np.sqrt(count) * np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[0]
        loadings = (parts - centre).T @ factors / count
        left = ((parts - centre - factors @ loadings.T) ** 2).sum(axis=0)
        noise = left / max(count - 1 - factors.shape[1], 1) + LEAST_NOISE * parts.var(axis=0)
        return cls(centre, loadings, noise + 1e-200)

    def filled(self, parts: Float[np.ndarray, "N D"], is_lost: Bool[np.ndarray, " D"]) -> Filled:
        """The Gaussian conditional: Cov f = (1 + Lᵀ N⁻¹ L)⁻¹, over the parts that are there."""
        pull = self.loadings[~is_lost] / self.noise[~is_lost, None]
        powers, axes = np.linalg.eigh(self.loadings[~is_lost].T @ pull)
        root = axes / np.sqrt(1 + powers.clip(0))
        factors = (parts - self.centre)[:, ~is_lost] @ pull @ root @ root.T
        whole = np.where(is_lost, self.centre + factors @ self.loadings.T, parts)
        return Filled(whole, np.sqrt(self.noise[is_lost]), self.loadings[is_lost] @ root)
