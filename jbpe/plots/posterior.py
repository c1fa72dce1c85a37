"""Draw posteriors: a curve with its credible region, or a map with its contour."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jbpe.drawable import draw
from jbpe.errors import InputError
from jbpe.inference.posterior import Posterior
from jbpe.io.atomic import FilePath
from jbpe.plots import style, vector
from jbpe.plots.series import plot_series


def draw_posteriors(batch: Posterior, level: float, path: FilePath) -> None:
    """A panel for each of a few runs."""
    if (count := batch._calibration.parameters) > 2:
        across = min(len(batch), 2)
        down = -(-len(batch) // 2)
        with style.page(across * (1 + 1.7 * count), down * (1 + 1.6 * count), path) as figure:
            for index, part in zip(
                range(len(batch)), figure.subfigures(down, across, squeeze=False).flat
            ):
                vector.corner(batch[index], part)
                part.suptitle(
                    f"run {style.literal(batch._runs[index])}"
                    if len(batch) > 1 and batch._runs
                    else ""
                )
        return
    columns = min(len(batch), 3)
    rows = -(-len(batch) // columns)
    with style.page(2 + 2.8 * columns, 1 + 2.4 * rows, path) as figure:
        for index, run in enumerate(batch.summary(level)["run"]):
            ax = _one_run(batch[index], figure.add_subplot(rows, columns, index + 1), level)
            name = "" if run is None else f"run {style.literal(run)}: "
            ax.set_title(f"{name}{batch.shots[index]} shots, {100 * level:g}% region")
        style.legend_below(figure, ax)


@draw.register
def plot_posterior(posterior: Posterior, ax: Axes | None, level: float) -> Axes:
    """A batch of several parameters shows the first. One run of three or more is a corner plot."""
    named = posterior._calibration.quantities
    if len(named) > 2 and not np.ndim(posterior.shots):
        if ax is not None:
            raise InputError("a corner plot needs a whole figure; leave out ax, or keep() two")
        figure = style.shown_figure(1 + 1.7 * len(named), 1 + 1.6 * len(named))
        with style.applied():
            return vector.corner(posterior, figure)[0, 0]
    ax = style.axes(ax)
    if np.ndim(posterior.shots):
        plot_series(posterior.summary(level), named[0], level, ax, "1" if len(named) > 1 else "")
    else:
        _one_run(posterior, ax, level).legend()
    return ax


def _one_run(posterior: Posterior, ax: Axes, level: float) -> Axes:
    if not posterior._support.is_on_grid:
        vector.drawn(posterior, ax)
    elif posterior.theta.ndim == 1:
        _curve(ax, posterior, level)
    else:
        axes = posterior._calibration.grid.axes
        joint(ax, axes, posterior.probability, posterior.region(level), posterior.map)
    style.name_axes(ax, posterior._calibration.quantities)
    return ax


def _curve(ax: Axes, posterior: Posterior, level: float) -> None:
    theta = posterior.theta
    density = posterior.probability / np.gradient(theta)
    ax.plot(theta, density, color=style.BLUE, label="posterior")
    ax.fill_between(
        theta,
        density,
        where=posterior.region(level),
        color=style.BLUE,
        alpha=0.3,
        label="credible region",
    )
    ax.axvline(posterior.map, color=style.RED, linestyle="--", label="MAP")
    first, last = np.flatnonzero(density > 1e-4 * density.max())[[0, -1]]
    ax.set_xlim(theta[max(first - 2, 0)], theta[min(last + 2, len(theta) - 1)])
    ax.set(ylabel="posterior density", ylim=(0, None))


def joint(
    ax: Axes, axes: Sequence[np.ndarray], mass: np.ndarray, region: np.ndarray, mode: np.ndarray
) -> None:
    shape = [len(axis) for axis in axes]
    ax.pcolormesh(*axes, mass.reshape(shape).T, cmap="Blues", rasterized=True)
    if not region.all():
        ax.contour(*axes, region.reshape(shape).T.astype(float), [0.5], colors="k", linewidths=1)
    ax.plot([], [], "k", label="credible region")
    ax.plot(*mode, "+", color=style.RED, markersize=8, label="MAP")
    ax.set(xlabel="θ₁", ylabel="θ₂")
