"""Roles for columns whose names give none. Each is taken only if it has no sensible rival."""

from collections.abc import Sequence

import numpy as np

from jbpe.data.names import plain_name
from jbpe.errors import listing
from jbpe.io import roles, vocabulary
from jbpe.io.advice import Shown, Unassigned
from jbpe.io.profiles import REPEATS, Profile
from jbpe.io.records import Records
from jbpe.io.request import Request
from jbpe.io.roles import DATA, Roles
from jbpe.io.table import Block, Table

Profiles = list[Profile]
DELAY_UNITS = ("ps", "ns", "us", "µs", "μs")  # of a time that is set, and not read off a clock


def is_complete(assigned: Roles, request: Request) -> bool:
    return _has_theta(assigned, request) and _has_data(assigned, request)


def _has_theta(assigned: Roles, request: Request) -> bool:
    return "theta" in assigned or not request.is_scan


def _has_data(assigned: Roles, request: Request) -> bool:
    return request.wide is not None or not assigned.keys().isdisjoint(DATA)


def completed(table: Table, blocks: Sequence[Block], assigned: Roles, request: Request) -> Roles:
    """The role "wide" has the columns that count an outcome each."""
    header = table.header
    columns = [Profile(table, blocks, i) for i in range(len(table.header))]
    taken = {index for role, indices in assigned.items() for index in indices if role != "time"}
    given = {plain_name(q.name) for q in request.parameters if not request.is_scan}
    unassigned = [
        column
        for column in columns
        if column.index not in taken and column.header not in (request.wide or ())
        if plain_name(column.header) not in given
    ]
    errors = [x for x in unassigned if x.values is not None and any(map(x.is_error_of, columns))]
    unassigned = [column for column in unassigned if column not in errors]
    has_total = "total" in assigned or request.total is not None
    guessed: Roles = {}
    lacking: list[str] = []
    if not _has_theta(assigned, request):
        if theta := _theta(
            unassigned, has_data=_has_data(assigned, request), is_wide=request.wide == []
        ):
            guessed["theta"] = [theta.index]
            unassigned.remove(theta)
        else:
            lacking.append("theta")
    if not _has_data(assigned, request):
        data = (
            _of_scan(unassigned, has_total=has_total, has_exposure="exposure" in assigned)
            if request.is_scan
            else _of_shots(unassigned, request)
        )
        if data is None or lacking:
            lacking.append("reading" if request.is_scan or request.form else "outcome")
        guessed |= data or {}
    for role in guessed.keys() & {"wide", "outcome"} if "exposure" in assigned else ():
        if all(columns[index].is_whole for index in guessed[role]):  # photons
            guessed["reading"] = guessed.pop(role)
    if lacking:
        is_headless = header == [str(i + 1) for i in range(len(header))]
        shown = [shown_as(column) for column in columns]
        raise Unassigned(lacking, shown, "it has no header, so " if is_headless else "")
    if "reading" in guessed and "error" not in {*assigned, *request.columns}:
        thetas = [columns[i] for i in (assigned | guessed).get("theta", ())]
        named = [x for x in errors if vocabulary.beside_error_word(x.header)]
        errors = [x for x in errors if not (x in named and any(map(x.is_error_of, thetas)))]
        guessed |= _errors([columns[i] for i in guessed["reading"]], errors)
    if said := [
        f"{listing(header[i] for i in indices)} as {role}"
        for role, indices in guessed.items()
        if role != "wide"
    ]:
        request.warn(f"took {'column ' * header[0].isdecimal()}{', '.join(said)}")
    return {
        role: indices for role, indices in assigned.items() if indices != guessed.get("theta")
    } | guessed


def shown_as(column: Profile) -> Shown:
    values = column.values
    cells = column.first_cells if values is None else values
    name = roles.usable_name(column.table.header, column.index)
    return Shown.of(name, column.table.quantity(column.index), cells, column.line)


def _may_be_measured(column: Profile) -> bool:
    return column.values is not None and not (column.is_counter or column.is_clock)


def _theta(unassigned: Profiles, *, has_data: bool, is_wide: bool) -> Profile | None:
    """A column of set points; else a clock or a counter, if nothing else is left."""
    varying = [column for column in unassigned if len(column.line) and not column.is_constant]
    free = [column for column in unassigned if _may_be_measured(column) and not column.is_constant]
    clocks = [column for column in varying if column.is_clock]
    counters = [column for column in varying if column.is_counter and not column.is_clock]
    delays = [column for column in clocks if column.unit in DELAY_UNITS]
    # These may have been set, as θ is.
    rivals = [column for column in clocks if column.is_swept or column in delays]
    rivals += [column for column in counters if not column.is_named_counter]
    has_data = has_data or any(column.has_labels for column in unassigned)
    if has_data and len(free) > 1 and not is_wide:
        return None
    if len(free) + has_data > 1:
        chosen = _swept(free) or _ordered(free, has_rival=bool(rivals), has_data=has_data)
        least = 1 if any(column.is_swept for column in delays) else 0 if rivals else -1
        if chosen and chosen.leaning >= least:
            return chosen
    names = [column.header for column in free]
    is_data = len(free) == 1 or vocabulary.are_quadratures(names) or vocabulary.are_outcomes(names)
    last = delays or rivals or clocks or counters
    return last[0] if len(last) == 1 and (not free if has_data else is_data) else None


def _swept(free: Profiles) -> Profile | None:
    """The only one. A few counts may come in even steps too."""
    swept = [x for x in free if x.is_swept and not (x.is_whole and x.leaning < 0)]
    return swept[0] if len(swept) == 1 else None


def _ordered(free: Profiles, *, has_rival: bool, has_data: bool) -> Profile | None:
    """Order is weak evidence, since a response may be monotonic, and a reading rounded.

    It counts for the first column if no name speaks against it; for another, if all speak for it.
    """
    monotonic = [x for x in free if x.is_swept] or [x for x in free if x.is_monotonic]
    ordered = monotonic or [column for column in free if column.is_repeated and not has_rival]
    for column in ordered:
        others = [other for other in free if other is not column]
        against = max((other.leaning for other in others), default=-1)
        if column is not free[0]:
            is_theta = column.leaning > against and (against < 0 or len(monotonic) == 1)
            is_theta &= not has_rival
        elif has_rival:
            is_theta = column.leaning > against and not (column.is_repeated and not column.is_swept)
        else:
            is_theta = column.leaning >= against or (monotonic == [column] and column.leaning == 0)
        if is_theta:
            return column
    is_named = has_data and len(free) == 1 and free[0].leaning > 0
    return free[0] if is_named and not has_rival else None


def _of_scan(unassigned: Profiles, *, has_total: bool, has_exposure: bool) -> Roles | None:
    """The one column that is left; or quadratures, or counts of outcomes."""
    numbers = [
        x for x in unassigned if x.values is not None and not (x.is_named_counter or x.is_clock)
    ]
    numbers = [column for column in numbers if not column.is_coordinate]
    free = [x for x in numbers if not x.is_counter and (has_total or not x.is_constant)]
    labels = [column.index for column in unassigned if column.has_labels]
    if any(x.is_coordinate and not (x.is_named_counter or x.is_clock) for x in unassigned):
        return None  # a second parameter, or a setting
    for parts in (numbers, free):
        names = [part.header for part in parts]
        is_whole = all(part.is_whole for part in parts)
        is_counted = (is_whole or has_total) and all((part.line >= 0).all() for part in parts)
        is_pair = vocabulary.are_quadratures(names) and not any(part.is_swept for part in parts)
        if is_pair or (is_whole and not is_counted and vocabulary.are_outcomes(names)):
            return {"reading": [part.index for part in parts]}
        if is_counted and (vocabulary.are_outcomes(names) or _add_up(parts)):
            return {"wide": [part.index for part in parts]}
    if not free:
        return {"outcome": labels} if len(labels) == 1 else None
    if len(free) > 1 or labels or (free[0].is_swept and free[0].leaning > 0):
        return None
    (column,) = free
    distinct, counts = free[0].tally
    if has_total:
        return {"count" if column.is_whole else "probability": [column.index]}
    if column.is_whole and len(distinct) <= 2 and counts.sum() >= 2 * REPEATS:
        return {"outcome": [column.index]}
    is_measured = has_exposure or not column.is_whole or Records.are_measured(distinct, counts)
    return {"reading": [column.index]} if is_measured else None


def _add_up(parts: Profiles) -> bool:
    """To the same total in every row, as counts or shares of outcomes do."""
    if len(parts) < 2 or len({len(part.line) for part in parts}) > 1 or not len(parts[0].line):
        return False
    totals = np.sum([part.line for part in parts], axis=0)
    return bool(np.ptp(totals) <= 0.02 * (totals.max() < 2))


def _of_shots(unassigned: Profiles, request: Request) -> Roles | None:
    """Counts need no guess: the calibration knows its outcomes by name."""
    free = [
        x for x in unassigned if x.values is not None and not (x.is_named_counter or x.is_clock)
    ]
    if not request.form:
        return {} if len(free) > 1 else None
    if len(unassigned) == 1 == request.form.size == len(unassigned[0].table.header):
        return {"reading": [0]}  # whatever is wrong with it
    free = [column for column in free if not (column.is_counter or column.is_coordinate)] or free
    if len(free) == 1 and (request.form.size == 1 or not len(free[0].line)):
        return {"reading": [free[0].index]}
    return None


def _errors(parts: Profiles, errors: Profiles) -> Roles:
    """The one that follows each part, or that bears its name."""
    chosen = []
    for part in parts:
        matching = [error for error in errors if error.is_error_of(part)]
        named = [error for error in matching if vocabulary.beside_error_word(error.header)]
        following = [error for error in matching if error.index == part.index + 1]
        chosen += (following or named)[:1]
    is_paired = len(set(chosen)) == len(parts)
    return {"error": [error.index for error in chosen]} if is_paired else {}
