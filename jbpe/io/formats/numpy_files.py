""".npy and .npz files. No code is run."""

import math
import zipfile
from typing import IO

import numpy as np

from jbpe import limits
from jbpe.errors import InputError, within_limit
from jbpe.io.stored import Arrays, Stored, guarded

MAGIC = b"\x93NUMPY"
PIECE = 2**20  # bytes


def read_npy(file: IO[bytes]) -> Arrays:
    return {"shots": _array(file)}


def _array(file: IO[bytes]) -> Stored:
    first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)

    def read() -> np.ndarray:
        if dtype.hasobject:
            raise InputError("it holds pickled Python objects, which are not safe to load")
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
        while isinstance(file, zipfile.ZipExtFile) and file.read(PIECE):
            pass  # its checksum is tested at its end
        return array

    return Stored(shape, dtype, read)


def list_npz(archive: zipfile.ZipFile) -> Arrays:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError("this archive holds no arrays, and no other file")
    arrays = {name.removesuffix(".npy"): _array(archive.open(name)) for name in members}
    return {name: array._replace(own_name=name) for name, array in arrays.items()}


def read_npz(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Every array of an archive that jbpe wrote, once all of it has passed its checksums."""
    with guarded():
        archive = zipfile.ZipFile(file)
        size = sum(member.file_size for member in archive.infolist())
        within_limit("unpacked bytes", size, limits.UNPACKED_BYTES, "it may be damaged")
        if damaged := archive.testzip():
            raise InputError(f"the file is damaged: {damaged} fails its checksum")
        stored = list_npz(archive)
        size = sum(math.prod(array.shape) * array.dtype.itemsize for array in stored.values())
        within_limit("unpacked bytes", size, limits.UNPACKED_BYTES)
        return {name: array.read() for name, array in stored.items()}
