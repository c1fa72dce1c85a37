"""Pictures for several parameters: a corner plot, and cuts through a calibration."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from jbpe.calibration.observation import observation_moments
from jbpe.calibration.preview import point_means
from jbpe.calibration.table import Calibration
from jbpe.core.arrays import spread_rows
from jbpe.data.readings import Scan
from jbpe.inference.posterior import Posterior
from jbpe.inference.run_means import MeanShots, RunMeans
from jbpe.plots import style

DRAWS, BINS = 4000, 40
CUT_POINTS, CURVES, DOTS = 200, 4, 1500


def corner(posterior: Posterior, figure: Figure | SubFigure) -> np.ndarray:
    """Each parameter's draws on the diagonal, and each pair's below it."""
    draws = posterior.sample(DRAWS)
    named = posterior._calibration.quantities
    mode = posterior.map
    axes = figure.subplots(len(named), len(named), sharex="col", squeeze=False)
    ends = np.quantile(draws, [0.002, 0.998], axis=0).T
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
            continue
        if column == row:
            ax.hist(draws[:, row], BINS, range=tuple(ends[row]), color=style.BLUE, alpha=0.6)
            ax.axvline(mode[row], color=style.RED, linestyle="--")
            ax.set(yticks=[], title=f"{style.axis_label(named[row])}: ± {posterior.std[row]:.2g}")
        else:
            ax.hist2d(
                draws[:, column], draws[:, row], BINS // 2, range=ends[[column, row]], cmap="Blues"
            )
            ax.plot(mode[column], mode[row], "+", color=style.RED, markersize=8)
            ax.yaxis.set_major_locator(MaxNLocator(3))
            ax.tick_params(labelleft=not column)
            ax.set_ylabel("" if column else style.axis_label(named[row]))
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.ticklabel_format(useOffset=False)
        ax.set_xlabel(style.axis_label(named[column]) if row == len(named) - 1 else "")
    return axes


def drawn(posterior: Posterior, ax: Axes) -> None:
    """Of one or two parameters, whose posterior may be narrower than any grid."""
    draws = posterior.sample(DRAWS)
    if draws.shape[1] == 1:
        ax.hist(draws[:, 0], BINS, density=True, color=style.BLUE, alpha=0.6, label="posterior")
        ax.axvline(posterior.map, color=style.RED, linestyle="--", label="MAP")
    else:
        ax.hist2d(draws[:, 0], draws[:, 1], BINS, cmap="Blues")
        ax.plot(*posterior.map, "+", color=style.RED, markersize=8, label="MAP")


def _still(calibration: Calibration) -> RunMeans:
    changes = tuple(filter(None, [calibration.change]))
    return RunMeans(
        observation_moments(calibration),
        None,
        changes,
        MeanShots(np.zeros((1, 1, 1)), np.ones((1, 1)), None),
    )


def cut(calibration: Calibration, parameter: int, ax: Axes, *, shared: bool = False) -> None:
    """The strongest curves along one parameter, with the others at the middle of their ranges."""
    means = _still(calibration)
    low, high = calibration.grid.points[[0, -1]]
    high = np.where(calibration.grid.periods, low + calibration.grid.periods, high)
    points = np.tile((low + high) / 2, (1, CUT_POINTS, 1))
    points[0, :, parameter] = x = np.linspace(low[parameter], high[parameter], CUT_POINTS)
    at = means.moments.moved(means.loadings, 0, points, means.forecast(points).mean)
    assert at.local
    for index, colour in zip(
        np.sort(np.argsort(-means.moments.mean[0].std(axis=0))[:CURVES]), style.COLOURS
    ):
        mean = at.mean[0, :, index]
        error = 2 * at.local.error[0, :, index] ** 0.5
        name = (
            f"feature {index + 1}"
            if calibration.readout
            else style.literal(calibration.outcomes[index])
        )
        ax.plot(x, mean, color=colour, label=name)
        ax.fill_between(x, mean - error, mean + error, color=colour, alpha=0.2, lw=0)
    ax.set_xlabel(style.axis_label(calibration.quantities[parameter]))
    ax.xaxis.set_major_locator(MaxNLocator(4))
    if not shared:
        ax.set_ylabel("feature, in units of its noise" if calibration.readout else "P(outcome | θ)")


def residuals_by_parameter(data: Scan, calibration: Calibration, axes: np.ndarray) -> None:
    """Each point's rms residual over its curves, against each parameter."""
    means = _still(calibration)
    observed, shots = point_means(data, calibration.readout, 0)
    rows = np.flatnonzero(shots)[spread_rows(int(np.count_nonzero(shots)), DOTS)]
    values = np.pad(observed.T[rows], ((0, 0), (0, means.moments.mean.shape[2] - len(observed))))
    runs = MeanShots(values[:, None], shots[rows, None], None)
    squares = RunMeans(means.moments, None, means.changes, runs).gram(data.points[rows])[:, 0, 0]
    for ax, x, quantity in zip(axes, data.points[rows].T, calibration.quantities):
        ax.plot(x, np.sqrt(squares.clip(0) / means.moments.dof[0]), ".", markersize=2, alpha=0.4)
        ax.axhline(1, color="k", linestyle="--", linewidth=0.8)
        ax.set_xlabel(style.axis_label(quantity))
        ax.xaxis.set_major_locator(MaxNLocator(4))
    axes[0].set_ylabel("rms residual / noise")


def fit_rows(data: Scan, calibration: Calibration, axes: np.ndarray) -> None:
    """Two rows of panels, with a column for each parameter."""
    for parameter, ax in enumerate(axes[0]):
        cut(calibration, parameter, ax, shared=parameter > 0)
    axes[0, 0].set_title("the others at mid-range")
    axes[0, -1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    residuals_by_parameter(data, calibration, axes[1])
