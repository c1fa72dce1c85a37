"""Sensors that report readings: each method's width and coverage, beside the exact likelihood."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

import jbpe
from jbpe.physics import ReadingSensor
from jbpe.plots import style

from .. import Config
from ..claims import Claim, at_most, within
from ..drawing import Numbers, coverage_axis, page, ratio_axis, series
from ..study import Study, spread_over

METHODS = ("smooth", "network", "histogram", "exact")  # the histogram counts readings in cells
EXACT_POINTS = 2048


@dataclass
class Settings:
    sensors: Config
    points: int
    shots: int
    m: list[int]
    runs: int
    network: Config
    calibrations: int = 1


def compute(settings: Settings, study: Study) -> Numbers:
    m = sorted(settings.m)
    errors = []
    coverages = []
    for name, config in settings.sensors.items():
        sensor = study.reading_sensor(config)
        theta = np.repeat(sensor.grid(settings.points), settings.shots)
        data = jbpe.Readings(theta, sensor.sample(study.key(f"scan {name}"), theta))
        options: tuple[Config, ...] = ({}, settings.network, {})
        calibrations = [
            study.calibrate(data, method, **own) for method, own in zip(METHODS, options)
        ]
        keys = (
            study.key(f"scan {name} {i}")
            for i in range(1, min(settings.calibrations, settings.runs))
        )
        groups = [
            study.refitted(c, (sensor.sample(key, theta) for key in keys)) for c in calibrations
        ]
        truth, rows = spread_over(sensor, settings.runs), []
        for shots in m:
            drawn = sensor.sample(study.key(f"runs {name} {shots}"), np.repeat(truth, shots))
            runs = np.reshape(drawn, (len(truth), shots, -1))
            rows.append(
                [
                    *(_in_turn(own, runs, truth) for own in groups),
                    np.array(_exact(sensor, runs, truth)),
                ]
            )
        mean, covered = np.transpose(rows, (2, 1, 0, 3))
        errors.append(_with_error((mean - truth) ** 2))
        coverages.append(_with_error(covered))
    return {
        "caption": (
            f"Methods on {' and '.join(map(study.describe, settings.sensors.values()))}, from "
            f"{settings.shots:,} readings at each of {settings.points:,} values of θ. Each point "
            f"is a mean over {settings.runs:,} runs, at θ over the whole range."
        ),
        "sensors": list(settings.sensors),
        "m": m,
        # (sensors, METHODS, 2, m): value and error
        "error": errors,
        "coverage": coverages,
    }


def _in_turn(
    calibrations: list[jbpe.Calibration], runs: np.ndarray, truth: np.ndarray
) -> np.ndarray:
    """Each run's mean, and whether its region holds θ. The calibrations take the runs in turn."""
    found = np.empty((2, len(truth)))
    for first, calibration in enumerate(calibrations):
        own = slice(first, None, len(calibrations))
        posterior = jbpe.estimate(calibration, readings=runs[own])
        found[:, own] = posterior.mean, posterior.covers(truth[own])
    return found


def _exact(
    sensor: ReadingSensor, runs: np.ndarray, truth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    grid = sensor.grid(EXACT_POINTS)
    mass = softmax([np.sum(sensor.log_likelihood(run, grid), axis=0) for run in runs], axis=1)
    here = mass[np.arange(len(truth)), abs(grid - truth[:, None]).argmin(axis=1), None]
    return mass @ grid, (mass * (mass > here)).sum(axis=1) < 0.95


def _with_error(values: Float[np.ndarray, "methods m runs"]) -> Float[np.ndarray, "methods 2 m"]:
    return np.stack([values.mean(axis=2), values.std(axis=2) / np.sqrt(values.shape[2])], axis=1)


def claims(numbers: Numbers) -> list[Claim]:
    found = []
    short = numbers["m"] <= max(100, numbers["m"].min())
    for name, error, coverage in zip(numbers["sensors"], numbers["error"], numbers["coverage"]):
        ratio = (error[0, 0] / error[-1, 0])[short].max()
        found.append(at_most(f"smooth, {name}, m ≤ 100: squared error / exact", ratio, 1.4))
        found.append(within(f"smooth, {name}: worst coverage", coverage[0, 0], 0.91, 0.985))
    return found


def draw(numbers: Numbers, paths: list[Path]) -> None:
    with page(numbers, 7.2, 0.5 + 2.6 * len(numbers["sensors"]), paths) as figure:
        axes = figure.subplots(len(numbers["sensors"]), 2, squeeze=False)
        for (left, right), sensor, error, coverage in zip(
            axes, numbers["sensors"], numbers["error"], numbers["coverage"]
        ):
            for index, name in enumerate(METHODS):
                series(left, numbers["m"], error[index] / error[-1, 0], name)
                series(right, numbers["m"], coverage[index], name)
            for ax in (left, right):
                ax.set(xscale="log", xlabel="readings m", title=style.literal(sensor))
            ratio_axis(left)
            coverage_axis(right)
        style.letter(axes)
        style.legend_below(figure, *figure.axes)
