"""The models on offer for a scan: each a warp of θ, a form of curve, a link and a law of noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jbpe.core.families.student import FALL, Student
from jbpe.core.fit import Fit
from jbpe.core.rows import Rows
from jbpe.core.terms.polynomial import Polynomial, count_terms
from jbpe.core.terms.spline import Spline
from jbpe.core.terms.term import Term
from jbpe.core.terms.warp import Warp
from jbpe.core.walk import Walk, steady
from jbpe.grid import Frame

Part = TypeVar("Part")

KNOTS_A_POINT, MOST_KNOTS = 4, 64  # more knots than points give the error between the points
FREE_DEGREES, DECAY = (1, 2, 3), 0.3  # of polynomials; and of their weights beyond that degree
WRAP, AROUND_WRAP = 5.0, 3  # times the steps to so many points on each side, that a wrap goes back
MOST_DEGREE, MOST_TERMS = 16, 84
LEAST_DOF = 2  # from which a variance is estimated
# 1 + b: the end of a shifted θ over its start.
LOGARITHM_STRETCHES, RECIPROCAL_STRETCHES = (1 / 9, 9.0, 100.0), (2.0, 6.0)
NATURAL_PRIOR, SHIFTED_PRIOR = 0.4, 0.1  # of log θ and 1 / θ; of the others. Plain θ has 1
LOGARITHM_PRIOR = 0.4  # of fitting the logarithm of the reading
# Each law's floor, shot noise and proportional noise, at the usual level; and its prior.
CONSTANT, PROPORTIONAL = (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)
LAWS = {CONSTANT: 1.0, PROPORTIONAL: 0.6, (0.0, 1.0, 0.0): 0.2, (0.1, 0.0, 0.9): 0.2}
OVERDISPERSIONS, OVERDISPERSION_PRIOR = (1.0, 30.0, 1e4), 0.1  # R
WALK_TERMS, ROUGHNESS_SIZE, NOISE_SIZE = 10, 6.0, 1.0
RANKS = 129  # at which a walk knows the scan's x


@dataclass(frozen=True)
class Offer(Generic[Part]):
    part: Part
    prior: float


class Proposals(NamedTuple):
    """A hypothesis takes one offer of each."""

    warps: list[Offer[Warp]]
    forms: list[Offer[Callable[[Warp], Term]]]
    links: list[Offer[bool]]  # whether it is the logarithm
    noises: list[Offer[Student]]

    @property
    def sizes(self) -> tuple[int, ...]:
        return len(self.warps), len(self.forms), len(self.links), len(self.noises)

    def model(self, hypothesis: tuple[int, ...]) -> tuple[Term, Student, float]:
        """With its log prior."""
        warp, form = self.warps[hypothesis[0]], self.forms[hypothesis[1]]
        link, noise = self.links[hypothesis[2]], self.noises[hypothesis[3]]
        lists = self.warps, self.forms, self.links, self.noises
        totals = np.prod([sum(offer.prior for offer in offers) for offers in lists])
        log_prior = np.log(warp.prior * form.prior * link.prior * noise.prior / totals)
        return form.part(warp.part), replace(noise.part, is_logarithmic=link.part), log_prior


class KnownNoise(NamedTuple):
    """What is known of a level's variance before the fit."""

    variance: Float[np.ndarray, " J"]  # of a row of weight 1
    dof: float  # none if nothing is
    visit_shots: float
    rounding: float  # a variance
    is_stated: bool  # by the lab or by counting, so that the weights hold its law


def quantiles(x: Float[np.ndarray, " G"], count: int) -> Float[np.ndarray, " count"]:
    """From 0 to 1, so that they reach beyond a scan whose end was left out."""
    values = np.unique(np.r_[0, x, 1])
    return np.interp(np.linspace(0, len(values) - 1, count), np.arange(len(values)), values)


def _warps(x: Float[np.ndarray, " G"], frame: Frame) -> list[Offer[Warp]]:
    offers = [Offer(Warp(np.zeros(len(frame.low))), 1.0)]
    has_logarithm = (frame.low * (frame.low + frame.span) > 0) & ~frame.wraps
    natural = has_logarithm * frame.span / np.where(has_logarithm, frame.low, 1)
    if natural.any():
        offers += [Offer(Warp(natural), NATURAL_PRIOR)]
        offers += [Offer(Warp(natural, is_reciprocal=True), NATURAL_PRIOR / 2)]
    if frame.wraps.tolist() != [False]:
        return offers
    # A scan that starts with a blank may be logarithmic from its second standard on.
    from_blank = [] if natural.any() else [1 / x[x > 0].min()]
    logarithms = [*LOGARITHM_STRETCHES, *(b for b in from_blank if b > 2 * LOGARITHM_STRETCHES[-1])]
    offers += [Offer(Warp(np.array([end - 1])), SHIFTED_PRIOR) for end in logarithms]
    reciprocals = (Warp(np.array([end - 1]), is_reciprocal=True) for end in RECIPROCAL_STRETCHES)
    return offers + [Offer(warp, SHIFTED_PRIOR) for warp in reciprocals]


def wraps_of_reading(rows: Rows, *, is_periodic: bool) -> Float[np.ndarray, " jumps"]:
    """The x at which a reading that rises steadily falls back at once, as an encoder's does. On a
    circle, one may lie beyond the last point."""
    x, point = np.unique(rows.points[:, 0], return_inverse=True)
    level = np.bincount(point, rows.means[:, 0]) / np.bincount(point)
    steps = np.diff(level, append=level[0]) if is_periodic else np.diff(level)
    beside = np.pad(steps, AROUND_WRAP, "wrap" if is_periodic else "constant")
    offsets = np.r_[:AROUND_WRAP, AROUND_WRAP + 1 : 2 * AROUND_WRAP + 1]
    around = beside[np.arange(len(steps))[:, None] + offsets] * -np.sign(steps)[:, None]
    is_wrap = (around > 0).all(axis=1) & (abs(steps) > WRAP * around.max(axis=1))
    is_wrap &= abs(steps) > np.ptp(level) / 2
    return ((x + np.r_[x[1:], 2 - x[-1]]) / 2)[: len(steps)][is_wrap]


def _forms(rows: Rows, frame: Frame, *, may_bend: bool) -> list[Offer[Callable[[Warp], Term]]]:
    wraps, x = tuple(frame.wraps.tolist()), rows.points[:, 0]
    points, size = len(np.unique(rows.points, axis=0)), rows.means.shape[1]
    degree = max(n for n in range(1, MOST_DEGREE + 1) if count_terms(len(wraps), n) <= MOST_TERMS)

    def are_judged(free_degrees: tuple[int, ...], more: int = 0) -> list[int]:
        """Those that leave a point to spare, and enough to show the noise."""
        spare = {n: points - more - count_terms(len(wraps), n) for n in free_degrees if n <= degree}
        repeats = len(x) - points + rows.repeats.sum()
        return [n for n in spare if spare[n] > 0 and (spare[n] + repeats) * size >= LEAST_DOF]

    forms: list[Callable[[Warp], Term]] = []
    jumps = wraps_of_reading(rows, is_periodic=wraps[0]) if len(wraps) == 1 else np.zeros(0)
    if may_bend and (wraps == (False,) or len(jumps)):
        jumps = jumps[jumps < x.max()]
        edges = quantiles(x, 1 + min(KNOTS_A_POINT * points, MOST_KNOTS))
        spline = partial(Spline, edges=edges, jumps=jumps, roughness=steady())
        forms += [partial(spline, free_degree=n) for n in are_judged(FREE_DEGREES, len(jumps))]
    # Splines hold the plain polynomials already. One that decays serves the very smooth curves.
    polynomial = partial(Polynomial, wraps=wraps, degree=degree, decay=DECAY)
    forms += [
        partial(polynomial, free_degree=n) for n in are_judged((2,) if forms else FREE_DEGREES)
    ]
    return [Offer(form, 1.0) for form in forms]


def _noises(rows: Rows, known: KnownNoise, *, is_positive: bool) -> list[Offer[Student]]:
    def family(law: tuple[float, ...], shared: tuple[float, ...], excess: float) -> Student:
        shared_law = excess * np.array(shared) / known.visit_shots
        return replace(plain, law=np.array(law), shared_law=shared_law)

    plain = replace(
        Student.of(rows),
        stated=known.variance,
        stated_dof=known.dof,
        visit_shots=known.visit_shots,
        rounding=known.rounding,
    )
    laws = LAWS if is_positive and not known.is_stated else {CONSTANT: 1.0}
    offers = [Offer(family(law, law, 0.0), prior) for law, prior in laws.items()]
    is_even = np.ptp(rows.shots) <= 1e-9 * known.visit_shots  # further scatter weighs all alike
    if is_even or not (known.is_stated or rows.repeats.any()):
        return offers
    if not known.is_stated:
        most = max(OVERDISPERSIONS)
        return offers + [Offer(family(law, law, most), prior / 2) for law, prior in laws.items()]
    return offers + [
        Offer(family(CONSTANT, shared, excess), OVERDISPERSION_PRIOR * excess**-FALL)
        for shared in (CONSTANT, PROPORTIONAL)[: 1 + is_positive]
        for excess in OVERDISPERSIONS
    ]


def propose(rows: Rows, frame: Frame, known: KnownNoise, *, may_bend: bool) -> Proposals:
    """Only one positive level has a logarithm, or a noise that grows with it. Unless the curve
    `may_bend`, no spline is offered."""
    is_positive = rows.means.shape[1] == 1 and bool((rows.means > 0).all())
    links = [Offer(False, 1.0), Offer(True, LOGARITHM_PRIOR)][: 1 + is_positive]
    noises = _noises(rows, known, is_positive=is_positive)
    forms = _forms(rows, frame, may_bend=may_bend)
    return Proposals(_warps(rows.points[:, 0], frame), forms, links, noises)


def freed(steady_fit: Fit, rows: Rows) -> Fit:
    """A spline's, with a roughness and a noise that may follow θ."""
    term, family, solution = steady_fit
    assert isinstance(term, Spline) and isinstance(family, Student)
    ranks = quantiles(rows.points[:, 0], RANKS)
    roughness, noise = (Walk.flat(ranks, size, WALK_TERMS) for size in (ROUGHNESS_SIZE, NOISE_SIZE))
    return Fit(replace(term, roughness=roughness), replace(family, walk=noise), solution)
