"""The factor k of eq. (16): how much noisier the score is than the density says."""

import numpy as np
from jaxtyping import Float

from jbpe.calibration.readout.densities import Student
from jbpe.calibration.readout.sample import ROWS_FOR_QUANTILES, Sample, spread_rows
from jbpe.grid import Grid
from jbpe.shapes import Axes

FEWEST_READINGS = 300  # these give k to 8%
DISPERSIONS = (0.8, 3.0)  # beyond this range, the density is too wrong for a factor to mend
RESOLVED_CELL = 0.1  # F x (cell size)², below which a finite difference gives the score
INFORMATION_FLOOR = 0.25  # of the mean F: readings where the response is flat count for less
SIGNIFICANCE = 2.0  # σ, within which k is taken to be 1


def score_dispersion(
    density: Student, sample: Sample, z: Float[np.ndarray, "N r"], axes: Axes
) -> float:
    """k = Var(ℓ') / -⟨ℓ''⟩, which is 1 if the noise is as modelled: Huber's sandwich.

    Skewed noise, as that of bits, ties a feature's spread to its mean, which eq. (12) would
    count as two pieces of evidence.
    """
    shape = np.array([len(axis) for axis in axes])
    if (
        not sample.options.sandwich
        or len(z) < FEWEST_READINGS
        or sample.errors is not None
        or shape.min() < 3
    ):
        return 1.0
    rows = spread_rows(len(z), ROWS_FOR_QUANTILES)
    z, points = z[rows], sample.points[sample.point[rows]]
    grid = Grid(tuple(axes), (0.0,) * len(axes))
    cells, fisher = grid.locate(points)[0], density.fisher(grid)
    index, terms = np.array(np.unravel_index(cells, grid.shape)), []
    for axis, step in enumerate(np.eye(len(axes), dtype=int)[..., None]):
        inner, spacing = index.clip(step, shape[:, None] - 1 - step), axes[axis][1]
        after, before = (np.ravel_multi_index(inner + s * step, grid.shape) for s in (1, -1))
        score = (density.at_cells(z, after) - density.at_cells(z, before)) / (2 * spacing)
        own = fisher[cells, axis, axis]
        scaled = np.array([score**2, own]) / (own + INFORMATION_FLOOR * own.mean() + 1e-300)
        terms.append(scaled[:, own * spacing**2 < RESOLVED_CELL])
    squares, expected = np.concatenate(terms, axis=1)
    if len(squares) < FEWEST_READINGS or not expected.any():
        return 1.0
    excess = squares.sum() / expected.sum() - 1
    error = np.std(squares - expected) * np.sqrt(len(squares)) / expected.sum()
    believed = max(0, 1 - (SIGNIFICANCE * error / excess) ** 2)
    return float(np.clip(1 + believed * excess, *DISPERSIONS))
