"""Fig. 3: the prior that the SVD recovers follows the distribution of the training data."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jbpe.errors import number_between
from jbpe.plots import style

from .. import Config
from ..claims import Claim, at_most, distance
from ..drawing import Numbers, angle_axis, look, page
from ..study import Study

SHAPES = ("flat", "step", "smooth")


@dataclass
class Settings:
    points: int
    total_shots: int
    network: Config
    smooth_centre: float
    smooth_width: float


def compute(settings: Settings, study: Study) -> Numbers:
    sensor, x = study.plain_sensor(), np.linspace(0, 1, settings.points)
    centre = number_between("figure.smooth_centre", settings.smooth_centre, 0, 1)
    width = number_between("figure.smooth_width", settings.smooth_width, 1 / settings.points)
    q = np.array([x**0, x >= 0.5, np.exp(-(((x - centre) / width) ** 2) / 2)])
    scans = [
        study.scan(sensor, settings.points, settings.total_shots, shape, weights)
        for shape, weights in zip(SHAPES, q)
    ]
    return {
        "caption": (
            f"The prior that the network learns on {study.describe()}, from "
            f"{settings.total_shots:,} shots in all, at {settings.points:,} values of θ."
        ),
        "theta": scans[0].theta,
        "q": q / q.sum(axis=1, keepdims=True),
        "shots": [scan.counts.sum(axis=1) for scan in scans],
        "prior": [study.calibrate(scan, "network", **settings.network).prior for scan in scans],
    }


def claims(numbers: Numbers) -> list[Claim]:
    q, prior = numbers["q"], numbers["prior"]
    return [
        *(
            at_most(f"The prior follows the {shape} q(θ): total variation", distance(*pair), 0.05)
            for shape, *pair in zip(SHAPES, q, prior)
        ),
        at_most(
            "The prior vanishes where no data lie: its mass there", prior[1] @ (q[1] == 0), 0.01
        ),
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    theta = numbers["theta"]
    step = theta[1] - theta[0]
    with page(numbers, 6, 5.4, paths) as figure:
        axes = figure.subplots(3, 2, sharex=True)
        for row, (left, right) in enumerate(axes):
            left.bar(theta, numbers["shots"][row], 0.8 * step, color="0.6")
            left.set(ylabel="training shots", title=f"{SHAPES[row]} training data")
            right.plot(theta, numbers["q"][row] / step, **look("exact") | {"label": "q(θ)"})
            marks = look("network") | {"label": "prior recovered from the network"}
            right.plot(theta, numbers["prior"][row] / step, linestyle="", **marks)
            right.set(ylabel="P(θ)", title="prior")
            right.set_ylim(np.array([-0.04, 1.15]) * numbers["prior"][row].max() / step)
        for ax in axes[-1]:
            angle_axis(ax, theta)
        style.letter(axes)
        style.legend_below(figure, *figure.axes)
