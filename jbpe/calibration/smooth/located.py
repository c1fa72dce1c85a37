"""Features whose mean follows θ, with Student noise: eq. (12)."""

from dataclasses import fields

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.gp.regression import Marginal
from jbpe.calibration.readout.densities import QuasiLikelihood, Student
from jbpe.calibration.readout.features import FeatureMap
from jbpe.calibration.readout.sample import ROWS_FOR_QUANTILES, Sample, spread_rows
from jbpe.calibration.smooth import noise
from jbpe.calibration.smooth.response import WEIGHT_FLOOR, Response, Tabulation, gradient
from jbpe.calibration.smooth.sandwich import score_dispersion
from jbpe.calibration.smooth.student_fit import WILD, fit_student, is_repeated, spare_freedom
from jbpe.shapes import Axes, Points

HEAVY_FREEDOM = 8.0  # a ν below which a far point is one of the tail, and no bad point
LIGHT_FREEDOM = 20.0  # and one above which the tails are not needed
TIED_DISPERSION = 1.15  # a k above which the size of the noise is taken to repeat the mean
KNOWN_CURVE = 0.05  # a c at which the mean is good to a quarter of the noise
PROBED_CELLS = 128  # of the grid, at which a quasi-likelihood is tried
NEGLIGIBLE_GAIN = 1e-3  # nats a reading, by which another θ may beat the true one there
LEAST_DISPERSION = 0.01  # keeps k positive where nearly all the noise is shared
LEAST_REACH = 8.0  # scales from the nearest mean, beyond which a reading is unlike the scan's
FAR_QUANTILE = 0.99  # with heavy tails, the reach is twice the residual at this quantile


class LocatedResponse(Response):
    """Its curves are the means of the features."""

    def __init__(
        self,
        whole: Sample,
        features: FeatureMap,
        values: Float[np.ndarray, "N r"],
        kept: Bool[np.ndarray, " d"],
    ) -> None:
        self.whole, self.features, self.values = whole, features, values
        sample, z = whole, values
        if not kept.all():
            sample, z = whole.select(np.flatnonzero(kept[whole.point])), values[kept[whole.point]]
        self.sample, self.z, self.fit = sample, z, fit_student(sample, z)
        self.observations, self.shared_scatter = self.fit.observations, self._shared_scatter()
        if is_repeated(sample):
            self.least_surprise = float(np.mean(self.fit.noise_factor) ** -0.5)
        else:
            self.heavy_tailed = self.fit.freedom < HEAVY_FREEDOM

    def _shared_scatter(self) -> Float[np.ndarray, " r"]:
        """ρ, the share of the noise that a point's readings share: s = 1 + (n - 1) ρ.

        Without repeats, it is the part that the lab's stated errors do not explain.
        """
        sample, fit = self.sample, self.fit
        sharing = np.average(sample.shots_sharing_scatter, weights=sample.shots)
        if is_repeated(sample) and sharing > 1:
            return np.clip((fit.noise_factor - 1) / sharing, 0, 1)
        if sample.errors is None or not self.features.is_linear or sample.parts.shape[1] > 1:
            return np.zeros(len(fit.curves))
        stated = (np.median(sample.errors) * self.features.weights[0][0]) ** 2
        doubt = 1 + 2 * np.sqrt(2 / len(self.z))  # a variance from N readings is known this well
        return np.clip(1 - doubt * stated / fit.one_shot.mean(axis=1), 0, 1)

    def _at(self, points: Points) -> Marginal:
        return Marginal(*map(np.concatenate, zip(*(curve(points) for curve in self.fit.curves))))

    def on_grid(self, axes: Axes) -> Marginal:
        return Marginal(*map(np.concatenate, zip(*(c.on_grid(axes) for c in self.fit.curves))))

    def surprise(self, kept: Bool[np.ndarray, " all"]) -> Float[np.ndarray, "J all"]:
        whole, (mean, error) = self.whole, self._at(self.whole.points)
        variance = np.repeat(np.median(self.fit.one_shot, axis=1)[:, None], len(kept), axis=1)
        variance[:, kept] = self.fit.one_shot
        standard = self.values - mean.T[whole.point]
        standard /= np.sqrt(variance).T[whole.point]
        if whole.errors is not None:
            standard *= (np.median(whole.errors) / whole.errors)[:, None]
        own = self.fit.noise_factor[:, None] / whole.shots
        spread = own + error / variance
        spread[:, kept] = own[:, kept] * (1 - self.observations.leverage)
        return whole.means(standard.clip(-WILD, WILD, out=standard)) / np.sqrt(spread)

    def tabulate(self, curves: Marginal, axes: Axes) -> Tabulation:
        """Eq. (12), unless the noise is tied to the mean, so that it would count evidence twice."""
        log_variance = self.fit.log_variance.on_grid(axes)
        pairs = self.fit.correlation.on_grid(axes).mean
        density = self._student(curves, np.exp(log_variance.mean), pairs)
        sandwich = score_dispersion(density, self.sample, self.z, axes)
        found = self._tabulation(density, curves, log_variance, axes, sandwich)
        of_mean = (gradient(curves.mean, axes) / density.scale) ** 2
        is_tied = sandwich > TIED_DISPERSION and 2 * of_mean.sum() > found.fisher.sum()
        if not (is_tied or self.sample.is_string) or self.fit.freedom < LIGHT_FREEDOM:
            return found
        if (
            self.sample.options.quasi_likelihood
            and len(axes) == 1
            and not self.sample.wraps[0]
            and found.overall.max() < KNOWN_CURVE
        ):
            # Its integral runs along the curves, so they must be known all the way.
            quasi = QuasiLikelihood(*(getattr(density, f.name) for f in fields(density)))
            if _finds_itself(quasi):
                sandwich = score_dispersion(quasi, self.sample, self.z, axes)
                return self._tabulation(quasi, curves, log_variance, axes, sandwich)
        # One noise for all θ leaves the mean as the only evidence, and k takes up the true noise.
        usual = np.average(self.fit.one_shot, axis=1, weights=self.sample.shots, keepdims=True)
        usual = usual + 0 * curves.mean
        weight = _floored((gradient(curves.mean, axes) ** 2).sum(axis=0) / usual)
        local = np.average(np.exp(log_variance.mean) / usual, axis=0, weights=weight)
        uniform = self._student(curves, usual, self.fit.correlation.constant[:, None] + 0 * pairs)
        return self._tabulation(uniform, curves, Marginal(np.log(usual), 0 * usual), axes, local)

    def _student(
        self,
        curves: Marginal,
        variance: Float[np.ndarray, "r n"],
        pairs: Float[np.ndarray, "pairs n"],
    ) -> Student:
        # A scale that was estimated from few residuals gives heavier tails.
        size, spare = len(variance), spare_freedom(len(self.z), self.observations.leverage)
        freedom = 1 / (1 / self.fit.freedom + 1 / spare) if size == 1 else self.fit.freedom
        # The curves' variance holds that doubt too, as ν / (ν - 2); the tails must not repeat it.
        repeated = max(1 - 2 / (len(self.z) - 1), 0.5) if size == 1 and len(self.z) > 1 else 1
        some = self.fit.standard[spread_rows(len(self.fit.standard), ROWS_FOR_QUANTILES)]
        distance, lab = (some**2).sum(axis=1), self.sample.errors
        loss = -(freedom + size) / 2 * np.log1p(distance / freedom)
        far = np.sqrt(np.quantile(distance, FAR_QUANTILE))
        density = Student(
            self.features,
            curves.mean,
            scale=np.sqrt(variance + repeated * curves.variance),
            correlation=noise.correlation_matrices(pairs, size),
            freedom=freedom,
            usual_loss=(float(loss.mean()), float(loss.var())),
            reach=float(max(LEAST_REACH + np.sqrt(size), 2 * far)),
            stated_error=None if lab is None else np.full(variance.shape[1], np.median(lab)),
        )
        # A reading that states no error is as noisy as the scan's were.
        return density if lab is None else density.with_errors(np.sqrt(np.mean(lab**2)))

    def _tabulation(
        self,
        density: Student,
        curves: Marginal,
        log_variance: Marginal,
        axes: Axes,
        sandwich: float | Float[np.ndarray, " n"],
    ) -> Tabulation:
        """Eq. (9) for readings: each curve's error counts by what that curve tells of θ."""
        variance, none = np.exp(log_variance.mean), 0 * curves.mean
        of_mean = gradient(curves.mean, axes) ** 2 / variance
        slopes = np.concatenate([of_mean, gradient(log_variance.mean, axes) ** 2 / 2], axis=1)
        weight = _floored(slopes.sum(axis=0))
        mean_error = np.average(np.r_[curves.variance / variance, none], 0, weight)
        noise_error = np.average(np.r_[none, log_variance.variance / 2], 0, weight)
        shared = np.average(np.r_[self.shared_scatter[:, None] + none, none], 0, weight)
        overall = np.maximum(mean_error + noise_error + shared, 1 / len(self.z))
        # The scale holds the error of the means already, which is exact for one reading.
        widened = 1 + mean_error
        dispersion = np.maximum(1 - shared, LEAST_DISPERSION) * sandwich / widened
        fisher = slopes.sum(axis=1) / widened
        return Tabulation(overall / widened, fisher, density=density, dispersion=dispersion)

    def curves_of(self, predicted: Float[np.ndarray, "d D"]) -> Float[np.ndarray, "J d"]:
        return self.features(predicted).T

    def describe(self) -> dict[str, object]:
        return {
            "model": "student",
            "features": len(self.fit.curves),
            "tail_freedom": self.fit.freedom,
            "degrees_of_freedom": float(self.observations.leverage.sum(axis=1).max()),
            "scatter": self.shared_scatter.tolist(),
        }


def _floored(information: Float[np.ndarray, "J n"]) -> Float[np.ndarray, "J n"]:
    """Weights for the curves, which stay positive where all are flat."""
    weight = information + WEIGHT_FLOOR * information.mean(axis=1, keepdims=True)
    weight[0] += 1e-100
    return weight


def _finds_itself(density: Student) -> bool:
    """Are the readings that each θ gives on average likeliest at that θ?"""
    cells = spread_rows(density.mean.shape[1], PROBED_CELLS)
    log = density.expected(cells)
    return bool((log.max(axis=1) - log[np.arange(len(cells)), cells]).max() < NEGLIGIBLE_GAIN)
