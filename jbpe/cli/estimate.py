"""Turn shots at an unknown θ into a posterior.

A shots file has columns outcome[,count][,setting][,run], or one outcome a line. Each run gets
its own estimate.

  jbpe estimate sensor.npz shots.csv --plot posterior.png
"""

import json
import math
import sys
from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

import jbpe
from jbpe.cli import options as shared
from jbpe.compilation import keep_compiled_code
from jbpe.errors import InputError, credible_level, naming


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("calibration", metavar="CALIBRATION", help="from jbpe calibrate")
    parser.add_argument("shots", metavar="SHOTS", help="a file, or - for standard input")
    parser.add_argument("--level", type=float, default=0.95, help="of the region; default: 0.95")
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument("--plot", metavar="FILE", help="draw the posterior")
    shared.add_layout(parser)


def execute(options: Namespace) -> None:
    from jbpe.io.shots import read_runs

    level = credible_level(options.level)
    shared.check_files([options.calibration, options.shots], plot=options.plot)
    calibration, request = _load(options), shared.request(options)
    runs = read_runs(options.shots, calibration, request)
    print(f"Read {options.shots}: {'; '.join(request.notes)}", file=sys.stderr)
    keep_compiled_code()
    posteriors, results = {}, []
    for run, counts in runs.items():
        with naming(options.shots if run is None else f"{options.shots}: run {run}"):
            posteriors[run] = jbpe.estimate(calibration, counts)
        results.append({"run": run, **_describe(posteriors[run], calibration, level)})
    if options.json:
        print(json.dumps({"estimates": results}, allow_nan=False))
    else:
        print("\n\n".join(map(_in_words, results)))
    if options.plot:
        from jbpe.plots.posterior import draw_posteriors

        draw_posteriors(posteriors, level, options.plot)


def _load(options: Namespace) -> "jbpe.Calibration":
    try:
        return jbpe.load(options.calibration)
    except InputError as error:
        try:
            jbpe.load(options.shots)
        except InputError:
            raise error from None
    raise InputError(
        f"the two files are swapped: the calibration, {options.shots}, comes before the shots"
    )


def _describe(
    posterior: "jbpe.Posterior", calibration: "jbpe.Calibration", level: float
) -> dict[str, Any]:
    from jbpe.inference.regions import intervals

    result = {"shots": int(posterior.shots)}
    result |= {name: getattr(posterior, name).tolist() for name in ("map", "mean", "std")}
    if calibration.parameters == 1:
        region = {"intervals": posterior.intervals(level)}
    else:
        # For each parameter, the values that the joint region reaches.
        grid = calibration.grid
        mask = posterior.region(level).reshape(grid.shape)
        shadows = [intervals(grid.along(i), mask.sum(axis=1 - i) > 0) for i in (0, 1)]
        region = {"intervals": shadows, "covariance": posterior.covariance.tolist()}
    share = posterior.calibration_share
    return {
        **result,
        "level": level,
        **region,
        "calibration_share": None if np.isnan(share).any() else share.tolist(),
        "unseen_shots": int(posterior.unseen_shots),
        "warnings": posterior.warnings,
    }


def _in_words(result: dict[str, Any]) -> str:
    single = "covariance" not in result
    lines = [
        ("" if result["run"] is None else f"run {result['run']}: ") + f"{result['shots']} shots"
    ]
    fields = ([result[k]] if single else result[k] for k in ("map", "mean", "std", "intervals"))
    for name, mode, mean, std, pieces in zip(["θ"] if single else ["theta1", "theta2"], *fields):
        # Enough digits for the narrowest piece of the region, whatever the scale of θ.
        finest = min(std or math.inf, *(high - low for low, high in pieces)) or abs(mean) or 1
        largest = max(np.abs(pieces).max(), finest)
        form = f".{min(17, math.floor(math.log10(largest)) - math.floor(math.log10(finest)) + 2)}g"
        region = ", ".join(f"[{low:{form}}, {high:{form}}]" for low, high in pieces)
        lines.append(f"  {name} = {mean:{form}} ± {std:.2g} (mean ± std), MAP {mode:{form}}")
        lines.append(f"  {100 * result['level']:g}% credible region: {region}")
    if result["calibration_share"] is None:
        lines.append("  this method ignores its own error, so the region may be too narrow")
    else:
        share = float(np.mean(result["calibration_share"]))
        advice = "a better scan" if share > 0.5 else "more shots"
        lines.append(
            f"  variance: {1 - share:.0%} shot noise, {share:.0%} calibration; "
            f"{advice} would help most"
        )
    return "\n".join(lines + [f"  warning: {warning}" for warning in result["warnings"]])
