"""Points that disagree with their neighbours, such as those of a lost atom: eq. (17)."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import chdtrc, ndtri

from jbpe.calibration.readout.sample import Sample
from jbpe.calibration.smooth.response import Chosen
from jbpe.calibration.smooth.scan import Tally
from jbpe.shapes import Points, Wraps

FALSE_ALARM = 0.005  # of a clean scan having a point that is called bad
SUPPORT = 2.5  # σ, by which a neighbour must deviate the same way to support a point
FEATURE_POINTS = 3  # so many in a row are a real feature
MOST_BAD = 0.2  # of the points; more than that is how the sensor behaves
FEWEST_POINTS = 10  # with fewer, the others cannot outvote one
ISOLATED = 8.0  # times the usual gap: a point so far off has no neighbour to disagree with
USUAL_GAP = 0.75  # as a quantile, since dense stretches hold most of the points
MOST_ROUNDS = 5  # each costs a fit
AROUND = 6  # points, for each parameter, whose median two bad ones cannot move
FAR, ALONE = 4.0, 2.0  # times the usual step, and times the next largest deviation among those
FOUND_BY_FIT = 4.0  # times the true noise, to which bad points may have raised the fit's
LEAST_SUSPICIOUS = 2.0  # σ; scatter that was inflated by bad points hides them this far

Fit = TypeVar("Fit", bound=Chosen)


def without_bad_points(
    fit: Callable[[Bool[np.ndarray, " d"]], Fit], scan: Tally | Sample
) -> tuple[Fit, Bool[np.ndarray, " d"]]:
    """The fit, and the points that it leaves out.

    Bad points raise the fit's scatter, which hides them. So a suspect is judged against the
    median point, and then confirmed by a fit without it.
    """
    points, wraps, options = scan.points, scan.wraps, scan.options
    bad = np.zeros(len(points), bool)
    first = current = fit(~bad)
    if len(points) < FEWEST_POINTS or not options.bad_points:
        return first, bad
    threshold = -ndtri(FALSE_ALARM / len(points))
    cleared = bad.copy()
    neighbours = _neighbours(points, wraps)
    around = np.where(wraps, points % 1, points)
    nearest = KDTree(around, boxsize=1.0 * wraps).query(around, 2)[0][:, 1]
    cleared |= nearest > ISOLATED * np.quantile(nearest, USUAL_GAP)
    if (pairs := _hidden_pairs(first, points, wraps) & ~cleared).any():
        bad, current = pairs, fit(~pairs)
    for _ in range(MOST_ROUNDS):
        loo_residuals = current.loo_residuals(~bad)
        score = _score(loo_residuals)
        typical = max(_typical(loo_residuals[:, ~bad]), current.least_residual)
        confirmed = bad & (_score(loo_residuals / max(typical, 1)) > threshold)
        supported = _supported(loo_residuals, confirmed, neighbours)
        cleared |= (bad & ~confirmed) | supported
        # A bad point drags the fit, so that its neighbours look bad too: take only the worst.
        worst = score >= np.where(bad, 0, score)[neighbours].max(axis=1)
        suspects = (
            worst & (score > LEAST_SUSPICIOUS) & (_score(loo_residuals / typical) > threshold)
        )
        proposed = (confirmed | suspects) & ~cleared
        if (proposed == bad).all():
            break
        if proposed.mean() > MOST_BAD:
            return first, np.zeros_like(bad)
        bad = proposed
        current = fit(~bad) if bad.any() else first
    # Where the rest have heavy tails too, these were only the largest of them.
    return (first, np.zeros_like(bad)) if current.heavy_tailed else (current, bad)


def _hidden_pairs(fit: Chosen, points: Points, wraps: Wraps) -> Bool[np.ndarray, " d"]:
    """Two bad points close together vouch for each other, so these are sought without the fit:
    far from the median of the points around them, while the rest of those are not."""
    values = fit.observations.values
    around = _nearest(points, wraps, AROUND * points.shape[1])
    steps = np.quantile(abs(values - values[:, around[:, 1]]), USUAL_GAP, axis=1, keepdims=True)
    noise = np.median(fit.observations.precision, axis=1, keepdims=True) ** -0.5
    apart = values[:, around] - np.median(values[:, around], axis=2, keepdims=True)
    apart = apart.transpose(1, 2, 0)
    apart = np.linalg.norm(apart / np.maximum(steps, noise / FOUND_BY_FIT).T, axis=2)
    second, third = np.sort(apart[:, 1:], axis=1)[:, [-1, -2]].T
    pairs = np.minimum(apart[:, 0], second) > np.maximum(ALONE * third, FAR)
    return pairs if pairs.mean() <= MOST_BAD else np.zeros_like(pairs)


def _nearest(points: Points, wraps: Wraps, count: int) -> Int[np.ndarray, "d count_and_1"]:
    """Each point, and then its nearest by rank."""
    ranks = np.column_stack([np.unique(x, return_inverse=True)[1] for x in points.T])
    tree = KDTree(ranks, boxsize=(ranks.max(axis=0) + 1) * wraps)
    return tree.query(ranks, min(1 + count, len(points)))[1]


def _score(loo_residuals: Float[np.ndarray, "J d"]) -> Float[np.ndarray, " d"]:
    """The Gaussian σ that is as unlikely as a point's χ², or as its worst curve."""
    squares = loo_residuals**2
    chance = np.minimum(
        chdtrc(len(squares), squares.sum(axis=0)), len(squares) * chdtrc(1, squares.max(axis=0))
    )
    return np.where(chance > 1e-300, -ndtri(chance.clip(1e-300, 1 - 1e-9)), squares.sum(axis=0))


def _typical(loo_residuals: Float[np.ndarray, "J d"]) -> float:
    """The scale of the median point; 1 for χ² residuals."""
    curves = len(loo_residuals)
    median = curves * (1 - 2 / (9 * curves)) ** 3  # of χ², by Wilson and Hilferty
    return float(np.sqrt(np.median((loo_residuals**2).sum(axis=0)) / median)) + 1e-9


def _neighbours(points: Points, wraps: Wraps) -> Int[np.ndarray, "d 2*P"]:
    """The points on either side, by rank, so that spacing does not matter; across the seam too."""
    if points.shape[1] > 1:
        return _nearest(points, wraps, 2 * points.shape[1])[:, 1:]
    ranks = np.unique(points, return_inverse=True)[1].reshape(-1, 1)
    return np.argsort(ranks[:, 0]).take(
        ranks + np.array([-1, 1]), mode="wrap" if wraps[0] else "clip"
    )


def _supported(
    loo_residuals: Float[np.ndarray, "J d"],
    suspects: Bool[np.ndarray, " d"],
    neighbours: Int[np.ndarray, "d sides"],
) -> Bool[np.ndarray, " d"]:
    """The members of each chain of FEATURE_POINTS or more that deviate the same way."""
    is_supported = np.zeros_like(suspects)
    for start in np.flatnonzero(suspects):
        agrees = (
            loo_residuals[:, start] @ loo_residuals / np.linalg.norm(loo_residuals[:, start])
            > SUPPORT
        )
        chain = [start]
        for member in chain:
            chain += [n for n in set(neighbours[member]) if agrees[n] and n not in chain]
        is_supported[chain] |= len(chain) >= FEATURE_POINTS
    return is_supported
