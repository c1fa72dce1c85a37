"""The likelihood of a reading's features at each θ of the grid: eq. (12) and (13)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jbpe.calibration.readout.features import FeatureMap
from jbpe.data.readings import Form
from jbpe.grid import Grid

Features = Float[np.ndarray, "N r"]
VALUES_AT_ONCE = 2**17  # readings x grid points: what stays in a CPU's cache
DISTANCE_ERROR = 0.1  # relative; a reach is not sharp, and the search is then far quicker


class Moments(NamedTuple):
    mean: Float[np.ndarray, "r n"]
    variance: Float[np.ndarray, "r n"]


class Batch(NamedTuple):
    """The features of later readings at one setting, in the order of their runs."""

    z: Features
    run: Int[np.ndarray, " N"]
    repeats: Float[np.ndarray, " N"]
    errors: Float[np.ndarray, " N"] | None

    def select(self, rows: slice | np.ndarray) -> "Batch":
        errors = None if self.errors is None else self.errors[rows]
        return Batch(self.z[rows], self.run[rows], self.repeats[rows], errors)


@dataclass(frozen=True, eq=False)
class Density(ABC):
    features: FeatureMap

    @abstractmethod
    def each(self, z: Features) -> Float[np.ndarray, "N n"]:
        """The log-likelihood of each reading."""

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def expected(self, cells: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some n"]:
        """The mean log-likelihood of a reading that is drawn at each of these cells."""

    @abstractmethod
    def fisher(self, grid: Grid) -> Float[np.ndarray, "n P P"]: ...

    @abstractmethod
    def information_gain(self, mass: Float[np.ndarray, " n"]) -> float:
        """The mutual information of θ and the next reading, in nats."""

    def plotted(self, parts: Shaped[np.ndarray, "N D"]) -> Features:
        """The values whose mean and variance `moments` gives."""
        return self.features(parts)

    def is_familiar(self, z: Features) -> Bool[np.ndarray, " N"]:
        return np.ones(len(z), bool)

    def usual_log_likelihood(self) -> Moments | None:
        """The mean and variance of a reading's log-likelihood at its own θ, if they are known."""
        return None

    def summed(self, batch: Batch, runs: int) -> Float[np.ndarray, "runs n_and_1"]:
        """Each run's log-likelihood, and then its weight in readings."""
        out = np.zeros((runs, self.each(batch.z[:0]).shape[1] + 1))
        step = max(1, VALUES_AT_ONCE // out.shape[1])
        for first in range(0, len(batch.z), step):
            z, run, repeats, errors = batch.select(slice(first, first + step))
            log, weight = self.weighted(z, errors)
            members = (run == np.arange(run[0], run[-1] + 1)[:, None]) * repeats
            out[run[0] : run[-1] + 1, :-1] += members @ log
            out[run[0] : run[-1] + 1, -1] += members @ weight
        return out

    def weighted(
        self, z: Features, errors: Float[np.ndarray, " N"] | None
    ) -> tuple[Float[np.ndarray, "N n"], Float[np.ndarray, " N"]]:
        """As `each`, and how many of the scan's readings each one is worth."""
        return self.each(z), np.ones(len(z))


def _distance_to(landmarks: Float[np.ndarray, "L r"], z: Features) -> Float[np.ndarray, " N"]:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(landmarks).query(z, eps=DISTANCE_ERROR)[0]


@dataclass(frozen=True, eq=False)
class Student(Density):
    """Eq. (12): log p = -(ν + r) / 2 log(1 + Q / ν) - ½ log det Σ, Q = (z - μ)ᵀ Σ⁻¹ (z - μ).

    Its tails keep one wild reading from deciding a run. Only the first few features are correlated.
    """

    mean: Float[np.ndarray, "r n"]
    scale: Float[np.ndarray, "r n"]
    correlation: Float[np.ndarray, "few few n"]
    freedom: float  # ν
    usual_loss: tuple[float, float]  # mean and variance of the first term, over the scan
    reach: float  # in scales, beyond which a reading is unlike the scan's
    stated_error: Float[np.ndarray, " n"] | None = None  # the lab's, for a usual reading

    @cached_property
    def _precision(self) -> Float[np.ndarray, "n few few"]:
        return np.linalg.inv(np.moveaxis(self.correlation, -1, 0).astype(np.float64))

    def _apply_precision(self, v: Float[np.ndarray, "*more r n"]) -> Float[np.ndarray, "*more r n"]:
        v, few = v / self.scale, len(self.correlation)
        v[..., :few, :] = np.einsum("nij,...jn->...in", self._precision, v[..., :few, :])
        return v / self.scale

    @cached_property
    def _quadratic(
        self,
    ) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"], Float[np.ndarray, "terms n"]]:
        """Q / ν = (1, z, z_i z_j) · table: the indices i and j, and the table."""
        few, size = len(self.correlation), len(self.mean)
        i, j = (np.r_[part, few:size] for part in np.triu_indices(few))
        inner = np.ones((len(i), self.mean.shape[1]))
        inner[i < few] = self._precision[:, i[i < few], j[i < few]].T
        inner *= np.where(i == j, 1, 2)[:, None] / (self.scale[i] * self.scale[j])
        pull = self._apply_precision(self.mean)
        return i, j, np.vstack([(pull * self.mean).sum(axis=0), -2 * pull, inner]) / self.freedom

    @cached_property
    def half_log_determinant(self) -> Float[np.ndarray, " n"]:
        return np.log(self.scale).sum(axis=0) - np.linalg.slogdet(self._precision)[1] / 2

    def each(self, z: Features) -> Float[np.ndarray, "N n"]:
        return self.weighted(z, None)[0]

    def weighted(
        self, z: Features, errors: Float[np.ndarray, " N"] | None
    ) -> tuple[Float[np.ndarray, "N n"], Float[np.ndarray, " N"]]:
        i, j, table = self._quadratic
        log = np.maximum(np.c_[np.ones(len(z)), z, z[:, i] * z[:, j]] @ table, 0)
        size, weight, worth = z.shape[1], np.ones(len(z)), None
        if errors is not None and self.stated_error is not None:
            worth = (self.stated_error / errors[:, None]) ** 2
            weight = worth[np.arange(len(z)), log.argmin(axis=1)]
            log *= worth
        np.log1p(log, out=log)
        log *= -(self.freedom + size) / 2
        log -= self.half_log_determinant
        return log if worth is None else log + size / 2 * np.log(worth / weight[:, None]), weight

    def at_cells(self, z: Features, cells: Int[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        """As `each`, for each reading at one cell."""
        i, j, table = self._quadratic
        ratio = (np.c_[np.ones(len(z)), z, z[:, i] * z[:, j]] * table[:, cells].T).sum(axis=1)
        log = -(self.freedom + z.shape[1]) / 2 * np.log1p(np.maximum(ratio, 0))
        return log - self.half_log_determinant[cells]

    def with_errors(self, error: float) -> "Student":
        """The same density, scaled to readings of this stated error."""
        assert self.stated_error is not None
        ratio = error / self.stated_error
        return replace(self, scale=self.scale * ratio, stated_error=self.stated_error * ratio)

    def expected(self, cells: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some n"]:
        """-½ ⟨Q⟩ - ½ log det Σ, as if the noise were Gaussian."""
        i, j, table = self._quadratic
        mean, scale, few = self.mean[:, cells], self.scale[:, cells], len(self.correlation)
        covariance = scale[i] * scale[j]
        covariance[i < few] *= self.correlation[i[i < few], j[i < few]][:, cells]
        terms = np.vstack([np.ones(len(cells)), mean, mean[i] * mean[j] + covariance])
        return -self.freedom / 2 * terms.T @ table - self.half_log_determinant

    def moments(self) -> Moments:
        return Moments(self.mean, self.scale**2)

    def usual_log_likelihood(self) -> Moments | None:
        mean = self.usual_loss[0] - self.half_log_determinant
        return Moments(mean[None], np.full((1, len(mean)), self.usual_loss[1]))

    def fisher(self, grid: Grid) -> Float[np.ndarray, "n P P"]:
        """κ (μ'ᵀ Σ⁻¹ μ' + 2 Σ (log σ)'²), with κ = (ν + r) / (ν + r + 2)."""
        slopes, total = grid.slopes(self.mean), self.freedom + len(self.mean)
        widening = grid.slopes(np.log(self.scale))
        of_mean = np.einsum("arn,brn->nab", slopes, self._apply_precision(slopes))
        return (of_mean + 2 * np.einsum("arn,brn->nab", widening, widening)) * total / (total + 2)

    def information_gain(self, mass: Float[np.ndarray, " n"]) -> float:
        """½ log det Cov(z) - ⟨½ log det Σ⟩, as if z were Gaussian."""
        offsets, few = self.mean - (self.mean @ mass)[:, None], len(self.correlation)
        noise, leading = np.diag(self.scale**2 @ mass), self.scale[:few]
        noise[:few, :few] = (self.correlation * leading * leading[:, None]) @ mass
        spread = np.linalg.slogdet((offsets * mass) @ offsets.T + noise)[1]
        return float(spread / 2 - self.half_log_determinant @ mass)

    def is_familiar(self, z: Features) -> Bool[np.ndarray, " N"]:
        widest = self.scale.max(axis=1)
        path = self.mean.T / widest
        step = np.median(np.linalg.norm(np.diff(path, axis=0), axis=1))
        return _distance_to(path, z / widest) < self.reach + 2 * step


@dataclass(frozen=True, eq=False)
class QuasiLikelihood(Student):
    """Wedderburn's, for one parameter: log p = ∫ μ'ᵀ Σ⁻¹ (z - μ) dθ.

    It takes evidence from the mean alone, which suits noise whose size is tied to its mean.
    """

    @cached_property
    def _natural(self) -> Float[np.ndarray, "r_and_1 n"]:
        """log p = (z, 1) · this. The trapezium rule, from the grid's first cell."""
        step = np.diff(self.mean, prepend=self.mean[:, :1])
        before = np.roll(self._apply_precision(np.roll(step, -1, axis=1)), 1, axis=1)
        pull = (self._apply_precision(step) + before) / 2
        return np.cumsum(np.vstack([pull, -(pull * (self.mean - step / 2)).sum(axis=0)]), axis=1)

    def weighted(
        self, z: Features, errors: Float[np.ndarray, " N"] | None
    ) -> tuple[Float[np.ndarray, "N n"], Float[np.ndarray, " N"]]:
        return np.c_[z, np.ones(len(z))] @ self._natural, np.ones(len(z))

    def summed(self, batch: Batch, runs: int) -> Float[np.ndarray, "runs n_and_1"]:
        columns = [*(batch.z.T * batch.repeats), batch.repeats]
        sums = np.column_stack([np.bincount(batch.run, column, runs) for column in columns])
        return np.c_[sums @ self._natural, sums[:, -1]]

    def at_cells(self, z: Features, cells: Int[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        return (np.c_[z, np.ones(len(z))] * self._natural[:, cells].T).sum(axis=1)

    def expected(self, cells: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some n"]:
        return self.each(self.mean[:, cells].T)

    def usual_log_likelihood(self) -> None:
        return None

    def fisher(self, grid: Grid) -> Float[np.ndarray, "n P P"]:
        slopes = grid.slopes(self.mean)
        return np.einsum("arn,brn->nab", slopes, self._apply_precision(slopes))


@dataclass(frozen=True, eq=False)
class Tabulated(Density):
    """A density that a table over K representative readings describes."""

    centres: Float[np.ndarray, "K r"]
    log_probability: Float[np.ndarray, "K n"]

    def expected(self, cells: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some n"]:
        return np.exp(self.log_probability[:, cells]).T @ self.log_probability

    def moments(self) -> Moments:
        p = np.exp(self.log_probability)
        mean = self.centres.T @ p
        return Moments(mean, np.maximum(self.centres.T**2 @ p - mean**2, 1e-12))

    def fisher(self, grid: Grid) -> Float[np.ndarray, "n P P"]:
        slopes = grid.slopes(np.exp(self.log_probability / 2))
        return 4 * np.einsum("akn,bkn->nab", slopes, slopes)

    def information_gain(self, mass: Float[np.ndarray, " n"]) -> float:
        p = np.exp(self.log_probability)
        mixed = p @ mass + 1e-300
        return float((p * self.log_probability).sum(axis=0) @ mass - mixed @ np.log(mixed))


@dataclass(frozen=True, eq=False)
class Cells(Tabulated):
    """Eq. (13): a reading counts as the nearest of K centres."""

    reach: float  # the distance from every centre beyond which a reading is unlike the scan's

    def each(self, z: Features) -> Float[np.ndarray, "N n"]:
        return self.log_probability[nearest(self.centres, z)]

    def plotted(self, parts: Shaped[np.ndarray, "N D"]) -> Features:
        return self.centres[nearest(self.centres, self.features(parts))]

    def summed(self, batch: Batch, runs: int) -> Float[np.ndarray, "runs n_and_1"]:
        size = len(self.centres)
        cells = batch.run * size + nearest(self.centres, batch.z)
        counts = np.bincount(cells, batch.repeats, runs * size).reshape(runs, size)
        return counts @ np.c_[self.log_probability, np.ones(size)]

    def usual_log_likelihood(self) -> Moments:
        p, log = np.exp(self.log_probability), self.log_probability
        mean = (p * log).sum(axis=0, keepdims=True)
        return Moments(mean, (p * (log - mean) ** 2).sum(axis=0, keepdims=True))

    def is_familiar(self, z: Features) -> Bool[np.ndarray, " N"]:
        return _distance_to(self.centres, z) < self.reach


@dataclass(frozen=True, eq=False)
class Classified(Tabulated):
    """The paper's classifier: log p(z | θ) = log P(θ | z) - log P(θ), up to a constant."""

    network: FeatureMap  # from features to logits
    log_prior: Float[np.ndarray, " n"]

    def each(self, z: Features) -> Float[np.ndarray, "N n"]:
        logits = self.network(z)
        logits -= logits.max(axis=1, keepdims=True)
        return logits - np.log(np.exp(logits).sum(axis=1, keepdims=True)) - self.log_prior


def nearest(centres: Float[np.ndarray, "K r"], z: Features) -> Int[np.ndarray, " N"]:
    step, half = VALUES_AT_ONCE // len(centres) + 1, (centres**2).sum(axis=1) / 2
    blocks = [(half - z[i : i + step] @ centres.T).argmin(axis=1) for i in range(0, len(z), step)]
    return np.concatenate(blocks) if blocks else np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class Readout:
    """All that a calibration knows of readings: their form and range, and a density a setting."""

    form: Form
    low: Float[np.ndarray, " D"]  # a part beyond these is unlike any in the scan
    high: Float[np.ndarray, " D"]
    densities: tuple[Density, ...]

    def within_range(self, parts: Shaped[np.ndarray, "N D"]) -> Bool[np.ndarray, " N"]:
        return np.asarray(((self.low <= parts) & (parts <= self.high)).all(axis=1))
