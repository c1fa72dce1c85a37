"""Read the shots taken at an unknown θ. docs/files.md shows each layout."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbpe import labels
from jbpe.calibration.table import Calibration
from jbpe.errors import InputError, require_type
from jbpe.io.layouts import Records, read_records
from jbpe.io.sources import opened
from jbpe.io.table import Request


def read_shots(
    source: Any,
    calibration: Calibration,
    *,
    columns: Mapping[str, str | None] | None = None,
    wide: Sequence[str] | None = None,
    total: int | None = None,
    encoding: str | None = None,
) -> dict[Any, dict[Any, Any]]:
    """{run: counts}, where each `counts` is a mapping that `estimate` takes.

    The one run of a source without runs is None. The options are those of `read_calibration`.
    """
    require_type("calibration", calibration, Calibration, "jbpe.calibrate or jbpe.load")
    return read_runs(source, calibration, Request(columns or {}, wide, total, encoding))


def read_runs(source: Any, calibration: Calibration, request: Request) -> dict[Any, dict[Any, Any]]:
    known_settings = labels.positions(calibration.settings or ())
    request.knows_outcome = lambda outcome: calibration.outcome_index(outcome) is not None
    request.knows_setting = lambda setting: labels.canonical(setting) in known_settings
    with opened(source, request) as table:
        records = read_records(table, request, binned=calibration.bins is not None)
        _require_shots(records, calibration)
        runs: list[Any] = list(records.runs) or [None]
        settings: list[Any] = list(records.settings) or [None]
        for setting in settings:
            calibration.setting_index(setting)
        outcomes = list(records.outcomes) or calibration.outcomes
        found: dict[Any, dict[Any, Counter[Any]]] = {run: {} for run in runs}
        for part in records.parts:
            codes = part.outcome
            if calibration.bins is not None:
                codes = np.searchsorted(calibration.bins, codes, side="right")
            shape = (len(runs), len(settings), len(outcomes))
            flat = np.ravel_multi_index((part.run, part.setting, codes), shape)
            cells, index = np.unique(flat, return_inverse=True)
            sums = np.bincount(index, part.shots).astype(np.int64).tolist()
            for run, setting, outcome, count in zip(*np.unravel_index(cells, shape), sums):
                found[runs[run]].setdefault(settings[setting], Counter())[outcomes[outcome]] += (
                    count
                )
    return {run: tallies if records.settings else tallies[None] for run, tallies in found.items()}


def _require_shots(records: Records, calibration: Calibration) -> None:
    if not any(part.shots.any() for part in records.parts):
        raise InputError("it holds no shots")
    first = records.parts[0].theta[0]
    if not records.runs and any((part.theta != first).any() for part in records.parts):
        raise InputError(
            "it has several θ, like a scan; for one estimate at each, use --run-column theta"
        )
    for outcome in records.outcomes:
        if str(outcome).lower() in ("total", "sum") and calibration.outcome_index(outcome) is None:
            raise InputError(f"remove the row {outcome!r}: it is a sum, not an outcome")
