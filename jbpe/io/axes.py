"""An axis or a column that labels sensors, such as `qubit`. Its rows are never pooled."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from jbpe.data import labels
from jbpe.errors import InputError, Unclear, listing
from jbpe.io import roles, vocabulary
from jbpe.io.cells import Column
from jbpe.io.request import Request
from jbpe.io.roles import Roles
from jbpe.io.stored import Arrays, Stored
from jbpe.io.table import Block, Table

MOST_SENSORS = 16  # with more values, a column called "detector" is its reading


def _unknown(name: str, wanted: object, known: list[labels.Label]) -> InputError:
    return InputError(f"{name} has no {wanted!r} to select; it has {listing(known)}")


def selected_arrays(arrays: Arrays, select: Mapping[str, object]) -> tuple[Arrays, list[str]]:
    """At one label of each of these axes; and the names that were axes."""
    axes = [name for name in select if any(name in x.dimensions for x in arrays.values())]
    for name in axes:
        size = next(
            x.shape[x.dimensions.index(name)] for x in arrays.values() if name in x.dimensions
        )
        along = arrays[name].load(name) if name in arrays else range(size)
        known = [*map(labels.canonical, along)]
        if (wanted := labels.canonical(select[name])) not in known:
            raise _unknown(name, wanted, known)
        at = partial(_at, name, known.index(wanted))
        arrays = {path: at(path, array) for path, array in arrays.items() if path != name}
    return arrays, axes


def _at(name: str, place: int, path: str, array: Stored) -> Stored:
    if name not in array.dimensions:
        return array
    axis = array.dimensions.index(name)
    return array._replace(
        shape=array.shape[:axis] + array.shape[axis + 1 :],
        dimensions=array.dimensions[:axis] + array.dimensions[axis + 1 :],
        read=lambda: np.asarray(array.load(path).take(place, axis)),
    )


def selected_rows(table: Table, request: Request) -> Table:
    """Those with the wanted label in each of the columns that are selected by."""

    def kept(blocks: Iterator[Block], index: int, wanted: labels.Label) -> Iterator[Block]:
        known: dict[labels.Label, int] = {}
        for block in blocks:
            codes = Column(block, index, table.header[index], table.delimiter).codes(known)
            if (is_wanted := codes == known.get(wanted, -1)).any():
                yield block.select(is_wanted)
        if wanted not in known:
            raise _unknown(table.header[index], wanted, [*known])

    blocks = table.blocks
    for name, label in request.select.items():
        request.note(f"only {name} = {label}")
        if name in table.selected:
            continue
        if not (columns := roles.matches(name, table.header)):
            raise InputError(
                f"no axis or column {name!r} to select by; found {listing(table.header)}"
            )
        blocks = kept(blocks, columns[0], labels.canonical(label))
    return table._replace(blocks=blocks)


def is_labelled(name: str, along: np.ndarray) -> bool:
    """Whether the places along an axis are anything but repeats."""
    if (
        vocabulary.names_counter(name)
        or vocabulary.names_clock(name, "")
        or along.dtype.kind in "Mm"
    ):
        return False
    return (
        along.dtype.kind not in "iuf"
        or vocabulary.names_sensors(name)
        or (np.diff(along) != 1).any()
    )


def role_of(
    name: str, along: list[labels.Label], taken: Mapping[str, object], request: Request
) -> str:
    """In a scan, each label is a setting. In shots, it is one of those, or else a run."""
    is_setting = request.is_scan or all(map(request.knows_setting, along))
    role = "setting" if is_setting else "run"
    is_sensor = vocabulary.names_sensors(name) or labels.values(along) is None
    if role in taken or (request.references and role == "run") or not is_sensor:
        raise Unclear(
            f"{name} labels its values ({listing(along, 6)}), so they are no repeats; choose one "
            f"with --select, or name it with --{role}-column or --theta-column",
            {"select": {name: "LABEL"}},
            is_certain=False,
        )
    request.warn(f"took {name} as {role}; --select {name}={along[0]} would take one alone")
    return role


def sensor_columns(table: Table, assigned: Roles, request: Request) -> list[int]:
    """Those of a long table that are named as such an axis is, and have no role."""
    used = {index for indices in assigned.values() for index in indices}
    unassigned = {
        index: header
        for index, header in enumerate(table.header)
        if index not in used and header not in (request.wide or ())
        if not (vocabulary.names_counter(header) or vocabulary.names_clock(header, ""))
    }
    # The detector that clicked is the outcome, if no other column can be.
    needed = (request.is_scan and "theta" not in assigned) + assigned.keys().isdisjoint(roles.DATA)
    is_declined = any(request.columns.get(role) == "" for role in ("setting", "run"))
    if is_declined or (len(unassigned) <= needed and not request.wide):
        return []
    return [index for index, header in unassigned.items() if vocabulary.names_sensors(header)]


def with_sensors_apart(
    table: Table, blocks: list[Block], assigned: Roles, request: Request
) -> Roles:
    for index in sensor_columns(table, assigned, request):
        header = table.header[index]
        known: dict[labels.Label, int] = {}
        for block in blocks:
            column = Column(block, index, header, table.delimiter)
            Column(block.select(~column.missing()), index, header, table.delimiter).codes(known)
        is_whole = not any(isinstance(label, float) for label in known)
        if is_whole and 1 < len(known) <= MOST_SENSORS:
            assigned = assigned | {role_of(header, [*known], assigned, request): [index]}
    return assigned
