"""Bring counts and labels, in whichever form they come, into the order of a calibration."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.table import Calibration
from jbpe.data import labelled, labels
from jbpe.data.labels import Label
from jbpe.errors import InputError, count_array, listing

ByLabel = Mapping[Any, Any]  # {outcome: count}, or {setting: {outcome: count}}; any hashable labels
Counts = ArrayLike | ByLabel


class BinnedCounts(Counter[Label]):
    """Counts by the label of a bin, where a plain mapping holds values to be binned."""


def aligned(calibration: Calibration, table: labelled.Labelled) -> Counts:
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


def from_array(calibration: Calibration, counts: ArrayLike) -> np.ndarray:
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


def by_setting(
    calibration: Calibration, counts: ByLabel
) -> Iterable[tuple[int, Mapping[Label, int], list[int]]]:
    nested = all(isinstance(value, Mapping) for value in counts.values())
    for setting, tally in (counts if nested else {None: counts}).items():
        numbers = count_array("counts", list(tally.values()))
        if numbers.ndim != 1:
            raise InputError("a mapping of counts must have one number for each outcome")
        yield calibration.setting_index(setting), tally, numbers.tolist()


def tabulate(calibration: Calibration, counts: ByLabel) -> tuple[np.ndarray, int]:
    """One run as (S, K) counts, and the shots that had none of those outcomes."""
    table, unknown = np.zeros(calibration.seen.shape, np.int64), 0
    for setting, tally, numbers in by_setting(calibration, counts):
        find = (
            calibration.label_index
            if isinstance(tally, BinnedCounts)
            else calibration.outcome_index
        )
        for outcome, count in zip(tally, numbers):
            if (column := find(outcome)) is None:
                _require_padding(calibration, outcome)
                unknown += count
            else:
                table[setting, column] += count
    return table, unknown


def _require_padding(calibration: Calibration, outcome: Label) -> None:
    """Dropping every bitstring that has lost its leading zeros would bias the estimate."""
    text = str(outcome).strip()
    width = len(str(calibration.outcomes[0]))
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


def setting_codes(calibration: Calibration, settings: object, length: int) -> np.ndarray:
    if isinstance(settings, str | tuple) or not isinstance(settings, Iterable):
        return np.full(length, calibration.setting_index(settings))
    keys, index = labels.factorise("settings", settings)
    if len(index) != length:
        raise InputError(f"settings must be one label, or one for each of the {length} shots")
    return np.array([calibration.setting_index(key) for key in keys], int)[index]
