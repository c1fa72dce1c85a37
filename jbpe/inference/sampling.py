"""Importance sampling around the peaks of a posterior: eq. (25).

A few draws from the whole range make the proposal a defensive mixture (Hesterberg 1995).
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from jaxtyping import Float, Int
from scipy.special import fdtri, gammaln

from jbpe.core.arrays import normalised
from jbpe.grid import FLAT
from jbpe.inference.peaks import SHORT, find_peaks, landed, laplace
from jbpe.inference.quadratic import fit_quadratics
from jbpe.inference.target import (
    NOTHING,
    Draws,
    Mixture,
    Target,
    even_directions,
    even_points,
    select,
    shortest,
    within_range,
)
from jbpe.shapes import Wraps

NU = 5  # of the proposals, whose tails must be heavier than the posterior's
DRAWS, ENOUGH = 256, 0.5  # at first; and the effective share of them that ends the search
MORE_DRAWS, COMPONENTS, ROUNDS = 2048, 32, 3  # for a ridge, an edge or a broad posterior
WEIGHED_AT_ONCE = 32  # runs; each may hold draws x components x parameters values
FEWEST_EFFECTIVE = 100
FLATTENING = 0.7  # a power on the weights, so that proposals reach the posterior's flanks too
EVERYWHERE = 16  # one draw in so many comes from the whole range
LEAST_PEAK = 0.01  # of the probability
OPEN, RIDGE_RATIO = 0.05, 8  # a ridge is this share of the range long, and so many widths


@cache
def _student(count: int, size: int) -> Float[np.ndarray, "count size"]:
    directions, quantiles = even_directions(count, size)
    return directions * np.sqrt(size * fdtri(size, NU, quantiles))[:, None]


def weighed(
    target: Target, runs: np.ndarray, proposal: Mixture, count: int
) -> tuple[
    Float[np.ndarray, "R n P"], Float[np.ndarray, "R n"], Float[np.ndarray, "R n"], np.ndarray
]:
    """Draws, their weights and log-densities, and each component's share of each (R, K, n).

    They come in opposite pairs from an even sequence, so a Gaussian's mean comes out exact.
    """
    wraps = target.wraps
    size = len(target.wraps)
    flat = count // EVERYWHERE
    steps = _student((count - flat) // 2, size)
    rows = np.arange(len(runs))[:, None]
    shares = np.sqrt(proposal.weights) / np.sqrt(proposal.weights).sum(axis=1, keepdims=True)
    edges = np.rint(np.cumsum(shares, axis=1) * len(steps))
    component = (np.arange(len(steps))[:, None] >= edges[:, None]).sum(axis=2)
    steps = (np.linalg.cholesky(proposal.covariances)[rows, component] @ steps[..., None])[..., 0]
    centres = proposal.centres[rows, component]
    anywhere = even_points(flat, size) + 0 * steps[:, :1]
    x = np.concatenate([centres + steps, centres - steps, anywhere], axis=1)
    turned = np.tile((wraps & (abs(steps) > 0.5)).any(axis=2), 2)
    inside = (wraps | (abs(x - 0.5) <= 0.5)).all(axis=2) & ~np.pad(turned, ((0, 0), (0, flat)))
    x = within_range(x, wraps)

    squares, height = proposal._replace(weights=2 * np.diff(edges, prepend=0)).distances(x, wraps)
    scale = gammaln((NU + size) / 2) - gammaln(NU / 2) - size / 2 * np.log(NU * np.pi)
    each = np.exp(height + scale - (NU + size) / 2 * np.log1p(squares / NU)) + NOTHING
    log = np.where(inside, target.log_density(runs, x), -np.inf)
    weights = normalised((log.clip(-1e250) - np.log(each.sum(axis=1) + flat)).T)[0].T
    return x, weights * (weights > NOTHING), log, each / each.sum(axis=1, keepdims=True)


def _matched(
    proposal: Mixture, x: np.ndarray, mass: Float[np.ndarray, "R K n"], wraps: Wraps
) -> Mixture:
    """One step of expectation and maximisation. The old covariance counts as one more draw."""
    total = mass.sum(axis=2) + 1e-300
    mass = mass / total[..., None]
    steps = shortest(x[:, None] - proposal.centres[:, :, None], wraps)
    mean = (mass[:, :, None] @ steps)[:, :, 0]
    one_draw = (mass**2).sum(axis=2)[..., None, None] + 1e-6
    steps = steps - mean[:, :, None]
    covariances = (steps.mT * mass[:, :, None]) @ steps + one_draw * proposal.covariances
    return Mixture(total, proposal.centres + mean, (covariances + covariances.mT) / 2)


def _along(target: Target, runs: np.ndarray, x: np.ndarray, weights: np.ndarray) -> Mixture:
    """Proposals at draws from the posterior so far, each shaped by the curvature where it lies."""
    flattened = weights**FLATTENING / (weights**FLATTENING).sum(axis=1, keepdims=True)
    marks = (np.arange(COMPONENTS) + 0.5) / COMPONENTS
    below = np.cumsum(flattened, axis=1)[:, None] < marks[:, None]
    picks = below.sum(axis=2).clip(max=x.shape[1] - 1)
    centres = x[np.arange(len(runs))[:, None], picks]
    flat = centres.reshape(-1, x.shape[2])
    least = np.resize([4 * FLAT, SHORT], len(flat))[:, None]
    covariances = laplace(flat, target.slope(runs.repeat(COMPONENTS), flat), target.wraps, least)
    return Mixture(
        np.ones(picks.shape) / COMPONENTS, centres, covariances.reshape(*centres.shape, -1)
    )


def draw(target: Target, runs: Int[np.ndarray, " R"]) -> Iterator[Draws]:
    """A peak that proves Gaussian needs no further look at the model."""
    peaks = find_peaks(target, runs)
    quadratics, is_gaussian = fit_quadratics(target, runs, peaks)
    if is_gaussian.any():
        yield select(quadratics, is_gaussian).draws(runs[is_gaussian], target.wraps, DRAWS)
    others = np.flatnonzero(~is_gaussian)
    for first in range(0, len(others), WEIGHED_AT_ONCE):
        some = others[first : first + WEIGHED_AT_ONCE]
        yield from _weighed_until_enough(target, runs[some], select(peaks, some))


def _weighed_until_enough(
    target: Target, runs: Int[np.ndarray, " R"], peaks: Mixture
) -> Iterator[Draws]:
    """The runs whose peaks describe them, and then those that needed more draws."""
    proposal, wraps, count = peaks, target.wraps, DRAWS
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
        draws = Draws(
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
            yield select(draws, done)
        if done.all():
            return
        runs = runs[~done]
        ridge = ridge[~done]
        peaks = select(peaks, ~done)
        if not round_:  # a peak that an edge cuts off only needs its own moments
            proposal, count = select(draws.shape, ~done), 2 * DRAWS
            continue
        count = MORE_DRAWS
        both = zip(_along(target, runs, x[~done], weights[~done]), landed(target, runs))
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
