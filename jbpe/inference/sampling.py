"""A posterior with no grid: find its peaks, and weigh draws around them. Eq. (25).

Coordinates run from 0 to 1 over the range of each unknown parameter.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import fdtri, gammaln, ndtri

from jbpe.grid import FLAT
from jbpe.model.regression import normalised
from jbpe.shapes import Wraps

Tree = TypeVar("Tree")

PROBES, NEAREST, STARTS = 1024, 48, 6  # probed points; the best of them; those that are climbed
STARTS_ON_A_LINE = 24
APART = 0.12  # the least distance between starts
MOST_STEPS, SETTLED = 25, 0.02  # of climbing; and the step at which it ends, in σ
HOPELESS = 400.0  # χ² behind the best peak, at which a start that gains little is given up
SAME_PEAK = 1.0  # σ
FREEDOM = 5  # of the proposals, whose tails must be heavier than the posterior's
DRAWS, ENOUGH = 256, 0.5  # at first; and the effective share of them that ends the search
MORE_DRAWS, COMPONENTS, ROUNDS = 2048, 32, 3  # for a ridge, an edge or a broad posterior
FEWEST_EFFECTIVE = 100
NOTHING = 1e-60  # a smaller weight would lead to denormal numbers, which are slow
EVERYWHERE = 16  # one draw in so many comes from the whole range
SHORT = 600.0  # a precision that keeps a proposal on a curved ridge
LEAST_PEAK = 0.01  # of the probability
FAINT = 1e-6  # of the probability: such a peak gets no draws
OPEN, RIDGE_RATIO = 0.05, 8  # a ridge is this share of the range long, and so many widths


class Slope(NamedTuple):
    """Of χ² / 2, in Gauss and Newton's approximation."""

    squares: Float[np.ndarray, " A"]
    downhill: Float[np.ndarray, "A P"]
    precision: Float[np.ndarray, "A P P"]


class Target(Protocol):
    @property
    def wraps(self) -> Wraps: ...

    def log_density(
        self, runs: np.ndarray, x: Float[np.ndarray, "#A n P"]
    ) -> Float[np.ndarray, "A n"]: ...

    def rough(self, runs: np.ndarray, x: Float[np.ndarray, "n P"]) -> Float[np.ndarray, "A n"]:
        """Good enough to pick starts among the same points for all runs."""

    def slope(self, runs: np.ndarray, x: Float[np.ndarray, "A P"]) -> Slope: ...


class Mixture(NamedTuple):
    weights: Float[np.ndarray, "R K"]
    centres: Float[np.ndarray, "R K P"]
    covariances: Float[np.ndarray, "R K P P"]

    def distances(
        self, x: Float[np.ndarray, "#R n P"], wraps: Wraps
    ) -> tuple[np.ndarray, np.ndarray]:
        """The squared distance to each component (R, K, n), and its log weight over its volume."""
        root = np.linalg.cholesky(self.covariances)
        white = shortest(x[:, None] - self.centres[:, :, None], wraps) @ np.linalg.inv(root).mT
        log_volume = np.log(np.einsum("rkpp->rkp", root)).sum(axis=2)
        return np.einsum("rknp,rknp->rkn", white, white), (
            np.log(self.weights + 1e-300) - log_volume
        )[..., None]

    def log_density(self, x: Float[np.ndarray, "#R n P"], wraps: Wraps) -> Float[np.ndarray, "R n"]:
        """As Gaussians, up to a constant."""
        squares, height = self.distances(x, wraps)
        return normalised((height - squares / 2).swapaxes(0, 1).reshape(len(height[0]), -1))[
            1
        ].reshape(len(height), -1)


class Draws(NamedTuple):
    """Of some runs."""

    runs: Int[np.ndarray, " R"]
    points: Float[np.ndarray, "R n P"]
    weights: Float[np.ndarray, "R n"]  # summing to 1
    log: Float[np.ndarray, "R n"]  # the posterior density, up to a constant
    proposal: Mixture
    shape: Mixture  # the proposal's components, moved onto the draws that each accounts for
    mode: Float[np.ndarray, "R P"]
    peaks: Int[np.ndarray, " R"]
    ridge: Bool[np.ndarray, " R"]

    @property
    def effective(self) -> Float[np.ndarray, " R"]:
        return 1 / (self.weights**2).sum(axis=1)


def shortest(step: Float[np.ndarray, "*rows P"], wraps: Wraps) -> Float[np.ndarray, "*rows P"]:
    return step - wraps * np.rint(step) if wraps.any() else step


@cache
def even_points(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Roberts's sequence, which fills the cube evenly at any length."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * root ** -np.arange(1.0, size + 1)) % 1


@cache
def _student(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Even directions, at radii that are the exact quantiles, so that a region's border is too."""
    directions = ndtri(even_points(count, size))
    directions = directions @ np.linalg.inv(np.linalg.cholesky(directions.T @ directions)).T
    shuffled = np.argsort(np.argsort(np.arange(count) * np.e % 1))
    radii = np.sqrt(size * fdtri(size, FREEDOM, (shuffled + 0.5) / count))
    return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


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
    taken, found = np.zeros(nearest.shape[:2], bool), []
    for _ in range(STARTS):
        found.append(nearest[np.arange(len(runs)), taken.argmin(axis=1)])
        apart = np.linalg.norm(shortest(nearest - found[-1][:, None], target.wraps), axis=2)
        taken |= apart < APART * (probes.shape[1] / 3) ** 1.5
    return np.stack(found, axis=1)


def _held(x: np.ndarray, slope: Slope, wraps: Wraps) -> Bool[np.ndarray, "A P"]:
    """The coordinates that press on an end of the range."""
    return ~wraps & (((x <= 0) & (slope.downhill < 0)) | ((x >= 1) & (slope.downhill > 0)))


def _climbed(
    target: Target, runs: np.ndarray, starts: Float[np.ndarray, "R K P"]
) -> tuple[np.ndarray, Slope]:
    """Levenberg and Marquardt's method within the range, for all starts at once."""
    x, run, wraps = (
        starts.reshape(-1, starts.shape[2]).copy(),
        runs.repeat(starts.shape[1]),
        target.wraps,
    )
    now, damping, active, unit = (
        target.slope(run, x),
        np.full(len(x), 1e-6),
        np.arange(len(x)),
        np.eye(len(wraps)),
    )
    for _ in range(MOST_STEPS):
        here = Slope(*(part[active] for part in now))
        free = ~_held(x[active], here, wraps)
        precision = here.precision * free[:, None] * free[..., None]
        precision = precision * (1 + damping[active, None, None] * unit) + FLAT * unit
        step = np.linalg.solve(precision, (here.downhill * free)[..., None])[..., 0]
        gain = (step * here.downhill).sum(axis=1)
        behind = (
            here.squares - now.squares.reshape(len(runs), -1).min(axis=1)[active // starts.shape[1]]
        )
        going = (gain > SETTLED**2) & (behind - 10 * gain < HOPELESS)
        if not len(active := active[going]):
            break
        tried = np.where(wraps, (x[active] + step[going]) % 1, (x[active] + step[going]).clip(0, 1))
        better = (found := target.slope(run[active], tried)).squares < now.squares[active]
        x[active[better]] = tried[better]
        for whole, part in zip(now, found):
            whole[active[better]] = part[better]
        damping[active] = np.where(
            better, damping[active] / 10, np.maximum(10 * damping[active], 1e-2)
        )
    return x, now


def _laplace(
    x: np.ndarray, slope: Slope, wraps: Wraps, least: np.ndarray | float = FLAT
) -> np.ndarray:
    """The covariance. Against an end of the range, the slope sets the width."""
    pressing = (slope.downhill * _held(x, slope, wraps)) ** 2
    covariance = np.linalg.inv(slope.precision + (least + pressing)[..., None] * np.eye(len(wraps)))
    return (covariance + covariance.mT) / 2


def _peaks(target: Target, runs: np.ndarray) -> Mixture:
    starts = _starts(target, runs)
    x, slope = _climbed(target, runs, starts)
    covariances = _laplace(x, slope, target.wraps).reshape(*starts.shape, -1)
    found = Mixture(np.ones(starts.shape[:2]), x.reshape(starts.shape), covariances)
    log, (squares, height) = (
        target.log_density(runs, found.centres),
        found.distances(found.centres, target.wraps),
    )
    rank = np.argsort(np.argsort(-log, axis=1), axis=1)
    repeated = ((squares < SAME_PEAK**2) & (rank[..., None] < rank[:, None])).any(axis=1)
    weights = normalised(np.where(repeated, -1e300, log.clip(-1e250) - height[..., 0]).T)[0].T
    weights = weights * (weights > FAINT)  # or another run's peaks would decide which are kept
    order = np.argsort(-weights, axis=1)[:, : max((weights > 0).sum(axis=1).max(), 1)]
    rows = np.arange(len(runs))[:, None]
    return Mixture(weights[rows, order], found.centres[rows, order], covariances[rows, order])


def weighed(
    target: Target, runs: np.ndarray, proposal: Mixture, count: int
) -> tuple[
    Float[np.ndarray, "R n P"], Float[np.ndarray, "R n"], Float[np.ndarray, "R n"], np.ndarray
]:
    """Draws, their weights and log-densities, and each component's share of each (R, K, n).

    They come in opposite pairs from an even sequence, so a Gaussian's mean comes out exact.
    """
    wraps, size, flat = target.wraps, len(target.wraps), count // EVERYWHERE
    steps, rows = _student((count - flat) // 2, size), np.arange(len(runs))[:, None]
    shares = np.sqrt(proposal.weights) / np.sqrt(proposal.weights).sum(axis=1, keepdims=True)
    edges = np.rint(np.cumsum(shares, axis=1) * len(steps))
    component = (np.arange(len(steps))[:, None] >= edges[:, None]).sum(axis=2)
    steps = (np.linalg.cholesky(proposal.covariances)[rows, component] @ steps[..., None])[..., 0]
    centres, anywhere = (
        proposal.centres[rows, component],
        even_points(flat, size) + 0 * steps[:, :1],
    )
    x = np.concatenate([centres + steps, centres - steps, anywhere], axis=1)
    turned = np.tile((wraps & (abs(steps) > 0.5)).any(axis=2), 2)
    inside = (wraps | (abs(x - 0.5) <= 0.5)).all(axis=2) & ~np.pad(turned, ((0, 0), (0, flat)))
    x = np.where(wraps, x % 1, x.clip(0, 1))

    squares, height = proposal._replace(weights=2 * np.diff(edges, prepend=0)).distances(x, wraps)
    scale = (
        gammaln((FREEDOM + size) / 2) - gammaln(FREEDOM / 2) - size / 2 * np.log(FREEDOM * np.pi)
    )
    each = np.exp(height + scale - (FREEDOM + size) / 2 * np.log1p(squares / FREEDOM)) + NOTHING
    log = np.where(inside, target.log_density(runs, x), -np.inf)
    weights = normalised((log.clip(-1e250) - np.log(each.sum(axis=1) + flat)).T)[0].T
    return x, weights * (weights > NOTHING), log, each / each.sum(axis=1, keepdims=True)


def _matched(
    proposal: Mixture, x: np.ndarray, mass: Float[np.ndarray, "R K n"], wraps: Wraps
) -> Mixture:
    """One step of expectation and maximisation. The old covariance counts as one more draw."""
    total = mass.sum(axis=2) + 1e-300
    mass, steps = (
        mass / total[..., None],
        shortest(x[:, None] - proposal.centres[:, :, None], wraps),
    )
    mean, doubt = (mass[:, :, None] @ steps)[:, :, 0], (mass**2).sum(axis=2)[..., None, None] + 1e-6
    steps = steps - mean[:, :, None]
    covariances = (steps.mT * mass[:, :, None]) @ steps + doubt * proposal.covariances
    return Mixture(total, proposal.centres + mean, (covariances + covariances.mT) / 2)


def _along(target: Target, runs: np.ndarray, x: np.ndarray, weights: np.ndarray) -> Mixture:
    """Proposals at draws from the posterior so far, each shaped by the curvature where it lies."""
    flattened = weights**0.7 / (weights**0.7).sum(axis=1, keepdims=True)
    marks = (np.arange(COMPONENTS) + 0.5) / COMPONENTS
    picks = (
        (np.cumsum(flattened, axis=1)[:, None] < marks[:, None])
        .sum(axis=2)
        .clip(max=x.shape[1] - 1)
    )
    centres = x[np.arange(len(runs))[:, None], picks]
    flat = centres.reshape(-1, x.shape[2])
    least = np.resize([4 * FLAT, SHORT], len(flat))[:, None]
    covariances = _laplace(flat, target.slope(runs.repeat(COMPONENTS), flat), target.wraps, least)
    return Mixture(
        np.ones(picks.shape) / COMPONENTS, centres, covariances.reshape(*centres.shape, -1)
    )


def _landed(target: Target, runs: np.ndarray) -> Mixture:
    """Proposals where many starts end, which finds the stretches of a ridge that no draw has."""
    probes = even_points(PROBES, len(target.wraps))
    starts = probes[np.argsort(-target.rough(runs, probes), axis=1)[:, :NEAREST]]
    x, slope = _climbed(target, runs, starts)
    covariances = _laplace(x, slope, target.wraps, SHORT).reshape(*starts.shape, -1)
    log = target.log_density(runs, centres := x.reshape(starts.shape)).clip(-1e250)
    return Mixture(normalised(log.T)[0].T, centres, covariances)


def draw(target: Target, runs: Int[np.ndarray, " R"]) -> Iterator[Draws]:
    """The runs whose peaks describe them, and then those that needed more draws."""
    proposal = peaks = _peaks(target, runs)
    wraps, count = target.wraps, DRAWS
    widths = np.sqrt(np.linalg.eigvalsh(peaks.covariances[:, 0]))
    ridge = (widths[:, -1] > OPEN) & (widths[:, -1] > RIDGE_RATIO * widths[:, 0])
    for round_ in range(ROUNDS + 2):
        x, weights, log, shares = weighed(target, runs, proposal, count)
        wanted = ENOUGH * count if round_ < 2 else 3 * FEWEST_EFFECTIVE
        done = (1 / (weights**2).sum(axis=1) > wanted) & ~(ridge & (round_ == 1))
        done |= round_ > ROUNDS
        squares, _ = peaks.distances(x, wraps)
        mass = np.einsum("rkn,rn->rk", squares == squares.min(axis=1, keepdims=True), weights)
        tried = np.concatenate([peaks.centres, x], axis=1)
        best = np.c_[target.log_density(runs, peaks.centres), log].argmax(axis=1)
        found = Draws(
            runs,
            x,
            weights,
            log,
            proposal,
            _matched(proposal, x, shares * weights[:, None], wraps),
            tried[np.arange(len(runs)), best],
            _separate(target, runs, peaks, mass),
            ridge,
        )
        if done.any():
            yield select(found, done)
        if done.all():
            return
        runs, ridge, peaks = runs[~done], ridge[~done], select(peaks, ~done)
        if not round_:  # a peak that an edge cuts off only needs its own moments
            proposal, count = select(found.shape, ~done), 2 * DRAWS
            continue
        count = MORE_DRAWS
        both = zip(_along(target, runs, x[~done], weights[~done]), _landed(target, runs))
        proposal = Mixture(*(np.concatenate(parts, axis=1) for parts in both))
        proposal = proposal._replace(weights=proposal.weights / 2)


def _separate(
    target: Target, runs: np.ndarray, peaks: Mixture, mass: Float[np.ndarray, "R K"]
) -> np.ndarray:
    """How many peaks hold probability, and have a valley between them and the first."""
    between = (
        peaks.centres[:, :1] + shortest(peaks.centres - peaks.centres[:, :1], target.wraps) / 2
    )
    if peaks.centres.shape[1] == 1:
        return np.ones(len(runs), int)
    valley = target.log_density(runs, between) < target.log_density(runs, peaks.centres) - 1
    return 1 + (valley & (mass > LEAST_PEAK) & (peaks.weights > 0)).sum(axis=1)


def select(tree: Tree, rows: np.ndarray) -> Tree:
    return jax.tree.map(lambda part: part[rows], tree)
