"""What a drift means for the lab: how fast it is, how long to average, how often to reference."""

from typing import Any

import numpy as np

from jbpe.calibration.drift.words import duration
from jbpe.calibration.table import Calibration
from jbpe.core.arrays import spread_rows
from jbpe.data.quantity import printable
from jbpe.data.times import ROWS
from jbpe.inference.drifting import at_rest

PROBED_CELLS = 199  # a prime, so that it reaches every column of a grid
TIMES, HORIZON = 200, 3  # tried, up to so many scans; the scan cannot vouch for longer
SLOW = 0.3  # of the drift over a scan, that must come after a tenth of it for a reference to help


def drift_numbers(calibration: Calibration, shots_a_row: float) -> dict[str, Any] | None:
    """For the parameter that suffers most, at its median sensitivity and the scan's pace."""
    if (drift := calibration.drift) is None:
        return None
    cells = spread_rows(len(calibration.prior), PROBED_CELLS)
    one_shot, leverage = (np.median(x, axis=0) for x in at_rest(calibration, cells))
    scan = float(drift.basis.duration)
    times = np.r_[np.geomspace(drift.step, HORIZON * scan, TIMES), scan / 10, scan]
    wander, allan = drift.wander(times) @ leverage.T, drift.allan_variance(times) @ leverage.T
    worst = int((wander[-1] / one_shot).argmax())
    *growth, early, whole = wander[:, worst]
    times = times[:TIMES]
    total = one_shot[worst] * drift.step / shots_a_row / times + allan[:TIMES, worst]
    best = int(total.argmin())
    slow = whole - early > SLOW * whole
    # The wait in which the drift adds as much variance again as the best run has.
    stale = np.searchsorted(growth, growth[best] + total[best]) if slow else TIMES
    return {
        "levers": list(drift.names),
        "parameter": calibration.quantities[worst].name,
        "unit": calibration.quantities[worst].unit,
        "time_unit": "rows" if drift.clock == ROWS else "s",
        "scan_duration": scan,
        "wander": float(np.sqrt(whole)),
        "half_time": float(times[min(np.searchsorted(growth, whole / 2), TIMES - 1)]),
        "best_averaging": float(times[best]) if slow and best < TIMES - 1 else None,
        "best_error": float(np.sqrt(total[best])),
        "reference_every": float(times[stale]) if stale < TIMES else None,
    }


def drift_findings(numbers: dict[str, Any]) -> list[str]:
    def span(key: str) -> str:
        return duration(numbers[key], numbers["time_unit"])

    unit = f" {printable(numbers['unit'])}".rstrip()
    lines = [
        f"What drifts is {printable(' and '.join(numbers['levers']))}. Over the scan's "
        f"{span('scan_duration')} that moves {printable(numbers['parameter'])} by "
        f"{numbers['wander']:.2g}{unit} rms; half of that variance comes within "
        f"{span('half_time')}."
    ]
    if numbers["best_averaging"]:
        lines.append(
            f"At the scan's pace, averaging pays for {span('best_averaging')}, which gives "
            f"{numbers['best_error']:.2g}{unit}."
        )
    else:
        lines.append("Averaging keeps paying, as far as the scan can show.")
    if numbers["reference_every"]:
        return [*lines, f"To keep that error, take a reference every {span('reference_every')}."]
    return [*lines, "References would gain little."]
