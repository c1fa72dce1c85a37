"""A calibration's tables as a mean and a noise at any θ, which drift can move."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.details import (
    Widening,
)
from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.table import Calibration, Uncertainty
from jbpe.core.families.family import Local
from jbpe.grid import Grid
from jbpe.model.drift import Loadings
from jbpe.model.model import Model
from jbpe.model.surface import RARE, ResponseSurface

OUTLIER_SIGMAS = 7.0  # times the usual residual: a reading beyond it says nothing of drift
LEAST_PROBABILITY = 1e-12

VarianceFactors = tuple[float, float | Float[np.ndarray, "runs 1"]]  # on k, and on c
Setting = Int[np.ndarray, "*#rows"] | int


class Moved(NamedTuple):
    mean: Float[np.ndarray, "*rows J"]
    loadings: Float[np.ndarray, "*rows L J"]  # ∂μ/∂d
    tangents: Float[np.ndarray, "*rows P J"]  # ∂μ/∂θ
    setting: Setting
    cell: Int[np.ndarray, "*rows"]
    local: Local | None = None  # of a surface


@dataclass(frozen=True, eq=False)
class ObservationMoments(ABC):
    """Settings with fewer curves than others are padded with zeros."""

    grid: Grid
    mean: Float[np.ndarray, "S n J"]
    error: Float[np.ndarray, "S n"]  # c / k

    @property
    def known_noise(self) -> bool:
        """Whether the white noise follows from the mean."""
        return False

    @property
    def sums_to_one(self) -> bool:
        """As probabilities do."""
        return False

    @property
    def outlier_sigmas(self) -> float:
        return np.inf if self.known_noise else OUTLIER_SIGMAS

    def nu_of_mean(self, shots: Float[np.ndarray, " runs"]) -> Float[np.ndarray, " runs"]:
        """Student's ν for the mean of a run; infinite where it is Gaussian."""
        return np.full(len(shots), np.inf)

    @cached_property
    def _slopes(self) -> Float[np.ndarray, "S n P J"]:
        return np.ascontiguousarray(
            self.grid.slopes(self.mean.swapaxes(1, 2)).transpose(1, 3, 0, 2)
        )

    @cached_property
    def _bends(self) -> Float[np.ndarray, "S n P P J"]:
        return self.grid.slopes(np.moveaxis(self._slopes, 1, -1)).transpose(1, 4, 0, 2, 3).copy()

    def moved(
        self,
        loadings: Loadings,
        setting: Setting,
        points: Float[np.ndarray, "*#rows P"],
        displacement: Float[np.ndarray, "*#rows L"],
        *,
        tangents: bool = True,
    ) -> Moved:
        """A parabola about the nearest cell. Beyond the scanned range, it goes on straight."""
        points = points + displacement @ loadings.shift
        cell, inside = self.grid.locate(points)
        step = self.grid.difference(points, self.grid.points[cell])[..., None]
        bend = (self._bends[setting, cell] * step[..., None]).sum(axis=-3) * inside[..., None, None]
        slopes = self._slopes[setting, cell] + bend
        curves = self.mean[setting, cell] + ((slopes - bend / 2) * step).sum(axis=-2)
        return Moved(*loadings.move(curves, slopes, setting, displacement), slopes, setting, cell)

    @cached_property
    def no_loadings(self) -> Loadings:
        settings, _, size = self.mean.shape
        return Loadings(
            np.zeros((0, len(self.grid.axes))), np.zeros(0), np.zeros((0, settings, size))
        )

    def at_rest(self, setting: Setting, points: Float[np.ndarray, "*#rows P"]) -> Moved:
        return self.moved(self.no_loadings, setting, points, np.zeros((*points.shape[:-1], 0)))

    def of_mean(
        self,
        vectors: Float[np.ndarray, "runs n V J"],
        at: Moved,
        observed: Float[np.ndarray, "runs 1 J"],
        shots: Float[np.ndarray, "runs 1"],
        factors: VarianceFactors,
    ) -> tuple[Float[np.ndarray, "runs n V J"], Float[np.ndarray, "runs n"]]:
        """Whitened by eq. (31)'s (k / m + c) Σ, and its log-determinant. `factors` scale k, c."""
        widening = factors[0] + factors[1] * shots * self.error[at.setting, at.cell]
        white = self.whiten(vectors, at, observed) * np.sqrt(shots / widening)[..., None, None]
        # As in eq. (1), only the directions that tell θ count against a doubtful curve.
        rank = min(self.dof[at.setting], len(self.grid.axes))
        return white, (shots > 0) * (self.log_determinant(at) + rank * np.log(widening))

    @abstractmethod
    def whiten(
        self,
        vectors: Float[np.ndarray, "*rows V J"],
        at: Moved,
        observed: Float[np.ndarray, "*#rows J"] | None = None,
    ) -> Float[np.ndarray, "*rows V J"]:
        """Σ^(-1/2) v, for the noise of one shot."""

    @abstractmethod
    def log_determinant(self, at: Moved) -> Float[np.ndarray, "*rows"] | float:
        """Of Σ, as far as it bears on θ."""

    @property
    @abstractmethod
    def dof(self) -> Int[np.ndarray, " S"]:
        """How many directions the noise has."""


@dataclass(frozen=True, eq=False)
class CountMoments(ObservationMoments):
    """Of counted outcomes, or of photons."""

    sums_to_one: bool = True

    known_noise = True

    def whiten(
        self,
        vectors: Float[np.ndarray, "*rows V J"],
        at: Moved,
        observed: Float[np.ndarray, "*#rows J"] | None = None,
    ) -> Float[np.ndarray, "*rows V J"]:
        """Pearson's variance p; or, given the frequencies x, (x - p)² over their deviance."""
        usual = self._usual[at.setting]
        if observed is None:
            variance = at.mean.clip(0) + RARE * usual
        else:
            p = at.mean.clip(LEAST_PROBABILITY)
            r = observed / p - 1
            deviance = 2 * ((1 + r) * np.log(np.maximum(1 + r, 1e-300)) - r)
            variance = p * np.where(abs(r) < 1e-3, 1 + r / 3, r**2 / deviance.clip(1e-300))
            # Where drift has pushed p through zero, it is no surer than at the edge of that.
            variance = variance - at.mean.clip(max=0)
        return vectors * ((usual > 0) / np.sqrt(variance + 1e-300))[..., None, :]

    @cached_property
    def _usual(self) -> Float[np.ndarray, "S J"]:
        return self.mean.mean(axis=1)

    def log_determinant(self, at: Moved) -> float:
        return 0.0

    @property
    def dof(self) -> Int[np.ndarray, " S"]:
        return np.count_nonzero(self._usual, axis=1) - self.sums_to_one


@dataclass(frozen=True, eq=False)
class FeatureMoments(ObservationMoments):
    """Of readings."""

    precision: Float[np.ndarray, "S n J"]  # 1 / (σ √k)
    decorrelation: Float[np.ndarray, "S n few few"]
    log_volume: Float[np.ndarray, "S n"]
    nu: float  # ν of one reading

    def nu_of_mean(self, shots: Float[np.ndarray, " runs"]) -> Float[np.ndarray, " runs"]:
        return self.nu * shots.clip(1)

    def whiten(
        self,
        vectors: Float[np.ndarray, "*rows V J"],
        at: Moved,
        observed: Float[np.ndarray, "*#rows J"] | None = None,
    ) -> Float[np.ndarray, "*rows V J"]:
        white = vectors * self.precision[at.setting, at.cell][..., None, :]
        if (few := self.decorrelation.shape[-1]) > 1:
            white[..., :few] = white[..., :few] @ self.decorrelation[at.setting, at.cell]
        return white

    def log_determinant(self, at: Moved) -> Float[np.ndarray, "*rows"]:
        """The curves' error is in every direction, so a doubtful stretch spreads its density."""
        others = (self.dof[at.setting] - len(self.grid.axes)).clip(0)
        error = others * np.log1p(self.error[at.setting, at.cell])
        return self.log_volume[at.setting, at.cell] + error

    @property
    def dof(self) -> Int[np.ndarray, " S"]:
        return np.count_nonzero(self.precision[:, 0], axis=1)


@dataclass(frozen=True, eq=False)
class SurfaceMoments(ObservationMoments):
    """Of a model with no grid. Each curve has its own error, so that of θ is a matrix."""

    model: Model
    widening: Widening | None = None

    @cached_property
    def _surfaces(self) -> list[ResponseSurface]:
        return [surface for surface in self.model.responses if isinstance(surface, ResponseSurface)]

    @property
    def known_noise(self) -> bool:
        return self._surfaces[0].is_counted

    @property
    def sums_to_one(self) -> bool:
        return self._surfaces[0].sums_to_one

    def nu_of_mean(self, shots: Float[np.ndarray, " runs"]) -> Float[np.ndarray, " runs"]:
        """A mean of m has m times one reading's, as far as the size of the noise is known."""
        if self.known_noise:
            return super().nu_of_mean(shots)
        each = [np.minimum(f.nu * shots.clip(1), f.most_nu) for f in self._surfaces]
        return np.min(each, axis=0)

    @cached_property
    def _counted(self) -> CountMoments:
        return CountMoments(self.grid, self.mean, self.error, self.sums_to_one)

    def _evaluated(
        self, setting: int, x: Float[np.ndarray, "d P"], *, has_slopes: bool
    ) -> list[np.ndarray]:
        """The mean, noise, error and slopes of one setting, padded to the widest."""
        surface, none = self._surfaces[setting], np.zeros((1, 1, 1))
        slopes = surface.slopes(x) / self.model.span[:, None] if has_slopes else none
        tables = [*surface(x), np.broadcast_to(slopes, (*x.shape, surface.size))]
        if not (missing := self.mean.shape[2] - surface.size):
            return tables
        fills = (0, np.inf, 0, 0)
        return [
            np.concatenate([table, np.full((*table.shape[:-1], missing), fill)], axis=-1)
            for table, fill in zip(tables, fills)
        ]

    def moved(
        self,
        loadings: Loadings,
        setting: Setting,
        points: Float[np.ndarray, "*#rows P"],
        displacement: Float[np.ndarray, "*#rows L"],
        *,
        tangents: bool = True,
    ) -> Moved:
        points = points + displacement @ loadings.shift
        size = self.mean.shape[2]
        x = (points - self.model.low) / self.model.span
        rows = points.shape[:-1]
        has_slopes = tangents or bool(loadings.shift.any())
        flat = x.reshape(-1, x.shape[-1])
        if isinstance(setting, int):
            tables = self._evaluated(setting, flat, has_slopes=has_slopes)
        else:
            settings = np.broadcast_to(setting, rows).ravel()
            each = [
                self._evaluated(index, flat[settings == index], has_slopes=has_slopes)
                for index in np.unique(settings).tolist()
            ]
            places = np.argsort(np.argsort(settings, kind="stable"))
            tables = [np.concatenate(parts)[places] for parts in zip(*each)]
        *local, slopes = (table.reshape(*rows, *table.shape[1:]) for table in tables)
        mean, moving = local[0], np.zeros((*rows, 0, size))
        if len(loadings.gain):
            mean, moving = loadings.move(mean, slopes, setting, displacement)
        return Moved(mean, moving, slopes, setting, np.zeros(rows, int), Local(*local))

    def whiten(
        self,
        vectors: Float[np.ndarray, "*rows V J"],
        at: Moved,
        observed: Float[np.ndarray, "*#rows J"] | None = None,
    ) -> Float[np.ndarray, "*rows V J"]:
        assert at.local
        if self.known_noise:
            return self._counted.whiten(vectors, at, observed)
        return vectors / np.sqrt(at.local.noise + at.local.error)[..., None, :]

    def of_mean(
        self,
        vectors: Float[np.ndarray, "runs n V J"],
        at: Moved,
        observed: Float[np.ndarray, "runs 1 J"],
        shots: Float[np.ndarray, "runs 1"],
        factors: VarianceFactors,
    ) -> tuple[Float[np.ndarray, "runs n V J"], Float[np.ndarray, "runs n"]]:
        """Eq. (24)."""
        assert at.local and isinstance(at.setting, int)
        m = shots[..., None]
        _, noise, error = at.local
        sharing = (factors[1] * shots)[..., None]
        if self.known_noise:
            usual = self._counted.whiten(np.ones_like(vectors[..., :1, :]), at)[..., 0, :] ** 2
            noise = 1 / (
                self.whiten(np.ones_like(vectors[..., :1, :]), at, observed)[..., 0, :] ** 2
                + 1e-300
            )
        else:  # many readings average as their variance has it, and not as their scale
            averaged = self._surfaces[at.setting].averaged
            noise = noise * (averaged - (averaged - 1) / m.clip(1))
        if self.widening:
            error = error + self.widening.extra(noise, error)
        variance = factors[0] * noise + sharing * error
        if self.known_noise:
            # As in eq. (1), only the directions that tell θ count against a doubtful curve.
            telling = min(1, len(self.grid.axes) / max(self.dof[at.setting], 1))
            volume = telling * np.log1p(sharing * error * usual).sum(axis=-1)
        else:
            volume = np.log(variance[..., : self.dof[at.setting]]).sum(axis=-1)
        return vectors * np.sqrt(m / variance)[..., None, :], (shots > 0) * volume

    def log_determinant(self, at: Moved) -> float:
        return 0.0

    @cached_property
    def dof(self) -> Int[np.ndarray, " S"]:
        if self.known_noise:
            return self._counted.dof
        return np.array([surface.size for surface in self._surfaces])


def moments_of_tables(
    grid: Grid,
    probabilities: Float[np.ndarray, "S K n"],
    readout: Readout | None,
    uncertainty: Uncertainty,
    model: Model | None = None,
) -> ObservationMoments:
    if model and isinstance(model.responses[0], ResponseSurface):
        table = moments_of_tables(grid, probabilities, readout, uncertainty)
        return SurfaceMoments(grid, table.mean, table.error, model)
    if readout is None:
        return CountMoments(grid, probabilities.swapaxes(1, 2).copy(), uncertainty.overall)
    students = [density.reported() for density in readout.densities]
    assert uncertainty.dispersion is not None
    size, few = (max(len(getattr(s, name)) for s in students) for name in ("mean", "correlation"))
    mean, precision = np.zeros((2, *uncertainty.overall.shape, size))
    decorrelation = np.tile(np.eye(few), (*uncertainty.overall.shape, 1, 1))
    log_volume = np.zeros(uncertainty.overall.shape)
    for s, (student, k) in enumerate(zip(students, uncertainty.dispersion)):
        curve_count, correlated = len(student.mean), len(student.correlation)
        mean[s, :, :curve_count] = student.mean.T
        precision[s, :, :curve_count] = (student.scale.T * k[:, None] ** 0.5) ** -1
        if correlated > 1:
            root = np.linalg.cholesky(np.moveaxis(student.correlation, -1, 0))
            decorrelation[s, :, :correlated, :correlated] = np.linalg.inv(root).swapaxes(1, 2)
        log_volume[s] = 2 * student.half_log_determinant + curve_count * np.log(k)
    error = uncertainty.overall / uncertainty.dispersion
    nu = min(float(student.nu) for student in students)
    return FeatureMoments(grid, mean, error, precision, decorrelation, log_volume, nu)


_moments: WeakKeyDictionary[Calibration, ObservationMoments] = WeakKeyDictionary()


def observation_moments(calibration: Calibration) -> ObservationMoments:
    """A method that does not know its own error is given none."""
    if calibration not in _moments:
        counted = calibration.seen[:, : calibration.log_likelihood.shape[1], None]
        probabilities = np.exp(calibration.log_likelihood) * counted
        none = np.zeros((len(counted), len(calibration.prior)))
        uncertainty = calibration.uncertainty or Uncertainty(
            none, probabilities, none > 0, none + 1
        )
        moments = moments_of_tables(
            calibration.grid, probabilities, calibration.readout, uncertainty, calibration.fitted
        )
        if calibration.drift and isinstance(
            moments, FeatureMoments
        ):  # its white factor holds the tails
            moments = replace(moments, nu=np.inf)
        if isinstance(moments, SurfaceMoments) and (widening := calibration.details.widening):
            moments = replace(moments, widening=widening)  # tables hold it already
        _moments[calibration] = moments
    return _moments[calibration]
