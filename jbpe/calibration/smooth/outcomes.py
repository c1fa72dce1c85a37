"""The probability of each outcome as a curve behind a link, eq. (12) and (13).

It is a generalised linear model (McCullagh and Nelder 1989) with a Gaussian-process prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import xlogy

from jbpe.calibration.smooth import overdispersion
from jbpe.calibration.smooth.scan import Tally
from jbpe.calibration.smooth.schedule import Searching
from jbpe.model import fitting, link
from jbpe.model.bases import Prior
from jbpe.model.counted import overdispersion_terms
from jbpe.model.fitting import Fitted, State, Working
from jbpe.model.regression import AT_LEAST, EXACT, Curves, Problem
from jbpe.model.spline import Marginal, stacked
from jbpe.shapes import Points

MOST_ROUNDS = 10  # three or four are usual
SETTLED = 0.08  # the mean step, in standard deviations of the curve, at which the rounds end
SHOTS_FOR_OVERDISPERSION = 10  # at a point
COUNTS_FOR_OVERDISPERSION = 3  # of one outcome
SPARSE_SHARE = 0.25  # of the points, which may have fewer
EVIDENCE_NODES, EVIDENCE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
OVERDISPERSION_COST = (
    5.0  # nats: prior odds of 1 to 9, and one amount that is found within its range
)

# Given the linearised problems and the round, the prior to fit them with.
Chooser = Callable[[list[Problem], int], Prior]


class OutcomeCurves(NamedTuple):
    relative_softness: float  # of the link, over p̄ (1 - p̄)
    softness: Float[np.ndarray, "K 1"]
    curves: list[Curves]
    overdispersion: Float[np.ndarray, " kinds"]
    log_evidence: float
    log_prediction: float = 0.0  # Akaike's estimate of the log-likelihood of a repeated scan

    def probability(self, points: Points) -> Float[np.ndarray, "K d"]:
        return link.average(*stacked([c(points) for c in self.curves]), self.softness)[0]

    def with_prior(self, prior: Prior) -> "OutcomeCurves":
        """The same linearised problems, under other bases."""
        return self._replace(curves=[Curves(c.problem, prior) for c in self.curves])

    @property
    def fitted(self) -> Float[np.ndarray, "K d"]:
        return link.average(*stacked([c.fitted for c in self.curves]), self.softness)[0]

    @property
    def leverage(self) -> Float[np.ndarray, "K d"]:
        return np.concatenate([c.leverage for c in self.curves])


class _OutcomeSchedule(Searching):
    """Each round also estimates the overdispersion, until neither it nor the curves move."""

    def __init__(
        self,
        tally: Tally,
        binomial: link.Binomial,
        noises: list[float],
        choose: Chooser,
        *,
        steady: bool,
    ) -> None:
        self.tally, self.noises, self.choose, self.steady = tally, noises, choose, steady
        self.observed, self.softness = binomial.observed, binomial.softness
        self.amounts = np.zeros(2 + len(tally.wraps))
        self.inflation = self.used_inflation = np.ones(self.observed.shape)
        self.step = np.inf

    def chosen_curves(self, working: Working) -> list[Curves]:
        each = zip(working.values[:, None], working.precision, self.noises)
        problems = [Problem(self.tally.points, *curve) for curve in each]
        prior = self.choose(problems, self.number)
        return [Curves(problem, prior) for problem in problems]

    def repeat(self, step: Callable[[State], State], state: State) -> State:
        def with_overdispersion(before: State) -> State:
            after, self.used_inflation = step(before), self.inflation
            fit = OutcomeCurves(0.0, self.softness, self.curves, self.amounts, 0.0)
            fitted = Fitted.of(self.curves)
            if not self.steady:
                self.amounts, self.inflation = _overdispersion(fit, self.tally, self.observed)
            assert isinstance(before, Marginal)
            moved = abs(fitted.mean - before.mean) / np.sqrt(fitted.variance)
            moved += abs(np.log(self.inflation / self.used_inflation))
            self.step = float(np.average(moved, weights=fitted.leverage))
            return after

        return super().repeat(with_overdispersion, state)

    @property
    def is_done(self) -> bool:
        return self.number + 1 == MOST_ROUNDS or (self.number > 0 and self.step < SETTLED)


def fit_outcomes(
    tally: Tally,
    outcomes: Int[np.ndarray, " K"],
    relative_softness: float,
    guess: Float[np.ndarray, "K d"],
    choose: Chooser,
    *,
    steady: bool = False,
) -> OutcomeCurves:
    """A `steady` sensor has shot noise alone."""
    hits, shots = tally.counts[outcomes], tally.shots
    share = hits.sum(axis=1, keepdims=True) / shots.sum()
    softness, start = link.start(share, relative_softness, guess)
    usual = np.quantile(shots * guess * (1 - guess), SPARSE_SHARE, axis=1)
    noises = [AT_LEAST if x >= COUNTS_FOR_OVERDISPERSION and not steady else EXACT for x in usual]
    binomial = link.Binomial(softness, hits / shots, lambda: shots / search.inflation)
    search: _OutcomeSchedule = _OutcomeSchedule(tally, binomial, noises, choose, steady=steady)
    fitting.fit(binomial, start, search)

    fit = OutcomeCurves(relative_softness, softness, search.curves, search.amounts, 0.0)
    inflation = search.used_inflation * np.array([c.noise_factor for c in fit.curves])
    likelihood = float(
        np.nan_to_num(_log_likelihood(fit, hits / shots, shots, inflation), nan=-1e300)
    )
    cost = sum(c.complexity[0] for c in fit.curves) + OVERDISPERSION_COST * fit.overdispersion.any()
    return fit._replace(
        log_evidence=likelihood - cost, log_prediction=likelihood - fit.leverage.sum()
    )


def _log_likelihood(
    fit: OutcomeCurves,
    observed: Float[np.ndarray, "K d"],
    shots: Float[np.ndarray, " d"],
    inflation: Float[np.ndarray, "K d"],
) -> float:
    """Eq. (13): at the fit, corrected by ⟨binomial / its Gaussian stand-in⟩ at each point."""
    mean, variance = stacked([c.fitted for c in fit.curves])
    residuals = np.concatenate([c.residuals for c in fit.curves])
    precision = np.array([c.problem.precision / c.noise_factor for c in fit.curves])
    steps = EVIDENCE_NODES[:, None, None] * np.sqrt(variance)
    scaled_deviance = (
        shots * deviance(observed, link.probability(mean + steps, fit.softness)[0]) / inflation
    )
    ratio = (precision * steps * (steps - 2 * residuals) - scaled_deviance) / 2
    weights = np.log(EVIDENCE_WEIGHTS / EVIDENCE_WEIGHTS.sum())[:, None, None]
    each = np.logaddexp.reduce(ratio + weights, axis=0) - np.log(inflation) / 2
    return each.sum()


def deviance(
    observed: Float[np.ndarray, "K d"], p: Float[np.ndarray, "*nodes K d"]
) -> Float[np.ndarray, "*nodes K d"]:
    """Binomial, of one shot: twice the Kullback-Leibler divergence of p from the frequencies."""
    p = p.clip(1e-300, 1 - 1e-15)
    divergence = xlogy(observed, observed / p) + xlogy(1 - observed, (1 - observed) / (1 - p))
    return 2 * divergence.clip(0)


def _overdispersion(
    fit: OutcomeCurves, tally: Tally, observed: Float[np.ndarray, "K d"]
) -> tuple[Float[np.ndarray, " kinds"], Float[np.ndarray, "K d"]]:
    """The amounts of overdispersion, and the factor by which they raise each count's variance."""
    p, shots, sharing = fit.fitted, tally.shots, tally.other_shots_in_visit
    expected = shots * p * (1 - p)
    pearson = (shots * (observed - p)) ** 2 / np.maximum(expected, 1e-30)
    if not overdispersion.in_excess(pearson, expected, 1 - fit.leverage):
        return 0 * fit.overdispersion, np.ones(p.shape)
    kinds = overdispersion_terms(p, _slopes(fit, tally.points))
    amounts = overdispersion.estimate(pearson, expected, 1 - fit.leverage, kinds * sharing)
    return amounts, 1 + sharing * np.minimum(np.tensordot(amounts, kinds, 1), 1)


def _slopes(fit: OutcomeCurves, points: Points) -> Float[np.ndarray, "P K d"]:
    gain = link.average(*stacked([c.fitted for c in fit.curves]), fit.softness)[1]
    return gain * overdispersion.slopes(
        lambda x: np.concatenate([c.mean(x) for c in fit.curves]), points
    )
