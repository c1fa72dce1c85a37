"""The result type."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jbpe.calibration.table import Calibration
from jbpe.errors import InputError, credible_level, finite_array
from jbpe.inference import diagnostics, regions, summaries
from jbpe.inference.batching import in_blocks
from jbpe.inference.likelihood import Tables


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """P(θ | shots) for one run, or for a batch of shape (...).

    Summaries have the batch's shape, with a last axis of 2 for two parameters. Each is computed
    on first use, a block at a time; only `probability` and `region` hold batch x grid values.
    `posterior[i]` is one run of a batch.
    """

    _calibration: Calibration
    _tables: Tables
    _counts: np.ndarray  # (..., S, K), of outcomes seen in calibration
    shots: Any  # (...) all shots, unseen ones too
    unseen_shots: Any  # (...) shots whose outcome calibration never saw; they carry no weight
    _counted: bool = False  # the tables' prior holds the counts already, as a Belief's does
    _steady: bool = True

    @property
    def theta(self) -> np.ndarray:
        """The grid: (n,), or (n, 2)."""
        return self._calibration.theta

    @cached_property
    def probability(self) -> np.ndarray:
        """(..., n), summing to 1."""
        return self._shaped(self._reduce(summaries.probability))

    @property
    def map(self) -> Any:
        """The θ of highest posterior density. docs/smooth.md says how that method breaks a tie."""
        return self._by_parameter(self._calibration.grid.points[self._moments[0]])

    @property
    def mean(self) -> Any:
        """Circular, where θ wraps."""
        return self._by_parameter(self._moments[1])

    @property
    def covariance(self) -> np.ndarray:
        """(..., parameters, parameters)."""
        return self._shaped(self._moments[2])

    @property
    def variance(self) -> Any:
        """About the mean."""
        return self._by_parameter(np.diagonal(self._moments[2], axis1=1, axis2=2))

    @property
    def std(self) -> Any:
        return np.sqrt(self.variance)

    @property
    def variance_about_map(self) -> Any:
        """The paper's Δ²θ."""
        return self.mse(self.map)

    def mse(self, theta: Any) -> Any:
        """Σ P(θ' | shots) (θ' - θ)², against a known θ."""
        centre = self._rows_of(theta)
        if any(self._calibration.grid.periods):
            return self._by_parameter(self._reduce(summaries.spread_about, centre))
        return self.variance + self._by_parameter(self._moments[1] - centre) ** 2

    @property
    def calibration_share(self) -> Any:
        """The part of a peak's variance that is calibration error; the rest is shot noise.

        Above a half, a better scan helps more than further shots. NaN for a method that does not
        know its own error.
        """
        calibration, mode = self._calibration, self._moments[0]
        if calibration.uncertainty is None:
            share = 0.0 if calibration.method == "exact" else np.nan
            return self._by_parameter(np.full_like(self._moments[1], share))
        shots = self._flat_counts.sum(-1).T
        fisher = np.diagonal(calibration.fisher[:, mode], axis1=2, axis2=3)
        information = shots[..., None] * (fisher + 1e-100)
        excess = shots * calibration.uncertainty.overall[:, mode]
        lost = (information * (excess / (1 + excess))[..., None]).sum(0)
        return self._by_parameter(lost / np.maximum(information.sum(0), 1e-300))

    def covers(self, theta: Any, level: float = 0.95) -> Any:
        """Is θ in the highest-density credible region?"""
        level = credible_level(level)
        cell, inside = self._calibration.grid.locate(self._rows_of(theta))
        return self._shaped(inside & (self._reduce(summaries.mass_above, cell) < level))

    def region(self, level: float = 0.95) -> np.ndarray:
        """The highest-density credible region, as an (..., n) mask over `theta`."""
        level, volume = credible_level(level), self._calibration.grid.volume
        return np.array(self._each(lambda _, mass: regions.highest_density(mass, volume, level)))

    def intervals(self, level: float = 0.95) -> Any:
        """The credible region as a list of (low, high); for a batch, nested lists of those."""
        level, grid = credible_level(level), self._calibration.grid
        if len(grid.axes) > 1:
            raise InputError("a two-parameter region is no list of intervals; use region(level)")
        return self._each(
            lambda _, mass: regions.intervals(
                grid, regions.highest_density(mass, grid.volume, level)
            )
        )

    def marginal(self, parameter: int) -> tuple[np.ndarray, np.ndarray]:
        """The values of parameter 0 or 1, and their probabilities (..., values)."""
        grid = self._calibration.grid
        if parameter not in range(len(grid.axes)):
            raise InputError(f"parameter must be below {len(grid.axes)}; got {parameter!r}")
        joint = self.probability.reshape(*self._batch, *grid.shape)
        return grid.axes[parameter], joint if len(grid.axes) == 1 else joint.sum(-1 - parameter)

    @cached_property
    def warnings(self) -> Any:
        """A list of sentences; for a batch, nested lists of those."""
        return self._each(self._warnings_of)

    def _warnings_of(self, row: int, mass: np.ndarray) -> list[str]:
        found = []
        if unseen := np.ravel(self.unseen_shots)[row]:
            found.append(
                f"{unseen} of {np.ravel(self.shots)[row]} shots have an outcome never seen in "
                "calibration, and carry no weight"
            )
        calibration, counts = self._calibration, self._flat_counts[row]
        mode = int(np.argmax(mass / calibration.grid.volume))
        found += diagnostics.shape_warnings(calibration, mass)
        found += diagnostics.shot_warnings(calibration, counts, mass, mode, self._steady)
        return found + list(calibration.notes)

    def __getitem__(self, index: Any) -> "Posterior":
        rows = np.arange(np.size(self.shots)).reshape(self._batch)[index]
        shots, unseen = np.ravel(self.shots)[rows], np.ravel(self.unseen_shots)[rows]
        return replace(self, _counts=self._flat_counts[rows], shots=shots, unseen_shots=unseen)

    def __repr__(self) -> str:
        if self._batch:
            return f"Posterior(batch of shape {self._batch})"
        summary = ", ".join(
            f"{name}={np.array2string(np.asarray(getattr(self, name)), precision=6)}"
            for name in ("map", "mean", "std", "shots")
        )
        return "\n  warning: ".join([f"Posterior({summary})", *self.warnings])

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._counts.shape[:-2]

    @property
    def _flat_counts(self) -> np.ndarray:
        return self._counts.reshape(-1, *self._counts.shape[-2:])

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._reduce(summaries.moments)

    def _reduce(self, reduction: Callable[..., Any], *others: Any, rows: Any = slice(None)) -> Any:
        counts = self._flat_counts[rows]
        return in_blocks(reduction, self._tables, counts * 0 if self._counted else counts, *others)

    def _each(self, describe: Callable[[int, np.ndarray], Any]) -> Any:
        results = np.empty(len(self._flat_counts), object)
        for first in range(0, len(results), 256):
            block = self._reduce(summaries.probability, rows=slice(first, first + 256))
            for row, mass in enumerate(block, first):
                results[row] = describe(row, mass)
        return results.reshape(self._batch).tolist()

    def _shaped(self, rows: np.ndarray) -> Any:
        return rows.reshape((*self._batch, *rows.shape[1:]))[()]

    def _by_parameter(self, rows: np.ndarray) -> Any:
        return self._shaped(rows[:, 0] if rows.shape[1] == 1 else rows)

    def _rows_of(self, theta: Any) -> np.ndarray:
        """One θ for each run: (runs, parameters)."""
        parameters, array = self._calibration.parameters, finite_array("theta", theta)
        shape = self._batch if parameters == 1 else (*self._batch, 2)
        try:
            if parameters == 2 and array.shape[-1:] != (2,):
                raise ValueError
            return np.broadcast_to(array, shape).reshape(-1, parameters)
        except ValueError:
            raise InputError(
                f"theta must be one point, or one for each run {shape}; got shape {array.shape}"
            ) from None
