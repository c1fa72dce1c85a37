"""What every held-out comparison shares: leverages, and the rule by which a richer model wins."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jbpe.shapes import Points

WORST_LOSS = 10.0  # nats, by which one left-out point counts against a model
# Nats for a likelihood that reads more than a visit's mean, which is all that the referee judges.
BEYOND_MEANS = 1.0
BEYOND_MEANS_BY_TAILS = 0.35  # at ν = 3, Student's fit has half the variance of a mean
SAME_POINT = 1e-12  # of the range


class Leverage(NamedTuple):
    """h: how far a linear fit, at each of its points, follows that point's own mean."""

    points: Points
    values: Float[np.ndarray, " d"]
    # Features are fitted too. This is the factor on a point's residual, had they not seen it.
    growth: Float[np.ndarray, " d"] | float = 1.0

    def at(self, points: Float[np.ndarray, "n P"]) -> "Leverage":
        """A point that the fit did not use, or pooled with many others, has none."""
        distance, nearest = KDTree(self.points).query(points)
        is_own = distance < SAME_POINT
        growth = np.broadcast_to(self.growth, len(self.points))
        return Leverage(points, self.values[nearest] * is_own, np.where(is_own, growth[nearest], 1))

    def whitened(self, residuals: int, features: int) -> "Leverage":
        """A covariance that is fitted to n residuals makes them look (n - J + 1) / n their size."""
        residual_dof = max(residuals - self.values.sum(), 1)
        return self._replace(
            growth=self.growth * residual_dof / max(residual_dof - features + 1, 1)
        )


def wins(richer: Float[np.ndarray, " held_out"], plainer: Float[np.ndarray, " held_out"]) -> bool:
    """Whether the mean gain in the held-out scores exceeds its own standard error.

    This is the one-standard-error rule of cross-validation, on paired scores.
    """
    gain = (richer - plainer).clip(-WORST_LOSS, WORST_LOSS)
    return bool(gain.mean() > gain.std() / np.sqrt(max(len(gain) - 1, 1)))
