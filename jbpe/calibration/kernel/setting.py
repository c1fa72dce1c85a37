"""Learn one setting on the kernel: its features, its lengths, its bad points and its fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration.groups import Groups
from jbpe.calibration.kernel import features, outliers
from jbpe.calibration.kernel.association import exponential_family
from jbpe.calibration.kernel.censored import CensoredReadings
from jbpe.calibration.kernel.counts import CellCounts, FreeCounts, TiltedCounts
from jbpe.calibration.kernel.fit import KernelFit
from jbpe.calibration.kernel.observed import Observed
from jbpe.calibration.kernel.search import basis_of, best_kernel, first_kernel
from jbpe.calibration.kernel.student import StudentReadings
from jbpe.calibration.readout.cells import choose_centres
from jbpe.calibration.readout.detection import in_features
from jbpe.calibration.readout.sample import count_levels
from jbpe.calibration.task import Task
from jbpe.model.bases import Nystrom
from jbpe.model.features import Expansion
from jbpe.model.regression import Problem
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.surface import SurfaceScan
from jbpe.shapes import Points

ObservedOf = Callable[[Task, int, Groups, Nystrom], Observed]  # of one setting's rows

MOST_POINTS = 25_000  # the centres limit the fit long before, and each point costs 30 kB
FIRST_STEPS, LATER_STEPS = 14, 8  # of the search for the kernel


@dataclass(frozen=True, eq=False)
class KernelSetting:
    task: Task
    index: int
    source: Int[np.ndarray, " N"]  # the rows' places in the history
    rows: Groups  # of the observed values
    observed: Observed
    basis: Nystrom

    @cached_property
    def fit(self) -> KernelFit:
        return self.observed.fit(self.rows, self.basis)

    @property
    def surface(self) -> SparseGaussianProcess:
        """Of the curves, with what a refit needs."""
        fit = self.fit
        places = self.task.places(self.source, self.rows.group, fit.row_weight)
        is_shared = len(fit.curves.parts) == 1
        precision, factor = fit.precision, fit.curves.noise_factor
        if is_shared:
            precision, factor = precision[:1], factor * precision[0, 0] / precision[:, 0]
        scan = SurfaceScan(*places, self.rows.points, precision, factor)
        return replace(fit.surface, scan=scan, stated_error=self.task.stated_error(self.index))

    def rules_out(self, left_out: Groups) -> Bool[np.ndarray, " some"]:
        observed = self.observed
        targets = observed.targets(left_out._replace(values=observed.values(left_out.values)))
        return outliers.confirmed(observed.predicting(self.fit), targets, len(self.rows.points))

    def in_cells(self) -> "KernelSetting":
        """Its readings as counts, in cells of its features."""
        assert self.fit.features
        centres = choose_centres(self.rows.values, self.task.seed)[0]
        counted = CellCounts(replace(self.fit.features, cells=centres))
        rows = self.rows._replace(values=counted.values(self.task.history.values[self.source]))
        rng, problem = np.random.default_rng(self.task.seed), counted.searched(rows, self.basis)
        kernel, ratio = best_kernel(problem, self.basis.kernel, FIRST_STEPS, rng)
        basis = basis_of(kernel, rows.points, ratio, rng)
        return replace(self, rows=rows, observed=counted, basis=basis)

    def with_values(self, values: Float[np.ndarray, "all J"]) -> "KernelSetting":
        """Other values for the rows of the history."""
        of_setting = values[self.source, : self.rows.values.shape[1]]
        return replace(self, rows=self.rows._replace(values=of_setting))


def learn_setting(task: Task, index: int, observed_of: ObservedOf) -> tuple[KernelSetting, Points]:
    """With its bad points. Suspects would spoil the features and the lengths, so those are
    learned without them."""
    history, rng = task.history, np.random.default_rng(task.seed)
    source = np.flatnonzero(history.setting == index)
    used = rng.permutation(np.unique(history.point[source]))[:MOST_POINTS]
    source = source[np.isin(history.point[source], used)]
    rows = _rows(task, source)
    leading = features.leading(rows, _expansion(task, rows))
    kernel, ratio = best_kernel(leading.problem(), first_kernel(task.frame.wraps), FIRST_STEPS, rng)
    basis = basis_of(kernel, rows.points, ratio, rng)

    def observed_and_searched(some_rows: Groups) -> tuple[Observed, Problem]:
        observed = observed_of(task, index, some_rows, basis)
        return observed, observed.searched(
            some_rows._replace(values=observed.values(some_rows.values)), basis
        )

    observed, problem = observed_and_searched(rows)
    is_suspect = np.zeros(len(rows.points), bool)
    if task.options.bad_points and observed.can_show_outliers(rows):
        is_suspect = outliers.suspects(problem, basis)
    trusted = _rows(task, source[~is_suspect[rows.group]])
    if is_suspect.any():
        observed, problem = observed_and_searched(trusted)
    kernel, ratio = best_kernel(problem, kernel, LATER_STEPS, rng)
    basis = basis_of(kernel, rows.points, ratio, rng)

    def without(is_left_out: Bool[np.ndarray, " d"]) -> KernelSetting:
        kept = source[~is_left_out[rows.group]]
        kept_rows = _rows(task, kept)
        seen = observed.of_rows(kept_rows.values)
        return KernelSetting(
            task, index, kept, kept_rows._replace(values=seen.values(kept_rows.values)), seen, basis
        )

    setting, is_bad = without(is_suspect), is_suspect.copy()
    if is_suspect.any():
        is_bad[is_suspect] = setting.rules_out(_rows(task, source[is_suspect[rows.group]]))
    return setting if (is_bad == is_suspect).all() else without(is_bad), rows.points[is_bad]


def _rows(task: Task, source: Int[np.ndarray, " N"]) -> Groups:
    history = task.history
    point, group = np.unique(history.point[source], return_inverse=True)
    points = task.frame.to_unit(task.data.points[point])
    return Groups(points, point, group, 1.0 * history.values[source], history.weight[source])


def _expansion(task: Task, rows: Groups) -> Expansion:
    levels = count_levels(rows.values) if task.form else 0
    return Expansion(levels if levels > 2 else 0)


def by_kind_of_data(task: Task, index: int, rows: Groups, basis: Nystrom) -> Observed:
    if task.limits:
        mapping, detector = in_features(rows.values, task.limits, features.noise(rows, basis))
        return CensoredReadings(mapping, detector, rows.values)
    if task.form:
        return StudentReadings(features.whitened(rows, _expansion(task, rows), basis))
    family = exponential_family(rows.means * rows.effective_shots[:, None])
    return TiltedCounts(family) if family else FreeCounts()
