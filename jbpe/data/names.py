"""The one place where text is split into a name and a unit: in headers, arrays and file names."""

import re
import unicodedata

from jbpe.data.quantity import Quantity

# A unit in brackets may be anything. One that only follows a name or a number must be known.
_PREFIX = "[pnuµμmkMG]?"
_SPELT = (
    "volt|amp|ampere|ohm|watt|tesla|gauss|oersted|hertz|kelvin|celsius|pascal|torr|newton|meter|"
    "metre|second|minute|hour|degree|radian"
)
SPELT_UNIT = re.compile(rf"(?i:(?:nano|micro|milli|kilo|mega)?(?:{_SPELT})s?)\b")
KNOWN_UNIT = (
    rf"{_PREFIX}(?:rad/s|rad|Hz|Oe|Pa|eV|bar|Ω|[sVTAWmK]|(?i:{_SPELT})s?)|dBm?|degC?|min|%|°C?"
)
_SUFFIX = re.compile(rf"(.+)_({KNOWN_UNIT})")
_BRACKETS = re.compile(r"(.*\S) ?(?:\(([^()]*)\)|\[([^\[\]]*)\])|(.*\S) / (\S+)")
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_PLAIN_THETA = re.compile(r"(thetas?|θ)(_?[1-6])?", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+|\d+")
LONGEST_SPLIT = 200  # characters


def _without_brackets(header: object) -> Quantity:
    text = " ".join(str(header).translate(_WIDE_BRACKETS).split())
    if len(text) < LONGEST_SPLIT and (parts := _BRACKETS.fullmatch(text)):
        return Quantity(parts[1] or parts[4], (parts[2] or parts[3] or parts[5] or "").strip())
    return Quantity(text, "")


def split_unit(header: object) -> Quantity:
    """From "Field (uT)", "Field [uT]", "Field / uT" or "Field_uT"."""
    name, unit = _without_brackets(header)
    if not unit and (parts := _SUFFIX.fullmatch(name[:LONGEST_SPLIT])):
        return Quantity(parts[1], parts[2])
    return Quantity(name, unit)


def title(header: object) -> Quantity:
    """By which a parameter is shown and given: "B_mT" keeps its suffix, and "theta" is no name."""
    name = _without_brackets(header).name
    return Quantity("" if _PLAIN_THETA.fullmatch(name) else name, split_unit(header).unit)


def plain_name(header: object) -> str:
    """Without case, padding or a unit in brackets. A suffix stays: counts_A is not counts_B."""
    name = _without_brackets(unicodedata.normalize("NFKC", str(header))).name
    return name.casefold().replace(" ", "_")


def words(header: object) -> list[str]:
    """Of the name, in lower case: "KerrAngle_2 (mrad)" has kerr, angle and 2."""
    return [word.casefold() for word in _WORD.findall(split_unit(header).name)]
