"""The readings at one setting, in the form that the methods read."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jbpe.calibration.options import Options
from jbpe.calibration.smooth.scan import pool
from jbpe.core.arrays import spread_rows
from jbpe.core.tails import ROWS_FOR_QUANTILES
from jbpe.data.readings import Readings
from jbpe.model.student import Rows
from jbpe.shapes import Points, Wraps

FEW_PARTS = 3  # so few are all kept as features, since their noise may tell θ too
MOST_LEVELS = 8  # more parts that are whole numbers below this are letters
RARE_TAIL = 0.001  # of the scan's readings at each end, which do not set a part's range
FEWEST_IN_TAIL = 5  # readings, for such a quantile to be known
LARGEST = 1e150  # its square is still a float64


class Sample(NamedTuple):
    """Rows are sorted by point."""

    points: Points
    other_shots_in_visit: Float[np.ndarray, " d"]
    point: Int[np.ndarray, " N"]
    parts: Shaped[np.ndarray, "N D"]
    errors: Float[np.ndarray, " N"] | None
    wraps: Wraps
    options: Options
    source: Int[np.ndarray, " N"]  # each row's place in the scan
    is_gaussian: bool = False  # so that no tails are fitted

    @property
    def rows(self) -> Rows:
        stated = np.ones(1) if self.errors is None else self.errors / np.median(self.errors)
        return Rows(self.points, self.point, stated[:, None] ** 2)

    @property
    def shots(self) -> Float[np.ndarray, " d"]:
        return np.bincount(self.point, minlength=len(self.points)).astype(float)

    @property
    def visit(self) -> Int[np.ndarray, " N"]:
        """Rows of one point that follow each other in the scan, at its usual stride."""
        strides = np.diff(self.source)
        is_new = np.diff(self.point) != 0
        usual = strides[~is_new].min(initial=len(self.source))
        return np.r_[0, np.cumsum(is_new | (strides > 2 * usual))]

    @property
    def is_string(self) -> bool:
        return count_levels(self.parts[spread_rows(len(self.parts), ROWS_FOR_QUANTILES // 10)]) > 0

    def means(self, values: Float[np.ndarray, "N J"]) -> Float[np.ndarray, "J d"]:
        return self.rows.sums(values) / self.shots

    def select(self, rows: Int[np.ndarray, " rows"]) -> "Sample":
        """Some rows, in order, and the points that they leave."""
        point = self.point[rows]
        used = np.bincount(point, minlength=len(self.points)) > 0
        errors = None if self.errors is None else self.errors[rows]
        shots = np.bincount(point)[used[: point.max() + 1]]
        sharing = self.other_shots_in_visit[used] * (shots - 1) / (self.shots[used] - 1).clip(1)
        point = (np.cumsum(used) - 1)[point]
        return Sample(
            self.points[used],
            sharing,
            point,
            self.parts[rows],
            errors,
            self.wraps,
            self.options,
            self.source[rows],
            self.is_gaussian,
        )


def count_levels(parts: Shaped[np.ndarray, "N D"]) -> int:
    """How many letters the parts are; 0 if they are measured values."""
    if parts.shape[1] <= FEW_PARTS or parts.min() < 0 or (top := parts.max()) >= MOST_LEVELS:
        return 0
    return int(top) + 1 if (parts == np.rint(parts)).all() else 0


def row_errors(errors: Float[np.ndarray, "N *parts"]) -> Float[np.ndarray, " N"]:
    """One error a reading. A stated error of zero, as √(p (1 - p) / n) gives, is the least one."""
    errors = np.sqrt((errors.reshape(len(errors), -1) ** 2).mean(axis=1))
    return np.maximum(errors, errors[errors > 0].min())


def samples(data: Readings, points: Points, wraps: Wraps, options: Options) -> list[Sample]:
    """One a setting. `points` are the scan's, in the coordinates that the method wants."""
    by_setting = []
    errors = None if data.part_errors is None else row_errors(data.part_errors)
    for setting in range(len(data.settings or [None])):
        rows = np.flatnonzero(data.setting_of_row == setting)
        shots = np.bincount(data.point_of_row[rows], minlength=len(points))
        pooling = pool(points[shots > 0], shots[shots > 0].astype(float))
        point = pooling.point_of_row.astype(np.int16)[np.cumsum(shots > 0) - 1]
        point = point[data.point_of_row[rows]]
        order = np.argsort(point, kind="stable")
        point, rows = point[order], rows[order]
        sharing = pooling.other_shots_in_visit
        sorted_errors = None if errors is None else errors[rows]
        by_setting.append(
            Sample(
                pooling.points,
                sharing,
                point,
                data.parts[rows],
                sorted_errors,
                wraps,
                options,
                rows.astype(np.int32),
            )
        )
    return by_setting


def reading_bounds(
    parts: Shaped[np.ndarray, "N D"],
) -> tuple[Float[np.ndarray, " D"], Float[np.ndarray, " D"]]:
    """Each part's range in the scan, widened by as much again. A constant part has no bounds."""
    some = parts[spread_rows(len(parts), ROWS_FOR_QUANTILES)]
    low = some.min(axis=0).astype(float)
    high = some.max(axis=0).astype(float)
    varies = low < high
    if len(some) * RARE_TAIL >= FEWEST_IN_TAIL:
        inner = np.quantile(some, [RARE_TAIL, 1 - RARE_TAIL], axis=0).astype(float)
        low, high = np.where(inner[0] < inner[1], inner, [low, high])
    margin = np.where(varies, np.maximum(high - low, np.median(high - low)), LARGEST)
    return low - margin, high + margin
