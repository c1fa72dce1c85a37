"""The response of a sensor of several parameters, as weights on a kernel: eq. (23)."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jbpe.model.arrays import Points, Scalar, Tensor, in_blocks, namespace, pytree
from jbpe.model.bases import Nystrom, Prior
from jbpe.model.features import FeatureMap
from jbpe.model.field import Field, FieldScan, Local
from jbpe.model.kernel import Centres, Kernel
from jbpe.model.regression import AT_LEAST, UNKNOWN, Curves, Problem, inverse_root

LEAST_POWER = 1e-15  # of the kernel's greatest, that float64 can tell from nothing
KERNELS_AT_ONCE = 64  # a kernel's value counts as so many, which keeps a block within the cache


@pytree("Field")
class KernelField(Field):
    """The mean, and the logarithms of its noise and error, each as weights on one kernel."""

    kernel: Kernel
    centres: Centres
    weights: Float[Tensor, "M thrice_J"]  # of the mean, log noise and log error
    constant: Float[Tensor, " thrice_J"]
    features: FeatureMap | None
    freedom: Scalar
    averaged: Scalar
    stated_error: Scalar | None = None
    scan: FieldScan | None = None  # None for a formula's
    spare: Scalar | None = None  # the degrees of freedom from which noise and error are known

    def __call__(self, points: Points) -> Local:
        def block(some: Points) -> Tensor:
            return self.kernel(some, self.centres) @ self.weights + self.constant

        rows = in_blocks(block, points, KERNELS_AT_ONCE * len(self.centres))
        size, variances = self.size, namespace(rows).exp(rows[:, self.size :])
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
    def most_freedom(self) -> Scalar:
        return np.inf if self.spare is None else self.spare

    @property
    def seen(self) -> Bool[Tensor, " J"]:
        return self.constant[: self.size] != 0

    def refitted(self, values: Tensor) -> "KernelField":
        """The means of other values. Noise and error keep their shape, and follow s in size."""
        assert self.scan
        return self.through(self.scan.rows(values, self.features))

    def through(self, rows: Float[Tensor, "N J"]) -> "KernelField":
        """The same, from the features or frequencies of the scan's rows."""
        scan = self.scan
        assert scan
        xp, means = namespace(self, rows), scan.means(rows).T
        mixing = inverse_root(self.kernel(self.centres, self.centres), LEAST_POWER)[1]
        prior, found = Prior.of(Nystrom(self.kernel, self.centres, mixing)), []
        for own, precision in zip(xp.split(means, len(scan.precision)), scan.precision):
            noise = AT_LEAST if len(scan.precision) > 1 and not self.features else UNKNOWN
            curves = Curves(Problem(scan.points, own, precision, noise), prior)
            found.append((*curves.linear_form(), curves.noise_factor))
        weights, constant, factor = map(xp.concatenate, zip(*found))
        logs = self.constant[len(factor) :] + xp.tile(xp.log(factor / scan.factor), 2)
        return replace(
            self,
            weights=xp.hstack([mixing @ weights.T, self.weights[:, len(factor) :]]),
            constant=xp.concatenate([constant, logs]),
            scan=replace(scan, factor=factor),
        )

    def with_noise(self, factor: float, freedom: float) -> "KernelField":
        """Its noise and error times the factor, and other tails."""
        constant = self.constant + np.log(factor) * (np.arange(3 * self.size) >= self.size)
        return replace(self, constant=constant, freedom=freedom)
