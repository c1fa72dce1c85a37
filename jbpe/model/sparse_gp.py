"""The response of a sensor of several parameters, as weights on a kernel: eq. (9).

It is a Gaussian process in the Nyström approximation (Rasmussen and Williams 2006).
"""

from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import jax
import numpy as np
from jaxtyping import Bool, Float

from jbpe.core.arrays import Points, Scalar, Tensor, in_blocks, namespace, pytree, saved_as
from jbpe.core.families.family import Local
from jbpe.model.bases import Nystrom, Prior
from jbpe.model.copied_formula import CopiedFormula, noise_factor
from jbpe.model.features import FeatureMap
from jbpe.model.kernel import Centres, Kernel
from jbpe.model.regression import AT_LEAST, UNKNOWN, Curves, Problem, inverse_root
from jbpe.model.surface import ResponseSurface, SurfaceScan

LEAST_POWER = 1e-15  # of the kernel's greatest, that float64 can tell from nothing
KERNELS_AT_ONCE = 64  # a kernel's value counts as so many, which keeps a block within the cache


@pytree("Field")
class SparseGaussianProcess(ResponseSurface):
    """The mean, and the logarithms of its noise and error, each as weights on one kernel."""

    kernel: Kernel
    centres: Centres
    weights: Float[Tensor, "M thrice_J"]  # of the mean, log noise and log error
    constant: Float[Tensor, " thrice_J"]
    features: FeatureMap | None
    nu: Scalar = saved_as("freedom")
    averaged: Scalar
    stated_error: Scalar | None = None
    scan: SurfaceScan | None = None  # None for a formula in a file of format 4 or 5
    residual_dof: Scalar | None = saved_as(
        "spare", default=None
    )  # the degrees of freedom from which noise and error are known
    formula: CopiedFormula | None = None

    def __call__(self, points: Points) -> Local:
        def block(some: Points) -> Tensor:
            return self.kernel(some, self.centres) @ self.weights + self.constant

        rows = in_blocks(block, points, KERNELS_AT_ONCE * len(self.centres))
        size = self.size
        variances = namespace(rows).exp(rows[:, self.size :])
        return Local(rows[:, :size], variances[:, :size], variances[:, size:])

    @cached_property
    def _moments(self) -> Float[Tensor, "M more"]:
        """The mean's weights, and those times each coordinate of the centres."""
        xp, size = namespace(self), self.size
        factors = xp.column_stack([np.ones(len(self.centres)), self.kernel.embed(self.centres)])
        if not np.any(self.kernel.wraps):
            factors = factors[:, : 1 + len(self.kernel.lengths)]
        return (factors[..., None] * self.weights[:, None, :size]).reshape(len(factors), -1)

    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        """∂k/∂u = -(u - u_centre) k / (1 + r² / 2α), for the embedded u. On the host."""
        kernel, count = self.kernel, points.shape[1]

        def block(some: Points) -> Tensor:
            pull = np.exp(-(kernel.shape + 1) * np.log(kernel.stretch(some, self.centres)))
            sums = (pull @ self._moments).reshape(len(some), -1, self.size)
            along = sums[:, 1:] - kernel.embed(some)[:, : sums.shape[1] - 1, None] * sums[:, :1]
            if kernel.wraps.any():
                turn = 2 * np.pi * some[..., None] * kernel.wraps[:, None]
                along = along[:, :count] * np.cos(turn) - along[:, count:] * np.sin(turn)
            return along / kernel.lengths[:, None]

        return in_blocks(block, points, KERNELS_AT_ONCE * len(self.centres))

    @property
    def size(self) -> int:
        return len(self.constant) // 3

    @property
    def most_nu(self) -> Scalar:
        return np.inf if self.residual_dof is None else self.residual_dof

    @property
    def seen(self) -> Bool[Tensor, " J"]:
        return self.constant[: self.size] != 0

    def refitted(self, values: Tensor) -> "SparseGaussianProcess":
        """The means of other values. Noise and error keep their shape, and follow s in size."""
        assert self.scan
        return self.through(self.scan.rows(values, self.features))

    def through(self, rows: Float[Tensor, "N J"]) -> "SparseGaussianProcess":
        """The same, from the features or frequencies of the scan's rows."""
        scan, formula = self.scan, self.formula
        assert scan
        xp, means = namespace(self, rows), scan.means(rows)
        if formula is None:
            return self._with_means(*self._curves(means, self.centres))
        tangent = formula.tangent(self.kernel(scan.points, self.centres[: formula.centres]))
        residuals = means - tangent[0]
        step = formula.least_squares(residuals)
        weights, constant = formula.linear_form(step)
        if formula.centres == len(self.centres):
            factor = noise_factor(residuals, tangent[1:], scan.precision)
        else:  # the correction takes all, and the formula has no slopes
            more, level, factor = self._curves(residuals, self.centres[formula.centres :])
            weights, constant = xp.concatenate([weights, more]), constant + level
        moved = self._with_means(weights, constant, factor)
        return replace(moved, formula=replace(formula, step=step))

    def _curves(
        self, means: Float[Tensor, "d J"], centres: Centres
    ) -> tuple[Float[Tensor, "M J"], Float[Tensor, " J"], Float[Tensor, " J"]]:
        """Eq. (6): the weights, the constants and s."""
        scan, xp = self.scan, namespace(self, means)
        assert scan
        mixing = inverse_root(self.kernel(centres, centres), LEAST_POWER)[1]
        prior, forms = Prior.of(Nystrom(self.kernel, centres, mixing)), []
        noise = AT_LEAST if len(scan.precision) > 1 and self.is_counted else UNKNOWN
        for values, precision in zip(xp.split(means.T, len(scan.precision)), scan.precision):
            curves = Curves(Problem(scan.points, values, precision, noise), prior)
            forms.append((*curves.linear_form(), curves.noise_factor))
        weights, constant, factor = map(xp.concatenate, zip(*forms))
        return mixing @ weights.T, constant, factor

    def _with_means(
        self,
        weights: Float[Tensor, "M J"],
        constant: Float[Tensor, " J"],
        factor: Float[Tensor, " J"],
    ) -> "SparseGaussianProcess":
        assert self.scan
        xp = namespace(self, weights)
        logs = self.constant[self.size :] + xp.tile(xp.log(factor / self.scan.factor), 2)
        return replace(
            self,
            weights=xp.hstack([weights, self.weights[:, self.size :]]),
            constant=xp.concatenate([constant, logs]),
            scan=replace(self.scan, factor=factor),
        )

    def with_noise(self, factor: float, nu: float) -> "SparseGaussianProcess":
        """Its noise and error times the factor, and other tails."""
        constant = self.constant + np.log(factor) * (np.arange(3 * self.size) >= self.size)
        return replace(self, constant=constant, nu=nu)


def sharing_parameters(surfaces: tuple[ResponseSurface, ...]) -> tuple[ResponseSurface, ...]:
    """Each setting has refitted its own part of a formula's δa; all of them take the sum."""

    def is_kernel(node: object) -> bool:
        return isinstance(node, SparseGaussianProcess)

    leaves, structure = jax.tree.flatten(surfaces, is_kernel)
    steps = [x.formula.step for x in leaves if isinstance(x, SparseGaussianProcess) and x.formula]

    def moved(surface: SparseGaussianProcess) -> SparseGaussianProcess:
        if not (surface.formula and surface.scan and len(surface.formula.step)):
            return surface
        return surface._with_means(
            *surface.formula.linear_form(reduce(add, steps)), surface.scan.factor
        )

    return jax.tree.unflatten(structure, [moved(x) if is_kernel(x) else x for x in leaves])
