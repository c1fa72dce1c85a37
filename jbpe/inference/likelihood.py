"""The log-posterior of counts: the one place where shots meet a calibration."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jbpe.core.arrays import Tensor, namespace
from jbpe.model.error import inflation, temper

Values = TypeVar("Values", np.ndarray, Array)


class CountTable(NamedTuple):
    """The statistics of a run are its counts."""

    log: Float[Tensor, "S K n"]  # zero for an outcome that was never seen

    def log_likelihood(self, setting: ArrayLike, counts: Float[Tensor, "*batch K"]) -> Tensor:
        return counts @ namespace(counts).asarray(self.log)[setting]

    def shots(self, counts: Values) -> Values:
        return counts.sum(-1)

    def peak(self, log: Float[Tensor, "*batch n"], widening: Tensor) -> Float[Tensor, "*batch 1"]:
        return log.max(-1, keepdims=True)

    def rank(self, parameters: int) -> int:
        """How many directions in θ one setting can constrain."""
        return min(parameters, np.shape(self.log)[1] - 1)


class Summed(NamedTuple):
    """The statistics of a run of readings are its ℓ on the grid, and then its weight m."""

    def log_likelihood(self, setting: ArrayLike, statistics: Tensor) -> Tensor:
        return statistics[..., :-1]

    def shots(self, statistics: Values) -> Values:
        return statistics[..., -1]

    def peak(self, log: Float[Tensor, "*batch n"], widening: Tensor) -> Float[Tensor, "*batch 1"]:
        """Where the scan has a gap, a density may fit by chance; max ℓ must not come from there."""
        merit = log - widening / 2
        surest = merit == merit.max(-1, keepdims=True)
        return namespace(log).where(surest, log, -np.inf).max(-1, keepdims=True)

    def rank(self, parameters: int) -> int:
        return parameters


class Tables(NamedTuple):
    """The arrays of a Calibration that the reductions read."""

    log_prior: Float[Tensor, " n"]  # of the density; -inf where θ is ruled out
    evidence: CountTable | Summed
    error: Float[Tensor, "S n"] | None  # Uncertainty.overall
    volume: Float[Tensor, " n"]
    points: Float[Tensor, "parameters n"]
    periods: Float[Tensor, " parameters"] | None  # None if no axis wraps
    dispersion: Float[Tensor, "S n"] | None = None  # Uncertainty.dispersion


def setting_term(
    tables: Tables, setting: ArrayLike, statistics: Float[Tensor, "*batch K"]
) -> Float[Tensor, "*batch n"]:
    """The log-likelihood of the shots taken at one setting, widened by the calibration's error."""
    xp, evidence = namespace(statistics), tables.evidence
    plain = evidence.log_likelihood(setting, statistics)
    if tables.error is None:
        return plain
    k = 1.0 if tables.dispersion is None else xp.asarray(tables.dispersion)[setting]
    widening = inflation(
        evidence.shots(statistics)[..., None], xp.asarray(tables.error)[setting], k
    )
    rank = evidence.rank(np.shape(tables.points)[0])
    return temper(plain - evidence.peak(plain, widening), widening, rank)


def log_density(tables: Tables, counts: Float[Tensor, "batch S K"]) -> Float[Tensor, "batch n"]:
    """The log-posterior density, up to a constant. No cost grows with the number of shots."""
    xp = namespace(counts)
    batch, settings, _ = counts.shape
    if tables.error is None and isinstance(tables.evidence, CountTable):
        flat = xp.reshape(tables.evidence.log, (counts[0].size, -1))
        # The prior joins the product as one more outcome, which saves a pass over the result.
        with_prior = xp.pad(counts.reshape(batch, -1), ((0, 0), (0, 1)), constant_values=1)
        return with_prior @ xp.vstack([flat, tables.log_prior])

    def add(setting: Int[Tensor, ""], total: Tensor) -> Tensor:
        return total + setting_term(tables, setting, counts[:, setting])

    first = setting_term(tables, 0, counts[:, 0]) + tables.log_prior
    if xp is np:
        return sum((setting_term(tables, s, counts[:, s]) for s in range(1, settings)), first)
    return first if settings == 1 else jax.lax.fori_loop(1, settings, add, first)
