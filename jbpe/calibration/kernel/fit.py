"""What a likelihood learns of one setting on the kernel: its means, its noise and its error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jbpe.calibration.kernel.curves import KernelCurves, Table, coarse, log_variances
from jbpe.core.tails import NU_RANGE
from jbpe.model.features import FeatureMap
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.surface import ResponseSurface
from jbpe.shapes import Points

# A curve of leverage h leans on about 1 / h points. Its noise and error at one θ are known from so
# many such neighbourhoods, which gives a barely resolved curve heavy tails.
NEIGHBOURHOODS = 3.0


def _as_it_is(surface: SparseGaussianProcess) -> ResponseSurface:
    return surface


@dataclass(frozen=True, eq=False)
class KernelFit:
    curves: KernelCurves
    features: FeatureMap | None  # from a reading's parts or from frequencies, to the curves
    noise: Table  # the variance of one shot
    shared: Table  # the variance that a point's shots share
    effective_shots: Float[np.ndarray, " d"]  # each point's shots
    row_weight: Float[np.ndarray, " N"]  # in its point's mean
    precision: Table  # under which those means give the curves
    nu: float = NU_RANGE[1]  # ν
    averaged: float = 1.0  # the variance of readings, over the square of their scale
    error_factor: Table | float = 1.0
    # From the surface of the curves to that of the shots, as through a detector.
    response: Callable[[SparseGaussianProcess], ResponseSurface] = _as_it_is

    @property
    def points(self) -> Points:
        return self.curves.points

    @property
    def leverage(self) -> Float[np.ndarray, " d"]:
        """Of the curve that has most at each point: one on its rail has none."""
        return self.curves.fitted.leverage.max(axis=0)

    @property
    def degrees_of_freedom(self) -> float:
        return float(self.leverage.sum())

    @property
    def left_out_variance(self) -> Table:
        """Of each point's mean about the curves without it."""
        return self.noise / self.effective_shots + self.shared + self.curves.left_out_error

    @cached_property
    def surface(self) -> SparseGaussianProcess:
        basis, error = self.curves.basis, self.curves.error_off_lattice + self.shared
        error = error * self.error_factor
        logs = log_variances(coarse(basis), self.points, np.r_[self.noise, error])
        of_logs, levels = logs.linear_form()
        of_means, means = self.curves.linear_form()
        of_logs = np.pad(of_logs, ((0, len(of_means) - len(of_logs)), (0, 0)))
        weights, constant = np.c_[of_means, of_logs], np.r_[means, levels]
        residual_dof = NEIGHBOURHOODS / float(self.leverage.mean())
        tails = min(self.nu, residual_dof), self.averaged
        surface = SparseGaussianProcess(
            basis.kernel, basis.centres, weights, constant, self.features, *tails
        )
        return replace(surface, residual_dof=residual_dof)
