"""Look for drift in a scan whose curves are learned, and learn them again without it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.drift import screening, words
from jbpe.calibration.drift.learning import (
    FEWEST_ROWS,
    FEWEST_SHAPES,
    Search,
    basis_for,
    find_drift,
)
from jbpe.calibration.drift.levers import on_offer
from jbpe.calibration.drift.spectra import Prior
from jbpe.calibration.signal import Signal, signal_of
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.data.counts import CalibrationData
from jbpe.data.times import ROWS
from jbpe.model.drift import SHAPES
from jbpe.precision import in_float64

MOSTLY = 0.9


def is_in_order(task: Task, candidate: Candidate) -> bool:
    """Whether the candidate's rows are in the order taken, so that drift could be learned."""
    data, rows = task.data, candidate.task.history
    if len(rows.times) < FEWEST_ROWS or not np.ptp(rows.times):
        return False
    if data.stamps:
        return True
    # The order of a long table of scattered points says too little, and strings were shuffled.
    if len(task.periods) > 2 or candidate.task is not task:
        return False
    if isinstance(data, CalibrationData):  # rows of one outcome each are a table in long form
        return bool(data.visits and np.mean(rows.values.max(axis=1) == 1) < MOSTLY)
    some, size = rows.select(screening.bursts(len(rows.times))), data.form.size
    fingerprint = some.values @ 0.6 ** np.linspace(0, min(size - 1, 40), size)
    return not screening.is_sorted_by_value(some, fingerprint)


@in_float64
def with_drift(task: Task, candidate: Candidate) -> Calibration:
    """The candidate's calibration, corrected for a drift if the scan shows one."""
    data = task.data
    if not is_in_order(task, candidate):
        is_table = isinstance(data, CalibrationData) and not data.visits
        return candidate.calibration.detailing(**{"one_sweep": True} if is_table else {})
    history = candidate.history
    basis = basis_for(history.times, task.frame)
    one_sweep = screening.is_one_sweep(basis, history)
    if not (task.options.drift and candidate.feels_drift(one_sweep=one_sweep)):
        return candidate.calibration.detailing(one_sweep=one_sweep)

    shapes = int(np.clip(np.ceil(candidate.degrees_of_freedom), FEWEST_SHAPES, SHAPES))
    prior = Prior(basis, len(history.times), shapes, one_sweep)
    signal, names = signal_of(candidate.free), [quantity.name for quantity in data.quantities]
    offer = on_offer(signal, candidate.free.readout, getattr(data, "outcomes", ()), names)
    clock = data.stamps.clock if data.stamps else ROWS
    search = Search(history, signal, offer, prior, clock, np.random.default_rng(task.seed))

    def refit(values: Float[np.ndarray, "N J"]) -> Signal:
        nonlocal candidate
        candidate = candidate.refitted(values)
        return signal_of(candidate.free)

    drifts = find_drift(search, refit)
    calibration = candidate.calibration.detailing(one_sweep=one_sweep)
    if not drifts:
        return calibration
    search.signal = signal_of(calibration)
    drift = search.drift()
    return replace(calibration, drift=drift).noting(remarks=[words.remark(drift)])
