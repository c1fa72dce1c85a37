"""Weigh the proposals by their evidence, from the likeliest outwards, and keep those that count."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jbpe.calibration.proposals import Proposals, freed
from jbpe.core.arrays import spread_rows
from jbpe.core.families.student import Student
from jbpe.core.fit import Fit, adapted, fit
from jbpe.core.monotonic import is_monotonic, log_chance
from jbpe.core.rows import Rows
from jbpe.core.surface import Average
from jbpe.core.terms.spline import Spline
from jbpe.core.terms.term import Term

Hypothesis = tuple[int, ...]  # an index into each list of the proposals

PLAUSIBLE, MOST_EXPANDED = 3.0, 4  # nats behind the best, within which neighbours are tried too
ADAPTED, ADAPTED_PRIOR = 2, 0.5  # of the best splines; and the prior odds that theirs follows θ
MOST_KEPT, HOPELESS = 24, 8.0  # fits; and the nats behind the best, from which one is not
MOST_STANDARDS = 200  # between which a shape is judged
MONOTONIC_ODDS = 4.0  # nats: sensors are monotonic far more often than the terms' priors are
MEMBERS = 12  # draws, that stand for all the weighed fits
MOST_LOG_VARIANCE = 1.0  # Var log y = Var y / y² fails for a level that is lost in its noise


class Found(NamedTuple):
    fits: list[Fit]  # the likeliest first
    probability: Float[np.ndarray, " K"]
    log_evidence: float  # of all that were tried
    steady: Fit  # the likeliest whose roughness and noise are the same everywhere
    hypothesis: Hypothesis  # of the first fit
    sizes: tuple[int, ...]  # of the proposals

    @property
    def average(self) -> Average:
        return Average(tuple(each.curve for each in self.fits), self.probability)

    @property
    def dof(self) -> float:
        """From which the size of the noise is known."""
        return 1 / float(self.mean([fit.solution.scale.inverse_dof.mean() for fit in self.fits]))

    def mean(self, values: list[np.ndarray | float]) -> np.ndarray:
        return np.tensordot(self.probability, np.array(values), 1)


class Weighed(NamedTuple):
    merit: float  # the log of prior x evidence; -inf for a fit that is unsound
    hypothesis: Hypothesis
    fit: Fit


def _behind(weighed: Weighed) -> float:
    return -weighed.merit


def _weighed(hypothesis: Hypothesis, found: Fit, log_prior: float, rows: Rows) -> Weighed:
    merit, family = float(found.log_evidence + log_prior), found.family
    if isinstance(family, Student) and family.is_logarithmic:
        widest = found.solution.scale.variance / family.working(rows).precision.min()
        merit = merit if widest < MOST_LOG_VARIANCE else -np.inf
    return Weighed(merit if np.isfinite(merit) else -np.inf, hypothesis, found)


def _tried(hypothesis: Hypothesis, rows: Rows, proposals: Proposals) -> Weighed:
    term, family, log_prior = proposals.model(hypothesis)
    return _weighed(hypothesis, fit(term, family, rows), log_prior, rows)


def _neighbours(hypothesis: Hypothesis, proposals: Proposals) -> list[Hypothesis]:
    return [
        (*hypothesis[:axis], index, *hypothesis[axis + 1 :])
        for axis, size in enumerate(proposals.sizes)
        for index in range(size)
    ]


def _climbed(rows: Rows, proposals: Proposals) -> list[Weighed]:
    """The likeliest first. The search starts from the plainest model, and
    from the one that is logarithmic throughout."""
    tried: dict[Hypothesis, Weighed] = {}
    expanded: set[Hypothesis] = set()
    waiting = [
        tuple(min(index, size - 1) for index, size in zip(start, proposals.sizes))
        for start in ((0, 1, 0, 0), (1, 1, 1, 1))
    ]
    while True:
        for hypothesis in waiting:
            if hypothesis not in tried:
                tried[hypothesis] = _tried(hypothesis, rows, proposals)
        ranked = sorted(tried, key=lambda each: _behind(tried[each]))
        allowed = PLAUSIBLE if len(expanded) < MOST_EXPANDED else 0
        best = tried[ranked[0]].merit
        fresh = [h for h in ranked if h not in expanded and tried[h].merit >= best - allowed]
        if not fresh:
            return [tried[hypothesis] for hypothesis in ranked]
        expanded.add(fresh[0])
        waiting = _neighbours(fresh[0], proposals)


def _log_priors_of_shape(fits: list[Fit], rows: Rows) -> Float[np.ndarray, " K"]:
    """Between two standards, a curve stays within about the span of the readings; and between
    those two, where the first fit is monotonic from standard to standard."""
    if rows.points.shape[1] > 1:
        return np.zeros(len(fits))
    standards = np.unique(rows.points)
    standards = standards[spread_rows(len(standards), MOST_STANDARDS)]
    middles = (standards[1:, None] + standards[:-1, None]) / 2
    centre, span = np.median(rows.means, axis=0), np.ptp(rows.means, axis=0) + 1e-100
    surfaces = [Average((each.curve,), np.ones(1)) for each in fits]
    applies = is_monotonic(surfaces[0], standards)

    def log_prior(surface: Average) -> float:
        mean, _, error = surface(middles)
        stray = (((mean - centre) ** 2 + error) / span**2).max(axis=0).clip(1) - 1
        if not applies.any():
            return -stray.sum() / 2
        return MONOTONIC_ODDS + log_chance(surface, standards, applies) - stray.sum() / 2

    return np.array([*map(log_prior, surfaces)])


def _under_each_law(
    term: Term, hypothesis: Hypothesis, rows: Rows, proposals: Proposals
) -> list[Weighed]:
    """Noise may have passed for roughness, so each law is tried at the roughness that is found."""
    weighed = []
    for noise in range(len(proposals.noises)):
        _, family, log_prior = proposals.model(other := (*hypothesis[:-1], noise))
        log_prior += np.log(ADAPTED_PRIOR)
        weighed.append(_weighed(other, fit(term, family, rows), log_prior, rows))
    return weighed


def _adapted(tried: list[Weighed], rows: Rows, proposals: Proposals) -> list[Weighed]:
    """The best spline on each of a few warps, with a roughness and a noise that follow θ. Where
    that pays, a warp or a law may only have made up for a bend, so the plainest is tried too."""
    starts: dict[int, Weighed] = {}
    for each in tried:
        if isinstance(each.fit.term, Spline) and np.isfinite(each.merit):
            starts.setdefault(each.hypothesis[0], each)

    def from_start(start: Weighed) -> list[Weighed]:
        best = adapted(freed(start.fit, rows), rows)
        log_prior = proposals.model(start.hypothesis)[2] + np.log(ADAPTED_PRIOR)
        weighed = _weighed(start.hypothesis, best, log_prior, rows)
        if weighed.merit <= start.merit:
            return [weighed]
        return [weighed, *_under_each_law(best.term, start.hypothesis, rows, proposals)]

    chosen = list(starts.values())[:ADAPTED]
    weighed = [each for start in chosen for each in from_start(start)]
    if len(weighed) == len(chosen):
        return weighed
    plainest = (0, chosen[0].hypothesis[1], 0, 0)
    if plainest in [start.hypothesis for start in chosen]:
        return weighed
    return weighed + from_start(_tried(plainest, rows, proposals))


def search(rows: Rows, proposals: Proposals, earlier: Found | None = None) -> Found | None:
    """None if the scan can judge no model. `earlier` is a fit of nearly the same rows, whose
    roughness this one must not fail to find again."""
    tried = _climbed(rows, proposals) if proposals.forms else []
    weighed = tried + _adapted(tried, rows, proposals)
    if earlier and earlier.fits[0].term.log_prior and earlier.sizes == proposals.sizes:
        weighed += _under_each_law(earlier.fits[0].term, earlier.hypothesis, rows, proposals)
    weighed.sort(key=_behind)
    if not (weighed and np.isfinite(weighed[0].merit)):
        return None
    weighed = [each for each in weighed[:MOST_KEPT] if each.merit > weighed[0].merit - HOPELESS]
    fits = [each.fit for each in weighed]
    merits = [each.merit for each in weighed] + _log_priors_of_shape(fits, rows)
    # Systematic resampling leaves out the improbable fits, whose errors may be wild.
    order, marks = np.argsort(-merits, kind="stable"), (np.arange(MEMBERS) + 0.5) / MEMBERS
    places = np.searchsorted(softmax(merits[order]).cumsum(), marks)
    picks, draws = np.unique(places, return_counts=True)
    return Found(
        fits=[fits[index] for index in order[picks]],
        probability=draws / MEMBERS,
        log_evidence=float(logsumexp(merits)),
        steady=tried[0].fit,
        hypothesis=weighed[order[0]].hypothesis,
        sizes=proposals.sizes,
    )
