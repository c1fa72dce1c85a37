"""Learn the few features of a reading that follow θ: eq. (18).

Each dictionary of functions is regressed onto smooth functions of θ. The scan's own readings get
their features from a regression that left them out; otherwise the error bars would shrink falsely.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from scipy.special import logsumexp

from jbpe.calibration.comparison import Leverage, wins
from jbpe.calibration.gp import pilot
from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.readout.sample import FEW_PARTS, Sample, count_levels
from jbpe.core.arrays import segment_sum, spread_rows
from jbpe.model.features import Expansion, FeatureMap, linear
from jbpe.model.regression import UNKNOWN, Problem
from jbpe.model.spline import product

MOST_FEATURES = 24  # each costs a curve
MOST_TARGETS = 64  # smooth functions of θ, onto which a dictionary is regressed
MOST_PRODUCTS = 1200  # of pairs of parts: all pairs of 48
MOST_PAIRED = 2000  # functions, whose pairs can still be listed
POOLINGS = (4, 16, 64)  # neighbouring parts that may be summed, as the pixels of an image
FEWEST_POOLED = 48  # parts, that pooling must leave
LEAST_NOISE = 1e-3  # of a part's spread, so that a noiseless one does not drown the others
SURELY_PREDICTED = 0.7  # a correlation that counts however few the readings are
USUAL_RANGE = (0.05, 0.95)  # as quantiles
OUTLIER_QUANTILE = 0.99  # of squared residuals, beyond which they do not widen a judged scale
# What the features are learned from; the curves then use every reading.
MOST_ROWS, MOST_VALUES, MOST_SQUARE = 60_000, 30_000_000, 3000
RIDGES = np.geomspace(1e-4, 1e3, 15)  # in units of what one noisy part adds to the Gram matrix
OUTLIER_SIGMAS = 8.0  # times the usual range: a value beyond it is cut off for the regression
JUDGED_ROWS = 5000  # on which dictionaries are compared
JUDGED_GRID = {1: 513, 2: 33}  # along an axis, by parameters
JUDGED_NU = 6  # of the Student likelihood by which dictionaries are compared
MOST_LEVERAGE = 0.999
KNOWN_BY_HEART = 0.75  # a visit's leverage, at which some mix of targets fits whatever they are
CLEAR_GAIN = 0.01  # nats a reading, by which a later dictionary must win


class Learned(NamedTuple):
    features: FeatureMap
    values: Float[np.ndarray, "N r"]  # of the scan's readings: white noise, the strongest first
    leverage: Leverage | None = None  # of a visit's readings together, beyond that of each alone


def learn_features(sample: Sample, *, only_linear: bool = False) -> Learned:
    """The dictionary under which left-out readings find their own θ best."""
    rows = spread_rows(len(sample.point), _affordable_rows(sample.parts.shape[1]))
    some = sample.select(rows)
    candidates = [
        regression
        for expansion in _dictionaries(some.parts)
        if (expansion.is_linear or not only_linear) and (regression := _regress(some, expansion))
    ]
    size = some.parts.shape[1]
    if not candidates:  # nothing follows θ, and any feature will show that
        strongest = np.eye(size, 1, -int(some.parts.std(axis=0).argmax()))
        plain = linear(Expansion(), some.parts.mean(axis=0), strongest)
        candidates = [_whitened(some, plain, plain(some.parts))]
    best = candidates[0]
    if len(candidates) > 1:
        best_score = _held_out_score(some, best)
        for candidate in candidates[1:]:
            if candidate.leverage and candidate.leverage.values.mean() > KNOWN_BY_HEART:
                continue
            score = _held_out_score(some, candidate)
            if wins(score - CLEAR_GAIN * min(1, score.mean()), best_score):
                best, best_score = candidate, score
    if len(rows) == len(sample.point):
        return best
    values = best.features(sample.parts)
    values[rows] = best.values
    return best._replace(values=values)


def _affordable_rows(parts: int) -> int:
    columns = parts + min(parts * (parts + 1) // 2, MOST_PRODUCTS)
    rows = min(MOST_ROWS, MOST_VALUES // columns)
    return max(min(rows, MOST_SQUARE) if columns > MOST_SQUARE else rows, 100)


def _dictionaries(parts: Shaped[np.ndarray, "N D"]) -> Iterator[Expansion]:
    """The simplest first."""
    size = parts.shape[1]
    levels = count_levels(parts)
    yield Expansion()
    if levels > 2:
        yield Expansion(levels)
    poolings = [1, *(p for p in POOLINGS if size >= p * FEWEST_POOLED)]
    yield from (Expansion(pooling=p) for p in poolings[1:])
    if size > 1 and not levels and (parts.sum(axis=1, dtype=float) > 0).all():
        yield from (
            Expansion(pooling=p, shares=True) for p in poolings[:: max(len(poolings) - 1, 1)]
        )
    if FEW_PARTS < size <= MOST_PRODUCTS:
        centre = Expansion(levels)(parts[spread_rows(len(parts), JUDGED_ROWS)]).mean(axis=0)
        each = max(levels - 1, 1)
        first, second = (
            np.triu_indices(len(centre)) if len(centre) <= MOST_PAIRED else np.zeros((2, 0), int)
        )
        lag = second // each - first // each
        # Neighbours alone are learned from far fewer readings than all pairs are.
        widest = np.searchsorted(np.cumsum(np.bincount(lag)), MOST_PRODUCTS, "right") - 1
        for reach in sorted({min(1, widest), widest} - {-1}):
            kept = (lag <= reach) & ((lag > 0) | (not levels))
            yield Expansion(levels, centre=centre, pairs=np.array([first[kept], second[kept]]))


def _series(sample: Sample, values: Float[np.ndarray, "N J"]) -> Float[np.ndarray, "N q"]:
    """Orthonormal smooth functions of θ over the rows: enough of them to follow `values`."""
    orders = pilot.choose_orders(sample.points, sample.means(values), sample.shots)
    columns = pilot.series(sample.points, orders[:MOST_TARGETS])
    root = np.sqrt(sample.shots)[:, None]
    columns = columns[:, -max(len(sample.point) // 2, 2) :]
    columns = columns - np.average(columns, axis=0, weights=sample.shots)
    return (pilot.orthonormal(root * columns) / root)[sample.point]


def _standardised(
    sample: Sample, expansion: Expansion
) -> tuple[Float[np.ndarray, "N E"], Float[np.ndarray, " E"], Float[np.ndarray, " E"]]:
    """The dictionary's values in units of their noise, with their centre and that unit."""
    x = expansion(sample.parts)
    some = x[spread_rows(len(x), min(JUDGED_ROWS, MOST_VALUES // 10 // x.shape[1] + 50))]
    low, high = np.quantile(some, USUAL_RANGE, axis=0)
    room = np.where(high > low, OUTLIER_SIGMAS * (high - low), np.inf)
    np.clip(x, low - room, high + room, out=x)
    centre = x.mean(axis=0)
    x -= centre
    # Neighbouring rows have nearly one θ, so their difference is nearly all noise.
    squares = np.einsum("ne,ne->e", x, x)
    noise = np.sqrt(np.maximum(squares - np.einsum("ne,ne->e", x[1:], x[:-1]), 0) / len(x))
    varies = squares > len(x) * (1e-12 * centre) ** 2
    noise = np.where(varies, np.maximum(noise, LEAST_NOISE * np.sqrt(squares / len(x))), np.inf)
    x /= noise
    return x, centre, noise


def _regress(sample: Sample, expansion: Expansion) -> Learned | None:
    """Ridge regression, whose leave-one-out predictions are (H t - h t) / (1 - h)."""
    x, centre, noise = _standardised(sample, expansion)
    count, size = x.shape
    if not np.isfinite(noise).any():
        return None
    if np.isfinite(noise).sum() <= FEW_PARTS:
        kept = np.flatnonzero(np.isfinite(noise))
        matrix = (np.arange(size)[:, None] == kept) / noise[:, None]
        features = linear(expansion, centre, matrix)
        return _whitened(sample, features, features(sample.parts), x[:, kept])
    powers, vectors = np.linalg.eigh(x.T @ x if size < count else x @ x.T)
    kept = powers > 1e-10 * powers[-1]
    powers, vectors = powers[kept], vectors[:, kept]
    components = x @ (vectors / np.sqrt(powers)) if size < count else vectors
    leading = slice(-min(len(powers), 4 * MOST_TARGETS), None)
    targets = _series(sample, components[:, leading])
    overlap, squares = components.T @ targets, components**2
    most_information = 0.0
    values = None
    weights = None
    shared = np.zeros(len(sample.points))
    visit = sample.visit
    first = np.flatnonzero(np.diff(visit, prepend=-1))
    sizes = np.bincount(visit)
    together = np.add.reduceat(components, first) ** 2 / sizes[:, None]
    for ridge in RIDGES * max(count, size):
        shrinking = powers / (powers + ridge)
        leverage = np.minimum(squares @ shrinking + 1 / count, 1 - 1e-9)[:, None]
        fitted = components @ (shrinking[:, None] * overlap)
        predicted = (fitted - leverage * targets) / (1 - leverage)
        directions, information = _predictable(targets, predicted)
        if information > most_information:
            most_information, values = information, predicted @ directions
            of_visit = (together @ shrinking + sizes / count)[visit, None]
            shared = sample.means((of_visit - leverage) / (1 - leverage))[0].clip(0, MOST_LEVERAGE)
            weights = overlap @ directions / (powers + ridge)[:, None]
    if values is None or weights is None:
        return None
    features = linear(expansion, centre, x.T @ (components @ weights) / noise[:, None])
    return _whitened(sample, features, values)._replace(leverage=Leverage(sample.points, shared))


def _predictable(
    targets: Float[np.ndarray, "N q"], predicted: Float[np.ndarray, "N q"]
) -> tuple[Float[np.ndarray, "q r"], float]:
    """The mixes of targets that are predicted better than chance, and Σ -log(1 - ρ²) of those."""
    agreement = targets.T @ predicted
    covariances, directions = np.linalg.eigh((agreement + agreement.T) / 2)
    correlation = covariances / (np.linalg.norm(predicted @ directions, axis=0) + 1e-300)
    # The best of q chance correlations reaches about 2 √(q / N).
    chance = min((2 * np.sqrt(len(directions)) + 2) / np.sqrt(len(targets)), SURELY_PREDICTED)
    kept = np.argsort(-correlation)[: min((correlation > chance).sum(), MOST_FEATURES)]
    explained = np.minimum(correlation[kept] ** 2, 1 - 1e-12)
    return directions[:, kept], float(-np.log1p(-explained).sum())


def _whitened(
    sample: Sample,
    features: FeatureMap,
    values: Float[np.ndarray, "N r"],
    winsorised: Float[np.ndarray, "N r"] | None = None,
) -> Learned:
    """Rotate so that the noise is white, and the features follow θ in falling order."""
    winsorised = values - values.mean(axis=0) if winsorised is None else winsorised
    series = _series(sample, winsorised / (winsorised.std(axis=0) + 1e-300))
    signal = series.T @ winsorised
    residual = winsorised - series @ signal
    total = winsorised.T @ winsorised
    powers, axes = np.linalg.eigh(total)
    kept = powers > 1e-12 * powers[-1]  # a part that is the sum of others adds nothing
    matrix = axes[:, kept] / np.sqrt(powers[kept])
    noise, axes = np.linalg.eigh((residual @ matrix).T @ (residual @ matrix))
    matrix = matrix @ axes / np.sqrt(np.maximum(noise, 1e-10) / len(values))
    matrix *= np.sign(matrix[abs(matrix).argmax(axis=0), np.arange(matrix.shape[1])])
    return Learned(features.then(matrix), values @ matrix)


def _held_out_score(sample: Sample, learned: Learned) -> Float[np.ndarray, " rows"]:
    """log P(own θ | reading) for some readings, under quick curves that left each one out."""
    values = learned.values
    problem = Problem(sample.points, sample.means(values), sample.shots, UNKNOWN)
    curves = fit_curves(problem, sample.wraps, sample.options, shared=True)[1]
    rows = spread_rows(len(values), JUDGED_ROWS)
    point, parameters = sample.point[rows], len(sample.wraps)
    expected = curves.fitted.mean.T[point]
    residual = (values[rows] - expected) / (1 - (curves.leverage / sample.shots).T[point])
    if learned.leverage:  # features that can single a visit out hide what its readings share
        visit, h = sample.visit, learned.leverage.values[point, None]
        left = values - curves.fitted.mean.T[sample.point]
        shared = segment_sum(left, visit, int(visit[-1]) + 1) / np.bincount(visit)[:, None]
        residual += h / (1 - h) * shared[visit[rows]]
    scale = np.sqrt(
        np.mean(np.minimum(residual**2, np.quantile(residual**2, OUTLIER_QUANTILE, axis=0)), axis=0)
    )
    z = (expected + residual) / (scale + 1e-300)
    grid = product([np.linspace(0, 1, JUDGED_GRID[parameters])] * parameters)
    path = curves.mean(grid).T / (scale + 1e-300)
    squares = (z**2).sum(axis=1)[:, None] - 2 * z @ path.T + (path**2).sum(axis=1)
    squares = np.c_[((residual / (scale + 1e-300)) ** 2).sum(axis=1), squares.clip(0)]
    log = -(JUDGED_NU + z.shape[1]) / 2 * np.log1p(squares / JUDGED_NU)
    return log[:, 0] - logsumexp(log, axis=1) + np.log(log.shape[1])
