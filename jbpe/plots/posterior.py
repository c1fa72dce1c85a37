"""Draw posteriors: a curve with its credible region, or a map with its contour."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jbpe.inference.posterior import Posterior
from jbpe.plots import style

MOST_RUNS = 12


def draw_posteriors(posteriors: Mapping[Any, Posterior], level: float, path: Any) -> None:
    shown = list(posteriors.items())[:MOST_RUNS]
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    with style.page(2 + 2.8 * columns, 1 + 2.4 * rows, path) as figure:
        for index, (run, posterior) in enumerate(shown):
            ax = figure.add_subplot(rows, columns, index + 1)
            if posterior.theta.ndim == 1:
                _curve(ax, posterior, level)
            else:
                axes = [posterior.marginal(parameter)[0] for parameter in (0, 1)]
                joint(ax, axes, posterior.probability, posterior.region(level), posterior.map)
            name = "" if run is None else f"run {style.literal(run)}: "
            ax.set_title(f"{name}{posterior.shots} shots, {100 * level:g}% region")
        style.legend_below(figure, ax)
        if len(posteriors) > len(shown):
            figure.suptitle(f"The first {len(shown)} of {len(posteriors)} runs")


def _curve(ax: Any, posterior: Posterior, level: float) -> None:
    theta = posterior.theta
    density = posterior.probability / np.gradient(theta)
    ax.plot(theta, density, label="posterior")
    ax.fill_between(
        theta, density, where=posterior.region(level), alpha=0.3, label="credible region"
    )
    ax.axvline(posterior.map, color=style.RED, linestyle="--", label="MAP")
    first, last = np.flatnonzero(density > 1e-4 * density.max())[[0, -1]]
    ax.set_xlim(theta[max(first - 2, 0)], theta[min(last + 2, len(theta) - 1)])
    ax.set(xlabel="θ", ylabel="P(θ | shots)", ylim=(0, None))


def joint(ax: Any, axes: list[np.ndarray], mass: np.ndarray, region: np.ndarray, mode: Any) -> None:
    shape = [len(axis) for axis in axes]
    ax.pcolormesh(*axes, mass.reshape(shape).T, cmap="Blues", rasterized=True)
    if not region.all():
        ax.contour(*axes, region.reshape(shape).T.astype(float), [0.5], colors="k", linewidths=1)
    ax.plot([], [], "k", label="credible region")
    ax.plot(*mode, "+", color=style.RED, markersize=8, label="MAP")
    ax.set(xlabel="θ₁", ylabel="θ₂")
