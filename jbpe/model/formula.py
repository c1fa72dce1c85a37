"""The lab's formula as the mean of the curves, eq. (10). A smooth part learns its faults."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Points, Scalar, Tensor, namespace, pytree, special, static, surely
from jbpe.model.bases import Prior
from jbpe.model.regression import AT_LEAST, RIDGE, Curves, Problem, inverse_root
from jbpe.model.spline import Marginal, Spline, SplineCurves, product, stacked

TRUST = 1.0  # nats in favour of the formula, before the scan is seen
LEAST_SHARE = 0.05  # a fit with less of the weight is left out of the average


class ScanPoints(NamedTuple):
    """The scan's points beside the free fit."""

    points: Points
    values: Float[Tensor, "J d"]  # frequencies, or mean features
    precision: Float[Tensor, "J d"]  # of those, with scatter
    joint_precision: Float[Tensor, "J d"]  # the weights with which squared residuals sum to χ²
    fitted: Float[Tensor, "J d"]
    leverage: Float[Tensor, "J d"]
    shots: Float[Tensor, " d"]


@pytree("Tangent")
class Tangent:
    """One setting's F(θ, â) and ∂F/∂a, so that a saved model needs no formula."""

    spline: Spline  # each curve's value and then its slopes
    curves: int = static()
    free_curves: int = static()  # so many of the first decide all of them

    def __call__(self, points: Points) -> tuple[Float[Tensor, "J d"], Float[Tensor, "J d A"]]:
        rows = self.spline(points).reshape(self.curves, -1, len(points))
        return rows[:, 0], rows[:, 1:].swapaxes(1, 2)

    def problems(self, seen: ScanPoints) -> list[Problem]:
        """For curves of the residuals, in which the formula's parameters are free to move again."""
        mean, at_scan = self(seen.points)
        residuals = seen.values - mean

        def slopes(j: int) -> Callable[[Points], Tensor]:
            return lambda points: (at_scan if points is seen.points else self(points)[1])[j]

        return [
            Problem(seen.points, residuals[j : j + 1], seen.precision[j], AT_LEAST, slopes(j))
            for j in range(self.free_curves)
        ]


def _least_squares(
    tangents: Sequence[Tangent], scans: Sequence[ScanPoints]
) -> tuple[Float[Tensor, " A"], Float[Tensor, "A A"]]:
    """δa, and a root of its covariance."""
    xp = namespace(scans)
    gram = 0
    pull = 0
    for tangent, seen in zip(tangents, scans):
        mean, slopes = tangent(seen.points)
        weighted = slopes * seen.joint_precision[..., None]
        gram = gram + xp.einsum("jda,jdb->ab", weighted, slopes)
        pull = pull + xp.einsum("jda,jd->a", weighted, seen.values - mean)
    root = inverse_root(xp.asarray(gram), RIDGE)[1]
    return root @ (pull @ root), root


def _free_predicts_better(seen: ScanPoints, corrections: Sequence[Curves]) -> np.bool_ | Tensor:
    """By Akaike's criterion: χ² + 2 x the degrees of freedom."""
    free = seen.precision * (seen.values - seen.fitted) ** 2 + 2 * seen.leverage
    corrected = sum(
        (c.problem.precision * c.residuals**2 + 2 * c.leverage).sum() for c in corrections
    )
    return free[: len(corrections)].sum() < corrected


@pytree("KnownFormula")
class KnownFormula:
    tangents: tuple[Tangent, ...]  # one a setting
    priors: tuple[tuple[Prior, ...], ...]  # of each curve's correction
    free_fallback: bool = static()  # False only in some files of earlier releases

    def fit(
        self, scans: Sequence[ScanPoints], free: Sequence[Callable[[Points], Marginal]]
    ) -> tuple[list[SplineCurves], Scalar]:
        """The plain fit, its correction and the free fit, weighed; and the evidence against it."""
        xp = namespace(scans)
        step, root = _least_squares(self.tangents, scans)
        corrections = [
            [Curves(*pair) for pair in zip(tangent.problems(seen), priors)]
            for tangent, seen, priors in zip(self.tangents, scans, self.priors)
        ]
        gains = xp.concatenate(
            [
                c.log_evidence - c.log_evidence_of_trend
                for of_setting in corrections
                for c in of_setting
            ]
        )
        against = xp.maximum(gains.sum(), gains.max() - np.log(len(gains))) - TRUST
        share = special(xp).expit(against)
        share, by_setting = share * (share >= LEAST_SHARE), []
        for tangent, seen, of_setting, free_curves in zip(self.tangents, scans, corrections, free):
            knots = tangent.spline.knots
            points = product(knots)
            mean, slopes = tangent(points)
            plain = other = Marginal(mean + slopes @ step, ((slopes @ root) ** 2).sum(axis=-1))
            if not surely(share == 0):
                shift, variance = stacked([correction(points) for correction in of_setting])
                shift = shift if len(shift) == len(mean) else xp.concatenate([shift, -shift])
                is_free = (
                    self.free_fallback & _free_predicts_better(seen, of_setting) & (against > 0)
                )
                pairs = zip(free_curves(points), (mean + shift, variance))
                other = Marginal(*(xp.where(is_free, *pair) for pair in pairs))
            by_setting.append(SplineCurves.through(knots, mixture(plain, other, share)))
        return by_setting, against


def mixture(first: Marginal, second: Marginal, share: Scalar) -> Marginal:
    """With `share` of the second. Their disagreement counts as error."""
    gap = second.mean - first.mean
    variance = (1 - share) * first.variance + share * (second.variance + (1 - share) * gap**2)
    return Marginal(first.mean + share * gap, variance)
