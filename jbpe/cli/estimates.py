"""What `jbpe estimate` prints, writes and draws, a batch of runs at a time."""

import csv
import io
import json
import sys
from collections import Counter
from typing import IO

import numpy as np

from jbpe.calibration.table import Calibration
from jbpe.data.quantity import printable
from jbpe.data.times import Times
from jbpe.errors import InputError
from jbpe.evaluation import stability as allan
from jbpe.inference import report
from jbpe.inference.posterior import Posterior

MOST_IN_FULL = 12  # runs that each get a paragraph and a panel
FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet would run text that starts so


class Output:
    """Memory stays constant, unless the series is kept for a plot or an Allan deviation."""

    def __init__(
        self,
        calibration: Calibration,
        level: float,
        table: IO[bytes] | None,
        *,
        as_json: bool,
        keep: bool,
    ) -> None:
        self.calibration, self.level, self.table = calibration, level, table
        self.as_json, self.keep, self.runs = as_json, keep, 0
        self.in_full: Posterior | None = None
        self.summaries: list[dict[str, np.ndarray]] = []
        self.warnings: Counter[str] = Counter()
        self.time_unit = ""
        self.wordings: dict[str, str] = {}

    def add(self, batch: Posterior, *, one_a_line: bool) -> None:
        self.in_full = None if one_a_line or len(batch) > MOST_IN_FULL else batch
        self.time_unit = batch._time_unit
        self.calibration = batch._calibration  # less what is given
        if self.keep or self.table:
            summary = batch.summary(self.level)
            if self.keep:
                self.summaries.append(summary)
            self._write(summary)
        for estimate in batch.estimates(self.level):
            if self.as_json:
                opening = ", " if self.runs else '{"estimates": ['
                print(opening + json.dumps(estimate, allow_nan=False), end="")
            else:
                print(("\n" if self.runs and self.in_full else "") + self._in_words(estimate))
            self.runs += 1
        sys.stdout.flush()
        for wording, count in batch.warning_counts().items():
            self.warnings[self.wordings.setdefault(report.kind_of(wording), wording)] += count

    def _in_words(self, estimate: report.Estimate) -> str:
        name = "" if estimate["run"] is None else f"run {printable(estimate['run'])}: "
        when = f" at time {estimate['time']:.12g}" if "time" in estimate else ""
        lines = [f"{name}{estimate['shots']} shots{when}"]
        lines += report.parameter_lines(
            estimate, self.calibration.quantities, self.calibration.grid.periods
        )
        if not self.in_full:
            return "; ".join(lines) + (" (!)" if estimate["warnings"] else "")
        lines.append(report.variance_line(estimate))
        return "\n  ".join(lines + [f"warning: {printable(text)}" for text in estimate["warnings"]])

    def _write(self, summary: dict[str, np.ndarray]) -> None:
        if self.table:
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n")
            if not self.runs:
                writer.writerow(summary)
            writer.writerows(zip(*(map(_as_cell, column.tolist()) for column in summary.values())))
            self.table.write(text.getvalue().encode())

    def _series(self) -> dict[str, np.ndarray]:
        return {
            key: np.concatenate([each[key] for each in self.summaries]) for key in self.summaries[0]
        }

    def stability(self, *, required: bool) -> allan.Stability | None:
        """Of the first parameter."""
        if self.runs < allan.FEWEST_RUNS:
            if required:
                raise InputError(f"--allan needs {allan.FEWEST_RUNS} runs or more; got {self.runs}")
            return None
        series = self._series()
        suffixes = (
            [str(i + 1) for i in range(count)]
            if (count := self.calibration.parameters) > 1
            else [""]
        )
        shares = sum(series.get(f"{x}_share{suffixes[0]}", 0) for x in ("calibration", "drift"))
        noise = series["std" + suffixes[0]] ** 2 * (1 - np.nan_to_num(shares))
        mean = np.column_stack([series["mean" + suffix] for suffix in suffixes])
        times = Times(series["time"], unit=self.time_unit) if "time" in series else None
        return allan.of_series(self.calibration, mean, noise, times)

    def finish(self, stability: allan.Stability | None) -> None:
        if self.as_json:
            rest: dict[str, object] = {"name": self.calibration.name, "unit": self.calibration.unit}
            if stability:
                names = ["tau", "deviation", "shot_noise"]
                if stability.drift is not None:
                    names.append("drift")
                columns = {name: getattr(stability, name).tolist() for name in names}
                rest["allan"] = columns | {"tau_unit": stability.tau_unit, "note": allan.CAVEAT}
            print("], " + json.dumps(rest)[1:])
            return
        for wording, count in () if self.in_full else self.warnings.most_common():
            print(f"(!) warning in {count} of {self.runs} runs: {printable(wording)}")
        if stability:
            print(f"\n{stability}")

    def draw(self, path: str, stability: allan.Stability | None) -> None:
        from jbpe.plots import posterior, series

        if self.in_full and not stability:
            posterior.draw_posteriors(self.in_full, self.level, path)
        else:
            series.draw_series(
                self._series(),
                self.calibration.quantities,
                self.level,
                stability,
                path,
                self.time_unit,
            )


def _as_cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    return f"'{printable(value)}" if value.startswith(FORMULA_STARTS) else printable(value)
