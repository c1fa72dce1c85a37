"""Runs whose shots are not all alike. Each stretch of like shots counts by its own mean."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jbpe.inference.run_means import MeanShots, RunMeans
from jbpe.model.drift import Forecast

VALUES_AT_ONCE = 2**20


class Stretches(NamedTuple):
    """Each run has G; those that it does not need hold no shots."""

    values: Float[np.ndarray, "runs G S J"]
    shots: Float[np.ndarray, "runs G S"]
    offset: Float[np.ndarray, "runs G P"]  # of θ from the run's, along the axes that are given
    lost_root: Float[np.ndarray, "runs G S U J"]  # a root of the covariance that lost parts add
    # The run's shots that share the calibration's error with a stretch, over the stretch's own.
    sharing: Float[np.ndarray, "runs G S"]


@dataclass(frozen=True, eq=False)
class StretchMeans(RunMeans):
    """The stretches of a run share its θ, but for their offsets, and its slow noise."""

    stretches: Stretches

    def take(self, rows: slice | Int[np.ndarray, " rows"]) -> "StretchMeans":
        runs, stretches = jax.tree.map(lambda column: column[rows], (self.runs, self.stretches))
        return replace(self, runs=runs, stretches=stretches)

    @property
    def width(self) -> int:
        return super().width * (1 + self.stretches.lost_root.shape[3])

    def _products(
        self,
        points: Float[np.ndarray, "#runs n P"],
        forecast: Forecast,
        error: float,
        *,
        tangents: bool,
    ) -> tuple[Float[np.ndarray, "runs n V V"], Float[np.ndarray, "runs n"]]:
        """Summed over the stretches, each with its lost parts integrated out."""
        gram = 0.0
        log_determinant = 0.0
        runs, count, settings = self.stretches.shots.shape
        step = 1 + VALUES_AT_ONCE // (runs * points.shape[1] * self.width)
        for first in range(0, count, step):
            some = Stretches(*(column[:, first : first + step] for column in self.stretches))
            size = some.shots.shape[1]
            each = Stretches(*(x.reshape(runs * size, *x.shape[2:]) for x in some))
            theta, mean = (
                x if len(x) == 1 else np.repeat(x, size, axis=0) for x in (points, forecast.mean)
            )
            theta = theta + each.offset[:, None] if each.offset.any() else theta
            for setting in range(settings):
                of_each, more = self._of_stretches(each, setting, theta, mean, error, tangents)
                gram = gram + of_each.reshape(runs, size, *of_each.shape[1:]).sum(axis=1)
                more = np.broadcast_to(more, of_each.shape[:2])
                log_determinant = log_determinant + more.reshape(runs, size, -1).sum(axis=1)
        return np.asarray(gram), np.asarray(log_determinant)

    def _of_stretches(
        self,
        stretches: Stretches,
        setting: int,
        theta: Float[np.ndarray, "#rows n P"],
        displacement: Float[np.ndarray, "#rows #n L"],
        error: float,
        tangents: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """What was lost is a standard normal along `lost_root`, and Woodbury integrates it out."""
        at = self.moments.moved(self.loadings, setting, theta, displacement, tangents=tangents)
        observed = stretches.values[:, setting, None]
        shots = stretches.shots[:, setting, None]
        lost_root = stretches.lost_root[:, setting, None]
        shared_error = error * stretches.sharing[:, setting, None]
        further = [at.tangents, lost_root] if tangents else [lost_root]
        gram, log_determinant = self._gram_of_mean(at, observed, shots, shared_error, further)
        if not lost_root.size:
            return gram, log_determinant
        rank = lost_root.shape[2]
        cross = gram[..., -rank:, :-rank]
        widened = gram[..., -rank:, -rank:] + np.eye(rank)
        gram = gram[..., :-rank, :-rank] - cross.mT @ np.linalg.solve(widened, cross)
        return gram, log_determinant + np.linalg.slogdet(widened)[1]

    @cached_property
    def _dof_and_nu(self) -> tuple[Float[np.ndarray, " runs"], Float[np.ndarray, " runs"]]:
        """A direction in which what was lost is far above the noise has not been measured."""
        shots, lost_root = self.stretches.shots, self.stretches.lost_root
        measured = 1.0 * ((shots > 0) @ self.moments.dof).sum(axis=1)
        if lost_root.size:
            middle = self.moments.grid.points.mean(axis=0, keepdims=True)
            for setting in range(shots.shape[2]):
                white = self.moments.whiten(
                    lost_root[:, :, setting], self.moments.at_rest(setting, middle)
                )
                powers = np.linalg.eigvalsh(white @ white.mT) * shots[:, :, setting, None]
                measured -= (powers / (1 + powers)).sum(axis=(1, 2))
        return measured, self.moments.nu_of_mean(shots.sum(axis=(1, 2)))

    @classmethod
    def of(cls, whole: RunMeans, stretches: Stretches) -> "StretchMeans":
        runs = MeanShots(whole.runs.values, stretches.shots.sum(axis=1), whole.runs.run_times)
        return cls(whole.moments, whole.drift, whole.changes, runs, stretches)
