"""Fill in the parts that some of a scan's readings have lost.

By stochastic regression imputation (Little and Rubin, ch. 4): each gets what its other parts and
its neighbours in θ predict, and a residual drawn from the readings that have it. So the scan's
noise stays as large as it is.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.errors import InputError

NEIGHBOURS = 8
MOST_PREDICTORS = 12  # principal components of the other parts
ROWS_A_PREDICTOR = 5
FITTED_ROWS = 2000
ROUNDS = 2


def filled(
    theta: Float[np.ndarray, "N P"], parts: Float[np.ndarray, "N D"], setting: Int[np.ndarray, " N"]
) -> Float[np.ndarray, "N D"]:
    """In place of each NaN. Whole numbers stay whole."""
    whole, rng = np.array(parts, float), np.random.default_rng(0)
    for rows in (setting == index for index in np.unique(setting)):
        if np.isnan(whole[rows]).any():
            whole[rows] = _filled(theta[rows], whole[rows], rng)
    known = parts[~np.isnan(parts)]
    whole = whole.clip(np.nanmin(parts, axis=0), np.nanmax(parts, axis=0))
    return np.rint(whole) if (known == np.rint(known)).all() else whole


def _filled(
    theta: Float[np.ndarray, "N P"], parts: Float[np.ndarray, "N D"], rng: np.random.Generator
) -> Float[np.ndarray, "N D"]:
    is_lost = np.isnan(parts)
    if (is_rare := is_lost.mean(axis=0) > 0.5).any():
        raise InputError(
            f"part {is_rare.argmax() + 1} is missing from most readings; leave it out of all"
        )
    nearby = _of_neighbours(theta, parts, is_lost)
    whole = np.where(is_lost, nearby, parts)
    for _ in range(ROUNDS):
        scaled = (whole - whole.mean(axis=0)) / (whole.std(axis=0) + 1e-300)
        count = min(MOST_PREDICTORS, len(parts) // ROWS_A_PREDICTOR // 2)
        some = rng.permutation(len(parts))[:FITTED_ROWS]
        axes = np.linalg.svd(scaled[some], full_matrices=False)[2][:count].T
        scores = scaled @ axes
        for part in np.flatnonzero(is_lost.any(axis=0)):
            others = scores - np.outer(scaled[:, part], axes[part])
            design = np.c_[np.ones(len(parts)), nearby[:, part], others]
            lost = is_lost[:, part]
            weights = np.linalg.lstsq(design[~lost], parts[~lost, part])[0]
            residuals = parts[~lost, part] - design[~lost] @ weights
            whole[lost, part] = design[lost] @ weights + rng.choice(residuals, lost.sum())
    return whole


def _of_neighbours(
    theta: Float[np.ndarray, "N P"],
    parts: Float[np.ndarray, "N D"],
    is_lost: Bool[np.ndarray, "N D"],
) -> Float[np.ndarray, "N D"]:
    """The mean of the nearest other readings that have each part."""
    from scipy.spatial import KDTree  # slow to import, and `estimate` needs none

    unit = theta / (np.ptp(theta, axis=0) + 1e-300)
    unit = unit + 1e-9 * np.linspace(0, 1, len(unit))[:, None]  # a repeat is not its own neighbour
    nearest = KDTree(unit).query(unit, np.arange(2, min(NEIGHBOURS + 1, len(unit)) + 1))[1]
    known = np.nan_to_num(parts)
    sums = np.zeros(parts.shape)
    counts = np.zeros(parts.shape)
    for rows in nearest.T:
        sums, counts = sums + known[rows], counts + ~is_lost[rows]
    return np.where(counts > 0, sums / counts.clip(1), np.nanmean(parts, axis=0))
