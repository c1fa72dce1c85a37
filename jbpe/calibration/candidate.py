"""One family's fit to a whole scan: all that the driver and the referee know of a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from jbpe.calibration.drift.history import History
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.errors import listing
from jbpe.shapes import Points

MOST_LISTED = 10  # bad points


@dataclass(frozen=True, eq=False)
class Candidate(ABC):
    task: Task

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
    def degrees_of_freedom(self) -> float:
        """Of the most detailed curve."""

    @abstractmethod
    def refitted(self, values: Float[np.ndarray, "N J"]) -> Self:
        """The same family, fitted to other values of the same features."""

    def feels_drift(self, *, one_sweep: bool) -> bool:
        """Whether a drift could move an estimate at all."""
        return True

    @cached_property
    def history(self) -> History:
        """In the model's own features. A bad point has no weight."""
        rows, points = self.task.history, self.task.frame.to_unit(self.task.data.points)
        bad = np.zeros((len(self.bad_points), len(points)), bool)
        for setting, places in enumerate(self.bad_points):
            for place in places:
                bad[setting] |= (abs(points - place) < 1e-12).all(axis=1)
        values = self.values
        is_used = ~bad[rows.setting, rows.point] & ~np.isnan(values[:, 0])
        return rows._replace(values=np.nan_to_num(values), weight=rows.weight * is_used)

    def naming_bad_points(self, calibration: Calibration) -> Calibration:
        bad, remarks = [self.task.frame.to_theta(points) for points in self.bad_points], []
        for label, theta in zip(self.task.data.settings or [None], bad):
            if len(theta):
                places = (" / ".join(f"{x:.8g}" for x in np.ravel(point)) for point in theta)
                where = "" if label is None else f" of setting {label}"
                remarks.append(
                    f"points{where} that disagree with their neighbours were left out: "
                    f"{listing(places, MOST_LISTED)}"
                )
        return calibration.detailing(bad_points=[x.tolist() for x in bad]).noting(remarks=remarks)
