"""The counts at one setting, in the form that the fit reads."""

from typing import NamedTuple

import numpy as np

MOST_POINTS = 4096


class Scan(NamedTuple):
    """Padded with empty points to a power of two, so that similar scans share a compilation."""

    points: np.ndarray  # (d, parameters), from 0 to 1
    counts: np.ndarray  # (d, K), of the outcomes seen
    companions: np.ndarray  # (d,) how many other shots shared a shot's scatter
    wraps: np.ndarray  # (parameters,) bool

    @property
    def measured(self) -> np.ndarray:
        return self.counts.sum(axis=1) > 0


def prepare(points: np.ndarray, counts: np.ndarray, wraps: np.ndarray) -> Scan:
    measured = counts.any(axis=1)
    points, counts = points[measured], counts[measured].astype(np.float64)
    shots = counts.sum(axis=1)
    group = np.arange(len(points)) if len(points) <= MOST_POINTS else _neighbours(points)
    size = max(32, 2 ** int(group.max()).bit_length())

    def pooled(values: np.ndarray) -> np.ndarray:
        total = np.zeros((size, *values.shape[1:]))
        np.add.at(total, group, values)
        return total

    total = np.maximum(pooled(shots), 1)
    centres = pooled(points * shots[:, None]) / total[:, None]
    return Scan(centres, pooled(counts), pooled(shots * (shots - 1)) / total, wraps)


def _neighbours(points: np.ndarray) -> np.ndarray:
    """Groups that are narrow both in θ and in rank, so that dense stretches keep their detail."""
    side = round(MOST_POINTS ** (1 / points.shape[1]))
    cells = []
    for x in points.T:
        unique, rank = np.unique(x, return_inverse=True)
        position = (x + rank / len(unique)) / 2
        cells.append(rank if len(unique) <= side else np.minimum(position * side, side - 1) // 1)
    return np.unique(np.column_stack(cells), axis=0, return_inverse=True)[1]
