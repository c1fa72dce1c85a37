"""Work out a table's layout, and turn its rows into (θ, setting, run, outcome, count) records."""

import re
import shlex
from collections.abc import Iterator
from itertools import chain

import numpy as np

from jbpe.data import labels
from jbpe.data.counts import check_table_size
from jbpe.errors import InputError, listing
from jbpe.io.cells import Column
from jbpe.io.records import Part, Records
from jbpe.io.table import MANY, THETAS, Block, Request, Table, missing, plain_name

Totals = int | np.ndarray  # of shots: one for all rows, or one a row

_ROW_NUMBERS = re.compile(r"|unnamed.*|index|id|row|shot|rep|repetition|trial|time|timestamp")
SAMPLE_ROWS = 100_000
FIRST_TIMES = 20
_TIME_LIKE = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?|\d{4}-\d\d-.*")
_ERROR_LIKE = re.compile("err|std|sigma|uncert")
_LABEL_LIKE = re.compile(r"[-+\d. ]+|\w|[01ge]+|[gr]+|up|down|dark|bright")


def read_records(table: Table, request: Request, real: bool) -> Records:
    """`real` asks for the outcomes' values, and not their labels."""
    for records, part in stream_records(table, request, real):
        records.parts.append(part)
    return records


def stream_records(table: Table, request: Request, real: bool) -> Iterator[tuple[Records, Part]]:
    """Each part as it is read, with the labels so far."""
    roles = _roles(table.header, request)
    first = next(table.blocks, None)
    if first is None:
        raise InputError("the file has a header but no rows")
    layout = _Layout(table, request, roles, first, real)
    records = Records(layout.real)
    for block in chain([first], table.blocks):
        for part in layout.parts(block, records):
            if block is first and not request.live:
                layout.check_guess(part, records)
            yield records, part
        check_table_size(len(records.outcomes))


def _roles(header: list[str], request: Request) -> dict[str, list[int]]:
    found = request.required_roles(header)
    for role, indices in found.items():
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
    if request.is_scan and "theta" not in found:
        raise missing("theta", header)
    names = [header[found[role][0]] for role in THETAS if role in found]
    request.headers = request.headers or ["" if name.isdecimal() else name for name in names]
    return found


class _Layout:
    def __init__(
        self, table: Table, request: Request, found: dict[str, list[int]], first: Block, real: bool
    ) -> None:
        self.table, self.request, self.first = table, request, first
        self.roles = roles = {role: indices[0] for role, indices in found.items()}
        self.values = found.get("reading") or found.get("outcome", [])
        if request.form and not self.values and len(table.header) == request.form.size == 1:
            self.values = [0]
        self.real = real or "reading" in roles or (request.is_scan and self._looks_measured())
        self.errors = found.get("error", []) if self.real else []
        if self.real and not self.values:
            if request.form:
                raise missing("reading", table.header)
            raise InputError(
                "--bins needs a column of real-valued outcomes"
                if request.is_scan
                else "the calibration bins a real value, so shots must list the values"
            )
        if "reading" in roles and not request.is_scan and not real:
            raise InputError(
                "it holds readings, but the calibration counts the outcomes "
                f"{listing(request.outcomes)}"
            )
        if self.real:
            roles["outcome"] = self.values[0]
        if "reading" in roles:  # only a count that the user names repeats a reading
            for role in {"count", "probability", "expectation", "total"} - request.columns.keys():
                roles.pop(role, None)
        if "time" in roles and not self._has_times():
            del roles["time"]
        if not self.errors:
            roles.pop("error", None)
        amounts = [role for role in ("count", "probability", "expectation") if role in roles]
        # One that the user named comes first.
        self.amount = min(amounts, key=lambda role: role not in request.columns, default=None)
        taken = (*roles.values(), *self.values, *self.errors)
        plain = [i for role, i in roles.items() if role in THETAS and role not in request.columns]
        self.given = {
            name: i
            for name in request.parameters
            for i, header in enumerate(table.header)
            if plain_name(header) == plain_name(name) and (i in plain or i not in taken)
        }
        if len(self.given) == len(request.parameters):  # a scan's own rows, to be estimated again
            self.given = {}
        for role in [role for role in THETAS if roles.get(role) in self.given.values()]:
            del roles[role]
        self.spare = [
            i for i in range(len(table.header)) if i not in (*taken, *self.given.values())
        ]
        self.has_total = "total" in roles or request.total is not None
        self.wide: dict[int, labels.Label] = {}
        if "outcome" in roles and request.wide is None:
            if self.amount == "expectation":
                self.amount = None
            kind = f"one row a {self.amount or 'shot'}"
            if self.real:
                used = listing(table.header[i] for i in (*self.values, *self.errors))
                kind = f"one row a {self.amount or 'reading'} ({used})"
        elif self.amount and request.wide is None:
            doubtful = self.spare and "count" not in request.columns
            if self.amount == "count" and (doubtful or not self.has_total):
                as_value = f"--reading-column {shlex.quote(table.header[roles['count']])}"
                raise InputError(
                    f"{missing('outcome', table.header)}; for counts in a fixed time, {as_value}"
                )
            kind = f"{self.amount} of outcome 1 against {-1 if self.amount == 'expectation' else 0}"
        else:
            self.wide, self.amount = self._wide_columns(), None
            kind = f"one column an outcome ({listing(self.wide.values())})"
        if self.amount in ("probability", "expectation") and not self.has_total:
            raise InputError(
                f"a {self.amount} needs a shot total: use --total or --total-column; or "
                f"{self._as_readings()}"
            )
        if "monitor" in roles and not self.real:
            raise InputError("a monitor scales measured values; name those with --reading-column")
        request.note(kind)
        if "time" in roles and request.is_scan:
            request.note(f"times from {table.header[roles['time']]}")
        if ignored := [table.header[i] for i in self.spare if i not in self.wide]:
            request.note(f"ignored columns: {listing(name or '(unnamed)' for name in ignored)}")

    def _column(self, block: Block, index: int) -> Column:
        return Column(block, index, self.table.header[index], self.table.delimiter)

    def _looks_measured(self) -> bool:
        """From the first rows, so that millions of values never become labels."""
        if not self.values or self.roles.keys() & {"count", "probability"}:
            return False
        some = self.first._replace(columns=[self.first.columns[self.values[0]][:SAMPLE_ROWS]])
        try:
            values, totals = np.unique(
                Column(some, 0, "", self.table.delimiter).readings(), return_counts=True
            )
        except InputError:
            return False
        if values.dtype.kind == "c":
            return True
        return bool((values != np.rint(values)).any()) and Records.are_measured(values, totals)

    def _has_times(self) -> bool:
        """A column of something else is ignored. One that lacks a time is not, if times matter."""
        index, request = self.roles["time"], self.request
        try:
            self._column(self.first, index).times()
        except InputError as error:
            if request.wanted("time"):
                raise
            some = [str(cell).strip() for cell in self.first.columns[index][:FIRST_TIMES]]
            if (request.is_scan or request.drifts) and any(map(_TIME_LIKE.fullmatch, some)):
                raise InputError(
                    f"{error}; mend it, or do without times: --time-column ''"
                ) from None
            return False
        return True

    def _as_readings(self) -> str:
        header = self.table.header
        errors = [header[i] for i in self.spare if _ERROR_LIKE.search(plain_name(header[i]))]
        stated = f" --error-column {shlex.quote(errors[0])}" if errors else ""
        name = shlex.quote(header[self.roles[str(self.amount)]])
        return f"read it as readings, with --reading-column {name}{stated}"

    def _values(self, block: Block, indices: list[int]) -> np.ndarray:
        parts = [self._column(block, index).readings() for index in indices]
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1)

    def _spelling(self, outcome: object) -> labels.Label:
        """A hexadecimal key is the bitstring that the calibration knows."""
        knows = self.request.knows_outcome
        if (
            knows
            and isinstance(outcome, str)
            and re.fullmatch(r"0x[\da-fA-F]{1,64}", outcome)
            and not knows(outcome)
        ):
            width = max((len(str(known)) for known in self.request.outcomes), default=1)
            outcome = f"{int(outcome, 16):0{width}b}"
        return labels.canonical(outcome)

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

    def parts(self, block: Block, records: Records) -> Iterator[Part]:
        column = {role: self._column(block, index) for role, index in self.roles.items()}
        nothing = np.broadcast_to(np.int32(0), len(block.columns[0]))
        read = Column.optional_numbers if self.request.references else Column.numbers
        axes = [read(column[role]) for role in THETAS if role in column]
        theta = np.column_stack(axes) if axes else np.empty((len(nothing), 0))
        setting = column["setting"].codes(records.settings) if "setting" in column else nothing
        separate = "run" in column and not self.request.is_scan
        run = column["run"].codes(records.runs, _as_spelt) if separate else nothing
        errors = self._values(block, self.errors) if self.errors else None
        time = column["time"].times() if "time" in column else None
        if time is not None and block is self.first:
            records.clock = column["time"].clock()
        monitor = column["monitor"].numbers() if "monitor" in column else None
        given = [self._column(block, index).numbers() for index in self.given.values()]
        records.given = {name: self.table.header[index] for name, index in self.given.items()}
        for outcome, count in self._amounts(block, column):
            if self.real:
                codes = self._values(block, self.values)
            elif isinstance(outcome, Column):
                codes = outcome.codes(records.outcomes, self._spelling)
            else:
                codes = nothing + records.outcomes.setdefault(outcome, len(records.outcomes))
            yield Part(
                theta,
                setting,
                run,
                codes,
                np.broadcast_to(count, len(nothing)),
                errors,
                time,
                monitor,
                np.column_stack(given) if given else None,
            )

    def _amounts(
        self, block: Block, column: dict[str, Column]
    ) -> list[tuple[Column | labels.Label, Totals]]:
        """Each outcome, or the column of outcomes, with its counts."""
        if "outcome" in column and not self.wide and self.amount != "probability":
            return [(column["outcome"], column["count"].counts() if self.amount else 1)]
        total = column["total"].counts() if "total" in column else self.request.total or 0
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
            ones = _from_share(
                column[str(self.amount)],
                total,
                self.amount == "expectation",
                f"; {self._as_readings()}",
            )
        if "outcome" in column:
            return [(column["outcome"], ones)]
        return [(-1 if self.amount == "expectation" else 0, total - ones), (1, ones)]

    def check_guess(self, part: Part, records: Records) -> None:
        """Refuse a table that looks like another layout with columns of unusual names."""
        header, rows = self.table.header, len(part.shots)
        if self.real or (rows > SAMPLE_ROWS and not self.wide):
            return
        if "total" in self.roles and not (
            self.wide or self.amount or "count" in self.request.columns
        ):
            totals = self._column(self.first, self.roles["total"]).numbers()
            if np.ptp(totals) and not np.array_equal(np.diff(totals), np.ones(rows - 1)):
                name = shlex.quote(header[self.roles["total"]])
                raise InputError(
                    f"{name} may hold counts; pass --count-column {name}, or --count-column "
                    "'' if each row is one shot"
                )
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
            values = labels.values(list(records.outcomes))
            if values is not None and Records.are_measured(values, np.bincount(part.outcome)):
                return
            if (suspects or (every_outcome and points > 4)) and len(
                np.unique(keys, axis=0)
            ) == rows:
                doubt = f"{header[suspects[0]]!r} may hold" if suspects else "the file may lack its"
                raise InputError(
                    f"no outcome repeats, so {doubt} counts; name their column with "
                    "--count-column, or pass --count-column '' if each row is one shot"
                )


def _as_spelt(run: object) -> labels.Label:
    return run.strip() if isinstance(run, str) else labels.plain(run)


def _from_share(
    column: Column, total: Totals, signed: bool = False, advice: str = ""
) -> np.ndarray:
    share = (1 + column.numbers()) / 2 if signed else column.numbers()
    column.require(
        abs(share - 0.5) <= 0.5 + 1e-9, f"is outside {'-1' if signed else '0'} to 1{advice}"
    )
    count = np.rint(share * total)
    allowed = column.rounding() * total / (1 + signed)
    column.require(
        abs(share * total - count) <= allowed, f"cannot come from counts of that total{advice}"
    )
    return count.astype(np.int64)
