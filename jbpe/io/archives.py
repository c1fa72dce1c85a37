"""Named arrays from .npz, .mat and HDF5 files. Sizes are checked first, and no code is run."""

import math
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from jbpe import limits
from jbpe.errors import InputError, within_limit

Arrays = dict[str, np.ndarray]


def reader_for(head: bytes) -> Callable[[IO[bytes]], Arrays] | None:
    """The reader for a file that starts with these bytes; None for text."""
    signatures: dict[bytes, Callable[[IO[bytes]], Arrays]] = {
        b"PK\x03\x04": _read_npz,
        b"PK\x05\x06": _read_npz,
        b"\x93NUMPY": lambda file: {"shots": _read_npy(file)},
        b"\x89HDF": _read_hdf5,
        b"MATLAB 7.3 MAT": lambda file: {name: a.T for name, a in _read_hdf5(file).items()},
        b"MATLAB 5.0 MAT": _read_mat,
    }
    for signature, read in signatures.items():
        if head.startswith(signature):
            return _guarded(read)
    return None


def _guarded(read: Callable[[IO[bytes]], Arrays]) -> Callable[[IO[bytes]], Arrays]:
    def guarded(file: IO[bytes]) -> Arrays:
        try:
            return read(file)
        except InputError:
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise InputError(f"the file is truncated or damaged ({error})") from None

    return guarded


def _check_unpacked(size: float) -> None:
    within_limit("unpacked bytes", size, limits.UNPACKED_BYTES)


def _read_npy(file: IO[bytes]) -> np.ndarray:
    first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are not safe to load")
    _check_unpacked(math.prod(shape) * max(dtype.itemsize, 1))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_npz(file: IO[bytes]) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError("this archive holds no arrays; save a spreadsheet as CSV")
        _check_unpacked(sum(member.file_size for member in members))
        arrays = {}
        for member in members:
            with archive.open(member) as part:
                arrays[member.filename.removesuffix(".npy")] = _read_npy(part)
    return arrays


def _read_mat(file: IO[bytes]) -> Arrays:
    from scipy.io import loadmat, whosmat  # slow to import

    found = whosmat(file)
    _check_unpacked(sum(8 * math.prod(shape) for _, shape, _ in found))
    arrays = {}

    def collect(prefix: str, group: dict[str, Any]) -> None:
        for name, value in group.items():
            if isinstance(value, dict):
                collect(f"{prefix}{name}/", value)
            elif not name.startswith("__"):
                arrays[prefix + name] = np.asarray(value)

    collect("", loadmat(file, simplify_cells=True))
    return arrays


def _read_hdf5(file: IO[bytes]) -> Arrays:
    try:
        import h5py
    except ImportError:
        raise InputError("reading HDF5 needs the hdf5 extra: pip install h5py") from None
    with h5py.File(file, "r") as root:
        names: list[str] = []
        root.visit(names.append)
        sets = {name: root[name] for name in names if isinstance(root[name], h5py.Dataset)}
        _check_unpacked(sum(dataset.nbytes for dataset in sets.values() if dataset.shape))
        if any(dataset.external or dataset.is_virtual for dataset in sets.values()):
            raise InputError("its data lie in other files; copy them into one file")
        return {name: np.asarray(dataset[()]) for name, dataset in sets.items()}
