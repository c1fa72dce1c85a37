"""Fig. 5: network against histogram on a twisted state, with and without detection noise."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import jbpe
from jbpe.physics import Sensor
from jbpe.plots import style

from .. import Config
from ..claims import Claim, at_most, distance
from ..drawing import Numbers, angle_axis, guide, look, page, series
from ..study import (
    Study,
    exact,
    require_outcome,
    single_shot,
    spread_over,
    true_theta,
)

METHODS = ("network", "histogram", "histogram + pseudocount", "exact")
ASYMPTOTIC_M = 100  # below it, rare far-off peaks rule the MSE of every method


@dataclass
class Settings:
    points: int
    single_shot_training_size: int
    training_size: int
    network: Config
    pseudocount: float
    outcome: float
    theta_over_pi: float
    m: list[int]
    fixed_m: int
    thetas: int
    detection_variance: float
    sequences: int


def compute(settings: Settings, study: Study) -> Numbers:
    sensor = study.plain_sensor()
    noisy = study.plain_sensor(detection_variance=settings.detection_variance)
    require_outcome(sensor, settings.outcome)
    truth, thetas = true_theta(sensor, settings.theta_over_pi), spread_over(sensor, settings.thetas)

    def calibrations(sensor: Sensor, shots: int, purpose: str = "scan") -> list[jbpe.Calibration]:
        data = study.scan(sensor, settings.points, shots, purpose)
        histograms = [
            study.calibrate(data, "histogram", pseudocount=count)
            for count in (0.0, settings.pseudocount)
        ]
        network = study.learn(data, settings.network)
        return [network, *histograms, exact(sensor, settings.points)]

    def mse(
        sensor: Sensor, methods: list[jbpe.Calibration], thetas: ArrayLike, m: list[int]
    ) -> np.ndarray:
        found = study.sweep(sensor, methods, thetas, m, settings.sequences, ["mse"])
        return found["mse"].reshape(2, len(methods), -1)

    network, histogram, _, ideal = calibrations(sensor, settings.single_shot_training_size)
    clean, m = calibrations(sensor, settings.training_size), sorted(settings.m)
    blurred = calibrations(noisy, settings.training_size, "noisy scan")
    return {
        "caption": (
            f"The {study.learner()} and the histogram on {study.describe()}, calibrated at "
            f"{settings.points:,} values of θ: with {settings.single_shot_training_size:,} shots "
            f"at each in (a, b), and {settings.training_size:,} in (c-e). Each point is a mean "
            f"over {settings.sequences:,} runs of m shots."
        ),
        "theta": ideal.theta,
        "fine_theta": histogram.theta,
        "method": network.method,
        "network": np.interp(ideal.theta, network.theta, single_shot(network, settings.outcome)),
        "histogram": single_shot(histogram, settings.outcome),
        "exact": single_shot(ideal, settings.outcome),
        "outcome": settings.outcome,
        "truth": truth,
        "m": m,
        "fixed_m": settings.fixed_m,
        "thetas": thetas,
        "detection_variance": settings.detection_variance,
        # (2, METHODS, points): value and error
        "mse_by_m": mse(sensor, clean, [truth], m),
        "mse_by_theta": mse(sensor, clean, thetas, [settings.fixed_m]),
        "noisy_mse_by_theta": mse(noisy, blurred, thetas, [settings.fixed_m]),
    }


def _method(numbers: Numbers) -> str:
    return str(numbers.get("method", METHODS[0]))


def claims(numbers: Numbers) -> list[Claim]:
    histogram = np.interp(np.asarray(numbers["theta"]), numbers["fine_theta"], numbers["histogram"])
    gaps = [distance(p, numbers["exact"]) for p in (numbers["network"], histogram)]
    late = numbers["m"] >= min(ASYMPTOTIC_M, numbers["m"].max())
    panels = {
        f"over m ≥ {numbers['m'][late][0]}": numbers["mse_by_m"][0][:, late],
        "over θ": numbers["mse_by_theta"][0],
        "over θ, with detection noise": numbers["noisy_mse_by_theta"][0],
    }
    name = _method(numbers)
    statement = f"Single-shot posterior's distance from exact: {name} / histogram"
    return [at_most(statement, gaps[0] / gaps[1], 1)] + [
        at_most(
            f"The {name} beats the {METHODS[rival]} {where}: geometric mean of MSE ratio",
            np.exp(np.log(mse[0] / mse[rival]).mean()),
            1,
        )
        for rival in (1, 2)
        for where, mse in panels.items()
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    theta, at_m = numbers["theta"], f"m = {numbers['fixed_m']}"
    names = (_method(numbers), *METHODS[1:])
    with page(numbers, 7.2, 6.8, paths) as figure:
        axes = figure.subplot_mosaic("ac;bc;de", height_ratios=[1, 1, 2])
        for key, name, x in (("a", names[0], theta), ("b", "histogram", numbers["fine_theta"])):
            data = numbers["network" if key == "a" else "histogram"]
            axes[key].plot(x, data, ".", color=look(name)["color"], markersize=2.2, mew=0)
            axes[key].plot(theta, numbers["exact"], "k", linewidth=0.5, label="exact, in (a, b)")
            axes[key].set(title=name, ylabel=f"P(θ | μ = {numbers['outcome']:g})")
        axes["a"].sharey(axes["b"])
        axes["e"].sharey(axes["d"])
        for key, x, mse, title in (
            ("c", "m", "mse_by_m", f"θ = {numbers['truth'] / np.pi:g}π"),
            ("d", "thetas", "mse_by_theta", at_m),
            ("e", "thetas", "noisy_mse_by_theta", f"{at_m}, Δμ² = {numbers['detection_variance']}"),
        ):
            for index, name in enumerate(names):
                series(axes[key], numbers[x], numbers[mse][:, index], name)
            axes[key].set(yscale="log", ylabel="posterior MSE (rad²)", title=title)
        axes["c"].set(xscale="log", xlabel="shots m")
        axes["c"].axvline(numbers["fixed_m"], **guide("m of (d, e)", "--"))
        axes["d"].axvline(numbers["truth"], **guide("θ of (c)", ":"))
        for key in "abde":
            angle_axis(axes[key], theta)
        style.letter([axes[key] for key in "abcde"])
        style.legend_below(figure, *figure.axes, columns=4)
