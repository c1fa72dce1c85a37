"""Runs that count by their mean shot, under eq. (31): for a drift, or for a θ off the grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtrc, fdtrc

from jbpe.calibration.observation import (
    OUTLIER_SIGMAS,
    Moved,
    ObservationMoments,
    observation_moments,
)
from jbpe.calibration.table import Calibration
from jbpe.core.arrays import segment_sum
from jbpe.inference.shots import Shots, When
from jbpe.model.drift import Change, Drift, Forecast, Loadings, RunTimes, integrate_out

FORGOTTEN = 40.0  # correlation times, after which nothing of a part is left


def _places(run: Int[np.ndarray, " N"]) -> Int[np.ndarray, " N"]:
    """Of each row, within its run."""
    return np.arange(len(run)) - np.searchsorted(run, run)


def run_times_of(
    drift: Drift,
    times: Float[np.ndarray, " N"],
    run: Int[np.ndarray, " N"],
    weight: Float[np.ndarray, " N"],
    runs: int,
) -> RunTimes:
    """The sum over pairs is a running sum, so it takes time in proportion to the rows."""
    order = np.lexsort((times, run))
    order = order[weight[order] > 0]
    times = times[order] - drift.time
    run = run[order]
    share = weight[order] / np.bincount(run, weight[order], runs)[run]
    steps = np.where(np.diff(run, prepend=-1) == 0, np.diff(times, prepend=0), np.inf)
    memory, pairs = np.zeros((2, runs, len(drift.basis.correlation_times)))
    for q, tau in enumerate(drift.basis.correlation_times):
        age = np.cumsum(np.minimum(steps / tau, FORGOTTEN), dtype=np.longdouble)
        so_far = np.exp(np.logaddexp.accumulate(np.log(share) + age) - age).astype(float)
        pairs[:, q] = np.bincount(run, share * (2 * so_far - share), runs)
        memory[:, q] = np.bincount(run, share * np.exp(-abs(times) / tau), runs)
    return RunTimes(memory, pairs, drift.time + np.bincount(run, share * times, runs))


class MeanShots(NamedTuple):
    values: Float[np.ndarray, "runs S J"]  # mean features, or frequencies
    shots: Float[np.ndarray, "runs S"]
    run_times: RunTimes | None  # to a drift


class Shares(NamedTuple):
    """Of a peak's variance. The rest is shot noise."""

    calibration: Float[np.ndarray, "runs P"]
    drift: Float[np.ndarray, "runs P"]


@dataclass(frozen=True, eq=False)
class RunMeans:
    moments: ObservationMoments
    drift: Drift | None
    changes: tuple[Change, ...]
    runs: MeanShots

    def __len__(self) -> int:
        return len(self.runs.shots)

    def take(self, rows: slice | Int[np.ndarray, " rows"]) -> "RunMeans":
        return replace(self, runs=jax.tree.map(lambda column: column[rows], self.runs))

    @cached_property
    def loadings(self) -> Loadings:
        """The drift's, and then the changes'."""
        each = [part.loadings for part in (self.drift, *self.changes) if part]
        return Loadings.stacked([self.moments.no_loadings, *each])

    @property
    def width(self) -> int:
        """The values that one run needs at one θ."""
        return self.moments.mean.shape[2] * (1 + len(self.loadings.gain))

    def forecast(self, points: Float[np.ndarray, "#runs n P"]) -> Forecast:
        forecast = Forecast(np.zeros((1, 1, 0)), np.zeros((1, 1, 0, 0)), np.zeros((1, 0)))
        if self.drift and self.runs.run_times:
            forecast = self.drift.forecast(self.runs.run_times, points)
        for change in self.changes:
            before, more = (forecast.fresh.shape[1], 0), (0, len(change.mean))
            forecast = Forecast(
                np.pad(forecast.mean, ((0, 0), (0, 0), more)) + np.pad(change.mean, before),
                np.pad(forecast.of_state, ((0, 0), (0, 0), more, more))
                + np.pad(change.covariance, before),
                np.pad(forecast.fresh, ((0, 0), more)),
            )
        return forecast

    @property
    def _white(self) -> float:
        """The factor on the noise."""
        return float(self.drift.white) if self.drift else 1.0

    def _gram_of_mean(
        self,
        at: Moved,
        observed: Float[np.ndarray, "runs 1 J"],
        shots: Float[np.ndarray, "runs 1"],
        error: float | Float[np.ndarray, "runs 1"],
        further: Sequence[Float[np.ndarray, "#runs #n _V J"]],
    ) -> tuple[Float[np.ndarray, "runs n V V"], Float[np.ndarray, "runs n"]]:
        """At one setting: of the white residual, loadings and further vectors; and log det Σ."""
        vectors = (observed - at.mean)[..., None, :]
        for more in (at.loadings, *further):
            if more.shape[2]:
                more = np.broadcast_to(more, (*vectors.shape[:2], *more.shape[2:]))
                vectors = np.concatenate([vectors, more], axis=2)
        factors = self._white, error
        white, log_determinant = self.moments.of_mean(vectors, at, observed, shots, factors)
        return gram_of(white), log_determinant

    def _products(
        self,
        points: Float[np.ndarray, "#runs n P"],
        forecast: Forecast,
        error: float,
        *,
        tangents: bool,
    ) -> tuple[Float[np.ndarray, "runs n V V"], Float[np.ndarray, "runs n"]]:
        """Of the white residual, loadings and tangents, over all settings; and log det Σ."""
        gram, log_determinant = np.zeros(()), np.zeros(())
        for setting, shots in enumerate(self.runs.shots.T[..., None]):
            at = self.moments.moved(
                self.loadings, setting, points, forecast.mean, tangents=tangents
            )
            observed = self.runs.values[:, setting, None]
            further = [at.tangents] if tangents else []
            of_setting, volume = self._gram_of_mean(at, observed, shots, error, further)
            gram = gram + of_setting
            log_determinant = log_determinant + volume
        return gram, log_determinant

    @cached_property
    def _dof_and_nu(self) -> tuple[Float[np.ndarray, " runs"], Float[np.ndarray, " runs"]]:
        """The directions that each run has measured, and its ν."""
        nu = self.moments.nu_of_mean(self.runs.shots.sum(axis=1))
        return 1.0 * ((self.runs.shots > 0) @ self.moments.dof), nu

    def log_likelihood(
        self, points: Float[np.ndarray, "#runs n P"], forecast: Forecast | None = None
    ) -> Float[np.ndarray, "runs n"]:
        forecast = forecast or self.forecast(points)
        gram, log_determinant = self._products(points, forecast, 1.0, tangents=False)
        squares = gram[..., 0, 0]
        size, nu = (x[:, None] for x in self._dof_and_nu)
        if gram.shape[-1] > 1:
            variance = np.broadcast_to(forecast.variance, gram[..., 1:, 1:].shape)
            explained, more = integrate_out(gram[..., 1:, 0], gram[..., 1:, 1:], variance)
            squares = (squares - explained).clip(0)
            log_determinant = log_determinant + more
        if np.isfinite(nu).all():
            squares = (nu + size) * np.log1p(squares / nu)
        return -(squares + log_determinant) / 2

    def gram(
        self, theta: Float[np.ndarray, "runs P"], error: float = 1.0, moving: float = 1.0
    ) -> Float[np.ndarray, "runs P_and_1 P_and_1"]:
        """Of the residual and the tangents at each run's own θ, under the whole covariance.

        `error` and `moving` are factors on the calibration's error, and on the loadings' variance.
        """
        forecast = self.forecast(theta[:, None])
        gram = self._products(theta[:, None], forecast, error, tangents=True)[0][:, 0]
        loadings = slice(1, 1 + forecast.fresh.shape[1])
        rest = np.r_[0, loadings.stop : gram.shape[1]]
        variance = moving * forecast.variance[:, 0]
        cross = gram[:, loadings][..., rest]
        widened = np.eye(loadings.stop - 1) + variance @ gram[:, loadings, loadings]
        return gram[:, rest[:, None], rest] - cross.mT @ np.linalg.solve(widened, variance @ cross)

    def p_value(self, theta: Float[np.ndarray, "runs P"]) -> Float[np.ndarray, " runs"]:
        size, nu = self._dof_and_nu
        squares = self.gram(theta)[:, 0, 0].clip(0)
        if np.isfinite(nu).all():
            return fdtrc(size.clip(1), nu, squares / size.clip(1))
        return chdtrc(size.clip(1), squares)

    def variances(
        self,
        theta: Float[np.ndarray, "runs P"],
        free: list[int],
        error: float = 1.0,
        moving: float = 1.0,
    ) -> Float[np.ndarray, "runs free"]:
        """Cramér and Rao's, with the other `free` parameters unknown too."""
        along = 1 + np.array(free)
        spans = np.ptp(self.moments.grid.points[[0, -1]], axis=0)[free]
        fisher = self.gram(theta, error, moving)[:, along[:, None], along] * np.outer(spans, spans)
        floor = 1e-8 + 1e-13 * np.einsum("rpp->r", abs(fisher))[:, None, None]
        return np.einsum("rpp->rp", np.linalg.inv(fisher + floor * np.eye(len(free)))) * spans**2

    def shares(self, theta: Float[np.ndarray, "runs P"], free: list[int]) -> Shares:
        ideal, whole = self.variances(theta, free, 0, 0), self.variances(theta, free)
        steady = self.variances(theta, free, 1, 0) if self.drift else whole
        return Shares(((steady - ideal) / whole).clip(0, 1), (1 - steady / whole).clip(0, 1))


def gram_of(white: Float[np.ndarray, "*rows V J"]) -> Float[np.ndarray, "*rows V V"]:
    """Each way is several times the quicker where it is used."""
    if white.shape[-2] > 2:
        return white @ white.mT
    return np.einsum("...aj,...bj->...ab", white, white)


def without_glitches(
    z: Float[np.ndarray, "N J"], run: Int[np.ndarray, " N"], noise: Float[np.ndarray, " J"]
) -> Bool[np.ndarray, " N"]:
    """Which readings lie near their run's median, by its own spread or the widest noise."""
    sizes = np.bincount(run)
    kept = np.ones(len(z), bool)
    middle = (np.cumsum(sizes) - sizes + sizes // 2)[run]
    for feature, least in zip(z.T, noise):
        apart = abs(feature - feature[np.lexsort((feature, run))][middle])
        spread = apart[np.lexsort((apart, run))][middle]
        kept &= apart <= OUTLIER_SIGMAS * np.maximum(spread, least)
    return kept


def of_readings(
    calibration: Calibration, shots: Shots, runs: int
) -> tuple[RunMeans, Bool[np.ndarray, " N"]]:
    """Also which readings count. Drift may carry one off the curve, so only glitches do not."""
    drift, readout = calibration.drift, calibration.readout
    assert readout
    moments = observation_moments(calibration)
    may_glitch = not (readout.form.alphabet or moments.known_noise)  # a tally has no median
    sums = np.zeros((runs, *moments.mean.shape[::2]))
    weight = shots.repeats * readout.within_range(shots.parts)
    totals = np.zeros(sums.shape[:2])
    for setting, density in enumerate(readout.densities):
        rows = np.flatnonzero((shots.setting == setting) & (weight > 0))
        z = density.plotted(shots.parts[rows])
        run = shots.run[rows]
        if may_glitch and len(z) > runs:
            weight[rows] *= without_glitches(z, run, density.moments().variance.max(axis=1) ** 0.5)
        weight[rows] *= density.effective_shots(
            None if shots.errors is None else shots.errors[rows], len(z)
        )
        sums[:, setting, : z.shape[1]] = segment_sum(z * weight[rows, None], run, runs)
        totals[:, setting] = np.bincount(run, weight[rows], runs)
    times, run_times = shots.times, None
    if drift:
        if times is None:  # a tally is one row, taken at once
            times = drift.assumed_times(_places(shots.run) * (shots.repeats == 1).all())
        run_times = run_times_of(drift, times, shots.run, weight, runs)
    return summarised(calibration, sums, totals, run_times), weight > 0


def of_counts(
    calibration: Calibration, table: Int[np.ndarray, "runs S K"], when: When | None
) -> RunMeans:
    drift, runs = calibration.drift, np.arange(len(table))
    times, run, shots = when or When(None, runs, np.ones(len(runs)))
    run_times = None
    if drift:
        times = drift.assumed_times(_places(run)) if times is None else times
        run_times = run_times_of(drift, times, run, shots, len(table))
    return summarised(calibration, 1.0 * table, table.sum(axis=2, dtype=float), run_times)


def summarised(
    calibration: Calibration,
    values: Float[np.ndarray, "runs S J"],
    shots: Float[np.ndarray, "runs S"],
    run_times: RunTimes | None,
) -> RunMeans:
    """From the sums of each run's shots."""
    changes = tuple(filter(None, (calibration.change, calibration.jitter)))
    means = values / np.where(shots > 0, shots, 1)[..., None]
    return RunMeans(
        observation_moments(calibration),
        calibration.drift,
        changes,
        MeanShots(means, shots, run_times),
    )
