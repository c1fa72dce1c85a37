"""What drift costs: for a steady scan, as a scan grows, and for each reference."""

from collections.abc import Iterator

import jax
import numpy as np

import jbpe

from .timing import Row, Timing, apart, timed

POINTS, DURATION = 50, 1000.0  # seconds, however many rows there are
REFERENCES = 500


def _scan(rows: int, size: float, stamped: bool = True) -> jbpe.Readings:
    sensor = jbpe.physics.drifting_fringe(sizes=[size], spans=[30 * DURATION])
    theta = np.tile(sensor.grid(POINTS), rows // POINTS)
    times = np.linspace(0, DURATION, rows)
    values = sensor.read(jax.random.key(1), theta, sensor.wander(jax.random.key(0), times))
    return jbpe.Readings(theta, values, times=times if stamped else None)


def calibrating(rows: int, size: float, stamped: bool = True, drift: bool = True) -> Timing:
    scan = _scan(rows, size, stamped)
    assert bool(jbpe.calibrate(scan, drift=drift).drift) == bool(size and drift)
    return timed(lambda: jbpe.calibrate(scan, drift=drift), 3)._replace(compiling=0)


def referencing(earlier: int) -> Timing:
    scan = _scan(1000, 0.1)
    calibration = jbpe.calibrate(scan)
    level = scan.values[-POINTS // 2]

    def reference(number: int) -> jbpe.Readings:
        times = DURATION + 100 * number + np.arange(1, 11)
        return jbpe.Readings([scan.theta[-POINTS // 2]] * 10, [level] * 10, times=times)

    for number in range(earlier):
        calibration = jbpe.recalibrate(calibration, reference(number))
    return timed(lambda: jbpe.recalibrate(calibration, reference(earlier)))


def drift_rows() -> Iterator[Row]:
    for rows, name in ((1000, "10³"), (10**6, "10⁶")):
        work, ours = f"a steady scan of {name} readings, with times", apart(calibrating, rows, 0.0)
        yield Row(work, ours, "without", apart(calibrating, rows, 0.0, False), at_most=1.5)
        yield Row(work, ours, "`drift=False`", apart(calibrating, rows, 0.0, False, False))
    for rows, name in ((10**5, "10⁵"), (10**6, "10⁶")):
        ours, tenth = apart(calibrating, rows, 0.1), apart(calibrating, rows // 10, 0.1)
        yield Row(f"a drifting scan of {name} readings", ours, "a tenth of it", tenth, at_most=10)
    ours, first = apart(referencing, REFERENCES), apart(referencing, 0)
    yield Row(f"a reference after {REFERENCES} others", ours, "the first", first, at_most=1.5)
