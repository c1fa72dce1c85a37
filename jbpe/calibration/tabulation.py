"""Evaluate a model on a grid: the cache that makes posteriors fast."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jbpe import limits
from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.table import Calibration, Labels, Uncertainty, assemble
from jbpe.grid import Frame, Grid, even_grid
from jbpe.model.model import Model, Responses
from jbpe.model.response import Interpolated
from jbpe.shapes import Points

GRID_SIZES = {1: (1024, 16384), 2: (64, 256)}  # fewest and most points along an axis
MARKING_SIDE = 3  # of the grid of more parameters, which only marks the range
TABULATED = ("log_likelihood", "uncertainty", "readout", "fitted")  # of a calibration's fields
CELLS_PER_WIDTH = 1.5  # of the narrowest posterior, where calibration error is all that is left
SHARPEST_QUANTILE = 0.99  # of the range; the few narrower posteriors do not set the grid
ROWS_OF_READINGS = 100  # a setting's density is counted as a table of so many outcomes
TABLE_COPIES = 4  # that are in memory at once
UNRESOLVED = 0.01  # a c at which p = 1/2 is uncertain by 0.05
UNRESOLVED_POINTS = 3  # and the curve is this many times less certain than one point of the scan

ReadingBounds = tuple[np.ndarray, np.ndarray] | None  # of the parts of a reading


def tabulate(
    model: Model,
    names: Labels,
    points: Points,
    periods: tuple[float, ...],
    shots: Sequence[float],
    reading_bounds: ReadingBounds,
    *,
    is_final: bool,
) -> Calibration:
    """On a grid that resolves the narrowest posterior. `shots` are those at a usual scan point."""
    if len(periods) not in GRID_SIZES:
        corners = even_grid(points, (MARKING_SIDE,) * len(periods), periods)
        return on_grid(model, names, corners, shots, reading_bounds)[0]
    fewest, most = GRID_SIZES[len(periods)]
    rows = len(model.responses) * (ROWS_OF_READINGS if model.form else len(names.outcomes))
    most = max(2, min(most, int((limits.CELLS / TABLE_COPIES / rows) ** (1 / len(periods)))))
    coarse = even_grid(points, (min(fewest, most),) * len(periods), periods)
    calibration, precision = on_grid(model, names, coarse, shots, reading_bounds)
    if not is_final:
        return calibration
    wanted = 2 ** np.ceil(np.log2(np.maximum(CELLS_PER_WIDTH * np.sqrt(precision), fewest)))
    if (sizes := tuple(min(int(size), most) for size in wanted)) == coarse.shape:
        return calibration
    return on_grid(model, names, even_grid(points, sizes, periods), shots, reading_bounds)[0]


def on_grid(
    model: Model, names: Labels, grid: Grid, shots: Sequence[float], reading_bounds: ReadingBounds
) -> tuple[Calibration, np.ndarray]:
    """Also the precision F / c of the narrowest posterior, along each axis."""
    axes = Frame(model.low, model.span, model.wraps).axes_of(grid)
    fitted = [response for response in model.responses if not isinstance(response, Interpolated)]
    densities, errors = zip(*(response.on_grid(axes) for response in fitted))
    overall, fisher, dispersion = (
        np.array([getattr(each, name) for each in errors])
        for name in ("overall", "fisher", "dispersion")
    )
    unresolved = (overall > UNRESOLVED) & (overall * np.c_[shots] > UNRESOLVED_POINTS * dispersion)
    unresolved &= len(axes) in GRID_SIZES  # corners alone say nothing of the range
    precision = np.quantile((fisher / overall[:, None]).sum(axis=0), SHARPEST_QUANTILE, axis=1)
    if model.form and reading_bounds:
        likelihood = np.zeros((len(errors), 0, len(grid.volume)))
        uncertainty = Uncertainty(overall, likelihood, unresolved, dispersion)
        readout = Readout(model.form, *reading_bounds, densities)
    else:
        seen = np.array([response.seen for response in fitted])
        likelihood = np.exp([density.log_probability for density in densities]) * seen[..., None]
        by_outcome = np.array([each.by_outcome.clip(max=1e30) for each in errors], np.float32)
        uncertainty, readout = Uncertainty(overall, by_outcome, unresolved), None
    calibration = assemble("smooth", names, grid, grid.volume, likelihood)
    calibration = replace(calibration, uncertainty=uncertainty, readout=readout, fitted=model)
    return calibration.detailing(usual_shots=list(shots)), precision


def with_responses(calibration: Calibration, responses: Responses) -> Calibration:
    """Other curves, on the same grid."""
    assert calibration.fitted
    model, readout = replace(calibration.fitted, responses=responses), calibration.readout
    names = Labels(calibration.seen, calibration.outcomes, calibration.settings)
    reading_bounds = (readout.low, readout.high) if readout else None
    tables = on_grid(
        model, names, calibration.grid, calibration.details.usual_shots, reading_bounds
    )[0]
    if tables.readout and readout:
        tables = replace(tables, readout=replace(tables.readout, factors=readout.factors))
    return replace(calibration, **{name: getattr(tables, name) for name in TABULATED})
