"""Turn a column of cells into numbers, counts or labels, or say which cell is at fault."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from jbpe import limits
from jbpe.data import labels
from jbpe.errors import InputError, Unclear
from jbpe.io.stored import as_array
from jbpe.io.table import Block, Cells

_DECIMAL_COMMA = re.compile(r"\s*[+\-−]?\d+,\d+([eE][+\-−]?\d+)?\s*")
_THOUSANDS = re.compile(r"\s*[+\-−]?[1-9]\d{0,2}[.,]\d{3}\s*")
_SPACED = re.compile(r"[+-]?\d{1,3}( \d{3})+([.,]\d+)?")
_BLANK = re.compile(r"|nan|n/?a|<na>|null|none", re.IGNORECASE)
_MISSING = re.compile(r"|[+-]?(nan|inf|infinity)|n/?a|<na>|nat|null|#.*[!?]|#n/a", re.IGNORECASE)


def _as_python(match: re.Match[str]) -> str:
    return "j" if match[0] == "i" else ""


def _is_missing(cell: object) -> bool:
    if isinstance(cell, list | tuple | np.ndarray):
        return any(map(_is_missing, cell))
    if isinstance(cell, complex):
        return not np.isfinite(cell)
    return cell is None or bool(_MISSING.fullmatch(str(cell).strip()))


def _number_or_nan(cell: object) -> float:
    try:
        return float(str(cell).replace(",", ".").replace("−", "-"))
    except ValueError:
        return np.nan


class Column:
    def __init__(
        self, block: Block, index: int, name: str, delimiter: str | None, unit: str = ""
    ) -> None:
        self.unit = unit
        self.cells: Cells = block.columns[index]
        self.in_polars = hasattr(self.cells, "estimated_size")
        self.place, self.name, self.delimiter = block.place, name, delimiter

    def refuse(self, row: int | np.intp, cause: str) -> NoReturn:
        cell = self.cells[int(row)]
        said = f"{self.place(int(row))}: {self.name} {str(cell).strip()[:40]!r}"
        if _is_missing(cell):
            advice = "--skip-missing leaves out such rows"
            raise Unclear(f"{said} is a missing value; {advice}", {"skip_missing": True})
        raise InputError(f"{said} {cause}")

    def missing(self) -> np.ndarray:
        """A blank, a NaN, a fill value, an error cell and a masked entry are one thing."""
        cells = self.cells
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "biufcMm":
            return np.logical_not(np.isfinite(cells).all(axis=tuple(range(1, cells.ndim))))
        if self.in_polars:
            lost = [
                cell for cell in cells.unique().to_list() if cell is not None and _is_missing(cell)
            ]
            return (cells.is_in(lost) | cells.is_null()).to_numpy()
        return np.fromiter(map(_is_missing, cells), bool, len(cells))

    def is_among(self, values: ArrayLike) -> np.ndarray:
        """To the precision of float32, in which a file may hold them."""
        cells = self.cells.cast(float, strict=False).to_numpy() if self.in_polars else self.cells
        if not np.size(values):
            return np.zeros(len(cells), bool)
        if not (isinstance(cells, np.ndarray) and cells.dtype.kind in "biufc"):
            cells = np.array([_number_or_nan(cell) for cell in cells])
        is_equal = np.isclose(cells[..., None], values, rtol=1e-7, atol=0)
        return np.asarray(is_equal.reshape(len(cells), -1).any(axis=1))

    def require(self, good: ArrayLike, cause: str) -> None:
        if not np.all(good):
            self.refuse(np.argmin(good), cause)

    def readings(self) -> np.ndarray:
        """As `numbers`, but a cell may be complex or hold many parts."""
        cells = self.cells
        if not self.in_polars and isinstance(cells[0], list | tuple | np.ndarray):
            cells = cells if getattr(cells, "ndim", 1) > 1 else as_array(list(cells))
        elif isinstance(cells[0], str) and cells[0].strip(" )").endswith(("j", "i")):
            with suppress(ValueError):
                cells = np.array([complex(re.sub(r"i(?=\W*$)| ", _as_python, c)) for c in cells])
        if not isinstance(cells, np.ndarray) or cells.dtype.kind not in "biufc":
            return self.numbers()
        self.require(np.isfinite(cells).reshape(len(cells), -1).all(axis=1), "is not finite")
        return cells

    def has_no_part(self) -> np.ndarray:
        cells = self.cells
        if isinstance(cells, np.ndarray) and cells.ndim > 1 and cells.dtype.kind in "fc":
            return np.asarray(~np.isfinite(cells).reshape(len(cells), -1).any(axis=1))
        return self.missing()

    def readings_with_gaps(self) -> np.ndarray:
        """NaN for what is missing."""
        if isinstance(self.cells, np.ndarray) and self.cells.dtype.kind in "biufc":
            return self.cells
        if (is_lost := self.missing()).all():
            return np.full(len(is_lost), np.nan)
        rest = Block([self.cells], self.place).select(~is_lost)
        present = Column(rest, 0, self.name, self.delimiter).readings()
        values = np.full((len(is_lost), *present.shape[1:]), np.nan, np.result_type(present, float))
        values[~is_lost] = present
        return values

    def errors(self) -> np.ndarray:
        values = self.readings()
        self.require((values.real >= 0).reshape(len(values), -1).all(axis=1), "is negative")
        return values

    def numbers(self) -> np.ndarray:
        if self.in_polars:
            values = self.cells.cast(float, strict=False).to_numpy()
            if np.isfinite(values).all():
                return values
        try:
            if np.iscomplexobj(self.cells[0]) or isinstance(self.cells[0], list | tuple):
                raise TypeError
            values = np.array(self.cells.to_list() if self.in_polars else self.cells, np.float64)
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
                self.refuse(row, "is not a number")
        return texts

    def counts(self) -> np.ndarray:
        values = self.numbers()
        if self.delimiter and not isinstance(self.cells, np.ndarray):
            spellings = set(self.cells.unique() if self.in_polars else self.cells)
            # 2.000 is two thousand where semicolons are usual, or beside a plain 850.
            ambiguous = {cell for cell in spellings if _THOUSANDS.fullmatch(cell)}
            if not any(cell.strip().isdigit() for cell in spellings):
                ambiguous = {c for c in ambiguous if self.delimiter == ";" and ",000" not in c}
            if ambiguous:
                cause = "is ambiguous: remove thousands separators from counts"
                self.require([cell not in ambiguous for cell in self.cells], cause)
        self.require(values >= 0, "is negative")
        self.require(values <= limits.COUNT, f"is over the limit of {limits.COUNT:.0e}")
        self.require(
            abs(values - np.rint(values)) <= 1e-6,
            "is not a whole number (a probability needs a shot total: --total or --total-column; "
            "a measured value needs --reading-column)",
        )
        return np.rint(values).astype(np.int64)

    def optional_numbers(self) -> np.ndarray:
        """NaN where a cell is blank."""
        if isinstance(self.cells, np.ndarray) and self.cells.dtype.kind in "iuf":
            return self.cells.astype(float)
        cells = list(self.cells)
        blank = [cell is None or bool(_BLANK.fullmatch(str(cell).strip())) for cell in cells]
        filled = Block([["0" if gap else cell for cell, gap in zip(cells, blank)]], self.place)
        return np.where(blank, np.nan, Column(filled, 0, self.name, self.delimiter).numbers())

    def rounding(self) -> np.ndarray:
        """How far each number may lie from its true value, given the digits written."""
        places = [-int(Decimal(text).as_tuple().exponent) for text in self._respelled()]
        return 0.5 * 10.0 ** -np.clip(places, 2, 20) + 2e-7

    def codes(
        self,
        known: dict[labels.Label, int],
        spell: Callable[[object], labels.Label] = labels.canonical,
    ) -> np.ndarray:
        """The index of each cell's label in `known`, which grows by the new ones."""
        distinct, index = self._distinct()
        known_codes = []
        for number, cell in enumerate(distinct):
            text = cell
            if isinstance(cell, str) and self.delimiter not in (None, ","):
                text = cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell
            if _is_missing(cell):
                self.refuse(np.argmax(index == number), "")
            if isinstance(text, str) and text.isdecimal():  # as a CJK keyboard types them
                text = unicodedata.normalize("NFKC", text)
            known_codes.append(known.setdefault(spell(text), len(known)))
        return np.array(known_codes, np.int32).take(index, mode="clip")

    def _distinct(self) -> tuple[list[object], np.ndarray]:
        """The different cells, as they first come, and each cell's index among them."""
        if self.in_polars and not self.cells.null_count():
            import polars as pl

            distinct = self.cells.unique(maintain_order=True)
            return distinct.to_list(), self.cells.cast(pl.Enum(distinct)).to_physical().to_numpy()
        cells = self.cells
        # From text, only outcomes come as whole numbers, and their order does not matter.
        is_whole = self.delimiter and isinstance(cells, np.ndarray) and cells.dtype.kind == "i"
        if is_whole and cells.min() >= 0 and cells.max() < len(cells):
            present = np.bincount(cells) > 0
            return [*np.flatnonzero(present).tolist()], (np.cumsum(present) - 1).take(
                cells, mode="clip"
            )
        cells = self.cells.tolist() if isinstance(self.cells, np.ndarray) else self.cells
        try:
            index = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
        except TypeError:
            self.refuse(0, "or a later one is a list, not a label")
        return list(index), np.fromiter(map(index.__getitem__, cells), np.int32, len(cells))
