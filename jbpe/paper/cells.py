"""Readings as counted outcomes: the nearest of a few centres, among their learned features."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbpe.calibration.options import Options
from jbpe.calibration.readout.cells import MOST_CELLS, choose_centres
from jbpe.calibration.readout.learning import learn_features
from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.readout.sample import reading_bounds, samples
from jbpe.calibration.table import Calibration, Labels, assemble
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings
from jbpe.grid import Frame
from jbpe.model.features import FeatureMap, nearest
from jbpe.model.likelihoods import Cells
from jbpe.threads import one_blas_thread

PSEUDOCOUNT = 0.5  # Jeffreys'; a cell is bound to be empty at some θ


class Partition(NamedTuple):
    features: FeatureMap
    centres: Float[np.ndarray, "K r"]
    reach: float

    def cell(self, parts: Float[np.ndarray, "N D"]) -> Int[np.ndarray, " N"]:
        return nearest(self.centres, self.features(parts))

    def density(self, log_likelihood: Float[np.ndarray, "K n"]) -> Cells:
        return Cells(self.features, self.centres, log_likelihood, self.reach)


@one_blas_thread()
def partition(data: Readings, periods: tuple[float, ...], seed: int) -> Partition:
    frame = Frame.around(data.points, periods)
    whole = samples(data.without_settings(), frame.to_unit(data.points), frame.wraps, Options())[0]
    features, z, _ = learn_features(whole)
    size = min(z.shape[1], max(MOST_CELLS))
    return Partition(features.then(np.eye(z.shape[1], size)), *choose_centres(z[:, :size], seed))


def count_in_cells(
    data: Readings,
    periods: tuple[float, ...],
    seed: int,
    fit: Callable[[CalibrationData], Calibration],
) -> Calibration:
    """Calibrate readings by a method for counts."""
    cells = partition(data, periods, seed)
    counts = np.zeros((len(data.points), len(data.settings or [None]), len(cells.centres)), int)
    np.add.at(counts, (data.point_of_row, data.setting_of_row, cells.cell(data.parts)), 1)
    settings, outcomes = map(range, counts.shape[1:])
    counted = fit(CalibrationData(data.points, outcomes, counts, settings))
    tables = counted.log_likelihood
    readout = Readout(data.form, *reading_bounds(data.parts), tuple(map(cells.density, tables)))
    empty = assemble(counted.method, Labels.of(data), counted.grid, counted.prior, tables[:, :0])
    return replace(empty, readout=readout, details=counted.details, notes=counted.notes)
