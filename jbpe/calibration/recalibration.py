"""Bring a calibration up to date from a few reference points."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.change import (
    CHANGE_PRIOR,
    CHANGES,
    Update,
    averaged,
    log_evidence,
    update_curves,
)
from jbpe.calibration.conforming import as_scanned
from jbpe.calibration.displacement import changed, with_shift
from jbpe.calibration.drift.references import follow_references, forgotten
from jbpe.calibration.later_readings import require_divisors
from jbpe.calibration.methods import require_scan
from jbpe.calibration.observation import SurfaceMoments, observation_moments
from jbpe.calibration.offsets import UNFIXED, offsets
from jbpe.calibration.reference import ReferenceSetting, compare, history_of
from jbpe.calibration.table import Calibration
from jbpe.calibration.tabulation import with_responses
from jbpe.calibration.widening import with_error_in_scale, with_widening
from jbpe.data.readings import Readings, Scan
from jbpe.data.times import require_clock
from jbpe.errors import InputError, listing, require_type, within_limit
from jbpe.model.error import by_information
from jbpe.model.likelihoods import Cells, Density, QuasiLikelihood, Student
from jbpe.threads import one_blas_thread

HYPOTHESES = 24  # that are averaged
MOST_POINTS = 200  # each hypothesis inverts a matrix of this size
FLOOR_SIGMAS, FLOOR_SHOTS = 0.3, 0.1  # the least p: of its own error, or of one reference shot
MOST_READING_ERROR = 1e3  # a c that leaves a feature no weight; for counts, 1 does
LARGE_CHANGE, LARGE_OFFSET = 0.25, 0.15  # of the curves' height, and of the range
SUDDEN = 1e-6  # a reference that drift explains this seldom shows a change of the sensor
UPDATED = "recalibrated"


@one_blas_thread()
def recalibrate(calibration: Calibration, reference: Scan) -> Calibration:
    """A new calibration, corrected by a scan of a few points. Its `notes` say what changed.

    If the sensor drifts, the reference moves the drift's state on to its own time. The curves
    change only if drift cannot explain it.

    Args:
        calibration: by the smooth method.
        reference: up to 200 points within its range, of the same kind as its scan, and later.
    """
    require_type("calibration", calibration, Calibration, "jbpe.calibrate or jbpe.load")
    require_scan("reference", reference)
    if calibration.uncertainty is None:
        raise InputError(
            f"only a smooth calibration can be recalibrated; this is {calibration.method}"
        )
    grid, reference = calibration.grid, as_scanned(calibration, reference)
    if (
        reference.points.shape[1] != calibration.parameters
        or not grid.locate(reference.measured_points)[1].all()
    ):
        raise InputError(f"the reference points must lie within the range of {calibration!r}")
    within_limit(
        "reference points", len(reference.points), MOST_POINTS, "calibrate from them instead"
    )
    if isinstance(reference, Readings):
        reference = _with_exposure(calibration, reference)
    if reference.stamps:
        require_clock(reference.stamps, calibration.details.clock)
    if errors := reference.theta_errors:  # an offset is found from all the points together
        variance = (errors.own**2).mean(axis=0) / len(reference.points) + errors.shared**2
        calibration = with_shift(calibration, variance)
    if calibration.drift is None:
        return _changed(calibration, reference)
    history = history_of(calibration, reference)
    drift, chance = follow_references(calibration.drift, observation_moments(calibration), history)
    if chance < SUDDEN and _is_moved_whole(calibration):
        return replace(_moved(calibration, reference), drift=forgotten(calibration.drift))
    if chance < SUDDEN:
        calibration = _changed(calibration, reference)
        drift = follow_references(forgotten(drift), observation_moments(calibration), history)[0]
    return replace(calibration, drift=drift)


def _with_exposure(calibration: Calibration, reference: Readings) -> Readings:
    """So that its rows weigh as the scan's did."""
    require_divisors(calibration, reference.monitor, reference.exposure)
    if not (scanned := calibration.details.exposure):
        return reference
    exposure = scanned.constant if reference.exposure is None else reference.exposure
    reference = reference.changed(exposure=exposure)
    reference.usual_rate = scanned.usual_rate
    return reference


def _is_moved_whole(calibration: Calibration) -> bool:
    """Several parameters, and photons, have no tables that are worth rewriting cell by cell."""
    moments = observation_moments(calibration)
    is_of_photons = moments.known_noise and not moments.sums_to_one
    return isinstance(moments, SurfaceMoments) and (calibration.parameters > 1 or is_of_photons)


def _changed(calibration: Calibration, reference: Scan) -> Calibration:
    """Eq. (26)."""
    grid = calibration.grid
    if _is_moved_whole(calibration):
        return _moved(calibration, reference)
    named = {calibration.setting_index(s): i for i, s in enumerate(reference.settings or [None])}
    settings = {
        index: compare(calibration, index, reference, given_index)
        for index, given_index in named.items()
    }

    spans = np.ptp(grid.points, axis=0)

    def evidence(shares: Float[np.ndarray, " P"]) -> Float[np.ndarray, " sizes"]:
        each = [log_evidence(grid, setting, shares * spans) for setting in settings.values()]
        return np.log(CHANGE_PRIOR) + np.sum(each, axis=0)

    offset_posterior = offsets(evidence, calibration.parameters)
    # In order along the widest offset, so that a few picks span it.
    order = np.argsort(offset_posterior.shares[:, offset_posterior.spread.argmax()], kind="stable")
    weights = offset_posterior.weights[order].T
    picks = np.searchsorted(np.cumsum(weights), (np.arange(HYPOTHESES) + 0.5) / HYPOTHESES)
    picks, repeats = np.unique(picks, return_counts=True)
    chosen = [
        (offset_posterior.shares[order[i]] * spans, CHANGES[j])
        for j, i in zip(*np.unravel_index(picks, weights.shape))
    ]
    updates = {
        index: averaged([update_curves(grid, s, *each) for each in chosen], repeats / HYPOTHESES)
        for index, s in settings.items()
    }

    shift, spread = offset_posterior.mean * spans, offset_posterior.spread * spans
    updated = replace(_updated(calibration, settings, updates, shift), fitted=None)
    updated = with_error_in_scale(updated)
    return _noted(updated, *_in_words(calibration, updates, shift, spread))


def _moved(calibration: Calibration, reference: Scan) -> Calibration:
    """The change stays beside the curves, and the tables follow it."""
    history, moments = history_of(calibration, reference), observation_moments(calibration)
    change, explained = changed(moments, calibration.change, calibration.jitter, history)
    shift, count = change.loadings.shift, calibration.parameters
    spread = np.sqrt(np.diagonal(shift.T @ change.covariance @ shift))
    size = float(np.linalg.norm(change.mean[count:]))
    update = Update(
        moments.mean[0].T, 0 * moments.mean[0].T, size, change.mean[count], 1.0 - explained, 0
    )
    updates = dict.fromkeys(history.setting.tolist(), update)
    noted = _noted(calibration, *_in_words(calibration, updates, change.mean @ shift, spread))
    assert calibration.fitted
    moved = with_responses(noted, calibration.fitted.displaced(change).responses)
    if widening := calibration.details.widening:
        moved = with_widening(moved, widening)
    return replace(moved, fitted=calibration.fitted, change=change)


def _noted(calibration: Calibration, change_note: str, warnings: list[str]) -> Calibration:
    kept = [note for note in calibration.notes if not note.startswith(UPDATED)]
    return replace(
        calibration,
        notes=(*kept, change_note, *warnings),
        plain_notes=(*(note for note in calibration.plain_notes if note in kept), change_note),
        preview=None,
    )


def _updated(
    calibration: Calibration,
    settings: dict[int, ReferenceSetting],
    updates: dict[int, Update],
    shift: Float[np.ndarray, " P"],
) -> Calibration:
    """With the new curves, and their errors reduced to one as in eq. (16)."""
    old, readout = calibration.uncertainty, calibration.readout
    assert old
    overall, by_outcome = old.overall.copy(), old.by_outcome.copy()
    log_likelihood = calibration.log_likelihood.copy()
    densities: list[Density] = list(readout.densities) if readout else []
    for index, update in updates.items():
        setting = settings[index]
        density = densities[index] if densities else None
        if isinstance(density, Student):
            source = calibration.grid.locate(calibration.grid.points + shift)[0]
            densities[index] = density = _moved_density(density, update, source)
            # Only the mean is evidence where the noise is tied to it.
            noise = np.inf if isinstance(density, QuasiLikelihood) else 2.0
            one_shot = np.r_[density.scale**2, np.full(density.scale.shape, noise)]
            most_error = MOST_READING_ERROR
        else:
            p = _probabilities(update, setting.shots[0].sum())
            one_shot = (p * (1 - p) + 1e-12)[: len(update.mean)]
            most_error = 1.0
            if isinstance(density, Cells):
                densities[index] = replace(density, log_probability=np.log(p))
            else:
                log_likelihood[index] = np.log(p)
        excess = max(1.0, update.squares / max(update.dof, 1))
        error = np.minimum(excess * update.variance / one_shot, most_error)
        weight = (calibration.grid.slopes(update.mean) ** 2).sum(axis=0) / one_shot
        overall[index] = by_information(error, weight) + setting.overdispersion
        if not densities:
            by_outcome[index] = np.clip(error + setting.overdispersion, overall[index], 1)
    return replace(
        calibration,
        log_likelihood=log_likelihood,
        uncertainty=old._replace(overall=overall, by_outcome=by_outcome),
        readout=readout and replace(readout, densities=tuple(densities)),
    )


def _moved_density(density: Student, update: Update, source: Int[np.ndarray, " n"]) -> Student:
    mean, log_variance = np.split(update.mean, 2)
    if isinstance(density, QuasiLikelihood):  # its integral ran along the old curves
        density = replace(density, integral=None)
    if letters := density.letters:  # each place may have changed as much as the whole
        letters = replace(letters, error=letters.error + (update.change / 2) ** 2)
    scale = np.exp(log_variance / 2)
    correlation = density.correlation[..., source]
    return replace(density, mean=mean, scale=scale, correlation=correlation, letters=letters)


def _probabilities(update: Update, shots: float) -> Float[np.ndarray, "K n"]:
    """The correction is linear, so it may cross zero; no outcome is ruled out for that."""
    p = np.r_[update.mean, 1 - update.mean] if len(update.mean) == 1 else update.mean
    floor = np.minimum(FLOOR_SIGMAS * np.sqrt(update.variance), FLOOR_SHOTS / shots)
    p = np.maximum(p, floor + 1e-300)
    return p / p.sum(axis=0)


def _in_words(
    calibration: Calibration,
    updates: dict[int, Update],
    shift: Float[np.ndarray, " P"],
    spread: Float[np.ndarray, " P"],
) -> tuple[str, list[str]]:
    """What changed, and the warnings that it raises."""
    spans = np.ptp(calibration.grid.points, axis=0)
    largest = max(updates.values(), key=lambda update: update.change)
    moves = ", ".join(
        f"{q.name} is offset by {x:.2g} ± {s:.2g}{q.suffix}"
        if s < UNFIXED * span
        else f"the reference does not fix an offset of {q.name}, which the errors allow for"
        for q, x, s, span in zip(calibration.quantities, shift, spread, spans)
    )
    change_note = (
        f"{UPDATED}: the readout moved by {largest.change:.1%} of the signal (contrast "
        f"{largest.contrast:+.1%}), and {moves}"
    )
    if calibration.formula:
        change_note += "; the formula's parameters are still the scan's"
    warnings = []
    far = (abs(shift) > LARGE_OFFSET * spans).any()
    if far or largest.change > LARGE_CHANGE or any(update.squares for update in updates.values()):
        warnings.append(
            f"{UPDATED} across a change too large to correct from a few points; take a new scan"
        )
    if left := [s for i, s in enumerate(calibration.settings or ()) if i not in updates]:
        warnings.append(f"{UPDATED} without a reference for the settings {listing(left)}")
    return change_note, warnings
