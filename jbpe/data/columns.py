"""What a scan's columns were called and measured in, and how later data are brought in line."""

import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jbpe.data import units
from jbpe.data.names import plain_name
from jbpe.data.quantity import Quantity
from jbpe.data.units import Conversion
from jbpe.errors import InputError, listing

ByRole = Mapping[str, Sequence[Quantity]]  # such as {"reading": [("I", "mV"), ("Q", "mV")]}
Note = Callable[[str], None]

log = logging.getLogger("jbpe")


def order_of(given: Sequence[Quantity], scanned: Sequence[Quantity], note: Note) -> list[int]:
    """The places of the scan's parts among those given. Other names stay in their order."""
    names, wanted = ([plain_name(each.name) for each in side] for side in (given, scanned))
    if len(set(names)) != len(wanted) or names == wanted or any(map(str.isdecimal, wanted)):
        return list(range(len(names)))
    if set(names) == set(wanted):
        note(f"put the parts in the scan's order: {listing(each.name for each in scanned)}")
        return [names.index(name) for name in wanted]
    if any(name in wanted and name != expected for name, expected in zip(names, wanted)):
        raise InputError(
            f"its parts are {listing(each.name for each in given)}, but the scan's were "
            f"{listing(each.name for each in scanned)}"
        )
    return list(range(len(names)))


def conversions(
    given: Sequence[Quantity], wanted: Sequence[Quantity], note: Note
) -> list[Conversion]:
    """One for each that is given. An array of many parts has one unit for all."""
    if len(given) != len(wanted):
        stated = {each.unit for each in wanted}
        wanted = [Quantity("", stated.pop() if len(stated) == 1 else "")] * len(given)
    by_column = [units.conversion(*column, other.unit) for column, other in zip(given, wanted)]
    for column, other, conversion in zip(given, wanted, by_column):
        if conversion != Conversion():
            note(f"converted {column.name} from {column.unit} to {other.unit}")
    return by_column


def error_conversions(
    errors: Sequence[Quantity], parts: Sequence[Quantity], scanned: Sequence[Quantity], note: Note
) -> list[Conversion]:
    """Into the unit of the scan's readings, or else of their own. An offset changes no error."""
    parts = parts or [Quantity("", "")]
    beside = parts if len(parts) == len(errors) else [parts[0]] * len(errors)
    wanted = scanned if any(column.unit for column in scanned) else parts
    # The error of a level in dBm is a ratio, in dB.
    is_level = wanted[0].unit.startswith("dB")
    stated = [
        Quantity(name, "" if is_level and unit == "dB" else unit or part.unit)
        for (name, unit), part in zip(errors, beside)
    ]
    return [Conversion(abs(each.factor)) for each in conversions(stated, wanted, note)]


def converted(values: np.ndarray, each: Sequence[Conversion]) -> np.ndarray:
    """One conversion for all, or one for each entry of the last axis."""
    if len(set(each)) <= 1:
        return each[0](values) if each else values
    factor, offset = np.transpose(each)
    return values * factor + offset
