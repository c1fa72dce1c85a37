"""The Kalman filter of eq. (29), for a state whose parts decay independently.

    x_i = a_i x_{i-1} + N(0, s (1 - a_i²)),   y_i = h_i · x_i + N(0, 1)

The last axis of a state runs over H hypotheses about the sizes s.

Särkkä (2013) derives the filter, its smoother and its evidence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbpe.core.arrays import Tensor


class Observations(NamedTuple):
    """A row with a decay of 1 and a design of zeros changes nothing, so rows can be padded."""

    decays: Float[Tensor, "*T X"]  # a, since the row before
    design: Float[Tensor, "*T X"]  # h
    values: Float[Tensor, "*T"]  # y


class Filtered(NamedTuple):
    mean: Float[Tensor, "X H"]
    covariance: Float[Tensor, "X X H"]
    squares: Float[Tensor, " H"]  # Σ v² / F
    log_determinant: Float[Tensor, " H"]  # Σ log F


class Innovation(NamedTuple):
    value: Float[Tensor, "*T H"]  # v
    variance: Float[Tensor, "*T H"]  # F
    gain: Float[Tensor, "*T X H"]


@jax.jit
def stationary(sizes: Float[Tensor, "X H"]) -> Filtered:
    """The state before any row."""
    return Filtered(
        0 * sizes,
        np.eye(len(sizes), dtype=sizes.dtype)[..., None] * sizes,
        0 * sizes[0],
        0 * sizes[0],
    )


def step(
    state: Filtered, sizes: Float[Tensor, "X H"], row: Observations
) -> tuple[Filtered, Innovation]:
    a, h = row.decays[:, None], row.design[:, None]
    fresh = jnp.eye(len(a))[..., None] * (sizes * (1 - a**2))
    mean = a * state.mean
    covariance = a[:, None] * a * state.covariance + fresh
    pull = (covariance * h[:, None]).sum(axis=0)
    value = row.values - (h * mean).sum(axis=0)
    variance = 1 + (h * pull).sum(axis=0)
    scaled = pull / jnp.sqrt(variance)  # so that rounding keeps the covariance symmetric
    after = Filtered(
        mean + pull * value / variance,
        covariance - scaled[:, None] * scaled,
        state.squares + value**2 / variance,
        state.log_determinant + jnp.log(variance),
    )
    return after, Innovation(value, variance, pull / variance)


@jax.jit
def advance(
    state: Filtered, sizes: Float[Tensor, "X H"], rows: Observations, count: ArrayLike
) -> Filtered:
    """Through the first `count` rows. A new count needs no new compilation."""

    def one(index: Array, now: Filtered) -> Filtered:
        return step(now, sizes, Observations(*(column[index] for column in rows)))[0]

    return jax.lax.fori_loop(0, count, one, state)


@jax.jit
def leave_one_out(sizes: Float[Tensor, "X 1"], rows: Observations) -> tuple[Array, Array]:
    """Each y_i less what all other rows predict of it, (K⁻¹ y)_i / (K⁻¹)_ii, and the last mean.

    The backward pass is de Jong's disturbance smoother.
    """
    last, seen = jax.lax.scan(lambda now, row: step(now, sizes, row), stationary(sizes), rows)

    def back(
        later: tuple[Array, Array], row: Sequence[Tensor | Array]
    ) -> tuple[tuple[Array, Array], Array]:
        score, information = later
        a, h, value, variance, gain = row
        pull = (information * gain).sum(axis=1)
        loo_residuals = value / variance - gain @ score
        precision = 1 / variance + gain @ pull
        cross = h[:, None] * (pull - precision * h / 2)
        information = a[:, None] * a * (information - (cross + cross.T))
        return (a * (score + h * loo_residuals), information), loo_residuals / precision

    nothing = jnp.zeros_like(last.mean[:, 0]), jnp.zeros_like(last.covariance[..., 0])
    columns = (rows.decays, rows.design, *(part[..., 0] for part in seen))
    return jax.lax.scan(back, nothing, columns, reverse=True)[1], last.mean[:, 0]
