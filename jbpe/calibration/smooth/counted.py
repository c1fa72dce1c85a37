"""The response of a sensor with labelled outcomes, and its error."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.gp.regression import Marginal
from jbpe.calibration.smooth import link, scatter
from jbpe.calibration.smooth.bad_points import without_bad_points
from jbpe.calibration.smooth.grouping import group_outcomes
from jbpe.calibration.smooth.outcomes import deviance
from jbpe.calibration.smooth.response import (
    WEIGHT_FLOOR,
    Observations,
    Response,
    Tabulation,
    gradient,
)
from jbpe.calibration.smooth.scan import Tally
from jbpe.calibration.smooth.selection import plausible_fits
from jbpe.shapes import Axes, Points

MOST_AMBIGUOUS_POINTS = 200  # with more, the pilot itself tells fringes from scatter
MISSED_SHOTS = 0.05  # of each outcome, that the scan may have missed: the floor under p
FLOORED_OUTCOMES = 10  # with more, they share that floor
LEAST_FLOOR = 1e-3  # of one shot of the scan, for a fit that claims no error at all
UNFITTED_FREEDOM = 2  # the level and the slope, which a member of a group could have of its own


def _angle(p: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """2 asin √p, whose variance is 1 / n whatever p is."""
    return 2 * np.arcsin(np.sqrt(np.clip(p, 0, 1)))


class CountedResponse(Response):
    """Its curves are the probabilities of the groups of outcomes."""

    def __init__(
        self, whole: Tally, kept: Bool[np.ndarray, " d"], *, doubt_scatter: bool = False
    ) -> None:
        self.totals = whole.counts.sum(axis=1)
        self.groups = group_outcomes(whole.select(kept))
        self.whole = whole._replace(counts=self.grouped(whole.counts))
        tally = self.whole.select(kept)
        self.fits = (
            plausible_fits(tally, doubt_scatter=doubt_scatter) if len(tally.counts) > 1 else []
        )
        observed = tally.counts / tally.shots
        p, leverage, inflation = observed, 0 * observed, 1.0
        if self.fits:
            best = self.fits[0][1].outcomes
            p, leverage = self._whole(best.fitted), np.resize(best.leverage, observed.shape)
            inflation = 1 + tally.shots_sharing_scatter * self._scatter_at(tally.points, p)
        self.least_surprise = float(np.mean(inflation) ** -0.5)
        least_variance = 1 / (4 * tally.shots.sum())  # a quarter of a count in the whole scan
        precision = tally.shots / inflation / np.maximum(p * (1 - p), least_variance)
        self.observations = Observations(
            tally.points, observed, precision, p, leverage, tally.shots
        )

    def grouped(self, values: Float[np.ndarray, "K *n"]) -> Float[np.ndarray, "J *n"]:
        joined = np.zeros((self.groups.max() + 1, *values.shape[1:]))
        np.add.at(joined, self.groups, values)
        return joined

    @staticmethod
    def _whole(p: Float[np.ndarray, "fitted n"]) -> Float[np.ndarray, "J n"]:
        return np.r_[p, 1 - p] if len(p) == 1 else p

    def _scatter_at(self, points: Points, p: Float[np.ndarray, "J d"]) -> Float[np.ndarray, "J d"]:
        best = self.fits[0][1].outcomes
        if not best.scatter.any():
            return 0 * p
        slopes = scatter.slopes(lambda x: self._whole(best.probability(x)), points)
        return np.minimum(np.tensordot(best.scatter, scatter.kinds_for_counts(p, slopes), 1), 1)

    def surprise(self, kept: Bool[np.ndarray, " all"]) -> Float[np.ndarray, "J all"]:
        tally = self.whole
        if not self.fits:
            return 0 * tally.counts
        best = self.fits[0][1]
        curves = [curve(tally.points) for curve in best.outcomes.curves]
        mean, variance = (np.concatenate(part) for part in zip(*curves))
        p = self._whole(link.average(mean, variance, best.outcomes.softness)[0])
        noise = (1 + tally.shots_sharing_scatter * self._scatter_at(tally.points, p)) / tally.shots
        spread = noise + link.relative_error(mean, variance, best.outcomes.softness)
        spread[:, kept] = noise[:, kept] * (1 - self.observations.leverage)
        observed = tally.counts / tally.shots
        return (np.sign(observed - p) * np.sqrt(deviance(observed, p) / spread))[: len(mean)]

    def on_grid(self, axes: Axes) -> Marginal:
        """The average over the plausible fits. Their disagreement counts as error."""
        if not self.fits:
            ones = np.ones((1, np.prod([len(axis) for axis in axes])))
            return Marginal(ones, 0 * ones)
        weights, tables = [w for w, _ in self.fits], []
        for _, fit in self.fits:
            p, error = fit.outcomes.on_grid(axes)
            if fit.latent:
                # Both errors come from the same counts, and the larger holds the smaller.
                error = np.maximum(error, fit.latent.error(axes, p / p.sum(axis=0)))
            tables.append((p, error))
        each_p, each_error = map(np.array, zip(*tables))
        p = np.tensordot(weights, each_p, 1)
        error = np.tensordot(weights, each_error + (_angle(each_p) - _angle(p)) ** 2, 1)
        p = self._whole(p)
        return Marginal(p, error * p * (1 - p))

    def tabulate(self, curves: Marginal, axes: Axes) -> Tabulation:
        """Eq. (9): normalise, and reduce the outcomes' errors to one."""
        least, p = 1 / self.totals.sum(), curves.mean.clip(1e-300, 1 - 1e-15)
        fit_error = np.minimum(curves.variance / (p * (1 - p)), 1)
        floor = MISSED_SHOTS * np.median((p * fit_error).sum(axis=0))
        p = p + max(floor * min(1, FLOORED_OUTCOMES / len(p)), LEAST_FLOOR * least / len(p))
        p /= p.sum(axis=0)
        slopes = gradient(p, axes)
        information = slopes**2 / p
        amounts = self.fits[0][1].outcomes.scatter if self.fits else np.zeros(2 + len(axes))
        each_kind = amounts[:, None, None] * scatter.kinds_for_counts(p, slopes)
        # An outcome's error shifts the estimate as far as the estimate leans on that outcome.
        usual = information.sum(axis=(0, 1)).mean()
        weight = information.sum(axis=0) + p * (WEIGHT_FLOOR * usual + 1e-100)
        overall = np.average(fit_error + each_kind[:2].sum(axis=0), axis=0, weights=weight)
        fisher = information.sum(axis=1)
        overall = np.clip(overall + amounts[2:] @ fisher, least, 1)  # jitter moves all together
        error = np.maximum(fit_error + each_kind.sum(axis=0), overall)

        share = (self.totals / self.grouped(self.totals)[self.groups])[:, None]
        likelihood = share * p[self.groups]
        # A member may differ from its group by as much as its own counts could have hidden.
        freedom = self.observations.leverage.sum(axis=1).max() + UNFITTED_FREEDOM
        hidden = (1 - share) * freedom * likelihood / self.totals[:, None]
        by_outcome = np.clip(error[self.groups] + hidden, least, 1)
        return Tabulation(overall, fisher, likelihood, by_outcome)

    def curves_of(self, predicted: Float[np.ndarray, "d K"]) -> Float[np.ndarray, "J d"]:
        return self.grouped(predicted.T)

    @property
    def free_curves(self) -> int:
        return 1 if len(self.observations.values) == 2 else len(self.observations.values)

    @property
    def joint_precision(self) -> Float[np.ndarray, "J d"]:
        """n / p, as in Pearson's χ²."""
        return self.observations.precision * np.maximum(1 - self.observations.fitted, 1e-9)

    def describe(self) -> dict[str, object]:
        if not self.fits:
            return {}
        best = self.fits[0][1]
        curves = best.latent.curves if best.latent else best.outcomes.curves
        return {
            "link_softness": best.outcomes.relative_softness,
            "degrees_of_freedom": float(np.mean([c.leverage.sum() for c in curves])),
            "latent_curves": len(curves) if best.latent else None,
            "scatter": best.outcomes.scatter.tolist(),
        }


def learn_counts(tally: Tally) -> tuple[CountedResponse, Bool[np.ndarray, " d"]]:
    """The response, and the bad points. Those go first: a fit without scatter would follow them."""
    response, bad = without_bad_points(partial(CountedResponse, tally), tally.points, tally.options)
    if (
        tally.options.fast_fringes
        and len(bad) <= MOST_AMBIGUOUS_POINTS
        and any(f.outcomes.scatter.any() for _, f in response.fits)
    ):
        response = CountedResponse(tally, ~bad, doubt_scatter=True)
    return response, bad
