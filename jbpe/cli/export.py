"""Write a calibration as tables, for a controller that runs no Python.

One monotonic reading becomes rows of reading,theta,std to interpolate, as CSV or a C header.
Counts of one parameter become a C99 header, with functions that add a shot and give the estimate.

  jbpe export sensor.npz -o sensor.csv --points 64
  jbpe export sensor.npz -o sensor.h
"""

from argparse import ArgumentParser, Namespace
from pathlib import PurePath

import numpy as np

import jbpe
from jbpe.cli import options as shared
from jbpe.compilation import keep_compiled_code
from jbpe.data.quantity import printable
from jbpe.errors import InputError, naming, whole_number
from jbpe.io.atomic import replacing

USUAL_ROWS = 64
NOTABLE = 0.5  # σ, of a table's departure


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("calibration", metavar="CALIBRATION", help="from jbpe calibrate")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="a .csv or a .h file")
    parser.add_argument(
        "--points",
        type=int,
        metavar="N",
        help=f"the most rows (default: {USUAL_ROWS}); for counts, the grid (default: fine enough)",
    )


def execute(options: Namespace) -> None:
    from jbpe.export.c_text import prefix_of

    shared.check_files([options.calibration], options.output)
    if (suffix := PurePath(options.output).suffix.lower()) not in (".csv", ".h"):
        raise InputError(f"{options.output} must end in .csv or .h")
    points = None if options.points is None else whole_number("--points", options.points, 2)
    calibration, prefix = jbpe.load(options.calibration), prefix_of(options.output)
    keep_compiled_code()
    with naming(f"{options.calibration} cannot be exported"):
        _require_exportable(calibration)
        write = _of_readings if calibration.readout else _of_counts
        text, lines = write(calibration, points, prefix if suffix == ".h" else None)
    with replacing(options.output) as file:
        file.write(text.encode())
    if not calibration.uncertainty:
        lines.append(f"warning: the {calibration.method} method does not know its own error")
    lines += [f"warning: {warning}" for warning in calibration.warnings]
    print(*map(printable, [f"Wrote {options.output}: {lines[0]}", *lines[1:]]), sep="\n  ")


def _require_exportable(calibration: "jbpe.Calibration") -> None:
    if calibration.parameters > 1:
        raise InputError(f"it has {calibration.parameters} parameters, and a table has one")
    if calibration.drift:
        raise InputError("the sensor drifts, so its error bars depend on the time of each shot")
    if calibration.readout and calibration.readout.form.alphabet:
        raise InputError("its strings were learned letter by letter, and have no table of outcomes")


def _of_readings(
    calibration: "jbpe.Calibration", points: int | None, prefix: str | None
) -> tuple[str, list[str]]:
    from jbpe.export import lookup

    exact = lookup.estimates(calibration)
    table = lookup.fewest_rows(exact, points or USUAL_ROWS)
    text = lookup.as_csv(table, calibration)
    if prefix:
        text, table = lookup.as_header(table, calibration, prefix)
    departure = table.departure(exact)
    low, high = table.reading[[0, -1]]
    lines = [
        f"{len(table.std)} rows, for readings from {low:.6g} to {high:.6g}",
        f"linear interpolation departs from estimate by at most {departure:.2g} σ",
    ]
    if departure > NOTABLE:
        lines.append("warning: that is much; more --points would lessen it")
    return text, lines


def _of_counts(
    calibration: "jbpe.Calibration", points: int | None, prefix: str | None
) -> tuple[str, list[str]]:
    from jbpe.export import counts

    if not prefix:
        raise InputError("counted shots need functions to weigh them, so write a .h file")
    header = counts.as_header(calibration, points, prefix)
    reach = (
        f"up to {int(header.most_shots):,}" if np.isfinite(header.most_shots) else "any number of"
    )
    return header.text, [
        f"{prefix}_add and {prefix}_estimate, on a grid of {header.points} points",
        f"the grid is fine enough for {reach} shots",
        f"its tables take {header.size:,} bytes, and a run {4 * calibration.seen.size:,}",
    ]
