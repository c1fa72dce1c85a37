"""Lines of text, from bytes in any usual encoding, a block at a time."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jbpe import limits
from jbpe.errors import InputError, within_limit
from jbpe.io.request import Request

BLOCK_CHARACTERS = 2**23
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
TAIL, LINES_COMPARED, FEWEST_COMPARED = 4000, 20, 3  # characters, and lines, before the last
_LAST_NUMBER = re.compile(r"\d(\.\d*([eE][-+]?\d*)?)?$")
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    for name, first in (("utf-16-le", 1), ("utf-16-be", 0)):
        if head[first::2].count(0) > len(head) / 4 and 0 not in head[1 - first :: 2]:
            return name
    return "utf-8"


def pieces(file: io.BufferedReader, head: bytes, request: Request) -> Iterator[str]:
    """The decoded text, with every line ending as a newline."""
    encoding = request.encoding or _encoding(head)
    errors = "surrogateescape" if encoding == "utf-8" and not request.encoding else "strict"
    try:
        stream = io.TextIOWrapper(file, encoding, errors)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)
    try:
        while text := _arrived(file, decoder) if request.live else stream.read(BLOCK_CHARACTERS):
            if "\0" in text:
                raise InputError("not a format that jbpe reads: it holds NUL bytes")
            if not text.isascii() and _NOT_UTF8.search(text):
                request.note("not UTF-8, so read as Windows-1252; --encoding names another")
                text = _NOT_UTF8.sub(_from_windows, text)
            yield text.replace("\ufeff", "")
    except UnicodeError as error:
        raise InputError(f"not valid {encoding} text ({error})") from None
    finally:
        if not file.closed:
            stream.detach()  # the file is the caller's to close


def _arrived(file: io.BufferedReader, decoder: io.IncrementalNewlineDecoder) -> str:
    """The whole lines that have come, without waiting for a full block."""
    text = ""
    while "\n" not in text and len(text) <= limits.LINE_CHARACTERS:
        data = file.read1(BLOCK_CHARACTERS)
        text += decoder.decode(data, not data)
        if not data:
            break
    return text


def _from_windows(match: re.Match[str]) -> str:
    return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")


class Lines(NamedTuple):
    first: int  # counted from 1
    size: int
    text: str


def whole_lines(text: Iterator[str], request: Request) -> Iterator[Lines]:
    rest, number, before = "", 1, ""
    for piece in text:
        end = piece.rfind("\n") + 1
        lines, rest = (rest + piece[:end], piece[end:]) if end else ("", rest + piece)
        # Every line that is too long holds one of these places.
        for place in range(0, len(lines), limits.LINE_CHARACTERS):
            stop = lines.find("\n", place)
            within_limit(
                "characters in a line",
                stop - lines.rfind("\n", 0, place) - 1,
                limits.LINE_CHARACTERS,
            )
        within_limit("characters in a line", len(rest), limits.LINE_CHARACTERS)
        if end:
            size = int(np.count_nonzero(np.frombuffer(lines.encode(), np.uint8) == ord("\n")))
            first, number = number, number + size
            within_limit("rows", number - 1, limits.ROWS)
            before = (before + lines[-TAIL:])[-TAIL:]
            yield Lines(first, size, lines)
    if rest.strip() and _is_cut(rest, before.split("\n")[1:-1]):
        request.warn(f"row {number} has no end and looks unfinished, so it was left out")
    elif rest:
        if _LAST_NUMBER.search(rest) and not request.live:
            request.note(f"row {number} has no end; if it is still being written, it may be cut")
        yield Lines(number, 1, rest + "\n")


def _is_cut(line: str, before: list[str]) -> bool:
    """Does it lack digits, or cells, that each of the lines before it has?"""

    def shape(text: str) -> tuple[int, int]:
        match = _LAST_NUMBER.search(text)
        return len(re.findall(r"[^\s,;]+", text)), len(match[1] or "") if match else -1

    usual = set(map(shape, before[-LINES_COMPARED:]))
    if len(before) < FEWEST_COMPARED or not re.match(r"\s*[-+.\d]", line):
        return False
    cells, digits = shape(line)
    broken_off = re.search(r"(\d[.eE]|\d[eE][-+]|[\s,;]-)$", line) and min(d for _, d in usual) > 1
    return bool(broken_off) or cells < min(usual)[0] or (len(usual) == 1 and digits < min(usual)[1])
