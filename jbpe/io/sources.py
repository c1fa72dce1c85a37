"""Tell what an input is by its content, and hand it to the right reader."""

import io
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from jbpe.errors import InputError, naming
from jbpe.io import delimited, dictionaries, text
from jbpe.io.archives import reader_for
from jbpe.io.arrays import from_arrays, from_columns
from jbpe.io.store import HEADER
from jbpe.io.table import Request, Table

_JSON = re.compile(r'\s*(\{|\[\s*[\[{"\d\]-])')
_AROUND_JSON = re.compile(r"^(#|//|```).*", re.MULTILINE)  # no line of JSON starts so


@contextmanager
def opened(source: Any, request: Request) -> Iterator[Table]:
    """The source as a table. An error raised within names the file."""
    if not isinstance(source, str | os.PathLike):
        yield _from_object(source, request)
        return
    with naming("standard input" if source == "-" else source), ExitStack() as stack:
        file: Any = (
            sys.stdin.buffer if source == "-" else stack.enter_context(Path(source).open("rb"))
        )
        if not hasattr(file, "peek"):
            file = io.BufferedReader(file)
        head = file.peek(256)[:256]
        if read := reader_for(head):
            arrays = read(file if file.seekable() else io.BytesIO(file.read()))
            if HEADER in arrays:
                wanted = "a scan" if request.is_scan else "shots"
                raise InputError(f"this is a saved calibration, not {wanted}")
            yield from_arrays(arrays, request)
            return
        pieces = text.pieces(file, head, request)
        first = next(pieces, "")
        if _JSON.match(bare := _AROUND_JSON.sub("", first)):
            yield dictionaries.from_nested(dictionaries.parse(chain([bare], pieces)), request)
        else:
            yield delimited.read_table(text.line_blocks(chain([first], pieces)), request)


def _from_object(source: Any, request: Request) -> Table:
    if hasattr(source, "columns"):
        if any(getattr(getattr(source, "index", None), "names", ())):
            source = source.reset_index()
        names = list(source.columns)
        if len(set(names)) < len(names):
            raise InputError("the data frame has two columns of one name")
        return from_columns(names, [np.asarray(source[name]) for name in names])
    if isinstance(source, Mapping | list | tuple):
        return dictionaries.from_nested(source, request)
    if hasattr(source, "__array__"):
        return from_arrays({"shots": source}, request)
    raise InputError(
        f"source must be a path, a data frame or a mapping of arrays; got {type(source).__name__}"
    )
