"""Choose the model of features whose mean follows θ: eq. (19), or its quasi-likelihood."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.comparison import BEYOND_MEANS, BEYOND_MEANS_BY_TAILS
from jbpe.calibration.details import FitSummary
from jbpe.calibration.readout.sample import Sample
from jbpe.calibration.smooth.along_curve import along_curve
from jbpe.calibration.smooth.response import Chosen
from jbpe.calibration.smooth.student_fit import StudentFit, fit_student, is_repeated
from jbpe.core.arrays import spread_rows
from jbpe.core.tails import ROWS_FOR_QUANTILES, usual_loss
from jbpe.model.features import Expansion, FeatureMap
from jbpe.model.letters import LetterShares
from jbpe.model.pieces import PiecewiseStructure
from jbpe.model.refit_readings import ReadingsStructure, Varying
from jbpe.model.regression import as_spline, used_prior
from jbpe.model.response import Response
from jbpe.model.spline import SplineCurves, product, stacked
from jbpe.model.student import OUTLIER_SIGMAS, intraclass_correlation
from jbpe.model.student_noise import StudentNoise, correlation_spline

HEAVY_TAILED_NU = 8.0  # a ν below which a far point is one of the tail, and no bad point
TELLING_NOISE = 0.2  # of what the mean tells of θ
KNOWN_CURVE = 0.05  # a c at which the mean is good to a quarter of the noise
MOST_LETTERS = 10**7  # from which their shares are learned
PROBED_GRID = 1024
PROBED_CELLS = 128  # of the grid, at which a quasi-likelihood is tried
NEGLIGIBLE_GAIN = 1e-3  # nats a reading, by which another θ may beat the true one there
LEAST_REACH = 8.0  # scales from the nearest mean, beyond which a reading is unlike the scan's
FAR_QUANTILE = 0.99  # with heavy tails, the reach is twice the residual at this quantile


class ChosenStudent(Chosen):
    """Its curves are the means of the features."""

    def __init__(
        self,
        whole: Sample,
        features: FeatureMap,
        values: Float[np.ndarray, "N r"],
        kept: Bool[np.ndarray, " d"],
    ) -> None:
        self.whole, self.features, self.values, self.kept = whole, features, values, kept
        sample, z = whole, values
        if not kept.all():
            sample = whole.select(np.flatnonzero(kept[whole.point]))
            z = values[kept[whole.point]]
        self.sample, self.z, self.fit = sample, z, self._fit(sample, z)
        self.observations = self.fit.observations
        if is_repeated(sample):
            self.least_residual = float(np.mean(self.fit.noise_factor) ** -0.5)
        else:
            self.heavy_tailed = self.fit.nu < HEAVY_TAILED_NU

    def _fit(self, sample: Sample, z: Float[np.ndarray, "N r"]) -> StudentFit:
        return fit_student(sample, z)

    def of_values(
        self, whole: Sample, values: Float[np.ndarray, "N r"], kept: Bool[np.ndarray, " d"]
    ) -> "ChosenStudent":
        """The same kind of fit, to other values of the same features."""
        return ChosenStudent(whole, self.features, values, kept)

    @property
    def _sharing(self) -> float | None:
        """The shots that share scatter with any one, if repeats can show it."""
        sharing = np.average(self.sample.other_shots_in_visit, weights=self.sample.shots)
        return float(sharing) if is_repeated(self.sample) and sharing > 1 else None

    def _intraclass_correlation(self) -> Float[np.ndarray, " r"]:
        """Without repeats, it is the part of the noise that the lab's errors do not explain."""
        sample, fit = self.sample, self.fit
        if self._sharing:
            return intraclass_correlation(fit.noise_factor, self._sharing)
        if sample.errors is None or not self.features.is_linear or sample.parts.shape[1] > 1:
            return np.zeros(len(fit.curves))
        stated = (np.median(sample.errors) * self.features.weights[0][0]) ** 2
        margin = 1 + 2 * np.sqrt(2 / len(self.z))  # a variance from N readings is known this well
        return np.clip(1 - margin * stated / fit.one_shot.mean(axis=1), 0, 1)

    def loo_residuals(self, kept: Bool[np.ndarray, " all"]) -> Float[np.ndarray, "J all"]:
        whole = self.whole
        mean, error = stacked([c(self.whole.points) for c in self.fit.curves])
        variance = np.repeat(np.median(self.fit.one_shot, axis=1)[:, None], len(kept), axis=1)
        variance[:, kept] = self.fit.one_shot
        standard = self.values - mean.T[whole.point]
        standard /= np.sqrt(variance).T[whole.point]
        if whole.errors is not None:
            standard *= (np.median(whole.errors) / whole.errors)[:, None]
        of_mean = self.fit.noise_factor[:, None] / whole.shots
        spread = of_mean + error / variance
        spread[:, kept] = of_mean[:, kept] * (1 - self.observations.leverage)
        standard.clip(-OUTLIER_SIGMAS, OUTLIER_SIGMAS, out=standard)
        return whole.means(standard) / np.sqrt(spread)

    @cached_property
    def curves(self) -> SplineCurves:
        return as_spline(self.fit.curves)

    @cached_property
    def likelihood(self) -> StudentNoise:
        """Eq. (19), unless the noise is tied to the mean, so that it would count evidence twice."""
        plain = self._student()
        sample = self.sample
        fit = self.fit
        if not sample.is_string:
            return replace(plain, along_curve=along_curve(sample, fit, self.curves, plain))
        plain = replace(plain, letters=self._letter_shares())
        if sample.wraps.tolist() == [False]:
            # Its integral runs along the curves, so they must be known all the way.
            quasi = Response.of(self.curves, replace(plain, quasi=True))
            density, errors = quasi.on_grid([np.linspace(0, 1, PROBED_GRID)])
            cells = spread_rows(PROBED_GRID, PROBED_CELLS)
            log = density.expected(cells)
            missed = log.max(axis=1) - log[np.arange(len(cells)), cells]
            if errors.overall.max() < KNOWN_CURVE and missed.max() < NEGLIGIBLE_GAIN:
                return replace(plain, quasi=True)
        ends = (np.array([0.0, 1.0]),) * len(sample.wraps)
        pairs = fit.correlation.constant[:, None] + np.zeros(2 ** len(ends))
        return replace(
            plain,
            uniform=np.average(fit.one_shot, axis=1, weights=sample.shots, keepdims=True),
            correlation=correlation_spline(ends, pairs, len(fit.curves)),
        )

    def _letter_shares(self) -> LetterShares:
        """Regressed on the curves. Their error is what the points scatter beyond shot noise."""
        parts = self.sample.parts
        sample = self.sample.select(spread_rows(len(parts), MOST_LETTERS // parts.shape[1] + 100))
        indicators = Expansion(int(sample.parts.max()) + 1)
        shares = sample.means(indicators(sample.parts)).T
        shots = sample.shots[:, None]
        mean = np.c_[np.ones(len(shots)), self.curves(sample.points).mean.T]
        weights = np.linalg.lstsq(mean * shots**0.5, shares * shots**0.5)[0]
        p = (mean @ weights).clip(0, 1)
        excess = (shares - p) ** 2 - p * (1 - p) / shots
        upper = excess.mean(axis=0).clip(0) + excess.std(axis=0) / np.sqrt(len(excess))
        return LetterShares(indicators, weights, upper + shots.sum() ** -2.0)

    def _distances(self) -> Float[np.ndarray, " rows"]:
        """Q of some of the scan's readings."""
        return (self.fit.standard[spread_rows(len(self.z), ROWS_FOR_QUANTILES)] ** 2).sum(axis=1)

    def _student(self) -> StudentNoise:
        fit = self.fit
        size = len(self.fit.curves)
        lab = self.sample.errors
        # A scale that was estimated from few residuals gives heavier tails.
        residual_dof = float(self.sample.rows.residual_dof(self.observations.leverage))
        nu = 1 / (1 / fit.nu + 1 / residual_dof) if size == 1 else fit.nu
        distance = self._distances()
        loss, most = usual_loss(distance, nu, size)
        far = np.sqrt(np.quantile(distance, FAR_QUANTILE))
        knots, pair_knots = fit.log_variance.knots, fit.correlation.knots
        return StudentNoise(
            self.features,
            SplineCurves.through(knots, fit.log_variance(product(knots))),
            correlation_spline(pair_knots, fit.correlation(product(pair_knots)).mean, size),
            nu,
            usual_loss=loss,
            reach=float(max(LEAST_REACH + np.sqrt(size), 2 * far)),
            shared=self._intraclass_correlation(),
            readings=len(self.z),
            most_distance=most,
            stated_error=None if lab is None else (np.median(lab), np.sqrt(np.mean(lab**2))),
        )

    @property
    def structure(self) -> ReadingsStructure | PiecewiseStructure:
        fit, correlation = self.fit, self.fit.correlation.varying
        if self.likelihood.uniform is not None:
            correlation = Varying(np.zeros_like(correlation.follows), None)
        return ReadingsStructure(
            self.sample.points,
            self.likelihood,
            self.sample.rows.stated,
            fit.common,
            tuple(used_prior([curve]) for curve in fit.curves),
            fit.log_variance.varying,
            correlation,
            fit.nu,
            fit.warp_cost,
            tuple(self.curves.knots),
            float(fit.curves[0].problem.noise),
            self._sharing,
        )

    def curves_of(self, predicted: Float[np.ndarray, "d D"]) -> Float[np.ndarray, "J d"]:
        return self.features(predicted).T

    @property
    def in_words(self) -> str:
        if self.sample.is_string:
            return f"{self.curve_in_words}; strings learned by letter"
        noise = "heavy-tailed noise" if self.fit.nu < HEAVY_TAILED_NU else "Gaussian noise"
        varies = self.fit.log_variance.follows.any()
        return f"{self.curve_in_words}; {noise}{' that follows θ' if varies else ''}"

    @property
    def allowance(self) -> float:
        """For a σ that moves nearly as far as the mean does, or else for heavy tails."""
        fit = self.fit
        of_mean = np.ptp(self.observations.fitted, axis=1) ** 2 / fit.one_shot.mean(axis=1)
        of_noise = np.ptp(np.log(fit.one_shot), axis=1) ** 2 / 2
        if of_noise.sum() > TELLING_NOISE * of_mean.sum():
            return BEYOND_MEANS
        return BEYOND_MEANS_BY_TAILS if fit.nu < HEAVY_TAILED_NU else 0.0

    def summary(self) -> FitSummary:
        most_detailed = float(self.observations.leverage.sum(axis=1).max())
        return FitSummary(most_detailed, tuple(self.likelihood.shared.tolist()))
