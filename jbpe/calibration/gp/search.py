"""Find the priors that the evidence supports, on a lattice of warps, orders and cutoffs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.calibration.gp import pilot, warp
from jbpe.calibration.gp.spectrum import fourier_basis
from jbpe.calibration.options import Options
from jbpe.core.arrays import normalised
from jbpe.model import bases
from jbpe.model.bases import Fourier, Prior
from jbpe.model.regression import Curves, Problem, as_spline, log_evidence, representatives
from jbpe.shapes import Wraps

ORDERS = (1, 2, 3, 5, 9, 16)  # of eq. (5); higher ones differ less and less
LOWEST_CUTOFF = 1.5  # radians over the range: half of a half wave
CUTOFF_STEP = {1: 2**0.25, 2: 2**0.5}  # by parameters; two can afford fewer cutoffs
HIGHEST_CUTOFF = 1.5  # times the Nyquist frequency of the points
CUTOFF_ROOM = 0.7  # of the cutoff, which sets the size of a basis if the pilot saw less
SEEDS = ((1, 0.35), (3, 0.7), (5, 1.0))  # an order's index, and its cutoff over the pilot's
ROOM = {1: (2.0, 32), 2: (1.6, 4)}  # half waves in a basis: a factor on the pilot's, and a margin
PLAUSIBLE = 3.0  # nats behind the best, within which a prior's neighbours are tried too
WORK = 2e9  # floating-point operations after which the search only climbs
KEPT_FEATURES = 2**14  # values of a basis at the scan, that a later search may use again
MOST_TRIED = 250  # priors, after which it only climbs too
POINT_WARP_STRENGTHS = (0.5, 0.85)  # the share of the axis that a warp hands out
RESPONSE_WARP_STRENGTHS = POINT_WARP_STRENGTHS
BEND_POINTS = 2049  # at which a fit's bending is measured
UNEVEN = 2.0  # a warp whose slope varies by less than this is not worth trying
KINK_PLACES = np.linspace(-1, 1, 9)  # in half of what the smooth fit resolves
KINK_COST = -2.0  # nats in its favour: a kink that is rounded off costs more than a false one
BESIDE_KINK = 0.6  # of the pilot's half waves: it spent the rest on the corner
RESPONSE_WARP_COST = 3.0  # nats: it is drawn from the data, which are then bound to favour it


class Site(NamedTuple):
    """A prior, as indices into the lattice."""

    warp: int
    order: int
    cutoff: tuple[int, ...]


class Warping(NamedTuple):
    warps: tuple[warp.Warp, ...]
    bandwidth: Float[np.ndarray, " P"]  # that the pilot sees in these coordinates
    cost: float
    kinks: Float[np.ndarray, " K"] | None = None


class Choice(NamedTuple):
    priors: list[Site]  # the best is first
    log_weight: Float[np.ndarray, "priors J"]


class Priors:
    """The priors that are on offer for one scan."""

    def __init__(self, problem: Problem, wraps: Wraps) -> None:
        self.problem, self.wraps = problem, wraps
        self.distinct = np.array([len(np.unique(x)) for x in problem.points.T])
        self.step = CUTOFF_STEP[len(wraps)]
        reach = HIGHEST_CUTOFF * np.pi * self.distinct / LOWEST_CUTOFF
        self.highest = (np.log(reach) / np.log(self.step)).tolist()  # of a cutoff's index
        self.warpings: list[Warping] = []
        self.basis = cache(self._basis)
        self._offer((warp.IDENTITY,) * len(wraps), 0)
        for strength in POINT_WARP_STRENGTHS:
            axes = zip(problem.points.T, wraps.tolist())
            self._offer(tuple(_along_points(x, strength, wrap) for x, wrap in axes), 0)

    def _offer(self, warps: tuple[warp.Warp, ...], cost: float) -> None:
        if not self.warpings or any(w.slope.max() > UNEVEN * w.slope.min() for w in warps):
            points = np.column_stack(
                [bases.warp(w.values, x) for w, x in zip(warps, self.problem.points.T)]
            )
            orders = pilot.choose_orders(points, self.problem.values, self.problem.precision)
            self.warpings.append(Warping(warps, pilot.bandwidth(orders), cost))

    def offer_warps_along(self, curves: Curves, best: Site, *, only_kink: bool = False) -> None:
        """Slope ∝ |f''|^½, which spreads a kink or a narrow line over more of the axis."""
        if len(self.wraps) > 1:
            return
        x = np.linspace(0, 1, BEND_POINTS)
        mean = as_spline([curves])(x[:, None]).mean / np.sqrt(curves.noise_factor)[:, None]
        bandwidth = max(curves.leverage.sum(axis=1).max(), 2)
        reach = max(1, int(len(x) / bandwidth / 2))
        padded = np.pad(mean, ((0, 0), (reach, reach)), "wrap" if self.wraps[0] else "edge")
        bend = ((padded[:, 2 * reach :] - 2 * mean + padded[:, : -2 * reach]) ** 2).sum(axis=0)
        if not self.wraps[0]:
            bend = np.pad(bend[reach:-reach], reach, "edge")
        # The fit ripples where nothing happens; only what stands above that counts.
        activity = np.maximum(bend - 2 * np.median(bend), 0) ** 0.25
        if not self.wraps[0]:
            self._offer_kink(
                self.warpings[best.warp],
                pilot.likeliest_kink(self.problem, float(bandwidth), curves.noise_factor),
                float(0.5 / bandwidth),
            )
        for strength in () if only_kink else RESPONSE_WARP_STRENGTHS:
            warping = warp.following(
                np.interp(warp.KNOTS, x, activity), 0.5 / bandwidth, strength, bool(self.wraps[0])
            )
            self._offer((warping,), RESPONSE_WARP_COST)

    def _offer_kink(self, smooth: Warping, place: float | None, width: float) -> None:
        """Several corners side by side allow for its unknown place, and for a cusp."""
        if place is not None and width < place < 1 - width:
            kinks = place + width * KINK_PLACES
            self.warpings.append(
                Warping(smooth.warps, BESIDE_KINK * smooth.bandwidth, KINK_COST, kinks)
            )

    def _basis(self, prior: Site) -> Fourier:
        warping = self.warpings[prior.warp]
        cutoff = LOWEST_CUTOFF * self.step ** np.r_[prior.cutoff]
        # Room above what the pilot saw; and past Nyquist, for the error between the points.
        factor, margin = ROOM[len(self.wraps)]
        bandwidth = factor * np.maximum(warping.bandwidth, CUTOFF_ROOM * cutoff / np.pi) + margin
        highest = np.pi * np.minimum(bandwidth, 2 * self.distinct + 4)
        basis = fourier_basis(warping.warps, cutoff, ORDERS[prior.order], highest, self.wraps)
        if warping.kinks is None:
            return basis
        finest = np.maximum(basis.bandwidth, 2 / np.diff(warping.kinks).min())
        return replace(basis, kinks=warping.kinks, bandwidth=finest)

    def prior(self, choice: Choice) -> Prior:
        return Prior(tuple(map(self.basis, choice.priors)), choice.log_weight)

    def seeds(self, first_warp: int = 0) -> list[Site]:
        starts = []
        for index, warping in list(enumerate(self.warpings))[first_warp:]:
            for order, share in SEEDS:
                cutoff = np.maximum(share * np.pi * warping.bandwidth / LOWEST_CUTOFF, 1)
                steps = np.rint(np.log(cutoff) / np.log(self.step)).astype(int)
                starts.append(Site(index, order, tuple(steps.tolist())))
        return starts

    def shifted(self, prior: Site, steps: Sequence[int], order: int = 0) -> Iterator[Site]:
        """The prior so many steps away, if the lattice reaches that far."""
        cutoff = tuple(index + step for index, step in zip(prior.cutoff, steps))
        is_inside = all(0 <= index <= most for index, most in zip(cutoff, self.highest))
        if 0 <= prior.order + order < len(ORDERS) and is_inside:
            yield Site(prior.warp, prior.order + order, cutoff)

    def _neighbours(self, prior: Site) -> Iterator[Site]:
        axes = np.eye(len(self.wraps), dtype=int)
        for sign in (1, -1):
            for axis in axes:
                yield from self.shifted(prior, (sign * axis).tolist())
            # A sharper roll-off goes with a higher cutoff.
            for steps in (0, sign):
                yield from self.shifted(prior, [steps] * len(axes), sign)

    def search(
        self, problems: Sequence[Problem], start: Sequence[Site], *, shared: bool = False
    ) -> Choice:
        """Spread out from `start` while the evidence stays high: each curve's own, or their sum."""
        scores: dict[Site, np.ndarray] = {}
        waiting = list(start)
        done = set[Site]()
        work = 0.0
        while True:
            for prior in dict.fromkeys(p for p in waiting if p not in scores):
                basis = self.basis(prior)
                if len(self.problem.points) * len(basis.amplitudes) > KEPT_FEATURES:
                    basis = replace(basis)  # a copy, so that its features are not remembered
                by_curve = np.concatenate([log_evidence(problem, basis) for problem in problems])
                cost = self.warpings[prior.warp].cost
                scores[prior] = (by_curve.sum(keepdims=True) if shared else by_curve) - cost
                small, large = sorted([len(self.problem.points), len(basis.amplitudes)])
                work += len(problems) * small**2 * (large + 10 * small)
            table = np.array(list(scores.values()))
            behind = dict(zip(scores, (table.max(axis=0) - table).min(axis=1)))
            nearest = min(behind.keys() - done, key=lambda p: (behind[p], p), default=None)
            # A shared prior is not averaged over, so only the best is wanted.
            allowed = 0 if shared or work > WORK or len(scores) > MOST_TRIED else PLAUSIBLE
            if nearest is None or behind[nearest] > allowed:
                break
            done.add(nearest)
            waiting = list(self._neighbours(nearest))
        priors = sorted(scores)
        table = np.array([scores[prior] for prior in priors])
        weights = representatives(normalised(table)[0])
        order = [i for i in np.argsort(-table.sum(axis=1)) if weights[i].any()]
        # Curves adds the evidence again, so what is passed on is the weight without it.
        costs = np.array([[self.warpings[priors[i].warp].cost] for i in order])
        with np.errstate(divide="ignore"):
            return Choice([priors[i] for i in order], np.log(weights[order]) - table[order] - costs)

    def curves(
        self, problem: Problem, start: Sequence[Site] = (), *, shared: bool = False
    ) -> tuple[Curves, Choice]:
        """Search, then fit."""
        choice = self.search([problem], start or self.seeds(), shared=shared)
        if shared:
            return Curves(problem, Prior.of(self.basis(choice.priors[0]))), choice
        return Curves(problem, self.prior(choice)), choice


def fit_curves(
    problem: Problem, wraps: Wraps, options: Options, *, shared: bool = False
) -> tuple[Priors, Curves, Choice]:
    """Fit in plain coordinates, then let the result propose better ones."""
    priors = Priors(problem, wraps)
    curves, choice = priors.curves(problem, shared=shared)
    known = len(priors.warpings)
    priors.offer_warps_along(curves, choice.priors[0], only_kink=not options.may_warp)
    if len(priors.warpings) > known:
        curves, choice = priors.curves(
            problem, [*choice.priors, *priors.seeds(known)], shared=shared
        )
    return priors, curves, choice


def _along_points(x: Float[np.ndarray, " d"], strength: float, wraps: bool) -> warp.Warp:
    """Slope ∝ the density of points: a lab scans densely where it expects detail."""
    values = np.unique(x)
    density = np.histogram(values, len(warp.KNOTS), (0, 1))[0].astype(float)
    width = 2 * np.median(np.diff(values)) if len(values) > 1 else 1.0
    return warp.following(density, width, strength, wraps)
