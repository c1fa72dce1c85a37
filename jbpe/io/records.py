"""Rows in their roles: (θ, setting, run, outcome or reading, count)."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jbpe.data import labels
from jbpe.data.labels import Label
from jbpe.data.quantity import Quantity
from jbpe.data.times import NUMBERS, Times

# Numbers are measured values, not labels, if more than so many differ and this share of the shots
# have one that came at most twice; or if they are fractions and nearly all differ.
FEWEST_MEASURED, SELDOM_SHARE = 20, 0.1
FEWEST_FRACTIONS, DISTINCT_SHARE = 5, 0.8


class Part(NamedTuple):
    theta: np.ndarray  # (n, parameters)
    setting: np.ndarray
    run: np.ndarray
    outcome: np.ndarray  # an index; or the real value itself, (n,) or (n, parts)
    shots: np.ndarray
    errors: np.ndarray | None = None
    time: np.ndarray | None = None
    monitor: np.ndarray | None = None
    given: np.ndarray | None = None  # (n, those that `Records.given` names)
    exposure: np.ndarray | None = None
    theta_errors: np.ndarray | None = None  # (n, parameters)

    def select(self, rows: slice | np.ndarray) -> "Part":
        return Part._make(None if column is None else column[rows] for column in self)

    @classmethod
    def join(cls, parts: Sequence["Part"]) -> "Part":
        return cls._make(
            None if columns[0] is None else _joined(columns) for columns in zip(*parts)
        )


def _joined(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A column that is one constant throughout takes no memory."""
    if all(c.ndim == 1 and len(c) and not c.strides[0] and c[0] == columns[0][0] for c in columns):
        return np.broadcast_to(columns[0][0], sum(map(len, columns)))
    return np.concatenate(columns)


@dataclass
class Records:
    """The labels map to the indices that the parts use; they are empty without such a column."""

    real: bool = False  # the parts hold values, not indices of outcomes
    parts: list[Part] = field(default_factory=list)
    outcomes: dict[Label, int] = field(default_factory=dict)
    settings: dict[Label, int] = field(default_factory=dict)
    runs: dict[Label, int] = field(default_factory=dict)  # as they are spelt
    given: list[str] = field(default_factory=list)  # the parameters that have a column
    titles: list[Quantity] = field(default_factory=list)  # of θ
    columns: dict[str, list[Quantity]] = field(default_factory=dict)  # by role
    clock: tuple[str, str, bool | None] = (NUMBERS, "", None)  # the rest of `Times`

    def times(self, values: np.ndarray | None) -> Times | None:
        return None if values is None else Times(values, *self.clock)

    def settings_of(self, part: Part) -> list[Label] | None:
        known = [*self.settings]
        return [known[index] for index in part.setting] if known else None

    def joined(self) -> Part:
        self.parts = [Part.join(self.parts)]
        return self.parts[0]

    def setting_names(self) -> list[Label | None]:
        return [*self.settings] if self.settings else [None]

    def run_names(self) -> list[Label | None]:
        """A number where it is one, but 1.1 and 1.10 are two runs."""
        names = [labels.canonical(run) for run in self.runs]
        repeats = Counter(names)
        return [name if repeats[name] == 1 else run for name, run in zip(names, self.runs)] or [
            None
        ]

    @staticmethod
    def are_measured(values: np.ndarray, totals: np.ndarray) -> bool:
        """From the distinct values, and how often each came."""
        if len(values) > FEWEST_MEASURED and np.sum(totals <= 2) > SELDOM_SHARE * totals.sum():
            return True
        fractions = np.mean(2 * values != np.rint(2 * values)) > 0.5
        return bool(
            fractions and len(values) >= max(FEWEST_FRACTIONS, DISTINCT_SHARE * totals.sum())
        )
