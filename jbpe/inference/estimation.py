"""`estimate`: check the counts, and set aside outcomes that calibration never saw."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jbpe.calibration.table import Calibration
from jbpe.errors import InputError, count_array, listing, require_type
from jbpe.inference.batching import device_tables, log_prior
from jbpe.inference.posterior import Posterior


def estimate(calibration: Calibration, counts: Any, *, prior: Any = None) -> Posterior:
    """P(θ | shots) ∝ P(θ) Π_μ P(μ | θ)^counts[μ], widened by the calibration's own error.

    `counts` is (..., K) in the order of `calibration.outcomes`, or (..., S, K) with settings.
    One run may also be a mapping {outcome: count}, or {setting: {outcome: count}}. `prior`
    replaces the calibration's: weights on `calibration.theta`, or a density as a function of it.

    >>> import jbpe
    >>> theta = np.linspace(0, 1, 101)
    >>> coin = jbpe.from_likelihood(theta, ["heads", "tails"], np.c_[theta, 1 - theta])
    >>> float(estimate(coin, {"heads": 30, "tails": 70}).map)
    0.3
    """
    require_calibration(calibration)
    table, unknown = (_from_mapping if isinstance(counts, Mapping) else _from_array)(
        calibration, counts
    )
    shots = table.sum(axis=(-2, -1)) + unknown
    table[..., ~calibration.seen] = 0
    unseen = shots - table.sum(axis=(-2, -1))
    require_mostly_seen(calibration, int(np.sum(unseen)), int(np.sum(shots)))
    tables = device_tables(calibration)
    if prior is not None:
        tables = tables._replace(log_prior=log_prior(calibration, prior))
    return Posterior(calibration, tables, table, shots, unseen)


def require_calibration(calibration: Any) -> None:
    require_type("calibration", calibration, Calibration, "jbpe.calibrate or jbpe.load")


def require_mostly_seen(calibration: Calibration, unseen: int, shots: int) -> None:
    if 2 * unseen > shots:
        known = [o for o, seen in zip(calibration.outcomes, calibration.seen.sum(0)) if seen]
        raise InputError(
            f"{unseen} of {shots} shots have an outcome never seen in calibration; "
            f"the known outcomes are {listing(known, 20)}"
        )


def _from_array(calibration: Calibration, counts: Any) -> tuple[np.ndarray, int]:
    table = count_array("counts", counts)
    expected = calibration.seen.shape[0 if calibration.settings else 1 :]
    if table.shape[-len(expected) :] != expected:
        axes = "settings, outcomes" if calibration.settings else "outcomes"
        raise InputError(
            f"counts must have shape (..., {listing(expected)}) for the calibration's {axes} "
            f"({listing(calibration.outcomes)}); got {table.shape}"
        )
    return table if calibration.settings else table[..., None, :], 0


def _from_mapping(calibration: Calibration, counts: Mapping[Any, Any]) -> tuple[np.ndarray, int]:
    nested = all(isinstance(value, Mapping) for value in counts.values())
    table, unknown = np.zeros(calibration.seen.shape, np.int64), 0
    for setting, tally in (counts if nested else {None: counts}).items():
        row = table[calibration.setting_index(setting)]
        numbers = count_array("counts", list(tally.values()))
        if numbers.ndim != 1:
            raise InputError("a mapping of counts must have one number for each outcome")
        for outcome, count in zip(tally, numbers.tolist()):
            if (column := calibration.outcome_index(outcome)) is None:
                unknown += count
            else:
                row[column] += count
    return table, unknown
