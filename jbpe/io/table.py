"""The one form that every input is brought to: named columns, a block of rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jbpe import limits
from jbpe.data import names
from jbpe.data.quantity import Quantity
from jbpe.errors import within_limit
from jbpe.io.request import Columns

BLOCK_ROWS = 2**18
Cells = Any  # of one column: a list, a NumPy array, or a Polars series of text


class Block(NamedTuple):
    columns: Sequence[Cells]
    place: Callable[[int], str]  # where a row is, for a message

    def select(self, keep: np.ndarray) -> "Block":
        def kept(cells: Cells) -> Cells:
            if isinstance(cells, np.ndarray):
                return cells[keep]
            return cells.filter(keep) if hasattr(cells, "filter") else [*compress(cells, keep)]

        rows = np.flatnonzero(keep)
        return Block([*map(kept, self.columns)], lambda row: self.place(int(rows[row])))


class Table(NamedTuple):
    header: list[str]
    blocks: Iterator[Block]
    delimiter: str | None = None  # of a text file
    stated: Sequence[Quantity] = ()  # long names and units that stand apart from the header
    columns: Columns | None = None  # by role, where arranging the table has settled them
    total: int | None = None  # of shots, where the source states one for all rows
    coordinates: Sequence[str] = ()  # the columns that the source itself calls set points
    selected: Sequence[str] = ()  # the axes that have been chosen from

    def stated_of(self, index: int) -> Quantity:
        return self.stated[index] if index < len(self.stated) else Quantity("", "")

    def quantity(self, index: int) -> Quantity:
        """By which a column is found again."""
        name, unit = names.split_unit(self.header[index])
        return Quantity(name, unit or self.stated_of(index).unit)

    def title(self, index: int) -> Quantity:
        """By which a parameter is shown."""
        name, unit = names.title(self.header[index])
        stated = self.stated_of(index)
        name = "" if name.isdecimal() else name
        return Quantity(stated.name or name, unit or stated.unit)


def from_columns(header: Sequence[object], columns: Sequence[Cells], item: str = "row") -> Table:
    rows = len(columns[0]) if len(columns) else 0
    within_limit("rows", rows, limits.ROWS)

    def block(first: int) -> Block:
        part = [column[first : first + BLOCK_ROWS] for column in columns]
        return Block(part, lambda row: f"{item} {first + row + 1}")

    return Table([str(name).strip() for name in header], map(block, range(0, rows, BLOCK_ROWS)))
