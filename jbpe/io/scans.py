"""Read a calibration scan. docs/files.md shows each layout."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbpe import labels
from jbpe.counts import CalibrationData, check_table_size
from jbpe.errors import InputError, whole_number
from jbpe.io.layouts import Part, Records, read_records
from jbpe.io.sources import opened
from jbpe.io.table import Request

TAIL = 0.001  # the share of shots at each end that does not stretch the bins


def read_calibration(
    source: Any,
    *,
    columns: Mapping[str, str | None] | None = None,
    wide: Sequence[str] | None = None,
    total: int | None = None,
    bins: int | None = None,
    encoding: str | None = None,
) -> CalibrationData:
    """A scan from a file, a data frame, or a mapping of arrays or count dictionaries.

    `columns` names those with unusual names, such as {"theta": "detuning"}. `wide` lists the
    columns that each count one outcome. `total` is the shots behind each probability. `bins`
    sorts a real-valued outcome into that many bins.

    >>> read_calibration({"theta": [0.0, 0.5], "shots": [[0, 0, 1], [1, 1, 0]]})
    2 points, θ from 0 to 0.5, 2 outcomes, 6 shots
    """
    return read_scan(source, Request(columns or {}, wide, total, encoding), bins)


def read_scan(source: Any, request: Request, bins: int | None) -> CalibrationData:
    if bins is not None:
        check_table_size(bins := whole_number("bins", bins, least=2))
    with opened(source, request) as table:
        records = read_records(table, request, binned=bins is not None)
        edges = None if bins is None else _bin(records, bins)
        return _tabulate(records, edges)


def _bin(records: Records, bins: int) -> np.ndarray:
    """Replace values by the index of their bin, and label each bin by its centre."""
    stride = 1 + sum(len(part.shots) for part in records.parts) // 2_000_000
    values = np.concatenate([part.outcome[::stride] for part in records.parts])
    counts = np.concatenate([part.shots[::stride] for part in records.parts])
    if not counts.any():
        raise InputError("the scan holds no shots")
    low, high = np.quantile(values, [TAIL, 1 - TAIL], weights=counts, method="inverted_cdf")
    if high - low <= 1e-9 * bins * max(abs(low), abs(high)):
        raise InputError(f"nearly every outcome is {low:g}, so there is nothing to bin")
    edges = np.linspace(low, high, bins + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    records.outcomes = {labels.canonical(centre): i for i, centre in enumerate(centres)}
    for i, part in enumerate(records.parts):
        index = np.searchsorted(edges[1:-1], part.outcome, side="right").astype(np.int32)
        records.parts[i] = part._replace(outcome=index)
    return edges[1:-1]


def _key(part: Part) -> np.ndarray:
    """One sortable value for each θ; complex numbers sort as pairs."""
    return part.theta[:, 0] if part.theta.shape[1] == 1 else part.theta @ [1, 1j]


def _tabulate(records: Records, edges: np.ndarray | None) -> CalibrationData:
    outcomes, column = labels.in_order(list(records.outcomes))
    settings, layer = labels.in_order(list(records.settings) or [0])
    if edges is None:
        _require_repeats(records)
    points = np.unique(np.concatenate([np.unique(_key(part)) for part in records.parts]))
    check_table_size(len(points), len(settings), len(outcomes))
    counts = np.zeros((len(points), len(settings), len(outcomes)), np.int64)
    while records.parts:
        part = records.parts.pop()
        cells = np.searchsorted(points, _key(part)), layer[part.setting], column[part.outcome]
        np.add.at(counts, cells, part.shots)
    theta = np.column_stack([points.real, points.imag]) if np.iscomplexobj(points) else points
    if records.settings:
        return CalibrationData(theta, outcomes, counts, settings, bins=edges)
    return CalibrationData(theta, outcomes, counts[:, 0], bins=edges)


def _require_repeats(records: Records) -> None:
    size = len(records.outcomes)
    totals = sum(np.bincount(part.outcome, part.shots, size) for part in records.parts)
    shots, single = np.sum(totals), np.sum(totals <= 2)
    if size > 20 and single > 0.1 * shots and labels.values(list(records.outcomes)) is not None:
        raise InputError(
            f"its outcomes hardly repeat ({size} different ones in {shots:.0f} shots); "
            "for a real-valued outcome, use --bins N"
        )
