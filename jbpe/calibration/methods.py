"""`calibrate`: check the arguments, then hand the scan to a method."""

import inspect
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
from importlib import import_module

import jax
import numpy as np

from jbpe.calibration import METHODS
from jbpe.calibration.displacement import with_shift
from jbpe.calibration.later_readings import with_readings
from jbpe.calibration.options import NAMES
from jbpe.calibration.preview import preview
from jbpe.calibration.steps import in_steps
from jbpe.calibration.table import Calibration
from jbpe.calibration.tabulation import with_responses
from jbpe.data.counts import CalibrationData, folded, merge_points, parameter_array
from jbpe.data.quantity import Names, quantities
from jbpe.data.readings import Readings, Scan
from jbpe.errors import InputError, listing, require_type, whole_number
from jbpe.grid import Period, periods_of
from jbpe.model.model import Model, require_one_model
from jbpe.model.refit import Source
from jbpe.model.surface import SurfaceScan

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

    Args:
        data: the scan, as `CalibrationData` or `Readings`.
        method: "smooth", "network", "spline-network" or "histogram".
        seed: of the networks, and of the cells of readings, the kernel and drift.
        period: makes θ a phase that wraps; for several parameters, one each or None.
        name: of θ, in place of the scan's.
        unit: of θ, likewise.
        progress: shows or hides the progress bar; by default it shows on a terminal.
        **options: the method's. "smooth": `formula`, as f(theta, amplitude, ...) or f(theta, a),
            with its `guess` and `bounds`; a detector's `clip` (low, high) and `step`; and the
            switches `drift`, `bad_points`, `detector` and `letters`. "network": `epochs`,
            `batch_size`, `hidden` or your own `module`, `learning_rate` or your own `optimiser`.
            "spline-network": `splines`, `steps`, `optimiser`. "histogram": `pseudocount`.
    """
    require_scan("data", data)
    if data.stamps:
        data.require_informative()
    fit = find_method(method, options)
    seed = whole_number("seed", seed, least=0)
    periods = periods_of(period, data.points.shape[1])
    named = quantities(len(periods), name, unit, data.quantities)
    given = data
    if named != data.quantities:
        data = copy(data)
        data.quantities = named
    if any(periods):
        data = data.replace(folded(data.theta, periods))
    if len(periods) > 2 and method in ("histogram", "spline-network"):
        raise InputError(f"the {method} takes one or two parameters; use the smooth method")
    read_back = len(data.points)
    if method != "smooth":
        _require_plain(data, method)
    else:
        data = in_steps(data)
    exact, shift = data, data.theta_errors.shared**2 if data.theta_errors else None
    if data.theta_errors and data.theta_errors.own.any():
        from jbpe.calibration.errors_in_theta import imputed  # its search is slow to import

        pilot = fit(data, periods, seed, progress, **(options | {"drift": False}))
        exact, variance = imputed(data, pilot, seed)
        exact = exact.replace(folded(exact.theta, periods))
        shift = shift + variance
    table = _within_scan(fit(exact, periods, seed, progress, **options), exact)
    if len(data.points) < read_back:
        note = f"θ differs only in its last digits within each of {len(data.points)} steps"
        table = table.noting(notes=[f"{note}, so their rows were taken as repeats"])
    if shift is not None:
        table = with_shift(replace(table, quantities=named), shift)
    if isinstance(data, Readings):
        table = with_readings(table, data)
    if exact is not data and table.fitted and isinstance(given, CalibrationData):
        table = replace(table, fitted=table.fitted.without_scan())  # its points are in a new order
    elif any(periods) and table.fitted and isinstance(given, CalibrationData):
        table = replace(table, fitted=_unfolded(table.fitted, given, periods))
    if stamps := data.stamps:
        last_time = float(stamps.seconds.max())
        table = table.detailing(clock=stamps.clock, has_zone=stamps.has_zone, last_time=last_time)
    table = table.detailing(columns=dict(given.source_columns))
    return replace(table, quantities=named, preview=preview(data, table.readout))


def _require_plain(data: Scan, method: str) -> None:
    """The paper's methods weigh all shots alike, and know no error of their own."""
    if data.theta_errors:
        raise InputError(f"the {method} cannot allow for errors of θ; use the smooth method")
    if isinstance(data, Readings) and data.exposure is not None and np.ptp(data.exposure):
        raise InputError(f"the {method} cannot weigh readings by exposure; use the smooth method")


def _unfolded(model: Model, data: CalibrationData, periods: tuple[float, ...]) -> Model:
    """Folding sorts and joins the points, but `refit` takes counts as the lab's scan has them."""
    row = merge_points(parameter_array(folded(data.theta, periods)))[1]

    def traced(rows: np.ndarray, point: np.ndarray, size: int) -> Source:
        cells = (row[:, None] * size + np.arange(size)).ravel()
        place = np.searchsorted(rows, cells).clip(max=len(rows) - 1)
        used = np.flatnonzero(rows[place] == cells)
        return Source(used, point[place[used]])

    def unfolded_scan(scan: SurfaceScan) -> SurfaceScan:
        unfolded = traced(scan.source, scan.point, len(data.seen))
        source, point = unfolded.rows, unfolded.point
        shots = data.table.sum(axis=2).ravel()[source]
        share = shots / np.bincount(point, shots)[point]
        return replace(scan, shape=data.counts.shape, source=source, point=point, share=share)

    def is_scan(node: object) -> bool:
        return isinstance(node, SurfaceScan)

    if not (structure := model.structure):
        return jax.tree.map(lambda x: unfolded_scan(x) if is_scan(x) else x, model, is_leaf=is_scan)
    sources = tuple(
        traced(source.rows, source.point, data.counts[0].size) for source in structure.sources
    )
    return replace(model, structure=replace(structure, sources=sources, shape=data.counts.shape))


def with_model(calibration: Calibration, model: Model) -> Calibration:
    """The calibration of a model that `refit` gave, so that `estimate` can use it.

    It has the same grid, outcomes, names and warnings, and no fitted formula.

    Args:
        calibration: whose model was refitted.
        model: one result of `refit`; of a batch, take one with `jax.tree.map`.
    """
    require_type("calibration", calibration, Calibration, "jbpe.calibrate or jbpe.load")
    require_one_model(model)
    original, model = calibration.fitted, replace(model, drift=None)
    if original is None or len({jax.tree.structure(model), jax.tree.structure(original)}) > 1:
        raise InputError("model must come from jbpe.refit(calibration.model, values)")
    # A traced model may have come back in single precision, which θ far from zero cannot bear.
    responses = jax.tree.map(
        lambda new, old: np.asarray(new, np.result_type(old))[()],
        model.responses,
        original.responses,
    )
    return replace(
        with_responses(calibration, responses),
        details=calibration.details.after_refit(),
        notes=tuple(calibration.warnings),
        plain_notes=(),
        preview=None,
        drift=None,
        change=None,
    )


def require_scan(name: str, data: object) -> None:
    if not isinstance(data, Scan):
        raise InputError(
            f"{name} must be a CalibrationData or Readings, as jbpe.read_calibration gives; "
            f"got {type(data).__name__}"
        )


def _within_scan(fit: Calibration, data: Scan) -> Calibration:
    """Rule out the stretch of a period that the scan does not reach."""
    for axis, period in enumerate(fit.grid.periods):
        values = np.unique(data.measured_points[:, axis])
        gaps = np.diff(values, append=values[0] + period)
        widest, second = np.sort(gaps)[[-1, -2]]
        if period and widest > max(UNSCANNED_GAP * second, UNSCANNED_SHARE * period):
            start = values[gaps.argmax()]
            beyond = (fit.grid.points[:, axis] - start) % period
            inside = (beyond <= second / 2) | (beyond >= widest - second / 2)
            note = (
                f"the scan covers only part of the period; θ from {start:.6g} to "
                f"{start + widest:.6g} is ruled out"
            )
            fit = replace(fit, scanned=inside & fit.scanned).noting(notes=[note])
    return fit


def find_method(method: str, options: Iterable[str]) -> Callable[..., Calibration]:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {listing(METHODS)}")
    fit = import_module(METHODS[method]).fit
    known = [p.name for p in inspect.signature(fit).parameters.values() if p.kind == p.KEYWORD_ONLY]
    known += NAMES if method == "smooth" else ()
    for name in options:
        if name not in known:
            raise InputError(
                f"the {method} method has no option {name!r}; it takes {listing(known) or 'none'}"
            )
    return fit
