"""Counts drawn from outcome probabilities. A sequence is one multinomial draw, whatever its m."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from jbpe.precision import returns_float64


@jax.jit
def _multinomial(key: Array, shots: Array, p: Array) -> Array:
    return jax.random.multinomial(key, shots, p / p.sum(), dtype=jnp.float64).astype(jnp.int64)


@returns_float64
def sample_training_set(
    key: Array, probabilities: ArrayLike, shots: ArrayLike, q: ArrayLike | None = None
) -> Int[Array, "d *outcomes"]:
    """Counts for a (d, K) or (d, S, K) table of P(μ | θ_j).

    Without `q`, each point gets `shots`. With weights q(θ_j), `shots` is the total, and the θ of
    each shot is drawn from q.
    """
    table = jnp.asarray(probabilities, jnp.float64)
    point_key, outcome_key = jax.random.split(key)
    totals = jnp.asarray(shots, jnp.float64)
    if q is not None:
        totals = _multinomial(point_key, totals, jnp.asarray(q, jnp.float64)).astype(jnp.float64)
    rows = table.reshape(-1, table.shape[-1])
    totals = jnp.repeat(jnp.broadcast_to(totals, len(table)), len(rows) // len(table))
    keys = jax.random.split(outcome_key, len(rows))
    return jax.vmap(_multinomial)(keys, totals, rows).reshape(table.shape)


@returns_float64
def sample_sequences(
    key: Array, probabilities: ArrayLike, shots: ArrayLike, sequences: int
) -> Int[Array, "sequences *outcomes"]:
    """The counts of independent runs of m = `shots`, from the (K,) probabilities at one θ."""
    p = jnp.asarray(probabilities, jnp.float64)
    return sample_training_set(key, jnp.broadcast_to(p, (sequences, *p.shape)), shots)
