"""Say whether a scan gives a calibration that can be trusted.

Every fifth point is left out in turn and estimated from its own shots, by each method. If the
scan has several sweeps, later ones are also estimated from earlier ones.

  jbpe check scan.csv --plot check.png
"""

import json
from argparse import ArgumentParser, Namespace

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
        help="test only this one beside smooth (default: the paper's two, up to two parameters)",
    )
    shared.add_scan(parser)


def execute(options: Namespace) -> None:
    from jbpe.evaluation.check import check, summarise

    shared.check_files([options.scan], plot=options.plot)
    data, notes = shared.read_scan(options)
    keep_compiled_code()
    methods = options.method or (["network", "histogram"] if data.points.shape[1] <= 2 else [])
    report = check(
        data, methods, options.seed, shared.period(options, data), **shared.detector(options)
    )
    if options.json:
        print(json.dumps(summarise(report) | {"layout": notes}, allow_nan=False))
    else:
        shared.print_reading(data, notes)
        print(f"\n{report}")
    if options.plot:
        from jbpe.plots.check import draw_check

        draw_check(report, options.plot)
