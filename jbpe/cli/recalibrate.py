"""Bring a calibration up to date from a few reference points.

The reference is a scan of a few known θ, in any layout that calibrate reads.

  jbpe recalibrate sensor.npz reference.csv -o today.npz
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import jbpe
from jbpe.cli import options as shared
from jbpe.errors import naming


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("calibration", metavar="CALIBRATION", help="from jbpe calibrate")
    parser.add_argument("reference", metavar="REFERENCE", help="a file, or - for standard input")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="such as today.npz")
    shared.add_layout(parser)


def execute(options: Namespace) -> None:
    from jbpe.io.scans import read_scan
    from jbpe.io.shots import for_scan_of

    shared.check_files([options.calibration, options.reference], options.output)
    calibration, source = jbpe.load(options.calibration), options.reference
    request = replace(for_scan_of(shared.request(options), calibration), round_theta=0)
    reference = read_scan(source, request, None)
    shared.print_warnings(source, request)
    shared.print_reading(reference, request.notes)
    with naming(options.reference):
        updated = jbpe.recalibrate(calibration, reference)
    shared.save(updated, options.output)
