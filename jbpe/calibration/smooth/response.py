"""What choosing has found at one setting, whatever the sensor reports."""

from abc import ABC, abstractmethod

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.comparison import BEYOND_MEANS, Leverage
from jbpe.calibration.details import FitSummary
from jbpe.model.counted import Counted, Probabilities
from jbpe.model.formula import ScanPoints
from jbpe.model.pieces import PiecewiseStructure
from jbpe.model.refit_counts import CountsStructure
from jbpe.model.refit_readings import ReadingsStructure
from jbpe.model.response import Response
from jbpe.model.spline import SplineCurves
from jbpe.model.student_noise import StudentNoise


class Chosen(ABC):
    """J curves: the probabilities of outcomes, or the means of features."""

    observations: ScanPoints
    heavy_tailed: bool = False
    least_residual: float = 0.0  # the scale that `loo_residuals` would have, were there no scatter

    @property
    @abstractmethod
    def curves(self) -> SplineCurves | Probabilities: ...

    @property
    @abstractmethod
    def likelihood(self) -> Counted | StudentNoise: ...

    @property
    @abstractmethod
    def structure(self) -> CountsStructure | ReadingsStructure | PiecewiseStructure: ...

    @property
    def response(self) -> Response:
        return Response.of(self.curves, self.likelihood)

    @abstractmethod
    def curves_of(self, predicted: Float[np.ndarray, "d size"]) -> Float[np.ndarray, "J d"]:
        """From probabilities of outcomes or mean readings, as a formula gives them."""

    @abstractmethod
    def summary(self) -> FitSummary: ...

    @property
    def leverage(self) -> Leverage:
        """Of the most detailed curve."""
        each = self.observations.leverage
        return Leverage(self.observations.points, each[each.sum(axis=1).argmax()])

    @property
    def curve_in_words(self) -> str:
        return f"a smooth curve of {self.leverage.values.sum():.0f} degrees of freedom"

    @property
    @abstractmethod
    def in_words(self) -> str: ...

    @property
    def allowance(self) -> float:
        return BEYOND_MEANS

    @property
    def free_curves(self) -> int:
        """How many of the first curves decide all of them."""
        return len(self.observations.values)

    @abstractmethod
    def loo_residuals(self, kept: Bool[np.ndarray, " all"]) -> Float[np.ndarray, "J all"]:
        """Each point of the whole scan less what the other `kept` points predict of it, in σ."""
