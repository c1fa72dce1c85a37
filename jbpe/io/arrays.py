"""Tables from named arrays: columns of equal length, or points x shots with a θ vector."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jbpe import limits
from jbpe.errors import InputError, listing, within_limit
from jbpe.io.table import Block, Request, Table, missing

BLOCK_ROWS = 2**18


def from_columns(header: Sequence[Any], columns: Sequence[Any], item: str = "row") -> Table:
    rows = len(columns[0]) if len(columns) else 0
    within_limit("rows", rows, limits.ROWS)

    def blocks() -> Iterator[Block]:
        for first in range(0, rows, BLOCK_ROWS):
            part = [column[first : first + BLOCK_ROWS] for column in columns]
            repeats = np.ones(len(part[0]), np.int64)
            yield Block(part, repeats, lambda row, first=first: f"{item} {first + row + 1}")  # type: ignore[misc]

    return Table([str(name).strip() for name in header], blocks())


def from_arrays(given: Mapping[Any, Any], request: Request) -> Table:
    arrays = _tidy(given)
    names = list(arrays)
    roles = {role: names[found[0]] for role, found in request.roles(names).items()}
    for role, wanted in request.columns.items():
        if wanted and role not in roles:
            raise missing(role, names, wanted)
    if "total" in roles and arrays[roles["total"]].ndim == 0:
        request.total = request.total or int(arrays.pop(roles.pop("total")))
    if request.is_scan and "theta" not in roles:
        raise missing("theta", names)

    keys: dict[str, np.ndarray] = {}
    for role in ("theta", "theta2", "setting", "run"):
        if role in roles and (array := arrays[roles[role]]).ndim:
            if role == "theta" and array.ndim == 2:
                keys |= {f"theta{i + 1}": column for i, column in enumerate(array.T)}
            else:
                keys[role] = array.ravel()
    others = [n for n in arrays if n not in (roles.get(role) for role in (*keys, "theta"))]
    grids = [name for name in others if arrays[name].ndim > 1]
    lists = [name for name in others if arrays[name].ndim]
    if not keys and not grids and len(lists) == 1 and roles.keys() <= {"outcome", "total"}:
        request.columns = {}
        return from_columns(["outcome"], [arrays[lists[0]]], "entry")
    if not grids:
        lengths = {name: len(array) for name, array in arrays.items() if array.ndim == 1}
        if len({lengths[name] for name in roles.values() if name in lengths}) > 1:
            raise InputError(f"the arrays differ in length: {listing(lengths.items())}")
        rows = next((lengths[n] for n in (*roles.values(), *lengths) if n in lengths), 0)
        same = [name for name, length in lengths.items() if length == rows]
        return from_columns(same, [arrays[name] for name in same], "entry")

    named = [roles[r] for r in ("outcome", "count", "total") if roles.get(r) in grids]
    if not named and len(grids) > 1:
        raise missing("outcome", grids)
    name = (named or grids)[0]
    request.columns = {}
    if name == roles.get("count"):
        return _from_counts(keys, arrays[name], arrays.get(roles.get("outcome", "")), request)
    return _from_shots(keys, name, arrays[name], request)


def _tidy(given: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """Arrays by their last name where that is unique, without axes of length one."""
    last = [str(name).rsplit("/", 1)[-1] for name in given]
    arrays: dict[str, np.ndarray] = {}
    for short, (name, value) in zip(last, given.items()):
        try:
            array = np.asarray(value)
        except ValueError:
            raise InputError(f"{name} is ragged: its rows differ in length") from None
        if np.ma.is_masked(value):
            raise InputError(f"{name} has masked values")
        within_limit(f"values in {name}", array.size, limits.ROWS)
        array = np.atleast_1d(array.squeeze()) if array.ndim else array
        if array.dtype.names:
            arrays |= {field: array[field] for field in array.dtype.names}
        else:
            arrays[short if last.count(short) == 1 else str(name)] = array
    return arrays


def _by_point(keys: dict[str, np.ndarray], name: str, array: np.ndarray, request: Request) -> Any:
    """The array with one row for each entry of the keys; without keys, each row is a run."""
    if not keys:
        keys["run"] = np.arange(len(array))
    points = {len(column) for column in keys.values()}
    if points == {len(array)}:
        return array
    if points == {array.shape[1]}:
        request.note(f"{name} has its points along the second axis")
        return array.swapaxes(0, 1)
    sizes = listing(f"{key} has {len(column)}" for key, column in keys.items())
    raise InputError(f"{name} has shape {array.shape}, but {sizes} values")


def _from_counts(
    keys: dict[str, np.ndarray], counts: Any, outcomes: Any, request: Request
) -> Table:
    counts = _by_point(keys, "counts", counts, request)
    outcomes = np.arange(counts.shape[-1]) if outcomes is None else outcomes
    if counts.ndim != 2 or outcomes.shape != counts.shape[1:]:
        raise InputError(f"counts must be points x outcomes; got shape {counts.shape}")
    columns = [np.repeat(column, len(outcomes)) for column in keys.values()]
    columns += [np.tile(outcomes, len(counts)), counts.ravel()]
    return from_columns([*keys, "outcome", "count"], columns, "entry")


def _from_shots(keys: dict[str, np.ndarray], name: str, shots: Any, request: Request) -> Table:
    knows = request.knows_outcome
    if not keys and knows and shots.ndim == 2 and shots.size and knows("0" * shots.shape[1]):
        shots, keys = shots[None], {"run": np.zeros(1, int)}
    shots = _by_point(keys, name, shots, request)
    if shots.ndim == 3 and np.isin(shots, (0, 1)).all():
        bits = np.ascontiguousarray(shots.astype(np.uint8) + ord("0"))
        shots = bits.view(f"S{bits.shape[2]}")[..., 0]
        request.note(f"joined the last axis of {name} into bitstrings")
    if shots.ndim != 2 or not shots.size:
        raise InputError(f"{name} must be points x shots; got shape {shots.shape}")
    points, length = shots.shape
    request.note(f"{name} is {points} rows of {length} shots")

    def blocks() -> Iterator[Block]:
        for first in range(0, shots.size, BLOCK_ROWS):
            row, shot = np.divmod(np.arange(first, min(first + BLOCK_ROWS, shots.size)), length)

            def place(i: int, first: int = first) -> str:
                return f"{name}{list(divmod(first + i, length))}"

            columns = [*(column[row] for column in keys.values()), shots[row, shot]]
            yield Block(columns, np.ones(len(row), np.int64), place)

    return Table([*keys, "outcome"], blocks())
