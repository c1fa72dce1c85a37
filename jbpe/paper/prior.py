"""The prior that a network has learned, from its single-shot posteriors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int


@jax.jit
def recover_prior(
    posteriors: Float[ArrayLike, "K d"], likelihood: Float[ArrayLike, "d K"]
) -> tuple[Float[Array, " d"], Float[Array, " K"], Int[Array, ""]]:
    """Solve eq. (3), p(θ) = Σ_μ P(θ|μ) Σ_θ' P(μ|θ') p(θ').

    Returns the prior, the outcomes' marginal, and the dimension of eq. (4)'s null space; the prior
    is unique only if that is 1.

    Args:
        posteriors: the network's P(θ | μ), as (K, d).
        likelihood: the scan's frequencies, as (d, K).
    """
    # Eq. (4)'s matrix is the identity minus a rank-K term, so a K x K one has the same null space.
    posteriors = jnp.asarray(posteriors)
    transition = (posteriors @ jnp.asarray(likelihood)).T
    # A θ without data has no frequencies, so what the network puts there leaks out of the chain.
    transition /= transition.sum(axis=0)
    _, singular, rows = jnp.linalg.svd(jnp.eye(len(transition)) - transition)
    null = (singular < 1e-6).at[-1].set(True)
    # Projecting the flat vector fixes the sign, and mixes a larger null space evenly.
    marginal = jnp.maximum((null * rows.sum(axis=1)) @ rows, 0)
    marginal /= marginal.sum()
    return marginal @ posteriors, marginal, null.sum()
