"""The result type."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.table import Calibration
from jbpe.data.labels import Label
from jbpe.data.quantity import html_table
from jbpe.drawable import draw
from jbpe.errors import InputError, credible_level, finite_array, whole_number
from jbpe.inference import report
from jbpe.inference.known import axis_of
from jbpe.inference.support import Support

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An array of the batch's shape; for one run, a NumPy scalar or a plain list.
ByRun = Any
Index = int | slice | list[int] | np.ndarray
ONLY_PRIOR = "the shots lie beyond anything in the scan, so this is only the prior"
ROWS_SHOWN = 8  # of a batch, in a notebook


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """P(θ | shots) for one run, or for a batch of shape (...).

    Summaries have the batch's shape, with a last axis of P for several parameters. Each is computed
    on first use, a block at a time; only `probability` and `region` hold batch x grid values.
    `posterior[i]` is one run of a batch.
    """

    _support: Support
    shots: ByRun  # all shots, unseen ones too
    unseen_shots: ByRun  # shots unlike any in calibration; they carry no weight
    _runs: tuple[Label | None, ...] | None = None
    times: ByRun = None  # the middle of each run
    left_over: int = 0  # shots after the last whole window
    _time_unit: str = ""
    _common_warnings: tuple[str, ...] = ()  # of all runs alike
    _skipped: ByRun = None  # readings that were missing

    @property
    def _calibration(self) -> Calibration:
        return self._support.calibration

    @property
    def theta(self) -> np.ndarray:
        """The grid: (n,), or (n, 2)."""
        return self._calibration.theta

    @cached_property
    def probability(self) -> np.ndarray:
        """(..., n), summing to 1."""
        return self._shaped(self._support.probability)

    @property
    def map(self) -> ByRun:
        """The θ of highest posterior density. docs/model.md says how a tie is broken."""
        return self._by_parameter(self._support.mode)

    @property
    def mean(self) -> ByRun:
        """Circular, where θ wraps."""
        return self._by_parameter(self._support.spread[0])

    @property
    def covariance(self) -> np.ndarray:
        """(..., parameters, parameters)."""
        return self._shaped(self._support.spread[1].copy())

    @property
    def variance(self) -> ByRun:
        """About the mean."""
        return self._by_parameter(np.diagonal(self._support.spread[1], axis1=1, axis2=2))

    @property
    def std(self) -> ByRun:
        return np.sqrt(self.variance)

    @property
    def variance_about_map(self) -> ByRun:
        """The paper's Δ²θ."""
        return self.mse(self.map)

    def mse(self, theta: ArrayLike) -> ByRun:
        """Σ P(θ' | shots) (θ' - θ)², against a known θ."""
        return self._by_parameter(self._support.mse(self._rows_of(theta)))

    @property
    def calibration_share(self) -> ByRun:
        """The part of a peak's variance that is calibration error.

        Above a half, a better scan helps more than further shots. NaN for a method that does not
        know its own error.
        """
        return self._by_parameter(self._support.shares.calibration)

    @property
    def drift_share(self) -> ByRun:
        """The part that is drift, which a reference lessens. The rest is shot noise."""
        return self._by_parameter(self._support.shares.drift)

    def covers(self, theta: ArrayLike, level: float = 0.95) -> ByRun:
        """Is θ in the highest-density credible region?"""
        level = credible_level(level)
        return self._shaped(self._support.covers(self._rows_of(theta), level))

    def region(self, level: float = 0.95) -> np.ndarray:
        """The highest-density credible region, as an (..., n) mask over `theta`."""
        return self._shaped(self._support.region(credible_level(level)))

    def intervals(self, level: float = 0.95) -> ByRun:
        """The credible region as a list of (low, high); for a batch, nested lists of those."""
        if self._calibration.parameters > 1:
            raise InputError(
                "a two-parameter region is no list of intervals; use region(level), or keep() one"
            )
        return self._nested(self._support.projections(credible_level(level))[0])

    def marginal(self, parameter: int | str) -> tuple[np.ndarray, np.ndarray]:
        """One parameter's values, by its name or its place from 0, and their probabilities."""
        grid = self._calibration.grid
        if not isinstance(parameter, str) and parameter not in range(len(grid.axes)):
            raise InputError(f"parameter must be below {len(grid.axes)}; got {parameter!r}")
        values, mass = self._support.marginal(axis_of(self._calibration, parameter))
        return values, self._shaped(mass)

    @property
    def name(self) -> str | tuple[str, ...]:
        """Of the parameters that this is about, in the order of their axis."""
        return self._calibration.name

    def sample(self, draws: int = 1000, seed: int = 0) -> np.ndarray:
        """Draws of θ, (..., draws, P): what `corner.corner` takes, and a chain for ArviZ."""
        rng = np.random.default_rng(whole_number("seed", seed, least=0))
        return self._shaped(self._support.sample(whole_number("draws", draws), rng))

    def keep(self, *parameters: str | int) -> "Posterior":
        """The posterior of these parameters alone, with the others integrated out."""
        axes = [axis_of(self._calibration, each) for each in parameters]
        if not axes or len(set(axes)) < len(axes):
            raise InputError("keep needs one parameter or more, each once")
        if axes == list(range(self._calibration.parameters)):
            return self
        return replace(self, _support=self._support.keep(axes))

    @cached_property
    def warnings(self) -> ByRun:
        """A list of sentences; for a batch, nested lists of those."""
        return self._nested(self._warnings)

    @cached_property
    def _warnings(self) -> list[list[str]]:
        by_run = self._support.warnings()
        warnings = [*self._common_warnings, *self._calibration.warnings]
        shots, unseen = np.ravel(self.shots), np.ravel(self.unseen_shots)
        strange = "shots have an outcome never seen in calibration"
        if self._calibration.readout or not self._calibration.outcomes:
            strange = "readings are unlike any in the scan"
        for row in np.flatnonzero(unseen):
            by_run[row].insert(0, f"{unseen[row]} of {shots[row]} {strange}, and carry no weight")
            if unseen[row] == shots[row]:
                by_run[row].insert(1, ONLY_PRIOR)
        for sentences, skipped in zip(
            by_run, () if self._skipped is None else np.ravel(self._skipped)
        ):
            if skipped:
                sentences.append(f"skipped {skipped} missing reading(s)")
        return [sentences + warnings for sentences in by_run] if warnings else by_run

    def warning_counts(self) -> dict[str, int]:
        """For each kind of warning, its first wording and the number of runs that have it."""
        wordings = Counter(warning for sentences in self._warnings for warning in sentences)
        first: dict[str, str] = {}
        counts: Counter[str] = Counter()
        for wording, count in wordings.items():
            counts[first.setdefault(report.kind_of(wording), wording)] += count
        return dict(counts)

    def summary(self, level: float = 0.95) -> dict[str, np.ndarray]:
        """Columns for a data frame, one row a run. Several parameters give map1, map2 and so on.

        `low` and `high` are the ends of the credible region, which has so many `pieces`.
        """
        level, runs = credible_level(level), len(self._support)
        columns = {
            "run": np.arange(runs)
            if self._runs is None
            else np.array([*self._runs, None], object)[:-1]
        }
        if self.times is not None:
            columns["time"] = np.ravel(self.times)
        columns["shots"] = np.ravel(self.shots)
        names = ["map", "mean", "std", "calibration_share"]
        if self._calibration.drift:
            names.append("drift_share")
        values = {name: np.reshape(getattr(self, name), (runs, -1)) for name in names}
        for index, pieces in enumerate(self._support.projections(level)):
            suffix = "" if self._calibration.parameters == 1 else str(index + 1)
            columns |= {name + suffix: value[:, index] for name, value in values.items()}
            columns["low" + suffix] = np.array([run_intervals[0][0] for run_intervals in pieces])
            columns["high" + suffix] = np.array([run_intervals[-1][1] for run_intervals in pieces])
            columns["pieces" + suffix] = np.array([len(run_intervals) for run_intervals in pieces])
        return columns | {
            "warnings": np.array(["; ".join(sentences) for sentences in self._warnings], object)
        }

    def plot(self, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """Draw one run's posterior, or a batch as a series with its credible band."""
        return draw(self, ax, credible_level(level))

    def as_series(
        self, runs: Sequence[Label | None] | None = None, times: ByRun = None, left_over: int = 0
    ) -> "Posterior":
        return replace(
            self, _runs=None if runs is None else tuple(runs), times=times, left_over=left_over
        )

    def estimates(self, level: float = 0.95) -> Iterator[report.Estimate]:
        """Each run in plain types, as `jbpe estimate --json` prints it."""
        single, runs = self._calibration.parameters == 1, len(self._support)
        names = ("map", "mean", "std", "calibration_share", "drift_share")
        values = [
            np.reshape(getattr(self, name), (runs,) if single else (runs, -1)) for name in names
        ]
        projections = self._support.projections(credible_level(level))
        times = np.ravel(self.times)
        for row, (shots, unseen) in enumerate(
            zip(np.ravel(self.shots), np.ravel(self.unseen_shots))
        ):
            mode, mean, std, share, drift = (value[row].tolist() for value in values)
            yield {
                "run": self._runs[row] if self._runs else row if self._batch else None,
                **({} if self.times is None else {"time": times[row].item()}),
                "shots": int(shots),
                "map": mode,
                "mean": mean,
                "std": std,
                "level": level,
                "intervals": projections[0][row] if single else [each[row] for each in projections],
                **({} if single else {"covariance": self._support.spread[1][row].tolist()}),
                "calibration_share": None if np.isnan(share).any() else share,
                **({"drift_share": drift} if self._calibration.drift else {}),
                "unseen_shots": int(unseen),
                "warnings": self._warnings[row],
            }

    def __getitem__(self, index: Index | tuple[Index, ...]) -> "Posterior":
        rows = np.arange(np.size(self.shots)).reshape(self._batch)[index]
        return replace(
            self,
            _support=self._support.take(np.ravel(rows)),
            _skipped=None if self._skipped is None else np.ravel(self._skipped)[rows],
            shots=np.ravel(self.shots)[rows],
            unseen_shots=np.ravel(self.unseen_shots)[rows],
            _runs=tuple(self._runs[row] if self._runs else row for row in np.ravel(rows).tolist()),
            times=None if self.times is None else np.ravel(self.times)[rows],
            left_over=0,
        )

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("a posterior of one run has no length")
        return self._batch[0]

    def _lines(self) -> list[str]:
        calibration = self._calibration
        return report.parameter_lines(
            next(self.estimates()), calibration.quantities, calibration.grid.periods
        )

    def __repr__(self) -> str:
        if self._batch:
            rest = f"; the last {self.left_over} shots fill no window" if self.left_over else ""
            return f"Posterior(batch of shape {self._batch}{rest})"
        head = f"Posterior({self.shots} shots: {'; '.join(self._lines())})"
        return "\n  warning: ".join([head, *self.warnings])

    def _repr_html_(self) -> str:
        if not self._batch:
            rows = [("shots", self.shots), *(("", line) for line in self._lines())]
            return html_table(rows + [("warning", warning) for warning in self.warnings])
        first = self[np.unravel_index(np.arange(min(ROWS_SHOWN, np.size(self.shots))), self._batch)]
        lines = [
            (f"run {label}", *first[row]._lines(), "; ".join(first[row].warnings))
            for row, label in enumerate(first._runs or ())
        ]
        return html_table([*lines, ("in all", repr(self).removeprefix("Posterior(")[:-1])])

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self.shots)

    def _nested(self, rows: Sequence[object]) -> ByRun:
        if len(self._batch) < 2:
            return rows if self._batch else rows[0]
        return np.fromiter(rows, object, len(rows)).reshape(self._batch).tolist()

    def _shaped(self, rows: np.ndarray) -> ByRun:
        return rows.reshape((*self._batch, *rows.shape[1:]))[()]

    def _by_parameter(self, rows: np.ndarray) -> ByRun:
        return self._shaped(np.array(rows[:, 0] if rows.shape[1] == 1 else rows))

    def _rows_of(self, theta: ArrayLike) -> np.ndarray:
        """One θ for each run: (runs, parameters)."""
        parameters, array = self._calibration.parameters, finite_array("theta", theta)
        shape = self._batch if parameters == 1 else (*self._batch, parameters)
        try:
            if parameters > 1 and array.shape[-1:] != (parameters,):
                raise ValueError
            return np.broadcast_to(array, shape).reshape(-1, parameters)
        except ValueError:
            raise InputError(
                f"theta must be one point, or one for each run {shape}; got shape {array.shape}"
            ) from None
