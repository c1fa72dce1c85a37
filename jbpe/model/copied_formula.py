"""The lab's formula as weights on a kernel, so that a file needs none: eq. (10) for surfaces."""

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Tensor, namespace, pytree


@pytree("CopiedFormula")
class CopiedFormula:
    """F(θ, â) + ∂F/∂a · δa, on a kernel's first C centres. Its others hold the correction."""

    weights: Float[Tensor, "A_and_1 C J"]  # of F, and then of its slopes
    constant: Float[Tensor, "A_and_1 J"]
    gain: Float[Tensor, "A d J"]  # this setting's part of δa is gain · (the points' means - F)
    step: Float[Tensor, " A"]  # that part

    @property
    def centres(self) -> int:
        return self.weights.shape[1]

    def tangent(self, kernel: Float[Tensor, "d C"]) -> Float[Tensor, "A_and_1 d J"]:
        return kernel @ self.weights + self.constant[:, None]

    def least_squares(self, residuals: Float[Tensor, "d J"]) -> Float[Tensor, " A"]:
        return namespace(self, residuals).einsum("adj,dj->a", self.gain, residuals)

    def linear_form(
        self, step: Float[Tensor, " A"]
    ) -> tuple[Float[Tensor, "C J"], Float[Tensor, " J"]]:
        """The weights and constants of the formula at â + step."""
        xp = namespace(self, step)
        shares = xp.concatenate([np.ones(1), step])
        return xp.tensordot(shares, self.weights, 1), shares @ self.constant


def noise_factor(
    residuals: Float[Tensor, "d J"],
    slopes: Float[Tensor, "A d J"],
    precision: Float[Tensor, "#J d"],
) -> Float[Tensor, " J"]:
    """s of eq. (6), from what no δa explains. So it needs nothing of the other settings."""
    xp, weighted = namespace(residuals, slopes, precision), slopes * precision.T
    gram = xp.einsum("adj,bdj->ab", weighted, slopes)
    step = xp.linalg.pinv(gram) @ xp.einsum("adj,dj->a", weighted, residuals)
    return (precision.T * (residuals - xp.tensordot(step, slopes, 1)) ** 2).mean(axis=0)
