"""An array of a file, which is read and decoded only when it is wanted."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from jbpe import limits
from jbpe.data.frames import PACKING
from jbpe.data.quantity import Quantity
from jbpe.errors import InputError, within_limit

# What netCDF leaves where nothing was written. A short's is an ADC's valid code too.
DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i4": -(2**31) + 1}
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    stated: Quantity = Quantity("", "")  # its long name and unit
    dimensions: tuple[str, ...] = ()  # the names of its axes, where the format has them
    own_name: str = ""  # the end of its path, where the format lets that hold a slash

    def require_within_limits(self, name: str) -> None:
        size, is_text = math.prod(self.shape), self.dtype.kind in "SUO"
        within_limit(f"values in {name}", size, limits.ROWS)
        most = limits.TEXT_BYTES if is_text else limits.UNPACKED_BYTES
        within_limit(f"bytes in {name}", size * self.dtype.itemsize, most)

    def load(self, name: str) -> np.ndarray:
        self.require_within_limits(name)
        with guarded():
            return self.read()


Arrays = dict[str, Stored]  # by path


@contextmanager
def guarded() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit, MemoryError):
        raise
    # Each library has its own errors, and Rust's panic is no Exception.
    except BaseException as error:
        raise InputError(f"the file is truncated or damaged ({error})") from None


def as_array(value: object) -> np.ndarray:
    """A masked entry becomes a missing one. A ragged value is refused only if it is used."""
    if np.ma.is_masked(value):
        masked = cast(np.ma.MaskedArray, value)
        gap = np.array(np.nan if masked.dtype.kind in "biufc" else None)
        return np.where(masked.mask, gap, masked.data)
    try:
        return np.asarray(value)
    except ValueError:
        return np.fromiter(cast(Iterable[object], value), object)


def in_memory(value: object) -> Stored:
    array = as_array(value)
    return Stored(array.shape, array.dtype, lambda: array)


def flattened(given: Mapping[Any, object], path: str = "") -> Arrays:
    """Nested mappings are groups. So is a list of records, with an array for each key."""
    arrays: Arrays = {}
    for name, value in given.items():
        if isinstance(value, list) and value and all(isinstance(x, Mapping) for x in value):
            value = {key: [record.get(key) for record in value] for key in value[0]}
        if isinstance(value, Mapping):
            arrays |= flattened(value, f"{path}{name}/")
        elif value is not None:
            arrays[f"{path}{name}"] = in_memory(value)._replace(own_name=str(name))
    return arrays


def without_records(given: Arrays) -> Arrays:
    """An array of records is a group of its fields, or else complex."""

    def field(array: Stored, name: str, *keys: str) -> np.ndarray:
        values = array.load(name)
        return values[keys[0]] + 1j * values[keys[1]] if len(keys) > 1 else values[keys[0]]

    arrays = {}
    for name, array in given.items():
        keys, read = array.dtype.names or (), partial(field, array, name)
        if tuple(map(str.lower, keys)) in COMPLEX_FIELDS:
            arrays[name] = array._replace(dtype=np.dtype(complex), read=partial(read, *keys))
            continue
        for key in keys:
            kind = array.dtype[key]
            arrays[f"{name}/{key}"] = Stored(
                array.shape + kind.shape, kind.base, partial(read, key)
            )
        if not keys:
            arrays[name] = array
    return arrays


def decoded(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """By the CF conventions, with NaN for what is missing. xarray leaves out two of them: the
    valid range, and the fill of values that were never written."""
    if values.dtype.kind not in "iuf":
        return values
    packing = {key: np.ravel(attributes[key]) for key in PACKING if key in attributes}
    packing = {
        key: attribute.astype(str) if attribute.dtype.kind == "S" else attribute
        for key, attribute in packing.items()
    }
    is_packed = any(
        attribute.dtype.kind != "f" or not np.isnan(attribute).all()
        for attribute in packing.values()
    )
    raw = values
    unsigned = "true" in packing.get("_Unsigned", np.array([])).tolist()
    if is_packed:
        import xarray  # slow to import

        scalars = {key: each.item() if each.size == 1 else each for key, each in packing.items()}
        dataset = xarray.Dataset({"x": ("n", values.ravel(), scalars)})
        with warnings.catch_warnings(action="ignore"):
            values = xarray.decode_cf(dataset)["x"].values.reshape(values.shape)
    low, high = np.ravel(attributes.get("valid_range", [-np.inf, np.inf]))
    ends = [np.asarray(attributes.get(*end)) for end in (("valid_min", low), ("valid_max", high))]
    lost = raw == np.array(
        DEFAULT_FILLS.get(raw.dtype.str[1:], np.nan), "f4" if raw.dtype.str[1:] == "f4" else float
    )
    if unsigned:
        raw, *ends = (x.astype(x.dtype.str.replace("i", "u")) for x in (raw, *ends))
    # A range in another type than that of the packed values is meant for the unpacked ones.
    judged = values if raw.dtype.kind != "f" and all(x.dtype.kind == "f" for x in ends) else raw
    lost = lost | (judged < ends[0]) | (judged > ends[1])
    return np.where(lost, np.nan, values) if lost.any() else values
