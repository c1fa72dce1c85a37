"""Newton's method for the most probable latent function, and the Gaussian around it."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbpe.calibration.smooth import link
from jbpe.calibration.smooth.basis import Design
from jbpe.compilation import tuned_jit
from jbpe.precision import in_float64

MOST_THREADS = 8  # one outcome is too small for XLA to spread over cores
MOST_STEPS = 50
TOLERANCE = 0.02  # in the log-posterior


class Problem(NamedTuple):
    """One outcome against all the others; a leading axis runs over outcomes."""

    hits: Any  # (d,)
    misses: Any  # (d,)
    prior_variance: Any  # (B,)
    offset: Any
    softness: Any
    blur: Any  # (d,) the latent standard deviation that the likelihood is averaged over


class Mode(NamedTuple):
    coefficients: Any  # (B,)
    latent: Any  # (d,)
    latent_variance: Any  # (d,)
    variance_series: Any  # (U,) the latent variance anywhere, in the doubled basis
    determined: Any  # (B,) the share of each coefficient that the data fix
    information: Any  # (B,) what the data would say of each, were it the only one
    log_evidence: Any


class _Search(NamedTuple):
    steps: Any
    gain: Any
    whitened: Any
    latent: Any
    log_posterior: Any
    weight: Any
    factor: Any


@tuned_jit({"xla_cpu_use_fusion_emitters": False})  # it compiles in half the time
def _find_mode(design: Design, problem: Problem, start: Float[Array, " d"]) -> Mode:
    scale, softness = jnp.sqrt(problem.prior_variance), problem.softness
    identity, nodes = jnp.eye(len(scale)), link.NODES[:, None] * problem.blur

    def gram(sums: Array) -> Array:
        return ((sums + sums[::-1])[design.minus] + (sums - sums[::-1])[design.plus]) / 2

    def step(now: _Search) -> _Search:
        up, down, bend = link.derivatives(now.latent + nodes, softness)
        score = problem.hits * up - problem.misses * down
        weight = jnp.maximum(problem.hits * up**2 + problem.misses * down**2 - score * bend, 0)
        # The expected curvature steadies the first step, which no line search guards.
        weight = jnp.where(now.steps, weight, (problem.hits + problem.misses) * up * down)
        score, weight = link.WEIGHTS @ score, link.WEIGHTS @ weight
        precision = identity + scale[:, None] * gram(weight @ design.doubled) * scale
        factor = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
        pull = scale * ((score + weight * (now.latent - problem.offset)) @ design.features)
        direction = jax.scipy.linalg.cho_solve((factor, True), pull) - now.whitened
        shift = problem.offset + design.features @ (scale * (now.whitened + direction)) - now.latent

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            size = search[0] / 2
            hit, miss = link.log_probabilities(now.latent + size * shift + nodes, softness)
            penalty = ((now.whitened + size * direction) ** 2).sum() / 2
            return size, link.WEIGHTS @ (hit @ problem.hits + miss @ problem.misses) - penalty

        size, reached = jax.lax.while_loop(
            lambda search: (search[0] > 1) | ((search[1] < now.log_posterior) & (search[0] > 1e-4)),
            halve,
            (jnp.array(2.0), jnp.array(-jnp.inf)),
        )
        moved = now.whitened + size * direction, now.latent + size * shift
        return _Search(now.steps + 1, reached - now.log_posterior, *moved, reached, weight, factor)

    lowest = jnp.array(-jnp.inf)
    found = jax.lax.while_loop(
        lambda now: (now.gain > TOLERANCE) & (now.steps < MOST_STEPS),
        step,
        _Search(0, -lowest, 0 * scale, start, lowest, 0 * start, identity),
    )
    root = jax.scipy.linalg.solve_triangular(found.factor, identity, lower=True)
    covariance, sums = root.T @ root, found.weight @ design.doubled
    (series,) = jax.linear_transpose(gram, sums)(scale[:, None] * covariance * scale)
    variance = jnp.maximum(design.doubled @ series, 0)
    # The average over the blur and the determinant both charge for the spread: refund one.
    refund = found.weight @ jnp.minimum(problem.blur**2, variance) / 2
    return Mode(
        coefficients=scale * found.whitened,
        latent=found.latent,
        latent_variance=variance,
        variance_series=series,
        determined=1 - jnp.diagonal(covariance),
        information=jnp.diagonal(gram(sums)),
        log_evidence=found.log_posterior - jnp.log(jnp.diagonal(found.factor)).sum() + refund,
    )


def find_modes(design: Design, problems: Problem, starts: np.ndarray) -> Mode:
    """Fit each outcome from a guess at its latent function. All share one compilation."""

    @in_float64
    def fit(start: np.ndarray, *problem: np.ndarray) -> Mode:
        return jax.block_until_ready(_find_mode(design, Problem(*problem), start))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool:
        return Mode(*map(np.array, zip(*pool.map(fit, starts, *problems))))
