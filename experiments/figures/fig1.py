"""The idea of Fig. 1(b): sampled histograms go in, and a posterior comes out."""

from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from jbpe.errors import InputError
from jbpe.plots import style

from .. import Config
from ..claims import Claim, at_most, distance
from ..drawing import Numbers, angle_axis, look, page
from ..study import Study, exact, require_outcome, single_shot

SHOWN_COLOURS = (style.RED, style.GREEN, style.PURPLE)


@dataclass
class Settings:
    points: int
    shots: int
    network: Config
    shown_points: list[int]
    outcome: float


def compute(settings: Settings, study: Study) -> Numbers:
    sensor, shown = study.plain_sensor(), settings.shown_points
    require_outcome(sensor, settings.outcome)
    if max(shown) >= settings.points:
        raise InputError("figure.shown_points must be indices below figure.points")
    data = study.scan(sensor, settings.points, settings.shots)
    network = study.calibrate(data, "network", **settings.network)
    return {
        "caption": (
            f"The network on {study.describe()}, trained on {settings.shots:,} shots at each of "
            f"{settings.points:,} values of θ."
        ),
        "theta": data.theta,
        "outcomes": sensor.outcomes,
        "shown": shown,
        "frequencies": data.counts[shown] / settings.shots,
        "likelihood": sensor.likelihood(data.theta[shown]),
        "outcome": settings.outcome,
        "layers": [1, *(settings.network.get("hidden") or ()), settings.points],
        "network": single_shot(network, settings.outcome),
        "exact": single_shot(exact(sensor, settings.points), settings.outcome),
    }


def claims(numbers: Numbers) -> list[Claim]:
    gap = distance(numbers["network"], numbers["exact"])
    return [at_most("The network's output is the posterior: total variation", gap, 0.05)]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    theta, shown = numbers["theta"], numbers["shown"]
    with page(numbers, 7.2, 3.1, paths) as figure:
        cells = figure.add_gridspec(len(shown), 3, width_ratios=[1, 0.8, 1.3])
        inputs = [figure.add_subplot(cells[row, 0]) for row in range(len(shown))]
        network, output = figure.add_subplot(cells[:, 1]), figure.add_subplot(cells[:, 2])
        for row, (ax, point) in enumerate(zip(inputs, shown)):
            colour = SHOWN_COLOURS[row % len(SHOWN_COLOURS)]
            ax.bar(numbers["outcomes"], numbers["frequencies"][row], color=colour)
            ax.plot(numbers["outcomes"], numbers["likelihood"][row], "k.", label="true P(μ | θ)")
            at = f"θ = {theta[point] / np.pi:.2f}π"
            ax.text(0.5, 1, at, transform=ax.transAxes, ha="center", va="top")
            ax.set_ylim(0, 1.45 * numbers["frequencies"].max())
            ax.locator_params("x", integer=True, nbins=6)
            ax.tick_params(labelbottom=ax is inputs[-1])
            output.axvline(theta[point], color=colour, linestyle=":", label=at)
        inputs[len(inputs) // 2].set_ylabel("frequency")
        inputs[0].set_title("sampled histograms")
        inputs[-1].set_xlabel("outcome μ")
        _sketch(network, numbers["layers"])
        output.plot(theta, numbers["exact"], **look("exact"))
        output.plot(theta, numbers["network"], linestyle="", **look("network"))
        output.set(ylabel=f"P(θ | μ = {numbers['outcome']:g})", title="posterior of one shot")
        angle_axis(output, theta)
        style.letter([inputs[0], network, output])
        style.legend_below(figure, *figure.axes)


def _sketch(ax: Axes, layers: np.ndarray) -> None:
    drawn = [*np.minimum(layers[:-1], 5), 7]
    heights = [np.arange(count) - (count - 1) / 2 for count in drawn]
    for x, (left, right) in enumerate(pairwise(heights)):
        for pair in product(left, right):
            ax.plot([x, x + 1], pair, color="0.8", linewidth=0.4)
    for x, (height, width) in enumerate(zip(heights, layers)):
        ax.plot(0 * height + x, height, "o", color=style.BLUE, markersize=6)
        ax.text(x, -3.9, "μ" if x == 0 else str(width), ha="center")
    ax.set(title="network", ylim=(-4, 3.6), xlim=(-0.4, len(layers) - 0.6))
    ax.set_axis_off()
