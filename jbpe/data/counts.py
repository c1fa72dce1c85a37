"""A calibration scan as a table of counts."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jbpe import limits
from jbpe.data import labelled, labels
from jbpe.data.labels import Label
from jbpe.data.quantity import Named, Names, Quantity, printable, quantities
from jbpe.data.theta_errors import ThetaErrors, theta_errors_of
from jbpe.data.times import Times, row_times
from jbpe.errors import InputError, count_array, finite_array, within_limit

SAMPLED, HASH_BITS = 2**15, 19
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, for Fibonacci hashing
PERIOD_SLACK = 0.02  # of the step: a period typed with a few digits still joins its points


class Visits(NamedTuple):
    """The rows of a scan of counts, as they were given."""

    point: np.ndarray  # (V,)
    counts: np.ndarray  # (V, S, K)


class CalibrationData(Named):
    """How often each outcome came at each known θ.

    Args:
        theta: (d,), or (d, P) for up to six parameters, with any spacing. Points are sorted, and
            repeated ones add up.
        outcomes: their K labels.
        counts: (d, K), or (d, S, K). A pandas, Polars or xarray object is matched by its labels.
        settings: their S labels.
        bins: the K - 1 edges between outcomes that are bins of a real value.
        times: of each row, in seconds or as dates. Without them, rows are in the order taken.
            With them, a reference for `recalibrate` may have a single θ.
        theta_errors: as for `Readings`.
        shared_theta_error: likewise.
        name: of θ.
        unit: of θ.

    >>> CalibrationData([0.0, 1.0, 0.0], ["g", "e"], [[9, 1], [2, 8], [10, 0]])
    2 points, θ from 0 to 1, 2 outcomes, 30 shots
    """

    def __init__(
        self,
        theta: ArrayLike,
        outcomes: Iterable[Label],
        counts: ArrayLike,
        settings: Iterable[Label] | None = None,
        *,
        bins: ArrayLike | None = None,
        times: ArrayLike | Times | None = None,
        theta_errors: ArrayLike | ThetaErrors | None = None,
        shared_theta_error: ArrayLike | None = None,
        name: Names = None,
        unit: Names = None,
    ) -> None:
        theta = parameter_array(theta)
        self.outcomes = labels.distinct("outcomes", outcomes)
        self.settings = None if settings is None else labels.distinct("settings", settings)
        middle = () if self.settings is None else (len(self.settings),)
        shape = (len(theta), *middle, len(self.outcomes))
        check_table_size(*shape)
        if table := labelled.unwrap(counts):
            counts = labelled.for_scan(table, theta, self.outcomes, self.settings)
        self.quantities = quantities(theta[0].size, name, unit)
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
        self.stamps = row_times(times, len(theta))
        # One sweep without times is kept as nothing more than its table.
        steps = np.diff(row)
        in_order = times is None and ((steps > 0).all() or (steps < 0).all())
        self.visits = None if in_order else Visits(row, counts.reshape(len(row), -1, shape[-1]))
        # Of each visit; without those, of each point.
        errors = theta_errors_of(theta_errors, shared_theta_error, theta.shape)
        self.theta_errors = errors.select(np.argsort(row)) if errors and in_order else errors
        if not self.counts.any():
            raise InputError("the scan holds no shots")
        if times is None:
            self.require_informative()

    def require_informative(self) -> None:
        require_spread(self.measured_points, self.quantities)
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
    def measured_points(self) -> np.ndarray:
        return self.points[self.table.any(axis=(1, 2))]

    @property
    def strings(self) -> np.ndarray:
        """The outcomes as text of one length: a bitstring such as 101 is read as a number."""
        return np.array([str(outcome).strip() for outcome in self.outcomes])

    @property
    def table(self) -> np.ndarray:
        """Counts as (d, S, K), with S = 1 where there are no settings."""
        return self.counts.reshape(len(self.theta), -1, len(self.outcomes))

    @property
    def seen(self) -> np.ndarray:
        """(S, K) whether each outcome came at all."""
        return self.table.sum(axis=0) > 0

    def replace(
        self, theta: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> "CalibrationData":
        """The points at `rows`, moved to `theta`."""
        if self.visits is None:
            return self._like(theta, self.counts[rows], rows)
        place = np.full(len(self.theta), -1)
        place[rows] = np.arange(len(theta))
        place = place[self.visits.point]
        return self.with_visits(theta[place[place >= 0]], place >= 0)

    def select_rows(self, rows: np.ndarray) -> "CalibrationData":
        """Some of the visits."""
        assert self.visits
        return self.with_visits(self.theta[self.visits.point[rows]], rows)

    def with_visits(self, theta: np.ndarray, rows: np.ndarray) -> "CalibrationData":
        assert self.visits
        counts = self.visits.counts[rows].reshape(-1, *self.counts.shape[1:])
        return self._like(theta, counts, rows)

    def _like(
        self, theta: np.ndarray, counts: np.ndarray, rows: np.ndarray | slice
    ) -> "CalibrationData":
        return CalibrationData(
            theta,
            self.outcomes,
            counts,
            self.settings,
            bins=self.bins,
            times=self.stamps and self.stamps.select(rows),
            theta_errors=self.theta_errors and self.theta_errors.select(rows),
            name=self.name,
            unit=self.unit,
        )

    def select(self, keep: ArrayLike) -> "CalibrationData":
        """The scan at the points that a mask or a list of indices picks."""
        return self.replace(self.theta[np.asarray(keep)], np.asarray(keep))

    def __repr__(self) -> str:
        where = describe_points(self.points, self.quantities, self.settings)
        return f"{where}, {len(self.outcomes)} outcomes, {self.counts.sum()} shots"


def describe_points(
    points: np.ndarray, named: Sequence[Quantity], settings: Sequence[Label] | None
) -> str:
    parts = [f"{len(points)} points"]
    for quantity, x in zip(named, points.T):
        digits = 10 if np.ptp(x) > 1e-8 * abs(x).max() else 17
        ends = f"{x.min():.{digits}g} to {x.max():.{digits}g}"
        parts.append(f"{printable(quantity.name)} from {ends}{quantity.suffix}")
    return ", ".join(parts + ([f"{len(settings)} settings"] if settings else []))


def require_spread(points: np.ndarray, named: Sequence[Quantity]) -> None:
    for (name, _), column in zip(named, points.T):
        if column.min() == column.max():
            raise InputError(f"the scan has a single {name} ({column[0]:g}); it needs two or more")


def folded(theta: np.ndarray, periods: tuple[float, ...]) -> np.ndarray:
    """Every θ brought into one period, which starts at the lowest."""
    points = theta.reshape(len(theta), -1).copy()
    for column, period in zip(points.T, periods):
        if period:
            low = column.min()
            slack = min(PERIOD_SLACK * np.median(np.diff(np.unique(column))), 1e-3 * period)
            column -= period * np.floor((column - low + slack) / period)
            unique, index = np.unique(column, return_inverse=True)
            first = np.r_[True, np.diff(unique) > slack]
            column[:] = unique[first][np.cumsum(first) - 1][index]
    return points


def check_table_size(*shape: int) -> None:
    advice = "if they are measured values, read them as readings with --reading-column"
    within_limit("distinct outcomes", shape[-1], limits.OUTCOMES, advice)
    within_limit("points x settings x outcomes", np.prod(shape, dtype=float), limits.CELLS, advice)


def parameter_array(theta: ArrayLike) -> np.ndarray:
    """θ as (d,) or (d, P)."""
    array = finite_array("theta", theta)
    if array.ndim == 2 and array.shape[1] > limits.PARAMETERS:
        raise InputError(
            f"theta has {array.shape[1]} columns, but jbpe estimates up to "
            f"{limits.PARAMETERS} parameters"
        )
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(f"theta must have shape (d,) or (d, P); got {array.shape}")
    return array[:, 0] if array.shape[1:] == (1,) else array


def distinct_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order, and each value's place among them. Where few differ, hashing beats sorting."""
    some = np.unique(values[:: len(values) // SAMPLED + 1])
    if values.dtype != float or len(values) < SAMPLED or len(some) > SAMPLED / 4:
        return np.unique(values, return_inverse=True)

    def hashed(x: np.ndarray) -> np.ndarray:
        keys = x.view(np.uint64) * GOLDEN
        keys >>= np.uint64(64 - HASH_BITS)
        return keys.view(np.int64)

    table = np.zeros(2**HASH_BITS, np.int32)
    index = np.empty(len(values), np.int32)
    missed = []
    table[hashed(some)] = np.arange(len(some))
    for first in range(0, len(values), SAMPLED):  # so many stay in the cache
        block = values[first : first + SAMPLED]
        index[first : first + SAMPLED] = places = table.take(hashed(block), mode="clip")
        missed.append(first + np.flatnonzero(some.take(places, mode="clip") != block))
    rest = np.concatenate(missed)
    distinct = np.union1d(some, values[rest])
    if len(distinct) > len(some):
        index = np.searchsorted(distinct, some).astype(np.int32).take(index)
    index[rest] = np.searchsorted(distinct, values[rest])
    return distinct, index


def merge_points(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted points that differ by more than float rounding, and where each input went."""
    if theta.ndim == 1:
        return _merge_values(theta)
    merged, places = zip(*map(_merge_values, theta.T))
    row = np.zeros(len(theta), np.int64)
    for values, place in zip(merged, places):
        _, first, row = np.unique(row * len(values) + place, return_index=True, return_inverse=True)
    return np.column_stack([values[place[first]] for values, place in zip(merged, places)]), row


def _merge_values(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unique, index = distinct_values(column)
    gaps = np.diff(unique)
    last_digit = np.spacing(abs(unique).max())
    # Single precision rounds too, but 4.29e14 Hz in steps of 1 Hz is a real scan.
    rounding = np.maximum(np.finfo(np.float32).eps * abs(unique[1:]), 128 * last_digit)
    rounding = np.minimum(rounding, max(1e-4 * np.ptp(unique) / len(unique), last_digit))
    starts = np.flatnonzero(np.r_[True, gaps > rounding])
    merged = unique[starts]
    sizes = np.diff(np.r_[starts, len(unique)])
    for group in np.flatnonzero(sizes > 1):
        spellings = unique[starts[group] : starts[group] + sizes[group]].tolist()
        merged[group] = min(spellings, key=lambda value: len(repr(value)))
    if len(merged) < len(unique):
        index = np.repeat(np.arange(len(starts)), sizes)[index]
    return merged + 0.0, index
