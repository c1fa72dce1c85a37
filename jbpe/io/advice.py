"""When a column's role is not certain: show the columns, and leave the choice to the user."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from jbpe.data.columns import log
from jbpe.data.quantity import Quantity, printable
from jbpe.errors import InputError, Unclear, listing
from jbpe.io.request import Request

Result = TypeVar("Result")
PLACEHOLDER = "COLUMN"
MOST_SHOWN, FIRST_VALUES, WIDEST_CELL = 40, 3, 30


class Shown(NamedTuple):
    """A column or an array, as the user sees it."""

    key: str  # by which a flag names it
    name: str
    unit: str = ""
    extent: str = ""  # its range, or its shape
    first: str = ""
    is_text: bool = False

    @classmethod
    def of(
        cls, key: str, quantity: Quantity, cells: Sequence[object] | np.ndarray, line: np.ndarray
    ) -> "Shown":
        """`line` has all its values, if each is one real number."""
        first = cells[:FIRST_VALUES]
        extent = f"{line.min():.6g} to {line.max():.6g}" if len(line) else ""
        is_text = any(isinstance(cell, str | bytes) for cell in first)
        return cls(key, *quantity, extent, ", ".join(map(_spelt, first)), is_text)


def _spelt(cell: object) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return f"{cell:.6g}" if isinstance(cell, float | complex | np.inexact) else str(cell)


class Unassigned(Unclear):
    """Some roles have no column that is certain. The remedy holds placeholders."""

    def __init__(self, roles: Sequence[str], columns: Sequence[Shown], because: str = "") -> None:
        self.roles, self.columns = roles, columns
        names = listing(column.name or "(unnamed)" for column in columns) or "none"
        flags = " and ".join(f"--{role}-column" for role in roles)
        message = f"{because}no column {roles[0]!r}; found {names}; none is certain, so use {flags}"
        if "reading" in roles:
            message += "; for labels of outcomes, --outcome-column; if each counts one, pass --wide"
        super().__init__(message, {"columns": dict.fromkeys(roles, PLACEHOLDER)}, is_certain=False)

    @property
    def table(self) -> list[str]:
        rows = [["", "column", "unit", "range", "first values"]]
        for place, column in enumerate(self.columns[:MOST_SHOWN], 1):
            cells = (place, column.name, column.unit, column.extent)
            rows.append([printable(cell)[:WIDEST_CELL] for cell in cells])
            rows[-1].append(printable(column.first)[: 2 * WIDEST_CELL])
        widths = [max(map(len, cells)) for cells in zip(*rows)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return [*lines, "  ..."] if len(self.columns) > MOST_SHOWN else lines


def for_python(read: Callable[[Request], Result], source: object, request: Request) -> Result:
    """The remedy is given as arguments, and what was guessed, converted or skipped is logged."""
    try:
        result = read(request)
    except Unclear as error:
        arguments = ", ".join(f"{name}={value!r}" for name, value in error.remedy.items())
        advice = f". In Python, {'try' if error.is_certain else 'fill in'} {arguments}"
        table = error.table if isinstance(error, Unassigned) else []
        raise InputError("\n".join([f"{error}{advice if arguments else ''}", *table])) from None
    for warning in request.warnings:
        log.warning("%s", f"{source}: {warning}" if isinstance(source, str | Path) else warning)
    return result
