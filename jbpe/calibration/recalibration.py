"""Bring a calibration up to date from a few reference points: eq. (15).

Each curve becomes f(θ + δ) + a + b (f - f̄) + ε(θ): an offset in θ, a change of level and of
contrast, and the old calibration's own error. All but δ are Gaussian, so the posterior is exact
for each δ and each size of change, and those are averaged by their evidence.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import RegularGridInterpolator
from scipy.special import chdtrc, softmax

from jbpe.calibration.methods import require_scan
from jbpe.calibration.readout.densities import Cells, Density, Student, nearest
from jbpe.calibration.smooth.response import WEIGHT_FLOOR
from jbpe.calibration.table import Calibration
from jbpe.counts import CalibrationData
from jbpe.errors import InputError, listing, require_type, within_limit
from jbpe.grid import Grid
from jbpe.readings import Readings, Scan
from jbpe.threads import one_blas_thread

# The sizes of change on offer, as shares of a curve's height, and their prior probabilities.
CHANGES, CHANGE_PRIOR = np.array([0, 0.01, 0.04, 0.15, 0.5]), np.array([0.3, 0.2, 0.3, 0.15, 0.05])
OFFSET_PRIOR = 0.3  # that θ has an offset at all
OFFSET_WIDTH = 0.03  # of the range: the scale of the offset's Cauchy prior
OFFSETS = np.geomspace(2e-4, 0.3, 60)  # of the range, to either side
HYPOTHESES = 16  # that are averaged
MOST_POINTS = 200
LARGE_CHANGE, LARGE_OFFSET = 0.25, 0.15  # of the curves' height, and of the range
FALSE_ALARM = 0.001
CORRELATION = 0.7  # length of the old error, in ranges over the degrees of freedom of its fit
UPDATED = "recalibrated"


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


class Update(NamedTuple):
    mean: Float[np.ndarray, "J n"]
    variance: Float[np.ndarray, "J n"]
    change: float  # the rms of a + b (f - f̄), over that of f - f̄
    contrast: float  # b, averaged over the curves
    squares: float  # χ² of the reference about the new curves
    freedom: int


@one_blas_thread()
def recalibrate(calibration: Calibration, reference: Scan) -> Calibration:
    """A new calibration, corrected by a scan of a few points. Its `notes` say what changed."""
    require_type("calibration", calibration, Calibration, "jbpe.calibrate or jbpe.load")
    require_scan("reference", reference)
    if (old := calibration.uncertainty) is None:
        raise InputError(
            f"only a smooth calibration can be recalibrated; this is {calibration.method}"
        )
    grid = calibration.grid
    if (
        reference.points.shape[1] != calibration.parameters
        or not grid.locate(reference.measured_points)[1].all()
    ):
        raise InputError(f"the reference points must lie within the range of {calibration}")
    within_limit(
        "reference points", len(reference.points), MOST_POINTS, "calibrate from them instead"
    )
    named = {calibration.setting_index(s): i for i, s in enumerate(reference.settings or [None])}
    settings = {index: _setting(calibration, index, reference, own) for index, own in named.items()}

    offsets, log_prior = _offsets(grid)
    evidence = log_prior[:, None] + np.log(CHANGE_PRIOR)
    evidence += sum(
        np.array([_evidence(grid, s, offset) for offset in offsets]) for s in settings.values()
    )
    weights = softmax(evidence)
    picks = np.searchsorted(np.cumsum(weights), (np.arange(HYPOTHESES) + 0.5) / HYPOTHESES)
    picks, repeats = np.unique(picks, return_counts=True)
    chosen = [(offsets[i], CHANGES[j]) for i, j in zip(*np.unravel_index(picks, weights.shape))]
    updates = {
        index: _averaged([_update(grid, s, *each) for each in chosen], repeats / HYPOTHESES)
        for index, s in settings.items()
    }

    overall, by_outcome = old.overall.copy(), old.by_outcome.copy()
    log_likelihood = calibration.log_likelihood.copy()
    densities: list[Density] = list(calibration.readout.densities) if calibration.readout else []
    for index, update in updates.items():
        one_shot, density = settings[index].one_shot, densities[index] if densities else None
        if isinstance(density, Student):
            densities[index] = replace(density, mean=update.mean)
        else:
            p = np.r_[update.mean, 1 - update.mean] if len(update.mean) == 1 else update.mean
            p = np.maximum(
                p,
                np.minimum(0.3 * np.sqrt(update.variance), 0.1 / settings[index].shots.sum())
                + 1e-300,
            )
            p /= p.sum(axis=0)
            one_shot = (p * (1 - p) + 1e-12)[: len(update.mean)]
            if isinstance(density, Cells):
                densities[index] = replace(density, log_probability=np.log(p))
            else:
                log_likelihood[index] = np.log(p)
        excess = max(1.0, update.squares / max(update.freedom, 1))
        error = np.minimum(
            excess * update.variance / one_shot, 1e3 if isinstance(density, Student) else 1
        )
        weight = (grid.slopes(update.mean) ** 2).sum(axis=0) / one_shot
        weight += WEIGHT_FLOOR * weight.mean(axis=1, keepdims=True) + 1e-200
        overall[index] = np.average(error, axis=0, weights=weight) + settings[index].scatter
        if not densities:
            by_outcome[index] = np.clip(error + settings[index].scatter, overall[index], 1)
    shift = weights.sum(axis=1) @ offsets
    spread = np.sqrt(weights.sum(axis=1) @ (offsets - shift) ** 2)
    remark, doubts = _in_words(calibration, updates, shift, spread)
    kept = [note for note in calibration.notes if not note.startswith(UPDATED)]
    return replace(
        calibration,
        log_likelihood=log_likelihood,
        uncertainty=old._replace(overall=overall, by_outcome=by_outcome),
        readout=calibration.readout and replace(calibration.readout, densities=tuple(densities)),
        notes=(*kept, remark, *doubts),
        remarks=(*(note for note in calibration.remarks if note in kept), remark),
        details={key: value for key, value in calibration.details.items() if key != "formula"},
        preview=None,
    )


def _setting(calibration: Calibration, index: int, reference: Scan, own: int) -> Setting:
    assert calibration.uncertainty
    grid, readout, error = (
        calibration.grid,
        calibration.readout,
        calibration.uncertainty.overall[index],
    )
    density = readout.densities[index] if readout else None
    if readout and density:
        parts, point, repeats = _readings(calibration, reference, own)
        z = density.features(parts)
        usable = density.is_familiar(z) & readout.within_range(parts)
        if usable.mean() < 0.5:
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
    scatter = float(np.quantile(error, 0.1)) if np.any(fits[index].get("scatter", 0)) else 0.0
    length, used = CORRELATION * np.ptp(grid.points, axis=0) / freedom, shots > 0
    own_error = np.maximum(error - scatter, 0.05 * error) * one_shot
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
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
    if counts.sum() < 0.9 * reference.table[:, own].sum():
        raise InputError(
            "the reference has other outcomes than the calibration's "
            f"{listing(calibration.outcomes)}"
        )
    return counts


def _offsets(grid: Grid) -> tuple[Float[np.ndarray, "H P"], Float[np.ndarray, " H"]]:
    """No offset, and offsets along each axis, with their log-priors."""
    spans, shares = np.ptp(grid.points, axis=0), np.r_[-OFFSETS, OFFSETS]
    prior = np.tile(abs(shares) / (1 + (shares / OFFSET_WIDTH) ** 2), len(spans))
    offsets = np.concatenate([[0 * spans], *(np.outer(shares, axis) for axis in np.diag(spans))])
    return offsets, np.log(np.r_[1 - OFFSET_PRIOR, OFFSET_PRIOR * prior / prior.sum()])


class Shifted(NamedTuple):
    curves: Float[np.ndarray, "J d"]
    one_shot: Float[np.ndarray, "J d"]
    error: Float[np.ndarray, "J d"]  # a standard deviation
    unknown: Float[np.ndarray, "J d"]  # the variance from beyond the old scan's ends


def _shifted(grid: Grid, setting: Setting, points: np.ndarray) -> Shifted:
    low, high, periods = grid.points[0], grid.points[-1], np.array(grid.periods)
    points = np.where(periods > 0, low + (points - low) % np.where(periods > 0, periods, 1), points)

    def at(table: np.ndarray, where: np.ndarray) -> np.ndarray:
        shaped = np.moveaxis(table.reshape(-1, *grid.shape), 0, -1)
        return RegularGridInterpolator(grid.axes, shaped, bounds_error=False, fill_value=None)(
            where
        ).T

    inside = points.clip(low, high)
    curves, edge = at(setting.curves, points), at(setting.curves, inside)
    one_shot, error = at(setting.one_shot, inside), np.sqrt(at(setting.error, inside))
    return Shifted(curves, one_shot, error, (curves - edge) ** 2 / 4)


def _kernels(
    grid: Grid, setting: Setting, points: np.ndarray, here: Shifted, there: Shifted
) -> tuple[Float[np.ndarray, "J n d"], Float[np.ndarray, "J n d"]]:
    """The covariance with the reference points: of the old error, and of a change of size 1."""
    gaps = grid.difference(points[:, None], setting.points) / setting.length
    old = here.error[..., None] * there.error[:, None] * np.exp(-(gaps**2).sum(axis=-1) / 2)
    middle, height = setting.curves.mean(axis=1, keepdims=True), _height(setting)
    contrast = (here.curves - middle)[..., None] * (there.curves - middle)[:, None]
    return old, height[..., None] ** 2 + contrast


def _height(setting: Setting) -> Float[np.ndarray, "J 1"]:
    """Half of what a curve spans, or of the noise of one shot if that is more."""
    noise = np.sqrt(setting.one_shot.mean(axis=1, keepdims=True))
    return np.maximum(np.ptp(setting.curves, axis=1, keepdims=True), noise) / 2


def _noise(setting: Setting, there: Shifted) -> Float[np.ndarray, "J d d"]:
    # A count that the old curve all but ruled out is known as well as its own size allows.
    one_shot = np.maximum(
        there.one_shot,
        np.minimum(
            abs(setting.observed - there.curves) / 2, setting.one_shot.max(axis=1, keepdims=True)
        ),
    )
    variance = one_shot * (1 / setting.shots + setting.scatter) + there.unknown
    return variance[..., None] * np.eye(len(setting.shots))


def _evidence(grid: Grid, setting: Setting, offset: np.ndarray) -> Float[np.ndarray, " changes"]:
    there = _shifted(grid, setting, setting.points + offset)
    old, change = _kernels(grid, setting, setting.points, there, there)
    covariance = old + _noise(setting, there) + CHANGES[:, None, None, None] ** 2 * change
    residual = (setting.observed - there.curves)[None, ..., None]
    squares = (residual * np.linalg.solve(covariance, residual)).sum(axis=(2, 3))
    return -(squares + np.linalg.slogdet(covariance)[1]).sum(axis=1) / 2


def _update(grid: Grid, setting: Setting, offset: np.ndarray, size: float) -> Update:
    there, here = (
        _shifted(grid, setting, points + offset) for points in (setting.points, grid.points)
    )
    old, change = _kernels(grid, setting, setting.points, there, there)
    inverse = np.linalg.inv(old + _noise(setting, there) + size**2 * change)
    residual = setting.observed - there.curves
    pull = np.einsum("jde,je->jd", inverse, residual)
    old, change = _kernels(grid, setting, grid.points, here, there)
    cross, swing = old + size**2 * change, here.curves - setting.curves.mean(axis=1, keepdims=True)
    prior = here.error**2 + here.unknown + size**2 * (_height(setting) ** 2 + swing**2)
    variance = np.maximum(prior - ((cross @ inverse) * cross).sum(axis=-1), 1e-3 * here.error**2)
    moved, power = (
        size**2 * np.einsum("jnd,jd->jn", change, pull),
        (swing**2 / here.one_shot).sum() + 1e-300,
    )
    return Update(
        here.curves + np.einsum("jnd,jd->jn", cross, pull),
        variance,
        float(np.sqrt((moved**2 / here.one_shot).sum() / power)),
        float((moved * swing / here.one_shot).sum() / power),
        float((residual * pull).sum()),
        residual.size,
    )


def _averaged(updates: list[Update], weights: Float[np.ndarray, " H"]) -> Update:
    mean, variance, change, contrast, squares, _ = (
        np.tensordot(weights, part, 1) for part in zip(*updates)
    )
    variance += np.tensordot(weights, [(update.mean - mean) ** 2 for update in updates], 1)
    explained = chdtrc(updates[0].freedom, squares) > FALSE_ALARM
    return Update(
        mean,
        variance,
        float(change),
        float(contrast),
        0.0 if explained else float(squares),
        updates[0].freedom,
    )


def _in_words(
    calibration: Calibration, updates: dict[int, Update], shift: np.ndarray, spread: np.ndarray
) -> tuple[str, list[str]]:
    """What changed, and the doubts that it raises."""
    largest = max(updates.values(), key=lambda update: update.change)
    moves = ", ".join(
        f"{q.name} is offset by {x:.2g} ± {s:.2g}{q.suffix}"
        for q, x, s in zip(calibration.quantities, shift, spread)
    )
    remark = (
        f"{UPDATED}: the readout moved by {largest.change:.1%} of the signal (contrast "
        f"{largest.contrast:+.1%}), and {moves}"
    )
    doubts, far = [], (abs(shift) > LARGE_OFFSET * np.ptp(calibration.grid.points, axis=0)).any()
    if far or largest.change > LARGE_CHANGE or any(update.squares for update in updates.values()):
        doubts.append(
            f"{UPDATED} across a change too large to correct from a few points; take a new scan"
        )
    if left := [s for i, s in enumerate(calibration.settings or ()) if i not in updates]:
        doubts.append(f"{UPDATED} without a reference for the settings {listing(left)}")
    return remark, doubts
