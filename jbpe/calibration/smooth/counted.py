"""Choose the curves of a sensor with labelled outcomes."""

from functools import cached_property, partial

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.details import FitSummary
from jbpe.calibration.smooth import overdispersion
from jbpe.calibration.smooth.bad_points import without_bad_points
from jbpe.calibration.smooth.grouping import group_outcomes
from jbpe.calibration.smooth.outcomes import deviance
from jbpe.calibration.smooth.response import Chosen
from jbpe.calibration.smooth.scan import Tally
from jbpe.calibration.smooth.selection import LinkFit, plausible_fits
from jbpe.core.arrays import segment_sum
from jbpe.model import link
from jbpe.model.counted import Counted, Linked, Probabilities, both, certain, overdispersion_terms
from jbpe.model.likelihoods import Cells
from jbpe.model.refit_counts import LATER_ROUNDS, CountsStructure, LinkStructure, observations
from jbpe.model.regression import as_spline, used_prior
from jbpe.model.spline import SplineCurves, knots_for
from jbpe.shapes import Axes, Points

MOST_AMBIGUOUS_POINTS = 200  # with more, the pilot itself tells fringes from overdispersion


class ChosenCounts(Chosen):
    """Its curves are the probabilities of the groups of outcomes."""

    def __init__(
        self,
        whole: Tally,
        kept: Bool[np.ndarray, " d"],
        *,
        try_shot_noise_only: bool = False,
        cells: Cells | None = None,
    ) -> None:
        self.totals, self.cells = whole.counts.sum(axis=1), cells
        self.groups = group_outcomes(whole.select(kept))
        self.whole = whole._replace(counts=self.grouped(whole.counts))
        tally = self.whole.select(kept)
        self.fits = (
            plausible_fits(tally, try_shot_noise_only=try_shot_noise_only)
            if len(tally.counts) > 1
            else []
        )
        p, leverage = tally.counts / tally.shots, np.zeros(tally.counts.shape)
        self._excess = leverage  # of a count's variance over shot noise, by overdispersion
        if self.fits:
            best = self.fits[0][1].outcomes
            p, leverage = both(best.fitted), best.leverage
            self._excess = tally.other_shots_in_visit * self._overdispersion_at(tally.points, p)
        self.least_residual = float(np.mean(1 + self._excess) ** -0.5)
        self.observations = observations(tally.points, tally.counts, 1 + self._excess, p, leverage)

    def grouped(self, values: Float[np.ndarray, "K n"]) -> Float[np.ndarray, "J n"]:
        return segment_sum(values, self.groups, int(self.groups.max()) + 1)

    def _overdispersion_at(
        self, points: Points, p: Float[np.ndarray, "J d"]
    ) -> Float[np.ndarray, "J d"]:
        best = self.fits[0][1].outcomes
        if not best.overdispersion.any():
            return 0 * p
        slopes = overdispersion.slopes(lambda x: both(best.probability(x)), points)
        return np.minimum(np.tensordot(best.overdispersion, overdispersion_terms(p, slopes), 1), 1)

    def loo_residuals(self, kept: Bool[np.ndarray, " all"]) -> Float[np.ndarray, "J all"]:
        tally = self.whole
        if not self.fits:
            return 0 * tally.counts
        best = self.fits[0][1]
        curves = [curve(tally.points) for curve in best.outcomes.curves]
        mean, variance = (np.concatenate(part) for part in zip(*curves))
        p = both(link.average(mean, variance, best.outcomes.softness)[0])
        noise = (
            1 + tally.other_shots_in_visit * self._overdispersion_at(tally.points, p)
        ) / tally.shots
        spread = noise + link.relative_error(mean, variance, best.outcomes.softness)
        spread[:, kept] = noise[:, kept] * (1 - self.observations.leverage)
        observed = tally.counts / tally.shots
        return (np.sign(observed - p) * np.sqrt(deviance(observed, p) / spread))[: len(mean)]

    @cached_property
    def _knots(self) -> Axes:
        detail = [c.bandwidth for _, fit in self.fits for c in fit.outcomes.curves]
        return knots_for(np.max([np.zeros(len(self.whole.wraps)), *detail], axis=0))

    @cached_property
    def curves(self) -> Probabilities | SplineCurves:
        if not self.fits:
            return certain(self._knots)
        linked = []
        for _, fit in self.fits:
            member = Linked(
                as_spline(fit.outcomes.curves, self._knots), fit.outcomes.softness, None
            )
            if latent := fit.latent:
                member = member.following(latent.spline, latent.scores, latent.overdispersion)
            linked.append(member)
        return Probabilities(tuple(linked), np.array([weight for weight, _ in self.fits]))

    @cached_property
    def likelihood(self) -> Counted:
        amounts = (
            self.fits[0][1].outcomes.overdispersion if self.fits else np.zeros(2 + len(self._knots))
        )
        dof = float(self.observations.leverage.sum(axis=1).max())
        return Counted(self.groups, self.totals, amounts, dof, self.cells)

    @property
    def structure(self) -> CountsStructure:
        return CountsStructure(
            self.observations.points,
            self.likelihood,
            tuple(_link_structure(fit) for _, fit in self.fits),
            np.array([weight for weight, _ in self.fits]),
            self._excess / (self.observations.shots - 1).clip(1),
            self.fits[0][1].bandwidth if self.fits else 1.0,
            tuple(self._knots),
            LATER_ROUNDS,
        )

    def curves_of(self, predicted: Float[np.ndarray, "d K"]) -> Float[np.ndarray, "J d"]:
        return self.grouped(predicted.T)

    @property
    def free_curves(self) -> int:
        return 1 if len(self.observations.values) == 2 else len(self.observations.values)

    @property
    def in_words(self) -> str:
        noise = "readings counted in cells" if self.likelihood.cells else "shot noise"
        return f"{self.curve_in_words}; {noise}"

    def summary(self) -> FitSummary:
        if not self.fits:
            return FitSummary()
        best = self.fits[0][1]
        curves = best.latent.curves if best.latent else best.outcomes.curves
        mean_dof = float(np.mean([curve.leverage.sum() for curve in curves]))
        return FitSummary(mean_dof, tuple(best.outcomes.overdispersion.tolist()))


def _link_structure(fit: LinkFit) -> LinkStructure:
    curves, latent = fit.outcomes.curves, fit.latent
    return LinkStructure(
        fit.outcomes.relative_softness,
        used_prior(curves),
        np.array([curve.problem.noise for curve in curves]),
        latent.scores if latent else None,
        tuple(used_prior([curve]) for curve in latent.curves) if latent else (),
    )


def learn_counts(tally: Tally) -> tuple[ChosenCounts, Bool[np.ndarray, " d"]]:
    """Also the bad points. Those go first: a fit with shot noise alone would follow them."""
    response, bad = without_bad_points(partial(ChosenCounts, tally), tally)
    if len(bad) <= MOST_AMBIGUOUS_POINTS and any(
        f.outcomes.overdispersion.any() for _, f in response.fits
    ):
        response = ChosenCounts(tally, ~bad, try_shot_noise_only=True)
    return response, bad
