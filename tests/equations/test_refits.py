"""A refit at a fixed structure: its own scan gives the fit again, and another its own truth."""

from dataclasses import replace

import numpy as np
import pytest
from builders import identity_features
from scipy import stats

import jbpe
from jbpe.calibration.kernel.search import basis_of
from jbpe.calibration.options import Options
from jbpe.calibration.smooth import scan
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.calibration.smooth.counted import ChosenCounts
from jbpe.model.copied_formula import CopiedFormula
from jbpe.model.detected import Detected
from jbpe.model.detector import NO_RAIL, Detector
from jbpe.model.kernel import Kernel
from jbpe.model.sparse_gp import SparseGaussianProcess, sharing_parameters
from jbpe.model.surface import SurfaceScan

pytestmark = pytest.mark.usefixtures("quick_search")
X, LINE = np.linspace(0, 1, 40), np.array([False])
KERNEL = Kernel(np.array([0.6]), 5.0, LINE)
CENTRES = basis_of(KERNEL, X[:, None], 1e6, np.random.default_rng(0)).centres
close = np.testing.assert_allclose


@pytest.mark.parametrize(("repeats", "growth"), [(1, 0.0), (8, 0.0), (8, 2.0)])
def test_readings_refitted_to_themselves_have_the_same_noise(rng, sample_of, repeats, growth):
    x, errors = np.repeat(X, repeats), np.resize([0.02, 0.05, 0.1], 40 * repeats)
    white = rng.standard_t(5, (len(x), 2)) @ [[1, 0.7], [0, 0.7]]
    visits = np.repeat(rng.normal(np.c_[X, np.sin(3 * X)], 0.02 * (not growth)), repeats, axis=0)
    sample = sample_of(x, visits + (errors * np.exp(growth * x))[:, None] * white, errors)
    chosen = ChosenStudent(sample, identity_features(2), 1.0 * sample.parts, X < 2)
    curves, noise, seen = chosen.structure.fit(sample.parts, sample.point, None)
    before, after = chosen.response.at(X[:, None]), noise.at(curves(X[:, None]), X[:, None])
    close((after.mean - before.mean) / before.scale, 0, atol=0.1)
    close(after.scale, before.scale, rtol=0.08)
    close(after.correlation, before.correlation, atol=0.06)
    close(noise.shared, chosen.likelihood.shared, atol=0.03)
    close(seen.precision, chosen.observations.precision, rtol=0.15)
    errors_of_noise = (
        each.log_variance(X[:, None]).variance for each in (noise, chosen.likelihood)
    )
    close(*errors_of_noise, rtol=0.3)


def test_a_refit_weighs_counts_by_their_shots_and_the_scans_scatter(rng):
    p = rng.normal(0.3 + 0.3 * X, 0.04)
    counts = 1.0 * rng.multinomial(1000, np.c_[p, 1 - p]).T
    chosen = ChosenCounts(scan.tally(X[:, None], counts, LINE, Options()), X < 2)
    outcome, point = np.indices(counts.shape).reshape(2, -1)
    curves, likelihood, seen = chosen.structure.fit(outcome, point, counts.reshape(-1, 1))
    assert chosen.least_residual < 0.5
    close(seen.precision, chosen.observations.precision, rtol=0.01)
    close(curves(X[:, None]), chosen.curves(X[:, None]), rtol=0.1)
    close([*likelihood.totals, likelihood.dof], [*counts.sum(axis=1), chosen.likelihood.dof], 0.03)
    _, likelihood, seen = chosen.structure.fit(0 * point[:40], point[:40], None)
    assert 0 < likelihood.totals[1] < 1 and likelihood.totals[0] == 40
    assert (seen.fitted[0] > 0.9).all()
    close(seen.shots, 1, rtol=0.03)


def surface_of(rows, formula=None):
    """Of one curve whose noise and error are 0.01 and 0.001, for so many rows at each point."""
    point, share = np.repeat(np.arange(40), rows), np.full(40 * rows, 1 / rows)
    places = ((40 * rows, 1), np.arange(40 * rows), point, share, X[:, None])
    known = SurfaceScan(*places, np.full((1, 40), 100.0 * rows), np.ones(1))
    constant = np.r_[0.0, np.log([0.01, 0.001])]
    weights = np.zeros((len(CENTRES), 3))
    surface = SparseGaussianProcess(
        KERNEL, CENTRES, weights, constant, identity_features(1), 9.0, 1.0
    )
    return replace(surface, scan=known, formula=formula)


def test_a_surface_follows_other_rows_and_its_noise_grows_with_their_residuals(rng):
    noise = rng.normal(0, 0.3, 40)
    found = surface_of(1).through(np.c_[9 * np.sin(3 * X) + noise])
    mean, *variances = (table[:, 0] for table in found(X[:, None]))
    close(mean, 9 * np.sin(3 * X), atol=0.35)
    close(variances, np.outer([0.01, 0.001], np.full(40, noise.var() / 0.01)), rtol=0.2)
    louder = found.with_noise(3.0, 5.0)
    close(np.divide(louder(X[:3, None]), found(X[:3, None]))[:, 0, 0], [1, 3, 3])


def test_settings_that_share_a_formula_take_the_sum_of_their_steps(rng):
    """F is 1, and its one slope is 2. Each of two settings has half of the information."""
    constant, gain = np.array([[1.0], [2.0]]), np.full((1, 40, 1), 1 / 160)
    formula = CopiedFormula(np.zeros((2, len(CENTRES), 1)), constant, gain, np.zeros(1))
    noise = np.resize([0.2, -0.2], 40)
    each = tuple(surface_of(1, formula=formula).through(np.c_[level + noise]) for level in (3, 7))
    close([surface.scan.factor for surface in each], 0.2**2 / 0.01)
    for surface in sharing_parameters(each):
        close(surface(X[:, None]).mean, 5)


def test_a_refit_corrects_a_formula_anew():
    formula = CopiedFormula(
        np.zeros((1, 2, 1)), np.full((1, 1), 4.0), np.zeros((0, 40, 1)), np.zeros(0)
    )
    surface = surface_of(1, formula=formula)
    surface = replace(
        surface, centres=np.r_[CENTRES[:2], CENTRES], weights=np.zeros((len(CENTRES) + 2, 3))
    )
    truth = 7 + np.sin(3 * X)
    (found,) = sharing_parameters((surface.through(np.c_[truth + np.resize([0.01, -0.01], 40)]),))
    close(found(X[:, None]).mean[:, 0], truth, atol=0.02)


def test_behind_a_rail_a_refit_has_the_censored_gaussians_mean():
    readings = np.tile(stats.norm.ppf((np.arange(50) + 0.5) / 50, 0.97, 0.011**0.5), 40).clip(max=1)
    rail = Detector(np.array([-NO_RAIL]), np.ones(1), np.zeros(1), np.zeros(1))
    inner = surface_of(50)
    start = replace(inner, constant=inner.constant + np.array([0.9, 0, 0]))
    mean, noise, _ = Detected(start, rail).refitted(readings[:, None]).inner(X[:, None])
    close(mean, 0.97, atol=0.002)
    close(noise, 0.01)


def test_a_model_without_its_scan_says_what_it_is_and_cannot_be_refitted(smooth):
    assert repr(smooth.model) == "Model(counts, 1 setting(s))"
    with pytest.raises(jbpe.InputError):
        jbpe.refit(smooth.model.without_scan(), np.ones((60, 2)))
