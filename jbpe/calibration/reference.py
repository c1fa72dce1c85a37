"""Set the points of a reference scan beside the curves of an older calibration."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jbpe.calibration.drift.history import History
from jbpe.calibration.readout.sample import row_errors
from jbpe.calibration.table import Calibration
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan, string_readings
from jbpe.errors import InputError, listing
from jbpe.model.likelihoods import Cells, Student, nearest

CORRELATION = 0.7  # length of the old error, in ranges over the degrees of freedom of its fit
LEAST_FAMILIAR = 0.5  # of the reference's readings; with fewer, it is another sensor
UNFAMILIAR = "most reference readings are unlike any in the scan; take a new scan"
LEAST_KNOWN = 0.9  # of its counts, likewise
SCATTER_QUANTILE = 0.1  # of c over θ: where the fit is surest, what is left is scatter
LEAST_OWN_ERROR = 0.05  # of c, that is the fit's even there


class Setting(NamedTuple):
    """One setting's old curves, and what the reference saw of them."""

    curves: Float[np.ndarray, "J n"]
    one_shot: Float[np.ndarray, "J n"]  # the variance of one shot
    error: Float[np.ndarray, "J n"]  # the variance of the curves
    points: Float[np.ndarray, "d P"]
    observed: Float[np.ndarray, "J d"]
    shots: Float[np.ndarray, " d"]
    scatter: float  # c of the scatter from point to point, which no reference lessens
    length: Float[np.ndarray, " P"]


def compare(calibration: Calibration, index: int, reference: Scan, own: int) -> Setting:
    assert calibration.uncertainty
    grid, readout = calibration.grid, calibration.readout
    error = calibration.uncertainty.overall[index]
    density = readout.densities[index] if readout else None
    if readout and density:
        parts, point, repeats = _readings(calibration, reference, own)
        z = density.features(parts)
        usable = density.is_familiar(z) & readout.within_range(parts)
        if usable.mean() < LEAST_FAMILIAR:
            raise InputError(UNFAMILIAR)
        values = (
            nearest(density.centres, z) == np.arange(len(density.centres))[:, None]
            if isinstance(density, Cells)
            else z.T
        )
        sums = np.array(
            [np.bincount(point, v * repeats * usable, len(reference.points)) for v in values]
        )
        shots = np.bincount(point, repeats * usable, len(reference.points))
    else:
        sums = _counts(calibration, reference, None)[:, own].T
        shots = sums.sum(axis=0)
    if isinstance(density, Student):
        curves, one_shot = density.mean, density.scale**2
    else:
        curves = np.exp(
            density.log_probability
            if isinstance(density, Cells)
            else calibration.log_likelihood[index]
        )
        curves, sums = (curves[:1], sums[:1]) if len(curves) == 2 else (curves, sums)
        one_shot = curves * (1 - curves) + 1e-12
    fits = calibration.details.get("fits") or [{}] * (index + 1)
    freedom = max(fits[index].get("degrees_of_freedom", 1), 2) ** (1 / calibration.parameters)
    scatter = (
        float(np.quantile(error, SCATTER_QUANTILE))
        if np.any(fits[index].get("scatter", 0))
        else 0.0
    )
    length, used = CORRELATION * np.ptp(grid.points, axis=0) / freedom, shots > 0
    own_error = np.maximum(error - scatter, LEAST_OWN_ERROR * error) * one_shot
    return Setting(
        curves,
        one_shot,
        own_error,
        reference.points[used],
        sums[:, used] / shots[used],
        shots[used],
        scatter,
        length,
    )


def _readings(
    calibration: Calibration, reference: Scan, own: int
) -> tuple[Shaped[np.ndarray, "N D"], Int[np.ndarray, " N"], Shaped[np.ndarray, " N"]]:
    """The parts, the point and the repeats of each reading at one setting."""
    assert calibration.readout
    form = calibration.readout.form
    if isinstance(reference, Readings):
        rows = reference.setting_of_row == own
        parts = form.parts(reference.values[rows])
        if reference.monitor is not None:
            parts = parts / reference.monitor[rows, None]
        if parts.shape != (rows.sum(), form.size):
            raise InputError(f"each reference reading must have {form.size} parts, as in the scan")
        return parts, reference.point_of_row[rows], np.ones(len(parts))
    if not form.alphabet:
        raise InputError("the calibration is of readings, so the reference must be Readings too")
    point, outcome = np.nonzero(reference.table[:, own])
    return form.parts(reference.strings[outcome]), point, reference.table[point, own, outcome]


def _counts(
    calibration: Calibration, reference: Scan, table: Int[np.ndarray, "d S given"] | None
) -> Float[np.ndarray, "d S K"]:
    """The reference's table, or another of its outcomes, in the calibration's columns."""
    if not isinstance(reference, CalibrationData):
        raise InputError("the calibration counts outcomes, so the reference must be counts too")
    if not np.array_equal(reference.bins, calibration.bins) and reference.bins is not None:  # type: ignore[arg-type]
        raise InputError("the reference is binned in another way; give its values without bins")
    find = calibration.outcome_index if reference.bins is None else calibration.label_index
    columns = [find(outcome) for outcome in reference.outcomes]
    table = reference.table if table is None else table
    counts = np.zeros((*table.shape[:2], len(calibration.outcomes)))
    for index, column in enumerate(columns):
        if column is not None:
            counts[..., column] += table[..., index]
    if (counts.sum(axis=(0, 2)) < LEAST_KNOWN * table.sum(axis=(0, 2))).any():
        raise InputError(
            "the reference has other outcomes than the calibration's "
            f"{listing(calibration.outcomes)}"
        )
    return counts


def history_of(calibration: Calibration, reference: Scan) -> History:
    """The reference's rows on the drift's clock. Without times, they come one scan's length on."""
    drift = calibration.drift
    known = np.array([calibration.setting_index(s) for s in reference.settings or [None]])
    if calibration.readout:
        if isinstance(reference, CalibrationData) and calibration.readout.form.alphabet:
            reference = string_readings(reference)
        values, weight = _features(calibration, reference, known)
        row, own = np.arange(len(values)), reference.setting_of_row  # type: ignore[union-attr]
        point = reference.point_of_row  # type: ignore[union-attr]
    else:
        visits = getattr(reference, "visits", None)
        counts = _counts(calibration, reference, visits and visits.counts) * calibration.seen[known]
        row, own = np.nonzero(counts.any(axis=2))
        weight, point = counts[row, own].sum(axis=1), visits.point[row] if visits else row
        values = counts[row, own] / weight[:, None]
    times = drift.assumed_times(row) if drift else 1.0 * row
    if drift and reference.stamps and drift.can_read(reference.stamps.clock):
        times = reference.stamps.seconds[row]
        if (early := drift.time - times.min()) > drift.step:
            raise InputError(
                f"the reference starts {early:.6g} s before the calibration's last row; give "
                "references in the order taken, on the scan's clock"
            )
    history = History(times, reference.points[point], point, known[own], values, weight)
    return history.select(np.argsort(times, kind="stable"))


def _features(
    calibration: Calibration, reference: Scan, known: Int[np.ndarray, " given"]
) -> tuple[Float[np.ndarray, "N J"], Float[np.ndarray, " N"]]:
    """Of each reading, and its weight."""
    readout = calibration.readout
    assert readout
    found = [_readings(calibration, reference, own)[0] for own in range(len(known))]
    assert isinstance(reference, Readings)
    size = max(len(density.features.biases[-1]) for density in readout.densities)
    values, weight = np.zeros((len(reference.theta), size)), np.zeros(len(reference.theta))
    for own, parts in enumerate(found):
        density, rows = readout.densities[known[own]], reference.setting_of_row == own
        errors = None if reference.part_errors is None else row_errors(reference.part_errors)[rows]
        z, usable = density.features(parts), readout.within_range(parts)
        values[rows, : z.shape[1]] = z * usable[:, None]
        weight[rows] = usable * density.worth(errors, len(z))
    if np.mean(weight > 0) < LEAST_FAMILIAR:
        raise InputError(UNFAMILIAR)
    return values, weight
