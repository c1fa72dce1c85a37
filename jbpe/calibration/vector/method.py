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
from jbpe.calibration.lab_formula import LabFormula
from jbpe.calibration.options import Options
from jbpe.calibration.readout.sample import count_levels, fences, row_errors
from jbpe.calibration.signal import Signal, signal_of_fit
from jbpe.calibration.table import Fit
from jbpe.calibration.tabulation import on_grid, tabulate
from jbpe.calibration.vector import features, fields
from jbpe.calibration.vector.fields import Fitted, Rows
from jbpe.calibration.vector.formula import with_formula
from jbpe.calibration.vector.jitter import jitter_of
from jbpe.calibration.vector.kernel import basis_of, best_kernel, first_kernel
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan
from jbpe.errors import InputError, listing
from jbpe.grid import Frame, even_grid
from jbpe.model.bases import Nystrom
from jbpe.model.drift import SHAPES, Change, Levers
from jbpe.model.features import Expansion, FeatureMap, linear
from jbpe.model.field import FieldScan
from jbpe.model.model import Model
from jbpe.precision import in_float64

GRID_SIDE = 3
FEWEST_OF_TWO, GAUSSIAN, RESOLVED = 200, 20, 0.6  # points; ν; and degrees of freedom a point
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

    def kept(self, data: Scan, history: History, found: Fitted) -> Fitted:
        """With what a refit needs. That takes values in the order of the scan, not of time."""
        rows = self.rows
        if isinstance(data, Readings):
            order = (
                np.argsort(data.stamps.seconds, kind="stable")
                if data.stamps
                else np.arange(len(data.theta))
            )
            where = (
                data.parts.shape,
                order[self.source],
                rows.point,
                rows.weight / rows.shots[rows.point],
            )
        else:
            cells = history.point * len(data.seen) + history.setting
            every = np.arange(len(rows.points))
            where = (data.counts.shape, np.unique(cells[self.source]), every, np.ones(len(every)))
        scan = FieldScan(*where, rows.points, found.precision, found.factor)
        return replace(found, field=replace(found.field, scan=scan))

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
    shots = [1.0] * len(found)
    bounds = fences(data.parts) if isinstance(data, Readings) else None
    if len(periods) <= 2:
        return tabulate(model, data.measured_points, periods, shots, bounds)
    grid = even_grid(data.measured_points, (GRID_SIDE,) * len(periods), periods)
    tables = on_grid(model, grid, shots, bounds)[0]
    assert tables.uncertainty
    # The corners are all that this grid has, and say nothing of the range.
    uncertainty = tables.uncertainty._replace(
        unresolved=np.zeros((len(found), len(grid.volume)), bool)
    )
    return tables._replace(uncertainty=uncertainty)


def may_suit(data: Scan, options: Options) -> bool:
    """For two parameters, fields are quicker and can be far more precise. But they have no cells,
    and only they need so many points; the options switch mechanisms of the lattice."""
    return (
        isinstance(data, Readings)
        and data.points.shape[1] == 2
        and FEWEST_OF_TWO <= len(data.points) == len(data.theta)
        and data.form.size <= features.MOST_FEATURES
        and not count_levels(data.parts)
        and options == Options()
        and abs(np.corrcoef(data.points.T)[0, 1]) < 0.9
    )


def suited(tables: Fit) -> bool:
    """Whether the noise proved Gaussian, and the curves smooth at the scan's spacing."""
    fits: list[dict[str, float]] = (tables.details or {})["fits"]  # type: ignore[assignment]
    return not tables.jitter and all(
        own["tail_freedom"] > GAUSSIAN and own["degrees_of_freedom"] < RESOLVED * own["points"]
        for own in fits
    )


@in_float64
def fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    options: Options,
    lab: LabFormula | None,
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
    history, steady = history._replace(values=values, weight=weight), values

    def refit(steadied: Float[np.ndarray, "N J"]) -> Signal:
        nonlocal found, tables, steady
        steady = steadied
        found = [own.fit(options, steadied) for own in settings]
        return signal_of_fit(tables := _tables(data, frame, periods, found))

    # Without times, the order of a long table of scattered points says too little.
    if data.stamps and len(weight) >= FEWEST_ROWS and np.ptp(history.times):
        basis, signal = basis_for(history.times, frame), signal_of_fit(tables)
        details["one_sweep"] = one_sweep = screening.is_one_sweep(basis, history)
        names = [quantity.name for quantity in data.quantities]
        offer = on_offer(signal, tables.readout, getattr(data, "outcomes", ()), names)
        prior, rng = Prior(basis, len(weight), SHAPES, one_sweep), np.random.default_rng(seed)
        search = Search(history, signal, offer, prior, data.stamps.clock, rng)
        if options.drift and find_drift(search, refit):
            tables = tables._replace(drift=(drift := search.drift()))
            remarks.append(words.remark(drift))

    if not lab:
        found = [own.kept(data, history, each) for own, each in zip(settings, found)]
        assert tables.model
        tables = tables._replace(
            model=replace(tables.model, responses=tuple(own.field for own in found))
        )
    else:
        found, described, said = with_formula(
            lab,
            [
                own.rows._replace(values=steady[own.source, : own.rows.values.shape[1]])
                for own in settings
            ],
            found,
        )
        tables, details["formula"] = (
            _tables(data, frame, periods, found)._replace(drift=tables.drift),
            described,
        )
        remarks += said
    if isinstance(data, Readings) and options.scatter and (jitter := jitter_of(found)):
        variances = jitter[0] * frame.span**2
        found = [replace(own, field=own.field.with_noise(*jitter[1:])) for own in found]
        size, none = len(variances), np.zeros((len(variances), len(found), values.shape[1]))
        shifts = Change(
            Levers(np.eye(size), np.zeros(size), none), np.zeros(size), np.diag(variances)
        )
        tables = _tables(data, frame, periods, found)._replace(drift=tables.drift, jitter=shifts)
        sizes = (f"{q.name} by {x**0.5:.2g}{q.suffix}" for q, x in zip(data.quantities, variances))
        remarks.append(f"part of the noise is as if θ jittered: {listing(sizes)}")

    bad = [frame.to_theta(own.rows.points[each.bad]) for own, each in zip(settings, found)]
    if places := [" / ".join(f"{x:.6g}" for x in point) for point in np.concatenate(bad)]:
        remarks.append(
            "points that disagree with their neighbours were left out: "
            f"{listing(places, MOST_LISTED)}"
        )
    if len(data.points) > MOST_POINTS:
        remarks.append(
            f"the fit used {MOST_POINTS:,} of the points at each setting, picked at random"
        )
    details["bad_points"] = [each.tolist() for each in bad]
    details["usual_shots"] = [float(np.median(own.rows.shots)) for own in settings]
    details["fits"] = [_described(each, frame) for each in found]
    return tables._replace(details=details, remarks=tuple(remarks))


def _described(found: Fitted, frame: Frame) -> dict[str, object]:
    field = found.field
    return {
        "model": "field",
        "lengths": (field.kernel.lengths * frame.span).tolist(),
        "kernel_shape": float(field.kernel.shape),
        "points": len(found.points),
        "centres": len(field.centres),
        "curves": len(field.constant) // 3,
        "tail_freedom": float(field.freedom),
        "degrees_of_freedom": found.freedom,
    }
