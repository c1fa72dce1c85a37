"""The lab's formula as the mean of the curves, eq. (14). A smooth part learns its faults."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.special import expit

from jbpe.calibration.gp.regression import Curves, Marginal, Noise, Problem, product
from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.options import Options
from jbpe.calibration.smooth.response import Response
from jbpe.errors import InputError, finite_array
from jbpe.precision import float64
from jbpe.shapes import Axes, Points, Wraps

Parameters = Float[np.ndarray, " A"]
Formula = Callable[[Array, Array], ArrayLike]
# From the formula's values at d points, (d, S, size), to those that one setting's curves follow.
Reduction = Callable[[Float[np.ndarray, "d S size"]], Float[np.ndarray, "J d"]]

TRUST = 1.0  # nats in favour of the formula, before the scan is seen
LEAST_SHARE = 0.05  # a fit with less of the weight is left out of the average
WRONG = 3.0  # nats against the formula, at which it is reported
MOST_EVALUATIONS = 200  # for each parameter
RANK_CUT = 1e-9  # a direction of the parameters with a smaller singular value is not determined


class Model(NamedTuple):
    """The formula, called with the fit's coordinates."""

    formula: Formula
    guess: Float[np.ndarray, " A"]
    to_theta: Callable[[Points], np.ndarray]
    shapes: Sequence[tuple[int, ...]]  # that it may return for one θ; the first is the usual one
    settings: int

    def _call(self, theta: np.ndarray, a: Array) -> Array:
        values = jax.numpy.asarray(self.formula(jax.numpy.asarray(theta), a))
        if values.shape not in [(len(theta), *shape) for shape in self.shapes]:
            wanted = (len(theta), *self.shapes[0])
            raise InputError(
                f"the formula must return shape {wanted} for {len(theta)} θ; got {values.shape}"
            )
        if jax.numpy.iscomplexobj(values):
            values = jax.numpy.stack([values.real, values.imag], axis=-1)
        return values.reshape(len(theta), self.settings, -1)

    def __call__(
        self, points: Points, a: Parameters, *, slopes: bool = False
    ) -> Float[np.ndarray, "d S size *slopes"]:
        """`slopes` adds a last axis over the parameters."""
        function = jax.jacfwd(self._call, argnums=1) if slopes else self._call
        try:
            with float64():
                return np.asarray(function(self.to_theta(points), jax.numpy.asarray(a)), float)
        except InputError:
            raise
        except Exception as error:  # the user's code may raise anything
            cause = f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"
            raise InputError(f"the formula failed ({cause}); write it with jax.numpy") from error


def checked_guess(formula: Formula | None, guess: ArrayLike | None) -> Float[np.ndarray, " A"]:
    if not callable(formula) or guess is None:
        raise InputError("formula must be a function f(theta, a), given with a guess for a")
    values = np.atleast_1d(finite_array("guess", guess))
    if values.ndim != 1 or not values.size:
        raise InputError(f"guess must be a list of numbers; got shape {values.shape}")
    return values


class FormulaFit:
    """The plain fit, the formula with a correction, and the free fit, weighed by evidence."""

    def __init__(
        self,
        model: Model,
        responses: Sequence[Response],
        reductions: Sequence[Reduction],
        wraps: Wraps,
        options: Options,
    ) -> None:
        self.options = options
        self.model, self.responses, self.reductions = model, responses, reductions
        self.values, self.covariance = self._least_squares()
        self.corrections = [self._corrections(index, wraps) for index in range(len(responses))]
        every = [curve for curves in self.corrections for curve in curves]
        gains = np.array([c.log_evidence[0] - c.log_evidence_of_trend[0] for c in every])
        self.evidence_against = float(max(gains.sum(), gains.max() - np.log(len(gains)))) - TRUST
        self.prefer_free = [
            options.free_fallback and self._free_predicts_better(index)
            for index in range(len(responses))
        ]

    def _curves(self, index: int, points: Points, a: Parameters) -> Float[np.ndarray, "J d"]:
        return self.reductions[index](self.model(points, a))

    def _slopes(self, index: int, points: Points, a: Parameters) -> Float[np.ndarray, "J d A"]:
        slopes, reduce = self.model(points, a, slopes=True), self.reductions[index]
        origin = reduce(np.zeros(slopes.shape[:-1]))  # a reduction is affine
        return np.stack([reduce(part) - origin for part in np.moveaxis(slopes, -1, 0)], axis=-1)

    def _least_squares(self) -> tuple[Float[np.ndarray, " A"], Float[np.ndarray, "A A"]]:
        seen = [response.observations for response in self.responses]
        roots = [np.sqrt(response.joint_precision) for response in self.responses]

        def residuals(a: Parameters) -> Float[np.ndarray, " values"]:
            each = [
                (self._curves(i, o.points, a) - o.values) * roots[i] for i, o in enumerate(seen)
            ]
            return np.concatenate([part.ravel() for part in each])

        def slopes(a: Parameters) -> Float[np.ndarray, "values A"]:
            each = [self._slopes(i, o.points, a) * roots[i][..., None] for i, o in enumerate(seen)]
            return np.nan_to_num(np.concatenate([part.reshape(-1, len(a)) for part in each]))

        guess = self.model.guess
        if not np.isfinite(residuals(guess)).all():
            raise InputError("the formula gives NaN or infinity at the guess; choose another guess")
        if len(guess) >= sum(o.values.size for o in seen):
            raise InputError(
                f"the scan has too few points for a formula of {len(guess)} parameters"
            )
        found = least_squares(
            residuals, guess, slopes, x_scale="jac", max_nfev=MOST_EVALUATIONS * len(guess)
        )
        if found.status < 1 or not np.isfinite(found.x).all():
            raise InputError(
                "the formula's fit does not converge; give a closer guess, or leave it out"
            )
        norms = np.linalg.norm(found.jac, axis=0) + 1e-150
        _, singular, axes = np.linalg.svd(found.jac / norms, full_matrices=False)
        root = axes.T / np.maximum(singular, RANK_CUT) / norms[:, None]
        self._root = root[:, singular > RANK_CUT]
        return found.x, root @ root.T

    def _corrections(self, index: int, wraps: Wraps) -> list[Curves]:
        """Curves of the residuals, in which the formula's parameters are free to move again."""
        response = self.responses[index]
        seen = response.observations
        residuals = seen.values - self._curves(index, seen.points, self.values)
        remembered: dict[bytes, np.ndarray] = {}

        def slopes(points: Points) -> Float[np.ndarray, "J d A"]:
            if (key := points.tobytes()) not in remembered:
                remembered[key] = (
                    np.nan_to_num(self._slopes(index, points, self.values)) @ self._root
                )
            return remembered[key]

        def problem(j: int) -> Problem:
            return Problem(
                seen.points,
                residuals[[j]],
                seen.precision[j],
                Noise.AT_LEAST,
                lambda x: slopes(x)[j],
            )

        return [fit_curves(problem(j), wraps, self.options)[1] for j in range(response.free_curves)]

    def _free_predicts_better(self, index: int) -> bool:
        """By Akaike's criterion: χ² + 2 x the degrees of freedom."""
        seen, curves = self.responses[index].observations, self.corrections[index]
        free = seen.precision * (seen.values - seen.fitted) ** 2 + 2 * seen.leverage
        corrected = sum(
            (c.problem.precision * c.residuals**2 + 2 * c.leverage).sum() for c in curves
        )
        return bool(free[: len(curves)].sum() < corrected)

    def on_grid(self, index: int, axes: Axes) -> Marginal:
        points, share = product(axes), float(expit(self.evidence_against))
        mean = self._curves(index, points, self.values)
        if not np.isfinite(mean).all():
            raise InputError("the fitted formula gives NaN or infinity between the scan's points")
        plain = Marginal(
            mean,
            ((np.nan_to_num(self._slopes(index, points, self.values)) @ self._root) ** 2).sum(-1),
        )
        if share < LEAST_SHARE:
            return plain
        if self.prefer_free[index] and self.evidence_against > 0:
            other = self.responses[index].on_grid(axes)
        else:
            shift, variance = map(
                np.concatenate, zip(*(c.on_grid(axes) for c in self.corrections[index]))
            )
            shift = shift if len(shift) == len(mean) else np.r_[shift, -shift]
            other = Marginal(mean + shift, np.broadcast_to(variance, mean.shape))
        gap = other.mean - mean
        variance = (1 - share) * plain.variance + share * (other.variance + (1 - share) * gap**2)
        return Marginal(mean + share * gap, variance)

    @property
    def remarks(self) -> tuple[str, ...]:
        if self.evidence_against < WRONG:
            return ()
        return (
            f"the formula misses the scan (log Bayes factor {self.evidence_against:.0f}), so a "
            "smooth curve corrects it; its fitted parameters may be off by more than their errors",
        )

    def describe(self) -> dict[str, object]:
        return {
            "values": self.values.tolist(),
            "covariance": self.covariance.tolist(),
            "fits": self.evidence_against < WRONG,
        }
