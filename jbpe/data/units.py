"""Conversions between units."""

import re
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jbpe.data.names import SPELT_UNIT
from jbpe.errors import InputError

_ARBITRARY = re.compile(r"|-|a\.? ?u\.?|arb.*|norm.*", re.IGNORECASE)
# Pint evaluates what it is given, so that must be no more than a product of small powers.
_PRODUCT = re.compile(
    r"(1|[^\W\d]+|%|°\w?)((\^|\*\*)-?\d)?( ?[/*· ] ?[^\W\d]+((\^|\*\*)-?\d)?){0,4}"
)
Values = TypeVar("Values", float, np.ndarray)


class Conversion(NamedTuple):
    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Values) -> Values:
        return values if self == Conversion() else values * self.factor + self.offset


@cache
def _registry() -> Any:
    import pint  # it takes half a second, so only units that differ pay for it

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    registry.define("lab_gauss = 1e-4 * tesla")  # Pint's own gauss is of another system
    return registry


def conversion(column: str, unit: str, wanted: str) -> Conversion:
    """A unit that is not stated, on either side, is taken to be the other."""
    if unit == wanted or any(map(_ARBITRARY.fullmatch, (unit, wanted))):
        return Conversion()
    try:
        source, target = (_parsed(each) for each in (unit, wanted))
        # Hz is not rad/s, nor % a count, although each pair has one dimension.
        if source.to_root_units().units == target.to_root_units().units:
            zero, one, two = _registry().Quantity(np.arange(3.0), source.units).m_as(target.units)
            if np.isclose(two - one, one - zero, atol=0):  # which dBm to mW is not
                return Conversion(float(f"{one - zero:.13g}"), float(zero))
    except Exception:  # Pint's parser has errors of every kind
        pass
    raise InputError(
        f"{column} is in {unit}, which does not convert to {wanted}; convert it, or mend the unit "
        "in its name"
    )


def _parsed(unit: str) -> Any:
    if not _PRODUCT.fullmatch(unit):
        raise ValueError(unit)
    spelt = SPELT_UNIT.sub(lambda word: word[0].lower(), unit).replace("°C", "degC")
    spelt = re.sub(r"\b([umµμk]?|milli|kilo)(G|Gs|gauss)\b", r"\1lab_gauss", spelt)
    return _registry().Quantity(1.0, {"°": "deg", "C": "degC"}.get(spelt, spelt))
