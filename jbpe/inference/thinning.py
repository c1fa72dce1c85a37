"""The mean and covariance of many short runs of readings, from every few cells of the grid.

The grid resolves the narrowest posterior of any m. A map's pixels have few readings each, and a sum
over steps h of a smooth peak of width σ errs by only exp(-2 π² σ² / h²). That fails where the range
cuts a peak off, so those runs are left to the whole grid; heavy tails leave about 10⁻⁴ σ.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.table import Calibration
from jbpe.inference import summaries
from jbpe.inference.batching import in_blocks
from jbpe.inference.likelihood import Tables
from jbpe.inference.statistics import RunStatistics
from jbpe.model.likelihoods import Density, Student
from jbpe.threads import one_blas_thread

STEP = 1.0  # of the narrowest width that the Fisher information allows
FEWEST_RUNS = 5000  # fewer do not repay the compiling
LEAST_STRIDE, FEWEST_CELLS = 4, 64  # less does not pay; and a broad posterior needs a shape
CLEAR_OF_ENDS = 4.5  # widths


def _stride(calibration: Calibration, statistics: RunStatistics) -> int:
    readout, shots, grid = statistics.readout, statistics.shots, calibration.grid
    plain = all(type(density) is Student for density in readout.densities) and shots.errors is None
    plain = plain and calibration.uncertainty is not None
    if (
        not plain
        or calibration.parameters > 1
        or any(grid.periods)
        or not calibration.scanned.all()
    ):
        return 1
    most = np.bincount(shots.run, shots.repeats).max(initial=1)
    width = (most * calibration.fisher.max() + 1e-300) ** -0.5
    return int(min(STEP * width / grid.widths[0][0], len(grid.volume) // FEWEST_CELLS))


@one_blas_thread()
def thinned_moments(
    calibration: Calibration, tables: Tables, statistics: RunStatistics
) -> (
    tuple[Float[np.ndarray, "runs 1"], Float[np.ndarray, "runs 1 1"], Bool[np.ndarray, " runs"]]
    | None
):
    """Also the runs for which they do not hold. None where thinning does not apply."""
    if len(statistics) < FEWEST_RUNS or (stride := _stride(calibration, statistics)) < LEAST_STRIDE:
        return None

    def thin(table: object) -> np.ndarray:
        return np.ascontiguousarray(np.asarray(table)[..., stride // 2 :: stride])

    def thinned(density: Density) -> Density:
        assert isinstance(density, Student)
        mean, scale, correlation = map(thin, (density.mean, density.scale, density.correlation))
        return replace(density, mean=mean, scale=scale, correlation=correlation, stated_error=None)

    coarse = tables._replace(
        log_prior=thin(tables.log_prior),
        error=thin(tables.error),
        volume=thin(tables.volume),
        points=thin(tables.points),
        dispersion=thin(tables.dispersion),
    )
    readout = replace(
        statistics.readout, densities=tuple(map(thinned, statistics.readout.densities))
    )
    few = RunStatistics(readout, statistics.shots, len(statistics), np.size(coarse.volume))
    _, mean, covariance = in_blocks(summaries.moments, coarse, few)
    (axis,) = calibration.grid.axes
    width = np.sqrt(covariance[:, 0, 0])
    to_end = np.minimum(mean[:, 0] - axis[0], axis[-1] - mean[:, 0])
    unresolved = width < STEP * stride * (axis[1] - axis[0]) / 2
    return mean, covariance, unresolved | (to_end < CLEAR_OF_ENDS * width)
