"""When rows were taken: numbers or dates, as seconds."""

from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jbpe.errors import InputError, finite_array

DATES, NUMBERS, ROWS = "dates", "numbers", "rows"  # the kinds of clock; ROWS is the rows' order
SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **{"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3},
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}


class Times(NamedTuple):
    """Dates count the seconds since 1970. Numbers are seconds, unless they state a unit."""

    values: np.ndarray
    clock: str = NUMBERS
    unit: str = ""

    @property
    def seconds(self) -> np.ndarray:
        return self.values * SECONDS_IN.get(self.unit, 1.0)

    def select(self, rows: slice | np.ndarray) -> "Times":
        return self._replace(values=self.values[rows])


def as_times(times: ArrayLike | Times) -> Times:
    """A date without a time zone is taken as UTC."""
    if isinstance(times, Times):
        return times
    try:
        array = np.asarray(times)
    except ValueError:
        raise InputError("times must be a rectangular array") from None
    if array.dtype.kind in "OUS" and any(map(_is_date, array.flat[:100])):
        seconds = np.reshape([_since_1970(each) for each in array.flat], array.shape)
        found = Times(seconds, DATES, "s")
    elif array.dtype.kind in "Mm":
        is_date = array.dtype.kind == "M"
        elapsed = array - np.datetime64(0, "s") if is_date else array
        found = Times(np.asarray(elapsed / np.timedelta64(1, "s")), (NUMBERS, DATES)[is_date], "s")
    else:
        return Times(finite_array("times", times))
    if np.isnan(found.values).any():
        place = np.argwhere(np.isnan(found.values))[0].tolist()
        raise InputError(f"times must all be given; the one at index {place} is missing")
    return found


def _is_date(value: object) -> bool:
    return isinstance(value, date | np.datetime64) or (isinstance(value, str) and value[4:5] == "-")


def _since_1970(value: object) -> float:
    if value is None or value != value or value == "":
        return np.nan
    try:
        moment = (
            value if isinstance(value, datetime) else datetime.fromisoformat(str(value).strip())
        )
    except ValueError:
        raise InputError(f"times must be all dates or all numbers; got {value!r}") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def row_times(times: ArrayLike | Times | None, rows: int) -> Times | None:
    """One for each row, or one for all."""
    if times is None:
        return None
    found = as_times(times)
    if found.values.shape not in ((), (rows,)):
        raise InputError(
            f"times must be one for each of the {rows} rows; got shape {found.values.shape}"
        )
    return found._replace(values=np.broadcast_to(found.values, rows))


def require_clock(times: Times, clock: str | None) -> None:
    if {times.clock, clock} == {DATES, NUMBERS}:
        raise InputError(
            f"these times are {times.clock}, but the scan's were {clock}; give both on one clock"
        )
