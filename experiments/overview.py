"""The README's picture: `python -m jbpe.experiments.overview outputs/reference/overview.png`."""

import sys

import numpy as np

import jbpe
from jbpe.plots import style

TRUTH, SHOTS = 3.7, 10


def signal(field: np.ndarray | float) -> np.ndarray:
    """A simulated sensor that saturates, with a ripple that no formula would have foreseen."""
    return np.tanh(field / 4) + 0.03 * np.sin(1.3 * field)


def main(path: str) -> None:
    rng, field = np.random.default_rng(0), np.linspace(0, 8, 50)
    scan = jbpe.Readings(field, rng.normal(signal(field), 0.015), name="Field", unit="uT")
    calibration = jbpe.calibrate(scan)
    posterior = jbpe.estimate(calibration, readings=rng.normal(signal(TRUTH), 0.015, SHOTS))
    with style.page(8, 2.9, path) as figure:
        left, right = figure.subplots(1, 2)
        calibration.plot(left).set_title("A scan of known fields, and what jbpe learns")
        posterior.plot(right).set_title(f"{SHOTS} later readings, at {TRUTH} uT")


if __name__ == "__main__":
    main(sys.argv[1])
