"""Named arrays in .npz, .mat and HDF5 files. Each is read when wanted; no code is run."""

import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import IO, NamedTuple, cast

import numpy as np

from jbpe import limits
from jbpe.errors import InputError, within_limit

Arrays = dict[str, np.ndarray]
MAT_HEADER, MAT_COMPRESSED = 128, 15  # bytes, and the tag of a zlib element


class Stored(NamedTuple):
    """An array that has not been read yet."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    label: str = ""  # the name and unit in its attributes
    dimensions: tuple[str, ...] = ()  # the names of its axes, where the format has them

    def load(self, name: str) -> np.ndarray:
        size, is_text = math.prod(self.shape), self.dtype.kind in "SUO"
        within_limit(f"values in {name}", size, limits.ROWS)
        most = limits.TEXT_BYTES if is_text else limits.UNPACKED_BYTES
        within_limit(f"bytes in {name}", size * self.dtype.itemsize, most)
        with guarded():
            return self.read()


def in_memory(array: np.ndarray, label: str = "", dimensions: tuple[str, ...] = ()) -> Stored:
    return Stored(array.shape, array.dtype, lambda: array, label, dimensions)


def label_of(attributes: Mapping[str, object]) -> str:
    """From the attributes that netCDF's conventions name."""

    def text(*keys: str) -> str:
        value = next((attributes[key] for key in keys if key in attributes), "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    unit = text("units", "unit").replace("[", "(").replace("]", ")")
    return text("long_name") + (f" [{unit}]" if unit else "")


@contextmanager
def guarded() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except (
        BaseException
    ) as error:  # each library has its own errors, and Rust's panic is no Exception
        raise InputError(f"the file is truncated or damaged ({error})") from None


def reader_for(head: bytes) -> Callable[[IO[bytes]], dict[str, Stored]] | None:
    """The reader for a file that starts with these bytes; None for anything else."""
    signatures: dict[bytes, Callable[[IO[bytes]], dict[str, Stored]]] = {
        b"PK\x03\x04": _list_npz,
        b"PK\x05\x06": _list_npz,
        b"\x93NUMPY": lambda file: {"shots": _list_npy(file)},
        b"\x89HDF": _list_hdf5,
        b"MATLAB 7.3 MAT": _list_mat_73,
        b"MATLAB 5.0 MAT": _list_mat,
    }
    found = next((read for start, read in signatures.items() if head.startswith(start)), None)
    return found and guarded()(found)


def read_npz(file: IO[bytes]) -> Arrays:
    """Every array of an archive that jbpe wrote."""
    with guarded():
        stored = _list_npz(file)
        size = sum(math.prod(array.shape) * array.dtype.itemsize for array in stored.values())
        within_limit("unpacked bytes", size, limits.UNPACKED_BYTES)
        return {name: array.read() for name, array in stored.items()}


def _list_npy(file: IO[bytes]) -> Stored:
    first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)

    def read() -> np.ndarray:
        if dtype.hasobject:
            raise InputError("it holds pickled Python objects, which are not safe to load")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)

    return Stored(shape, dtype, read)


def _list_npz(file: IO[bytes]) -> dict[str, Stored]:
    archive = zipfile.ZipFile(file)
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError("this archive holds no arrays; unpack it, or save it as .xlsx or CSV")
    return {name.removesuffix(".npy"): _list_npy(archive.open(name)) for name in members}


def _list_mat(file: IO[bytes]) -> dict[str, Stored]:
    from scipy.io.matlab import loadmat, varmats_from_mat, whosmat  # slow to import

    found: dict[str, Stored] = {}

    def read(name: str, part: IO[bytes]) -> object:
        return loadmat(part, simplify_cells=True)[name]

    def collect(name: str, value: object) -> None:
        if isinstance(value, dict):
            for key, member in value.items():
                collect(f"{name}/{key}", member)
        else:
            found[name] = in_memory(as_array(value))

    for name, part in varmats_from_mat(file):
        try:
            ((_, shape, kind),) = whosmat(part)
        except (TypeError, ValueError):  # a MATLAB object, such as a string, holds no scan
            continue
        if kind in ("struct", "cell", "char"):
            within_limit(f"bytes in {name}", _unpacked_size(part.getvalue()), limits.TEXT_BYTES)
            collect(name, read(name, part))
        elif name and not name.startswith("__") and kind not in ("opaque", "function", "object"):
            load = partial(lambda *which: np.asarray(read(*which)), name, part)
            found[name] = Stored(shape, np.dtype(float), load)
    return found


def as_array(value: object) -> np.ndarray:
    """A ragged value becomes an array that is refused only if it is used."""
    try:
        return np.asarray(value)
    except ValueError:
        return np.fromiter(cast(Iterable[object], value), object)


def _unpacked_size(variable: bytes) -> int:
    tag = ("<" if variable[MAT_HEADER - 2 : MAT_HEADER] == b"IM" else ">") + "II"
    kind, size = struct.unpack_from(tag, variable, MAT_HEADER)
    if kind == MAT_COMPRESSED:
        _, size = struct.unpack(tag, zlib.decompressobj().decompress(variable[MAT_HEADER + 8 :], 8))
    return size


def _list_mat_73(file: IO[bytes]) -> dict[str, Stored]:
    """MATLAB writes its arrays by column, and a complex number as two fields."""

    def read(array: Stored) -> np.ndarray:
        values = array.read().T
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    return {
        name: Stored(
            array.shape[::-1],
            np.dtype(complex) if array.dtype.names else array.dtype,
            partial(read, array),
        )
        for name, array in _list_hdf5(file).items()
        if not name.startswith("#")
    }


def _list_hdf5(file: IO[bytes]) -> dict[str, Stored]:
    import h5py

    def read(dataset: h5py.Dataset) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise InputError("its data lie in other files; copy them into one file")
        values, attributes = np.asarray(dataset[()]), dataset.attrs
        if "_FillValue" in attributes and (lost := values == attributes["_FillValue"]).any():
            values = np.where(lost, np.nan, values)
        if "scale_factor" in attributes or "add_offset" in attributes:
            values = values * attributes.get("scale_factor", 1.0) + attributes.get(
                "add_offset", 0.0
            )
        return values

    found: dict[str, Stored] = {}

    def visit(name: str, item: object) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        if b"not a netCDF variable" in np.bytes_(item.attrs.get("NAME", b"")):
            return
        scales = [axis[0].name for axis in item.dims if len(axis)] if item.shape else []
        dimensions = (
            (item.name,) if item.is_scale else tuple(scales) if len(scales) == item.ndim else ()
        )
        found[name] = Stored(
            item.shape, item.dtype, partial(read, item), label_of(item.attrs), dimensions
        )

    h5py.File(file, "r").visititems(visit)
    return found
