"""Draw a calibration over its scan, and the page of `jbpe check`."""

from typing import Any

import numpy as np

from jbpe.calibration.table import Calibration
from jbpe.counts import CalibrationData
from jbpe.evaluation.check import Report, residuals, sensitivity
from jbpe.plots import style


def draw_calibration(data: CalibrationData, calibration: Calibration, path: Any) -> None:
    with style.page(7, 5.5, path) as figure:
        top, bottom = figure.subplots(2, height_ratios=[2, 1])
        _fit_and_residuals(top, bottom, data, calibration)


def draw_check(report: Report, path: Any) -> None:
    with style.page(10, 9, path) as figure:
        axes = figure.subplots(3, 2)
        _fit_and_residuals(axes[0, 0], axes[0, 1], report.data, report.calibration)
        _sensitivity(axes[1, 0], report.calibration)
        _useful_shots(axes[1, 1], report.calibration)
        _held_out(axes[2, 0], report)
        _look_alikes(axes[2, 1], report)
        style.letter(axes)


def _map(ax: Any, calibration: Calibration, values: np.ndarray, label: str, **options: Any) -> None:
    grid = calibration.grid
    mesh = ax.pcolormesh(*grid.axes, values.reshape(grid.shape).T, rasterized=True, **options)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel="θ₁", ylabel="θ₂")


def _fit_and_residuals(
    top: Any, bottom: Any, data: CalibrationData, calibration: Calibration
) -> None:
    """The commonest outcomes, at the first setting."""
    counts, z = data.table[:, 0], residuals(data, calibration)[:, 0]
    measured, shots = counts.any(axis=1), np.maximum(counts.sum(axis=1), 1)
    common = np.sort(np.argsort(-counts.sum(axis=0), kind="stable")[: len(style.COLOURS)])
    title = f"{calibration.method} fit"
    if data.settings:
        title += f", setting {style.literal(data.settings[0])} (of {len(data.settings)})"
    bottom.set_title("residuals, in units of shot noise")
    if calibration.parameters == 2:
        label = f"P({style.literal(data.outcomes[common[0]])} | θ)"
        top.set_title(title)
        _map(top, calibration, np.exp(calibration.log_likelihood[0, common[0]]), label)
        points, colours = data.points[measured].T, z[measured, common[0]]
        dots = bottom.scatter(*points, c=colours, s=9, cmap="RdBu", vmin=-4, vmax=4)
        bottom.figure.colorbar(dots, ax=bottom)
        bottom.set(xlabel="θ₁", ylabel="θ₂")
        return
    theta = data.theta[measured]
    dots = {"linestyle": "", "markersize": 2.5, "alpha": min(0.8, 10 / np.sqrt(len(theta)))}
    for k, colour, marker in zip(common, style.COLOURS, style.MARKERS):
        curve, name = np.exp(calibration.log_likelihood[0, k]), style.literal(data.outcomes[k])
        top.plot(calibration.theta, curve, color=colour, label=name, zorder=3)
        top.plot(theta, (counts[:, k] / shots)[measured], color=colour, marker=marker, **dots)
        bottom.plot(theta, z[measured, k], color=colour, marker=marker, **dots)
    top.legend(title="outcome", loc="upper left", bbox_to_anchor=(1, 1))
    top.set(xlabel="θ", ylabel="P(outcome | θ)", title=title)
    bottom.axhspan(-2, 2, color="0.9", zorder=0)
    bottom.set(xlabel="θ")


def _over_theta(ax: Any, calibration: Calibration, values: np.ndarray, label: str) -> None:
    if calibration.parameters == 2:
        _map(ax, calibration, values, label, norm="log")
    else:
        ax.semilogy(calibration.theta, values)
        ax.set(xlabel="θ", ylabel=label)


def _sensitivity(ax: Any, calibration: Calibration) -> None:
    width = sensitivity(calibration)[:, 0]
    _over_theta(ax, calibration, np.minimum(width, 30 * np.median(width)), "1 / √F")
    ax.set_title("error of one shot; m shots divide it by √m")


def _useful_shots(ax: Any, calibration: Calibration) -> None:
    assert calibration.uncertainty is not None
    _over_theta(ax, calibration, 1 / np.median(calibration.uncertainty.overall, axis=0), "m")
    ax.set_title("shots at which calibration error equals shot noise")


def _held_out(ax: Any, report: Report) -> None:
    for (method, found), marker in zip(report.held_out.items(), style.MARKERS):
        label = f"{method}\n{found.covered.mean():.0%} covered"
        ax.plot(found.theta[:, 0], found.error[:, 0], marker, label=label, alpha=0.7, markersize=3)
    if report.held_out:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    name = "θ" if report.calibration.parameters == 1 else "θ₁"
    ax.set(xlabel=f"set {name}", ylabel=f"MAP − set {name}", title="points left out in turn")


def _look_alikes(ax: Any, report: Report) -> None:
    probes = report.probes
    if report.calibration.parameters == 2:
        for flag, name, marker in ((False, "identified", "o"), (True, "ambiguous", "x")):
            ax.plot(*probes.theta[probes.ambiguous == flag].T, marker, label=name)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
        ax.set(xlabel="θ₁", ylabel="θ₂", title=f"after {probes.shots} shots")
        return
    for (theta,), intervals in zip(probes.theta, probes.intervals):
        ax.vlines([theta] * len(intervals), *np.transpose(intervals), linewidth=1.5)
        ax.plot([theta] * len(intervals), np.mean(intervals, axis=1), ".", c=style.BLUE, ms=1)
    ax.set(xlabel="true θ", ylabel="θ that look alike", title=f"95% region of {probes.shots} shots")
