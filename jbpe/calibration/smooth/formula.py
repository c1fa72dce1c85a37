"""Fit the lab's formula, and choose the smoothness of its correction: eq. (14)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.options import Options
from jbpe.calibration.smooth.response import Chosen
from jbpe.errors import InputError, finite_array
from jbpe.model.formula import KnownFormula, Tangent
from jbpe.model.spline import Spline, knots_for, product
from jbpe.precision import float64
from jbpe.shapes import Points, Wraps

Parameters = Float[np.ndarray, " A"]
Formula = Callable[[Array, Array], ArrayLike]
# From the formula's values at d points, (d, S, size), to those that one setting's curves follow.
Reduction = Callable[[Float[np.ndarray, "d S size"]], Float[np.ndarray, "J d"]]

FEWEST_HALF_WAVES = 400.0  # that the formula's spline resolves, or one for each point of the scan
WRONG = 3.0  # nats against the formula, at which it is reported
MOST_EVALUATIONS = 200  # for each parameter
RANK_CUT = 1e-9  # a direction of the parameters with a smaller singular value is not determined


class LabFormula(NamedTuple):
    """The formula, called with the fit's coordinates."""

    formula: Formula
    guess: Float[np.ndarray, " A"]
    to_theta: Callable[[Points], np.ndarray]
    shapes: Sequence[tuple[int, ...]]  # that it may return for one θ; the first is the usual one
    settings: int
    normalised: bool  # over the scan's strings, which are not all that there are

    def _call(self, theta: np.ndarray, a: Array) -> Array:
        values = jax.numpy.asarray(self.formula(jax.numpy.asarray(theta), a))
        if values.shape not in [(len(theta), *shape) for shape in self.shapes]:
            wanted = (len(theta), *self.shapes[0])
            raise InputError(
                f"the formula must return shape {wanted} for {len(theta)} θ; got {values.shape}"
            )
        if jax.numpy.iscomplexobj(values):
            values = jax.numpy.stack([values.real, values.imag], axis=-1)
        values = values.reshape(len(theta), self.settings, -1)
        return values / values.sum(axis=-1, keepdims=True) if self.normalised else values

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
        model: LabFormula,
        responses: Sequence[Chosen],
        reductions: Sequence[Reduction],
        wraps: Wraps,
        options: Options,
    ) -> None:
        self.model, self.responses, self.reductions = model, responses, reductions
        self.values, self.covariance = self._least_squares()
        scans = [response.observations for response in responses]
        tangents = tuple(self._tangent(index) for index in range(len(responses)))
        priors = tuple(
            tuple(fit_curves(each, wraps, options)[1].prior for each in tangent.problems(seen))
            for tangent, seen in zip(tangents, scans)
        )
        self.known = KnownFormula(tangents, priors, options.free_fallback)
        self.curves, against = self.known.fit(scans, [response.curves for response in responses])
        self.evidence_against = float(against)

    def _curves(self, index: int, points: Points, a: Parameters) -> Float[np.ndarray, "J d"]:
        return self.reductions[index](self.model(points, a))

    def _slopes(self, index: int, points: Points, a: Parameters) -> Float[np.ndarray, "J d A"]:
        slopes, reduce = self.model(points, a, slopes=True), self.reductions[index]
        origin = reduce(np.zeros(slopes.shape[:-1]))  # a reduction is affine
        return np.stack([reduce(part) - origin for part in np.moveaxis(slopes, -1, 0)], axis=-1)

    def _least_squares(self) -> tuple[Float[np.ndarray, " A"], Float[np.ndarray, "A A"]]:
        seen = [response.observations for response in self.responses]
        roots = [np.sqrt(response.observations.joint_precision) for response in self.responses]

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

    def _tangent(self, index: int) -> Tangent:
        """Its parameters are turned and scaled, so that their errors are independent and 1."""
        scanned = self.responses[index].observations.points
        knots = knots_for(
            np.array([np.maximum(len(np.unique(x)), FEWEST_HALF_WAVES) for x in scanned.T])
        )
        mean = self._curves(index, points := product(knots), self.values)
        if not np.isfinite(mean).all():
            raise InputError("the fitted formula gives NaN or infinity between the scan's points")
        slopes = np.nan_to_num(self._slopes(index, points, self.values)) @ self._root
        rows = np.dstack([mean, slopes]).swapaxes(0, 1).reshape(len(points), -1)
        return Tangent(Spline(knots, rows), len(mean), self.responses[index].free_curves)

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
