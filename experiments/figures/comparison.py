"""All methods side by side: error against calibration shots, and coverage against m."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jbpe.experiments.claims import Claim, at_most, within
from jbpe.experiments.drawing import Numbers, coverage_axis, over_theta, ratio_axis, series
from jbpe.experiments.study import Study, exact, spread_over
from jbpe.plots import style

METHODS = ("smooth", "network", "histogram + pseudocount", "exact")
EXACT_POINTS = 16384


@dataclass
class Settings:
    points: int
    training_sizes: list[int]
    network: dict[str, Any]
    pseudocount: float
    fixed_m: int
    m: list[int]
    thetas: int
    sequences: int


def compute(settings: Settings, study: Study) -> Numbers:
    sensor, sizes, m = study.sensor(), sorted(settings.training_sizes), sorted(settings.m)
    thetas, ideal = spread_over(sensor, settings.thetas), exact(sensor, EXACT_POINTS)
    errors, totals = [], []
    for shots in sizes:
        data = study.scan(sensor, settings.points, shots)
        methods = [
            study.calibrate(data, "smooth"),
            study.calibrate(data, "network", **settings.network),
            study.calibrate(data, "histogram", pseudocount=settings.pseudocount),
            ideal,
        ]
        found = study.sweep(
            sensor, methods, thetas, [settings.fixed_m], settings.sequences, ["error"]
        )
        errors.append(over_theta(found["error"]))
        totals.append(data.counts.sum())
    found = study.sweep(sensor, methods, thetas, m, settings.sequences, ["coverage"])
    return {
        "calibration_shots": totals,
        "fixed_m": settings.fixed_m,
        "m": m,
        # (METHODS, 2, points): value and error
        "error": np.concatenate(errors, axis=-1),
        "coverage": over_theta(found["coverage"]),
    }


def claims(numbers: Numbers) -> list[Claim]:
    (smooth, network, _, ideal), totals = numbers["error"][:, 0], numbers["calibration_shots"]
    few = abs(np.log(25 * totals / totals[-1])).argmin()
    late = numbers["m"] >= min(100, numbers["m"].max())
    fewer = f"{totals[-1] / totals[few]:g} times fewer calibration shots"
    coverage = numbers["coverage"][0, 0, late]
    return [
        at_most(
            f"smooth, m={numbers['fixed_m']}: squared error / exact", smooth[-1] / ideal[-1], 1.25
        ),
        at_most(f"smooth with {fewer}: squared error / network's", smooth[few] / network[-1], 1),
        within(f"smooth, m ≥ {numbers['m'][late][0]}: worst coverage", coverage, 0.92, 0.98),
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    totals, error = numbers["calibration_shots"], numbers["error"]
    with style.page(7.2, 3.2, *paths) as figure:
        left, right = figure.subplots(1, 2)
        for index, name in enumerate(METHODS):
            series(left, totals, error[index] / error[-1, 0], name)
            series(right, numbers["m"], numbers["coverage"][index], name)
        left.set(
            xscale="log", xlabel="calibration shots", title=f"error at m = {numbers['fixed_m']}"
        )
        ratio_axis(left)
        right.set(
            xscale="log", xlabel="shots m", title=f"coverage, {totals[-1]:,} calibration shots"
        )
        coverage_axis(right)
        style.letter([left, right])
        style.legend_below(figure, left)
