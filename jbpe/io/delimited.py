"""Text tables: split the rows below the header."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from jbpe.errors import InputError
from jbpe.io import roles
from jbpe.io.headers import (
    SAMPLE_LINES,
    Start,
    cells_of,
    content,
    find_start,
    row_text,
    split,
)
from jbpe.io.request import MANY, THETAS, Request
from jbpe.io.roles import Roles
from jbpe.io.table import Block, Table
from jbpe.io.text import Lines, whole_lines

CACHED_BYTES = 2**17
SAMPLE_CHARACTERS = 100_000
LONGEST_QUOTE = 10_000  # characters, before a quote counts as never closed
_MEASURED = re.compile(r"-?\d+\.\d{4,}([eE][-+]?\d+)?")
_COUNT = re.compile(r"|[-+]?(0|[1-9]\d*)(\.\d+)?")


def read_table(pieces: Iterator[str], request: Request) -> Table:
    text = ""
    count = 0
    blocks = whole_lines(pieces, request)
    for piece in blocks:
        text, count = text + piece.text, count + piece.size
        if len(text) > SAMPLE_CHARACTERS or (
            request.live and sum(map(bool, map(content, text.split("\n")))) > 1
        ):
            break
    *lines, rest = text.split("\n", 20 * SAMPLE_LINES)
    joined = [*lines]  # a name in quotes may hold a line break
    start = find_start(lines if _join_quoted(joined, "") else joined, request)
    first = Lines(start.line + 1, count - start.line, "\n".join([*lines[start.line :], rest]))
    body = _blocks(chain([first], blocks), start, request)
    return Table(start.header, body, start.delimiter, start.stated)


def _names(start: Start) -> set[str]:
    """Those of the header that no value could be taken for, as 1 could but 01 cannot."""
    return {name for name in start.header if not _COUNT.fullmatch(name)}


def _join_quoted(lines: list[str], opened: str) -> str:
    """Move a quoted cell that runs over several lines into its last; return what stays open."""
    for i, line in enumerate(lines):
        if opened:
            line = lines[i] = f"{opened} {line}"
        unclosed = '"' in line and re.search(r'(^|[,;\t ])"', line) and content(line).count('"') % 2
        opened = line if unclosed else ""
        if opened:
            lines[i] = ""
        if len(opened) > LONGEST_QUOTE:
            break
    return opened


def _blocks(blocks: Iterator[Lines], start: Start, request: Request) -> Iterator[Block]:
    opened = ""
    order = list(range(len(start.header)))
    assigned = roles.find(start.header, request)
    for number, count, text in blocks:
        block = (
            None
            if opened or order != sorted(order)
            else _regular_block(number, count, text, start, assigned)
        )
        if block is None:
            lines = text.split("\n")[:-1]
            if opened or '"' in text:
                opened = _join_quoted(lines, opened)
            if len(opened) > LONGEST_QUOTE:
                break
            block, order = _irregular_block(number, lines, start, order, request)
        if block:
            yield block
    if opened:
        raise InputError(f"a quote is never closed in the row that starts {opened[:30]!r}")


def _regular_block(
    number: int, lines: int, text: str, start: Start, assigned: Roles
) -> Block | None:
    """Polars splits text in which every line is one whole row; None for any other."""
    delimiter = start.delimiter
    if not text or any(mark in text for mark in "#`\x1a") or (delimiter == " " and "\t" in text):
        return None
    if '"' in text and (' "' in text or '" ' in text):
        return None
    if text[0] in " \t" or any(pad in text and f"\n{pad}" in text for pad in " \t"):
        return None
    import polars as pl

    first = cells_of(text[: text.find("\n")], delimiter)
    raw = text.encode()
    if len(first) != len(start.header):
        return None
    # Labels and counts need their spelling, unless they are plain whole numbers.
    measured = {i for role in (*THETAS, *MANY, "outcome") for i in assigned.get(role, ())}
    whole = {
        i for role in ("outcome", "count") for i in assigned.get(role, ()) if first[i].isdecimal()
    }
    whole = set() if whole and _has_leading_zero(raw, delimiter) else whole
    schema: dict[str, Any] = {
        str(i): pl.Float64 if i in measured and _MEASURED.fullmatch(cell) else pl.String
        for i, cell in enumerate(first)
    }
    for attempt in [schema | {str(i): pl.Int64 for i in whole}, schema][: 1 + bool(whole)]:
        with suppress(pl.exceptions.PolarsError):
            frame = pl.read_csv(raw, has_header=False, separator=delimiter, schema=attempt)
            break
    else:
        return None
    columns = frame.get_columns()
    if frame.height != lines or any(column.null_count() for column in columns):
        return None
    if columns[0].dtype == pl.String and columns[0].is_in([*_names(start), ""]).any():
        return None
    cells = [column if column.dtype == pl.String else column.to_numpy() for column in columns]
    return Block(cells, lambda row: f"row {number + row}")


def _has_leading_zero(raw: bytes, delimiter: str) -> bool:
    """As in the bits 01, which a number would lose."""
    for first in range(0, len(raw), CACHED_BYTES):
        codes = np.frombuffer(raw, np.uint8, offset=first)[: CACHED_BYTES + 2]
        # A line's end, a quote and every other delimiter come before the point in ASCII.
        starts = codes[:-2] < ord(".")
        if delimiter == ";":
            starts |= codes[:-2] == ord(";")
        if (starts & (codes[1:-1] == ord("0")) & (codes[2:] >= ord("0"))).any():
            return True
    return bool(re.match(rb"0\d", raw))


def _row_text(line: str, start: Start, named_first: bool) -> str:
    """A run or a setting in the first column may be called #2."""
    delimiter, width = start.delimiter, len(start.header)
    is_name = named_first and delimiter != " " and re.match(r"#\w", line)
    if is_name and len(cells_of(line, delimiter)) == width:
        return line
    return row_text(line, delimiter, width)


def _irregular_block(
    number: int, lines: list[str], start: Start, order: list[int], request: Request
) -> tuple[Block | None, list[int]]:
    """With comments, blank lines or padding. Also the order of the columns at its end."""
    assigned, width = roles.find(start.header, request), len(start.header)
    named_first = 0 in assigned.get("run", []) + assigned.get("setting", [])
    texts = {line: _row_text(line, start, named_first) for line in set(lines)}
    numbers = [i for i, line in enumerate(lines) if texts[line]]
    if any(line.strip().startswith("#") and not text for line, text in texts.items()):
        request.note("skipped comment lines among the rows")
    rows: list[list[str]] = []
    try:
        rows.extend(split((texts[lines[i]] for i in numbers), start.delimiter))
    except csv.Error as error:
        raise InputError(f"row {number + numbers[len(rows)]}: {error}") from None
    if len(rows) != len(numbers):
        raise InputError(f"a quote is never closed, in or after row {number}")
    names = _names(start)
    kept = []
    places = []
    units = [*start.units_row]
    is_moved = order != sorted(order)
    for index, row in zip(numbers, rows):
        if units and [cell.strip() for cell in row if cell] == [*filter(None, units)]:
            continue
        if len(row) < width or (len(row) > width and any(cell.strip() for cell in row[width:])):
            cause = f"{len(row)} fields, but the header has {width} (a ragged row)"
            raise InputError(f"row {number + index}: {cause}")
        if not names.isdisjoint(row) and (
            again := _header_again(row[:width], start, number + index)
        ):
            order, is_moved = again, again != sorted(again)
            continue
        kept.append([row[i] for i in order] if is_moved else row[:width])
        places.append(number + index)
    return Block(list(zip(*kept)), lambda row: f"row {places[row]}") if kept else None, order


def _header_again(row: list[str], start: Start, number: int) -> list[int] | None:
    """Joined files repeat their header, and its columns may then come in another order."""
    if (row := [cell.strip() for cell in row]) == start.header:
        return list(range(len(row)))
    if sorted(row) == sorted(start.header):
        return [row.index(name) for name in start.header]
    if any(cell == name and name in _names(start) for cell, name in zip(row, start.header)):
        raise InputError(f"row {number}: a second header, with other columns; split the file there")
    return None
