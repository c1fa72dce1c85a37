"""Tables from named arrays: columns of equal length, or points x shots with a θ vector."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from jbpe.data.counts import check_table_size
from jbpe.errors import InputError, listing
from jbpe.io.archives import Stored, as_array, in_memory
from jbpe.io.table import BLOCK_ROWS, THETAS, Block, Request, Table, from_columns, missing

KEY_ROLES = (*THETAS, "setting", "run", "time")
Keys = dict[str, np.ndarray]


def from_values(given: Mapping[str, object], request: Request) -> Table:
    if masked := [name for name, value in given.items() if np.ma.is_masked(value)]:
        raise InputError(f"{masked[0]} has masked values")
    stored = {
        str(name): in_memory(as_array(value)) for name, value in given.items() if value is not None
    }
    return from_arrays(stored, request)


def _fields(given: Mapping[str, Stored]) -> dict[str, Stored]:
    """An array of records is a group, and each field is an array in it."""
    found = {}
    for name, array in given.items():
        for field in array.dtype.names or ():
            kind, read = (
                array.dtype[field],
                partial(lambda a, n, f: a.load(n)[f], array, name, field),
            )
            found[f"{name}/{field}"] = Stored(array.shape + kind.shape, kind.base, read)
        if not array.dtype.names:
            found[name] = array
    return found


def _one_table(given: Mapping[str, Stored], request: Request) -> dict[str, Stored]:
    """Arrays by their last name where that is unique. Groups that hold the same role are tables."""
    arrays = _fields(given)
    if request.table is not None:
        paths = {
            name.rsplit("/", depth)[0] for name in arrays for depth in range(name.count("/") + 1)
        }
        chosen = request.choose_table(sorted(paths))
        if chosen in arrays:  # beside its group's θ and the like
            group = chosen.rpartition("/")[0]
            beside = [n for n in arrays if n.rpartition("/")[0] == group and n != chosen]
            roles = request.roles([name.rpartition("/")[2] for name in beside])
            kept = {
                chosen,
                *(beside[i] for role in (*KEY_ROLES, "error") for i in roles.get(role, ())),
            }
        else:
            above = (
                n for n in arrays if chosen.startswith(n.rpartition("/")[0] + "/") or "/" not in n
            )
            kept = {name for name in arrays if name.startswith(chosen + "/")}
            last = {name.rpartition("/")[2] for name in kept}
            kept |= {name for name in above if name.rpartition("/")[2] not in last}
        arrays = {name: array for name, array in arrays.items() if name in kept}
    groups, _, short = zip(*(name.rpartition("/") for name in arrays)) if arrays else ((), (), ())
    for role, found in request.roles(short, positions=False).items():
        if len(tables := sorted({groups[i] for i in found})) > 1 and role != "time":
            request.table = None
            request.choose_table(tables)
    return {
        s if short.count(s) == 1 else name: array for s, (name, array) in zip(short, arrays.items())
    }


class _Arrays:
    """Without axes of length one, and with θ's axis first where the file names its axes."""

    def __init__(self, stored: dict[str, Stored]) -> None:
        self.stored, self.used, self.leading = stored, set[str](), list[str]()

    def shape(self, name: str) -> tuple[int, ...]:
        shape = self.stored[name].shape
        return tuple(size for size in shape if size != 1) or shape[:1]

    def __getitem__(self, name: str) -> np.ndarray:
        self.used.add(name)
        array, dimensions = self.stored[name].load(name), self.stored[name].dimensions
        if array.dtype.kind == "O" and array.size and isinstance(array.flat[0], list | np.ndarray):
            raise InputError(f"{name} is ragged: its rows differ in length")
        axes = [dimensions.index(d) for d in dict.fromkeys(self.leading) if d in dimensions]
        array = np.moveaxis(array, axes, range(len(axes)))
        return np.atleast_1d(array.squeeze()) if array.ndim else array


def from_arrays(given: Mapping[str, Stored], request: Request) -> Table:
    arrays = _Arrays(_one_table(given, request))
    table = _table(arrays, request)
    if unused := [name for name in arrays.stored if name not in arrays.used]:
        request.note(f"ignored arrays: {listing(unused)}")
    return table


def _table(arrays: _Arrays, request: Request) -> Table:
    names = list(arrays.stored)
    found = {
        role: [names[i] for i in indices] for role, indices in request.required_roles(names).items()
    }
    if request.is_scan and not request.wanted("time"):
        found.pop("time", None)  # it may be the axis of a trace; a list as long as θ comes along
    roles = {role: each[0] for role, each in found.items()}
    if "total" in roles and math.prod(arrays.shape(roles["total"])) == 1 and len(names) > 1:
        if not np.issubdtype((total := arrays[roles.pop("total")]).dtype, np.number):
            raise InputError(f"the shot total must be a number; got {total}")
        request.total = request.total or int(total.item())
    if request.is_scan and "theta" not in roles:
        raise missing("theta", names)
    key_names = {
        role: roles[role] for role in KEY_ROLES if role in roles and arrays.shape(roles[role])
    }
    request.headers = [
        arrays.stored[n].label if arrays.stored[n].label[:1].strip() else n + arrays.stored[n].label
        for r, n in key_names.items()
        if "theta" in r
    ]
    arrays.leading = [d for name in key_names.values() for d in arrays.stored[name].dimensions]
    others = [name for name in names if name not in key_names.values() and name not in arrays.used]
    lists = [name for name in others if arrays.shape(name)]
    grids = [name for name in found.get("reading", lists) if len(arrays.shape(name)) > 1]
    data = [roles[r] for r in ("outcome", "count", "probability", "expectation") if r in roles]
    if data and "reading" not in roles and all(len(arrays.shape(name)) < 2 for name in data):
        lengths = {arrays.shape(name)[0] for name in key_names.values()}
        grids = (
            []
            if lengths and lengths == {arrays.shape(name)[0] for name in data if arrays.shape(name)}
            else grids
        )
    lone = not key_names and len(lists) == 1 and roles.keys() <= {"outcome", "total", "reading"}
    if lone and not grids and not request.form:
        request.columns = {}
        return from_columns(["outcome"], [arrays[lists[0]]], "entry")
    if not grids and not lone and all(len(arrays.shape(name)) == 1 for name in key_names.values()):
        return _from_lists(arrays, [n for each in found.values() for n in each], request)

    if "monitor" in found:
        raise InputError("a monitor needs a table, or lists of one length, with one reading a row")
    keys: Keys = {}
    for role, name in key_names.items():
        if (array := arrays[name]).ndim == 2 and role == "theta":
            keys |= {f"theta{i + 1}": column for i, column in enumerate(array.T)}
            request.headers = []
        else:
            keys[role] = array.ravel()
    request.columns, grids = {}, grids or lists
    if "reading" in found:
        return _from_readings(keys, arrays, found["reading"], found.get("error", []), request)
    named = [
        roles[r] for r in ("outcome", "count", "probability", "total") if roles.get(r) in grids
    ]
    if not named and len(grids) != 1:
        raise missing("outcome", grids)
    name = (named or grids)[0]
    if role := next((r for r in ("count", "probability") if roles.get(r) == name), ""):
        check_table_size(*arrays.shape(name))
        outcomes = arrays[roles["outcome"]] if "outcome" in roles else None
        if role == "probability" and "total" in roles:
            keys["total"] = arrays[roles["total"]]
        return _from_counts(keys, role, arrays[name], outcomes, request)
    if request.form:
        return _from_readings(keys, arrays, [name], [], request)
    return _from_shots(keys, name, arrays[name], request)


def _from_lists(arrays: _Arrays, wanted: list[str], request: Request) -> Table:
    lengths = {
        n: arrays.shape(n)[0]
        for n in arrays.stored
        if len(arrays.shape(n)) == 1 and n not in arrays.used
    }
    if len({lengths[name] for name in wanted if name in lengths}) > 1:
        raise InputError(f"the arrays differ in length: {listing(lengths.items())}")
    rows = next((lengths[name] for name in (*wanted, *lengths) if name in lengths), 0)
    plain = (name for name in lengths if name in wanted or arrays.stored[name].dtype.kind != "O")
    same, names = [name for name in plain if lengths[name] == rows], list(arrays.stored)
    found = request.roles(names)  # a position counts among all the arrays
    request.columns = {
        role: [names[i] for i in found[role]] if role in found else None for role in request.columns
    }
    return from_columns(same, [arrays[name] for name in same], "entry")


def _by_point(keys: Keys, name: str, array: np.ndarray, request: Request) -> np.ndarray:
    """The array with one row for each entry of the keys; without keys, each row is a run."""
    if not keys:
        keys["run"] = np.arange(len(array))
    sizes = tuple(len(column) for column in keys.values())
    distinct = all(len(np.unique(column)) == len(column) for column in keys.values())
    if len(keys) > 1 and array.ndim > len(keys) and array.shape[: len(keys)] == sizes and distinct:
        request.note(f"{name} is a grid over {listing(keys)}")
        keys |= dict(zip(keys, (x.ravel() for x in np.meshgrid(*keys.values(), indexing="ij"))))
        return array.reshape(-1, *array.shape[len(sizes) :])
    if set(sizes) == {len(array)}:
        return array
    if array.ndim > 1 and set(sizes) == {array.shape[1]}:
        request.note(f"{name} has its points along the second axis")
        return array.swapaxes(0, 1)
    given = listing(f"{key} has {size}" for key, size in zip(keys, sizes))
    raise InputError(f"{name} has shape {array.shape}, but {given} values")


def _from_counts(
    keys: Keys, role: str, counts: np.ndarray, outcomes: np.ndarray | None, request: Request
) -> Table:
    counts = _by_point(keys, role, counts, request)
    if outcomes is None and not request.is_scan:
        outcomes = np.fromiter(request.outcomes, object)
        request.note("the columns of the counts are in the calibration's order")
    outcomes = np.arange(counts.shape[-1]) if outcomes is None else outcomes
    if counts.ndim != 2 or outcomes.shape != counts.shape[1:]:
        raise InputError(
            f"counts must be points x {len(outcomes)} outcomes; got shape {counts.shape}"
        )
    columns = [np.repeat(column, len(outcomes)) for column in keys.values()]
    columns += [np.tile(outcomes, len(counts)), counts.ravel()]
    return from_columns([*keys, "outcome", role], columns, "entry")


def _from_readings(
    keys: Keys, arrays: _Arrays, names: list[str], errors: list[str], request: Request
) -> Table:
    if len({arrays.shape(name) for name in (*names, *errors)}) > 1 and len(names) > 1:
        raise InputError(f"the arrays {listing([*names, *errors])} differ in shape")
    values = (
        np.stack([arrays[name] for name in names], axis=-1) if len(names) > 1 else arrays[names[0]]
    )
    stated = [arrays[name] for name in errors]
    if request.form:
        values = request.form.parts(values)
    if not keys and values.ndim == 2:
        return from_columns(["reading", *["error"] * len(stated)], [values, *stated], "entry")
    values = _by_point(keys, names[0], values, request)
    repeated = values.ndim > 2 or (
        values.ndim == 2 and values.dtype.kind == "c" and len(names) == 1
    )
    if request.is_scan and len(np.unique(np.column_stack([*keys.values()]), axis=0)) < len(values):
        repeated = len(names) > 1 and values.ndim > 2  # θ repeats, so each row is one reading
    if repeated:
        request.note(f"{names[0]} is {len(values)} rows of {values.shape[1]} readings")
        keys = {key: np.repeat(column, values.shape[1]) for key, column in keys.items()}
        stated = [array.reshape(-1, *array.shape[2:]) for array in stated]
        values = values.reshape(-1, *values.shape[2:])
    elif values.ndim > 1 and len(names) == 1:
        request.note(f"each row of {names[0]} is one reading; --outcome-column takes it as repeats")
    if any(len(array) != len(values) for array in stated):
        raise InputError(f"{errors[0]} must have one value for each reading")
    return from_columns(
        [*keys, "reading", *["error"] * len(stated)], [*keys.values(), values, *stated], "entry"
    )


def _expects_bits(request: Request, width: int) -> bool:
    """Are the calibration's outcomes strings of so many bits? Only a leading zero shows it."""
    padded = (str(known) for known in request.outcomes if str(known).startswith("0"))
    if any(len(text) == width and not text.strip("01") for text in padded):
        return True
    return bool(request.knows_outcome and request.knows_outcome("0" * width))


def _from_shots(keys: Keys, name: str, shots: np.ndarray, request: Request) -> Table:
    if not keys and shots.ndim == 2 and shots.size and _expects_bits(request, shots.shape[1]):
        shots, keys = shots[None], {"run": np.zeros(1, int)}
    shots = _by_point(keys, name, shots, request)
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
            row, shot = np.divmod(
                np.arange(first, min(first + BLOCK_ROWS, points * length)), length
            )

            def place(i: int, first: int = first) -> str:
                return f"{name}{list(divmod(first + i, length))}"

            yield Block([*(column[row] for column in keys.values()), shots[row, shot]], place)

    return Table([*keys, "outcome" if shots.ndim == 2 else "reading"], blocks())
