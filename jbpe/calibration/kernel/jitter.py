"""Noise that lies along the curves, as if θ itself were not quite as set: Ω of eq. (24)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import fdtri, gammaln

from jbpe.calibration.kernel.fit import KernelFit
from jbpe.core.arrays import spread_rows
from jbpe.core.tails import NU_RANGE
from jbpe.model.drift import integrate_out

JUDGED_POINTS = 2000
LEVEL, RAISES = 0.95, np.geomspace(1, 8, 13)
MOST_LEVERAGE = 0.4  # on average: beyond it, the residuals show the curves' error, not the noise
LEAST_GAIN = 10.0  # nats
LOG_FACTORS = (-3, 1)  # on the rest of the noise
LOG_NONE = -30.0  # a size that stands for no jitter
LOG_SIZES = (-8.0, 6.0)  # of a variance, over that which white noise gives the parameter


class Jitter(NamedTuple):
    variances: Float[np.ndarray, " P"]  # of θ, which runs from 0 to 1
    noise_factor: float  # on the rest of the noise
    nu: float


def jitter_of(fits: list[KernelFit]) -> Jitter | None:
    """That which maximises Student's likelihood of the left-out residuals, if one is needed."""
    if any(fit.leverage.mean() > MOST_LEVERAGE for fit in fits):
        return None
    grams = list[np.ndarray]()
    sizes = list[int]()
    for fit in fits:
        rows = spread_rows(len(fit.points), JUDGED_POINTS)
        residual = fit.curves.left_out_residual.T[rows, None]
        vectors = np.concatenate([residual, fit.surface.slopes(fit.points[rows])], axis=1)
        white = vectors / np.sqrt(fit.left_out_variance.T[rows, None])
        grams.append(white @ white.mT)
        sizes += [white.shape[2]] * len(rows)
    gram, size = np.concatenate(grams), np.array(sizes)
    count = gram.shape[1] - 1
    if size.sum() <= count * len(size) / len(fits):  # any noise then lies along the curves
        return None
    unit = 1 / (np.median(np.einsum("npp->np", gram)[:, 1:], axis=0) + 1e-30)

    def loss(x: Float[np.ndarray, " P_and_2"]) -> float:
        factor, nu = np.exp(x[-2:])
        variance = np.broadcast_to(np.diag(unit * np.exp(x[:-2])), (len(gram), count, count))
        explained, log_determinant = integrate_out(
            gram[:, 1:, 0] / factor, gram[:, 1:, 1:] / factor, variance
        )
        squares = (gram[:, 0, 0] / factor - explained).clip(0)
        log = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * x[-2:].sum()
        return float(-np.mean(log - log_determinant / 2 - (nu + size) / 2 * np.log1p(squares / nu)))

    log_nu = np.log(fits[0].surface.nu)
    bounds = [LOG_SIZES] * count + [LOG_FACTORS, np.log(NU_RANGE)]
    with_jitter = minimize(loss, np.r_[np.full(count, -1.0), 0, log_nu], bounds=bounds)
    plain = minimize(
        lambda x: loss(np.r_[np.full(count, LOG_NONE), x]), [0, log_nu], bounds=bounds[-2:]
    )
    if (plain.fun - with_jitter.fun) * len(gram) < LEAST_GAIN:
        return None
    factor, nu = np.exp(with_jitter.x[-2:]).tolist()
    variances = _covering(gram / factor, unit * np.exp(with_jitter.x[:-2]), nu, size)
    return Jitter(variances, factor, nu)


def _covering(
    gram: Float[np.ndarray, "d P_and_1 P_and_1"],
    variances: Float[np.ndarray, " P"],
    nu: float,
    size: np.ndarray,
) -> Float[np.ndarray, " P"]:
    """Jitter may have heavier tails than the rest, which outnumbers it in the likelihood. So it
    is raised until the left-out points' own estimates fall within their regions."""
    count = len(variances)
    score = gram[:, 1:, 0]
    information = gram[:, 1:, 1:]
    white = np.linalg.pinv(information, hermitian=True)
    error = np.einsum("nab,nb->na", white, score)
    residual_dof = nu + size - count
    scale = (nu + gram[:, 0, 0] - (error * score).sum(axis=1)) / residual_dof
    least = LEVEL - np.sqrt(LEVEL * (1 - LEVEL) / len(gram))
    for raised in RAISES:
        covariance = white + raised * np.diag(variances)
        squares = (error * np.linalg.solve(covariance, error[..., None])[..., 0]).sum(axis=1)
        if np.mean(squares / scale / count < fdtri(count, residual_dof, LEVEL)) >= least:
            break
    return raised * variances
