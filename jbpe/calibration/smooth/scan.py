"""The scan at one setting, in the form that the fit reads."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration.options import Options
from jbpe.shapes import Points, Wraps

MOST_POINTS = 4096  # beyond this, neighbours are pooled


class Pooling(NamedTuple):
    """Rows of a scan, gathered into points."""

    point_of_row: Int[np.ndarray, " rows"]
    points: Points
    other_shots_in_visit: Float[np.ndarray, " d"]  # with any one shot: those at its very θ

    def total(self, values: Float[np.ndarray, "J rows"]) -> Float[np.ndarray, "J d"]:
        return np.array([np.bincount(self.point_of_row, v, len(self.points)) for v in values])


class Tally(NamedTuple):
    points: Points
    counts: Float[np.ndarray, "K d"]
    other_shots_in_visit: Float[np.ndarray, " d"]
    wraps: Wraps
    options: Options

    @property
    def shots(self) -> Float[np.ndarray, " d"]:
        return self.counts.sum(axis=0)

    def contrast(self, outcomes: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some d"]:
        """Frequencies less their mean, in units of one shot's noise."""
        share = self.counts[outcomes].sum(axis=1, keepdims=True) / self.counts.sum()
        excess = self.counts[outcomes] / self.shots.clip(1) - share
        return excess / np.sqrt(share * (1 - share))

    def pooled(self, most: int) -> "Tally":
        pooling, shots = pool(self.points, self.shots, most), self.shots[None]
        sharing = pooling.total(shots * self.other_shots_in_visit) / pooling.total(shots)
        return Tally(
            pooling.points, pooling.total(self.counts), sharing[0], self.wraps, self.options
        )

    def select(self, keep: Bool[np.ndarray, " d"]) -> "Tally":
        sharing = self.other_shots_in_visit[keep]
        return Tally(self.points[keep], self.counts[:, keep], sharing, self.wraps, self.options)


def pool(points: Points, shots: Float[np.ndarray, " d"], most: int = MOST_POINTS) -> Pooling:
    """Distinct points with their shots, as at most so many."""
    group = np.arange(len(points)) if len(points) <= most else _neighbours(points, most)
    total = np.bincount(group, shots)
    centres = np.column_stack([np.bincount(group, x * shots) / total for x in points.T])
    return Pooling(group, centres, np.bincount(group, shots * (shots - 1)) / total)


def tally(
    points: Points, counts: Float[np.ndarray, "K d"], wraps: Wraps, options: Options
) -> Tally:
    measured = counts.any(axis=0)
    pooling = pool(points[measured], counts[:, measured].sum(axis=0))
    pooled = pooling.total(counts[:, measured])
    return Tally(pooling.points, pooled, pooling.other_shots_in_visit, wraps, options)


def _neighbours(points: Points, most: int) -> Int[np.ndarray, " d"]:
    """Groups that are narrow both in θ and in rank, so that dense stretches keep their detail."""
    side = round(most ** (1 / points.shape[1]))
    cell = np.zeros(len(points), int)
    for x in points.T:
        unique, rank = np.unique(x, return_inverse=True)
        position = np.minimum((x + rank / len(unique)) / 2 * side, side - 1).astype(int)
        cell = cell * side + (rank if len(unique) <= side else position)
    return np.unique(cell, return_inverse=True)[1]
