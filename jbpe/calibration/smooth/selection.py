"""Let the evidence choose the link, the smoothness, and whether outcomes share their shape."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from jbpe.calibration.gp import pilot
from jbpe.calibration.gp.search import Choice, Priors, Site, fit_curves
from jbpe.calibration.smooth.latent import LatentCurves, find_latent_curves
from jbpe.calibration.smooth.outcomes import (
    SHOTS_FOR_OVERDISPERSION,
    OutcomeCurves,
    fit_outcomes,
)
from jbpe.calibration.smooth.scan import Tally
from jbpe.model.bases import Prior
from jbpe.model.refit_counts import local_mean
from jbpe.model.regression import EXACT, UNKNOWN, Problem, log_evidence

SOFTNESSES = (5.0, 0.7, 0.15, 0.03, 0.006)  # of the link, relative to p̄ (1 - p̄)
SELECTION_OUTCOMES = 10  # at most so many take part in the choice
SEARCH_ROUND = 1  # the smoothness is searched once the link has begun to settle
STARTS = 3  # of the best priors without a link, from which the search with one begins
FEWEST_POOLED = {1: 200, 2: 900}  # points, by parameters, on which the choice is made
POINTS_PER_TERM = 8  # of the pilot's series, that pooling leaves
MOST_AVERAGED = len(SOFTNESSES)  # a small scan may rule out none of the links
LEAST_WEIGHT = 0.1  # of the best fit's, to be averaged with it
HOPELESS = 4.0  # a link this far behind in log-evidence ends the search for a sharper one
EVIDENCE_TRUST = 0.5  # the evidence is approximate, so only this much of a lead is believed
CUTOFF_STEPS = (-3, -1, 0, 1)  # by which an outcome may differ from the others
ROUGHER = ((0, -1), (-2, -2))  # steps in cutoff and order: a slower roll-off has a lower cutoff
CUTOFF_SPREAD = 0.25  # between outcomes, in the logarithm


class LinkFit(NamedTuple):
    outcomes: OutcomeCurves
    log_evidence: float
    prior: Prior  # that each of many outcomes averages over
    latent: LatentCurves | None = None
    steady: bool = False
    bandwidth: float = 2.0  # of the first guess


def plausible_fits(
    whole: Tally, *, try_shot_noise_only: bool = False
) -> list[tuple[float, LinkFit]]:
    """The best fits and their weights, best first. Of two outcomes, only the first is fitted."""
    totals = whole.counts.sum(axis=1)
    everyone = np.arange(1 if len(totals) == 2 else len(totals))
    chosen = _spread_over_shots(totals) if len(everyone) > SELECTION_OUTCOMES else everyone
    orders = pilot.choose_orders(whole.points, whole.contrast(chosen), whole.shots)
    # The choice needs fewer points than the final fit does.
    enough = max(FEWEST_POOLED[len(whole.wraps)], POINTS_PER_TERM * len(orders))
    tally = whole.pooled(enough) if len(whole.points) > 2 * enough else whole
    shows_overdispersion = np.median(whole.shots) >= SHOTS_FOR_OVERDISPERSION
    noise = UNKNOWN if shows_overdispersion else EXACT
    problem = Problem(tally.points, tally.contrast(chosen), tally.shots, noise)
    priors, first, choice = fit_curves(problem, tally.wraps, tally.options, shared=len(chosen) > 1)
    bandwidth = first.leverage.sum(axis=1).max() ** (1 / len(tally.wraps))
    rough = local_mean(tally.points, tally.counts, bandwidth)

    link_fits = _over_links(tally, chosen, rough[chosen], priors, choice.priors[:STARTS])
    if try_shot_noise_only:
        # Fast fringes pass for overdispersion, and a search that allows for it never finds them.
        others, _, fine = fit_curves(
            problem._replace(noise=EXACT), tally.wraps, tally.options, shared=len(chosen) > 1
        )
        observed = local_mean(tally.points, tally.counts, len(tally.points))[chosen]
        link_fits += _over_links(tally, chosen, observed, others, fine.priors[:STARTS], steady=True)
    with_fewer = -np.inf
    for curves in find_latent_curves(tally, rough) if len(everyone) > 1 else ():
        cost = curves.complexity * len(chosen) / len(everyone)
        fits = _over_links(tally, chosen, rough[chosen], curves, cost=cost)
        link_fits += fits
        if (best := max(fit.log_evidence for fit in fits)) < with_fewer + HOPELESS:
            break
        with_fewer = best
    link_fits.sort(key=lambda fit: -fit.log_evidence)
    link_fits = link_fits[:MOST_AVERAGED]
    lead = len(everyone) / len(chosen) * np.array([fit.log_evidence for fit in link_fits])
    weights = softmax(EVIDENCE_TRUST * np.maximum(lead, -1e300))
    weights = weights[weights > LEAST_WEIGHT * weights[0]]
    if len(everyone) > 1 or tally is not whole:
        rough = local_mean(whole.points, whole.counts, bandwidth)[everyone]
        link_fits = [_for_everyone(whole, rough, fit) for fit in link_fits[: len(weights)]]
    link_fits = [fit._replace(bandwidth=float(bandwidth)) for fit in link_fits]
    return list(zip(weights / weights.sum(), link_fits))


def _over_links(
    tally: Tally,
    outcomes: Int[np.ndarray, " K"],
    guess: Float[np.ndarray, "K d"],
    source: Priors | LatentCurves,
    start: list[Site] | None = None,
    cost: float = 0.0,
    *,
    steady: bool = False,
) -> list[LinkFit]:
    """From the softest link to the sharpest, each starting where the last one ended."""
    link_fits: list[LinkFit] = []
    choice = Choice(start or [], np.zeros(0))
    shared = len(outcomes) > 1
    if isinstance(source, LatentCurves):
        polynomials = source.polynomials()

    def choose(problems: list[Problem], number: int) -> Prior:
        nonlocal choice
        if not isinstance(source, Priors):
            if number == SEARCH_ROUND:
                polynomials.sort(key=lambda b: -sum(log_evidence(p, b)[0] for p in problems))
            return Prior.of(polynomials[0])
        if number == SEARCH_ROUND:
            choice = source.search(problems, choice.priors, shared=shared)
        if shared or number < SEARCH_ROUND:
            return Prior.of(source.basis(choice.priors[0]))
        return source.prior(choice)

    for softness in SOFTNESSES:
        fit = fit_outcomes(tally, outcomes, softness, guess, choose, steady=steady)
        if isinstance(source, Priors):
            evidence = fit.log_evidence - source.warpings[choice.priors[0].warp].cost
            link_fits.append(LinkFit(fit, evidence, _near(source, choice.priors[0])))
        else:
            link_fits.append(
                LinkFit(fit, fit.log_evidence - cost, Prior.of(polynomials[0]), source)
            )
        guess = fit.fitted
        # A sharp link pays in evidence for prior mass below zero, which costs later shots nothing.
        merits = [(each.log_evidence + each.outcomes.log_prediction) / 2 for each in link_fits]
        if merits[-1] < max(merits) - HOPELESS:
            break
    shift = max(each.log_evidence for each in link_fits) - max(merits)
    return [
        each._replace(log_evidence=merit + shift, steady=steady)
        for each, merit in zip(link_fits, merits)
    ]


def _near(priors: Priors, common: Site) -> Prior:
    """The priors that eq. (8) averages for each outcome, and their log-weights.

    An outcome's cutoff is drawn towards the common one, so a rare one borrows its smoothness.
    Rougher priors carry the error of detail that the scan can neither show nor rule out.
    """
    steps = [(step, 0) for step in CUTOFF_STEPS] + list(ROUGHER) if len(common.cutoff) == 1 else []
    near = [p for step, order in steps for p in priors.shifted(common, [step], order)] or [common]
    apart = np.array([(p.cutoff[0] - common.cutoff[0]) * (p.order == common.order) for p in near])
    log_weight = -((apart * np.log(priors.step) / CUTOFF_SPREAD) ** 2) / 2
    return priors.prior(Choice(near, log_weight))


def _for_everyone(tally: Tally, rough: Float[np.ndarray, "K d"], fit: LinkFit) -> LinkFit:
    common = Prior.of(fit.prior.bases[fit.prior.log_weight.argmax()])
    everyone, softness = np.arange(len(rough)), fit.outcomes.relative_softness
    settled = fit_outcomes(tally, everyone, softness, rough, lambda *_: common, steady=fit.steady)
    if len(fit.prior.bases) > 1:
        settled = settled.with_prior(fit.prior)
    return fit._replace(outcomes=settled)


def _spread_over_shots(totals: Float[np.ndarray, " K"]) -> Int[np.ndarray, " chosen"]:
    """Outcomes spread evenly over the shots, from the commonest down."""
    order, each = np.argsort(-totals, kind="stable"), np.arange(SELECTION_OUTCOMES)
    shares = (each + 0.5) / SELECTION_OUTCOMES * totals.sum()
    ranks = np.searchsorted(np.cumsum(totals[order]), shares) - each
    return order[np.minimum(np.maximum.accumulate(ranks), len(totals) - len(each)) + each]
