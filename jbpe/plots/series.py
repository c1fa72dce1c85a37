"""Draw many runs as a series with its credible band, and its Allan deviation."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from jbpe.data.quantity import Quantity
from jbpe.drawable import draw
from jbpe.evaluation.stability import Stability
from jbpe.io.atomic import FilePath
from jbpe.plots import style

Summary = Mapping[str, np.ndarray]
MOST_NAMED = 20  # runs whose names fit along an axis
EPOCH = 1e8  # a time above this counts seconds since 1970, so the axis starts from the first run


def draw_series(
    summary: Summary,
    named: Sequence[Quantity],
    level: float,
    stability: Stability | None,
    path: FilePath,
    time_unit: str = "",
) -> None:
    panels = len(named) + (stability is not None)
    with style.page(7, 1 + 2.4 * panels, path) as figure:
        axes = figure.subplots(panels, squeeze=False)[:, 0]
        for index, quantity in enumerate(named):
            plot_series(
                summary, quantity, level, axes[index], str(index + 1) if len(named) > 1 else ""
            )
            if time_unit:
                axes[index].set_xlabel(f"{axes[index].get_xlabel()} ({time_unit})")
        if stability:
            plot_stability(stability, axes[-1])


def plot_series(
    summary: Summary, quantity: Quantity, level: float, ax: Axes, suffix: str = ""
) -> None:
    runs = summary["run"].tolist()
    numbered = all(isinstance(run, int | float) for run in runs)
    x = np.array(runs if numbered else range(len(runs)))
    label = "run"
    if "time" in summary:
        x, label = summary["time"], "time"
        x, label = (x - x.min(), "time since the first run") if x.min() > EPOCH else (x, label)
    elif not numbered and len(runs) <= MOST_NAMED:
        ax.set_xticks(x, [style.literal(run) for run in runs], rotation=45, ha="right")
    order = np.argsort(x, kind="stable")
    low, high, mode, pieces = (
        summary[name + suffix][order] for name in ("low", "high", "map", "pieces")
    )
    ax.fill_between(
        x[order],
        low,
        high,
        color=style.BLUE,
        alpha=0.25,
        lw=0,
        label=f"{100 * level:g}% credible region",
    )
    ax.plot(
        x[order], mode, color=style.BLUE, marker="." if len(x) < 200 else "", lw=0.8, label="MAP"
    )
    if (split := pieces > 1).any():
        ax.plot(x[order][split], mode[split], "x", color=style.RED, label="several peaks")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
    ax.set(xlabel=label, ylabel=style.axis_label(quantity))


@draw.register
def plot_stability(stability: Stability, ax: Axes | None) -> Axes:
    ax = style.axes(ax)
    ax.loglog(
        stability.tau,
        np.where(stability.deviation > 0, stability.deviation, np.nan),
        "o-",
        color=style.BLUE,
        label="measured",
    )
    style.plain_log_ticks(ax.xaxis)
    style.plain_log_ticks(ax.yaxis)
    ax.plot(stability.tau, stability.shot_noise, "--", color=style.RED, label="shot noise")
    if stability.drift is not None:
        ax.plot(stability.tau, stability.drift, ":", color=style.GREEN, label="predicted drift")
    ax.legend()
    ax.set(
        xlabel=f"τ ({stability.tau_unit})",
        ylabel=f"Allan deviation of {style.axis_label(stability.quantity)}",
    )
    ax.set_title("calibration error, common to all runs, does not show")
    return ax
