"""Work out a table's layout, and turn its rows into (θ, setting, run, outcome, count) records."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from jbpe.data import labels
from jbpe.data.columns import conversions, error_conversions
from jbpe.data.names import plain_name
from jbpe.data.quantity import Quantity
from jbpe.data.units import Conversion
from jbpe.errors import InputError, Unclear, listing
from jbpe.io import roles, vocabulary
from jbpe.io.advice import Unassigned
from jbpe.io.cells import Column
from jbpe.io.clocks import FIRST_TIMES, AmbiguousDates, Clock, is_date
from jbpe.io.guessing import shown_as
from jbpe.io.profiles import Profile
from jbpe.io.records import Part, Records
from jbpe.io.request import THETAS, Request
from jbpe.io.roles import Roles
from jbpe.io.table import Block, Table

Totals = int | np.ndarray  # of shots: one for all rows, or one a row

SAMPLE_ROWS = 100_000
SEVERAL = ("error", "theta_error", "wide")
AMOUNTS = ("count", "probability", "expectation")
REMEMBERED = (
    *THETAS,
    "outcome",
    "count",
    "setting",
    "reading",
    "error",
    "time",
    "monitor",
    "exposure",
)
_TIME_LIKE = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?")


class Layout:
    def __init__(
        self, table: Table, request: Request, assigned: Roles, first: Block, real: bool
    ) -> None:
        self.table, self.request, self.first = table, request, first
        self.conversions: dict[int, Conversion] = {}
        self.roles = {role: indices[0] for role, indices in assigned.items() if role not in SEVERAL}
        self.theta_errors = assigned.get("theta_error", [])
        self.counting = assigned.get("wide")
        self.values = assigned.get("reading") or assigned.get("outcome", [])
        self.real = real or "reading" in assigned or (request.is_scan and self._looks_measured())
        self._settle_values(wanted=real)
        if "exposure" in self.roles and (not self.real or (real and request.is_scan)):
            if request.wanted("exposure"):
                raise InputError("an exposure goes with photons; name them with --reading-column")
            del self.roles["exposure"]
        if len(self.theta_errors) not in (0, count := len(self.roles.keys() & set(THETAS))):
            raise InputError(f"give one theta_error column for each of the {count} parameters")
        self.errors = self._usable_errors(assigned.get("error", []))
        self.clock = self._clock() if "time" in self.roles else None
        if "time" in self.roles and not self.clock:
            del self.roles["time"]
        self.given = self._given()
        self.used = {*self.roles.values(), *self.values, *self.errors, *self.given.values()}
        self.used |= set(self.theta_errors)
        self.unassigned = [i for i in range(len(table.header)) if i not in self.used]
        self.has_total = "total" in self.roles or request.total is not None
        self.wide: dict[int, labels.Label] = {}
        amounts = [role for role in AMOUNTS if role in self.roles]
        # One that the user named comes first.
        self.amount = min(amounts, key=lambda role: role not in request.columns, default=None)
        request.note(self._kind())
        if self.amount in ("probability", "expectation") and not self.has_total:
            raise self._not_counts(
                f"a {self.amount} needs a shot total: use --total or --total-column"
            )
        if "monitor" in self.roles and not self.real:
            raise InputError("a monitor scales measured values; name those with --reading-column")
        if "time" in self.roles and request.is_scan:
            request.note(f"times from {table.header[self.roles['time']]}")
        if ignored := [table.header[i] for i in self.unassigned if i not in self.wide]:
            request.note(f"ignored columns: {listing(name or '(unnamed)' for name in ignored)}")
        self.conversions = self._conversions()

    def _settle_values(self, *, wanted: bool) -> None:
        request, header = self.request, self.table.header
        if self.real and not self.values:
            if request.form:
                raise InputError(roles.lacking("reading", header))
            raise InputError(
                "--bins needs a column of real-valued outcomes"
                if request.is_scan
                else "the calibration bins a real value, so shots must list the values"
            )
        if "reading" in self.roles and not request.is_scan and not wanted:
            raise InputError(
                "it holds readings, but the calibration counts the outcomes "
                f"{listing(request.outcomes)}"
            )
        if self.real:
            self.roles["outcome"] = self.values[0]
        if "reading" in self.roles:  # only a count that the user names repeats a reading
            for role in {*AMOUNTS, "total"} - request.columns.keys():
                self.roles.pop(role, None)

    def _usable_errors(self, errors: list[int]) -> list[int]:
        """Some programs write zeros, or nothing, where they know no errors."""
        if not (self.real and errors):
            return []
        first = self.first.select(~self._missing(self.first, errors))
        if len(first.columns[0]) and self._values(first, errors).any():
            return errors
        self.request.warn("ignored its errors, which are all zero or missing")
        return []

    def _given(self) -> dict[str, int]:
        """The parameters that a column of shots gives. Such a column is then no θ."""
        request, taken = self.request, (*self.roles.values(), *self.values, *self.errors)
        plain = [i for r, i in self.roles.items() if r in THETAS and r not in request.columns]
        given = {
            quantity.name: i
            for quantity in (() if request.is_scan else request.parameters)
            for i, header in enumerate(self.table.header)
            if plain_name(header) == plain_name(quantity.name) and (i in plain or i not in taken)
        }
        if len(given) == len(request.parameters):  # a scan's own rows, to be estimated again
            return {}
        self.roles = {
            r: i for r, i in self.roles.items() if r not in THETAS or i not in given.values()
        }
        return given

    def _kind(self) -> str:
        """Long, one share a row, or wide."""
        request, header = self.request, self.table.header
        if "outcome" in self.roles and request.wide is None:
            self.amount = None if self.amount == "expectation" else self.amount
            used = f" ({listing(header[i] for i in (*self.values, *self.errors))})" * self.real
            return f"one row a {self.amount or ('reading' if self.real else 'shot')}{used}"
        if self.amount and request.wide is None:
            is_ambiguous = self.unassigned and "count" not in request.columns
            if self.amount == "count" and (is_ambiguous or not self.has_total):
                raise self._not_counts(roles.lacking("outcome", header))
            return f"{self.amount} of outcome 1 against {-1 if self.amount == 'expectation' else 0}"
        self.wide, self.amount = self._wide_columns(), None
        return f"one column an outcome ({listing(self.wide.values())})"

    def _conversions(self) -> dict[int, Conversion]:
        """Into the units of the calibration's scan; and each error into its reading's."""
        request = self.request
        quantity_of = self.table.quantity
        by_column = dict[int, Conversion]()
        scanned = request.scanned.get("reading") or request.scanned.get("outcome", ())

        def convert(indices: list[int], given: list[Quantity], wanted: Sequence[Quantity]) -> None:
            by_column.update(zip(indices, conversions(given, wanted, request.warn)))

        if self.real:
            parts = [*map(quantity_of, self.values)]
            convert(self.values, parts, scanned)
            each = error_conversions([*map(quantity_of, self.errors)], parts, scanned, request.warn)
            by_column.update(zip(self.errors, each))
        for role in self.roles.keys() & {"monitor", "exposure"}:
            i = self.roles[role]
            convert([i], [quantity_of(i)], request.scanned.get(role, ()))
        for role, quantity in zip(THETAS, request.parameters):
            index = self.given.get(quantity.name)
            if index is None and (request.is_scan or request.references) and not self.given:
                index = self.roles.get(role)
            # --unit may have corrected the scan's header, and then this one has the same fault.
            as_scanned = [column.unit for column in request.scanned.get(role, ())]
            if index is not None and quantity_of(index).unit not in as_scanned:
                unit = quantity.unit or next(iter(as_scanned), "")
                convert([index], [quantity_of(index)], [quantity._replace(unit=unit)])
        for role, index in zip(THETAS, self.theta_errors):
            (of_error,) = error_conversions(
                [quantity_of(index)], [quantity_of(self.roles[role])], (), request.warn
            )
            of_theta = by_column.get(self.roles[role], Conversion())
            by_column[index] = Conversion(of_error.factor * of_theta.factor)
        return by_column

    def no_records(self) -> Records:
        by_role = {role: [index] for role, index in self.roles.items()} | {"error": self.errors}
        if self.real:
            by_role |= {
                "outcome": [],
                "reading" if "reading" in by_role else "outcome": self.values,
            }
        columns = {r: [*map(self.table.quantity, by_role[r])] for r in REMEMBERED if by_role.get(r)}
        titles = [self.table.title(self.roles[role]) for role in THETAS if role in self.roles]
        return Records(self.real, given=[*self.given], titles=titles, columns=columns)

    def column(self, block: Block, index: int) -> Column:
        table = self.table
        return Column(
            block, index, table.header[index], table.delimiter, table.quantity(index).unit
        )

    def _missing(self, block: Block, indices: Iterable[int]) -> np.ndarray:
        each = [self.column(block, index).missing() for index in indices]
        return np.any(each, axis=0) if each else np.zeros(len(block.columns[0]), bool)

    @property
    def _fills_parts(self) -> bool:
        """Whether a reading that has lost some parts is kept, with NaN for those."""
        request = self.request
        cells = self.first.columns[self.values[0]] if self.real else ()
        has_parts = len(self.values) > 1 or getattr(cells, "ndim", 1) > 1
        is_wanted = request.fills_parts or (request.is_scan and not request.scanned)
        return self.real and has_parts and request.skip_missing and is_wanted

    def without_missing(self, block: Block) -> Block:
        """A value that the user has declared missing needs no further leave to be skipped."""
        request = self.request
        if not (request.skip_missing or np.size(request.missing_values)):
            return block
        blank = {self.roles.get(role) for role in THETAS} if request.references else set()
        indices = self.used | self.wide.keys()
        parts = set(self.values if self._fills_parts else ())
        lost = self._missing(block, indices - blank - parts if request.skip_missing else ())
        if parts:
            lost |= np.all([self.column(block, index).has_no_part() for index in parts], axis=0)
        for index in indices - {self.roles.get(role) for role in ("setting", "run")}:
            lost |= self.column(block, index).is_among(request.missing_values)
        return block.select(~lost) if lost.any() else block

    def _looks_measured(self) -> bool:
        """From the first rows, so that millions of values never become labels."""
        if not self.values or self.roles.keys() & {"count", "probability"}:
            return False
        sample = Block([cells[:SAMPLE_ROWS] for cells in self.first.columns], self.first.place)
        if (some := Profile(self.table, [sample], self.values[0]).values) is None:
            return False
        values, totals = np.unique(some, return_counts=True)
        if values.dtype.kind == "c":
            return True
        return bool((values != np.rint(values)).any()) and Records.are_measured(values, totals)

    def _clock(self) -> Clock | None:
        """A column of something else is ignored. One that lacks a time is not, if times matter."""
        index = self.roles["time"]
        request = self.request
        first = self.first
        if request.skip_missing:
            first = first.select(~self._missing(first, [index]))
        if not len(cells := first.columns[index][:FIRST_TIMES]):
            return None
        try:
            column = self.column(first, index)
            clock = Clock.of(column)
            clock.times(column)
            return clock
        except InputError as error:
            if request.wanted("time") or isinstance(cells[0], np.datetime64):
                raise
            if isinstance(error, AmbiguousDates):
                request.warn(f"ignored its times, since {error}")
                return None
            is_timed = any(is_date(x) or _TIME_LIKE.fullmatch(str(x).strip()) for x in cells)
            if is_timed and (request.is_scan or request.drifts):
                remedy = getattr(error, "remedy", {"columns": {"time": ""}})
                raise Unclear(f"{error}; or do without times: --time-column ''", remedy) from None
            if is_timed:
                request.warn(f"ignored its times: {error}")
            return None

    def _not_counts(self, cause: str) -> Unclear:
        """The column can only be a reading, unless another could be that or the outcome."""
        header, index = self.table.header, self.roles[str(self.amount)]
        columns = [Profile(self.table, [self.first], i) for i in range(len(header))]
        unassigned, cause = [columns[i] for i in self.unassigned], f"{cause}; or else"
        errors = [column.index for column in unassigned if column.is_error_of(columns[index])]
        rivals = [x for x in unassigned if not (x.is_named_counter or x.is_clock or x.is_constant)]
        if len(rivals) > len(errors) or len(errors) > 1 or errors[:1] not in ([], [index + 1]):
            return Unassigned(["reading"], [*map(shown_as, columns)], f"{cause}: ")
        named = zip(("reading", "error"), (index, *errors))
        remedy = {"columns": {role: roles.usable_name(header, i) for role, i in named}}
        return Unclear(f"{cause} read it as measured values", remedy)

    def _numbers(
        self, block: Block, index: int, read: Callable[[Column], np.ndarray] = Column.numbers
    ) -> np.ndarray:
        return self.conversions.get(index, Conversion())(read(self.column(block, index)))

    def _values(
        self,
        block: Block,
        indices: list[int],
        read: Callable[[Column], np.ndarray] = Column.readings,
    ) -> np.ndarray:
        parts = [self._numbers(block, index, read) for index in indices]
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1)

    def _spelling(self, outcome: object) -> labels.Label:
        """Hexadecimal keys, and Qiskit's spaces between registers, are the bits that it knows."""
        knows, known = self.request.knows_outcome, self.request.outcomes
        if not knows or not isinstance(outcome, str) or knows(outcome):
            return labels.canonical(outcome)
        squashed = {str(each).replace(" ", ""): each for each in known}
        if re.fullmatch(r"0x[\da-fA-F]{1,64}", outcome):
            outcome = f"{int(outcome, 16):0{max(map(len, squashed), default=1)}b}"
        bits = outcome.replace(" ", "")
        return labels.canonical(squashed.get(bits, bits if knows(bits) else outcome))

    def numeric_spares(self) -> list[int]:
        return [
            i
            for i in self.unassigned
            if not vocabulary.names_counter(self.table.header[i])
            and not vocabulary.names_clock(self.table.header[i], "")
            and any(
                re.fullmatch(r"[-+−\d.,eE\s]*\d\s*", str(c)) for c in self.first.columns[i][:20]
            )
        ]

    def _wide_columns(self) -> dict[int, labels.Label]:
        header, wanted = self.table.header, self.request.wide
        if absent := [name for name in wanted or () if str(name) not in header]:
            raise InputError(f"no column {absent[0]!r} for --wide; found {listing(header)}")
        chosen = [header.index(str(name)) for name in wanted or ()]
        chosen = chosen or self.counting or self.numeric_spares()
        names = [
            unicodedata.normalize("NFKC", x) if x.isdecimal() else x
            for x in (header[i] for i in chosen)
        ]
        if all(re.match(r"(counts?|n|p)_.", name, re.IGNORECASE) for name in names):
            names = [name.split("_", 1)[1] for name in names]
        knows = self.request.knows_outcome
        if len(chosen) < 2 or (knows and wanted is None and not any(map(knows, names))):
            raise InputError(roles.lacking("outcome", header))
        return dict(zip(chosen, map(labels.canonical, labels.distinct("outcome columns", names))))

    def parts(self, block: Block, records: Records) -> Iterator[Part]:
        column = {role: self.column(block, index) for role, index in self.roles.items()}
        nothing = np.broadcast_to(np.int32(0), len(block.columns[0]))
        read = Column.optional_numbers if self.request.references else Column.numbers
        axes = [self._numbers(block, self.roles[role], read) for role in THETAS if role in column]
        theta = (
            axes[0][:, None]
            if len(axes) == 1
            else np.column_stack(axes or [np.empty((len(nothing), 0))])
        )
        setting = column["setting"].codes(records.settings) if "setting" in column else nothing
        separate = "run" in column and not self.request.is_scan
        run = column["run"].codes(records.runs, _as_spelt) if separate else nothing
        errors = self._values(block, self.errors, Column.errors) if self.errors else None
        each = [self._numbers(block, index, Column.errors) for index in self.theta_errors]
        theta_errors = np.column_stack(each) if each else None
        exposure = None
        if "exposure" in column:
            exposure = self._numbers(block, self.roles["exposure"])
            column["exposure"].require(exposure > 0, "is not positive")
        of_values = Column.readings_with_gaps if self._fills_parts else Column.readings
        time = None
        if self.clock:
            stamps = self.clock.times(column["time"])
            time, records.clock = stamps.values, stamps[1:]
        monitor = self._numbers(block, self.roles["monitor"]) if "monitor" in column else None
        given = [self._numbers(block, index) for index in self.given.values()]
        for outcome, count in self._amounts(block, column):
            if self.real:
                codes = self._values(block, self.values, of_values)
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
                exposure,
                theta_errors,
            )

    def _amounts(
        self, block: Block, column: dict[str, Column]
    ) -> list[tuple[Column | labels.Label, Totals]]:
        """Each outcome, or the column of outcomes, with its counts."""
        if "outcome" in column and not self.wide and self.amount != "probability":
            return [(column["outcome"], column["count"].counts() if self.amount else 1)]
        total = column["total"].counts() if "total" in column else self.request.total or 0
        if self.wide:
            cells = [self.column(block, index) for index in self.wide]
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
            try:
                ones = _from_share(column[str(self.amount)], total, self.amount == "expectation")
            except InputError as error:
                raise (
                    error if isinstance(error, Unclear) else self._not_counts(str(error))
                ) from None
        if "outcome" in column:
            return [(column["outcome"], ones)]
        return [(-1 if self.amount == "expectation" else 0, total - ones), (1, ones)]


def _as_spelt(run: object) -> labels.Label:
    return run.strip() if isinstance(run, str) else labels.plain(run)


def _from_share(column: Column, total: Totals, signed: bool = False) -> np.ndarray:
    share = (1 + column.numbers()) / 2 if signed else column.numbers()
    column.require(abs(share - 0.5) <= 0.5 + 1e-9, f"is outside {'-1' if signed else '0'} to 1")
    count = np.rint(share * total)
    allowed = column.rounding() * total / (1 + signed)
    column.require(abs(share * total - count) <= allowed, "cannot come from counts of that total")
    return count.astype(np.int64)
