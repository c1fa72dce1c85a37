"""Figures without global settings, in colours that survive colour-blindness."""

import string
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation

from jbpe.data.quantity import Quantity, printable
from jbpe.errors import InputError
from jbpe.io.atomic import FilePath, replacing

# Okabe and Ito's palette.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9",
)  # fmt: skip
COLOURS, MARKERS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY), "os^Dv<"
FORMATS = ("png", "pdf", "svg")
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "text.usetex": False,
}


def check_format(path: FilePath) -> str:
    if (suffix := Path(path).suffix[1:].lower()) not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    return suffix


@contextmanager
def applied() -> Iterator[None]:
    """The style, for as long as the block lasts."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def shown_figure(width: float, height: float) -> Figure:
    """A figure of pyplot's, which a notebook or `plt.show()` displays."""
    from matplotlib import pyplot  # only here, so that the commands need no display

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None) -> Axes:
    return shown_figure(6, 3.6).add_subplot() if ax is None else ax


def axis_label(quantity: Quantity) -> str:
    return {"theta1": "θ₁", "theta2": "θ₂"}.get(quantity.label) or literal(quantity.label, 60)


def plain_log_ticks(axis: Axis) -> None:
    """0.6 and 2000, not 6 x 10⁻¹ and 2 x 10³. Matplotlib still chooses which ticks have a label."""
    axis.set_major_formatter(_PlainLog())
    axis.set_minor_formatter(_PlainLog())


class _PlainLog(LogFormatterSciNotation):
    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos)
        return f"{x:.4g}" if label and 1e-4 <= x < 1e4 else label


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether they span over a decade, and lie more evenly in their logarithm than as they are."""
    values = np.unique(values)
    if values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    even = np.linspace(0, 1, len(values))
    plain, log = (abs((x - x[0]) / np.ptp(x) - even).mean() for x in (values, np.log(values)))
    return bool(log < plain)


def scale_as(axis: Axis, values: np.ndarray) -> None:
    """Logarithmic, if these values are."""
    if is_logarithmic(values):
        axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
        plain_log_ticks(axis)


def name_axes(ax: Axes, named: Sequence[Quantity]) -> None:
    ax.set(**dict(zip(("xlabel", "ylabel"), map(axis_label, named))))


@contextmanager
def page(width: float, height: float, *paths: FilePath) -> Iterator[Figure]:
    """A figure of this size in inches, written to each path when the block ends."""
    with applied():
        figure = Figure((width, height), layout="constrained")
        yield figure
        for path in paths:
            with replacing(path) as file:
                figure.savefig(file, format=check_format(path), dpi=130)
            figure.set_layout_engine("none")  # once is enough, and it is slow


def literal(label: object, most: int = 30) -> str:
    """A user's label as plain text: `$` starts no formula, and a legend does not hide `_x`."""
    text = printable(label)
    text = text if len(text) <= most else text[: most - 3] + "..."
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


def letter(axes: Sequence[Axes] | np.ndarray) -> None:
    for name, ax in zip(string.ascii_lowercase, np.array(axes).flat):
        ax.set_title(f"({name}) {ax.get_title('left')}")


def rows_of_panels(figure: Figure, *counts: int) -> list[np.ndarray]:
    rows = figure.subfigures(len(counts), squeeze=False)[:, 0]
    return [row.subplots(1, count) for row, count in zip(rows, counts)]


def legend_below(figure: Figure, *axes: Axes, columns: int = 6) -> None:
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, names = ax.get_legend_handles_labels()
        entries |= dict(zip(names, handles))
    figure.legend([*entries.values()], [*entries], loc="outside lower center", ncols=columns)
