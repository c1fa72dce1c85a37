"""The mean and covariance of posteriors, whether on a whole grid or on the cells that matter."""

from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Tensor, namespace


@runtime_checkable
class GridLayout(Protocol):
    """How the cells of several runs lie along the last axes of an array."""

    def total(self, values: Tensor) -> Tensor:
        """Each run's sum."""

    def spread(self, values: Tensor) -> Tensor:
        """Each run's value, at all of its cells."""


class WholeGrid:
    """(..., runs, n)."""

    def total(self, values: Tensor) -> Tensor:
        return values.sum(axis=-1)

    def spread(self, values: Tensor) -> Tensor:
        return values[..., None]


def offsets(layout: GridLayout, points: Tensor, centre: Tensor, periods: Tensor | None) -> Tensor:
    """Points (P, ...) less each run's centre (P, runs), the short way round where θ wraps."""
    xp = namespace(points, centre)
    step = points - layout.spread(centre)
    if periods is None:
        return step
    period = periods.reshape(-1, *[1] * (step.ndim - 1))
    return step - period * xp.round(step / xp.where(period > 0, period, 1))


def mean_and_covariance(
    layout: GridLayout,
    weight: Tensor,
    points: Tensor,
    mode: Float[Tensor, "P runs"],
    low: Float[Tensor, " P"],
    periods: Float[Tensor, " P"] | None,
) -> tuple[Float[Tensor, "runs P"], Float[Tensor, "runs P P"]]:
    """About the mode, so that a narrow peak loses no digits.

    Along an axis that wraps, the mean is the angle of Σ p exp(2π i θ / period), from `low` on.
    """
    xp = namespace(weight)
    total = layout.total(weight)
    centre = mode
    if periods is not None:
        wraps = periods[:, None] > 0
        period = xp.where(periods > 0, periods, 1)[:, None]
        angle = (2 * np.pi * (points.T - low) / period[:, 0]).T
        sine, cosine = (layout.total(weight * f(angle)) for f in (xp.sin, xp.cos))
        turn = xp.arctan2(sine, cosine) / (2 * np.pi) % 1
        centre = xp.where(wraps, low[:, None] + period * turn, mode)
    step = offsets(layout, points, centre, periods)
    first = layout.total(weight * step) / total * (1 if periods is None else ~wraps)
    covariance = (layout.total(weight * step * step[:, None]) / total - first * first[:, None]).T
    return (centre + first).T, xp.where(np.eye(len(low)), covariance.clip(0), covariance)
