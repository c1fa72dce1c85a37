"""Pick one table's arrays from a file that has groups."""

import math
import re
from collections import Counter

from jbpe.io import roles
from jbpe.io.request import THETAS, Request
from jbpe.io.stored import Arrays

KEY_ROLES = (*THETAS, "setting", "run", "time")
_SLASH = re.compile(r"/(?![^(\[]*[)\]])")  # not one within a unit's brackets

Names = dict[str, str]  # of each array, by its path


def _names(arrays: Arrays, request: Request) -> Names:
    """The ends of the paths. A name such as dI/dV is whole, unless its end could be a column's."""
    ends = {path: _SLASH.split(path)[-1] for path in arrays}
    repeats = Counter(ends.values())
    wanted = [name for role in request.columns for name in request.wanted(role)]
    wanted += [column.name for of_role in request.scanned.values() for column in of_role]

    def name(path: str) -> str:
        if asked := [x for x in wanted if "/" in x and f"/{path}".endswith(f"/{x}")]:
            return asked[0]
        end = ends[path]
        is_column = repeats[end] > 1 or roles.find([end], request, positions=False)
        return end if is_column else arrays[path].own_name or end

    return {path: name(path) for path in arrays}


def _group(path: str, names: Names) -> str:
    return path.removesuffix(names[path]).removesuffix("/")


def one_table(arrays: Arrays, request: Request) -> Arrays:
    """By their names, where those are unique."""
    names = _names(arrays, request)
    if request.table is not None:
        paths = {path.rsplit("/", n)[0] for path in arrays for n in range(path.count("/") + 1)}
        names = _within(names, request.choose_table(sorted(paths)), request)
    _require_one(arrays, names, request)
    repeats = Counter(names.values())
    return {name if repeats[name] == 1 else path: arrays[path] for path, name in names.items()}


def _within(names: Names, chosen: str, request: Request) -> Names:
    """An array keeps its group's θ and the like. A group keeps what it lacks from above."""
    groups = {path: _group(path, names) for path in names}
    if chosen in names:
        beside = [path for path in names if groups[path] == groups[chosen] and path != chosen]
        assigned = roles.find([names[path] for path in beside], request, positions=False)
        kept = {chosen, *(beside[i] for r in (*KEY_ROLES, "error") for i in assigned.get(r, ()))}
    else:
        kept = {path for path in names if path.startswith(chosen + "/")}
        above = (path for path, g in groups.items() if not g or chosen.startswith(g + "/"))
        within = {names[path] for path in kept}
        kept |= {path for path in above if names[path] not in within}
    return {path: name for path, name in names.items() if path in kept}


def _require_one(arrays: Arrays, names: Names, request: Request) -> None:
    """Groups are tables if they hold the same role, or if no name tells which arrays are meant."""
    paths, groups = [*names], {path: _group(path, names) for path in names}
    assigned = roles.find([*names.values()], request, positions=False)
    rivals = [indices for role, indices in assigned.items() if role != "time"]
    by_path = any("/" in name for role in request.columns for name in request.wanted(role))
    if not (by_path or request.table or "theta" in assigned or (assigned and not request.is_scan)):
        rivals.append([i for i, path in enumerate(paths) if math.prod(arrays[path].shape) > 1])
    for indices in rivals:
        if len(apart := sorted({groups[paths[i]] for i in indices})) > 1:
            members = {g: [path for path in paths if groups[path] == g] for g in apart}
            tables = [
                inside[0] if len(inside) == 1 and not assigned else g
                for g, inside in members.items()
            ]
            Request().choose_table(tables)
