"""Several parameters: calibrating beside scikit-learn, and estimating beside the right formula."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
from scipy.optimize import curve_fit

import jbpe
from jbpe.calibration.kernel.candidate import fit_kernel
from jbpe.calibration.options import Options
from jbpe.calibration.smooth.lattice import fit_lattice
from jbpe.calibration.task import Task
from jbpe.physics import vectors
from jbpe.threads import one_blas_thread

from .timing import Row, Timing, apart, once, timed

POINTS, RUNS = 1500, 1000


def _scan(rows: int, seed: int = 0) -> jbpe.Readings:
    sensor = jbpe.physics.nv_vector()
    low, high = np.transpose(sensor.ranges)
    theta = np.random.default_rng(seed).uniform(low, high, (rows, 4))
    return jbpe.Readings(theta, sensor.sample(jax.random.key(seed), theta))


def calibrating(rows: int) -> Timing:
    scan = _scan(rows)
    return Timing(once(lambda: jbpe.calibrate(scan)))


def by_scikit_learn(rows: int) -> Timing:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    scan = _scan(rows)
    kernel = kernels.ConstantKernel() * kernels.RBF(
        np.ptp(scan.theta, axis=0)
    ) + kernels.WhiteKernel(0.1)
    regressor = GaussianProcessRegressor(kernel, normalize_y=True)
    with warnings.catch_warnings(action="ignore"):
        return Timing(once(lambda: regressor.fit(scan.theta, scan.values)))


def estimating() -> Timing:
    calibration = jbpe.calibrate(_scan(POINTS))
    runs = _scan(RUNS, 1).values[:, None]
    return timed(lambda: jbpe.estimate(calibration, readings=runs).std, 3, per=RUNS)


def by_curve_fit() -> Timing:
    runs, detunings = _scan(RUNS, 1), np.linspace(-105, 105, 100)

    def spectrum(x: np.ndarray, *theta: float) -> np.ndarray:
        zeeman = vectors.GYROMAGNETIC * vectors.AXES @ theta[:3]
        lines = vectors.THERMAL * theta[3] + np.r_[zeeman, -zeeman]
        return 1 - (0.375 / (25 + (x - lines[:, None]) ** 2)).sum(axis=0)

    middle = runs.theta.mean(axis=0)
    return timed(
        lambda: [curve_fit(spectrum, detunings, y, middle) for y in runs.values], 3, per=RUNS
    )


def calibrating_two(on_lattice: bool) -> Timing:
    """Ten channels of two mixed fringes. The lattice is what the kernel stands in for."""
    rng = np.random.default_rng(0)
    theta = rng.random((400, 2))
    scan = jbpe.Readings(theta, rng.normal(np.sin(theta @ rng.normal(0, 3, (2, 10))), 0.02))
    task = Task(scan, (0.0, 0.0), 0, False, Options(), None, None)
    with one_blas_thread():
        return Timing(once(lambda: (fit_lattice if on_lattice else fit_kernel)(task).calibration))


def vector_rows() -> Iterator[Row]:
    kernel, lattice = apart(calibrating_two, False), apart(calibrating_two, True)
    yield Row("fitting two parameters on the kernel", kernel, "the lattice", lattice, at_least=5)
    ours, theirs = apart(calibrating, POINTS), apart(by_scikit_learn, POINTS)
    yield Row("calibrating 1500 NV spectra", ours, "`GaussianProcessRegressor`", theirs, at_least=2)
    yield Row("calibrating 15,000", apart(calibrating, 10 * POINTS), "1500", ours, at_most=15)
    yield Row(
        "one estimate of a batch", apart(estimating), "`curve_fit`", apart(by_curve_fit), at_least=3
    )
