"""Rows of known θ in the order of time, and what they observe of the drift's state."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jbpe.calibration.observation import ObservationMoments
from jbpe.calibration.readout.sample import row_errors
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings, Scan
from jbpe.model.drift import RELAXING, STATES, TIMED, TREND, VISIT, Loadings, StateBasis
from jbpe.model.kalman import Observations

MOSTLY = 0.9
ROWS_AT_ONCE = 2**15
BINS, UNPOOLED = 1024, 512  # the latest rows stay as they are, for the fast parts and the state
LEAST_INFORMATION = 1e-6  # of a bin's strongest direction; a weaker one is not observed


class History(NamedTuple):
    times: Float[np.ndarray, " N"]
    points: Float[np.ndarray, "N P"]
    point: Int[np.ndarray, " N"]  # equal for rows of one θ
    setting: Int[np.ndarray, " N"]
    values: Shaped[np.ndarray, "N J"]  # parts, features or frequencies
    weight: Float[np.ndarray, " N"]  # in shots

    def select(self, rows: slice | np.ndarray) -> "History":
        return History._make(column[rows] for column in self)

    @property
    def visit(self) -> Int[np.ndarray, " N"]:
        """Rows in turn at one θ are one visit."""
        return np.cumsum(np.diff(self.point, prepend=self.point[:1]) != 0)


def order_in_time(data: Readings) -> Int[np.ndarray, " N"] | slice:
    return np.argsort(data.stamps.values, kind="stable") if data.stamps else slice(None)


def has_visits(data: CalibrationData) -> bool:
    """Rows of one outcome each, with no times, are a table in long form, in any order."""
    if not data.visits or data.stamps:
        return bool(data.visits)
    outcomes = np.count_nonzero(data.visits.counts, axis=2)
    return bool(np.mean(outcomes[outcomes > 0] == 1) < MOSTLY)


def history_of_scan(data: Scan) -> History:
    """The values are the readings' parts, or frequencies. Without times, rows are the clock."""
    if isinstance(data, Readings):
        weight = np.ones(len(data.theta))
        setting = data.setting_of_row
        point = data.point_of_row
        if data.part_errors is not None:
            variance = row_errors(data.part_errors) ** 2
            weight = (np.bincount(setting, variance) / np.bincount(setting))[setting] / variance
        times = data.stamps.seconds if data.stamps else np.arange(len(point), dtype=float)
        rows = History(times, data.points[point], point, setting, data.parts, weight)
        return rows.select(order_in_time(data))
    visits = data.visits if has_visits(data) else None
    table = visits.counts if visits else data.table
    row, setting = np.nonzero(table.any(axis=2))
    point = visits.point[row] if visits else row
    shots = 1.0 * table[row, setting].sum(1)
    times = data.stamps.seconds[row] if data.stamps else 1.0 * row
    shares = table[row, setting] / shots[:, None]
    rows = History(times, data.points[point], point, setting, shares, shots)
    return rows.select(np.argsort(times, kind="stable"))


class Linearised(NamedTuple):
    """Each row says: score = information · d + noise, of covariance `information`."""

    score: Float[np.ndarray, "N L"]
    information: Float[np.ndarray, "N L L"]
    squares: Float[np.ndarray, " N"]  # of its white residual, at the given displacement

    def of_loading(self, loading: int, displacement: Float[np.ndarray, "N L"]) -> "Linearised":
        """With the other loadings held where they are."""
        others = displacement * (np.arange(displacement.shape[1]) != loading)
        score = (
            self.score[:, [loading]]
            - np.einsum("nl,nl->n", self.information[:, loading], others)[:, None]
        )
        return Linearised(score, self.information[:, loading, loading, None, None], self.squares)


def linearise(
    moments: ObservationMoments,
    loadings: Loadings,
    history: History,
    displacement: Float[np.ndarray, "N L"],
) -> Linearised:
    """About the given displacement. Glitches get no weight."""
    blocks = []
    for first in range(0, len(displacement), ROWS_AT_ONCE):
        block = slice(first, first + ROWS_AT_ONCE)
        rows = history.select(block)
        d = displacement[block]
        at = moments.moved(loadings, rows.setting, rows.points, d)
        vectors = np.concatenate([(rows.values - at.mean)[:, None], at.loadings], axis=1)
        white = moments.whiten(vectors, at) * np.sqrt(rows.weight)[:, None, None]
        gram = np.einsum("naj,nbj->nab", white, white)
        score = gram[:, 1:, 0] + np.einsum("nab,nb->na", gram[:, 1:, 1:], d)
        blocks.append((score, gram[:, 1:, 1:], gram[:, 0, 0]))
    score, information, squares = map(np.concatenate, zip(*blocks))
    usual = max(np.median(squares), 1)
    room = moments.outlier_sigmas * np.sqrt(usual / moments.dof.max())
    is_inlier = np.sqrt(squares) < np.sqrt(usual) + room
    return Linearised(
        score * is_inlier[:, None], information * is_inlier[:, None, None], squares * is_inlier
    )


def growing_bins(rows: int) -> Int[np.ndarray, " bins"]:
    """The first row of each bin. Bins grow with age, so that every time scale is seen."""
    if rows <= BINS:
        return np.arange(rows)
    ages = np.geomspace(UNPOOLED, rows, BINS - UNPOOLED + 1)
    return np.unique(rows - np.r_[1:UNPOOLED, np.rint(ages).astype(int)])


class BinnedRows(NamedTuple):
    observations: Observations  # L of them a bin
    observed: Bool[np.ndarray, " T"]
    time: float  # of the last bin


def observe(
    basis: StateBasis,
    history: History,
    rows: Linearised,
    starts: Int[np.ndarray, " bins"],
    since: float,
) -> BinnedRows:
    """Each bin as white observations of the state at its middle. `since` is the state's time."""
    loadings = rows.score.shape[1]
    sizes = np.diff(starts, append=len(history.times))

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts)

    elapsed = history.times - np.repeat(history.times[starts], sizes)
    middle = total(elapsed) / sizes
    width = np.sqrt(12 * (total(elapsed**2) / sizes - middle**2).clip(0))  # were the rows even
    middle += history.times[starts]
    arrives = np.r_[True, np.diff(history.point) != 0]
    visits = total(arrives.astype(int)) + ~arrives[starts]

    # A bin averages the parts that relax, and the draws of its visits.
    timed = np.empty((len(starts), TIMED))
    timed[:, :RELAXING] = np.sqrt(_variance_of_mean(width[:, None] / basis.correlation_times))
    timed[:, TREND] = basis.trend(middle)
    timed[:, VISIT] = visits**-0.5
    information = total(rows.information)
    _, first, index = np.unique(history.point, return_index=True, return_inverse=True)
    shapes = basis.shapes(history.points[first]).T
    of_shapes = np.stack(
        [total(rows.information * shape[index, None, None]) for shape in shapes], -1
    )
    design = np.concatenate([information[..., None] * timed[:, None, None], of_shapes], -1)

    strengths, directions = np.linalg.eigh(information)
    observed = strengths > LEAST_INFORMATION * strengths[:, -1:]
    whitening = directions.mT / np.sqrt(np.where(observed, strengths, np.inf))[..., None]

    # Time passes before the first of a bin's observations, and not between them.
    waits = abs(np.diff(middle, prepend=since))
    is_pooled = visits > 1
    is_new_visit = arrives[starts] | is_pooled | np.r_[False, is_pooled[:-1]]
    decays = np.ones((len(starts), loadings, loadings, STATES))
    decays[:, 0, :, :RELAXING] = np.exp(-waits[:, None, None] / basis.correlation_times)
    decays[:, 0, :, VISIT] = ~is_new_visit[:, None]
    observations = Observations(
        decays.reshape(-1, loadings * STATES),
        (whitening @ design.reshape(len(starts), loadings, -1)).reshape(-1, loadings * STATES),
        (whitening @ total(rows.score)[..., None]).ravel(),
    )
    return BinnedRows(observations, observed.ravel(), float(middle[-1]))


def _variance_of_mean(x: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Of a part that relaxes, over x correlation times: 2 (x - 1 + exp(-x)) / x²."""
    return np.where(x < 1e-4, 1 - x / 3, 2 * (x + np.expm1(-x)) / x.clip(1e-4) ** 2)


def padded(rows: Observations, size: int) -> Observations:
    """To a length that is compiled already."""
    more = ((0, size - len(rows.values)), (0, 0))
    return Observations(
        np.pad(rows.decays, more, constant_values=1),
        np.pad(rows.design, more),
        np.pad(rows.values, more[0]),
    )
