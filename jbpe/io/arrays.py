"""Tables from named arrays: one matrix, lists of one length, or points x shots with a θ vector."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jbpe import limits
from jbpe.data import labels
from jbpe.data.counts import check_table_size
from jbpe.data.names import plain_name, split_unit
from jbpe.data.quantity import Quantity
from jbpe.errors import InputError, listing, within_limit
from jbpe.io import axes, grids, roles, vocabulary
from jbpe.io.advice import Shown, Unassigned
from jbpe.io.grids import NamedArray
from jbpe.io.groups import KEY_ROLES, one_table
from jbpe.io.request import ROLES, Request
from jbpe.io.stored import Arrays, Stored, without_records
from jbpe.io.table import Table, from_columns

Assigned = dict[str, list[str]]  # the arrays of each role
MOST_COLUMNS = 64  # of a matrix that is a table; and of parts that an axis names
MOST_SHOWN_VALUES = 1_000_000  # of an array that is read only to be shown
FEWEST_POINTS = 3  # a shorter list is more likely a pair of limits than a θ


class _Arrays:
    """Without axes of length one, and with θ's axis first where the file names its axes."""

    def __init__(self, stored: Arrays) -> None:
        self.stored = stored
        self.used = set[str]()
        self.leading = list[str]()

    def shape(self, name: str) -> tuple[int, ...]:
        shape = self.stored[name].shape
        return tuple(size for size in shape if size != 1) or shape[:1]

    def of_rank(self, low: int, high: int = 99) -> list[str]:
        """Those that are still unused."""
        return [n for n in self.stored if low <= len(self.shape(n)) <= high and n not in self.used]

    def load(self, names: Sequence[str]) -> list[NamedArray]:
        """Several, if they are within the limits together."""
        sizes = [math.prod(self.stored[name].shape) for name in names]
        within_limit("values in its arrays", sum(sizes), limits.READING_VALUES)
        return [self[name] for name in names]

    def shown(self) -> list[Shown]:
        def one(name: str, stored: Stored) -> Shown:
            quantity = Quantity(split_unit(name).name, split_unit(name).unit or stored.stated.unit)
            is_small = math.prod(stored.shape) <= MOST_SHOWN_VALUES and stored.dtype.kind != "O"
            values = stored.load(name).ravel() if is_small else np.zeros(0)
            line = values[np.isfinite(values)] if values.dtype.kind in "iuf" else np.zeros(0)
            shown, shape = Shown.of(name, quantity, values, line), self.shape(name)
            return shown._replace(name=f"{shown.name} ({'x'.join(map(str, shape))})")

        return [one(*pair) for pair in self.stored.items()]

    def free_axes(self, name: str) -> list[str]:
        """Those of an array that no key runs along."""
        sizes = zip(self.stored[name].dimensions, self.stored[name].shape)
        return [axis for axis, size in sizes if size > 1 and axis not in self.leading]

    def __getitem__(self, name: str) -> NamedArray:
        self.used.add(name)
        stored = self.stored[name]
        array, dimensions = stored.load(name), stored.dimensions
        if array.dtype.kind == "O" and array.size and isinstance(array.flat[0], list | np.ndarray):
            raise InputError(f"{name} is ragged: its rows differ in length")
        places = [dimensions.index(d) for d in dict.fromkeys(self.leading) if d in dimensions]
        array = np.moveaxis(array, places, range(len(places)))
        return NamedArray(
            name, np.atleast_1d(array.squeeze()) if array.ndim else array, stored.stated
        )

    def last_axis(self, name: str) -> np.ndarray | None:
        """The labels along it, where the file has them."""
        free = self.free_axes(name)
        return self[free[-1]].values if free and free[-1] in self.of_rank(1, 1) else None


def from_arrays(given: Arrays, request: Request) -> Table:
    stored, selected = axes.selected_arrays(
        one_table(without_records(given), request), request.select
    )
    arrays = _Arrays(stored)
    table = _from_matrix(arrays, request) or _from_roles(arrays, request)
    if unused := [name for name in arrays.stored if name not in arrays.used]:
        request.note(f"ignored arrays: {listing(unused)}")
    return table._replace(selected=selected)


def _from_matrix(arrays: _Arrays, request: Request) -> Table | None:
    """A lone matrix is a table of numbered columns, unless it can be shots as they are."""
    names = [name for name in arrays.of_rank(1) if math.prod(arrays.shape(name)) > 1]
    if len(names) != 1 or len(shape := arrays.shape(names[0])) != 2 or min(shape) > MOST_COLUMNS:
        return None
    positions = {name for role in request.columns for name in request.wanted(role)} - {"1"}
    if not (request.is_scan or any(map(str.isdecimal, positions))):
        return None
    matrix = arrays[names[0]].values
    columns = matrix.T if shape[0] >= shape[1] else matrix
    request.note(f"the columns of {names[0]} are numbered from 1")
    return from_columns(range(1, len(columns) + 1), list(columns), "entry")


def _from_roles(arrays: _Arrays, request: Request) -> Table:
    names = [*arrays.stored]
    assigned = {
        r: [names[i] for i in indices] for r, indices in roles.required(names, request).items()
    }
    # A position counts among all the arrays, and not only among the table's.
    request = replace(request, columns={role: assigned.get(role, "") for role in request.columns})
    if request.is_scan and not request.wanted("time"):
        assigned.pop("time", None)  # it may be the axis of a trace; a list as long as θ comes along
    total = _one_total(arrays, assigned)
    if _are_lists(arrays, assigned, request):
        return _from_lists(arrays, assigned, request)._replace(total=total)
    if request.is_scan and "theta" not in assigned:
        assigned["theta"] = [_axis_of_grid(arrays, assigned, request)]
    return _from_grid(arrays, assigned, request)._replace(total=total)


def _one_total(arrays: _Arrays, assigned: Assigned) -> int | None:
    """A single number of shots, which then has no role among the columns."""
    name = assigned.get("total", [""])[0]
    if not name or math.prod(arrays.shape(name)) != 1 or len(arrays.stored) == 1:
        return None
    del assigned["total"]
    if not np.issubdtype((total := arrays[name].values).dtype, np.number):
        raise InputError(f"the shot total must be a number; got {total}")
    return int(total.item())


def _keys(arrays: _Arrays, assigned: Assigned) -> dict[str, str]:
    return {r: assigned[r][0] for r in KEY_ROLES if r in assigned and arrays.shape(assigned[r][0])}


def _are_lists(arrays: _Arrays, assigned: Assigned, request: Request) -> bool:
    """Whether the arrays that matter are the columns of a table. Others may be raw traces."""
    keys = [arrays.shape(name) for name in _keys(arrays, assigned).values()]
    data = [arrays.shape(name) for role in roles.DATA for name in assigned.get(role, ())]
    if any(len(shape) > 1 for shape in keys + data):
        return False
    if (
        not keys
        and len(arrays.of_rank(1)) == 1
        and assigned.keys() <= {"outcome", "total", "reading"}
    ):
        return request.is_scan  # else a lone list of shots
    if "reading" in assigned or request.wide or not arrays.of_rank(2):
        return True
    return bool(keys and data) and set(keys) == set(filter(None, data))


def _from_lists(arrays: _Arrays, assigned: Assigned, request: Request) -> Table:
    wanted = [name for arrays_of_role in assigned.values() for name in arrays_of_role]
    lengths = {name: arrays.shape(name)[0] for name in arrays.of_rank(1, 1)}
    if len(wanted_lengths := {lengths[name] for name in wanted if name in lengths}) > 1:
        raise InputError(f"the arrays differ in length: {listing(lengths.items())}")
    wanted += [name for name in lengths if plain_name(name) in ROLES["time"]]
    usual = Counter(n for n in lengths.values() if n > 1).most_common(1) or [(1, 0)]
    rows = wanted_lengths.pop() if wanted_lengths else usual[0][0]
    same = [
        name
        for name, length in lengths.items()
        if length == rows and (name in wanted or arrays.stored[name].dtype.kind != "O")
    ]
    coordinates = [name for name in same if arrays.stored[name].dimensions == (name,)]
    table = grids.as_table(arrays.load(same))
    return table._replace(columns=request.columns, coordinates=coordinates)


def _spare_lists(arrays: _Arrays, assigned: Assigned, sizes: set[int], kinds: str) -> list[str]:
    """The lists of numbers without a role, that are as long as an axis and are no counters."""
    taken = {name for arrays_of_role in assigned.values() for name in arrays_of_role}
    return [
        name
        for name in arrays.of_rank(1, 1)
        if name not in taken and arrays.shape(name)[0] in sizes
        if arrays.stored[name].dtype.kind in kinds
        if not (vocabulary.names_counter(name) or vocabulary.names_sensors(name))
    ]


def _axis_of_grid(arrays: _Arrays, assigned: Assigned, request: Request) -> str:
    """The one list that is as long as an axis of the grid, where none is called θ."""
    sizes = {size for name in arrays.of_rank(2) for size in arrays.shape(name)}
    lists = _spare_lists(arrays, assigned, {size for size in sizes if size >= FEWEST_POINTS}, "iuf")
    if len(lists) != 1:
        has_data = not assigned.keys().isdisjoint(roles.DATA)
        raise Unassigned(["theta"] if has_data else ["theta", "reading"], arrays.shown())
    request.warn(f"took {lists[0]} as theta")
    return lists[0]


def _data_of_grid(arrays: _Arrays, assigned: Assigned, request: Request) -> tuple[str, list[str]]:
    """Its role, and its arrays."""
    if "reading" in assigned:
        return "reading", assigned["reading"]
    of_shots = "reading" if request.form else "outcome"
    keys = {name for role in KEY_ROLES for name in assigned.get(role, ())}
    candidates = [name for name in arrays.of_rank(2) or arrays.of_rank(1) if name not in keys]
    for role in ("outcome", "count", "probability", "total"):
        if assigned.get(role, [""])[0] in candidates:
            return of_shots if role in ("outcome", "total") else role, assigned[role][:1]
    is_pair = vocabulary.are_quadratures(candidates)
    if is_pair or (
        len(candidates) == 1 and not _has_rival(arrays, assigned, candidates[0], request)
    ):
        role = "reading" if is_pair else of_shots
        if len(arrays.stored) > 1:
            request.warn(f"took {listing(candidates)} as {role}")
        return role, candidates
    raise Unassigned(["reading" if request.is_scan or request.form else "outcome"], arrays.shown())


def _has_rival(arrays: _Arrays, assigned: Assigned, name: str, request: Request) -> bool:
    """A matrix of fractions may be derived from lists of counts, or be traces along a list."""
    stored = arrays.stored[name]
    if stored.dtype.kind not in "fc" or not request.is_scan or stored.dimensions:
        return False
    points = (
        {arrays.shape(assigned["theta"][0])[0]} if arrays.shape(assigned["theta"][0]) else set()
    )
    counts = _spare_lists(arrays, assigned, points, "iu")
    return bool(counts or _spare_lists(arrays, assigned, set(arrays.shape(name)) - points, "iuf"))


def _labelled_axes(arrays: _Arrays, role: str, names: list[str]) -> dict[str, np.ndarray]:
    """The labels along those axes that would otherwise be repeats. The last may hold the parts."""
    free = arrays.free_axes(names[0])
    is_real = arrays.stored[names[0]].dtype.kind != "c"
    is_lone = role == "reading" and len(names) == 1 and is_real
    if role in ("count", "probability") or is_lone or len(free) > 1:
        free = free[:-1]
    along = {
        axis: arrays.stored[axis].load(axis) if axis in arrays.stored else None for axis in free
    }
    return {axis: x for axis, x in along.items() if x is not None and axes.is_labelled(axis, x)}


def _from_grid(arrays: _Arrays, assigned: Assigned, request: Request) -> Table:
    if "monitor" in assigned:
        raise InputError("a monitor needs a table, or lists of one length, with one reading a row")
    for name in (key_names := _keys(arrays, assigned)).values():
        arrays.stored[name].require_within_limits(name)
    role, names = _data_of_grid(arrays, assigned, request)
    arrays.leading = [d for name in key_names.values() for d in arrays.stored[name].dimensions]
    for axis, along in _labelled_axes(arrays, role, names).items():
        key_names[axes.role_of(axis, [*map(labels.canonical, along)], key_names, request)] = axis
        arrays.leading.append(axis)
    keys = grids.as_keys({role: arrays[name] for role, name in key_names.items()})
    for beside in sorted(assigned.keys() & {"exposure", "theta_error"}):
        recorded = arrays[assigned[beside][0]]
        points = len(next(iter(keys.values())).values) if keys else 0
        if (
            len(assigned[beside]) > 1
            or not points
            or recorded.values.shape not in ((), (1,), (points,))
        ):
            raise InputError(f"beside a grid, {beside} must be one number, or one for each row")
        keys[beside] = recorded.of(np.resize(recorded.values, points))
    if role == "reading":
        errors = assigned.get("error", []) if "reading" in assigned else []
        return _from_readings(keys, arrays, names, errors, request)
    if role == "outcome":
        return grids.from_shots(keys, arrays[names[0]], request)
    check_table_size(*arrays.shape(names[0]))
    outcomes = arrays[assigned["outcome"][0]].values if "outcome" in assigned else None
    if role == "probability" and "total" in assigned:
        keys["total"] = arrays[assigned["total"][0]]
    outcomes = arrays.last_axis(names[0]) if outcomes is None else outcomes
    return grids.from_counts(keys, role, arrays[names[0]], outcomes, request)


def _from_readings(
    keys: grids.Keys, arrays: _Arrays, names: Sequence[str], errors: Sequence[str], request: Request
) -> Table:
    if len({arrays.shape(name) for name in (*names, *errors)}) > 1 and len(names) > 1:
        raise InputError(f"the arrays {listing([*names, *errors])} differ in shape")
    parts = arrays.load(names)
    free = arrays.free_axes(names[0])
    are_repeats = len(free) == 1 and vocabulary.names_counter(free[0])
    has_parts = (
        len(parts) == 1 and parts[0].values.ndim > 1 and arrays.shape(names[0])[-1] <= MOST_COLUMNS
    )
    along = arrays.last_axis(names[0]) if has_parts else None
    if along is not None and along.dtype.kind in "SUO":
        whole = parts[0]
        names = [x.decode() if isinstance(x, bytes) else str(x) for x in along]
        stated = Quantity("", whole.stated.unit)
        parts = [NamedArray(label, whole.values[..., i], stated) for i, label in enumerate(names)]
    errors_of = arrays.load(errors)
    return grids.from_readings(keys, parts, errors_of, request, are_repeats=are_repeats)
