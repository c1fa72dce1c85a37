"""What θ is called, and users' text made safe to print."""

import codecs
import html
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, cast

from jbpe.errors import InputError

Names = str | Sequence[str | None] | None  # one, or one a parameter


class Quantity(NamedTuple):
    name: str = "θ"
    unit: str = ""

    @property
    def label(self) -> str:
        """For an axis."""
        return printable(f"{self.name} ({self.unit})" if self.unit else self.name)

    @property
    def suffix(self) -> str:
        """To follow a number."""
        return f" {printable(self.unit)}" if self.unit else ""


def quantities(
    parameters: int, name: Names = None, unit: Names = None, known: Sequence[Quantity] = ()
) -> tuple[Quantity, ...]:
    """One a parameter: as given, else as already `known`, else θ."""
    plain = (
        [Quantity()] if parameters == 1 else [Quantity(f"theta{i + 1}") for i in range(parameters)]
    )
    given: list[Sequence[str | None]] = []
    for argument, value in (("name", name), ("unit", unit)):
        values = value if isinstance(value, list | tuple) else [cast(str, value)] * parameters
        if len(values) != parameters or not all(v is None or isinstance(v, str) for v in values):
            raise InputError(f"{argument} must be text, or one a parameter; got {value!r}")
        given.append(values)
    return tuple(
        Quantity(new_name or old.name, old.unit if new_unit is None else new_unit)
        for new_name, new_unit, old in zip(given[0], given[1], known or plain)
    )


class Named:
    quantities: tuple[Quantity, ...]
    # Of a scan that was read from a table: by role, the columns' names and units.
    source_columns: Mapping[str, Sequence[Quantity]] = MappingProxyType({})

    @property
    def name(self) -> str | tuple[str, ...]:
        """What θ is; a tuple for several parameters."""
        names = tuple(quantity.name for quantity in self.quantities)
        return names[0] if len(names) == 1 else names

    @property
    def unit(self) -> str | tuple[str, ...]:
        units = tuple(quantity.unit for quantity in self.quantities)
        return units[0] if len(units) == 1 else units


def printable(text: object) -> str:
    """Control characters spelt out, so that a label cannot break a line or steer a terminal."""
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c) in _UNPRINTABLE else c
        for c in str(text)
    )


def html_table(rows: Iterable[Sequence[object]]) -> str:
    """For a notebook. The first cell of a row is its heading."""

    def cell(tag: str, text: object) -> str:
        # A notebook would typeset what stands between two dollar signs.
        shown = html.escape(printable(text)).replace("$", "<span>$</span>")
        return f'<{tag} style="text-align: left">{shown}</{tag}>'

    lines = ("".join(cell("td" if i else "th", x) for i, x in enumerate(row)) for row in rows)
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def spell_out_symbols() -> None:
    """For a console that has no θ."""

    def spelt(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        missing = error.object[error.start : error.end]
        return "".join(
            _SYMBOLS.get(c) or c.encode("unicode_escape").decode() for c in missing
        ), error.end

    codecs.register_error("jbpe-spell", spelt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="jbpe-spell")


_SYMBOLS = {
    "θ": "theta",
    "√": "sqrt ",
    "≈": "~",
    "τ": "tau",
    "±": "+/-",
    "μ": "mu",
    "π": "pi",
    "σ": "sigma",
}
_UNPRINTABLE = ("Cc", "Cf", "Cs", "Cn", "Zl", "Zp")
