"""Counts drawn from outcome probabilities. A sequence is one multinomial draw, whatever its m."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jbpe.errors import count_array, within_limit
from jbpe.physics.tracing import is_traced, precise, real


@jax.jit
def _multinomial(key: Array, shots: Int[Array, ""], p: Float[Array, " K"]) -> Int[Array, " K"]:
    """JAX counts in floats, so more shots than those hold are a sum of several draws."""
    most = 2 ** (jnp.finfo(p.dtype).nmant - 2)
    p = jax.lax.stop_gradient(p / p.sum())

    def draw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, left, counts = state
        now = jnp.minimum(left, most)
        drawn = jax.random.multinomial(key, now.astype(p.dtype), p, dtype=p.dtype)
        return jax.random.fold_in(key, len(p)), left - now, counts + drawn.astype(int)

    start = key, shots, jnp.zeros(len(p), int)
    return jax.lax.while_loop(lambda state: state[1] > 0, draw, start)[2]


@precise
def sample_training_set(
    key: Array, probabilities: ArrayLike, shots: ArrayLike, q: ArrayLike | None = None
) -> Int[Array, "d *outcomes"]:
    """The counts of a scan, in the shape of `probabilities`.

    Args:
        key: of `jax.random`.
        probabilities: P(μ | θ_j), as (d, K) or (d, S, K).
        shots: at each point; with `q`, in all.
        q: (d,) weights, from which the θ of each shot is drawn.
    """
    table = real(probabilities)
    point_key, outcome_key = jax.random.split(key)
    if not is_traced(shots):
        most = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        within_limit("shots", count_array("shots", shots).max(initial=0), most, "enable x64")
    totals = jnp.asarray(shots, int)
    if q is not None:
        totals = _multinomial(point_key, totals, real(q))
    rows = table.reshape(-1, table.shape[-1])
    totals = jnp.repeat(jnp.broadcast_to(totals, len(table)), len(rows) // len(table))
    keys = jax.random.split(outcome_key, len(rows))
    return jax.vmap(_multinomial)(keys, totals, rows).reshape(table.shape)


@precise
def sample_sequences(
    key: Array, probabilities: ArrayLike, shots: ArrayLike, sequences: int
) -> Int[Array, "sequences *outcomes"]:
    """The counts of independent runs at one θ, as (sequences, K).

    Args:
        key: of `jax.random`.
        probabilities: (K,), or (S, K).
        shots: m, of each run.
        sequences: the number of runs.
    """
    p = real(probabilities)
    return sample_training_set(key, jnp.broadcast_to(p, (sequences, *p.shape)), shots)
