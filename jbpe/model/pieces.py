"""Curves made of polynomial pieces, each with its own noise: eq. (11)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jbpe.core.arrays import Points, Tensor, in_blocks, invert, namespace, pytree
from jbpe.model.formula import ScanPoints
from jbpe.model.spline import Marginal, SplineCurves, product
from jbpe.model.student import LEAST_NOISE, Rows
from jbpe.model.student_noise import StudentNoise

MOST_TERMS = 4  # a cubic


class Sums(NamedTuple):
    """Of each point's readings."""

    mean: Float[Tensor, "r d"]
    squares: Float[Tensor, "r d"]  # about that mean
    effective_shots: Float[Tensor, " d"]
    shots: Float[Tensor, " d"]

    @classmethod
    def of(cls, rows: Rows, z: Float[Tensor, "N r"]) -> "Sums":
        mean = rows.sums(z / rows.stated) / rows.effective_shots
        squares = rows.sums((z - rows.spread(mean)) ** 2 / rows.stated)
        floor = (LEAST_NOISE / 10 * z.std(axis=0)[:, None]) ** 2 * rows.shots
        return cls(mean, squares + floor, rows.effective_shots, rows.shots)


@pytree("Pieces")
class Pieces:
    """The plausible ones. At each point, the probabilities of those that hold it sum to 1."""

    x: Float[Tensor, " d"]  # rising
    first: Int[Tensor, " K"]
    last: Int[Tensor, " K"]
    terms: Int[Tensor, " K"]
    probability: Float[Tensor, " K"]

    def _powers(self, x: Float[Tensor, " n"]) -> Float[Tensor, "q K n"]:
        low, high = self.x[self.first, None], self.x[self.last, None]
        u = (2 * x - low - high) / (high - low + 1e-12)
        used = np.arange(MOST_TERMS)[:, None] < self.terms
        return namespace(u).stack([u**power for power in range(MOST_TERMS)]) * used[..., None]

    def fit(self, sums: Sums, points: Points) -> tuple[Marginal, Marginal]:
        """The curves and log σ². Between two pieces, their disagreement counts as error."""
        xp = namespace(self, sums)
        index = np.arange(len(self.x))
        holds = (self.first[:, None] <= index) & (index <= self.last[:, None])
        weight = holds * sums.effective_shots
        powers = self._powers(self.x) * holds
        total = weight.sum(axis=1)
        gram = xp.einsum("akd,bkd->abk", powers * weight, powers) / total
        unused = np.eye(MOST_TERMS)[..., None] * (np.arange(MOST_TERMS)[:, None] >= self.terms)
        inverse = invert(gram + unused)[0] / total
        slopes = xp.einsum("abk,bkj->jak", inverse, (powers * weight) @ sums.mean.T)
        residual = sums.mean[:, None] - xp.einsum("jak,akd->jkd", slopes, powers)
        residual_dof = holds @ sums.shots - self.terms
        noise = ((weight * residual**2).sum(axis=2) + sums.squares @ holds.T) / residual_dof
        # A piece fades out over the gap to the next point.
        before = xp.concatenate([self.x[:1] - 1e9, self.x])[self.first, None]
        after = xp.concatenate([self.x, self.x[-1:] + 1e9])[self.last + 1, None]
        low, high = self.x[self.first, None], self.x[self.last, None]

        def at(x: Float[Tensor, " n"]) -> Tensor:
            share = xp.minimum((x - before) / (low - before), (after - x) / (after - high))
            share = self.probability[:, None] * xp.clip(share, 0, 1)
            share, powers = share / share.sum(axis=0), self._powers(x) * (share > 0)
            of_pieces = xp.einsum("jak,akn->jkn", slopes, powers)
            error = noise[..., None] * xp.einsum("akn,abk,bkn->kn", powers, inverse, powers)
            mean = (share * of_pieces).sum(axis=1)
            error = (share * (error + (of_pieces - mean[:, None]) ** 2)).sum(axis=1)
            noise_error = (2 / residual_dof) @ share + 0 * mean
            return xp.stack([mean, error, xp.log(noise) @ share, noise_error]).T

        rows = in_blocks(at, points[:, 0], 8 * MOST_TERMS * len(self.first)).T
        return Marginal(rows[0], rows[1]), Marginal(rows[2], rows[3])


@pytree("PiecewiseStructure")
class PiecewiseStructure:
    likelihood: StudentNoise
    stated: Float[Tensor, "#N 1"]
    pieces: Pieces
    knots: tuple[Float[Tensor, " _size"], ...]

    def fit(
        self, parts: Shaped[Tensor, "N D"], point: Int[Tensor, " N"], repeats: Tensor | None
    ) -> tuple[SplineCurves, StudentNoise, ScanPoints]:
        rows = Rows(self.pieces.x[:, None], point, self.stated, repeats)
        return self.of_sums(Sums.of(rows, self.likelihood.features(parts)))

    def of_sums(self, sums: Sums) -> tuple[SplineCurves, StudentNoise, ScanPoints]:
        xp, points = namespace(self, sums), self.pieces.x[:, None]
        curves, noise = (
            SplineCurves.through(self.knots, each)
            for each in self.pieces.fit(sums, product(self.knots))
        )
        mean, error = curves(points)
        precision = sums.effective_shots / xp.exp(noise(points).mean)
        leverage = xp.minimum(error * precision, 1)
        seen = ScanPoints(points, sums.mean, precision, precision, mean, leverage, sums.shots)
        return curves, replace(self.likelihood, log_variance=noise), seen
