"""`estimate`: check the shots, sum them into statistics, and set unknown ones aside."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.later_readings import require_divisors
from jbpe.calibration.readout.sample import row_errors
from jbpe.calibration.table import Calibration
from jbpe.data import labelled
from jbpe.data.frames import errors_in_units, in_units
from jbpe.data.labels import Label
from jbpe.data.readings import Run, standard_errors
from jbpe.data.times import Times, as_times, require_clock
from jbpe.errors import InputError, finite_array, listing, require_type, whole_number
from jbpe.inference.conditions import divided, posterior_of_shots
from jbpe.inference.known import Given, ThetaPrior
from jbpe.inference.posterior import Posterior
from jbpe.inference.routing import posterior_of
from jbpe.inference.runs import CountedRuns, MeasuredRuns
from jbpe.inference.shots import Shots, When
from jbpe.inference.stamps import by_run, by_shot, on_clock, paced, stamped
from jbpe.inference.tallies import (
    Counts,
    aligned,
    by_setting,
    from_array,
    outcome_codes,
    setting_codes,
    tabulate,
)


def estimate(
    calibration: Calibration,
    counts: Counts | Run | None = None,
    *,
    readings: ArrayLike | Run | None = None,
    errors: ArrayLike | None = None,
    outcomes: Iterable[Label] | None = None,
    settings: Iterable[Label] | Label | None = None,
    window: int | None = None,
    times: ArrayLike | Times | None = None,
    monitor: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    prior: ThetaPrior = None,
    given: Given = None,
    skip_missing: bool = False,
) -> Posterior:
    """P(θ | shots) ∝ P(θ) Π P(shot | θ), widened by the calibration's own error.

    Give the shots as one of `counts`, `readings` or `outcomes`.

    Args:
        calibration: of the sensor.
        counts: (..., K) in the order of `calibration.outcomes`, or (..., S, K) with settings. One
            run may also be a mapping {outcome: count}, or {setting: {outcome: count}}.
        readings: (..., m) or (..., m, D), as in the scan. A data frame is matched by its names.
        errors: of the readings, if the scan had them.
        outcomes: the label of each of m shots.
        settings: for readings or outcomes: one label for all shots, or one for each.
        window: cuts the m shots into runs of that many, leaving out a last, short one.
        times: on the scan's clock: (..., m), one for each shot, or (...), one for each run.
        monitor: (..., m), if the scan had one.
        exposure: (..., m), or one for all, if the scan had one.
        prior: replaces the calibration's: weights on `calibration.theta`, a density function, or
            for some parameters by name, {"T": (mean, width)} or {"T": density}.
        given: parameters that are known, {"T": value}: a number, one for each run, or (..., m), one
            for each shot.
        skip_missing: leaves out readings that are NaN or masked; the warnings count them. One that
            has lost only some parts counts by the rest.

    >>> import jbpe
    >>> theta = np.linspace(0, 1, 101)
    >>> coin = jbpe.from_likelihood(theta, ["heads", "tails"], np.c_[theta, 1 - theta])
    >>> float(estimate(coin, {"heads": 30, "tails": 70}).map)
    0.3
    """
    require_calibration(calibration)
    if sum(each is not None for each in (counts, readings, outcomes)) != 1:
        raise InputError("give the shots as one of counts, readings= or outcomes=")
    if isinstance(counts, Run):
        counts, readings = None, counts
    if isinstance(readings, Run):
        run, readings = readings, readings.values
        times = run.times if times is None else times
        errors = run.errors if errors is None else errors
        settings = run.settings if settings is None else settings
        monitor = run.monitor if monitor is None else monitor
        exposure = run.exposure if exposure is None else exposure
        skip_missing = skip_missing or run.has_lost_parts
    if (stamps := None if times is None else as_times(times)) is not None:
        require_clock(stamps, calibration.details.clock)
    require_divisors(calibration, monitor, exposure)
    if counts is not None:
        if any(each is not None for each in (errors, settings, window)):
            raise InputError("errors, settings and window go with readings= or outcomes=")
        return _from_counts(calibration, counts, stamps, prior, given)
    if calibration.readout:
        scanned = calibration.details.columns
        errors = errors_in_units(errors, readings, scanned.get("reading", ()))
        readings = in_units(readings, scanned.get("reading", ()))
        monitor = in_units(monitor, scanned.get("monitor", ()))
        exposure = in_units(exposure, scanned.get("exposure", ()))
        form = calibration.readout.form
        values = cast(ArrayLike, readings if outcomes is None else [*outcomes])
        parts, lost = form.parts_or_missing(values) if skip_missing else (form.parts(values), None)
        *batch, length, _ = parts.shape
    elif outcomes is not None or calibration.bins is not None:
        codes = outcome_codes(calibration, outcomes if readings is None else readings)
        batch, length = [], len(codes)
    else:
        raise InputError(
            f"this calibration counts the outcomes {listing(calibration.outcomes)}, so it takes "
            "counts or outcomes=, not readings"
        )
    setting = np.broadcast_to(
        setting_codes(calibration, settings, length), (*batch, length)
    ).ravel()
    stamps = stamps and by_shot(stamps, tuple(batch), length)
    of_shots = (*batch, length)
    if window is not None and stamps is None:
        stamps = paced(calibration, np.arange(length))
    size, short = length, 0
    if window is not None:
        size = whole_number("window", window)
        if batch or length < size:
            raise InputError(
                f"window needs one stream of at least {size} shots; got {(*batch, length)}"
            )
        batch, short = [length // size], length % size
    run_of_shot = np.repeat(np.arange(int(np.prod(batch))), size)
    used = slice(len(run_of_shot))
    stamps = stamps and stamps.select(used)
    stated = is_lost = None
    is_kept = np.ones(len(run_of_shot), bool)
    if readout := calibration.readout:
        if lost is not None:
            is_gone = lost.all(axis=-1) if readout.factors else lost.any(axis=-1)
            is_kept = ~is_gone.ravel()[used]
            is_lost = lost.reshape(-1, lost.shape[-1])[used]
            if errors is not None and np.shape(errors) == is_gone.shape:
                errors = np.where(is_gone, 1.0, errors)
        stated = None if errors is None else stated_errors(calibration, errors, parts.shape)
        parts, stated = divided(calibration, parts, stated, monitor, exposure)
        flat = parts.reshape(-1, parts.shape[-1])
        stated = None if stated is None else stated[used]
    elif errors is not None:
        raise InputError("this calibration counts outcomes, so leave out the errors")
    else:
        flat = codes[:, None]
    repeats = np.ones(len(run_of_shot))
    seconds = on_clock(calibration, stamps)
    shots = Shots(flat[used], run_of_shot, setting[used], repeats, stated, seconds, None, is_lost)
    shots = shots if is_kept.all() else shots.select(is_kept)
    given, each = _by_run_and_by_shot(given, tuple(batch), of_shots)
    each = {name: values[used][is_kept] for name, values in each.items()}
    posterior = posterior_of_shots(calibration, shots, tuple(batch), prior, given, each)
    if not is_kept.all():
        posterior = replace(posterior, _skipped=size - posterior.shots)
    middles = stamps and stamps._replace(values=stamps.values.reshape(-1, size or 1).mean(axis=1))
    return stamped(posterior, middles if size else None, short)


def _by_run_and_by_shot(
    given: Given, batch: tuple[int, ...], of_shots: tuple[int, ...]
) -> tuple[Given, dict[str, np.ndarray]]:
    """A shape that could be either is one for each run."""
    if not isinstance(given, Mapping):
        return given, {}
    arrays = {name: finite_array(f"the given {name}", values) for name, values in given.items()}
    each = {
        name: np.broadcast_to(values, of_shots).ravel()
        for name, values in arrays.items()
        if values.shape != batch and values.shape in (of_shots, of_shots[-1:])
    }
    return {name: values for name, values in arrays.items() if name not in each}, each


def require_calibration(calibration: object) -> None:
    require_type("calibration", calibration, Calibration, "jbpe.calibrate or jbpe.load")


def _from_counts(
    calibration: Calibration, counts: Counts, stamps: Times | None, prior: ThetaPrior, given: Given
) -> Posterior:
    has_letters = calibration.readout and calibration.readout.form.alphabet
    if not (calibration.outcomes or (has_letters and isinstance(counts, Mapping))):
        raise InputError(
            "this calibration takes readings, not counts: estimate(calibration, readings=x)"
        )
    if table := labelled.unwrap(counts):
        counts = aligned(calibration, table)
    if not calibration.readout:
        array, unknown = (
            tabulate(calibration, counts)
            if isinstance(counts, Mapping)
            else (from_array(calibration, counts), 0)
        )
        stamps = stamps and by_run(stamps, array.shape[:-2])
        when = None
        if (seconds := on_clock(calibration, stamps)) is not None:
            when = When(seconds, np.arange(len(seconds)), np.ones(len(seconds)))
        runs = CountedRuns.of(calibration, array, unknown, when)
        return stamped(posterior_of(runs, array.shape[:-2], prior, given), stamps)
    batch: tuple[int, ...] = ()
    if isinstance(counts, Mapping):
        rows = [
            (0, s, str(k), n)
            for s, tally, numbers in by_setting(calibration, counts)
            for k, n in zip(tally, numbers)
        ]
        run, setting, strings, repeats = map(
            np.array, zip(*rows) if rows else np.zeros((4, 0), int)
        )
    else:
        array = from_array(calibration, counts)
        batch = array.shape[:-2]
        array = array.reshape(-1, *array.shape[-2:])
        run, setting, column = np.nonzero(array)
        strings = np.array(calibration.outcomes, str)[column]
        repeats = array[run, setting, column]
    form = calibration.readout.form
    parts = form.parts(strings) if len(strings) else np.zeros((0, form.size))
    stamps = stamps and by_run(stamps, batch)
    seconds = on_clock(calibration, stamps and stamps.select(run))
    shots = Shots(parts, run, setting, repeats.astype(float), times=seconds)
    measured = MeasuredRuns(calibration, shots, int(np.prod(batch)))
    return stamped(posterior_of(measured, batch, prior, given), stamps)


def stated_errors(
    calibration: Calibration, errors: ArrayLike, shape: tuple[int, ...]
) -> np.ndarray:
    """One for each reading, of all runs in turn."""
    if not calibration.readout or any(
        getattr(density, "stated_error", None) is None for density in calibration.readout.densities
    ):
        raise InputError("this calibration takes its noise from the scan, so leave out the errors")
    given = finite_array("errors", errors)
    array = standard_errors(np.broadcast_to(given, shape[:-1]) if not given.ndim else given, shape)
    if array.ndim < len(shape) - 1:
        raise InputError(f"errors must be one for each reading, {shape[:-1]}; got {array.shape}")
    return row_errors(array.reshape(int(np.prod(shape[:-1])), -1))
