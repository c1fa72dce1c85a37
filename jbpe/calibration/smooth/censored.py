"""Choose the curves, the noise and the tails of readings behind a detector: eq. (21) and (22)."""

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.comparison import BEYOND_MEANS
from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.readout.sample import Sample
from jbpe.calibration.smooth import noise
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.calibration.smooth.schedule import Searching
from jbpe.calibration.smooth.student_fit import StudentFit, is_repeated
from jbpe.core.arrays import shared_fields, spread_rows
from jbpe.core.tails import NU_RANGE, ROWS_FOR_QUANTILES, USUAL_NU
from jbpe.model import propagation
from jbpe.model.censored import Censoring
from jbpe.model.detector import Detector, Intervals, log_probability, student_score
from jbpe.model.features import FeatureMap
from jbpe.model.fitting import Fitted, Working, fit
from jbpe.model.formula import ScanPoints
from jbpe.model.propagation import CensoredStructure
from jbpe.model.refit_readings import ReadingsStructure
from jbpe.model.regression import AT_LEAST, EXACT, UNKNOWN, Curves, Problem
from jbpe.model.spline import Marginal, stacked
from jbpe.model.student import OUTLIER_SIGMAS
from jbpe.model.student_noise import StudentNoise, correlated_pairs

SEARCH_ROUNDS = (0, 4, 9, propagation.ROUNDS)  # in which the smoothness is chosen anew
TAIL_ROUNDS = (3, 7, 12, 14)  # in which ν is, once the curves have settled again
NOISE_ROUND = 8  # in which σ may begin to follow θ
NUS_TRIED = np.geomspace(*NU_RANGE, 12)
SHAPE_ERROR = 0.003  # the c that stands for noise which is not quite Student's
USUAL_DISTANCE = 1.0  # σ from a rail or a code's end, at which readings tell of the signal


class _CensoredSchedule(Searching):
    """Round 0 fits the readings as if they were exact. Later ones choose the noise too."""

    def __init__(self, sample: Sample, seen: Intervals) -> None:
        self.sample, self.seen = sample, seen
        self.log_variance = noise.constant(sample, np.zeros(seen.low.shape[1]))
        self.nu = USUAL_NU

    def chosen_curves(self, working: Working) -> list[Curves]:
        sample = self.sample
        kind = (AT_LEAST if is_repeated(sample) else EXACT) if self.number else UNKNOWN
        problems = [Problem(sample.points, y[None], w, kind) for y, w in zip(*working)]
        if self.number in SEARCH_ROUNDS:
            return [fit_curves(each, sample.wraps, sample.options)[1] for each in problems]
        return [Curves(each, old.prior) for each, old in zip(problems, self.curves)]

    def chosen_nu(self, others: Marginal, variance: Float[np.ndarray, "r d"]) -> float:
        if self.number in TAIL_ROUNDS:
            self.nu = _tails(self.sample, self.seen, others, variance)
        return self.nu

    def chosen_log_variance(
        self, problem: Problem, flat: Float[np.ndarray, " r"]
    ) -> Float[np.ndarray, "r d"]:
        sample, noise_fit = self.sample, self.log_variance
        if self.number == NOISE_ROUND or noise_fit.follows.any():
            prior = None if self.number - 1 in SEARCH_ROUNDS else noise_fit.varying.prior
            self.log_variance = noise.choose(sample, problem, flat, prior)
        else:
            self.log_variance = noise.constant(sample, flat)
        return self.log_variance(sample.points).mean

    @property
    def is_done(self) -> bool:
        return self.number == propagation.ROUNDS


class ChosenCensored(ChosenStudent):
    """`values` may differ from the readings' features by a drift, which moves their intervals."""

    def __init__(
        self,
        whole: Sample,
        features: FeatureMap,
        detector: Detector,
        values: Float[np.ndarray, "N r"],
        kept: Bool[np.ndarray, " d"],
    ) -> None:
        self.detector, self._noise_information = detector, 0.0
        super().__init__(whole, features, values, kept)

    def of_values(
        self, whole: Sample, values: Float[np.ndarray, "N r"], kept: Bool[np.ndarray, " d"]
    ) -> "ChosenCensored":
        return ChosenCensored(whole, self.features, self.detector, values, kept)

    def _intervals(self, sample: Sample, z: Float[np.ndarray, "N r"]) -> Intervals:
        reported = self.features(sample.parts)
        return Intervals(*(end + (z - reported) for end in self.detector.intervals(reported)))

    def _fit(self, sample: Sample, z: Float[np.ndarray, "N r"]) -> StudentFit:
        rows, seen = sample.rows, self._intervals(sample, z)
        search, sites = _CensoredSchedule(sample, seen), propagation.first_sites(rows, z, seen)
        choices = search.chosen_nu, search.chosen_log_variance
        likelihood = propagation.CensoredLikelihood(rows, seen, self.detector.step, *choices)
        start = propagation.Propagating(search.regress(sites), sites, 0 * sites.values)
        search.number = 1
        fitted, sites, log = state = fit(likelihood, start, search)
        search.number += 1
        weighed, curves = likelihood.weighed(state), search.curves

        self._noise_information = float(weighed.noise_information.sum(axis=1).min())
        factor = np.concatenate([curve.noise_factor for curve in curves])
        precision = sites.precision / factor[:, None]
        mean, _, leverage = fitted
        size = z.shape[1]
        return StudentFit(
            curves,
            ScanPoints(
                sample.points, sites.values, precision, precision, mean, leverage, rows.shots
            ),
            search.log_variance,
            np.exp(log),
            noise.constant(sample, np.zeros(len(correlated_pairs(size)[0]))),
            search.nu,
            weighed.standard,
            factor,
            np.ones(size, bool),
            curves[0].prior,
            0.0,
        )

    def loo_residuals(self, kept: Bool[np.ndarray, " all"]) -> Float[np.ndarray, "J all"]:
        """Of the nearest signal that gives each reading."""
        whole, student_fit = self.whole, self.fit
        mean, error = stacked([curve(whole.points) for curve in student_fit.curves])
        observations = self.observations
        sites = Working(observations.values, observations.precision)
        others = propagation.without_one(self.sample.rows, Fitted.of(student_fit.curves), sites)
        mean[:, kept], error[:, kept] = others
        variance = np.exp(student_fit.log_variance(whole.points).mean)
        rows, seen = whole.rows, self._intervals(whole, self.values)
        residual = np.clip(rows.spread(mean), *seen) - rows.spread(mean)
        residual /= np.sqrt(rows.spread(variance) * rows.stated)
        spread = student_fit.noise_factor[:, None] / whole.shots + error / variance
        # Most readings lie within their intervals, so the median point sets no scale.
        self.least_residual = 1.0
        return whole.means(residual.clip(-OUTLIER_SIGMAS, OUTLIER_SIGMAS)) / np.sqrt(spread)

    def _distances(self) -> Float[np.ndarray, " rows"]:
        """The intervals hide the scan's own, so these are drawn from its model."""
        scores = np.random.default_rng(0).standard_normal((len(self.z), len(self.fit.curves)))
        return (student_score(scores[:ROWS_FOR_QUANTILES], self.fit.nu) ** 2).sum(axis=1)

    def _student(self) -> Censoring:
        plain = super()._student()
        noise_error = USUAL_DISTANCE**2 / 4 / (self._noise_information + propagation.PRIOR_WEIGHT)
        arguments = shared_fields(plain, StudentNoise)
        return Censoring(**arguments, detector=self.detector, shape_error=SHAPE_ERROR + noise_error)

    @property
    def structure(self) -> CensoredStructure:
        return CensoredStructure(**shared_fields(super().structure, ReadingsStructure))

    @property
    def in_words(self) -> str:
        return f"{super().in_words}, behind the detector"

    @property
    def allowance(self) -> float:
        return BEYOND_MEANS


def _tails(
    sample: Sample, seen: Intervals, others: Marginal, variance: Float[np.ndarray, "r d"]
) -> float:
    """The most probable ν, each at the best of a few scales."""
    rows = sample.rows
    some = spread_rows(len(sample.point), ROWS_FOR_QUANTILES // 4)
    seen = Intervals(seen.low[some], seen.high[some])
    mean = rows.spread(others.mean)[some]
    curve_variance = rows.spread(others.variance)[some]
    of_reading = (rows.spread(variance) * rows.stated)[some]

    def merit(nu: float) -> float:
        scales = (
            np.sqrt(curve_variance + factor * of_reading) for factor in 1.2 ** np.arange(-5.0, 3)
        )
        best = max(log_probability(seen, mean, scale, nu).sum() for scale in scales)
        return float(best - np.log(nu / USUAL_NU) ** 2 / 2)

    return float(max(NUS_TRIED, key=merit))
