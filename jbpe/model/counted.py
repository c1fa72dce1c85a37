"""The response of a sensor whose outcomes are counted: eq. (12) to (16), and (20)."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jbpe.core.arrays import Axes, Points, Scalar, Tensor, namespace, pytree, saved_as, segment_sum
from jbpe.model import link
from jbpe.model.error import Errors, by_information
from jbpe.model.likelihoods import Categorical, Cells
from jbpe.model.spline import Marginal, Spline, SplineCurves, gradient, product

MISSED_SHOTS = 0.05  # of each outcome, that the scan may have missed: the floor under p
FLOORED_OUTCOMES = 10  # with more, they share that floor
LEAST_FLOOR = 1e-3  # of one shot of the scan, for a fit that claims no error at all
UNFITTED_DOF = 2  # the level and the slope, which a member of a group could have of its own
LEAST_SCORE_VARIANCE = 1e-6  # of its mean: where one outcome is certain, no weight is infinite


def both(p: Float[Tensor, "fitted n"]) -> Float[Tensor, "J n"]:
    """Of two outcomes, only the first is fitted."""
    return namespace(p).concatenate([p, 1 - p]) if len(p) == 1 else p


def overdispersion_terms(
    p: Float[Tensor, "K d"], slope: Float[Tensor, "P K d"]
) -> Float[Tensor, "kinds K d"]:
    """Eq. (14): noise that mixes outcomes, noise on the log-probabilities, and jitter of θ."""
    xp = namespace(p, slope)
    binomial = p * (1 - p)
    jitter = slope**2 / xp.maximum(binomial, 1e-9)
    return xp.concatenate([xp.stack([xp.ones_like(p), binomial]), jitter])


def score_variance(scores: Float[Tensor, "J K"], p: Float[Tensor, "K d"]) -> Float[Tensor, "J d"]:
    """Of one shot, where each outcome has a score."""
    return (scores**2 @ p - (scores @ p) ** 2).clip(LEAST_SCORE_VARIANCE)


def latent_error(
    latent: SplineCurves,
    scores: Float[Tensor, "J K"],
    excess: Float[Tensor, " J"],
    axes: Axes,
    p: Float[Tensor, "K n"],
) -> Float[Tensor, " n"]:
    """c = Var(g) / Var(score of one shot) + g's overdispersion, which no single outcome shows."""
    mean, variance = latent(product(axes))
    one_shot = score_variance(scores, p / p.sum(axis=0))
    information = (gradient(mean, axes) ** 2).sum(axis=0) / one_shot
    return by_information(variance / one_shot + excess[:, None], information)


@pytree("Linked")
class Linked:
    """Probabilities as curves behind one link."""

    curves: SplineCurves
    softness: Float[Tensor, "K 1"]
    least_error: Spline | None  # log c of the latent curves, where the outcomes follow some

    def __call__(self, points: Points) -> tuple[Float[Tensor, "K n"], Float[Tensor, "K n"]]:
        """p and its error c."""
        marginal = self.curves(points)
        error = link.relative_error(*marginal, self.softness)
        if self.least_error is not None:
            # Both errors come from the same counts, and the larger holds the smaller.
            xp = namespace(error)
            error = xp.maximum(error, xp.exp(self.least_error(points)))
        return link.average(*marginal, self.softness)[0], error

    def following(
        self, latent: SplineCurves, scores: Float[Tensor, "J K"], excess: Float[Tensor, " J"]
    ) -> "Linked":
        knots = self.curves.knots
        error = latent_error(latent, scores, excess, knots, self(product(knots))[0])
        return replace(self, least_error=Spline(tuple(knots), namespace(error).log(error)[:, None]))


@pytree("Probabilities")
class Probabilities:
    """The average over plausible links. Their disagreement counts as error."""

    fits: tuple[Linked, ...]
    weights: Float[Tensor, " fits"]

    @property
    def knots(self) -> Axes:
        return self.fits[0].curves.knots

    def __call__(self, points: Points) -> Marginal:
        xp = namespace(self, points)
        each_p, each_error = map(xp.stack, zip(*(fit(points) for fit in self.fits)))
        p = xp.tensordot(self.weights, each_p, 1)
        apart = (link.angle(each_p) - link.angle(p)) ** 2
        p = both(p)
        return Marginal(p, xp.tensordot(self.weights, each_error + apart, 1) * p * (1 - p))


def certain(knots: Axes) -> SplineCurves:
    """The one curve of a setting that has a single outcome."""
    ones = np.ones((1, len(product(knots))))
    return SplineCurves.through(knots, Marginal(ones, 0 * ones))


def _relative_error(curves: Marginal) -> tuple[Float[Tensor, "J n"], Float[Tensor, "J n"]]:
    p = curves.mean.clip(1e-300, 1 - 1e-15)
    return p, (curves.variance / (p * (1 - p))).clip(max=1)


@pytree("Counted")
class Counted:
    """From the curves of groups of outcomes to each outcome's probability."""

    groups: Int[Tensor, " K"]
    totals: Float[Tensor, " K"]  # each outcome's counts in the scan
    overdispersion: Float[Tensor, " kinds"] = saved_as("scatter")  # the amounts of eq. (14)
    dof: Scalar = saved_as("freedom")  # that the most detailed curve uses
    cells: Cells | None  # where the outcomes are cells of readings; its table has no columns
    floor: Scalar = 0.0  # under each p

    def given(self, curves: Marginal, knots: Axes) -> "Counted":
        """With the floor that the curves' error calls for."""
        xp = namespace(curves)
        p, error = _relative_error(curves)
        missed = (
            MISSED_SHOTS * xp.median((p * error).sum(axis=0)) * min(1, FLOORED_OUTCOMES / len(p))
        )
        return replace(self, floor=xp.maximum(missed, LEAST_FLOOR / self.totals.sum() / len(p)))

    def _probabilities(self, curves: Marginal) -> tuple[Float[Tensor, "J n"], Float[Tensor, "K 1"]]:
        """Each group's, and each outcome's share of its group."""
        p = curves.mean.clip(0, 1) + self.floor
        joined = segment_sum(self.totals[:, None], self.groups, len(p))[self.groups]
        return p / p.sum(axis=0), self.totals[:, None] / joined

    def at(self, curves: Marginal, points: Points) -> Categorical | Cells:
        xp = namespace(self, curves)
        p, share = self._probabilities(curves)
        log = xp.log(xp.where(share > 0, share * p[self.groups], 1))
        return Categorical(log) if self.cells is None else replace(self.cells, log_probability=log)

    def errors(self, curves: Marginal, axes: Axes) -> Errors:
        xp = namespace(self, curves)
        least = 1 / self.totals.sum()
        p, share = self._probabilities(curves)
        fit_error = _relative_error(curves)[1]
        slopes = gradient(p, axes)
        information = slopes**2 / p
        each_kind = self.overdispersion[:, None, None] * overdispersion_terms(p, slopes)
        overall = by_information(fit_error + each_kind[:2].sum(axis=0), information.sum(axis=0))
        fisher = information.sum(axis=1)
        overall = (overall + self.overdispersion[2:] @ fisher).clip(
            least, 1
        )  # jitter moves all together
        error = xp.maximum(fit_error + each_kind.sum(axis=0), overall)
        # A member may differ from its group by as much as its own counts could have hidden.
        expected = share * p[self.groups] / self.totals.clip(1)[:, None]
        hidden = (1 - share) * (self.dof + UNFITTED_DOF) * expected
        by_outcome = xp.where(share > 0, error[self.groups] + hidden, 1).clip(least, 1)
        return Errors(overall, fisher, by_outcome, np.ones(len(overall)))
