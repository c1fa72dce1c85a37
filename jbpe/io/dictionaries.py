"""Tables from JSON: count dictionaries keyed by bitstring, as Qiskit and Braket give them."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jbpe import limits
from jbpe.errors import InputError, within_limit
from jbpe.io.arrays import from_values
from jbpe.io.table import (
    BLOCK_ROWS,
    THETAS,
    Block,
    Request,
    Table,
    from_columns,
    missing,
    plain_name,
)

Record = Mapping[Any, Any]  # whatever the JSON holds

COUNT_KEYS = ("counts", "count", "measurementcounts", "measurement_counts")
KEY_ROLES = (*THETAS, "setting", "run")


def parse(pieces: Iterator[str]) -> Any:
    """One JSON value, or a list of those that stand one a line."""
    parts, size = [], 0
    for piece in pieces:
        parts.append(piece)
        within_limit("characters of JSON", size := size + len(piece), limits.JSON_BYTES)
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
        return from_values({"shots": value}, request)
    if _counts_key(value[0], request) is not None:
        return _from_records(value, request, numbered=True)
    if request.is_scan or request.roles([str(key) for key in value[0]]):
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
        return _from_records(_qiskit_records(results), request, numbered=True)
    if (key := _counts_key(value, request)) is not None:
        if isinstance(value[key], Mapping):
            nested = all(isinstance(item, Mapping) for item in value[key].values())
            return from_nested(value[key], request) if nested else _from_records([value], request)
        lists = {k: v for k, v in value.items() if hasattr(v, "__len__") and not isinstance(v, str)}
        for role, found in request.roles(names := [str(name) for name in lists]).items():
            if role in KEY_ROLES and len(lists[names[found[0]]]) != len(value[key]):
                raise InputError(f"{names[found[0]]} and {key} differ in length")
        lists = {name: items for name, items in lists.items() if len(items) == len(value[key])}
        records = [dict(zip(lists, row)) for row in zip(*lists.values())]
        return _from_records(records, request, numbered=True)
    if all(isinstance(item, Mapping) for item in value.values()):
        role = "setting" if all(map(request.knows_setting, value)) else "run"
        role = "theta" if request.is_scan else role
        request.columns = {}
        wrapped = (v if _counts_key(v, request) else {"counts": v} for v in value.values())
        return _from_records([{role: k, **v} for k, v in zip(value, wrapped)], request)
    if not any(hasattr(item, "__len__") and not isinstance(item, str) for item in value.values()):
        knows = request.knows_outcome
        if request.roles([str(key) for key in value]) and not (knows and all(map(knows, value))):
            return from_columns(list(value), [[item] for item in value.values()], "entry")
        return _from_records([{"counts": value}], request)
    return from_values(value, request)


def _qiskit_records(results: list[Record]) -> list[dict[str, object]]:
    """Each experiment's metadata and counts. Its hexadecimal keys stand for bitstrings."""
    try:
        headers = [result.get("header") or {} for result in results]
        tallies = [
            {int(k, 0 if k.startswith("0x") else 2): n for k, n in r["data"]["counts"].items()}
            for r in results
        ]
        stated = max(header.get("memory_slots") or 1 for header in headers)
        width = max(stated, *(max(tally, default=0).bit_length() for tally in tallies))
        within_limit("bits", width, limits.LINE_CHARACTERS)
        return [
            {
                **(header.get("metadata") or {}),
                "counts": {f"{k:0{width}b}": n for k, n in tally.items()},
            }
            for header, tally in zip(headers, tallies)
        ]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError("each of Qiskit's results needs data.counts, keyed by bitstring") from None


def _counts_key(record: Record, request: Request) -> object:
    """The key under which a count dictionary, or a list of them, stands."""
    names = (plain_name((request.wanted("count") or ["counts"])[0]), *COUNT_KEYS)
    for key, item in record.items():
        first = item[0] if isinstance(item, list | tuple) and item else item
        if plain_name(key) in names and isinstance(first, Mapping):
            return key
    return None


def _from_records(records: Sequence[Record], request: Request, numbered: bool = False) -> Table:
    """Each record has a count dictionary. In a list of shots, each is a run unless it says more."""
    rows: list[dict[str, object]] = []
    for number, record in enumerate(records):
        names, values = [str(name) for name in record], list(record.values())
        found = request.roles(names, positions=False)
        request.headers = [names[found[role][0]] for role in KEY_ROLES[:2] if role in found]
        keys = {role: values[found[role][0]] for role in KEY_ROLES if role in found}
        if isinstance(keys.get("theta"), list | tuple):
            pair = keys.pop("theta")
            keys |= {f"theta{i + 1}": value for i, value in enumerate(pair)}
        elif request.is_scan and "theta" not in keys:
            raise missing("theta", names, *request.wanted("theta")[:1])
        if numbered and not keys and len(records) > 1:
            keys["run"] = number
        tally = record.get(_counts_key(record, request))
        if not isinstance(tally, Mapping):
            raise InputError(f"entry {number + 1} has no dictionary of counts")
        rows += [{**keys, "outcome": outcome, "count": n} for outcome, n in tally.items()]
    if not rows:
        raise InputError("it holds no shots")
    request.columns = {}
    header = list(dict.fromkeys(key for row in rows for key in row))
    table = from_columns(header, [[row.get(key) for row in rows] for key in header])

    def located(block: Block, first: int) -> Block:
        return block._replace(place=lambda i: f"at {rows[first + i]}"[:120])

    size = BLOCK_ROWS
    return table._replace(blocks=(located(b, i * size) for i, b in enumerate(table.blocks)))
