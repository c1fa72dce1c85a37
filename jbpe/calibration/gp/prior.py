"""The prior of a curve, f(x) = Σ w_b φ_b(x) with independent weights of one variance: eq. (1)."""

from abc import ABC, abstractmethod
from collections import OrderedDict

import numpy as np
from jaxtyping import Float

from jbpe.calibration.gp.warp import Warp
from jbpe.shapes import Points, Wraps

SPECTRAL_RANGE = 1e7  # harmonics with less of the top variance than 1 / this are left out
MOST_FEATURES = 1100  # the cost of a fit grows as their cube
# An axis that does not wrap is extended, to free its two ends: by this many half waves of the
# cutoff, and within these multiples of the range. Two parameters can afford less.
MARGIN_HALF_WAVES = {1: 4, 2: 3}
MARGIN_RANGE = {1: (0.1, 3.0), 2: (0.15, 1.5)}
REMEMBERED = 4  # sets of points: the scan's, the grid's, and a step to either side


class Basis(ABC):
    """Features φ(x). Curves share them, so the latest few results are kept."""

    half_waves: Float[np.ndarray, " P"]  # of the finest detail, along each axis

    def __init__(self) -> None:
        self._remembered: OrderedDict[bytes, np.ndarray] = OrderedDict()

    def __call__(self, points: Points) -> Float[np.ndarray, "d B"]:
        if (key := points.tobytes()) not in self._remembered:
            self._remembered[key] = self._evaluate(points)
            if len(self._remembered) > REMEMBERED:
                self._remembered.popitem(last=False)
        self._remembered.move_to_end(key)
        return self._remembered[key]

    @abstractmethod
    def _evaluate(self, points: Points) -> Float[np.ndarray, "d B"]: ...


class Fourier(Basis):
    """φ_ω(x) = √S(ω) (cos + sin)(ω · u(x)), with S(ω) ∝ 1 / (1 + |ω / cutoff|^(2 order)).

    Order 1 is as rough as a random walk, and a high order is band-limited, as fringes are.
    No frequency exceeds `highest`.
    """

    def __init__(
        self,
        warps: tuple[Warp, ...],
        cutoff: Float[np.ndarray, " P"],
        order: float,
        highest: Float[np.ndarray, " P"],
        wraps: Wraps,
    ) -> None:
        super().__init__()
        parameters = len(wraps)
        margin = np.clip(MARGIN_HALF_WAVES[parameters] * np.pi / cutoff, *MARGIN_RANGE[parameters])
        fundamental = 2 * np.pi / np.where(wraps, 1, 1 + margin)
        reach = np.minimum(cutoff * SPECTRAL_RANGE ** (0.5 / order), highest) / fundamental
        reach = np.maximum(reach, 1)
        ball = 2 * reach[0] if parameters == 1 else np.pi * reach.prod()
        reach = np.maximum(reach * min(1, MOST_FEATURES / ball) ** (1 / parameters), 1)
        top = reach.astype(int)
        harmonics = np.indices(2 * top + 1).reshape(parameters, -1).T - top
        # The constant is left out: every curve has a free mean.
        harmonics = harmonics[(((harmonics / reach) ** 2).sum(axis=1) <= 1) & harmonics.any(axis=1)]
        self.warps, self.frequencies = warps, harmonics * fundamental
        spectrum = 1 / (1 + ((self.frequencies / cutoff) ** 2).sum(axis=1) ** order)
        self.amplitudes = np.sqrt(2 * spectrum / spectrum.sum())
        self.half_waves = top * fundamental / np.pi * [warp.slope.max() for warp in warps]

    def _evaluate(self, points: Points) -> Float[np.ndarray, "d B"]:
        warped = np.column_stack([warp(x) for warp, x in zip(self.warps, points.T)])
        return self.amplitudes * np.cos(warped @ self.frequencies.T - np.pi / 4)
