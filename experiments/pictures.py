"""The manual's pictures that are no figure of `jbpe run`. `make pictures` draws them all."""

import re
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import numpy as np
from matplotlib import pyplot

import jbpe
from jbpe.plots import style

CODE_OR_PICTURE = re.compile(r"```python\n(.*?)```|!\[[^\]]*\]\(([^)]+)\)", re.DOTALL)
TRUTH, SHOTS = 3.7, 10


def signal(field: np.ndarray | float) -> np.ndarray:
    """A simulated sensor that saturates, with a ripple that no formula would have foreseen."""
    return np.tanh(field / 4) + 0.03 * np.sin(1.3 * field)


def draw_overview(path: Path) -> None:
    rng, field = np.random.default_rng(0), np.linspace(0, 8, 50)
    scan = jbpe.Readings(field, rng.normal(signal(field), 0.015), name="Field", unit="uT")
    calibration = jbpe.calibrate(scan)
    posterior = jbpe.estimate(calibration, readings=rng.normal(signal(TRUTH), 0.015, SHOTS))
    with style.page(8, 2.9, path) as figure:
        left, right = figure.subplots(1, 2)
        calibration.plot(left).set_title("A scan of known fields, and what jbpe learns")
        posterior.plot(right).set_title(f"{SHOTS} later readings, at {TRUTH} uT")


def draw_drifting_series(path: Path) -> None:
    """A scan of 600 s, then an hour at θ = 1.5, with 20 reference readings every 20 minutes."""
    sensor = jbpe.physics.drifting_fringe(sizes=(0.002, 0.15))
    drift_key, noise_key = jax.random.split(jax.random.key(0))
    is_reference = np.arange(3600) % 1200 < 20
    scanned = np.tile(sensor.grid(30), 20)
    stated = np.r_[scanned, np.where(is_reference, 1.2, np.nan)]
    times = np.arange(len(stated), dtype=float)
    theta = np.nan_to_num(stated, nan=1.5)
    rows = np.c_[times, stated, sensor.read(noise_key, theta, sensor.wander(drift_key, times))]
    for name, part in zip(("scan.csv", "stream.csv"), np.split(rows, [len(scanned)])):
        np.savetxt(name, part, delimiter=",", header="time (s),theta,reading", comments="")
    command = [sys.executable, "-m", "jbpe"]
    subprocess.run([*command, "calibrate", "scan.csv", "-o", "sensor.npz"], check=True)
    estimate = ["estimate", "sensor.npz", "stream.csv", "--window", "20", "--allan", "--plot"]
    subprocess.run([*command, *estimate, path], check=True, stdout=subprocess.DEVNULL)


def draw_page(page: Path, folder: Path) -> None:
    """Run a page's examples, and save the latest figure wherever the page shows a picture."""
    pyplot.switch_backend("agg")
    names: dict[str, object] = {}
    for code, picture in CODE_OR_PICTURE.findall(page.read_text("utf-8")):
        if code:
            exec(code, names)
        else:
            pyplot.savefig(folder / Path(picture).name, dpi=110)
            pyplot.close("all")


def main(tutorial: Path, folder: Path) -> None:
    with TemporaryDirectory() as scratch, chdir(scratch):
        draw_overview(folder / "overview.png")
        draw_drifting_series(folder / "drift-series.png")
        draw_page(tutorial, folder)


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
