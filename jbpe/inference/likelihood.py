"""The log-posterior of counts: the one place where shots meet a calibration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class Tables(NamedTuple):
    """The arrays of a Calibration that the jitted cores read."""

    log_prior: Float[ArrayLike, " n"]  # of the density; -inf where θ is ruled out
    log_likelihood: Float[ArrayLike, "S K n"]  # zero for an outcome never seen
    error: Float[ArrayLike, "S n"] | None  # Uncertainty.overall
    volume: Float[ArrayLike, " n"]
    points: Float[ArrayLike, "parameters n"]
    periods: Float[ArrayLike, " parameters"] | None  # None if no axis wraps


def setting_term(
    tables: Tables, setting: ArrayLike, counts: Float[Array, "*batch K"]
) -> Float[Array, "*batch n"]:
    """The log-likelihood of the m shots taken at one setting, calibration error included.

    With w = 1 / (1 + m c(θ)), it is w (ℓ(θ) - max ℓ) + (r / 2) log w, where r directions are
    constrained. Near a peak that adds c / F to the variance 1 / (m F), and between peaks it
    discounts a difference that the calibration cannot vouch for.
    """
    plain = counts @ jnp.asarray(tables.log_likelihood)[setting]
    if tables.error is None:
        return plain
    inflation = 1 + counts.sum(-1, keepdims=True) * jnp.asarray(tables.error)[setting]
    rank = min(jnp.shape(tables.points)[0], counts.shape[-1] - 1)
    return (plain - plain.max(-1, keepdims=True)) / inflation - rank / 2 * jnp.log(inflation)


def log_density(tables: Tables, counts: Float[Array, "batch S K"]) -> Float[Array, "batch n"]:
    """The log-posterior density, up to a constant. No cost grows with the number of shots."""
    batch, settings, _ = counts.shape
    if tables.error is None:
        flat = jnp.reshape(tables.log_likelihood, (counts[0].size, -1))
        # The prior joins the product as one more outcome, which saves a pass over the result.
        with_prior = jnp.pad(counts.reshape(batch, -1), ((0, 0), (0, 1)), constant_values=1)
        return with_prior @ jnp.vstack([flat, tables.log_prior])

    def add(setting: ArrayLike, total: Array) -> Array:
        return total + setting_term(tables, setting, counts[:, setting])

    first = setting_term(tables, 0, counts[:, 0]) + tables.log_prior
    return first if settings == 1 else jax.lax.fori_loop(1, settings, add, first)
