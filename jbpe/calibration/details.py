"""What a calibration remembers of its scan and its fit, beside the curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypedDict

import numpy as np

from jbpe.calibration.fitted_formula import FittedFormula
from jbpe.data.quantity import Quantity


class FitSummary(NamedTuple):
    """Of one setting."""

    degrees_of_freedom: float = 1.0
    overdispersion: tuple[float, ...] = ()  # of each curve, or of each term of eq. (14)


class CandidateScore(TypedDict):
    """What the referee saw of one candidate, as `check` reports it."""

    name: str
    model: str
    visits: int
    log_posterior: float
    median_error: float | list[float]
    coverage: float


class HysteresisSummary(NamedTuple):
    size: float  # between rising and falling sweeps, in the noise of one row
    note: str


class ScanExposure(NamedTuple):
    """Of a scan whose readings were divided by theirs."""

    constant: float | None  # if all rows had one; later readings then need state none
    usual_rate: float | None  # unless the scan stated errors


class Widening(NamedTuple):
    """The factor by which the variance of a usual visit, of so many shots, must grow."""

    factor: float
    shots: float

    def extra(self, noise: np.ndarray | float, error: np.ndarray) -> np.ndarray:
        """(factor - 1) (k / m + c). It is error, so more shots do not lessen it."""
        return (self.factor - 1) * (noise / self.shots + error)


@dataclass(frozen=True)
class Details:
    """Each default stands for what a method, or an older file, does not record."""

    # The fit. Sequences run over the settings.
    description: str | None = None
    candidates: Sequence[CandidateScore] = ()  # the chosen one first
    loses_to_plain_fit: bool = False
    formula: FittedFormula | None = None
    widening: Widening | None = None
    fits: Sequence[FitSummary] = ()
    bad_points: Sequence[Sequence[float | list[float]]] = ()
    # The scan.
    usual_shots: Sequence[float] = ()  # at a point
    string_totals: Sequence[Sequence[int]] | None = None  # of strings that were learned by letter
    one_sweep: bool | None = None  # None if its rows have no order
    hysteresis: HysteresisSummary | None = None
    clock: str | None = None  # whether its times were dates or numbers
    has_zone: bool | None = None
    last_time: float | None = None
    columns: Mapping[str, Sequence[Quantity]] = field(default_factory=dict)  # of a table, by role
    monitored: bool = False  # whether its readings were divided by a monitor
    exposure: ScanExposure | None = None

    def after_refit(self) -> "Details":
        """Without what held only for the first scan's values."""
        return replace(
            self,
            description=None,
            candidates=(),
            loses_to_plain_fit=False,
            formula=None,
            widening=None,
        )
