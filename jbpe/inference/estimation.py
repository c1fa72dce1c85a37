"""`estimate`: check the shots, sum them into statistics, and set unknown ones aside."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbpe import labelled, labels
from jbpe.calibration.readout.sample import row_errors
from jbpe.calibration.table import Calibration
from jbpe.errors import InputError, count_array, finite_array, listing, require_type, whole_number
from jbpe.inference import statistics
from jbpe.inference.batching import Prior, device_tables, log_prior
from jbpe.inference.posterior import Posterior
from jbpe.inference.statistics import Shots
from jbpe.labels import Label
from jbpe.readings import Run, standard_errors

Counts = ArrayLike | Mapping[Any, Any] | Run


class Binned(Counter[Label]):
    """Counts by the label of a bin, where a plain mapping holds values to be binned."""


def estimate(
    calibration: Calibration,
    counts: Counts | None = None,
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

    Give the shots in one of three ways:

    - `counts`: (..., K) in the order of `calibration.outcomes`, or (..., S, K) with settings. One
      run may also be a mapping {outcome: count}, or {setting: {outcome: count}}.
    - `readings`: (..., m) or (..., m, D), as in the scan, with `errors` if the scan had them.
    - `outcomes`: the label of each of m shots.

    The last two take `settings`, one for all shots or one for each. `window` cuts their m shots
    into runs of that many, leaving out a last, short one; `times` are then those of the shots.
    `prior` replaces the calibration's: weights on `calibration.theta`, or a density function.

    >>> import jbpe
    >>> theta = np.linspace(0, 1, 101)
    >>> coin = jbpe.from_likelihood(theta, ["heads", "tails"], np.c_[theta, 1 - theta])
    >>> float(estimate(coin, {"heads": 30, "tails": 70}).map)
    0.3
    """
    require_calibration(calibration)
    if sum(given is not None for given in (counts, readings, outcomes)) != 1:
        raise InputError("give the shots as one of counts, readings= or outcomes=")
    if isinstance(run := counts if readings is None else readings, Run):
        counts, readings, errors, settings = None, run.values, run.errors, run.settings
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
        _setting_codes(calibration, settings, length), (*batch, length)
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
        stated = None if errors is None else _errors(calibration, errors, parts.shape)[used]
        flat = parts.reshape(-1, parts.shape[-1])[used]
        shots = Shots(flat, run_of_shot, setting[used], np.ones(len(flat)), stated)
        posterior = from_shots(calibration, shots, tuple(batch), prior)
    else:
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
    if not calibration.outcomes:
        raise InputError(
            "this calibration takes readings, not counts: estimate(calibration, readings=x)"
        )
    if table := labelled.unwrap(counts):
        counts = _aligned(calibration, table)
    if not calibration.readout:
        if isinstance(counts, Mapping):
            return from_table(calibration, *tabulate(calibration, counts), prior)
        return from_table(calibration, _from_array(calibration, counts), 0, prior)
    batch: tuple[int, ...] = ()
    if isinstance(counts, Mapping):
        rows = [
            (0, s, str(k), n)
            for s, tally, numbers in _tallies(calibration, counts)
            for k, n in zip(tally, numbers)
        ]
        run, setting, strings, repeats = map(
            np.array, zip(*rows) if rows else np.zeros((4, 0), int)
        )
    else:
        array = _from_array(calibration, counts)
        batch, array = array.shape[:-2], array.reshape(-1, *array.shape[-2:])
        run, setting, column = np.nonzero(array)
        strings, repeats = np.array(calibration.outcomes, str)[column], array[run, setting, column]
    form = calibration.readout.form
    parts = form.parts(strings) if len(strings) else np.zeros((0, form.size))
    return from_shots(calibration, Shots(parts, run, setting, repeats.astype(float)), batch, prior)


def _aligned(calibration: Calibration, table: labelled.Labelled) -> Counts:
    """A series is a mapping. The labels of a frame or an array put its axes in order."""
    names = table.axes[0]
    if (
        len(table.axes) == 1
        and names
        and (names != list(range(len(names))) or _all_known(calibration, names))
    ):
        merged: Counter[Label] = Counter()
        for name, count in zip(names, count_array("counts", table.values).tolist()):
            merged[name] += count
        return merged
    for skip, (name, wanted) in enumerate(
        [("outcomes", calibration.outcomes), ("settings", calibration.settings)]
    ):
        if wanted and len(table.axes) > skip:
            table = labelled.move_last(table, _among(wanted), skip)
            table = labelled.reorder(table, -1 - skip, wanted, f"the calibration's {name}")
    return table.values


def _among(wanted: tuple[Label, ...]) -> Callable[[Label], bool]:
    known = labels.positions(wanted)
    return lambda label: labels.canonical(label) in known


def _all_known(calibration: Calibration, names: list[Label]) -> bool:
    return calibration.bins is None and all(map(_among(calibration.outcomes), names))


def _from_array(calibration: Calibration, counts: Counts) -> np.ndarray:
    table = count_array("counts", counts, compact=True)
    expected = calibration.seen.shape[0 if calibration.settings else 1 :]
    if len(calibration.seen) == 1 and table.shape[-2:] != expected:
        expected = expected[-1:]  # the only setting needs no axis
    if table.shape[-len(expected) :] != expected:
        axes = "settings, outcomes" if len(expected) == 2 else "outcomes"
        raise InputError(
            f"counts must have shape (..., {listing(expected)}) for the calibration's {axes} "
            f"({listing(calibration.outcomes)}); got {table.shape}"
        )
    return table if len(expected) == 2 else table[..., None, :]


def _tallies(
    calibration: Calibration, counts: Mapping[Any, Any]
) -> Iterable[tuple[int, Mapping[Label, int], list[int]]]:
    nested = all(isinstance(value, Mapping) for value in counts.values())
    for setting, tally in (counts if nested else {None: counts}).items():
        numbers = count_array("counts", list(tally.values()))
        if numbers.ndim != 1:
            raise InputError("a mapping of counts must have one number for each outcome")
        yield calibration.setting_index(setting), tally, numbers.tolist()


def tabulate(calibration: Calibration, counts: Mapping[Any, Any]) -> tuple[np.ndarray, int]:
    """One run as (S, K) counts, and the shots that had none of those outcomes."""
    table, unknown = np.zeros(calibration.seen.shape, np.int64), 0
    for setting, tally, numbers in _tallies(calibration, counts):
        find = calibration.label_index if isinstance(tally, Binned) else calibration.outcome_index
        for outcome, count in zip(tally, numbers):
            if (column := find(outcome)) is None:
                _require_padding(calibration, outcome)
                unknown += count
            else:
                table[setting, column] += count
    return table, unknown


def _require_padding(calibration: Calibration, outcome: Label) -> None:
    """Dropping every bitstring that has lost its leading zeros would bias the estimate."""
    text, width = str(outcome).strip(), len(str(calibration.outcomes[0]))
    if text.isdigit() and calibration.label_index(text.zfill(width)) is not None:
        raise InputError(
            f"the outcome {text} is spelt {text.zfill(width)} in the calibration; write bitstrings "
            "with their leading zeros"
        )


def outcome_codes(calibration: Calibration, outcomes: object) -> np.ndarray:
    """Each shot's column; K where the calibration has none."""
    keys, index = labels.factorise("outcomes", outcomes)
    columns = [calibration.outcome_index(key) for key in keys]
    for key in (key for key, column in zip(keys, columns) if column is None):
        _require_padding(calibration, key)
    return np.array([len(calibration.outcomes) if c is None else c for c in columns], int)[index]


def _setting_codes(calibration: Calibration, settings: object, length: int) -> np.ndarray:
    if isinstance(settings, str | tuple) or not isinstance(settings, Iterable):
        return np.full(length, calibration.setting_index(settings))
    keys, index = labels.factorise("settings", settings)
    if len(index) != length:
        raise InputError(f"settings must be one label, or one for each of the {length} shots")
    return np.array([calibration.setting_index(key) for key in keys], int)[index]


def _errors(calibration: Calibration, errors: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """One for each reading, of all runs in turn."""
    assert calibration.readout
    if any(
        getattr(density, "stated_error", None) is None for density in calibration.readout.densities
    ):
        raise InputError("this calibration takes its noise from the scan, so leave out the errors")
    given = finite_array("errors", errors)
    array = standard_errors(np.broadcast_to(given, shape[:-1]) if not given.ndim else given, shape)
    if array.ndim < len(shape) - 1:
        raise InputError(f"errors must be one for each reading, {shape[:-1]}; got {array.shape}")
    return row_errors(array.reshape(int(np.prod(shape[:-1])), -1))
