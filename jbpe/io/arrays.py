"""Tables from named arrays: one matrix, lists of one length, or points x shots with a θ vector."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jbpe.data.counts import check_table_size
from jbpe.data.quantity import Quantity
from jbpe.errors import InputError, Unclear, listing
from jbpe.io import grids, roles
from jbpe.io.grids import Named
from jbpe.io.groups import KEY_ROLES, one_table
from jbpe.io.request import Request
from jbpe.io.stored import Arrays, without_records
from jbpe.io.table import Table, from_columns

Found = dict[str, list[str]]  # the arrays of each role
MOST_COLUMNS = 64  # of a matrix that is a table; and of parts that an axis names


class _Arrays:
    """Without axes of length one, and with θ's axis first where the file names its axes."""

    def __init__(self, stored: Arrays) -> None:
        self.stored, self.used, self.leading = stored, set[str](), list[str]()

    def shape(self, name: str) -> tuple[int, ...]:
        shape = self.stored[name].shape
        return tuple(size for size in shape if size != 1) or shape[:1]

    def of_rank(self, low: int, high: int = 99) -> list[str]:
        """Those that are still unused."""
        return [n for n in self.stored if low <= len(self.shape(n)) <= high and n not in self.used]

    def __getitem__(self, name: str) -> Named:
        self.used.add(name)
        stored = self.stored[name]
        array, dimensions = stored.load(name), stored.dimensions
        if array.dtype.kind == "O" and array.size and isinstance(array.flat[0], list | np.ndarray):
            raise InputError(f"{name} is ragged: its rows differ in length")
        axes = [dimensions.index(d) for d in dict.fromkeys(self.leading) if d in dimensions]
        array = np.moveaxis(array, axes, range(len(axes)))
        return Named(name, np.atleast_1d(array.squeeze()) if array.ndim else array, stored.stated)

    def last_axis(self, name: str) -> np.ndarray | None:
        """The labels along it, where the file has them."""
        stored = self.stored[name]
        axes = [
            d for d, n in zip(stored.dimensions, stored.shape) if n > 1 and d not in self.leading
        ]
        return self[axes[-1]].values if axes and axes[-1] in self.of_rank(1, 1) else None


def from_arrays(given: Arrays, request: Request) -> Table:
    arrays = _Arrays(one_table(without_records(given), request))
    table = _from_matrix(arrays, request) or _from_roles(arrays, request)
    if unused := [name for name in arrays.stored if name not in arrays.used]:
        request.note(f"ignored arrays: {listing(unused)}")
    return table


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
    found = {r: [names[i] for i in own] for r, own in roles.required(names, request).items()}
    # A position counts among all the arrays, and not only among the table's.
    request = replace(request, columns={role: found.get(role) for role in request.columns})
    if request.is_scan and not request.wanted("time"):
        found.pop("time", None)  # it may be the axis of a trace; a list as long as θ comes along
    total = _one_total(arrays, found)
    if _are_lists(arrays, found, request):
        return _from_lists(arrays, found, request)._replace(total=total)
    if request.is_scan and "theta" not in found:
        found["theta"] = [_axis_of_grid(arrays, found, request)]
    return _from_grid(arrays, found, request)._replace(total=total)


def _one_total(arrays: _Arrays, found: Found) -> int | None:
    """A single number of shots, which then has no role among the columns."""
    name = found.get("total", [""])[0]
    if not name or math.prod(arrays.shape(name)) != 1 or len(arrays.stored) == 1:
        return None
    del found["total"]
    if not np.issubdtype((total := arrays[name].values).dtype, np.number):
        raise InputError(f"the shot total must be a number; got {total}")
    return int(total.item())


def _keys(arrays: _Arrays, found: Found) -> dict[str, str]:
    return {r: found[r][0] for r in KEY_ROLES if r in found and arrays.shape(found[r][0])}


def _are_lists(arrays: _Arrays, found: Found, request: Request) -> bool:
    """Whether the arrays that matter are the columns of a table. Others may be raw traces."""
    keys = [arrays.shape(name) for name in _keys(arrays, found).values()]
    data = [arrays.shape(name) for role in roles.DATA for name in found.get(role, ())]
    if any(len(shape) > 1 for shape in keys + data):
        return False
    if not keys and len(arrays.of_rank(1)) == 1 and found.keys() <= {"outcome", "total", "reading"}:
        return request.is_scan  # else a lone list of shots
    if "reading" in found or not arrays.of_rank(2):
        return True
    return bool(keys and data) and set(keys) == set(filter(None, data))


def _from_lists(arrays: _Arrays, found: Found, request: Request) -> Table:
    wanted = [name for own in found.values() for name in own]
    lengths = {name: arrays.shape(name)[0] for name in arrays.of_rank(1, 1)}
    if len(own := {lengths[name] for name in wanted if name in lengths}) > 1:
        raise InputError(f"the arrays differ in length: {listing(lengths.items())}")
    usual = Counter(n for n in lengths.values() if n > 1).most_common(1) or [(1, 0)]
    rows = own.pop() if own else usual[0][0]
    same = [
        arrays[name]
        for name, length in lengths.items()
        if length == rows and (name in wanted or arrays.stored[name].dtype.kind != "O")
    ]
    return grids.as_table(same)._replace(columns=request.columns)


def _axis_of_grid(arrays: _Arrays, found: Found, request: Request) -> str:
    """The list that is as long as an axis of the grid, where none is called θ."""
    taken = {name for own in found.values() for name in own}
    sizes = {size for name in arrays.of_rank(2) for size in arrays.shape(name)[:2]}
    lists = [n for n in arrays.of_rank(1, 1) if n not in taken and arrays.shape(n)[0] in sizes]
    lists = [name for name in lists if arrays.stored[name].dtype.kind in "iuf"]
    if len(lists) != 1:
        lists.sort(key=lambda name: arrays.stored[name].dtype.kind != "f")
        remedy = {"columns": {"theta": lists[0]}} if lists else {}
        raise Unclear(roles.lacking("theta", _with_shapes(arrays)), remedy)
    request.warn(f"took {lists[0]} as theta")
    return lists[0]


def _with_shapes(arrays: _Arrays) -> list[str]:
    shapes = {name: "x".join(map(str, arrays.shape(name))) for name in arrays.stored}
    return [f"{name} ({shape})" if "x" in shape else name for name, shape in shapes.items()]


def _from_grid(arrays: _Arrays, found: Found, request: Request) -> Table:
    if "monitor" in found:
        raise InputError("a monitor needs a table, or lists of one length, with one reading a row")
    key_names = _keys(arrays, found)
    arrays.leading = [d for name in key_names.values() for d in arrays.stored[name].dimensions]
    keys = grids.as_keys({role: arrays[name] for role, name in key_names.items()})
    if "reading" in found:
        return _from_readings(keys, arrays, found["reading"], found.get("error", []), request)
    candidates = arrays.of_rank(2) or arrays.of_rank(1)
    named = [
        (role, found[role][0])
        for role in ("outcome", "count", "probability", "total")
        if found.get(role, [""])[0] in candidates
    ]
    if not named and len(candidates) != 1:
        remedy = {"columns": {"outcome": candidates[0]}} if candidates else {}
        raise Unclear(roles.lacking("outcome", candidates), remedy)
    role, name = named[0] if named else ("outcome", candidates[0])
    if role in ("count", "probability"):
        check_table_size(*arrays.shape(name))
        labels = arrays[found["outcome"][0]].values if "outcome" in found else None
        if role == "probability" and "total" in found:
            keys["total"] = arrays[found["total"][0]]
        labels = arrays.last_axis(name) if labels is None else labels
        return grids.from_counts(keys, role, arrays[name], labels, request)
    if request.form:
        return _from_readings(keys, arrays, [name], [], request)
    return grids.from_shots(keys, arrays[name], request)


def _from_readings(
    keys: grids.Keys, arrays: _Arrays, names: Sequence[str], errors: Sequence[str], request: Request
) -> Table:
    if len({arrays.shape(name) for name in (*names, *errors)}) > 1 and len(names) > 1:
        raise InputError(f"the arrays {listing([*names, *errors])} differ in shape")
    parts = [arrays[name] for name in names]
    has_parts = (
        len(parts) == 1 and parts[0].values.ndim > 1 and arrays.shape(names[0])[-1] <= MOST_COLUMNS
    )
    labels = arrays.last_axis(names[0]) if has_parts else None
    if labels is not None and labels.dtype.kind in "SUO":
        whole, names = parts[0], [x.decode() if isinstance(x, bytes) else str(x) for x in labels]
        stated = Quantity("", whole.stated.unit)
        parts = [Named(label, whole.values[..., i], stated) for i, label in enumerate(names)]
    return grids.from_readings(keys, parts, [arrays[name] for name in errors], request)
