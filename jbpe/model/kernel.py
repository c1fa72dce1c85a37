"""The kernel of eq. (9), with a length for each parameter.

It is the rational quadratic kernel (Rasmussen and Williams 2006).
"""

import numpy as np
from jaxtyping import Bool, Float

from jbpe.core.arrays import Points, Scalar, Tensor, namespace, pytree

Centres = Float[Tensor, "M P"]


@pytree("Kernel")
class Kernel:
    """Eq. (9): k = (1 + r² / 2α)^(-α), with r² = Σ (Δx_p / ℓ_p)²; a chord, where x wraps."""

    lengths: Float[Tensor, " P"]
    shape: Scalar  # α: a large one is the Gaussian kernel, and a small one mixes many lengths
    wraps: Bool[Tensor, " P"]

    def embed(self, points: Points) -> Float[Tensor, "d 2*P"]:
        """Coordinates in which r is the plain distance."""
        xp, turn = namespace(self, points), 2 * np.pi
        first = xp.where(self.wraps, xp.sin(turn * points) / turn, points - 0.5)
        second = self.wraps * xp.cos(turn * points) / turn
        return xp.concatenate([first / self.lengths, second / self.lengths], axis=1)

    def stretch(self, first: Points, second: Centres) -> Float[Tensor, "d M"]:
        """1 + r² / 2α."""
        xp = namespace(self, first, second)
        a, b = (self.embed(x) for x in (first, second))
        a = xp.column_stack([a, (a**2).sum(axis=1) / 2 + self.shape, np.ones(len(a))])
        b = xp.column_stack([-b, np.ones(len(b)), (b**2).sum(axis=1) / 2])
        return a @ (b.T / self.shape)

    def __call__(self, first: Points, second: Centres) -> Float[Tensor, "d M"]:
        xp = namespace(self, first, second)
        return xp.exp(-self.shape * xp.log(self.stretch(first, second)))
