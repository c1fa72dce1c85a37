"""Find the peaks of posteriors that have no grid, each with Laplace's covariance.

Each is climbed by the method of Levenberg and Marquardt (Marquardt 1963).
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.core.arrays import normalised
from jbpe.grid import FLAT
from jbpe.inference.target import (
    Mixture,
    Slope,
    Target,
    even_points,
    select,
    shortest,
    within_range,
)
from jbpe.shapes import Wraps

PROBES, NEAREST, STARTS = 1024, 48, 6  # probed points; the best of them; those that are climbed
STARTS_ON_A_LINE = 24
APART = 0.12  # the least distance between starts
MOST_STEPS, SETTLED = 25, 0.02  # of climbing; and the step at which it ends, in σ
HOPELESS = 400.0  # χ² behind the best peak, at which a start that gains little is given up
CLOSING = 0.15  # of their distance: two climbs that come so near in one step share their peak
SAME_PEAK = 1.0  # σ
FAINT = 1e-6  # of the probability: such a peak gets no draws
FIRST_DAMPING, LEAST_RAISED_DAMPING, DAMPING_STEP = 1e-6, 1e-2, 10
OPTIMISM = 10  # times the gain of its next step, that a climb may still make
SHORT = 600.0  # a precision that keeps a proposal on a curved ridge


def _starts_on_a_line(target: Target, runs: np.ndarray) -> Float[np.ndarray, "R K 1"]:
    """The local maxima. A peak may be far narrower than a step, so a parabola gives its height."""
    probes = np.linspace(0, 1, PROBES)
    log = target.rough(runs, probes[:, None]).clip(-1e150)
    beside = np.pad(log, ((0, 0), (1, 1)), mode="reflect")
    before, after = beside[:, :-2], beside[:, 2:]
    is_peak = (log >= before) & (log >= after)
    rise = (is_peak * (after - before)) ** 2 / (8 * (2 * log - before - after).clip(1e-300))
    height = np.where(is_peak, log + rise * (np.minimum(before, after) > -1e150), -np.inf)
    best = np.argsort(-height, axis=1)[:, : min(is_peak.sum(axis=1).max(), STARTS_ON_A_LINE)]
    return probes[np.where(np.take_along_axis(is_peak, best, 1), best, best[:, :1]), None]


def _starts(target: Target, runs: np.ndarray) -> Float[np.ndarray, "R K P"]:
    if len(target.wraps) == 1:
        return _starts_on_a_line(target, runs)
    probes = even_points(PROBES, len(target.wraps))
    log = target.rough(runs, probes)
    nearest = probes[np.argsort(-log, axis=1)[:, : NEAREST * (1 if probes.shape[1] > 2 else 8)]]
    taken, chosen = np.zeros(nearest.shape[:2], bool), []
    for _ in range(STARTS):
        chosen.append(nearest[np.arange(len(runs)), taken.argmin(axis=1)])
        apart = np.linalg.norm(shortest(nearest - chosen[-1][:, None], target.wraps), axis=2)
        taken |= apart < APART * (probes.shape[1] / 3) ** 1.5
    return np.stack(chosen, axis=1)


def _held(x: np.ndarray, slope: Slope, wraps: Wraps) -> Bool[np.ndarray, "A P"]:
    """The coordinates that press on an end of the range."""
    return ~wraps & (((x <= 0) & (slope.downhill < 0)) | ((x >= 1) & (slope.downhill > 0)))


def _damped_step(
    x: Float[np.ndarray, "A P"], slope: Slope, damping: Float[np.ndarray, " A"], wraps: Wraps
) -> Float[np.ndarray, "A P"]:
    """(H + λ diag H)⁻¹ g, along the coordinates that no end of the range holds."""
    unit = np.eye(len(wraps))
    free = ~_held(x, slope, wraps)
    precision = slope.precision * free[:, None] * free[..., None]
    precision = precision * (1 + damping[:, None, None] * unit) + FLAT * unit
    return np.linalg.solve(precision, (slope.downhill * free)[..., None])[..., 0]


def _climbed(
    target: Target, runs: np.ndarray, starts: Float[np.ndarray, "R K P"], *, may_merge: bool
) -> tuple[np.ndarray, Slope]:
    """Levenberg and Marquardt's method within the range, for all starts at once."""
    wraps = target.wraps
    _, starts_a_run, size = starts.shape
    x = starts.reshape(-1, size).copy()
    run = runs.repeat(starts_a_run)
    now = target.slope(run, x)
    damping = np.full(len(x), FIRST_DAMPING)
    active = np.arange(len(x))
    leader = np.arange(len(x))  # a climb that merges takes the result of another
    for _ in range(MOST_STEPS):
        here = Slope(*(part[active] for part in now))
        step = _damped_step(x[active], here, damping[active], wraps)
        gain = (step * here.downhill).sum(axis=1)
        best_of_run = now.squares.reshape(len(runs), -1).min(axis=1)
        behind = here.squares - best_of_run[active // starts_a_run]
        going = (gain > SETTLED**2) & (behind - OPTIMISM * gain < HOPELESS)
        active = active[going]
        aims = x.copy()
        aims[active] = within_range(x[active] + step[going], wraps)
        if may_merge:
            ahead = _ahead(x.reshape(starts.shape), aims.reshape(starts.shape), now.squares, wraps)
            leader[active] = ahead[active]
            active = active[leader[active] == active]
            now.squares[leader != np.arange(len(x))] = np.inf
        if not len(active):
            break
        tried = aims[active]
        trial = target.slope(run[active], tried)
        better = trial.squares < now.squares[active]
        x[active[better]] = tried[better]
        for whole, part in zip(now, trial):
            whole[active[better]] = part[better]
        raised = np.maximum(DAMPING_STEP * damping[active], LEAST_RAISED_DAMPING)
        damping[active] = np.where(better, damping[active] / DAMPING_STEP, raised)
    for _ in range(starts_a_run):
        leader = leader[leader]
    return x[leader], select(now, leader)


def _ahead(
    x: Float[np.ndarray, "R K P"],
    aims: Float[np.ndarray, "R K P"],
    squares: Float[np.ndarray, " R_times_K"],
    wraps: Wraps,
) -> Int[np.ndarray, " R_times_K"]:
    """For each climb, the best one that is bound for the same peak, which may be itself."""
    before, after = (
        (shortest(each[:, None] - each[:, :, None], wraps) ** 2).sum(axis=3) for each in (x, aims)
    )
    merit = np.where(after <= CLOSING**2 * before, squares.reshape(len(x), 1, -1), np.inf)
    return (merit.argmin(axis=2) + x.shape[1] * np.arange(len(x))[:, None]).ravel()


def laplace(
    x: np.ndarray, slope: Slope, wraps: Wraps, least: np.ndarray | float = FLAT
) -> np.ndarray:
    """The covariance. Against an end of the range, the slope sets the width."""
    pressing = (slope.downhill * _held(x, slope, wraps)) ** 2
    covariance = np.linalg.inv(slope.precision + (least + pressing)[..., None] * np.eye(len(wraps)))
    return (covariance + covariance.mT) / 2


def find_peaks(target: Target, runs: np.ndarray) -> Mixture:
    starts = _starts(target, runs)
    x, slope = _climbed(target, runs, starts, may_merge=True)
    covariances = laplace(x, slope, target.wraps).reshape(*starts.shape, -1)
    peaks = Mixture(np.ones(starts.shape[:2]), x.reshape(starts.shape), covariances)
    log = target.log_density(runs, peaks.centres)
    squares, height = peaks.distances(peaks.centres, target.wraps)
    rank = np.argsort(np.argsort(-log, axis=1), axis=1)
    repeated = ((squares < SAME_PEAK**2) & (rank[..., None] < rank[:, None])).any(axis=1)
    weights = normalised(np.where(repeated, -1e300, log.clip(-1e250) - height[..., 0]).T)[0].T
    weights = weights * (weights > FAINT)  # or another run's peaks would decide which are kept
    order = np.argsort(-weights, axis=1)[:, : max((weights > 0).sum(axis=1).max(), 1)]
    rows = np.arange(len(runs))[:, None]
    return Mixture(weights[rows, order], peaks.centres[rows, order], covariances[rows, order])


def landed(target: Target, runs: np.ndarray) -> Mixture:
    """Proposals where many starts end, which finds the stretches of a ridge that no draw has."""
    probes = even_points(PROBES, len(target.wraps))
    starts = probes[np.argsort(-target.rough(runs, probes), axis=1)[:, :NEAREST]]
    x, slope = _climbed(target, runs, starts, may_merge=False)
    covariances = laplace(x, slope, target.wraps, SHORT).reshape(*starts.shape, -1)
    centres = x.reshape(starts.shape)
    log = target.log_density(runs, centres).clip(-1e250)
    return Mixture(normalised(log.T)[0].T, centres, covariances)
