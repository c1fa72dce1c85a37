"""Lay out the Fourier basis of eq. (5) for one cutoff and order."""

import numpy as np
from jaxtyping import Float

from jbpe.calibration.gp.warp import Warp
from jbpe.model.bases import Fourier
from jbpe.shapes import Wraps

SPECTRAL_RANGE = 1e7  # harmonics with less of the top variance than 1 / this are left out
MOST_FEATURES = 1100  # the cost of a fit grows as their cube
# An axis that does not wrap is extended, to free its two ends: by this many half waves of the
# cutoff, and within these multiples of the range. Two parameters can afford less.
MARGIN_HALF_WAVES = {1: 4, 2: 3}
MARGIN_RANGE = {1: (0.1, 3.0), 2: (0.15, 1.5)}


def fourier_basis(
    warps: tuple[Warp, ...],
    cutoff: Float[np.ndarray, " P"],
    order: float,
    highest: Float[np.ndarray, " P"],
    wraps: Wraps,
) -> Fourier:
    """S(ω) ∝ 1 / (1 + |ω / cutoff|^(2 order)). No frequency exceeds `highest`.

    Order 1 is as rough as a random walk, and a high order is band-limited, as fringes are.
    """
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
    frequencies = harmonics * fundamental
    spectrum = 1 / (1 + ((frequencies / cutoff) ** 2).sum(axis=1) ** order)
    return Fourier(
        tuple(warp.values for warp in warps),
        frequencies,
        amplitudes=np.sqrt(2 * spectrum / spectrum.sum()),
        bandwidth=top * fundamental / np.pi * [warp.slope.max() for warp in warps],
    )
