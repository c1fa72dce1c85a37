"""What a lab does without jbpe: pool the scan, smooth it with a kernel, or fit a formula."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize

import jbpe
from jbpe.physics import Sensor

GRID_POINTS = 8192
KERNEL_PSEUDOCOUNT = 0.05  # in a kernel's width, so that no outcome rules a θ out


def pooled(data: jbpe.CalibrationData, size: int) -> jbpe.CalibrationData:
    """Each `size` neighbouring points as one."""
    starts = np.arange(0, len(data.theta), min(size, len(data.theta) // 4))
    theta = np.add.reduceat(data.theta, starts) / np.diff(starts, append=len(data.theta))
    return jbpe.CalibrationData(theta, data.outcomes, np.add.reduceat(data.counts, starts))


def kernel_smoother(data: jbpe.CalibrationData, width: float) -> jbpe.Calibration:
    """Nadaraya and Watson's, with a Gaussian of this many points."""
    counts = gaussian_filter1d(data.counts.astype(float), width, axis=0, mode="constant")
    counts += KERNEL_PSEUDOCOUNT / (np.sqrt(2 * np.pi) * width)
    theta = np.linspace(data.theta[0], data.theta[-1], GRID_POINTS)
    table = np.column_stack([np.interp(theta, data.theta, column) for column in counts.T])
    return jbpe.from_likelihood(theta, data.outcomes, table / table.sum(axis=1, keepdims=True))


def formula_fit(data: jbpe.CalibrationData, sensor: Sensor, bend: float) -> jbpe.Calibration:
    """The sensor's own likelihood at a + (1 + b) θ, by maximum likelihood.

    A wrong formula also bends θ, by one wave whose height is `bend` of the range.
    """
    low, span = data.theta[0], np.ptp(data.theta)

    def table(theta: np.ndarray, a: np.ndarray) -> np.ndarray:
        wave = bend * span * np.sin(2 * np.pi * (theta - low) / span)
        return np.asarray(sensor.likelihood(a[0] + (1 + a[1]) * theta + wave))

    def loss(a: np.ndarray) -> float:
        return -float((data.counts * np.log(table(data.theta, a) + 1e-12)).sum())

    options = {"initial_simplex": 1e-3 * np.eye(3, 2), "xatol": 1e-6, "fatol": 1e-2}
    best = minimize(loss, np.zeros(2), method="Nelder-Mead", options=options).x
    theta = np.linspace(low, low + span, GRID_POINTS)
    return jbpe.from_likelihood(theta, data.outcomes, table(theta, best))
