"""Text tables: find the header and the delimiter, then split the rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from jbpe.errors import InputError
from jbpe.io.table import Block, Request, Table

DELIMITERS = ("\t", ";", ",", " ")
WHOLE_LINE = "\0"  # no text holds it
SAMPLE_LINES = 300
# A spreadsheet's error value is a lost number, not a comment.
_COMMENT = re.compile(r"(^|\s)#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!).*|^```.*")
_UNIT = re.compile(
    r"|-|[(\[][^\d]*[)\]]|[pnuµμmkMG]?(s|Hz|V|T|A|W|m|rad|rad/s)|deg|°|%|dBm?|counts?|shots?|a\.u\."
)


class Start(NamedTuple):
    header: list[str]
    delimiter: str
    line: int  # index of the first line after the header


def read_table(blocks: Iterator[tuple[int, list[str]]], request: Request) -> Table:
    _, lines = next(blocks, (1, []))
    start = _find_start(lines, request)
    if any(_content(line) for line in lines[: max(start.line - 1, 0)]):
        request.note(f"skipped the lines above the header in row {start.line}")
    if _has_units_row(lines[start.line : start.line + 2], start.delimiter):
        start = start._replace(line=start.line + 1)
        request.note(f"skipped the units in row {start.line}")
    rest = chain([(start.line + 1, lines[start.line :])], blocks)
    return Table(start.header, _blocks(rest, start), start.delimiter)


def _has_units_row(lines: list[str], delimiter: str) -> bool:
    """Is the first line all units, with numbers below it?"""
    if len(lines) < 2 or not _content(lines[0]):
        return False
    units, values = (_cells(_content(line), delimiter) for line in lines)
    numbers = len(values) > 1 and any(re.search(r"\d", value) for value in values)
    return numbers and all(map(_UNIT.fullmatch, units))


def _content(line: str) -> str:
    """The line without its comment; empty if it holds no value."""
    if ("#" in line or "`" in line) and (found := _COMMENT.search(line)):
        line = line if line[: found.start()].count('"') % 2 else line[: found.start()]
    return line if line.strip(' \t,;"\xa0\x1a') else ""


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = [cell.strip() for cell in next(_split([line], delimiter), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_start(lines: list[str], request: Request) -> Start:
    """The header is the line that names most roles and is as wide as the rows below it."""
    rows = list(islice((i for i, line in enumerate(lines) if _content(line)), SAMPLE_LINES))
    if not rows:
        raise InputError("the file is empty")
    texts = {i: _content(lines[i]) for i in rows}
    # numpy.savetxt writes its header as a comment.
    commented = {i: lines[i].lstrip("# ") for i in range(max(0, rows[0] - 5), rows[0])}
    candidates: list[tuple[tuple[int, ...], Start]] = []
    tables = []
    for preference, delimiter in enumerate(DELIMITERS):
        split = {i: _cells(text, delimiter) for i, text in (commented | texts).items()}
        width, agreeing = Counter(len(split[i]) for i in rows[-20:][::-1]).most_common(1)[0]
        if width > 1:
            first = next(i for i in rows if len(split[i]) == width)
            tables.append((agreeing, -preference, Start(split[first], delimiter, first + 1)))
        for i, cells in split.items():
            fits = len(cells) == width and (width > 1 or delimiter == DELIMITERS[0])
            if (roles := len(request.roles(cells))) and (fits or (i in texts and roles > 1)):
                rank = (roles, fits, len(cells) > 1, i in texts, -preference, -i)
                candidates.append((rank, Start(cells, delimiter, i + 1)))
            elif roles and i == rows[0] and (delimiter != " " or len(cells) == 1):
                candidates.append(((0, len(cells)), Start(cells, delimiter, i + 1)))
    if candidates:
        return max(candidates)[1]
    knows = request.knows_outcome
    if knows and (not tables or all(_is_outcome(texts[i], request) for i in rows[:20])):
        request.note("no header, so each line is one shot")
        return Start(["outcome"], WHOLE_LINE, 0)
    if not tables:
        return Start([texts[rows[0]].strip()], WHOLE_LINE, rows[0] + 1)
    return max(tables)[2]


def _is_outcome(line: str, request: Request) -> bool:
    spellings = (line, line.replace(",", "."))
    return request.knows_outcome is not None and any(map(request.knows_outcome, spellings))


def _join_quoted(lines: list[str], opened: str) -> str:
    """Move a quoted cell that runs over several lines into its last; return what stays open."""
    for i, line in enumerate(lines):
        if opened:
            line = lines[i] = f"{opened} {line}"
        unclosed = (
            '"' in line and re.search(r'(^|[,;\t ])"', line) and _content(line).count('"') % 2
        )
        opened = line if unclosed else ""
        if opened:
            lines[i] = ""
        if len(opened) > 10_000:
            break
    return opened


def _blocks(blocks: Iterator[tuple[int, list[str]]], start: Start) -> Iterator[Block]:
    opened = ""
    for number, lines in blocks:
        if opened or any('"' in line for line in lines):
            opened = _join_quoted(lines, opened)
        if len(opened) > 10_000:
            break
        if block := _block(number, lines, start):
            yield block
    if opened:
        raise InputError(f"a quote is never closed in the row that starts {opened[:30]!r}")


def _block(number: int, lines: list[str], start: Start) -> Block | None:
    """Equal lines are parsed once, which makes one row a shot nearly as cheap as counts."""
    repeats = Counter(lines)
    kept = {line: text for line in repeats if (text := _content(line))}
    originals, width = list(kept), len(start.header)

    def place(row: int) -> str:
        return f"row {number + lines.index(originals[row])}"

    rows: list[list[str]] = []
    try:
        rows.extend(_split(kept.values(), start.delimiter))
    except csv.Error as error:
        raise InputError(f"{place(len(rows))}: {error}") from None
    if len(rows) != len(originals):
        raise InputError(f"a quote is never closed, in or after row {number}")
    for index, row in enumerate(rows):
        if len(row) != width:
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{place(index)}: {len(row)} fields, but the header has {width} (a ragged row)"
                )
            del row[width:]
    while start.header in rows:  # joined files repeat their header
        index = rows.index(start.header)
        del rows[index], originals[index]
    counts = np.array([repeats[line] for line in originals])
    return Block(list(zip(*rows)), counts, place) if rows else None
