"""Which θ can a calibrated sensor not tell apart? Estimate the shots that it expects at each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.table import Calibration
from jbpe.evaluation.sensitivities import probed
from jbpe.inference import regions
from jbpe.inference.batching import device_tables
from jbpe.inference.diagnostics import LEAST_PEAK, LEVEL, on_ridge
from jbpe.inference.drawn import DrawnSupport
from jbpe.inference.goodness_of_fit import Untested
from jbpe.inference.gridded import GridSupport
from jbpe.inference.known import Known
from jbpe.inference.likelihood import Summed

SHOTS = 1000  # at each setting
PROBES = {1: 200, 2: 12}  # along an axis


class Probes(NamedTuple):
    shots: int
    theta: Float[np.ndarray, "probes P"]
    ambiguous: Bool[np.ndarray, " probes"]  # the 95% region has several pieces, or is a ridge
    intervals: list[list[tuple[float, float]]]  # that region, for one parameter


def probe(calibration: Calibration) -> Probes:
    if not calibration.has_grid:
        shots = SHOTS if not calibration.readout else 1
        theta, means = probed(calibration, shots, PROBES[1])
        drawn = DrawnSupport.of(calibration, means, Known())
        return Probes(shots * len(calibration.seen), theta, drawn.ambiguous, [])
    grid, count = calibration.grid, PROBES[calibration.parameters]
    along = [np.unique(((np.arange(count) + 0.5) / count * n).astype(int)) for n in grid.shape]
    cells = np.ravel_multi_index(np.ix_(*along), grid.shape).ravel()
    support = _expected(calibration, cells)
    each = np.full(len(calibration.seen), SHOTS)
    masses, masks = support.probability, support.region(LEVEL)
    pieces = [(regions.piece_masses(grid, *pair) > LEAST_PEAK).sum() for pair in zip(masks, masses)]
    ambiguous = np.array(pieces) > 1
    shots = SHOTS * len(calibration.seen)
    if calibration.parameters == 1:
        return Probes(shots, grid.points[cells], ambiguous, support.projections(LEVEL)[0])
    ridges = [on_ridge(calibration, each, int(cell)) for cell in cells]
    return Probes(shots, grid.points[cells], ambiguous | ridges, [])


def _expected(calibration: Calibration, cells: np.ndarray) -> GridSupport:
    log = np.stack([table.expected(cells) for table in calibration.tables], axis=1)
    statistics = SHOTS * np.dstack([log, np.ones(log.shape[:2])])
    tables = device_tables(calibration)._replace(evidence=Summed())
    return GridSupport(calibration, tables, statistics, Untested())


def ranges(probes: Probes) -> list[dict[str, list[float]]]:
    """Each stretch of θ that has a twin, and the span over which its twins lie."""
    alike = []
    for start, stop in regions.runs(probes.ambiguous) if probes.intervals else ():
        theta = probes.theta[start:stop, 0]
        twins = [
            pair
            for x, intervals in zip(theta, probes.intervals[start:stop])
            for pair in sorted(intervals, key=lambda p: max(p[0] - x, x - p[1]))[1:]
        ]
        if twins:
            alike.append({"range": theta[[0, -1]].tolist(), "like": [np.min(twins), np.max(twins)]})
    return alike
