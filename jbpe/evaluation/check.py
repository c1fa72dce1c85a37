"""Should a calibration be trusted? Everything here comes from the scan alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jbpe.calibration.methods import calibrate
from jbpe.calibration.table import Calibration
from jbpe.counts import CalibrationData
from jbpe.errors import InputError
from jbpe.evaluation import lookalikes
from jbpe.evaluation.holdout import HeldOut, hold_out

FEWEST_HELD_OUT = 8


class Report(NamedTuple):
    data: CalibrationData
    calibration: Calibration
    held_out: dict[str, HeldOut]
    failed: dict[str, str]  # methods that could not be tested, and why
    probes: lookalikes.Probes


def check(data: CalibrationData, methods: Sequence[str], seed: int, period: Any) -> Report:
    calibration = calibrate(data, "smooth", seed, period=period)
    held_out, failed = {}, {}
    for method in tqdm(dict.fromkeys(["smooth", *methods]), "hold-out", disable=None, leave=False):
        try:
            held_out[method] = hold_out(data, method, seed, period)
        except InputError as error:
            failed[method] = str(error)
    return Report(data, calibration, held_out, failed, lookalikes.probe(calibration))


def residuals(data: CalibrationData, calibration: Calibration) -> np.ndarray:
    """(d, S, K) counts less the fit, over their shot noise; NaN where few counts are expected."""
    grid = calibration.grid
    cells = grid.locate(data.points)[0]
    table = np.exp(calibration.log_likelihood)
    offsets = grid.difference(data.points, grid.points[cells])
    p = table[..., cells] + np.einsum("askd,da->skd", grid.slopes(table)[..., cells], offsets)
    p, shots = np.moveaxis(p, -1, 0), data.table.sum(axis=2, keepdims=True)
    variance = shots * p * (1 - p)
    return (data.table - shots * p) / np.sqrt(np.where(variance > 0.1, variance, np.nan))


def sensitivity(calibration: Calibration) -> np.ndarray:
    """(n, parameters) the Cramér-Rao error of one shot, with settings taken equally often."""
    spans = np.ptp(calibration.grid.points, axis=0)
    fisher = calibration.fisher.mean(axis=0) * np.outer(spans, spans)
    inverse = np.linalg.inv(fisher + 1e-8 * np.eye(len(spans)))
    return spans * np.sqrt(np.diagonal(inverse, axis1=1, axis2=2))


def summarise(report: Report) -> dict[str, Any]:
    """The report's numbers and its verdict, in types that JSON can hold."""
    calibration, uncertainty = report.calibration, report.calibration.uncertainty
    assert uncertainty is not None

    def by_parameter(values: np.ndarray) -> Any:
        return values.squeeze().tolist()

    z, width = residuals(report.data, calibration), sensitivity(calibration)
    z, best = z[np.isfinite(z)], width.prod(axis=1).argmin()
    summary = {
        "scan": repr(report.data),
        "holdout": {
            method: {
                "points": len(found.covered),
                "median_error": by_parameter(np.median(abs(found.error), axis=0)),
                "coverage": float(found.covered.mean()),
            }
            for method, found in report.held_out.items()
        },
        "not_tested": report.failed,
        "residual_rms": float(np.sqrt(np.mean(z**2))) if len(z) else None,
        "sensitivity": {
            "median": by_parameter(np.median(width, axis=0)),
            "best": by_parameter(width[best]),
            "best_theta": by_parameter(calibration.grid.points[best]),
        },
        "useful_shots": int(1 / np.median(uncertainty.overall)),
        "unresolved_share": float(uncertainty.unresolved.mean()),
        "ambiguous_share": float(report.probes.ambiguous.mean()),
        "look_alikes": lookalikes.ranges(report.probes),
    }
    problems = _problems(report, summary)
    verdict = (
        "Take care: " + "; ".join(problems) + "."
        if problems
        else ("This calibration can be trusted: it finds left-out points, within its error bars.")
    )
    return {"verdict": verdict, "trusted": not problems, **summary}


def _problems(report: Report, summary: dict[str, Any]) -> list[str]:
    found, smooth = [], summary["holdout"].get("smooth")
    if smooth is None or smooth["points"] < FEWEST_HELD_OUT:
        found.append("the scan is too small to test its error bars")
    elif smooth["coverage"] < min(0.92, 0.95 - 2.3 * np.sqrt(0.95 * 0.05 / smooth["points"])):
        found.append(f"95% regions hold only {smooth['coverage']:.0%} of left-out points")
    if (share := summary["unresolved_share"]) > 0.1:
        found.append(f"the scan is too coarse or unsteady over {share:.0%} of its range")
    if (share := summary["ambiguous_share"]) > 0.05:
        found.append(f"{share:.0%} of the range looks like other θ; narrow it or add a setting")
    spans = np.ptp(report.calibration.grid.points, axis=0)
    floor = np.array(summary["sensitivity"]["median"]) / np.sqrt(max(summary["useful_shots"], 1))
    if (floor > 0.2 * spans * np.sqrt(len(report.calibration.seen))).any():
        found.append("the outcomes say little of θ over most of the range")
    return found
