"""Coordinates that give more room to where the response bends, or the scan is dense."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.fft import irfft, rfft

KNOTS = np.linspace(0, 1, 8193)
BLUR_WIDTHS = (1.0, 2.5, 6.0)  # summed, so that the slope falls off gradually from a feature


@dataclass(frozen=True, eq=False)
class Warp:
    """u(x) = ∫₀ˣ slope: a smooth rising map of [0, 1] onto itself."""

    slope: Float[np.ndarray, " knots"]

    @cached_property
    def values(self) -> Float[np.ndarray, " knots"]:
        steps = self.slope[1:] + self.slope[:-1]
        return np.r_[0, np.cumsum(steps)] / steps.sum()


IDENTITY = Warp(np.ones(2))


def following(
    activity: Float[np.ndarray, " knots"], width: float, strength: float, wraps: bool
) -> Warp:
    """slope = 1 - strength + strength a / mean(a), with a the activity blurred over `width`."""
    ring = activity[:-1] if wraps else np.r_[activity, activity[-2:0:-1]]
    frequency = 2 * np.pi * np.fft.rfftfreq(len(ring), KNOTS[1])
    damping = sum(np.exp(-((frequency * width * factor) ** 2) / 2) for factor in BLUR_WIDTHS)
    blurred = np.resize(irfft(rfft(ring) * damping, len(ring)), len(KNOTS)).clip(1e-300)
    return Warp(1 - strength + strength * blurred / blurred.mean())
