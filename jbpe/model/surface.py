"""A response whose mean, noise and error are known at any θ, with no grid: eq. (24)."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jbpe.core.arrays import (
    Axes,
    Points,
    Scalar,
    Tensor,
    namespace,
    pytree,
    segment_sum,
    static,
)
from jbpe.core.families.family import Local
from jbpe.model.error import Errors, by_information
from jbpe.model.features import FeatureMap
from jbpe.model.likelihoods import Categorical, Cells, Density, StatedErrors, Student
from jbpe.model.spline import gradient, product

LEAST_PROBABILITY = 1e-9
RARE = 0.02  # of an outcome's mean probability: the least variance that a weight may assume
REACH = 8.0  # scales from the nearest mean, beyond which a reading is unlike the scan's


@pytree("FieldScan")
class SurfaceScan:
    """What a refit keeps of one setting's scan."""

    shape: tuple[int, ...] = static()  # of the whole scan's parts, or counts
    source: Int[Tensor, " N"]  # each row's place among the readings, or in (points x settings)
    point: Int[Tensor, " N"]
    share: Float[Tensor, " N"]  # of its point's mean
    points: Float[Tensor, "d P"]
    precision: Float[Tensor, "groups d"]  # for all curves, or for each
    factor: Float[Tensor, " J"]  # s of eq. (6)

    def rows(self, values: Tensor, features: FeatureMap | None) -> Float[Tensor, "N J"]:
        """This setting's features or frequencies, from values in the shape of the scan's."""
        rows = values.reshape(-1, values.shape[-1])[self.source]
        return features(rows) if features else rows / rows.sum(axis=1, keepdims=True).clip(1)

    def means(self, rows: Float[Tensor, "N J"]) -> Float[Tensor, "d J"]:
        return segment_sum(rows * self.share[:, None], self.point, len(self.points))


class ResponseSurface(ABC):
    """shot ~ likelihood(curves(θ)). Without features, its shots are outcomes."""

    if TYPE_CHECKING:  # a subclass stores these, or passes on those of another surface

        @property
        def features(self) -> FeatureMap | None: ...

        @property
        def nu(self) -> Scalar:
            """Of one reading."""

        @property
        def averaged(self) -> Scalar:
            """The variance of readings that are no glitch, over the square of their scale."""

        @property
        def stated_error(self) -> Scalar | None:
            """The rms of the lab's."""

        @property
        def scan(self) -> SurfaceScan | None: ...

    @abstractmethod
    def __call__(self, points: Points) -> Local: ...

    @abstractmethod
    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        """Of the mean. On the host."""

    @property
    @abstractmethod
    def size(self) -> int:
        """J, the number of curves."""

    @property
    @abstractmethod
    def seen(self) -> Bool[Tensor, " J"]:
        """Of counts: the outcomes that the scan had."""

    @abstractmethod
    def refitted(self, values: Tensor) -> "ResponseSurface":
        """Of other values at the scan's points."""

    @property
    def usual_loss(self) -> tuple[tuple[Scalar, Scalar], Scalar | None]:
        """The mean and variance of a reading's loss, and the greatest Q that counts towards it."""
        return (-self.size / 2, self.size / 2), None

    @property
    def most_nu(self) -> Scalar:
        """The ν of a mean of many readings: the scan knows the size of its noise only so well."""
        return np.inf

    @property
    def is_counted(self) -> bool:
        """Whether the variance of a shot is its mean."""
        return self.sums_to_one

    @property
    def sums_to_one(self) -> bool:
        """Whether its curves are probabilities."""
        return self.features is None or self.features.cells is not None

    @property
    def takes_errors(self) -> bool:
        return self.stated_error is not None

    def at(self, points: Points) -> Categorical | Density:
        return self.density(self(points))

    def density(self, local: Local) -> Categorical | Density:
        xp = namespace(self, local)
        mean, noise, error = local
        if self.features is None or self.is_counted:
            p = mean.clip(LEAST_PROBABILITY)
            log = xp.log(p / p.sum(axis=1, keepdims=True)).T
            if self.features is None:
                return Categorical(log)
            return Cells(self.features, np.eye(self.size), log, 1.0)  # each indicator is a centre
        stated = None if self.stated_error is None else self.stated_error * xp.ones(len(mean))
        uncorrelated = xp.ones((1, 1, len(mean)))
        loss, most_distance = self.usual_loss
        tails = (self.nu, loss, REACH + self.size**0.5)
        return Student(
            self.features,
            mean.T,
            xp.sqrt(noise + error).T,
            uncorrelated,
            *tails,
            stated,
            most_distance,
            error_share=None if stated is None else (error / (noise + error)).mean(axis=1),
        )

    def on_grid(self, axes: Axes) -> tuple[Categorical | Density, Errors]:
        """The error's matrix becomes the one number of eq. (16). On the host."""
        points = product(axes)
        mean, noise, error = (x.T for x in self(points))
        whole, by_outcome = noise + error, error[:0]
        if self.is_counted:
            noise = whole = mean.clip(0) + RARE * mean.mean(axis=1, keepdims=True).clip(1e-12)
            by_outcome = error / whole
        information = gradient(mean, axes) ** 2 / whole
        c, k = (by_information(x / whole, information.sum(axis=0)) for x in (error, noise))
        return self.at(points), Errors(c, information.sum(axis=1), by_outcome, k)

    def log_prob(
        self, shots: Shaped[Tensor, "N *D"], errors: StatedErrors, point: Points
    ) -> Tensor:
        return self.at(point).log_prob(shots, errors)[:, 0]


@pytree("Wrapped")
class WrappedSurface(ResponseSurface):
    """A surface whose shots follow from another's curves, as through a detector."""

    inner: ResponseSurface

    @property
    def features(self) -> FeatureMap | None:
        return self.inner.features

    @property
    def nu(self) -> Scalar:
        return self.inner.nu

    @property
    def averaged(self) -> Scalar:
        return self.inner.averaged

    @property
    def stated_error(self) -> Scalar | None:
        return self.inner.stated_error

    @property
    def scan(self) -> SurfaceScan | None:
        return self.inner.scan

    @property
    def most_nu(self) -> Scalar:
        return self.inner.most_nu

    @property
    def is_counted(self) -> bool:
        return self.sums_to_one or self.inner.is_counted

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def seen(self) -> Bool[Tensor, " J"]:
        return self.inner.seen

    def refitted(self, values: Tensor) -> ResponseSurface:
        return replace(self, inner=self.inner.refitted(values))


@pytree("Displaced")
class Displaced(WrappedSurface):
    """After a recalibration: eq. (27) at the mean displacement, μ = gain f(x + shift) + offset."""

    shift: Float[Tensor, " P"]
    gain: Scalar
    offset: Float[Tensor, " J"]

    def __call__(self, points: Points) -> Local:
        mean, noise, error = self.inner(points + self.shift)
        return Local(self.gain * mean + self.offset, noise, error)

    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        return self.gain * self.inner.slopes(points + self.shift)

    def density(self, local: Local) -> Categorical | Density:
        return self.inner.density(local) if self.is_counted else super().density(local)

    def refitted(self, values: Tensor) -> ResponseSurface:
        return self.inner.refitted(values)
