"""The likelihood of one shot at each of n values of θ: eq. (19) and (20).

A model gives one of these at any θ. At the points of a grid, it is the calibration's table.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jbpe.core.arrays import (
    Scalar,
    Tensor,
    invert,
    namespace,
    normalised,
    pytree,
    saved_as,
    segment_sum,
)
from jbpe.core.tails import student_loss
from jbpe.model.detector import Intervals
from jbpe.model.features import FeatureMap, nearest
from jbpe.model.letters import LetterShares
from jbpe.model.spline import Marginal

Features = Float[Tensor, "N r"]
StatedErrors = Float[Tensor, " N"] | None
Excess = tuple[Float[Tensor, " N"], Float[Tensor, " N"]]  # of a loss, and its usual variance
Slopes = Callable[[Float[Tensor, "J n"]], Float[Tensor, "P J n"]]  # of a table, along its grid
CACHED_VALUES = 2**15  # readings x grid points: what stays in a CPU's cache
MOST_CORRELATED = 8  # features; each pair of them costs a curve
SHARPEST = 4.0  # times the precision of the scan's usual reading, that one reading is given
LANDMARKS = 128  # along the path of the means, by which a reading is found familiar


class Batch(NamedTuple):
    """The features of later readings at one setting, in the order of their runs."""

    z: Features
    run: Int[Tensor, " N"]
    repeats: Float[Tensor, " N"]
    errors: StatedErrors

    def select(self, rows: slice | np.ndarray) -> "Batch":
        errors = None if self.errors is None else self.errors[rows]
        return Batch(self.z[rows], self.run[rows], self.repeats[rows], errors)


class ShotLikelihood(ABC):
    """What counts and readings have alike. Past this, nothing need ask which it has."""

    @abstractmethod
    def moments(self) -> Marginal:
        """The mean and variance of one shot: of each outcome's indicator, or of each feature."""

    @abstractmethod
    def fisher(self, slopes: Slopes) -> Float[Tensor, "n P P"]: ...

    @abstractmethod
    def expected(self, cells: Int[Tensor, " some"]) -> Float[Tensor, "some n"]:
        """The mean log-likelihood of a shot that is drawn at each of these cells."""

    @abstractmethod
    def squared_distances(self, step: int) -> Float[Tensor, " pairs"]:
        """Between cells `step` apart on a line: F Δθ² where they are close. On the host."""

    @abstractmethod
    def information_gain(self, mass: Float[Tensor, " n"]) -> Scalar:
        """The mutual information of θ and the next shot, in nats."""


class Multinomial(ShotLikelihood):
    """Of a shot that is one of K things."""

    log_probability: Float[Tensor, "K n"]

    def fisher(self, slopes: Slopes) -> Float[Tensor, "n P P"]:
        """F = 4 Σ ∂√p ∂√p."""
        moving = slopes(np.exp(self.log_probability / 2))
        return 4 * _outer(moving, moving)

    def expected(self, cells: Int[Tensor, " some"]) -> Float[Tensor, "some n"]:
        return np.exp(self.log_probability[:, cells]).T @ self.log_probability

    def squared_distances(self, step: int) -> Float[Tensor, " pairs"]:
        """Fisher and Rao's: (2 arccos Σ √(p q))²."""
        log = self.log_probability
        overlap = np.exp((log[:, step:] + log[:, :-step]) / 2).sum(axis=0)
        return 4 * np.arccos(overlap.clip(0, 1)) ** 2

    def information_gain(self, mass: Float[Tensor, " n"]) -> Scalar:
        p = namespace(self).exp(self.log_probability)
        return mutual_information(p, -(p * self.log_probability).sum(axis=0), mass)


@pytree("Categorical")
class Categorical(Multinomial):
    """Counted outcomes. In a model, one that the scan never saw has a log-probability of 0."""

    log_probability: Float[Tensor, "K n"]

    def log_prob(
        self, outcomes: Int[Tensor, " N"], errors: StatedErrors = None
    ) -> Float[Tensor, "N n"]:
        return self.log_probability[outcomes]

    def moments(self) -> Marginal:
        p = np.exp(self.log_probability)
        return Marginal(p, p * (1 - p))


@pytree("Density")
class Density(ShotLikelihood):
    """Of readings, through their features."""

    features: FeatureMap

    def log_prob(self, parts: Shaped[Tensor, "N D"], errors: StatedErrors = None) -> Tensor:
        return self.weighted(self.features(parts), errors)[0]

    @abstractmethod
    def weighted(self, z: Features, errors: StatedErrors) -> tuple[Float[Tensor, "N n"], Tensor]:
        """Each reading's log-likelihood, and how many of the scan's readings it is worth."""

    @cached_property
    def cells(self) -> int:
        """n."""
        return self.weighted(np.zeros((0, self.features.size)), None)[0].shape[1]

    @abstractmethod
    def reported(self) -> "Student":
        """With the mean and covariance of what `plotted` gives."""

    def effective_shots(self, errors: StatedErrors, count: int) -> Float[Tensor, " N"]:
        return np.ones(count)

    def plotted(self, parts: Shaped[Tensor, "N D"]) -> Features:
        """The values whose mean and variance `moments` gives."""
        return self.features(parts)

    def is_familiar(self, z: Features) -> Bool[Tensor, " N"]:
        return np.ones(len(z), bool)

    def excess_loss(self, z: Features, errors: StatedErrors, cell: Int[Tensor, " N"]) -> Excess:
        """How much worse than the scan's each reading fits at its own θ; 0 if that is unknown."""
        return np.zeros(len(z)), np.zeros(len(z))

    def summed(self, batch: Batch, runs: int) -> Float[np.ndarray, "runs n_and_1"]:
        """Each run's log-likelihood, and then its weight in readings. On the host."""
        out = np.zeros((runs, self.cells + 1))
        step = max(1, CACHED_VALUES // out.shape[1])
        for first in range(0, len(batch.z), step):
            z, run, repeats, errors = batch.select(slice(first, first + step))
            log, weight = self.weighted(z, errors)
            runs_here = np.arange(run[0], run[-1] + 1)
            if not np.array_equal(run, runs_here) or (repeats != 1).any():
                members = (run == runs_here[:, None]) * repeats
                log, weight = members @ log, members @ weight
            out[run[0] : run[-1] + 1, :-1] += log
            out[run[0] : run[-1] + 1, -1] += weight
        return out


def distance_to(landmarks: Float[Tensor, "L r"], z: Features) -> Float[Tensor, " N"]:
    closest = namespace(landmarks, z).asarray(landmarks)[nearest(landmarks, z)]
    return ((z - closest) ** 2).sum(axis=1) ** 0.5


@pytree("Student")
class Student(Density):
    """Eq. (19): log p = -(ν + r) / 2 log(1 + Q / ν) - ½ log det Σ, Q = (z - μ)ᵀ Σ⁻¹ (z - μ).

    Its tails keep one outlier from deciding a run. Only the first few features are correlated.
    """

    mean: Float[Tensor, "r n"]
    scale: Float[Tensor, "r n"]
    correlation: Float[Tensor, "few few n"]
    nu: Scalar = saved_as("freedom")  # ν
    usual_loss: tuple[Scalar, Scalar]  # mean and variance of the first term, over the scan
    reach: Scalar  # in scales, beyond which a reading is unlike the scan's
    stated_error: Float[Tensor, " n"] | None = None  # the lab's, for a usual reading
    most_distance: Scalar | None = None  # the Q beyond which the scan has too few readings
    letters: LetterShares | None = None  # of strings
    error_share: Float[Tensor, " n"] | None = None  # c: of Σ, where readings state their errors

    @cached_property
    def _inverted(self) -> tuple[Float[Tensor, "few few n"], Float[Tensor, " n"]]:
        return invert(self.correlation.astype(float))

    def apply_precision(self, v: Float[Tensor, "*more r n"]) -> Float[Tensor, "*more r n"]:
        """Σ⁻¹ v."""
        xp = namespace(self, v)
        v = v / self.scale
        few = len(self.correlation)
        leading = xp.einsum("ijn,...jn->...in", self._inverted[0], v[..., :few, :])
        return xp.concatenate([leading, v[..., few:, :]], axis=-2) / self.scale

    @cached_property
    def _pairs(self) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"], int]:
        """The entries of Σ⁻¹ that are not zero. So many of the first are the correlated ones'."""
        few = len(self.correlation)
        i, j = (np.r_[part, few : len(self.mean)] for part in np.triu_indices(few))
        return i, j, few * (few + 1) // 2

    @cached_property
    def _origin(self) -> Float[Tensor, " r"]:
        """Q is expanded about this, so at a single θ no digit is lost."""
        return self.mean.mean(axis=1)

    @cached_property
    def _quadratic(self) -> Float[Tensor, "terms n"]:
        """Q / ν = (1, z, z_i z_j) · this."""
        xp = namespace(self)
        i, j, count = self._pairs
        ones = np.ones((len(i) - count, self.mean.shape[1]))
        inner = xp.concatenate([self._inverted[0][i[:count], j[:count]], ones])
        inner = inner * np.where(i == j, 1, 2)[:, None] / (self.scale[i] * self.scale[j])
        mean = self.mean - self._origin[:, None]
        pull = self.apply_precision(mean)
        return xp.vstack([(pull * mean).sum(axis=0), -2 * pull, inner]) / self.nu

    def _terms(self, z: Features) -> Float[Tensor, "N terms"]:
        i, j, _ = self._pairs
        z = z - self._origin
        return namespace(z).column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])

    @cached_property
    def half_log_determinant(self) -> Float[Tensor, " n"]:
        xp = namespace(self)
        return xp.log(self.scale).sum(axis=0) + self._inverted[1] / 2

    def effective_shots(self, errors: StatedErrors, count: int) -> Float[Tensor, " N"]:
        """Of readings with the lab's errors, in the scan's usual readings."""
        if errors is None or self.stated_error is None:
            return np.ones(count)
        return (self.stated_error[0] / errors) ** 2

    def weighted(self, z: Features, errors: StatedErrors) -> tuple[Float[Tensor, "N n"], Tensor]:
        """A very precise reading counts as the mean of several: the curves' error in Σ does not
        shrink, and would put so sharp a reading far out in the tails."""
        ratio = (self._terms(z) @ self._quadratic).clip(0)
        size = z.shape[1]
        effective_shots = self.effective_shots(errors, len(z))
        if errors is None:
            log = student_loss(ratio, self.nu, size)
        else:
            less = effective_shots.clip(max=SHARPEST)[:, None]
            if self.error_share is not None:  # or eq. (1) would divide the tails' power too
                less = less / (1 + (less - 1).clip(0) * self.error_share)
            log = effective_shots[:, None] / less * student_loss(ratio * less, self.nu, size)
        log -= self.half_log_determinant
        return log, effective_shots

    def intervals(self, z: Features) -> Intervals:
        """In which the signal lay."""
        return Intervals(z, z)

    def distances(
        self, z: Features, errors: StatedErrors, cell: Int[Tensor, " N"]
    ) -> Float[Tensor, " N"]:
        """Q at each reading's own θ, of the nearest signal that gives it. On the host."""
        mean, few = self.mean.T[cell], len(self.correlation)
        white = (np.clip(mean, *self.intervals(z)) - mean) / self.scale.T[cell]
        inverse = np.moveaxis(self._inverted[0], -1, 0)
        leading = white[:, :few]
        squares = (white[:, few:] ** 2).sum(axis=1)
        for i in range(few):
            squares += leading[:, i] * (inverse[cell, i] * leading).sum(axis=1)
        return squares * self.effective_shots(errors, len(z))

    def reported(self) -> "Student":
        return self

    def expected(self, cells: Int[Tensor, " some"]) -> Float[Tensor, "some n"]:
        """-½ ⟨Q⟩ - ½ log det Σ, as if the noise were Gaussian."""
        i, j, count = self._pairs
        scale = self.scale[:, cells]
        covariance = scale[i] * scale[j]
        covariance[:count] *= self.correlation[i[:count], j[:count]][:, cells]
        terms = self._terms(self.mean[:, cells].T)
        terms[:, -len(i) :] += covariance.T
        return -self.nu / 2 * terms @ self._quadratic - self.half_log_determinant

    def moments(self) -> Marginal:
        return Marginal(self.mean, self.scale**2)

    def excess_loss(self, z: Features, errors: StatedErrors, cell: Int[Tensor, " N"]) -> Excess:
        distance = self.distances(z, errors, cell).clip(0, self.most_distance)
        loss = student_loss(distance / self.nu, self.nu, z.shape[1])
        return self.usual_loss[0] - loss, np.full(len(z), self.usual_loss[1])

    def squared_distances(self, step: int) -> Float[Tensor, " pairs"]:
        first, second = self.scale[:, :-step], self.scale[:, step:]
        moved = (self.mean[:, step:] - self.mean[:, :-step]) ** 2 / (first * second)
        return (moved + 2 * np.log(second / first) ** 2).sum(axis=0)

    def _fisher_of_mean(self, slopes: Slopes) -> Float[Tensor, "n P P"]:
        moving = slopes(self.mean)
        return _outer(moving, self.apply_precision(moving))

    def fisher(self, slopes: Slopes) -> Float[Tensor, "n P P"]:
        """κ (μ'ᵀ Σ⁻¹ μ' + 2 Σ (log σ)'²), with κ = (ν + r) / (ν + r + 2)."""
        total = self.nu + len(self.mean)
        widening = slopes(np.log(self.scale))
        return (self._fisher_of_mean(slopes) + 2 * _outer(widening, widening)) * total / (total + 2)

    def information_gain(self, mass: Float[Tensor, " n"]) -> Scalar:
        """½ log det Cov(z) - ⟨½ log det Σ⟩, as if z were Gaussian."""
        xp, few = namespace(self, mass), len(self.correlation)
        offsets = self.mean - (self.mean @ mass)[:, None]
        leading = self.scale[:few]
        noise = xp.pad(
            (self.correlation * leading * leading[:, None]) @ mass, (0, len(offsets) - few)
        )
        noise = noise + xp.diag(self.scale**2 @ mass * (np.arange(len(offsets)) >= few))
        spread = invert(((offsets * mass) @ offsets.T + noise)[..., None])[1][0]
        return spread / 2 - self.half_log_determinant @ mass

    @cached_property
    def _landmarks(self) -> tuple[Float[Tensor, " r"], Float[Tensor, "L r"], Scalar]:
        """The unit of each feature, some of the means, and how far the others stray from those."""
        xp, widest = namespace(self), self.scale.max(axis=1)
        path = self.mean.T / widest
        some = path[:: len(path) // LANDMARKS | 1]  # an odd step reaches every column of a grid
        step = xp.median(xp.linalg.norm(xp.diff(path, axis=0), axis=1))
        return widest, some, distance_to(some, path).max() + 2 * step

    def is_familiar(self, z: Features) -> Bool[Tensor, " N"]:
        unit, landmarks, slack = self._landmarks
        return distance_to(landmarks, z / unit) < self.reach + slack


@pytree("QuasiLikelihood")
class QuasiLikelihood(Student):
    """Wedderburn's, for one parameter: log p = ∫ μ'ᵀ Σ⁻¹ (z - μ) dθ.

    It takes evidence from the mean alone, which suits noise whose size is tied to its mean.
    """

    integral: Float[Tensor, "r_and_1 n"] | None = None  # None where the n points are a whole grid

    @cached_property
    def natural(self) -> Float[Tensor, "r_and_1 n"]:
        """log p = (z, 1) · this. The trapezium rule, from the grid's first cell."""
        if self.integral is not None:
            return self.integral
        xp = namespace(self)
        step = xp.diff(self.mean, prepend=self.mean[:, :1])
        before = xp.roll(self.apply_precision(xp.roll(step, -1, axis=1)), 1, axis=1)
        pull = (self.apply_precision(step) + before) / 2
        return xp.cumsum(xp.vstack([pull, -(pull * (self.mean - step / 2)).sum(axis=0)]), axis=1)

    def weighted(self, z: Features, errors: StatedErrors) -> tuple[Float[Tensor, "N n"], Tensor]:
        return z @ self.natural[:-1] + self.natural[-1], np.ones(len(z))

    def summed(self, batch: Batch, runs: int) -> Float[np.ndarray, "runs n_and_1"]:
        columns = np.c_[batch.z, np.ones(len(batch.z))] * batch.repeats[:, None]
        sums = segment_sum(columns, batch.run, runs)
        return np.c_[sums @ self.natural, sums[:, -1]]

    def expected(self, cells: Int[Tensor, " some"]) -> Float[Tensor, "some n"]:
        return self.weighted(self.mean[:, cells].T, None)[0]

    def fisher(self, slopes: Slopes) -> Float[Tensor, "n P P"]:
        return self._fisher_of_mean(slopes)


def _outer(first: Float[Tensor, "P J n"], second: Float[Tensor, "P J n"]) -> Float[Tensor, "n P P"]:
    return np.einsum("ajn,bjn->nab", first, second)


def mutual_information(
    p: Float[Tensor, "*S K n"], entropy: Float[Tensor, "*S n"], mass: Float[Tensor, " n"]
) -> Scalar | Float[Tensor, "*S"]:
    """H(⟨p⟩) - ⟨H(p)⟩, in nats."""
    xp, mixed = namespace(p, mass), p @ mass
    return -(mixed * xp.log(xp.where(mixed > 0, mixed, 1))).sum(axis=-1) - entropy @ mass


@pytree("Tabulated")
class Tabulated(Multinomial, Density):
    """A density that a table over K representative readings describes."""

    centres: Float[Tensor, "K r"]
    log_probability: Float[Tensor, "K n"]

    def moments(self) -> Marginal:
        p = np.exp(self.log_probability)
        mean = self.centres.T @ p
        return Marginal(mean, np.maximum(self.centres.T**2 @ p - mean**2, 1e-12))

    def reported(self) -> Student:
        mean, variance = self.moments()
        p = np.exp(self.log_probability)
        centres = self.centres[:, :MOST_CORRELATED]
        few, scale = centres.shape[1], np.sqrt(variance)
        products = np.einsum("ki,kj,kn->ijn", centres, centres, p) - mean[:few] * mean[:few, None]
        correlation = products / (scale[:few] * scale[:few, None])
        correlation = 0.999 * correlation + 0.001 * np.eye(few)[..., None]
        return Student(self.features, mean, scale, correlation, np.inf, (0.0, 0.0), np.inf)


@pytree("Cells")
class Cells(Tabulated):
    """Eq. (20): a reading counts as the nearest of K centres."""

    reach: Scalar  # the distance from every centre beyond which a reading is unlike the scan's

    def weighted(self, z: Features, errors: StatedErrors) -> tuple[Float[Tensor, "N n"], Tensor]:
        return self.log_probability[nearest(self.centres, z)], np.ones(len(z))

    def plotted(self, parts: Shaped[Tensor, "N D"]) -> Features:
        return self.centres[nearest(self.centres, self.features(parts))]

    def summed(self, batch: Batch, runs: int) -> Float[np.ndarray, "runs n_and_1"]:
        size = len(self.centres)
        cells = batch.run * size + nearest(self.centres, batch.z)
        counts = np.bincount(cells, batch.repeats, runs * size).reshape(runs, size)
        return counts @ np.c_[self.log_probability, np.ones(size)]

    def excess_loss(self, z: Features, errors: StatedErrors, cell: Int[Tensor, " N"]) -> Excess:
        p, log = np.exp(self.log_probability), self.log_probability
        mean = (p * log).sum(axis=0)
        variance = (p * (log - mean) ** 2).sum(axis=0)
        return mean[cell] - log[nearest(self.centres, z), cell], variance[cell]

    def is_familiar(self, z: Features) -> Bool[Tensor, " N"]:
        return distance_to(self.centres, z) < self.reach


@pytree("Classified")
class Classified(Tabulated):
    """The paper's classifier: log p(z | θ) = log P(θ | z) - log P(θ), up to a constant."""

    network: FeatureMap  # from features to logits
    log_prior: Float[Tensor, " n"]

    def weighted(self, z: Features, errors: StatedErrors) -> tuple[Float[Tensor, "N n"], Tensor]:
        logits = self.network(z)
        return logits - normalised(logits.T)[1][:, None] - self.log_prior, np.ones(len(z))
