"""Likelihoods of one shot, and the steps that fit them, against SciPy and sampling."""

import numpy as np
import pytest
from builders import identity_features
from scipy import integrate, optimize, stats

from jbpe.model import copied_formula, formula, link, propagation
from jbpe.model.detector import NO_RAIL, Detector
from jbpe.model.factors import Factors
from jbpe.model.features import Expansion
from jbpe.model.fitting import Fitted, Working
from jbpe.model.kernel import Kernel
from jbpe.model.letters import LetterShares
from jbpe.model.likelihoods import Batch
from jbpe.model.poisson import Rates
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.spline import Marginal
from jbpe.model.student import Rows
from jbpe.model.surface import Displaced
from jbpe.model.tilted import ExponentialFamily, Tilted

X = np.linspace(0, 1, 201)[:, None]
close = np.testing.assert_allclose


def surface(size, level=3.0, stated_error=None):
    """Its noise is 0.2, and its error 0.01."""
    rng, kernel = np.random.default_rng(size), Kernel(np.array([0.7]), 4.0, np.array([False]))
    weights = np.c_[rng.normal(0, 0.4, (3, size)), np.zeros((3, 2 * size))]
    constant = np.repeat([level, np.log(0.2), np.log(0.01)], size)
    features = identity_features(size)
    centres = np.array([[0.1], [0.4], [0.9]])
    return SparseGaussianProcess(
        kernel, centres, weights, constant, features, 9.0, 1.0, stated_error
    )


def test_photons_have_poissons_likelihood_at_any_exposure(rng):
    rates = Rates(surface(2, stated_error=0.5), np.full(2, 3.0))
    density, rate = rates.at(X), rates(X).mean
    exposure = np.array([0.5, 3.0, 8.0])
    photons = rng.poisson(exposure[:, None] * 3, (3, 2))
    z, errors = photons / exposure[:, None], 0.5 / np.sqrt(exposure)
    exact = stats.poisson.logpmf(photons[:, None], exposure[:, None, None] * rate).sum(axis=2)
    found, weight = density.weighted(z, errors)
    close(np.diff(found), np.diff(exact), atol=1e-10)
    summed = density.summed(Batch(z, np.array([0, 0, 1]), np.array([1.0, 2, 1]), errors), 2)
    close(summed, [[1, 2, 0], [0, 0, 1]] @ np.c_[found, exposure])
    fisher = density.fisher(lambda table: np.gradient(table, X[:, 0], axis=1)[None])[1:-1, 0, 0]
    close(fisher, (rates.slopes(X)[1:-1, 0] ** 2 / rate[1:-1]).sum(axis=1), rtol=1e-3)
    close(weight, exposure)


def test_a_surface_on_a_grid_shares_its_variance_between_noise_and_error():
    _, errors = surface(2).on_grid([X[:, 0]])
    close([errors.overall, errors.dispersion], np.array([[0.01], [0.2]]) / 0.21 + 0 * X.T)
    fisher = (surface(2).slopes(X)[:, 0] ** 2).sum(axis=1) / 0.21
    close(errors.fisher[0, 1:-1], fisher[1:-1], rtol=1e-3)


def test_a_displaced_surface_and_its_slopes():
    moved = Displaced(surface(2), np.array([0.1]), 1.3, np.array([0.2, -0.4]))
    close(moved(X).mean, 1.3 * surface(2)(X + 0.1).mean + [0.2, -0.4])
    close(moved.slopes(X)[:, 0], (moved(X + 1e-6).mean - moved(X - 1e-6).mean) / 2e-6, atol=1e-7)


def test_a_tilted_binomial_is_a_binomial():
    k = np.arange(9.0)
    tilted = Tilted(surface(1), ExponentialFamily(stats.binom.pmf(k, 8, 0.5), k[:, None]))
    p = surface(1)(X).mean / 8
    found = tilted(X)
    close(found.mean, stats.binom.pmf(k, 8, p), atol=1e-4)
    close(found.error, 0.01 / (8 * p * (1 - p)) * found.mean, rtol=2e-3)
    steps = (stats.binom.pmf(k, 8, p + 1e-6) - stats.binom.pmf(k, 8, p - 1e-6)) / 2e-6
    close(tilted.slopes(X)[:, 0], steps * surface(1).slopes(X)[:, 0] / 8, atol=3e-4)


def test_lost_parts_have_the_gaussian_conditional(rng):
    factors = Factors(rng.normal(size=5), rng.normal(size=(5, 2)), rng.uniform(0.1, 0.5, 5))
    covariance = factors.loadings @ factors.loadings.T + np.diag(factors.noise)
    lost, parts = np.array([False, True, False, True, False]), rng.normal(size=(3, 5))
    gain = covariance[lost][:, ~lost] @ np.linalg.inv(covariance[~lost][:, ~lost])
    filled, noise, shared = factors.filled(parts, lost)
    close(filled[:, lost], factors.centre[lost] + (parts - factors.centre)[:, ~lost] @ gain.T)
    close(filled[:, ~lost], parts[:, ~lost])
    left = covariance[lost][:, lost] - gain @ covariance[~lost][:, lost]
    close(np.diag(noise**2) + shared @ shared.T, left)


def test_the_factors_of_parts_are_their_regression_on_the_features(rng):
    z = rng.normal(size=(30, 2)) @ [[1, 2], [0, 1]] + 5
    parts = rng.normal(z @ rng.normal(size=(2, 4)), 0.3)
    found, design = Factors.fit(parts, z), np.c_[np.ones(30), z]
    weights, squares, *_ = np.linalg.lstsq(design, parts)
    close(found.noise, squares / 27, rtol=1e-4)
    close(found.loadings @ found.loadings.T, np.cov((design @ weights).T, bias=True))


def test_the_bound_on_a_letters_share_holds_and_is_not_loose():
    letters = LetterShares(Expansion(2), np.array([[0.2, 0.5], [0.1, 0.0]]), np.full(2, 1e-14))
    shots, none = np.full((1, 1), 400.0), np.zeros((1, 1))
    found = letters.chance(np.array([[0.4, 0.5]]), shots, none + 1, none).item()
    close(found, 4 * np.exp(-400 * 0.1**2 / 2 / (0.21 + 0.1 / 3)), rtol=1e-4)
    assert 1 < found / stats.binom(400, 0.3).sf(159) < 100
    unsure = letters.chance(np.array([[0.4, 0.5]]), shots, none + 1, none + 1 / 400).item()
    close(unsure, 4 * np.exp(-400 * 0.1**2 / 2 / (0.42 + 0.1 / 3)), rtol=1e-4)


def test_a_mixture_of_two_fits_has_the_moments_of_their_draws(rng):
    first, second = (Marginal(*np.reshape(x, (2, 1, 1))) for x in ([1.0, 0.25], [3.0, 4.0]))
    draws = np.r_[rng.normal(1, 0.5, 70_000), rng.normal(3, 2, 30_000)]
    close(np.ravel(formula.mixture(first, second, 0.3)), [draws.mean(), draws.var()], rtol=0.02)


def test_the_noise_about_a_formula_is_what_its_slopes_leave(rng):
    residuals, slopes = rng.normal(size=(9, 2)), rng.normal(size=(3, 9, 2))
    precision = rng.uniform(1, 3, (2, 9))
    root = np.sqrt(precision.T).ravel()
    design = slopes.reshape(3, -1).T * root[:, None]
    left = residuals.ravel() * root
    left = left - design @ np.linalg.lstsq(design, left)[0]
    close(
        copied_formula.noise_factor(residuals, slopes, precision), (left**2).reshape(9, 2).mean(0)
    )


def test_a_reading_on_a_rail_moves_the_signal_as_bayes_rule_does():
    rows = Rows(np.zeros((1, 1)), np.zeros(1, int), np.full((1, 1), 2.0))
    detector = Detector(np.array([-NO_RAIL]), np.ones(1), np.zeros(1), np.zeros(1))
    others, one = Marginal(np.full((1, 1), 0.6), np.full((1, 1), 0.3)), np.ones((1, 1))
    found = propagation.weigh(rows, detector.intervals(one), others, 0.2 * one, 1e9)
    value, precision = (x.item() for x in found.sites)

    def moment(power, noise=0.4):
        def density(x):
            return x**power * stats.norm.pdf(x, 0.6, 0.3**0.5) * stats.norm.sf(1, x, noise**0.5)

        return integrate.quad(density, -6, 8)[0]

    mean = moment(1) / moment(0)
    close(1 / (1 / 0.3 + precision), moment(2) / moment(0) - mean**2, rtol=1e-5)
    close((0.6 / 0.3 + precision * value) / (1 / 0.3 + precision), mean, rtol=1e-5)
    score = optimize.approx_fprime([0.0], lambda x: np.log(moment(0, 0.4 * np.exp(x[0]))), 1e-5)
    close(found.noise_score.item(), score, rtol=1e-3)


def test_a_reading_is_taken_out_of_its_points_mean(rng):
    rows = Rows(np.zeros((1, 1)), np.zeros(4, int), np.ones((1, 1)))
    sites = Working(np.full((1, 1), 2.0), np.full((1, 1), 8.0))  # beside a prior of 0 ± 1
    fitted = Fitted(*np.reshape([16 / 9, 1 / 9, 8 / 9], (3, 1, 1)))
    close(np.ravel(propagation.without_one(rows, fitted, sites)), [12 / 7, 1 / 7])


def test_damping_mixes_the_natural_parameters():
    old, new = (Working(*np.reshape(x, (2, 1, 1))) for x in ([1.0, 2.0], [4.0, 5.0]))
    shares = np.array([propagation.KEPT, 1 - propagation.KEPT])
    close(
        np.ravel(propagation.damped(old, new)),
        [shares @ [2, 20] / (shares @ [2, 5]), shares @ [2, 5]],
    )


def test_the_first_guess_beyond_a_rail_follows_the_share_that_is_on_it(rng):
    z = rng.normal(-1.0, 1, (4000, 1)).clip(0)
    detector = Detector(np.zeros(1), np.array([NO_RAIL]), np.zeros(1), np.zeros(1))
    rows = Rows(np.zeros((1, 1)), np.zeros(4000, int), np.ones((1, 1)), np.ones((4000, 1)))
    values, precision = propagation.first_sites(rows, z, detector.intervals(z))
    assert values.item() == pytest.approx(-1, abs=0.15)
    assert precision.item() == pytest.approx(np.count_nonzero(z), abs=1)


def test_probabilities_stay_within_zero_and_one():
    p, _ = link.average(np.array([[-1e4, 1e4]]), np.ones((1, 2)), np.array([[1.0]]))
    assert 0 < p[0, 0] < 1e-9 and 5e-16 < 1 - p[0, 1] < 1e-9  # so that both have a logarithm
    angles = link.angle(np.array([[-0.2, 0.25, 1.3]]))
    np.testing.assert_allclose(angles, [[0, np.pi / 3, np.pi]])
