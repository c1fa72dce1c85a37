"""Write a simulated scan, or shots at one θ, from a built-in sensor.

jbpe simulate --sensor twin-fock --points 200 --shots 100 -o scan.csv
jbpe simulate --sensor twin-fock --theta 0.94 --shots 200 --seed 1 -o shots.csv
"""

import csv
import io
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jbpe import limits
from jbpe.compilation import keep_compiled_code
from jbpe.data.counts import check_table_size
from jbpe.errors import InputError, finite_array, whole_number, within_limit
from jbpe.io.atomic import check_outputs, write_text

if TYPE_CHECKING:
    from jax import Array

    from jbpe.physics import ReadingSensor, Sensor

Rows = Iterator[tuple[int, Sequence[object]]]  # the index of a θ, and the cells that follow it
Places = tuple[np.ndarray, list[str], np.ndarray]  # θ, and the columns that name each
NOISE = ("depolarisation", "detection_variance")
SENSORS = {  # and the options that each takes
    "qubit": NOISE,
    "coherent": ("particles", *NOISE),
    "twin-fock": ("particles", *NOISE),
    "twisted": ("particles", "chi_t", *NOISE),
    "squeezed": ("particles", "squeezing", *NOISE),
    "ghz": ("particles", *NOISE),
    "ramsey": (),
    "interferometer": (),
    "iq-readout": (),
    "qubit-array": ("particles",),
}


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--sensor", choices=SENSORS, default="twin-fock", help="default: twin-fock")
    add("-o", "--output", metavar="FILE", help="default: standard output")
    add("--shots", type=int, default=100, metavar="M", help="at each θ and setting; default: 100")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--points", type=int, metavar="D", help="of a scan, along each axis; default: 100")
    add("--range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default: the sensor's own")
    add("--theta", type=float, nargs="+", help="write shots at this θ, and not a scan")
    add("--runs", type=int, metavar="N", help="with --theta: this many runs")
    add = parser.add_argument_group("spin sensors").add_argument
    add("--particles", type=int, metavar="N", help="default: 10, or 24 in the array")
    add("--chi-t", type=float, metavar="X", help="twist of the twisted state; default: 0.3π")
    add("--squeezing", type=float, metavar="DB", help="of the squeezed state; default: 6")
    add("--depolarisation", type=float, metavar="E", help="from 0 to 1")
    add("--detection-variance", type=float, metavar="V", help="of the measured μ")


def execute(options: Namespace) -> None:
    import jax

    from jbpe.physics import Sensor

    check_outputs([options.output], [])
    keep_compiled_code()
    sensor = _sensor(options)
    theta, header, keys = (
        _scan(options, sensor) if options.theta is None else _runs(options, sensor)
    )
    within_limit("--shots", whole_number("--shots", options.shots), limits.COUNT)
    key = jax.random.key(whole_number("--seed", options.seed, least=0) % 2**32)
    text = io.StringIO()
    text.write(f"# simulated: the {options.sensor} sensor, seed {options.seed}\n")
    if isinstance(sensor, Sensor):
        names, rows = _counts(sensor, key, theta, options.shots)
    else:
        names, rows = _readings(sensor, key, theta, options.shots)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*header, *names])
    writer.writerows([*keys[point].tolist(), *cells] for point, cells in rows)
    if options.output:
        write_text(options.output, text.getvalue())
    else:
        print(text.getvalue(), end="")


def _counts(
    sensor: "Sensor", key: "Array", theta: np.ndarray, shots: int
) -> tuple[list[str], Rows]:
    from jbpe.physics import sample_training_set

    settings = sensor.settings or ()
    check_table_size(len(theta), len(settings) or 1, len(sensor.outcomes))
    counts = np.asarray(sample_training_set(key, sensor.likelihood(theta), shots))
    rows = (
        (i[0], [*(settings[s] for s in i[1:-1]), sensor.outcomes[i[-1]], counts[*i]])
        for i in np.argwhere(counts)
    )
    header = ["setting", "outcome", "count"] if sensor.settings else ["outcome", "count"]
    return header, rows


def _readings(
    sensor: "ReadingSensor", key: "Array", theta: np.ndarray, shots: int
) -> tuple[list[str], Rows]:
    within_limit("readings", len(theta) * shots, limits.ROWS // 10)
    values = np.asarray(sensor.sample(key, np.repeat(theta, shots)))
    rows = ((row // shots, [f"{x:.6g}" for x in reading]) for row, reading in enumerate(values))
    return [f"reading{part + 1}" for part in range(values.shape[1])], rows


def _sensor(options: Namespace) -> "Sensor | ReadingSensor":
    from jbpe import physics

    names = sorted(set().union(*SENSORS.values()))
    given = {n: getattr(options, n) for n in names if getattr(options, n) is not None}
    others: dict[str, Callable[..., Sensor | ReadingSensor]] = {
        "ramsey": physics.ramsey,
        "interferometer": physics.interferometer,
        "iq-readout": physics.iq_readout,
        "qubit-array": physics.qubit_array,
    }
    if foreign := set(given) - set(SENSORS[options.sensor]):
        raise InputError(f"the {options.sensor} sensor has no --{min(foreign).replace('_', '-')}")
    if options.sensor in others:
        return others[options.sensor](*given.values())
    return physics.spin_sensor(options.sensor, **given)


def _scan(options: Namespace, sensor: "Sensor | ReadingSensor") -> Places:
    if options.runs is not None:
        raise InputError("--runs needs --theta")
    if options.range:
        low, high = finite_array("--range", options.range)
        if low >= high:
            raise InputError(f"--range must rise; got {low:g} {high:g}")
        sensor = sensor._replace(ranges=((low, high),) * len(sensor.ranges))
    points = whole_number("--points", 100 if options.points is None else options.points, least=2)
    within_limit("points", points ** len(sensor.ranges), limits.CELLS)
    theta = sensor.grid(points)
    header = ["theta"] if theta.ndim == 1 else ["theta1", "theta2"]
    return theta, header, theta.reshape(len(theta), -1)


def _runs(options: Namespace, sensor: "Sensor | ReadingSensor") -> Places:
    if options.points is not None or options.range:
        raise InputError("--points and --range make a scan, and --theta makes shots; choose one")
    if len(options.theta) != len(sensor.ranges):
        raise InputError(f"--theta needs {len(sensor.ranges)} value(s) for this sensor")
    theta = finite_array("--theta", options.theta).squeeze()
    if options.runs is None:
        return theta[None], [], np.zeros((1, 0))
    runs = whole_number("--runs", options.runs)
    within_limit("runs", runs, limits.CELLS)
    return np.broadcast_to(theta, (runs, *theta.shape)), ["run"], np.arange(runs)[:, None]
