"""Eq. (10) on the kernel: the lab's formula, smoothly corrected if the scan departs from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from jbpe.calibration.fitted_formula import FittedFormula
from jbpe.calibration.kernel.curves import KernelCurves, log_variances
from jbpe.calibration.kernel.fit import KernelFit
from jbpe.calibration.kernel.search import basis_of
from jbpe.calibration.lab_formula import LabFormula, Parameters, Solution
from jbpe.model.copied_formula import CopiedFormula, noise_factor
from jbpe.model.fitting import Working
from jbpe.model.regression import UNKNOWN, Problem
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.shapes import Points

CORRECTED = (
    "the scan departs from the formula, so a smooth curve corrects it; its fitted parameters may "
    "be off by more than their errors"
)
DROPPED = "the scan departs from the formula, so the free fit is used"
COPIED_POINTS = 2500  # at which the formula is copied onto the kernel
EXACT = 1e12  # the ratio of signal to noise, for values that have no noise
WORSE = 3.0  # σ by which the formula's residuals may exceed the free fit's left-out ones


@dataclass(frozen=True, eq=False)
class FormulaSetting:
    """One setting's free fit beside the formula."""

    lab: LabFormula
    index: int
    free: KernelFit

    @cached_property
    def scale(self) -> Float[np.ndarray, "d J"]:
        return np.sqrt(self.free.left_out_variance.T)

    def curves(self, points: Points, a: Parameters) -> Float[np.ndarray, "n J"]:
        values, features = self.lab(points, a)[:, self.index], self.free.features
        return values if features is None else features(values)

    def slopes(self, points: Points, a: Parameters) -> Float[np.ndarray, "A n J"]:
        raw, features = self.lab.slopes(points, a)[:, self.index], self.free.features
        raw = np.moveaxis(raw, -1, 0)
        return raw if features is None else np.array([features(x) - features(0 * x) for x in raw])

    def residuals(self, a: Parameters) -> Float[np.ndarray, "d J"]:
        return self.free.curves.values.T - self.curves(self.free.points, a)

    def correction(self, a: Parameters) -> KernelCurves:
        free = self.free.curves
        working = Working(self.residuals(a).T, free.precision)
        noise = float(free.parts[0].curves.problem.noise)
        apart = len(free.parts) - 1
        return KernelCurves.fit(free.basis, free.points, working, noise, apart)

    def surface(
        self,
        free: SparseGaussianProcess,
        best: Solution,
        noise: float,
        correction: KernelCurves | None,
    ) -> SparseGaussianProcess:
        """Its error is that of the copy, and of the correction or else of the parameters.

        `noise` is the residuals' mean square, by which the parameters' covariance was scaled.
        """
        rng, scan = np.random.default_rng(0), free.scan
        assert scan
        points = qmc.Halton(len(free.kernel.wraps), rng=rng).random(COPIED_POINTS)
        points = np.sin(np.pi / 2 * points) ** 2  # denser at the ends, where a copy errs most
        basis = basis_of(free.kernel, points, EXACT, rng)
        # Turned and scaled, so that the parameters' errors are independent and 1.
        root = np.sqrt(noise) * best.root[:, : 0 if correction else None]
        slopes = np.tensordot(root, self.slopes(points, best.values), (0, 0))
        tangent = np.concatenate([self.curves(points, best.values)[None], slopes])
        rows = tangent.mT.reshape(-1, len(points))
        copy = KernelCurves.through(basis, Problem(points, rows, np.ones(len(points)), UNKNOWN))
        weights, constant = copy.linear_form()
        at_scan = np.tensordot(root, self.slopes(self.free.points, best.values), (0, 0))
        formula = CopiedFormula(
            weights.reshape(len(weights), len(tangent), -1).swapaxes(0, 1),
            constant.reshape(len(tangent), -1),
            at_scan / self.scale**2 / noise,
            np.zeros(len(slopes)),
        )

        error = (slopes**2).sum(axis=0) + np.mean(copy.left_out_residual[: free.size] ** 2, axis=1)
        centres = basis.centres
        weights, constant = formula.linear_form(formula.step)
        if correction:
            smooth = replace(self.free, curves=correction).surface
            error += smooth(points).error
            centres = np.r_[centres, smooth.centres]
            weights = np.r_[weights, smooth.weights[:, : free.size]]
            constant = constant + smooth.constant[: free.size]
            factor = scan.factor * correction.noise_factor / self.free.curves.noise_factor
        else:
            factor = noise_factor(self.residuals(best.values), at_scan, scan.precision)
        logs = log_variances(basis, points, np.c_[free(points).noise, error].T)
        of_logs, levels = logs.linear_form()
        of_logs = np.pad(of_logs, ((0, len(centres) - len(of_logs)), (0, 0)))
        return replace(
            free,
            centres=centres,
            weights=np.c_[weights, of_logs],
            constant=np.r_[constant, levels],
            scan=replace(scan, factor=factor),
            formula=formula,
        )


def with_formula(
    lab: LabFormula, fits: list[KernelFit], surfaces: list[SparseGaussianProcess]
) -> tuple[list[SparseGaussianProcess], FittedFormula, list[str]]:
    """The surfaces that predict left-out points best; the formula's parameters; and notes."""
    settings = [FormulaSetting(lab, index, fit) for index, fit in enumerate(fits)]

    def standardised(residuals: list[Float[np.ndarray, "_d _J"]]) -> Float[np.ndarray, " values"]:
        return np.concatenate(
            [x / setting.scale for x, setting in zip(residuals, settings)], axis=None
        )

    def slopes(a: Parameters) -> Float[np.ndarray, "values A"]:
        each = (setting.slopes(setting.free.points, a) / setting.scale for setting in settings)
        return -np.concatenate([x.reshape(len(a), -1).T for x in each])

    best = lab.solve(lambda a: standardised([setting.residuals(a) for setting in settings]), slopes)
    noise = float(np.mean(best.residuals**2))
    free = standardised([fit.curves.left_out_residual.T for fit in fits]) ** 2
    excess = best.residuals**2 - free
    holds = bool(excess.sum() < WORSE * np.linalg.norm(excess - excess.mean()))
    scaled = best._replace(covariance=best.covariance * noise)
    fitted, notes = lab.fitted(scaled, fits=holds), lab.notes(scaled)
    if holds:
        return [s.surface(x, best, noise, None) for s, x in zip(settings, surfaces)], fitted, notes
    corrections = [setting.correction(best.values) for setting in settings]
    corrected = standardised([curves.left_out_residual.T for curves in corrections]) ** 2
    if corrected.sum() > free.sum():
        return surfaces, fitted, [*notes, DROPPED]
    each = zip(settings, surfaces, corrections)
    return [s.surface(x, best, noise, c) for s, x, c in each], fitted, [*notes, CORRECTED]
