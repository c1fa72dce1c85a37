"""When rows were taken: numbers or dates, as seconds."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jbpe.data.frames import columns_of
from jbpe.errors import InputError, finite_array, listing

DATES, NUMBERS, ROWS = "dates", "numbers", "rows"  # the kinds of clock; ROWS is the rows' order
SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
SPELLINGS = {
    "ns": "nsecs?|nanoseconds?",
    "us": "[µμ]s|[uµμ]secs?|microseconds?",
    "ms": "msecs?|milliseconds?",
    "s": "secs?|seconds?|unix|epoch|posix",
    "min": "mins|minutes?",
    "h": "hrs?|hours?",
    "d": "days?|m?jd",
}


class Times(NamedTuple):
    """Dates count the seconds since 1970. Numbers are seconds, unless they state a unit."""

    values: np.ndarray
    clock: str = NUMBERS
    unit: str = ""
    has_zone: bool | None = None  # of dates; None for NumPy's, which cannot say

    @property
    def seconds(self) -> np.ndarray:
        return self.values * SECONDS_IN.get(self.unit, 1.0)

    def select(self, rows: slice | np.ndarray) -> "Times":
        return self._replace(values=self.values[rows])


def known_unit(spelt: str) -> str:
    """Its symbol; nothing if none is stated."""
    for symbol, others in SPELLINGS.items():
        if re.fullmatch(f"{symbol}|{others}", spelt.rstrip("."), re.IGNORECASE):
            return symbol
    if spelt:
        raise InputError(f"{spelt!r} is not a known unit of time; use {listing(SECONDS_IN)}")
    return ""


def of_moments(moments: Sequence[datetime | None]) -> Times:
    """A date without a time zone is taken as UTC."""
    seconds = [x.replace(tzinfo=x.tzinfo or UTC).timestamp() if x else np.nan for x in moments]
    return Times(np.array(seconds), DATES, "s", any(x and x.tzinfo for x in moments))


def as_times(times: ArrayLike | Times) -> Times:
    """A series or a DataArray may state its unit."""
    if isinstance(times, Times):
        return times
    has_zone = getattr(getattr(times, "dtype", None), "time_zone", None)
    if has_zone and isinstance(times, Iterable):  # NumPy would drop Polars' zone
        times = [*times]
    try:
        array = np.asarray(times)
    except ValueError:
        raise InputError("times must be a rectangular array") from None
    if array.dtype.kind in "OUS" and any(map(_is_date, array.flat[:100])):
        stamps = of_moments([*map(_moment, array.flat)])
        stamps = stamps._replace(values=stamps.values.reshape(array.shape))
    elif array.dtype.kind in "Mm":
        is_date = array.dtype.kind == "M"
        elapsed = array - np.datetime64(0, "s") if is_date else array
        seconds = np.asarray(elapsed / np.timedelta64(1, "s"))
        stamps = Times(seconds, DATES if is_date else NUMBERS, "s")
    else:
        unit = next((column.unit for column in columns_of(times)), "")
        return Times(finite_array("times", times), NUMBERS, known_unit(unit))
    if np.isnan(stamps.values).any():
        place = np.argwhere(np.isnan(stamps.values))[0].tolist()
        raise InputError(f"times must all be given; the one at index {place} is missing")
    return stamps


def _is_date(value: object) -> bool:
    return isinstance(value, date | np.datetime64) or (isinstance(value, str) and value[4:5] == "-")


def _moment(value: object) -> datetime | None:
    if value is None or value != value or value == "":
        return None
    try:
        return value if isinstance(value, datetime) else datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise InputError(f"times must be all dates or all numbers; got {value!r}") from None


def row_times(times: ArrayLike | Times | None, rows: int) -> Times | None:
    """One for each row, or one for all."""
    if times is None:
        return None
    stamps = as_times(times)
    if stamps.values.shape not in ((), (rows,)):
        raise InputError(
            f"times must be one for each of the {rows} rows; got shape {stamps.values.shape}"
        )
    return stamps._replace(values=np.broadcast_to(stamps.values, rows))


def require_clock(times: Times, clock: str | None) -> None:
    if {times.clock, clock} == {DATES, NUMBERS}:
        raise InputError(
            f"these times are {times.clock}, but the scan's were {clock}; give both on one clock"
        )


def require_zone(times: Times, has_zone: bool | None) -> None:
    """Local time is some hours from UTC, and a drift forgets much in that."""
    if {times.has_zone, has_zone} == {True, False}:
        these, those = ("a", "none") if times.has_zone else ("no", "one")
        raise InputError(
            f"these times have {these} time zone, but the scan's had {those}, so the time between "
            "them is unknown; write both alike"
        )
