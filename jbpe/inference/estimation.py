"""`estimate`: check the shots, sum them into statistics, and set unknown ones aside."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.readout.sample import row_errors
from jbpe.calibration.table import Calibration
from jbpe.data import labelled
from jbpe.data.labels import Label
from jbpe.data.readings import Run, standard_errors
from jbpe.errors import InputError, finite_array, listing, require_type, whole_number
from jbpe.inference import statistics
from jbpe.inference.batching import Prior, device_tables, log_prior
from jbpe.inference.posterior import Posterior
from jbpe.inference.statistics import Shots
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
    times: ArrayLike | None = None,
    prior: Prior = None,
) -> Posterior:
    """P(θ | shots) ∝ P(θ) Π P(shot | θ), widened by the calibration's own error.

    Give the shots as one of `counts`, `readings` or `outcomes`.

    Args:
        calibration: of the sensor.
        counts: (..., K) in the order of `calibration.outcomes`, or (..., S, K) with settings. One
            run may also be a mapping {outcome: count}, or {setting: {outcome: count}}.
        readings: (..., m) or (..., m, D), as in the scan.
        errors: of the readings, if the scan had them.
        outcomes: the label of each of m shots.
        settings: for readings or outcomes: one label for all shots, or one for each.
        window: cuts the m shots into runs of that many, leaving out a last, short one.
        times: of the shots, with `window`.
        prior: replaces the calibration's: weights on `calibration.theta`, or a density function.

    >>> import jbpe
    >>> theta = np.linspace(0, 1, 101)
    >>> coin = jbpe.from_likelihood(theta, ["heads", "tails"], np.c_[theta, 1 - theta])
    >>> float(estimate(coin, {"heads": 30, "tails": 70}).map)
    0.3
    """
    require_calibration(calibration)
    if sum(given is not None for given in (counts, readings, outcomes)) != 1:
        raise InputError("give the shots as one of counts, readings= or outcomes=")
    if isinstance(counts, Run):
        counts, readings = None, counts
    if isinstance(readings, Run):
        errors, settings, readings = readings.errors, readings.settings, readings.values
    if counts is not None:
        if any(given is not None for given in (errors, settings, window, times)):
            raise InputError("errors, settings, window and times go with readings= or outcomes=")
        return _from_counts(calibration, counts, prior)
    if calibration.readout:
        parts = calibration.readout.form.parts(list(outcomes) if readings is None else readings)  # type: ignore[arg-type]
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
    if calibration.readout:
        stated = None if errors is None else stated_errors(calibration, errors, parts.shape)[used]
        flat = parts.reshape(-1, parts.shape[-1])[used]
        shots = Shots(flat, run_of_shot, setting[used], np.ones(len(flat)), stated)
        posterior = from_shots(calibration, shots, tuple(batch), prior)
    else:
        if errors is not None:
            raise InputError("this calibration counts outcomes, so leave out the errors")
        table = np.zeros(
            (int(np.prod(batch)), len(calibration.seen), len(calibration.outcomes) + 1), int
        )
        np.add.at(table, (run_of_shot, setting[used], codes[used]), 1)
        table = table.reshape(*batch, *table.shape[1:])
        posterior = from_table(calibration, table[..., :-1], table[..., -1].sum(-1), prior)
    if times is not None:
        if (clock := finite_array("times", times)).shape != (length,) or window is None:
            raise InputError(
                f"times go with window, and must be one for each of the {length} shots"
            )
        times = clock[used].reshape(-1, size).mean(axis=1)
    return posterior.as_series(times=times, left_over=short)


def require_calibration(calibration: object) -> None:
    require_type("calibration", calibration, Calibration, "jbpe.calibrate or jbpe.load")


def require_mostly_seen(calibration: Calibration, unseen: int, shots: int) -> None:
    if 2 * unseen > shots and not calibration.readout:
        known = [o for o, seen in zip(calibration.outcomes, calibration.seen.sum(0)) if seen]
        raise InputError(
            f"{unseen} of {shots} shots have an outcome never seen in calibration; "
            f"the known outcomes are {listing(known, 20)}"
        )


def _posterior(
    calibration: Calibration,
    found: statistics.Statistics,
    shots: np.ndarray,
    unseen: np.ndarray,
    prior: Prior,
) -> Posterior:
    tables = device_tables(calibration)
    if prior is not None:
        tables = tables._replace(log_prior=log_prior(calibration, prior))
    return Posterior(calibration, tables, found, shots[()], unseen[()])


def from_table(
    calibration: Calibration, table: np.ndarray, unknown: ArrayLike, prior: Prior
) -> Posterior:
    """From (..., S, K) counts, which it takes over, and the shots of no known outcome."""
    shots = np.asarray(table.sum(axis=(-2, -1), dtype=np.int64) + unknown)
    table[..., ~calibration.seen] = 0
    unseen = np.asarray(shots - table.sum(axis=(-2, -1), dtype=np.int64))
    require_mostly_seen(calibration, int(unseen.sum()), int(shots.sum()))
    return _posterior(calibration, table.reshape(-1, *table.shape[-2:]), shots, unseen, prior)


def from_shots(
    calibration: Calibration, shots: Shots, batch: tuple[int, ...], prior: Prior
) -> Posterior:
    assert calibration.readout
    runs = int(np.prod(batch))
    found, familiar = statistics.of_readings(
        calibration.readout, shots, runs, len(calibration.prior)
    )
    total, unseen = (
        np.bincount(shots.run, shots.repeats * counted, runs).astype(np.int64).reshape(batch)
        for counted in (1, ~familiar)
    )
    return _posterior(calibration, found, total, unseen, prior)


def _from_counts(calibration: Calibration, counts: Counts, prior: Prior) -> Posterior:
    has_letters = calibration.readout and calibration.readout.form.alphabet
    if not (calibration.outcomes or (has_letters and isinstance(counts, Mapping))):
        raise InputError(
            "this calibration takes readings, not counts: estimate(calibration, readings=x)"
        )
    if table := labelled.unwrap(counts):
        counts = aligned(calibration, table)
    if not calibration.readout:
        if isinstance(counts, Mapping):
            return from_table(calibration, *tabulate(calibration, counts), prior)
        return from_table(calibration, from_array(calibration, counts), 0, prior)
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
    return from_shots(calibration, Shots(parts, run, setting, repeats.astype(float)), batch, prior)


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
