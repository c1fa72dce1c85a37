"""The one form that every input is brought to: named columns, a block of rows at a time."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jbpe import limits
from jbpe.data.labels import Label
from jbpe.data.readings import Form
from jbpe.errors import InputError, listing, whole_number, within_limit

BLOCK_ROWS = 2**18
Columns = Mapping[str, str | int | Sequence[str | int] | None]
Cells = Any  # of one column: a list, a NumPy array, or a Polars series of text

THETAS = ("theta", *(f"theta{i + 1}" for i in range(1, limits.PARAMETERS)))
# What a column can be for, and the names that it is found by.
ROLES = {
    "theta": ("theta", "θ", "theta1", "theta_1", "θ1", "thetas"),
    **{role: (role, f"theta_{role[-1]}", f"θ{role[-1]}") for role in THETAS[1:]},
    "outcome": ("outcome", "outcomes"),
    "count": ("count", "counts"),
    "setting": ("setting", "settings"),
    "run": ("run",),
    "probability": ("probability", "prob", "p"),
    "expectation": ("expectation", "expectation_value"),
    "total": ("total", "shots", "n_shots", "nshots", "num_shots"),
    "reading": ("reading", "readings"),
    "error": ("error", "errors"),
    "time": ("time", "timestamp"),
    "monitor": ("monitor",),
}
MANY = ("reading", "error")  # these take a column a part: reading1, reading2 ...


class Block(NamedTuple):
    columns: Sequence[Cells]
    place: Callable[[int], str]  # where a row is, for a message


class Table(NamedTuple):
    header: list[str]
    blocks: Iterator[Block]
    delimiter: str | None = None  # of a text file


def from_columns(header: Sequence[object], columns: Sequence[Cells], item: str = "row") -> Table:
    rows = len(columns[0]) if len(columns) else 0
    within_limit("rows", rows, limits.ROWS)

    def block(first: int) -> Block:
        part = [column[first : first + BLOCK_ROWS] for column in columns]
        return Block(part, lambda row: f"{item} {first + row + 1}")

    return Table([str(name).strip() for name in header], map(block, range(0, rows, BLOCK_ROWS)))


@dataclass
class Request:
    """How to read one input, and the notes that say how it was read."""

    columns: Columns = field(default_factory=dict)
    wide: Sequence[str] | None = None
    total: int | None = None
    encoding: str | None = None
    table: str | None = None
    live: bool = False  # rows are wanted as they arrive
    # For shots: does the calibration know this outcome, or this setting?
    knows_outcome: Callable[[Label], bool] | None = None
    knows_setting: Callable[[Label], bool] = lambda _: False
    outcomes: Sequence[Label] = ()
    form: Form | None = None
    monitored: bool = False
    drifts: bool = False
    given: Mapping[str, float] = field(default_factory=dict)
    parameters: Sequence[str] = ()  # a column of one's name gives it
    references: bool = False  # rows may leave θ blank
    # What the reading finds.
    headers: list[str] = field(default_factory=list)  # of θ
    has_tables: bool = False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping) or set(self.columns) - set(ROLES):
            raise InputError(f"columns must map some of {listing(ROLES)} to names")
        if len(several := self.wanted("theta")) > 1:
            within_limit("parameters", len(several), limits.PARAMETERS)
            self.columns = {**self.columns, **dict(zip(THETAS, several))}
        if self.wide is not None and not isinstance(self.wide, list | tuple):
            raise InputError(f"wide must be a list of column names; got {self.wide!r}")
        if self.total is not None:
            self.total = whole_number("total", self.total)

    @property
    def is_scan(self) -> bool:
        return self.knows_outcome is None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def wanted(self, role: str) -> list[str]:
        given = self.columns.get(role)
        names = given if isinstance(given, list | tuple) else [given]
        return [str(name) for name in names if name not in (None, "")]

    @property
    def has_positions(self) -> bool:
        return any(name.isdecimal() for role in self.columns for name in self.wanted(role))

    def roles(self, header: Sequence[str], *, positions: bool = True) -> dict[str, list[int]]:
        """The columns that match each role. A column that the user named serves no other."""
        names, found = [plain_name(name) for name in header], {}
        for role in self.columns:
            found[role] = [
                i for name in self.wanted(role) for i in _matches(name, header, positions)
            ]
        taken = {index for indices in found.values() for index in indices}
        taken |= {i for i, name in enumerate(header) if name.strip() in (self.wide or ())}
        for role in (role for role in ROLES if role not in self.columns):
            stems = (
                [name.rstrip("0123456789").rstrip("_") for name in names] if role in MANY else names
            )
            found[role] = [
                i for i, stem in enumerate(stems) if stem in ROLES[role] and i not in taken
            ]
            found[role].sort(
                key=lambda i: int(re.sub(r"\D", "", names[i])[:9] or 0) * (role in MANY)
            )
        counted = any(found[role] for role in ("outcome", "probability", "expectation"))
        if "reading" not in self.columns and (counted or self.wide is not None):
            found["reading"] = []
        if not (found["reading"] or found["outcome"] or self.wanted("error")):
            found["error"] = []
        if "monitor" not in self.columns and not self.monitored:
            found["monitor"] = []
        return {role: indices for role, indices in found.items() if indices}

    def required_roles(self, header: Sequence[str]) -> dict[str, list[int]]:
        """As `roles`, where every column that the user named must be there."""
        for role in self.columns:
            for name in self.wanted(role):
                if not _matches(name, header, positions=True):
                    raise missing(role, header, name)
        return self.roles(header)

    def choose_table(self, names: Sequence[str]) -> str:
        """The one that the user picked, or the only one. Quotes and spaces do not count."""
        self.has_tables = True
        short = {re.sub(r"[\"' ]", "", name).strip("/"): name for name in names}
        short = short if len(short) == len(names) else {name: name for name in names}
        wanted = None if self.table is None else str(self.table)
        chosen = (
            wanted if wanted in names else short.get(re.sub(r"[\"' ]", "", wanted or "").strip("/"))
        )
        if wanted is None and len(names) == 1:
            return names[0]
        if wanted is None or chosen is None:
            cause = (
                f"it holds {len(names)} tables" if wanted is None else f"it has no table {wanted!r}"
            )
            choices = " or ".join(
                f"--table {shlex.quote(name or '/')}" for name in list(short)[:12]
            )
            raise InputError(f"{cause}; choose with {choices}" if names else "the file is empty")
        self.note(f"read only the table {chosen}")
        return chosen


def _matches(wanted: str, header: Sequence[str], positions: bool) -> list[int]:
    """By name; failing that, loosely; failing that, by position."""
    exact = [i for i, name in enumerate(header) if name.strip() == wanted]
    loose = exact or [i for i, name in enumerate(header) if plain_name(name) == plain_name(wanted)]
    if not loose and positions and wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(header):
        return [int(wanted) - 1]
    return loose


def plain_name(name: object) -> str:
    """A column name without case, padding or a unit in brackets."""
    text = unicodedata.normalize("NFKC", str(name)).strip().casefold()
    return re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]$", "", text[:200]).replace(" ", "_")


def missing(role: str, header: Sequence[str], wanted: str | None = None) -> InputError:
    also = ", or measured values with --reading-column" if role == "outcome" else ""
    return InputError(
        f"no column {wanted or role!r}; found "
        f"{listing(name or '(unnamed)' for name in header) or 'none'}; "
        f"name the right one, or its position, with --{role}-column{also}"
    )
