"""Weigh every degree, scale and law of noise by its evidence: eq. (4).

The mean of a group of n readings has the variance σ² (1 / n + R / n̄) v(level). The QR factors of
the weighted terms give every degree at once: c = Qᵀy, and the sums of squares S that each leaves.
σ and each c are log-uniform, so that neither the size of the signal nor that of the noise is
assumed, and

    evidence = Γ(ν / 2) (π S)^(-ν / 2) Π 1 / (2 L √(c² + σ²)) Π weight^(1 / 2).
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammainc, gammaln, softmax

from jbpe.calibration.groups import Groups
from jbpe.model.polynomials import powers, terms, warped

MOST_DEGREE, MOST_TERMS = 16, 84  # beyond these, the smooth curves do better
UNSEEN_TERMS = 2  # one odd and one even
MEMBERS = 12  # that stand for all the weighed fits
LOG_RANGE = 8.0  # L: the e-folds over which a coefficient, or a scale, may lie
LEAST_RESIDUAL_DOF = 2  # degrees of freedom from which a variance is estimated
LEAST_NOISE = 1e-9  # of the signal's spread: a noiseless scan still needs a width
STATED_DOF = 50  # the lab's errors are believed to 10%, as if they came from so many repeats
MOST_LEVERAGE = 30.0  # between points: a fit with more swings wildly there
MOST_LOG_VARIANCE = 1.0  # Var log y = Var y / y² fails for a level that is lost in its noise
LEAST_PIVOT = 1e-9  # of the first: a term with less only repeats the others
# 1 + b: the end of a shifted θ over its start.
STRETCHES = [3.0**n for n in (-2, -1, 1, 2, 3, 4, 5)]
# Each law's floor, shot noise and proportional noise, at the rms level; and its prior probability.
CONSTANT, PROPORTIONAL = (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)
LAWS = {
    CONSTANT: 0.45,
    PROPORTIONAL: 0.25,
    (0.0, 1.0, 0.0): 0.1,
    (0.5, 0.0, 0.5): 0.1,
    (0.1, 0.0, 0.9): 0.05,
    (0.01, 0.0, 0.99): 0.05,
}
OVERDISPERSIONS = {
    0.0: 0.6,
    0.3: 0.1,
    3.0: 0.1,
    30.0: 0.1,
    1e4: 0.1,
}  # R, and its prior probability
LOGARITHM_PRIOR = 0.3  # of log θ, and of the logarithm of the reading
SHIFTED_PRIOR = 0.3  # of all the logarithms of θ plus a constant
RECIPROCAL_PRIOR = 0.5  # over that of the logarithm of the same thing


class Scale(NamedTuple):
    """Of θ: as it is, or the logarithm or the reciprocal of θ plus a constant."""

    bend: tuple[float, ...]  # b of each parameter
    reciprocal: bool = False


class Hypothesis(NamedTuple):
    scale: Scale
    logarithmic: bool  # the polynomial is the logarithm of the level
    law: tuple[float, float, float]
    overdispersion: float  # R
    log_prior: float


class Member(NamedTuple):
    """One fit, with its share of the evidence."""

    probability: float
    hypothesis: Hypothesis
    degree: int
    weights: Float[np.ndarray, "T J"]
    root: Float[np.ndarray, "more more"]  # with the unseen terms
    precision: Float[np.ndarray, " G"]
    leverage: Float[np.ndarray, " G"]
    variance: float  # σ², between groups
    noise: float  # σ², within them
    dof: float  # of the first


class HypothesisEvidence(NamedTuple):
    """By degree; and by whether the groups scatter by more than their repeats explain."""

    log_evidence: Float[np.ndarray, "2 degrees"]
    variance: Float[np.ndarray, "2 degrees"]
    noise: Float[np.ndarray, "2 degrees"]
    dof: Float[np.ndarray, "2 degrees"]


def term_counts(parameters: int, points: int) -> Int[np.ndarray, " degrees"]:
    """Of the degrees from 1 that leave a point to spare."""
    counts = np.array([comb(parameters + n, n) for n in range(1, MOST_DEGREE + 1)])
    return counts[counts <= min(MOST_TERMS, points - 1)]


class PolynomialSearch:
    """`stated` is the variance of a row of weight 1, if the lab or the counting gives it."""

    def __init__(self, groups: Groups, wraps: tuple[bool, ...], stated: float | None) -> None:
        self.groups, self.wraps, self.stated = groups, wraps, stated
        self.means = groups.means
        self.effective_shots = groups.effective_shots
        self.repeats = groups.repeats
        self.within = np.bincount(groups.group, (groups.deviations**2).sum(axis=1))
        self.counts = term_counts(len(wraps), len(np.unique(groups.point)))
        self.usual_shots = float(np.median(self.effective_shots))
        self._designs: dict[Scale, np.ndarray] = {}

    def hypotheses(
        self, natural: Float[np.ndarray, " P"], *, positive: bool
    ) -> Iterator[Hypothesis]:
        """`natural` is the b that gives log θ, or 0. Only a `positive` level has a logarithm."""
        bends = {(0.0,) * len(natural): 1 - LOGARITHM_PRIOR - SHIFTED_PRIOR}
        if natural.any():
            bends[tuple(natural.tolist())] = LOGARITHM_PRIOR
        if self.wraps == (False,):
            bends = {(end - 1,): SHIFTED_PRIOR / len(STRETCHES) for end in STRETCHES} | bends
        scales = {Scale(bend): p for bend, p in bends.items()}
        scales |= {
            Scale(bend, True): RECIPROCAL_PRIOR * p for bend, p in bends.items() if any(bend)
        }
        links = {False: 1 - LOGARITHM_PRIOR, True: LOGARITHM_PRIOR} if positive else {False: 1.0}
        noises = {(law, 0.0): p for law, p in LAWS.items() if positive or law == CONSTANT}
        if self.stated:  # the lab's errors have their law already, so it is the scatter's
            laws = [CONSTANT, PROPORTIONAL] if positive else [CONSTANT]
            noises = {
                (law, r): p / len(laws) for law in laws for r, p in OVERDISPERSIONS.items() if r
            }
            noises[CONSTANT, 0.0] = OVERDISPERSIONS[0.0]
        elif np.ptp(self.effective_shots):
            noises |= {(law, max(OVERDISPERSIONS)): p / 2 for (law, _), p in noises.items()}
        for (scale, p), (link, q), (noise, r) in product(
            scales.items(), links.items(), noises.items()
        ):
            yield Hypothesis(scale, link, *noise, float(np.log(p * q * r)))

    @cached_property
    def _neighbours(self) -> Int[np.ndarray, "2 between"]:
        """Groups at neighbouring points."""
        first = np.unique(self.groups.point, return_index=True)[1]
        first = first[np.argsort(self.groups.points[first, 0], kind="stable")]
        return np.array([first[:-1], first[1:]])

    def _design(self, scale: Scale) -> Float[np.ndarray, "G_and_between T"]:
        if scale not in self._designs:
            points = self.groups.points
            points = np.r_[points, points[self._neighbours].mean(axis=0)]
            u = warped(points, np.array([scale.bend]), scale.reciprocal)
            self._designs[scale] = terms(u, self.wraps, len(self.counts))
        return self._designs[scale]

    def _variances(self, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray]:
        """Over σ²: of a row of weight 1, and of the mean, in each group."""
        law = powers(self.means[:, 0]) @ hypothesis.law
        row = np.ones(len(law)) if self.stated else law
        return row, row / self.effective_shots + law * hypothesis.overdispersion / self.usual_shots

    def _factors(self, hypothesis: Hypothesis) -> tuple[Float[np.ndarray, " G"], np.ndarray]:
        """The weights, and R of the weighted terms with the values beside them."""
        precision = 1 / self._variances(hypothesis)[1]
        values = self.means
        if hypothesis.logarithmic:
            precision = precision * values[:, 0] ** 2
            values = np.log(values)
        both = np.c_[self._design(hypothesis.scale)[: len(values)], values]
        return precision, np.asarray(np.linalg.qr(both * np.sqrt(precision)[:, None], "r"))

    def _is_stable(
        self, hypothesis: Hypothesis, precision: Float[np.ndarray, " G"], factor: np.ndarray
    ) -> np.ndarray:
        """By degree: the points fix every term, and the curve between them too."""
        pivots = abs(np.diagonal(factor)[: self.counts[-1]])
        fixed = int((np.minimum.accumulate(pivots) > LEAST_PIVOT * pivots[0]).sum())
        between = self._design(hypothesis.scale)[len(precision) :, :fixed]
        white = between @ np.linalg.inv(factor[:fixed, :fixed])
        leverage = np.cumsum(white**2, axis=1) * precision[self._neighbours].min(axis=0)[:, None]
        stable = leverage.max(axis=0)[self.counts.clip(max=fixed) - 1] < MOST_LEVERAGE
        return stable & (self.counts <= fixed)

    def weigh(self, hypothesis: Hypothesis) -> HypothesisEvidence:
        count, size = self.means.shape
        counts = self.counts
        row, mean = self._variances(hypothesis)
        precision, factor = self._factors(hypothesis)
        squares = factor[:, counts[-1] :] ** 2  # c²

        # Sums of squares and their degrees of freedom: between the groups, and within them.
        floor = LEAST_NOISE**2 * np.mean(self.means.var(axis=0)) / np.median(mean)
        between_dof = (count - counts) * size
        beyond_term = np.cumsum(squares.sum(axis=1)[::-1])[::-1]
        between = beyond_term[counts] + floor * between_dof
        within_dof = int(self.repeats.sum()) * size
        within = float((self.within / row).sum() + floor * within_dof * np.median(mean / row))
        is_repeated = within_dof > 0
        if self.stated and not is_repeated:
            within_dof = STATED_DOF
            within = STATED_DOF * self.stated

        # The first row has one variance for both; in the second, the groups' is another unknown.
        pooled = (between + within) / (between_dof + within_dof)
        apart = between / between_dof
        noise = within / max(within_dof, 1)
        inflation = 1 + hypothesis.overdispersion
        log = np.full((2, len(counts)), -np.inf)
        log[0] = _log_scale_free(between + within, between_dof + within_dof)
        if within_dof:
            log[1] = _log_scale_free(between, between_dof) + _log_scale_free(within, within_dof)
            log[1] -= np.log(2 * LOG_RANGE)
        if is_repeated:  # it is no less than the repeats explain
            log[1] += np.log(gammainc(between_dof / 2, between * inflation / noise / 2) + 1e-300)
            apart = np.maximum(apart, noise / inflation)
        variance = np.array([pooled, apart])
        dof = np.array([between_dof + within_dof, between_dof], float)

        # The priors: each coefficient is log-uniform, and the constant uniform over the level.
        sizes = np.sqrt(squares[1 : counts[-1]] + variance[..., None, None]) * 2 * LOG_RANGE
        used = np.arange(1, counts[-1]) < counts[:, None]
        log -= (np.log(sizes).sum(axis=3) * used).sum(axis=2)
        log -= size * np.log(1 / mean @ np.ones(count)) / 2

        log_scale = -size / 2 * (np.log(mean).sum() + self.repeats @ np.log(row))
        possible = self._is_stable(hypothesis, precision, factor) & (dof >= LEAST_RESIDUAL_DOF)
        if hypothesis.logarithmic:
            possible &= variance / precision.min() < MOST_LOG_VARIANCE
        log = np.where(possible, log + log_scale + hypothesis.log_prior, -np.inf)
        noises = np.array([pooled, np.minimum(noise, apart * inflation)])
        return HypothesisEvidence(log, variance, noises, dof)

    def members(self, hypotheses: list[Hypothesis]) -> list[Member]:
        """Picked at even steps of the summed probability, the likeliest first; maybe none."""
        weighed = HypothesisEvidence(*map(np.array, zip(*map(self.weigh, hypotheses))))
        if not np.isfinite(weighed.log_evidence).any():
            return []
        probability = softmax(weighed.log_evidence.ravel())
        order = np.argsort(-probability, kind="stable")
        marks = (np.arange(MEMBERS) + 0.5) / MEMBERS
        picks, repeats = np.unique(
            np.searchsorted(np.cumsum(probability[order]), marks), return_counts=True
        )
        members = []
        for pick, share in zip(order[picks], repeats / MEMBERS):
            place = np.unravel_index(pick, weighed.log_evidence.shape)
            scales = (float(each[place]) for each in weighed[1:])
            members.append(self._member(share, hypotheses[place[0]], int(place[2]) + 1, *scales))
        return members

    def _member(
        self, probability: float, hypothesis: Hypothesis, degree: int, *scales: float
    ) -> Member:
        """Along a line, the next terms are unseen but not zero, so their error counts."""
        precision, factor = self._factors(hypothesis)
        used = with_unseen = self.counts[degree - 1]
        if len(self.wraps) == 1:
            stable = self.counts[self._is_stable(hypothesis, precision, factor)]
            with_unseen = min(used + UNSEEN_TERMS, stable.max())
        root = np.linalg.inv(factor[:with_unseen, :with_unseen])
        weights = root[:used, :used] @ factor[:used, self.counts[-1] :]
        white = self._design(hypothesis.scale)[: len(precision), :used] @ root[:used, :used]
        leverage = precision * (white**2).sum(axis=1)
        return Member(probability, hypothesis, degree, weights, root, precision, leverage, *scales)


def _log_scale_free(squares: np.ndarray | float, dof: np.ndarray | int) -> np.ndarray | float:
    """∫ (2π σ²)^(-ν / 2) exp(-S / 2σ²) d log σ² = Γ(ν / 2) (π S)^(-ν / 2)."""
    return gammaln(dof / 2) - dof / 2 * np.log(np.pi * squares)
