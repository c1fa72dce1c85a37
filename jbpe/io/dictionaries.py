"""Tables from JSON: count dictionaries keyed by bitstring, as Qiskit and Braket give them."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jbpe import limits
from jbpe.data.names import plain_name, split_unit, title
from jbpe.errors import InputError, within_limit
from jbpe.io import roles
from jbpe.io.advice import Shown, Unassigned
from jbpe.io.arrays import from_arrays
from jbpe.io.request import THETAS, Request
from jbpe.io.stored import flattened, in_memory
from jbpe.io.table import BLOCK_ROWS, Block, Table, from_columns

Record = Mapping[Any, Any]  # whatever the JSON holds

COUNT_KEYS = ("counts", "count", "measurementcounts", "measurement_counts")
KEY_ROLES = (*THETAS, "setting", "run")


class InOrder(list[tuple[str, object]]):
    """Outcomes and their counts, where an outcome may come again."""


def parse(pieces: Iterator[str]) -> Any:
    """One JSON value, or a list of those that stand one a line."""
    parts, size = [], 0
    for piece in pieces:
        parts.append(piece)
        size = size + len(piece)
        within_limit("characters of JSON", size, limits.JSON_BYTES)
    text, before = "".join(parts), 0
    try:
        try:
            return json.loads(text, object_pairs_hook=_without_repeats)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        values = []
        for before, line in enumerate(text.split("\n")):  # noqa: B007
            values += [json.loads(line, object_pairs_hook=_without_repeats)] if line.strip() else []
        return values
    except json.JSONDecodeError as error:
        raise InputError(f"row {before + error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    result = dict(pairs)
    if len(result) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"the JSON key {key!r} stands twice in one dictionary")
    return result


def from_nested(value: Any, request: Request) -> Table:
    """A table from dictionaries and lists, whether they came from JSON or from Python."""
    if not len(value):
        raise InputError("it holds no shots")
    if isinstance(value, Mapping):
        return _from_mapping(value, request)
    if not all(isinstance(item, Mapping) for item in value):
        return from_arrays({"shots": in_memory(value)}, request)
    request.require_one_table()
    if _counts_key(value[0], request) is not None:
        return _from_records(value, request, numbered=True)
    if request.is_scan or roles.find([str(key) for key in value[0]], request):
        header = list(dict.fromkeys(key for item in value for key in item))
        return from_columns(header, [[item.get(key) for item in value] for key in header], "entry")
    return _from_records([{"counts": item} for item in value], request, numbered=True)


def _from_mapping(value: Record, request: Request) -> Table:
    results = value.get("results")
    if (
        isinstance(results, list)
        and results
        and all(isinstance(r, Mapping) and "data" in r for r in results)
    ):
        return _from_records(_qiskit_records(results, request), request, numbered=True)
    if (key := _counts_key(value, request)) is not None:
        if isinstance(value[key], Mapping):
            nested = all(isinstance(item, Mapping) for item in value[key].values())
            return from_nested(value[key], request) if nested else _from_records([value], request)
        lists = {k: v for k, v in value.items() if hasattr(v, "__len__") and not isinstance(v, str)}
        for role, indices in roles.find(names := [str(name) for name in lists], request).items():
            if role in KEY_ROLES and len(lists[names[indices[0]]]) != len(value[key]):
                raise InputError(f"{names[indices[0]]} and {key} differ in length")
        lists = {name: items for name, items in lists.items() if len(items) == len(value[key])}
        records = [dict(zip(lists, row)) for row in zip(*lists.values())]
        return _from_records(records, request, numbered=True)
    if all(_is_tally(item, request) for item in value.values()):
        role = "setting" if all(map(request.knows_setting, value)) else "run"
        role = "theta" if request.is_scan else role
        request = replace(request, columns={})
        wrapped = (v if _counts_key(v, request) else {"counts": v} for v in value.values())
        return _from_records([{role: k, **v} for k, v in zip(value, wrapped)], request)
    if not any(hasattr(item, "__len__") and not isinstance(item, str) for item in value.values()):
        knows = request.knows_outcome
        if roles.find([str(key) for key in value], request) and not (
            knows and all(map(knows, value))
        ):
            return from_columns(list(value), [[item] for item in value.values()], "entry")
        return _from_records([{"counts": value}], request)
    return from_arrays(flattened(value), request)


def _is_tally(item: object, request: Request) -> bool:
    """Counts by outcome, or a record that holds those. A mapping of lists is a group of arrays."""
    return isinstance(item, Mapping) and (
        _counts_key(item, request) is not None
        or not any(isinstance(x, Mapping | list | tuple) or np.ndim(x) for x in item.values())
    )


def _qiskit_records(results: list[Record], request: Request) -> list[dict[str, object]]:
    """Each experiment's metadata, and its counts or its shots in order. Hex stands for bits."""

    def shots(data: Record) -> list[tuple[int, object]]:
        memory = data.get("memory")
        in_order = (
            memory and isinstance(memory[0], str) and not (request.is_scan and "counts" in data)
        )
        pairs = ((key, 1) for key in data["memory"]) if in_order else data["counts"].items()
        return [(int(k.replace(" ", ""), 0 if k.startswith("0x") else 2), n) for k, n in pairs]

    try:
        headers = [result.get("header") or {} for result in results]
        tallies = [shots(result["data"]) for result in results]
        stated = max(header.get("memory_slots") or 1 for header in headers)
        width = max(stated, *(k.bit_length() for tally in tallies for k, _ in tally))
        within_limit("bits", width, limits.LINE_CHARACTERS)
        return [
            {
                **(header.get("metadata") or {}),
                "counts": InOrder((f"{k:0{width}b}", n) for k, n in tally),
            }
            for header, tally in zip(headers, tallies)
        ]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            "each of Qiskit's results needs data.counts or data.memory, of bitstrings"
        ) from None


def _counts_key(record: Record, request: Request) -> object:
    """The key under which a count dictionary, or a list of them, stands."""
    names = (plain_name((request.wanted("count") or ["counts"])[0]), *COUNT_KEYS)
    for key, item in record.items():
        first = item[0] if isinstance(item, list | tuple) and item else item
        if plain_name(key) in names and (isinstance(first, Mapping) or isinstance(item, InOrder)):
            return key
    return None


def _from_records(records: Sequence[Record], request: Request, numbered: bool = False) -> Table:
    """Each record has a count dictionary. In a list of shots, each is a run unless it says more."""
    rows: list[dict[str, object]] = []
    for number, record in enumerate(records):
        names = [str(name) for name in record]
        values = list(record.values())
        assigned = roles.find(names, request, positions=False)
        titles = {role: title(names[indices[0]]) for role, indices in assigned.items()}
        keys = {role: values[assigned[role][0]] for role in KEY_ROLES if role in assigned}
        if isinstance(keys.get("theta"), list | tuple):
            pair = keys.pop("theta")
            keys |= {f"theta{i + 1}": value for i, value in enumerate(pair)}
        elif request.is_scan and "theta" not in keys:
            if wanted := request.wanted("theta"):
                raise InputError(roles.lacking("theta", names, wanted[0]))
            shown = [Shown(name, *split_unit(name), first=str(x)) for name, x in zip(names, values)]
            raise Unassigned(["theta"], shown)
        if numbered and not keys and len(records) > 1:
            keys["run"] = number
        tally = record.get(_counts_key(record, request))
        if not isinstance(tally, Mapping | InOrder):
            raise InputError(f"entry {number + 1} has no dictionary of counts")
        pairs = tally.items() if isinstance(tally, Mapping) else tally
        rows += [{**keys, "outcome": outcome, "count": n} for outcome, n in pairs]
    if not rows:
        raise InputError("it holds no shots")
    request.require_one_table()
    header = list(dict.fromkeys(key for row in rows for key in row))
    table = from_columns(header, [[row.get(key) for row in rows] for key in header])

    def located(block: Block, first: int) -> Block:
        return block._replace(place=lambda i: f"at {rows[first + i]}"[:120])

    return table._replace(
        blocks=(located(block, i * BLOCK_ROWS) for i, block in enumerate(table.blocks)),
        stated=[titles.get(key if key in THETAS else "", title("")) for key in header],
        columns={},
    )
