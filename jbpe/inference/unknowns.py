"""What the sampler climbs and weighs: the density of runs over their unknown parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jbpe.grid import Frame
from jbpe.inference.known import Known
from jbpe.inference.run_means import RunMeans
from jbpe.inference.target import Slope, shortest
from jbpe.shapes import Wraps

VALUES_AT_ONCE = 2**19  # runs x points x curves
NOISE_PROBES = 9


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The posterior density of runs, over the parameters that are not given, from 0 to 1."""

    means: RunMeans
    known: Known

    def __len__(self) -> int:
        return len(self.means)

    def take(self, rows: slice | np.ndarray) -> "Unknowns":
        return Unknowns(self.means.take(rows), self.known.take(rows))

    @cached_property
    def free(self) -> list[int]:
        return [
            axis
            for axis in range(len(self.means.moments.grid.axes))
            if axis not in self.known.given
        ]

    @cached_property
    def frame(self) -> Frame:
        grid = self.means.moments.grid
        return Frame(*(x[self.free] for x in Frame.around(grid.points[[0, -1]], grid.periods)))

    @property
    def wraps(self) -> Wraps:
        return self.frame.wraps

    def theta(self, x: Float[np.ndarray, "#A n P"]) -> Float[np.ndarray, "#A n all"]:
        columns = dict(zip(self.free, np.moveaxis(self.frame.low + x * self.frame.span, -1, 0)))
        columns |= {axis: values[:, None] for axis, values in self.known.given.items()}
        return np.stack(np.broadcast_arrays(*(columns[axis] for axis in sorted(columns))), axis=-1)

    def log_density(
        self, runs: np.ndarray, x: Float[np.ndarray, "#A n P"]
    ) -> Float[np.ndarray, "A n"]:
        step = 1 + VALUES_AT_ONCE // (x.shape[1] * self.means.width)
        by_block = []
        for first in range(0, len(runs), step):
            block = slice(first, first + step)
            some = self.take(runs[block])
            theta = some.theta(x if len(x) == 1 else x[block])
            by_block.append(
                some.means.log_likelihood(theta)
                + some.known.log_prior(self.means.moments.grid, theta)
            )
        return np.concatenate(by_block)

    def rough(self, runs: np.ndarray, x: Float[np.ndarray, "n P"]) -> Float[np.ndarray, "A n"]:
        """Under the mean noise, distances are one product of matrices."""
        if self.known.given or self.means.drift:
            return self.log_density(runs, x[None])
        means = self.means.take(runs)
        theta = self.theta(x[None])
        log = self.known.log_prior(means.moments.grid, theta)
        for setting, shots in enumerate(means.runs.shots.T):
            at, some = (
                means.moments.moved(
                    means.loadings, setting, probes, means.forecast(probes).mean, tangents=False
                )
                for probes in (theta, theta[:, :NOISE_PROBES])
            )
            unit = np.tile(np.eye(at.mean.shape[2]), (1, NOISE_PROBES, 1, 1))
            matrix = np.median(means.moments.whiten(unit, some)[0], axis=0)
            table, values = at.mean[0] @ matrix, means.runs.values[:, setting] @ matrix
            log = log + shots[:, None] * (values @ table.T - (table**2).sum(axis=1) / 2)
        return log

    def slope(self, runs: np.ndarray, x: Float[np.ndarray, "A P"]) -> Slope:
        some, span = self.take(runs), self.frame.span
        gram = some.means.gram(some.theta(x[:, None])[:, 0])
        along = 1 + np.array(self.free)
        squares = gram[:, 0, 0]
        downhill = gram[:, 0, along] * span
        precision = gram[:, along[:, None], along] * np.outer(span, span)
        for axis, (mean, width) in self.known.gaussians.items():
            if axis in self.free:
                place = self.free.index(axis)
                step = shortest((mean - self.frame.low) / span - x, self.wraps)[:, place]
                sharpness = (span[place] / width) ** 2
                squares = squares + sharpness * step**2
                downhill[:, place] = downhill[:, place] + sharpness * step
                precision[:, place, place] += sharpness
        return Slope(squares, downhill, precision)
