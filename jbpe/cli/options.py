"""Flags that several commands share."""

import sys
from argparse import ArgumentParser, Namespace, _ArgumentGroup
from functools import partial
from typing import Any

import numpy as np

import jbpe
from jbpe.data.counts import CalibrationData
from jbpe.data.quantity import printable, quantities
from jbpe.data.readings import Scan
from jbpe.errors import InputError, Remedy, listing
from jbpe.grid import Period
from jbpe.io.atomic import check_outputs
from jbpe.io.request import MANY, ROLES, Request

MOST_UNRESOLVED = 0.1  # of the range, before it is worth a warning


def add_layout(parser: ArgumentParser) -> _ArgumentGroup:
    group = parser.add_argument_group("file layout (needed only where it is not the standard one)")
    for role in ROLES:
        repeated_for = "part" if role in MANY else None
        if role in ("theta", "theta_error"):
            repeated_for = "parameter"
        repeats = f", once for each {repeated_for}" if repeated_for else ""
        group.add_argument(
            f"--{role.replace('_', '-')}-column",
            metavar="NAME",
            action="append" if repeated_for else "store",
            help=f"its name or position{repeats}",
        )
    group.add_argument(
        "--wide",
        nargs="*",
        metavar="NAME",
        help="these columns, or all others, count an outcome each",
    )
    group.add_argument("--total", type=int, metavar="N", help="shots behind each probability")
    group.add_argument("--encoding", help="of a text file, such as cp1251")
    group.add_argument("--table", metavar="PATH", help="one group, array or sheet of several")
    group.add_argument(
        "--skip-missing", action="store_true", help="leave out rows that lack a value"
    )
    add = partial(group.add_argument, action="append", default=[])
    add("--missing-value", type=float, metavar="X", help="leave out rows that hold it, as -999")
    add("--select", metavar="AXIS=LABEL", help="use one label of an axis or a column")
    return group


def add_scan(parser: ArgumentParser) -> None:
    parser.add_argument(
        "scan", metavar="SCAN", help="a file, a folder with one for each point, or - for stdin"
    )
    parser.add_argument(
        "--range",
        nargs=2,
        type=float,
        action="append",
        metavar=("LOW", "HIGH"),
        help="use only this part of the scan; repeat it for each parameter",
    )
    parser.add_argument(
        "--period",
        type=float,
        action="append",
        metavar="P",
        help="θ is a phase that wraps; repeat it for each parameter, with 0 for one that does not",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="for what is learned by chance"
    )
    parser.add_argument(
        "--clip",
        nargs=2,
        type=lambda text: None if text.lower() == "none" else float(text),
        action="append",
        metavar=("LOW", "HIGH"),
        help="where the detector clips, or none; once, or for each part (default: found)",
    )
    parser.add_argument(
        "--step", type=float, action="append", help="to which it rounds, or 0; likewise"
    )
    parser.add_argument("--name", action="append", help="what θ is; default: its column's name")
    parser.add_argument(
        "--unit", action="append", help="of θ; repeat either flag for each parameter"
    )
    parser.add_argument(
        "--shared-theta-error",
        type=float,
        action="append",
        metavar="SIGMA",
        help="one that the whole scan shares, as a certificate states; likewise",
    )
    add = add_layout(parser).add_argument
    add("--bins", type=int, metavar="N", help="sort a real-valued outcome into N bins")
    add("--round-theta", type=float, metavar="STEP", help="join θ that were read back")


def request(options: Namespace) -> Request:
    named = {role: getattr(options, f"{role}_column") for role in ROLES}
    columns = {role: name for role, name in named.items() if name is not None}
    if not all("=" in pair for pair in options.select):
        raise InputError("--select takes an axis and a label, such as --select qubit=q1")
    return Request(
        columns,
        options.wide,
        options.total,
        options.encoding,
        options.table,
        options.skip_missing,
        getattr(options, "round_theta", None),
        dict(pair.split("=", 1) for pair in options.select),
        options.missing_value,
    )


def flags_of(remedy: Remedy) -> list[str]:
    named = {f"{role}_column": names for role, names in remedy.get("columns", {}).items()}
    named["select"] = [f"{axis}={label}" for axis, label in remedy.get("select", {}).items()]
    flags = []
    for name, value in ({k: v for k, v in remedy.items() if k != "columns"} | named).items():
        for each in value if isinstance(value, list) else [value]:
            flags.append("--" + name.replace("_", "-"))
            if each is not True:
                flags.append(str(each))
    return flags


def period(options: Namespace, data: Scan) -> Period:
    given, parameters = options.period or [], data.points.shape[1]
    if parameters == 1 and len(given) == 1:
        return given[0]
    return [p or None for p in given] + [None] * (parameters - len(given))


def detector(options: Namespace) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in ("clip", "step")}
    return {name: each[0] if len(each) == 1 else each for name, each in given.items() if each}


def read_scan(options: Namespace) -> tuple[Scan, list[str]]:
    """The scan within --range, and notes on how it was read."""
    from jbpe.io import scans

    reading = request(options)
    data = scans.read_scan(options.scan, reading, options.bins)
    data = scans.with_shared_error(data, options.shared_theta_error)
    print_warnings(options.scan, reading)
    size = data.points.shape[1]
    name, unit = (
        (given or []) + [None] * (size - len(given or ())) for given in (options.name, options.unit)
    )
    data.quantities = quantities(size, name, unit, data.quantities)
    if len(options.range or ()) > data.points.shape[1]:
        raise InputError("--range is given more often than the scan has parameters")
    keep = np.ones(len(data.points), bool)
    for (low, high), values in zip(options.range or (), data.points.T):
        slack = 1e-9 * np.ptp(values)
        keep &= (low - slack <= values) & (values <= high + slack)
        if len(np.unique(values[keep])) < 2:
            raise InputError(
                f"--range {low:g} {high:g} holds fewer than two points of {options.scan}, "
                f"which runs from {values.min():g} to {values.max():g}"
            )
    if not keep.all():
        reading.note(f"{np.sum(~keep)} points lie outside --range")
        columns, data = data.source_columns, data.select(keep)
        data.source_columns = columns
    return data, reading.notes


def print_warnings(source: str, reading: Request) -> None:
    """What was guessed, converted or skipped."""
    if reading.warnings:
        print(printable(f"jbpe: {source}: {'; '.join(reading.warnings)}"), file=sys.stderr)


def print_reading(data: Scan, notes: list[str]) -> None:
    print(f"Read {data}\n  layout: {printable('; '.join(notes))}")
    if isinstance(data, CalibrationData):
        print(f"  outcomes: {printable(listing(data.outcomes))}")


def save(calibration: "jbpe.Calibration", path: str) -> None:
    jbpe.save(calibration, path)
    print(f"Saved {calibration!r} to {path}")
    print(f"  model: {printable(calibration.description)}")
    for note in calibration.notes:
        print(f"  {'note' if note in calibration.plain_notes else 'warning'}: {printable(note)}")
    if (
        calibration.uncertainty
        and (share := calibration.uncertainty.unresolved.mean()) > MOST_UNRESOLVED
    ):
        print(f"  warning: the scan does not resolve the response over {share:.0%} of its range")


def check_files(inputs: list[str], output: str | None = None, plot: str | None = None) -> None:
    check_outputs([output, plot], inputs)
    if plot is not None:
        from jbpe.plots.style import check_format

        check_format(plot)
