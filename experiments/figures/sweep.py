"""Bias, variance, MSE and coverage against m and θ, for any sensor, method and training size."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jbpe.plots import style

from ..claims import Claim, at_most, within
from ..drawing import (
    Numbers,
    angle_axis,
    coverage_axis,
    over_theta,
    reference,
    series,
)
from ..study import Study, exact, spread_over, with_fixed

LABELS = {
    "bias": "⟨MAP − θ⟩ (rad)",
    "variance": "⟨Δ²θ⟩ (rad²)",
    "mse": "posterior MSE (rad²)",
    "coverage": "",
}
EXACT_POINTS = {1: 8192, 2: 128}


@dataclass
class Settings:
    m: list[int]
    fixed_m: int
    thetas: int
    sequences: int
    calibrations: int = 1


def compute(settings: Settings, study: Study) -> Numbers:
    sensor = study.sensor(parameters=None)
    learned = study.calibrate(study.training_scan(sensor))
    scans = (
        study.training_scan(sensor, f"scan {i}").counts for i in range(1, settings.calibrations)
    )
    every = [*study.refitted(learned, scans), exact(sensor, EXACT_POINTS[len(sensor.ranges)])]
    thetas = spread_over(sensor, settings.thetas)
    m, fixed = with_fixed(settings.m, settings.fixed_m)
    found = study.sweep(sensor, every, thetas, m, settings.sequences)
    found = {name: _over_calibrations(values) for name, values in found.items()}
    return {"methods": [learned.method, "exact"], "thetas": thetas, "m": m, "fixed": fixed, **found}


def _over_calibrations(values: np.ndarray) -> np.ndarray:
    """From (2, calibrations and exact, θ, m) to their mean and exact; all saw the same runs."""
    mean, error = values[:, :-1]
    error = np.sqrt((error**2).mean(axis=0) + mean.var(axis=0) / max(len(mean) - 1, 1))
    return np.stack([[mean.mean(axis=0), error], values[:, -1]], axis=1)


def claims(numbers: Numbers) -> list[Claim]:
    fixed = numbers["fixed"]
    learned, ideal = over_theta(numbers["error"])[:, 0, fixed]
    coverage = over_theta(numbers["coverage"])[0, 0, fixed]
    at_m = f"m={numbers['m'][fixed]}"
    return [
        at_most(f"Squared error / exact likelihood's at {at_m}", learned / ideal, 1.3),
        within(f"Coverage of 95% regions at {at_m}", coverage, 0.92, 0.98),
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    fixed, thetas = numbers["fixed"], numbers["thetas"]
    first = thetas.reshape(len(thetas), -1)[:, 0]
    order = first.argsort()
    with style.page(7.2, 8, *paths) as figure:
        axes = figure.subplots(len(LABELS), 2, sharex="col")
        for index, name in enumerate(numbers["methods"]):
            against_m(axes[:, 0], numbers, index, name)
            for ax, statistic in zip(axes[:, 1], LABELS):
                series(ax, first[order], numbers[statistic][:, index, order, fixed], name)
        for column in axes.T:
            label(column)
        axes[0, 0].set_title("mean over θ")
        axes[0, 1].set_title(f"m = {numbers['m'][fixed]}")
        axes[-1, 0].set_xlabel("shots m")
        angle_axis(axes[-1, 1], first, "θ" if thetas.ndim == 1 else "θ₁")
        style.letter(axes)
        style.legend_below(figure, axes[0, 0])


def against_m(axes: np.ndarray, numbers: Numbers, method: int, name: str, index: int = 0) -> None:
    for ax, statistic in zip(axes, LABELS):
        series(ax, numbers["m"], over_theta(numbers[statistic])[method], name, index)
        ax.set_xscale("log")


def label(axes: np.ndarray) -> None:
    """Finish one panel for each statistic."""
    for ax, text in zip(axes, LABELS.values()):
        ax.set_ylabel(text)
    reference(axes[0].axhline, 0)
    axes[1].set_yscale("log")
    axes[2].set_yscale("log")
    coverage_axis(axes[3])


def headline(numbers: Numbers) -> dict[str, float]:
    """The learned calibration's statistics at the fixed m, averaged over θ."""
    fixed = numbers["fixed"]
    means = {name: float(np.mean(numbers[name][0, 0, :, fixed])) for name in LABELS}
    return {"m": int(numbers["m"][fixed]), **means}
