"""The mean, noise and error of a shot at any θ: an average of curves, or a table of one."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Points, Tensor, in_blocks, namespace, pytree
from jbpe.core.families.family import Local
from jbpe.core.fit import Curve

TERMS_AT_ONCE = 32  # a term's value counts as so many, which keeps a block within the cache
STEP, LEAST_MARGIN = 1e-5, 1e-4  # for slopes: a share of the way to the nearer end; its least
LEAST_VARIANCE = 1e-36  # float32 can still hold it


class Surface(ABC):
    @abstractmethod
    def __call__(self, points: Points) -> Local: ...

    @abstractmethod
    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        """Of the mean."""


@pytree("Average")
class Average(Surface):
    """μ = Σ p μ_k, with the error Σ p (Var μ_k + (μ_k - μ)²) (Hoeting et al. 1999)."""

    curves: tuple[Curve, ...]
    probability: Float[Tensor, " K"]

    def _averaged(self, each: list[Tensor]) -> Tensor:
        return namespace(self, each).tensordot(self.probability, namespace(each).stack(each), 1)

    @property
    def _width(self) -> int:
        return TERMS_AT_ONCE * max(len(curve.weights) for curve in self.curves)

    def __call__(self, points: Points) -> Local:
        def block(some: Points) -> Tensor:
            means, variances = zip(*(curve(some) for curve in self.curves))
            mean = self._averaged(list(means))
            scatters = [curve.family.scatter(some, mean) for curve in self.curves]
            errors = [
                variance + (own - mean) ** 2 + scatter.error
                for own, variance, scatter in zip(means, variances, scatters)
            ]
            noise = self._averaged([scatter.noise for scatter in scatters])
            return namespace(mean).stack([mean, noise, self._averaged(errors)], axis=1)

        return Local(*in_blocks(block, points, self._width).swapaxes(0, 1))

    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        """By central differences. A warp is sharpest at an end, so the step shrinks there."""
        count, size = points.shape
        step = (STEP * np.minimum(points, 1 - points).clip(LEAST_MARGIN))[..., None] * np.eye(size)
        after, before = ((points[:, None] + each).clip(0, 1) for each in (step, -step))

        def mean(some: Points) -> Tensor:
            return self._averaged([curve.mean(some) for curve in self.curves])

        means = in_blocks(mean, np.r_[after, before].reshape(-1, size), self._width)
        rise = -np.diff(means.reshape(2, count, size, means.shape[1]), axis=0)[0]
        return rise / (after - before).sum(axis=2, keepdims=True)


@pytree("Table")
class Table(Surface):
    """Of one parameter, so that a θ costs one look-up. In each cell, the mean is the cubic through
    the four nearest knots, and the logarithms of the noise and the error are straight."""

    knots: Float[Tensor, " n"]
    mean: Float[Tensor, "n J"]
    log_variances: Float[Tensor, "n 2 J"]

    @classmethod
    def through(cls, knots: Float[Tensor, " n"], local: Local) -> "Table":
        xp = namespace(knots, local)
        variances = xp.stack([local.noise, local.error], axis=1)
        return cls(knots, local.mean, xp.log(variances.clip(LEAST_VARIANCE)))

    @cached_property
    def _cubics(self) -> Float[Tensor, "4 cells J"]:
        """In powers of the distance from a cell's start, from Newton's divided differences."""
        knots, cells = self.knots[:, None], np.arange(len(self.knots) - 1)
        differences = [self.mean]
        for order in (1, 2, 3):
            step = differences[-1][1:] - differences[-1][:-1]
            differences.append(step / (knots[order:] - knots[:-order]))
        first = (cells - 1).clip(0, len(knots) - 4)
        a, b, c = (knots[cells] - knots[first + offset] for offset in range(3))
        _, line, square, cube = (each[first] for each in differences)
        slope = line + square * (a + b) + cube * (a * b + b * c + c * a)
        bend = square + cube * (a + b + c)
        return namespace(self).stack([self.mean[:-1], slope, bend, cube])

    def _located(self, points: Points) -> tuple[Tensor, Float[Tensor, "d 1"]]:
        """The cell, and the distance from its start."""
        xp = namespace(self, points)
        cell = xp.searchsorted(self.knots[1:-1], points[:, 0], side="right")
        return cell, points - self.knots[cell, None]

    def __call__(self, points: Points) -> Local:
        cell, t = self._located(points)
        level, slope, bend, cube = self._cubics[:, cell]
        share = t / (self.knots[cell + 1] - self.knots[cell])[:, None]
        before, after = self.log_variances[cell], self.log_variances[cell + 1]
        variances = namespace(t).exp(before + share[..., None] * (after - before))
        return Local(level + t * (slope + t * (bend + t * cube)), *variances.swapaxes(0, 1))

    def slopes(self, points: Points) -> Float[Tensor, "d 1 J"]:
        cell, t = self._located(points)
        _, slope, bend, cube = self._cubics[:, cell]
        return (slope + t * (2 * bend + 3 * t * cube))[:, None]
