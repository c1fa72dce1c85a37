"""A calibration scan as a table of counts."""

from typing import Any

import numpy as np

from jbpe import labels, limits
from jbpe.errors import InputError, count_array, finite_array, within_limit


class CalibrationData:
    """How often each outcome came at each known θ.

    `theta` is (d,), or (d, 2) for two parameters, with any spacing. `counts` is (d, K) for the
    K `outcomes`, or (d, S, K) with S `settings`. Points are sorted, and repeated ones add up.
    `bins` holds the K - 1 edges between outcomes that are bins of a real value.

    >>> CalibrationData([0.0, 1.0, 0.0], ["g", "e"], [[9, 1], [2, 8], [10, 0]])
    2 points, θ from 0 to 1, 2 outcomes, 30 shots
    """

    def __init__(
        self, theta: Any, outcomes: Any, counts: Any, settings: Any = None, *, bins: Any = None
    ) -> None:
        theta = parameter_array(theta)
        self.outcomes = labels.distinct("outcomes", outcomes)
        self.settings = None if settings is None else labels.distinct("settings", settings)
        middle = () if self.settings is None else (len(self.settings),)
        shape = (len(theta), *middle, len(self.outcomes))
        check_table_size(*shape)
        counts = count_array("counts", counts)
        if counts.shape != shape:
            axes = "points, settings, outcomes" if middle else "points, outcomes"
            hint = "; pass settings=labels" if counts.ndim == 3 and not middle else ""
            raise InputError(f"counts must have shape {shape} ({axes}); got {counts.shape}{hint}")
        self.bins = None if bins is None else finite_array("bins", bins)
        if self.bins is not None and (
            self.bins.shape != (shape[-1] - 1,) or (np.diff(self.bins) <= 0).any()
        ):
            raise InputError(f"bins must be the {shape[-1] - 1} rising edges between the outcomes")

        self.theta, row = merge_points(theta)
        self.counts = np.zeros((len(self.theta), *shape[1:]), np.int64)
        np.add.at(self.counts, row, counts)
        self.theta.flags.writeable = self.counts.flags.writeable = False
        self._check_informative()

    def _check_informative(self) -> None:
        measured = self.points[self.table.any(axis=(1, 2))]
        if len(measured) == 0:
            raise InputError("the scan holds no shots")
        for axis, column in enumerate(measured.T):
            if column.min() == column.max():
                name = "θ" if measured.shape[1] == 1 else f"theta{axis + 1}"
                raise InputError(
                    f"the scan has a single {name} ({column[0]:g}); it needs two or more"
                )
        seen = np.flatnonzero(self.table.any(axis=(0, 1)))
        if len(seen) < 2:
            raise InputError(
                f"the scan has a single outcome ({self.outcomes[seen[0]]}); it needs two or more"
            )
        for setting, used in zip(self.settings or (), self.table.any(axis=2).sum(axis=0)):
            if used < 2:
                raise InputError(f"setting {setting} has shots at {used} θ; it needs two or more")

    @property
    def points(self) -> np.ndarray:
        """θ as (d, parameters)."""
        return self.theta.reshape(len(self.theta), -1)

    @property
    def table(self) -> np.ndarray:
        """Counts as (d, S, K), with S = 1 where there are no settings."""
        return self.counts.reshape(len(self.theta), -1, len(self.outcomes))

    @property
    def seen(self) -> np.ndarray:
        """(S, K) whether each outcome came at all."""
        return self.table.sum(axis=0) > 0

    def _with(self, theta: np.ndarray, counts: np.ndarray) -> "CalibrationData":
        return CalibrationData(theta, self.outcomes, counts, self.settings, bins=self.bins)

    def select(self, keep: Any) -> "CalibrationData":
        """The scan at the points that a mask or a list of indices picks."""
        return self._with(self.theta[keep], self.counts[keep])

    def __repr__(self) -> str:
        names = ["θ"] if self.theta.ndim == 1 else ["theta1", "theta2"]
        parts = [f"{len(self.theta)} points"]
        parts += [
            f"{n} from {x.min():.10g} to {x.max():.10g}" for n, x in zip(names, self.points.T)
        ]
        if self.settings:
            parts.append(f"{len(self.settings)} settings")
        return ", ".join([*parts, f"{len(self.outcomes)} outcomes", f"{self.counts.sum()} shots"])


def fold(data: CalibrationData, periods: tuple[float, ...]) -> CalibrationData:
    """Bring every point into one period, which starts at the lowest θ."""
    points = data.points.copy()
    for column, period in zip(points.T, periods):
        if period:
            low = column.min()
            # A period typed with a few digits must still join the points that it means to.
            slack = min(0.02 * np.median(np.diff(np.unique(column))), 1e-3 * period)
            column -= period * np.floor((column - low + slack) / period)
            unique, index = np.unique(column, return_inverse=True)
            first = np.r_[True, np.diff(unique) > slack]
            column[:] = unique[first][np.cumsum(first) - 1][index]
    return data._with(points, data.counts)


def check_table_size(*shape: int) -> None:
    advice = "for a real-valued outcome, use --bins N"
    within_limit("distinct outcomes", shape[-1], limits.OUTCOMES, advice)
    within_limit("points x settings x outcomes", np.prod(shape, dtype=float), limits.CELLS, advice)


def parameter_array(theta: Any) -> np.ndarray:
    """θ as (d,) or (d, 2)."""
    array = finite_array("theta", theta)
    if array.ndim == 2 and array.shape[1] > 2:
        raise InputError(
            f"theta has {array.shape[1]} columns, but jbpe estimates one or two parameters"
        )
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(f"theta must have shape (d,) or (d, 2); got {array.shape}")
    return array[:, 0] if array.shape[1:] == (1,) else array


def merge_points(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted points that differ by more than float rounding, and where each input went."""
    if theta.ndim == 1:
        return _merge_values(theta)
    (first, i), (second, j) = (_merge_values(column) for column in theta.T)
    pairs, row = np.unique(i * len(second) + j, return_inverse=True)
    return np.column_stack([first[pairs // len(second)], second[pairs % len(second)]]), row


def _merge_values(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unique, index = np.unique(column, return_inverse=True)
    gaps = np.diff(unique)
    double_rounding = 64 * np.finfo(np.float64).eps * abs(unique).max()
    # Single precision rounds too, but 2.87e9 Hz in steps of 1 Hz is a real scan.
    single_rounding = np.minimum(1.2e-7 * abs(unique[1:]), 1e-4 * np.ptp(unique) / len(unique))
    starts = np.flatnonzero(np.r_[True, gaps > np.maximum(double_rounding, single_rounding)])
    merged, sizes = unique[starts], np.diff(np.r_[starts, len(unique)])
    for group in np.flatnonzero(sizes > 1):
        spellings = unique[starts[group] : starts[group] + sizes[group]].tolist()
        merged[group] = min(spellings, key=lambda value: len(repr(value)))
    return merged + 0.0, np.repeat(np.arange(len(starts)), sizes)[index]
