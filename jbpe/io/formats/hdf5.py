"""HDF5, and netCDF 4, which is HDF5."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from jbpe.data.frames import stated_in
from jbpe.errors import InputError
from jbpe.io.stored import Arrays, Stored, decoded

MAGIC = b"\x89HDF"
# HDF5's and netCDF's defaults, which an ADC gives too.
UNMARKED_FILLS = (0, -127, 255, -32767, 65535)


def has_user_block(file: IO[bytes]) -> bool:
    """The signature may stand at 512, 1024, 2048 ... bytes."""
    has_signature = any(file.seek(512 << n) and file.read(len(MAGIC)) == MAGIC for n in range(16))
    file.seek(0)
    return has_signature


def datasets(file: IO[bytes]) -> Iterator[tuple[str, Any]]:
    """Under each of their names. A link to another file is not followed."""
    import h5py

    root = h5py.File(file, "r")
    names = list[str]()
    root.visit_links(names.append)
    for name in names:
        if not isinstance(root.get(name, getlink=True), h5py.ExternalLink):
            item = root.get(name)
            if isinstance(item, h5py.Dataset) and item.shape is not None and item.file == root:
                yield name, item


def require_inside(dataset: Any) -> None:
    if dataset.external or dataset.is_virtual:
        raise InputError("its data lie in other files; copy them into one file")


def values_of(dataset: Any) -> np.ndarray:
    require_inside(dataset)
    attributes, fill = dict(dataset.attrs), dataset.fillvalue
    if dataset.dtype.kind in "iuf" and fill not in UNMARKED_FILLS:
        attributes.setdefault("_FillValue", fill)  # HDF5's own, where nothing was written
    return decoded(np.asarray(dataset[()]), attributes)


def read(file: IO[bytes]) -> Arrays:
    arrays = {}
    for name, item in datasets(file):
        if "not a netCDF variable" in str(item.attrs.get("NAME", "")):
            continue
        scales = [axis[0].name for axis in item.dims if len(axis)] if item.shape else []
        if len(scales) != item.ndim:
            scales = []
        paths = [item.name] if item.is_scale else scales
        dimensions = tuple(path.rpartition("/")[2] for path in paths)
        load = partial(values_of, item)
        arrays[name] = Stored(item.shape, item.dtype, load, stated_in(item.attrs), dimensions)
    return arrays
