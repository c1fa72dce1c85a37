"""The candidate of several parameters whose curves are weights on a kernel: eq. (9)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.comparison import Leverage
from jbpe.calibration.details import FitSummary
from jbpe.calibration.drift.loadings import shifts
from jbpe.calibration.kernel.fit import KernelFit
from jbpe.calibration.kernel.jitter import jitter_of
from jbpe.calibration.kernel.setting import (
    MOST_POINTS,
    KernelSetting,
    ObservedOf,
    by_kind_of_data,
    learn_setting,
)
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.data.readings import Scan
from jbpe.errors import InputError, listing
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.shapes import Points

POINTS_A_TERM = 2  # of a quadratic in the parameters: the least from which curves can be judged
RESOLVED = 0.7  # degrees of freedom a point: curves that need more are barely sampled
UNRESOLVED = (
    "the response changes too much from one point of the scan to the next, so the error bars may "
    "be too narrow; scan more closely spaced points"
)
COPY = 1e-4  # of a parameter's variance, that the others leave unexplained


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


def fit_kernel(task: Task, likelihood: ObservedOf = by_kind_of_data) -> "GaussianProcess":
    settings, bad = zip(*(learn_setting(task, index, likelihood) for index in task.settings))
    return GaussianProcess(task, list(settings), list(bad))


@dataclass(frozen=True, eq=False)
class GaussianProcess(Candidate):
    settings: list[KernelSetting]
    left_out: list[Points]

    name = "Gaussian process"
    has_left_out_error = True

    @property
    def fits(self) -> list[KernelFit]:
        return [setting.fit for setting in self.settings]

    @cached_property
    def _surfaces(self) -> list[SparseGaussianProcess]:
        return [setting.surface for setting in self.settings]

    def _tabulated(self, surfaces: list[SparseGaussianProcess], *, is_final: bool) -> Calibration:
        shots = [float(np.median(fit.effective_shots)) for fit in self.fits]
        responses = tuple(fit.response(surface) for fit, surface in zip(self.fits, surfaces))
        return self.task.tabulated(responses, shots, is_final=is_final)

    @cached_property
    def free(self) -> Calibration:
        return self._tabulated(self._surfaces, is_final=False)

    @cached_property
    def calibration(self) -> Calibration:
        task, surfaces = self.task, self._surfaces
        formula = None
        notes: list[str] = []
        if task.lab:
            # It needs scipy.stats, which is slow to import.
            from jbpe.calibration.kernel.formula import with_formula

            surfaces, formula, notes = with_formula(task.lab, self.fits, surfaces)
        shift = None
        may_jitter = all(setting.observed.may_jitter for setting in self.settings)
        if may_jitter and (jitter := jitter_of(self.fits)):
            variances, named = jitter.variances * task.frame.span**2, task.data.quantities
            surfaces = [surface.with_noise(jitter.noise_factor, jitter.nu) for surface in surfaces]
            shift = shifts(variances, (len(surfaces), max(surface.size for surface in surfaces)))
            sizes = (f"{q.name} by {x**0.5:.2g}{q.suffix}" for q, x in zip(named, variances))
            notes.append(f"part of the noise is as if θ jittered: {listing(sizes)}")
        if len(task.data.points) > MOST_POINTS:
            notes.append(
                f"the fit used {MOST_POINTS:,} of the points at each setting, picked at random"
            )
        warnings = [UNRESOLVED] if self.is_barely_sampled else []
        summaries = [FitSummary(fit.degrees_of_freedom) for fit in self.fits]
        # Behind a detector every posterior is drawn, and fine tables would take gigabytes.
        tables = self._tabulated(surfaces, is_final=not task.limits)
        tables = tables.detailing(formula=formula, fits=summaries)
        return self.naming_bad_points(
            replace(tables, jitter=shift).noting(warnings=warnings, notes=notes)
        )

    @property
    def is_barely_sampled(self) -> bool:
        return any(fit.leverage.mean() > RESOLVED for fit in self.fits)

    @property
    def is_strained(self) -> bool:
        """Whether links or cells might do much better."""
        return any(
            setting.observed.is_strained(setting.rows, setting.fit) for setting in self.settings
        )

    @property
    def values(self) -> Float[np.ndarray, "N J"]:
        return self.task.gathered(
            [(setting.source, setting.rows.values) for setting in self.settings]
        )

    @property
    def bad_points(self) -> list[Points]:
        return self.left_out

    @property
    def leverages(self) -> list[Leverage]:
        return [Leverage(fit.points, fit.leverage) for fit in self.fits]

    @property
    def follows_formula(self) -> bool:
        return bool(self.task.lab and (formula := self.calibration.formula) and formula.fits)

    @property
    def in_words(self) -> list[str]:
        return [
            f"a Gaussian process of {setting.fit.degrees_of_freedom:.0f} degrees of freedom"
            + setting.observed.in_words
            for setting in self.settings
        ]

    @property
    def allowance(self) -> float:
        return max(setting.observed.allowance for setting in self.settings)

    def in_cells(self) -> "GaussianProcess":
        return replace(self, settings=[setting.in_cells() for setting in self.settings])

    def refitted(self, values: Float[np.ndarray, "N J"]) -> "GaussianProcess":
        return replace(self, settings=[setting.with_values(values) for setting in self.settings])
