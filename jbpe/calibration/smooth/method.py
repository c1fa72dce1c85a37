"""A Gaussian process for each outcome, with its own error. See docs/smooth.md."""

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jbpe import limits
from jbpe.calibration.smooth.curves import Curves, Learned, learn, on_grid
from jbpe.calibration.smooth.scan import prepare
from jbpe.calibration.table import Fit, Uncertainty
from jbpe.counts import CalibrationData
from jbpe.grid import Grid, even_grid
from jbpe.precision import in_float64

GRID_SIZES = {1: (1024, 16384), 2: (64, 256)}  # fewest and most points along an axis
CROWDED = 0.004  # of the range; a logarithmic scan reaches this at five decades
UNRESOLVED = 0.01  # a c at which p = 1/2 is uncertain by 0.05


# The matrices are small, and BLAS threads that spin would starve JAX's own.
@threadpool_limits.wrap(limits=1, user_api="blas")
@in_float64
def fit(data: CalibrationData, periods: tuple[float, ...], seed: int, progress: bool | None) -> Fit:
    """Nothing here is random, so the seed has no effect."""
    points = data.points[data.table.any(axis=(1, 2))]
    low, wraps = points.min(axis=0), np.array(periods) > 0
    span = np.where(wraps, periods, np.ptp(points, axis=0))
    seen = data.seen
    scans = [
        prepare((data.points - low) / span, counts[:, known], wraps)
        for counts, known in zip(np.moveaxis(data.table, 1, 0), seen)
    ]
    hide = None if progress is None else not progress
    learned = [learn(s) for s in tqdm(scans, "fitting", unit="setting", disable=hide, leave=False)]

    def tabulate(sizes: tuple[int, ...]) -> tuple[Grid, list[Curves]]:
        grid = even_grid(points, sizes, periods)
        axes = [(axis - start) / width for axis, start, width in zip(grid.axes, low, span)]
        return grid, [on_grid(each, axes) for each in learned]

    fewest, most = GRID_SIZES[len(periods)]
    most = max(2, min(most, int((limits.CELLS / 4 / seen.size) ** (1 / len(periods)))))
    grid, curves = tabulate((min(fewest, most),) * len(periods))
    # The posterior is narrowest when calibration error is all that is left.
    precision = np.quantile(sum(c.fisher / c.overall for c in curves), 0.99, axis=1)
    wanted = 2 ** np.ceil(np.log2(np.maximum(1.5 * np.sqrt(precision), fewest)))
    if (sizes := tuple(min(int(size), most) for size in wanted)) != grid.shape:
        grid, curves = tabulate(sizes)

    likelihood = np.zeros((*seen.shape, len(grid.volume)))
    by_outcome = np.ones(likelihood.shape, np.float32)
    likelihood[seen] = np.concatenate([c.likelihood for c in curves])
    by_outcome[seen] = np.concatenate([c.by_outcome for c in curves])
    overall = np.array([c.overall for c in curves])
    typical = np.array([[np.median(s.counts.sum(axis=1)[s.measured])] for s in scans])
    unresolved = (overall > UNRESOLVED) & (overall * typical > 3)
    details = {"fits": [_describe(each) for each in learned]}
    uncertainty = Uncertainty(overall, by_outcome, unresolved)
    notes = _crowding((points - low) / span)
    return Fit(grid, grid.volume, likelihood, None, uncertainty, notes, details)


def _crowding(points: np.ndarray) -> tuple[str, ...]:
    for values in map(np.unique, points.T):
        half = len(values) // 2
        if half > 2 and (values[half:] - values[:-half]).min() < CROWDED:
            return (
                f"half of the scan lies within {CROWDED:.1%} of its range, which the fit may not "
                "resolve; narrow the range, or calibrate against log θ",
            )
    return ()


def _describe(learned: Learned) -> dict[str, object]:
    if not learned.responses:
        return {}
    best = learned.responses[0][1]
    return {
        "link_softness": best.relative_softness,
        "degrees_of_freedom": float(best.mode.determined.sum(axis=1).mean()),
        "groups": int(learned.groups.max() + 1),
        "warped": any(np.ptp(warp.density) > 0 for warp in best.frame.warps),
        "scatter": best.scatter.tolist(),
    }
