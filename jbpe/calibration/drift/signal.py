"""A calibration's tables as a mean and a noise at any θ, which drift can move."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.table import Calibration, Uncertainty
from jbpe.grid import Grid
from jbpe.model.drift import Levers
from jbpe.model.likelihoods import Density, Student

WILD = 7.0  # times the usual residual: a reading beyond it is a glitch, and says nothing of drift
RARE = 0.02  # of an outcome's mean probability: the least variance that a row's weight may assume
LEAST_PROBABILITY = 1e-12

Setting = Int[np.ndarray, "*#rows"] | int


class Moved(NamedTuple):
    mean: Float[np.ndarray, "*rows J"]
    levers: Float[np.ndarray, "*rows L J"]  # ∂μ/∂d
    setting: Setting
    cell: Int[np.ndarray, "*rows"]


@dataclass(frozen=True, eq=False)
class Signal(ABC):
    """Settings with fewer curves than others are padded with zeros."""

    grid: Grid
    mean: Float[np.ndarray, "S n J"]
    error: Float[np.ndarray, "S n"]  # c / k

    known_noise = False  # whether the white noise follows from the mean
    wild = WILD

    @cached_property
    def _slopes(self) -> Float[np.ndarray, "S n P J"]:
        return np.ascontiguousarray(
            self.grid.slopes(self.mean.swapaxes(1, 2)).transpose(1, 3, 0, 2)
        )

    def moved(
        self,
        levers: Levers,
        setting: Setting,
        points: Float[np.ndarray, "*#rows P"],
        displacement: Float[np.ndarray, "*rows L"],
    ) -> Moved:
        """Beyond the scanned range, the curves go on straight."""
        points = points + displacement @ levers.shift
        cell = self.grid.locate(points)[0]
        slopes, step = (
            self._slopes[setting, cell],
            self.grid.difference(points, self.grid.points[cell]),
        )
        curves = self.mean[setting, cell] + (slopes * step[..., None]).sum(axis=-2)
        return Moved(*levers.move(curves, slopes, setting, displacement), setting, cell)

    def tangents(self, at: Moved) -> Float[np.ndarray, "*rows P J"]:
        return self._slopes[at.setting, at.cell]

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
    def freedom(self) -> Int[np.ndarray, " S"]:
        """How many directions the noise has."""


@dataclass(frozen=True, eq=False)
class Frequencies(Signal):
    """Of counted outcomes."""

    known_noise, wild = True, np.inf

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
    def freedom(self) -> Int[np.ndarray, " S"]:
        return np.count_nonzero(self._usual, axis=1) - 1


@dataclass(frozen=True, eq=False)
class Features(Signal):
    """Of readings."""

    precision: Float[np.ndarray, "S n J"]  # 1 / (σ √k)
    decorrelation: Float[np.ndarray, "S n few few"]
    log_volume: Float[np.ndarray, "S n"]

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
        return self.log_volume[at.setting, at.cell]

    @property
    def freedom(self) -> Int[np.ndarray, " S"]:
        return np.count_nonzero(self.precision[:, 0], axis=1)


def worth(density: Density, errors: Float[np.ndarray, " N"] | None) -> np.ndarray | float:
    """Of readings with the lab's errors, in the scan's usual readings."""
    stated = getattr(density, "stated_error", None)
    return 1.0 if errors is None or stated is None else (stated[0] / errors) ** 2


def signal_of_tables(
    grid: Grid,
    probabilities: Float[np.ndarray, "S K n"],
    readout: Readout | None,
    uncertainty: Uncertainty,
) -> Signal:
    if readout is None:
        return Frequencies(grid, probabilities.swapaxes(1, 2).copy(), uncertainty.overall)
    students = [density for density in readout.densities if isinstance(density, Student)]
    assert uncertainty.dispersion is not None and len(students) == len(readout.densities)
    size, few = (max(len(getattr(s, name)) for s in students) for name in ("mean", "correlation"))
    mean, precision = np.zeros((2, *uncertainty.overall.shape, size))
    decorrelation = np.tile(np.eye(few), (*uncertainty.overall.shape, 1, 1))
    log_volume = np.zeros(uncertainty.overall.shape)
    for s, (student, k) in enumerate(zip(students, uncertainty.dispersion)):
        own, correlated = len(student.mean), len(student.correlation)
        mean[s, :, :own], precision[s, :, :own] = (
            student.mean.T,
            (student.scale.T * k[:, None] ** 0.5) ** -1,
        )
        if correlated > 1:
            root = np.linalg.cholesky(np.moveaxis(student.correlation, -1, 0))
            decorrelation[s, :, :correlated, :correlated] = np.linalg.inv(root).swapaxes(1, 2)
        log_volume[s] = 2 * student.half_log_determinant + own * np.log(k)
    error = uncertainty.overall / uncertainty.dispersion
    return Features(grid, mean, error, precision, decorrelation, log_volume)


def signal_of(calibration: Calibration) -> Signal:
    assert calibration.uncertainty
    counted = calibration.seen[:, : calibration.log_likelihood.shape[1], None]
    probabilities = np.exp(calibration.log_likelihood) * counted
    return signal_of_tables(
        calibration.grid, probabilities, calibration.readout, calibration.uncertainty
    )
