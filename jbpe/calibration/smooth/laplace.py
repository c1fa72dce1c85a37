"""One Newton step towards the most probable latent function, and the Gaussian around it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbpe.calibration.smooth import link
from jbpe.calibration.smooth.basis import Design

OUTCOMES_PER_CALL = 12


class Problem(NamedTuple):
    """One outcome against all the others; a leading axis runs over outcomes."""

    hits: Any  # (d,)
    misses: Any  # (d,)
    prior_variance: Any  # (B,)
    offset: Any
    softness: Any


class Step(NamedTuple):
    coefficients: Any  # (B,)
    latent: Any  # (d,)
    latent_variance: Any  # (d,)
    variance_series: Any  # (U,) the latent variance anywhere, in the doubled basis
    determined: Any  # (B,) the share of each coefficient that the data fix
    information: Any  # (B,) what the data would say of each, were it the only one
    log_evidence: Any
    gain: Any  # what the step expected to add to the log-posterior


def _step(design: Design, problem: Problem, coefficients: Float[Array, " B"]) -> Step:
    scale, softness = jnp.sqrt(problem.prior_variance), problem.softness

    def gram(sums: Array) -> Array:
        return ((sums + sums[::-1])[design.minus] + (sums - sums[::-1])[design.plus]) / 2

    def log_posterior(latent: Array, whitened: Array) -> Array:
        hit, miss = link.log_probability(latent, softness), link.log_complement(latent, softness)
        return problem.hits @ hit + problem.misses @ miss - whitened @ whitened / 2

    whitened, latent = coefficients / scale, problem.offset + design.features @ coefficients
    slope = link.log_slope(latent, softness)
    up = jnp.exp(slope - link.log_probability(latent, softness))
    down = jnp.exp(slope - link.log_complement(latent, softness))
    score = problem.hits * up - problem.misses * down
    weight = problem.hits * up**2 + problem.misses * down**2 - score * link.bend(latent, softness)
    sums = jnp.maximum(weight, 0) @ design.doubled
    curvature = gram(sums)

    identity = jnp.eye(len(scale))
    factor = jax.lax.linalg.cholesky(
        identity + scale[:, None] * curvature * scale, symmetrize_input=False
    )
    root = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    gradient = scale * (score @ design.features) - whitened
    direction = root @ gradient @ root
    shift = design.features @ (scale * direction)

    def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
        size = search[0] / 2
        return size, log_posterior(latent + size * shift, whitened + size * direction)

    before = log_posterior(latent, whitened)
    floor = before - 1e-12 * abs(before)
    size, after = jax.lax.while_loop(
        lambda search: (search[1] < floor) & (search[0] > 1e-6),
        halve,
        (jnp.array(2.0), jnp.array(-jnp.inf)),
    )
    covariance = root.T @ root
    (series,) = jax.linear_transpose(gram, sums)(scale[:, None] * covariance * scale)
    return Step(
        coefficients=scale * (whitened + size * direction),
        latent=latent + size * shift,
        latent_variance=jnp.maximum(design.doubled @ series, 0),
        variance_series=series,
        determined=1 - jnp.diagonal(covariance),
        information=jnp.diagonal(curvature),
        log_evidence=after - jnp.log(jnp.diagonal(factor)).sum(),
        gain=gradient @ direction / 2,
    )


_steps = jax.jit(jax.vmap(_step, in_axes=(None, 0, 0)))


def newton_step(design: Design, problem: Problem, coefficients: np.ndarray) -> Step:
    """Step every outcome, a fixed number at a time: one compilation, and bounded memory."""
    total, size = coefficients.shape
    group = min(total, OUTCOMES_PER_CALL if size < 400 else 3)
    parts = []
    for first in range(0, total, group):
        rows = np.minimum(np.arange(first, first + group), total - 1)
        step = _steps(design, Problem(*(array[rows] for array in problem)), coefficients[rows])
        parts.append(jax.device_get(step))
    return Step(*(np.concatenate(arrays)[:total] for arrays in zip(*parts)))
