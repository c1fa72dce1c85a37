"""A sensor that drifts: error and coverage against the wait, with and without references."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jbpe
from jbpe.physics import DriftingSensor
from jbpe.plots import style

from ..claims import Claim, at_most, within
from ..drawing import Numbers, coverage_axis, page, series
from ..study import Study

WAYS = ("taken as steady", "with times", "with times and references")
INNER = (0.25, 0.75)  # of the range: the θ of the runs, which drift must not push out of it


@dataclass
class Settings:
    points: int
    sweeps: int
    m: int
    references: int
    waits: list[int]
    scans: int
    futures: int
    runs: int


def compute(settings: Settings, study: Study) -> Numbers:
    sensor, waits = study.drifting_sensor(), sorted(settings.waits)
    theta = np.tile(sensor.grid(settings.points), settings.sweeps)
    times, trials = np.arange(len(theta), dtype=float), []
    for scan in range(settings.scans):
        parts = sensor.wander(study.key(f"drift {scan}"), times)
        values = sensor.read(study.key(f"scan {scan}"), theta, parts)
        data = jbpe.Readings(theta, values, times=times)
        both = [jbpe.calibrate(data, seed=study.seed, drift=drift) for drift in (False, True)]
        trials += [
            [
                _future(settings, study, sensor, both, times[-1], parts[-1], wait, f"{scan} {i}")
                for wait in waits
            ]
            for i in range(settings.futures)
        ]
    # The futures of one scan share its error, so the scans are what varies.
    by_scan = np.reshape(trials, (settings.scans, -1, len(waits), 2, len(WAYS))).mean(axis=1)
    spread = by_scan.std(axis=0) / np.sqrt(max(settings.scans - 1, 1))
    square, coverage = by_scan.mean(axis=0).T.swapaxes(0, 1)
    square_error, coverage_error = spread.T.swapaxes(0, 1)
    error = np.stack([square**0.5, square_error / square**0.5 / 2], axis=1)
    return {
        "caption": (
            f"The sensor {study.describe()}, calibrated by {settings.sweeps} sweeps of "
            f"{settings.points} values of θ, at a reading a second. Runs of m = {settings.m}, at "
            f"θ in the middle half of the range; a reference has {settings.references} readings. "
            f"Means over {settings.scans} scan(s)."
        ),
        "waits": waits,
        "error": error,
        "coverage": np.stack([coverage, coverage_error], axis=1),
    }


def _future(
    settings: Settings,
    study: Study,
    sensor: DriftingSensor,
    calibrations: list[jbpe.Calibration],
    end: float,
    state: np.ndarray,
    wait: int,
    name: str,
) -> np.ndarray:
    """(2, WAYS): mean squared error and coverage, of runs that start `wait` after the scan."""
    count, name = min(settings.references, wait - 1), f"{name} {wait}"
    times = end + wait + np.arange(-count, settings.m)
    parts = sensor.wander(study.key(f"future {name}"), np.r_[end, times], state)[1:]
    low, high = sensor.ranges[0]
    rng = np.random.default_rng(study.stream(f"truth {name}"))
    truth = low + (high - low) * rng.uniform(*INNER, settings.runs)
    runs = sensor.read(study.key(f"runs {name}"), truth[:, None], parts[count:])
    referenced = calibrations[1]
    known = np.full(count, (low + high) / 2)
    if count:
        values = sensor.read(study.key(f"reference {name}"), known, parts[:count])
        referenced = jbpe.recalibrate(referenced, jbpe.Readings(known, values, times=times[:count]))
    stamps = np.broadcast_to(times[count:], runs.shape)
    found = [jbpe.estimate(c, readings=runs, times=stamps) for c in (*calibrations, referenced)]
    return np.mean(
        [[(p.mean - truth) ** 2 for p in found], [p.covers(truth) for p in found]], axis=2
    )


def claims(numbers: Numbers) -> list[Claim]:
    error, coverage = numbers["error"][:, 0], numbers["coverage"][:, 0]
    return [
        within("With times: worst coverage", coverage[1], 0.9, 0.99),
        within("With references: worst coverage", coverage[2], 0.9, 0.99),
        at_most(
            "At the first wait: error with times / taken as steady", error[1, 0] / error[0, 0], 0.9
        ),
        at_most(
            "At the last wait: error with references / without", error[2, -1] / error[1, -1], 0.3
        ),
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    with page(numbers, 7.2, 3.3, paths) as figure:
        left, right = axes = figure.subplots(1, 2)
        for index, name in enumerate(WAYS):
            series(left, numbers["waits"], numbers["error"][index], name, index)
            series(right, numbers["waits"], numbers["coverage"][index], name, index)
        for ax in axes:
            ax.set(xscale="log", xlabel="wait after the scan (s)")
        left.set(ylim=(0, None), ylabel="rms error (rad)")
        coverage_axis(right)
        style.letter(axes)
        style.legend_below(figure, *figure.axes)
