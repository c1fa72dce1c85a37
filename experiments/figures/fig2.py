"""Fig. 2: one qubit, from single shots to sequences, and the effect of training size."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jbpe
from jbpe.errors import InputError
from jbpe.physics import fisher_information
from jbpe.plots import style

from .. import Config
from ..claims import Claim, at_most, distance, within
from ..drawing import Numbers, angle_axis, guide, look, page, series
from ..study import Study, density, exact, true_theta


@dataclass
class Settings:
    points: int
    shots: int
    network: Config
    theta_over_pi: float
    examples: list[list[int]]
    training_sizes: list[int]
    m: int
    sequences: int


def compute(settings: Settings, study: Study) -> Numbers:
    sensor = study.plain_sensor()
    if len(sensor.outcomes) != 2 or [len(pair) for pair in settings.examples] != [2, 2]:
        raise InputError("fig2 needs a sensor with two outcomes, and two examples of two counts")
    truth, ideal = true_theta(sensor, settings.theta_over_pi), exact(sensor, settings.points)
    sizes = sorted(settings.training_sizes)
    network, *by_size = (
        study.calibrate(study.scan(sensor, settings.points, shots), "network", **settings.network)
        for shots in (settings.shots, *sizes)
    )
    up_and_down = np.array([[1, 0], [0, 1], *settings.examples])
    found = study.sweep(
        sensor, [*by_size, ideal], [truth], [settings.m], settings.sequences, ["bias", "variance"]
    )
    return {
        "caption": (
            f"The network on {study.describe()}, at θ = {settings.theta_over_pi:g}π, trained at "
            f"{settings.points:,} values of θ: with {settings.shots:,} shots at each in (a-c). "
            f"(d, e) are means over {settings.sequences:,} runs of m = {settings.m} shots."
        ),
        "theta": ideal.theta,
        "truth": truth,
        "counts": up_and_down,
        "network": density(jbpe.estimate(network, up_and_down[:, ::-1])),
        "exact": density(jbpe.estimate(ideal, up_and_down[:, ::-1])),
        "training_sizes": sizes,
        "m": settings.m,
        "fisher": fisher_information(sensor.likelihood, truth),
        # (2, training sizes + 1): value and error; the last is the exact likelihood's
        **{name: values[..., 0, 0] for name, values in found.items()},
    }


def claims(numbers: Numbers) -> list[Claim]:
    theta = numbers["theta"]
    network = numbers["network"]
    truth = numbers["truth"]
    gaps = [distance(*pair) for pair in zip(network, numbers["exact"])]
    m = numbers["counts"].sum(axis=1)
    bound = 1 / (numbers["m"] * numbers["fisher"])
    widths = [np.sqrt(np.cov(theta, aweights=p, ddof=0)) for p in network]
    offset = abs(theta[network[3].argmax()] - truth) * np.sqrt(m[3] * numbers["fisher"])
    bias, variance = numbers["bias"][0], numbers["variance"][0]
    excess = abs(np.log(variance[:-1] / variance[-1]))
    narrowing = widths[2] / widths[3] / np.sqrt(m[3] / m[2])
    return [
        at_most(
            "Single-shot posteriors match the exact ones: total variation", max(gaps[:2]), 0.05
        ),
        at_most("Sequences' posteriors match the exact ones: total variation", max(gaps[2:]), 0.1),
        within("The posterior narrows as 1/√m: measured / predicted", narrowing, 0.8, 1.25),
        at_most(f"It centres on θ at m={m[3]}: MAP error / CRB width", offset, 2),
        at_most("Most training: |bias| / CRB width", abs(bias[-2]) / np.sqrt(bound), 0.5),
        within("Most training: variance / CRB", variance[-2] / bound, 0.75, 1.25),
        at_most(
            "Training helps: log-gap to exact variance, most / least", excess[-1] / excess[0], 1
        ),
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    theta = numbers["theta"]
    truth = numbers["truth"]
    sizes = numbers["training_sizes"]
    bound = 1 / (numbers["m"] * numbers["fisher"])
    variance = numbers["variance"]
    with page(numbers, 7.2, 4.8, paths) as figure:
        top, bottom = style.rows_of_panels(figure, 3, 2)
        for row, ax in enumerate([top[0], *top]):
            ax.plot(theta, numbers["exact"][row], **look("exact"))
            ax.plot(theta, numbers["network"][row], linestyle="", markersize=2, **look("network"))
            angle_axis(ax, theta)
            if row > 1:
                ax.axvline(truth, **guide("true θ", "--"))
                ax.set(title="{}↑ and {}↓".format(*numbers["counts"][row]), ylabel="P(θ | shots)")
        for arrow, x in (("↑", 0.12), ("↓", 0.84)):
            top[0].text(x, 0.68, arrow, transform=top[0].transAxes, fontsize=12)
        top[0].set(title="one shot", ylabel="P(θ | μ)")

        mean = np.array([truth + numbers["bias"][0, :-1], np.sqrt(variance[0, :-1])]) / np.pi
        series(bottom[0], sizes, mean, "network")
        band = (truth + np.sqrt(bound) * np.array([-1, 1])) / np.pi
        bottom[0].axhspan(*band, color="0.88", zorder=0, label="Cramér-Rao bound")
        bottom[0].axhline(truth / np.pi, **guide("true θ", "--"))
        bottom[0].set(ylabel="⟨MAP⟩ / π", title=f"m = {numbers['m']}; bars: posterior width")
        series(bottom[1], sizes, variance[:, :-1], "network")
        bottom[1].axhline(variance[0, -1], **look("exact"))
        bottom[1].axhline(bound, color="0.88", linewidth=5, zorder=0, label="Cramér-Rao bound")
        bottom[1].set(ylabel="⟨Δ²θ⟩ (rad²)", yscale="log", title="bars: Monte Carlo error")
        for ax in bottom:
            ax.set(xscale="log", xlabel="training shots at each θ")
        style.letter([*top, *bottom])
        style.legend_below(figure, *figure.axes)
