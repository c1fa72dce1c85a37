"""How heavy the tails of a noise are: Student's ν, from squared residuals. On the host."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import chdtri, gammaln

from jbpe.core.arrays import Scalar, Tensor, namespace, spread_rows

NU_RANGE = (1.5, 200.0)  # the upper is Gaussian, bar one outlying reading
USUAL_NU = 30.0  # the centre of the prior on ν, which is one e-fold wide
ROWS_FOR_QUANTILES = 20_000  # these give a variance to 1%
KNOWN_TAIL = 5  # readings of the scan, beyond which the size of a residual is not known
MEDIAN_SQUARE = float(chdtri(1, 0.5))  # of a standard normal number
LOG_FACTORS = (-30, 30)  # of the scale²: wide, and only there to keep the search finite


def student_loss(ratio: Tensor, nu: Scalar, size: int) -> Tensor:
    """-(ν + r) / 2 log(1 + Q / ν), from Q / ν over r features."""
    return -(nu + size) / 2 * namespace(ratio).log1p(ratio)


def tail_weights(distance: Float[Tensor, " N"], nu: Scalar, size: int) -> Float[Tensor, "N 1"]:
    """u = (ν + r) / (ν + Q) (Lange, Little and Taylor 1989)."""
    return ((nu + size) / (nu + distance))[:, None]


def log_cost_of_weights(weight: Float[np.ndarray, " N"], nu: float, size: int) -> float:
    """What turns the Gaussian evidence under the weights u into a lower bound on Student's. With
    a = (ν + r) / 2, each reading adds

        log Γ(a) - log Γ(ν / 2) + ν / 2 log(ν / 2) - a log a + a + ν / 2 (log u - u).
    """
    half, a = nu / 2, (nu + size) / 2
    constant = gammaln(a) - gammaln(half) + half * np.log(half) - a * np.log(a) + a
    return float((constant + half * (np.log(weight) - weight)).sum())


def tails(
    squares: Float[np.ndarray, " N"], size: int, residual_dof: float, least: float = 0.0
) -> tuple[float, float]:
    """The most probable ν, and factor on the scale², from each reading's Q over `size` features.

    The fit leaves the readings only `residual_dof` degrees of freedom to outweigh the prior with.
    """
    some = squares[spread_rows(len(squares), ROWS_FOR_QUANTILES)]

    def loss(x: Float[np.ndarray, " 2"]) -> float:
        nu, factor = np.exp(x)
        each = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * x.sum()
        each += student_loss(some / (nu * factor), nu, size).mean()
        return float((x[0] - np.log(USUAL_NU)) ** 2 / 2 / min(residual_dof, len(some)) - each)

    start = [np.log(USUAL_NU), np.log(np.median(some) / size + 1e-12)]
    nu_range = np.clip([least, np.inf], *NU_RANGE)
    optimum = minimize(loss, start, method="L-BFGS-B", bounds=[np.log(nu_range), LOG_FACTORS]).x
    return float(np.exp(optimum[0])), float(np.exp(optimum[1]))


def tails_about_curves(
    squares: Float[np.ndarray, " N"], size: int, residual_dof: float
) -> tuple[float, float]:
    """Curves that can pass through p of n readings make the likelihood unbounded as σ → 0, unless
    ν > r p / (n - p): Fernández and Steel, Biometrika 86, 153 (1999)."""
    return tails(squares, size, residual_dof, size * (len(squares) - residual_dof) / residual_dof)


def usual_loss(
    distance: Float[np.ndarray, " N"], nu: float, size: int
) -> tuple[tuple[float, float], float]:
    """The mean and variance of the losses, up to the Q beyond which there are few; and that Q."""
    most = float(np.quantile(distance, max(1 - KNOWN_TAIL / len(distance), 0.5)))
    loss = student_loss(distance.clip(max=most) / nu, nu, size)
    return (float(loss.mean()), float(loss.var())), most
