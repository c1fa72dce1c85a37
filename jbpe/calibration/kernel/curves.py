"""Eq. (6) on the kernel's basis, for many curves at once, and the surface that they make."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration.kernel.planes import understatement
from jbpe.core.arrays import spread_rows
from jbpe.model.bases import Nystrom, Prior
from jbpe.model.fitting import Fitted, Working
from jbpe.model.regression import AT_LEAST, UNKNOWN, Curves, Problem
from jbpe.shapes import Points

ALIKE = 0.35  # the rms difference of log-weights, within which curves share a factorisation
WEIGHT_RANGE = 7.0  # e-folds: a smaller weight is as good as none
PROBED_POINTS = 200
OFF_LATTICE = 0.3  # of a step between points
COARSE_CENTRES = 200  # suffice for how the noise and the error follow θ
LOG_ACCURACY = 0.05  # to which the logarithms of noise and error are followed
LEFT_OUT = 1e-9  # the weight of a point that is not used

Table = Float[np.ndarray, "J d"]


class Shared(NamedTuple):
    """Curves whose precisions differ only by a factor, fitted in units in which they are equal."""

    members: Int[np.ndarray, " some"]
    unit: Float[np.ndarray, "some 1"]
    curves: Curves


@dataclass(frozen=True, eq=False)
class KernelCurves:
    basis: Nystrom
    points: Points
    values: Table
    parts: list[Shared]

    @classmethod
    def fit(
        cls,
        basis: Nystrom,
        points: Points,
        working: Working,
        noise: float = UNKNOWN,
        most_apart: int = 0,
    ) -> "KernelCurves":
        """A factorisation costs the centres' cube, so only the `most_apart` curves whose weights
        are least like the others' get their own. The rest lose a little efficiency."""
        values = working.values
        log = np.log(working.precision + 0 * working.values + 1e-300)
        level = np.quantile(log, 0.75, axis=1, keepdims=True)
        shape = log - level
        clipped = shape.clip(-WEIGHT_RANGE)
        difference = (clipped - np.median(clipped, axis=0)).std(axis=1)
        apart = [j for j in np.argsort(-difference)[:most_apart] if difference[j] > ALIKE]
        rest = np.setdiff1d(np.arange(len(values)), apart)
        parts = []
        for members in filter(len, [rest, *np.reshape(apart, (-1, 1))]):
            common = shape[members].mean(axis=0)
            unit = np.exp(-level[members] / 2)
            problem = Problem(points, values[members] / unit, np.exp(common), noise)
            parts.append(Shared(members, unit, Curves(problem, Prior.of(basis))))
        return cls(basis, points, values, parts)

    @classmethod
    def through(cls, basis: Nystrom, problem: Problem) -> "KernelCurves":
        return cls.fit(
            basis, problem.points, Working(problem.values, problem.precision + 0 * problem.values)
        )

    def _gathered(self, each: list[np.ndarray]) -> np.ndarray:
        order = np.argsort(np.concatenate([part.members for part in self.parts]))
        return np.concatenate(each)[order]

    @cached_property
    def fitted(self) -> Fitted:
        each = [
            (unit * curves.fitted.mean, unit**2 * curves.fitted.variance, curves.leverage)
            for _, unit, curves in self.parts
        ]
        return Fitted(*(self._gathered(list(table)) for table in zip(*each)))

    @property
    def precision(self) -> Table:
        """As it was used."""
        return self._gathered(
            [curves.problem.precision / unit**2 for _, unit, curves in self.parts]
        )

    @property
    def noise_factor(self) -> Float[np.ndarray, " J"]:
        """s of eq. (6)."""
        return self._gathered([part.curves.noise_factor for part in self.parts])

    @property
    def left_out_residual(self) -> Table:
        return (self.values - self.fitted.mean) / (1 - self.fitted.leverage)

    @property
    def left_out_error(self) -> Table:
        """The variance of each curve at a point, had that been left out."""
        return self.fitted.variance / (1 - self.fitted.leverage)

    @property
    def error_off_lattice(self) -> Table:
        """A left-out point of a lattice has neighbours on its own lines; a later θ has none."""
        some = spread_rows(len(self.points), PROBED_POINTS)
        steps = np.array([np.median(np.diff(np.unique(x))) for x in self.points.T])
        inwards = np.where(self.points[some] < 0.5, OFF_LATTICE, -OFF_LATTICE)
        moved = self.points[some] + inwards * steps
        beside = self._gathered(
            [unit**2 * curves(moved).variance for _, unit, curves in self.parts]
        )
        ratio = np.exp(np.log(beside / self.left_out_error[:, some]).mean(axis=1, keepdims=True))
        understated = self._gathered([understatement(part.curves) for part in self.parts])
        return ratio.clip(1) * understated[:, None] * self.left_out_error

    def linear_form(self) -> tuple[Float[np.ndarray, "M J"], Float[np.ndarray, " J"]]:
        """The weights on the kernel at its centres, and the constants."""
        forms = [(unit, *curves.linear_form()) for _, unit, curves in self.parts]
        weights = self._gathered([unit * weights for unit, weights, _ in forms])
        constants = self._gathered([unit[:, 0] * constant for unit, _, constant in forms])
        return self.basis.mixing @ weights.T, constants


class Regression:
    """The step of the fit loop that turns working values into curves. It keeps the last."""

    curves: KernelCurves

    def __init__(self, basis: Nystrom, points: Points, noise: float, most_apart: int) -> None:
        self.basis, self.points, self.noise, self.most_apart = basis, points, noise, most_apart

    def __call__(self, working: Working) -> Fitted:
        self.curves = KernelCurves.fit(
            self.basis, self.points, working, self.noise, self.most_apart
        )
        return self.curves.fitted


def coarse(basis: Nystrom) -> Nystrom:
    """Its first centres. Pivoting has made them a basis by themselves."""
    first = slice(COARSE_CENTRES)
    return replace(basis, centres=basis.centres[first], mixing=basis.mixing[first, first])


def log_variances(basis: Nystrom, points: Points, variances: Table) -> KernelCurves:
    """Followed more closely, they would swing between the points."""
    logs = np.log(variances + 1e-30)
    return KernelCurves.fit(basis, points, Working(logs, 0 * logs + LOG_ACCURACY**-2), AT_LEAST)


def weights_of(is_used: Bool[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
    return LEFT_OUT + is_used
