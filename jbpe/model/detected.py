"""A response surface behind a detector that clips or rounds.

One shot has the likelihood of eq. (21). A run's mean has the moments of what the detector reports.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Points, Tensor, namespace, pytree, shared_fields, special
from jbpe.core.families.family import Local
from jbpe.model.censored import Censored
from jbpe.model.detector import FARTHEST, NO_RAIL, Detector, truncated
from jbpe.model.likelihoods import Student
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.surface import WrappedSurface

# Of the noise's variance, that a part keeps on a rail. With this much, a Gaussian of the reported
# moments is within a nat of eq. (21) as the signal crosses the rail.
LEAST_VARIANCE = 0.1
ROUNDING_VARIANCE = 1 / 12  # of a step²
REFIT_ROUNDS = 4
HARMONICS = np.arange(1, 9)  # of the sawtooth that rounding adds


@pytree("Detected")
class Detected(WrappedSurface):
    detector: Detector

    def _clipped(self, signal: Local) -> tuple[Tensor, Tensor, Tensor]:
        """Of a Gaussian between rails: its mean, its variance, and the share that is off them."""
        xp = namespace(self, signal)
        scale = (signal.noise + signal.error) ** 0.5
        rails = (self.detector.low, self.detector.high)
        a, b = (xp.clip((rail - signal.mean) / scale, -FARTHEST, FARTHEST) for rail in rails)
        below, above = special(xp).ndtr(a), special(xp).ndtr(-b)
        at_a, at_b = (xp.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in (a, b))
        free = 1 - below - above
        first = a * below + b * above + at_a - at_b
        second = a**2 * below + b**2 * above + free + a * at_a - b * at_b
        return signal.mean + scale * first, scale**2 * (second - first**2).clip(0, 1), free

    def _rounding_bias(self, noise: Float[Tensor, "d J"]) -> Float[Tensor, "d J"]:
        """The share of rounding's variance that repeats do not average away:

        (6 / π²) Σ exp(-(2π k σ / step)²) / k².
        """
        xp, step = namespace(self, noise), self.detector.step
        ratio = noise / xp.where(step > 0, step, 1) ** 2
        each = xp.exp(-((2 * np.pi * HARMONICS) ** 2) * ratio[..., None]) / HARMONICS**2
        return 6 / np.pi**2 * each.sum(axis=-1)

    def __call__(self, points: Points) -> Local:
        signal = self.inner(points)
        mean, variance, free = self._clipped(signal)
        whole = signal.noise + signal.error
        rounding = free * ROUNDING_VARIANCE * self.detector.step**2
        passed = (variance / whole + LEAST_VARIANCE * (1 - free)).clip(max=1)
        bias = rounding * self._rounding_bias(signal.noise)
        return Local(mean, passed * signal.noise + rounding - bias, passed * signal.error + bias)

    def slopes(self, points: Points) -> Float[Tensor, "d P J"]:
        return self.inner.slopes(points) * self._clipped(self.inner(points))[2][:, None]

    def refitted(self, values: Tensor) -> "Detected":
        """Expectation and maximisation: a reading stands for the mean signal within its interval.
        Such means have no noise, so the size of noise and error stays as it is."""
        surface, scan = self.inner, self.scan
        assert scan and isinstance(surface, SparseGaussianProcess)
        reported = scan.rows(values, self.features)
        seen = self.detector.intervals(reported)
        xp, means = namespace(self, values), slice(surface.size)
        is_on_rail = seen.high - seen.low > NO_RAIL / 2
        for _ in range(REFIT_ROUNDS):
            mean, noise, error = (table[scan.point] for table in surface(scan.points))
            expected = mean + truncated(seen, mean, noise + error)[0] * xp.sqrt(noise + error)
            moved = surface.through(xp.where(is_on_rail, expected, reported))
            constant = xp.concatenate([moved.constant[means], surface.constant[surface.size :]])
            surface = replace(moved, constant=constant, scan=scan)
        return replace(self, inner=surface)

    def at(self, points: Points) -> Censored:
        plain = self.inner.at(points)
        return Censored(**shared_fields(plain, Student), detector=self.detector)
