"""Build the runs at an unknown θ from records. docs/files.md shows each layout."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jbpe.calibration.later_readings import require_divisors
from jbpe.calibration.readout.sample import row_errors
from jbpe.calibration.table import Calibration
from jbpe.data import labels
from jbpe.data.labels import Label
from jbpe.data.readings import Run
from jbpe.data.times import ROWS
from jbpe.errors import InputError, Unclear, naming
from jbpe.inference.conditions import divided, posterior_of_shots
from jbpe.inference.estimation import require_calibration
from jbpe.inference.known import ThetaPrior
from jbpe.inference.posterior import Posterior
from jbpe.inference.series import referenced
from jbpe.inference.shots import Shots
from jbpe.inference.stamps import on_clock, paced, stamped
from jbpe.inference.tallies import BinnedCounts, outcome_codes
from jbpe.io.advice import for_python
from jbpe.io.records import Part, Records
from jbpe.io.request import Columns, Request
from jbpe.io.sources import Source, opened
from jbpe.io.streams import read_records, stream_records
from jbpe.io.table import Table

LEADING_REFERENCES = 5000  # rows with a θ, that a stream may start with
Tally = Counter[Label]
BySetting = dict[Label | None, Tally]


class PriorKnowledge(NamedTuple):
    """Of θ, before the shots."""

    prior: ThetaPrior
    given: Mapping[str, float]


def read_shots(
    source: Source,
    calibration: Calibration,
    *,
    columns: Columns | None = None,
    wide: Sequence[str] | None = None,
    total: int | None = None,
    encoding: str | None = None,
    table: str | None = None,
    skip_missing: bool = False,
    missing_value: float | Sequence[float] = (),
    select: Mapping[str, object] | None = None,
) -> dict[Label | None, Run | Tally | BySetting]:
    """{run: shots}, where each `shots` is what `estimate` takes: a mapping of counts, or readings.

    The one run of a source without runs is None.

    Args:
        source: a path, or the object that holds the shots.
        calibration: which says what a shot looks like.
        columns: as in `read_calibration`.
        wide: likewise.
        total: likewise.
        encoding: likewise.
        table: likewise.
        skip_missing: likewise.
        missing_value: likewise.
        select: likewise.
    """
    require_calibration(calibration)
    request = Request(columns or {}, wide, total, encoding, table, skip_missing)
    request = replace(request, select=select or {}, missing_values=missing_value)
    request = for_shots(request, calibration)
    records, whole = for_python(partial(_read, source, calibration), source, request)
    settings = records.setting_names()
    order = np.argsort(whole.run, kind="stable")
    rows_by_run = np.split(
        order, np.searchsorted(whole.run[order], np.arange(1, len(records.runs)))
    )
    runs: dict[Label | None, Run | Tally | BySetting] = {}
    for run, part in zip(records.run_names(), map(whole.select, rows_by_run)):
        if calibration.readout and records.real:
            part = part.select(np.repeat(np.arange(len(part.shots)), part.shots))
            times, named = records.times(part.time), records.settings_of(part)
            # Times that the calibration has no use for may be on any clock.
            times = times if request.drifts else None
            beside = part.monitor, part.exposure, _given(records, part)
            has_gaps = not np.isfinite(part.outcome).all()
            runs[run] = Run(part.outcome, part.errors, named, times, *beside, has_gaps)
        else:
            tallies = _tallies(part, settings, list(records.outcomes), calibration)
            runs[run] = tallies if records.settings else tallies[None]
    return runs


def _tallies(
    part: Part, settings: list[Label | None], outcomes: Sequence[Label], calibration: Calibration
) -> BySetting:
    codes = part.outcome
    kind: type[Counter[Label]] = Counter
    if calibration.bins is not None:
        codes = np.searchsorted(calibration.bins, codes, side="right")
        outcomes, kind = calibration.outcomes, BinnedCounts
    cells, index = np.unique(part.setting.astype(int) * len(outcomes) + codes, return_inverse=True)
    tallies: BySetting = {}
    for cell, count in zip(cells, np.bincount(index, part.shots).astype(np.int64).tolist()):
        setting, code = divmod(cell, len(outcomes))
        tallies.setdefault(settings[setting], kind())[outcomes[code]] += count
    return tallies


def for_scan_of(request: Request, calibration: Calibration) -> Request:
    """Later data are read against the columns of the calibration's scan."""
    return replace(
        request,
        monitored=calibration.details.monitored,
        exposed=calibration.details.exposure is not None,
        parameters=calibration.quantities,
        scanned=calibration.details.columns,
    )


def for_shots(request: Request, calibration: Calibration) -> Request:
    known_settings, readout = labels.positions(calibration.settings or ()), calibration.readout

    def knows(outcome: Label) -> bool:
        if readout and readout.form.alphabet:
            text = str(outcome).strip()
            return len(text) == readout.form.size and set(text) <= set(readout.form.alphabet)
        return (
            labels.values([outcome]) is not None
            if readout
            else calibration.outcome_index(outcome) is not None
        )

    return replace(
        for_scan_of(request, calibration),
        knows_outcome=knows,
        knows_setting=lambda setting: labels.canonical(setting) in known_settings,
        outcomes=calibration.outcomes,
        fills_parts=bool(readout and readout.factors),
        drifts=calibration.drift is not None,
        form=readout.form if readout and not readout.form.alphabet else None,
    )


def _takes_values(calibration: Calibration) -> bool:
    return calibration.bins is not None or bool(
        calibration.readout and not calibration.readout.form.alphabet
    )


def _read(source: Source, calibration: Calibration, request: Request) -> tuple[Records, Part]:
    with opened(source, request) as table:
        records = read_records(table, request, real=_takes_values(calibration))
        return records, _checked(records, calibration)


def _checked(records: Records, calibration: Calibration) -> Part:
    whole = records.joined()
    if not whole.shots.any():
        raise InputError("it holds no shots")
    if not records.runs and (whole.theta != whole.theta[0]).any():
        raise Unclear(
            "it has several θ, like a scan; for one estimate at each, use --run-column theta",
            {"columns": {"run": records.columns["theta"][0].name}},
        )
    for outcome in records.outcomes:
        if str(outcome).lower() in ("total", "sum") and calibration.outcome_index(outcome) is None:
            raise InputError(f"remove the row {outcome!r}: it is a sum, not an outcome")
    if len(records.runs) > 1 and str(last := list(records.runs)[-1]).lower() in ("total", "sum"):
        raise InputError(f"remove the row {last!r}: it is a sum, not a run")
    for setting in records.setting_names():
        calibration.setting_index(setting)
    return whole


def estimate_runs(
    source: Source, calibration: Calibration, request: Request, known: PriorKnowledge
) -> Posterior:
    """A batch with one posterior for each run of the source."""
    records, whole = _read(source, calibration, for_shots(request, calibration))
    with naming("standard input" if source == "-" else source):
        whole = whole.select(np.argsort(whole.run, kind="stable"))
        return _estimate(calibration, records, whole, records.run_names(), request, known)


def estimate_windows(
    source: Source, calibration: Calibration, request: Request, known: PriorKnowledge, window: int
) -> Iterator[Posterior]:
    """Batches of windows, as soon as they fill. The request notes what is left over."""
    waiting, references, done, known_rows = [], [], 0, 0
    request = replace(for_shots(request, calibration), references=True)
    with opened(source, request) as table:
        for records, part, is_reference in _references_and_shots(table, request, calibration):
            if is_reference:
                references.append(part)
                continue
            if references:
                joined = Part.join(references)
                calibration = _referenced(calibration, records, joined)
                references, known_rows = [], known_rows + len(joined.shots)
            waiting.append(part)
            if (runs := sum(len(each.shots) for each in waiting) // window) == 0:
                continue
            whole = Part.join(waiting)
            full = whole.select(slice(runs * window))._replace(
                run=np.repeat(np.arange(runs), window)
            )
            yield _estimate(calibration, records, full, range(done, done + runs), request, known)
            waiting = [whole.select(slice(runs * window, None))]
            done = done + runs
        left = sum(len(each.shots) for each in waiting)
        if not done:
            raise InputError(f"its {left} shots do not fill one window of {window}")
    if known_rows:
        request.note(f"{known_rows} rows with a θ were references")
    if left:
        request.note(f"the last {left} shots fill no window, and were left out")


def _references_and_shots(
    table: Table, request: Request, calibration: Calibration
) -> Iterator[tuple[Records, Part, bool]]:
    """Each stretch of rows, and whether they are references. If no θ is blank, none is one."""
    held = list[Part]()
    rows = 0
    has_references = None
    for records, part in stream_records(table, request, real=_takes_values(calibration)):
        if records.runs:
            raise InputError("it has runs already; leave out --window, or pass --run-column ''")
        if (part.shots != 1).any():
            raise InputError("--window needs one shot a row, in the order in which they came")
        if part.time is None:
            records.clock = (ROWS, "", None)
            part = part._replace(time=paced(calibration, rows + np.arange(len(part.shots))).values)
        held, rows = [*held, part], rows + len(part.shots)
        if has_references is None and np.isnan(part.theta).any():
            has_references = True
        elif has_references is None and (rows > LEADING_REFERENCES or not part.theta.size):
            has_references = False
        if has_references is None:
            continue
        part, held = Part.join(held), []
        if not has_references and np.isnan(part.theta).any():
            raise InputError(
                f"a θ is blank, but the first {LEADING_REFERENCES} rows or more all have one; "
                "put references into `jbpe recalibrate`, or pass --theta-column ''"
            )
        known = ~np.isnan(part.theta).all(axis=1) & has_references
        edges = np.r_[0, 1 + np.flatnonzero(np.diff(known)), len(known)]
        for first, stop in pairwise(edges):
            yield records, part.select(slice(first, stop)), bool(known[first])
    if held:
        yield records, Part.join(held), False


def _values(records: Records, part: Part) -> np.ndarray:
    return (
        part.outcome if records.real else np.array([str(x) for x in records.outcomes])[part.outcome]
    )


def _referenced(calibration: Calibration, records: Records, part: Part) -> Calibration:
    times = records.times(part.time)
    assert times
    shots, settings = _values(records, part), records.settings_of(part)
    return referenced(
        calibration,
        part.theta,
        shots,
        settings,
        times=times,
        errors=part.errors,
        monitor=part.monitor,
        exposure=part.exposure,
    )


def _given(records: Records, part: Part) -> dict[str, np.ndarray]:
    """The columns that have a parameter's name."""
    return dict(zip(records.given, () if part.given is None else part.given.T))


def _estimate(
    calibration: Calibration,
    records: Records,
    part: Part,
    names: Sequence[Label | None],
    request: Request,
    known: PriorKnowledge,
) -> Posterior:
    """The part's rows are in the order of their runs."""
    indices = np.array([calibration.setting_index(name) for name in records.setting_names()])
    setting = indices[part.setting]
    require_divisors(calibration, part.monitor, part.exposure)
    errors = is_lost = None
    if readout := calibration.readout:
        values, form = _values(records, part), readout.form
        if request.skip_missing:
            parts, is_lost = form.parts_or_missing(values)
        else:
            parts = form.parts(values)
        if parts.shape[:-1] != part.shots.shape:
            raise InputError(
                f"each reading must have {form.size} parts, as in the scan; name them with "
                "--reading-column"
            )
        errors = None if part.errors is None else row_errors(part.errors)
        if errors is not None and getattr(readout.densities[0], "stated_error", None) is None:
            request.note("ignored its errors, since the calibration takes the noise from the scan")
        parts, errors = divided(calibration, parts, errors, part.monitor, part.exposure)
    elif calibration.bins is not None:
        parts = np.searchsorted(calibration.bins, part.outcome, side="right")[:, None]
    else:
        parts = outcome_codes(calibration, list(records.outcomes))[part.outcome, None]
    seconds = on_clock(calibration, records.times(part.time))
    shots = Shots(parts, part.run, setting, 1.0 * part.shots, errors, seconds, None, is_lost)
    by_shot = {name: x for name, x in _given(records, part).items() if name not in known.given}
    for name in by_shot:
        request.note(f"{name} is given by its column")
    posterior = posterior_of_shots(calibration, shots, (len(names),), *known, by_shot)
    times = None
    if part.time is not None:
        times = np.bincount(part.run, part.time) / np.bincount(part.run)
    posterior = stamped(posterior, records.times(times))
    return replace(posterior, _runs=tuple(names))
