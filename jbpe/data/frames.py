"""The names and units that pandas, Polars and xarray objects carry, and readings in the scan's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbpe.data.columns import conversions, converted, error_conversions, log, order_of
from jbpe.data.names import split_unit
from jbpe.data.quantity import Quantity

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


def stated_in(attributes: Mapping[str, object]) -> Quantity:
    """By the attributes that netCDF's conventions name."""

    def text(*keys: str) -> str:
        value = next((attributes[key] for key in keys if key in attributes), "")
        value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    return Quantity(text("long_name"), text("units", "unit", "unit_string"))


def is_frame(given: object) -> bool:
    return hasattr(type(given), "columns")


def columns_of(given: Any) -> list[Quantity]:
    """One for each column of a frame; one for a series or a DataArray; none for a bare array."""
    if is_frame(given):
        return [split_unit(name) for name in given.columns]
    if not (hasattr(given, "name") and hasattr(given, "to_numpy")):
        return []
    name, unit = split_unit(given.name or "")
    return [Quantity(name, unit or stated_in(getattr(given, "attrs", {})).unit)]


def unpacked(given: Any) -> Any:
    """A DataArray that was opened with decode_cf=False still holds its packed integers."""
    if not (hasattr(given, "dims") and given.attrs.keys() & set(PACKING)):
        return given
    import xarray  # it is loaded already, since it made the array

    return xarray.decode_cf(given.to_dataset(name="_"))["_"].rename(given.name)


def in_units(given: Any, wanted: Sequence[Quantity]) -> Any:
    """Labelled values in the order and the units wanted. Anything else stays as it is."""
    given = unpacked(given)
    if not (wanted and (stated := columns_of(given))):
        return given
    if not is_frame(given) or len(stated) != len(wanted):
        return converted(np.asarray(given), conversions(stated, wanted, log.warning))
    order = order_of(stated, wanted, log.warning)
    each = conversions([stated[i] for i in order], wanted, log.warning)
    values = converted(np.asarray(given)[:, order], each)
    return values[:, 0] if len(wanted) == 1 else values


def errors_in_units(errors: Any, readings: object, wanted: Sequence[Quantity]) -> Any:
    """Errors that state no unit are in that of their readings."""
    parts, stated = columns_of(readings), columns_of(errors)
    if errors is None or not any(column.unit for column in (*parts, *stated)):
        return errors
    values = np.asarray(unpacked(errors))
    if len(parts) > 1 and values.shape[-1:] == (len(parts),) and values.ndim > 1:
        stated = (
            stated * len(parts)
            if len(stated) == 1
            else stated or [Quantity("error", "")] * len(parts)
        )
        order = order_of(parts, wanted, lambda _: None)
        parts = [parts[i] for i in order]
        stated = [stated[i] for i in order]
        values = values[..., order]
    each = error_conversions(stated or [Quantity("error", "")], parts, wanted, log.warning)
    values = converted(values, each)
    return values[:, 0] if is_frame(errors) and len(stated) == 1 == len(wanted or parts) else values
