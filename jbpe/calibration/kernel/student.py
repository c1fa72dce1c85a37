"""Readings with Student noise about their means, on the kernel: eq. (19)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jbpe.calibration.groups import Groups
from jbpe.calibration.kernel.curves import KernelCurves, Regression, Table, coarse
from jbpe.calibration.kernel.fit import KernelFit
from jbpe.calibration.kernel.noise import smooth_variance
from jbpe.calibration.kernel.observed import Observed, as_rows
from jbpe.calibration.observation import OUTLIER_SIGMAS
from jbpe.calibration.readout import cells
from jbpe.core.arrays import Scalar
from jbpe.core.tails import tails_about_curves
from jbpe.model import student
from jbpe.model.bases import Nystrom
from jbpe.model.features import FeatureMap
from jbpe.model.fitting import Fixed, fit
from jbpe.model.regression import UNKNOWN

ROUNDS = 2  # of reweighting
CELL_FEATURES = 2  # with more, cells gain too little for what the lattice costs
REPEATS = 2  # readings at a point, on average, from which their noise is told from its scatter


@dataclass(frozen=True, eq=False)
class StudentReadings(Observed):
    features: FeatureMap

    may_jitter = True

    def values(self, raw: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N J"]:
        return self.features(raw)

    def fit(self, rows: Groups, basis: Nystrom) -> KernelFit:
        each = as_rows(rows)
        size = rows.values.shape[1]
        few = coarse(basis)

        def tails(distance: Float[np.ndarray, " N"], residual_dof: Scalar) -> tuple[float, float]:
            return tails_about_curves(distance, size, float(residual_dof))

        def variance(weighed: student.StudentWeights, before: Table) -> Table:
            squares = each.sums(weighed.squares) / each.shots
            return smooth_variance(squares, rows.points, each.shots, few)

        first = KernelCurves.through(basis, rows.problem()).fitted
        start, floor = student.first_variance(each, rows.values, first.mean)
        likelihood = student.StudentLikelihood(each, rows.values, floor, 0.0, tails, variance)
        regress = Regression(basis, rows.points, UNKNOWN, 0)
        state = student.Settling(first.mean, first.leverage, start)
        state = fit(likelihood, state, Fixed(regress, ROUNDS))
        return self._learned(rows, regress.curves, likelihood.weighed(state), state)

    def is_strained(self, rows: Groups, fit: KernelFit) -> bool:
        """Whether cells could describe the noise better."""
        each, mean = as_rows(rows), fit.curves.fitted.mean
        if not cells.may_serve(len(rows.group), mean, fit.noise):
            return False
        standard = (rows.values - each.spread(mean)) / np.sqrt(each.spread(fit.noise))
        return len(mean) <= CELL_FEATURES and cells.is_far_from_gaussian(standard)

    def _learned(
        self,
        rows: Groups,
        curves: KernelCurves,
        weighed: student.StudentWeights,
        state: student.Settling,
    ) -> KernelFit:
        each, size = as_rows(rows), len(state.mean)
        ratios = weighed.squares / each.spread(state.variance)
        # The features were whitened by these very residuals, which makes them look smaller.
        residual_dof = float(each.residual_dof(state.leverage))
        flattery = residual_dof / max(residual_dof - size + 1, residual_dof / 2)
        variance = state.variance * each.mean(ratios)[:, None] * flattery
        single, shared = variance, 0 * variance
        if len(rows.group) >= REPEATS * len(rows.points):
            single, shared = self._split(rows, weighed, curves, variance)
        distance = (ratios / each.mean(ratios)).sum(axis=1) / weighed.weight[:, 0]
        averaged = distance[distance < size * OUTLIER_SIGMAS**2].mean() / size
        row_weight = rows.weight * weighed.weight[:, 0]
        efficiency = (weighed.nu + size) / (weighed.nu + size + 2)
        precision = (
            curves.precision
            * np.bincount(rows.group, row_weight)
            / rows.effective_shots
            / efficiency
        )
        tails = float(weighed.nu), float(averaged)
        return KernelFit(
            curves,
            self.features,
            single,
            shared,
            rows.effective_shots,
            row_weight,
            precision,
            *tails,
        )

    def _split(
        self, rows: Groups, weighed: student.StudentWeights, curves: KernelCurves, variance: Table
    ) -> tuple[Table, Table]:
        """Into the variance of repeats about their point's mean, and what they share beyond it."""
        each = as_rows(rows)
        within = weighed.weight * rows.deviations**2 / each.spread(variance)
        share = within.sum(axis=0) / rows.repeats.sum()
        share = share.clip(1e-6, 1)[:, None]
        return share * variance, (1 - share) * variance
