"""The plain fit: a weighted mean of a few polynomials, each in its own scale of θ. Eq. (3)."""

from dataclasses import replace
from functools import cache, reduce
from itertools import combinations_with_replacement
from operator import mul

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jbpe.core.arrays import Points, Scalar, Tensor, in_blocks, namespace, pytree, saved_as, static
from jbpe.model.features import FeatureMap
from jbpe.model.surface import Local, ResponseSurface, SurfaceScan

IMAGINARY_STEP = 1e-30  # f'(x) = Im f(x + ih) / h takes no difference, so it loses no digits
LARGEST_EXPONENT = 50.0  # of a level, whose rms over the scan is 1
TERMS_AT_ONCE = 32  # a term's value counts as so many, which keeps a block within the cache


@cache
def orders_of(parameters: int, degree: int) -> Int[np.ndarray, "T P"]:
    """Each term's order in each parameter, by rising total degree."""
    factors = combinations_with_replacement(range(1 + parameters), degree)
    counts = [np.bincount(np.array(each, int), minlength=1 + parameters) for each in factors]
    return np.array(counts)[:, 1:]


def warped(
    x: Inexact[Tensor, "*#rows P"],
    bend: Float[Tensor, "*#rows P"],
    reciprocal: Bool[Tensor, "*#rows 1"] | bool,
) -> Tensor:
    """u = log(1 + b x) / log(1 + b), or (1 + b) x / (1 + b x): from 0 to 1, and x where b = 0."""
    xp = namespace(x, bend)
    safe = xp.where(bend == 0, 1, bend)
    logarithm = xp.where(bend == 0, x, xp.log1p(safe * x) / xp.log1p(safe))
    return xp.where(reciprocal, (1 + bend) * x / (1 + bend * x), logarithm)


def terms(
    u: Inexact[Tensor, "*rows P"], wraps: tuple[bool, ...], degree: int
) -> Inexact[Tensor, "*rows T"]:
    """Products of Chebyshev's polynomials; or of 1, cos, sin, cos 2 ... where θ wraps."""
    xp, factors = namespace(u), []
    for axis, orders in enumerate(orders_of(len(wraps), degree).T):
        x = 2 * u[..., axis] - 1
        if wraps[axis]:
            by_order = [
                (xp.cos if n % 2 else xp.sin)((n + 1) // 2 * np.pi * x)
                for n in range(1, 1 + degree)
            ]
            by_order = [1 + 0 * x, *by_order]
        else:
            by_order = [1 + 0 * x, x]
            for _ in range(degree - 1):
                by_order.append(2 * x * by_order[-1] - by_order[-2])
        factors.append(xp.stack(by_order, axis=-1)[..., orders])
    return reduce(mul, factors)


def powers(level: Float[Tensor, " *rows"]) -> Float[Tensor, "*rows 3"]:
    """A variance is a weighted sum of these: a floor, shot noise, and noise in proportion."""
    return namespace(level).stack([1 + 0 * level, abs(level), level**2], axis=-1)


@pytree("Polynomials")
class Polynomials(ResponseSurface):
    """Each of K members has the level ℓ = φ(u)ᵀ w, or its exponential; the mean is ℓ0 + unit · ℓ.

    With the members' probabilities p, the error is Σ p (Var ℓ + (ℓ - ⟨ℓ⟩)²), and whatever the
    readings of one visit share.
    """

    wraps: tuple[bool, ...] = static()
    degree: int = static()  # the highest
    probability: Float[Tensor, " K"]
    bends: Float[Tensor, "K P"]
    reciprocal: Bool[Tensor, " K"]  # u follows 1 / θ, and not log θ
    logarithmic: Bool[Tensor, " K"]  # the level is the exponential
    fitted: Bool[Tensor, "K T"]  # the other terms are zero, though they may have an error
    weights: Float[Tensor, "K T J"]
    roots: Float[Tensor, "K T T"]  # of (ΦᵀWΦ)⁻¹
    variances: Float[Tensor, " K"]  # of a point of weight 1
    noise: Float[Tensor, "3 J"]  # of one reading, by `powers`
    shared: Float[Tensor, "3 J"]  # likewise, by the readings of a visit
    origin: Float[Tensor, " J"]  # ℓ0
    unit: Float[Tensor, " J"]
    features: FeatureMap | None
    nu: Scalar = saved_as("freedom")
    residual_dof: Scalar = saved_as("spare")  # the degrees of freedom from which the noise is known
    loss: tuple[tuple[Scalar, Scalar], Scalar] | None  # over the scan
    stated_error: Scalar | None
    scan: SurfaceScan | None  # its factor is the rows' sum of squared residuals
    averaged: Scalar = 1.0

    def _terms(self, points: Inexact[Tensor, "d P"]) -> Inexact[Tensor, "K d T"]:
        u = warped(points[None], self.bends[:, None], self.reciprocal[:, None, None])
        return terms(u, self.wraps, self.degree)

    def _levels(self, design: Inexact[Tensor, "K d T"]) -> Inexact[Tensor, "K d J"]:
        xp, plain = namespace(self, design), design @ self.weights
        exponent = xp.where(plain.real < LARGEST_EXPONENT, plain, LARGEST_EXPONENT)
        return xp.where(self.logarithmic[:, None, None], xp.exp(exponent), plain)

    def _averaged(self, members: Inexact[Tensor, "K *more"]) -> Inexact[Tensor, " *more"]:
        return namespace(self, members).tensordot(self.probability, members, 1)

    def _within_range(self, points: Points) -> Points:
        xp = namespace(points)
        return xp.where((abs(points - 0.5) > 0.5) & ~np.array(self.wraps), points > 0.5, points)

    def __call__(self, points: Points) -> Local:
        """Beyond the scanned range, where a drift may carry θ, the mean goes on straight."""
        xp, inside = namespace(self, points), self._within_range(points)

        def block(some: Points) -> Tensor:
            design = self._terms(some)
            levels = self._levels(design)
            level = self._averaged(levels)
            fit = ((design @ self.roots) ** 2).sum(axis=2) * self.variances[:, None]
            fit = fit[..., None] * xp.where(self.logarithmic[:, None, None], levels**2, 1)
            error = self._averaged(fit + (levels - level) ** 2) + powers(level[:, 0]) @ self.shared
            return xp.stack([level, powers(level[:, 0]) @ self.noise, error], axis=1)

        rows = in_blocks(block, inside, TERMS_AT_ONCE * self.weights[..., 0].size)
        mean = self.origin + self.unit * rows[:, 0]
        if xp is np and (outside := (points != inside).any(axis=1)).any():
            beyond = (points - inside)[outside, :, None]
            mean[outside] += (self.slopes(inside[outside]) * beyond).sum(axis=1)
        scale = xp.where(self.unit > 0, self.unit, 1e-30) ** 2
        return Local(mean, scale * rows[:, 1], scale * rows[:, 2])

    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        def block(some: Points) -> Tensor:
            steps = 1j * IMAGINARY_STEP * np.eye(len(self.wraps))
            each = [self._averaged(self._levels(self._terms(some + h)).imag) for h in steps]
            return np.stack(each, axis=1) * self.unit / IMAGINARY_STEP

        width = TERMS_AT_ONCE * self.weights[..., 0].size
        return in_blocks(block, self._within_range(points), width)

    @property
    def size(self) -> int:
        return len(self.unit)

    @property
    def seen(self) -> Bool[Tensor, " J"]:
        return self.unit > 0

    @property
    def most_nu(self) -> Scalar:
        return self.residual_dof

    @property
    def usual_loss(self) -> tuple[tuple[Scalar, Scalar], Scalar | None]:
        return self.loss or super().usual_loss

    def refitted(self, values: Tensor) -> "Polynomials":
        """w = (ΦᵀWΦ)⁻¹ ΦᵀW y. Noise and error keep their shape, and grow as the residuals do."""
        scan, xp = self.scan, namespace(self, values)
        assert scan
        means = scan.means(self._row_levels(scan, values))
        design = self._terms(scan.points)
        linked = xp.where(self.logarithmic[:, None, None], xp.log(abs(means) + 1e-300), means)
        pull = (design @ self.roots).mT @ (scan.precision[..., None] * linked)
        moved = replace(self, weights=self.roots @ (pull * self.fitted[..., None]))
        squares = moved.squared_residuals(scan, values)
        ratio = squares[0] / scan.factor[0]
        return replace(
            moved,
            variances=ratio * self.variances,
            noise=ratio * self.noise,
            shared=ratio * self.shared,
            scan=replace(scan, factor=squares),
        )

    def _row_levels(self, scan: SurfaceScan, values: Tensor) -> Float[Tensor, "N J"]:
        unit = namespace(self).where(self.seen, self.unit, np.inf)
        return (scan.rows(values, self.features) - self.origin) / unit

    def squared_residuals(self, scan: SurfaceScan, values: Tensor) -> Float[Tensor, " 1"]:
        """Weighted as the first member weighs them, and never zero."""
        xp, levels = namespace(self, values), self._row_levels(scan, values)
        fitted = self._averaged(self._levels(self._terms(scan.points)))
        precision = scan.precision[0] / xp.where(self.logarithmic[0], fitted[:, 0] ** 2, 1)
        squares = ((levels - fitted[scan.point]) ** 2).sum(axis=1) + 1e-24
        return (scan.share * precision[scan.point] * squares).sum(keepdims=True)
