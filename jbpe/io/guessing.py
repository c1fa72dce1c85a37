"""Roles for columns whose names give none: taken if only one reading is sensible, else advised."""

import re
from typing import NamedTuple

import numpy as np

from jbpe.data.columns import plain_name
from jbpe.errors import InputError, Unclear, listing
from jbpe.io import roles
from jbpe.io.cells import Column
from jbpe.io.request import Request
from jbpe.io.roles import DATA, Roles
from jbpe.io.table import Block, Table

SAMPLE_ROWS = 2000
ROW_NUMBERS = re.compile(r"|unnamed.*|index|id|row|shot|rep|repetition|trial|time|timestamp")
ERROR_LIKE = re.compile("err|std|sigma|uncert")
QUADRATURES = ({"i", "q"}, {"x", "y"}, {"re", "im"}, {"real", "imag"})
EVEN = 0.02  # of a step, by which the steps of a sweep may differ
REPEATS = 3  # of each value, in a column of θ or of outcomes


class Guess(NamedTuple):
    roles: Roles
    sure: bool = True


def completed(table: Table, first: Block, found: Roles, request: Request) -> Roles:
    has_theta = "theta" in found or not request.is_scan
    has_data = request.wide is not None or not found.keys().isdisjoint(DATA)
    if has_theta and has_data:
        return found
    header, taken = table.header, {index for own in found.values() for index in own}
    spare = [
        i for i, name in enumerate(header) if i not in taken and name not in (request.wide or ())
    ]
    sampled = {
        i: numbers_in(table, first, i, SAMPLE_ROWS) for i in (*spare, *found.get("time", ()))
    }
    numbers = {i: values for i, values in sampled.items() if values is not None}
    named = [i for i in spare if not ROW_NUMBERS.fullmatch(plain_name(header[i]))]
    errors = [i for i in named if i in numbers and ERROR_LIKE.search(plain_name(header[i]))]
    free = [i for i in named if i in numbers and i not in errors]
    theta = data = Guess({})
    if not has_theta:
        # A sweep against time, or against an index, has no other column to be θ.
        rest = [i for i in numbers if i not in named] * (len(free) < 2 - has_data)
        theta = _theta({i: numbers[i] for i in (*rest, *free)}, has_data=has_data)
        free = [i for i in free if [i] != theta.roles.get("theta")]
    if not has_data:
        text = [i for i in named if i not in numbers]
        total = "total" in found or request.total is not None
        given = [plain_name(quantity.name) for quantity in request.parameters]
        free = [i for i in free if request.is_scan or plain_name(header[i]) not in given]
        data = _data({i: numbers[i] for i in free}, text, table, request, has_total=total)
    guessed = theta.roles | data.roles
    if "reading" in guessed and "error" not in found and "error" not in request.columns:
        guessed |= {"error": own} if (own := _errors(header, guessed["reading"], errors)) else {}
    lacks = "theta" if not has_theta else "reading" if request.form else "outcome"
    said = "it has no header, so " * (header == [str(i + 1) for i in range(len(header))])
    if not (has_theta or theta.roles):
        raise InputError(said + roles.lacking(lacks, header))
    if not (theta.sure and data.sure) or (theta.roles and not (has_data or data.roles)):
        raise Unclear(said + roles.lacking(lacks, header), roles.naming(header, guessed))
    if guessed:
        each = (f"{listing(header[i] for i in own)} as {role}" for role, own in guessed.items())
        request.warn(f"took {'column ' * bool(said)}{', '.join(each)}")
    return {role: own for role, own in found.items() if own != guessed.get("theta")} | guessed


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


def _theta(numbers: dict[int, np.ndarray], *, has_data: bool) -> Guess:
    """Of columns that look equally like a sweep, the first."""
    if not numbers:
        return Guess({}, False)
    first = next(iter(numbers))
    best = max(numbers, key=lambda i: _sweep_like(numbers[i]))
    # Counts, codes and outcomes come in even steps too.
    best = first if _is_whole(numbers[best]) and _sweep_like(numbers[first]) else best
    others = [i for i in numbers if i != best]
    rivals = others if has_data else [i for i in others if _sweep_like(numbers[i]) == 2]
    rivals = [i for i in rivals if has_data or not _is_whole(numbers[i])] * (
        has_data or len(others) > 1
    )
    return Guess({"theta": [best]}, bool(_sweep_like(numbers[best])) and not rivals)


def _is_whole(values: np.ndarray) -> bool:
    return values.dtype.kind != "c" and bool((values == np.rint(values)).all())


def _data(
    numbers: dict[int, np.ndarray],
    text: list[int],
    table: Table,
    request: Request,
    *,
    has_total: bool,
) -> Guess:
    """With no roles, the columns may still be counts of an outcome each."""
    free, header = [*numbers], table.header
    if request.form:
        size = request.form.size
        if size == len(header) == 1:  # whatever it is called, and whatever is wrong with it
            return Guess({"reading": [0]})
        if len(free) == 1 and (
            size == 1 or numbers[free[0]].ndim > 1 or numbers[free[0]].dtype.kind == "c"
        ):
            return Guess({"reading": free})
        return Guess({"reading": free[:size]}, False) if len(free) >= size else Guess({})
    if not request.is_scan or not free:
        lone = len(text) + len(free) == 1 and (request.is_scan or len(header) > 1)
        return Guess({"outcome": text + free}, request.is_scan) if lone else Guess({})
    whole = all(map(_is_whole, numbers.values()))
    if len(free) > 1:
        if whole or has_total:
            return Guess({})
        if {plain_name(header[i]) for i in free} in QUADRATURES:
            return Guess({"reading": free})
        alike = len({table.quantity(i).unit for i in free}) == 1
        paired = any(ERROR_LIKE.search(plain_name(name)) for name in header)
        return Guess({"reading": free if alike and not paired else free[:1]}, False)
    values = numbers[free[0]]
    if whole and len(text) == 1:
        return Guess({"outcome": text, "count": free}, False)
    if has_total:
        return Guess({"count" if whole else "probability": free})
    if whole and len(np.unique(values)) <= 2 and len(values) >= 2 * REPEATS:
        return Guess({"outcome": free})
    return Guess({"reading": free}, not (whole or text))


def _errors(header: list[str], parts: list[int], errors: list[int]) -> list[int]:
    """The one that follows each part, or the only one."""
    following = [i + 1 for i in parts]
    return following if set(following) <= set(errors) else errors * (len(errors) == 1 == len(parts))


def as_readings(header: list[str], index: int, spare: list[int]) -> Roles:
    """For a column that cannot be counts."""
    errors = _errors(
        header, [index], [i for i in spare if ERROR_LIKE.search(plain_name(header[i]))]
    )
    return {"reading": [index]} | ({"error": errors} if errors else {})
