"""What each of the smooth method's options buys, on the simulated sensor that it was made for.

    python -m jbpe.experiments.benchmarks.choices [OPTION ...]

Both sides see the same scans and runs. The width is exp of the mean log-density at the true θ
that is lost without the option: for one honest peak, the ratio of the two posteriors' widths.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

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
    formula: dict[str, Any] | None = None


def _even(points: int) -> np.ndarray:
    return np.linspace(0, 1, points)


def _two(p: np.ndarray) -> np.ndarray:
    return np.stack([1 - p, p], axis=-1)


def _qubit(p: Callable[[np.ndarray], np.ndarray]) -> Draw:
    return lambda _, t: _two(p(t))


def _fringe(t: np.ndarray) -> np.ndarray:
    return 0.5 - 0.44 * np.cos(2.6 * t + 0.3)


def _lock_in(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return _fringe(t) + signal.lfilter([0.006], [1, -0.85], rng.standard_normal(len(t)))


def _dead(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return _two(np.where(rng.permutation(len(t)) < 3, 0.02, _fringe(t)))


def _spins(_: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return np.asarray(jbpe.physics.spin_sensor("twin-fock", particles=8).likelihood(1.5 * t))


def _photons(rate: np.ndarray) -> np.ndarray:
    return stats.poisson.pmf(np.arange(60), rate[:, None])


def _bright_or_dark(_: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return _two(_fringe(t)) @ _photons(np.array([2.0, 25.0]))


def _strings(_: np.random.Generator, t: np.ndarray) -> np.ndarray:
    up = (0.5 - 0.4 * np.cos(np.outer(t, np.linspace(1, 3, 9))))[:, None]
    return np.where(np.arange(512)[:, None] >> np.arange(9) & 1, up, 1 - up).prod(axis=-1)


def _bits(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return rng.random((len(t), 12)) < 0.5 - 0.47 * np.cos(np.outer(t, np.linspace(2, 7, 12)))


def _walls(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    flips = rng.random((len(t), 9)) < 0.1 + 0.6 * t[:, None]
    return np.c_[rng.integers(0, 2, len(t)), flips].cumsum(axis=1) % 2


def _tilting(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    first, second = rng.standard_normal((2, len(t)))
    return np.c_[first + 2 * t, np.cos(0.4 + 2.3 * t) * first + np.sin(0.4 + 2.3 * t) * second]


def _clouds(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return np.outer(rng.random(len(t)) < _fringe(t), [3.0, 2.0]) + rng.standard_normal((len(t), 2))


def pinch_off(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    current = np.tanh(6 * np.maximum(t - 0.45, 0)) ** 2 * (1 + 0.08 * np.sin(45 * t))
    return current + (3e-6 + 0.003 * current) * rng.standard_normal(len(t))


def phase_noise(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    phase = rng.normal(4.5 * t, 0.2)
    return np.c_[np.cos(phase), 0.7 * np.sin(phase)] + rng.normal(0, 0.03, (len(t), 2))


def _straight(t: jnp.ndarray, a: jnp.ndarray) -> jnp.ndarray:
    return jnp.stack([1 - a[0] - a[1] * t, a[0] + a[1] * t], axis=-1)


def _readings(sensor: str, draw: Draw, shots: int, m: int, scans: int = 4) -> Trial:
    return Trial(sensor, draw, _even(30), shots, m, scans, counted=False)


_CLUSTERED = np.r_[0, np.linspace(0.58, 0.62, 18), np.linspace(0.8, 1, 6)]
_SMALL = Trial("a fringe, from 20 points of 100 shots", _qubit(_fringe), _even(20), 100, 10**4, 40)
TRIALS = {
    "soft_link": Trial("fringes that touch zero", _spins, _even(200), 100, 3000, 3),
    "link_averaging": _SMALL,
    "prior_averaging": _SMALL,
    "point_warps": Trial(
        "a steep edge, scanned densely",
        _qubit(lambda t: 0.15 + 0.2 * t + 0.3 * (1 + np.tanh((t - 0.6) / 0.012))),
        *(_CLUSTERED, 1000, 3000, 16),
        truths=(0.59, 0.61),
    ),
    "response_warps": Trial(
        "a narrow step on a slope",
        _qubit(lambda t: 0.1 + 0.5 * t + 0.15 * (1 + np.tanh((t - 0.4) / 0.015))),
        *(_even(120), 2000, 20_000),
    ),
    "kinks": Trial(
        "a corner, in the tenth of the range around it",
        _qubit(lambda t: 0.2 + 0.3 * t + 0.6 * np.maximum(t - 0.43, 0) * (1.5 - t)),
        *(_even(60), 500, 2000, 20),
        truths=(0.38, 0.48),
    ),
    "polynomials": _readings("a linear sensor", lambda rng, t: rng.normal(t, 0.05), 2, 300, 12),
    "pieces": Trial("a pinch-off curve", pinch_off, _even(120), 1, 1, 6, counted=False),
    "grouping": Trial(
        "photon counts of a bright and a dark state", _bright_or_dark, _even(50), 100, 1000, 6
    ),
    "latent_curves": Trial(
        "photon counts whose rate has fringes",
        lambda _, t: _photons(28 + 5 * np.cos(30 * t) + 4 * t),
        *(_even(80), 300, 3000, 3),
    ),
    "scatter": Trial(
        "θ that jitters",
        lambda rng, t: _two(_fringe(t + rng.normal(0, 0.02, len(t)))),
        *(_even(60), 5000, 5000),
    ),
    "fast_fringes": Trial(
        "two beating fringes, thinly scanned",
        _qubit(lambda t: 0.5 + 0.25 * np.cos(33 * t) + 0.2 * np.cos(51 * t)),
        *(np.delete(_even(31), np.s_[2::5]), 1200, 1200),
    ),
    "bad_points": Trial("three dead points", _qubit(_fringe), _even(50), 300, 3000, spoiled=_dead),
    "letters": Trial("strings of nine bits", _strings, _even(30), 60, 100, 2),
    "dictionaries": _readings("spins that are only correlated", _walls, 60, 20),
    "heavy_tails": _readings(
        "Student noise, ν = 2", lambda rng, t: t + 0.1 * rng.standard_t(2, len(t)), 10, 10
    ),
    "varying_noise": _readings(
        "noise that grows", lambda rng, t: rng.normal(t, 0.02 + 0.2 * t), 10, 5
    ),
    "correlations": _readings("noise whose ellipse turns", _tilting, 12, 20),
    "along_curve": _readings("phase noise on a circle", phase_noise, 2, 1, 12),
    "cells": _readings("two clouds in I and Q", _clouds, 200, 100),
    "quasi_likelihood": _readings("twelve bits", _bits, 200, 30),
    "free_fallback": Trial(
        "a fringe, under a straight formula",
        _qubit(lambda t: 0.5 - 0.48 * np.cos(7 * t)),
        *(_even(50), 400, 10**4),
        formula={"formula": _straight, "guess": [0.4, 0.1]},
    ),
    "detector": _readings(
        "a fringe that clips",
        lambda rng, t: rng.normal(np.sin(2.6 * t), 0.05).clip(max=0.8),
        10,
        30,
    ),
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
        calibration = jbpe.calibrate(scan, **(trial.formula or {}), **options)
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
