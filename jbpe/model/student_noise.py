"""The response of a sensor whose features have a mean that follows θ: eq. (19)."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import (
    Axes,
    Points,
    Scalar,
    Tensor,
    eigh,
    namespace,
    pytree,
    saved_as,
    shared_fields,
    static,
)
from jbpe.model.error import Errors, by_information
from jbpe.model.features import FeatureMap
from jbpe.model.letters import LetterShares
from jbpe.model.likelihoods import MOST_CORRELATED, QuasiLikelihood, Student
from jbpe.model.spline import Marginal, Spline, SplineCurves, gradient, product

LEAST_EIGENVALUE = 0.05  # of a correlation matrix
LEAST_DISPERSION = 0.01  # keeps k positive where nearly all the noise is shared


def correlated_pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(min(size, MOST_CORRELATED), 1)


def correlation_matrices(pairs: Float[Tensor, "pairs n"], size: int) -> Float[Tensor, "n few few"]:
    """Fitted one by one, correlations need not agree; so small eigenvalues are raised."""
    xp = namespace(pairs)
    few = min(size, MOST_CORRELATED)
    first, second = correlated_pairs(size)
    places = np.eye(few)[first][:, :, None] * np.eye(few)[second][:, None]
    matrices = np.eye(few) + xp.tensordot(pairs.T, places + places.swapaxes(1, 2), 1)
    values, vectors = eigh(matrices)
    return (vectors * values.clip(LEAST_EIGENVALUE)[:, None]) @ vectors.swapaxes(1, 2)


def correlation_spline(knots: Axes, pairs: Float[Tensor, "pairs n"], size: int) -> Spline:
    matrices = correlation_matrices(pairs, size)
    return Spline(tuple(knots), matrices.reshape(len(matrices), -1), width=3)


@pytree("Located")
class StudentNoise:
    """Student noise about the curves. Σ holds their error too, which is exact for one reading."""

    features: FeatureMap
    log_variance: SplineCurves
    correlation: Spline  # the entries of its matrix
    nu: Scalar = saved_as("freedom")  # ν
    usual_loss: tuple[Scalar, Scalar]
    reach: Scalar
    shared: Float[Tensor, " r"]  # ρ, the share of the noise that a point's readings share
    readings: int = static()  # in the scan
    stated_error: tuple[Scalar, Scalar] | None = None  # the lab's: the median, and the rms
    # One σ² for all θ leaves the mean as the only evidence, and k takes up the true noise.
    uniform: Float[Tensor, "r 1"] | None = None
    quasi: bool = static(default=False)
    integral: Spline | None = None  # of the quasi-likelihood
    # (a, b): along the curve the noise is a + b F times what Σ says, as if θ jittered by √b.
    along_curve: tuple[Scalar, Scalar] | None = None
    most_distance: Scalar | None = None
    letters: LetterShares | None = None

    def given(self, curves: Marginal, knots: Axes) -> "StudentNoise":
        """With the quasi-likelihood's integral along these curves."""
        if not self.quasi:
            return self
        whole = replace(self, integral=None).at(curves, product(knots))
        assert isinstance(whole, QuasiLikelihood)
        return replace(self, integral=Spline(tuple(knots), whole.natural.T))

    def _log_variance(self, points: Points) -> Marginal:
        log_variance = self.log_variance(points)
        if self.uniform is None:
            return log_variance
        return Marginal(
            namespace(self).log(self.uniform) + 0 * log_variance.mean, 0 * log_variance.mean
        )

    def at(self, curves: Marginal, points: Points) -> Student:
        xp, size = namespace(self, curves), len(curves.mean)
        # The curves' variance holds the error of σ, as ν / (ν - 2); the tails must not repeat it.
        repeated = max(1 - 2 / (self.readings - 1), 0.5) if size == 1 and self.readings > 1 else 1
        scale = xp.sqrt(xp.exp(self._log_variance(points).mean) + repeated * curves.variance)
        few, stated = min(size, MOST_CORRELATED), None
        if self.stated_error is not None:  # a reading that states none is as noisy as the scan's
            median, rms = self.stated_error
            scale = scale * rms / median
            stated = rms * xp.ones(len(points))
        correlation = self.correlation(points).reshape(few, few, -1)
        tails = (
            self.nu,
            self.usual_loss,
            self.reach,
            stated,
            self.most_distance,
            self.letters,
        )
        density = Student(self.features, curves.mean, scale, correlation, *tails)
        if not self.quasi:
            return density
        integral = None if self.integral is None else self.integral(points)
        return QuasiLikelihood(**shared_fields(density, Student), integral=integral)

    def errors(self, curves: Marginal, axes: Axes) -> Errors:
        xp, points = namespace(self, curves), product(axes)
        log_variance, none = self._log_variance(points), 0 * curves.mean
        variance = xp.exp(log_variance.mean)
        of_mean = gradient(curves.mean, axes) ** 2 / variance
        slopes = xp.concatenate([of_mean, gradient(log_variance.mean, axes) ** 2 / 2], axis=1)

        def overall(of_means: Tensor, of_noise: Tensor) -> Tensor:
            return by_information(xp.concatenate([of_means, of_noise]), slopes.sum(axis=0))

        mean_error = overall(curves.variance / variance, none)
        noise_error = overall(none, log_variance.variance / 2)
        shared = overall(self.shared[:, None] + none, none)
        true_noise = by_information(
            xp.exp(self.log_variance(points).mean) / variance, of_mean.sum(0)
        )
        widened = 1 + mean_error  # the scale holds this much already
        if self.along_curve is not None:
            even, jitter = self.along_curve
            widened = widened / xp.maximum(even + jitter * of_mean.sum(axis=(0, 1)), 1)
        return Errors(
            xp.maximum(mean_error + noise_error + shared, 1 / self.readings) / widened,
            slopes.sum(axis=1) / widened,
            none[:0],
            xp.maximum(1 - shared, LEAST_DISPERSION) * true_noise / widened,
        )
