"""Fit the mean μ(θ), the scale σ(θ) and the tails ν of eq. (12), by reweighting."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import median_filter

from jbpe.calibration.gp.regression import Curves, Noise, Problem
from jbpe.calibration.gp.search import Choice, Priors, fit_curves
from jbpe.calibration.readout.sample import ROWS_FOR_QUANTILES, Sample, spread_rows
from jbpe.calibration.smooth import noise
from jbpe.calibration.smooth.response import Observations

FEWEST_ROUNDS, MOST_ROUNDS = 3, 12  # of reweighting; the last one searches the smoothness again
SETTLED = 0.05  # the rms step of log σ² at which the rounds end; what is left is far less
VARIANCE_ROUND = 2  # σ may follow θ only once wild readings have lost their weight
REPEATS_TO_SEE_SCATTER = 3  # readings at a point
WILD = 8.0  # scales: a residual counts for no more, at the start and towards a bad point
LEAST_NOISE = 1e-6  # of a feature's spread: a noiseless scan still needs a width
LEAST_SPARE = 2  # degrees of freedom that count as left for the noise, however close the fit
MEDIAN_ROWS = 5  # of the running median, which so withstands two wild readings in a row
USUAL_QUANTILE = 0.8  # of the steps between readings: most of them, but no wild one
WILD_SHARE = 0.005  # of a large scan, at each end


class StudentFit(NamedTuple):
    curves: list[Curves]  # of each feature's mean
    observations: Observations
    log_variance: noise.Varying
    one_shot: Float[np.ndarray, "r d"]  # σ² of a usual reading
    correlation: noise.Varying
    freedom: float  # ν
    standard: Float[np.ndarray, "N r"]  # residuals over σ
    noise_factor: Float[np.ndarray, " r"]  # s of eq. (2)
    informative: Bool[np.ndarray, " r"]  # its mean or its noise follows θ


def is_repeated(sample: Sample) -> bool:
    """Only then can scatter between points be told from the noise of a reading."""
    return bool(np.median(sample.shots) >= REPEATS_TO_SEE_SCATTER)


def spare_freedom(readings: int, leverage: Float[np.ndarray, "r d"]) -> float:
    return float(max(readings - leverage.sum(axis=1).max(), LEAST_SPARE))


def fit_student(sample: Sample, z: Float[np.ndarray, "N r"]) -> StudentFit:
    """Fisher scoring. With Q = Σ (z - μ)² / σ², a reading has the weight u = (ν + r) / (ν + Q):

    σ² = ⟨u (z - μ)²⟩,   y = μ + ⟨u (z - μ)⟩ / κ,   W = n κ / σ²,   κ = (ν + r) / (ν + r + 2)

    and eq. (2) turns y into the next μ. Arrays of N rows are changed in place, or dropped early:
    of 10⁷ readings, each takes 160 MB.
    """
    shots, size = sample.shots, z.shape[1]
    # A reading's variance over the usual one, as far as the lab has stated it.
    stated = np.ones(1) if sample.errors is None else sample.errors / np.median(sample.errors)
    stated = stated[:, None] ** 2
    worth = sample.means(np.broadcast_to(1 / stated, (len(z), 1)))[0] * shots
    kind = Noise.AT_LEAST if is_repeated(sample) else Noise.UNKNOWN

    tamed = _tamed(sample, z)
    working = sample.means(tamed / stated) * shots / worth
    start = Problem(sample.points, working, worth, Noise.UNKNOWN)
    priors, first, choice = fit_curves(start, sample.wraps, sample.options)
    informative = first.log_evidence - first.log_evidence_of_trend > noise.CLEAR_EVIDENCE
    mean, leverage = first.fitted.mean, first.leverage
    floor = (LEAST_NOISE * tamed.std(axis=0)) ** 2 + 1e-200
    usual = np.mean((tamed - mean.T[sample.point]) ** 2 / stated, axis=0) + floor
    variance = np.repeat(usual[:, None], len(shots), axis=1)
    log_variance = noise.Varying(np.log(usual), {})
    del tamed

    for number in range(1, MOST_ROUNDS + 1):
        residual = z - mean.T[sample.point]
        squares = residual**2
        squares /= (1 - leverage / shots).T[sample.point]
        squares /= stated
        squares += floor
        # A warp that was drawn from the readings has fitted some of their noise too.
        spare = spare_freedom(len(z), leverage)
        squares *= spare / max(spare - priors.warpings[choice.priors[0].warp].cost, spare / 2)

        distance = (squares / variance.T[sample.point]).sum(axis=1)
        freedom, factor = noise.tails(distance, size, spare)
        if (
            sample.is_string or not sample.options.heavy_tails
        ):  # no letter is wild, and a rare string is evidence
            freedom, factor = noise.FREEDOMS[1], 1.0
        weight = ((freedom + size) / (freedom + distance / factor))[:, None]
        squares *= weight
        if (number == VARIANCE_ROUND and sample.options.varying_noise) or log_variance.curves:
            log_variance = noise.log_variances(sample, squares, log_variance)
        else:
            log_variance = noise.Varying(np.log(squares.mean(axis=0)), {})
        before, variance = variance, np.exp(log_variance.at_points(len(shots)))
        # A σ that follows θ passes for heavy tails at first, so σ and ν must settle together.
        steps = np.log(variance / before)[list(log_variance.curves)]
        settled = bool((np.mean(steps**2, axis=1) < SETTLED**2).all())
        last = number == MOST_ROUNDS or (number >= FEWEST_ROUNDS and settled)
        del squares, distance

        kappa = (freedom + size) / (freedom + size + 2)
        working = mean + sample.means(residual * (weight / stated)) * shots / worth / kappa
        precision = kappa * worth / variance
        searched = informative & (np.arange(size) < noise.MOST_CORRELATED) & last
        problems = [Problem(sample.points, working[[j]], precision[j], kind) for j in range(size)]
        curves = [_curve(problems[j], priors, choice, j, bool(searched[j])) for j in range(size)]
        mean = np.concatenate([curve.fitted.mean for curve in curves])
        leverage = np.concatenate([curve.leverage for curve in curves])
        if last:
            break

    residual /= np.sqrt(variance).T[sample.point]
    residual /= np.sqrt(stated)
    informative[list(log_variance.curves)] = True
    noise_factor = np.concatenate([curve.noise_factor for curve in curves])
    precision /= noise_factor[:, None]
    return StudentFit(
        curves,
        Observations(sample.points, working, precision, mean, leverage, shots),
        log_variance,
        variance,
        noise.correlations(sample, residual * np.sqrt(weight)),
        freedom,
        residual,
        noise_factor,
        informative,
    )


def _curve(problem: Problem, priors: Priors, choice: Choice, feature: int, search: bool) -> Curves:
    """Under the priors that the first fit chose for this feature, or those near them."""
    used = np.flatnonzero(np.isfinite(choice.log_weight[:, feature]))
    start = [choice.priors[i] for i in used]
    if search:
        return priors.curves(problem, start)[0]
    return Curves(problem, [priors.basis(p) for p in start], choice.log_weight[used, feature])


def _tamed(sample: Sample, z: Float[np.ndarray, "N r"]) -> Float[np.ndarray, "N r"]:
    """Values drawn in towards a running median, so that a wild one cannot steer the first fit."""
    if len(z) > ROWS_FOR_QUANTILES:
        some = z[spread_rows(len(z), ROWS_FOR_QUANTILES)]
        low, high = np.quantile(some, [WILD_SHARE, 1 - WILD_SHARE], axis=0)
        return np.clip(z, low - (high - low) / 2, high + (high - low) / 2)
    if len(sample.wraps) > 1 and len(z) < MEDIAN_ROWS * len(sample.points):
        return z  # rows in turn are not neighbours in θ
    centre = median_filter(z, size=(MEDIAN_ROWS, 1), mode="mirror")
    # Where the signal outruns the noise, the median is the value itself; steps then set the room.
    steps = [abs(z - centre)[1:], abs(np.diff(z, axis=0)) / 2]
    room = WILD * np.quantile(steps, USUAL_QUANTILE, axis=1).max(axis=0)
    return np.where(room > 0, np.clip(z, centre - room, centre + room), z)
