"""The noise of a reading's features, eq. (19): its tails, and its size and correlation along θ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize
from scipy.special import gammaln

from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.readout.sample import Sample
from jbpe.model.bases import Prior, bandwidth_of
from jbpe.model.likelihoods import student_loss
from jbpe.model.refit_readings import Varying
from jbpe.model.regression import AT_LEAST, Problem, fit_basis
from jbpe.model.spline import Marginal, knots_for
from jbpe.model.student import ROWS_FOR_QUANTILES, Rows, spread_rows, working_log_variances
from jbpe.shapes import Axes, Points

NU_RANGE = (1.5, 200.0)  # of the Student noise; the upper is Gaussian, bar one outlying reading
USUAL_NU = 30.0  # the centre of the prior on ν, which is one e-fold wide
CLEAR_EVIDENCE = 3.0  # nats, before a curve replaces a constant
SCORING_STEPS = 3  # from a constant σ; from an earlier curve, one is enough
KNOWN_TAIL = 5  # readings of the scan, beyond which the size of a residual is not known
LOG_FACTORS = (-30, 30)  # of the scale²: wide, and only there to keep the search finite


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


class NoiseFit(NamedTuple):
    """Quantities that may follow θ, with what they were fitted to."""

    varying: Varying
    problem: Problem
    constant: Float[np.ndarray, " J"]

    @property
    def follows(self) -> Bool[np.ndarray, " J"]:
        return self.varying.follows

    @property
    def knots(self) -> Axes:
        if self.varying.prior is None:
            return (np.array([0.0, 1.0]),) * self.problem.points.shape[1]
        return knots_for(bandwidth_of(self.varying.prior.bases[0]))

    def __call__(self, points: Points) -> Marginal:
        return self.varying(self.problem, self.constant, points)


def constant(sample: Sample, values: Float[np.ndarray, " J"]) -> NoiseFit:
    problem = Problem(sample.points, values[:, None], sample.shots)
    return NoiseFit(Varying(np.zeros(len(values), bool), None), problem, values)


def choose(sample: Sample, problem: Problem, flat: np.ndarray, prior: Prior | None) -> NoiseFit:
    """`prior` is that of an earlier fit of nearly the same values."""
    prior = prior or fit_curves(problem, sample.wraps, sample.options, shared=True)[1].prior
    each = fit_basis(problem, prior.bases[0])
    clear = each.log_evidence - each.log_evidence_of_trend > CLEAR_EVIDENCE
    return NoiseFit(Varying(clear, prior if clear.any() else None), problem, flat)


def log_variances(
    sample: Sample, rows: Rows, squares: Float[np.ndarray, "N r"], before: NoiseFit
) -> NoiseFit:
    noise_fit = before._replace(constant=np.log(squares.mean(axis=0) + 1e-300))
    for step in range(SCORING_STEPS - 1 if before.follows.any() else 0, SCORING_STEPS):
        working = working_log_variances(rows, squares, noise_fit(sample.points).mean)
        problem = Problem(sample.points, working, rows.shots / 2, AT_LEAST)
        noise_fit = choose(
            sample, problem, noise_fit.constant, noise_fit.varying.prior if step > 1 else None
        )
        if not noise_fit.follows.any():
            break
    return noise_fit


def correlations(sample: Sample, products: Float[np.ndarray, "pairs d"]) -> NoiseFit:
    flat = products @ sample.shots / len(sample.point)
    if not len(products):
        return constant(sample, flat)
    return choose(sample, Problem(sample.points, products, sample.shots, AT_LEAST), flat, None)
