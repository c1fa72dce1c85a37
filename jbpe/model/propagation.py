"""Fit readings that are intervals, by expectation propagation: eq. (22).

Each reading is set against what all the others predict of its signal, N(m, s²). With T = s² + σ²,
and the mean e and variance 1 - g of (signal - m) / √T within its interval, it counts as

    y = m + √T e / g,   W = g / (T - g s²),

which for an exact reading is itself and 1 / σ². Its score for log σ² is (e² - g) σ² / 2T.

The method is Minka's (2001).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jaxtyping import Float, Int, Shaped

from jbpe.core.arrays import Scalar, Tensor, namespace, pytree, special
from jbpe.model import student
from jbpe.model.censored import Censoring
from jbpe.model.detector import NO_RAIL, Intervals, truncated
from jbpe.model.fitting import Fitted, Fixed, Working, fit
from jbpe.model.formula import ScanPoints
from jbpe.model.refit_readings import ReadingsStructure
from jbpe.model.regression import AT_LEAST, UNKNOWN, Curves, Problem, as_spline
from jbpe.model.spline import Marginal, SplineCurves, product
from jbpe.model.student import Rows

ROUNDS = 16
KEPT = 0.35  # of the last round's observations, which damps the swings of neighbours
LEAST_PRECISION = 1e-6  # of an exact reading, so that a point far beyond a rail still has a weight
LARGEST_STEP = 1.5  # of log σ², in one round
PRIOR_NOISE = 0.25  # of a step: the centre of a prior on σ, for a scan that hardly shows it
HIDDEN_WEIGHT = 0.5  # as much as one reading
PRIOR_WEIGHT = 0.5  # the precision of that, in log σ²


class CensoredWeights(NamedTuple):
    sites: Working
    noise_score: Float[Tensor, "r d"]
    noise_information: Float[Tensor, "r d"]
    standard: Float[Tensor, "N r"]  # each reading's e


def first_sites(rows: Rows, z: Float[Tensor, "N r"], seen: Intervals) -> Working:
    """As if the readings were exact. Where most are on a rail, their share says how far beyond it
    the signal is, in units of the noise; the rounds would take long to get there."""
    xp = namespace(z, seen)
    values = rows.sums(student.winsorised(rows, z) / rows.stated) / rows.effective_shots
    below, above = (rows.sums(1.0 * (abs(end) > NO_RAIL / 2)) for end in seen)
    railed = xp.maximum(below, above)
    beyond = special(xp).ndtri(xp.maximum((railed + 0.5) / (rows.shots + 1), 0.5))
    free = xp.where(beyond > 0, (rows.shots - railed + 0.5) / (rows.shots + 1), 1)
    return Working(values + xp.sign(above - below) * beyond, rows.effective_shots * free)


def without_one(rows: Rows, fitted: Fitted, sites: Working) -> Marginal:
    """m and s²: the curves without one of a point's readings."""
    row_leverage = fitted.leverage / rows.shots.clip(1)
    mean = fitted.mean - row_leverage / (1 - row_leverage) * (sites.values - fitted.mean)
    return Marginal(mean, fitted.variance / (1 - row_leverage))


def weigh(
    rows: Rows, seen: Intervals, others: Marginal, variance: Float[Tensor, "r d"], nu: Scalar
) -> CensoredWeights:
    xp = namespace(seen, others)
    mean, curve_variance = map(rows.spread, others)
    noise = rows.spread(variance) * rows.stated
    standard, sharpness = truncated(seen, mean, curve_variance + noise)
    noise = noise * (nu + 1 + standard**2 - sharpness) / (nu + 1)  # over u, for the tails
    total = curve_variance + noise
    first, sharpness = truncated(seen, mean, total)
    left = total - sharpness * curve_variance
    precision = rows.sums(sharpness / left) + LEAST_PRECISION
    values = others.mean + rows.sums(xp.sqrt(total) * first / left) / precision
    score = noise / total * (first**2 - sharpness) / 2
    information = (noise / total * sharpness) ** 2 / 2
    return CensoredWeights(
        Working(values, precision), rows.sums(score), rows.sums(information), standard
    )


def damped(old: Working, new: Working) -> Working:
    precision = KEPT * old.precision + (1 - KEPT) * new.precision
    return Working(
        new.values + KEPT * old.precision / precision * (old.values - new.values), precision
    )


def noise_problem(
    rows: Rows,
    weighed: CensoredWeights,
    log_variance: Float[Tensor, "r d"],
    step: Float[Tensor, " r"],
) -> tuple[Problem, Float[Tensor, " r"]]:
    """A step of Fisher scoring for log σ²: as a curve, and as a constant."""
    xp = namespace(weighed)
    score = weighed.noise_score
    information = weighed.noise_information
    now = (log_variance * information).sum(axis=1) / (information.sum(axis=1) + 1e-30)
    # Nothing holds σ where the detector hides it, so there it leans on the constant.
    hidden = HIDDEN_WEIGHT * xp.clip(1 - 2 * information / rows.shots, 0, 1) ** 2
    precision = (information + hidden).max(axis=0) + LEAST_PRECISION
    prior = PRIOR_WEIGHT * (step > 0)
    pull = score.sum(axis=1) + prior * (2 * xp.log(PRIOR_NOISE * step + 1e-30) - now).clip(0)
    flat = now + xp.clip(
        pull / (information.sum(axis=1) + PRIOR_WEIGHT), -LARGEST_STEP, LARGEST_STEP
    )
    score = score + hidden * (now[:, None] - log_variance)
    working = log_variance + xp.clip(score / precision, -LARGEST_STEP, student.LARGEST_STEP)
    return Problem(rows.points, working, precision, AT_LEAST), flat


class Propagating(NamedTuple):
    fitted: Fitted
    sites: Working  # that the curves were fitted to
    log_variance: Float[Tensor, "r d"]


class CensoredLikelihood(NamedTuple):
    """For the fit loop. What may be chosen or given is passed in."""

    rows: Rows
    seen: Intervals
    step: Float[Tensor, " r"]
    nu: Callable[[Marginal, Tensor], Scalar]  # ν, from m and s², and σ²
    log_variance: Callable[[Problem, Tensor], Tensor]  # from its problem, and constant solution

    def weighed(self, state: Propagating) -> CensoredWeights:
        others = without_one(self.rows, state.fitted, state.sites)
        variance = namespace(state).exp(state.log_variance)
        return weigh(self.rows, self.seen, others, variance, self.nu(others, variance))

    def linearised(self, state: Propagating) -> tuple[Propagating, Working]:
        weighed = self.weighed(state)
        sites = damped(state.sites, weighed.sites)
        noise = noise_problem(self.rows, weighed, state.log_variance, self.step)
        return Propagating(state.fitted, sites, self.log_variance(*noise)), sites

    def following(self, state: Propagating, fitted: Fitted) -> Propagating:
        return state._replace(fitted=fitted)


@pytree("CensoredStructure")
class CensoredStructure(ReadingsStructure):
    def fit(
        self, parts: Shaped[Tensor, "N D"], point: Int[Tensor, " N"], repeats: Tensor | None
    ) -> tuple[SplineCurves, Censoring, ScanPoints]:
        xp, known = namespace(self, parts), self.likelihood
        assert isinstance(known, Censoring)
        rows, z = Rows(self.points, point, self.stated, repeats), known.features(parts)
        seen = known.detector.intervals(z)

        def curves(sites: Working, noise: float = self.noise) -> list[Curves]:
            return [
                Curves(Problem(self.points, values[None], precision, noise), prior)
                for values, precision, prior in zip(*sites, self.priors)
            ]

        def log_variance(problem: Problem, flat: Tensor) -> Tensor:
            return self.log_variance(problem, flat, self.points).mean

        shots = rows.shots  # cached now, or a value from within the traced loop would be kept
        likelihood = CensoredLikelihood(
            rows, seen, known.detector.step, lambda *_: self.nu, log_variance
        )
        sites = first_sites(rows, z, seen)
        start = Propagating(
            Fitted.of(curves(sites, UNKNOWN)), sites, known.log_variance(self.points).mean
        )
        state = fit(likelihood, start, Fixed(lambda sites: Fitted.of(curves(sites)), ROUNDS))
        weighed = likelihood.weighed(state)
        sites = damped(state.sites, weighed.sites)
        problem, flat = noise_problem(rows, weighed, state.log_variance, known.detector.step)
        last, knots = curves(sites), known.log_variance.knots
        noise = SplineCurves.through(knots, self.log_variance(problem, flat, product(knots)))
        mean, _, leverage = Fitted.of(last)
        precision = sites.precision / xp.concatenate([c.noise_factor for c in last])[:, None]
        observed = ScanPoints(
            self.points, sites.values, precision, precision, mean, leverage, shots
        )
        return as_spline(last, self.knots), replace(known, log_variance=noise), observed
