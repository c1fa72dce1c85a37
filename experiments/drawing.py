"""Marks that several figures share."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FuncFormatter,
    LogFormatter,
    MultipleLocator,
    NullFormatter,
    PercentFormatter,
)
from numpy.typing import ArrayLike

from jbpe.plots import style

Numbers = dict[str, Any]  # anything that NumPy can save
METHOD_COLOURS = {
    "smooth": style.GREEN,
    "network": style.BLUE,
    "histogram": style.RED,
    "histogram + pseudocount": style.PURPLE,
    "kernel smoother": style.PURPLE,
    "fit of the right formula": "black",
    "fit of a slightly wrong formula": "0.6",
    "spline-network": style.SKY,
}
BOUNDS = {"SQL": "--", "Cramér-Rao bound": ":", "Heisenberg limit": "-."}  # and their lines
LETTERS_AN_INCH, LINE_INCHES = 16, 0.14  # of a caption
QUICK = "scale=quick: too small to show a result"


@contextmanager
def page(numbers: Numbers, width: float, height: float, paths: list[Path]) -> Iterator[Figure]:
    """A figure under its caption, and marked if its run was a quick one."""
    lines = textwrap.wrap(str(numbers.get("caption", "")), int(LETTERS_AN_INCH * width))
    with style.page(width, height + LINE_INCHES * len(lines), *paths) as figure:
        yield figure
        for axis in (ax.xaxis for ax in figure.axes):
            low, high = axis.get_view_interval()
            if isinstance(axis.get_major_formatter(), LogFormatter) and high < 30 * low:
                style.plain_log_ticks(axis)  # the minor ticks get labels, which would overlap
        caption = "\n".join(style.literal(line, len(line)) for line in lines)
        figure.suptitle(caption, x=0.01, ha="left", fontsize=8)
        if numbers.get("scale") == "quick":
            mark = {"color": style.RED, "alpha": 0.35, "fontsize": 2.6 * width, "rotation": 15}
            figure.text(0.5, 0.5, QUICK, mark, ha="center", va="center")


def listed(values: ArrayLike) -> str:
    return ", ".join(f"{value:,}" for value in np.ravel(values))


def angle_axis(ax: Axes, theta: np.ndarray, name: str = "θ") -> None:
    """Data stay in radians; the ticks are in units of π."""
    steps = np.pi * np.array([0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 1e9])
    ax.xaxis.set_major_locator(MultipleLocator(steps[np.ptp(theta) / steps < 5.5][0]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x / np.pi:.3g}"))
    ax.set_xlabel(f"{name} / π")


def look(name: str, index: int = 0) -> dict[str, Any]:
    """A method keeps its colour and marker in every figure; the exact result is a line."""
    if name == "exact":
        return {"label": name, "color": style.ORANGE, "linewidth": 2, "zorder": 1}
    method = name.split(",")[0].split(" (")[0]
    index = list(METHOD_COLOURS).index(method) if method in METHOD_COLOURS else index
    colour = METHOD_COLOURS.get(method, style.COLOURS[index % len(style.COLOURS)])
    marker = style.MARKERS[index % len(style.MARKERS)]
    return {"label": name, "color": colour, "marker": marker, "linewidth": 0.7}


def series(ax: Axes, x: ArrayLike, measured: np.ndarray, name: str, index: int = 0) -> None:
    """A curve from (2, points): its values, then their Monte Carlo errors."""
    ax.errorbar(x, measured[0], measured[1], elinewidth=0.7, **look(str(name), index))


def guide(label: str, linestyle: str = "-") -> dict[str, Any]:
    """A line to read the data against."""
    return {"label": label, "color": "0.5", "linestyle": linestyle, "linewidth": 0.8, "zorder": 0}


def bound(name: str) -> dict[str, Any]:
    return {"label": name, "color": "k", "linestyle": BOUNDS[name], "linewidth": 0.9}


def coverage_axis(ax: Axes) -> None:
    ax.axhline(0.95, **guide("95%", "--"))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(ylabel="95% region holds θ", ylim=(min(ax.get_ylim()[0], 0.8), 1.01))


def ratio_axis(ax: Axes) -> None:
    """A logarithmic axis whose ticks read as plain numbers, where they are few."""
    ax.set(yscale="log", ylabel="squared error / exact likelihood's")
    low, high = ax.get_ylim()
    if high > 300 * low:
        return
    ticks = np.outer(10.0 ** np.arange(-2, 4), [1, 2, 3, 5]).ravel()
    ax.set_yticks(ticks := ticks[(low <= ticks) & (ticks <= high)], [f"{t:g}" for t in ticks])
    ax.yaxis.set_minor_formatter(NullFormatter())


def over_theta(measured: np.ndarray) -> np.ndarray:
    """Average a sweep's (2, calibrations, thetas, shots) over θ: (calibrations, 2, shots).

    The error is the spread between θ, since a calibration errs differently at each.
    """
    count = measured.shape[2]
    error = measured[0].std(axis=1) / np.sqrt(count - 1) if count > 1 else measured[1, :, 0]
    return np.stack([measured[0].mean(axis=1), error], axis=1)
