"""Counted outcomes on the kernel: a curve for each, or a few scores that all of them follow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.calibration.comparison import BEYOND_MEANS
from jbpe.calibration.groups import Groups
from jbpe.calibration.kernel import features
from jbpe.calibration.kernel.association import FEWEST_SHOTS
from jbpe.calibration.kernel.curves import KernelCurves, Regression, Table
from jbpe.calibration.kernel.fit import KernelFit
from jbpe.calibration.kernel.observed import Observed, affordable
from jbpe.model.bases import Nystrom
from jbpe.model.features import Expansion, FeatureMap, linear
from jbpe.model.fitting import Fitted, Fixed, Working, fit
from jbpe.model.regression import AT_LEAST, Problem
from jbpe.model.surface import RARE
from jbpe.model.tilted import ExponentialFamily, Tilted

ROUNDS = 2
FEW_COUNTS, RARE_SHARE = 2.0, 0.02  # expected of an outcome at a point; and the share of such cells
EXCESS = 3.0  # σ, by which left-out residuals must exceed their variance to count as scatter


class MeanOfShots(NamedTuple):
    """For the fit loop: means whose variance follows from their expectation (Wedderburn 1974)."""

    observed: Table
    effective_shots: Float[np.ndarray, " d"]
    variance: Callable[[Table], Table]  # of one shot

    def linearised(self, mean: Table) -> tuple[Table, Working]:
        return mean, Working(self.observed, self.effective_shots / self.variance(mean))

    def following(self, mean: Table, fitted: Fitted) -> Table:
        return fitted.mean


def fit_means(rows: Groups, basis: Nystrom, variance: Callable[[Table], Table]) -> KernelFit:
    problem = rows.problem()
    regress = Regression(basis, rows.points, AT_LEAST, affordable(rows, basis))
    start = KernelCurves.through(basis, problem).fitted.mean
    mean = fit(
        MeanOfShots(problem.values, rows.effective_shots, variance), start, Fixed(regress, ROUNDS)
    )
    curves, noise = regress.curves, variance(mean)
    expected = noise / rows.effective_shots + curves.left_out_error
    ratios = curves.left_out_residual**2 / expected
    excess = ratios.mean(axis=1, keepdims=True) - 1
    is_clear = excess > EXCESS * ratios.std(axis=1, keepdims=True) / np.sqrt(len(rows.points))
    shared = excess * expected * is_clear
    return KernelFit(
        curves, None, noise, shared, rows.effective_shots, rows.weight, curves.precision
    )


@dataclass(frozen=True, eq=False)
class FreeCounts(Observed):
    allowance = BEYOND_MEANS

    def values(self, raw: Float[np.ndarray, "N K"]) -> Float[np.ndarray, "N K"]:
        return raw

    def searched(self, rows: Groups, first: Nystrom) -> Problem:
        """The roots of frequencies, whose noise is the same for all."""
        roots = np.sqrt(rows.means.clip(0))
        return rows.problem()._replace(values=features.components(roots).T)

    def can_show_outliers(self, rows: Groups) -> bool:
        """Among a few shots, any rare outcome would pass for one."""
        return bool(np.median(rows.effective_shots) >= FEWEST_SHOTS)

    def fit(self, rows: Groups, basis: Nystrom) -> KernelFit:
        usual = np.average(rows.values, axis=0, weights=rows.weight)[:, None]

        def probability(mean: Table) -> Table:
            return mean.clip(RARE * usual, 1 - RARE * (1 - usual))

        def binomial(mean: Table) -> Table:
            return probability(mean) * (1 - probability(mean)) + 1e-12

        free = fit_means(rows, basis, binomial)
        # The frequencies sum to 1, so as independent errors they are those of p, not of p (1 - p).
        others = 1 - probability(free.curves.fitted.mean) + 1e-12
        return replace(free, error_factor=1 / others)

    def is_strained(self, rows: Groups, fit: KernelFit) -> bool:
        """A probability that comes near zero needs a link."""
        is_rare = fit.curves.fitted.mean * rows.effective_shots < FEW_COUNTS
        return bool(is_rare[rows.values.any(axis=0)].mean() > RARE_SHARE)


@dataclass(frozen=True, eq=False)
class TiltedCounts(FreeCounts):
    family: ExponentialFamily

    in_words = ", which all outcomes follow"

    def targets(self, rows: Groups) -> Groups:
        return rows._replace(values=rows.values @ self.family.scores)

    def searched(self, rows: Groups, first: Nystrom) -> Problem:
        return self.targets(rows).problem()

    def is_strained(self, rows: Groups, fit: KernelFit) -> bool:
        return False

    def fit(self, rows: Groups, basis: Nystrom) -> KernelFit:
        def variance(mean: Table) -> Table:
            return np.einsum("djj->jd", self.family.with_mean(mean.T).covariance)

        scores = linear(Expansion(), 0 * self.family.base, self.family.scores)
        latent = fit_means(self.targets(rows), basis, variance)
        return replace(latent, features=scores, response=partial(Tilted, family=self.family))


@dataclass(frozen=True, eq=False)
class CellCounts(FreeCounts):
    """Readings, each counted in the nearest of a few cells: eq. (20)."""

    cells: FeatureMap

    in_words = "; readings counted in cells"
    allowance = 0.0  # the referee sees all that cells tell

    def values(self, raw: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N K"]:
        return self.cells(raw)

    def fit(self, rows: Groups, basis: Nystrom) -> KernelFit:
        return replace(super().fit(rows, basis), features=self.cells)
