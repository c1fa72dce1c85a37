"""All that is known of earlier formats: the keys that they lack, and the classes that are gone."""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Float

from jbpe.calibration.proposals import DECAY
from jbpe.calibration.response import stretch
from jbpe.calibration.setting import STATED_DOF
from jbpe.core.ensemble import Ensemble, Member
from jbpe.core.families.student import Student
from jbpe.core.fit import Curve
from jbpe.core.solver import STRENGTHS
from jbpe.core.surface import Average
from jbpe.core.terms.polynomial import Polynomial, count_terms
from jbpe.core.terms.warp import Warp
from jbpe.core.walk import steady
from jbpe.model.penalised import Levels, Penalised

FORMAT_VERSION = 7
ADDED_IN_FORMAT: dict[int, dict[str, object]] = {
    2: {"remarks": [], "quantities": [], "readout": None},
    3: {"model": None},
    4: {"drift": None, "change": None, "jitter": None},
}


def upgraded(header: dict[str, Any]) -> dict[str, Any]:
    for later in range(header["format_version"] + 1, FORMAT_VERSION + 1):
        header = ADDED_IN_FORMAT.get(later, {}) | header
    return header


def _shots(old: SimpleNamespace, level: Float[np.ndarray, " G"]) -> Float[np.ndarray, " G"]:
    """Of each group. Where rows differ in weight, only the first member's precision has kept it."""
    rows = np.bincount(old.scan.point)
    if old.features and old.stated_error is None:
        return 1.0 * rows
    precision = old.scan.precision[0] / (level**2 if old.logarithmic[0] else 1)
    return precision * np.mean(rows / precision) if old.features else precision


def _average(old: SimpleNamespace, family: Student, factor: float) -> Average:
    """The same sums, term for term. A few further terms had an error but no weight."""
    degrees = {count_terms(len(old.wraps), n): n for n in range(old.degree + 1)}
    noise, shared = old.noise * old.averaged / factor, old.shared / factor
    curves = []
    for k, weights in enumerate(old.weights):
        warp = Warp(old.bends[k], bool(old.reciprocal[k]))
        term = Polynomial(warp, old.wraps, degrees[old.fitted[k].sum()], old.degree, DECAY)
        own = replace(family, is_logarithmic=bool(old.logarithmic[k]), noise=noise, shared=shared)
        variances = np.full(weights.shape, old.variances[k] / factor)
        curves.append(Curve(term, own, weights, old.roots[k], variances))
    return Average(tuple(curves), old.probability)


def _polynomials(saved: dict[str, Any]) -> Penalised:
    """Formats 5 and 6. The curves convert exactly, and a refit is the core's, at their degrees."""
    old = SimpleNamespace(**{"averaged": 1.0} | saved)
    scan, size, law = old.scan, len(old.unit), old.noise.sum(axis=1) / old.noise.sum()
    family = Student(False, np.zeros(0), law, 0 * law, steady(), np.ones(size), 0.0, 1.0, 0.0)
    groups, factor = len(scan.points) if scan else 0, 1.0
    if scan:
        level = _average(old, family, 1.0)(scan.points).mean[:, 0]
        shots, dof = _shots(old, level), len(scan.point) - old.probability @ old.fitted.sum(axis=1)
        scan = replace(scan, precision=shots[None])
        family = replace(family, level=level, visit_shots=float(np.median(shots)))
        if not old.features:
            family = replace(family, stated=1 - old.origin, stated_dof=STATED_DOF)
        elif size > 1:  # its parts were whitened, and then allowed for what that flatters
            family = replace(family, stated_dof=(size - 1) * dof)
            factor = max(float(old.probability @ old.variances), 1.0)
        elif old.stated_error:
            stated = old.stated_error**2 * (old.features.weights[0] ** 2).sum(axis=0)
            family = replace(family, stated=stated, stated_dof=STATED_DOF)
        else:
            factor = stretch(min(dof, old.spare), old.spare)
    average = _average(old, family, factor)
    plain = np.outer(np.r_[1, 0 * STRENGTHS], np.ones(size))
    members = tuple(Member(curve.term, curve.family, plain) for curve in average.curves)
    return Penalised(
        Ensemble(members, old.probability, None, average),
        Levels(old.features, old.origin, old.unit),
        wraps=old.wraps,
        noise_factor=factor / old.averaged,
        error_factor=factor,
        nu=old.freedom,
        residual_dof=old.spare,
        averaged=old.averaged,
        loss=old.loss,
        stated_error=old.stated_error,
        scan=scan,
        pool=np.arange(groups),
        pools=groups,
    )


# By tag: from the saved fields, each unpacked already, to what stands in its place.
RETIRED: dict[str, Callable[[dict[str, Any]], object]] = {"Polynomials": _polynomials}
