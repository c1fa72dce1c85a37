"""Readings that count photons, on the kernel: eq. (23)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jbpe.calibration.comparison import BEYOND_MEANS
from jbpe.calibration.groups import Groups
from jbpe.calibration.kernel import features
from jbpe.calibration.kernel.candidate import GaussianProcess, fewest_points, fit_kernel
from jbpe.calibration.kernel.counts import fit_means
from jbpe.calibration.kernel.curves import KernelCurves, Table
from jbpe.calibration.kernel.fit import KernelFit
from jbpe.calibration.kernel.observed import Observed
from jbpe.calibration.observation import OUTLIER_SIGMAS
from jbpe.calibration.readout.sample import LARGEST, count_levels
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.core.arrays import spread_rows
from jbpe.core.tails import ROWS_FOR_QUANTILES
from jbpe.data.readings import Readings
from jbpe.model.bases import Nystrom
from jbpe.model.features import Expansion, FeatureMap, linear
from jbpe.model.poisson import Rates
from jbpe.model.regression import Problem
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.surface import RARE

MOST_CHANNELS = 4096  # a map from so many parts to as many features takes 130 MB
FEWEST_PHOTONS = 20  # at a usual point, for one that is far off to be told from chance
FLICKERS = np.r_[0, np.geomspace(0.01, 100, 61)]  # times the shot noise of a usual count
CLEAR_GAIN = 2.0  # nats
CLEARLY_BELOW, CLEARLY_ABOVE = -4.0, 2.0  # σ: too small a dispersion would be overconfident


@dataclass(frozen=True, eq=False)
class PhotonCounts(Observed):
    scaling: FeatureMap  # to z
    dispersion: float  # φ
    flicker: float  # α

    @property
    def in_words(self) -> str:
        words = "; Poisson noise"
        if self.dispersion != 1:
            words += f", with {self.dispersion:.2g} times its variance"
        return f"{words}, and a flicker" if self.flicker else words

    def values(self, raw: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N D"]:
        return self.scaling(raw)

    def searched(self, rows: Groups, first: Nystrom) -> Problem:
        """Each channel in its own usual noise. Roots would be biased where counts are few."""
        noise = np.sqrt(_usual(rows)) + 1e-100
        return rows.problem()._replace(values=features.components(rows.means / noise).T)

    def can_show_outliers(self, rows: Groups) -> bool:
        return bool(np.median(rows.effective_shots * rows.means.sum(axis=1)) >= FEWEST_PHOTONS)

    def fit(self, rows: Groups, basis: Nystrom) -> KernelFit:
        """No exposure averages a flicker away, so it counts as what a point's shots share."""
        usual = _usual(rows)
        exposure = rows.effective_shots / (1 + rows.repeats)

        def variance(mean: Table) -> Table:
            return _rate(usual, mean) * (1 + self.flicker * exposure * _rate(usual, mean))

        fit = fit_means(rows, basis, variance)
        rate = _rate(usual, fit.curves.fitted.mean)
        shared = fit.shared + self.flicker * rate**2
        response = partial(Rates, usual=usual)
        return replace(fit, features=self.scaling, noise=rate, shared=shared, response=response)


def _usual(rows: Groups) -> Float[np.ndarray, " D"]:
    return np.average(rows.values, axis=0, weights=rows.weight)


def _rate(usual: Float[np.ndarray, " D"], mean: Table) -> Table:
    return np.maximum(mean, RARE * usual[:, None]) + 1e-12


def _dispersion(rows: Groups, basis: Nystrom) -> tuple[float, float]:
    """φ and α of Var n = φ μ + α μ², from Pearson's residuals (Cameron and Trivedi 1990).

    They are 1 and 0 unless the residuals clearly say otherwise.
    """
    usual = _usual(rows)
    curves = KernelCurves.through(basis, rows.problem())
    rate, leverage = _rate(usual, curves.fitted.mean).T, curves.fitted.leverage.T
    counts = rows.weight[:, None] * rate[rows.group]
    if rows.repeats.sum() >= len(rows.points):
        ratios = rows.deviations**2 / rate[rows.group] * len(rows.group) / rows.repeats.sum()
    else:
        ratios = (
            curves.left_out_residual.T**2 * (1 - leverage) * rows.effective_shots[:, None] / rate
        )
        counts = (rows.effective_shots / (1 + rows.repeats))[:, None] * rate
    ratios, counts = (x[:, usual > 0].ravel() for x in (ratios, counts))
    some = spread_rows(len(ratios), ROWS_FOR_QUANTILES)
    ratios = ratios[some] + 1e-300
    counts = counts[some]
    shapes = 1 + FLICKERS[:, None] * counts / counts.mean()
    scaled = ratios / shapes
    if np.median(counts) >= FEWEST_PHOTONS:  # a dead point must not pass for noise
        scaled = np.minimum(scaled, OUTLIER_SIGMAS**2 * np.median(scaled, axis=1, keepdims=True))
    log = -(np.log(shapes).sum(axis=1) + len(ratios) * np.log(scaled.mean(axis=1))) / 2
    # The largest flicker within half a nat: a long exposure leans on nothing else.
    best = np.flatnonzero(log > log.max() - 0.5)[-1] if log.max() > log[0] + CLEAR_GAIN else 0
    size = scaled[best].mean()
    standard_error = scaled[best].std() / np.sqrt(len(ratios))
    is_clear = not CLEARLY_BELOW * standard_error <= size - 1 <= CLEARLY_ABOVE * standard_error
    return float(size) if is_clear else 1.0, float(size * FLICKERS[best] / counts.mean())


def photon_counts(task: Task, index: int, rows: Groups, basis: Nystrom) -> PhotonCounts:
    """The rows hold counts over their exposures, and weigh as those do."""
    assert isinstance(task.data, Readings)
    usual_exposure = (task.data.usual_rate or 1.0) / (task.stated_error(index) or 1.0) ** 2
    dispersion, flicker = _dispersion(rows._replace(values=usual_exposure * rows.values), basis)
    unit = np.eye(rows.values.shape[1])
    scaling = linear(Expansion(), 0 * unit[0], unit * usual_exposure / dispersion)
    return PhotonCounts(scaling, dispersion, flicker)


def may_count_photons(task: Task) -> bool:
    """With an exposure; or whole numbers."""
    data = task.data
    if not isinstance(data, Readings) or data.errors is not None:
        return False
    if (
        data.values.dtype.kind not in "iuf"
        or data.form.size > MOST_CHANNELS
        or data.parts.min() < 0
    ):
        return False
    if len(data.points) < fewest_points(len(task.periods)):
        return False
    if data.exposure is not None:
        return True
    is_plain = data.monitor is None and not task.formula and count_levels(data.parts) != 2
    return is_plain and bool((data.parts == np.rint(data.parts)).all())


@dataclass(frozen=True, eq=False)
class Photons(GaussianProcess):
    name = "Poisson"

    @property
    def _is_declared(self) -> bool:
        """An exposure says that they are counts; else they must show it."""
        return getattr(self.task.data, "exposure", None) is not None

    @property
    def richness(self) -> int:
        return -1 if self._is_declared else 3

    @property
    def allowance(self) -> float:
        """The mean of such counts says all, so a rival gains nothing from the noise's shape."""
        return BEYOND_MEANS * self._is_declared

    def _tabulated(self, surfaces: list[SparseGaussianProcess], *, is_final: bool) -> Calibration:
        """A short exposure may give any rate, so none is out of range."""
        tables = super()._tabulated(surfaces, is_final=is_final)
        assert tables.readout
        none = np.zeros(tables.readout.form.size)
        return replace(tables, readout=replace(tables.readout, low=none, high=none + LARGEST))


def fit_photons(task: Task) -> Photons:
    fit = fit_kernel(replace(task, limits=None), photon_counts)
    return Photons(fit.task, fit.settings, fit.left_out)
