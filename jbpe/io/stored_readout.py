"""A calibration's model of readings as JSON and plain arrays, and back."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from jbpe.calibration.readout.densities import Cells, Classified, QuasiLikelihood, Readout, Student
from jbpe.calibration.readout.features import Expansion, FeatureMap
from jbpe.data.readings import Form
from jbpe.io.archives import Arrays

# The names of these classes and of their fields are part of the file format.
KINDS = {
    kind.__name__: kind
    for kind in (Readout, Form, Student, QuasiLikelihood, Cells, Classified, FeatureMap, Expansion)
}


def pack(value: object, arrays: Arrays) -> object:
    """Arrays move into `arrays`, and leave their names."""
    if is_dataclass(value):
        packed = {field.name: pack(getattr(value, field.name), arrays) for field in fields(value)}
        return {"kind": type(value).__name__, "fields": packed}
    if isinstance(value, np.ndarray):
        arrays[name := f"readout{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, tuple):
        return [pack(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: object, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return tuple(_unpack(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        if not np.isfinite(array := arrays[value["array"]]).all():
            raise ValueError("readout")
        return array
    return KINDS[value["kind"]](
        **{key: _unpack(item, arrays) for key, item in value["fields"].items()}
    )


def unpack(value: object, arrays: Arrays, settings: int, cells: int) -> Readout:
    """One trial reading shows whether the shapes agree."""
    readout = _unpack(value, arrays)
    if len(readout.densities) != settings or {readout.low.shape, readout.high.shape} != {
        (readout.form.size,)
    }:
        raise ValueError("readout")
    for density in readout.densities:
        with np.errstate(all="ignore"):
            log = density.each(density.features(np.ones((1, readout.form.size))))
        if log.shape != (1, cells) or np.isnan(log).any():
            raise ValueError("readout")
    return readout
