"""Runs on a sensor that drifts, on the grid; and what a drift is worth in θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.observation import observation_moments
from jbpe.calibration.table import Calibration
from jbpe.inference import blurring
from jbpe.inference.run_means import RunMeans, Shares, run_times_of
from jbpe.model.drift import Change

VALUES_AT_ONCE = 2**18  # runs x grid points x curves x loadings
KEPT_VALUES = 2**23  # more log-likelihoods than this are computed anew for each summary


@dataclass(frozen=True, eq=False)
class DriftStatistics:
    """An array of (runs, S, n + 1), as for readings. The first setting holds the whole ℓ."""

    means: RunMeans

    def __len__(self) -> int:
        return len(self.means)

    def take(self, rows: slice | Int[np.ndarray, " rows"]) -> "DriftStatistics":
        return DriftStatistics(self.means.take(rows))

    def __getitem__(self, rows: slice) -> Float[np.ndarray, "rows S n_and_1"]:
        if self.means.runs.shots.size * len(self.means.moments.grid.volume) <= KEPT_VALUES:
            return self._table[rows]
        return self.take(rows)._table

    @cached_property
    def _table(self) -> Float[np.ndarray, "runs S n_and_1"]:
        grid, loadings, shots = self.means.moments.grid, self.means.loadings, self.means.runs.shots
        table = np.zeros((*shots.shape, len(grid.volume) + 1))
        shifts = (loadings.gain == 0) & ~loadings.offset.any(axis=(1, 2))
        if loadings.flips is not None:
            shifts &= ~loadings.flips.any(axis=1)
        shifts[len(self.means.drift.names) if self.means.drift else 0 :] = False
        wider = blurring.extended(grid) if shifts.any() else grid
        points = wider.points[None]
        step = 1 + VALUES_AT_ONCE // (len(grid.volume) * self.means.width)
        for first in range(0, len(self), step):
            rows = slice(first, first + step)
            some = self.means.take(rows)
            forecast = some.forecast(points)
            log = some.log_likelihood(points, forecast._replace(fresh=forecast.fresh * ~shifts))
            if shifts.any():
                spread = (loadings.shift.T * (forecast.fresh * shifts)[:, None]) @ loadings.shift
                log = blurring.blurred(log, wider, grid, spread)
            table[rows, 0, :-1] = log * shots[rows].any(axis=1, keepdims=True)
        table[..., -1] = shots
        return table

    def shares(self, mode: Int[np.ndarray, " runs"]) -> Shares:
        grid = self.means.moments.grid
        return self.means.shares(grid.points[mode], list(range(len(grid.axes))))


def at_rest(
    calibration: Calibration, cells: Int[np.ndarray, " runs"]
) -> tuple[np.ndarray, np.ndarray]:
    """At each cell: the variance of θ from one shot (runs, P), and (∂θ/∂d)² (runs, P, L).

    Settings are taken equally often, and each parameter as if the others were known.
    """
    moments, drift = observation_moments(calibration), calibration.drift
    assert drift
    fisher = np.array(1e-300)
    overlap = np.array(0.0)
    still = np.zeros((len(cells), len(drift.names)))
    for setting in range(len(moments.mean)):
        at = moments.moved(drift.loadings, setting, moments.grid.points[cells], still)
        tangents, loadings = (moments.whiten(x, at) for x in (at.tangents, at.loadings))
        fisher = fisher + (tangents**2).sum(axis=2)
        overlap = overlap + tangents @ loadings.mT
    return drift.white * len(moments.mean) / fisher, (overlap / fisher[..., None]) ** 2


def displacement_error(calibration: Calibration, change: Change) -> Float[np.ndarray, "S n"]:
    """The c / k that stands in for it: its variance along the curves, in shot noise."""
    moments, points = observation_moments(calibration), calibration.grid.points
    errors = []
    still = np.zeros((len(points), len(change.mean)))
    for setting in range(len(moments.mean)):
        at = moments.moved(change.loadings, setting, points, still)
        tangents, loadings = (moments.whiten(x, at) for x in (at.tangents, at.loadings))
        overlap = tangents @ loadings.mT
        variance = np.einsum("npl,lk,npk->np", overlap, change.covariance, overlap)
        errors.append((variance / ((tangents**2).sum(axis=2) + 1e-300)).max(axis=1))
    return np.array(errors)


def steady_error(calibration: Calibration) -> Float[np.ndarray, " n"]:
    """The c that stands in for drift where shots have no time: its mean square, in shot noise."""
    drift = calibration.drift
    grid = calibration.grid
    first = np.zeros(1, int)
    assert drift and calibration.uncertainty
    run_times = run_times_of(drift, drift.assumed_times(first), first, np.ones(1), 1)
    forecast = drift.forecast(run_times, grid.points[None])
    (mean,) = forecast.mean
    (variance,) = forecast.variance
    one_shot, leverage = at_rest(calibration, np.arange(len(mean)))
    square = mean**2 + np.einsum("nll->nl", variance)
    return (drift.white * (leverage * square[:, None]).sum(axis=2) / one_shot).max(axis=1)
