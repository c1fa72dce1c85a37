"""The result type where θ has no grid, or too coarse a one: summaries of weighted draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jbpe.errors import InputError, credible_level
from jbpe.inference.known import axis_of
from jbpe.inference.posterior import ByRun, Index, Posterior, reduced
from jbpe.inference.support import Support


@dataclass(frozen=True, eq=False, repr=False)
class DrawnPosterior(Posterior):
    """Its calibration is cut down to the parameters that it is about."""

    _kept: tuple[int, ...] = ()
    # Runs that alone would have stayed on the grid, and all runs there. Their warnings are those.
    _broad: tuple[np.ndarray, Posterior] | None = None

    def _own_warnings(self) -> list[list[str]]:
        found = super()._own_warnings()
        if self._broad:
            rows, on_grid = np.flatnonzero(self._broad[0]), self._broad[1]
            index = np.unravel_index(rows, self._batch) if self._batch else ()
            for row, own in zip(rows, on_grid[index]._own_warnings() if len(rows) else []):
                found[row] = own
        return found

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Posterior:
        broad = self._broad and (np.asarray(self._broad[0][index]), self._broad[1][index])
        return replace(super().__getitem__(index), _broad=broad)  # type: ignore[call-arg]

    @cached_property
    def _outliner(self) -> Support:  # type: ignore[override]
        return Support(self._statistics, self._kept)  # type: ignore[arg-type]

    def _on_grid(self, level: float) -> list[np.ndarray]:
        if self._calibration.parameters > 2:
            raise InputError(
                "a posterior of three parameters or more has no grid; use sample(), covers(), "
                "marginal(), or keep() one or two parameters"
            )
        return self._outliner.on_grid(self._calibration.grid.points, credible_level(level))

    @cached_property
    def probability(self) -> np.ndarray:
        return self._shaped(self._on_grid(0.95)[0])

    def region(self, level: float = 0.95) -> np.ndarray:
        return self._shaped(self._on_grid(level)[1])

    @property
    def map(self) -> ByRun:
        return self._by_parameter(self._outliner.mode)

    def mse(self, theta: ArrayLike) -> ByRun:
        apart = self._calibration.grid.difference(self._outliner.spread[0], self._rows_of(theta))
        return self.variance + self._by_parameter(apart) ** 2

    def covers(self, theta: ArrayLike, level: float = 0.95) -> ByRun:
        return self._shaped(self._outliner.covers(self._rows_of(theta), credible_level(level)))

    def marginal(self, parameter: int | str) -> tuple[np.ndarray, np.ndarray]:
        if len(self._kept) == len(self._outliner.unknowns.means.signal.grid.axes) <= 2:
            return super().marginal(parameter)
        values, mass = self._outliner.marginal(axis_of(self._calibration, parameter))
        return values, self._shaped(mass)

    def _sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._outliner.sample(count, rng)

    def _keep(self, axes: list[int]) -> Posterior:
        kept = tuple(self._kept[axis] for axis in axes)
        found = replace(
            self, _calibration=reduced(self._calibration, axes), _kept=kept, _broad=None
        )
        if "_all" in vars(self._outliner):  # the draws are the same
            vars(found._outliner)["_all"] = self._outliner._all
        return found
