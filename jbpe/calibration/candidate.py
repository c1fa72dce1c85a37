"""One family's fit to a whole scan: all that the driver and the referee know of a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jbpe.calibration.comparison import Leverage
from jbpe.calibration.drift.history import History
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.errors import listing
from jbpe.shapes import Points

MOST_LISTED = 10  # bad points


@dataclass(frozen=True, eq=False)
class Candidate(ABC):
    task: Task

    name: ClassVar[str]
    # Whether its error is that of a fit without the point, and not that of the whole fit.
    has_left_out_error: ClassVar[bool] = False

    @property
    @abstractmethod
    def free(self) -> Calibration:
        """The curves that the values of `history` follow, with no formula."""

    @property
    @abstractmethod
    def calibration(self) -> Calibration:
        """All that the family has learned, for a steady sensor."""

    @property
    @abstractmethod
    def values(self) -> Float[np.ndarray, "N J"]:
        """Features or frequencies, for the rows of the task's history; NaN if one is unused."""

    @property
    @abstractmethod
    def bad_points(self) -> list[Points]:
        """Of each setting, from 0 to 1."""

    @property
    @abstractmethod
    def leverages(self) -> list[Leverage]:
        """Of each setting's most detailed curve."""

    @property
    @abstractmethod
    def in_words(self) -> list[str]:
        """Each setting's model."""

    @property
    def follows_formula(self) -> bool:
        """Whether the lab's formula, as it stands, gives the curves."""
        return False

    @property
    def judged(self) -> Calibration:
        """What the referee sets against the values of `history`."""
        return self.calibration if self.follows_formula else self.free

    @property
    def judged_leverages(self) -> list[Leverage]:
        """A formula's parameters are taken to lean on all points alike."""
        if not (self.follows_formula and (formula := self.calibration.formula)):
            return self.leverages
        share = len(formula.values) / sum(len(leverage.points) for leverage in self.leverages)
        return [
            Leverage(leverage.points, np.full(len(leverage.points), share))
            for leverage in self.leverages
        ]

    @property
    def description(self) -> str:
        if self.follows_formula:
            return "the lab's formula"
        first, *others = dict.fromkeys(self.in_words)
        return f"{first} (at the first setting)" if others else first

    @property
    def degrees_of_freedom(self) -> float:
        return float(max(leverage.values.sum() for leverage in self.leverages))

    @property
    def richness(self) -> int:
        """Its place among the candidates, from the plainest up."""
        return 1

    @property
    def allowance(self) -> float:
        """In nats, for what the shape of the noise tells it of θ, beyond the mean of a visit."""
        return 0.0

    @abstractmethod
    def refitted(self, values: Float[np.ndarray, "N J"]) -> "Candidate":
        """The same family, fitted to other values of the same features."""

    @property
    def allows_for_visits(self) -> bool:
        """Whether its error holds a draw for each visit, so that those need no model of drift."""
        return False

    def feels_drift(self, *, one_sweep: bool) -> bool:
        """Whether a drift could move an estimate at all."""
        return True

    @cached_property
    def history(self) -> History:
        """In the model's own features. A bad point has no weight."""
        rows, bad = self.task.history, np.array([*map(self.task.is_among, self.bad_points)])
        values = self.values
        is_used = ~bad[rows.setting, rows.point] & ~np.isnan(values[:, 0])
        return rows._replace(values=np.nan_to_num(values), weight=rows.weight * is_used)

    def naming_bad_points(self, calibration: Calibration) -> Calibration:
        bad, notes = [self.task.frame.to_theta(points) for points in self.bad_points], []
        for label, theta in zip(self.task.data.settings or [None], bad):
            if len(theta):
                places = (" / ".join(f"{x:.8g}" for x in np.ravel(point)) for point in theta)
                where = "" if label is None else f" of setting {label}"
                notes.append(
                    f"points{where} that disagree with their neighbours were left out: "
                    f"{listing(places, MOST_LISTED)}"
                )
        return calibration.detailing(bad_points=[x.tolist() for x in bad]).noting(notes=notes)
