"""Tell what an input is by its content, and hand it to the right reader."""

import io
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, cast

from jbpe import limits
from jbpe.data.frames import columns_of, is_frame
from jbpe.data.quantity import Quantity
from jbpe.errors import InputError, naming, within_limit
from jbpe.io import delimited, dictionaries, frames, text
from jbpe.io.arrays import from_arrays
from jbpe.io.formats import (
    compressed,
    folder,
    hdf5,
    matlab,
    netcdf3,
    numpy_files,
    spreadsheet,
    sqlite,
    tdms,
)
from jbpe.io.request import Request
from jbpe.io.store import HEADER
from jbpe.io.stored import Arrays, guarded, in_memory
from jbpe.io.table import Table

Source = object  # a path, a data frame, an xarray object, an array, or nested mappings and lists
Reader = Callable[[IO[bytes]], Arrays]

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
READERS: dict[bytes | tuple[bytes, ...], Reader] = {
    numpy_files.MAGIC: numpy_files.read_npy,
    hdf5.MAGIC: hdf5.read,
    netcdf3.MAGIC: netcdf3.read,
    matlab.MAGIC_5: matlab.read_5,
    matlab.MAGIC_73: matlab.read_73,
    tdms.MAGIC: tdms.read,
}
_JSON = re.compile(r'\s*(\{|\[\s*[\[{"\d\]-])')
_AROUND_JSON = re.compile(r"^(#|//|```).*", re.MULTILINE)  # no line of JSON starts so
HEAD = 256  # bytes by which a format is told
DEEPEST = 2  # archives within each other


@contextmanager
def opened(source: Source, request: Request) -> Iterator[Table]:
    """The source as a table. An error raised within names the file."""
    if not isinstance(source, str | os.PathLike):
        yield _from_object(source, request)
        return
    with naming("standard input" if source == "-" else source), ExitStack() as stack:
        if source != "-" and (root := Path(source)).is_dir():
            names = [p.relative_to(root).as_posix() for p in root.rglob("*") if p.is_file()]
            opener = partial(_member, lambda name: (root / name).open("rb"), 1)
            yield folder.read(folder.data_files(names), opener, request)
            return
        raw = sys.stdin.buffer if source == "-" else stack.enter_context(Path(source).open("rb"))
        yield _from_file(raw, request, 0)


@contextmanager
def _member(
    open_file: Callable[[str], IO[bytes]], depth: int, name: str, request: Request
) -> Iterator[Table]:
    with open_file(name) as file:
        yield _from_file(file, request, depth)


def _from_file(raw: IO[bytes], request: Request, depth: int) -> Table:
    within_limit("archives within each other", depth, DEEPEST)
    file = cast(io.BufferedReader, raw if hasattr(raw, "peek") else io.BufferedReader(raw))
    head = file.peek(HEAD)[:HEAD]
    if inner := compressed.unpacked(file, head):
        return _from_file(inner, request, depth + 1)
    if head.startswith(frames.PARQUET):
        request.require_one_table()
        return frames.read_parquet(_seekable(file))
    if head.startswith(ZIP):
        return _from_zip(_seekable(file), request, depth)
    if head.startswith(sqlite.MAGIC):
        with guarded():
            arrays = sqlite.read(_seekable(file), request)
        return from_arrays(arrays, replace(request, table=None))
    if read := _reader_for(file, head):
        with guarded():
            arrays = read(_seekable(file))
        return from_arrays(arrays, request)
    pieces = text.pieces(file, head, request)
    first = next(pieces, "")
    if _JSON.match(_AROUND_JSON.sub("", first[:100_000])):
        value = dictionaries.parse(chain([_AROUND_JSON.sub("", first)], pieces))
        return dictionaries.from_nested(value, request)
    request.require_one_table()
    return delimited.read_table(chain([first], pieces), request)


def _reader_for(file: io.BufferedReader, head: bytes) -> Reader | None:
    if reader := next((read for magic, read in READERS.items() if head.startswith(magic)), None):
        return reader
    if matlab.is_version_4(head):
        return matlab.read_4
    return hdf5.read if file.seekable() and not file.tell() and hdf5.has_user_block(file) else None


def _seekable(file: io.BufferedReader) -> IO[bytes]:
    """A pipe, or what is being unpacked, is held in memory."""
    if file.seekable():
        return file
    whole = io.BytesIO()
    while piece := file.read(text.BLOCK_CHARACTERS):
        within_limit("unpacked bytes", whole.tell() + len(piece), limits.HELD_BYTES, "unpack it")
        whole.write(piece)
    whole.seek(0)
    return whole


def _from_zip(file: IO[bytes], request: Request, depth: int) -> Table:
    with guarded():
        archive = zipfile.ZipFile(file)
        names = folder.data_files(archive.namelist())
    if spreadsheet.WORKBOOK in names:
        return delimited.read_table(iter([spreadsheet.as_text(file, request)]), request)
    is_zip = str(getattr(file, "name", "")).endswith(".zip") and "theta.npy" not in names
    if names and (is_zip or not any(name.endswith(".npy") for name in names)):
        size = sum(archive.getinfo(name).file_size for name in names)
        within_limit("unpacked bytes", size, limits.UNPACKED_BYTES)

        def open_file(name: str) -> IO[bytes]:
            with guarded():
                return io.BufferedReader(compressed.Limited(archive.open(name)))

        if len(names) == 1:
            return _from_file(open_file(names[0]), request, depth + 1)
        if not all(name.endswith(".npy") for name in names) or all(map(folder.has_number, names)):
            return folder.read(names, partial(_member, open_file, depth + 1), request)
    with guarded():
        arrays = numpy_files.list_npz(archive)
    if HEADER in arrays:
        raise InputError(
            f"this is a saved calibration, not {'a scan' if request.is_scan else 'shots'}"
        )
    return from_arrays(arrays, request)


def _from_object(source: Source, request: Request) -> Table:
    if hasattr(source, "coords") and hasattr(source, "dims"):
        return from_arrays(frames.from_xarray(source), request)
    if is_frame(source):
        request.require_one_table()
        return frames.from_frame(source)
    if getattr(source, "name", None) == "count" and hasattr(source, "to_dict"):  # of value_counts
        source = source.to_dict()
    if isinstance(source, Mapping | list | tuple):
        return dictionaries.from_nested(source, request)
    if hasattr(source, "__array__"):
        stated = Quantity("", "".join(column.unit for column in columns_of(source)))  # a series
        return from_arrays({"shots": in_memory(source)._replace(stated=stated)}, request)
    raise InputError(
        f"source must be a path, a data frame or a mapping of arrays; got {type(source).__name__}"
    )
