"""Polynomials of any number of parameters, and harmonics of those that wrap."""

from functools import cache, reduce
from itertools import combinations_with_replacement
from math import comb
from operator import mul

import numpy as np
from jaxtyping import Float, Int

from jbpe.core.arrays import Points, Scalar, Tensor, namespace, pytree, static
from jbpe.core.terms.term import Term
from jbpe.core.terms.warp import Warp


def count_terms(parameters: int, degree: int) -> int:
    return comb(parameters + degree, degree)


@cache
def _orders(parameters: int, degree: int) -> Int[np.ndarray, "B P"]:
    """Each term's order in each parameter, by rising total degree."""
    factors = combinations_with_replacement(range(1 + parameters), degree)
    counts = [np.bincount(np.array(each, int), minlength=1 + parameters) for each in factors]
    return np.array(counts)[:, 1:]


def chebyshev(u: Float[Tensor, " d"], degree: int) -> Float[Tensor, "d orders"]:
    """T_0 ... T_degree of 2u - 1."""
    x = 2 * u - 1
    by_order = [1 + 0 * x, x]
    for _ in range(degree - 1):
        by_order.append(2 * x * by_order[-1] - by_order[-2])
    return namespace(u).stack(by_order[: 1 + degree], axis=1)


def harmonics(u: Float[Tensor, " d"], degree: int) -> Float[Tensor, "d orders"]:
    """1, cos α, sin α, cos 2α ... of α = π (2u - 1)."""
    orders = np.arange(1 + degree)
    is_sine = (orders % 2 == 0) & (orders > 0)
    angles = (orders + 1) // 2 * np.pi * (2 * u[:, None] - 1)
    return namespace(u).cos(angles - is_sine * np.pi / 2)


@pytree("PolynomialTerm")
class Polynomial(Term):
    """Products of one factor for each parameter. Beyond the free degree, a weight's prior size
    falls by `decay` from one degree to the next, as those of an analytic function do."""

    warp: Warp
    wraps: tuple[bool, ...] = static()
    free_degree: int = static()
    degree: int = static()
    decay: Scalar

    def basis(self, points: Points) -> Float[Tensor, "d B"]:
        by_axis = zip(self.warp(points).T, self.wraps, _orders(len(self.wraps), self.degree).T)
        factors = (
            (harmonics if wraps else chebyshev)(u, self.degree)[:, orders]
            for u, wraps, orders in by_axis
        )
        return reduce(mul, factors)

    @property
    def penalty(self) -> Float[Tensor, " K"]:
        beyond = _orders(len(self.wraps), self.degree).sum(axis=1) - self.free_degree
        return self.decay ** (-2.0 * beyond[beyond > 0])
