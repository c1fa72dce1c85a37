"""Choose the smoothness of μ(θ) and σ(θ), and the tails ν of eq. (19), while reweighting."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.gp.search import Choice, Priors, fit_curves
from jbpe.calibration.readout.sample import Sample
from jbpe.calibration.smooth import noise
from jbpe.calibration.smooth.schedule import Searching
from jbpe.core.arrays import Scalar
from jbpe.core.tails import NU_RANGE, tails_about_curves
from jbpe.model import student
from jbpe.model.bases import Prior
from jbpe.model.fitting import Working, fit
from jbpe.model.formula import ScanPoints
from jbpe.model.likelihoods import MOST_CORRELATED
from jbpe.model.regression import AT_LEAST, UNKNOWN, Curves, Problem

FEWEST_ROUNDS, MOST_ROUNDS = 3, 12  # of reweighting; the last one searches the smoothness again
SETTLED = 0.05  # the rms step of log σ² at which the rounds end; what is left is far less
VARIANCE_ROUND = 1  # σ may follow θ only once outlying readings have lost their weight
REPEATS_FOR_OVERDISPERSION = 3  # readings at a point


class StudentFit(NamedTuple):
    curves: list[Curves]  # of each feature's mean
    observations: ScanPoints
    log_variance: noise.NoiseFit
    one_shot: Float[np.ndarray, "r d"]  # σ² of a usual reading
    correlation: noise.NoiseFit
    nu: float  # ν
    standard: Float[np.ndarray, "N r"]  # residuals over σ
    noise_factor: Float[np.ndarray, " r"]  # s of eq. (6)
    informative: Bool[np.ndarray, " r"]  # its mean or its noise follows θ
    common: Prior  # the best for all means together
    warp_cost: float


def is_repeated(sample: Sample) -> bool:
    """Only then can scatter between points be told from the noise of a reading."""
    return bool(np.median(sample.shots) >= REPEATS_FOR_OVERDISPERSION)


class _StudentSchedule(Searching):
    """Each round also chooses the tails and the noise; the last one, each mean's smoothness."""

    def __init__(self, sample: Sample, trimmed: Float[np.ndarray, "N r"]) -> None:
        self.sample = sample
        self.rows = sample.rows
        self.size = trimmed.shape[1]
        rows = self.rows
        means = rows.sums(trimmed / rows.stated) / rows.effective_shots
        start = Problem(sample.points, means, rows.effective_shots, UNKNOWN)
        self.priors, first, self.choice = fit_curves(start, sample.wraps, sample.options)
        self.informative = first.log_evidence - first.log_evidence_of_trend > noise.CLEAR_EVIDENCE
        variance, self.floor = student.first_variance(rows, trimmed, first.fitted.mean)
        self.start = student.Settling(first.fitted.mean, first.leverage, variance)
        self.log_variance = noise.constant(sample, np.log(variance[:, 0]))
        self.warp_cost = max(float(self.priors.warpings[self.choice.priors[0].warp].cost), 0.0)
        self.is_settled = False

    def tails(self, distance: Float[np.ndarray, " N"], residual_dof: Scalar) -> tuple[float, float]:
        if self.sample.is_string or self.sample.is_gaussian:
            return NU_RANGE[1], 1.0  # no letter is outlying; a rare one is evidence
        return tails_about_curves(distance, self.size, float(residual_dof))

    def variance(
        self, weighed: student.StudentWeights, before: Float[np.ndarray, "r d"]
    ) -> Float[np.ndarray, "r d"]:
        sample, noise_fit = self.sample, self.log_variance
        if self.number == VARIANCE_ROUND or noise_fit.follows.any():
            noise_fit = noise.log_variances(sample, self.rows, weighed.squares, noise_fit)
        else:
            noise_fit = noise.constant(sample, np.log(weighed.squares.mean(axis=0)))
        self.log_variance, variance = noise_fit, np.exp(noise_fit(sample.points).mean)
        # A σ that follows θ passes for heavy tails at first, so σ and ν must settle together.
        steps = np.log(variance / before)[noise_fit.follows]
        self.is_settled = bool((np.mean(steps**2, axis=1) < SETTLED**2).all())
        if self.is_done:
            self.weighed = weighed
        return variance

    @property
    def is_done(self) -> bool:
        rounds = self.number + 1
        return rounds == MOST_ROUNDS or (rounds >= FEWEST_ROUNDS and self.is_settled)

    def chosen_curves(self, working: Working) -> list[Curves]:
        kind = AT_LEAST if is_repeated(self.sample) else UNKNOWN
        searched = self.informative & (np.arange(self.size) < MOST_CORRELATED) & self.is_done
        problems = (Problem(self.sample.points, y[None], w, kind) for y, w in zip(*working))
        return [
            _curve(problem, self.priors, self.choice, j, bool(searched[j]))
            for j, problem in enumerate(problems)
        ]


def fit_student(sample: Sample, z: Float[np.ndarray, "N r"]) -> StudentFit:
    search = _StudentSchedule(sample, student.winsorised(sample.rows, z))
    rows, choices = search.rows, (search.tails, search.variance)
    likelihood = student.StudentLikelihood(rows, z, search.floor, search.warp_cost, *choices)
    mean, leverage, variance = fit(likelihood, search.start, search)

    residual, weight, _, nu = search.weighed
    residual /= rows.spread(np.sqrt(variance))
    residual /= np.sqrt(rows.stated)
    noise_factor = np.concatenate([curve.noise_factor for curve in search.curves])
    values, precision = search.working.values, search.working.precision / noise_factor[:, None]
    return StudentFit(
        search.curves,
        ScanPoints(sample.points, values, precision, precision, mean, leverage, rows.shots),
        search.log_variance,
        variance,
        noise.correlations(sample, student.mean_products(rows, residual * np.sqrt(weight))),
        float(nu),
        residual,
        noise_factor,
        search.informative | search.log_variance.follows,
        Prior.of(search.priors.basis(search.choice.priors[0])),
        search.warp_cost,
    )


def _curve(problem: Problem, priors: Priors, choice: Choice, feature: int, search: bool) -> Curves:
    """Under the priors that the first fit chose for this feature, or those near them."""
    used = np.flatnonzero(np.isfinite(choice.log_weight[:, feature]))
    start = [choice.priors[i] for i in used]
    if search:
        return priors.curves(problem, start)[0]
    return Curves(problem, priors.prior(Choice(start, choice.log_weight[used, feature])))
