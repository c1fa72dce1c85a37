"""A penalised spline of one parameter, whose roughness may follow θ."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Points, Scalar, Tensor, namespace, pytree, static
from jbpe.core.solver import Solution
from jbpe.core.terms.polynomial import chebyshev
from jbpe.core.terms.term import Term
from jbpe.core.terms.warp import Warp
from jbpe.core.walk import Score, Walk

# Beside a steep step, a roughness that follows θ would otherwise pass through all of the noise.
SPARE = 0.3


@pytree("SplineTerm")
class Spline(Term):
    """f = a free polynomial + free steps + Σ b_k (u - u_k)₊^degree,   Var b_k ∝ roughness_k Δu_k.

    So the derivative of that degree is a random walk, with a knot u_k in each cell of `edges`.
    """

    warp: Warp
    free_degree: int = static()
    edges: Float[Tensor, " cells"]  # in x
    jumps: Float[Tensor, " jumps"]  # the x at which the curve may step
    roughness: Walk

    @property
    def _warped_edges(self) -> Float[Tensor, " cells"]:
        return self.warp(self.edges[:, None])[:, 0]

    @property
    def _middles(self) -> Float[Tensor, " K"]:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def basis(self, points: Points) -> Float[Tensor, "d B"]:
        xp, u, edges = namespace(self, points), self.warp(points), self._warped_edges
        knots = (edges[1:] + edges[:-1]) / 2
        # Each power points to the nearer end. It spans the same curves, with less rounding.
        beyond = ((u - knots) * xp.where(knots < 0.5, -1, 1)).clip(0)
        powers = beyond
        for _ in range(self.free_degree - 1):
            powers = powers * beyond
        steps = 1.0 * (points > self.jumps)
        return xp.concatenate([chebyshev(u[:, 0], self.free_degree), steps, powers], axis=1)

    @property
    def penalty(self) -> Float[Tensor, " K"]:
        return 1 / (namespace(self).diff(self._warped_edges) * self.roughness(self._middles))

    @property
    def log_prior(self) -> Scalar:
        return self.roughness.log_prior

    @property
    def spare(self) -> float:
        return SPARE if len(self.roughness.coefficients) else 0.0

    def stepped(self, solution: Solution, share: float) -> "Spline":
        """With the weights z in units of their prior, and the share H of them that the data fix,
        ∂ log evidence / ∂ log Var b_k = (z_k² - H_kk) / 2, and the information is H_kl² / 2."""
        modes = solution.spectrum.modes
        followed = solution.followed[-len(modes) :]
        fixed = (modes * followed.T[:, None]) @ modes.T
        gradient = ((modes @ solution.pull) ** 2).sum(axis=1) - np.einsum("jkk->k", fixed)
        score = Score(self._middles, gradient / 2, (fixed**2).sum(axis=0) / 2)
        return replace(self, roughness=self.roughness.stepped(score, share))
