"""Pick one table's arrays from a file that has groups."""

import math

from jbpe.io import roles
from jbpe.io.request import THETAS, Request
from jbpe.io.stored import Arrays

KEY_ROLES = (*THETAS, "setting", "run", "time")


def _group(path: str) -> str:
    return path.rpartition("/")[0]


def _last(path: str) -> str:
    return path.rpartition("/")[2]


def one_table(arrays: Arrays, request: Request) -> Arrays:
    """By their last names, where those are unique."""
    if request.table is not None:
        paths = {name.rsplit("/", n)[0] for name in arrays for n in range(name.count("/") + 1)}
        arrays = _within(arrays, request.choose_table(sorted(paths)), request)
    _require_one(arrays, request)
    short = [*map(_last, arrays)]
    return {s if short.count(s) == 1 else name: arrays[name] for s, name in zip(short, arrays)}


def _within(arrays: Arrays, chosen: str, request: Request) -> Arrays:
    """An array keeps its group's θ and the like. A group keeps what it lacks from above."""
    if chosen in arrays:
        beside = [name for name in arrays if _group(name) == _group(chosen) and name != chosen]
        found = roles.find([*map(_last, beside)], request, positions=False)
        kept = {chosen, *(beside[i] for r in (*KEY_ROLES, "error") for i in found.get(r, ()))}
    else:
        kept = {name for name in arrays if name.startswith(chosen + "/")}
        above = (
            name for name in arrays if "/" not in name or chosen.startswith(_group(name) + "/")
        )
        own = set(map(_last, kept))
        kept |= {name for name in above if _last(name) not in own}
    return {name: array for name, array in arrays.items() if name in kept}


def _require_one(arrays: Arrays, request: Request) -> None:
    """Groups are tables if they hold the same role, or if no name tells which arrays are meant."""
    paths = [*arrays]
    found = roles.find([*map(_last, paths)], request, positions=False)
    rivals = [own for role, own in found.items() if role != "time"]
    by_path = any("/" in name for role in request.columns for name in request.wanted(role))
    if not (by_path or request.table or "theta" in found or (found and not request.is_scan)):
        rivals.append([i for i, path in enumerate(paths) if math.prod(arrays[path].shape) > 1])
    for indices in rivals:
        sizes = {paths[i]: math.prod(arrays[paths[i]].shape) for i in indices}
        if len(groups := sorted(set(map(_group, sizes)))) > 1:
            members = {g: [path for path in paths if _group(path) == g] for g in groups}
            tables = [own[0] if len(own) == 1 and not found else g for g, own in members.items()]
            largest = groups.index(_group(max(sizes, key=sizes.__getitem__)))
            Request().choose_table(tables, tables[largest])
