"""From a scan to a model of fields. Its tables lie on a grid that only marks the range."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.drift import screening, words
from jbpe.calibration.drift.history import History
from jbpe.calibration.drift.learning import FEWEST_ROWS, Search, basis_for, find_drift
from jbpe.calibration.drift.levers import on_offer
from jbpe.calibration.drift.spectra import Prior
from jbpe.calibration.options import Options
from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.readout.sample import count_levels, fences, row_errors
from jbpe.calibration.signal import Signal, signal_of_tables
from jbpe.calibration.table import Fit, Uncertainty
from jbpe.calibration.vector import features, fields
from jbpe.calibration.vector.fields import Fitted, Rows
from jbpe.calibration.vector.jitter import jitter_of
from jbpe.calibration.vector.kernel import basis_of, best_kernel, first_kernel
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan
from jbpe.errors import InputError, listing
from jbpe.grid import Frame, even_grid
from jbpe.model.drift import SHAPES, Change, Levers
from jbpe.model.features import Expansion, FeatureMap, linear
from jbpe.model.field import Nystrom
from jbpe.model.model import Model
from jbpe.precision import in_float64

GRID_SIDE = 3
MOST_POINTS = 25_000  # the centres limit the fit long before, and each point costs 30 kB
FIRST_STEPS, LATER_STEPS = 14, 8  # of the search for the kernel
POINTS_A_TERM = 2  # of a quadratic in the parameters: the least from which curves can be judged
COPY = 1e-4  # of a parameter's variance, that the others leave unexplained
MOST_LISTED = 5  # bad points


class Setting(NamedTuple):
    source: Int[np.ndarray, " N"]  # the rows' places in the history
    rows: Rows
    basis: Nystrom
    features: FeatureMap | None
    stated_error: float | None = None

    def fit(self, options: Options, values: Float[np.ndarray, "all J"] | None = None) -> Fitted:
        rows = self.rows
        if values is not None:
            rows = rows._replace(values=values[self.source, : rows.values.shape[1]])
        if self.features is None:
            return fields.of_counts(rows, self.basis, options)
        found = fields.of_readings(rows, self.basis, self.features, options)
        return replace(found, field=replace(found.field, stated_error=self.stated_error))


def require_independent(data: Scan) -> None:
    points, names = data.measured_points, [quantity.name for quantity in data.quantities]
    if len(points) < (least := POINTS_A_TERM * (len(names) + 1) * (len(names) + 2) // 2):
        raise InputError(
            f"{len(names)} parameters need at least {least} points; the scan has {len(points)}"
        )
    x = (points - points.mean(axis=0)) / points.std(axis=0)
    for index in range(1, len(names)):
        mix = np.linalg.lstsq(x[:, :index], x[:, index])[0]
        if np.var(x[:, index] - x[:, :index] @ mix) < COPY:
            others = listing(name for name, part in zip(names, mix) if abs(part) > COPY**0.5)
            raise InputError(
                f"{names[index]} only copies {others}, so the scan cannot tell them apart; leave "
                "it out, or vary it by itself"
            )


def _history(data: Scan) -> History:
    """In the order of time. The values are the readings' parts, or frequencies."""
    if isinstance(data, Readings):
        row, own, point = np.arange(len(data.theta)), data.setting_of_row, data.point_of_row
        values, weight = data.parts, np.ones(len(row))
        if data.part_errors is not None:
            weight = row_errors(data.part_errors) ** -2.0
    else:
        table = data.visits.counts if data.visits else data.table
        row, own = np.nonzero(table.any(axis=2))
        point, weight = data.visits.point[row] if data.visits else row, 1.0 * table[row, own].sum(1)
        values = table[row, own] / weight[:, None]
    times = data.stamps.seconds[row] if data.stamps else 1.0 * row
    whole = History(times, data.points[point], point, own, values, weight)
    return whole.select(np.argsort(times, kind="stable"))


def _setting(data: Scan, history: History, index: int, frame: Frame, seed: int) -> Setting:
    rng, source = np.random.default_rng(seed), np.flatnonzero(history.setting == index)
    used = rng.permutation(np.unique(history.point[source]))[:MOST_POINTS]
    source = source[np.isin(history.point[source], used)]
    used, point = np.unique(history.point[source], return_inverse=True)
    rows = Rows(
        frame.to_unit(data.points[used]), point, history.values[source], history.weight[source]
    )
    expansion, stated = Expansion(), None
    if isinstance(data, Readings):
        expansion = Expansion(levels if (levels := count_levels(rows.values)) > 2 else 0)
        stated = float(np.mean(1 / rows.weight) ** 0.5)
        rows = rows._replace(values=expansion(rows.values), weight=rows.weight * stated**2)
    centre, spread = rows.values.mean(axis=0), rows.values.std(axis=0)
    scaled = (rows.values - centre) / np.where(spread > 1e-12 * abs(centre), spread, np.inf)
    leading = rows._replace(
        values=scaled @ features.principal(scaled)[1][:, : features.MOST_FEATURES]
    )
    kernel, ratio = best_kernel(leading.problem(), first_kernel(frame.wraps), FIRST_STEPS, rng)
    basis = basis_of(kernel, rows.points, ratio, rng)
    if isinstance(data, CalibrationData):
        return Setting(source, rows, basis, None)
    matrix = features.whitening(rows._replace(values=scaled), basis)
    rows = rows._replace(values=scaled @ matrix)
    kernel, ratio = best_kernel(rows.problem(), kernel, LATER_STEPS, rng)
    mapping = linear(
        expansion, centre, matrix / np.where(spread > 1e-12 * abs(centre), spread, np.inf)[:, None]
    )
    stated = None if data.errors is None else stated
    return Setting(source, rows, basis_of(kernel, rows.points, ratio, rng), mapping, stated)


def _tables(data: Scan, frame: Frame, periods: tuple[float, ...], found: list[Fitted]) -> Fit:
    form = getattr(data, "form", None)
    outcomes = None if form else np.arange(data.counts.shape[-1])  # type: ignore[union-attr]
    model = Model(*frame, tuple(own.field for own in found), outcomes, form)
    grid = even_grid(data.measured_points, (GRID_SIDE,) * len(periods), periods)
    points, overall = frame.to_unit(grid.points), []
    for own in found:
        mean, noise, error = own.field(points)
        overall.append(
            error.sum(axis=1) / (noise.sum(axis=1) if form else 1 - (mean**2).sum(1).clip(max=0.99))
        )
    densities, c = tuple(own.field.at(points) for own in found), np.array(overall)
    if isinstance(data, Readings):
        nothing = np.zeros((len(c), 0, len(points)))
        readout = Readout(data.form, *fences(data.parts), densities)  # type: ignore[arg-type]
        uncertainty = Uncertainty(c, nothing, c < 0, np.ones(c.shape))
        return Fit(grid, grid.volume, nothing, None, uncertainty, readout=readout, model=model)
    table = np.exp([each.log_probability for each in densities]) * data.seen[..., None]  # type: ignore[union-attr]
    return Fit(
        grid, grid.volume, table, None, Uncertainty(c, c[:, None] + 0 * table, c < 0), model=model
    )


def _signal(tables: Fit) -> Signal:
    assert tables.uncertainty
    return signal_of_tables(
        tables.grid, tables.likelihood, tables.readout, tables.uncertainty, tables.model
    )


@in_float64
def fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    options: Options,
    formula: object,
    guess: object,
) -> Fit:
    require_independent(data)
    frame, history = Frame.around(data.measured_points, periods), _history(data)
    settings = [_setting(data, history, s, frame, seed) for s in range(len(data.settings or [0]))]
    found = [own.fit(options) for own in settings]
    tables, details, remarks = _tables(data, frame, periods, found), dict[str, object](), []

    values, weight = (
        np.zeros((len(history.times), max(s.rows.values.shape[1] for s in settings))),
        0 * history.weight,
    )
    for own, each in zip(settings, found):
        values[own.source, : own.rows.values.shape[1]] = own.rows.values
        weight[own.source] = own.rows.weight * ~each.bad[own.rows.point]
    history = history._replace(values=values, weight=weight)

    def refit(steadied: Float[np.ndarray, "N J"]) -> Signal:
        nonlocal found, tables
        found = [own.fit(options, steadied) for own in settings]
        return _signal(tables := _tables(data, frame, periods, found))

    # Without times, the order of a long table of scattered points says too little.
    if data.stamps and len(weight) >= FEWEST_ROWS and np.ptp(history.times):
        basis, signal = basis_for(history.times, frame), _signal(tables)
        details["one_sweep"] = one_sweep = screening.is_one_sweep(basis, history)
        names = [quantity.name for quantity in data.quantities]
        offer = on_offer(signal, tables.readout, getattr(data, "outcomes", ()), names)
        prior, rng = Prior(basis, len(weight), SHAPES, one_sweep), np.random.default_rng(seed)
        search = Search(history, signal, offer, prior, data.stamps.clock, rng)
        if options.drift and find_drift(search, refit):
            tables = tables._replace(drift=(drift := search.drift()))
            remarks.append(words.remark(drift))

    if isinstance(data, Readings) and options.scatter and (jitter := jitter_of(found)):
        drift, variances = tables.drift, jitter[0] * frame.span**2
        found = [replace(own, field=own.field.with_noise(*jitter[1:])) for own in found]
        size, none = len(variances), np.zeros((len(variances), len(found), values.shape[1]))
        shifts = Change(
            Levers(np.eye(size), np.zeros(size), none), np.zeros(size), np.diag(variances)
        )
        tables = _tables(data, frame, periods, found)._replace(drift=drift, jitter=shifts)
        sizes = (f"{q.name} by {x**0.5:.2g}{q.suffix}" for q, x in zip(data.quantities, variances))
        remarks.append(f"part of the noise is as if θ jittered: {listing(sizes)}")

    bad = [frame.to_theta(own.rows.points[each.bad]) for own, each in zip(settings, found)]
    if places := [" / ".join(f"{x:.6g}" for x in point) for point in np.concatenate(bad)]:
        remarks.append(
            f"points that disagree with their neighbours were left out: {listing(places, MOST_LISTED)}"
        )
    if len(data.points) > MOST_POINTS:
        remarks.append(
            f"the fit used {MOST_POINTS:,} of the points at each setting, picked at random"
        )
    details["bad_points"] = [each.tolist() for each in bad]
    details["fits"] = [_described(each, frame) for each in found]
    return tables._replace(details=details, remarks=tuple(remarks))


def _described(found: Fitted, frame: Frame) -> dict[str, object]:
    field = found.field
    return {
        "model": "field",
        "lengths": (field.kernel.lengths * frame.span).tolist(),
        "kernel_shape": float(field.kernel.shape),
        "centres": len(field.centres),
        "curves": len(field.constant) // 3,
        "tail_freedom": float(field.freedom),
        "degrees_of_freedom": found.freedom,
    }
