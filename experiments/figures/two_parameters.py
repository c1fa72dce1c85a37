"""Two phases at once: joint posteriors, and their error and coverage against m."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jbpe
from jbpe.evaluation.sweep import draw_counts
from jbpe.plots import style
from jbpe.plots.posterior import joint

from .. import Config
from ..claims import Claim, at_most, within
from ..drawing import (
    Numbers,
    coverage_axis,
    over_theta,
    page,
    ratio_axis,
    series,
)
from ..study import Study, exact, spread_over, with_fixed

METHODS = ("smooth", "network", "exact")
EXACT_POINTS = 128


@dataclass
class Settings:
    network: Config
    m: list[int]
    fixed_m: int
    thetas: int
    sequences: int


def compute(settings: Settings, study: Study) -> Numbers:
    sensor = study.sensor(parameters=2)
    data = study.training_scan(sensor)
    m, fixed = with_fixed(settings.m, settings.fixed_m)
    methods = [
        study.calibrate(data, "smooth"),
        study.calibrate(data, "network", **settings.network),
        exact(sensor, EXACT_POINTS),
    ]
    thetas, truth = spread_over(sensor, settings.thetas), np.mean(sensor.ranges, axis=1)
    found = study.sweep(sensor, methods, thetas, m, settings.sequences, ["error", "coverage"])
    caption = (
        f"Methods on {study.describe()}, {study.describe_training()} of each parameter. (a-c) are "
        f"one run at θ / π = {np.round(truth / np.pi, 2).tolist()}; (d, e) are means over "
        f"{settings.thetas} true θ, with {settings.sequences:,} runs at each."
    )
    numbers = {"caption": caption, "m": m, "fixed": fixed, "truth": truth}
    numbers |= {name: over_theta(values) for name, values in found.items()}
    rng = np.random.default_rng(study.stream("example"))
    counts = draw_counts(rng, sensor.likelihood(truth), settings.fixed_m, 1)[0]
    for name, calibration in zip(METHODS, methods):
        posterior = jbpe.estimate(calibration, counts)
        numbers |= {f"{name}_axis{i}": posterior.marginal(i)[0] for i in (0, 1)}
        numbers |= {f"{name}_probability": posterior.probability, f"{name}_map": posterior.map}
        numbers[f"{name}_region"] = posterior.region()
    return numbers


def claims(numbers: Numbers) -> list[Claim]:
    fixed = numbers["fixed"]
    start = f"smooth, m={numbers['m'][fixed]}"
    error = numbers["error"][:, 0, fixed]
    return [
        at_most(f"{start}: squared error / exact", error[0] / error[-1], 1.3),
        within(f"{start}: coverage", numbers["coverage"][0, 0, fixed], 0.92, 0.98),
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    m, error = numbers["m"], numbers["error"]
    with page(numbers, 7.2, 5.4, paths) as figure:
        top, bottom = style.rows_of_panels(figure, 3, 2)
        for index, (ax, name) in enumerate(zip(top, METHODS)):
            axes = [numbers[f"{name}_axis{i}"] / np.pi for i in (0, 1)]
            mass, region = numbers[f"{name}_probability"], numbers[f"{name}_region"]
            joint(ax, axes, mass, region, numbers[f"{name}_map"] / np.pi)
            ax.plot(*numbers["truth"] / np.pi, "kx", markersize=6, label="true θ")
            ax.set(xlabel="θ₁ / π", ylabel="θ₂ / π", title=f"{name}, m = {m[numbers['fixed']]}")
            series(bottom[0], m, error[index] / error[-1, 0], name)
            series(bottom[1], m, numbers["coverage"][index], name)
        for ax in bottom:
            ax.set(xscale="log", xlabel="shots m")
        ratio_axis(bottom[0])
        coverage_axis(bottom[1])
        style.letter([*top, *bottom])
        style.legend_below(figure, *figure.axes, columns=4)
