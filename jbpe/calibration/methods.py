"""`calibrate`: check the arguments, then hand the scan to a method."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib import import_module

import numpy as np

from jbpe.calibration import METHODS
from jbpe.calibration.options import NAMES
from jbpe.calibration.preview import preview
from jbpe.calibration.table import Calibration, Fit, assemble
from jbpe.data.counts import CalibrationData, folded
from jbpe.data.quantity import Names, quantities
from jbpe.data.readings import Scan
from jbpe.errors import InputError, listing, whole_number
from jbpe.grid import Period, periods_of

# On a circle, a gap this many times the next widest, and of this share, was not scanned.
UNSCANNED_GAP, UNSCANNED_SHARE = 4.0, 0.1


def calibrate(
    data: Scan,
    method: str = "smooth",
    seed: int = 0,
    *,
    period: Period = None,
    name: Names = None,
    unit: Names = None,
    progress: bool | None = None,
    **options: object,
) -> Calibration:
    """Learn P(outcome | θ) or p(reading | θ) from a scan.

    `period` makes θ a phase that wraps. `progress` shows or hides the progress bar; by default
    it shows on a terminal. The methods' `options`:

    - "smooth": `formula`, a function f(theta, a) in jax.numpy, and a `guess` for its a.
    - "network": `hidden`, `epochs`, `batch_size`, `learning_rate`.
    - "histogram": `pseudocount`.
    """
    require_scan("data", data)
    fit = find_method(method, options)
    seed = whole_number("seed", seed, least=0)
    periods = periods_of(period, data.points.shape[1])
    named = quantities(len(periods), name, unit, data.quantities)
    if any(periods):
        data = data.replace(folded(data.theta, periods))
    found = _within_scan(fit(data, periods, seed, progress, **options), data)
    if isinstance(data, CalibrationData):
        table = assemble(method, found, data.seen, data.outcomes, data.settings)
        table = replace(table, bins=data.bins)
    else:
        no_outcomes = np.zeros((len(found.likelihood), 0), bool)
        table = assemble(method, found, no_outcomes, (), data.settings)
    return replace(table, quantities=named, preview=preview(data, found.readout))


def require_scan(name: str, data: object) -> None:
    if not isinstance(data, Scan):
        raise InputError(
            f"{name} must be a CalibrationData or Readings, as jbpe.read_calibration gives; "
            f"got {type(data).__name__}"
        )


def _within_scan(fit: Fit, data: Scan) -> Fit:
    """Rule out the stretch of a period that the scan does not reach."""
    for axis, period in enumerate(fit.grid.periods):
        values = np.unique(data.measured_points[:, axis])
        gaps = np.diff(values, append=values[0] + period)
        widest, second = np.sort(gaps)[[-1, -2]]
        if period and widest > max(UNSCANNED_GAP * second, UNSCANNED_SHARE * period):
            start = values[gaps.argmax()]
            beyond = (fit.grid.points[:, axis] - start) % period
            inside = (beyond <= second / 2) | (beyond >= widest - second / 2)
            remark = (
                f"the scan covers only part of the period; θ from {start:.6g} to "
                f"{start + widest:.6g} is ruled out"
            )
            scanned = inside if fit.scanned is None else inside & fit.scanned
            fit = fit._replace(scanned=scanned, remarks=(*fit.remarks, remark))
    return fit


def find_method(method: str, options: Iterable[str]) -> Callable[..., Fit]:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {listing(METHODS)}")
    fit = import_module(f"jbpe.calibration.{METHODS[method]}").fit
    known = [p.name for p in inspect.signature(fit).parameters.values() if p.kind == p.KEYWORD_ONLY]
    known += NAMES if method == "smooth" else ()
    for name in options:
        if name not in known:
            raise InputError(
                f"the {method} method has no option {name!r}; it takes {listing(known) or 'none'}"
            )
    return fit
