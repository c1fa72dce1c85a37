"""Find hysteresis, batches or a drift in a scan, and learn its curves again without them."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.details import HysteresisSummary
from jbpe.calibration.drift import screening, words
from jbpe.calibration.drift.batches import Batches, find_batches, without
from jbpe.calibration.drift.history import has_visits
from jbpe.calibration.drift.hysteresis import Hysteresis, find_hysteresis
from jbpe.calibration.drift.learning import (
    FEWEST_ROWS,
    FEWEST_SHAPES,
    DriftSearch,
    basis_for,
    find_drift,
)
from jbpe.calibration.drift.loadings import joined, mixed, on_offer
from jbpe.calibration.drift.spectra import SpectrumPrior
from jbpe.calibration.observation import ObservationMoments, observation_moments
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.data.counts import CalibrationData
from jbpe.data.times import ROWS
from jbpe.model.drift import SHAPES, Change, Loadings
from jbpe.precision import in_float64

MOST_ROWS = 500_000  # that are searched for hysteresis and batches
CLEAR_ODDS = 2.0  # nats
MOST_LEFT = 0.25  # of the variance, once the batches are taken out


def is_in_order(task: Task, candidate: Candidate) -> bool:
    """Whether the candidate's rows are in the order taken, so that drift could be learned."""
    data, rows = task.data, candidate.task.history
    if len(rows.times) < FEWEST_ROWS or not np.ptp(rows.times):
        return False
    if data.stamps:
        return True
    if candidate.task.data is not data:  # counted strings were shuffled
        return False
    if isinstance(data, CalibrationData):
        return has_visits(data)
    some = rows.select(screening.bursts(len(rows.times)))
    size = data.form.size
    fingerprint = some.values @ 0.6 ** np.linspace(0, min(size - 1, 40), size)
    return not screening.is_sorted_by_value(some, fingerprint)


@in_float64
def with_slow_noise(task: Task, candidate: Candidate) -> tuple[Candidate, Calibration]:
    """The candidate and its calibration, corrected for what the order of the scan shows."""
    data = task.data
    if not is_in_order(task, candidate):
        is_table = isinstance(data, CalibrationData) and not data.visits
        return candidate, candidate.calibration.detailing(one_sweep=True if is_table else None)
    one_sweep = screening.is_one_sweep(
        basis_for(candidate.history.times, task.frame), candidate.history
    )
    if not (task.options.drift and candidate.feels_drift(one_sweep=one_sweep)):
        return candidate, candidate.calibration.detailing(one_sweep=one_sweep)
    search = _search(candidate, one_sweep=one_sweep)
    hysteresis, batches = (None, None) if one_sweep else _by_sweep(search)
    offer = search.offer
    jitter = summary = None
    notes = []

    if hysteresis:
        loading = mixed(offer.loadings, np.eye(len(offer.names))[[hysteresis.loading]])
        candidate = _drift_corrected(
            candidate, loading, hysteresis.displacement * hysteresis.side[:, None]
        )
        jitter = Change(loading, np.zeros(1), np.full((1, 1), hysteresis.displacement**2))
        notes.append(hysteresis.in_words(data.quantities))
        summary = HysteresisSummary(hysteresis.size, notes[-1])
        search = _search(candidate, one_sweep=one_sweep)
        # What is left of it must not pass for drift, so each side of a point is a point of its own.
        point = 2 * search.history.point + (hysteresis.side > 0)
        search.history = search.history._replace(point=point)

    def refit(values: Float[np.ndarray, "N J"]) -> ObservationMoments:
        nonlocal candidate
        candidate = candidate.refitted(values)
        return observation_moments(candidate.free)

    drift = None
    is_explained = _explain_all(batches, search) if batches else _is_by_visit(candidate, search)
    if not is_explained and find_drift(search, refit):
        search.moments = observation_moments(candidate.calibration)
        drift = search.drift()
        notes.append(words.note(drift))
    elif batches:
        loadings = mixed(offer.loadings, batches.mixes)
        candidate = _drift_corrected(candidate, loadings, batches.levels[batches.batch])
        jitter = Change(loadings, np.zeros(len(batches.picks)), batches.covariance)
        notes.append(words.of_batches(len(batches.levels), [offer.names[i] for i in batches.picks]))
    calibration = candidate.calibration.detailing(one_sweep=one_sweep, hysteresis=summary)
    calibration = calibration.noting(notes=notes)
    return candidate, replace(calibration, drift=drift, jitter=joined(calibration.jitter, jitter))


def _search(candidate: Candidate, *, one_sweep: bool) -> DriftSearch:
    task, history, data = candidate.task, candidate.history, candidate.task.data
    shapes = int(np.clip(np.ceil(candidate.degrees_of_freedom), FEWEST_SHAPES, SHAPES))
    prior = SpectrumPrior(
        basis_for(history.times, task.frame), len(history.times), shapes, one_sweep
    )
    moments = observation_moments(candidate.free)
    names = [quantity.name for quantity in data.quantities]
    offer = on_offer(moments, candidate.free.readout, getattr(data, "outcomes", ()), names)
    clock = data.stamps.clock if data.stamps else ROWS
    return DriftSearch(history, moments, offer, prior, clock, np.random.default_rng(task.seed))


def _by_sweep(search: DriftSearch) -> tuple[Hysteresis | None, Batches | None]:
    """Sweeps that differ by their direction, or else each by itself."""
    if len(search.history.times) > MOST_ROWS:
        return None, None
    if hysteresis := find_hysteresis(search.history, search.at_rest, search.moments.grid):
        return hysteresis, None
    return None, find_batches(search.history, search.at_rest)


def _explain_all(batches: Batches, search: DriftSearch) -> bool:
    """Whether neither the batches' levels nor the rows within them look like a drift."""
    rows = without(batches, search.at_rest)
    # With times a drift can be followed, and the rows rule one out only if batches stand far out.
    left = ((rows.score**2).sum(axis=0) / ((search.at_rest.score**2).sum(axis=0) + 1e-300)).min()
    if batches.log_odds_against_walk < -CLEAR_ODDS or (search.clock != ROWS and left > MOST_LEFT):
        return False
    return screening.is_white_but_for_visits(search.history, rows)


def _is_by_visit(candidate: Candidate, search: DriftSearch) -> bool:
    """Whether the rows share only what the candidate's error holds already."""
    has_repeats = search.history.visit[-1] < len(search.history.times) / 2
    if not (candidate.allows_for_visits and has_repeats):
        return False
    return screening.is_white_but_for_visits(search.history, search.at_rest)


def _drift_corrected(
    candidate: Candidate, loadings: Loadings, displacement: Float[np.ndarray, "N L"]
) -> Candidate:
    """Fitted to the values that the rows would have had without their displacements."""
    history, moments = candidate.history, observation_moments(candidate.free)
    moved, still = (
        moments.moved(loadings, history.setting, history.points, d).mean
        for d in (displacement, 0 * displacement)
    )
    return candidate.refitted(history.values - (moved - still))
