"""One setting's rows as the kernel sees them: through their features, with their likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jbpe.calibration.groups import Groups
from jbpe.calibration.kernel.fit import KernelFit
from jbpe.model.bases import Nystrom
from jbpe.model.regression import Problem
from jbpe.model.student import Rows
from jbpe.model.surface import ResponseSurface

WORK = 4e9  # points x centres², of all the factorisations in one round


@dataclass(frozen=True, eq=False)
class Observed(ABC):
    # In nats, for what the shape of the noise tells of θ, beyond the mean of a visit.
    allowance: ClassVar[float] = 0.0
    may_jitter: ClassVar[bool] = False  # whether its residuals can show a jitter of θ

    @property
    def in_words(self) -> str:
        """After the curves."""
        return ""

    @abstractmethod
    def values(self, raw: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N J"]:
        """The features or frequencies that the calibration predicts, and a drift moves."""

    def of_rows(self, raw: Float[np.ndarray, "N D"]) -> "Observed":
        """The same features and likelihood, for other rows."""
        return self

    def targets(self, rows: Groups) -> Groups:
        """From those values, what the curves follow."""
        return rows

    def can_show_outliers(self, rows: Groups) -> bool:
        return True

    def is_strained(self, rows: Groups, fit: KernelFit) -> bool:
        """Whether the shots are far from what this likelihood assumes."""
        return False

    def predicting(self, fit: KernelFit) -> ResponseSurface:
        """The surface whose mean is that of the targets."""
        return fit.surface

    def searched(self, rows: Groups, first: Nystrom) -> Problem:
        """The Gaussian problem whose evidence sets the kernel's lengths."""
        return self.targets(rows).problem()

    @abstractmethod
    def fit(self, rows: Groups, basis: Nystrom) -> KernelFit:
        """To those values."""


def affordable(rows: Groups, basis: Nystrom) -> int:
    """How many curves may have a factorisation of their own."""
    return int(WORK / len(rows.points) / len(basis.centres) ** 2)


def as_rows(rows: Groups) -> Rows:
    return Rows(rows.points, rows.group, 1 / rows.weight[:, None])
