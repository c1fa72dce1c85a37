"""Eq. (14) for fields: the lab's formula stands in for the curves, if it predicts as well."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from jbpe.calibration.kernel.curves import KernelCurves, log_variances
from jbpe.calibration.kernel.fit import KernelFit
from jbpe.calibration.kernel.search import basis_of
from jbpe.calibration.lab_formula import LabFormula
from jbpe.model.kernel_field import KernelField
from jbpe.model.regression import UNKNOWN, Problem
from jbpe.shapes import Points

WRONG_FORMULA = "the scan departs from the formula, so the free fit is used"
COPIED_POINTS = 2500  # at which the formula is copied onto the kernel, so that a file needs none
EXACT = 1e12  # the ratio of signal to noise, for values that have no noise
WORSE = 3.0  # σ by which the formula's residuals may exceed the free fit's left-out ones


def _curves(
    lab: LabFormula, field: KernelField, setting: int, points: Points, a: np.ndarray
) -> Float[np.ndarray, "d J"]:
    values = lab(points, a)[:, setting]
    return values if field.features is None else field.features(values)


def with_formula(
    lab: LabFormula, fits: list[KernelFit]
) -> tuple[list[KernelField] | None, dict[str, object], list[str]]:
    """Its fields, unless the scan departs from it; its parameters; and remarks."""
    scales = [np.sqrt(fit.left_out_variance.T) for fit in fits]

    def residuals(a: np.ndarray) -> np.ndarray:
        each = [
            (fit.curves.values.T - _curves(lab, fit.field, index, fit.points, a)) / scale
            for index, (fit, scale) in enumerate(zip(fits, scales))
        ]
        return np.concatenate(each, axis=None)

    def slopes(a: np.ndarray) -> np.ndarray:
        rows = []
        for index, (fit, scale) in enumerate(zip(fits, scales)):
            raw, features = np.moveaxis(lab.slopes(fit.points, a)[:, index], -1, 0), fit.features
            each = raw if features is None else [features(x) - features(0 * x) for x in raw]
            rows.append(-(each / scale).reshape(len(a), -1).T)
        return np.concatenate(rows)

    best = lab.solve(residuals, slopes)
    free = [fit.curves.left_out_residual.T / scale for fit, scale in zip(fits, scales)]
    excess = best.residuals**2 - np.concatenate(free, axis=None) ** 2
    holds = bool(excess.sum() < WORSE * np.linalg.norm(excess - excess.mean()))
    best = best._replace(covariance=best.covariance * np.mean(best.residuals**2))
    if not holds:
        return None, lab.describe(best, fits=False), [*lab.remarks(best), WRONG_FORMULA]
    fields = [
        _copied(lab, fit.field, index, best.values, best.covariance)
        for index, fit in enumerate(fits)
    ]
    return fields, lab.describe(best, fits=True), lab.remarks(best)


def _copied(
    lab: LabFormula, field: KernelField, setting: int, a: np.ndarray, covariance: np.ndarray
) -> KernelField:
    """Its error is that of the parameters, and of the copy."""
    rng, size = np.random.default_rng(0), len(field.kernel.wraps)
    points = np.sin(np.pi / 2 * qmc.Halton(size, rng=rng).random(COPIED_POINTS)) ** 2
    basis, ones = basis_of(field.kernel, points, EXACT, rng), np.ones(len(points))
    values = _curves(lab, field, setting, points, a)
    powers, axes = np.linalg.eigh(covariance)
    moved = [
        _curves(lab, field, setting, points, a + step) for step in (axes * powers.clip(0) ** 0.5).T
    ]
    means = KernelCurves.through(basis, Problem(points, values.T, ones, UNKNOWN))
    error = ((np.array(moved) - values) ** 2).sum(axis=0)
    error += np.mean(means.left_out_residual**2, axis=1)
    logs = log_variances(basis, points, np.c_[field(points).noise, error].T)
    (of_means, constants), (of_logs, levels) = means.linear_form(), logs.linear_form()
    weights, constant = np.c_[of_means, of_logs], np.r_[constants, levels]
    return replace(field, centres=basis.centres, weights=weights, constant=constant)
