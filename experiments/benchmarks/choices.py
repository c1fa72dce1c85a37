"""What each of the smooth method's options buys, on the simulated sensor that it was made for.

    python -m jbpe.experiments.benchmarks.choices [OPTION ...]

Both sides see the same scans and runs. The width is exp of the mean log-density at the true θ
that is lost without the option: for one honest peak, the ratio of the two posteriors' widths.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import jbpe

RUNS = 300  # for each scan
LEAST_DENSITY = 1e-6  # so that one confident miss does not decide the mean

Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]


class Trial(NamedTuple):
    """θ runs from 0 to 1. `draw` gives outcome probabilities, or one reading, for each θ."""

    sensor: str
    draw: Draw
    theta: np.ndarray
    shots: int  # at each point
    m: int
    scans: int = 8
    counted: bool = True
    truths: tuple[float, float] = (0.05, 0.95)
    spoiled: Draw | None = None  # the sensor during its scan, if that differs


def _even(points: int) -> np.ndarray:
    return np.linspace(0, 1, points)


def _two(p: np.ndarray) -> np.ndarray:
    return np.stack([1 - p, p], axis=-1)


def _fringe(t: np.ndarray) -> np.ndarray:
    return 0.5 - 0.44 * np.cos(2.6 * t + 0.3)


def _qubit(_: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return _two(_fringe(t))


def _clipping(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return rng.normal(np.sin(2.6 * t), 0.05).clip(max=0.8)


def _lock_in(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return _fringe(t) + signal.lfilter([0.006], [1, -0.85], rng.standard_normal(len(t)))


def _dead(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return _two(np.where(rng.permutation(len(t)) < 3, 0.02, _fringe(t)))


def _strings(_: np.random.Generator, t: np.ndarray) -> np.ndarray:
    up = (0.5 - 0.4 * np.cos(np.outer(t, np.linspace(1, 3, 9))))[:, None]
    return np.where(np.arange(512)[:, None] >> np.arange(9) & 1, up, 1 - up).prod(axis=-1)


TRIALS = {
    "bad_points": Trial("three dead points", _qubit, _even(50), 300, 3000, spoiled=_dead),
    "letters": Trial("strings of nine bits", _strings, _even(30), 60, 100, 2),
    "detector": Trial("a fringe that clips", _clipping, _even(30), 10, 30, 4, counted=False),
    "drift": Trial("a lock-in's time constant", _lock_in, _even(40), 20, 20, counted=False),
}


def _shots(trial: Trial, draw: Draw, rng: np.random.Generator, t: np.ndarray, m: int) -> np.ndarray:
    if trial.counted:
        p = draw(rng, t)
        return rng.multinomial(m, p / p.sum(axis=1, keepdims=True))
    return draw(rng, np.repeat(t, m)).reshape(len(t), m, -1)


def score(trial: Trial, **options: Any) -> tuple[float, float]:
    """The mean log-density at the true θ, and the coverage of 95% regions."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(trial.scans):
        values = _shots(trial, trial.spoiled or trial.draw, rng, trial.theta, trial.shots)
        truth = rng.uniform(*trial.truths, RUNS)
        runs = _shots(trial, trial.draw, rng, truth, trial.m)
        scan: jbpe.CalibrationData | jbpe.Readings
        if trial.counted:
            labels = (
                [f"{k:09b}" for k in range(values.shape[1])]
                if trial.draw is _strings
                else range(values.shape[1])
            )
            scan = jbpe.CalibrationData(trial.theta, labels, values)
        else:
            scan = jbpe.Readings(np.repeat(trial.theta, trial.shots), np.concatenate(values))
        calibration = jbpe.calibrate(scan, **options)
        posterior = (
            jbpe.estimate(calibration, runs)
            if trial.counted
            else jbpe.estimate(calibration, readings=runs)
        )
        grid = posterior.theta
        density = [
            np.interp(t, grid, p) for t, p in zip(truth, posterior.probability / np.gradient(grid))
        ]
        rows.append([np.log(np.maximum(density, LEAST_DENSITY)), posterior.covers(truth)])
    return tuple(np.mean(rows, axis=(0, 2)))


def main(names: list[str]) -> None:
    print("| option | sensor | width without | coverage with | without |\n|---|---|---|---|---|")
    for name in names or TRIALS:
        trial = TRIALS[name]
        log, covered = score(trial)
        log_off, covered_off = score(trial, **{name: False})
        figures = f"{np.exp(log - log_off):.2f} | {covered:.1%} | {covered_off:.1%}"
        print(f"| `{name}` | {trial.sensor} | {figures} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
