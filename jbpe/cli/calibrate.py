"""Learn a sensor from a scan, and save the calibration.

A scan has columns theta,outcome[,count][,setting], or theta,reading[,error][,setting] for
measured values. Up to six parameters are theta1,theta2,...; several parts are reading1,reading2,...
A time column, of seconds or dates, lets jbpe learn how the sensor drifts.

  jbpe calibrate scan.csv -o sensor.npz --plot fit.png
"""

from argparse import ArgumentParser, Namespace

import jbpe
from jbpe.calibration import METHODS
from jbpe.cli import options as shared
from jbpe.compilation import keep_compiled_code

METHOD_OPTIONS = (
    "hidden",
    "epochs",
    "batch_size",
    "learning_rate",
    "splines",
    "steps",
    "pseudocount",
)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="such as sensor.npz")
    parser.add_argument("--method", choices=METHODS, default="smooth", help="default: smooth")
    parser.add_argument("--plot", metavar="FILE", help="draw the fit over the scan")
    shared.add_scan(parser)
    group = parser.add_argument_group("options of one method")
    group.add_argument("--hidden", type=int, nargs="+", metavar="WIDTH", help="network: its layers")
    group.add_argument("--epochs", type=int, metavar="N", help="network: passes over the shots")
    group.add_argument("--batch-size", type=int, metavar="N", help="network: shots a step")
    group.add_argument("--learning-rate", type=float, metavar="RATE", help="network: Adam's rate")
    group.add_argument("--splines", type=int, metavar="N", help="spline-network: along each axis")
    group.add_argument("--steps", type=int, metavar="N", help="spline-network: of training")
    group.add_argument(
        "--pseudocount", type=float, metavar="C", help="histogram: added to each cell"
    )


def execute(options: Namespace) -> None:
    shared.check_files([options.scan], options.output, options.plot)
    data, notes = shared.read_scan(options)
    shared.print_reading(data, notes)
    keep_compiled_code()
    given = {n: getattr(options, n) for n in METHOD_OPTIONS if getattr(options, n) is not None}
    period = shared.period(options, data)
    given |= shared.detector(options)
    calibration = jbpe.calibrate(data, options.method, options.seed, period=period, **given)
    shared.save(calibration, options.output)
    if options.plot:
        from jbpe.plots.calibration import draw_calibration

        draw_calibration(data, calibration, options.plot)
