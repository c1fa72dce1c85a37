"""MATLAB's files: versions 4 to 7 by SciPy, and 7.3, which is HDF5, by pymatreader."""

import shutil
import struct
import tempfile
import warnings
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from jbpe import limits
from jbpe.errors import within_limit
from jbpe.io.formats import hdf5
from jbpe.io.stored import Arrays, Stored, flattened

MAGIC_5, MAGIC_73 = b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"
HEADER, COMPRESSED = 128, 15  # bytes, and the tag of a zlib element
NESTED = ("struct", "cell", "char")


def is_version_4(head: bytes) -> bool:
    """It has no signature, only a first header: a type code, a shape, a flag and a name."""
    if len(head) <= 20:
        return False
    for order in "<>":
        code, _, _, is_complex, length = struct.unpack_from(f"{order}5I", head)
        if code < 2000 and is_complex < 2 and 1 < length < 65 and head[20:21].isalpha():
            return True
    return False


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def _variable(name: str, file: IO[bytes]) -> Any:
    from scipy.io import loadmat  # slow to import

    file.seek(0)
    with warnings.catch_warnings(action="ignore"):
        return loadmat(file, simplify_cells=True, variable_names=[name])[name]


def _lazy(name: str, shape: tuple[int, ...], file: IO[bytes]) -> Stored:
    return Stored(shape, np.dtype(float), lambda: _dense(_variable(name, file)))


def read_4(file: IO[bytes]) -> Arrays:
    from scipy.io import whosmat

    return {name: _lazy(name, shape, file) for name, shape, _ in whosmat(file)}


def read_5(file: IO[bytes]) -> Arrays:
    from scipy.io.matlab import varmats_from_mat, whosmat

    arrays: Arrays = {}
    for name, part in varmats_from_mat(file):
        try:
            ((_, shape, kind),) = whosmat(part)
        except (TypeError, ValueError):  # a MATLAB object, such as a string, holds no scan
            continue
        if kind in NESTED:
            within_limit(f"bytes in {name}", _unpacked_size(part.getvalue()), limits.TEXT_BYTES)
            arrays |= flattened({name: _variable(name, part)})
        elif name and not name.startswith("__") and kind not in ("opaque", "function", "object"):
            arrays[name] = _lazy(name, shape, part)
    return arrays


def _unpacked_size(variable: bytes) -> int:
    tag = ("<" if variable[HEADER - 2 : HEADER] == b"IM" else ">") + "II"
    kind, size = struct.unpack_from(tag, variable, HEADER)
    if kind == COMPRESSED:
        _, size = struct.unpack(tag, zlib.decompressobj().decompress(variable[HEADER + 8 :], 8))
    return size


def read_73(file: IO[bytes]) -> Arrays:
    """Plain matrices, which are stored by column, stay unread until they are wanted."""
    arrays = Arrays()
    nested = set[str]()
    size = 0
    items = dict(hdf5.datasets(file))
    for name, item in items.items():
        is_text = np.bytes_(item.attrs.get("MATLAB_class", b"")) == b"char"
        if is_text or item.dtype.kind == "O" or "MATLAB_sparse" in item.parent.attrs:
            nested.add(name.partition("/")[0])
    for name, item in items.items():
        if name.startswith("#") or name.partition("/")[0] in nested:
            size += item.nbytes + 8 * int(item.parent.attrs.get("MATLAB_sparse", 0)) * item.size
        else:
            load = partial(lambda dataset: hdf5.values_of(dataset).T, item)
            arrays[name] = Stored(item.shape[::-1], item.dtype, load)
    if nested := {name for name in nested if not name.startswith("#")}:
        within_limit("bytes in cells, structs and text", size, limits.TEXT_BYTES)
        for item in items.values():
            hdf5.require_inside(item)
        values = _nested_73(file, nested)
        for name in nested & items.keys():
            if items[name].dtype.kind == "O":
                values[name] = _letters(values[name], items[name])
        arrays |= flattened(
            {k: v.toarray() if hasattr(v, "toarray") else v for k, v in values.items()}
        )
    return arrays


def _nested_73(file: IO[bytes], names: set[str]) -> dict[str, Any]:
    from pymatreader import read_mat

    # It takes only a path, and tells the version from two bytes that not every writer sets.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        with (path := Path(folder, "copy.mat")).open("wb") as copy:
            file.seek(0)
            shutil.copyfileobj(file, copy)
            copy.seek(HEADER - 4)
            copy.write(b"\x00\x02IM")
        return read_mat(path, variable_names=sorted(names))


def _letters(values: Any, cell: Any) -> Any:
    """Some writers leave out the class of a cell's text, which is then bare 16-bit codes."""
    members = [cell.file[reference] for reference in cell[()].flat]
    if all(getattr(x, "dtype", None) == np.uint16 and not x.attrs for x in members):
        return ["".join(map(chr, np.ravel(codes))) for codes in values]
    return values
