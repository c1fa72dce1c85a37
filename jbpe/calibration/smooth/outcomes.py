"""The probability of each outcome as a curve behind a link, eq. (5) and (6)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import xlogy

from jbpe.calibration.smooth import scatter
from jbpe.calibration.smooth.scan import Tally
from jbpe.model import link
from jbpe.model.bases import Prior
from jbpe.model.counted import scatter_kinds
from jbpe.model.regression import AT_LEAST, EXACT, Curves, Problem
from jbpe.model.spline import stacked
from jbpe.shapes import Points

MOST_ROUNDS = 10  # three or four are usual
SETTLED = 0.08  # the mean step, in standard deviations of the curve, at which the rounds end
SHOTS_TO_SEE_SCATTER = 10  # at a point
COUNTS_TO_SEE_SCATTER = 3  # of one outcome
SPARSE_SHARE = 0.25  # of the points, which may have fewer
EVIDENCE_NODES, EVIDENCE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
SCATTER_COST = 5.0  # nats: prior odds of 1 to 9, and one amount that is found within its range

# Given the linearised problems and the round, the prior to fit them with.
Chooser = Callable[[list[Problem], int], Prior]


class OutcomeCurves(NamedTuple):
    relative_softness: float  # of the link, over p̄ (1 - p̄)
    softness: Float[np.ndarray, "K 1"]
    curves: list[Curves]
    scatter: Float[np.ndarray, " kinds"]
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


def fit_outcomes(
    tally: Tally,
    outcomes: Int[np.ndarray, " K"],
    relative_softness: float,
    guess: Float[np.ndarray, "K d"],
    choose: Chooser,
    *,
    steady: bool = False,
) -> OutcomeCurves:
    """Linearise the link about the posterior, regress, and repeat until nothing moves.

    A `steady` sensor has shot noise alone.
    """
    steady = steady or not tally.options.scatter
    hits, shots = tally.counts[outcomes], tally.shots
    share = hits.sum(axis=1, keepdims=True) / shots.sum()
    softness, now = link.start(share, relative_softness, guess)
    inflation, observed = np.ones(hits.shape), hits / shots
    plentiful = (
        np.quantile(shots * guess * (1 - guess), SPARSE_SHARE, axis=1) >= COUNTS_TO_SEE_SCATTER
    )
    noises = [AT_LEAST if enough and not steady else EXACT for enough in plentiful]
    amounts = np.zeros(2 + len(tally.wraps))
    for number in range(MOST_ROUNDS):
        values, precision = link.linearise(now, softness, observed, shots / inflation)
        problems = [
            Problem(tally.points, *each) for each in zip(values[:, None], precision, noises)
        ]
        prior = choose(problems, number)
        curves = [Curves(problem, prior) for problem in problems]
        fit = OutcomeCurves(relative_softness, softness, curves, amounts, 0.0)
        found, used = stacked([c.fitted for c in curves]), inflation
        if not steady:
            amounts, inflation = _scatter(fit, tally, observed)
        step = abs(found.mean - now.mean) / np.sqrt(found.variance) + abs(np.log(inflation / used))
        if number and np.average(step, weights=fit.leverage) < SETTLED:
            break
        now = link.damped(now, found)
    likelihood = _log_likelihood(
        fit, observed, shots, used * np.array([c.noise_factor for c in curves])
    )
    likelihood = float(np.nan_to_num(likelihood, nan=-1e300))
    return fit._replace(
        scatter=amounts,
        log_evidence=likelihood
        - sum(c.complexity[0] for c in curves)
        - SCATTER_COST * amounts.any(),
        log_prediction=likelihood - fit.leverage.sum(),
    )


def _log_likelihood(
    fit: OutcomeCurves,
    observed: Float[np.ndarray, "K d"],
    shots: Float[np.ndarray, " d"],
    inflation: Float[np.ndarray, "K d"],
) -> float:
    """Eq. (6): at the fit, corrected by ⟨binomial / its Gaussian stand-in⟩ at each point."""
    mean, variance = stacked([c.fitted for c in fit.curves])
    residuals = np.concatenate([c.residuals for c in fit.curves])
    precision = np.array([c.problem.precision / c.noise_factor for c in fit.curves])
    steps = EVIDENCE_NODES[:, None, None] * np.sqrt(variance)
    misfit = shots * deviance(observed, link.probability(mean + steps, fit.softness)[0]) / inflation
    ratio = (precision * steps * (steps - 2 * residuals) - misfit) / 2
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


def _scatter(
    fit: OutcomeCurves, tally: Tally, observed: Float[np.ndarray, "K d"]
) -> tuple[Float[np.ndarray, " kinds"], Float[np.ndarray, "K d"]]:
    """The amounts of scatter, and the factor by which they raise each count's variance."""
    p, shots, sharing = fit.fitted, tally.shots, tally.shots_sharing_scatter
    expected = shots * p * (1 - p)
    pearson = (shots * (observed - p)) ** 2 / np.maximum(expected, 1e-30)
    if not scatter.in_excess(pearson, expected, 1 - fit.leverage):
        return 0 * fit.scatter, np.ones(p.shape)
    kinds = scatter_kinds(p, _slopes(fit, tally.points))
    amounts = scatter.estimate(pearson, expected, 1 - fit.leverage, kinds * sharing)
    return amounts, 1 + sharing * np.minimum(np.tensordot(amounts, kinds, 1), 1)


def _slopes(fit: OutcomeCurves, points: Points) -> Float[np.ndarray, "P K d"]:
    gain = link.average(*stacked([c.fitted for c in fit.curves]), fit.softness)[1]
    return gain * scatter.slopes(lambda x: np.concatenate([c.mean(x) for c in fit.curves]), points)
