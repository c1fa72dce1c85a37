"""Roles for columns whose names give none: taken if only one reading is sensible, else advised."""

import re
from typing import NamedTuple

import numpy as np

from jbpe.data.names import plain_name
from jbpe.errors import InputError, Unclear, listing
from jbpe.io import roles
from jbpe.io.cells import Column
from jbpe.io.records import Records
from jbpe.io.request import Request
from jbpe.io.roles import DATA, Roles
from jbpe.io.table import Block, Table

SAMPLE_ROWS = 2000
ROW_NUMBERS = re.compile(r"|unnamed.*|index|id|row|shot|rep|repetition|trial|time|timestamp")
ERROR_LIKE = re.compile("err|std|sigma|uncert|^d[uviy]$")
LABEL_LIKE = re.compile(r"[-+\d. ]+|\w|[01ge]+|[gr]+|up|down|dark|bright")
_FRACTION = re.compile(r"^\W*\d+[.,]\d+\W*\w{0,4}$")
QUADRATURES = ({"i", "q"}, {"x", "y"}, {"re", "im"}, {"real", "imag"})
EVEN = 0.02  # of a step, by which the steps of a sweep may differ
REPEATS = 3  # of each value, in a column of θ or of outcomes


class Guess(NamedTuple):
    roles: Roles
    sure: bool = True


class Spare(NamedTuple):
    """The columns that have no role yet."""

    numbers: dict[int, np.ndarray]  # samples of those that may be θ or data
    counters: dict[int, np.ndarray]  # times and row numbers
    errors: list[int]
    text: list[int]  # those of a few labels


def completed(table: Table, first: Block, found: Roles, request: Request) -> Roles:
    has_theta = "theta" in found or not request.is_scan
    has_data = request.wide is not None or not found.keys().isdisjoint(DATA)
    if has_theta and has_data:
        return found
    header, spare = table.header, _spare(table, first, found, request)
    theta = Guess({}) if has_theta else _theta(spare, has_data=has_data)
    for index in theta.roles.get("theta", ()):
        spare.numbers.pop(index, None)
    has_total = "total" in found or request.total is not None
    if has_data:
        data = Guess({})
    elif request.is_scan:
        data = _of_scan(spare, table, has_total=has_total, has_theta=has_theta)
    else:
        data = _of_shots(spare, table, request)
    guessed = theta.roles | data.roles
    if "reading" in guessed and "error" not in {*found, *request.columns}:
        guessed |= _errors(guessed["reading"], spare.errors)
    headless = header == [str(i + 1) for i in range(len(header))]
    if not (theta.sure and data.sure):
        lacks = "theta" if not has_theta else "reading" if request.form else "outcome"
        cause = "it has no header, so " * headless + roles.lacking(lacks, header)
        raise Unclear(cause, roles.naming(header, guessed) if has_theta or theta.roles else {})
    if guessed:
        each = (f"{listing(header[i] for i in own)} as {role}" for role, own in guessed.items())
        request.warn(f"took {'column ' * headless}{', '.join(each)}")
    return {role: own for role, own in found.items() if own != guessed.get("theta")} | guessed


def _spare(table: Table, first: Block, found: Roles, request: Request) -> Spare:
    taken = {index for role, own in found.items() for index in own if role != "time"}
    given = {plain_name(q.name) for q in request.parameters if not request.is_scan}
    spare = Spare({}, {}, [], [])
    # A constant, such as a temperature, is no reading; but a count or a share may be one.
    keeps_constants = not request.is_scan or "total" in found or request.total is not None
    for index, header in enumerate(table.header):
        if (
            index in taken
            or header in (request.wide or ())
            or (name := plain_name(header)) in given
        ):
            continue
        values = numbers_in(table, first, index, SAMPLE_ROWS)
        is_counter = ROW_NUMBERS.fullmatch(name) or index in found.get("time", ())
        if values is None:
            cells = [str(cell) for cell in first.columns[index][:SAMPLE_ROWS]]
            are_labels = 1 < len(set(cells)) <= len(cells) / REPEATS
            # Numbers with a fault in them are no labels, and reading them will name the fault.
            if 2 * sum(map(bool, map(_FRACTION.search, cells))) > len(cells) and not is_counter:
                spare.numbers[index] = np.array([0.5])
            spare.text.extend(
                [index] * (are_labels and not is_counter and index not in spare.numbers)
            )
        elif is_counter:
            spare.counters[index] = values
        elif ERROR_LIKE.search(name):
            spare.errors.append(index)
        elif keeps_constants or (values != values[0]).any() or _is_whole(values):
            spare.numbers[index] = values
    return spare


def numbers_in(table: Table, first: Block, index: int, rows: int) -> np.ndarray | None:
    """Those in the first rows that are not missing; None if the column holds anything else."""
    some = Block([first.columns[index][:rows]], first.place)
    some = some.select(~Column(some, 0, "", table.delimiter).missing())
    try:
        return Column(some, 0, "", table.delimiter).readings() if len(some.columns[0]) else None
    except InputError:
        return None


def _sweep_like(values: np.ndarray) -> int:
    """2 for even steps, 1 for values that repeat or only move one way, and otherwise 0."""
    if values.ndim > 1 or values.dtype.kind == "c" or len(distinct := np.unique(values)) < 2:
        return 0
    steps = np.diff(distinct.astype(float))
    if len(steps) > 1 and np.ptp(steps) < EVEN * steps.min():
        return 2
    return int(REPEATS * len(distinct) <= len(values) or len(set(np.diff(values) > 0)) == 1)


def _is_whole(values: np.ndarray) -> bool:
    return values.dtype.kind != "c" and bool((values == np.rint(values)).all())


def _theta(spare: Spare, *, has_data: bool) -> Guess:
    """Of columns that look equally like a sweep, the first."""
    numbers = spare.numbers
    if len(numbers) + bool(has_data or spare.text) < 2:  # nothing else is left to be θ
        numbers = spare.counters | numbers
    if not numbers:
        return Guess({}, False)
    first, likeness = next(iter(numbers)), {i: _sweep_like(x) for i, x in numbers.items()}
    # Counts, codes and outcomes come in even steps too.
    likeness |= {
        i: 0 for i, x in numbers.items() if i != first and _is_whole(x) and likeness[first]
    }
    best = max(likeness, key=likeness.__getitem__)
    axes = [i for i in likeness if likeness[i] == 2][: len(numbers) - (not has_data)]
    if len(axes) > 1 and all(REPEATS * len(np.unique(numbers[i])) <= len(numbers[i]) for i in axes):
        return Guess({"theta": axes}, False)
    has_rivals = len(numbers) > 1 if has_data else len(axes) > 1
    return Guess({"theta": [best]}, bool(likeness[best]) and not has_rivals)


def _of_scan(spare: Spare, table: Table, *, has_total: bool, has_theta: bool) -> Guess:
    """Columns that get no role here may still count an outcome each."""
    free, text = [*spare.numbers], spare.text
    names = {plain_name(table.header[i]) for i in free}
    whole = all(map(_is_whole, spare.numbers.values()))
    if not free:
        return Guess({"outcome": text}) if len(text) == 1 else Guess({}, has_theta)
    if len(free) > 1 and (whole or has_total):
        return Guess({}, has_theta or all(map(LABEL_LIKE.fullmatch, names)))
    if len(free) > 1:
        alike = len({table.quantity(i).unit for i in free}) == 1
        paired = any(ERROR_LIKE.search(plain_name(name)) for name in table.header)
        parts = free if names in QUADRATURES or (alike and not paired) else free[:1]
        return Guess({"reading": parts}, names in QUADRATURES)
    if whole and len(text) == 1:
        return Guess({"outcome": text, "count": free}, False)
    if has_total:
        return Guess({"count" if whole else "probability": free})
    distinct, counts = np.unique(spare.numbers[free[0]], return_counts=True)
    if whole and len(distinct) <= 2 and counts.sum() >= 2 * REPEATS:
        return Guess({"outcome": free})
    return Guess(
        {"reading": free}, not text and (not whole or Records.are_measured(distinct, counts))
    )


def _of_shots(spare: Spare, table: Table, request: Request) -> Guess:
    free, width = [*spare.numbers], len(table.header)
    if not request.form:
        lone = len(spare.text + free) == 1 < width
        return Guess({"outcome": spare.text + free}, False) if lone else Guess({})
    if (size := request.form.size) == width == 1:  # whatever is wrong with it
        return Guess({"reading": [0]})
    if len(free) == 1:
        values = spare.numbers[free[0]]
        if size == 1 or values.ndim > 1 or values.dtype.kind == "c":
            return Guess({"reading": free})
    # A time or an index is more often first than last.
    return Guess({"reading": free[-size:]}, False) if len(free) >= size else Guess({})


def _errors(parts: list[int], errors: list[int]) -> Roles:
    """The one that follows each part, or the only one."""
    following = [i + 1 for i in parts]
    if set(following) <= set(errors):
        return {"error": following}
    return {"error": errors} if len(errors) == 1 == len(parts) else {}


def as_readings(header: list[str], index: int, spare: list[int]) -> Roles:
    """For a column that cannot be counts."""
    errors = [i for i in spare if ERROR_LIKE.search(plain_name(header[i]))]
    return {"reading": [index]} | _errors([index], errors)
