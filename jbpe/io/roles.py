"""The one place where columns get their roles: by the user's word, the scan's, or their names."""

import re
from collections.abc import Sequence

from jbpe.data.columns import order_of
from jbpe.data.names import KNOWN_UNIT, plain_name, split_unit
from jbpe.errors import InputError, listing
from jbpe.io.request import MANY, ROLES, THETAS, Request
from jbpe.io.table import Table

Roles = dict[str, list[int]]
COUNTED = ("outcome", "probability", "expectation")
DATA = ("reading", "count", *COUNTED)


def find(header: Sequence[str], request: Request, *, positions: bool = True) -> Roles:
    """The columns that match each role. One that is named for a role serves no other."""
    named = {
        role: [i for name in request.wanted(role) for i in matches(name, header, positions)]
        for role in request.columns
    }
    taken = {index for indices in named.values() for index in indices}
    taken |= {i for i, name in enumerate(header) if name.strip() in (request.wide or ())}
    names = [plain_name(name) for name in header]
    for role, as_scanned in _as_in_scan(header, request).items():
        standard = set(_by_usual_name(role, names)) - taken
        if (
            role not in named
            and taken.isdisjoint(as_scanned)
            and (not standard or standard >= set(as_scanned))
        ):
            named[role], taken = as_scanned, taken | set(as_scanned)
    assigned = {role: [i for i in _by_usual_name(role, names) if i not in taken] for role in ROLES}
    # "P (mW)" is a power.
    assigned["probability"] = [i for i in assigned["probability"] if not _has_dimension(header[i])]
    assigned |= named
    if "reading" not in named and (any(assigned[r] for r in COUNTED) or request.wide is not None):
        assigned["reading"] = []
    if "monitor" not in named and not request.monitored:
        assigned["monitor"] = []
    is_scan = request.is_scan and not request.scanned
    if "exposure" not in named and not (request.exposed or (is_scan and len(header) > 2)):
        assigned["exposure"] = []
    if assigned["exposure"] and not any(assigned[role] for role in ("reading", *COUNTED, "total")):
        assigned["reading"], assigned["count"] = assigned["count"], []  # of photons
    if not request.is_scan:
        assigned["theta_error"] = []
    return {role: indices for role, indices in assigned.items() if indices}


def _has_dimension(header: str) -> bool:
    unit = split_unit(header).unit
    return bool(re.fullmatch(KNOWN_UNIT, unit)) and unit != "%"


def _by_usual_name(role: str, names: Sequence[str]) -> list[int]:
    if role not in MANY:
        return [i for i, name in enumerate(names) if name in ROLES[role]]
    bare = [re.sub(r"(?<=theta)\d|_?\d*$", "", name) for name in names]
    indices = [i for i, name in enumerate(bare) if name in ROLES[role]]
    return sorted(indices, key=lambda i: int(re.sub(r"\D", "", names[i])[:9] or 0))


def _as_in_scan(header: Sequence[str], request: Request) -> Roles:
    """The roles whose columns all have the names that they had in the calibration's scan."""
    if not request.scanned:
        return {}
    names = [plain_name(split_unit(name).name) for name in header]
    assigned = {}
    for role, columns in request.scanned.items():
        wanted = [plain_name(split_unit(column.name).name) for column in columns]
        once = all(names.count(name) == 1 and not name.isdecimal() for name in wanted)
        once &= role == "count" or set(wanted).isdisjoint(ROLES["total"])  # an array of shots
        if once and (request.is_scan or role not in THETAS):
            assigned[role] = [names.index(name) for name in wanted]
    return assigned


def matches(wanted: str, header: Sequence[str], positions: bool = True) -> list[int]:
    """By name; failing that, loosely; failing that, by position."""
    exact = [i for i, name in enumerate(header) if name.strip() == wanted]
    loose = exact or [i for i, name in enumerate(header) if plain_name(name) == plain_name(wanted)]
    if not loose and positions and wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(header):
        return [int(wanted) - 1]
    return loose


def required(header: Sequence[str], request: Request) -> Roles:
    """As `find`, where every column that the user named must be there."""
    for role in request.columns:
        for name in request.wanted(role):
            if not matches(name, header):
                raise InputError(lacking(role, header, name))
    return find(header, request)


def lacking(role: str, header: Sequence[str], wanted: str | None = None) -> str:
    also = ", or measured values with --reading-column" if role == "outcome" else ""
    return (
        f"no column {wanted or role!r}; found "
        f"{listing(name or '(unnamed)' for name in header) or 'none'}; "
        f"name the right one, or its position, with --{role.replace('_', '-')}-column{also}"
    )


def usable_name(header: Sequence[str], index: int) -> str:
    """By which a flag finds this column: its name, or else its position."""
    name = header[index]
    is_usable = name and not name.startswith("-") and matches(name, header) == [index]
    return name if is_usable else str(index + 1)


def require_distinct(header: Sequence[str], assigned: Roles) -> None:
    for role, indices in assigned.items():
        if len(indices) > 1 and role not in (*MANY, "time"):
            flags = " or ".join(f"--{role}-column {i + 1}" for i in indices[:12])
            raise InputError(
                f"several columns could be {role} ({listing(header[i] for i in indices)}); "
                f"use {flags}"
            )
    if any(plain_name(name) in ("theta7", "theta_7") for name in header):
        raise InputError(
            f"it has a column theta7, but jbpe estimates up to {len(THETAS)} parameters"
        )


def with_parts_paired(table: Table, assigned: Roles, request: Request) -> Roles:
    """Each part with its own error, and all in the scan's order."""
    parts = assigned.get("reading") or assigned.get("outcome", [])
    errors = assigned.get("error", [])
    names = [plain_name(name) for name in table.header]
    if "error" not in request.columns and len(names) > len(parts) + len(errors):
        by_number = {_number(names[i]): i for i in errors}
        numbers = [_number(names[i]) for i in parts]
        has_twin = any(names[i].rstrip("0123456789_") in names for i in parts if _number(names[i]))
        if len(errors) > len(parts) or (has_twin and len(errors) == 1 == len(parts)):
            errors = [by_number[n] for n in numbers] if by_number.keys() >= set(numbers) else []
    if "reading" in assigned and (scanned := request.scanned.get("reading")):
        order = order_of([table.quantity(i) for i in parts], scanned, request.warn)
        assigned = assigned | {"reading": [parts[i] for i in order]}
        errors = [errors[i] for i in order] if len(errors) == len(order) else errors
    assigned = assigned | {"error": errors if parts else []}
    return {role: indices for role, indices in assigned.items() if indices}


def _number(name: str) -> str:
    """At its end: Signal2 has Error2, and Signal has Error or Error1."""
    return name[len(name.rstrip("0123456789")) :].removeprefix("1" * name[-2:-1].isalpha())
