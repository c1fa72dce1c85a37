"""A drift in words."""

import numpy as np

from jbpe.data.times import ROWS
from jbpe.model.drift import Drift

DRIFTS = "the sensor drifts"
BEFORE_END = (
    "some shots' times lie within or before the scan; if their clock started again, the drift "
    "since the scan is left out and the error bars are too narrow; give times on the scan's clock"
)
UNITS = ((2 * 86400, 86400, "days"), (2 * 3600, 3600, "h"), (300, 60, "min"), (0.1, 1, "s"))


def duration(seconds: float, clock: str) -> str:
    if clock == ROWS:
        return f"{seconds:,.0f} row{'s' * (round(seconds) != 1)}"
    size, unit = next(
        ((size, unit) for least, size, unit in UNITS if seconds >= least), (1e-3, "ms")
    )
    return f"{float(np.format_float_positional(seconds / size, 2, fractional=False)):g} {unit}"


def note(drift: Drift) -> str:
    advice = "give the scan and the shots times" if drift.clock == ROWS else "give the shots times"
    return f"{DRIFTS}, in {' and '.join(drift.names)}; {advice}, and references will help"


def of_batches(count: int, names: list[str]) -> str:
    return (
        f"the scan's {count} batches differ in {' and '.join(names)}; each later run is taken as "
        "of a new batch"
    )


def assumption(drift: Drift) -> str:
    wait = duration(float(drift.basis.duration), drift.clock)
    missing = "its scan has" if drift.clock == ROWS else "these shots have"
    return (
        f"{DRIFTS}, and {missing} no times: the shots are assumed to come in order, at the scan's "
        f"pace, {wait} (one scan's length) after the last known θ"
    )
