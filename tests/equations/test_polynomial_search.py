"""The search for the plain fit, against textbook regression and analysis of variance."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from builders import groups_at, task_of
from numpy.polynomial import chebyshev
from scipy import integrate, stats

import jbpe
from jbpe.calibration.polynomial import search, setting, whitening, words
from jbpe.calibration.polynomial.candidate import PolynomialFit, fit_polynomials
from jbpe.calibration.polynomial.scaling import scaling_of
from jbpe.calibration.polynomial.search import CONSTANT, PROPORTIONAL, Hypothesis, Scale
from jbpe.grid import Frame

X = np.linspace(0, 1, 12)
PLAIN = Hypothesis(Scale((0.0,)), False, CONSTANT, 0.0, 0.0)
close = np.testing.assert_allclose


def groups_of(values, repeats=1, weight=1.0, x=X):
    return groups_at(x[:, None], np.reshape(values, (len(x) * repeats, -1)), repeats, weight)


def squares_about_a_line(means):
    return np.polyfit(X, means, 1, full=True)[1].sum()


@pytest.fixture
def line_only(monkeypatch):
    monkeypatch.setattr(search, "MOST_DEGREE", 1)
    monkeypatch.setattr(search.PolynomialSearch, "hypotheses", lambda *_, **__: [PLAIN])


@pytest.mark.parametrize(("scatter", "overdispersion"), [(0.0, 0.0), (0.2, 0.0), (0.2, 3.0)])
def test_visits_have_their_own_variance_as_far_as_quadrature_says(rng, scatter, overdispersion):
    means = rng.normal(np.c_[X, 2 - X], scatter)
    values = rng.normal(np.repeat(means, 3, axis=0), 0.1)
    hypothesis = PLAIN._replace(overdispersion=overdispersion)
    found = search.PolynomialSearch(groups_of(values, 3), (False,), None).weigh(hypothesis)

    table, inflation = values.reshape(12, 3, 2), 1 + overdispersion
    between = 3 * squares_about_a_line(table.mean(axis=1)) / inflation
    within = 3 * table.var(axis=1).sum()
    pooled, apart = (between + within) / 68, max(between / 20, within / 48 / inflation)
    close(found.variance[:, 0], [pooled, apart])
    close(found.noise[:, 0], [pooled, within / 48])
    close(found.dof[:, 0], [68, 20])

    def evidence(squares, dof, least=1e-5):
        def density(log):
            return np.exp(-dof / 2 * (log - np.log(pooled)) - squares / 2 * np.exp(-log) + dof / 2)

        return integrate.quad(density, np.log(least), 3, points=[np.log(squares / dof)])[0]

    odds = evidence(between, 20, within / 48 / inflation) * evidence(within, 48)
    odds /= 2 * search.LOG_RANGE * evidence(between + within, 68)
    slopes = (X - 0.5) @ table.mean(axis=1) / np.linalg.norm(X - 0.5) * (3 / inflation) ** 0.5
    odds *= np.sqrt((slopes**2 + pooled) / (slopes**2 + apart)).prod()
    close(np.diff(found.log_evidence[:, 0]), np.log(odds), rtol=1e-6)


@pytest.mark.parametrize(("sigmas", "has_logarithm"), [(0.9, False), (1.1, True)])
def test_a_level_within_its_noise_of_zero_has_no_logarithm(sigmas, has_logarithm):
    rising = np.exp(X) * np.resize([1.01, 0.99], 12)
    level = 0.03
    for _ in range(20):  # the level that is so many σ, where its own miss counts towards σ
        values = np.r_[level, rising[1:]]
        squares = np.polyfit(X, np.log(values), 1, w=values, full=True)[1].item()
        level = sigmas * np.sqrt(squares / 10)
    weigh = search.PolynomialSearch(groups_of(values), (False,), None).weigh
    assert np.isfinite(weigh(PLAIN._replace(logarithmic=True)).log_evidence[0, 0]) == has_logarithm
    assert np.isfinite(weigh(PLAIN).log_evidence[0, 0])


def test_the_labs_errors_count_as_fifty_repeats(rng):
    values = rng.normal(X, 0.1)
    found = search.PolynomialSearch(groups_of(values), (False,), 0.02).weigh(PLAIN)
    squares = squares_about_a_line(values)
    close(found.variance[:, 0], [(squares + 50 * 0.02) / 60, squares / 10])
    close(found.noise[1, 0], min(0.02, squares / 10))
    assert np.isfinite(found.log_evidence[:, 0]).all()
    assert not np.isfinite(found.log_evidence[1, -1])  # one degree of freedom is too few


def test_the_evidence_does_not_favour_a_law_of_noise_by_its_size(rng):
    groups = groups_of(rng.normal(np.repeat(np.c_[X, X**2], 2, axis=0), 0.1), 2)
    weigh = search.PolynomialSearch(groups, (False,), None).weigh
    first, second = (
        weigh(PLAIN._replace(law=(size, 0.0, 0.0))).log_evidence for size in (1.0, 7.0)
    )
    close(first[:, :5], second[:, :5])


def test_a_noiseless_scan_keeps_a_width():
    found = search.PolynomialSearch(groups_of(np.repeat(3 * X, 2), 2), (False,), None).weigh(PLAIN)
    floor = (search.LEAST_NOISE * 3 * X.std()) ** 2
    close([found.variance[1, 0], found.noise[1, 0]], [2 * floor, floor], rtol=1e-3)


def test_a_logarithmic_member_fits_the_logarithm_with_the_weights_of_the_level(rng):
    values = rng.normal(np.exp(1 + 2 * X), 0.01)
    found = search.PolynomialSearch(groups_of(values), (False,), None)
    member = found.members([PLAIN._replace(logarithmic=True)])[0]
    close(member.weights[:, 0], chebyshev.chebfit(2 * X - 1, np.log(values), 1, w=values))
    design = chebyshev.chebvander(2 * X - 1, 1 + search.UNSEEN_TERMS) * values[:, None]
    close(member.root @ member.root.T, np.linalg.inv(design.T @ design))


def test_a_degree_that_swings_between_the_points_is_ruled_out(rng):
    x, weight = np.r_[np.linspace(0, 0.5, 11), 1], rng.uniform(1, 4, 12)
    found = search.PolynomialSearch(groups_of(rng.normal(x), 1, weight, x), (False,), None)
    middles, least = (x[1:] + x[:-1]) / 2, np.minimum(weight[1:], weight[:-1])
    expected = []
    for degree in range(1, 10):
        gain = np.linalg.pinv(np.vander(x, degree + 1) * weight[:, None] ** 0.5)
        variance = ((np.vander(middles, degree + 1) @ gain) ** 2).sum(axis=1)
        expected.append((variance * least).max() < search.MOST_LEVERAGE)
    assert 1 < sum(expected) < 9
    assert np.isfinite(found.weigh(PLAIN).log_evidence[0, :9]).tolist() == expected
    assert search.term_counts(2, 11).tolist() == [3, 6, 10]
    assert search.term_counts(2, 10).tolist() == [3, 6]


def test_members_stand_for_the_evidence_in_twelfths(rng, monkeypatch):
    monkeypatch.setattr(search, "MOST_DEGREE", 1)
    hypotheses = [PLAIN._replace(log_prior=np.log(p)) for p in (0.2, 0.03, 0.77)]
    members = search.PolynomialSearch(groups_of(rng.normal(X)), (False,), None).members(hypotheses)
    assert [each.hypothesis for each in members] == [hypotheses[2], hypotheses[0]]
    close([each.probability for each in members], [9 / 12, 3 / 12])


@pytest.mark.parametrize(
    ("stated", "weight", "positive", "noises"),
    [
        (None, 1.0, False, {(CONSTANT, 0.0): 0.45}),
        (None, 1 + X, False, {(CONSTANT, 0.0): 0.45, (CONSTANT, 1e4): 0.225}),
        (0.1, 1.0, False, {(CONSTANT, 0.0): 0.6, (CONSTANT, 3.0): 0.1}),
        (0.1, 1.0, True, {(CONSTANT, 0.0): 0.7 * 0.6, (PROPORTIONAL, 3.0): 0.7 * 0.05}),
    ],
)
def test_the_priors_of_the_laws_of_noise(stated, weight, positive, noises):
    found = search.PolynomialSearch(groups_of(1 + X, 1, weight), (False,), stated)
    offered = list(found.hypotheses(np.zeros(1), positive=positive))
    priors = {
        (each.law, each.overdispersion): np.exp(each.log_prior) / 0.4  # that of θ as it is
        for each in offered
        if each.scale == PLAIN.scale and not each.logarithmic
    }
    assert {key: priors[key] for key in noises} == pytest.approx(noises)
    assert len(priors) == ((9 if positive else 5) if stated else len(noises))
    assert sorted({each.scale.bend[0] + 1 for each in offered}) == pytest.approx(
        3.0 ** np.arange(-2, 6)
    )


def test_repeats_give_the_components_of_variance_of_an_analysis_of_variance(rng, line_only):
    table = rng.normal(rng.normal(5 * X, 0.3)[:, None], 0.1, (12, 4))
    scan = jbpe.Readings(np.repeat(X, 4), table.ravel())
    (found,) = fit_polynomials(task_of(scan, bad_points=False), None).settings
    within = table.var(axis=1, ddof=1).mean()
    between = squares_about_a_line(table.mean(axis=1)) / 10
    mean, noise, error = (x.item() for x in found.surface(np.full((1, 1), 0.5)))
    gain = found.scaling.features.weights[0].item()
    close(mean, 0, atol=1e-9)
    close(noise * found.surface.averaged / gain**2, within)
    close(error / gain**2, between - within / 4 + between / 12)
    close(found.leverage.values.sum(), 2)
    assert found.surface.residual_dof == pytest.approx(10) and 4 <= found.surface.nu < 10
    width = stats.t.ppf(0.975, found.surface.nu) * noise**0.5 / gain
    close(width, stats.t.ppf(0.975, 10) * within**0.5)
    close(found.overdispersion, 1 / (1 + noise / gain**2 / (between - within / 4)))


def test_few_points_keep_their_95_percent_region_under_lighter_tails(rng, line_only):
    x = np.linspace(0, 1, 4)
    values = rng.normal(x, 0.1)
    (found,) = fit_polynomials(task_of(jbpe.Readings(x, values)), None).settings
    _, noise, error = (x.item() for x in found.surface(np.full((1, 1), 0.5)))
    variance = np.polyfit(x, values, 1, full=True)[1].item() / 2 / np.mean(values**2)
    close(stats.t.ppf(0.975, 4) ** 2 * noise, stats.t.ppf(0.975, 2) ** 2 * variance)
    close(error, noise / 4)


def test_scatter_of_counts_beyond_shot_noise_is_shared_by_a_visit(rng, line_only):
    ones = rng.binomial(10_000, rng.normal(0.3 + 0.2 * X, 0.03))
    scan = jbpe.CalibrationData(X, range(3), np.c_[ones, 10_000 - ones, 0 * ones])
    (found,) = fit_polynomials(task_of(scan, bad_points=False), None).settings
    assert found._stated == 1 / 3
    p = ones.mean() / 10_000
    scatter = squares_about_a_line(ones / 10_000) / 10 / (p * (1 - p))
    close(found.surface.shared[0].sum(), scatter - 1e-4, rtol=1e-6)


def test_parts_share_the_noise_as_their_repeats_have_it(rng, line_only):
    x = np.repeat(X, 6)
    scan = jbpe.Readings(x, rng.normal(np.c_[x, -x], 0.1), errors=0.1)
    (found,) = fit_polynomials(task_of(scan), None).settings
    louder = replace(found, groups=found.groups._replace(values=found.groups.values * [1, 3]))
    ratio = np.divide(*(louder.groups.deviations**2).sum(axis=0))
    close(np.divide(*louder.surface.noise[0]), ratio)
    matrix = found.scaling.features.weights[0]
    close(found._stated, np.trace(matrix.T @ (0.1**2 * np.eye(2)) @ matrix) / 2)


@pytest.mark.parametrize(("place", "size", "found"), [(5, 0.1, 5), (0, 0.1, None), (5, 0.0, None)])
def test_a_lone_miss_is_an_inner_point_with_most_of_the_residuals(line_only, place, size, found):
    values = X + np.resize([0.01, -0.01], 12) + size * (np.arange(12) == place)
    task = task_of(jbpe.Readings(X, values))
    assert setting.fit_setting(task, 0, np.ones(12, bool)).lone_miss == found


def test_an_end_that_one_member_passes_through_hides_no_lone_miss():
    """Under noise in proportion to the level, a reading of nearly zero has the leverage 1."""
    theta = np.linspace(0, 1, 15)
    values = 1e-6 + theta + 0.3 * theta**2 + 0.1 * (np.arange(15) == 6)
    fit = setting.fit_setting(task_of(jbpe.Readings(theta, values)), 0, np.ones(15, bool))
    assert max(member.leverage[0] for member in fit.members) > 0.999
    assert fit.lone_miss == 6


@pytest.mark.parametrize(("sigmas", "is_bad"), [(0.97, False), (1.03, True)])
def test_a_suspect_is_bad_beyond_the_prediction_interval_of_eq_17(line_only, sigmas, is_bad):
    values, others = X + np.resize([0.01, -0.01], 12), np.arange(12) != 5
    nu = setting.fit_setting(task_of(jbpe.Readings(X, values)), 0, others).surface.nu
    line, covariance = np.polyfit(X[others], values[others], 1, cov=True)
    noise = np.sum((np.polyval(line, X) - values)[others] ** 2) / 9
    noise *= (stats.t.ppf(0.975, 9) / stats.t.ppf(0.975, nu)) ** 2
    width = np.sqrt(noise + [X[5], 1] @ covariance @ [X[5], 1])
    values[5] = np.polyval(line, X[5]) + sigmas * width * stats.t.isf(0.005 / 11 / 2, nu)
    found = fit_polynomials(task_of(jbpe.Readings(X, values)), [X[[5], None]])
    assert len(found.bad_points[0]) == is_bad
    assert len(found.settings[0].groups.points) == 12 - is_bad


def test_a_large_scan_finds_its_scale_of_theta_on_some_of_its_points(rng, monkeypatch):
    monkeypatch.setattr(setting, "SCREENED_GROUPS", 15)
    theta = np.linspace(-90, -2, 40)
    found = fit_polynomials(
        task_of(jbpe.Readings(theta, rng.normal(np.log(-theta) - 3, 1e-3))), None
    )
    assert found.description.startswith("a straight line in log |θ|; noise 0.00")
    assert found.richness == 0


@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 0.01, 30)])
def test_few_points_whiten_by_the_plainest_covariance_that_predicts_them(rng, sizes):
    x = np.linspace(0, 1, 40)
    noise = np.linalg.qr(rng.normal(size=(40, 3)))[0]  # of one size, and uncorrelated
    groups = groups_of(np.outer(x, [3, -1, 2]) + 0.06 * noise * sizes, x=x)
    matrix, growth = whitening.whitening(groups, (False,))
    residual, unfitted = whitening._residuals(groups, (False,))
    each = (residual**2).sum(axis=0) / (unfitted.sum() - 1)
    expected = np.diag(each) if np.ptp(sizes) else np.eye(3) * each.mean()
    close(matrix.T @ expected @ matrix, np.eye(3), atol=1e-8)
    close(growth, 1)
    assert (np.diff((groups.means @ matrix).std(axis=0)) < 0).all()


def test_repeats_lend_their_covariance_to_the_whitening(rng):
    x = np.linspace(0, 1, 6)
    noise = rng.normal(size=(300, 3)) @ np.array([[1, 2, -1], [0, 0.1, 0], [0, 0, 0.02]])
    groups = groups_of(np.outer(np.repeat(x, 50), [3, 1, 2]) + 0.01 * noise, 50, x=x)
    white = groups.deviations @ whitening.whitening(groups, (False,)).matrix
    covariance = white.T @ white
    close(covariance / covariance[0, 0], np.eye(3), atol=1e-6)


def test_whitening_takes_the_residuals_of_the_degree_that_predicts_best(rng):
    weight = rng.uniform(1, 3, 12)
    values = rng.normal(np.c_[X**2, X - X**2], 1e-3)
    residual, unfitted = whitening._residuals(groups_of(values, 1, weight), (False,))

    def left_out_loss(degree):
        errors = []
        for row in range(12):
            kept = np.arange(12) != row
            fit = np.polyfit(X[kept], values[kept], degree, w=weight[kept] ** 0.5)
            errors.append((values[row] - np.polyval(fit, X[row])) * weight[row] ** 0.5)
        return np.log(np.mean(np.square(errors), axis=0)).sum(), errors

    close(residual / unfitted[:, None], min(map(left_out_loss, range(1, 7)))[1], rtol=1e-6)


@pytest.mark.parametrize(
    ("bend", "reciprocal", "argument"),
    [
        (4.0, False, "log θ"),
        (4.0, True, "1/θ"),
        (2.0, False, "log(θ + 2)"),
        (8.0, True, "1/(θ - 1)"),
        (-0.5, False, "log(18 - θ)"),
    ],
)
def test_a_scale_of_theta_in_words(bend, reciprocal, argument):
    frame = Frame(np.array([2.0]), np.array([8.0]), np.array([False]))
    assert words._scale_in_words(Scale((bend,), reciprocal), frame) == argument


@pytest.mark.unannotated
def test_harmonics_and_laws_of_noise_in_words():
    ring = Frame(np.zeros(1), np.ones(1), np.array([True]))

    def member(degree=1, law=CONSTANT):
        return SimpleNamespace(degree=degree, hypothesis=PLAIN._replace(law=law))

    assert words.curve_in_words(member(2), ring) == "a sinusoid in θ"
    assert words.curve_in_words(member(5), ring) == "a sum of 3 harmonics in θ"
    laws = (CONSTANT, PROPORTIONAL, (0, 1, 0))
    assert [words.noise_in_words(member(law=law), 0.99, -4.0) for law in laws] == [
        "noise 4",
        "noise 99% of the signal",
        "noise that grows with the signal, 4 at -4",
    ]


def test_a_level_is_the_reading_over_its_rms_whatever_its_sign():
    values = -1 - X[:, None]
    scaling = scaling_of(task_of(jbpe.Readings(X, values)), groups_of(values))
    close(scaling.levels(scaling.features(values)), (1 + X[:, None]) / np.mean(values**2) ** 0.5)


@pytest.mark.parametrize(
    ("low", "high", "floor", "natural", "is_positive"),
    [(0.1, 0.5, 0.2, 4, True), (-4, -1, -0.1, -0.75, False), (-1, 3, 0.2, 0, True)],
)
def test_logarithms_are_offered_for_what_keeps_its_sign(
    monkeypatch, low, high, floor, natural, is_positive
):
    offered = []

    def hypotheses(_, natural, positive):
        offered.append((natural.item(), positive))
        return [PLAIN]

    monkeypatch.setattr(search.PolynomialSearch, "hypotheses", hypotheses)
    scan = jbpe.Readings(low + (high - low) * X, floor + X**2)
    setting.fit_setting(task_of(scan), 0, np.ones(12, bool))
    assert offered == [(pytest.approx(natural), is_positive)]


@pytest.mark.unannotated
def test_a_logarithm_of_one_parameter_alone_is_offered_and_named(rng):
    points = rng.random((12, 2))
    groups = groups_at(points, points[:, :1])
    found = search.PolynomialSearch(groups, (False, False), None)
    scales = {each.scale for each in found.hypotheses(np.array([0.0, 4]), positive=False)}
    assert scales == {Scale((0, 0)), Scale((0, 4)), Scale((0, 4), True)}
    frame = Frame(np.array([-1, 0.5]), np.array([2.0, 2]), np.zeros(2, bool))
    member = SimpleNamespace(degree=1, hypothesis=PLAIN._replace(scale=Scale((0.0, 4.0))))
    assert words.curve_in_words(member, frame) == "a linear map in log θ"
    line = Frame(np.array([4.0]), np.array([2.0]), np.array([False]))
    assert words._scale_in_words(Scale((0.4,)), line) == "log(θ + 1)"


@pytest.mark.parametrize(("points", "kept"), [(10, 12), (11, setting.KEPT_HYPOTHESES)])
@pytest.mark.unannotated
def test_a_large_scan_keeps_the_hypotheses_that_a_few_of_its_points_favour(
    rng, monkeypatch, points, kept
):
    offered, weighed = [PLAIN._replace(log_prior=float(n)) for n in range(12)], []
    monkeypatch.setattr(setting, "SCREENED_GROUPS", 5)
    monkeypatch.setattr(search.PolynomialSearch, "hypotheses", lambda *_, **__: offered)
    monkeypatch.setattr(search.PolynomialSearch, "members", lambda _, some: weighed.extend(some))
    scan = jbpe.Readings(X[:points], rng.normal(X[:points], 0.1))
    setting.fit_setting(task_of(scan), 0, np.ones(points, bool))
    assert sorted(weighed) == offered[-kept:]


def test_features_that_flatter_their_residuals_raise_noise_and_error_by_the_square(rng, line_only):
    (plain,) = fit_polynomials(task_of(jbpe.Readings(X, rng.normal(X, 0.1))), None).settings
    grown = replace(plain, scaling=plain.scaling._replace(growth=np.full(12, 3.0)))
    at = np.full((1, 1), 0.3)
    close(np.divide(grown.surface(at), plain.surface(at)).ravel(), [1, 9, 9], rtol=1e-5)
    assert (
        f"noise {np.sqrt(squares_about_a_line(plain.task.data.values) / 10):.2g}" in plain.in_words
    )


def test_scatter_beyond_the_labs_errors_is_the_visits_own(rng, monkeypatch):
    monkeypatch.setattr(search, "MOST_DEGREE", 1)
    scattering = PLAIN._replace(overdispersion=30.0)
    monkeypatch.setattr(search.PolynomialSearch, "hypotheses", lambda *_, **__: [scattering])
    noise = rng.normal(size=12)
    values = X + noise * 0.02 * np.sqrt(31 * 10 / squares_about_a_line(noise))
    (found,) = fit_polynomials(task_of(jbpe.Readings(X, values, 0.02)), None).settings
    gain = found.scaling.features.weights[0].item()
    noise, shared = (x.sum() / gain**2 for x in found._noise(np.ones(len(found.members))))
    close([noise, noise + shared], [0.02**2, 31 * 0.02**2])


def test_the_tails_hold_those_of_the_residuals_and_of_their_scale(rng, line_only):
    x, errors = np.linspace(0, 1, 80), np.resize([0.01, 0.1], 80)
    values = x + errors * rng.standard_t(4, 80)
    task = task_of(jbpe.Readings(x, values, errors), bad_points=False)
    (found,) = fit_polynomials(task, None).settings
    surface, weight = found.surface, found.groups.weight
    mean, noise, error = (table[:, 0] for table in surface(found.groups.points))
    squares = (surface.features(values[:, None])[:, 0] - mean) ** 2
    squares /= noise * surface.averaged / weight + error
    squares /= squares.mean()
    heavy, _ = setting.tails(squares, 1, surface.residual_dof)
    close(1 / surface.nu, 1 / heavy + 1 / surface.residual_dof, rtol=1e-4)
    close(surface.loss[1], setting.usual_loss(squares * surface.averaged, surface.nu, 1)[1], 1e-4)
    assert surface.fitted.tolist() == [[True, True]] * len(found.members)


def test_suspects_that_fit_come_back_and_a_mean_of_repeats_is_judged_as_one(rng, line_only):
    x = np.repeat(X, 25)
    values = rng.normal(x, 0.1) + 0.15 * (x == X[5])
    found = fit_polynomials(task_of(jbpe.Readings(x, values)), [X[[2, 5], None]])
    close(found.bad_points[0], [X[[5]]])
    assert len(found.settings[0].groups.points) == 11
    assert found.free.details.usual_shots == [25]


def test_polynomials_are_not_fitted_to_letters_spectra_or_a_setting_of_two_points(rng, line_only):
    for values in (rng.integers(0, 2, (12, 5)), rng.normal(size=(12, 33))):
        assert fit_polynomials(task_of(jbpe.Readings(X, values)), None) is None
    lone = jbpe.Readings(X, rng.normal(X), settings=["x"] * 10 + ["y"] * 2)
    assert fit_polynomials(task_of(lone), None) is None


@pytest.mark.unannotated
def test_the_highest_degree_of_any_setting_sets_the_richness():
    def richness(*degrees):
        fit = SimpleNamespace(settings=[SimpleNamespace(degree=each) for each in degrees])
        return PolynomialFit.richness.fget(fit)

    assert (richness(1, 3.4), richness(1, 3.6)) == (0, 2)


def test_whitening_does_not_depend_on_the_parts_units_or_levels(rng):
    x = np.linspace(0, 1, 30)
    mixing = np.array([[1, 0.9, -0.8], [0, 0.1, 0.3], [0, 0, 0.05]])
    values = np.c_[x, x**2, -x] + 0.01 * rng.normal(size=(30, 3)) @ mixing

    def features(parts):
        matrix, _ = whitening.whitening(groups_of(parts, x=x), (False,))
        return abs((parts - parts.mean(axis=0)) @ matrix)

    far_apart = values * [1e-6, 1, 1e6] + [1e-5, 20, 0]
    close(features(far_apart), features(values * [100, 1, 0.01]), atol=1e-4)
    dependent = np.c_[values, values.sum(axis=1)]
    assert features(dependent).shape == (30, 3)


@pytest.mark.parametrize("repeats", [1, 2])
def test_the_whitening_is_the_shrunk_covariance_that_best_predicts_each_residual(rng, repeats):
    def losses(groups):
        """Of each covariance on offer, by leaving out each residual in turn."""
        residual, unfitted = whitening._residuals(groups, (False,))
        scatter, others = residual.T @ residual, unfitted.sum() - 1
        within = [(groups.deviations.T @ groups.deviations, 0)] * (repeats > 1)
        for target, cost in [(np.eye(3), 0), (np.diag(np.diag(scatter)), 1), *within]:
            scaled = target * np.trace(np.linalg.solve(target, scatter)) / 3
            for share in whitening.SHRINKAGES:
                whole = ((1 - share) * scatter + share * scaled) / others
                own = residual[:, :, None] * residual[:, None] / unfitted[:, None, None]
                without = whole - (1 - share) * own / others
                if (np.linalg.eigvalsh(without) > 0).all():
                    distance = np.einsum("nab,nab->n", np.linalg.inv(without), own).mean()
                    fit = others / 2 * (3 * np.log(distance) + np.linalg.slogdet(without)[1].mean())
                    yield fit + 1.5 * (cost + (share < 1)), whole

    x = np.linspace(0, 1, 16)
    for strength in np.geomspace(0.1, 3, 14):
        mixing = np.eye(3) + strength * rng.normal(size=(3, 3)) * rng.choice(
            [np.eye(3), 1 + np.eye(3)]
        )
        noise = rng.normal(size=(16 * repeats, 3)) @ mixing
        groups = groups_of(np.outer(np.repeat(x, repeats), [90, 50, -30]) + noise, repeats, x=x)
        matrix, _ = whitening.whitening(groups, (False,))
        _, best = min(losses(groups), key=lambda each: each[0])
        close(matrix.T @ best @ matrix, np.eye(3), atol=1e-6)


@pytest.mark.parametrize(("repeats", "is_shared_out"), [(4, False), (5, True)])
def test_parts_get_their_own_noise_from_more_than_two_repeats_each(
    rng, line_only, repeats, is_shared_out
):
    x = np.sort(np.r_[X, X[:repeats]])
    task = task_of(jbpe.Readings(x, rng.normal(np.c_[x, -x], 0.1)), bad_points=False)
    (found,) = fit_polynomials(task, None).settings
    own = np.divide(*(found.groups.deviations**2).sum(axis=0))
    close(np.divide(*found.surface.noise[0]), own if is_shared_out else 1)


@pytest.mark.unannotated
def test_a_lone_miss_holds_half_of_the_left_out_squares_and_lies_inside_along_every_axis():
    class Plane(setting.PolynomialSetting):
        members = tuple(  # with the mean leverage 0.2
            SimpleNamespace(probability=probability, leverage=np.full(20, leverage))
            for probability, leverage in [(0.25, 0.5), (0.75, 0.1)]
        )

        def surface(self, points):
            return np.zeros((20, 1)), np.full((20, 1), 3.0), np.ones((20, 1))

    points, weight = np.indices((5, 4)).reshape(2, -1).T / [4, 3], np.resize([1.0, 3.0], 20)
    scaling = scaling_of(task_of(jbpe.Readings(X, X)), groups_of(X))._replace(origin=np.zeros(1))

    def miss(place, share):
        squares = np.where(np.arange(20) == place, 19 * share / (1 - share), 1)
        values = np.sqrt(squares * (3 / weight + 1))[:, None]
        rows = groups_at(points, values, weight=weight)
        return Plane(task_of(jbpe.Readings(X, X)), 0, np.arange(20), rows, scaling).lone_miss

    assert [miss(5, 0.41), miss(5, 0.39), miss(6, 0.39), miss(4, 0.9)] == [5, None, None, None]
