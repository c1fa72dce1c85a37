"""Classic netCDF, which is not compressed: its size is what it takes in memory."""

import io
from functools import partial
from typing import IO, Any

import numpy as np

from jbpe import limits
from jbpe.data.frames import stated_in
from jbpe.errors import within_limit
from jbpe.io.stored import Arrays, Stored, decoded

MAGIC = (b"CDF\x01", b"CDF\x02")


class _Checked(io.BytesIO):
    """SciPy asks for as many bytes as the header declares, before it knows that they are there."""

    def read(self, size: int | None = -1) -> bytes:
        within_limit("bytes in an array", size or 0, limits.UNPACKED_BYTES)
        return super().read(size)


def read(file: IO[bytes]) -> Arrays:
    from scipy.io import netcdf_file  # slow to import

    within_limit("unpacked bytes", file.seek(0, 2), limits.UNPACKED_BYTES)
    file.seek(0)
    arrays = {}
    for name, variable in netcdf_file(_Checked(file.read()), mmap=False).variables.items():
        values, attributes, dimensions = variable.data, variable._attributes, variable.dimensions
        if values.dtype.kind == "S" and values.ndim > 1:  # the last axis runs along each string
            values = values.view(f"S{values.shape[-1]}")[..., 0]
            dimensions = dimensions[:-1]
        load = partial(_values, values, attributes)
        arrays[name] = Stored(values.shape, values.dtype, load, stated_in(attributes), dimensions)
    return arrays


def _values(values: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    return decoded(values.astype(values.dtype.newbyteorder("=")), attributes)
