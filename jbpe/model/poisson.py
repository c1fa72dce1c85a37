"""Counts of photons, whose mean is a rate times an exposure. Eq. (23):

    log p = w (z log μ - μ),   z = counts / (φ w)

w is the exposure over the scan's usual one. Dividing by the dispersion φ makes the variance of z
equal to its mean, so this is Wedderburn's quasi-likelihood (1974), and Poisson's own at φ = 1.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jbpe.core.arrays import Points, Tensor, namespace, pytree, segment_sum
from jbpe.core.families.family import Local
from jbpe.model.likelihoods import Batch, Excess, Features, Slopes, StatedErrors, Student
from jbpe.model.surface import RARE, WrappedSurface

LEAST_RATE = 1e-9


@pytree("Poisson")
class Poisson(Student):
    """Its `scale` is √μ, for what needs only two moments."""

    @property
    def _natural(self) -> Float[Tensor, "r_and_1 n"]:
        """log p = w (z, 1) · this."""
        xp, rate = namespace(self), self.mean.clip(LEAST_RATE)
        return xp.vstack([xp.log(rate), -rate.sum(axis=0)])

    def weighted(self, z: Features, errors: StatedErrors) -> tuple[Float[Tensor, "N n"], Tensor]:
        effective_shots, natural = self.effective_shots(errors, len(z)), self._natural
        return effective_shots[:, None] * (z @ natural[:-1] + natural[-1]), effective_shots

    def summed(self, batch: Batch, runs: int) -> Float[np.ndarray, "runs n_and_1"]:
        weight = batch.repeats * self.effective_shots(batch.errors, len(batch.z))
        sums = segment_sum(np.c_[batch.z * weight[:, None], weight], batch.run, runs)
        return np.c_[sums @ self._natural, sums[:, -1]]

    def expected(self, cells: Int[Tensor, " some"]) -> Float[Tensor, "some n"]:
        return self.weighted(self.mean[:, cells].T, None)[0]

    def fisher(self, slopes: Slopes) -> Float[Tensor, "n P P"]:
        return self._fisher_of_mean(slopes)

    def excess_loss(self, z: Features, errors: StatedErrors, cell: Int[Tensor, " N"]) -> Excess:
        return np.zeros(len(z)), np.zeros(len(z))

    def is_familiar(self, z: Features) -> Bool[Tensor, " N"]:
        return namespace(z).all(z >= 0, axis=1)


@pytree("Rates")
class Rates(WrappedSurface):
    """A surface whose curves are the mean counts of a usual exposure."""

    usual: Float[Tensor, " J"]  # over the scan

    is_counted = True

    def __call__(self, points: Points) -> Local:
        """A curve may dip below zero; a rate is no surer than its error there."""
        xp = namespace(self, points)
        mean, _, error = self.inner(points)
        floor = xp.minimum(RARE * self.usual, error**0.5) + LEAST_RATE
        rate = xp.maximum(mean, floor)
        return Local(rate, rate, error)

    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        return self.inner.slopes(points)

    def density(self, local: Local) -> Poisson:
        assert self.features
        xp, rate = namespace(self, local), local.mean.T.clip(LEAST_RATE)
        stated = None if self.stated_error is None else self.stated_error * xp.ones(len(rate.T))
        uncorrelated, tails = xp.ones((1, 1, len(rate.T))), (self.nu, (0.0, 0.0), np.inf)
        return Poisson(self.features, rate, rate**0.5, uncorrelated, *tails, stated)
