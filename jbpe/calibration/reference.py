"""Set the points of a reference scan beside the curves of an older calibration."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jbpe.calibration.details import FitSummary
from jbpe.calibration.drift.history import History
from jbpe.calibration.readout.sample import row_errors
from jbpe.calibration.table import Calibration
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan, string_readings
from jbpe.data.times import require_zone
from jbpe.errors import InputError, listing
from jbpe.model import propagation
from jbpe.model.features import nearest
from jbpe.model.likelihoods import Cells, QuasiLikelihood, Student
from jbpe.model.spline import Marginal
from jbpe.model.student import Rows

CORRELATION = 0.7  # length of the old error, in ranges over the degrees of freedom of its fit
LEAST_FAMILIAR = 0.5  # of the reference's readings; with fewer, it is another sensor
UNFAMILIAR = "most reference readings are unlike any in the scan; take a new scan"
LEAST_KNOWN = 0.9  # of its counts, likewise
OVERDISPERSION_QUANTILE = 0.1  # of c over θ: where the fit is surest, what is left is scatter
LEAST_OWN_ERROR = 0.05  # of c, that is the fit's even there
UNSEEN = 1e-6  # shots, which stand for none
ROUNDS = 6  # of reweighting: for the means, and then for the noise too
FEWEST_FOR_NOISE = 8  # readings at a point
NOISE_ERROR = 0.03**2  # of log σ², for noise that is not quite Student's


class ReferenceSetting(NamedTuple):
    """One setting's old curves, and what the reference saw of them."""

    curves: Float[np.ndarray, "J n"]
    one_shot: Float[np.ndarray, "J n"]  # the variance of one shot
    error: Float[np.ndarray, "J n"]  # the variance of the curves
    points: Float[np.ndarray, "d P"]
    observed: Float[np.ndarray, "J d"]
    shots: Float[np.ndarray, "J d"]
    overdispersion: float  # c of the scatter from point to point, which no reference lessens
    length: Float[np.ndarray, " P"]
    means: int  # so many of the first curves; the rest are log σ²


class Seen(NamedTuple):
    curves: Float[np.ndarray, "J n"]
    one_shot: Float[np.ndarray, "J n"]
    observed: Float[np.ndarray, "J d"]
    shots: Float[np.ndarray, "J d"]
    means: int


def _of_counts(log: Float[np.ndarray, "K n"], sums: Float[np.ndarray, "K d"]) -> Seen:
    shots = sums.sum(axis=0)
    free = slice(1 if len(log) == 2 else None)
    curves = np.exp(log[free])
    sums = sums[free]
    one_shot = curves * (1 - curves) + 1e-12
    return Seen(curves, one_shot, sums / shots.clip(UNSEEN), shots + 0 * sums, len(curves))


def _of_features(
    density: Student, rows: Rows, z: Float[np.ndarray, "N r"], cells: Int[np.ndarray, " d"]
) -> Seen:
    """Each point's own μ and σ², by eq. (22); σ² only where it has readings enough."""
    mean = density.mean[:, cells]
    old = density.scale[:, cells] ** 2
    variance, seen = old, density.intervals(z)
    repeated = (rows.shots >= FEWEST_FOR_NOISE) & (density.letters is None)
    repeated &= not isinstance(density, QuasiLikelihood)
    for number in range(2 * ROUNDS):
        weighed = propagation.weigh(rows, seen, Marginal(mean, 0 * mean), variance, density.nu)
        mean = weighed.sites.values
        noise_shots = 2 * weighed.noise_information * repeated
        if number >= ROUNDS:
            step = 2 * weighed.noise_score / np.maximum(noise_shots, rows.shots / 4)
            variance = variance * np.exp(step.clip(-2, 2) * repeated)
    shots = weighed.sites.precision * np.minimum(variance, old) * (rows.shots > UNSEEN)
    noise = np.log(variance) + 2 / rows.shots.clip(1)  # the likeliest σ² is low by so much
    return Seen(
        np.r_[density.mean, 2 * np.log(density.scale)],
        np.r_[density.scale**2, 2 + 0 * density.scale],
        np.r_[mean, noise],
        np.r_[shots, noise_shots / (1 + noise_shots * NOISE_ERROR / 2)],
        len(mean),
    )


def _seen(calibration: Calibration, index: int, reference: Scan, given_index: int) -> Seen:
    if not (readout := calibration.readout):
        sums = _counts(calibration, reference, None)[:, given_index].T
        return _of_counts(calibration.log_likelihood[index], sums)
    density = readout.densities[index]
    parts, point, repeats = _readings(calibration, reference, given_index)
    z = density.features(parts)
    cells = calibration.grid.locate(reference.points)[0]
    usable = density.is_familiar(z) & readout.within_range(parts)
    if usable.mean() < LEAST_FAMILIAR:
        raise InputError(UNFAMILIAR)
    if isinstance(density, Cells):
        sums = np.zeros((len(density.centres), len(cells)))
        np.add.at(sums, (nearest(density.centres, z), point), repeats * usable)
        return _of_counts(density.log_probability, sums)
    assert isinstance(density, Student)
    stated = np.ones((len(z), 1))
    if isinstance(reference, Readings) and reference.part_errors is not None:
        errors = row_errors(reference.part_errors)[reference.setting_of_row == given_index]
        stated = _over_usual(density, errors, cells[point])[:, None]
    rows = Rows(reference.points, point[usable], stated[usable], 1.0 * repeats[usable, None])
    return _of_features(density, rows, z[usable], cells)


def _over_usual(
    density: Student, errors: Float[np.ndarray, " N"], cell: Int[np.ndarray, " N"]
) -> Float[np.ndarray, " N"]:
    """The variance that the lab states for each reading, over the scan's."""
    if density.stated_error is not None or not density.features.is_linear:
        return 1 / density.effective_shots(errors, len(errors))
    gain = np.linalg.norm(density.features.weights[0], axis=0)
    return ((errors[:, None] * gain / density.scale.T[cell]) ** 2).mean(axis=1)


def compare(
    calibration: Calibration, index: int, reference: Scan, given_index: int
) -> ReferenceSetting:
    assert calibration.uncertainty
    grid, error = calibration.grid, calibration.uncertainty.overall[index]
    curves, one_shot, observed, shots, means = _seen(calibration, index, reference, given_index)
    fit = calibration.details.fits[index] if calibration.details.fits else FitSummary()
    dof = max(fit.degrees_of_freedom, 2) ** (1 / calibration.parameters)
    overdispersion = (
        float(np.quantile(error, OVERDISPERSION_QUANTILE)) if any(fit.overdispersion) else 0.0
    )
    length = CORRELATION * np.ptp(grid.points, axis=0) / dof
    used = (shots > UNSEEN).any(axis=0)
    own_error = np.maximum(error - overdispersion, LEAST_OWN_ERROR * error) * one_shot
    return ReferenceSetting(
        curves,
        one_shot,
        own_error,
        reference.points[used],
        observed[:, used],
        shots[:, used].clip(UNSEEN),
        overdispersion,
        length,
        means,
    )


def _readings(
    calibration: Calibration, reference: Scan, given_index: int
) -> tuple[Shaped[np.ndarray, "N D"], Int[np.ndarray, " N"], Shaped[np.ndarray, " N"]]:
    """The parts, the point and the repeats of each reading at one setting."""
    assert calibration.readout
    form = calibration.readout.form
    if isinstance(reference, Readings):
        rows = reference.setting_of_row == given_index
        parts = form.parts(reference.values[rows])
        if reference.divisor is not None:
            parts = parts / reference.divisor[rows, None]
        if parts.shape != (rows.sum(), form.size):
            raise InputError(f"each reference reading must have {form.size} parts, as in the scan")
        return parts, reference.point_of_row[rows], np.ones(len(parts))
    if not form.alphabet:
        raise InputError("the calibration is of readings, so the reference must be Readings too")
    point, outcome = np.nonzero(reference.table[:, given_index])
    return (
        form.parts(reference.strings[outcome]),
        point,
        reference.table[point, given_index, outcome],
    )


def _counts(
    calibration: Calibration, reference: Scan, table: Int[np.ndarray, "d S given"] | None
) -> Float[np.ndarray, "d S K"]:
    """The reference's table, or another of its outcomes, in the calibration's columns."""
    if not isinstance(reference, CalibrationData):
        raise InputError("the calibration counts outcomes, so the reference must be counts too")
    if reference.bins is not None and (
        calibration.bins is None or not np.array_equal(reference.bins, calibration.bins)
    ):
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
        assert isinstance(reference, Readings)
        row, given_setting = np.arange(len(values)), reference.setting_of_row
        point = reference.point_of_row
    else:
        visits = getattr(reference, "visits", None)
        counts = _counts(calibration, reference, visits and visits.counts) * calibration.seen[known]
        row, given_setting = np.nonzero(counts.any(axis=2))
        weight = counts[row, given_setting].sum(axis=1)
        point = visits.point[row] if visits else row
        values = counts[row, given_setting] / weight[:, None]
    times = drift.assumed_times(row) if drift else 1.0 * row
    if drift and reference.stamps and drift.can_read(reference.stamps.clock):
        require_zone(reference.stamps, calibration.details.has_zone)
        times = reference.stamps.seconds[row]
        if (early := drift.time - times.min()) > drift.step:
            raise InputError(
                f"the reference starts {early:.6g} s before the calibration's last row; give "
                "references in the order taken, on the scan's clock"
            )
    history = History(times, reference.points[point], point, known[given_setting], values, weight)
    return history.select(np.argsort(times, kind="stable"))


def _features(
    calibration: Calibration, reference: Scan, known: Int[np.ndarray, " given"]
) -> tuple[Float[np.ndarray, "N J"], Float[np.ndarray, " N"]]:
    """Of each reading, and its weight."""
    readout = calibration.readout
    assert readout
    by_setting = [
        _readings(calibration, reference, given_index)[0] for given_index in range(len(known))
    ]
    assert isinstance(reference, Readings)
    size = max(density.features.size for density in readout.densities)
    values, weight = np.zeros((len(reference.theta), size)), np.zeros(len(reference.theta))
    for given_index, parts in enumerate(by_setting):
        density = readout.densities[known[given_index]]
        rows = reference.setting_of_row == given_index
        errors = None if reference.part_errors is None else row_errors(reference.part_errors)[rows]
        z, usable = density.features(parts), readout.within_range(parts)
        values[rows, : z.shape[1]] = z * usable[:, None]
        weight[rows] = usable * density.effective_shots(errors, len(z))
    if np.mean(weight > 0) < LEAST_FAMILIAR:
        raise InputError(UNFAMILIAR)
    return values, weight
