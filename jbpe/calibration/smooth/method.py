"""The default method: learn each setting's response, and tabulate it with its own error."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from tqdm import tqdm

from jbpe.calibration.drift import words
from jbpe.calibration.lab_formula import Bounds, Formula, Guess, LabFormula, Written, understood
from jbpe.calibration.options import Options
from jbpe.calibration.readout.detection import Clip, Limits, detector_of
from jbpe.calibration.readout.sample import fences, samples
from jbpe.calibration.signal import signal_of_fit
from jbpe.calibration.smooth import steadying
from jbpe.calibration.smooth.formula import FormulaFit
from jbpe.calibration.smooth.response import Chosen
from jbpe.calibration.smooth.scan import pool
from jbpe.calibration.smooth.setting import Setting, of_counts, of_readings
from jbpe.calibration.table import Fit
from jbpe.calibration.tabulation import tabulate
from jbpe.calibration.vector import method as vector
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan, as_string_readings
from jbpe.errors import InputError, listing
from jbpe.grid import Frame
from jbpe.model.model import Model
from jbpe.model.refit import Source, Structure
from jbpe.model.response import Response
from jbpe.precision import float64
from jbpe.shapes import Points
from jbpe.threads import one_blas_thread

CROWDED = 0.004  # of the range; a logarithmic scan reaches this at five decades
SUM_TOLERANCE = 0.05  # a formula's probabilities may leave out rare outcomes
FORMULA_UNUSED = (
    "the noise is far from Gaussian, so the readings are counted in cells; the formula's "
    "parameters are fitted, but estimates do not lean on it"
)


@one_blas_thread()
def fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    progress: bool | None,
    *,
    formula: Formula | None = None,
    guess: Guess = None,
    bounds: Bounds = None,
    clip: Clip = None,
    step: ArrayLike | None = None,
    **choices: bool,
) -> Fit:
    """The seed matters only for the features and cells of readings."""
    options = Options(**choices)
    detector = detector_of(data, options, clip, step)
    is_known = any(each is not None for each in (formula, guess, bounds))
    written = understood(formula, guess, bounds) if is_known else None
    found = _fit(data, periods, seed, progress, options, written, detector.limits)
    return found._replace(
        notes=(*found.notes, *detector.doubts), remarks=(*detector.remarks, *found.remarks)
    )


def _fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    progress: bool | None,
    options: Options,
    written: Written | None,
    limits: Limits | None,
) -> Fit:
    if len(periods) > 2:
        frame, lab = Frame.around(data.measured_points, periods), None
        if written:
            lab = _lab_formula(data, frame, written)
        return vector.fit(data, periods, seed, options, lab)
    if not (written or limits) and vector.may_suit(data, options):
        tables = vector.fit(data, periods, seed, options, None)
        if vector.suited(tables):
            return tables
    counts = data if isinstance(data, CalibrationData) else None
    if counts and options.letters:
        data = as_string_readings(counts) or data
    frame, form = Frame.around(data.measured_points, periods), getattr(data, "form", None)
    outcomes, lab = None, None
    if counts:
        outcomes = form.parts(counts.strings) if form else np.arange(len(counts.outcomes))
    if written:
        lab = _lab_formula(counts or data, frame, written)
        lab = lab._replace(normalised=bool(counts and form))

    points, found = frame.to_unit(data.points), []
    readings = samples(data, points, frame.wraps, options) if isinstance(data, Readings) else []
    hide = None if progress is None else not progress
    for index in tqdm(
        range(len(data.settings or [0])), "fitting", unit="setting", disable=hide, leave=False
    ):
        if readings:
            own = of_readings(readings[index], limits, seed, only_linear=bool(lab and not counts))
        else:
            table = data.table[:, index].astype(float)  # type: ignore[union-attr]
            own = of_counts(points, table, frame.wraps, options)
        found.append(own)
    bounds = fences(data.parts) if isinstance(data, Readings) else None

    def tabulated(model: Model) -> Fit:
        return tabulate(model, data.measured_points, periods, shots, bounds)

    def of_means(settings: list[Setting]) -> Fit:
        return tabulated(
            Model(*frame, tuple(own.means.response for own in settings), outcomes, form)
        )

    shots, search = [float(np.median(own.chosen.observations.shots)) for own in found], None
    unordered = counts is not None and counts is not data and not counts.stamps  # shuffled strings
    rows = None if unordered else steadying.rows_of(data, frame, options, found)
    if rows and options.drift:
        found, search = steadying.steadied(rows, counts or data, seed, of_means) or (found, None)
    if counts:
        found = [
            own._replace(source=_source_of_counts(counts, frame, index, own.bad))
            for index, own in enumerate(found)
        ]

    bad_points = [own.bad for own in found]
    details: dict[str, object] = {"fits": [own.chosen.describe() for own in found]}
    details["bad_points"] = [frame.to_theta(points).tolist() for points in bad_points]
    remarks = _bad_point_remarks(data, frame, bad_points)
    curves, known = [own.chosen.curves for own in found], None
    if lab:
        letters = outcomes if form else None
        reductions = [partial(_reduce, own.means, i, letters) for i, own in enumerate(found)]
        fitted = FormulaFit(lab, [own.means for own in found], reductions, frame.wraps, options)
        details["formula"] = fitted.describe()
        remarks += lab.remarks(fitted.solution)
        if all(own.chosen is own.means for own in found):
            curves, known, remarks = [*fitted.curves], fitted.known, [*remarks, *fitted.remarks]
        else:
            remarks.append(FORMULA_UNUSED)
    structure = Structure(
        tuple(own.chosen.structure for own in found),
        tuple(own.source for own in found if own.source),
        known,
        outcomes,
        counts.counts.shape if counts else data.parts.shape,  # type: ignore[union-attr]
    )
    responses = tuple(Response.of(each, own.chosen.likelihood) for each, own in zip(curves, found))
    model = Model(*frame, responses, outcomes, form, structure)
    details["usual_shots"] = shots
    if counts and form:
        details["string_totals"] = counts.table.sum(axis=0).tolist()
    if rows or (counts and not counts.visits):
        details["one_sweep"] = rows.one_sweep if rows else True
    tables = tabulated(model)
    if search:
        search.signal = signal_of_fit(tables)
        with float64():
            drift = search.drift()
        tables, remarks = tables._replace(drift=drift), [*remarks, words.remark(drift)]
    notes = _crowding(frame.to_unit(data.measured_points))
    return tables._replace(notes=notes, remarks=tuple(remarks), details=details)


def _source_of_counts(data: CalibrationData, frame: Frame, setting: int, bad: Points) -> Source:
    shots = data.table[:, setting].sum(axis=1).astype(float)
    rows = np.flatnonzero(shots)
    pooling = pool(frame.to_unit(data.points[rows]), shots[rows])
    good = ~(abs(pooling.points[:, None] - bad) < 1e-12).all(axis=2).any(axis=1)
    used, (_, settings, size) = good[pooling.point_of_row], data.table.shape
    cells = (rows[used, None] * settings + setting) * size + np.arange(size)
    return Source(cells.ravel(), np.repeat((np.cumsum(good) - 1)[pooling.point_of_row[used]], size))


def _lab_formula(data: Scan, frame: Frame, written: Written) -> LabFormula:
    middle = (len(data.settings),) if data.settings else ()
    one = data.form.shape if isinstance(data, Readings) else (len(data.outcomes),)
    shapes = [(*middle, *one), *([(*middle, 1), middle] if one in ((), (1,)) else [])]
    lab = LabFormula(written, frame.to_theta, shapes, len(data.settings or [0]), False)
    values = lab(frame.to_unit(data.points), written.guess)
    if isinstance(data, Readings):
        if values.shape[-1] != data.form.size:
            raise InputError("the formula must be complex if the readings are, and only then")
    elif (abs(values.sum(axis=-1) - 1) > SUM_TOLERANCE).any():
        raise InputError(
            "the formula must return the probabilities of all outcomes, which sum to 1"
        )
    return lab


def _reduce(
    chosen: Chosen, setting: int, letters: np.ndarray | None, values: Float[np.ndarray, "d S size"]
) -> Float[np.ndarray, "J d"]:
    """For strings, the formula gives each one's probability, and so the mean of any feature."""
    if letters is None:
        return chosen.curves_of(values[:, setting])
    return chosen.curves_of(letters.astype(float)) @ values[:, setting].T


def _bad_point_remarks(
    data: Scan, frame: Frame, bad: Sequence[Float[np.ndarray, "_d P"]]
) -> list[str]:
    found = []
    for label, points in zip(data.settings or [None], bad):
        if len(points):
            theta = frame.to_theta(points).reshape(len(points), -1)
            places = listing(" / ".join(f"{x:.8g}" for x in point) for point in theta)
            where = "" if label is None else f" of setting {label}"
            found.append(
                f"points{where} that disagree with their neighbours were left out: {places}"
            )
    return found


def _crowding(points: Points) -> tuple[str, ...]:
    for values in map(np.unique, points.T):
        half = len(values) // 2
        if half > 2 and (values[half:] - values[:-half]).min() < CROWDED:
            return (
                f"half of the scan lies within {CROWDED:.1%} of its range, which the fit may not "
                "resolve; narrow the range, or calibrate against log θ",
            )
    return ()
