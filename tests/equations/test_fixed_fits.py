"""Fits at a given structure, against least squares and dense Gaussians."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from builders import identity_features
from scipy import integrate, stats

from jbpe.calibration.drift.learning import basis_for
from jbpe.calibration.gp import warp
from jbpe.calibration.gp.spectrum import MOST_FEATURES, fourier_basis
from jbpe.core import arrays
from jbpe.grid import Frame
from jbpe.model import formula, link, propagation, refit_counts, regression, student
from jbpe.model.bases import KINK_REACH, Prior
from jbpe.model.counted import Counted, latent_error
from jbpe.model.detector import NO_RAIL, Intervals
from jbpe.model.drift import STATES, TREND, Drift, Loadings, RunTimes
from jbpe.model.features import Expansion
from jbpe.model.kernel import Kernel
from jbpe.model.pieces import Pieces, PiecewiseStructure, Sums
from jbpe.model.regression import AT_LEAST, EXACT, UNKNOWN, Curves, Problem
from jbpe.model.spline import Marginal, Spline, SplineCurves, gradient, knots_for
from jbpe.model.student import Rows
from jbpe.model.student_noise import StudentNoise

X = np.linspace(0, 1, 41)
close = np.testing.assert_allclose


def waves(cutoff=6.0, order=2, highest=40.0, wraps=False):
    return fourier_basis((warp.IDENTITY,), np.r_[cutoff], order, np.r_[highest], np.r_[wraps])


@pytest.mark.parametrize("points", [9, 60])
def test_one_level_of_an_unknown_noise_is_a_dense_student_process(rng, monkeypatch, points):
    x, precision = rng.random((points, 1)), rng.uniform(1, 3, points)
    monkeypatch.setattr(regression, "LEVELS", np.array([50 * precision.sum()]))
    y, basis = rng.normal(np.sin(5 * x[:, 0]), 0.1), waves()
    found = Curves(Problem(x, y[None], precision, UNKNOWN), Prior.of(basis))

    kernel = 1e7 + 50 * basis(x) @ basis(x).T  # a free mean is one of enormous variance
    whole = kernel + np.diag(1 / precision)
    squares = y @ np.linalg.solve(whole, y)
    gain = np.linalg.solve(whole, kernel).T
    close(found.noise_factor, squares / (points - 3), rtol=1e-4)
    close(found.fitted.mean[0], gain @ y, atol=1e-5)
    close(found.covariance(x)[0], found.noise_factor * gain / precision, atol=1e-7)
    close(found.fitted.variance[0], np.diag(found.covariance(x)[0]), rtol=1e-6)
    weights, constant = found.linear_form()
    close(weights @ basis(x).T + constant, found.fitted.mean)

    volume = np.linalg.slogdet(whole * precision)[1] - np.log(1e7 * precision.sum())
    given_volume = regression.over_noise_factor(np.array([squares]), points - 1, UNKNOWN)[0]
    close(found.log_evidence, given_volume - volume / 2, atol=1e-3)
    fitted = stats.norm(0, found.noise_factor**0.5).logpdf(found.residuals[0] * precision**0.5)
    constants = np.log(2 * np.pi) * points / 2 + np.log(found.noise_factor) / 2
    close(found.complexity + found.log_evidence, fitted.sum() + constants)


@pytest.mark.parametrize("squares", [6.0, 14.0])
def test_scatter_can_only_add_to_the_noise(squares):
    above_one = integrate.quad(lambda u: np.exp(-6 * u - squares / 2 * np.exp(-u)), 0, 12)[0]
    exactly_one, free = 0.9 * np.exp(-squares / 2), 0.1 * above_one / 5
    log, factor = regression.over_noise_factor(np.array([squares]), 12, AT_LEAST)
    close(np.exp(log) - exactly_one, free, rtol=0.02)
    close(factor - 1, (2 / 12) ** 0.5 * free / (free + exactly_one), rtol=0.02)
    close(regression.over_noise_factor(np.array([squares]), 0, UNKNOWN), [[-squares / 2], [1]])


def test_a_scan_without_signal_is_its_weighted_mean(rng):
    values, precision = rng.normal(3, 1, (2, 41)), rng.uniform(0.5, 2, 41)
    fit = regression.fit_basis(Problem(X[:, None], values, precision, EXACT), waves())
    mean = np.average(values, axis=1, weights=precision)
    close(fit.log_evidence_of_trend, -((values - mean[:, None]) ** 2) @ precision / 2)


def test_weights_are_rounded_to_eighths_and_a_refit_keeps_those_that_count(rng):
    close(regression.representatives(np.c_[[0.55, 0.04, 0.41]]), np.c_[[4, 1, 3]] / 8)
    problem = Problem(X[:, None], rng.normal(np.sin(9 * X), 0.1)[None], np.full(41, 100.0))
    bases = (waves(1.0, 16), waves(7.0, 5), waves(9.0, 9))
    kept = regression.used_prior([Curves(problem, Prior(bases, np.array([0.0, -1.0, 2.0])))])
    assert kept.bases == (bases[2], bases[1]) and kept.log_weight.tolist() == [2, -1]


def test_a_root_of_the_inverse_leaves_out_what_the_points_cannot_tell():
    gram = np.array([[400.0, 200], [200, 100 + 1e-9]])
    powers, root = regression.inverse_root(gram, 1e-9)
    close(powers, [0, 500])
    close(root @ root.T, np.linalg.pinv(gram, 1e-9))


def test_a_basis_reaches_past_the_ends_and_up_to_its_highest_frequency():
    basis = waves(cutoff=8 * np.pi, order=1, highest=41.0)  # four half waves add half the range
    close(np.sort(basis.frequencies[:, 0]), np.delete(np.arange(-9, 10), 9) * 2 * np.pi / 1.5)
    close(basis.bandwidth, 12)
    sharp = waves(cutoff=20 * np.pi, order=3.5, highest=1e4, wraps=True)
    assert len(sharp.frequencies) in (198, 200)  # 10⁻⁷ of the power is left at ten cutoffs
    assert len(waves(1e4, 1, 1e5, wraps=True).frequencies) == pytest.approx(MOST_FEATURES, abs=2)
    assert len(waves(0.1, 16, wraps=True).frequencies) == 2


def test_a_basis_of_two_parameters_fills_an_ellipse():
    def basis(highest):
        cutoff, wraps = np.array([30.0, 10.0]), np.ones(2, bool)
        return fourier_basis((warp.IDENTITY,) * 2, cutoff, 1, 2 * np.pi * np.array(highest), wraps)

    small = basis([3.1, 1.1])
    harmonics = np.rint(small.frequencies / (2 * np.pi)).tolist()
    assert len(harmonics) == 6 + 2 * 3 and [1, -1] in harmonics and [2, 1] not in harmonics
    power = 1 / (1 + ((small.frequencies / [30, 10]) ** 2).sum(axis=1))
    close(small.amplitudes**2 / 2, power / power.sum())
    large = basis([200, 50])
    close([len(large.amplitudes), np.divide(*large.bandwidth)], [MOST_FEATURES, 4], rtol=0.04)


def test_corners_fade_with_the_distance_from_their_places():
    kinks = np.array([0.3, 0.4, 0.7])
    corners = replace(waves(), kinks=kinks)(X[:, None])[:, -3:]
    close(corners * 3**0.5, stats.laplace.pdf(X[:, None], kinks, KINK_REACH) * 2 * KINK_REACH)


def test_a_spline_fades_from_one_parabola_into_the_next(rng):
    knots, values = np.array([0.0, 1, 3, 4, 6, 7]), rng.normal(size=6)

    def parabola(first, x):
        return np.polyval(np.polyfit(knots[first:][:3], values[first:][:3], 2), x)

    found = Spline((knots,), values[:, None], 3)(np.c_[[0.4, 3.25, 6.5]])[0]
    inner = 0.75 * parabola(1, 3.25) + 0.25 * parabola(2, 3.25)
    close(found, [parabola(0, 0.4), inner, parabola(3, 6.5)])
    assert [len(axis) for axis in knots_for(np.array([2.0, 20.0]))] == [33, 65]


def test_blocks_and_segments_give_what_the_whole_does(rng, monkeypatch):
    monkeypatch.setattr(arrays, "VALUES_AT_ONCE", 10)
    rows, sizes = rng.normal(size=(7, 4)), []
    close(arrays.in_blocks(lambda some: sizes.append(len(some)) or 2 * some, rows, 3), 2 * rows)
    assert sizes == [3, 3, 1]
    for width in (1, 4):
        found = arrays.segment_sum(rows[:, :width], np.array([1, 0, 2, 1, 2, 2, 2]), 2)
        close(found, [rows[1, :width], rows[0, :width] + rows[3, :width]])
    assert jax.jit(arrays.argmin)(rows).tolist() == rows.argmin(axis=1).tolist()


@pytest.mark.parametrize(
    ("options", "is_linear"),
    [({"levels": 2, "pooling": 4}, True), ({"levels": 3}, False), ({"shares": True}, False)],
)
def test_which_dictionaries_are_linear(options, is_linear):
    assert Expansion(**options).is_linear == is_linear


def test_between_two_pieces_their_disagreement_is_error(rng):
    x, point = np.arange(9.0), np.repeat(np.arange(9), 2)
    stated, z = rng.uniform(0.5, 2, 18), rng.normal(point > 3)
    sums = Sums.of(Rows(x[:, None], point, stated[:, None]), z[:, None])
    pieces = Pieces(x, np.array([0, 4]), np.array([3, 8]), np.array([2, 2]), np.array([0.5, 1.0]))
    curves, log_variance = pieces.fit(sums, np.array([[3.25]]))

    each = []
    for rows in (slice(8), slice(8, None)):
        line, (squares,), *_ = np.polyfit(
            point[rows], z[rows], 1, w=stated[rows] ** -0.5, full=True
        )
        covariance = np.polyfit(point[rows], z[rows], 1, w=stated[rows] ** -0.5, cov=True)[1]
        dof, at = len(z[rows]) - 2, np.array([3.25, 1])
        each.append([line @ at, at @ covariance @ at, np.log(squares / dof), 2 / dof])
    mean, error, log_noise, noise_error = [0.6, 0.4] @ np.array(each)  # 0.5 x 3/4 against 1/4
    error += 0.24 * (each[0][0] - each[1][0]) ** 2
    close(np.ravel([curves, log_variance]), [mean, error, log_noise, noise_error], rtol=1e-6)


def test_an_exact_reading_has_students_weight():
    rows = Rows(np.zeros((1, 1)), np.zeros(1, int), np.full((1, 1), 2.0))
    z, others = np.full((1, 1), 3.0), Marginal(np.ones((1, 1)), np.zeros((1, 1)))
    found = propagation.weigh(rows, Intervals(z, z), others, np.full((1, 1), 0.25), 4.0)
    weight = (4 + 1) / (4 + 2**2 / 0.5)
    close(np.ravel(found.sites), [3, weight / 0.5], rtol=1e-5)
    close(found.noise_score, (weight * 2**2 / 0.5 - 1) / 2)
    close(found.noise_information, 0.5)


@pytest.mark.parametrize(("step", "pull"), [(0.0, 0.0), (4 * np.e, 0.5 * (2 - 0.4)), (0.1, 0.0)])
def test_the_noise_takes_a_step_of_fisher_scoring_and_leans_on_the_rest_where_hidden(step, pull):
    rows = Rows(X[:3, None], np.repeat(np.arange(3), 8), np.ones((1, 1)))
    score, information = np.array([[1.0, -0.5, 0.0]]), np.array([[4.0, 1.0, 0.0]])
    weighed = propagation.CensoredWeights(None, score, information, np.zeros((24, 1)))
    now = np.array([[0.3, 0.8, -0.2]])  # whose mean by information is 0.4
    problem, flat = propagation.noise_problem(rows, weighed, now, np.array([step]))
    hidden = 0.5 * np.array([0, 0.75, 1]) ** 2
    close(flat, 0.4 + (0.5 + pull) / (5 + 0.5))
    close(problem.precision, information[0] + hidden, rtol=1e-5)
    close(problem.values, (now * information + score + 0.4 * hidden) / problem.precision, 1e-5)


def test_the_points_of_counts_carry_binomial_and_pearsons_weights():
    counts, p = np.array([[2.0, 30], [8, 0]]), np.array([[0.25, 1.0], [0.75, 0.0]])
    inflation = np.array([[2.0, 1], [2, 1]])
    seen = refit_counts.observations(X[:2, None], counts, inflation, p, np.ones((1, 2)))
    close(seen.values, [[0.2, 1], [0.8, 0]])
    close(seen.precision, [[5 / 0.1875, 30 * 160]] * 2)  # a quarter of a count in 40 shots
    close(seen.joint_precision[:, 0], [5 / 0.25, 5 / 0.75])


def test_a_latent_curve_is_the_mean_score_with_the_variance_of_its_shots(rng):
    counts, score = np.array([[2.0, 30], [8, 0], [0, 10]]), np.array([-1.0, 0.5, 3])
    rough = np.array([[0.2, 0.7], [0.7, 0.1], [0.1, 0.2]])
    problem = refit_counts.latent_problem(X[:2, None], counts, score, rough)
    close(problem.values, [[0.2, 0]])
    close(
        problem.precision, [10, 40] / np.array([np.cov(score, aweights=p, ddof=0) for p in rough.T])
    )
    noisy = Problem(X[:, None], rng.normal(0, 2, (1, 41)), np.ones(41), AT_LEAST)
    curves = Curves(noisy, Prior.of(waves()))
    found = refit_counts.latent_overdispersion([curves], np.full(41, 50.0))
    close(1 + 50 * found, curves.noise_factor)


def test_the_errors_of_two_latent_curves_count_by_their_information():
    latent = SplineCurves.through([X], Marginal(np.array([X, 3 * X]), np.c_[[0.01, 0.2]] + 0 * X))
    scores, p = np.array([[0.0, 2], [0, 4]]), np.array([0.7 + 0 * X, 0.3 + 0 * X])
    variances = 0.21 * np.array([4, 16])
    expected = np.average([0.01, 0.2] / variances, weights=[1, 9] / variances)
    close(latent_error(latent, scores, np.zeros(2), [X], p), expected)


def test_many_outcomes_share_the_floor_and_an_exact_fit_keeps_one():
    p = np.full((40, 41), 1 / 40)
    counted = Counted(np.arange(40), np.full(40, 50.0), np.zeros(3), 4.0, None)
    close(counted.given(Marginal(p, 0.2 * p * (1 - p)), [X]).floor, 0.05 * 0.2 / 4)
    close(counted.given(Marginal(p, 0 * p), [X]).floor, 1e-3 / 2000 / 40)
    close(counted.errors(Marginal(p, 0 * p), [X]).overall, 1 / 2000)


def scan_about_a_line(values):
    """The formula is 1 + a x, at a = 0."""
    precision = 400 * (1 + X[None])
    tangent = formula.Tangent(Spline((X,), np.c_[1 + 0 * X, X]), 1, 1)
    leverage = np.full((1, 41), 0.5)
    seen = formula.ScanPoints(
        X[:, None], values[None], precision, precision, values[None], leverage, X
    )
    return tangent, seen


@pytest.mark.parametrize("may_fall_back", [False, True])
def test_a_right_formula_is_least_squares_and_a_wrong_one_gives_way(rng, may_fall_back):
    def free(points):
        return Marginal(np.full((1, len(points)), 9.0), np.ones((1, len(points))))

    def fitted(values, basis):
        tangent, seen = scan_about_a_line(values)
        known = formula.KnownFormula((tangent,), ((Prior.of(basis),),), may_fall_back)
        (curves,), against = known.fit([seen], [free])
        return curves(X[:, None]), against

    values, weight = rng.normal(1 + 0.3 * X, 0.01), 400 * (1 + X)
    (mean, variance), against = fitted(values, waves(60.0, 1, 100.0))
    information = weight @ X**2
    assert against < -1
    close(mean[0, -1] - 1, (weight * X) @ (values - 1) / information, atol=1e-3)
    close(variance[0, -1], 1 / information, rtol=0.3)

    bent = values + np.sin(7 * X)
    (mean, _), against = fitted(bent, waves())
    assert against > 20
    close(mean[0], bent, atol=0.04)
    (mean, _), _ = fitted(bent + 0.2 * np.sin(60 * X), waves())
    assert np.allclose(mean, 9) == may_fall_back


def test_a_displacement_moves_the_mean_by_its_loadings(rng):
    loadings = Loadings(rng.normal(size=(2, 1)), rng.normal(size=2), rng.normal(size=(2, 3, 4)))
    rates, d = np.arange(1.0, 5), np.array([0.1, -0.2])

    def moved(d):
        x = 0.4 + d @ loadings.shift
        return loadings.move(np.sin(rates * x), (rates * np.cos(rates * x))[None], 1, d)

    mean, slopes = moved(d)
    expected = np.sin(rates * (0.4 + d @ loadings.shift)) * (1 + d @ loadings.gain)
    close(mean, expected + d @ loadings.offset[:, 1])
    close(slopes, [(moved(d + h)[0] - moved(d - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)], 1e-6)


def test_the_shapes_of_a_phase_are_sines_and_cosines():
    basis = basis_for(np.arange(9.0), Frame(np.array([1.0]), np.array([3.0]), np.array([True])))
    turn = 2 * np.pi * 0.7 / 3
    expected = [1, np.sin(turn), np.cos(turn), np.sin(2 * turn), np.cos(2 * turn)]
    close(basis.shapes(np.array([[1.7]]))[0, :5], expected)
    close(basis.correlation_times[[0, -2, -1]], [0.5, 30 * 8, 1000 * 8])


def drift_of(sizes, mean):
    covariance = np.eye(STATES)[..., None] * 0.1 * sizes
    offset = Loadings(np.zeros((1, 1)), np.zeros(1), np.ones((1, 1, 1)))
    basis = basis_for(np.arange(101.0), Frame(np.zeros(1), np.ones(1), np.zeros(1, bool)))
    weights = np.array([0.7, 0.3])
    return Drift(offset, basis, sizes, mean, covariance, weights, 2.0, 100.0, 3.0, ("a",), "rows")


@pytest.mark.parametrize("x", [0.005, 0.02, 3.0])
def test_the_allan_variance_of_a_relaxing_part_and_a_trend_is_the_dense_one(x):
    sizes, mean = np.zeros((2, STATES, 2))
    sizes[4], mean[TREND] = 2.0, 0.5
    drift = drift_of(sizes, mean)
    tau = x * drift.basis.correlation_times[4]
    t, step = (np.arange(600) + 0.5) / 300 * x, np.repeat([1, -1], 300) / 300
    relaxing = 2 * step @ np.exp(-abs(t[:, None] - t)) @ step / 2
    close(drift.allan_variance(np.array([tau])), relaxing + (0.5 * tau / 100) ** 2 / 2, 1e-4)
    close(drift.assumed_times(np.array([0, 2])), [200, 206])


def test_a_spectrum_is_trusted_less_the_farther_its_trend_is_carried():
    sizes, mean = np.zeros((2, STATES, 2))
    sizes[TREND + 1], mean[TREND] = [1.0, 2.0], [0.0, 0.5]  # the visit's draw, and the trend
    none = np.zeros((1, TREND))
    found = drift_of(sizes, mean).forecast(
        RunTimes(none, none, np.array([400.0])), X[:1, None, None]
    )
    trust = np.array([0.7 / 1, 0.3 / (2 + (3 * 0.5) ** 2)])
    close(found.mean.item(), np.average([0, 3.5 * 0.5], weights=trust))


@pytest.mark.unannotated
@pytest.mark.parametrize(("miss", "is_free"), [(1.9, True), (2.1, False)])
def test_the_free_fit_replaces_a_correction_by_akaikes_criterion(miss, is_free):
    _, seen = scan_about_a_line(X)
    seen = seen._replace(fitted=X + miss / seen.precision**0.5)  # χ² + 2 h is miss² + 1 a point
    problem = SimpleNamespace(precision=np.full(41, 0.5))
    correction = SimpleNamespace(problem=problem, residuals=np.full(41, 3.0), leverage=0.25)
    assert formula._free_predicts_better(seen, [correction]) == is_free


def test_a_formulas_step_and_its_error_are_those_of_least_squares_over_all_settings(rng):
    tangents, scans = zip(*(scan_about_a_line(rng.normal(1 + a * X, 0.01)) for a in (0.2, 0.6)))
    step, root = formula._least_squares(tangents, scans)
    weight = 400 * (1 + X)
    close(root**2, 1 / (2 * weight @ X**2), rtol=1e-6)
    close(step, sum(weight * X @ (seen.values[0] - 1) for seen in scans) * root[0] ** 2)


@pytest.mark.parametrize("bends", [(0.0, 0.1, 0.0), (0.1, 0.1, 0.1)])
def test_one_setting_alone_may_tell_against_a_formula(bends):
    tangents, scans = zip(*(scan_about_a_line(1 + bend * np.sin(9 * X)) for bend in bends))
    prior = Prior.of(waves())
    curves = [Curves(t.problems(seen)[0], prior) for t, seen in zip(tangents, scans)]
    gains = [(c.log_evidence - c.log_evidence_of_trend).item() for c in curves]
    _, against = formula.KnownFormula(tangents, ((prior,),) * 3, False).fit(
        scans, [lambda x: Marginal(x.T, x.T)] * 3
    )
    close(against + 1, sum(gains) if all(bends) else gains[1] - np.log(3))


def test_the_first_sites_go_as_far_beyond_a_rail_as_its_share_of_readings_says():
    z = np.c_[[2.0, 2, 2, 1, 0, 2, 1, 1, -1, -1, -1, -1]]
    rows = Rows(X[:3, None], np.repeat(np.arange(3), 4), np.full((1, 1), 2.0))
    seen = Intervals(np.where(z == -1, -NO_RAIL, z), np.where(z == 2, NO_RAIL, z))
    values, precision = propagation.first_sites(rows, z, seen)
    close(values[0], np.array([1.75, 1, -1]) + stats.norm.ppf([3.5 / 5, 0.5, 0.5 / 5]))
    close(precision[0], 2 * np.array([1.5 / 5, 1, 0.5 / 5]))


def test_a_reading_on_a_rail_counts_by_the_moments_of_a_truncated_gaussian():
    rows = Rows(np.zeros((1, 1)), np.zeros(1, int), np.ones((1, 1)))
    one, tail = np.ones((1, 1)), stats.truncnorm(0.5, np.inf)
    others = Marginal(one, one)  # with σ² = 3, T is 4
    found = propagation.weigh(rows, Intervals(2 * one, NO_RAIL * one), others, 3 * one, 1e9)
    e, g = tail.mean(), 1 - tail.var()
    close(np.ravel(found.sites), [1 + 2 * e / g, g / (4 - g)], rtol=1e-4)
    close(found.noise_score, (e**2 - g) * 3 / 8, rtol=1e-4)
    close(found.noise_information, (0.75 * g) ** 2 / 2, rtol=1e-4)


def test_a_step_of_students_means_is_fishers_and_the_noise_starts_from_the_residuals():
    rows = Rows(X[:2, None], np.array([0, 0, 1]), np.c_[[1.0, 4, 2]])
    mean, residual = np.array([[1.0, 2], [0, 0]]), np.array([[1.0, 0], [-2, 1], [3, 2]])
    y, w = student.working_means(rows, mean, residual, np.full((2, 2), 0.5), 3.0)
    close(y, mean + np.array([[0.5 / 1.25, 3], [0.25 / 1.25, 2]]) * 7 / 5)
    close(w, [5 / 7 * np.array([1.25, 0.5]) / 0.5] * 2)
    variance, _ = student.first_variance(rows, residual + mean.T[rows.point], mean)
    close(variance[:, 1], [(1 + 1 + 4.5) / 3, (0.25 + 2) / 3], rtol=1e-4)
    many = Rows(X[:2, None], np.arange(20) // 10, np.ones((1, 1)))
    close(many.residual_dof(np.array([[0.5, 0.2], [0.9, 0.8]])), 20 - 1.7)


@pytest.mark.unannotated
def test_a_piece_fades_out_on_both_sides_and_reports_its_points_precision():
    x = np.array([0.0, 0.1, 0.2, 0.3, 0.5, 0.6, 0.7, 1.0])
    sums = Sums((x > 0.4)[None] * 1.0, np.full((1, 8), 0.3), np.full(8, 2.0), np.full(8, 4.0))
    pieces = Pieces(x, np.array([0, 4]), np.array([3, 7]), np.array([1, 1]), np.ones(2))
    curves, _ = pieces.fit(sums, np.c_[[0.0, 0.3, 0.35, 0.45, 0.5, 1.0]])
    close(curves.mean[0], [0, 0, 0.25, 0.75, 1, 1], atol=1e-9)
    noise = StudentNoise(identity_features(1), None, None, 9.0, (0, 1), 8.0, np.zeros(1), 32)
    structure = PiecewiseStructure(noise, np.ones((1, 1)), pieces, (np.linspace(0, 1, 101),))
    seen = structure.of_sums(sums)[2]
    close(seen.precision, 2 / (1.2 / 15))
    close(seen.leverage, 1 / 4, rtol=1e-6)


@pytest.mark.parametrize("points", [9, 60])
def test_levels_and_a_trend_are_averaged_as_dense_gaussian_processes_are(rng, monkeypatch, points):
    x, precision, at = rng.random((points, 1)), rng.uniform(1, 9, points), np.c_[[0.37, 1.2]]
    levels, basis = np.array([0.3, 3.0, 300.0]), waves()
    monkeypatch.setattr(regression, "LEVELS", levels * precision.sum())
    y = rng.normal(np.sin(5 * x[:, 0]) + 3 * x[:, 0] ** 2, precision**-0.5)
    found = Curves(Problem(x, y[None], precision, UNKNOWN, lambda x: x**2), Prior.of(basis))
    trend = np.c_[np.ones(points + 2), np.r_[x, at] ** 2]
    left = np.linalg.lstsq(trend[:points] * precision[:, None] ** 0.5, y * precision**0.5)[1].item()
    each = []
    for level in levels:
        kernel = 1e6 * trend @ trend.T + level * basis(np.r_[x, at]) @ basis(np.r_[x, at]).T
        whole, cross = kernel[:points, :points] + np.diag(1 / precision), kernel[:points, points:]
        squares, gain = y @ np.linalg.solve(whole, y), np.linalg.solve(whole, cross)
        factor = squares / (points - 4)
        room = regression.AMPLITUDE_ROOM * (left + factor * (points - 2)) / precision.sum()
        log = -(np.linalg.slogdet(whole)[1] + (points - 2) * np.log(squares)) / 2
        variance = factor * np.diag(kernel[points:, points:] - cross.T @ gain)
        each.append((log + stats.cauchy.logpdf(level * factor / room), y @ gain, variance))
    log, means, variances = map(np.array, zip(*each))
    weights = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    mean, variance = found(at)
    close(mean[0], weights @ means, rtol=1e-4)
    # The levels' disagreement is counted direction by direction.
    assert (variance[0] > weights @ variances).all()
    close(variance[0], weights @ (variances + (means - weights @ means) ** 2), rtol=0.2)


def test_curves_count_a_prior_by_its_share_and_resolve_the_finest_that_they_use(rng):
    problem = Problem(X[:, None], rng.normal(np.sin(5 * X), 0.1)[None], np.full(41, 100.0), UNKNOWN)
    bases = (waves(7.0, 5, 20.0), waves(7.0, 5, 40.0))
    each = [Curves(problem, Prior.of(basis)) for basis in bases]
    both = Curves(problem, Prior(bases, np.log([6.0, 4.0])))
    close(np.exp(both.log_evidence), [0.6, 0.4] @ np.exp([c.log_evidence for c in each]))
    close(both.bandwidth, bases[1].bandwidth)
    (knots,) = regression.as_spline([each[0], each[1]]).knots
    close(knots, np.linspace(0, 1, len(knots_for(bases[1].bandwidth)[0])))
    squares = 100 * 41 * problem.values.var(keepdims=True)[0]
    close(both.log_evidence_of_trend, regression.over_noise_factor(squares, 40, UNKNOWN)[0])


def test_a_kernel_measures_a_phase_by_its_chord():
    kernel = Kernel(np.array([0.3, 0.7]), 2.0, np.array([True, False]))
    found = kernel(np.array([[0.9, 0.2]]), np.array([[0.15, 0.6]]))
    squares = (np.sin(np.pi * 0.25) / np.pi / 0.3) ** 2 + (0.4 / 0.7) ** 2
    close(found, (1 + squares / 4) ** -2)


def test_a_spline_of_four_knots_a_stencil_holds_a_cubic_on_any_axis():
    knots = np.array([2.0, 2.5, 3.5, 4, 5.5, 6, 8])
    at = np.array([1.5, 2.2, 3.7, 5.9, 7.0, 8.5])
    close(Spline((knots,), knots[:, None] ** 3, 4)(at[:, None])[0], at**3)
    close(Spline((knots[:3],), 2 * knots[:3, None], 4)(at[:, None])[0], 2 * at)
    close(gradient(3 * (X[None] + 5), (X + 5,)), 3)


def test_a_loop_runs_as_often_when_it_is_traced():
    assert jax.jit(lambda x: arrays.repeat(lambda y: 2 * y, x, 3))(1.0) == 8
    assert not arrays.surely(np.array([True, False]))


def test_a_forecast_has_the_variance_of_its_design_under_the_states_covariance(rng):
    root, sizes = rng.normal(size=(STATES, STATES)), np.full((STATES, 2), 1e-30)
    drift = replace(drift_of(sizes, 0 * sizes), covariance=np.dstack([root @ root.T] * 2))
    memory, points = rng.random((1, TREND)), X[None, [7], None]
    found = drift.forecast(RunTimes(memory, memory**2, np.array([130.0])), points)
    design = np.r_[memory[0], 0.8, 0, drift.basis.shapes(points)[0, 0]]
    close(found.variance.item(), design @ root @ root.T @ design)
    close(drift.mean_sizes[0, TREND], root[TREND] @ root[TREND])
    assert [drift.can_read(clock) for clock in ("rows", "numbers")] == [True, False]


def test_loadings_without_flips_join_those_that_have_them():
    plain = Loadings(np.ones((1, 1)), np.zeros(1), np.ones((1, 1, 3)))
    flipping = replace(plain, flips=np.array([[1.0, -1.0]]))
    assert Loadings.stacked([plain, flipping]).flips.tolist() == [[0, 0], [1, -1]]


def test_pieces_are_fitted_in_their_own_coordinate_and_a_noiseless_scan_keeps_a_width():
    x = np.array([0.1, 0.3, 0.5, 0.7])
    pieces = Pieces(x, np.array([1]), np.array([3]), np.array([2]), np.ones(1))
    close(pieces._powers(x)[1, 0], [-2, -1, 0, 1], atol=1e-9)
    z = np.repeat(3 * x, 2)[:, None]
    sums = Sums.of(Rows(x[:, None], np.repeat(np.arange(4), 2), np.ones((1, 1))), z)
    close(sums.squares, 2 * (student.LEAST_NOISE * z.std() / 10) ** 2)


def test_weights_follow_the_noise_and_the_tails_scale_and_count_repeats():
    rows = Rows(X[:1, None], np.zeros(2, int), np.ones((1, 1)), np.c_[[1.0, 3.0]])
    z = np.c_[[2.0, -4]]
    close(rows.sums(z), -10)
    likelihood = student.StudentLikelihood(
        rows, z, np.zeros(1), 0.0, lambda *_: (3.0, 2.0), lambda *_: z
    )
    none = np.zeros((1, 1))
    close(likelihood.weighed(student.Settling(none, none, none + 5)).weight, 4 / (3 + z**2 / 10))


def test_a_first_guess_of_one_is_held_off_as_one_of_zero_is():
    softness, now = link.start(np.array([[0.3]]), 0.7, np.array([[0.0, 1.0]]))
    close(link.probability(now.mean, softness)[0].sum(), 1)
    assert not now.variance.any()
    later = link.damped(
        Marginal(now.mean, np.array([[0.0, 0.2]])), Marginal(now.mean, 0.4 + now.variance)
    )
    close(later.variance, [[0.4, 0.3]])


def test_a_correction_of_one_of_two_outcomes_is_taken_from_the_other(rng):
    truth = 0.5 + 0.2 * np.sin(7 * X)
    _, seen = scan_about_a_line(rng.normal(truth, 0.01))
    seen = seen._replace(values=np.r_[seen.values, 1 - seen.values])
    tangent = formula.Tangent(Spline((X,), np.c_[0.5 + 0 * X, X, 0.5 + 0 * X, -X]), 2, 1)
    seen = seen._replace(
        **{
            name: np.tile(getattr(seen, name), (2, 1))
            for name in ("precision", "joint_precision", "fitted", "leverage")
        }
    )
    known = formula.KnownFormula((tangent,), ((Prior.of(waves()),),), False)
    (curves,), _ = known.fit([seen], [lambda x: Marginal(*np.ones((2, 2, len(x))))])
    close(curves(X[:, None]).mean, [truth, 1 - truth], atol=0.04)


def test_each_kind_of_scatter_adds_to_an_outcomes_error():
    p = np.array([0.2 + 0.5 * X, 0.8 - 0.5 * X])
    counted = Counted(np.arange(2), np.full(2, 1e6), np.array([0.02, 0, 0]), 4.0, None)
    errors = counted.errors(Marginal(p, np.c_[[0.001, 0.1]] * p * (1 - p)), [X])
    close(errors.by_outcome[1], 0.12)
    close(errors.by_outcome[0], errors.overall)


def test_pieces_that_overlap_count_by_their_probabilities_to_the_ends_and_beyond():
    x = np.array([0.0, 0.1, 0.2, 0.3, 0.5, 0.6, 0.7, 1.0])
    sums = Sums((x > 0.4)[None] * 1.0, np.full((1, 8), 0.3), np.full(8, 2.0), np.full(8, 4.0))
    pieces = Pieces(x, np.array([0, 0, 4]), np.array([3, 7, 7]), np.ones(3, int), np.full(3, 0.5))
    curves, _ = pieces.fit(sums, np.c_[[-0.5, 0.1, 0.8, 1.5]])
    close(curves.mean[0], [0.25, 0.25, 0.75, 0.75], atol=1e-6)
