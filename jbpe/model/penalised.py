"""The core's curves as the response of one setting: from its levels to features or frequencies."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.core.arrays import Points, Scalar, Tensor, namespace, pytree, static
from jbpe.core.ensemble import Ensemble
from jbpe.core.families.family import Local
from jbpe.core.rows import Rows
from jbpe.model.features import FeatureMap
from jbpe.model.surface import ResponseSurface, SurfaceScan


@pytree("Levels")
class Levels:
    """What the curves follow. A row's features, or its frequencies, are origin + unit x level."""

    features: FeatureMap | None
    origin: Float[Tensor, " J"]
    unit: Float[Tensor, " J"]  # zero for an outcome that the scan never saw

    def __call__(self, values: Float[Tensor, "N J"]) -> Float[Tensor, "N J"]:
        """From features or frequencies."""
        return (values - self.origin) / namespace(self).where(self.unit > 0, self.unit, np.inf)


@pytree("Penalised")
class Penalised(ResponseSurface):
    ensemble: Ensemble
    levels: Levels
    wraps: tuple[bool, ...] = static()
    noise_factor: Scalar  # from the curves' variances, to the squared scales of Student's t
    error_factor: Scalar
    nu: Scalar
    residual_dof: Scalar  # from which the size of the noise is known
    averaged: Scalar
    loss: tuple[tuple[Scalar, Scalar], Scalar] | None  # over the scan
    stated_error: Scalar | None
    scan: SurfaceScan | None  # its precision is each group's shots
    pool: Int[Tensor, " G"]  # of each group
    pools: int = static()

    @property
    def features(self) -> FeatureMap | None:
        return self.levels.features

    def _within_range(self, points: Points) -> Points:
        xp = namespace(points)
        return xp.where(np.array(self.wraps), points % 1, points.clip(0, 1))

    def __call__(self, points: Points) -> Local:
        """Beyond the scanned range, where a drift may carry θ, the mean goes on straight."""
        xp, inside, unit = namespace(self, points), self._within_range(points), self.levels.unit
        level, noise, error = self.ensemble.surface(inside)
        mean = self.levels.origin + unit * level
        beyond = (points - inside) * ~np.array(self.wraps)
        if xp is np and (outside := beyond.any(axis=1)).any():
            mean[outside] += (self.slopes(inside[outside]) * beyond[outside, :, None]).sum(axis=1)
        scale = xp.where(unit > 0, unit, 1e-30) ** 2
        return Local(mean, self.noise_factor * scale * noise, self.error_factor * scale * error)

    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        return self.levels.unit * self.ensemble.surface.slopes(self._within_range(points))

    @property
    def size(self) -> int:
        return len(self.levels.unit)

    @property
    def seen(self) -> Bool[Tensor, " J"]:
        return self.levels.unit > 0

    @property
    def most_nu(self) -> Scalar:
        return self.residual_dof

    @property
    def usual_loss(self) -> tuple[tuple[Scalar, Scalar], Scalar | None]:
        return self.loss or super().usual_loss

    def refitted(self, values: Tensor) -> "Penalised":
        scan = self.scan
        assert scan
        weight = scan.share * scan.precision[0, scan.point]
        levels = self.levels(scan.rows(values, self.features))
        rows = Rows.of(scan.points, scan.point, weight, levels).pooled(self.pool, self.pools)
        return replace(self, ensemble=self.ensemble.refitted(rows))
