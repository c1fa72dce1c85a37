"""Turn shots at an unknown θ into a posterior.

A shots file has columns outcome[,count][,setting][,run], or reading[,error][,setting][,run], or
one shot a line. Each run gets its own estimate. --window cuts one long stream into runs.
A time column lets the estimates follow a drift. With --window, rows that have a theta are
references, and the others leave it blank.

  jbpe estimate sensor.npz shots.csv --plot posterior.png
  jbpe estimate sensor.npz stream.csv --window 500 --csv series.csv --plot series.png
"""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

import jbpe
from jbpe.cli import options as shared
from jbpe.compilation import keep_compiled_code
from jbpe.data.quantity import printable
from jbpe.errors import InputError, credible_level, finite_array, whole_number
from jbpe.io.atomic import check_outputs, replacing


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("calibration", metavar="CALIBRATION", help="from jbpe calibrate")
    add("shots", metavar="SHOTS", help="a file, or - for standard input")
    add("--level", type=float, default=0.95, help="of the region; default: 0.95")
    add("--json", action="store_true", help="print only JSON")
    add("--plot", metavar="FILE", help="draw the posterior, or many runs as a series")
    add("--csv", metavar="FILE", help="write one row a run")
    add("--window", type=int, metavar="M", help="cut the shots, in file order, into runs of M")
    add("--allan", action="store_true", help="give the Allan deviation of the runs")
    add = parser.add_argument_group("prior (repeat a flag for each parameter)").add_argument
    add("--prior", nargs=2, type=float, action="append", metavar=("MEAN", "WIDTH"), help="Gaussian")
    add("--prior-range", nargs=2, type=float, action="append", metavar=("LOW", "HIGH"), help="flat")
    add("--given", action="append", metavar="NAME=VALUE", help="a parameter that is known")
    shared.add_layout(parser)


def execute(options: Namespace) -> None:
    from jbpe.cli.estimates import Output
    from jbpe.io import shots

    level, inputs = credible_level(options.level), [options.calibration, options.shots]
    shared.check_files(inputs, plot=options.plot)
    check_outputs([options.csv, options.plot], inputs)
    calibration, request = _load(options), shared.request(options)
    known = shots.PriorKnowledge(_prior(options, calibration), _given(options.given or []))
    keep_compiled_code()
    batches: Iterable[jbpe.Posterior]
    if options.window is None:
        batches = [shots.estimate_runs(options.shots, calibration, request, known)]
    else:
        request = replace(request, live=options.shots == "-")
        window = whole_number("--window", options.window)
        batches = shots.estimate_windows(options.shots, calibration, request, known, window)
    with ExitStack() as stack:
        table = stack.enter_context(replacing(options.csv)) if options.csv else None
        output = Output(
            calibration,
            level,
            table,
            as_json=options.json,
            keep=bool(options.plot or options.allan),
        )
        try:
            for batch in batches:
                output.add(batch, one_a_line=options.window is not None)
        except KeyboardInterrupt:  # the usual end of a live stream
            if not (request.live and output.runs):
                raise
        except InputError as error:
            if not (request.live and output.runs):
                raise
            output.finish(None)
            stack.close()  # what has been estimated is kept
            raise error from None
        print(f"Read {options.shots}: {printable('; '.join(request.notes))}", file=sys.stderr)
        stability = (
            output.stability(required=options.allan)
            if options.allan or (options.window and options.plot)
            else None
        )
        output.finish(stability if options.allan else None)
    if options.plot:
        output.draw(options.plot, stability)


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


def _given(pairs: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, value in (x.rsplit("=", 1) for x in pairs)}
    except ValueError:
        raise InputError("--given takes a name and a number, such as --given T=23.5") from None


def _prior(
    options: Namespace, calibration: "jbpe.Calibration"
) -> Callable[[np.ndarray], np.ndarray] | None:
    grid = calibration.grid
    gaussians = options.prior or []
    ranges = options.prior_range or []
    if not gaussians and not ranges:
        return None
    if max(len(gaussians), len(ranges)) > calibration.parameters:
        raise InputError("a prior is given more often than the calibration has parameters")
    widths, ends = finite_array("--prior", gaussians), finite_array("--prior-range", ranges)
    if len(widths) and widths[:, 1].min() <= 0:
        raise InputError(f"the width in --prior must be positive; got {widths[:, 1].min():g}")

    def density(theta: np.ndarray) -> np.ndarray:
        points = theta.reshape(len(theta), -1)
        prior = np.ones(len(theta))
        for axis, (mean, width) in enumerate(widths):
            prior *= np.exp(-((grid.difference(points, mean)[:, axis] / width) ** 2) / 2)
        for axis, (low, high) in enumerate(ends):
            middle = (low + high) / 2
            prior *= abs(grid.difference(points, middle)[:, axis]) <= high - middle
        return prior

    if calibration.has_grid and not density(grid.points)[calibration.scanned].any():
        raise InputError(f"the prior holds no θ of {calibration!r}")
    return density
