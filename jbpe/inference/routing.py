"""The one path from parsed runs to a posterior: each run goes to a support that resolves it."""

from collections.abc import Callable, Mapping
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float

from jbpe.calibration.drift.words import BEFORE_END, assumption
from jbpe.calibration.observation import SurfaceMoments, observation_moments
from jbpe.calibration.table import Calibration
from jbpe.inference.batching import device_tables, log_prior
from jbpe.inference.drawn import DrawnSupport
from jbpe.inference.drifting import DriftStatistics
from jbpe.inference.goodness_of_fit import OfMeans
from jbpe.inference.gridded import GridSupport
from jbpe.inference.known import Given, ThetaPrior, known_from
from jbpe.inference.likelihood import Summed, Tables
from jbpe.inference.posterior import Posterior
from jbpe.inference.runs import Runs, Tallies
from jbpe.inference.support import MixedSupport, Support
from jbpe.model.likelihoods import Student

Route = Callable[[Runs, ThetaPrior], tuple[Support, Tallies]]

ON_GRID, MEANS_ON_GRID, DRAWN = range(3)  # the routes
NARROW = 0.6  # cells: the width below which a grid's moments and regions go wrong
NARROW_ON_A_LINE = 1.0  # there draws cost little
PROBED_CELLS = 199
SHOTS_TRIED = np.geomspace(1e-6, 1e12, 151)  # a reading with a large error is worth little

_sharpness: WeakKeyDictionary[Calibration, float] = WeakKeyDictionary()


def posterior_of(
    runs: Runs, batch: tuple[int, ...], prior: ThetaPrior, given: Given = None
) -> Posterior:
    fewest = fewest_for_draws(runs.calibration, prior, given)
    routes: dict[int, Route] = {
        ON_GRID: _on_grid,
        MEANS_ON_GRID: _means_on_grid,
        DRAWN: partial(_drawn, given=given, batch=batch),
    }
    on_grid = np.where(runs.is_split, MEANS_ON_GRID, ON_GRID)
    route = np.where(runs.effective_shots >= fewest, DRAWN, on_grid)
    taken, part_of_run = np.unique(route, return_inverse=True)
    support: Support
    if len(taken) == 0:  # an empty batch
        support, unseen = routes[ON_GRID if fewest else DRAWN](runs, prior)
    elif len(taken) == 1:
        support, unseen = routes[taken[0]](runs, prior)
    else:
        parts = []
        unseen = np.zeros_like(runs.shots)
        for index in taken:
            rows = np.flatnonzero(route == index)
            part, unseen[rows] = routes[index](runs.take(rows), prior)
            parts.append(part)
        support = MixedSupport(runs.calibration, tuple(parts), part_of_run)
    shots, unseen = (tallies.reshape(batch)[()] for tallies in (runs.shots, unseen))
    return Posterior(support, shots, unseen, _common_warnings=_warnings_of_times(runs))


def _warnings_of_times(runs: Runs) -> tuple[str, ...]:
    if not (drift := runs.calibration.drift):
        return ()
    if runs.times is None:
        return (assumption(drift),)
    last_time = runs.calibration.details.last_time
    end = min(np.inf if last_time is None else last_time, float(drift.time))
    return (BEFORE_END,) if (runs.times < end).any() else ()


def _has_slow_noise(calibration: Calibration) -> bool:
    """Whether all the shots of a run share a displacement, so that only their mean can count."""
    return bool(calibration.drift or calibration.jitter or calibration.change)


def _drawn(
    runs: Runs, prior: ThetaPrior, given: Given = None, batch: tuple[int, ...] = ()
) -> tuple[Support, Tallies]:
    means, unseen = runs.means()
    known = known_from(runs.calibration, prior, given, batch)
    return DrawnSupport.of(runs.calibration, means, known), unseen


def _tables(calibration: Calibration, prior: ThetaPrior) -> Tables:
    tables = device_tables(calibration)
    return tables if prior is None else tables._replace(log_prior=log_prior(calibration, prior))


def _on_grid(runs: Runs, prior: ThetaPrior) -> tuple[Support, Tallies]:
    if _has_slow_noise(calibration := runs.calibration):
        return _means_on_grid(runs, prior)
    statistics, goodness_of_fit, unseen = runs.on_grid()
    tables = _tables(calibration, prior)
    return GridSupport(calibration, tables, statistics, goodness_of_fit), unseen


def _means_on_grid(runs: Runs, prior: ThetaPrior) -> tuple[Support, Tallies]:
    means, unseen = runs.means()
    tables = _tables(runs.calibration, prior)
    tables = tables._replace(evidence=Summed(), error=None, dispersion=None)  # the means hold them
    return GridSupport(runs.calibration, tables, DriftStatistics(means), OfMeans(means)), unseen


def fewest_for_draws(calibration: Calibration, prior: ThetaPrior, given: Given) -> float:
    """The shots from which most posteriors fall between the points of the grid; 0 with no grid."""
    if given or not calibration.has_grid:
        return 0
    is_surface = (
        isinstance(observation_moments(calibration), SurfaceMoments)
        if calibration.fitted
        else False
    )
    uncertainty, readout = calibration.uncertainty, calibration.readout
    if (
        uncertainty is None
        or not calibration.scanned.all()
        or not (prior is None or callable(prior) or isinstance(prior, Mapping))
    ):
        return np.inf
    is_plain = not readout or all(type(density) is Student for density in readout.densities)
    if is_surface and (
        not is_plain or (calibration.parameters > 1 and _has_slow_noise(calibration))
    ):
        return 0  # each run would evaluate the surface or the detector on the whole grid
    if not is_plain:
        return np.inf
    if calibration not in _sharpness:
        # A curve in log θ is sharp at one end alone, and is exact off the grid.
        is_anywhere = calibration.parameters == 1 and is_surface
        precision = _precision_in_cells(calibration)
        is_sharp = (
            precision.max(axis=1) > NARROW_ON_A_LINE**-2
            if is_anywhere
            else np.median(precision, axis=1) > NARROW**-2
        )
        _sharpness[calibration] = SHOTS_TRIED[is_sharp].min(initial=np.inf)
    return _sharpness[calibration]


def _precision_in_cells(calibration: Calibration) -> Float[np.ndarray, "shots probes"]:
    """m F / (k + m c) along the sharpest axis, with the shots shared among the settings."""
    assert calibration.uncertainty
    overall, *_, dispersion = calibration.uncertainty
    cells = np.linspace(0, len(calibration.prior) - 1, PROBED_CELLS).astype(int)
    steps = np.array([widths.mean() for widths in calibration.grid.widths])
    fisher = np.einsum("snpp->snp", calibration.fisher[:, cells]) * steps**2
    m = SHOTS_TRIED[:, None, None, None] / len(fisher)
    c = overall[:, cells, None]
    k = 1.0 if dispersion is None else dispersion[:, cells, None]
    return (m * fisher / (k + m * c)).sum(axis=1).max(axis=2)
