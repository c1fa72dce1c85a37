"""The top of a text table: its delimiter, its header and its units."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from jbpe.data.names import KNOWN_UNIT, title
from jbpe.data.quantity import Quantity
from jbpe.errors import InputError
from jbpe.io import roles
from jbpe.io.advice import Shown, Unassigned
from jbpe.io.request import Request

DELIMITERS = ("\t", ";", ",", " ")
WHOLE_LINE = "\0"  # no text holds it
SAMPLE_LINES, BODY_LINES, COMMENT_LINES = 300, 20, 5
NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|\.\d+)([eE][-+−]?\d+)?j?")
_LOST = re.compile(r"[-+]?(nan|inf)|#.*[!?]|#?N/A", re.IGNORECASE)
# A spreadsheet's error value is a lost number, not a comment.
_COMMENT = re.compile(r"(^|\s)#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!).*|^```.*")
_NAME_END = re.compile(r"#\s?\d|#\w*\s*([(\[].*)?$")  # as in sample #1, Point # and Channel #A (V)
_UNIT = re.compile(rf"|-|[(\[][^\d]*[)\]]|{KNOWN_UNIT}|counts?|shots?|a\.u\.")


class Start(NamedTuple):
    header: list[str]
    delimiter: str
    line: int  # index of the first line of values
    stated: tuple[Quantity, ...] = ()
    units_row: tuple[str, ...] = ()


class Split(NamedTuple):
    """The first lines under one delimiter."""

    delimiter: str
    rows: dict[int, list[str]]  # by line
    comments: dict[int, list[str]]  # those just above the first row
    width: int  # of most of the last rows
    merit: tuple[bool, int]


def content(line: str) -> str:
    """The line without its comment; empty if it holds no value."""
    if ("#" in line or "`" in line) and (match := _COMMENT.search(line)):
        line = line if line[: match.start()].count('"') % 2 else line[: match.start()]
    # pandas writes a lone missing value as two quotes.
    return line if line.strip(' \t,;"\xa0\x1a') or line == '""' else ""


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def cells_of(line: str, delimiter: str) -> list[str]:
    try:
        cells = [cell.strip() for cell in next(split([line], delimiter), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def are_numbers(cells: list[str]) -> bool:
    return any(cells) and all(NUMBER.fullmatch(c) or _LOST.fullmatch(c) for c in cells if c)


def row_text(line: str, delimiter: str, width: int) -> str:
    """The line without its comment. A # that is part of a name starts none."""
    text = content(line)
    if text == line or not text or delimiter == " " or len(cells_of(line, delimiter)) != width:
        return text
    kept = cells_of(text, delimiter)
    comment = line[len(text) :].strip()
    is_name = _NAME_END.match(comment) and not are_numbers(kept[-1:])
    return line if is_name or len(kept) < width else text


def find_start(lines: list[str], request: Request) -> Start:
    filled = ((i, text) for i, line in enumerate(lines) if (text := content(line)))
    if not (texts := dict(islice(filled, SAMPLE_LINES))):
        raise InputError("the file is empty")
    splits = [_split_by(delimiter, lines, texts) for delimiter in DELIMITERS]
    body = max((each for each in splits if each.width > 1), key=lambda s: s.merit, default=None)
    start = (
        _by_its_names(splits, request)
        or _bare_list(texts, body, request)
        or (_above_the_numbers(body, request) if body else _one_column(lines, min(texts)))
    )
    if any(line < start.line - 1 for line in texts):
        request.note(f"skipped the lines above the header in row {start.line}")
    return _with_units(start, lines, request)


def _split_by(delimiter: str, lines: list[str], texts: dict[int, str]) -> Split:
    def names(text: str) -> list[str]:
        """Between spaces, a unit in brackets belongs to the name before it."""
        joined = re.sub(r"(?<=\w) +([(\[][^\s()\[\]]+[)\]])", r"\1", text)
        return cells_of(joined if delimiter == " " else text, delimiter)

    rows = {i: names(text) for i, text in texts.items()}
    first = min(texts)
    above = range(max(0, first - COMMENT_LINES), first)
    last = [*rows.values()][-BODY_LINES:][::-1]
    width, agreeing = Counter(map(len, last)).most_common(1)[0]
    rows |= {i: names(row_text(lines[i], delimiter, width)) for i in rows if "#" in lines[i]}
    # "0,5 1,2" has as many commas in each row as spaces, but only spaces leave numbers.
    numeric = 2 * sum(map(are_numbers, last)) > len(last)
    comments = {i: names(lines[i].lstrip("# ")) for i in above}
    return Split(delimiter, rows, comments, width, (numeric, agreeing))


def _by_its_names(splits: list[Split], request: Request) -> Start | None:
    """The line that names most roles, and is as wide as the rows below it."""
    starts: list[tuple[tuple[int, ...], Start]] = []
    for preference, (delimiter, rows, comments, width, _) in enumerate(splits):
        for i, cells in (comments | rows).items():
            if (i != min(rows) and are_numbers(cells)) or not (
                named := len(roles.find(cells, request, positions=False).keys() - {"time"})
            ):
                continue
            start = Start(cells, delimiter, i + 1)
            fits = len(cells) == width and (width > 1 or not preference)
            if fits or (i in rows and named > 1):
                starts.append(((named, fits, len(cells) > 1, i in rows, -preference, -i), start))
            elif i == min(rows) and (delimiter != " " or len(cells) == 1):
                starts.append(((0, len(cells)), start))
    if not starts or (request.has_positions and are_numbers(max(starts)[1].header)):
        return None
    return max(starts)[1]


def _bare_list(texts: dict[int, str], body: Split | None, request: Request) -> Start | None:
    """One shot a line."""
    if (knows := request.knows_outcome) is None:
        return None
    first, *rest = (text.strip() for text in islice(texts.values(), BODY_LINES))
    measured = request.form or request.one_point
    if body is None:
        is_list = not (
            measured and not are_numbers([first]) and (request.form or are_numbers(rest))
        )
    elif request.has_positions or request.one_point or (request.form and request.form.size > 1):
        is_list = False
    else:
        is_list = all(knows(text) or knows(text.replace(",", ".")) for text in (first, *rest))
    if not is_list:
        return None
    if measured and _is_pandas_header([first], [[text] for text in rest]):
        request.warn("took the first line, 0, for the header that pandas writes")
        return Start(["outcome"], WHOLE_LINE, min(texts) + 1)
    request.note("no header, so each line is one shot")
    return Start(["outcome"], WHOLE_LINE, 0)


def _is_pandas_header(first: list[str], rest: list[list[str]]) -> bool:
    """0, 1, 2 ... over values none of which is written as a whole number."""
    whole = any(cell.lstrip("-").isdecimal() for row in rest for cell in row)
    return first == [str(i) for i in range(len(first))] and len(rest) > 1 and not whole


def _one_column(lines: list[str], first: int) -> Start:
    return Start([row_text(lines[first], WHOLE_LINE, 1).strip().strip('"')], WHOLE_LINE, first + 1)


def _is_measured(cell: str) -> bool:
    return bool(_LOST.fullmatch(cell) or (NUMBER.fullmatch(cell) and not cell.isdecimal()))


def _above_the_numbers(body: Split, request: Request) -> Start:
    """The last line of words that is as wide as the table, or failing that a comment."""
    wide = {i: cells for i, cells in body.rows.items() if len(cells) == body.width}
    indexed = ["", *map(str, range(body.width - 1))]  # pandas' header for an index and no names
    numeric = [i for i, cells in wide.items() if are_numbers(cells) and cells != indexed]
    first = numeric[0] if body.merit[0] and numeric else min(wide) + (min(wide) not in numeric)
    words = [i for i in wide if i < first]
    while len(words) > 1 and any(_is_measured(cell) for cell in wide[words[-1]]):
        words.pop()  # a first row with a fault in it
    if len(words) > 1 and all(map(_UNIT.fullmatch, wide[words[-1]])):
        words.pop()
    if words:
        return Start(wide[words[-1]], body.delimiter, words[-1] + 1)
    above = {first - 1: [c for c in body.rows.get(first - 1, []) if c != "%"]} | body.comments
    named = [
        (i, cells)
        for i, cells in sorted(above.items())
        if len(cells) == body.width and not any(map(NUMBER.fullmatch, cells))
    ]
    if len(named) > 1 and named[-2][0] + 1 == named[-1][0]:
        (_, names), (_, below) = named[-2:]  # QCoDeS writes names, and then labels with units
        if all(map(_UNIT.fullmatch, below)):
            return Start(names, body.delimiter, first, _as_units(below))
        if any(title(label).unit for label in below):
            return Start(names, body.delimiter, first, tuple(map(title, below)))
    if named:
        return Start([name.lstrip("% ") for name in named[-1][1]], body.delimiter, first)
    return _without_header(body, first, request)


def _without_header(body: Split, first: int, request: Request) -> Start:
    """The first row is numbers. Those are data, unless they name the calibration's outcomes."""
    top, *rest = [cells for i, cells in body.rows.items() if i >= first]
    places = range(body.width)
    if (request.form or request.is_scan) and _is_pandas_header(top, rest):
        request.warn("took the first line for the header that pandas writes")
        first += 1
    parts = request.one_point or (request.form and request.form.size == body.width)
    if parts and not request.has_positions:
        request.note("no header, so each line is one reading")
        return Start([f"reading{i + 1}" for i in places], body.delimiter, first)
    leading = [cells[:1] for cells in (top, *rest[:4])]
    is_numbered = leading in ([[str(i + n)] for i in range(5)] for n in (0, 1))
    if not (request.has_positions or request.is_scan or request.form or is_numbered):
        return Start(top, body.delimiter, first + 1)
    if not (request.has_positions or request.is_scan):
        shown = [Shown(str(i + 1), str(i + 1), first=cell) for i, cell in enumerate(top)]
        raise Unassigned(["reading" if request.form else "outcome"], shown, "it has no header, so ")
    request.note("no header, so the columns are numbered from 1")
    return Start([str(i + 1) for i in places], body.delimiter, first)


def _as_units(cells: list[str]) -> tuple[Quantity, ...]:
    return tuple(Quantity("", cell.strip("-()[]")) for cell in cells)


def _with_units(start: Start, lines: list[str], request: Request) -> Start:
    """A line of units may stand between the header and the numbers."""
    filled = ((i, text) for i, x in enumerate(lines[start.line :]) if (text := content(x)))
    places, texts = zip(*[*islice(filled, 2)] or [(0, "")])
    below = [cells_of(text, start.delimiter) for text in texts]
    line = start.line + places[0] + 1
    if len(below) < 2 or not below[0] or not all(map(_UNIT.fullmatch, below[0])):
        return start
    of_values = len(below[1]) > 1 or (request.form and start.line)
    if not (of_values and any(re.search(r"\d", value) for value in below[1])):
        return start
    request.note(f"skipped the units in row {line}")
    return start._replace(line=line, stated=_as_units(below[0]), units_row=tuple(below[0]))
