"""Runs on a sensor that drifts: each is its mean shot and its exposure, under eq. (21)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtrc

from jbpe.calibration.drift.signal import WILD, Signal, signal_of, worth
from jbpe.calibration.table import Calibration
from jbpe.inference import blurring
from jbpe.inference.shots import Shots, When
from jbpe.model.arrays import segment_sum
from jbpe.model.drift import Drift, Exposure, Forecast, integrate_out

VALUES_AT_ONCE = 2**17  # runs x grid points x curves x levers
KEPT_VALUES = 2**23  # more log-likelihoods than this are computed anew for each summary
FORGOTTEN = 40.0  # spans, after which nothing of a part is left

_signals: WeakKeyDictionary[Calibration, Signal] = WeakKeyDictionary()


def signal_for(calibration: Calibration) -> Signal:
    if calibration not in _signals:
        _signals[calibration] = signal_of(calibration)
    return _signals[calibration]


def _places(run: Int[np.ndarray, " N"]) -> Int[np.ndarray, " N"]:
    """Of each row, within its run."""
    return np.arange(len(run)) - np.searchsorted(run, run)


def exposure_of(
    drift: Drift,
    times: Float[np.ndarray, " N"],
    run: Int[np.ndarray, " N"],
    weight: Float[np.ndarray, " N"],
    runs: int,
) -> Exposure:
    """The sum over pairs is a running sum, so it takes time in proportion to the rows."""
    order = np.lexsort((times, run))
    order = order[weight[order] > 0]
    times, run = times[order] - drift.time, run[order]
    share = weight[order] / np.bincount(run, weight[order], runs)[run]
    steps = np.where(np.diff(run, prepend=-1) == 0, np.diff(times, prepend=0), np.inf)
    memory, pairs = np.zeros((2, runs, len(drift.basis.spans)))
    for q, span in enumerate(drift.basis.spans):
        age = np.cumsum(np.minimum(steps / span, FORGOTTEN), dtype=np.longdouble)
        so_far = np.exp(np.logaddexp.accumulate(np.log(share) + age) - age).astype(float)
        pairs[:, q] = np.bincount(run, share * (2 * so_far - share), runs)
        memory[:, q] = np.bincount(run, share * np.exp(-abs(times) / span), runs)
    return Exposure(memory, pairs, drift.time + np.bincount(run, share * times, runs))


class Runs(NamedTuple):
    values: Float[np.ndarray, "runs S J"]  # mean features, or frequencies
    shots: Float[np.ndarray, "runs S"]
    exposure: Exposure


class Products(NamedTuple):
    """Of white vectors, summed over the settings: the residual, the levers, then any others."""

    gram: Float[np.ndarray, "runs n V V"]
    log_determinant: Float[np.ndarray, "runs n"]
    variance: Float[np.ndarray, "runs n L L"]

    def without_drift(self, index: int) -> tuple[Float[np.ndarray, "runs n"], np.ndarray]:
        """One vector's square under the whole covariance, and that covariance's log-determinant."""
        levers = slice(1, 1 + self.variance.shape[-1])
        explained, more = integrate_out(
            self.gram[..., levers, index], self.gram[..., levers, levers], self.variance
        )
        return self.gram[..., index, index] - explained, self.log_determinant + more


class Shares(NamedTuple):
    """Of a peak's variance. The rest is shot noise."""

    calibration: Float[np.ndarray, "runs P"]
    drift: Float[np.ndarray, "runs P"]


@dataclass(frozen=True, eq=False)
class DriftStatistics:
    """An array of (runs, S, n + 1), as for readings. The first setting holds the whole ℓ."""

    signal: Signal
    drift: Drift
    runs: Runs

    def __len__(self) -> int:
        return len(self.runs.shots)

    def take(self, rows: slice | Int[np.ndarray, " rows"]) -> "DriftStatistics":
        return replace(self, runs=jax.tree.map(lambda column: column[rows], self.runs))

    def __getitem__(self, rows: slice) -> Float[np.ndarray, "rows S n_and_1"]:
        if self.runs.shots.size * len(self.signal.grid.volume) <= KEPT_VALUES:
            return self._table[rows]
        return self.take(rows)._table

    @cached_property
    def _table(self) -> Float[np.ndarray, "runs S n_and_1"]:
        grid, levers = self.signal.grid, self.drift.levers
        table = np.zeros((*self.runs.shots.shape, len(grid.volume) + 1))
        shifts = (levers.gain == 0) & ~levers.offset.any(axis=(1, 2))
        wider = blurring.extended(grid) if shifts.any() else grid
        points, step = (
            wider.points[None],
            1 + VALUES_AT_ONCE // (self.signal.mean[0].size * len(shifts)),
        )
        for first in range(0, len(self), step):
            some = self.take(rows := slice(first, first + step))
            forecast = self.drift.forecast(some.runs.exposure, points)
            linear = forecast._replace(fresh=forecast.fresh * ~shifts)
            log = -np.add(*some._products(points, linear).without_drift(0)) / 2
            if shifts.any():
                spread = np.einsum(
                    "rl,la,lb->rab", forecast.fresh * shifts, levers.shift, levers.shift
                )
                log = blurring.blurred(log, wider, grid, spread)
            table[rows, 0, :-1] = log * some.runs.shots.any(axis=1, keepdims=True)
        table[..., -1] = self.runs.shots
        return table

    def _products(
        self,
        points: Float[np.ndarray, "#runs n P"],
        forecast: Forecast,
        *,
        tangents: bool = False,
        error: float = 1.0,
    ) -> Products:
        signal, gram, log_determinant = self.signal, np.zeros(()), np.zeros(forecast.mean.shape[:2])
        for setting, shots in enumerate(self.runs.shots.T[..., None]):
            at = signal.moved(self.drift.levers, setting, points, forecast.mean)
            observed = self.runs.values[:, setting, None]
            vectors = [(observed - at.mean)[..., None, :], at.levers]
            vectors += [signal.tangents(at)] if tangents else []
            white = signal.whiten(np.concatenate(vectors, axis=-2), at, observed)
            widening = self.drift.white + error * shots * signal.error[setting, at.cell]
            own = np.einsum("...aj,...bj->...ab", white, white)
            gram = gram + own * (shots / widening)[..., None, None]
            # As in eq. (16), only the directions that tell θ count against a doubtful curve.
            rank = min(signal.freedom[setting], points.shape[-1])
            log_determinant += (shots > 0) * (signal.log_determinant(at) + rank * np.log(widening))
        return Products(gram, log_determinant, forecast.variance)

    def _at(self, cells: Int[np.ndarray, " runs"], error: float = 1.0) -> Products:
        """Each run at its own θ."""
        points = self.signal.grid.points[cells]
        forecast = self.drift.forecast(self.runs.exposure, points[:, None])
        return self._products(points[:, None], forecast, tangents=True, error=error)

    def misfit_chance(self, mode: Int[np.ndarray, " runs"]) -> Float[np.ndarray, " runs"]:
        freedom = (self.runs.shots > 0) @ self.signal.freedom
        return chdtrc(freedom.clip(1), self._at(mode).without_drift(0)[0][:, 0].clip(0))

    def information(
        self, cells: Int[np.ndarray, " runs"]
    ) -> tuple[
        Float[np.ndarray, "runs P"], Float[np.ndarray, "runs P"], Float[np.ndarray, "runs P"]
    ]:
        """On each parameter: under shot noise, with the calibration's error, and with drift too."""
        whole, first = self._at(cells), 1 + len(self.drift.names)
        drifting = [whole.without_drift(i)[0] for i in range(first, whole.gram.shape[-1])]
        ideal, calibrated = (
            np.einsum("rvv->rv", each.gram[:, 0])[:, first:] for each in (self._at(cells, 0), whole)
        )
        return ideal + 1e-300, calibrated + 1e-300, np.hstack(drifting).clip(0) + 1e-300

    def shares(self, mode: Int[np.ndarray, " runs"]) -> Shares:
        ideal, calibrated, drifting = self.information(mode)
        return Shares(drifting / calibrated - drifting / ideal, 1 - drifting / calibrated)


def without_glitches(
    z: Float[np.ndarray, "N J"], run: Int[np.ndarray, " N"], noise: Float[np.ndarray, " J"]
) -> Bool[np.ndarray, " N"]:
    """Which readings lie near their run's median, by its own spread or the widest noise."""
    sizes, kept = np.bincount(run), np.ones(len(z), bool)
    middle = (np.cumsum(sizes) - sizes + sizes // 2)[run]
    for feature, least in zip(z.T, noise):
        apart = abs(feature - feature[np.lexsort((feature, run))][middle])
        spread = apart[np.lexsort((apart, run))][middle]
        kept &= apart <= WILD * np.maximum(spread, least)
    return kept


def of_readings(
    calibration: Calibration, shots: Shots, runs: int
) -> tuple[DriftStatistics, Bool[np.ndarray, " N"]]:
    """Also which readings count. Drift may carry one off the curve, so only glitches do not."""
    drift, readout = calibration.drift, calibration.readout
    assert drift and readout
    sums = np.zeros((runs, *signal_for(calibration).mean.shape[::2]))
    weight, totals = shots.repeats * readout.within_range(shots.parts), np.zeros(sums.shape[:2])
    for setting, density in enumerate(readout.densities):
        rows = np.flatnonzero((shots.setting == setting) & (weight > 0))
        z, run = density.features(shots.parts[rows]), shots.run[rows]
        if not readout.form.alphabet:  # a tally of strings has no median
            weight[rows] *= without_glitches(z, run, density.moments().variance.max(axis=1) ** 0.5)
        weight[rows] *= worth(density, None if shots.errors is None else shots.errors[rows])
        sums[:, setting, : z.shape[1]] = segment_sum(z * weight[rows, None], run, runs)
        totals[:, setting] = np.bincount(run, weight[rows], runs)
    times = shots.times
    if times is None:  # a tally is one row, taken at once
        times = drift.assumed_times(_places(shots.run) * (shots.repeats == 1).all())
    exposure = exposure_of(drift, times, shots.run, weight, runs)
    return summarised(calibration, sums, totals, exposure), weight > 0


def of_counts(
    calibration: Calibration, table: Int[np.ndarray, "runs S K"], when: When | None
) -> DriftStatistics:
    drift, runs = calibration.drift, np.arange(len(table))
    assert drift
    times, run, shots = when or When(None, runs, np.ones(len(runs)))
    times = drift.assumed_times(_places(run)) if times is None else times
    exposure = exposure_of(drift, times, run, shots, len(table))
    return summarised(calibration, 1.0 * table, table.sum(axis=2, dtype=float), exposure)


def summarised(
    calibration: Calibration,
    values: Float[np.ndarray, "runs S J"],
    shots: Float[np.ndarray, "runs S"],
    exposure: Exposure,
) -> DriftStatistics:
    """From the sums of each run's shots."""
    assert calibration.drift
    means = values / np.where(shots > 0, shots, 1)[..., None]
    return DriftStatistics(signal_for(calibration), calibration.drift, Runs(means, shots, exposure))


def at_rest(
    calibration: Calibration, cells: Int[np.ndarray, " runs"]
) -> tuple[np.ndarray, np.ndarray]:
    """At each cell: the variance of θ from one shot (runs, P), and (∂θ/∂d)² (runs, P, L).

    Settings are taken equally often, and each parameter as if the others were known.
    """
    signal, drift = signal_for(calibration), calibration.drift
    assert drift
    fisher, overlap, still = (
        np.array(1e-300),
        np.array(0.0),
        np.zeros((len(cells), len(drift.names))),
    )
    for setting in range(len(signal.mean)):
        at = signal.moved(drift.levers, setting, signal.grid.points[cells], still)
        tangents, levers = (signal.whiten(x, at) for x in (signal.tangents(at), at.levers))
        fisher, overlap = fisher + (tangents**2).sum(axis=2), overlap + tangents @ levers.mT
    return drift.white * len(signal.mean) / fisher, (overlap / fisher[..., None]) ** 2


def steady_error(calibration: Calibration) -> Float[np.ndarray, " n"]:
    """The c that stands in for drift where shots have no time: its mean square, in shot noise."""
    drift, grid, first = calibration.drift, calibration.grid, np.zeros(1, int)
    assert drift and calibration.uncertainty
    exposure = exposure_of(drift, drift.assumed_times(first), first, np.ones(1), 1)
    forecast = drift.forecast(exposure, grid.points[None])
    (mean,), (variance,) = forecast.mean, forecast.variance
    one_shot, leverage = at_rest(calibration, np.arange(len(mean)))
    square = mean**2 + np.einsum("nll->nl", variance)
    return (drift.white * (leverage * square[:, None]).sum(axis=2) / one_shot).max(axis=1)
