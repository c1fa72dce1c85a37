"""Read a column of times: numbers with a unit, or dates."""

import re
import warnings
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jbpe.data.times import DATES, NUMBERS, Times, as_times, known_unit, of_moments
from jbpe.errors import InputError
from jbpe.io.cells import Column

FIRST_TIMES = 20  # tell dates from numbers
_ISO = re.compile(r"\d{4}-\d\d-")
_LOCAL = re.compile(
    r"(\d{4}|\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)[-T_ ,]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    r" ?([AP]M)?",
    re.IGNORECASE,
)


class AmbiguousDates(InputError):
    """Day and month could be each other."""


def _text(cell: object) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()


def is_date(cell: object) -> bool:
    text = _text(cell) if isinstance(cell, str | bytes | datetime) else ""
    return isinstance(cell, np.datetime64) or bool(_ISO.match(text) or _LOCAL.fullmatch(text))


class Clock(NamedTuple):
    """How a column's times are written, as its first rows show."""

    has_dates: bool
    is_day_first: bool = False

    @classmethod
    def of(cls, column: Column) -> "Clock":
        if not any(map(is_date, column.cells[:FIRST_TIMES])):
            return cls(False)
        if not _LOCAL.fullmatch(first := _text(column.cells[0])) or first[:4].isdecimal():
            return cls(True)
        dates = [date for cell in column.cells if (date := _LOCAL.fullmatch(_text(cell)))]
        leading, middle = np.array([[int(date[1]), int(date[3])] for date in dates]).T
        is_day_first = dates[0][2] == "." or leading.max() > 12
        if len(dates[0][4]) < 4 or not (is_day_first or middle.max() > 12):
            raise AmbiguousDates(
                f"day and month could be confused in {first!r}; write dates as 2026-03-01 10:00"
            )
        return cls(True, bool(is_day_first))

    def times(self, column: Column) -> Times:
        if isinstance(column.cells[0], np.datetime64 | np.timedelta64):
            column.require(~np.isnat(column.cells), "")
            return as_times(column.cells)
        if " since " in column.unit:
            return as_times(_since(column.numbers(), column.unit))
        if not self.has_dates:
            return Times(column.numbers(), NUMBERS, known_unit(column.unit))
        moments = []
        for row, cell in enumerate(column.cells):
            try:
                moments.append(self._moment(_text(cell)))
            except ValueError:
                column.refuse(row, "is not a date")
        return of_moments(moments)

    def _moment(self, text: str) -> datetime:
        if _ISO.match(text) and text[-2:].upper() not in ("AM", "PM"):
            return datetime.fromisoformat(text)
        if not (date := _LOCAL.fullmatch(text)):
            raise ValueError(text)
        first, second, third, hour, minute = (int(date[i]) for i in (1, 3, 4, 5, 6))
        month, day = (second, first) if self.is_day_first else (first, second)
        year, month, day = (first, second, third) if len(date[1]) == 4 else (third, month, day)
        if date[8]:
            hour = hour % 12 + 12 * (date[8].upper() == "PM")
        seconds, fraction = divmod(float((date[7] or "0").replace(",", ".")), 1)
        return datetime(year, month, day, hour, minute, int(seconds), int(1e6 * fraction))


def _since(numbers: np.ndarray, unit: str) -> np.ndarray:
    """From a unit such as "minutes since 2026-03-01"."""
    import xarray  # slow to import

    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = xarray.decode_cf(xarray.Dataset({"t": ("n", numbers, {"units": unit})}))
    except (ValueError, OverflowError):
        raise InputError(f"its times in {unit!r} cannot be read as {DATES}") from None
    return dataset["t"].values
