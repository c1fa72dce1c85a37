"""`estimate`: check the shots, sum them into statistics, and set unknown ones aside."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.drift.words import assumption
from jbpe.calibration.methods import require_monitor
from jbpe.calibration.readout.sample import row_errors
from jbpe.calibration.signal import Fields, signal_of
from jbpe.calibration.table import Calibration
from jbpe.data import labelled
from jbpe.data.columns import as_scanned
from jbpe.data.labels import Label
from jbpe.data.readings import Run, over_monitor, standard_errors
from jbpe.data.times import Times, as_times, require_clock
from jbpe.errors import InputError, finite_array, listing, require_type, whole_number
from jbpe.inference import run_means, statistics
from jbpe.inference.batching import device_tables, log_prior
from jbpe.inference.drawn import DrawnPosterior
from jbpe.inference.drifting import DriftStatistics
from jbpe.inference.known import Given, Prior, known_from
from jbpe.inference.likelihood import Summed
from jbpe.inference.posterior import Posterior, reduced
from jbpe.inference.run_means import RunMeans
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
from jbpe.inference.unknowns import Unknowns
from jbpe.model.likelihoods import Student

NARROW = 0.6  # cells: the width below which a grid's moments and regions go wrong
NARROW_ON_A_LINE = 1.0  # there draws cost little
PROBED_CELLS = 199
SHOTS_TRIED = np.geomspace(1e-6, 1e12, 151)  # a reading with a large error is worth little

_sharpness: WeakKeyDictionary[Calibration, float] = WeakKeyDictionary()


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
    prior: Prior = None,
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
        prior: replaces the calibration's: weights on `calibration.theta`, a density function, or
            for some parameters by name, {"T": (mean, width)} or {"T": density}.
        given: parameters that are known, {"T": value}: a number, or one for each run.
        skip_missing: leaves out readings that are NaN or masked; the warnings count them.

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
        run, times = readings, readings.times if times is None else times
        errors, settings, monitor, readings = run.errors, run.settings, run.monitor, run.values
    if (stamps := None if times is None else as_times(times)) is not None:
        require_clock(stamps, calibration.clock)
    require_monitor(calibration, monitor is not None)
    if counts is not None:
        if any(each is not None for each in (errors, settings, window)):
            raise InputError("errors, settings and window go with readings= or outcomes=")
        return _from_counts(calibration, counts, stamps, prior, given)
    if calibration.readout:
        readings = as_scanned(readings, calibration.scanned_columns.get("reading", ()))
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
    seconds = on_clock(calibration, stamps)
    if calibration.readout:
        if lost is not None and np.shape(errors) == lost.shape:  # type: ignore[arg-type]
            errors = np.where(lost, 1.0, errors)  # type: ignore[arg-type]
        stated = None if errors is None else stated_errors(calibration, errors, parts.shape)
        if monitor is not None:
            parts, stated = over_monitor(calibration.readout.form, parts, stated, monitor)
        flat, stated = (
            parts.reshape(-1, parts.shape[-1])[used],
            None if stated is None else stated[used],
        )
        shots = Shots(flat, run_of_shot, setting[used], np.ones(len(flat)), stated, seconds)
        if lost is not None:
            shots = shots.select(~lost.ravel()[used])
        posterior = from_shots(calibration, shots, tuple(batch), prior, given)
        if lost is not None and lost.any():
            posterior = replace(posterior, _skipped=size - posterior.shots)
    else:
        if errors is not None:
            raise InputError("this calibration counts outcomes, so leave out the errors")
        table = np.zeros(
            (int(np.prod(batch)), len(calibration.seen), len(calibration.outcomes) + 1), int
        )
        np.add.at(table, (run_of_shot, setting[used], codes[used]), 1)
        table = table.reshape(*batch, *table.shape[1:])
        when = When(seconds, run_of_shot, np.ones(len(run_of_shot)))
        posterior = from_table(
            calibration, table[..., :-1], table[..., -1].sum(-1), prior, when, given
        )
    middles = stamps and stamps._replace(values=stamps.values.reshape(-1, size or 1).mean(axis=1))
    return stamped(posterior, middles if size else None, short)


def require_calibration(calibration: object) -> None:
    require_type("calibration", calibration, Calibration, "jbpe.calibrate or jbpe.load")


def require_mostly_seen(calibration: Calibration, unseen: int, shots: int) -> None:
    if 2 * unseen > shots and not calibration.readout:
        known = [o for o, seen in zip(calibration.outcomes, calibration.seen.sum(0)) if seen]
        raise InputError(
            f"{unseen} of {shots} shots have an outcome never seen in calibration; "
            f"the known outcomes are {listing(known, 20)}"
        )


def _needs_draws(
    calibration: Calibration, shots: np.ndarray, prior: Prior, given: Given
) -> np.ndarray:
    """For each run: there is no grid, or most posteriors of so many shots would fall between its
    points."""
    return np.asarray(shots >= _fewest_for_draws(calibration, prior, given))


def _fewest_for_draws(calibration: Calibration, prior: Prior, given: Given) -> float:
    if given or not calibration.has_grid:
        return 0
    uncertainty, readout = calibration.uncertainty, calibration.readout
    if (
        uncertainty is None
        or not calibration.scanned.all()
        or not (prior is None or callable(prior) or isinstance(prior, Mapping))
        or (readout and any(type(density) is not Student for density in readout.densities))
    ):
        return np.inf
    if calibration not in _sharpness:
        cells = np.linspace(0, len(calibration.prior) - 1, PROBED_CELLS).astype(int)
        steps = np.array([widths.mean() for widths in calibration.grid.widths])
        k = (
            np.ones(uncertainty.overall.shape)
            if uncertainty.dispersion is None
            else uncertainty.dispersion
        )
        fisher = np.einsum("snpp->snp", calibration.fisher[:, cells]) * steps**2
        m, c = SHOTS_TRIED[:, None, None, None] / len(fisher), uncertainty.overall[:, cells, None]
        precision = (m * fisher / (k[:, cells, None] + m * c)).sum(axis=1).max(axis=2)
        # A polynomial in log θ is sharp at one end alone, and is exact off the grid.
        if calibration.parameters == 1 and isinstance(signal_of(calibration), Fields):
            sharp = SHOTS_TRIED[precision.max(axis=1) > NARROW_ON_A_LINE**-2]
        else:
            sharp = SHOTS_TRIED[np.median(precision, axis=1) > NARROW**-2]
        _sharpness[calibration] = sharp.min(initial=np.inf)
    return _sharpness[calibration]


def posterior_of(
    calibration: Calibration,
    found: statistics.Statistics | RunMeans,
    shots: np.ndarray,
    unseen: np.ndarray,
    prior: Prior,
    given: Given,
    *,
    timed: bool,
    is_sharp: bool,
    readings: Shots | None = None,
) -> Posterior:
    tables, drift = device_tables(calibration), calibration.drift
    doubts = (assumption(drift),) if drift and not timed else ()
    if isinstance(found, RunMeans):
        if is_sharp:
            unknowns = Unknowns(found, known_from(calibration, prior, given, shots.shape))
            view = reduced(calibration, unknowns.free) if given else calibration
            kept = tuple(range(len(unknowns.free)))
            rows: Any = unknowns  # in place of statistics
            return DrawnPosterior(
                view, tables, rows, shots[()], unseen[()], _doubts=doubts, _kept=kept
            )
        # These statistics hold every error already.
        found, tables = (
            DriftStatistics(found),
            tables._replace(evidence=Summed(), error=None, dispersion=None),
        )
    if prior is not None:
        tables = tables._replace(log_prior=log_prior(calibration, prior))
    return Posterior(
        calibration, tables, found, shots[()], unseen[()], _doubts=doubts, _readings=readings
    )


def from_table(
    calibration: Calibration,
    table: np.ndarray,
    unknown: ArrayLike,
    prior: Prior,
    when: When | None = None,
    given: Given = None,
) -> Posterior:
    """From (..., S, K) counts, which it takes over, and the shots of no known outcome."""
    shots = np.asarray(table.sum(axis=(-2, -1), dtype=np.int64) + unknown)
    table[..., ~calibration.seen] = 0
    unseen = np.asarray(shots - table.sum(axis=(-2, -1), dtype=np.int64))
    require_mostly_seen(calibration, int(unseen.sum()), int(shots.sum()))
    table = table.reshape(-1, *table.shape[-2:])
    timed = when is not None and when.times is not None

    def posterior(*, is_sharp: bool) -> Posterior:
        by_means = is_sharp or calibration.drift or calibration.jitter
        found = run_means.of_counts(calibration, table, when) if by_means else table
        return posterior_of(
            calibration, found, shots, unseen, prior, given, timed=timed, is_sharp=is_sharp
        )

    return _by_either(calibration, _needs_draws(calibration, shots, prior, given), posterior)


def _by_either(
    calibration: Calibration, sharp: np.ndarray, posterior: Callable[..., Posterior]
) -> Posterior:
    """One sharp run takes its whole batch off the grid, but must not change another's warnings."""
    if sharp.all() or not sharp.any():
        return posterior(is_sharp=bool(sharp.any() or not calibration.has_grid))
    return replace(posterior(is_sharp=True), _broad=(~sharp, posterior(is_sharp=False)))  # type: ignore[call-arg]


def from_shots(
    calibration: Calibration,
    shots: Shots,
    batch: tuple[int, ...],
    prior: Prior,
    given: Given = None,
) -> Posterior:
    readout, runs, timed = calibration.readout, int(np.prod(batch)), shots.times is not None
    assert readout

    def count(rows: np.ndarray | int) -> np.ndarray:
        return np.bincount(shots.run, shots.repeats * rows, runs).astype(np.int64).reshape(batch)

    def posterior(*, is_sharp: bool) -> Posterior:
        found: statistics.Statistics | RunMeans
        if is_sharp or calibration.drift or calibration.jitter:
            (found, familiar), kept = run_means.of_readings(calibration, shots, runs), None
        else:
            cells = len(calibration.prior)
            found, familiar, kept = statistics.of_readings(readout, shots, runs, cells)
        unseen = count(~familiar)
        return posterior_of(
            calibration,
            found,
            total,
            unseen,
            prior,
            given,
            timed=timed,
            is_sharp=is_sharp,
            readings=kept,
        )

    total = count(1)
    worth = shots.repeats * readout.densities[0].worth(shots.errors, len(shots.run))
    worth = np.bincount(shots.run, worth, runs).reshape(batch)
    return _by_either(calibration, _needs_draws(calibration, worth, prior, given), posterior)


def _from_counts(
    calibration: Calibration, counts: Counts, stamps: Times | None, prior: Prior, given: Given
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
        stamps, when = stamps and by_run(stamps, array.shape[:-2]), None
        if (seconds := on_clock(calibration, stamps)) is not None:
            when = When(seconds, np.arange(len(seconds)), np.ones(len(seconds)))
        return stamped(from_table(calibration, array, unknown, prior, when, given), stamps)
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
        batch, array = array.shape[:-2], array.reshape(-1, *array.shape[-2:])
        run, setting, column = np.nonzero(array)
        strings, repeats = np.array(calibration.outcomes, str)[column], array[run, setting, column]
    form = calibration.readout.form
    parts = form.parts(strings) if len(strings) else np.zeros((0, form.size))
    stamps = stamps and by_run(stamps, batch)
    seconds = on_clock(calibration, stamps and stamps.select(run))
    shots = Shots(parts, run, setting, repeats.astype(float), times=seconds)
    return stamped(from_shots(calibration, shots, batch, prior, given), stamps)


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
