"""Choose the curves, the noise and the tails of readings behind a detector: eq. (26) and (27)."""

from dataclasses import fields

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.readout.sample import Sample
from jbpe.calibration.smooth import noise
from jbpe.calibration.smooth.located import ChosenLocated
from jbpe.calibration.smooth.student_fit import StudentFit, is_repeated
from jbpe.model import propagation
from jbpe.model.censored import Censoring
from jbpe.model.detector import Detector, Intervals, log_probability, student_score
from jbpe.model.features import FeatureMap
from jbpe.model.formula import Observations
from jbpe.model.propagation import CensoredStructure, Fitted
from jbpe.model.regression import AT_LEAST, EXACT, UNKNOWN, Curves, Problem
from jbpe.model.spline import Marginal, stacked
from jbpe.model.student import ROWS_FOR_QUANTILES, WILD, spread_rows

SEARCH_ROUNDS = (0, 4, 9, propagation.ROUNDS)  # in which the smoothness is chosen anew
NOISE_ROUND = 7  # in which σ may begin to follow θ
FREEDOMS = np.geomspace(*noise.FREEDOMS, 12)
SHAPE_ERROR = 0.003  # the c that stands for noise which is not quite Student's
USUAL_DISTANCE = 1.0  # σ from a rail or a code's end, at which readings tell of the signal


class ChosenCensored(ChosenLocated):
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
        own = self.features(sample.parts)
        return Intervals(*(end + (z - own) for end in self.detector.intervals(own)))

    def _fit(self, sample: Sample, z: Float[np.ndarray, "N r"]) -> StudentFit:
        rows, seen, options = sample.rows, self._intervals(sample, z), sample.options
        sites, curves = propagation.first_sites(rows, z, seen), list[Curves]()
        log_variance, freedom = noise.constant(sample, np.zeros(z.shape[1])), noise.USUAL_FREEDOM
        for number in range(propagation.ROUNDS + 1):
            kind = (AT_LEAST if is_repeated(sample) else EXACT) if number else UNKNOWN
            problems = [Problem(sample.points, y[None], w, kind) for y, w in zip(*sites)]
            if number in SEARCH_ROUNDS:
                curves = [fit_curves(each, sample.wraps, options)[1] for each in problems]
            else:
                curves = [Curves(each, old.prior) for each, old in zip(problems, curves)]
            fitted, log = Fitted.of(curves), log_variance(sample.points).mean
            others = propagation.without_one(rows, fitted, sites)
            if not options.heavy_tails:
                freedom = noise.FREEDOMS[1]
            elif number - 2 in SEARCH_ROUNDS or number == propagation.ROUNDS - 3:
                freedom = _tails(sample, seen, others, np.exp(log))
            weighed = propagation.weigh(rows, seen, others, np.exp(log), freedom)
            if number == propagation.ROUNDS:
                break
            sites = propagation.damped(sites, weighed.sites)
            problem, flat = propagation.noise_problem(rows, weighed, log, self.detector.step)
            if (number == NOISE_ROUND and options.varying_noise) or log_variance.follows.any():
                prior = None if number in SEARCH_ROUNDS else log_variance.varying.prior
                log_variance = noise.choose(sample, problem, flat, prior)
            else:
                log_variance = noise.constant(sample, flat)

        self._noise_information = float(weighed.noise_information.sum(axis=1).min())
        factor = np.concatenate([curve.noise_factor for curve in curves])
        precision, (mean, _, leverage) = sites.precision / factor[:, None], fitted
        size = z.shape[1]
        return StudentFit(
            curves,
            Observations(
                sample.points, sites.values, precision, precision, mean, leverage, rows.shots
            ),
            log_variance,
            np.exp(log),
            noise.constant(sample, np.zeros(size * (size - 1) // 2)),
            float(freedom),
            weighed.standard,
            factor,
            np.ones(size, bool),
            curves[0].prior,
            0.0,
        )

    def surprise(self, kept: Bool[np.ndarray, " all"]) -> Float[np.ndarray, "J all"]:
        """Of the nearest signal that gives each reading."""
        whole, fit = self.whole, self.fit
        mean, error = stacked([curve(whole.points) for curve in fit.curves])
        own = self.observations
        sites = propagation.Sites(own.values, own.precision)
        others = propagation.without_one(self.sample.rows, Fitted.of(fit.curves), sites)
        mean[:, kept], error[:, kept] = others
        variance = np.exp(fit.log_variance(whole.points).mean)
        rows, seen = whole.rows, self._intervals(whole, self.values)
        residual = np.clip(rows.spread(mean), *seen) - rows.spread(mean)
        residual /= np.sqrt(rows.spread(variance) * rows.stated)
        spread = fit.noise_factor[:, None] / whole.shots + error / variance
        # Most readings lie within their intervals, so the median point sets no scale.
        self.least_surprise = 1.0
        return whole.means(residual.clip(-WILD, WILD)) / np.sqrt(spread)

    def _distances(self) -> Float[np.ndarray, " rows"]:
        """The intervals hide the scan's own, so these are drawn from its model."""
        scores = np.random.default_rng(0).standard_normal((len(self.z), len(self.fit.curves)))
        return (student_score(scores[:ROWS_FOR_QUANTILES], self.fit.freedom) ** 2).sum(axis=1)

    def _student(self) -> Censoring:
        plain = super()._student()
        doubt = USUAL_DISTANCE**2 / 4 / (self._noise_information + propagation.PRIOR_WEIGHT)
        own = {field.name: getattr(plain, field.name) for field in fields(plain)}
        return Censoring(**own, detector=self.detector, shape_error=SHAPE_ERROR + doubt)

    @property
    def structure(self) -> CensoredStructure:
        plain = super().structure
        return CensoredStructure(**{f.name: getattr(plain, f.name) for f in fields(plain)})

    @property
    def in_words(self) -> str:
        return f"{super().in_words}, behind the detector"

    @property
    def reads_beyond_means(self) -> bool:
        return True

    def describe(self) -> dict[str, object]:
        return super().describe() | {"model": "censored"}


def _tails(
    sample: Sample, seen: Intervals, others: Marginal, variance: Float[np.ndarray, "r d"]
) -> float:
    """The most probable ν, each at the best of a few scales."""
    rows, some = sample.rows, spread_rows(len(sample.point), ROWS_FOR_QUANTILES // 4)
    seen, mean = Intervals(seen.low[some], seen.high[some]), rows.spread(others.mean)[some]
    doubt, own = rows.spread(others.variance)[some], (rows.spread(variance) * rows.stated)[some]

    def merit(freedom: float) -> float:
        scales = (np.sqrt(doubt + factor * own) for factor in 1.2 ** np.arange(-5.0, 3))
        best = max(log_probability(seen, mean, scale, freedom).sum() for scale in scales)
        return float(best - np.log(freedom / noise.USUAL_FREEDOM) ** 2 / 2)

    return float(max(FREEDOMS, key=merit))
