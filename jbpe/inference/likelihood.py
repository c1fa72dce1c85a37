"""The log-posterior of counts: the one place where shots meet a calibration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class Tables(NamedTuple):
    """The arrays of a Calibration that the jitted cores read."""

    log_prior: Float[ArrayLike, " n"]  # of the density; -inf where θ is ruled out
    log_likelihood: Float[ArrayLike, "S K n"] | None  # zero if never seen; None for readings
    error: Float[ArrayLike, "S n"] | None  # Uncertainty.overall
    volume: Float[ArrayLike, " n"]
    points: Float[ArrayLike, "parameters n"]
    periods: Float[ArrayLike, " parameters"] | None  # None if no axis wraps
    dispersion: Float[ArrayLike, "S n"] | None = None  # Uncertainty.dispersion


def setting_term(
    tables: Tables, setting: ArrayLike, counts: Float[Array, "*batch K"]
) -> Float[Array, "*batch n"]:
    """The log-likelihood of the m shots taken at one setting, calibration error included.

    Eq. (16): w (ℓ(θ) - max ℓ) + (r / 2) log w, with w = 1 / (k + m c(θ)), where r directions are
    constrained. Near a peak that adds c / F to the variance k / (m F), and between peaks it
    discounts a difference that the calibration cannot vouch for. For counts k is 1. For readings,
    `counts` holds ℓ on the grid and then m.
    """
    rank = jnp.shape(tables.points)[0]
    if tables.log_likelihood is None:
        plain, shots = counts[..., :-1], counts[..., -1:]
    else:
        plain = counts @ jnp.asarray(tables.log_likelihood)[setting]
        shots, rank = counts.sum(-1, keepdims=True), min(rank, counts.shape[-1] - 1)
    if tables.error is None:
        return plain
    base = 1.0 if tables.dispersion is None else jnp.asarray(tables.dispersion)[setting]
    inflation = jnp.where(shots > 0, base, 1) + shots * jnp.asarray(tables.error)[setting]
    top = plain.max(-1, keepdims=True)
    if tables.log_likelihood is None:
        # Where the scan has a gap, a density may fit by chance; max ℓ must not come from there.
        surest = (plain - inflation / 2).argmax(-1, keepdims=True)
        top = jnp.take_along_axis(plain, surest, axis=-1)
    return (plain - top) / inflation - rank / 2 * jnp.log(inflation)


def log_density(tables: Tables, counts: Float[Array, "batch S K"]) -> Float[Array, "batch n"]:
    """The log-posterior density, up to a constant. No cost grows with the number of shots."""
    batch, settings, _ = counts.shape
    if tables.error is None and tables.log_likelihood is not None:
        flat = jnp.reshape(tables.log_likelihood, (counts[0].size, -1))
        # The prior joins the product as one more outcome, which saves a pass over the result.
        with_prior = jnp.pad(counts.reshape(batch, -1), ((0, 0), (0, 1)), constant_values=1)
        return with_prior @ jnp.vstack([flat, tables.log_prior])

    def add(setting: ArrayLike, total: Array) -> Array:
        return total + setting_term(tables, setting, counts[:, setting])

    first = setting_term(tables, 0, counts[:, 0]) + tables.log_prior
    return first if settings == 1 else jax.lax.fori_loop(1, settings, add, first)
