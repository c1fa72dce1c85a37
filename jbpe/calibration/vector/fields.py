"""Fit one setting's kernel: its means, and from their left-out residuals its noise and error."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri, fdtrc

from jbpe.calibration.groups import Groups
from jbpe.calibration.options import Options
from jbpe.calibration.signal import WILD
from jbpe.calibration.smooth.noise import FREEDOMS, tails
from jbpe.model.bases import Nystrom, Prior
from jbpe.model.features import FeatureMap
from jbpe.model.field import RARE
from jbpe.model.kernel_field import KernelField
from jbpe.model.regression import AT_LEAST, UNKNOWN, Curves, Problem
from jbpe.model.student import spread_rows
from jbpe.shapes import Points

SEPARATE_OUTCOMES = 24  # that each get weights of their own; more would cost a factorisation each
REPEATS = 2  # readings at a point, on average, from which their noise is told from its scatter
PROBED_POINTS = 200
SOFTENING = 0.2  # of a squared residual's mean, added so that its logarithm has no long tail
UNEVEN = 0.25  # the rms of log-weights above which the means are fitted again with them
FALSE_ALARM, MOST_BAD = 0.005, 0.2  # as in eq. (10)
BAD_FREEDOM = 30  # of the F distribution by which a bad point is judged: the noise is estimated too
EXCESS = 3.0  # σ, by which left-out residuals must exceed their variance to count as scatter


@dataclass(frozen=True)
class Fitted:
    field: KernelField
    bad: Bool[np.ndarray, " d"]
    leverage: Float[np.ndarray, " d"]  # of the curve that has most
    points: Points
    residual: Float[np.ndarray, "d J"]  # left out
    variance: Float[np.ndarray, "d J"]  # that the field expects of it
    precision: Float[np.ndarray, "groups d"]  # with which the means were fitted
    factor: Float[np.ndarray, " J"]

    @property
    def freedom(self) -> float:
        return float(self.leverage.sum())


class Smooth(NamedTuple):
    """Curves as weights on the kernel, and what each point's neighbours predict of it."""

    weights: Float[np.ndarray, "M J"]
    constant: Float[np.ndarray, " J"]
    fitted: Float[np.ndarray, "J d"]
    residual: Float[np.ndarray, "J d"]  # left out
    error: Float[np.ndarray, "J d"]  # the variance of the curve, were the point left out
    factor: Float[np.ndarray, " J"]  # s of eq. (2)
    leverage: Float[np.ndarray, "J d"]
    between: Float[
        np.ndarray, " J"
    ]  # the factor by which the error is greater off the scan's lines


def smoothed(problem: Problem, basis: Nystrom) -> Smooth:
    curves = Curves(problem, Prior.of(basis))
    weights, constant = curves.linear_form()
    spare, some = 1 - curves.leverage, spread_rows(len(problem.points), PROBED_POINTS)
    # A left-out point of a lattice has neighbours on its own lines; a later θ has none.
    x, steps = problem.points[some], [np.median(np.diff(np.unique(x))) for x in problem.points.T]
    apart = curves(x + np.where(x < 0.5, 0.3, -0.3) * steps).variance
    return Smooth(
        basis.mixing @ weights.T,
        constant,
        curves.fitted.mean,
        curves.residuals / spare,
        curves.fitted.variance / spare,
        curves.noise_factor,
        curves.leverage,
        np.exp(np.log(apart / (curves.fitted.variance / spare)[:, some]).mean(axis=1)).clip(1),
    )


def _bad(squares: Float[np.ndarray, " d"], size: int, options: Options) -> Bool[np.ndarray, " d"]:
    """Eq. (10), against the median point."""
    usual = max(np.median(squares) / chdtri(size, 0.5), 1)
    bad = fdtrc(size, BAD_FREEDOM, squares / usual / size) < FALSE_ALARM / len(squares)
    return bad & (options.bad_points and bad.mean() < MOST_BAD)


def _field(
    basis: Nystrom, means: Smooth, logs: Smooth, features: FeatureMap | None, freedom: float
) -> KernelField:
    weights, constant = np.c_[means.weights, logs.weights], np.r_[means.constant, logs.constant]
    return KernelField(basis.kernel, basis.centres, weights, constant, features, freedom, 1.0)


def of_counts(rows: Groups, basis: Nystrom, options: Options) -> Fitted:
    """Each frequency is a curve, and a first fit gives its points their binomial weights."""
    problem = rows.problem()
    usual = np.average(problem.values, axis=1, weights=problem.precision)[:, None]
    first, bad = smoothed(problem, basis), np.zeros(len(rows.points), bool)
    for _ in range(2):
        p = first.fitted.clip(RARE * usual, 1 - RARE * (1 - usual))
        noise = (p * (1 - p) + 1e-12) / problem.precision
        if len(p) > SEPARATE_OUTCOMES:
            precision = problem.precision[None] * (1e-9 + ~bad)
            means = smoothed(problem._replace(precision=precision[0]), basis)
        else:
            precision = (1e-9 + ~bad) / noise
            each = [
                smoothed(Problem(rows.points, y[None], own, AT_LEAST), basis)
                for y, own in zip(problem.values, precision)
            ]
            means = Smooth(
                np.hstack([s.weights for s in each]),
                *map(np.concatenate, zip(*(s[1:] for s in each))),
            )
        squares = means.residual**2 / (noise + means.error)
        common = (usual > 0)[:, 0]
        found = _bad((squares * (1 - p))[common].sum(axis=0), max(common.sum() - 1, 1), options)
        if bad.any() or not found.any():
            break
        first, bad = means, found
    excess = squares[:, ~bad].mean(axis=1) - 1
    excess *= (
        excess > EXCESS * squares[:, ~bad].std(axis=1) / np.sqrt((~bad).sum())
    ) & options.scatter
    # The frequencies sum to 1, so as independent errors they are those of p, not of p (1 - p).
    error = (means.error * means.between[:, None] + excess[:, None] * (noise + means.error)) / (
        1 - p
    )
    values = np.log([1 + 0 * error, error + 1e-30]).reshape(-1, len(bad))
    logs = smoothed(Problem(rows.points, values, 1e-9 + ~bad, UNKNOWN), basis)
    field, variance = _field(basis, means, logs, None, FREEDOMS[1]), noise / (1 - p) + error
    return Fitted(
        field,
        bad,
        means.leverage[means.leverage.sum(axis=1).argmax()],
        rows.points,
        means.residual.T,
        variance.T,
        precision,
        means.factor,
    )


def of_readings(rows: Groups, basis: Nystrom, features: FeatureMap, options: Options) -> Fitted:
    """Points are weighted by their own noise and their tails, and fitted again if those differ."""
    problem, (count, size) = rows.problem(), (len(rows.points), rows.values.shape[1])
    trust, bad = np.ones(count), np.zeros(count, bool)
    for last in (False, True):
        precision = problem.precision[None] * trust
        means = smoothed(problem._replace(precision=precision[0]), basis)
        noise = means.factor[:, None] / problem.precision
        squares = means.residual**2 / (noise + means.error * trust)
        bad = bad if last else _bad(squares.sum(axis=0), size, options)
        level = np.ones((size, count))
        if options.varying_noise:
            level = _levels(squares, rows.points, ~bad, basis)
        distance = (squares / level).sum(axis=0)
        freedom, factor = tails(distance[~bad], size, count)
        if not options.heavy_tails:
            freedom, factor = FREEDOMS[1], float(distance[~bad].mean() / size)
        weights = (freedom + size) / (freedom + distance / factor) / level.mean(axis=0)
        if last or (np.log(weights).std() < UNEVEN and not bad.any()):
            break
        trust = weights / weights.mean() * (1e-9 + ~bad)
    noise, error = (x * level * factor for x in (means.factor[:, None], means.error * trust))
    error = error * means.between[:, None]
    error = np.where(bad, np.median(error, axis=1, keepdims=True), error)
    if len(rows.group) >= REPEATS * count:
        within = rows.weight @ (rows.values - problem.values.T[rows.group]) ** 2
        within = (within / (len(rows.group) - count))[:, None] + 1e-30
        # What the points scatter by beyond that is shared by their readings, and stays.
        share = (within / means.factor[:, None]).clip(max=1) if options.scatter else 1.0
        error = error + (1 - share) * noise / problem.precision
        noise = noise * within / means.factor[:, None]
    logs = smoothed(
        Problem(rows.points, np.log(np.r_[noise, error] + 1e-30), 1e-9 + ~bad, UNKNOWN), basis
    )
    tame = (distance / factor)[~bad & (distance / factor < size * WILD**2)]
    field = replace(
        _field(basis, means, logs, features, freedom), averaged=float(tame.mean() / size)
    )
    noise, error = np.split(np.exp(logs.fitted), 2)
    variance = noise / problem.precision + error / means.between[:, None]
    return Fitted(
        field,
        bad,
        means.leverage[means.leverage.sum(axis=1).argmax()],
        rows.points,
        means.residual.T,
        variance.T,
        precision,
        means.factor,
    )


def _levels(
    squares: Float[np.ndarray, "J d"], points: Points, good: Bool[np.ndarray, " d"], basis: Nystrom
) -> Float[np.ndarray, "J d"]:
    """How the residuals' size follows θ: first for all features alike, then for each.

    Each point gets what the others predict of it, or the fit would flatter its own residuals.
    """
    level = np.ones((1, len(points)))
    for pooled in (True, False)[: len(squares)]:
        left = (squares / level).mean(axis=0, keepdims=True) if pooled else squares / level
        log = np.log(left + SOFTENING * np.median(left, axis=1, keepdims=True) + 1e-30)
        found = smoothed(Problem(points, log, 1e-9 + good, UNKNOWN), basis)
        level = level * np.exp(log - found.residual)
        tamed = (squares / level)[:, good]
        level = level * np.minimum(tamed, WILD**2 * np.median(tamed)).mean(axis=1, keepdims=True)
    return level
