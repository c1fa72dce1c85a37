"""The noise of a reading's features, eq. (12): its tails, and its size and correlation along θ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import gammaln

from jbpe.calibration.gp.prior import Basis
from jbpe.calibration.gp.regression import Curves, Marginal, Noise, Problem, fit_basis, product
from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.readout.sample import ROWS_FOR_QUANTILES, Sample, spread_rows
from jbpe.shapes import Axes

FREEDOMS = (1.5, 200.0)  # of the Student noise; the upper is Gaussian, bar one wild reading
USUAL_FREEDOM = 30.0  # the centre of the prior on ν, which is one e-fold wide
CLEAR_EVIDENCE = 3.0  # nats, before a curve replaces a constant
MOST_CORRELATED = 8  # features; each pair of them costs a curve
SCORING_STEPS = 3  # from a constant σ; from an earlier curve, one is enough
LOG_FACTORS = (-30, 30)  # of the scale²: wide, and only there to keep the search finite
LARGEST_STEP = 12.0  # of one squared residual over its expectation, in the scoring of log σ²
LEAST_EIGENVALUE = 0.05  # of a correlation matrix


def tails(squares: Float[np.ndarray, " N"], size: int, spare: float) -> tuple[float, float]:
    """The most probable ν, and factor on the scale², from each reading's Q over `size` features.

    The fit leaves the readings only `spare` degrees of freedom to outweigh the prior with.
    """
    some = squares[spread_rows(len(squares), ROWS_FOR_QUANTILES)]

    def loss(x: Float[np.ndarray, " 2"]) -> float:
        freedom, factor = np.exp(x)
        each = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * x.sum()
        each -= (freedom + size) / 2 * np.log1p(some / (freedom * factor)).mean()
        return float((x[0] - np.log(USUAL_FREEDOM)) ** 2 / 2 / min(spare, len(some)) - each)

    start = [np.log(USUAL_FREEDOM), np.log(np.median(some) / size + 1e-12)]
    found = minimize(loss, start, method="L-BFGS-B", bounds=[np.log(FREEDOMS), LOG_FACTORS]).x
    return float(np.exp(found[0])), float(np.exp(found[1]))


class Varying(NamedTuple):
    """J quantities, each a constant unless the evidence is clear that it follows θ."""

    constant: Float[np.ndarray, " J"]
    curves: dict[int, Curves]
    basis: Basis | None = None  # which the curves share

    def at_points(self, count: int) -> Float[np.ndarray, "J d"]:
        values = np.repeat(self.constant[:, None], count, axis=1)
        for index, curve in self.curves.items():
            values[index] = curve.fitted.mean[0]
        return values

    def on_grid(self, axes: Axes) -> Marginal:
        mean = np.repeat(self.constant[:, None], len(product(axes)), axis=1)
        variance = np.zeros_like(mean)
        for index, curve in self.curves.items():
            (mean[index],), (variance[index],) = curve.on_grid(axes)
        return Marginal(mean, variance)


def varying(
    sample: Sample,
    values: Float[np.ndarray, "J d"],
    precision: Float[np.ndarray, " d"],
    like: Varying | None = None,
) -> Varying:
    """`like` is an earlier fit of nearly the same values, whose prior is kept."""
    problem = Problem(sample.points, values, precision, Noise.AT_LEAST)
    if like and like.basis:
        basis = like.basis
    else:
        priors, _, choice = fit_curves(problem, sample.wraps, sample.options, shared=True)
        basis = priors.basis(choice.priors[0])
    each = fit_basis(problem, basis)
    clear = np.flatnonzero(each.log_evidence - each.log_evidence_of_trend > CLEAR_EVIDENCE)
    curves = {int(j): Curves(problem._replace(values=values[[j]]), [basis]) for j in clear}
    return Varying(np.average(values, axis=1, weights=precision), curves, basis)


def log_variances(sample: Sample, squares: Float[np.ndarray, "N r"], before: Varying) -> Varying:
    """Fisher scoring of log σ²: y = log σ² + e² / σ² - 1, of precision n / 2."""
    means, flat = sample.means(squares), np.log(squares.mean(axis=0) + 1e-300)
    found = before._replace(constant=flat)
    for step in range(SCORING_STEPS - 1 if before.curves else 0, SCORING_STEPS):
        now = found.at_points(len(sample.points))
        working = now + np.minimum(means / np.exp(now), LARGEST_STEP) - 1
        found = varying(sample, working, sample.shots / 2, found if step > 1 else None)
        found = found._replace(constant=flat)
        if not found.curves:
            break
    return found


def correlations(sample: Sample, standard: Float[np.ndarray, "N r"]) -> Varying:
    """Of the leading features' residuals, in the order of `np.triu_indices`."""
    first, second = np.triu_indices(min(standard.shape[1], MOST_CORRELATED), 1)
    if not len(first):
        return Varying(np.zeros(0), {})
    products = np.array(
        [sample.means(standard[:, [i]] * standard[:, [j]])[0] for i, j in zip(first, second)]
    )
    if not sample.options.correlations:
        return Varying(np.average(products, axis=1, weights=sample.shots), {})
    return varying(sample, products, sample.shots)


def correlation_matrices(
    pairs: Float[np.ndarray, "pairs n"], size: int
) -> Float[np.ndarray, "few few n"]:
    few = min(size, MOST_CORRELATED)
    matrices = np.tile(np.eye(few), (pairs.shape[1], 1, 1))
    first, second = np.triu_indices(few, 1)
    matrices[:, first, second] = matrices[:, second, first] = pairs.T
    values, vectors = np.linalg.eigh(matrices)
    matrices = (vectors * values.clip(LEAST_EIGENVALUE)[:, None]) @ vectors.swapaxes(1, 2)
    return np.moveaxis(matrices, 0, -1)
