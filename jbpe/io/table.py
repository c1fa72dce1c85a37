"""The one form that every input is brought to: named columns, a block of rows at a time."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jbpe.errors import InputError, listing, whole_number

# What a column can be for, and the names that it is found by.
ROLES = {
    "theta": ("theta", "θ", "theta1", "theta_1", "θ1", "thetas"),
    "theta2": ("theta2", "theta_2", "θ2"),
    "outcome": ("outcome", "outcomes"),
    "count": ("count", "counts"),
    "setting": ("setting", "settings"),
    "run": ("run",),
    "probability": ("probability", "prob", "p"),
    "expectation": ("expectation", "expectation_value"),
    "total": ("total", "shots", "n_shots", "nshots", "num_shots"),
}


class Block(NamedTuple):
    columns: Sequence[Any]  # each a sequence or an array of cells
    repeats: np.ndarray  # how often each row stands in the file
    place: Callable[[int], str]  # where a row is, for a message


class Table(NamedTuple):
    header: list[str]
    blocks: Iterator[Block]
    delimiter: str | None = None  # of a text file


@dataclass
class Request:
    """How to read one input, and the notes that say how it was read."""

    columns: Mapping[str, str | None] = field(default_factory=dict)
    wide: Sequence[str] | None = None
    total: int | None = None
    encoding: str | None = None
    # For shots: does the calibration know this outcome, or this setting?
    knows_outcome: Callable[[Any], bool] | None = None
    knows_setting: Callable[[Any], bool] = lambda _: False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping) or set(self.columns) - set(ROLES):
            raise InputError(f"columns must map some of {listing(ROLES)} to names")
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

    def roles(self, header: Sequence[str]) -> dict[str, list[int]]:
        """The columns that match each role. A column that the user named serves no other."""
        names = [plain_name(name) for name in header]
        found = {}
        for role, wanted in self.columns.items():
            if wanted:
                exact = [i for i, name in enumerate(header) if name.strip() == wanted]
                loose = [i for i, name in enumerate(names) if name == plain_name(wanted)]
                found[role] = exact or loose
        taken = {index for indices in found.values() for index in indices}
        taken |= {i for i, name in enumerate(header) if name.strip() in (self.wide or ())}
        for role in ROLES.keys() - self.columns.keys():
            found[role] = [i for i, n in enumerate(names) if n in ROLES[role] and i not in taken]
        return {role: indices for role, indices in found.items() if indices}


def plain_name(name: Any) -> str:
    """A column name without case, padding or a unit in brackets."""
    text = unicodedata.normalize("NFKC", str(name)).strip().casefold()
    return re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]$", "", text[:200]).replace(" ", "_")


def missing(role: str, header: Sequence[str], wanted: str | None = None) -> InputError:
    return InputError(
        f"no column {wanted or role!r}; found {listing(header) or 'none'}; "
        f"name the right one with --{role}-column"
    )
