"""The candidate of one or two parameters whose curves are sums of waves: eq. (5)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.comparison import Leverage
from jbpe.calibration.drift import screening
from jbpe.calibration.drift.history import Linearised, order_in_time
from jbpe.calibration.readout.sample import samples
from jbpe.calibration.smooth import setting
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.calibration.smooth.formula import FormulaFit
from jbpe.calibration.smooth.piecewise import ChosenPieces
from jbpe.calibration.smooth.response import Chosen
from jbpe.calibration.smooth.scan import pool
from jbpe.calibration.smooth.setting import LatticeSetting
from jbpe.calibration.table import Calibration, Labels
from jbpe.calibration.task import Task
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, as_string_readings
from jbpe.grid import Frame
from jbpe.model.features import nearest
from jbpe.model.likelihoods import Cells
from jbpe.model.refit import Source, Structure
from jbpe.model.response import Response
from jbpe.shapes import Points

CROWDED = 0.004  # of the range; a logarithmic scan reaches this at five decades
SLOPE_STEP = 0.01  # of the range: a score need only point the right way
FORMULA_UNUSED = (
    "the noise is far from Gaussian, so the readings are counted in cells; the formula's "
    "parameters are fitted, but estimates do not lean on it"
)


def fit_lattice(given: Task) -> "Lattice":
    task, data, frame = given, given.data, given.frame
    if isinstance(data, CalibrationData) and task.options.letters:
        strings = as_string_readings(data)
        task, data = (replace(task, data=strings), strings) if strings else (task, data)
    points = frame.to_unit(data.points)
    hide = None if task.progress is None else not task.progress
    if isinstance(data, Readings):
        only_linear = bool(given.lab and task is given)
        fit = partial(setting.of_readings, limits=task.limits, seed=task.seed)
        each = samples(data, points, frame.wraps, task.options)
        fits = [partial(fit, sample, only_linear=only_linear) for sample in each]
    else:
        tables = (data.table[:, index].astype(float) for index in task.settings)
        fits = [partial(setting.of_counts, points, x, frame.wraps, task.options) for x in tables]
    bar = tqdm(fits, "fitting", unit="setting", disable=hide, leave=False)
    return Lattice(task, given, [fit() for fit in bar])


@dataclass(frozen=True, eq=False)
class Lattice(Candidate):
    given: Task  # `task` has counted strings as readings, if they are learned by letter
    settings: list[LatticeSetting]

    name = "smooth curve"

    @property
    def has_cells(self) -> bool:
        return any(fitted.chosen is not fitted.means for fitted in self.settings)

    @property
    def is_warped(self) -> bool:
        """Whether some readings' curves have more detail where they were seen to bend."""
        return any(fit.fit.warp_cost > 0 for fit in self._student_fits)

    @property
    def _usual_shots(self) -> list[float]:
        return [float(np.median(fitted.chosen.observations.shots)) for fitted in self.settings]

    @cached_property
    def free(self) -> Calibration:
        responses = tuple(fitted.means.response for fitted in self.settings)
        return self.task.tabulated(responses, self._usual_shots)

    @cached_property
    def _letters(self) -> np.ndarray | None:
        """Of each counted string."""
        counts, form = self.given.data, self.task.form
        return form.parts(counts.strings) if form and isinstance(counts, CalibrationData) else None

    @cached_property
    def formula(self) -> FormulaFit | None:
        if not (lab := self.given.lab):
            return None
        means = [fitted.means for fitted in self.settings]
        reductions = [
            partial(_reduce, of_means, i, self._letters) for i, of_means in enumerate(means)
        ]
        lab = lab._replace(normalised=self._letters is not None)
        return FormulaFit(lab, means, reductions, self.task.frame.wraps, self.task.options)

    @cached_property
    def calibration(self) -> Calibration:
        data = self.given.data
        formula = self.formula
        chosen = [fitted.chosen for fitted in self.settings]
        used = None if self.has_cells else formula
        if used or self.has_cells:
            curves = used.curves if used else [fit.curves for fit in chosen]
            noise = used.likelihoods if used else [fit.likelihood for fit in chosen]
            responses = tuple(map(Response.of, curves, noise))
            tables = self.task.tabulated(responses, self._usual_shots)
        else:
            tables = self.free

        assert tables.fitted
        outcomes = tables.fitted.outcomes if self._letters is None else self._letters
        if isinstance(data, CalibrationData):
            bad = enumerate(self.bad_points)
            sources = [_source_of_counts(data, self.task.frame, *each) for each in bad]
            shape = data.counts.shape
        else:
            sources = [fitted.source for fitted in self.settings if fitted.source]
            shape = data.parts.shape
        fits = tuple(fit.structure for fit in chosen)
        known = used.known if used else None
        structure = Structure(fits, tuple(sources), known, outcomes, shape)
        model = replace(tables.fitted, outcomes=outcomes, structure=structure)
        tables = replace(tables, fitted=model, **Labels.of(data)._asdict())

        tables = self.naming_bad_points(tables).detailing(fits=[fit.summary() for fit in chosen])
        if isinstance(data, CalibrationData) and self._letters is not None:
            tables = tables.detailing(string_totals=data.table.sum(axis=0).tolist())
        if formula:
            notes = formula.model.notes(formula.solution)
            notes += formula.notes if used else [FORMULA_UNUSED]
            tables = tables.detailing(formula=formula.fitted()).noting(notes=notes)
        return tables.noting(warnings=_crowding(self.task.frame.to_unit(data.measured_points)))

    @property
    def bad_points(self) -> list[Points]:
        return [fitted.bad for fitted in self.settings]

    @property
    def leverages(self) -> list[Leverage]:
        return [fitted.leverage for fitted in self.settings]

    @cached_property
    def _without_pieces(self) -> "Lattice":
        """A point may have a piece to itself, and then its leverage says nothing. So the referee
        judges the smooth curves, which the pieces have beaten on points really left out."""
        settings = [
            fitted._replace(means=fitted.means.smooth)
            if isinstance(fitted.means, ChosenPieces)
            else fitted
            for fitted in self.settings
        ]
        has_pieces = any(isinstance(fitted.means, ChosenPieces) for fitted in self.settings)
        return replace(self, settings=settings) if has_pieces else self

    @property
    def judged(self) -> Calibration:
        return super().judged if self._without_pieces is self else self._without_pieces.free

    @property
    def judged_leverages(self) -> list[Leverage]:
        fit = self._without_pieces
        return super().judged_leverages if fit is self else fit.leverages

    @property
    def follows_formula(self) -> bool:
        return bool(self.formula and not self.has_cells and not self.formula.notes)

    @property
    def in_words(self) -> list[str]:
        return [fitted.chosen.in_words for fitted in self.settings]

    @property
    def allowance(self) -> float:
        return max(fitted.chosen.allowance for fitted in self.settings)

    @property
    def _student_fits(self) -> list[ChosenStudent]:
        return [fitted.means for fitted in self.settings if isinstance(fitted.means, ChosenStudent)]

    @property
    def values(self) -> Float[np.ndarray, "N J"]:
        if not isinstance(data := self.task.data, Readings):
            return self.task.history.values
        values = np.zeros((len(data.theta), max(fit.values.shape[1] for fit in self._student_fits)))
        for fit in self._student_fits:
            values[fit.whole.source, : fit.values.shape[1]] = fit.values
        return values[order_in_time(data)]

    def refitted(self, values: Float[np.ndarray, "N J"]) -> "Lattice":
        if not isinstance(data := self.task.data, Readings):
            return replace(self, settings=self._of_frequencies(data, values))
        as_given = np.empty_like(values)
        as_given[order_in_time(data)] = values
        settings = [
            setting.of_features(fitted, as_given[fit.whole.source, : fit.values.shape[1]])
            for fitted, fit in zip(self.settings, self._student_fits)
        ]
        return replace(self, settings=settings)

    def _of_frequencies(
        self, data: CalibrationData, values: Float[np.ndarray, "N K"]
    ) -> list[LatticeSetting]:
        given, rows, frame = data.table, self.task.history, self.task.frame
        table = np.zeros(given.shape)
        np.add.at(table, (rows.point, rows.setting), values * rows.weight[:, None])
        table = np.where((table > 0).any(axis=0), table.clip(0), given) * data.seen
        table *= given.sum(axis=2, keepdims=True) / (table.sum(axis=2, keepdims=True) + 1e-300)
        points, options = frame.to_unit(data.points), self.task.options
        return [setting.of_counts(points, x, frame.wraps, options) for x in table.swapaxes(0, 1)]

    def feels_drift(self, *, one_sweep: bool) -> bool:
        """Cells read θ from which cloud a reading is in, and a small drift of the clouds leaves
        that alone. A drift model reads means, and would lose this; so their own scores decide."""
        if any(fitted.chosen is fitted.means for fitted in self.settings):
            return True
        history = self.task.history.select(screening.bursts(len(self.task.history.times)))
        history = history._replace(points=self.task.frame.to_unit(history.points))
        scores: np.ndarray = np.zeros(history.points.shape)
        for index, fitted in enumerate(self.settings):
            here = history.setting == index
            points, point = np.unique(history.points[here], axis=0, return_inverse=True)
            response = fitted.chosen.response
            for axis, step in enumerate(SLOPE_STEP * np.eye(scores.shape[1])):
                after, before = (response.at((points + x).clip(0, 1)) for x in (step, -step))
                assert isinstance(after, Cells) and isinstance(before, Cells)
                cell = nearest(after.centres, after.features(history.values[here]))
                scores[here, axis] = (after.log_probability - before.log_probability)[cell, point]
        unit = np.broadcast_to(np.eye(scores.shape[1]), (*scores.shape, scores.shape[1]))
        seen = Linearised(scores, unit, scores[:, 0] ** 2)
        scores = screening.correlation_scores(history, seen, trust_curves=not one_sweep)
        return bool(scores.max() > 1)


def _source_of_counts(data: CalibrationData, frame: Frame, setting: int, bad: Points) -> Source:
    shots = data.table[:, setting].sum(axis=1).astype(float)
    rows = np.flatnonzero(shots)
    pooling = pool(frame.to_unit(data.points[rows]), shots[rows])
    good = ~(abs(pooling.points[:, None] - bad) < 1e-12).all(axis=2).any(axis=1)
    used = good[pooling.point_of_row]
    _, settings, size = data.table.shape
    cells = (rows[used, None] * settings + setting) * size + np.arange(size)
    return Source(cells.ravel(), np.repeat((np.cumsum(good) - 1)[pooling.point_of_row[used]], size))


def _reduce(
    chosen: Chosen, setting: int, letters: np.ndarray | None, values: Float[np.ndarray, "d S size"]
) -> Float[np.ndarray, "J d"]:
    """For strings, the formula gives each one's probability, and so the mean of any feature."""
    if letters is None:
        return chosen.curves_of(values[:, setting])
    return chosen.curves_of(letters.astype(float)) @ values[:, setting].T


def _crowding(points: Points) -> tuple[str, ...]:
    for values in map(np.unique, points.T):
        half = len(values) // 2
        if half > 2 and (values[half:] - values[:-half]).min() < CROWDED:
            return (
                f"half of the scan lies within {CROWDED:.1%} of its range, which the fit may not "
                "resolve; narrow the range, or calibrate against log θ",
            )
    return ()
