"""Unroll arrays of points x shots, outcomes or parts into the rows of a table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jbpe.data.quantity import Quantity
from jbpe.errors import InputError, listing
from jbpe.io.request import THETAS, Request
from jbpe.io.table import BLOCK_ROWS, Block, Table, from_columns


class NamedArray(NamedTuple):
    name: str
    values: np.ndarray
    stated: Quantity = Quantity("", "")

    def of(self, values: np.ndarray) -> "NamedArray":
        return self._replace(values=values)


Keys = dict[str, NamedArray]  # by role: what is the same all along a row of the grid


def as_keys(given: Keys) -> Keys:
    """A θ of points x parameters is several."""
    keys = {role: key.of(key.values.ravel()) for role, key in given.items()}
    if "theta" in given and given["theta"].values.ndim == 2:
        columns = given["theta"].values.T
        if len(columns) > len(THETAS):
            raise InputError(f"theta has {len(columns)} columns; the limit is {len(THETAS)}")
        keys |= {
            role: NamedArray(f"theta{i + 1}", x) for i, (role, x) in enumerate(zip(THETAS, columns))
        }
    return keys


def as_table(columns: Sequence[NamedArray]) -> Table:
    names, values, stated = zip(*columns) if columns else ((), (), ())
    return from_columns(names, values, "entry")._replace(stated=stated)


def _with_roles(keys: Keys, repeats: int, **data: Sequence[NamedArray]) -> Table:
    by_role = {role: [key.of(np.repeat(key.values, repeats))] for role, key in keys.items()} | data
    table = as_table([column for of_role in by_role.values() for column in of_role])
    return table._replace(columns={r: [c.name for c in of_role] for r, of_role in by_role.items()})


def _is_mesh(keys: Keys, array: np.ndarray) -> bool:
    """Whether each key runs along an axis of its own."""
    sizes = tuple(len(key.values) for key in keys.values())
    is_distinct = all(len(np.unique(key.values)) == len(key.values) for key in keys.values())
    return bool(keys) and is_distinct and array.shape[: len(keys)] == sizes


def _by_point(keys: Keys, grid: NamedArray, request: Request) -> tuple[Keys, np.ndarray]:
    """The grid with one row for each entry of the keys; without keys, each row is a run."""
    array = grid.values
    keys = keys or {"run": NamedArray("run", np.arange(len(array)))}
    sizes = tuple(len(key.values) for key in keys.values())
    if len(keys) > 1 and _is_mesh(keys, array):
        request.note(f"{grid.name} is a grid over {listing(keys)}")
        mesh = np.meshgrid(*(key.values for key in keys.values()), indexing="ij")
        keys = {role: key.of(x.ravel()) for (role, key), x in zip(keys.items(), mesh)}
        return keys, array.reshape(-1, *array.shape[len(sizes) :])
    if set(sizes) == {len(array)}:
        return keys, array
    if along := [axis for axis, size in enumerate(array.shape) if set(sizes) == {size}]:
        request.note(f"{grid.name} has its points along axis {along[0] + 1}")
        return keys, np.moveaxis(array, along[0], 0)
    given = listing(f"{key} has {size}" for key, size in zip(keys, sizes))
    raise InputError(f"{grid.name} has shape {array.shape}, but {given} values")


def from_counts(
    keys: Keys, role: str, grid: NamedArray, outcomes: np.ndarray | None, request: Request
) -> Table:
    keys, counts = _by_point(keys, grid, request)
    if outcomes is None and request.outcomes:
        outcomes = np.fromiter(request.outcomes, object)
        request.note("the columns of the counts are in the calibration's order")
    outcomes = np.arange(counts.shape[-1]) if outcomes is None else outcomes
    if not outcomes.ndim and outcomes.dtype.kind == "U":  # MATLAB's 'ge' is a row of letters
        outcomes = np.array([*str(outcomes)])
    if counts.ndim != 2 or outcomes.shape != counts.shape[1:]:
        raise InputError(
            f"counts must be points x {len(outcomes)} outcomes; got shape {counts.shape}"
        )
    labels = NamedArray("outcome", np.tile(outcomes, len(counts)))
    return _with_roles(keys, len(outcomes), outcome=[labels], **{role: [grid.of(counts.ravel())]})


def from_readings(
    keys: Keys,
    parts: Sequence[NamedArray],
    errors: Sequence[NamedArray],
    request: Request,
    *,
    are_repeats: bool,
) -> Table:
    """Each of several arrays is one part. A lone array may hold all parts, on its last axes,
    unless the file has named that as an axis of repeats."""
    name = parts[0].name
    rank = 0 if are_repeats else _rank_of_reading(keys, parts, request)
    if not keys and parts[0].values.ndim <= 1 + rank:
        if parts[0].values.ndim == rank:  # one reading
            parts, errors = ([x.of(x.values[None]) for x in arrays] for arrays in (parts, errors))
        repeats = 1
    else:
        by_point = [_by_point(keys, part, request) for part in parts]
        keys, first = by_point[0]
        parts = [part.of(values) for part, (_, values) in zip(parts, by_point)]
        repeats = first.shape[1] if first.ndim > 1 + rank else 1
        if first.ndim > 1 + rank:
            request.note(f"{name} is {len(first)} rows of {repeats} readings")
            parts, errors = (
                [x.of(x.values.reshape(-1, *x.values.shape[2:])) for x in arrays]
                for arrays in (parts, errors)
            )
        elif rank:
            request.note(f"each row of {name} is one reading; --outcome-column takes it as repeats")
    if any(x.values.shape[:1] != parts[0].values.shape[:1] for x in errors):
        raise InputError(f"{errors[0].name} must have one value for each reading")
    return _with_roles(keys, repeats, reading=parts, error=errors)


def _rank_of_reading(keys: Keys, parts: Sequence[NamedArray], request: Request) -> int:
    """How many of an array's last axes make one reading."""
    values, form = parts[0].values, request.form
    leading = len(keys) if _is_mesh(keys, values) else 1
    if len(parts) > 1:
        return max(values.ndim - leading - 1, 0)
    if form:
        size = form.size // (1 + (values.dtype.kind == "c"))
        ranks = [
            n for n in range(values.ndim + 1) if np.prod(values.shape[values.ndim - n :]) == size
        ]
        if not ranks:
            form.parts(np.zeros(values.shape, values.dtype))  # which refuses it
        return ranks[0]
    if not keys:
        return values.ndim - 1
    rest = values.ndim - leading
    if not _is_mesh(keys, values) and len({len(key.values) for key in keys.values()}) == 1:
        rows = np.column_stack([key.values for key in keys.values()])
        if len(np.unique(rows, axis=0)) < len(rows):
            return rest  # θ repeats, so each row is one reading
    return rest - (rest > 1 or (rest == 1 and values.dtype.kind == "c"))


def _expects_bits(request: Request, shots: np.ndarray) -> bool:
    """Are the calibration's outcomes strings of so many bits? Only a leading zero shows it."""
    width = shots.shape[1]
    padded = (str(x) for x in request.outcomes if str(x).startswith("0"))
    if any(len(text) == width and not text.strip("01") for text in padded):
        return True
    return bool(request.knows_outcome and request.knows_outcome("0" * width))


def from_shots(keys: Keys, grid: NamedArray, request: Request) -> Table:
    name, shots = grid.name, grid.values
    if not keys and shots.ndim == 1:
        return _with_roles({}, 1, outcome=[grid])
    if not keys and shots.ndim == 2 and shots.size and _expects_bits(request, shots):
        grid = grid.of(shots[None])
        keys = {"run": NamedArray("run", np.zeros(1, int))}
    keys, shots = _by_point(keys, grid, request)
    if shots.ndim == 3 and np.isin(shots, (0, 1)).all():
        bits = np.ascontiguousarray(shots.astype(np.uint8) + ord("0"))
        shots = bits.view(f"S{bits.shape[2]}")[..., 0]
        request.note(f"joined the last axis of {name} into bitstrings")
    if shots.ndim < 2 or not shots.size:
        raise InputError(f"{name} must be points x shots; got shape {shots.shape}")
    points, length = shots.shape[:2]
    request.note(f"{name} is {points} rows of {length} shots")

    def blocks() -> Iterator[Block]:
        for first in range(0, points * length, BLOCK_ROWS):
            stop = min(first + BLOCK_ROWS, points * length)
            row, shot = np.divmod(np.arange(first, stop), length)

            def place(i: int, first: int = first) -> str:
                return f"{name}{list(divmod(first + i, length))}"

            yield Block([*(key.values[row] for key in keys.values()), shots[row, shot]], place)

    role = "outcome" if shots.ndim == 2 else "reading"
    return _with_roles(keys, 1, **{role: [grid]})._replace(blocks=blocks())
