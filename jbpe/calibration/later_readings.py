"""What later readings need to know of the scan's: their divisors, and their parts' factors."""

from dataclasses import replace

import numpy as np

from jbpe.calibration.details import ScanExposure
from jbpe.calibration.table import Calibration
from jbpe.core.arrays import spread_rows
from jbpe.data.readings import Readings
from jbpe.errors import InputError
from jbpe.model.factors import Factors
from jbpe.model.likelihoods import Student

FACTOR_VALUES, FEWEST_FACTOR_ROWS = 1_000_000, 200  # readings x parts, to fit the factors to


def require_divisors(calibration: Calibration, monitor: object, exposure: object) -> None:
    """Later readings have a monitor and an exposure just if the scan's had."""
    scanned = calibration.details.exposure
    needs_exposure = bool(scanned and scanned.constant is None)
    for name, given, had, is_needed in (
        ("monitor", monitor, calibration.details.monitored, calibration.details.monitored),
        ("exposure", exposure, scanned, needs_exposure),
    ):
        if is_needed and given is None:
            raise InputError(
                f"the scan's readings were divided by their {name}, so these need one too: "
                f"{name}=, or --{name}-column"
            )
        if given is not None and not had:
            raise InputError(f"the scan had no {name}, so leave it out here, or calibrate with one")


def with_readings(table: Calibration, data: Readings) -> Calibration:
    """With what later readings need of the scan's divisors, and of its parts."""
    if data.monitor is not None:
        table = table.detailing(monitored=True)
    if data.exposure is not None:
        constant = None if np.ptp(data.exposure) else float(data.exposure[0])
        table = table.detailing(exposure=ScanExposure(constant, data.usual_rate))
    assert table.readout
    densities = table.readout.densities
    is_linear = all(isinstance(x, Student) and x.features.is_linear for x in densities)
    if data.form.size == 1 or data.form.alphabet or not is_linear:
        return table
    factors, most_rows = [], max(FACTOR_VALUES // data.form.size, FEWEST_FACTOR_ROWS)
    for setting, density in enumerate(densities):
        rows = np.flatnonzero(data.setting_of_row == setting)
        parts = 1.0 * data.parts[rows[spread_rows(len(rows), most_rows)]]
        factors.append(Factors.fit(parts, density.features(parts)))
    return replace(table, readout=replace(table.readout, factors=tuple(factors)))
