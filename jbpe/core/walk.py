"""A variance that follows θ, as a curve's roughness or its noise may.

Its logarithm is a random walk along the scan, in the walk's Karhunen-Loève basis:

    log v(x) = size Σ_j a_j cos(π j rank(x)) / j,   a_j ~ N(0, 1)
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Scalar, Tensor, namespace, pytree

LEVEL_SIZE = 10.0  # of the overall level, which is nearly free: the solver integrates it out
LONGEST_STEP = 1.5  # prior standard deviations, since Fisher scoring overshoots from afar


class Score(NamedTuple):
    """Of the log evidence, by the log-variances at some places."""

    places: Float[Tensor, " n"]
    gradient: Float[Tensor, " n"]
    information: Float[Tensor, "n n"] | Float[Tensor, " n"]  # or its diagonal


@pytree("Walk")
class Walk:
    quantiles: Float[Tensor, " Q"]  # of the scan's x, at even steps of the rank
    size: Scalar
    coefficients: Float[Tensor, " T"]  # a
    log_prior: Scalar = 0.0  # of a, with Laplace's factor for integrating it out

    @classmethod
    def flat(cls, quantiles: Float[Tensor, " Q"], size: float, terms: int) -> "Walk":
        return cls(quantiles, size, np.zeros(terms))

    def basis(self, x: Float[Tensor, " n"]) -> Float[Tensor, "n T"]:
        xp, orders = namespace(self, x), 1 + np.arange(len(self.coefficients))
        rank = xp.interp(x, self.quantiles, np.linspace(0, 1, len(self.quantiles)))
        return self.size * xp.cos(np.pi * orders * rank[:, None]) / orders

    def __call__(self, x: Float[Tensor, " n"]) -> Float[Tensor, " n"]:
        return namespace(self, x).exp(self.basis(x) @ self.coefficients)

    def stepped(self, score: Score, share: float) -> "Walk":
        """That share of a step of Fisher scoring: δa = (I + BᵀHB)⁻¹ (Bᵀg - a). On the host."""
        basis = np.c_[self.basis(score.places), np.full(len(score.places), LEVEL_SIZE)]
        is_diagonal = score.information.ndim == 1
        weighted = basis.T * score.information if is_diagonal else basis.T @ score.information
        precision = np.eye(basis.shape[1]) + weighted @ basis
        gradient = basis.T @ score.gradient - np.r_[self.coefficients, 0]
        step = np.linalg.solve(precision, gradient)[:-1]
        moved = self.coefficients + share * step / max(1, np.linalg.norm(step) / LONGEST_STEP)
        occam = (np.log(precision[-1, -1]) - np.linalg.slogdet(precision)[1]) / 2
        return replace(self, coefficients=moved, log_prior=float(occam - moved @ moved / 2))


def steady() -> Walk:
    """One that cannot move."""
    return Walk.flat(np.array([0.0, 1.0]), 0.0, 0)
