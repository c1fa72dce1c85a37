"""Text tables: find the header and the delimiter, then split the rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from jbpe.data.quantity import from_header
from jbpe.errors import InputError
from jbpe.io.table import MANY, THETAS, Block, Request, Table

DELIMITERS = ("\t", ";", ",", " ")
WHOLE_LINE = "\0"  # no text holds it
SAMPLE_LINES = 300
LONGEST_QUOTE = 10_000  # characters, before a quote counts as never closed
_MEASURED = re.compile(r"-?\d+\.\d{4,}([eE][-+]?\d+)?")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|\.\d+)([eE][-+−]?\d+)?j?")
# A spreadsheet's error value is a lost number, not a comment.
_COMMENT = re.compile(r"(^|\s)#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!).*|^```.*")
_UNIT = re.compile(
    r"|-|[(\[][^\d]*[)\]]|[pnuµμmkMG]?(s|Hz|V|T|A|W|m|rad|rad/s)|deg|°|%|dBm?|counts?|shots?|a\.u\."
)


class Start(NamedTuple):
    header: list[str]
    delimiter: str
    line: int  # index of the first line after the header


def read_table(blocks: Iterator[tuple[int, str]], request: Request) -> Table:
    text = ""
    for _, piece in blocks:
        text += piece
        if len(text) > 100_000 or (
            request.live and sum(map(bool, map(_content, text.split("\n")))) > 1
        ):
            break
    *lines, rest = text.split("\n", 20 * SAMPLE_LINES)
    start = _find_start(lines, request)
    if any(_content(line) for line in lines[: max(start.line - 1, 0)]):
        request.note(f"skipped the lines above the header in row {start.line}")
    if _has_units_row(lines[start.line : start.line + 2], start.delimiter):
        units, theta = _cells(lines[start.line], start.delimiter), request.roles(start.header)
        request.headers = [
            start.header[i]
            + (f" [{unit}]" if unit and not from_header(start.header[i]).unit else "")
            for role in THETAS
            for i in theta.get(role, [])[:1]
            for unit in ["".join(units[i : i + 1]).strip("-()[]")]
        ]
        start = start._replace(line=start.line + 1)
        request.note(f"skipped the units in row {start.line}")
    body = chain([(start.line + 1, "\n".join([*lines[start.line :], rest]))], blocks)
    return Table(start.header, _blocks(body, start, request), start.delimiter)


def _are_numbers(cells: list[str]) -> bool:
    return bool(cells) and all(map(_NUMBER.fullmatch, cells))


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
            if (roles := len(request.roles(cells, positions=False).keys() - {"time"})) and (
                fits or (i in texts and roles > 1)
            ):
                rank = (roles, fits, len(cells) > 1, i in texts, -preference, -i)
                candidates.append((rank, Start(cells, delimiter, i + 1)))
            elif roles and i == rows[0] and (delimiter != " " or len(cells) == 1):
                candidates.append(((0, len(cells)), Start(cells, delimiter, i + 1)))
    if candidates and not (request.has_positions and _are_numbers(max(candidates)[1].header)):
        return max(candidates)[1]
    knows = request.knows_outcome
    if request.form and not tables and not _are_numbers([texts[rows[0]].strip()]):
        knows = None
    if (
        knows
        and not (tables and (request.has_positions or (request.form and request.form.size > 1)))
        and (not tables or all(_is_outcome(texts[i], request) for i in rows[:20]))
    ):
        request.note("no header, so each line is one shot")
        return Start(["outcome"], WHOLE_LINE, 0)
    if not tables:
        return Start([texts[rows[0]].strip()], WHOLE_LINE, rows[0] + 1)
    start = max(tables)[2]
    return _without_header(start, lines, request) if _are_numbers(start.header) else start


def _without_header(start: Start, lines: list[str], request: Request) -> Start:
    """The first row is numbers. Those are data, unless they name the calibration's outcomes."""
    first, width = start.line - 1, len(start.header)
    above = _cells(lines[first - 1].lstrip("#% "), start.delimiter) if first else []
    if len(above) == width and not any(map(_NUMBER.fullmatch, above)):
        return Start(above, start.delimiter, first)
    if request.has_positions:
        request.note("no header, so the columns are numbered from 1")
        return Start([str(i + 1) for i in range(width)], start.delimiter, first)
    if request.form and request.form.size == width:
        request.note("no header, so each line is one reading")
        return Start([f"reading{i + 1}" for i in range(width)], start.delimiter, first)
    leading = [_cells(line, start.delimiter)[:1] for line in lines[first : first + 5]]
    numbered = leading in ([[str(i + begin)] for i in range(5)] for begin in (0, 1))
    if request.knows_outcome and not request.form and not numbered:
        return start
    flags = "--theta-column 1 and --outcome-column, --probability-column or --reading-column 2"
    advice = flags if request.is_scan else f"--outcome-column {width}"
    raise InputError(f"it has no header; give the columns by position, such as {advice}")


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
        if len(opened) > LONGEST_QUOTE:
            break
    return opened


def _blocks(blocks: Iterator[tuple[int, str]], start: Start, request: Request) -> Iterator[Block]:
    opened = ""
    for number, text in blocks:
        block = None if opened else _regular_block(number, text, start, request)
        if block is None:
            lines = text.split("\n")[:-1]
            if opened or '"' in text:
                opened = _join_quoted(lines, opened)
            if len(opened) > LONGEST_QUOTE:
                break
            block = _irregular_block(number, lines, start, request)
        if block:
            yield block
    if opened:
        raise InputError(f"a quote is never closed in the row that starts {opened[:30]!r}")


def _regular_block(number: int, text: str, start: Start, request: Request) -> Block | None:
    """Polars splits text in which every line is one whole row; None for any other."""
    delimiter = start.delimiter
    if not text or any(mark in text for mark in "#`\x1a") or (delimiter == " " and "\t" in text):
        return None
    if '"' in text and (' "' in text or '" ' in text):
        return None
    if text[0] in " \t" or any(pad in text and f"\n{pad}" in text for pad in " \t"):
        return None
    import polars as pl

    roles, first = request.roles(start.header), _cells(text[: text.find("\n")], delimiter)
    if len(first) != len(start.header):
        return None
    # Labels and counts need their spelling; θ and measured values are quicker as numbers.
    numeric = {i for role in (*THETAS, *MANY, "outcome") for i in roles.get(role, ())}
    schema = {
        str(i): pl.Float64 if i in numeric and _MEASURED.fullmatch(cell) else pl.String
        for i, cell in enumerate(first)
    }
    try:
        frame = pl.read_csv(
            raw := text.encode(), has_header=False, separator=delimiter, schema=schema
        )
    except pl.exceptions.PolarsError:
        return None
    columns = frame.get_columns()
    if frame.height != np.count_nonzero(np.frombuffer(raw, np.uint8) == ord("\n")):
        return None
    if any(column.null_count() for column in columns):
        return None
    if columns[0].dtype == pl.String and columns[0].is_in([start.header[0], ""]).any():
        return None
    cells = [column if column.dtype == pl.String else column.to_numpy() for column in columns]
    return Block(cells, lambda row: f"row {number + row}")


def _row_text(line: str, start: Start, named_first: bool) -> str:
    """The line without its comment. A # that is part of a name, as in sample #1, starts none."""
    text = _content(line)
    if text == line or "#" not in line or start.delimiter == " ":
        return text
    if len(_cells(line, start.delimiter)) != len(start.header):
        return text
    if not text:
        return line if named_first and re.match(r"#\w", line) else ""
    kept, comment = _cells(text, start.delimiter), line[len(text) :].lstrip()
    if len(kept) < len(start.header):
        return line
    is_name = re.match(r"#\s?\d|#\w+\s*$", comment) and not _are_numbers(kept[-1:])
    return line if is_name else text


def _irregular_block(number: int, lines: list[str], start: Start, request: Request) -> Block | None:
    """With comments, blank lines, padding or a header that is repeated."""
    roles, width = request.roles(start.header), len(start.header)
    named_first = 0 in roles.get("run", []) + roles.get("setting", [])
    texts = {line: _row_text(line, start, named_first) for line in set(lines)}
    numbers = [i for i, line in enumerate(lines) if texts[line]]
    if any(line.strip().startswith("#") and not text for line, text in texts.items()):
        request.note("skipped comment lines among the rows")
    rows: list[list[str]] = []
    try:
        rows.extend(_split((texts[lines[i]] for i in numbers), start.delimiter))
    except csv.Error as error:
        raise InputError(f"row {number + numbers[len(rows)]}: {error}") from None
    if len(rows) != len(numbers):
        raise InputError(f"a quote is never closed, in or after row {number}")
    for index, row in zip(numbers, rows):
        if len(row) != width:
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                cause = f"{len(row)} fields, but the header has {width} (a ragged row)"
                raise InputError(f"row {number + index}: {cause}")
            del row[width:]
    if start.header in rows and not _are_numbers(start.header):  # joined files repeat their header
        numbers = [index for index, row in zip(numbers, rows) if row != start.header]
        rows = [row for row in rows if row != start.header]
    return Block(list(zip(*rows)), lambda row: f"row {number + numbers[row]}") if rows else None
