"""One setting's rows, gathered into the groups whose means the curves are fitted to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.core.arrays import segment_sum
from jbpe.model.regression import UNKNOWN, Problem
from jbpe.shapes import Points


class Groups(NamedTuple):
    """Points; or visits, where those have a draw of their own."""

    points: Points  # of each group, from 0 to 1
    point: Int[np.ndarray, " G"]  # equal for groups of one θ
    group: Int[np.ndarray, " N"]  # of each row
    values: Float[np.ndarray, "N J"]
    weight: Float[np.ndarray, " N"]

    @property
    def effective_shots(self) -> Float[np.ndarray, " G"]:
        """n, in usual readings."""
        return np.bincount(self.group, self.weight, len(self.points))

    @property
    def repeats(self) -> Int[np.ndarray, " G"]:
        """The degrees of freedom within each."""
        return np.bincount(self.group) - 1

    @property
    def means(self) -> Float[np.ndarray, "G J"]:
        sums = segment_sum(self.values * self.weight[:, None], self.group, len(self.points))
        return sums / self.effective_shots[:, None]

    def problem(self) -> Problem:
        return Problem(self.points, self.means.T, self.effective_shots, UNKNOWN)

    @property
    def deviations(self) -> Float[np.ndarray, "N J"]:
        """Of each row from its group's mean, as those of a row of weight 1."""
        return (self.values - self.means[self.group]) * np.sqrt(self.weight)[:, None]
