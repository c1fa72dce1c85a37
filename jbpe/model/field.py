"""The response of a sensor of several parameters, as weights on a kernel: eq. (23) and (24)."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jbpe.model.arrays import (
    Axes,
    Points,
    Scalar,
    Tensor,
    in_blocks,
    namespace,
    pytree,
    segment_sum,
    static,
)
from jbpe.model.bases import Nystrom, Prior
from jbpe.model.error import Errors, by_information
from jbpe.model.features import FeatureMap
from jbpe.model.kernel import Centres, Kernel
from jbpe.model.likelihoods import Categorical, Density, StatedErrors, Student
from jbpe.model.regression import AT_LEAST, UNKNOWN, Curves, Problem, inverse_root
from jbpe.model.spline import gradient, product

LEAST_PROBABILITY = 1e-9
LEAST_POWER = 1e-15  # of the kernel's greatest, that float64 can tell from nothing
RARE = 0.02  # of an outcome's mean probability: the least variance that a weight may assume
REACH = 8.0  # scales from the nearest mean, beyond which a reading is unlike the scan's
KERNELS_AT_ONCE = 64  # a kernel's value counts as so many, which keeps a block within the cache


class Local(NamedTuple):
    mean: Float[Tensor, "*d J"]
    noise: Float[Tensor, "*d J"]  # the variance of one reading; counts have their own
    error: Float[Tensor, "*d J"]  # the variance of the mean: the diagonal of the error's matrix


@pytree("FieldScan")
class FieldScan:
    """What a refit keeps of one setting's scan."""

    shape: tuple[int, ...] = static()  # of the whole scan's parts, or counts
    source: Int[Tensor, " N"]  # each row's place among the readings, or in (points x settings)
    point: Int[Tensor, " N"]
    share: Float[Tensor, " N"]  # of its point's mean
    points: Float[Tensor, "d P"]
    precision: Float[Tensor, "groups d"]  # for all curves, or for each
    factor: Float[Tensor, " J"]  # s of eq. (2)


@pytree("Field")
class Field:
    """shot ~ likelihood(curves(θ)), at any θ and with no grid. Without features, it is counts."""

    kernel: Kernel
    centres: Centres
    weights: Float[Tensor, "M thrice_J"]  # of the mean, log noise and log error
    constant: Float[Tensor, " thrice_J"]
    features: FeatureMap | None
    freedom: Scalar  # ν
    averaged: Scalar  # the variance of readings that are no glitch, over the square of their scale
    stated_error: Scalar | None = None
    scan: FieldScan | None = None  # None for a formula's

    def __call__(self, points: Points) -> Local:
        def block(some: Points) -> Tensor:
            return self.kernel(some, self.centres) @ self.weights + self.constant

        rows = in_blocks(block, points, KERNELS_AT_ONCE * len(self.centres))
        mean, noise, error = namespace(rows).split(rows, 3, axis=1)
        return Local(mean, *namespace(rows).exp(namespace(rows).stack([noise, error])))

    @cached_property
    def _moments(self) -> Float[Tensor, "M more"]:
        """The mean's weights, and those times each coordinate of the centres."""
        xp, size = namespace(self), len(self.constant) // 3
        factors = xp.column_stack([np.ones(len(self.centres)), self.kernel.embed(self.centres)])
        if not np.any(self.kernel.wraps):
            factors = factors[:, : 1 + len(self.kernel.lengths)]
        return (factors[..., None] * self.weights[:, None, :size]).reshape(len(factors), -1)

    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        """∂k/∂u = -(u - u_centre) k / (1 + r² / 2α), for the embedded u. On the host."""
        kernel, count = self.kernel, points.shape[1]

        def block(some: Points) -> Tensor:
            pull = np.exp(-(kernel.shape + 1) * np.log(kernel.stretch(some, self.centres)))
            sums = (pull @ self._moments).reshape(len(some), -1, len(self.constant) // 3)
            along = sums[:, 1:] - kernel.embed(some)[:, : sums.shape[1] - 1, None] * sums[:, :1]
            if kernel.wraps.any():
                turn = 2 * np.pi * some[..., None] * kernel.wraps[:, None]
                along = along[:, :count] * np.cos(turn) - along[:, count:] * np.sin(turn)
            return along / kernel.lengths[:, None]

        return in_blocks(block, points, KERNELS_AT_ONCE * len(self.centres))

    @property
    def seen(self) -> Bool[Tensor, " J"]:
        """Of counts: the outcomes that the scan had."""
        return self.constant[: len(self.constant) // 3] != 0

    def refitted(self, values: Tensor) -> "Field":
        """The means of other values. Noise and error keep their shape, and follow s in size."""
        scan = self.scan
        assert scan
        xp, rows = namespace(self, values), values.reshape(-1, values.shape[-1])[scan.source]
        z = self.features(rows) if self.features else rows / rows.sum(axis=1, keepdims=True).clip(1)
        means = segment_sum(z * scan.share[:, None], scan.point, len(scan.points)).T
        mixing = inverse_root(self.kernel(self.centres, self.centres), LEAST_POWER)[1]
        prior, found = Prior.of(Nystrom(self.kernel, self.centres, mixing)), []
        for own, precision in zip(xp.split(means, len(scan.precision)), scan.precision):
            noise = AT_LEAST if len(scan.precision) > 1 else UNKNOWN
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

    def with_noise(self, factor: float, freedom: float) -> "Field":
        """Its noise and error times the factor, and other tails."""
        size = len(self.constant) // 3
        constant = self.constant + np.log(factor) * (np.arange(3 * size) >= size)
        return replace(self, constant=constant, freedom=freedom)

    @property
    def takes_errors(self) -> bool:
        return self.stated_error is not None

    def at(self, points: Points) -> Categorical | Density:
        xp, (mean, noise, error) = namespace(self, points), self(points)
        if self.features is None:
            p = mean.clip(LEAST_PROBABILITY)
            return Categorical(xp.log(p / p.sum(axis=1, keepdims=True)).T)
        stated = None if self.stated_error is None else self.stated_error * xp.ones(len(points))
        size, uncorrelated = mean.shape[1], xp.ones((1, 1, len(points)))
        tails = (self.freedom, (-size / 2, size / 2), REACH + size**0.5)
        return Student(
            self.features, mean.T, xp.sqrt(noise + error).T, uncorrelated, *tails, stated
        )

    def on_grid(self, axes: Axes) -> tuple[Categorical | Density, Errors]:
        """The error's matrix becomes the one number of eq. (9). On the host."""
        points = product(axes)
        mean, noise, error = (x.T for x in self(points))
        whole, by_outcome = noise + error, error[:0]
        if self.features is None:
            noise = whole = mean.clip(0) + RARE * mean.mean(axis=1, keepdims=True).clip(1e-12)
            by_outcome = error / whole
        information = gradient(mean, axes) ** 2 / whole
        c, k = (by_information(x / whole, information.sum(axis=0)) for x in (error, noise))
        return self.at(points), Errors(c, information.sum(axis=1), by_outcome, k)

    def log_prob(
        self, shots: Shaped[Tensor, "N *D"], errors: StatedErrors, point: Points
    ) -> Tensor:
        return self.at(point).log_prob(shots, errors)[:, 0]  # type: ignore[arg-type]
