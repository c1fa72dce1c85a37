"""The one exception for bad input, and the argument checks that raise it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jbpe import limits


class InputError(ValueError):
    """An argument or a file cannot be used; the message names the cause."""


Remedy = dict[str, Any]  # arguments of `read_calibration` or `read_shots`


class Unclear(InputError):
    """A refusal that further arguments can overcome. An uncertain remedy holds placeholders."""

    def __init__(self, message: str, remedy: Remedy, *, is_certain: bool = True) -> None:
        super().__init__(message)
        self.remedy, self.is_certain = remedy, is_certain


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before each complaint about it."""
    try:
        yield
    except InputError as error:
        error.args = (f"{source}: {error}",)
        raise error from None
    except OSError as error:
        raise InputError(f"{source}: cannot read: {error.strerror or error}") from None


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items for a one-line message."""
    words = [str(item) for item in items]
    shown = ", ".join(word if len(word) <= 40 else word[:37] + "..." for word in words[:most])
    return shown + (f", ... ({len(words)} in all)" if len(words) > most else "")


def finite_array(name: str, value: ArrayLike) -> np.ndarray:
    """A float64 copy of `value`, which must hold finite real numbers."""
    try:
        if np.iscomplexobj(value) or np.ma.is_masked(value):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a rectangular array of real numbers") from None
    require_each(name, array, np.isfinite(array), "finite")
    return array


def number_array(name: str, value: ArrayLike) -> np.ndarray:
    """`value` as finite real or complex numbers. It keeps its type, so that images stay small."""
    try:
        array = np.asarray(value)
        array = array.astype(np.float64) if array.dtype.kind == "O" else array
        array = np.where(np.ma.getmask(value), np.nan, array) if np.ma.is_masked(value) else array
        if array.dtype.kind not in "biufc":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    require_each(
        name, array, np.isfinite(array), "finite (skip_missing=True leaves out lost readings)"
    )
    return array.view(np.int8) if array.dtype.kind == "b" else array


def count_array(name: str, value: ArrayLike, *, compact: bool = False) -> np.ndarray:
    """A copy of `value`, which must hold whole numbers of shots: int64, or as small as can be."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu" and not np.ma.is_masked(value):
        array = whole = np.asarray(value)
    else:
        array = finite_array(name, value)
        whole = np.rint(array)
        require_each(name, array, abs(array - whole) <= 1e-6, "whole numbers, not probabilities")
    if whole.size and (whole.min() < 0 or whole.max() > limits.COUNT):
        require_each(name, array, whole >= 0, "zero or more")
        require_each(name, array, whole <= limits.COUNT, f"at most {limits.COUNT:.0e}")
    return whole.astype(np.min_scalar_type(-1 - int(whole.max(initial=0))) if compact else np.int64)


def require_each(name: str, array: np.ndarray, good: np.ndarray, what: str) -> None:
    if not good.all():
        index = np.unravel_index(np.argmin(good), good.shape)
        place = f" at index {[int(i) for i in index]}" if index else ""
        raise InputError(f"{name} must be {what}; got {array[index]:g}{place}")


def whole_number(name: str, value: object, least: int = 1) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= int(cast(int, value)) < 2**63:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(cast(int, value))


def number_between(name: str, value: object, low: float, high: float = np.inf) -> float:
    if (
        not isinstance(value, Real)
        or not np.isfinite(float(value))
        or not low <= float(value) <= high
    ):
        expected = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be a finite number, {expected}; got {value!r}")
    return float(value)


def credible_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return float(level)


def within_limit(what: str, size: float, limit: int, remedy: str = "") -> None:
    if size > limit:
        advice = f"; {remedy}" if remedy else ""
        raise InputError(f"{what}: {int(size):,} is over the limit of {limit:,}{advice}")


def require_type(name: str, value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must be a {kind.__name__}, from {source}; got {type(value).__name__}"
        )
