"""Turn a column of cells into numbers, counts or labels, or say which cell is at fault."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np

from jbpe import labels, limits
from jbpe.errors import InputError
from jbpe.io.table import Block

_DECIMAL_COMMA = re.compile(r"\s*[+\-−]?\d+,\d+([eE][+\-−]?\d+)?\s*")
_THOUSANDS = re.compile(r"\s*[+\-−]?[1-9]\d{0,2}[.,]\d{3}\s*")
_SPACED = re.compile(r"[+-]?\d{1,3}( \d{3})+([.,]\d+)?")
_MISSING = re.compile(r"|[+-]?(nan|inf|infinity)|n/?a|<na>|null|#.*[!?]|#n/a", re.IGNORECASE)


def _grouped(cell: str, delimiter: str) -> bool:
    return bool(_THOUSANDS.fullmatch(cell)) and not (delimiter == ";" and ",000" in cell)


class Column:
    def __init__(self, block: Block, index: int, name: str, delimiter: str | None) -> None:
        self.cells: Sequence[Any] = block.columns[index]
        self.place, self.name, self.delimiter = block.place, name, delimiter

    def refuse(self, row: Any, cause: str) -> NoReturn:
        cell = str(self.cells[int(row)]).strip()[:40]
        raise InputError(f"{self.place(int(row))}: {self.name} {cell!r} {cause}")

    def require(self, good: Any, cause: str) -> None:
        if not np.all(good):
            self.refuse(np.argmin(good), cause)

    def numbers(self) -> np.ndarray:
        try:
            if np.iscomplexobj(self.cells[0]) or isinstance(self.cells[0], list | tuple):
                raise TypeError
            values = np.array(self.cells, dtype=np.float64)
        except (ValueError, TypeError, OverflowError):
            values = np.array([float(text) for text in self._respelled()])
        self.require(np.isfinite(values), "is not a finite number")
        return values

    def _respelled(self) -> list[str]:
        """Cells as Python writes numbers, from a Unicode minus, a decimal comma and the like."""
        texts = [
            unicodedata.normalize("NFKC", str(c)).strip().replace("−", "-") for c in self.cells
        ]
        texts = [text.replace(" ", "") if _SPACED.fullmatch(text) else text for text in texts]
        commas = [row for row, text in enumerate(texts) if _DECIMAL_COMMA.fullmatch(text)]
        if commas and any("." in text for text in texts):
            self.refuse(commas[0], "has a comma where other rows have a point; use one of them")
        grouped = all(_THOUSANDS.fullmatch(texts[row]) for row in commas)
        if commas and grouped and self.delimiter != ";":
            self.refuse(commas[0], "is ambiguous: a decimal comma or a thousands separator?")
        for row in commas:
            texts[row] = texts[row].replace(",", ".")
        for row, text in enumerate(texts):
            try:
                float(text)
            except ValueError:
                self.refuse(row, "is not a number" if text else "is empty")
        return texts

    def counts(self) -> np.ndarray:
        values = self.numbers()
        if self.delimiter:
            spellings = set(self.cells)
            # 2.000 is two thousand where semicolons are usual, or beside a plain 850.
            if (self.delimiter == ";" or any(cell.strip().isdigit() for cell in spellings)) and (
                doubtful := {cell for cell in spellings if _grouped(cell, self.delimiter)}
            ):
                cause = "is ambiguous: remove thousands separators from counts"
                self.require([cell not in doubtful for cell in self.cells], cause)
        self.require(values >= 0, "is negative")
        self.require(values <= limits.COUNT, f"is over the limit of {limits.COUNT:.0e}")
        self.require(
            abs(values - np.rint(values)) <= 1e-6,
            "is not a whole number (a probability needs a shot total: --total or --total-column)",
        )
        return np.rint(values).astype(np.int64)

    def rounding(self) -> np.ndarray:
        """How far each number may lie from its true value, given the digits written."""
        places = [-int(Decimal(text).as_tuple().exponent) for text in self._respelled()]
        return 0.5 * 10.0 ** -np.clip(places, 2, 20) + 2e-7

    def codes(self, known: dict[labels.Label, int]) -> np.ndarray:
        """The index of each cell's label in `known`, which grows by the new ones."""
        cells = self.cells.tolist() if isinstance(self.cells, np.ndarray) else self.cells
        try:
            index = dict.fromkeys(cells, 0)
        except TypeError:
            self.refuse(0, "or a later one is a list, not a label")
        for cell in index:
            text = cell
            if isinstance(cell, str) and self.delimiter not in (None, ","):
                text = cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell
            if cell is None or _MISSING.fullmatch(str(cell).strip()):
                self.refuse([c is cell for c in cells].index(True), "is a missing value")
            index[cell] = known.setdefault(labels.canonical(text), len(known))
        return np.fromiter(map(index.__getitem__, cells), np.int32, len(cells))
