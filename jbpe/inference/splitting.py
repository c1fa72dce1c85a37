"""Split runs into stretches: by each shot's known conditions, and by the parts that it has lost."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.calibration.table import Calibration
from jbpe.core.arrays import segment_sum
from jbpe.inference.run_means import RunMeans
from jbpe.inference.runs import OnGrid, Runs, Tallies, runs_of
from jbpe.inference.shots import Shots
from jbpe.inference.stretches import Stretches, StretchMeans

LEVELS = 1024  # across a parameter's range: shots that are given closer values count at their mean


@dataclass(frozen=True, eq=False)
class SplitRuns(Runs):
    rows: Shots  # with their lost parts filled in
    count: int  # of runs

    @cached_property
    def _whole(self) -> Runs:
        return runs_of(self.calibration, self.rows, self.count)

    @property
    def shots(self) -> Tallies:
        return self._whole.shots

    @property
    def effective_shots(self) -> Float[np.ndarray, " runs"]:
        return self._whole.effective_shots

    @property
    def times(self) -> Float[np.ndarray, " N"] | None:
        return self.rows.times

    @cached_property
    def _offset(self) -> Float[np.ndarray, "N P"]:
        none = np.zeros((len(self.rows.run), self.calibration.parameters))
        return none if self.rows.offset is None else self.rows.offset

    @cached_property
    def _is_lost(self) -> Bool[np.ndarray, "N D"]:
        none = np.zeros((len(self.rows.run), 1), bool)
        return none if self.rows.is_lost is None else self.rows.is_lost

    @property
    def is_split(self) -> Bool[np.ndarray, " runs"]:
        is_unlike = self._offset.any(axis=1) | self._is_lost.any(axis=1)
        return np.bincount(self.rows.run, is_unlike, self.count) > 0

    def take(self, rows: Int[np.ndarray, " rows"]) -> Runs:
        return replace(self, rows=self.rows.of_runs(rows), count=len(rows))

    def on_grid(self) -> OnGrid:
        """Only for runs that are not split."""
        return self._whole.on_grid()

    @cached_property
    def _stretches(self) -> tuple[Int[np.ndarray, " some"], Int[np.ndarray, " N"]]:
        """The first row of each stretch, and each row's place among its run's stretches."""
        levels = np.rint(LEVELS * self._offset / np.ptp(self.calibration.grid.points, axis=0))
        keys = np.c_[self.rows.run, levels, np.packbits(self._is_lost, axis=1)]
        _, first, stretch = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        run = self.rows.run[first]
        return first, (np.arange(len(run)) - np.searchsorted(run, run))[stretch]

    def means(self) -> tuple[RunMeans, Tallies]:
        if not self.is_split.any():
            return self._whole.means()
        size = int(self._stretches[1].max()) + 1
        stretch = self.rows.run * size + self._stretches[1]
        count = self.count * size
        rows = self.rows._replace(run=stretch).select(np.argsort(stretch, kind="stable"))
        each, unseen = runs_of(self.calibration, rows, count).means()
        sums = segment_sum(self._offset * self.rows.repeats[:, None], stretch, count)
        offset = sums / np.bincount(stretch, self.rows.repeats, count).clip(1)[:, None]
        values, shots, offset, unseen = (
            x.reshape(self.count, size, *x.shape[1:]) for x in (*each.runs[:2], offset, unseen)
        )
        lost_root = self._lost_root(shots, values.shape[3])
        sharing = self._sharing(shots, offset)
        stretches = Stretches(values, shots, offset, lost_root, sharing)
        return StretchMeans.of(self._whole.means()[0], stretches), unseen.sum(axis=1)

    def _lost_root(
        self, shots: Float[np.ndarray, "runs G S"], size: int
    ) -> Float[np.ndarray, "runs G S U J"]:
        """What the filled-in parts leave unknown of each stretch's mean features."""
        first, place = self._stretches
        readout = self.calibration.readout
        rank = min(int(self._is_lost.sum(axis=1).max()), size)
        lost_root = np.zeros((*shots.shape, rank, size))
        for row in first[self._is_lost[first].any(axis=1)]:
            assert readout and readout.factors
            is_lost, run = self._is_lost[row], self.rows.run[row]
            units = 1.0 * (np.flatnonzero(is_lost)[:, None] == np.arange(len(is_lost)))
            for setting in np.flatnonzero(shots[run, place[row]]):
                factors, features = readout.factors[setting], readout.densities[setting].features
                _, noise, shared = factors.filled(units[:0], is_lost)
                slopes = features(units) - features(0 * units[:1])
                of_noise = noise[:, None] * slopes / np.sqrt(shots[run, place[row], setting])
                _, widths, axes = np.linalg.svd(
                    np.r_[of_noise, shared.T @ slopes], full_matrices=False
                )
                root = (widths[:, None] * axes)[:rank]
                lost_root[run, place[row], setting, : len(root), : root.shape[1]] = root
        return lost_root

    def _sharing(
        self, shots: Float[np.ndarray, "runs G S"], offset: Float[np.ndarray, "runs G P"]
    ) -> Float[np.ndarray, "runs G S"]:
        """A fit of f degrees of freedom errs alike over f^(-1/P) of each parameter's range."""
        spans, size = np.ptp(self.calibration.grid.points, axis=0), offset.shape[2]
        cells = np.rint(offset / spans * self.calibration.degrees_of_freedom ** (1 / size))
        keys = np.c_[np.repeat(np.arange(self.count), offset.shape[1]), cells.reshape(-1, size)]
        cell = np.unique(keys, axis=0, return_inverse=True)[1]
        each = shots.reshape(len(cell), -1)
        totals = segment_sum(each, cell, int(cell.max()) + 1)[cell]
        return (totals / np.where(each > 0, each, np.inf)).reshape(shots.shape)


def filled_in(calibration: Calibration, shots: Shots) -> Shots:
    """Each lost part as the others predict it."""
    readout, is_lost = calibration.readout, shots.is_lost
    if is_lost is None or not len(rows := np.flatnonzero(is_lost.any(axis=1))):
        return shots._replace(is_lost=None)
    assert readout and readout.factors
    keys = np.c_[shots.setting, np.packbits(is_lost, axis=1)][rows]
    parts = 1.0 * shots.parts
    kind = np.unique(keys, axis=0, return_inverse=True)[1]
    for like in np.split(rows[np.argsort(kind)], np.cumsum(np.bincount(kind))[:-1]):
        factors = readout.factors[shots.setting[like[0]]]
        parts[like] = factors.filled(parts[like], is_lost[like[0]]).parts
    return shots._replace(parts=np.where(is_lost, parts.clip(readout.low, readout.high), parts))
