"""Warnings about one posterior, in words."""

import numpy as np

from jbpe.calibration.table import Calibration
from jbpe.inference import regions
from jbpe.inference.misfit import FALSE_ALARM, misfit_chance


def shape_warnings(calibration: Calibration, mass: np.ndarray) -> list[str]:
    grid, found = calibration.grid, []
    shaped = mass.reshape(grid.shape)
    marginals = [shaped] if shaped.ndim == 1 else [shaped.sum(1), shaped.sum(0)]
    # A Gaussian whose σ is one cell puts 0.4 in the middle one.
    if any(m.max() > max(0.4, 1.5 / len(m)) for m in marginals):
        found.append("the posterior is narrower than the grid, which now limits the estimate")
    scanned = np.argwhere(calibration.scanned.reshape(grid.shape))
    along = zip(marginals, grid.widths, scanned.min(axis=0), scanned.max(axis=0), grid.periods)
    if any(_piles_up((m / w)[low : high + 1]) for m, w, low, high, period in along if not period):
        found.append("the posterior piles up at the edge of the range; θ may lie outside the scan")
    region = regions.highest_density(mass, grid.volume, 0.95)
    peaks = int((regions.piece_masses(grid, region, mass) >= 0.01).sum())
    if peaks > 1:
        found.append(
            f"the posterior has several peaks ({peaks}); read the credible region, not mean ± std"
        )
    return found


def _piles_up(density: np.ndarray) -> bool:
    ends = density[[0, -1]]
    return bool(ends.max() > max(0.5 * density.max(), 1.5 * density.mean()))


def shot_warnings(
    calibration: Calibration, counts: np.ndarray, mass: np.ndarray, mode: int, steady: bool
) -> list[str]:
    """Warnings that depend on the (S, K) counts. `steady` is False once θ has drifted."""
    found, shots = [], counts.sum(1)
    if calibration.parameters == 2 and shots.any() and on_ridge(calibration, shots, mode):
        found.append(
            "the posterior is a ridge: these shots fix one combination of the two parameters, "
            "not both"
        )
    uncertainty = calibration.uncertainty
    if uncertainty and shots @ (uncertainty.unresolved @ mass) > 0.25 * shots.sum():
        found.append(
            "the scan is too coarse (or too unsteady) to resolve the response here, so the "
            "posterior is wider; scan more closely spaced points"
        )
    if steady and misfit_chance(calibration, counts, mode) < FALSE_ALARM:
        found.append(
            "the shots fit no θ in the range: the sensor may have changed since calibration "
            f"(false-alarm rate at most {FALSE_ALARM:.1%})"
        )
    return found


def on_ridge(calibration: Calibration, shots: np.ndarray, mode: int) -> bool:
    """Is one direction left open over 5% of the range, and 8 times as wide as the other?"""
    if calibration.uncertainty:
        shots = shots / (1 + shots * calibration.uncertainty.overall[:, mode])
    spans = np.ptp(calibration.grid.points, axis=0)
    information = np.tensordot(shots, calibration.fisher[:, mode], 1) * np.outer(spans, spans)
    weak, strong = np.linalg.eigvalsh(information)
    freedom = (calibration.seen.sum(1) - 1)[shots > 0].sum()
    return bool(freedom < 2 or (weak < 0.05**-2 and strong > 8**2 * weak))
