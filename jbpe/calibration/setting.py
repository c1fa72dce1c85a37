"""One setting's rows, in the form that the core reads."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration import levels as scaling
from jbpe.calibration.groups import Groups
from jbpe.calibration.proposals import KnownNoise, propose
from jbpe.calibration.search import Found, search
from jbpe.calibration.smooth.scan import pool
from jbpe.calibration.task import Task
from jbpe.core.rows import Rows
from jbpe.model.penalised import Levels

MOST_POOLS = 1024  # of one parameter; the curve's bend within one then costs 4e-8 of its size
STATED_DOF = 50.0  # the lab's errors are believed to 10%, as if they came from so many repeats


@dataclass(frozen=True, eq=False)
class Setting:
    """Those that are no bad points."""

    task: Task
    index: int
    source: Int[np.ndarray, " N"]  # the rows' places in the history
    values: Float[np.ndarray, "N J"]  # their levels
    weight: Float[np.ndarray, " N"]
    levels: Levels
    whitened_dof: float = 0.0  # from which several parts were given the variance 1
    growth: float = 1.0  # of a squared residual that the features were fitted without
    tail_weight: Float[np.ndarray, " N"] | float = 1.0  # u, under heavy tails

    def select(self, kept: Bool[np.ndarray, " N"]) -> "Setting":
        source, values, weight = self.source[kept], self.values[kept], self.weight[kept]
        return replace(self, source=source, values=values, weight=weight)

    @cached_property
    def groups(self) -> Groups:
        task, history = self.task, self.task.history
        labels = task.group if task.form else history.point  # a refit has counts only by point
        _, first, group = np.unique(labels[self.source], return_index=True, return_inverse=True)
        point = history.point[self.source[first]]
        points = task.frame.to_unit(task.data.points[point])
        return Groups(points, point, group, self.values, self.weight * self.tail_weight)

    @cached_property
    def pool(self) -> Int[np.ndarray, " G"]:
        groups = self.groups
        if groups.points.shape[1] > 1:
            return np.arange(len(groups.points))
        return pool(groups.points, groups.effective_shots, MOST_POOLS).point_of_row

    @property
    def is_pooled(self) -> bool:
        return len(self.rows.points) < len(self.pool)

    @property
    def pool_of_row(self) -> Int[np.ndarray, " N"]:
        return self.pool[self.groups.group]

    @cached_property
    def rows(self) -> Rows:
        groups = self.groups
        rows = Rows.of(groups.points, groups.group, groups.weight, groups.values)
        if not self.task.form:
            rows = replace(rows, repeats=0 * rows.repeats, squares=0 * rows.squares)
        return rows.pooled(self.pool, int(self.pool.max()) + 1)

    @cached_property
    def known(self) -> KnownNoise:
        features, size = self.levels.features, self.values.shape[1]
        if features is None:  # each row of counts is a visit
            variance, shots = 1 - self.levels.origin, float(np.median(self.weight))
            return KnownNoise(variance, STATED_DOF, shots, rounding=0.0, is_stated=True)
        shots = float(np.median(self.groups.effective_shots))
        error = self.task.stated_error(self.index)
        if size > 1:
            return KnownNoise(np.ones(size), self.whitened_dof, shots, 0.0, error is not None)
        gains = features.weights[0][:, 0] ** 2
        if error is not None:
            return KnownNoise(error**2 * gains.sum(keepdims=True), STATED_DOF, shots, 0.0, True)
        digit = scaling.last_digit(self.task.history.values[self.source, gains.argmax()])
        return KnownNoise(np.ones(1), 0.0, shots, float(gains.max() * digit**2 / 12), False)

    def search(self, rows: Rows, earlier: Found | None = None) -> Found | None:
        """Counts that bend are the lattice's, since frequencies know nothing of their noise."""
        may_bend = self.task.form is not None
        return search(rows, propose(rows, self.task.frame, self.known, may_bend=may_bend), earlier)
