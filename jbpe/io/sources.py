"""Tell what an input is by its content, and hand it to the right reader."""

import io
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import cast

from jbpe.errors import InputError, naming
from jbpe.io import delimited, dictionaries, frames, text
from jbpe.io.archives import reader_for
from jbpe.io.arrays import from_arrays, from_values
from jbpe.io.store import HEADER
from jbpe.io.table import Request, Table

Source = object  # a path, a data frame, an xarray object, an array, or nested mappings and lists

_JSON = re.compile(r'\s*(\{|\[\s*[\[{"\d\]-])')
_AROUND_JSON = re.compile(r"^(#|//|```).*", re.MULTILINE)  # no line of JSON starts so
HEAD = 256  # bytes by which a format is told


@contextmanager
def opened(source: Source, request: Request) -> Iterator[Table]:
    """The source as a table. An error raised within names the file."""
    if not isinstance(source, str | os.PathLike):
        yield _checked(_from_object(source, request), request)
        return
    with naming("standard input" if source == "-" else source), ExitStack() as stack:
        raw = sys.stdin.buffer if source == "-" else stack.enter_context(Path(source).open("rb"))
        file = cast(io.BufferedReader, raw)
        if not hasattr(file, "peek"):
            file = io.BufferedReader(file)
        yield _checked(_from_file(file, file.peek(HEAD)[:HEAD], request), request)


def _checked(table: Table, request: Request) -> Table:
    if request.table is not None and not request.has_tables:
        raise InputError("it holds one table, so leave out --table")
    return table


def _from_file(file: io.BufferedReader, head: bytes, request: Request) -> Table:
    if head.startswith(frames.PARQUET):
        return frames.read_parquet(file)
    if read := reader_for(head):
        whole = file if file.seekable() else io.BytesIO(file.read())
        if head.startswith(b"PK") and frames.is_spreadsheet(whole):
            sheet = frames.read_sheet(whole, request)
            return delimited.read_table(text.whole_lines(sheet), request)
        if HEADER in (arrays := read(whole)):
            raise InputError(
                f"this is a saved calibration, not {'a scan' if request.is_scan else 'shots'}"
            )
        return from_arrays(arrays, request)
    pieces = text.pieces(file, head, request)
    first = next(pieces, "")
    if _JSON.match(_AROUND_JSON.sub("", first[:100_000])):
        return dictionaries.from_nested(
            dictionaries.parse(chain([_AROUND_JSON.sub("", first)], pieces)), request
        )
    return delimited.read_table(text.whole_lines(chain([first], pieces)), request)


def _from_object(source: Source, request: Request) -> Table:
    if hasattr(source, "coords") and hasattr(source, "dims"):
        return from_arrays(frames.from_xarray(source), request)
    if hasattr(type(source), "columns"):
        return frames.from_frame(source)
    if getattr(source, "name", None) == "count" and hasattr(source, "to_dict"):  # of value_counts
        source = source.to_dict()
    if isinstance(source, Mapping | list | tuple):
        return dictionaries.from_nested(source, request)
    if hasattr(source, "__array__"):
        return from_values({"shots": source}, request)
    raise InputError(
        f"source must be a path, a data frame or a mapping of arrays; got {type(source).__name__}"
    )
