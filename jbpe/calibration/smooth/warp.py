"""Coordinates that give more room to where the response changes fast, or the scan is dense."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

KNOTS = np.linspace(0, 1, 8193)


class Warp(NamedTuple):
    """A smooth rising map of [0, 1] onto itself, given by its slope at the knots."""

    density: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        steps = (self.density[1:] + self.density[:-1]) / 2
        return np.interp(x, KNOTS, np.r_[0, np.cumsum(steps)] / steps.sum())

    def slope(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, KNOTS, self.density) / np.trapezoid(self.density, KNOTS)


IDENTITY = Warp(np.ones(len(KNOTS)))


def following(activity: np.ndarray, width: float, wraps: bool) -> Warp:
    """A warp whose slope follows `activity` at the knots, blurred over `width`.

    The blur has long tails, so that the slope falls off gradually from a narrow feature.
    """
    mode = "wrap" if wraps else "reflect"
    widths = width * len(KNOTS) * 2.5 ** np.arange(4)
    blurred = [gaussian_filter1d(activity, w, mode=mode) for w in widths if w < len(KNOTS) / 4]
    density = np.sum([0 * activity, *blurred], axis=0) + 1e-300
    return Warp(0.8 * density / density.mean() + 0.2)
