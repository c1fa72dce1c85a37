"""What the smooth method has learned at one setting, whatever the sensor reports."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.gp.regression import Marginal
from jbpe.calibration.readout.densities import Density
from jbpe.shapes import Axes, Points

# Where the response is flat, no curve tells θ; each then counts this much of its mean weight.
WEIGHT_FLOOR = 0.02


class Observations(NamedTuple):
    """The scan's points beside the fit."""

    points: Points
    values: Float[np.ndarray, "J d"]  # frequencies, or mean features
    precision: Float[np.ndarray, "J d"]  # of those, with scatter
    fitted: Float[np.ndarray, "J d"]
    leverage: Float[np.ndarray, "J d"]
    shots: Float[np.ndarray, " d"]


class Tabulation(NamedTuple):
    """A response on a grid: a table for labelled outcomes, or a density for readings."""

    overall: Float[np.ndarray, " n"]  # c, in the direction that shifts the estimate
    fisher: Float[np.ndarray, "P n"]  # for coordinates from 0 to 1
    likelihood: Float[np.ndarray, "K n"] | None = None
    by_outcome: Float[np.ndarray, "K n"] | None = None  # c
    density: Density | None = None
    dispersion: Float[np.ndarray, " n"] | None = None


class Response(ABC):
    """J curves: the probabilities of outcomes, or the means of features."""

    observations: Observations
    heavy_tailed: bool = False
    least_surprise: float = 0.0  # the scale that `surprise` would have, were there no scatter

    @abstractmethod
    def on_grid(self, axes: Axes) -> Marginal: ...

    @abstractmethod
    def tabulate(self, curves: Marginal, axes: Axes) -> Tabulation: ...

    @abstractmethod
    def curves_of(self, predicted: Float[np.ndarray, "d size"]) -> Float[np.ndarray, "J d"]:
        """From probabilities of outcomes or mean readings, as a formula gives them."""

    @abstractmethod
    def describe(self) -> dict[str, object]: ...

    @property
    def free_curves(self) -> int:
        """How many of the first curves decide all of them."""
        return len(self.observations.values)

    @property
    def joint_precision(self) -> Float[np.ndarray, "J d"]:
        """The weights with which squared residuals sum to χ²."""
        return self.observations.precision

    @abstractmethod
    def surprise(self, kept: Bool[np.ndarray, " all"]) -> Float[np.ndarray, "J all"]:
        """Each point of the whole scan less what the other `kept` points predict of it, in σ."""


def gradient(values: Float[np.ndarray, "J n"], axes: Axes) -> Float[np.ndarray, "P J n"]:
    shaped = values.reshape(len(values), *map(len, axes))
    slopes = [np.gradient(shaped, x, axis=index) for index, x in enumerate(axes, start=1)]
    return np.reshape(slopes, (len(axes), *values.shape))
