"""What a column looks like, by its name and all its rows."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jbpe.data.names import plain_name, words
from jbpe.errors import InputError
from jbpe.io import vocabulary
from jbpe.io.cells import Column
from jbpe.io.clocks import is_date
from jbpe.io.table import Block, Table

EVEN = 1e-3  # of a step, by which those of a sweep may differ, beside the rounding of their digits
MOST_DIGITS, COARSEST = 9, 0.1  # the latter of a step
REPEATS = 3  # of each value, in a column of set points or of labels
BALANCED = 0.8  # of a sweep's points have the same number of rows
FIRST_CELLS = 200  # tell numbers from text
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True, eq=False)
class Profile:
    table: Table
    blocks: Sequence[Block]
    index: int

    @property
    def header(self) -> str:
        return self.table.header[self.index]

    @property
    def unit(self) -> str:
        return self.table.quantity(self.index).unit

    @cached_property
    def first_cells(self) -> list[object]:
        return list(self.blocks[0].columns[self.index][:FIRST_CELLS])

    @cached_property
    def values(self) -> np.ndarray | None:
        """Its numbers; None for text. A column of numbers with a fault in it is still one."""
        if any(map(is_date, self.first_cells)):
            return None
        first = self._column(Block([self.blocks[0].columns[self.index][:FIRST_CELLS]], str), 0)
        if 2 * len(_numbers(first)) <= (~first.missing()).sum():
            return None
        each = [_numbers(self._column(block, self.index)) for block in self.blocks]
        return np.concatenate([part for part in each if len(part)])

    def _column(self, block: Block, index: int) -> Column:
        return Column(block, index, self.header, self.table.delimiter)

    @cached_property
    def line(self) -> np.ndarray:
        """Its values, if each is one real number; otherwise none."""
        values = self.values
        is_line = values is not None and values.ndim == 1 and values.dtype.kind != "c"
        return np.asarray(values, float) if is_line else np.zeros(0)

    @cached_property
    def tally(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.line, return_counts=True)

    @property
    def has_labels(self) -> bool:
        """Text of a few kinds, as outcomes are."""
        kinds = len(set(map(str, self.first_cells)))
        is_text = self.values is None and not self.is_clock and not self.is_named_counter
        return is_text and 1 < kinds <= len(self.first_cells) / REPEATS

    @cached_property
    def is_whole(self) -> bool:
        return bool(len(self.line) and (self.line == np.rint(self.line)).all())

    @property
    def is_constant(self) -> bool:
        return bool(len(self.line) and (self.line == self.line[0]).all())

    @property
    def is_clock(self) -> bool:
        return vocabulary.names_clock(self.header, self.unit) or is_date(self.first_cells[0])

    @property
    def is_named_counter(self) -> bool:
        is_whole = self.values is None or self.is_whole
        return vocabulary.names_counter(self.header) and is_whole and not self.unit

    @property
    def is_counter(self) -> bool:
        """By its name, or because it runs 0, 1, 2 ... with no unit and no parameter's name."""
        if self.is_named_counter:
            return True
        is_bare = len(self.line) >= REPEATS and not self.unit and self.leaning <= 0
        return bool(is_bare and self.line[0] in (0, 1) and (np.diff(self.line) == 1).all())

    @property
    def is_coordinate(self) -> bool:
        """Whether the file itself says that it was set, and not measured."""
        return plain_name(self.header) in map(plain_name, self.table.coordinates)

    @property
    def leaning(self) -> int:
        """Above 0 if its name and unit are those of a parameter; below, those of a reading."""
        return vocabulary.leaning(self.header, self.unit)

    @cached_property
    def is_swept(self) -> bool:
        """Set points: in even steps, on a linear or a log scale, or all equally repeated."""
        distinct, counts = self.tally
        if self.is_coordinate or len(distinct) < REPEATS:
            return self.is_coordinate
        if np.mean(counts == np.bincount(counts).argmax()) < BALANCED:
            return False
        return bool(np.median(counts) > 1 or _is_spaced(distinct))

    @property
    def is_monotonic(self) -> bool:
        steps = np.diff(self.line)
        return bool(steps.any() and steps.min() * steps.max() >= 0)

    @property
    def is_repeated(self) -> bool:
        return 2 < len(self.tally[0]) <= len(self.line) / REPEATS

    def is_error_of(self, other: "Profile") -> bool:
        """Called "std", or by the other's name with such a word; and never negative."""
        rest = vocabulary.beside_error_word(self.header)
        if rest is None or other is self or (self.line < 0).any():
            return False
        return {word for word in rest if not word.isdecimal()} <= set(words(other.header))


def _is_spaced(distinct: np.ndarray) -> bool:
    """As `linspace` or `geomspace` would have them, but for the rounding of their digits."""
    scaled = (distinct[:FIRST_CELLS] * 10.0**digits for digits in range(MOST_DIGITS))
    rounded = (digits for digits, x in enumerate(scaled) if (abs(x - np.rint(x)) < 1e-6).all())
    rounding = 10.0 ** -next(rounded, np.inf)
    steps = np.gradient(distinct)
    slack = np.maximum(EVEN * steps, np.minimum(rounding, COARSEST * steps))
    spacings = (np.linspace, np.geomspace) if distinct[0] > 0 else (np.linspace,)
    ideals = (spacing(distinct[0], distinct[-1], len(distinct)) for spacing in spacings)
    return any((abs(distinct - ideal) <= slack).all() for ideal in ideals)


def _numbers(column: Column) -> np.ndarray:
    """Those of its cells that are numbers."""
    with suppress(InputError):
        return column.readings()
    cells = [cell for cell, is_lost in zip(column.cells, column.missing()) if not is_lost]
    with suppress(InputError, IndexError):
        return Column(Block([cells], str), 0, "", column.delimiter).readings()
    spelt = (_NUMBER.fullmatch(str(cell).strip()) for cell in cells)
    return np.array([float(x[0].replace(",", ".").replace("−", "-")) for x in spelt if x])
