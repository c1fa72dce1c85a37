"""The lab's formula, as people write it: its parameters' names, guesses and bounds, and its fit."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from jbpe.calibration.fitted_formula import FittedFormula
from jbpe.errors import InputError, finite_array, listing
from jbpe.precision import float64
from jbpe.shapes import Points

Parameters = Float[np.ndarray, " A"]
AnyArray = np.ndarray | jax.Array
Formula = Callable[..., ArrayLike]
Guess = ArrayLike | Mapping[str, float] | None
Bounds = Sequence[ArrayLike] | Mapping[str, Sequence[float | None]] | None

MOST_EVALUATIONS = 200  # for each parameter
RANK_CUT = 1e-9  # a direction of the parameters with a smaller singular value is not determined
FINITE_CHANGE = (1e-7, 1e-4)  # of the values' size: the change that a finite difference aims for
FLAT_GRADIENT = 1e-8  # of χ² / 2, over one error of the least certain parameter
AT_BOUND = 0.01  # of a parameter's error


class Written(NamedTuple):
    """As a function of θ and one array."""

    function: Callable[[AnyArray, AnyArray], ArrayLike]
    names: tuple[str, ...]
    guess: Parameters
    low: Parameters
    high: Parameters


def understood(formula: Formula | None, guess: Guess, bounds: Bounds) -> Written:
    """f(theta, a) with a list, or f(theta, amplitude, centre ...) with a list or names."""
    if not callable(formula):
        raise InputError(
            "formula must be a function f(theta, a) or f(theta, amplitude, ...), given with a guess"
        )
    try:
        _, *parameters = inspect.signature(formula).parameters.values()
    except (TypeError, ValueError):
        parameters = []
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    required = [name for name, p in named.items() if p.default is p.empty]
    if guess is None:
        guess = {n: p.default for n, p in named.items() if type(p.default) in (int, float)}
        if required or not guess:
            raise InputError(
                f"the formula needs a guess for {listing(required) or 'its parameters'}"
            )
    if isinstance(guess, Mapping):
        takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
        _require_known("guess", guess, [*named, *guess] if takes_any else [*named])
        if missing := [name for name in required if name not in guess]:
            raise InputError(f"guess has no value for {listing(missing)}")
        names = [name for name in {**named, **guess} if name in guess]
        guess = [guess[name] for name in names]
    elif len(required) > 1 or (not required and len(named) == np.size(guess) > 1):
        names = [*named][: np.size(guess)]
        if not len(required) <= np.size(guess) <= len(named):
            raise InputError(f"guess must have a number for each of {listing(required)}")
    else:
        names = []
    values = np.atleast_1d(finite_array("guess", guess))
    if values.ndim != 1 or not values.size:
        raise InputError(f"guess must be a list of numbers; got shape {values.shape}")

    def spread(theta: AnyArray, a: AnyArray) -> ArrayLike:
        given = dict(zip(names, a))
        first = [given.pop(n) for n in names if n in named and not named[n].kind]  # positional only
        return formula(theta, *first, **given)

    shown = tuple(names or (f"a[{i}]" for i in range(len(values))))
    return Written(spread if names else formula, shown, values, *_limits(bounds, shown, values))


def _require_known(what: str, given: Mapping[str, object], names: Sequence[str]) -> None:
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"{what} names {listing(unknown)}, but the formula has {listing(names)}")


def _limits(bounds: Bounds, names: tuple[str, ...], guess: Parameters) -> Float[np.ndarray, "2 A"]:
    if isinstance(bounds, Mapping):
        _require_known("bounds", bounds, names)
    try:
        if isinstance(bounds, Mapping):
            bounds = list(zip(*(bounds.get(name, (None, None)) for name in names), strict=True))
        low, high = (
            np.array(x, float) + 0 * guess for x in ((None, None) if bounds is None else bounds)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be (lows, highs), each one number or {len(names)}; or "
            "{name: (low, high)}"
        ) from None
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    for name, value, least, most in zip(names, guess, low, high):
        if not (least <= value <= most and least < most):
            raise InputError(
                f"the guess {name} = {value:g} must lie within its bounds, {least:g} to {most:g}"
            )
    return np.array([low, high])


class Solution(NamedTuple):
    values: Parameters
    residuals: Float[np.ndarray, " values"]
    covariance: Float[np.ndarray, "A A"]
    root: Float[np.ndarray, "A free"]  # of the covariance, with those at a bound held there
    at_bound: Bool[np.ndarray, " A"]


class LabFormula(NamedTuple):
    """The formula, called with the fit's coordinates."""

    written: Written
    to_theta: Callable[[Points], np.ndarray]
    shapes: Sequence[tuple[int, ...]]  # that it may return for one θ; the first is the usual one
    settings: int
    normalised: bool  # over the scan's strings, which are not all that there are

    def _call(self, theta: AnyArray, a: AnyArray) -> jax.Array:
        values = jax.numpy.asarray(self.written.function(theta, a))
        if values.shape not in [(len(theta), *shape) for shape in self.shapes]:
            wanted = (len(theta), *self.shapes[0])
            raise InputError(
                f"the formula must return shape {wanted} for {len(theta)} θ; got {values.shape}"
            )
        if jax.numpy.iscomplexobj(values):
            values = jax.numpy.stack([values.real, values.imag], axis=-1)
        values = values.reshape(len(theta), self.settings, -1)
        return values / values.sum(axis=-1, keepdims=True) if self.normalised else values

    def __call__(self, points: Points, a: Parameters) -> Float[np.ndarray, "d S size"]:
        """It gets JAX arrays; or NumPy's, if it fails on those."""
        for convert in (jax.numpy.asarray, np.array):
            try:
                with float64(), np.errstate(all="ignore"):
                    return np.asarray(self._call(convert(self.to_theta(points)), convert(a)), float)
            except InputError:
                raise
            except Exception as error:  # the user's code may raise anything
                cause = error
        line = str(cause).splitlines()[0] if str(cause) else ""
        raise InputError(f"the formula failed ({type(cause).__name__}: {line})") from cause

    def slopes(self, points: Points, a: Parameters) -> Float[np.ndarray, "d S size A"]:
        """Exact for a formula in jax.numpy, and by central differences for any other."""
        try:
            with float64():
                theta, at = jax.numpy.asarray(self.to_theta(points)), jax.numpy.asarray(a)
                return np.nan_to_num(np.asarray(jax.jacfwd(self._call, 1)(theta, at), float))
        except Exception:
            return np.stack([self._difference(points, a, i) for i in range(len(a))], axis=-1)

    def _difference(
        self, points: Points, a: Parameters, index: int
    ) -> Float[np.ndarray, "d S size"]:
        """The step follows the change that it makes: a centre may be 10¹² of its own width."""
        here = self(points, a)
        unit = np.arange(len(a)) == index
        step = 1e-6 * abs(a[index]) or 1e-6
        least = 2 * np.spacing(abs(a[index]))
        for _ in range(8):
            low, high = (
                (a + sign * step * unit).clip(self.written.low, self.written.high)
                for sign in (-1, 1)
            )
            before, after = self(points, low), self(points, high)
            change = np.nanmax(abs(np.r_[before - here, after - here])) / (abs(here).max() + 1e-300)
            if FINITE_CHANGE[0] < change < FINITE_CHANGE[1] or (step <= least and change > 0):
                break
            step = max(
                step * np.clip(np.prod(FINITE_CHANGE) ** 0.5 / (change + 1e-300), 1e-4, 1e3), least
            )
        return np.nan_to_num((after - before) / (high - low)[index])

    def solve(
        self,
        residuals: Callable[[Parameters], Float[np.ndarray, " values"]],
        slopes: Callable[[Parameters], Float[np.ndarray, "values A"]],
    ) -> Solution:
        """Least squares. SciPy's steps and tolerances go by the size of its unknowns, so those are
        the changes from the guess, beside an offset that allows a first step as large as the
        misfit."""
        _, names, guess, low, high = self.written
        if not np.isfinite(start := residuals(guess)).all():
            raise InputError("the formula gives NaN or infinity at the guess; choose another guess")
        if len(names) >= len(start):
            raise InputError(
                f"the scan has too few points for a formula of {len(names)} parameters"
            )
        norms = np.linalg.norm(slopes(guess), axis=0)
        offset = np.minimum((1 + np.linalg.norm(start)) / (norms + 1e-150), abs(guess))

        def value(x: Parameters) -> Parameters:
            return (guess + (x - offset)).clip(low, high)

        solution = least_squares(
            lambda x: residuals(value(x)),
            offset,
            lambda x: slopes(value(x)),
            (low - guess + offset, high - guess + offset),
            x_scale="jac",
            # SciPy's gradient has the parameters' units: one in Hz would stop the fit far too soon.
            gtol=max(FLAT_GRADIENT * min(norms.min(), 1), np.finfo(float).eps),
            max_nfev=MOST_EVALUATIONS * len(names),
        )
        if solution.status < 1 or not np.isfinite(best := value(solution.x)).all():
            raise InputError(
                "the formula's fit does not converge; give a closer guess, or leave it out"
            )
        jacobian = slopes(best)
        root = _root(jacobian)[0]
        sure = 1 / (np.linalg.norm(jacobian, axis=0) + 1e-150)
        at_bound = np.minimum(best - low, high - best) < AT_BOUND * sure
        free, determined = _root(jacobian * (~at_bound | at_bound.all()))
        return Solution(best, solution.fun, root @ root.T, free[:, determined], at_bound)

    def fitted(self, solution: Solution, *, fits: bool) -> FittedFormula:
        return FittedFormula.of(self.written.names, solution.values, solution.covariance, fits=fits)

    def notes(self, solution: Solution) -> list[str]:
        held = [name for name, is_held in zip(self.written.names, solution.at_bound) if is_held]
        return [f"the formula's {listing(held)} ended at a bound"] if held else []


def _root(jacobian: Float[np.ndarray, "values A"]) -> tuple[Float[np.ndarray, "A A"], np.ndarray]:
    """Of (JᵀJ)⁻¹, and which of its columns the scan determines."""
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 0, norms, 1)
    _, singular, axes = np.linalg.svd(jacobian / norms, full_matrices=False)
    return axes.T / np.maximum(singular, RANK_CUT) / norms[:, None], singular > RANK_CUT
