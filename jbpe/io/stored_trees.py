"""A calibration's model and its densities of readings, as JSON and plain arrays, and back."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jbpe.calibration.readout.readout import Readout
from jbpe.core.arrays import PYTREES
from jbpe.data.readings import Form
from jbpe.io.upgrade import RETIRED
from jbpe.model import model  # noqa: F401  (it registers every kind)

Arrays = dict[str, np.ndarray]
Tree = TypeVar("Tree")

# These tags and the saved names of the fields are part of the file format.
KINDS = {**PYTREES, "Form": Form}
TAGS = {kind: tag for tag, kind in KINDS.items()}


def field_names(kind: type) -> dict[str, str]:
    """From each field's name in a file to its name in the code."""
    return {field.metadata.get("saved_as", field.name): field.name for field in fields(kind)}


def pack(tree: object, arrays: Arrays, prefix: str) -> object:
    """Arrays move into `arrays`, each once, and leave their names."""
    names: dict[int, str] = {}

    def packed(value: object) -> object:
        if is_dataclass(value):
            renamed = field_names(type(value))
            packed_fields = {saved: packed(getattr(value, name)) for saved, name in renamed.items()}
            return {"kind": TAGS[type(value)], "fields": packed_fields}
        if isinstance(value, np.ndarray):
            arrays[name := names.setdefault(id(value), f"{prefix}{len(arrays)}")] = value
            return {"array": name}
        if isinstance(value, tuple):
            return [packed(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    return packed(tree)


def _unpack(value: object, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return tuple(_unpack(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        # A basis that one curve does not use has a log-weight of -inf.
        if not (arrays[value["array"]].real < np.inf).all():
            raise ValueError(value["array"])
        return arrays[value["array"]]
    saved = {name: _unpack(item, arrays) for name, item in value["fields"].items()}
    if upgrade := RETIRED.get(value["kind"]):
        return upgrade(saved)
    kind = KINDS[value["kind"]]
    names = field_names(kind)
    return kind(**{names[name]: item for name, item in saved.items()})


def unpack_readout(value: object, arrays: Arrays, settings: int, cells: int) -> Readout:
    """One trial reading shows whether the shapes agree."""
    readout = _unpack(value, arrays)
    if len(readout.densities) != settings or {readout.low.shape, readout.high.shape} != {
        (readout.form.size,)
    }:
        raise ValueError("readout")
    for density in readout.densities:
        with np.errstate(all="ignore"):
            log = density.log_prob(np.ones((1, readout.form.size)))
        if log.shape != (1, cells) or np.isnan(log).any():
            raise ValueError("readout")
    return readout


def shapes_of(tree: object) -> list[list[int]]:
    return [list(np.shape(leaf)) for leaf in jax.tree.leaves(tree)]


def _arrays_in(value: Any, arrays: Arrays) -> Iterator[np.ndarray]:
    if isinstance(value, dict) and "array" in value:
        yield arrays[value["array"]]
    elif isinstance(value, dict | list):
        for item in value["fields"].values() if isinstance(value, dict) else value:
            yield from _arrays_in(item, arrays)


def unpack(kind: type[Tree], value: object, shapes: list[list[int]], arrays: Arrays) -> Tree:
    """On a device, an index beyond an array would not fail; so every shape must be as saved."""
    found = [list(array.shape) for array in _arrays_in(value, arrays)]
    if [*filter(None, found)] != [*filter(None, shapes)]:
        raise ValueError(kind.__name__.lower())
    if not isinstance(tree := _unpack(value, arrays), kind):
        raise ValueError(kind.__name__.lower())
    return tree
