"""The prior of a curve, f(x) = Σ w_b φ_b(x) with independent weights of one variance.

The Fourier basis is a reduced-rank Gaussian process (Solin and Särkkä 2020).
"""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import combinations_with_replacement
from math import prod

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Points, Tensor, in_blocks, namespace, pytree, saved_as, static
from jbpe.model.kernel import Centres, Kernel
from jbpe.model.spline import SplineCurves

REMEMBERED = 4  # sets of points: the scan's, the knots, and a step to either side
DEGREES = {1: 6, 2: 4, 3: 3, 4: 2}  # of the polynomial, by the number of latent curves
KINK_REACH = 0.2  # of the range, over which a corner fades into the smooth part
FARTHEST = 1.3  # a curve may overshoot between points, but the polynomial was learned up to 1


class Basis(ABC):
    """Features φ(x). Curves share them, so on the host the latest few results are kept."""

    @cached_property
    def _remembered(self) -> dict[bytes, np.ndarray]:
        return {}

    def __call__(self, points: Points) -> Float[Tensor, "d B"]:
        if namespace(self, points) is not np:
            return self._evaluate(points)
        kept, key = self._remembered, points.tobytes()
        kept[key] = features = kept.pop(key) if key in kept else self._evaluate(points)
        if len(kept) > REMEMBERED:
            del kept[next(iter(kept))]
        return features

    @abstractmethod
    def _evaluate(self, points: Points) -> Float[Tensor, "d B"]: ...


@pytree("Fourier")
class Fourier(Basis):
    """Eq. (5): φ_ω(x) = √S(ω) (cos + sin)(ω · u(x))."""

    warps: tuple[Float[Tensor, " _knots"], ...]  # each axis' u, at even steps from 0 to 1
    frequencies: Float[Tensor, "B P"]
    amplitudes: Float[Tensor, " B"]
    bandwidth: Float[Tensor, " P"] = saved_as("half_waves")  # half waves, along each axis
    kinks: Float[Tensor, " K"] | None = None  # of one parameter: each adds exp(-|x - kink| / reach)

    def _evaluate(self, points: Points) -> Float[Tensor, "d features"]:
        xp = namespace(self, points)
        warped = xp.column_stack([warp(u, x) for u, x in zip(self.warps, points.T)])
        waves = self.amplitudes * xp.cos(warped @ self.frequencies.T - np.pi / 4)
        if self.kinks is None:
            return waves
        corners = xp.exp(-abs(points - self.kinks) / KINK_REACH) / len(self.kinks) ** 0.5
        return xp.concatenate([waves, corners], axis=1)


def warp(values: Float[Tensor, " knots"], x: Float[Tensor, " d"]) -> Float[Tensor, " d"]:
    return namespace(values, x).interp(x, np.linspace(0, 1, len(values)), values)


@pytree("Polynomial")
class Polynomial(Basis):
    """Eq. (15): φ = decay^(degree - 1) x each product of latent curves, of unit variance in all."""

    latent: SplineCurves
    at_scan: Float[Tensor, "J d"]  # the latent curves there; they are scaled to run from -1 to 1
    bandwidth: Float[Tensor, " P"] = saved_as("half_waves")
    decay: float = static()

    def _evaluate(self, points: Points) -> Float[Tensor, "d B"]:
        low, high = self.at_scan.min(axis=1)[:, None], self.at_scan.max(axis=1)[:, None]
        scaled = (2 * self.latent(points).mean - low - high) / (high - low + 1e-12)
        columns, degrees = monomials(scaled.clip(-FARTHEST, FARTHEST))
        amplitudes = self.decay ** (degrees - 1.0)
        return 2 * columns * amplitudes / np.linalg.norm(amplitudes)


@pytree("Nystrom")
class Nystrom(Basis):
    """φ(x) = k(x, centres) · mixing, whose products are the kernel within the centres' span."""

    kernel: Kernel
    centres: Centres
    mixing: Float[Tensor, "M B"]

    def _evaluate(self, points: Points) -> Float[Tensor, "d B"]:
        def block(some: Points) -> Tensor:
            return self.kernel(some, self.centres) @ self.mixing

        return in_blocks(block, points, len(self.centres))


def bandwidth_of(basis: Basis) -> Float[Tensor, " P"]:
    """A kernel has no band limit."""
    assert isinstance(basis, Fourier | Polynomial)
    return basis.bandwidth


def monomials(curves: Float[Tensor, "J d"]) -> tuple[Float[Tensor, "d B"], Float[np.ndarray, " B"]]:
    """The products of the curves, and their degrees."""
    degrees = range(1, DEGREES[len(curves)] + 1)
    terms = [t for n in degrees for t in combinations_with_replacement(range(len(curves)), n)]
    columns = namespace(curves).column_stack([prod(curves[j] for j in term) for term in terms])
    return columns, np.array([len(term) for term in terms], float)


@pytree("Prior")
class Prior:
    """The bases that eq. (8) averages, and their log-weights: for all curves, or for each."""

    bases: tuple[Basis, ...]
    log_weight: Float[Tensor, "bases *curves"]

    @classmethod
    def of(cls, basis: Basis) -> "Prior":
        return cls((basis,), np.zeros(1))
