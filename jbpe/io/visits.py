"""Gather the rows of a table of counts into visits, in the order in which they were taken."""

from typing import NamedTuple

import numpy as np

from jbpe import limits
from jbpe.io.records import Records

ORDERED_ROWS = 200_000  # of counts without times, whose order is still kept
SHARED_TIMES = 0.3  # of the rows: if so many repeat a time and θ, each time is a visit's
PAUSE = 10  # usual steps between shots, that end a visit


class RowVisits(NamedTuple):
    of_row: np.ndarray
    first: np.ndarray  # row of each
    times: np.ndarray | None


def visits_of(records: Records, cells: int) -> RowVisits | None:
    """Rows in a row at one θ, without a pause. None if there are too many to keep apart."""
    if records.parts[0].time is None and sum(len(p.shots) for p in records.parts) > ORDERED_ROWS:
        return None
    # A wide table comes one outcome after another, each with the same rows.
    lengths = [len(part.shots) for part in records.parts]
    rows = []
    first = 0
    for index, part in enumerate(records.parts):
        if index and part.theta is not records.parts[index - 1].theta:
            first += lengths[index - 1]
        rows.append(first + np.arange(lengths[index]))
    whole = records.joined()
    theta, time = whole.theta, whole.time
    order = (
        np.argsort(np.concatenate(rows), kind="stable")
        if time is None
        else np.lexsort((*theta.T[::-1], time))
    )
    starts = np.diff(theta[order], axis=0).any(axis=1)
    if time is not None and (steps := np.diff(time[order])).any():
        shared = np.mean(~starts & (steps == 0)) > SHARED_TIMES
        starts |= steps > (0 if shared else PAUSE * np.median(steps[steps > 0]))
    if (starts.sum() + 1) * cells > limits.CELLS:
        return None
    of_row = np.empty(len(order), int)
    of_row[order] = np.cumsum(np.r_[0, starts])
    times = (
        None
        if time is None
        else np.bincount(of_row, time - time[0]) / np.bincount(of_row) + time[0]
    )
    return RowVisits(of_row, order[np.r_[True, starts]], times)
