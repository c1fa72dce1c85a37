"""Readings behind a detector, on the kernel: eq. (21) and (22)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.comparison import BEYOND_MEANS
from jbpe.calibration.groups import Groups
from jbpe.calibration.kernel import features
from jbpe.calibration.kernel.curves import KernelCurves, Regression, Table, coarse
from jbpe.calibration.kernel.fit import KernelFit
from jbpe.calibration.kernel.observed import Observed, as_rows
from jbpe.core.tails import USUAL_NU
from jbpe.model import propagation
from jbpe.model.bases import Nystrom
from jbpe.model.detected import Detected
from jbpe.model.detector import NO_RAIL, Detector, Intervals
from jbpe.model.features import Expansion, FeatureMap
from jbpe.model.fitting import Fixed, Working, fit
from jbpe.model.regression import AT_LEAST, UNKNOWN, Problem
from jbpe.model.student import squared_residuals
from jbpe.model.surface import ResponseSurface

ROUNDS = 5
LEAST_VARIANCE = 1e-12  # of a part whose readings are all on a rail
ON_RAIL = 1e-4  # the first weight of a reading on a rail, so that the curve may go beyond it


@dataclass(frozen=True, eq=False)
class CensoredReadings(Observed):
    features: FeatureMap
    detector: Detector
    parts: Float[np.ndarray, "N D"]  # as reported; the values may have had a drift taken out

    in_words = ", behind the detector"
    allowance = BEYOND_MEANS

    def values(self, raw: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N J"]:
        return self.features(raw)

    def of_rows(self, raw: Float[np.ndarray, "N D"]) -> "CensoredReadings":
        return replace(self, parts=raw)

    def predicting(self, fit: KernelFit) -> ResponseSurface:
        return fit.response(fit.surface)

    def searched(self, rows: Groups, first: Nystrom) -> Problem:
        """A rail puts a corner in the readings, which the signal does not have. So the readings
        on it are replaced by a first guess of their signal, with noise."""
        curves, is_free = self._off_rails(rows, first)
        each, rng = as_rows(rows), np.random.default_rng(0)
        variance = self._variance(rows, curves, is_free)
        guess = rng.normal(each.spread(curves.fitted.mean), np.sqrt(each.spread(variance)))
        guess = np.clip(guess, *self.detector.intervals(rows.values))
        values = np.where(is_free, rows.values, guess) / np.sqrt(variance[:, 0])
        return features.leading(rows._replace(values=values), Expansion()).problem()

    def _off_rails(
        self, rows: Groups, basis: Nystrom
    ) -> tuple[KernelCurves, Bool[np.ndarray, "N J"]]:
        """The curves through the readings that are on no rail, and which those are."""
        each = as_rows(rows)
        ends = self.detector.intervals(self.features(self.parts))
        is_free = (ends.low > -NO_RAIL / 2) & (ends.high < NO_RAIL / 2)
        weight = (is_free + ON_RAIL) / each.stated
        effective_shots = each.sums(weight)
        sites = Working(each.sums(weight * rows.values) / effective_shots, effective_shots)
        return KernelCurves.fit(basis, rows.points, sites, UNKNOWN, len(effective_shots)), is_free

    def _variance(
        self, rows: Groups, curves: KernelCurves, is_free: Bool[np.ndarray, "N J"]
    ) -> Table:
        each = as_rows(rows)
        mean, _, leverage = curves.fitted
        residual = rows.values - each.spread(mean)
        squares = squared_residuals(each, residual, leverage, np.zeros(len(mean)), 0.0)
        variance = (squares * is_free).sum(axis=0) / is_free.sum(axis=0).clip(1) + LEAST_VARIANCE
        return np.repeat(variance[:, None], len(rows.points), axis=1)

    def fit(self, rows: Groups, basis: Nystrom) -> KernelFit:
        each = as_rows(rows)
        reported = self.features(self.parts)
        few = coarse(basis)
        ends = self.detector.intervals(reported)
        seen = Intervals(*(end + (rows.values - reported) for end in ends))
        first, is_free = self._off_rails(rows, basis)
        variance = self._variance(rows, first, is_free)
        sites = Working(first.values, first.precision / variance)

        def log_variance(problem: Problem, flat: Float[np.ndarray, " r"]) -> Table:
            return KernelCurves.through(few, problem).fitted.mean

        likelihood = propagation.CensoredLikelihood(
            each, seen, self.detector.step, lambda *_: USUAL_NU, log_variance
        )
        regress = Regression(basis, rows.points, AT_LEAST, len(variance))
        start = propagation.Propagating(first.fitted, sites, np.log(variance))
        variance = np.exp(fit(likelihood, start, Fixed(regress, ROUNDS)).log_variance)
        curves = regress.curves
        shared = (curves.noise_factor[:, None] - 1) * variance / rows.effective_shots
        return KernelFit(
            curves,
            self.features,
            variance,
            shared,
            rows.effective_shots,
            rows.weight,
            curves.precision,
            USUAL_NU,
            response=partial(Detected, detector=self.detector),
        )
