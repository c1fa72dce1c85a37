"""Work out a table's layout, and turn its rows into (θ, setting, run, outcome, count) records."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jbpe import labels
from jbpe.counts import check_table_size
from jbpe.errors import InputError, listing
from jbpe.io.cells import Column
from jbpe.io.table import Block, Request, Table, missing, plain_name

_ROW_NUMBERS = re.compile(r"|unnamed.*|index|id|row|shot|rep|repetition|trial|time|timestamp")
_LABEL_LIKE = re.compile(r"[-+\d. ]+|\w|[01ge]+|[gr]+|up|down|dark|bright")


class Part(NamedTuple):
    theta: np.ndarray  # (n, parameters)
    setting: np.ndarray
    run: np.ndarray
    outcome: np.ndarray  # an index, or the value itself where outcomes are binned
    shots: np.ndarray


@dataclass
class Records:
    """The labels map to the indices that the parts use; they are empty without such a column."""

    parts: list[Part] = field(default_factory=list)
    outcomes: dict[labels.Label, int] = field(default_factory=dict)
    settings: dict[labels.Label, int] = field(default_factory=dict)
    runs: dict[labels.Label, int] = field(default_factory=dict)


def read_records(table: Table, request: Request, binned: bool) -> Records:
    roles = _roles(table.header, request)
    first = next(table.blocks, None)
    if first is None:
        raise InputError("the file has a header but no rows")
    layout, records = _Layout(table, request, roles, first), Records()
    if binned and request.is_scan and "outcome" not in roles:
        raise InputError("--bins needs a column of real-valued outcomes")
    for block in chain([first], table.blocks):
        records.parts.extend(layout.parts(block, records, binned))
        check_table_size(len(records.outcomes))
    layout.check_guess(records)
    return records


def _roles(header: list[str], request: Request) -> dict[str, int]:
    found = request.roles(header)
    for role, wanted in request.columns.items():
        if wanted and role not in found:
            raise missing(role, header, wanted)
    for role, indices in found.items():
        if len(indices) > 1:
            names = listing(header[i] for i in indices)
            raise InputError(f"several columns could be {role} ({names}); use --{role}-column")
    if any(plain_name(name) in ("theta3", "theta_3") for name in header):
        raise InputError("it has a column theta3, but jbpe estimates one or two parameters")
    if request.is_scan and "theta" not in found:
        raise missing("theta", header)
    return {role: indices[0] for role, indices in found.items()}


class _Layout:
    def __init__(self, table: Table, request: Request, roles: dict[str, int], first: Block) -> None:
        self.table, self.request, self.roles, self.first = table, request, roles, first
        amounts = [role for role in ("count", "probability", "expectation") if role in roles]
        # One that the user named comes first.
        self.amount = min(amounts, key=lambda role: role not in request.columns, default=None)
        self.spare = [i for i in range(len(table.header)) if i not in roles.values()]
        self.has_total = "total" in roles or request.total is not None
        self.wide: dict[int, labels.Label] = {}
        if "outcome" in roles and request.wide is None:
            if self.amount == "expectation":
                self.amount = None
            kind = f"one row a {self.amount or 'shot'}"
        elif self.amount and request.wide is None:
            doubtful = self.spare and "count" not in request.columns
            if self.amount == "count" and (doubtful or not self.has_total):
                raise missing("outcome", table.header)
            kind = f"{self.amount} of outcome 1 against {-1 if self.amount == 'expectation' else 0}"
        else:
            self.wide, self.amount = self._wide_columns(), None
            kind = f"one column an outcome ({listing(self.wide.values())})"
        if self.amount in ("probability", "expectation") and not self.has_total:
            raise InputError(f"a {self.amount} needs a shot total: use --total or --total-column")
        request.note(kind)
        if ignored := [table.header[i] for i in self.spare if i not in self.wide]:
            request.note(f"ignored columns: {listing(name or '(unnamed)' for name in ignored)}")

    def _column(self, block: Block, index: int) -> Column:
        return Column(block, index, self.table.header[index], self.table.delimiter)

    def _numeric_spares(self) -> list[int]:
        return [
            i
            for i in self.spare
            if not _ROW_NUMBERS.fullmatch(plain_name(self.table.header[i]))
            and any(
                re.fullmatch(r"[-+−\d.,eE\s]*\d\s*", str(c)) for c in self.first.columns[i][:20]
            )
        ]

    def _wide_columns(self) -> dict[int, labels.Label]:
        header, wanted = self.table.header, self.request.wide
        if absent := [name for name in wanted or () if str(name) not in header]:
            raise InputError(f"no column {absent[0]!r} for --wide; found {listing(header)}")
        chosen = [header.index(str(name)) for name in wanted] if wanted else self._numeric_spares()
        names = [header[i] for i in chosen]
        if all(re.match(r"(counts?|n|p)_.", name, re.IGNORECASE) for name in names):
            names = [name.split("_", 1)[1] for name in names]
        knows = self.request.knows_outcome
        if len(chosen) < 2 or (knows and wanted is None and not any(map(knows, names))):
            raise missing("outcome", header)
        return dict(zip(chosen, map(labels.canonical, labels.distinct("outcome columns", names))))

    def parts(self, block: Block, records: Records, binned: bool) -> Iterator[Part]:
        column = {role: self._column(block, index) for role, index in self.roles.items()}
        nothing = np.broadcast_to(np.int32(0), len(block.repeats))
        axes = [column[role].numbers() for role in ("theta", "theta2") if role in column]
        theta = np.column_stack(axes) if axes else np.empty((len(nothing), 0))
        setting = column["setting"].codes(records.settings) if "setting" in column else nothing
        separate = "run" in column and not self.request.is_scan
        run = column["run"].codes(records.runs) if separate else nothing
        for outcome, count in self._amounts(block, column):
            if isinstance(outcome, Column):
                codes = outcome.numbers() if binned else outcome.codes(records.outcomes)
            elif binned:
                raise InputError("the calibration bins a real value, so shots must list the values")
            else:
                codes = nothing + records.outcomes.setdefault(outcome, len(records.outcomes))
            yield Part(theta, setting, run, codes, count * block.repeats)

    def _amounts(self, block: Block, column: dict[str, Column]) -> list[tuple[Any, Any]]:
        """Each outcome, or the column of outcomes, with its counts."""
        if "outcome" in column and not self.wide and self.amount != "probability":
            return [(column["outcome"], column["count"].counts() if self.amount else 1)]
        total: Any = column["total"].counts() if "total" in column else self.request.total
        if self.wide:
            cells = [self._column(block, index) for index in self.wide]
            shares = self.has_total and max(cell.numbers().max() for cell in cells) <= 1
            counts = [_from_share(cell, total) if shares else cell.counts() for cell in cells]
            if self.has_total:
                slack = sum(cell.rounding() for cell in cells) * total if shares else 0
                cause = "and the other outcomes do not add up to the shot total"
                cells[0].require(abs(sum(counts) - total) <= slack, cause)
            return list(zip(self.wide.values(), counts))
        if self.amount == "count":
            ones = column["count"].counts()
            column["count"].require(ones <= total, "is more than the shot total")
        else:
            ones = _from_share(column[str(self.amount)], total, self.amount == "expectation")
        if "outcome" in column:
            return [(column["outcome"], ones)]
        return [(-1 if self.amount == "expectation" else 0, total - ones), (1, ones)]

    def check_guess(self, records: Records) -> None:
        """Refuse a table that looks like another layout with columns of unusual names."""
        header, rows = self.table.header, len(self.first.repeats)
        part = records.parts[0]
        points = len(np.unique(np.c_[part.theta, part.setting, part.run], axis=0))
        if self.wide and self.request.wide is None and self.request.is_scan:
            named = all(_LABEL_LIKE.fullmatch(str(name).lower()) for name in self.wide.values())
            if rows >= 1.5 * points and not (named and "n" not in map(plain_name, header)):
                error = missing("outcome", header)
                raise InputError(f"{error}, or pass --wide if each column counts one outcome")
        single = not (self.wide or self.amount or "count" in self.request.columns)
        if single and records.outcomes and rows > points and part.shots.max() == 1:
            keys = np.c_[part.theta, part.setting, part.run, part.outcome]
            suspects = self._numeric_spares() + [i for r, i in self.roles.items() if r == "total"]
            every_outcome = self.request.is_scan and rows >= 0.8 * points * len(records.outcomes)
            if (suspects or (every_outcome and points > 4)) and len(
                np.unique(keys, axis=0)
            ) == rows:
                doubt = f"{header[suspects[0]]!r} may hold" if suspects else "the file may lack its"
                raise InputError(
                    f"no outcome repeats, so {doubt} counts; name their column with "
                    "--count-column, or pass --count-column '' if each row is one shot"
                )


def _from_share(column: Column, total: Any, signed: bool = False) -> np.ndarray:
    share = (1 + column.numbers()) / 2 if signed else column.numbers()
    column.require(abs(share - 0.5) <= 0.5 + 1e-9, f"is outside {'-1' if signed else '0'} to 1")
    count = np.rint(share * total)
    allowed = column.rounding() * total / (1 + signed)
    column.require(abs(share * total - count) <= allowed, "cannot come from counts of that total")
    return count.astype(np.int64)
