"""Do all outcomes follow a few curves? Goodman's association model (1979):

    log E n_dk = a_d + log h_k + η_d · T_k

Each point d has its own η here, so no smoothness is assumed. Binomial and Poisson counts have
rank 1 exactly.
"""

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import spread_rows
from jbpe.model.tilted import ExponentialFamily

MOST_RANK = 3
MOST_POINTS = 1000
FEWEST_SHOTS = 10  # at a point: with fewer, its own η fits its noise
SWEEPS = 40
RIDGE = 1e-2  # keeps η finite at a point whose shots all had the same outcome
LONGEST_STEP = 2.0  # nats, in any log-probability that matters
NOISE_EDGE = 1.3  # times the largest singular value that shot noise gives the residuals
OUTLIER_SIGMAS = 2.0  # times the usual norm of a point's residuals: a bad point counts for no more

Counts = Float[np.ndarray, "d K"]


def exponential_family(counts: Counts) -> ExponentialFamily | None:
    """That of the least rank which leaves only noise; None if there is none."""
    counts = counts[spread_rows(len(counts), MOST_POINTS)]
    is_seen = counts.any(axis=0)
    if np.median(counts.sum(axis=1)) < FEWEST_SHOTS:
        return None
    for rank in range(1, min(MOST_RANK, int(is_seen.sum()) - 2) + 1):
        expected, scores = _fit(counts[:, is_seen], rank)
        if _is_noise(counts[:, is_seen], expected):
            return _standardised(expected, scores, is_seen)
    return None


def _fit(counts: Counts, rank: int) -> tuple[Counts, Float[np.ndarray, "K rank"]]:
    """The expected counts and the scores T, by Newton's steps on points and outcomes in turn."""
    margins = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    share = counts.sum(axis=0) / counts.sum()
    axes = np.linalg.svd((counts - margins) / np.sqrt(margins), full_matrices=False)[2]
    outcomes = np.c_[np.log(share), axes[:rank].T / np.sqrt(share)[:, None]]
    points = np.c_[np.log(counts.sum(axis=1)), np.zeros((len(counts), rank))]
    for _ in range(SWEEPS):
        points = points + _newton_step(counts, points, outcomes)
        outcomes = outcomes + _newton_step(counts.T, outcomes, points)
    return _expected(points, outcomes), outcomes[:, 1:]


def _expected(rows: Float[np.ndarray, "n q"], columns: Float[np.ndarray, "m q"]) -> np.ndarray:
    """The first of each side's parameters is its intercept."""
    return np.exp(rows[:, :1] + columns[:, 0] + rows[:, 1:] @ columns[:, 1:].T)


def _newton_step(
    counts: Float[np.ndarray, "n m"],
    rows: Float[np.ndarray, "n q"],
    columns: Float[np.ndarray, "m q"],
) -> Float[np.ndarray, "n q"]:
    """Of each row's Poisson regression on the columns' scores."""
    expected = _expected(rows, columns)
    design = np.c_[np.ones(len(columns)), columns[:, 1:]]
    size = design.shape[1]
    penalty = RIDGE * (np.arange(design.shape[1]) > 0)
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    hessian = (expected @ products).reshape(-1, size, size) + np.diag(penalty + 1e-9)
    gradient = (counts - expected) @ design - penalty * rows
    step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
    # A cell that expects next to nothing may rise as far as one count.
    room = LONGEST_STEP - np.log(expected.clip(1e-300, 1))
    longest = ((step @ design.T) / room).max(axis=1, keepdims=True)
    return step / np.maximum(longest, 1)


def _is_noise(counts: Counts, expected: Counts) -> bool:
    """By Freeman and Tukey's residuals, whose variance is at most about 1."""
    residual = np.sqrt(counts) + np.sqrt(counts + 1) - np.sqrt(4 * expected + 1)
    norm = np.linalg.norm(residual, axis=1, keepdims=True) + 1e-300
    residual = residual * np.minimum(1, OUTLIER_SIGMAS * np.median(norm) / norm)
    variance = np.minimum(2 * expected, 1)
    edge = np.sqrt(variance.sum(axis=0).max()) + np.sqrt(variance.sum(axis=1).max())
    return bool(np.linalg.norm(residual, 2) < NOISE_EDGE * edge)


def _standardised(
    expected: Counts, scores: Float[np.ndarray, "seen rank"], is_seen: np.ndarray
) -> ExponentialFamily:
    """With h at the most central point, and scores that are white within a usual point."""
    p = expected / expected.sum(axis=1, keepdims=True)
    means = p @ scores
    within = (scores.T * p.mean(axis=0)) @ scores - means.T @ means / len(means)
    whitening = np.linalg.inv(np.linalg.cholesky(within)).T
    spread = (means - means.mean(axis=0)) @ whitening
    rotation = np.linalg.svd(spread, full_matrices=False)[2].T
    centre = (spread**2).sum(axis=1).argmin()
    base = np.zeros(len(is_seen))
    white = np.zeros((len(is_seen), scores.shape[1]))
    base[is_seen] = p[centre]
    white[is_seen] = (scores - means[centre]) @ whitening @ rotation
    return ExponentialFamily(base, white)
