"""Counted outcomes that all follow a few curves: the means of their scores T.

    p_k = h_k exp(η · T_k) / Z,   with the η at which Σ p_k T_k = g(θ)

A run's evidence for θ is then linear in its mean score less g, so it has no bias even where the
family is not quite right.

This is the exponential family of Goodman's association model (1979).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.core.arrays import Points, Tensor, namespace, pytree, surely
from jbpe.core.families.family import Local
from jbpe.model.surface import ResponseSurface, WrappedSurface

MOST_STEPS = 30
SETTLED = 1e-9  # the squared miss of the mean, in the variance of one shot
# A curve may overshoot the means that outcomes can have. This prior precision keeps η finite there.
RIDGE = 1e-4
LEAST_VARIANCE = 1e-3  # of a score, which is 1 at a usual θ


class FamilyMember(NamedTuple):
    probability: Float[Tensor, "d K"]
    mean: Float[Tensor, "d r"]
    covariance: Float[Tensor, "d r r"]


@pytree("ExponentialFamily")
class ExponentialFamily:
    base: Float[Tensor, " K"]  # h; zero for an outcome that was never seen
    scores: Float[Tensor, "K r"]

    def _member(self, natural: Float[Tensor, "d r"]) -> FamilyMember:
        xp, rank = namespace(self, natural), self.scores.shape[1]
        log = natural @ self.scores.T + xp.log(self.base + 1e-300 * (xp is np))
        weight = xp.exp(log - log.max(axis=1, keepdims=True))
        p = weight / weight.sum(axis=1, keepdims=True)
        products = (self.scores[:, :, None] * self.scores[:, None]).reshape(-1, rank**2)
        mean = p @ self.scores
        second = (p @ products).reshape(-1, rank, rank)
        return FamilyMember(
            p, mean, second - mean[:, :, None] * mean[:, None] + RIDGE * np.eye(rank)
        )

    def with_mean(self, mean: Float[Tensor, "d r"]) -> FamilyMember:
        """By Newton's method, with Nesterov and Nemirovski's damping by 1 + the decrement."""
        xp, natural = namespace(self, mean), 0 * mean
        for _ in range(MOST_STEPS):
            member = self._member(natural)
            miss = mean - member.mean - RIDGE * natural
            step = _solve(member.covariance, miss)
            squared_decrement = (step * miss).sum(axis=1, keepdims=True)
            if surely(squared_decrement < SETTLED):
                break
            natural = natural + step / xp.sqrt(1 + squared_decrement / 4)
        return member._replace(
            covariance=member.covariance + LEAST_VARIANCE * np.eye(mean.shape[1])
        )


def _solve(matrix: Float[Tensor, "d r r"], vector: Float[Tensor, "d r"]) -> Float[Tensor, "d r"]:
    if vector.shape[1] == 1:  # LAPACK is slow to divide
        return vector / matrix[:, 0]
    return namespace(matrix, vector).linalg.solve(matrix, vector[..., None])[..., 0]


@pytree("Tilted")
class Tilted(WrappedSurface):
    family: ExponentialFamily

    @property
    def features(self) -> None:
        return None

    def __call__(self, points: Points) -> Local:
        """The curves' error is c p, with c their variance over that of one shot: eq. (16)."""
        xp = namespace(self, points)
        mean, _, error = self.inner(points)
        p, _, covariance = self.family.with_mean(mean)
        relative = (error / xp.einsum("djj->dj", covariance)).mean(axis=1, keepdims=True)
        return Local(p, p, relative * p)

    def slopes(self, points: Points) -> Float[Tensor, "d P K"]:
        """∂p_k = p_k (T_k - g)ᵀ Cov⁻¹ ∂g."""
        p, mean, covariance = self.family.with_mean(self.inner(points).mean)
        of_natural = self.inner.slopes(points) @ np.linalg.inv(covariance)
        centred = of_natural @ self.family.scores.T - of_natural @ mean[..., None]
        return p[:, None] * centred

    def refitted(self, values: Tensor) -> ResponseSurface:
        return super().refitted(values / values.sum(axis=-1, keepdims=True).clip(1))

    @property
    def size(self) -> int:
        return len(self.family.base)

    @property
    def seen(self) -> Bool[Tensor, " K"]:
        return self.family.base > 0
