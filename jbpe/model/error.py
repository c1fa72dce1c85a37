"""A calibration's own error: how it reduces to one number, and how that widens a posterior.

The widened posterior has a power likelihood (Holmes and Walker 2017).
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbpe.core.arrays import Tensor, namespace

# Where the response is flat, no curve tells θ; each then counts this much of its mean weight.
WEIGHT_FLOOR = 0.02

Values = TypeVar("Values", np.ndarray, Array)


class Errors(NamedTuple):
    """One setting's, on a grid."""

    overall: Float[Tensor, " n"]  # c, in the direction that shifts the estimate
    fisher: Float[Tensor, "P n"]  # for coordinates from 0 to 1
    by_outcome: Float[Tensor, "K n"]  # c; readings have no rows
    dispersion: Float[Tensor, " n"]  # k


def by_information(
    errors: Float[Tensor, "#J #n"], information: Float[Tensor, "J n"]
) -> Float[Tensor, " n"]:
    """Eq. (16): c = Σ F_j c_j / Σ F_j. A curve's error counts as the estimate leans on it."""
    weight = information + WEIGHT_FLOOR * information.mean(axis=1, keepdims=True) + 1e-200
    return (errors * weight).sum(axis=0) / weight.sum(axis=0)


def inflation(shots: Values, error: ArrayLike, dispersion: ArrayLike) -> Values:
    """k + m c: the factor on the variance of m shots. With none, it is 1."""
    return namespace(shots, error).where(shots > 0, dispersion, 1) + error * shots


def temper(below_peak: Values, inflation: Values, rank: int) -> Values:
    """Eq. (1): w (ℓ(θ) - max ℓ) + (r / 2) log w, with w = 1 / (k + m c(θ)).

    Near a peak that adds c / F to the variance k / (m F), and between peaks it discounts a
    difference that the calibration cannot vouch for. The shots constrain r directions.
    """
    return below_peak / inflation - rank / 2 * namespace(inflation).log(inflation)
