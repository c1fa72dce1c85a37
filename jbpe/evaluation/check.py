"""Should a calibration be trusted? Everything here comes from the scan alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from jbpe.calibration.errors_in_theta import imputed
from jbpe.calibration.methods import calibrate, find_method
from jbpe.calibration.penalised import PenalisedFit
from jbpe.calibration.steps import in_steps
from jbpe.calibration.table import Calibration
from jbpe.data.quantity import html_table, printable
from jbpe.data.readings import Readings, Scan
from jbpe.drawable import draw
from jbpe.errors import InputError
from jbpe.evaluation import advice, fit_quality, forward, lookalikes, sensitivities
from jbpe.evaluation.holdout import HeldOut, hold_out
from jbpe.grid import Period
from jbpe.inference.known import ThetaPrior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_HELD_OUT = 8
LEVEL, LEAST_COVERAGE = 0.95, 0.92  # a very large scan may fall this far short
COVERAGE_SIGMAS = 2.3  # a true coverage of 95% falls this far short about once in a hundred
LEAST_LATER = 0.8  # coverage; later visits share one drift, so true regions may fall this short
MOST_RESIDUAL = 2.0  # rms, in units of shot noise
MOST_UNRESOLVED, MOST_AMBIGUOUS = 0.1, 0.05  # of the range
MOST_FLOOR = 0.2  # of the range: the error that is left after any number of shots
MOST_LISTED = 8  # ranges with look-alikes
NO_PLAIN_FIT = "strings, long spectra, huge scans and a few points have none"
SPARSE = 0.4  # degrees of freedom a point, above which the scan cannot spare a fifth of its points


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `check` found: `trusted`, the `reasons` if it is not, and the `numbers` behind them."""

    data: Scan
    calibration: Calibration
    held_out: dict[str, HeldOut]
    failed: dict[str, str]  # methods that could not be tested, and why
    probes: lookalikes.Probes
    later: HeldOut | None = None  # visits, from a calibration on earlier ones

    @property
    def trusted(self) -> bool:
        return not self.reasons

    @property
    def verdict(self) -> str:
        if self.reasons:
            return "Take care: " + "; ".join(self.reasons) + "."
        if self.calibration.drift:
            return "This sensor drifts, and its calibration can be trusted to allow for that."
        return "This calibration can be trusted: it finds left-out points, within its error bars."

    @cached_property
    def numbers(self) -> dict[str, Any]:
        """In types that JSON can hold."""
        calibration, uncertainty = self.calibration, self.calibration.uncertainty
        assert uncertainty is not None
        hysteresis = calibration.details.hysteresis
        width = self._sensitivity()
        useful = 1 / np.median(uncertainty.overall)
        if not calibration.has_grid:
            useful = np.min(np.divide(width["median"], width["floor"])) ** 2
        return {
            "scan": repr(self.data),
            "name": calibration.name,
            "unit": calibration.unit,
            "model": calibration.description,
            "candidates": list(calibration.details.candidates),
            "holdout": {method: _tested(held_out) for method, held_out in self.held_out.items()},
            "later": self.later and _tested(self.later),
            "hysteresis": hysteresis.size if hysteresis else None,
            "one_sweep": calibration.details.one_sweep,
            "drift": advice.drift_numbers(calibration, _shots_a_row(self.data)),
            "not_tested": self.failed,
            "residual_rms": fit_quality.residual_rms(self.data, calibration)
            if calibration.has_grid
            else None,
            "sensitivity": width,
            "useful_shots": int(useful),
            "unresolved_share": float(uncertainty.unresolved.mean()),
            "ambiguous_share": float(self.probes.ambiguous.mean()),
            "look_alikes": lookalikes.ranges(self.probes),
            "bad_points": calibration.bad_points,
            "notes": list(calibration.notes),
        }

    def _sensitivity(self) -> dict[str, Any]:
        calibration = self.calibration
        by_parameter = sensitivities.numbers(calibration) if calibration.parameters > 1 else {}
        if calibration.has_grid:
            cell, best = fit_quality.best_sensitivity(calibration)
            by_parameter["median"] = (
                np.median(fit_quality.sensitivity(calibration), axis=0).squeeze().tolist()
            )
            by_parameter["best"] = best.squeeze().tolist()
            by_parameter["best_theta"] = calibration.grid.points[cell].squeeze().tolist()
        return by_parameter

    def _error_in_words(self, key: str, index: int) -> str:
        """An error of one shot that is wider than the range says nothing, so it is not given."""
        width = np.ravel(self.numbers["sensitivity"][key])[index]
        shots = self.numbers["useful_shots"]
        span = np.ptp(self.calibration.grid.points[:, index])
        unit = self.calibration.quantities[index].suffix
        if width <= span:
            return f"{width:.3g}{unit} / √m"
        if width < MOST_FLOOR * span * shots**0.5:
            return f"not identifiable from one shot ({width / shots**0.5:.2g}{unit} from {shots:,})"
        return "not identifiable"

    def _sensitivity_line(self, name: str, digits: int) -> str:
        named = self.calibration.quantities
        usual, best = (
            ", ".join(self._error_in_words(key, index) for index in range(len(named)))
            for key in ("median", "best")
        )
        line = f"m shots give an error of {usual}"
        if "not identifiable" in usual:
            line = f"Over most of the range, {', '.join(printable(q.name) for q in named)}: {usual}"
        if "√m" not in best:
            return line + "."
        where = _numbers(self.numbers["sensitivity"]["best_theta"], digits)
        return f"{line}; at best {best}, at {name} = {where}{named[0].suffix * (len(named) == 1)}."

    def _parameter_lines(self) -> list[str]:
        width = self.numbers["sensitivity"]
        tested = self.numbers["holdout"].get("smooth")
        lines = []
        for index, quantity in enumerate(self.calibration.quantities if "floor" in width else ()):
            alone, known = (self._error_in_words(key, index) for key in ("median", "others_known"))
            line = f"{printable(quantity.name)}: {alone}, or {known} with the others known"
            if tested:
                error, held = tested["median_error"][index], tested["coverage_of_each"][index]
                line += f"; left out, a median error of {error:.3g} and {held:.0%} covered"
            lines.append(line + ".")
        return lines + [f"Not told apart: {printable(x)}." for x in width.get("combinations", ())]

    @cached_property
    def reasons(self) -> list[str]:
        numbers, sentences = self.numbers, []
        smooth = numbers["holdout"].get("smooth")
        if smooth is None or smooth["points"] < FEWEST_HELD_OUT:
            sentences.append("the scan is too small to test its error bars")
        # Left-out points are estimated, and residuals taken, as if the sensor were steady.
        elif _falls_short(smooth, LEAST_COVERAGE) and not numbers["drift"]:
            sentences.append(f"95% regions hold only {smooth['coverage']:.0%} of left-out points")
        if self.calibration.details.loses_to_plain_fit:
            sentences.append("the plain fit finds left-out points better than this model does")
        if (rms := numbers["residual_rms"] or 0) > MOST_RESIDUAL and not numbers["drift"]:
            sentences.append(f"the fit misses the scan by {rms:.1f} times its shot noise")
        if (share := numbers["unresolved_share"]) > MOST_UNRESOLVED:
            sentences.append(f"the scan is too coarse or unsteady over {share:.0%} of its range")
        if (share := numbers["ambiguous_share"]) > MOST_AMBIGUOUS:
            sentences.append(
                f"{share:.0%} of the range looks like other θ; narrow it or add a setting"
            )
        if (share := fit_quality.clipped_share(self.calibration)) > MOST_AMBIGUOUS:
            sentences.append(
                f"the detector clips over {share:.0%} of the range, which all looks alike"
            )
        if not self.calibration.has_grid and (blind := numbers["sensitivity"]["combinations"]):
            sentences.append(
                f"the sensor cannot tell some parameters apart ({printable(blind[0])})"
            )
        spans = np.ptp(self.calibration.grid.points, axis=0)
        floor = np.array(numbers["sensitivity"]["median"]) / np.sqrt(
            max(numbers["useful_shots"], 1)
        )
        if (floor > MOST_FLOOR * spans * np.sqrt(len(self.calibration.seen))).any():
            sentences.append("the outcomes say little of θ over most of the range")
        return self._in_time() + sentences + self.calibration.warnings

    def _in_time(self) -> list[str]:
        later = self.numbers["later"]
        drift = self.numbers["drift"]
        sentences = []
        if hysteresis := self.calibration.details.hysteresis:
            sentences.append(hysteresis.note)
        if later and _falls_short(later, LEAST_LATER):
            sentences.append(
                f"calibrated on earlier sweeps, 95% regions hold only {later['coverage']:.0%} of "
                "later points; take references, or scan for longer"
            )
        if drift and drift["time_unit"] == "rows" and drift["reference_every"]:
            sentences.append(
                "the sensor drifts slowly, and without times no estimate can follow that"
            )
        return sentences

    def plot(self) -> "Figure":
        """One page: the fit, its residuals, the sensitivity, left-out points and look-alikes."""
        return draw(self)

    def findings(self) -> list[str]:
        """The numbers in sentences."""
        numbers, points, named = self.numbers, self.data.points, self.calibration.quantities
        # Enough to place θ within the scan, even one far from zero.
        digits = 4 + int(max(0, np.log10(abs(points).max(0) / np.ptp(points, 0)).max()))
        name, unit = (printable(named[0].name), named[0].suffix) if len(named) == 1 else ("θ", "")
        lines = []
        if numbers["drift"]:
            lines += advice.drift_findings(numbers["drift"])
        if numbers["one_sweep"]:
            lines.append(
                "In a single ordered sweep a slow drift cannot be seen, since it passes for "
                "signal; a second sweep would show it."
            )
        if numbers["residual_rms"] is not None:
            lines.append(f"Residuals are {numbers['residual_rms']:.2f} times shot noise.")
        lines.append(self._sensitivity_line(name, digits))
        lines += self._parameter_lines()
        lines.append(
            f"Beyond m ≈ {numbers['useful_shots']:,} at one setting, a better scan helps more."
        )
        for pair in numbers["look_alikes"][:MOST_LISTED]:
            stretch, twins = (_numbers(pair[key], digits, " to ") for key in ("range", "like"))
            lines.append(
                f"{name} from {stretch}{unit} looks like other values within {twins}{unit}."
            )
        if len(numbers["look_alikes"]) > MOST_LISTED:
            lines.append(f"There are {len(numbers['look_alikes'])} such ranges in all.")
        return lines + [f"Note: {printable(note)}." for note in self.calibration.plain_notes]

    def _held_out_rows(self) -> list[tuple[str, str, str]]:
        rows = [("Left-out points", "median error", "in the 95% region")]
        for method, row in self.numbers["holdout"].items():
            rows.append(
                (
                    f"  {method}",
                    _numbers(row["median_error"]),
                    f"{row['coverage']:.0%} of {row['points']}",
                )
            )
        if later := self.numbers["later"]:
            error = _numbers(later["median_error"])
            held = f"{later['coverage']:.0%} of {later['points']}"
            rows.append(("  smooth, later", error, held))
        return rows + [(f"  {method}", "not tested:", why) for method, why in self.failed.items()]

    def _candidate_rows(self) -> list[tuple[str, ...]]:
        """The referee's view, with the chosen model first."""
        rows: list[tuple[str, ...]] = [
            ("Candidates", "median error", "in the 95% region", "log posterior", "")
        ]
        for index, row in enumerate(self.numbers["candidates"]):
            name = f"{' ' if index else '*'} {row['name']}"
            held = f"{row['coverage']:.0%} of {row['visits']}"
            rows.append(
                (
                    name,
                    _numbers(row["median_error"]),
                    held,
                    f"{row['log_posterior']:.2f}",
                    row["model"],
                )
            )
        if not any(row["name"] == PenalisedFit.name for row in self.numbers["candidates"]):
            rows.append((f"  {PenalisedFit.name}", "not fitted:", NO_PLAIN_FIT, "", ""))
        return rows

    def __repr__(self) -> str:
        verdict = f"{self.verdict}\nThe model is {self.calibration.description}."
        tables = _aligned(self._candidate_rows()), _aligned(self._held_out_rows())
        return "\n\n".join([verdict, *tables, "\n".join(self.findings())])

    def _repr_html_(self) -> str:
        findings = html_table(
            [("verdict", self.verdict), *(("", line) for line in self.findings())]
        )
        return findings + html_table(self._candidate_rows()) + html_table(self._held_out_rows())


def _aligned(rows: Sequence[tuple[str, ...]]) -> str:
    """A cell that ends its row does not widen its column."""
    rows = [tuple(filter(None, row)) for row in rows]
    widths = [
        max((len(row[i]) for row in rows if len(row) > i + 1), default=0)
        for i in range(max(map(len, rows)))
    ]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _tested(held_out: HeldOut) -> dict[str, Any]:
    return {
        "points": len(held_out.covered),
        "median_error": np.median(abs(held_out.error), axis=0).squeeze().tolist(),
        "coverage": float(held_out.covered.mean()),
        "coverage_of_each": held_out.covered_by_parameter.mean(axis=0).tolist(),
    }


def _falls_short(tested: dict[str, Any], least: float) -> bool:
    chance = COVERAGE_SIGMAS * np.sqrt(LEVEL * (1 - LEVEL) / tested["points"])
    return tested["coverage"] < min(least, LEVEL - chance)


def _shots_a_row(data: Scan) -> float:
    if isinstance(data, Readings):
        return 1.0
    return float(data.counts.sum() / len(data.visits.point if data.visits else data.points))


def _numbers(values: float | list[float], digits: int = 3, between: str = ", ") -> str:
    return between.join(f"{value:.{digits}g}" for value in np.ravel(values))


def check(
    data: Scan,
    methods: Sequence[str] = (),
    seed: int = 0,
    period: Period = None,
    *,
    prior: ThetaPrior = None,
    **options: Any,
) -> Report:
    """Calibrate, then leave points out in turn and estimate each from its own shots.

    Where the scan comes back to its θ, also calibrate on earlier sweeps and try later ones.

    Args:
        data: the scan.
        methods: tested beside "smooth", which the verdict is about.
        seed: as in `calibrate`.
        period: as in `calibrate`.
        prior: a density function of θ, under which the left-out points are estimated.
        **options: of the smooth method, such as `formula` and `guess`.
    """
    if prior is not None and not callable(prior):
        raise InputError("prior must be a function of θ here, since each fold has its own grid")
    tested = dict.fromkeys(["smooth", *([methods] if isinstance(methods, str) else methods)])
    for method in tested:
        find_method(method, {})
    data = in_steps(data)  # or a left-out row's twins would stay in
    calibration = calibrate(data, "smooth", seed, period=period, **options)
    if data.theta_errors:  # a left-out point would be blamed for the error of its own θ
        data = imputed(data, calibration, seed).data
    dof = max(fit.degrees_of_freedom for fit in calibration.details.fits)
    held_out, failed = {}, {}
    bad = np.any(
        [fit_quality.is_bad(data, calibration, s) for s in range(len(calibration.seen))], 0
    )
    good = data.select(~bad) if bad.any() else data  # a bad point would be missed, and rightly
    for method in tqdm(tested, "hold-out", disable=None, leave=False):
        try:
            held_out[method] = hold_out(
                good,
                method,
                seed,
                period,
                sparse=dof > SPARSE * len(data.points),
                prior=prior,
                **(options | {"drift": False} if method == "smooth" else {}),
            )
        except InputError as error:
            failed[method] = str(error)
    later = None
    if calibration.details.one_sweep is False:
        try:
            later = forward.look_forward(good, seed, period, prior, **options)
        except InputError as error:
            failed["smooth, later"] = str(error)
    probes = lookalikes.probe(replace(calibration, drift=None))
    return Report(data, calibration, held_out, failed, probes, later)


def summarise(report: Report) -> dict[str, object]:
    return {
        "verdict": report.verdict,
        "trusted": report.trusted,
        "reasons": report.reasons,
        **report.numbers,
    }
