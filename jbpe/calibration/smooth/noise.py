"""The noise of a reading's features, eq. (19): its tails, and its size and correlation along θ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.gp.search import fit_curves
from jbpe.calibration.readout.sample import Sample
from jbpe.model.bases import Prior, bandwidth_of
from jbpe.model.refit_readings import Varying
from jbpe.model.regression import AT_LEAST, Problem, fit_basis
from jbpe.model.spline import Marginal, knots_for
from jbpe.model.student import Rows, working_log_variances
from jbpe.shapes import Axes, Points

CLEAR_EVIDENCE = 3.0  # nats, before a curve replaces a constant
SCORING_STEPS = 3  # from a constant σ; from an earlier curve, one is enough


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
