"""The candidate of several parameters whose curves are weights on a kernel: eq. (23)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.comparison import BEYOND_MEANS, Leverage
from jbpe.calibration.groups import Groups
from jbpe.calibration.options import Options
from jbpe.calibration.readout.sample import count_levels
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.calibration.vector import features, fields
from jbpe.calibration.vector.fields import Fitted
from jbpe.calibration.vector.jitter import jitter_of
from jbpe.calibration.vector.kernel import basis_of, best_kernel, first_kernel
from jbpe.data.readings import Readings, Scan
from jbpe.errors import InputError, listing
from jbpe.grid import Frame
from jbpe.model.bases import Nystrom
from jbpe.model.drift import Change, Levers
from jbpe.model.features import Expansion, FeatureMap, linear
from jbpe.model.field import FieldScan
from jbpe.shapes import Points

FEWEST_OF_TWO, GAUSSIAN, RESOLVED = 200, 20, 0.6  # points; ν; and degrees of freedom a point
MOST_POINTS = 25_000  # the centres limit the fit long before, and each point costs 30 kB
FIRST_STEPS, LATER_STEPS = 14, 8  # of the search for the kernel
POINTS_A_TERM = 2  # of a quadratic in the parameters: the least from which curves can be judged
COPY = 1e-4  # of a parameter's variance, that the others leave unexplained


class Setting(NamedTuple):
    source: Int[np.ndarray, " N"]  # the rows' places in the history
    rows: Groups
    basis: Nystrom
    features: FeatureMap | None
    stated_error: float | None = None

    def kept(self, task: Task, fit: Fitted) -> Fitted:
        """With what a refit needs."""
        rows = self.rows
        places = task.places(self.source, rows.group, rows.weight)
        scan = FieldScan(*places, rows.points, fit.precision, fit.factor)
        return replace(fit, field=replace(fit.field, scan=scan))

    def fit(self, options: Options) -> Fitted:
        rows = self.rows
        if self.features is None:
            return fields.of_counts(rows, self.basis, options)
        found = fields.of_readings(rows, self.basis, self.features, options)
        return replace(found, field=replace(found.field, stated_error=self.stated_error))


def fewest_points(parameters: int) -> int:
    return POINTS_A_TERM * (parameters + 1) * (parameters + 2) // 2


def require_independent(data: Scan) -> None:
    points, names = data.measured_points, [quantity.name for quantity in data.quantities]
    x = (points - points.mean(axis=0)) / points.std(axis=0)
    for index in range(1, len(names)):
        mix = np.linalg.lstsq(x[:, :index], x[:, index])[0]
        if np.var(x[:, index] - x[:, :index] @ mix) < COPY:
            others = listing(name for name, part in zip(names, mix) if abs(part) > COPY**0.5)
            raise InputError(
                f"{names[index]} only copies {others}, so the scan cannot tell them apart; leave "
                "it out, or vary it by itself"
            )


def _setting(task: Task, index: int) -> Setting:
    data, history, frame = task.data, task.history, task.frame
    rng, source = np.random.default_rng(task.seed), np.flatnonzero(history.setting == index)
    used = rng.permutation(np.unique(history.point[source]))[:MOST_POINTS]
    source = source[np.isin(history.point[source], used)]
    used, point = np.unique(history.point[source], return_inverse=True)
    rows = Groups(
        frame.to_unit(data.points[used]),
        used,
        point,
        history.values[source],
        history.weight[source],
    )
    levels = count_levels(rows.values) if task.form else 0
    expansion = Expansion(levels if levels > 2 else 0)
    rows = rows._replace(values=expansion(rows.values))
    centre, spread = rows.values.mean(axis=0), rows.values.std(axis=0)
    scaled = (rows.values - centre) / np.where(spread > 1e-12 * abs(centre), spread, np.inf)
    leading = rows._replace(
        values=scaled @ features.principal(scaled)[1][:, : features.MOST_FEATURES]
    )
    kernel, ratio = best_kernel(leading.problem(), first_kernel(frame.wraps), FIRST_STEPS, rng)
    basis = basis_of(kernel, rows.points, ratio, rng)
    if not task.form:
        return Setting(source, rows, basis, None)
    matrix = features.whitening(rows._replace(values=scaled), basis)
    rows = rows._replace(values=scaled @ matrix)
    kernel, ratio = best_kernel(rows.problem(), kernel, LATER_STEPS, rng)
    mapping = linear(
        expansion, centre, matrix / np.where(spread > 1e-12 * abs(centre), spread, np.inf)[:, None]
    )
    basis = basis_of(kernel, rows.points, ratio, rng)
    return Setting(source, rows, basis, mapping, task.stated_error(index))


def may_suit(task: Task) -> bool:
    """For two parameters, fields are quicker and can be far more precise. But they have no cells,
    and only they need so many points; the options switch mechanisms of the lattice."""
    data = task.data
    return (
        isinstance(data, Readings)
        and data.points.shape[1] == 2
        and not (task.formula or task.limits)
        and FEWEST_OF_TWO <= len(data.points) == len(data.theta)
        and data.form.size <= features.MOST_FEATURES
        and not count_levels(data.parts)
        and replace(task.options, polynomials=True) == Options()
        and abs(np.corrcoef(data.points.T)[0, 1]) < 0.9
    )


def fit_kernel(task: Task) -> "KernelFit":
    return KernelFit(task, [_setting(task, index) for index in task.settings])


@dataclass(frozen=True, eq=False)
class KernelFit(Candidate):
    settings: list[Setting]

    name = "Gaussian process"

    @cached_property
    def fits(self) -> list[Fitted]:
        return [own.kept(self.task, own.fit(self.task.options)) for own in self.settings]

    def _tabulated(self, fits: list[Fitted]) -> Calibration:
        shots = [float(np.median(own.rows.worth)) for own in self.settings]
        return self.task.tabulated(tuple(own.field for own in fits), shots)

    @cached_property
    def free(self) -> Calibration:
        return self._tabulated(self.fits)

    @cached_property
    def calibration(self) -> Calibration:
        task, fits, details, remarks = self.task, self.fits, dict[str, object](), list[str]()
        if task.lab:
            from jbpe.calibration.vector.formula import (
                with_formula,  # scipy.stats is slow to import
            )

            fits = [replace(own, field=replace(own.field, scan=None)) for own in fits]
            rows = [own.rows for own in self.settings]
            fits, details["formula"], remarks = with_formula(task.lab, rows, fits)
        shifts = None
        if task.form and task.options.scatter and (jitter := jitter_of(fits)):
            variances, named = jitter[0] * task.frame.span**2, task.data.quantities
            fits = [replace(own, field=own.field.with_noise(*jitter[1:])) for own in fits]
            size, width = len(variances), max(own.rows.values.shape[1] for own in self.settings)
            levers = Levers(np.eye(size), np.zeros(size), np.zeros((size, len(fits), width)))
            shifts = Change(levers, np.zeros(size), np.diag(variances))
            sizes = (f"{q.name} by {x**0.5:.2g}{q.suffix}" for q, x in zip(named, variances))
            remarks.append(f"part of the noise is as if θ jittered: {listing(sizes)}")
        if len(task.data.points) > MOST_POINTS:
            remarks.append(
                f"the fit used {MOST_POINTS:,} of the points at each setting, picked at random"
            )
        tables = self.free if fits is self.fits else self._tabulated(fits)
        tables = tables.detailing(**details, fits=[_described(own, task.frame) for own in fits])
        return self.naming_bad_points(replace(tables, jitter=shifts).noting(remarks=remarks))

    @property
    def suits(self) -> bool:
        """Whether the noise proved Gaussian, and the curves smooth at the scan's spacing."""
        is_smooth = all(own.freedom < RESOLVED * len(own.points) for own in self.fits)
        is_gaussian = all(own.field.freedom > GAUSSIAN for own in self.fits)
        return is_smooth and is_gaussian and not self.calibration.jitter

    @property
    def values(self) -> Float[np.ndarray, "N J"]:
        return self.task.gathered([(own.source, own.rows.values) for own in self.settings])

    @property
    def bad_points(self) -> list[Points]:
        return [own.points[own.bad] for own in self.fits]

    @property
    def leverages(self) -> list[Leverage]:
        each = [Leverage(own.points, own.leverage) for own in self.fits]
        if not self.task.form:
            return each
        return [h.whitened(len(h.points), own.field.size) for h, own in zip(each, self.fits)]

    @property
    def follows_formula(self) -> bool:
        return bool((formula := self.calibration.formula) and formula.fits)

    @property
    def in_words(self) -> list[str]:
        return [f"a Gaussian process of {own.freedom:.0f} degrees of freedom" for own in self.fits]

    @property
    def allowance(self) -> float:
        return 0.0 if self.task.form else BEYOND_MEANS

    def refitted(self, values: Float[np.ndarray, "N J"]) -> "KernelFit":
        def moved(own: Setting) -> Setting:
            new = values[own.source, : own.rows.values.shape[1]]
            return own._replace(rows=own.rows._replace(values=new))

        return replace(self, settings=[moved(own) for own in self.settings])


def _described(found: Fitted, frame: Frame) -> dict[str, object]:
    field = found.field
    return {
        "model": "field",
        "lengths": (field.kernel.lengths * frame.span).tolist(),
        "kernel_shape": float(field.kernel.shape),
        "points": len(found.points),
        "centres": len(field.centres),
        "curves": field.size,
        "tail_freedom": float(field.freedom),
        "degrees_of_freedom": found.freedom,
    }
