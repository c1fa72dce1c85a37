"""The page of `jbpe check`."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jbpe.calibration.table import Calibration
from jbpe.drawable import draw
from jbpe.evaluation.check import Report
from jbpe.evaluation.fit_quality import sensitivity
from jbpe.io.atomic import FilePath
from jbpe.plots import style, vector
from jbpe.plots.calibration import plot_calibration, plot_residuals, theta_map

SIZE = (10, 9)
ROOM = 2  # times the usual error, beyond which the axis is logarithmic so that it stays seen
FLAT = 30  # times the median error, at which the curve is cut off


def draw_check(report: Report, path: FilePath) -> None:
    with style.page(*SIZE, path) as figure:
        _panels(report, figure)


@draw.register
def plot_check(report: Report) -> Figure:
    # Made first: leaving the style would undo what pyplot sets when it starts in a notebook.
    figure = style.shown_figure(*SIZE)
    with style.applied():
        _panels(report, figure)
    return figure


def _panels(report: Report, figure: Figure) -> None:
    if not report.calibration.has_grid:
        _by_parameter(report, figure.subplots(3, report.calibration.parameters))
        return
    axes, calibration = figure.subplots(3, 2), report.calibration
    assert calibration.uncertainty is not None
    plot_calibration(calibration, axes[0, 0])
    plot_residuals(report.data, calibration, axes[0, 1])
    width = sensitivity(calibration)[:, 0]
    _over_theta(axes[1, 0], calibration, np.minimum(width, FLAT * np.median(width)), "1 / √F")
    axes[1, 0].set_title("error of one shot; m shots divide it by √m")
    _over_theta(
        axes[1, 1], calibration, 1 / np.median(calibration.uncertainty.overall, axis=0), "m"
    )
    axes[1, 1].set_title("shots at which calibration error equals shot noise")
    _held_out(axes[2, 0], report)
    _look_alikes(axes[2, 1], report)
    if calibration.parameters == 1:
        for axis in (*(ax.xaxis for ax in axes[1:].flat), axes[2, 1].yaxis):
            style.scale_as(axis, report.data.points)
    style.letter(axes)


def _by_parameter(report: Report, axes: np.ndarray) -> None:
    vector.fit_rows(report.data, report.calibration, axes)
    if (held_out := report.held_out.get("smooth")) is None:
        return
    for index, (ax, quantity) in enumerate(zip(axes[2], report.calibration.quantities)):
        for held, marker, label in ((True, ".", "in its 95% interval"), (False, "x", "outside")):
            rows = held_out.covered_by_parameter[:, index] == held
            ax.plot(
                held_out.theta[rows, index],
                held_out.error[rows, index],
                marker,
                markersize=3,
                label=label,
            )
        limit = 1.5 * np.quantile(abs(held_out.error[:, index]), 0.97)
        ax.set(xlabel=f"set {style.axis_label(quantity)}", ylim=(-limit, limit))
        ax.set_title(f"left out: {held_out.covered_by_parameter[:, index].mean():.0%} covered")
    axes[2, 0].set_ylabel("MAP − set value")
    axes[2, -1].legend(loc="upper left", bbox_to_anchor=(1, 1))


def _over_theta(
    ax: Axes, calibration: Calibration, values: Float[np.ndarray, " n"], label: str
) -> None:
    if calibration.parameters == 2:
        theta_map(ax, calibration, values, label, norm="log")
    else:
        ax.semilogy(calibration.theta, values)
        ax.set_ylabel(label)
        style.plain_log_ticks(ax.yaxis)
        style.name_axes(ax, calibration.quantities)


def _held_out(ax: Axes, report: Report) -> None:
    for (method, held_out), marker in zip(report.held_out.items(), style.MARKERS):
        label = f"{method}\n{held_out.covered.mean():.0%} covered"
        ax.plot(
            held_out.theta[:, 0], held_out.error[:, 0], marker, label=label, alpha=0.7, markersize=3
        )
    if smooth := report.held_out.get("smooth"):
        usual = ROOM * float(np.quantile(abs(smooth.error[:, 0]), 0.9))
        if (
            max(abs(held_out.error[:, 0]).max() for held_out in report.held_out.values())
            > ROOM * usual
            > 0
        ):
            ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)), linscale=2)
    if report.held_out:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    name = style.axis_label(report.calibration.quantities[0])
    ax.set(xlabel=f"set {name}", ylabel="MAP − set value", title="points left out in turn")


def _look_alikes(ax: Axes, report: Report) -> None:
    probes = report.probes
    if report.calibration.parameters == 2:
        for flag, name, marker in ((False, "identified", "o"), (True, "ambiguous", "x")):
            ax.plot(*probes.theta[probes.ambiguous == flag].T, marker, label=name)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
        ax.set_title(f"after {probes.shots} shots")
        style.name_axes(ax, report.calibration.quantities)
        return
    for (theta,), intervals in zip(probes.theta, probes.intervals):
        ax.vlines([theta] * len(intervals), *np.transpose(intervals), linewidth=1.5)
        ax.plot([theta] * len(intervals), np.mean(intervals, axis=1), ".", c=style.BLUE, ms=1)
    name = style.axis_label(report.calibration.quantities[0])
    ax.set(
        xlabel=f"true {name}",
        ylabel="values that look alike",
        title=f"95% region of {probes.shots} shots",
    )
