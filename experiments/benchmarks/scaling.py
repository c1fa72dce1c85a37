"""How time and memory grow with the size of a sweep, and of a scan file."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jbpe

from .timing import Row, Timing, apart, timed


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


def read(path: Path, by_polars: bool) -> Timing:
    import polars

    reader = polars.read_csv if by_polars else jbpe.read_calibration
    return timed(lambda: reader(path), 3)


def _write_scan(path: Path, rows: int, real_valued: bool) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("theta,outcome\n")
        for _ in range(rows // 10**5):
            theta = rng.integers(0, 2000, 10**5) * np.pi / 1999
            outcome = rng.normal(theta) if real_valued else rng.binomial(50, theta / np.pi)
            file.writelines(f"{t:.8f},{o:.7g}\n" for t, o in zip(theta.tolist(), outcome.tolist()))


def reading_rows() -> Iterator[Row]:
    for kind in ("counted", "real-valued"):
        with tempfile.TemporaryDirectory() as folder:
            large, small = (Path(folder, name) for name in ("large.csv", "small.csv"))
            _write_scan(large, 10**7, kind != "counted")
            _write_scan(small, 10**6, kind != "counted")
            work, ours = f"reading 10⁷ shuffled rows, {kind} outcomes", apart(read, large, False)
            yield Row(work, ours, "`polars.read_csv`", apart(read, large, True), at_most=3)
            yield Row(work, ours, "10⁶ rows", apart(read, small, False), at_most=12)
