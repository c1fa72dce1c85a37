"""How a calibration fits its scan, and how sensitive it says the sensor is."""

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.preview import point_means
from jbpe.calibration.table import Calibration
from jbpe.data.readings import Scan
from jbpe.model.censored import Censored
from jbpe.model.spline import Marginal
from jbpe.model.surface import ResponseSurface

LEAST_VARIANCE = 0.1  # of a count, below which its residual is not Gaussian at all
CONFIDENCE = 3.0  # σ of calibration error, that a slope must exceed to be more than a ripple
LEAST_INFORMATION = 1e-8  # over the whole range: where the response is flat, the error is finite
SEPARATIONS = 24  # that are tried, from one cell to half of the range
BEST_SHARE = 0.02  # of a two-parameter range, that is at least as sensitive as its best point


def at_points(
    calibration: Calibration, table: Float[np.ndarray, "J n"], points: Float[np.ndarray, "d P"]
) -> Float[np.ndarray, "J d"]:
    grid = calibration.grid
    cells = grid.locate(points)[0]
    offsets = grid.difference(points, grid.points[cells])
    return table[:, cells] + np.einsum("akd,da->kd", grid.slopes(table)[..., cells], offsets)


def curves_at(calibration: Calibration, setting: int, points: Float[np.ndarray, "d P"]) -> Marginal:
    """Between the points of the grid. A surface needs none, and may be far too precise for one."""
    model = calibration.fitted
    if model and model.form and isinstance(surface := model.responses[setting], ResponseSurface):
        mean, noise, error = surface((points - model.low) / model.span)
        return Marginal(mean.T, (noise + error).T)
    mean, variance = calibration.tables[setting].moments()
    mean = at_points(calibration, mean, points)
    if calibration.readout:
        return Marginal(mean, variance[:, calibration.grid.locate(points)[0]])
    return Marginal(mean, mean * (1 - mean))


def residuals(data: Scan, calibration: Calibration, setting: int) -> Float[np.ndarray, "J d"]:
    """Each point less the fit, over its shot noise; NaN where that says nothing."""
    observed, shots = point_means(data, calibration.readout, setting)
    mean, variance = curves_at(calibration, setting, data.points)
    least = 0.0 if calibration.readout else LEAST_VARIANCE
    return (
        shots
        * (observed - mean)
        / np.sqrt(np.where(shots * variance > least, shots * variance, np.nan))
    )


def is_bad(data: Scan, calibration: Calibration, setting: int) -> Bool[np.ndarray, " d"]:
    bad_points = calibration.details.bad_points
    bad = np.reshape(bad_points[setting] if bad_points else [], (-1, calibration.parameters))
    slack = 1e-9 * np.ptp(data.points, axis=0)
    same = np.zeros(len(data.points), bool)
    for point in bad:
        same |= (abs(calibration.grid.difference(data.points, point)) <= slack).all(axis=1)
    return same


def residual_rms(data: Scan, calibration: Calibration) -> float | None:
    """Over the points that the fit uses."""
    settings = range(len(calibration.seen))
    z = np.concatenate(
        [
            residuals(data, calibration, s)[:, ~is_bad(data, calibration, s)].ravel()
            for s in settings
        ]
    )
    return float(np.sqrt(np.nanmean(z**2))) if np.isfinite(z).any() else None


def clipped_share(calibration: Calibration) -> float:
    """Of the range, where every part at every setting sits on a rail."""
    densities = [density for density in calibration.tables if isinstance(density, Censored)]
    if len(densities) < len(calibration.tables):
        return 0.0
    return float(np.all([density.is_on_rails() for density in densities], axis=0).mean())


def sensitivity(calibration: Calibration) -> Float[np.ndarray, "n P"]:
    """The Cramér-Rao error of one shot, with settings taken equally often."""
    spans = np.ptp(calibration.grid.points, axis=0)
    fisher = calibration.fisher.mean(axis=0) * np.outer(spans, spans)
    inverse = np.linalg.inv(fisher + LEAST_INFORMATION * np.eye(len(spans)))
    return spans * np.sqrt(np.diagonal(inverse, axis1=1, axis2=2))


def best_sensitivity(calibration: Calibration) -> tuple[int, Float[np.ndarray, " P"]]:
    """The cell at which one shot tells most, and its error there.

    The fit's own slope has ripples, and the steepest is a chance one. So √F is the statistical
    distance between two θ over their separation, for the pair where that is surely largest.
    """
    assert calibration.uncertainty
    width = sensitivity(calibration)
    cell = int(np.argsort(width.prod(axis=1))[int(BEST_SHARE * len(width))])
    best, surest = (cell, width[cell]), 0.0
    if calibration.parameters > 1:
        return best
    (axis,) = calibration.grid.axes
    error = calibration.uncertainty.overall.mean(axis=0)
    for step in np.unique(np.geomspace(1, len(axis) / 2, SEPARATIONS).astype(int)).tolist():
        distance = np.sqrt(
            np.mean([_distance(calibration, s, step) for s in range(len(calibration.seen))], 0)
        )
        separation = axis[step:] - axis[:-step]
        sure = (distance - CONFIDENCE * np.sqrt(error[step:] + error[:-step])) / separation
        if sure.max() > surest:
            start = int(sure.argmax())
            surest = sure.max()
            best = start + step // 2, separation[[start]] / distance[start]
    return best[0], np.minimum(best[1], np.median(width, axis=0))  # a chord cuts corners


def _distance(calibration: Calibration, setting: int, step: int) -> Float[np.ndarray, " pairs"]:
    """Squared, between cells `step` apart: F Δθ² where they are close."""
    if not isinstance(table := calibration.tables[setting], Censored):
        return table.squared_distances(step)
    length = np.cumsum(np.sqrt(calibration.fisher[setting, :, 0, 0]) * calibration.grid.widths[0])
    return (length[step:] - length[:-step]) ** 2
