"""How one input is to be read. Readers never change this; they only add to its notes."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jbpe import limits
from jbpe.data.columns import ByRole
from jbpe.data.labels import Label
from jbpe.data.quantity import Quantity
from jbpe.data.readings import Form
from jbpe.errors import InputError, Unclear, listing, whole_number, within_limit

Columns = Mapping[str, str | int | Sequence[str | int] | None]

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
    "exposure": ("exposure",),
    "theta_error": ("theta_error", "theta_errors", "θ_error"),
}
MANY = ("reading", "error", "theta_error")  # a column for each part: reading1, reading2 ...
MOST_TABLES_SHOWN = 12


@dataclass(frozen=True)
class Request:
    columns: Columns = field(default_factory=dict)
    wide: Sequence[str] | None = None
    total: int | None = None
    encoding: str | None = None
    table: str | None = None
    skip_missing: bool = False
    round_theta: float | None = None
    select: Mapping[str, object] = field(default_factory=dict)  # one label of each of these axes
    missing_values: ArrayLike = ()  # that a logger writes where it has none
    live: bool = False  # rows are wanted as they arrive
    references: bool = False  # rows may leave θ blank
    one_point: bool = False  # a file of a folder: a scan's shots, whose θ is in its name
    # What a calibration expects. For shots: does it know this outcome, or this setting?
    knows_outcome: Callable[[Label], bool] | None = None
    knows_setting: Callable[[Label], bool] = lambda _: False
    outcomes: Sequence[Label] = ()
    form: Form | None = None
    monitored: bool = False
    exposed: bool = False  # its scan had exposures
    fills_parts: bool = False  # a reading that has lost some can count
    drifts: bool = False
    parameters: Sequence[Quantity] = ()
    scanned: ByRole = field(default_factory=dict)  # the columns of its scan
    # How the input was read; and of that, what a program should hear of too.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping) or set(self.columns) - set(ROLES):
            raise InputError(f"columns must map some of {listing(ROLES)} to names")
        if len(several := self.wanted("theta")) > 1:
            within_limit("parameters", len(several), limits.PARAMETERS)
            object.__setattr__(self, "columns", {**self.columns, **dict(zip(THETAS, several))})
        if self.wide is not None and not isinstance(self.wide, list | tuple):
            raise InputError(f"wide must be a list of column names; got {self.wide!r}")
        if not isinstance(self.select, Mapping):
            raise InputError(f"select must map an axis to one of its labels; got {self.select!r}")
        try:
            object.__setattr__(self, "missing_values", np.ravel(self.missing_values).astype(float))
        except (TypeError, ValueError):
            raise InputError(
                f"missing_value must be numbers; got {self.missing_values!r}"
            ) from None
        if self.total is not None:
            object.__setattr__(self, "total", whole_number("total", self.total))

    @property
    def is_scan(self) -> bool:
        return self.knows_outcome is None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.notes:
            self.warnings.append(text)
        self.note(text)

    def wanted(self, role: str) -> list[str]:
        given = self.columns.get(role)
        names = given if isinstance(given, list | tuple) else [given]
        return [str(name) for name in names if name not in (None, "")]

    @property
    def has_positions(self) -> bool:
        return any(name.isdecimal() for role in self.columns for name in self.wanted(role))

    def choose_table(self, names: Sequence[str]) -> str:
        """The one that the user picked, or the only one. Quotes and spaces do not count."""
        short = {_short(name): name for name in names}
        short = short if len(short) == len(names) else {name: name for name in names}
        if self.table is None and len(names) == 1:
            return names[0]
        if not names:
            raise InputError("the file is empty")
        wanted = str(self.table)
        if self.table is not None and (wanted in names or _short(wanted) in short):
            chosen = wanted if wanted in names else short[_short(wanted)]
            self.note(f"read only the table {chosen}")
            return chosen
        cause = f"holds {len(names)} tables" if self.table is None else f"has no table {wanted!r}"
        shown = {name: key or "/" for key, name in short.items()}
        choices = [f"--table {shlex.quote(key)}" for key in shown.values()][:MOST_TABLES_SHOWN]
        message = f"it {cause}; choose with {' or '.join(choices)}"
        raise Unclear(message, {"table": "TABLE"}, is_certain=False)

    def require_one_table(self) -> None:
        if self.table is not None:
            raise InputError("it holds one table, so leave out --table")


def _short(name: str) -> str:
    return re.sub(r"[\"' ]", "", name).strip("/")
