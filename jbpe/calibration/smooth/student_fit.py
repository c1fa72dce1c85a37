"""Choose the smoothness of μ(θ) and σ(θ), and the tails ν of eq. (12), while reweighting."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.gp.search import STRAIGHT, Choice, Priors, fit_curves
from jbpe.calibration.readout.sample import Sample
from jbpe.calibration.smooth import noise
from jbpe.model import student
from jbpe.model.bases import Prior
from jbpe.model.formula import Observations
from jbpe.model.likelihoods import MOST_CORRELATED
from jbpe.model.regression import AT_LEAST, UNKNOWN, Curves, Problem

FEWEST_ROUNDS, MOST_ROUNDS = 3, 12  # of reweighting; the last one searches the smoothness again
SETTLED = 0.05  # the rms step of log σ² at which the rounds end; what is left is far less
VARIANCE_ROUND = 2  # σ may follow θ only once wild readings have lost their weight
REPEATS_TO_SEE_SCATTER = 3  # readings at a point


class StudentFit(NamedTuple):
    curves: list[Curves]  # of each feature's mean
    observations: Observations
    log_variance: noise.Found
    one_shot: Float[np.ndarray, "r d"]  # σ² of a usual reading
    correlation: noise.Found
    freedom: float  # ν
    standard: Float[np.ndarray, "N r"]  # residuals over σ
    noise_factor: Float[np.ndarray, " r"]  # s of eq. (2)
    informative: Bool[np.ndarray, " r"]  # its mean or its noise follows θ
    common: Prior  # the best for all means together
    warp_cost: float


def is_repeated(sample: Sample) -> bool:
    """Only then can scatter between points be told from the noise of a reading."""
    return bool(np.median(sample.shots) >= REPEATS_TO_SEE_SCATTER)


def fit_student(sample: Sample, z: Float[np.ndarray, "N r"]) -> StudentFit:
    rows, size, options = sample.rows, z.shape[1], sample.options
    kind = AT_LEAST if is_repeated(sample) else UNKNOWN
    calm = student.tamed(rows, z)
    start = Problem(sample.points, rows.sums(calm / rows.stated) / rows.worth, rows.worth, UNKNOWN)
    priors, first, choice = fit_curves(start, sample.wraps, options)
    informative = first.log_evidence - first.log_evidence_of_trend > noise.CLEAR_EVIDENCE
    mean, leverage = first.fitted.mean, first.leverage
    variance, floor = student.first_variance(rows, calm, mean)
    log_variance = noise.constant(sample, np.log(variance[:, 0]))
    warp_cost = max(float(priors.warpings[choice.priors[0].warp].cost), 0.0)
    del calm

    for number in range(1, MOST_ROUNDS + 1):
        residual = z - rows.spread(mean)
        squares = student.squared_residuals(rows, residual, leverage, floor, warp_cost)
        distance = (squares / rows.spread(variance)).sum(axis=1)
        freedom, factor = noise.tails(distance, size, float(rows.spare(leverage)))
        if sample.is_string or not options.heavy_tails:  # no letter is wild; a rare one is evidence
            freedom, factor = noise.FREEDOMS[1], 1.0
        weight = student.tail_weights(distance / factor, freedom, size)
        squares *= weight
        if (number == VARIANCE_ROUND and options.varying_noise) or log_variance.follows.any():
            log_variance = noise.log_variances(sample, rows, squares, log_variance)
        else:
            log_variance = noise.constant(sample, np.log(squares.mean(axis=0)))
        before, variance = variance, np.exp(log_variance(sample.points).mean)
        # A σ that follows θ passes for heavy tails at first, so σ and ν must settle together.
        steps = np.log(variance / before)[log_variance.follows]
        settled = bool((np.mean(steps**2, axis=1) < SETTLED**2).all())
        last = number == MOST_ROUNDS or (number >= FEWEST_ROUNDS and settled)
        del squares, distance

        working, precision = student.working_means(rows, mean, residual * weight, variance, freedom)
        searched = informative & (np.arange(size) < MOST_CORRELATED) & last
        problems = [Problem(sample.points, working[[j]], precision[j], kind) for j in range(size)]
        curves = [_curve(problems[j], priors, choice, j, bool(searched[j])) for j in range(size)]
        mean = np.concatenate([curve.fitted.mean for curve in curves])
        leverage = np.concatenate([curve.leverage for curve in curves])
        if last:
            break

    residual /= rows.spread(np.sqrt(variance))
    residual /= np.sqrt(rows.stated)
    noise_factor = np.concatenate([curve.noise_factor for curve in curves])
    precision /= noise_factor[:, None]
    return StudentFit(
        curves,
        Observations(sample.points, working, precision, precision, mean, leverage, rows.shots),
        log_variance,
        variance,
        noise.correlations(sample, student.mean_products(rows, residual * np.sqrt(weight))),
        freedom,
        residual,
        noise_factor,
        informative | log_variance.follows,
        Prior.of(priors.basis(choice.priors[0])),
        warp_cost,
    )


def _curve(problem: Problem, priors: Priors, choice: Choice, feature: int, search: bool) -> Curves:
    """Under the priors that the first fit chose for this feature, or those near them."""
    used = np.flatnonzero(np.isfinite(choice.log_weight[:, feature]))
    start = [choice.priors[i] for i in used]
    if search:
        straight = priors.options.straight and not priors.wraps.any()
        return priors.curves(problem, start + [STRAIGHT] * straight)[0]
    return Curves(problem, priors.prior(Choice(start, choice.log_weight[used, feature])))
