"""Build a calibration scan from records. docs/files.md shows each layout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jbpe import limits
from jbpe.data import labels
from jbpe.data.counts import CalibrationData, check_table_size, distinct_values
from jbpe.data.quantity import Names, quantities
from jbpe.data.readings import Readings, Scan
from jbpe.data.theta_errors import theta_errors_of
from jbpe.errors import InputError, Unclear, number_between, whole_number, within_limit
from jbpe.io.advice import for_python
from jbpe.io.plausibility import check_far_values
from jbpe.io.records import Part, Records
from jbpe.io.request import Columns, Request
from jbpe.io.sources import Source, opened
from jbpe.io.streams import read_records
from jbpe.io.visits import visits_of

TAIL = 0.001  # the share of shots at each end that does not stretch the bins
FENCE = 3.0  # nor does one that is this many times the middle 90% beyond it
BINNED_ROWS = 2_000_000  # that set the edges
FEWEST_IN_TURN = 20  # points and counts, before outcomes that never share a θ are suspect


def read_calibration(
    source: Source,
    *,
    columns: Columns | None = None,
    wide: Sequence[str] | None = None,
    total: int | None = None,
    bins: int | None = None,
    encoding: str | None = None,
    table: str | None = None,
    round_theta: float | None = None,
    skip_missing: bool = False,
    missing_value: float | Sequence[float] = (),
    select: Mapping[str, object] | None = None,
    shared_theta_error: ArrayLike | None = None,
    name: Names = None,
    unit: Names = None,
) -> Scan:
    """A scan from a file, a data frame, or a mapping of arrays or count dictionaries.

    Args:
        source: a file or folder, or the object that holds the scan.
        columns: those with unusual names, such as {"theta": "detuning", "reading": ["I", "Q"]}.
        wide: the columns that each count one outcome.
        total: the shots behind each probability.
        bins: sorts a real-valued outcome into that many bins.
        encoding: of a text file, if it is not found by itself.
        table: picks one group, array or sheet.
        round_theta: the step to which a read-back θ is rounded.
        skip_missing: leaves out rows with a missing value, and logs how many.
        missing_value: what a logger writes where it has none, such as -999. Its rows are left out.
        select: one label of an axis or a column, such as {"qubit": "q1"}.
        shared_theta_error: as for `Readings`.
        name: of θ, in place of its column's.
        unit: of θ, likewise.

    >>> read_calibration({"theta": [0.0, 0.5], "shots": [[0, 0, 1], [1, 1, 0]]})
    2 points, θ from 0 to 0.5, 2 outcomes, 6 shots
    """
    request = Request(columns or {}, wide, total, encoding, table, skip_missing, round_theta)
    request = replace(request, select=select or {}, missing_values=missing_value)
    data = for_python(lambda each: read_scan(source, each, bins, name, unit), source, request)
    return with_shared_error(data, shared_theta_error)


def with_shared_error(data: Scan, error: ArrayLike | None) -> Scan:
    """No column can state an error of θ that all rows share."""
    if error is not None:
        visits, known = getattr(data, "visits", None), data.theta_errors
        shape = (len(visits.point if visits else data.theta), *data.theta.shape[1:])
        data.theta_errors = theta_errors_of(known.own if known else None, error, shape)
    return data


def read_scan(
    source: Source,
    request: Request,
    bins: int | None,
    name: Names = None,
    unit: Names = None,
) -> Scan:
    step = request.round_theta
    if bins is not None:
        bins = whole_number("bins", bins, least=2)
        check_table_size(bins)
    with opened(source, request) as table:
        records = read_records(table, request, real=bins is not None)
        if step is not None and number_between("--round-theta", step, 0):
            records.parts = [
                part._replace(theta=step * np.rint(part.theta / step)) for part in records.parts
            ]
        data: Scan
        if bins is not None:
            data = _tabulate(records, _bin(records, bins))
        elif records.real or _hardly_repeat(records):
            request.note("taken as measured values")
            data = _readings(records, request)
        else:
            data = _tabulate(records, None)
            if step is None:
                _require_shared_theta(data)
        check_far_values(data, request)
    known = quantities(len(records.titles), *map(list, zip(*records.titles)))
    if len(request.parameters) == len(known):  # a reference, which is in the scan's units by now
        known = tuple(request.parameters)
    data.quantities = quantities(len(known), name, unit, known)
    columns = records.columns
    if isinstance(data, Readings) and "outcome" in columns:
        columns["reading"] = columns.pop("outcome")
    data.source_columns = {} if request.scanned else columns
    return data


def _bin(records: Records, bins: int) -> np.ndarray:
    """Replace values by the index of their bin, and label each bin by its centre."""
    if records.parts[0].monitor is not None:
        raise InputError("--bins counts the values as they are; leave it out to use a monitor")
    if records.parts[0].outcome.ndim > 1 or records.parts[0].outcome.dtype.kind == "c":
        raise InputError(
            "--bins needs one real value a shot; leave it out for readings of several parts"
        )
    stride = 1 + sum(len(part.shots) for part in records.parts) // BINNED_ROWS
    values = np.concatenate([part.outcome[::stride] for part in records.parts])
    counts = np.concatenate([part.shots[::stride] for part in records.parts])
    if not counts.any():
        raise InputError("the scan holds no shots")
    levels = [TAIL, 0.05, 0.95, 1 - TAIL]
    low, lower, upper, high = np.quantile(values, levels, weights=counts, method="inverted_cdf")
    if upper > lower and high - low > (1 + 2 * FENCE) * (upper - lower):
        low = max(low, 1.5 * lower - upper / 2)
        high = min(high, 1.5 * upper - lower / 2)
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
    """One sortable value for each θ; complex numbers sort as pairs, and records field by field."""
    if (count := part.theta.shape[1]) > 2:
        return np.ascontiguousarray(part.theta).view(",".join(["f8"] * count))[:, 0]
    return part.theta[:, 0] if count == 1 else part.theta @ [1, 1j]


def _tabulate(records: Records, edges: np.ndarray | None) -> CalibrationData:
    outcomes, column = labels.in_order(list(records.outcomes))
    settings, layer = labels.in_order(list(records.settings) or [0])
    places = [distinct_values(_key(part)) for part in records.parts]
    points = np.unique(np.concatenate([part_keys for part_keys, _ in places]))
    check_table_size(len(points), len(settings), len(outcomes))
    visits = visits_of(records, len(settings) * len(outcomes))
    if visits:
        points = _key(records.parts[0])[visits.first]
    counts = np.zeros((len(points), len(settings), len(outcomes)), np.int64)
    errors = np.zeros((len(points), records.parts[0].theta.shape[1]))
    while records.parts:
        part = records.parts.pop()
        keys, index = (np.arange(len(points)), visits.of_row) if visits else places.pop()
        rows = keys if visits else np.searchsorted(points, keys)
        if part.theta_errors is not None:
            np.maximum.at(errors, rows.take(index), part.theta_errors)
        cells = (rows * counts[0].size).take(index) + column.take(part.outcome)
        if records.settings:
            cells += (layer * len(outcomes)).take(part.setting)
        np.add.at(counts.ravel(), cells, part.shots)
    theta = np.column_stack([points.real, points.imag]) if np.iscomplexobj(points) else points
    theta = points.view(float).reshape(len(points), -1) if points.dtype.names else theta
    times = records.times(visits and visits.times)
    table, named = (counts, settings) if records.settings else (counts[:, 0], None)
    return CalibrationData(
        theta, outcomes, table, named, bins=edges, times=times, theta_errors=errors
    )


def _hardly_repeat(records: Records) -> bool:
    if (values := labels.values(list(records.outcomes))) is None:
        return False
    totals = np.zeros(len(values))
    for part in records.parts:
        totals += np.bincount(part.outcome, part.shots, len(values))
        if (totals > 2).all() and totals.sum() > 2 * len(values):  # more rows cannot change that
            break
    return Records.are_measured(values, totals)


def _readings(records: Records, request: Request) -> Readings:
    whole = records.joined()
    within_limit("readings", whole.shots.sum(), limits.ROWS, "or use --bins N")
    is_broadcast = not whole.shots.strides[0]  # its first entry then stands for all
    is_single = ((whole.shots[:1] if is_broadcast else whole.shots) == 1).all()
    rows = slice(None) if is_single else np.repeat(np.arange(len(whole.shots)), whole.shots)
    values = (
        whole.outcome if records.real else np.array(list(records.outcomes), float)[whole.outcome]
    )
    errors = None if whole.errors is None else whole.errors[rows]
    settings = (
        np.array([str(s) for s in records.settings])[whole.setting[rows]]
        if records.settings
        else None
    )
    beside = whole.time, whole.monitor, whole.exposure, whole.theta_errors
    times, monitor, exposure, theta_errors = (None if x is None else x[rows] for x in beside)
    if has_gaps := request.skip_missing and not np.isfinite(values).all():
        count = (~np.isfinite(values)).reshape(len(values), -1).any(axis=1).sum()
        request.warn(f"{count} readings have lost some parts, and count by the rest")
    return Readings(
        whole.theta[rows],
        values[rows],
        errors,
        settings,
        times=records.times(times),
        monitor=monitor,
        exposure=exposure,
        theta_errors=theta_errors,
        skip_missing=has_gaps,
    )


def _require_shared_theta(data: CalibrationData) -> None:
    """Outcomes counted in turn, each with θ as it was read back, would all look certain."""
    counts = data.table.sum(axis=1)
    alone = (counts > 0).sum(axis=1) == 1
    leading = counts.argmax(axis=1)
    if data.theta.ndim > 1 or min(len(counts), np.median(counts.sum(axis=1))) < FEWEST_IN_TURN:
        return
    if alone.mean() > 0.8 and np.mean(np.diff(leading) != 0) > 0.5:
        step = np.median(np.diff(data.theta[leading == np.bincount(leading).argmax()]))
        raise Unclear(
            "each θ has only one outcome, as if θ were read back anew for each; join them with "
            f"--round-theta {step:.2g}, or pass --round-theta 0 to keep them apart",
            {"round_theta": float(f"{step:.2g}")},
        )
