"""How time and memory grow with the size of a sweep, and of a scan file."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jbpe
from jbpe.experiments.benchmarks.timing import Row, Timing, apart, once, timed


def sweep_of(points: int, particles: int, sequences: int) -> Timing:
    from jbpe.evaluation.sweep import sweep

    sensor = jbpe.physics.spin_sensor("twisted", particles)
    ideal = [jbpe.from_likelihood(sensor.grid(points), sensor.outcomes, sensor.likelihood)]
    truth, wanted = [0.6 * np.pi], ["bias", "mse"]
    return timed(lambda: sweep(ideal, sensor.likelihood, truth, [200], sequences, 0, wanted), 3)


def sweep_rows() -> Iterator[Row]:
    paper = apart(sweep_of, 2000, 50, 10**4)
    for work, sizes in {
        "d=20,000": (20_000, 50, 10**4),
        "N=500": (2000, 500, 10**4),
        "10⁵ sequences": (2000, 50, 10**5),
        "10⁶ sequences": (2000, 50, 10**6),
    }.items():
        yield Row(f"sweep, {work}", apart(sweep_of, *sizes), "the paper's sizes", paper)


def read(path: Path, bins: int | None) -> Timing:
    return Timing(once(lambda: jbpe.read_calibration(path, bins=bins)))


def _write_scan(path: Path, rows: int, real_valued: bool) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("theta,outcome\n")
        for _ in range(rows // 10**5):
            theta = rng.integers(0, 2000, 10**5) * np.pi / 1999
            outcome = rng.normal(theta) if real_valued else rng.binomial(50, theta / np.pi)
            file.writelines(f"{t:.8f},{o:.7g}\n" for t, o in zip(theta.tolist(), outcome.tolist()))


def reading_rows() -> Iterator[Row]:
    for kind, bins in (("counted", None), ("real-valued", 30)):
        timings = []
        with tempfile.TemporaryDirectory() as folder:
            for rows in (10**7, 10**6):
                _write_scan(path := Path(folder, f"{rows}.csv"), rows, bins is not None)
                timings.append(apart(read, path, bins))
        yield Row(f"reading 10⁷ shuffled rows, {kind} outcomes", timings[0], "10⁶ rows", timings[1])
