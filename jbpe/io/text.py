"""Lines of text, from bytes in any usual encoding, a block at a time."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from jbpe import limits
from jbpe.errors import InputError, within_limit
from jbpe.io.table import Request

BLOCK_CHARACTERS = 2**21
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    for name, first in (("utf-16-le", 1), ("utf-16-be", 0)):
        if head[first::2].count(0) > len(head) / 4 and 0 not in head[1 - first :: 2]:
            return name
    return "utf-8"


def pieces(file: IO[bytes], head: bytes, request: Request) -> Iterator[str]:
    """The decoded text, with every line ending as a newline."""
    encoding = request.encoding or _encoding(head)
    errors = "surrogateescape" if encoding == "utf-8" and not request.encoding else "strict"
    try:
        stream = io.TextIOWrapper(file, encoding, errors)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    try:
        while text := stream.read(BLOCK_CHARACTERS):
            if "\0" in text:
                raise InputError("not a text table, JSON, .npz, .mat or HDF5: it holds NUL bytes")
            if not text.isascii() and _NOT_UTF8.search(text):
                request.note("not UTF-8, so read as Windows-1252; --encoding names another")
                text = _NOT_UTF8.sub(_from_windows, text)
            yield text.replace("\ufeff", "")
    except UnicodeError as error:
        raise InputError(f"not valid {encoding} text ({error})") from None
    finally:
        if not file.closed:
            stream.detach()  # the file is the caller's to close


def _from_windows(match: re.Match[str]) -> str:
    return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")


def line_blocks(text: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    """Whole lines, with the number of the first."""
    rest, number = "", 1
    for piece in text:
        *lines, rest = (rest + piece).split("\n")
        longest = max(len(rest), max(map(len, lines), default=0))
        within_limit("characters in a line", longest, limits.LINE_CHARACTERS)
        within_limit("rows", number + len(lines) - 1, limits.ROWS)
        if len(piece) < BLOCK_CHARACTERS // 2:  # the end: keep a short file in one block
            lines, rest = [*lines, rest], ""
        yield number, lines
        number += len(lines)
    if rest:
        yield number, [rest]
