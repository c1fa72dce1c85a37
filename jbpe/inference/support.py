"""Where posteriors are evaluated: on a grid, at weighted draws, or each run at its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration.details import Details
from jbpe.calibration.table import Calibration
from jbpe.grid import Grid, even_grid
from jbpe.inference.report import Interval
from jbpe.inference.run_means import Shares

GRID_SIDES = {1: 4096, 2: 128}  # of `theta`, where some parameters are given or integrated out

Item = TypeVar("Item")
Spread = tuple[Float[np.ndarray, "runs P"], Float[np.ndarray, "runs P P"]]
Marginals = tuple[Float[np.ndarray, " values"], Float[np.ndarray, "runs values"]]


def reduced(calibration: Calibration, axes: list[int], grid: Grid | None = None) -> Calibration:
    """What a posterior of some parameters reads of its calibration: their names, and a grid."""
    periods = tuple(calibration.grid.periods[axis] for axis in axes)
    sides = (GRID_SIDES.get(len(axes), 2),) * len(axes)
    grid = grid or even_grid(calibration.grid.points[[0, -1]][:, axes], sides, periods)
    return replace(
        calibration,
        grid=grid,
        quantities=tuple(calibration.quantities[axis] for axis in axes),
        prior=grid.volume,
        scanned=grid.volume > 0,
        log_likelihood=np.zeros((1, 2, len(grid.volume))),
        seen=np.ones((1, 2), bool),
        uncertainty=None,
        readout=None,
        details=Details(),
    )


@dataclass(frozen=True, eq=False)
class Support(ABC):
    """All the summaries of a flat batch of runs."""

    calibration: Calibration  # cut down to the parameters that the posteriors are about

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, rows: Int[np.ndarray, " rows"]) -> "Support": ...

    @abstractmethod
    def keep(self, axes: list[int]) -> "Support":
        """With the other parameters integrated out."""

    @property
    @abstractmethod
    def is_on_grid(self) -> bool:
        """Whether `probability` resolves every run."""

    @property
    @abstractmethod
    def mode(self) -> Float[np.ndarray, "runs P"]: ...

    @property
    @abstractmethod
    def spread(self) -> Spread:
        """The mean and the covariance."""

    @property
    @abstractmethod
    def shares(self) -> Shares: ...

    @property
    @abstractmethod
    def probability(self) -> Float[np.ndarray, "runs n"]:
        """Of each cell of the calibration's grid."""

    @abstractmethod
    def region(self, level: float) -> Bool[np.ndarray, "runs n"]: ...

    @abstractmethod
    def covers(
        self, theta: Float[np.ndarray, "runs P"], level: float
    ) -> Bool[np.ndarray, " runs"]: ...

    @abstractmethod
    def projections(self, level: float) -> list[list[list[Interval]]]:
        """For each parameter and run, the values that the joint region reaches."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "runs count P"]: ...

    @abstractmethod
    def warnings(self) -> list[list[str]]: ...

    def mse(self, theta: Float[np.ndarray, "runs P"]) -> Float[np.ndarray, "runs P"]:
        mean, covariance = self.spread
        bias = self.calibration.grid.difference(mean, theta)
        return np.einsum("rpp->rp", covariance) + bias**2

    def marginal(self, axis: int) -> Marginals:
        grid = self.calibration.grid
        others = tuple(1 + other for other in range(len(grid.axes)) if other != axis)
        return grid.axes[axis].copy(), self.probability.reshape(-1, *grid.shape).sum(axis=others)


@dataclass(frozen=True, eq=False)
class MixedSupport(Support):
    """Each run has the support that it would have alone, so its batch cannot change its answer."""

    parts: tuple[Support, ...]
    part_of_run: Int[np.ndarray, " runs"]

    def __len__(self) -> int:
        return len(self.part_of_run)

    @property
    def _places(self) -> Int[np.ndarray, " runs"]:
        """Of each run, among the parts' runs in turn."""
        return np.argsort(np.argsort(self.part_of_run, kind="stable"))

    def _array(self, each: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(each)[self._places]

    def _list(self, each: Sequence[list[Item]]) -> list[Item]:
        joined = [item for items in each for item in items]
        return [joined[place] for place in self._places]

    def _at(
        self, theta: np.ndarray, summary: Callable[[Support, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        each = enumerate(self.parts)
        return self._array([summary(part, theta[self.part_of_run == i]) for i, part in each])

    def take(self, rows: Int[np.ndarray, " rows"]) -> Support:
        starts = np.cumsum([0, *map(len, self.parts)])
        places, part_of_run = self._places[rows], self.part_of_run[rows]
        each = enumerate(zip(self.parts, starts))
        parts = tuple(part.take(places[part_of_run == i] - start) for i, (part, start) in each)
        if len(np.unique(part_of_run)) < len(parts):
            return max(parts, key=len)
        return MixedSupport(self.calibration, parts, part_of_run)

    def keep(self, axes: list[int]) -> Support:
        first, *others = (part.keep(axes) for part in self.parts)
        parts = (first, *(replace(part, calibration=first.calibration) for part in others))
        return MixedSupport(first.calibration, parts, self.part_of_run)

    @property
    def is_on_grid(self) -> bool:
        return all(part.is_on_grid for part in self.parts)

    @property
    def mode(self) -> Float[np.ndarray, "runs P"]:
        return self._array([part.mode for part in self.parts])

    @property
    def spread(self) -> Spread:
        mean, covariance = map(self._array, zip(*(part.spread for part in self.parts)))
        return mean, covariance

    @property
    def shares(self) -> Shares:
        return Shares(*map(self._array, zip(*(part.shares for part in self.parts))))

    @property
    def probability(self) -> Float[np.ndarray, "runs n"]:
        return self._array([part.probability for part in self.parts])

    def region(self, level: float) -> Bool[np.ndarray, "runs n"]:
        return self._array([part.region(level) for part in self.parts])

    def covers(self, theta: Float[np.ndarray, "runs P"], level: float) -> Bool[np.ndarray, " runs"]:
        return self._at(theta, lambda part, its_theta: part.covers(its_theta, level))

    def mse(self, theta: Float[np.ndarray, "runs P"]) -> Float[np.ndarray, "runs P"]:
        return self._at(theta, lambda part, its_theta: part.mse(its_theta))

    def projections(self, level: float) -> list[list[list[Interval]]]:
        return [*map(self._list, zip(*(part.projections(level) for part in self.parts)))]

    def sample(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "runs count P"]:
        return self._array([part.sample(count, rng) for part in self.parts])

    def warnings(self) -> list[list[str]]:
        return self._list([part.warnings() for part in self.parts])
