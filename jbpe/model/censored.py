"""The likelihood of readings behind a detector that clips or rounds: eq. (21).

The curves are the signal before the detector. The parts count as independent, and k of eq. (1)
takes up their correlation.
"""

from dataclasses import field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.core.arrays import (
    Axes,
    Points,
    Scalar,
    Tensor,
    namespace,
    pytree,
    shared_fields,
    special,
)
from jbpe.model import detector
from jbpe.model.detector import Detector, Intervals
from jbpe.model.error import Errors
from jbpe.model.likelihoods import Batch, Features, Slopes, StatedErrors, Student
from jbpe.model.spline import Marginal, product
from jbpe.model.student_noise import StudentNoise

# Normal scores at which the signal is cut into bins; finer than any step that matters.
BIN_SCORES = np.linspace(-5, 5, 61)
LEAST_KEPT = 0.4  # of the information: near the end of a code, however coarse the codes are
ON_RAIL = 2.0  # scales beyond it
LEAST_VARIANCE = 0.01  # of the noise's, that a reading is given where all of them are the same


@pytree("Censored")
class Censored(Student):
    detector: Detector = field(kw_only=True)

    def weighted(self, z: Features, errors: StatedErrors) -> tuple[Float[Tensor, "N n"], Tensor]:
        xp = namespace(self, z)
        effective_shots = self.effective_shots(errors, len(z))[:, None]
        scale = self.scale / xp.sqrt(xp.minimum(effective_shots, 1))[..., None]
        seen = Intervals(*(end[..., None] for end in self.detector.intervals(z)))
        log = detector.log_probability(seen, self.mean, scale, self.nu).sum(axis=1)
        return log * xp.maximum(effective_shots, 1), effective_shots[:, 0]

    def summed(self, batch: Batch, runs: int) -> Float[np.ndarray, "runs n_and_1"]:
        """Equal readings of a run are evaluated once."""
        if batch.errors is None and len(batch.z):
            rows, which = np.unique(np.c_[batch.run, batch.z], axis=0, return_inverse=True)
            repeats = np.bincount(which.ravel(), batch.repeats)
            batch = Batch(rows[:, 1:], rows[:, 0].astype(int), repeats, None)
        return super().summed(batch, runs)

    @cached_property
    def _bins(self) -> tuple[Float[Tensor, "K r n"], Float[Tensor, "K r n"]]:
        """What each part may report at each θ, and the probability of that. On the host."""
        limits, scores = self.detector, detector.student_score(BIN_SCORES, self.nu)
        # An edge is the lower end of what a signal there is reported as.
        at = limits.reported((self.mean + self.scale * scores[:, None, None]).swapaxes(1, 2))
        edges = (at - limits.step / 2).swapaxes(1, 2)
        below = special(np).ndtr(detector.normal_score((edges - self.mean) / self.scale, self.nu))
        middles = (edges[1:] + edges[:-1]) / 2
        ends = np.concatenate([edges[:1] - limits.step[:, None], middles, edges[-1:]])
        ends = ends.swapaxes(1, 2)
        values = limits.reported(ends + limits.step * 1e-3).swapaxes(1, 2)
        return values, np.diff(below, axis=0, prepend=0, append=1)

    def moments(self) -> Marginal:
        values, p = self._bins
        mean = (p * values).sum(axis=0)
        variance = (p * (values - mean) ** 2).sum(axis=0)
        return Marginal(mean, variance + LEAST_VARIANCE * self.scale**2)

    def reported(self) -> Student:
        mean, variance = self.moments()
        return replace(self._plain, mean=mean, scale=np.sqrt(variance))

    @property
    def _plain(self) -> Student:
        return Student(**shared_fields(self, Student))

    def expected(self, cells: Int[Tensor, " some"]) -> Float[Tensor, "some n"]:
        values, p = self._bins
        by_cell = []
        for cell in cells:
            seen = Intervals(
                *(end[..., None] for end in self.detector.intervals(values[..., cell]))
            )
            log = detector.log_probability(seen, self.mean, self.scale, self.nu)
            by_cell.append(np.tensordot(p[..., cell], log, 2))
        return np.array(by_cell)

    def fisher(self, slopes: Slopes) -> Float[Tensor, "n P P"]:
        """Of the mean alone: Σ μ'² ⟨1 - Var(signal | reading) / σ²⟩ / σ²."""
        values, p = self._bins
        seen = self.detector.intervals(values.swapaxes(1, 2).reshape(-1, values.shape[1]))
        seen = Intervals(*(end.reshape(len(p), -1, p.shape[1]).swapaxes(1, 2) for end in seen))
        passed = (p * detector.truncated(seen, self.mean, self.scale**2)[1]).sum(axis=0)
        moving = slopes(self.mean) * np.sqrt(passed) / self.scale
        return np.einsum("ajn,bjn->nab", moving, moving)

    @cached_property
    def _within_rails(self) -> Student:
        xp, limits = namespace(self), self.detector
        mean = xp.clip(self.mean, limits.low[:, None], limits.high[:, None])
        return replace(
            self._plain, mean=mean, scale=xp.maximum(self.scale, limits.step[:, None] / 2)
        )

    def information_gain(self, mass: Float[Tensor, " n"]) -> Scalar:
        return self._within_rails.information_gain(mass)

    def is_familiar(self, z: Features) -> Bool[Tensor, " N"]:
        return self._within_rails.is_familiar(z)

    def is_on_rails(self) -> Bool[Tensor, " n"]:
        low, high = self.detector.low[:, None], self.detector.high[:, None]
        return (np.maximum(low - self.mean, self.mean - high) > ON_RAIL * self.scale).all(axis=0)

    def intervals(self, z: Features) -> Intervals:
        return self.detector.intervals(z)


@pytree("Censoring")
class Censoring(StudentNoise):
    """Its curves' error counts as far as the detector passes it on."""

    detector: Detector = field(kw_only=True)
    # The share of readings on a rail or a code tells the signal only if the noise's size and shape
    # are known. This is the c of those.
    shape_error: Scalar = 0.0

    def _passed(self, curves: Marginal, points: Points) -> Marginal:
        xp = namespace(self, curves)
        limits = self.detector
        noise = self.log_variance(points).mean
        sigma = xp.exp(noise / 2)
        ndtr = special(namespace(self, curves)).ndtr
        inside = (
            xp.minimum(limits.high[:, None] - curves.mean, curves.mean - limits.low[:, None])
            / sigma
        )
        # Φ(inside + 1) is within 0.03 of the share of Fisher information that a rail leaves.
        by_shares = xp.maximum(ndtr(-inside), xp.minimum(limits.step[:, None] / sigma / 2, 1) ** 4)
        error = curves.variance + self.shape_error * by_shares * sigma**2
        return Marginal(curves.mean, error * ndtr(inside + 1))

    def at(self, curves: Marginal, points: Points) -> Censored:
        plain = super().at(self._passed(curves, points), points)
        return Censored(**shared_fields(plain, Student), detector=self.detector)

    def errors(self, curves: Marginal, axes: Axes) -> Errors:
        """A code keeps σ² / (σ² + step² / 12) of a reading's information, and c is V times that."""
        points = product(axes)
        mean, error = self._passed(curves, points)
        noise = namespace(self, curves).exp(self.log_variance(points).mean)
        kept = noise / (noise + self.detector.step[:, None] ** 2 / 12)
        return super().errors(Marginal(mean, error * kept.clip(LEAST_KEPT)), axes)
