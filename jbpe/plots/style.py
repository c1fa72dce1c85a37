"""Figures without pyplot or global settings, in colours that survive colour-blindness."""

import string
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.figure import Figure

from jbpe.errors import InputError
from jbpe.io.atomic import replacing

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


def check_format(path: Any) -> str:
    if (suffix := Path(path).suffix[1:].lower()) not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    return suffix


@contextmanager
def page(width: float, height: float, *paths: Any) -> Iterator[Figure]:
    """A figure of this size in inches, written to each path when the block ends."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, height), layout="constrained")
        yield figure
        for path in paths:
            with replacing(path) as file:
                figure.savefig(file, format=check_format(path), dpi=130)
            figure.set_layout_engine("none")  # once is enough, and it is slow


def literal(label: Any, most: int = 30) -> str:
    """A user's label as plain text: `$` starts no formula, and a legend does not hide `_x`."""
    text = str(label) if len(str(label)) <= most else str(label)[: most - 3] + "..."
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


def letter(axes: Any) -> None:
    for name, ax in zip(string.ascii_lowercase, np.ravel(axes)):
        ax.set_title(f"({name}) {ax.get_title('left')}")


def rows_of_panels(figure: Figure, *counts: int) -> list[Any]:
    rows: Any = figure.subfigures(len(counts))
    return [row.subplots(1, count) for row, count in zip(rows, counts)]


def legend_below(figure: Figure, *axes: Any, columns: int = 6) -> None:
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, names = ax.get_legend_handles_labels()
        entries |= dict(zip(names, handles))
    figure.legend([*entries.values()], [*entries], loc="outside lower center", ncols=columns)
