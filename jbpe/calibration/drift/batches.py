"""One draw for each batch, such as a plate with its own gain: an analysis of variance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import fdtrc, ndtri, stdtrit

from jbpe.calibration.drift.history import History, Linearised
from jbpe.calibration.drift.loadings import orthonormal

FALSE_ALARM = 1e-3  # of a steady sensor being given batches
FEWEST_VISITS = 3  # in a usual batch
MOST_BATCHES = 10_000
MOST_LOADINGS = 2  # an offset and a gain, say
LEAST_DOF = 2  # Student's t for fewer is so wide as to say nothing
UPPER_TAIL = 0.975


class Batches(NamedTuple):
    batch: Int[np.ndarray, " N"]  # of each row
    mixes: Float[np.ndarray, "L C"]  # of the loadings on offer
    picks: list[int]  # the loadings that name them
    levels: Float[np.ndarray, "B L"]  # each batch's displacement

    @property
    def covariance(self) -> Float[np.ndarray, "L L"]:
        """Of a new batch about the mean of these, as wide at 95% as Student's t has it."""
        count = len(self.levels)
        widening = stdtrit(max(count - 1, LEAST_DOF), UPPER_TAIL) / ndtri(UPPER_TAIL)
        sample = self.levels.T @ self.levels / (count - 1)
        # Fewer batches than loadings would leave it singular.
        return (0.99 * sample + 0.01 * np.diag(np.diag(sample))) * (1 + 1 / count) * widening**2

    @property
    def log_odds_against_walk(self) -> float:
        """Of independent levels against a random walk, each of unknown size."""
        levels = self.levels[:, 0]
        ratio = (np.diff(levels) ** 2).sum() / ((levels - levels.mean()) ** 2).sum()
        return float((len(levels) - 1) * np.log(ratio) - np.log(len(levels))) / 2


def batch_of(history: History) -> Int[np.ndarray, " N"] | None:
    """A batch ends where a θ comes again. None if that gives no batches to speak of."""
    visit = history.visit
    point = history.point[np.flatnonzero(np.diff(visit, prepend=-1))]
    order = np.argsort(point, kind="stable")
    again = np.full(len(point), len(point))
    is_same = np.diff(point[order]) == 0
    again[order[:-1][is_same]] = order[1:][is_same]
    ends = np.minimum.accumulate(again[::-1])[::-1]
    starts = [0]
    while ends[starts[-1]] < len(point) and len(starts) <= MOST_BATCHES:
        starts.append(int(ends[starts[-1]]))
    if not 1 < len(starts) <= min(MOST_BATCHES, len(point) / FEWEST_VISITS):
        return None
    return np.searchsorted(starts, visit, "right") - 1


def _levels(
    history: History,
    batch: Int[np.ndarray, " N"],
    score: Float[np.ndarray, " N"],
    information: Float[np.ndarray, " N"],
) -> tuple[float, float, Float[np.ndarray, " B"]]:
    """Along one loading: the chance of Fisher's F between and within batches, F, and the levels."""
    visit = history.visit
    first = np.flatnonzero(np.diff(visit, prepend=-1))
    point, batch = history.point[first], batch[first]
    score = np.bincount(visit, score)
    information = np.bincount(visit, information) + 1e-300
    of_point = np.bincount(point, score) / (np.bincount(point, information) + 1e-300)
    score = score - information * of_point[point]
    weight = np.bincount(batch, information)
    levels = np.bincount(batch, score) / weight
    between = len(levels) - 1
    within = len(first) - len(np.unique(point)) - len(levels) + 1
    if within < 1:
        return 1.0, 0.0, levels
    left = ((score - information * levels[batch]) ** 2 / information).sum()
    ratio = float(weight @ levels**2 / between / (left / within + 1e-300))
    return (
        float(fdtrc(between, within, ratio)),
        ratio,
        levels * max(1 - 1 / (ratio + 1e-300), 0) ** 0.5,
    )


def find_batches(history: History, rows: Linearised) -> Batches | None:
    """The loadings along which whole batches are displaced, the clearest first."""
    if (batch := batch_of(history)) is None:
        return None
    gram, size = rows.information.mean(axis=0), rows.score.shape[1]
    batches = Batches(batch, np.zeros((0, size)), [], np.zeros((batch[-1] + 1, 0)))
    for _ in range(MOST_LOADINGS):
        mixes, score = orthonormal(gram, batches.mixes), without(batches, rows).score
        information = np.einsum("ac,ncd,ad->an", mixes, rows.information, mixes, optimize=True)
        tests = [_levels(history, batch, *each) for each in zip(mixes @ score.T, information)]
        pick = max(range(size), key=lambda loading: tests[loading][1])
        chance, _, levels = tests[pick]
        if chance > FALSE_ALARM / size:
            break
        mixes = np.r_[batches.mixes, mixes[None, pick]]
        batches = Batches(batch, mixes, [*batches.picks, pick], np.c_[batches.levels, levels])
    return batches if batches.picks else None


def without(batches: Batches, rows: Linearised) -> Linearised:
    """The rows, less their batches' displacements."""
    displacement = (batches.levels @ batches.mixes)[batches.batch]
    return rows._replace(score=rows.score - np.einsum("nab,nb->na", rows.information, displacement))
