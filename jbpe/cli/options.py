"""Flags that several commands share."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from jbpe.counts import CalibrationData
from jbpe.errors import InputError
from jbpe.io.atomic import check_outputs
from jbpe.io.table import ROLES, Request


def add_layout(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("file layout (needed only where it is not the standard one)")
    for role in ROLES:
        group.add_argument(
            f"--{role}-column", metavar="NAME", help=f"the column or array of {role}"
        )
    group.add_argument(
        "--wide",
        nargs="*",
        metavar="NAME",
        help="these columns, or all others, count an outcome each",
    )
    group.add_argument("--total", type=int, metavar="N", help="shots behind each probability")
    group.add_argument("--encoding", help="of a text file, such as cp1251")
    return group


def add_scan(parser: ArgumentParser) -> None:
    parser.add_argument(
        "scan", metavar="SCAN", help="text table, JSON, .npz, .mat or HDF5; - for stdin"
    )
    parser.add_argument(
        "--range",
        nargs=2,
        type=float,
        action="append",
        metavar=("LOW", "HIGH"),
        help="use only this part of the scan; repeat it for theta2",
    )
    parser.add_argument(
        "--period",
        type=float,
        action="append",
        metavar="P",
        help="θ is a phase that wraps; repeat it for theta2, with 0 for one that does not",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for the network method")
    add_layout(parser).add_argument(
        "--bins", type=int, metavar="N", help="sort a real-valued outcome into N bins"
    )


def request(options: Namespace) -> Request:
    named = {role: getattr(options, f"{role}_column") for role in ROLES}
    columns = {role: name for role, name in named.items() if name is not None}
    return Request(columns, options.wide, options.total, options.encoding)


def period(options: Namespace, data: CalibrationData) -> Any:
    given, parameters = options.period or [], data.points.shape[1]
    if parameters == 1 and len(given) == 1:
        return given[0]
    return [p or None for p in given] + [None] * (parameters - len(given))


def read_scan(options: Namespace) -> tuple[CalibrationData, list[str]]:
    """The scan within --range, and notes on how it was read."""
    from jbpe.io import scans

    reading = request(options)
    data = scans.read_scan(options.scan, reading, options.bins)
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
        data = data.select(keep)
    return data, reading.notes


def check_files(inputs: list[str], output: str | None = None, plot: str | None = None) -> None:
    check_outputs([output, plot], inputs)
    if plot is not None:
        from jbpe.plots.style import check_format

        check_format(plot)
