"""Bias, variance, MSE and coverage against m and θ, for any sensor, method and training size."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jbpe.physics import heisenberg_limit, standard_quantum_limit
from jbpe.plots import style

from ..claims import Claim, at_most, within
from ..drawing import (
    Numbers,
    angle_axis,
    coverage_axis,
    guide,
    over_theta,
    page,
    series,
)
from ..study import Study, exact, fisher_matrix, spread_over, with_fixed

LABELS = {
    "bias": "⟨MAP − θ⟩ (rad)",
    "variance": "⟨Δ²θ⟩ (rad²)",
    "mse": "posterior MSE (rad²)",
    "coverage": "",
}
EXACT_POINTS = {1: 8192, 2: 128}
FISHER_STEP = 1e-5  # of the range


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
    steps = FISHER_STEP * np.ptp(sensor.ranges, axis=1)
    with np.errstate(divide="ignore"):
        fishers = [fisher_matrix(sensor, theta, steps) for theta in thetas]
        least_variance = (1 / np.linalg.eigvalsh(fishers)).sum(axis=1)
    return {
        "caption": (
            f"The {study.learner()} method on {study.describe()}, {study.describe_training()} of "
            f"θ. Means over {len(every) - 1} scan(s), and {settings.sequences:,} runs at each of "
            f"{len(thetas)} true θ."
        ),
        "methods": [learned.method, "exact"],
        "thetas": thetas,
        "m": m,
        "fixed": fixed,
        "cramer_rao": least_variance,  # of one shot, at each θ
        # The SQL and the Heisenberg limit are those of one phase, and of one shot in all.
        "particles": study.particles(sensor) if thetas.ndim == 1 and not sensor.settings else 0,
        **found,
    }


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
    with page(numbers, 7.2, 8, paths) as figure:
        axes = figure.subplots(len(LABELS), 2, sharex="col")
        for index, name in enumerate(numbers["methods"]):
            for (by_m, by_theta), statistic in zip(axes, LABELS):
                series(by_m, numbers["m"], over_theta(numbers[statistic])[index], name)
                series(by_theta, first[order], numbers[statistic][:, index, order, fixed], name)
        for column in axes.T:
            label(column)
        axes[0, 0].set_title("mean over θ")
        axes[0, 1].set_title(f"m = {numbers['m'][fixed]}")
        axes[-1, 0].set(xscale="log", xlabel="shots m")
        angle_axis(axes[-1, 1], first, "θ" if thetas.ndim == 1 else "θ₁")
        style.letter(axes)
        style.legend_below(figure, *figure.axes)


def against_m(numbers: Numbers) -> dict[str, np.ndarray]:
    """The learned calibration's statistics at each m, averaged over θ."""
    return {name: numbers[name][0, 0].mean(axis=0) for name in LABELS}


def bounds(numbers: Numbers) -> dict[str, np.ndarray]:
    """On the variance at each m, as far as the run has saved what they need."""
    m, found = numbers["m"], {}
    if "cramer_rao" in numbers:
        found["Cramér-Rao bound"] = numbers["cramer_rao"].mean() / m
    if particles := numbers.get("particles"):
        found["SQL"] = np.asarray(standard_quantum_limit(particles, m))
        found["Heisenberg limit"] = np.asarray(heisenberg_limit(particles, m))
    return found


def label(axes: np.ndarray) -> None:
    """Finish one panel for each statistic."""
    for ax, text in zip(axes, LABELS.values()):
        ax.set_ylabel(text)
    axes[0].axhline(0, **guide("no bias"))
    axes[1].set_yscale("log")
    axes[2].set_yscale("log")
    coverage_axis(axes[3])


def headline(numbers: Numbers) -> dict[str, float]:
    """The learned calibration's statistics at the fixed m, averaged over θ."""
    fixed = numbers["fixed"]
    means = {name: float(values[fixed]) for name, values in against_m(numbers).items()}
    return {"m": int(numbers["m"][fixed]), **means}
