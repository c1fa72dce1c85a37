"""Set the points of a reference scan beside the curves of an older calibration."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jbpe.calibration.table import Calibration
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan
from jbpe.errors import InputError, listing
from jbpe.model.likelihoods import Cells, Student, nearest

CORRELATION = 0.7  # length of the old error, in ranges over the degrees of freedom of its fit
LEAST_FAMILIAR = 0.5  # of the reference's readings; with fewer, it is another sensor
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
            raise InputError("most reference readings are unlike any in the scan; take a new scan")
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
        sums = _counts(calibration, reference, own)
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
        if parts.shape != (rows.sum(), form.size):
            raise InputError(f"each reference reading must have {form.size} parts, as in the scan")
        return parts, reference.point_of_row[rows], np.ones(len(parts))
    if not form.alphabet:
        raise InputError("the calibration is of readings, so the reference must be Readings too")
    point, outcome = np.nonzero(reference.table[:, own])
    return form.parts(reference.strings[outcome]), point, reference.table[point, own, outcome]


def _counts(calibration: Calibration, reference: Scan, own: int) -> Float[np.ndarray, "K d"]:
    if not isinstance(reference, CalibrationData):
        raise InputError("the calibration counts outcomes, so the reference must be counts too")
    if not np.array_equal(reference.bins, calibration.bins) and reference.bins is not None:  # type: ignore[arg-type]
        raise InputError("the reference is binned in another way; give its values without bins")
    find = calibration.outcome_index if reference.bins is None else calibration.label_index
    columns = [find(outcome) for outcome in reference.outcomes]
    counts = np.zeros((len(calibration.outcomes), len(reference.points)))
    for column, found in zip(columns, reference.table[:, own].T):
        if column is not None:
            counts[column] += found
    if counts.sum() < LEAST_KNOWN * reference.table[:, own].sum():
        raise InputError(
            "the reference has other outcomes than the calibration's "
            f"{listing(calibration.outcomes)}"
        )
    return counts
