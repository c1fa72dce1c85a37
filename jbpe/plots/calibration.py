"""Draw a calibration over its scan."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jbpe.calibration.preview import MOST_CURVES, preview
from jbpe.calibration.table import Calibration
from jbpe.data.readings import Scan
from jbpe.drawable import draw
from jbpe.errors import InputError
from jbpe.evaluation import fit_quality
from jbpe.io.atomic import FilePath
from jbpe.model.likelihoods import Student
from jbpe.model.spline import Marginal
from jbpe.plots import style, vector

DRAWN_POINTS = 1000  # of a curve on a logarithmic axis


def draw_calibration(data: Scan, calibration: Calibration, path: FilePath) -> None:
    if calibration.parameters > 2:
        with style.page(2 + 2.2 * calibration.parameters, 5.5, path) as figure:
            vector.fit_rows(
                data,
                _gridless(calibration),
                figure.subplots(2, calibration.parameters, sharey="row"),
            )
        return
    with style.page(7, 5.5, path) as figure:
        top, bottom = figure.subplots(2, height_ratios=[2, 1])
        plot_calibration(calibration, top)
        plot_residuals(data, calibration, bottom)


def _gridless(calibration: Calibration) -> Calibration:
    if calibration.has_grid:
        raise InputError("beyond two parameters, only a smooth calibration can be drawn")
    return calibration


def theta_map(
    ax: Axes,
    calibration: Calibration,
    values: Float[np.ndarray, " n"],
    label: str,
    norm: str = "linear",
) -> None:
    grid = calibration.grid
    mesh = ax.pcolormesh(*grid.axes, values.reshape(grid.shape).T, rasterized=True, norm=norm)
    bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    if norm == "log":
        style.plain_log_ticks(bar.ax.yaxis)
    style.name_axes(ax, calibration.quantities)


def _as_read(calibration: Calibration) -> tuple[float, float] | None:
    """The gain and offset from the one feature back to a reading of one part."""
    readout = calibration.readout
    if not readout or readout.form.size > 1 or not isinstance(readout.densities[0], Student):
        return None
    features = readout.densities[0].features
    return (1 / features.weights[0].item(), features.centre.item()) if features.is_linear else None


@draw.register
def plot_calibration(calibration: Calibration, ax: Axes | None) -> Axes:
    """The commonest outcomes, or the leading features, at the first setting."""
    if calibration.parameters > 2:
        ax = style.axes(ax)
        vector.cut(_gridless(calibration), 0, ax)
        ax.legend()
        return ax
    ax = style.axes(ax)
    seen = calibration.preview
    curves = calibration.tables[0].moments()
    order = (
        np.arange(len(curves.mean))
        if calibration.readout
        else np.argsort(-curves.mean.mean(axis=1))
    )
    shown = seen.curves if seen else np.sort(order[:MOST_CURVES])
    gain, offset = _as_read(calibration) or (1, 0)
    theta = calibration.theta
    if seen and calibration.parameters == 1 and style.is_logarithmic(seen.points) and theta[0] > 0:
        theta = np.geomspace(theta[0], theta[-1], DRAWN_POINTS)
        curves = fit_quality.curves_at(calibration, 0, theta[:, None])
    curves = Marginal(gain * curves.mean + offset, gain**2 * curves.variance)
    if calibration.readout:
        names = [str(index + 1) for index in shown]
        kind, label = "feature", "reading" if _as_read(calibration) else "mean of a learned feature"
    else:
        names = [style.literal(calibration.outcomes[index]) for index in shown]
        kind = "outcome"
        label = "P(outcome | θ)" if calibration.parameters == 1 else f"P({names[0]} | θ)"
    title = f"{calibration.method} fit"
    if calibration.settings:
        title += (
            f", setting {style.literal(calibration.settings[0])} (of {len(calibration.settings)})"
        )
    ax.set_title(title)
    if calibration.parameters == 2:
        theta_map(ax, calibration, curves.mean[shown[0]], label)
        return ax
    for row, (index, name, colour, marker) in enumerate(
        zip(shown, names, style.COLOURS, style.MARKERS)
    ):
        ax.plot(
            theta,
            curves.mean[index],
            color=colour,
            label=name if len(shown) > 1 else None,
            zorder=3,
        )
        if calibration.uncertainty:
            overall = np.interp(theta, calibration.theta, calibration.uncertainty.overall[0])
            error = 2 * np.sqrt(overall * curves.variance[index].clip(0))
            ax.fill_between(
                theta,
                curves.mean[index] - error,
                curves.mean[index] + error,
                color=colour,
                alpha=0.15,
                lw=0,
            )
        if seen:
            ax.plot(
                seen.points[:, 0],
                gain * seen.values[row] + offset,
                color=colour,
                marker=marker,
                **_dots(len(seen.points)),
            )
    for number, bad in enumerate((calibration.details.bad_points or [[]])[0]):
        ax.axvline(
            np.ravel(bad)[0], color="0.5", linestyle=":", label=None if number else "left out"
        )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(title=kind if len(shown) > 1 else None, loc="upper left", bbox_to_anchor=(1, 1))
    if seen:
        style.scale_as(ax.xaxis, seen.points)
        if _as_read(calibration) and (curves.mean > 0).all() and style.is_logarithmic(seen.points):
            style.scale_as(ax.yaxis, gain * seen.values + offset)
    ax.set_ylabel(label)
    style.name_axes(ax, calibration.quantities)
    return ax


def _dots(count: int) -> dict[str, Any]:
    return {"linestyle": "", "markersize": 2.5, "alpha": min(0.8, 10 / np.sqrt(count))}


def plot_residuals(data: Scan, calibration: Calibration, ax: Axes) -> None:
    shown = (calibration.preview or preview(data, calibration.readout)).curves
    z = fit_quality.residuals(data, calibration, 0)[shown]
    z[:, fit_quality.is_bad(data, calibration, 0)] = np.nan
    ax.set_title("residuals, in units of shot noise")
    if calibration.parameters == 2:
        dots = ax.scatter(
            data.points[:, 0], data.points[:, 1], c=z[0], s=9, cmap="RdBu", vmin=-4, vmax=4
        )
        ax.figure.colorbar(dots, ax=ax)
    else:
        for values, colour, marker in zip(z, style.COLOURS, style.MARKERS):
            ax.plot(data.points[:, 0], values, color=colour, marker=marker, **_dots(len(values)))
        ax.axhspan(-2, 2, color="0.9", zorder=0)
        style.scale_as(ax.xaxis, data.points)
    style.name_axes(ax, calibration.quantities)
