"""A calibration scan of real-valued or many-part readings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike

from jbpe import limits
from jbpe.data import labels
from jbpe.data.counts import (
    CalibrationData,
    describe_points,
    merge_points,
    parameter_array,
    require_spread,
)
from jbpe.data.frames import columns_of, errors_in_units, unpacked
from jbpe.data.labels import Label
from jbpe.data.lost_parts import filled
from jbpe.data.quantity import Named, Names, quantities
from jbpe.data.theta_errors import ThetaErrors, theta_errors_of
from jbpe.data.times import Times, row_times
from jbpe.errors import InputError, finite_array, number_array, require_each, within_limit

# Outcomes are learned letter by letter if they are this many, this long and of so few letters,
FEWEST_STRINGS, SHORTEST_STRING, MOST_STRING_LETTERS = 32, 4, 6
# and this share of the shots has an outcome with too few counts for a curve of its own.
RARE_SHARE, RARE_STRING = 0.01, 100
BY_ROW = ("theta", "values", "errors", "monitor", "exposure")  # of the arguments
FOREIGN_LETTER = -100  # the code of a letter that the scan never had: unlike any reading of it


@dataclass(frozen=True)
class Form:
    """What one reading looks like. Its parts are real numbers: I then Q, or a code a letter."""

    shape: tuple[int, ...]
    is_complex: bool = False
    alphabet: str = ""

    @property
    def size(self) -> int:
        return prod(self.shape) * (1 + self.is_complex)

    def parts(self, readings: ArrayLike) -> Shaped[np.ndarray, "*batch m D"]:
        """Later readings, which must have this form. One reading alone is a run of one."""
        values: np.ndarray = readings  # type: ignore[assignment]
        # A JAX array may be traced, and its values unknown.
        xp = getattr(readings, "__array_namespace__", lambda: np)()
        if xp is np:
            values = np.asarray(values) if _is_text(values) else number_array("readings", values)
        given, shape = values.shape, self.shape
        if values.dtype.kind in "USO":
            if not self.alphabet:
                raise InputError(
                    f"this calibration takes readings, which are numbers; got the label "
                    f"{values.flat[0]!r}"
                )
            return letter_codes(np.atleast_1d(values), self.alphabet, self.size)
        if values.dtype.kind == "c":
            if not self.is_complex and shape[-1:] != (2,):
                raise InputError("readings are complex, but the scan's were real")
            shape = shape if self.is_complex else shape[:-1]
            values, shape = xp.stack([values.real, values.imag], axis=-1), (*shape, 2)
        elif self.is_complex:
            shape = (*shape, 2)
        if self.size == 1 and shape and values.shape[-len(shape) :] != shape:
            shape = ()
        if len(shape) > 1 and values.shape[-len(shape) :] != shape:
            shape = (self.size,)
        if values.shape[values.ndim - len(shape) :] != shape:
            wanted = ", ".join(["...", "m", *map(str, self.shape)])
            raise InputError(
                f"each reading must have {self.size} parts, as in the scan: shape ({wanted})"
                f"{', complex' if self.is_complex else ''}; got {given}"
            )
        return values.reshape(*(values.shape[: values.ndim - len(shape)] or (1,)), self.size)

    def parts_or_missing(self, readings: ArrayLike) -> tuple[np.ndarray, np.ndarray | None]:
        """The parts, with 0 for what is NaN or masked; and which those are."""
        if _is_text(readings):
            return self.parts(readings), None
        try:
            values: np.ma.MaskedArray = np.ma.masked_invalid(
                np.ma.asarray(readings, None if np.iscomplexobj(readings) else float)
            )
        except (TypeError, ValueError):
            raise InputError("readings must be a rectangular array of numbers") from None
        lost = np.ma.getmaskarray(values) * (1 + 1j if values.dtype.kind == "c" else 1.0)
        return self.parts(values.filled(0)), self.parts(lost) != 0


def _is_text(values: ArrayLike) -> bool:
    try:
        array = np.asarray(values)
    except ValueError:
        return False
    return array.size > 0 and isinstance(array.flat[0], str | bytes)


def letter_codes(
    strings: Shaped[np.ndarray, "*batch"], alphabet: str, length: int
) -> Int[np.ndarray, "*batch D"]:
    text = np.char.strip(strings.astype(str))
    if (wrong := np.char.str_len(text) != length).any():
        raise InputError(f"each string must have {length} letters; got {str(text[wrong][0])!r}")
    points = np.ascontiguousarray(text, f"U{length}").view(np.uint32).reshape(*text.shape, length)
    codes = np.full(points.shape, FOREIGN_LETTER, np.int8)
    for code, letter in enumerate(alphabet):
        codes[points == ord(letter)] = code
    return codes


class Readings(Named):
    """What the sensor reported at each known θ: one row a reading.

    Args:
        theta: (n,), or (n, P) for up to six parameters; it may repeat.
        values: (n,), (n, D) or (n, height, width): real, complex, bits, or strings of one length.
        errors: the lab's standard errors of the values.
        settings: each row's label.
        times: of each row, in seconds or as dates. Without them, rows are in the order taken.
            With them, a reference for `recalibrate` may have a single θ.
        monitor: (n,): a channel with the readings' gain, by which they are divided.
        exposure: (n,): the time in which each row's photons were counted.
        theta_errors: the standard errors of θ, in its shape, that are independent from visit to
            visit. Those points count for less.
        shared_theta_error: one that the whole scan shares, as a reference instrument's offset is.
        skip_missing: leaves out readings that are NaN or masked. One that has lost only some parts
            counts by the rest.
        name: of θ.
        unit: of θ.

    >>> Readings([0.0, 0.0, 1.0], [0.1 + 2j, 0.2 + 1j, 0.9 + 0j], name="Field", unit="uT")
    2 points, Field from 0 to 1 uT, 3 readings of 2 parts
    """

    def __init__(
        self,
        theta: ArrayLike,
        values: ArrayLike,
        errors: ArrayLike | None = None,
        settings: ArrayLike | None = None,
        *,
        times: ArrayLike | Times | None = None,
        monitor: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        theta_errors: ArrayLike | ThetaErrors | None = None,
        shared_theta_error: ArrayLike | None = None,
        skip_missing: bool = False,
        name: Names = None,
        unit: Names = None,
    ) -> None:
        self.theta = parameter_array(theta)
        within_limit("readings", len(self.theta), limits.ROWS)
        values, errors = unpacked(values), errors_in_units(errors, values, ())
        if any(column.unit for column in columns_of(values)):
            self.source_columns = {"reading": columns_of(values)}
        if any(column.unit for column in columns_of(exposure)):
            self.source_columns = {**self.source_columns, "exposure": columns_of(exposure)}
        text, is_kept = _is_text(values), None
        if skip_missing and not text:
            values, is_kept = _without_gaps(self.theta, values, settings)
            if errors is not None and np.shape(errors)[:1] == is_kept.shape:
                errors = np.where(is_kept, np.transpose(errors), 1.0).T
        self.values = np.array(values, str) if text else number_array("values", values).copy()
        if self.values.shape[:1] != self.theta.shape[:1] or not self.values.size:
            raise InputError(
                f"values must have one row for each of the {len(self.theta)} θ; "
                f"got shape {self.values.shape}"
            )
        self.form = Form(self.values.shape[1:], self.values.dtype.kind == "c")
        if text:
            self.values = self.values.reshape(len(self.theta))
            self.form = string_form(self.values.tolist())
        within_limit("parts of a reading", self.form.size, limits.PARTS)
        within_limit("readings x parts", len(self.theta) * self.form.size, limits.READING_VALUES)
        self.errors = None if errors is None else standard_errors(errors, self.values.shape)
        self.settings, self.setting_of_row = _settings(settings, len(self.theta))
        self.quantities = quantities(self.theta[0].size, name, unit)
        self.theta.flags.writeable = self.values.flags.writeable = False

        distinct, self.point_of_row = merge_points(self.theta)
        self.points = distinct.reshape(len(distinct), -1)
        self.stamps = row_times(times, len(self.theta))
        self.monitor = (
            None if monitor is None else monitor_levels(monitor, self.theta.shape[:1], self.form)
        )
        self.exposure = None if exposure is None else exposure_times(exposure, (len(self.theta),))
        if self.exposure is not None and text:
            raise InputError("an exposure goes with counts of photons, but these are strings")
        self.theta_errors = theta_errors_of(theta_errors, shared_theta_error, self.theta.shape)
        if is_kept is not None and not is_kept.all():
            vars(self).update(vars(self.select_rows(np.flatnonzero(is_kept))))
        if times is None:
            self.require_informative()

    def require_informative(self) -> None:
        require_spread(self.points, self.quantities)
        for index, setting in enumerate(self.settings or ()):
            if np.ptp(self.point_of_row[self.setting_of_row == index]) == 0:
                raise InputError(f"setting {setting} has readings at 1 θ; it needs two or more")
        if (self.values == self.values[0]).all():
            raise InputError("every reading is the same, so the scan says nothing of θ")

    @property
    def divisor(self) -> Float[np.ndarray, " N"] | None:
        """The monitor times the exposure."""
        given = [each for each in (self.monitor, self.exposure) if each is not None]
        return np.prod(given, axis=0) if given else None

    @cached_property
    def parts(self) -> Shaped[np.ndarray, "N D"]:
        parts, divisor = self.form.parts(self.values), self.divisor
        return parts if divisor is None else parts / divisor[:, None]

    @cached_property
    def usual_rate(self) -> float | None:
        """If the exposures alone set the rows' weights."""
        is_weighed = self.exposure is not None and self.errors is None
        return float(abs(self.parts).mean()) if is_weighed else None

    @property
    def part_errors(self) -> np.ndarray | None:
        """The errors, on the scale of the parts. An exposure gives those of the usual rate."""
        if (divisor := self.divisor) is None:
            return self.errors
        if self.usual_rate is not None:
            return np.sqrt(self.usual_rate / abs(divisor))
        return None if self.errors is None else (self.errors.T / abs(divisor)).T

    @property
    def measured_points(self) -> np.ndarray:
        return self.points

    def without_settings(self) -> "Readings":
        return self if self.settings is None else self.changed(settings=None, times=None)

    def changed(self, rows: np.ndarray | slice = slice(None), **changes: Any) -> "Readings":
        """These rows, with other arguments for some."""
        named = np.fromiter(self.settings or (), object)
        by_row = {name: getattr(self, name) for name in BY_ROW}
        arguments: dict[str, Any] = {
            **{name: None if column is None else column[rows] for name, column in by_row.items()},
            "settings": named[self.setting_of_row[rows]] if self.settings else None,
            "times": self.stamps and self.stamps.select(rows),
            "theta_errors": self.theta_errors and self.theta_errors.select(rows),
        }
        other = Readings(**(arguments | changes), name=self.name, unit=self.unit)
        other.source_columns = dict(self.source_columns)
        if other.exposure is not None and self.exposure is not None:
            other.usual_rate = self.usual_rate  # so that a row keeps its weight
        return other

    def replace(self, theta: np.ndarray, rows: np.ndarray | slice = slice(None)) -> "Readings":
        return self.changed(rows, theta=theta)

    def select_rows(self, rows: np.ndarray) -> "Readings":
        return self.replace(self.theta[rows], rows)

    def select(self, keep: ArrayLike) -> "Readings":
        """The readings at the `points` that a mask or a list of indices picks."""
        rows = np.isin(self.point_of_row, np.arange(len(self.points))[np.asarray(keep)])
        return self.select_rows(rows)

    def __repr__(self) -> str:
        size = f" of {self.form.size} parts" if self.form.size > 1 else ""
        errors = " with errors" if self.errors is not None else ""
        where = describe_points(self.points, self.quantities, self.settings)
        return f"{where}, {len(self.values)} readings{size}{errors}"


Scan = CalibrationData | Readings


def as_string_readings(data: CalibrationData) -> Readings | None:
    """The shots as readings, if they are strings of letters that seldom repeat."""
    strings, totals = data.strings, data.table.sum(axis=(0, 1))
    lengths = np.char.str_len(strings)
    letters = set("".join(strings))
    if (
        np.count_nonzero(totals) <= FEWEST_STRINGS
        or not any(isinstance(outcome, str) for outcome in data.outcomes)
        or np.ptp(lengths)
        or lengths[0] < SHORTEST_STRING
        or len(letters) > MOST_STRING_LETTERS
        or totals[totals < RARE_STRING].sum() < RARE_SHARE * totals.sum()
        or totals.sum() * lengths[0] > limits.READING_VALUES / 10
    ):
        return None
    return string_readings(data)


def string_readings(data: CalibrationData) -> Readings:
    theta, table = data.theta, data.table
    if data.stamps and data.visits:
        theta, table = theta[data.visits.point], data.visits.counts
    cells = np.nonzero(table)
    row, setting, outcome = (np.repeat(index, table[cells]) for index in cells)
    # Within a row, shots in the order of their outcomes would look like a trend.
    order = np.lexsort((np.random.default_rng(0).random(len(row)), row))
    times = data.stamps and data.stamps.select(row[order])
    readings = Readings(theta[row[order]], data.strings[outcome[order]], times=times)
    readings.settings, readings.setting_of_row = data.settings, setting[order]
    return readings


def string_form(strings: list[str]) -> Form:
    alphabet = "".join(sorted(set("".join({text.strip() for text in strings}))))
    within_limit("different letters", len(alphabet), limits.LETTERS)
    return Form((len(strings[0].strip()),), alphabet=alphabet)


def standard_errors(errors: ArrayLike, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
    """One for all values, one a reading, or one a value."""
    array = finite_array("errors", errors)
    if array.shape != shape[: array.ndim]:
        raise InputError(f"errors must be one a reading or one a value, {shape}; got {array.shape}")
    require_each("errors", array, array >= 0 if array.any() else array > 0, "positive")
    return array if array.ndim else np.full(shape[:1], array)


def monitor_levels(
    monitor: ArrayLike, shape: tuple[int, ...], form: Form
) -> Float[np.ndarray, "*shape"]:
    if form.alphabet:
        raise InputError("a monitor scales measured values, but these readings are strings")
    levels = finite_array("monitor", monitor)
    if levels.shape not in ((), shape):
        raise InputError(f"monitor must be one for each reading, {shape}; got {levels.shape}")
    if not ((levels > 0).all() or (levels < 0).all()):
        raise InputError("the readings are divided by the monitor, so it must not reach zero")
    return np.broadcast_to(levels, shape)


def exposure_times(
    exposure: ArrayLike | None, shape: tuple[int, ...]
) -> Float[np.ndarray, "*shape"]:
    times = finite_array("exposure", np.nan if exposure is None else exposure)
    if times.shape not in ((), shape, shape[-1:]):
        raise InputError(f"exposure must be one for each reading, {shape}; got {times.shape}")
    require_each("exposure", times, times > 0, "positive")
    return np.broadcast_to(times, shape)


def _without_gaps(
    theta: np.ndarray, values: ArrayLike, settings: ArrayLike | None
) -> tuple[np.ndarray, Bool[np.ndarray, " N"]]:
    """With lost parts filled in; and the readings that have any part."""
    given: np.ma.MaskedArray = np.ma.asarray(values)
    if given.shape[:1] != theta.shape[:1]:
        return np.asarray(values), np.ones(len(theta), bool)
    parts, is_lost = Form(given.shape[1:], given.dtype.kind == "c").parts_or_missing(given)
    assert is_lost is not None
    if not (is_kept := np.asarray(~is_lost.all(axis=1))).any():
        raise InputError("every reading is missing")
    if is_lost[is_kept].any():
        points = theta.reshape(len(theta), -1)
        setting = _settings(settings, len(theta))[1]
        gapped = np.where(is_lost, np.nan, parts)
        parts[is_kept] = filled(points[is_kept], gapped[is_kept], setting[is_kept])
    whole = parts[:, ::2] + 1j * parts[:, 1::2] if given.dtype.kind == "c" else parts
    return whole.reshape(given.shape), is_kept


def _settings(
    settings: ArrayLike | None, rows: int
) -> tuple[tuple[Label, ...] | None, Int[np.ndarray, " N"]]:
    if settings is None:
        return None, np.broadcast_to(np.int32(0), rows)
    keys, index = labels.factorise("settings", settings)
    if len(index) != rows:
        raise InputError(f"settings must have one label for each of the {rows} readings")
    ordered, position = labels.in_order(keys)
    return ordered, position[index]


@dataclass(frozen=True, eq=False)
class Run:
    """The readings at one unknown θ, as `read_shots` gives them to `estimate`."""

    values: np.ndarray
    errors: np.ndarray | None = None
    settings: list[Label] | None = None
    times: Times | None = None
    monitor: np.ndarray | None = None
    exposure: np.ndarray | None = None
    given: Mapping[str, np.ndarray] | None = None  # the parameters that have a column, for `given=`
    has_lost_parts: bool = False  # which are NaN

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def __len__(self) -> int:
        return len(self.values)
