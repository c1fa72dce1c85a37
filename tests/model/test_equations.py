"""Each equation of docs/model.md, against a dense or a sampled version of itself."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jbpe
from jbpe.calibration.gp import warp
from jbpe.calibration.gp.spectrum import fourier_basis
from jbpe.calibration.observation import observation_moments
from jbpe.calibration.options import Options
from jbpe.calibration.penalised import fit_penalised
from jbpe.calibration.smooth.bad_points import _neighbours
from jbpe.calibration.task import Task
from jbpe.core import arrays
from jbpe.core.tails import tail_weights
from jbpe.model import link, regression, student
from jbpe.model.bases import Polynomial, Prior
from jbpe.model.counted import Counted, Linked, Probabilities, latent_error, overdispersion_terms
from jbpe.model.error import by_information, inflation, temper
from jbpe.model.features import Expansion, linear
from jbpe.model.formula import mixture
from jbpe.model.kernel import Kernel
from jbpe.model.likelihoods import Batch, Cells, QuasiLikelihood, Student
from jbpe.model.refit_counts import local_mean
from jbpe.model.regression import AT_LEAST, EXACT, UNKNOWN, Curves, Problem
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.spline import Marginal, Spline, SplineCurves, knots_for, product
from jbpe.model.student_noise import StudentNoise, correlation_matrices, correlation_spline

close = np.testing.assert_allclose
X = np.linspace(0, 1, 201)
PLAIN = linear(Expansion(), np.zeros(3), np.eye(3))


def basis(cutoff=6.0, order=2, highest=40.0, wraps=False):
    return fourier_basis((warp.IDENTITY,), np.r_[cutoff], order, np.r_[highest], np.r_[wraps])


def curves(mean, variance):
    mean = np.atleast_2d(mean)
    return SplineCurves.through([X], Marginal(mean, variance + 0 * mean))


def test_a_spline_of_two_parameters_on_uneven_knots(rng):
    def f(p):
        return np.c_[p[:, 0] ** 4 * p[:, 1] - p[:, 1] ** 3, p[:, 0]]

    knots, points = (np.geomspace(0.1, 1, 9), np.linspace(0, 1, 7)), rng.uniform(0.1, 1, (50, 2))
    close(Spline(knots, f(product(knots)))(points), f(points).T, atol=1e-12)


def test_a_splines_slope_is_continuous_through_rough_values(rng):
    knots = np.sort(rng.random(12))
    spline = Spline((knots,), rng.random((12, 1)), 3)
    close(spline(knots[:, None]), spline.values.T, atol=1e-12)
    before, here, after = (spline(knots[1:-1, None] + step) for step in (-1e-9, 0, 1e-9))
    close(here - before, after - here, rtol=1e-2, atol=1e-13)


def test_knots_follow_the_detail():
    assert [len(knots_for(np.r_[waves])[0]) for waves in (3.0, 100.0, 1e5)] == [257, 513, 16385]


def test_fourier_features_have_their_spectrums_covariance():
    features = basis(9.0, 1, 3000.0, wraps=True)(X[:, None])
    k = 2 * np.pi * np.arange(1, 478)
    power = 1 / (1 + (k / 9) ** 2)
    close(features @ features[0], np.cos(np.outer(X, k)) @ power / power.sum(), atol=1e-9)


@pytest.mark.parametrize("wraps", [False, True])
def test_a_warp_wraps_only_with_a_period(wraps):
    slope = warp.following(1.0 * (warp.KNOTS < 0.02), 0.01, 0.5, wraps).slope
    assert (slope[-1] > 2 * slope.min()) == wraps


def test_a_polynomial_of_a_latent_curve():
    found = Polynomial(curves(3 + 2 * X, 1.0), np.array([[3.0, 5]]), np.ones(1), 0.5)(X[:, None])
    amplitudes = 0.5 ** np.arange(6)
    powers = (2 * X[:, None] - 1) ** np.arange(1, 7)
    close(found, 2 * powers * amplitudes / np.linalg.norm(amplitudes), atol=1e-9)


def dense(problem, features, at):
    """Eq. (6) and (7) by d x d matrices. A free trend is one of enormous variance."""
    x, (y,), w = problem.points, problem.values, problem.precision
    both = np.r_[x, at]
    trend = np.c_[np.ones(len(both)), both] if problem.trend else np.ones((len(both), 1))
    root, d, rows = np.sqrt(w)[:, None], len(x), []
    squares = np.linalg.lstsq(root * trend[:d], root[:, 0] * y)[1][0]
    levels = regression.LEVELS / w.sum()
    prior = 1 / (1 + (levels * w.sum() / (10 * (squares + d - trend.shape[1]))) ** 2)
    for level, chance in zip(levels, prior / prior.sum()):
        kernel = 1e5 * trend @ trend.T + level * features(both) @ features(both).T
        seen = kernel[:d, :d] + np.diag(1 / w)
        gain = np.linalg.solve(seen, kernel[:d, d:]).T
        log = np.log(chance) - (y @ np.linalg.solve(seen, y) + np.linalg.slogdet(seen)[1]) / 2
        rows.append((log, gain @ y, np.diag(kernel[d:, d:] - gain @ kernel[:d, d:])))
    return map(np.array, zip(*rows))


@pytest.mark.parametrize(("points", "trend"), [(9, None), (70, None), (12, lambda x: x)])
def test_regression_against_dense_matrices(rng, monkeypatch, points, trend):
    monkeypatch.setattr(regression, "MOST_BASES", 10**6)
    x, w, at = rng.random((points, 1)), rng.uniform(20, 90, points), np.array([[0.05], [0.6]])
    problem = Problem(x, 2 + np.sin(5 * x.T) + rng.normal(0, w**-0.5), w, EXACT, trend)
    bases, chances = (basis(), basis(2.0, 3, 20.0)), np.array([0.3, 0.7])
    logs, means, variances = map(np.concatenate, zip(*(dense(problem, b, at) for b in bases)))
    weight = special.softmax(logs + np.repeat(np.log(chances), len(regression.LEVELS)))
    found = Curves(problem, Prior(bases, np.log(chances)))
    close(found.weights[:, 0], weight.reshape(2, -1).sum(axis=1), rtol=1e-3)
    close(found(at).mean[0], mean := weight @ means, rtol=1e-4)
    close(found.mean(at)[0], mean, rtol=1e-4)
    # Between levels, the directions' covariance is left out.
    close(found(at).variance[0], weight @ (variances + (means - mean) ** 2), rtol=0.05)
    close(found.leverage, (found(x).variance * w).clip(max=0.98))


@pytest.mark.parametrize(("exact", "lowest"), [(AT_LEAST, 0), (UNKNOWN, -12)])
def test_the_noise_factor_is_integrated_out(exact, lowest):
    def moment(power):
        each = integrate.quad(
            lambda u: np.exp((power - 10) * u - 27 * np.exp(-u)), lowest, 12, epsabs=0
        )[0]
        return exact * np.exp(-27) + (1 - exact) * each / 5

    log, factor = regression.over_noise_factor(np.array([54.0]), 20, exact)
    close([log[0], factor[0]], [np.log(moment(0)), moment(1) / moment(0)], rtol=1e-3)


def test_occams_penalty_does_not_depend_on_the_unit_of_the_noise(rng):
    x = rng.random((40, 1))
    values, prior = np.sin(5 * x.T) + rng.normal(0, 0.1, 40), Prior.of(basis())
    small, large = (Curves(Problem(x, k * values, np.ones(40), UNKNOWN), prior) for k in (1, 50))
    close(small.complexity, large.complexity)
    close(large.noise_factor, 25, rtol=0.4)


def test_the_link_is_averaged_over_the_curves_error():
    mean, variance = np.array([-1.5, 0.3, 2.0]), np.array([0.5, 0.9, 0.2])
    f = mean + np.sqrt(variance) * stats.norm.ppf((np.arange(4000)[:, None] + 0.5) / 4000)
    p, slope = link.probability(f, 0.2)
    close(link.average(mean, variance, 0.2), [p.mean(0), slope.mean(0)], rtol=6e-3)
    p = link.probability(mean + (f - mean) / 10, 0.2)[0]
    expected = p.var(0) / (p.mean(0) * (1 - p.mean(0)))
    close(link.relative_error(mean, variance / 100, 0.2), expected, rtol=1e-2)


def test_the_linearised_link_has_the_binomials_score_and_information():
    guess, share = np.array([[0.1, 0.6]]), np.array([[0.3]])
    softness, now = link.start(share, 0.7, guess)
    observed, shots = np.array([[0.15, 0.5]]), np.array([[200.0, 90]])
    values, precision = link.linearise(now, softness, observed, shots)
    low, high = (link.probability(now.mean + step, 0.7 * 0.21)[0] for step in (-1e-5, 1e-5))
    change = np.diff([stats.binom.logpmf(observed * shots, shots, p) for p in (low, high)], axis=0)
    close(precision * (values - now.mean), change[0] / 2e-5, rtol=1e-6)
    close(precision, shots * ((high - low) / 2e-5) ** 2 / (guess * (1 - guess)), rtol=1e-6)
    step = link.damped(Marginal(guess, np.array([[0.0, 2]])), Marginal(guess + 1, 4 + 0 * guess))
    close(step, [guess + 0.8, [[4, 3]]])


def test_the_kinds_of_scatter_against_sampled_ones(rng):
    noise, p, slope = 0.01 * rng.standard_normal(100_000), 0.2, 3.0
    moved = [special.expit(special.logit(p) + noise), p + slope * noise]
    found = overdispersion_terms(np.array([[p]]), np.array([[[slope]]])).ravel()
    close(found, [1, *(np.var(moved, axis=1) / (p * (1 - p)) / 1e-4)], rtol=0.02)


def test_errors_reduce_to_the_shift_of_the_estimate(rng):
    """Eq. (16): least squares on curves that are off by c_j is off by c / F."""
    slopes, errors = np.array([1.0, 3, -0.5]), np.array([0.1, 0.02, 0.5])
    shifts = rng.normal(0, errors**0.5, (100_000, 3)) @ slopes / (slopes @ slopes)
    found = by_information(errors[:, None], slopes[:, None] ** 2)
    close(found / (slopes @ slopes), shifts.var(), rtol=0.02)
    close(by_information(errors[:, None], np.c_[0 * slopes, slopes**2])[0], found[0])


def test_tempering_adds_the_errors_variance_and_keeps_each_peaks_mass():
    """Eq. (1), for two parameters with F = 1."""
    points = product([np.linspace(-1, 1, 301)] * 2)
    for k, c in ((1.0, 0.0), (1.7, 0.01)):
        widening = inflation(np.r_[200.0], c, k)
        weight = np.exp(temper(-100 * (points**2).sum(axis=1), widening, 2)) * (2 / 300) ** 2
        close(weight.sum(), 2 * np.pi / 200)
        close(weight @ points**2 / weight.sum(), k / 200 + c)
    assert inflation(np.r_[0.0], 0.1, 1.7) == 1


def test_links_that_disagree_add_to_the_error():
    softness = np.array([[0.1]])
    fits = [Linked(curves(link.inverse(p + 0 * X, 0.1), 1e-4), softness, None) for p in (0.4, 0.42)]
    mean, variance = Probabilities(tuple(fits), np.array([0.75, 0.25]))(np.array([[0.3]]))
    close(mean.ravel(), [0.405, 0.595], rtol=1e-5)
    close(variance, 0.75 * 0.25 * 0.02**2 + 1e-6, rtol=0.02)
    first, second = Marginal(*np.array([[[1.0]], [[0.5]]])), Marginal(*np.array([[[4.0]], [[2]]]))
    close(np.ravel(mixture(first, second, 0.25)), [1.75, 0.75 * 1.5 + 0.25 * 18 - 1.75**2])


def test_a_latent_curves_error_is_in_units_of_one_shot():
    scores, p = np.array([[0.0, 2]]), np.array([0.7 + 0 * X, 0.3 + 0 * X])
    found = latent_error(curves(X, 0.01), scores, np.array([0.002]), [X], 2 * p)
    close(found, 0.01 / (4 * 0.21) + 0.002)


def test_counted_outcomes_share_their_groups_curve_and_error():
    p = np.array([0.2 + 0.5 * X, 0.8 - 0.5 * X])
    found = Marginal(p, 1e-3 * p * (1 - p))
    totals, amounts = np.array([3000.0, 5000, 1000, 0]), np.array([1e-4, 2e-3, 3e-4])
    counted = Counted(np.array([0, 1, 0, 1]), totals, amounts, 4.0, None).given(found, [X])
    close(counted.floor, 0.05 * 1e-3)
    table = np.exp(counted.at(found, X[:, None]).log_probability)
    close(table, [0.75 * p[0], p[1], 0.25 * p[0], 1 + 0 * X], rtol=1e-3)
    errors, fisher = counted.errors(found, [X]), 0.25 / (p[0] * p[1])
    close(errors.fisher[0], fisher, rtol=1e-3)
    close(errors.overall, c := 1e-3 + 1e-4 + 2e-3 * p[0] * p[1] + 3e-4 * fisher, rtol=1e-3)
    hidden = 6 * p[0] / 4000
    close(errors.by_outcome, [c + hidden / 4, c, c + 0.75 * hidden, 1 + 0 * X], rtol=1e-3)


def test_the_first_guess_is_a_local_mean():
    points, counts = np.array([[0.0], [0.1], [1.0]]), np.array([[1.0, 8, 3], [9, 2, 7]])
    expected = (1 + 0.64 * 8 + 0.4) / (10 + 6.4 + 1), 3.4 / 11
    close(local_mean(points, counts, 2.0)[0, [0, 2]], expected)


@pytest.fixture(scope="module")
def noisy():
    """Three features, of which the first two are correlated."""
    mean, scale = (
        np.array([2 * X, np.sin(3 * X), 1 - X]),
        np.array([0.3 + X / 5, 0.5 + 0 * X, 1 + X]),
    )
    correlation = np.array([[1 + 0 * X, 0.6 * X], [0.6 * X, 1 + 0 * X]])
    return Student(PLAIN, mean, scale, correlation, 5.0, (-2.0, 3.0), 8.0, 0.1 + 0 * X)


def covariance(density, cell):
    matrix = np.eye(3)
    matrix[:2, :2] = density.correlation[..., cell]
    return matrix * np.outer(density.scale[:, cell], density.scale[:, cell])


def test_students_density_against_scipys(noisy, rng):
    z, cells = rng.normal(0.5, 1, (4, 3)), [10, 90, 200]
    for errors, effective_shots in ((None, 1), (np.full(4, 0.2), 0.25)):
        log, weight = noisy.weighted(z, errors)
        each = [
            stats.multivariate_t(noisy.mean[:, c], covariance(noisy, c) / effective_shots, 5)
            for c in cells
        ]
        assert np.ptp(log[:, cells].T - [t.logpdf(z) for t in each]) < 1e-10
        close(weight, effective_shots)
    familiar = noisy.is_familiar(np.array([[1, 1, 15.5], [1, 1, 18], [-4.4, 0, 1]]))
    assert familiar.tolist() == [True, False, False]


@pytest.mark.parametrize("run", [[0, 1, 2], [0, 0, 2]])
@pytest.mark.parametrize("repeats", [1.0, 3.0])
def test_runs_sum_their_readings(noisy, rng, run, repeats):
    z, members = rng.normal(0.5, 1, (3, 3)), repeats * np.eye(4)[run].T
    found = noisy.summed(Batch(z, np.array(run), np.full(3, repeats), None), 4)
    close(found, members @ np.c_[noisy.weighted(z, None)[0], np.ones(3)])


def test_students_summaries_against_gaussian_ones(noisy, rng):
    light, slopes = replace(noisy, nu=1e7), lambda t: np.gradient(t, X, axis=1)[None]
    z = rng.multivariate_normal(noisy.mean[:, 40], covariance(noisy, 40), 20_000)
    log = light.weighted(z, None)[0]
    close(light.expected(np.array([40]))[0], log.mean(axis=0), rtol=0.03, atol=0.03)
    close(light.fisher(slopes)[40], np.var((log[:, 41] - log[:, 39]) / 0.01), rtol=0.05)
    close(noisy.fisher(slopes), 0.8 * light.fisher(slopes), rtol=1e-5)
    mass, step = np.eye(201)[[20, 150]].mean(axis=0), noisy.mean[:, 20] - noisy.mean[:, 150]
    both = np.array([covariance(noisy, 20), covariance(noisy, 150)])
    total = np.linalg.slogdet(both.mean(axis=0) + np.outer(step, step) / 4)[1]
    close(noisy.information_gain(mass), (total - np.linalg.slogdet(both)[1].mean()) / 2)


def test_the_quasi_likelihood_of_bits_is_their_likelihood():
    p = np.array([0.1 + 0.7 * X, 0.6 - 0.3 * X**2, 0.5 + 0.1 * X])
    quasi = QuasiLikelihood(PLAIN, p, (p * (1 - p)) ** 0.5, np.ones((1, 1, 201)), 9.0, (0, 1), 8.0)
    bits = np.array([[1.0, 0, 1], [0, 0, 1]])
    exact = bits @ np.log(p) + (1 - bits) @ np.log(1 - p)
    close(quasi.weighted(bits, None)[0], exact - exact[:, :1], atol=3e-4)


def test_cells_against_their_table():
    p, centres = np.array([0.2 + X / 2, 0.8 - X / 2]), np.array([[0.0, 0, 0], [2, 1, 0]])
    cells, z = Cells(PLAIN, centres, np.log(p), 3.0), np.array([[1.2, 0.4, 0], [0.9, 0, 3.5]])
    with jax.enable_x64(True):
        for each in (cells, jax.device_put(cells)):
            close(each.log_prob(z), np.log(p[::-1]))
            assert each.is_familiar(z).tolist() == [True, False]
    close(cells.fisher(lambda t: np.gradient(t, X, axis=1)[None])[100], 0.25 / 0.45 / 0.55, 1e-4)
    entropy = stats.entropy([[0.45, 0.2, 0.7], [0.55, 0.8, 0.3]])
    close(cells.information_gain(np.eye(201)[[0, 200]].mean(0)), entropy @ [1, -0.5, -0.5])


def test_the_errors_of_readings():
    """One feature of slope 3: c and k follow from the variances, by hand."""
    found, flat = (
        Marginal(3 * X[None], 0.02 + 0 * X[None]),
        correlation_spline([X], np.zeros((0, 201)), 1),
    )
    noise = curves(np.log(0.5) + 0 * X, 0.01)
    located = StudentNoise(PLAIN, noise, flat, 9.0, (0, 1), 8.0, np.array([0.1]), 101, (0.2, 0.3))
    errors, density = located.errors(found, [X]), located.at(found, X[:, None])
    close(
        [errors.overall, errors.dispersion, errors.fisher[0]], np.c_[[0.14, 0.9, 18]] / 1.04 + 0 * X
    )
    close([density.scale[0, 7], density.stated_error[7]], [1.5 * (0.5 + 0.98 * 0.02) ** 0.5, 0.3])
    uniform = replace(located, uniform=np.array([[0.25]]))
    close(uniform.errors(found, [X]).dispersion, 2 * 0.9 / 1.08)
    growing = replace(located, log_variance=curves(2 * X, 0.01), shared=np.zeros(1))
    close(growing.errors(Marginal(0 * found.mean, 0 * found.mean), [X]).overall, 1 / 101)
    growing = replace(growing, readings=10**4)
    close(growing.errors(Marginal(0 * found.mean, 0 * found.mean), [X]).overall, 0.005)


def test_correlations_that_cannot_hold_together_are_mended():
    fine, wrong = correlation_matrices(np.array([[0.5, 0.9], [0.1, 0.9], [-0.2, -0.9]]), 3)
    close(fine, [[1, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1]])
    close(np.linalg.eigvalsh(wrong), [0.05, 1.9, 1.9])


def test_reweighting_ends_at_students_best_fit(rng):
    z = 2 + 0.5 * rng.standard_t(3, (400, 1))
    rows = student.Rows(np.zeros((1, 1)), np.zeros(400, int), np.ones((1, 1)))
    mean, variance, none = np.zeros((1, 1)), np.ones((1, 1)), np.zeros((1, 1))
    for _ in range(80):
        squares = student.squared_residuals(rows, z - mean, none, none[0], 0.0)
        weight = tail_weights(squares[:, 0] / variance.item(), 3.0, 1)
        variance = np.exp(student.working_log_variances(rows, squares * weight, np.log(variance)))
        mean, precision = student.working_means(rows, mean, (z - mean) * weight, variance, 3.0)
    _, centre, scale = stats.t.fit(z, fdf=3)
    close(np.ravel([mean, variance, precision]), [centre, scale**2, 400 * 4 / 6 / scale**2], 1e-3)


def test_residuals_make_up_for_what_the_fit_took():
    rows = student.Rows(X[:2, None], np.arange(12) // 6, np.full((12, 1), 4.0))
    squares = student.squared_residuals(
        rows, np.full((12, 1), 3.0), np.array([[0.6, 1.2]]), np.r_[0.5], 3.0
    )
    close(squares[[0, 11], 0], (9 / 4 / np.array([0.9, 0.8]) + 0.5) * 10.2 / 7.2)
    z = np.c_[np.arange(12.0), np.ones(12), -np.ones(12)]
    close(student.mean_products(rows, z), [[2.5, 8.5], [-2.5, -8.5], [-1, -1]])
    close(student.intraclass_correlation(np.array([0.5, 2.8]), 9.0), [0, 0.2])


@pytest.mark.parametrize("count", [60, 30_000])
def test_only_a_wild_reading_is_tamed(rng, count):
    z = np.linspace(0, 1, count)[:, None] + rng.normal(0, 0.01, (count, 1))
    z[30] = 1e6
    trimmed = student.winsorised(
        student.Rows(X[:, None], np.arange(count) % 201, np.ones((1, 1))), z
    )
    assert np.flatnonzero(trimmed != z).tolist() == [30]
    assert 0.5 < trimmed[30, 0] < 1.6
    z[30] = -1e6
    trimmed = student.winsorised(
        student.Rows(X[:, None], np.arange(count) % 201, np.ones((1, 1))), z
    )
    assert -0.6 < trimmed[30, 0] < 0.5


def test_small_matrices_against_lapacks(rng):
    roots = rng.normal(size=(5, 4, 6))
    matrices = roots @ roots.swapaxes(1, 2)
    inverse, log_determinant = arrays.invert(matrices.T)
    close(inverse.T, np.linalg.inv(matrices))
    close(log_determinant, np.linalg.slogdet(matrices)[1])
    close(jax.jit(arrays.eigh)(matrices)[0], np.linalg.eigvalsh(matrices), rtol=1e-3)
    traced = str(jax.make_jaxpr(jax.vmap(arrays.eigh))(matrices))
    assert re.search(r"\[4\] = eigh", traced), "batched calls side by side would hang"


def test_dictionaries():
    parts = np.array([[2, 0, 1, 2, 1]])
    close(Expansion(pooling=2, shares=True)(parts), [[2 / 6, 3 / 6, np.log(6)]])
    pairs = Expansion(3, centre=np.full(10, 0.25), pairs=np.array([[1], [2]]))
    close(pairs(parts), [[0, 1, 0, 0, 1, 0, 0, 1, 1, 0, -0.75 * 0.25, 0, 0, 0, 0, 1, 0]])


@pytest.mark.parametrize(("wraps", "expected"), [(True, [3, 1]), (False, [0, 1])])
def test_a_bad_points_neighbours_reach_across_a_period(wraps, expected):
    assert _neighbours(np.c_[[0, 0.2, 0.5, 0.9]], np.r_[wraps])[0].tolist() == expected


def flat_field(noise, error, nu):
    """One curve, 0.3 everywhere."""
    kernel, features = (
        Kernel(np.ones(1), 5.0, np.zeros(1, bool)),
        linear(Expansion(), np.zeros(1), np.eye(1)),
    )
    constant = np.array([0.3, np.log(noise), np.log(error)])
    return SparseGaussianProcess(
        kernel, np.zeros((1, 1)), np.zeros((1, 3)), constant, features, nu, 1.0
    )


def test_a_kernels_density_is_students_with_the_curves_error():
    readings = np.array([-1.0, 0.3, 0.9])
    log = flat_field(0.04, 0.21, 7.0).log_prob(readings[:, None], None, np.array([[0.4]]))
    expected = stats.t(7, 0.3, np.sqrt(0.04 + 0.21)).logpdf(readings)
    np.testing.assert_allclose(np.diff(log), np.diff(expected))


def test_the_mean_of_many_readings_has_lighter_tails(rng):
    """Its excess kurtosis is 1 / m of one reading's. Student's is 6 / (ν - 4), so ν grows as m."""
    theta = np.linspace(0, 1, 400)
    scan = jbpe.Readings(theta, theta + 0.01 * rng.standard_t(4, 400))
    calibration = fit_penalised(Task(scan, (0.0,), 0, False, Options(), None, None)).calibration
    one, ten, countless = observation_moments(calibration).nu_of_mean(np.array([1.0, 10, 1e9]))
    assert 3 < one < 9 and ten == pytest.approx(10 * one) and countless <= 400
