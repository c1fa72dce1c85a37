"""Eq. (14) for fields: the lab's formula stands in for the curves, if it predicts as well."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from jbpe.calibration.groups import Groups
from jbpe.calibration.lab_formula import LabFormula
from jbpe.calibration.vector.fields import Fitted, smoothed
from jbpe.calibration.vector.kernel import basis_of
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
    lab: LabFormula, rows: list[Groups], found: list[Fitted]
) -> tuple[list[Fitted], dict[str, object], list[str]]:
    """The fits to use, the formula's parameters, and remarks. A wrong formula changes no fit."""
    observed = [own.problem().values.T for own in rows]

    def residuals(a: np.ndarray) -> np.ndarray:
        each = [
            ((y - _curves(lab, own.field, s, own.points, a)) / own.variance**0.5)[~own.bad].ravel()
            for s, (y, own) in enumerate(zip(observed, found))
        ]
        return np.concatenate(each)

    def slopes(a: np.ndarray) -> np.ndarray:
        rows = []
        for s, own in enumerate(found):
            raw, features = np.moveaxis(lab.slopes(own.points, a)[:, s], -1, 0), own.field.features
            each = raw if features is None else [features(x) - features(0 * x) for x in raw]
            rows.append(-(each / own.variance**0.5)[:, ~own.bad].reshape(len(a), -1).T)
        return np.concatenate(rows)

    best = lab.solve(residuals, slopes)
    free = np.concatenate([(own.residual / own.variance**0.5)[~own.bad].ravel() for own in found])
    excess = best.residuals**2 - free**2
    fits = bool(excess.sum() < WORSE * np.linalg.norm(excess - excess.mean()))
    best = best._replace(covariance=best.covariance * np.mean(best.residuals**2))
    if fits:
        found = [
            replace(own, field=_copied(lab, own.field, s, best.values, best.covariance))
            for s, own in enumerate(found)
        ]
    return found, lab.describe(best, fits=fits), lab.remarks(best) + [WRONG_FORMULA] * (not fits)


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
    means = smoothed(Problem(points, values.T, ones, UNKNOWN), basis)
    error = ((np.array(moved) - values) ** 2).sum(axis=0) + np.mean(means.residual**2, axis=1)
    logs = smoothed(
        Problem(points, np.log(np.c_[field(points).noise, error + 1e-30]).T, ones, UNKNOWN), basis
    )
    weights, constant = np.c_[means.weights, logs.weights], np.r_[means.constant, logs.constant]
    return replace(field, centres=basis.centres, weights=weights, constant=constant)
