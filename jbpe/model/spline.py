"""Functions of θ as weights on a local basis, so that one θ costs a few look-ups."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.core.arrays import Axes, Points, Tensor, in_blocks, namespace, pytree, static
from jbpe.core.surface import LEAST_VARIANCE

KNOTS_PER_HALF_WAVE = {1: 5, 2: 3}  # of a basis' finest detail, which has next to no weight
KNOT_STEP = {1: 256, 2: 16}  # sizes are rounded up to these, so that curves share their knots
KNOT_RANGE = {1: (257, 16385), 2: (33, 129)}  # along an axis, by parameters


class Marginal(NamedTuple):
    """Values of a curve, or of several."""

    mean: Float[Tensor, "J n"]
    variance: Float[Tensor, "J n"]


def product(axes: Axes) -> Points:
    """The points of a grid; the last axis runs fastest."""
    xp = namespace(axes)
    return xp.stack(xp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def knots_for(bandwidth: Float[np.ndarray, " P"]) -> tuple[Float[np.ndarray, " _size"], ...]:
    """Even knots from 0 to 1 that resolve so much detail."""
    count = len(bandwidth)
    steps = np.ceil(KNOTS_PER_HALF_WAVE[count] * bandwidth / KNOT_STEP[count])
    sizes = np.clip(1 + steps * KNOT_STEP[count], *KNOT_RANGE[count])
    return tuple(np.linspace(0, 1, int(size)) for size in sizes)


def _lagrange(near: Float[Tensor, "n width"], x: Float[Tensor, " n"]) -> Float[Tensor, "n width"]:
    """Π_(j ≠ i) (x - x_j) / (x_i - x_j), for each of the knots near each x."""
    width = near.shape[1]
    weights = 1 + 0 * near
    for shift in range(1, width):
        other = near[:, (np.arange(width) + shift) % width]
        weights = weights * (x[:, None] - other) / (near - other)
    return weights


def _stencil(
    knots: Float[Tensor, " size"], x: Float[Tensor, " n"], width: int
) -> tuple[Int[Tensor, "n near"], Float[Tensor, "n near"]]:
    """Knots and their weights. Within a cell, the polynomial about its left end fades into that
    about its right end, which keeps the slope continuous."""
    xp = namespace(knots, x)
    width = min(width, len(knots) - 1)
    cell = xp.clip(xp.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
    index = xp.clip(cell - width // 2, 0, len(knots) - width - 1)[:, None] + np.arange(width + 1)
    inside = (x - knots[cell]) / (knots[cell + 1] - knots[cell])
    fade = (inside + (cell - width // 2 - index[:, 0]))[:, None]
    fade = xp.where(fade < 0, 0, xp.where(fade > 1, 1, fade))  # a clip would halve a knot's slope
    left, right = (_lagrange(knots[near], x) for near in (index[:, :-1], index[:, 1:]))
    left = xp.pad((1 - fade) * left, ((0, 0), (0, 1)))
    right = xp.pad(fade * right, ((0, 0), (1, 0)))
    return index, left + right


@pytree("Spline")
class Spline:
    """Overhauser's: through its values at the knots, with an error of order spacing^width."""

    knots: tuple[Float[Tensor, " _size"], ...]
    values: Float[Tensor, "knots J"]  # in the order of `product`
    width: int = static(default=5)

    def __call__(self, points: Points) -> Float[Tensor, "J d"]:
        xp = namespace(self, points)
        knots = [xp.asarray(x) for x in self.knots]
        values = xp.asarray(self.values)

        def block(points: Points) -> Tensor:
            index, weight = _stencil(knots[0], points[:, 0], self.width)
            for axis, x in zip(knots[1:], points.T[1:]):
                along, weights_here = _stencil(axis, x, self.width)
                index = (index[..., None] * len(axis) + along[:, None]).reshape(len(x), -1)
                weight = (weight[..., None] * weights_here[:, None]).reshape(len(x), -1)
            return (weight[:, None] @ values[index])[:, 0]

        return in_blocks(block, points, 4 * (self.width + 1) ** len(knots) * values.shape[1] + 1).T


@pytree("SplineCurves")
class SplineCurves:
    """Curves with their own error: the rows are the means, and then the log-variances."""

    spline: Spline

    @classmethod
    def through(cls, knots: Axes, curves: Marginal) -> "SplineCurves":
        xp = namespace(curves)
        log_variance = xp.log(xp.maximum(curves.variance, LEAST_VARIANCE))
        return cls(Spline(tuple(knots), xp.concatenate([curves.mean, log_variance]).T))

    @property
    def knots(self) -> Axes:
        return self.spline.knots

    def __call__(self, points: Points) -> Marginal:
        rows = self.spline(points)
        return Marginal(rows[: len(rows) // 2], namespace(rows).exp(rows[len(rows) // 2 :]))


def stacked(parts: list[Marginal]) -> Marginal:
    return Marginal(*map(namespace(parts).concatenate, zip(*parts)))


def gradient(values: Float[Tensor, "J n"], axes: Axes) -> Float[Tensor, "P J n"]:
    """Finite differences, on an even grid."""
    xp = namespace(values, axes)
    shaped = values.reshape(len(values), *map(len, axes))
    slopes = [xp.gradient(shaped, axis=i) / (x[1] - x[0]) for i, x in enumerate(axes, start=1)]
    return xp.stack(slopes).reshape(len(axes), *values.shape)
