"""`calibrate`: check the arguments, then hand the scan to a method."""

import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any

from jbpe.calibration import METHODS
from jbpe.calibration.table import Calibration, Fit, assemble
from jbpe.counts import CalibrationData, fold
from jbpe.errors import InputError, listing, require_type, whole_number
from jbpe.grid import periods_of


def calibrate(
    data: CalibrationData,
    method: str = "smooth",
    seed: int = 0,
    *,
    period: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Calibration:
    """Learn P(outcome | θ) from a scan.

    `period` makes θ a phase that wraps. `progress` shows or hides the progress bar; by default
    it shows on a terminal. The methods' `options`:

    - "smooth": none.
    - "network": `hidden`, `epochs`, `batch_size`, `learning_rate`.
    - "histogram": `pseudocount`.
    """
    require_type("data", data, CalibrationData, "jbpe.read_calibration or jbpe.CalibrationData")
    fit = find_method(method, options)
    seed = whole_number("seed", seed, least=0)
    periods = periods_of(period, data.points.shape[1])
    if any(periods):
        data = fold(data, periods)
    return assemble(
        method,
        fit(data, periods, seed, progress, **options),
        seen=data.seen,
        outcomes=data.outcomes,
        settings=data.settings,
        bins=data.bins,
    )


def find_method(method: str, options: dict[str, Any]) -> Callable[..., Fit]:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {listing(METHODS)}")
    fit = import_module(f"jbpe.calibration.{METHODS[method]}").fit
    known = [p.name for p in inspect.signature(fit).parameters.values() if p.kind == p.KEYWORD_ONLY]
    for name in options:
        if name not in known:
            raise InputError(
                f"the {method} method has no option {name!r}; it takes {listing(known) or 'none'}"
            )
    return fit
