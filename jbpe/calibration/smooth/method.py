"""The default method: learn each setting's response, and tabulate it with its own error."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from tqdm import tqdm

from jbpe import limits
from jbpe.calibration.options import Options
from jbpe.calibration.readout.densities import Readout
from jbpe.calibration.readout.sample import fences, samples
from jbpe.calibration.smooth.counted import learn_counts
from jbpe.calibration.smooth.formula import Formula, FormulaFit, Model, checked_guess
from jbpe.calibration.smooth.of_readings import learn_readings
from jbpe.calibration.smooth.response import Response, Tabulation
from jbpe.calibration.smooth.scan import tally
from jbpe.calibration.table import Fit, Uncertainty
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan, as_string_readings
from jbpe.errors import InputError, listing
from jbpe.grid import Frame, Grid, even_grid
from jbpe.shapes import Points
from jbpe.threads import one_blas_thread

GRID_SIZES = {1: (1024, 16384), 2: (64, 256)}  # fewest and most points along an axis
CELLS_PER_WIDTH = 1.5  # of the narrowest posterior, where calibration error is all that is left
CROWDED = 0.004  # of the range; a logarithmic scan reaches this at five decades
SHARPEST_QUANTILE = 0.99  # of the range; the few narrower posteriors do not set the grid
ROWS_OF_READINGS = 100  # a setting's density is counted as a table of so many outcomes
TABLE_COPIES = 4  # that are in memory at once
SUM_TOLERANCE = 0.05  # a formula's probabilities may leave out rare outcomes
UNRESOLVED = 0.01  # a c at which p = 1/2 is uncertain by 0.05
UNRESOLVED_POINTS = 3  # and the curve is this many times less certain than one point of the scan


@one_blas_thread()
def fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    progress: bool | None,
    *,
    formula: Formula | None = None,
    guess: ArrayLike | None = None,
    **choices: bool,
) -> Fit:
    """The seed matters only for the features and cells of readings."""
    options = Options(**choices)
    if isinstance(data, CalibrationData) and formula is None and options.letters:
        data = as_string_readings(data) or data
    frame = Frame.around(data.measured_points, periods)
    model = None
    if formula is not None or guess is not None:
        model = _model(data, frame, formula, checked_guess(formula, guess))
    responses, bad = _learn(data, frame, seed, progress, options, has_formula=model is not None)
    known = None
    if model is not None:
        reductions = [partial(_reduce, data, r, index) for index, r in enumerate(responses)]
        known = FormulaFit(model, responses, reductions, frame.wraps, options)

    def tabulate(sizes: tuple[int, ...]) -> tuple[Grid, list[Tabulation]]:
        grid = even_grid(data.measured_points, sizes, periods)
        axes = frame.axes_of(grid)
        curves = (
            known.on_grid(i, axes) if known else r.on_grid(axes) for i, r in enumerate(responses)
        )
        return grid, [r.tabulate(each, axes) for r, each in zip(responses, curves)]

    fewest, most = GRID_SIZES[len(periods)]
    rows = (
        data.seen.size if isinstance(data, CalibrationData) else ROWS_OF_READINGS * len(responses)
    )
    most = max(2, min(most, int((limits.CELLS / TABLE_COPIES / rows) ** (1 / len(periods)))))
    grid, tables = tabulate((min(fewest, most),) * len(periods))
    precision = np.quantile(sum(t.fisher / t.overall for t in tables), SHARPEST_QUANTILE, axis=1)
    wanted = 2 ** np.ceil(np.log2(np.maximum(CELLS_PER_WIDTH * np.sqrt(precision), fewest)))
    if (sizes := tuple(min(int(size), most) for size in wanted)) != grid.shape:
        grid, tables = tabulate(sizes)

    details: dict[str, object] = {"fits": [response.describe() for response in responses]}
    details["bad_points"] = [frame.to_theta(points).tolist() for points in bad]
    if known:
        details["formula"] = known.describe()
    remarks = (*_bad_point_remarks(data, frame, bad), *(known.remarks if known else ()))
    notes = _crowding(frame.to_unit(data.measured_points))
    found = _assemble(data, grid, responses, tables)
    return found._replace(notes=notes, remarks=remarks, details=details)


def _learn(
    data: Scan,
    frame: Frame,
    seed: int,
    progress: bool | None,
    options: Options,
    *,
    has_formula: bool,
) -> tuple[list[Response], list[Points]]:
    """Each setting's response and bad points."""
    points, responses, bad_points = frame.to_unit(data.points), [], []
    readings = samples(data, points, frame.wraps, options) if isinstance(data, Readings) else []
    hide = None if progress is None else not progress
    for index in tqdm(
        range(len(data.settings or [0])), "fitting", unit="setting", disable=hide, leave=False
    ):
        response: Response
        if isinstance(data, Readings):
            where = readings[index].points
            response, bad = learn_readings(readings[index], seed, only_linear=has_formula)
        else:
            counts = tally(
                points, data.table[:, index, data.seen[index]].T.astype(float), frame.wraps, options
            )
            where = counts.points
            response, bad = learn_counts(counts)
        responses.append(response)
        bad_points.append(where[bad])
    return responses, bad_points


def _assemble(
    data: Scan, grid: Grid, responses: Sequence[Response], tables: Sequence[Tabulation]
) -> Fit:
    overall = np.array([table.overall for table in tables])
    typical = np.array([[np.median(response.observations.shots)] for response in responses])
    dispersion = np.array(
        [np.ones_like(t.overall) if t.dispersion is None else t.dispersion for t in tables]
    )
    unresolved = (overall > UNRESOLVED) & (overall * typical > UNRESOLVED_POINTS * dispersion)
    if isinstance(data, Readings):
        densities = tuple(table.density for table in tables if table.density)
        nothing = np.zeros((len(tables), 0, len(grid.volume)))
        uncertainty = Uncertainty(overall, nothing, unresolved, dispersion)
        readout = Readout(data.form, *fences(data.parts), densities)
        return Fit(grid, grid.volume, nothing, uncertainty=uncertainty, readout=readout)
    likelihood = np.zeros((*data.seen.shape, len(grid.volume)))
    by_outcome = np.ones(likelihood.shape, np.float32)
    for index, (table, seen) in enumerate(zip(tables, data.seen)):
        likelihood[index, seen], by_outcome[index, seen] = table.likelihood, table.by_outcome
    return Fit(grid, grid.volume, likelihood, None, Uncertainty(overall, by_outcome, unresolved))


def _model(
    data: Scan, frame: Frame, formula: Formula | None, guess: Float[np.ndarray, " A"]
) -> Model:
    assert formula is not None
    middle = (len(data.settings),) if data.settings else ()
    one = data.form.shape if isinstance(data, Readings) else (len(data.outcomes),)
    shapes = [(*middle, *one), *([(*middle, 1), middle] if one in ((), (1,)) else [])]
    model = Model(formula, guess, frame.to_theta, shapes, len(data.settings or [0]))
    values = model(frame.to_unit(data.points), guess)
    if isinstance(data, Readings):
        if values.shape[-1] != data.form.size:
            raise InputError("the formula must be complex if the readings are, and only then")
    elif (abs(values.sum(axis=-1) - 1) > SUM_TOLERANCE).any():
        raise InputError(
            "the formula must return the probabilities of all outcomes, which sum to 1"
        )
    return model


def _reduce(
    data: Scan, response: Response, setting: int, values: Float[np.ndarray, "d S size"]
) -> Float[np.ndarray, "J d"]:
    used = slice(None) if isinstance(data, Readings) else data.seen[setting]
    return response.curves_of(values[:, setting, used])


def _bad_point_remarks(data: Scan, frame: Frame, bad: Sequence[Points]) -> list[str]:
    found = []
    for setting, points in zip(data.settings or [None], bad):
        if len(points):
            theta = frame.to_theta(points).reshape(len(points), -1)
            places = listing(" / ".join(f"{x:.8g}" for x in point) for point in theta)
            where = "" if setting is None else f" of setting {setting}"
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
