"""Say whether a scan gives a calibration that can be trusted.

Every fifth point is left out in turn and estimated from its own shots, by each method.

  jbpe check scan.csv --plot check.png
"""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from jbpe.calibration import METHODS
from jbpe.cli import options as shared
from jbpe.compilation import keep_compiled_code


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--plot", metavar="FILE", help="draw one page of plots")
    parser.add_argument(
        "--method",
        choices=METHODS,
        action="append",
        help="test only this one beside smooth (default: all; network is the slow one)",
    )
    shared.add_scan(parser)


def execute(options: Namespace) -> None:
    from jbpe.evaluation.check import check, summarise

    shared.check_files([options.scan], plot=options.plot)
    data, notes = shared.read_scan(options)
    keep_compiled_code()
    report = check(
        data, options.method or list(METHODS), options.seed, shared.period(options, data)
    )
    summary = summarise(report) | {"layout": notes}
    # Enough to place θ within the scan, even one far from zero.
    digits = 4 + int(max(0, np.log10(abs(data.points).max(0) / np.ptp(data.points, 0)).max()))
    print(json.dumps(summary, allow_nan=False) if options.json else _in_words(summary, digits))
    if options.plot:
        from jbpe.plots.calibration import draw_check

        draw_check(report, options.plot)


def _numbers(values: Any, digits: int = 3, between: str = ", ") -> str:
    return between.join(f"{value:.{digits}g}" for value in np.ravel(values))


def _in_words(summary: dict[str, Any], digits: int) -> str:
    lines = [f"Read {summary['scan']}", f"  layout: {'; '.join(summary['layout'])}", ""]
    lines += [summary["verdict"], "", "Left-out points   median error     in the 95% region"]
    for method, row in summary["holdout"].items():
        error = _numbers(row["median_error"])
        lines.append(f"  {method:<15} {error:<16} {row['coverage']:.0%} of {row['points']}")
    lines += [f"  {method:<15} not tested: {why}" for method, why in summary["not_tested"].items()]
    lines.append("")
    if summary["residual_rms"] is not None:
        lines.append(f"Residuals are {summary['residual_rms']:.2f} times shot noise.")
    width = summary["sensitivity"]
    lines.append(
        f"m shots give an error of {_numbers(width['median'])} / √m; at best "
        f"{_numbers(width['best'])} / √m, at θ = {_numbers(width['best_theta'], digits)}."
    )
    lines.append(
        f"Beyond m ≈ {summary['useful_shots']:,} at one setting, a better scan helps more."
    )
    for pair in summary["look_alikes"][:8]:
        stretch, twins = (_numbers(pair[key], digits, " to ") for key in ("range", "like"))
        lines.append(f"θ from {stretch} looks like other θ within {twins}.")
    if len(summary["look_alikes"]) > 8:
        lines.append(f"--json lists all {len(summary['look_alikes'])} such ranges.")
    return "\n".join(lines)
