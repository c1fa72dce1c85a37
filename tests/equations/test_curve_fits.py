"""The steps of the fits on waves and polynomials, against plain versions and simulated truths."""

from types import SimpleNamespace

import numpy as np
import pytest
from builders import identity_features
from scipy import integrate, stats

import jbpe
from jbpe.calibration import strings
from jbpe.calibration.comparison import Leverage
from jbpe.calibration.gp import pilot, warp
from jbpe.calibration.gp.search import Priors, Site
from jbpe.calibration.options import Options
from jbpe.calibration.readout import cells, detection, learning
from jbpe.calibration.readout.sample import reading_bounds, samples
from jbpe.calibration.smooth import bad_points, grouping, outcomes, overdispersion, scan
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.calibration.smooth.counted import ChosenCounts
from jbpe.calibration.smooth.piecewise import ChosenPieces
from jbpe.core.tails import tails, tails_about_curves, usual_loss
from jbpe.model.bases import Prior
from jbpe.model.regression import Problem, log_evidence

pytestmark = pytest.mark.usefixtures("quick_search")
X, LINE = np.linspace(0, 1, 120), np.array([False])
close = np.testing.assert_allclose


def sample_of(x, values, errors=None):
    data = jbpe.Readings(x, values, errors)
    return samples(data, data.points, LINE, Options())[0]


def student_fit(x, values, errors=None):
    sample = sample_of(x, values, errors)
    size = sample.parts.shape[1]
    features = identity_features(size)
    return ChosenStudent(sample, features, 1.0 * sample.parts, np.ones(len(sample.points), bool))


def test_the_pilot_counts_half_waves_along_each_axis(rng):
    points = rng.random((600, 2))
    values = np.cos(7 * np.pi * points[:, 0]) * np.cos(2 * np.pi * points[:, 1])
    orders = pilot.choose_orders(points, rng.normal(values, 0.1)[None], np.ones(600))
    first, second = pilot.bandwidth(orders)
    assert 7 <= first <= 12 and 2 <= second <= 4


@pytest.mark.usefixtures("whole_lattice")
def test_the_pilot_finds_a_corner_and_none_in_a_parabola(rng):
    def kink(curve):
        problem = Problem(X[:, None], rng.normal(curve, 0.005)[None], np.full(120, 4.0))
        return pilot.likeliest_kink(problem, 6.0, np.array([1e-4]))

    assert kink(X**2 + 0.3 * abs(X - 0.37)) == pytest.approx(0.37, abs=0.02)
    assert kink(X**2) is None


def test_a_warp_follows_the_blurred_activity():
    activity = 1.0 * (abs(warp.KNOTS - 0.4) < 1e-4)
    found = warp.following(activity, 0.01, 0.8, False)
    blurred = np.mean([stats.norm.pdf(warp.KNOTS, 0.4, 0.01 * x) for x in warp.BLUR_WIDTHS], axis=0)
    close(found.slope, 0.2 + 0.8 * blurred, rtol=0.02)
    close(found.values, integrate.cumulative_trapezoid(found.slope, warp.KNOTS, initial=0), 1e-3)


@pytest.mark.usefixtures("whole_lattice")
def test_a_response_warp_gives_room_to_a_narrow_line(rng):
    values = rng.normal(X + np.exp(-(((X - 0.7) / 0.03) ** 2)), 0.01)
    priors = Priors(Problem(X[:, None], values[None], np.full(120, 1e4)), LINE)
    curves, choice = priors.curves(priors.problem)
    priors.offer_warps_along(curves, choice.priors[0])
    (strongest,) = priors.warpings[-1].warps
    assert warp.KNOTS[strongest.slope.argmax()] == pytest.approx(0.7, abs=0.02)
    assert np.ptp(np.interp([0.6, 0.8], warp.KNOTS, strongest.values)) > 0.5


def test_the_search_for_priors_finds_the_best_of_the_whole_lattice(rng):
    problem = Problem(X[::3, None], rng.normal(np.sin(9 * X[::3]), 0.05)[None], np.full(40, 400.0))
    priors = Priors(problem, LINE)
    sites = [Site(0, order, (cutoff,)) for order in range(6) for cutoff in range(20)]
    best = max(sites, key=lambda site: log_evidence(problem, priors.basis(site)).item())
    assert priors.search([problem], priors.seeds()).priors == [best]


def test_a_fitted_covariance_flatters_its_own_residuals(rng):
    residuals = rng.normal(size=(4000, 16, 4))
    inverse = np.linalg.inv(residuals.mT @ residuals / 16)
    new_over_own = np.einsum("naa->n", inverse).mean() / 4
    growth = Leverage(X[:20, None], np.full(20, 0.2)).whitened(20, 4).growth
    assert growth == pytest.approx(16 / 13)
    assert growth**2 == pytest.approx(new_over_own, rel=0.06)


def test_the_test_for_gaussian_noise_is_jarque_and_beras(rng, monkeypatch):
    noisy = rng.gamma(20, size=(800, 1))
    statistic = sum(stats.jarque_bera(part).statistic for part in np.split(noisy[:, 0], 4))
    for factor in (0.999, 1.001):
        monkeypatch.setattr(cells, "NOT_GAUSSIAN", factor * statistic)
        assert cells.is_far_from_gaussian(noisy) == (factor < 1)


def test_cells_keep_nearly_all_of_a_gaussians_information(rng):
    centres, _ = cells.choose_centres(rng.normal(size=(20_000, 1)), 0)
    edges = np.r_[-np.inf, (centres[1:, 0] + centres[:-1, 0]) / 2, np.inf]
    assert (np.diff(stats.norm.pdf(edges)) ** 2 / np.diff(stats.norm.cdf(edges))).sum() > 0.99


def test_the_noise_beside_a_rail_comes_from_second_differences(rng):
    values = rng.normal(np.linspace(0, 30, 20_000), 0.3).clip(max=20)
    assert detection._noise(values, values < 19, 0.0) == pytest.approx(0.3 * 0.91, rel=0.03)


def test_readings_are_bounded_by_three_times_their_range():
    low, high = reading_bounds(np.array([[1.0, 5, 0], [2, 5, 10], [4, 5, 7]]))
    close([low[[0, 2]], high[[0, 2]]], [[-2, -10], [7, 20]])
    assert low[1] < -1e100 < 1e100 < high[1]


def test_learned_features_keep_the_information_and_do_not_flatter_the_scan(rng):
    x, slope = np.sort(rng.random(300)), rng.normal(size=60) * 0.4
    learned = learning.learn_features(sample_of(x, rng.normal(x[:, None] * slope)))
    gain = learned.features.weights[0][:, 0]
    assert (gain @ slope) ** 2 / (gain @ gain) > 0.55 * (slope @ slope)
    own = np.polyfit(x, learned.values[:, 0], 1)
    assert own[0] == pytest.approx(gain @ slope, rel=0.15)
    assert np.std(learned.values[:, 0] - np.polyval(own, x)) == pytest.approx(1, rel=0.05)


def test_pooled_points_keep_their_shots_and_their_visits():
    points, shots = np.array([[0.0], [0.1], [0.9], [1.0]]), np.array([2.0, 6, 5, 1])
    pooling = scan.pool(points, shots, 2)
    close(pooling.points[:, 0], [0.6 / 8, 5.5 / 6])
    close(pooling.other_shots_in_visit, [(2 * 1 + 6 * 5) / 8, 5 * 4 / 6])
    tally = scan.tally(points, np.array([shots - 1, np.ones(4)]), LINE, Options())
    close(tally.pooled(2).other_shots_in_visit, pooling.other_shots_in_visit)
    close(tally.contrast(np.array([1]))[0], (1 / shots - 4 / 14) / np.sqrt(40 / 196))


def test_outcomes_with_proportional_responses_are_joined(rng):
    bright = (0.5 + 0.4 * np.cos(3 * X))[:, None]
    p = np.c_[bright * [0.5, 0.3, 0.2], (1 - bright) * [0.6, 0.4]]
    tally = scan.tally(X[:, None], 1.0 * rng.multinomial(300, p).T, LINE, Options())
    groups = grouping.group_outcomes(tally)
    assert (groups == groups[0]).tolist() == [True, True, True, False, False]
    assert groups[3] == groups[4]


def test_the_amounts_of_overdispersion_are_recovered(rng):
    terms = np.stack([np.full((1, 4000), 1.0), rng.random((1, 4000)) ** 3 * 4])
    dof, expected = np.full((1, 4000), 0.8), np.full((1, 4000), 50.0)
    squares = dof * rng.chisquare(1, (1, 4000))
    pearson = squares * (1 + np.tensordot([0.5, 2.0], terms, 1))
    close(overdispersion.estimate(pearson, expected, dof, terms), [0.5, 2.0], rtol=0.2)
    assert not overdispersion.estimate(squares, expected, dof, terms).any()
    for sigmas in (0.9, 1.1):
        excess = dof + sigmas * np.sqrt(2 * 0.8 / 4000)
        assert overdispersion.in_excess(excess, expected, dof) == (sigmas > 1)


def test_the_likelihood_of_a_fit_to_counts_is_the_binomials(rng):
    hits = rng.binomial(400, 0.5 + 0.3 * np.cos(3 * X))
    tally = scan.tally(X[:, None], 1.0 * np.array([hits, 400 - hits]), LINE, Options())
    priors = Priors(Problem(X[:, None], tally.contrast(np.arange(1)), tally.shots), LINE)
    prior = Prior.of(priors.basis(priors.seeds()[1]))
    fit = outcomes.fit_outcomes(tally, np.arange(1), 0.7, hits[None] / 400, lambda *_: prior)
    below_best = stats.binom.logpmf(hits, 400, fit.fitted) - stats.binom.logpmf(
        hits, 400, hits / 400
    )
    assert fit.log_prediction == pytest.approx(below_best.sum() - fit.leverage.sum(), abs=0.2)
    assert fit.log_prediction - 40 < fit.log_evidence < fit.log_prediction


def test_left_out_counts_are_standard_normal_despite_overdispersion(rng):
    x = np.linspace(0, 1, 390)
    hits = rng.binomial(500, rng.normal(0.5 + 0.3 * np.cos(3 * x), 0.04))
    tally = scan.tally(x[:, None], 1.0 * np.array([hits, 500 - hits]), LINE, Options())
    kept = np.arange(390) % 3 > 0
    chosen = ChosenCounts(tally, kept)
    residuals = chosen.loo_residuals(kept)[0]
    close([residuals[kept].std(), residuals[~kept].std()], 1, rtol=0.2)
    assert chosen.least_residual == pytest.approx((1 + 500 * 0.04**2 / 0.2) ** -0.5, rel=0.2)


def test_a_left_out_reading_has_the_same_residual_as_by_its_leverage(rng):
    errors = rng.uniform(0.02, 0.03, 20)
    chosen = student_fit(X[::6], rng.normal(np.sin(4 * X[::6]), errors), errors)
    kept = np.arange(20) != 9
    without = chosen.of_values(chosen.whole, chosen.values, kept)
    by_leverage = chosen.loo_residuals(np.ones(20, bool))[0]
    assert without.loo_residuals(kept)[0, 9] == pytest.approx(by_leverage[9], abs=0.15)
    assert np.sqrt(np.mean(by_leverage**2)) == pytest.approx(1, rel=0.2)


def test_a_points_score_is_the_sigma_of_its_chi_squared(rng):
    residuals = np.array([[2.0, 5.0], [2.0, 0.0], [2.0, 0.0]])
    expected = stats.norm.isf([stats.chi2(3).sf(12), 3 * stats.chi2(1).sf(25)])
    close(bad_points._score(residuals), expected)
    assert bad_points._typical(rng.normal(0, 1.7, (3, 20_000))) == pytest.approx(1.7, rel=0.01)


@pytest.mark.unannotated
def test_two_bad_points_side_by_side_are_found_without_the_fit(rng):
    values = rng.normal(X, 0.01) + 0.3 * np.isin(np.arange(120), [40, 41])
    seen = SimpleNamespace(values=values[None], precision=np.full((1, 120), 1e4))
    found = bad_points._hidden_pairs(SimpleNamespace(observations=seen), X[:, None], LINE)
    assert np.flatnonzero(found).tolist() == [40, 41]


def test_students_tails_and_scale_are_recovered(rng):
    distances = 2.5 * 3 * stats.f(3, 5).rvs(20_000, rng)
    close(tails(distances, 3, 20_000.0), [5, 2.5], rtol=0.05)
    assert tails_about_curves(distances, 3, 5000.0)[0] == pytest.approx(3 * 15_000 / 5000)


def test_readings_of_a_visit_share_part_of_their_noise(rng):
    visits = np.repeat(rng.normal(X, 0.03), 8)
    shared = student_fit(np.repeat(X, 8), rng.normal(visits, 0.04)).likelihood.shared
    assert shared.item() == pytest.approx(9 / 25, abs=0.08)
    unexplained = student_fit(X, rng.normal(X, 0.05), np.full(120, 0.02)).likelihood.shared
    assert unexplained.item() == pytest.approx(1 - 1.26 * 4 / 25, abs=0.08)


def test_phase_noise_widens_the_noise_along_the_curve(rng, monkeypatch):
    monkeypatch.setattr("jbpe.calibration.smooth.noise.CLEAR_EVIDENCE", np.inf)  # one σ for all θ
    x = np.repeat(X, 10)
    phase = rng.normal(2 * np.pi * x, 0.06)
    values = rng.normal(np.c_[np.cos(phase), np.sin(phase)], 0.03)
    sample = sample_of(x, values)
    sample = sample._replace(is_gaussian=True)
    features = identity_features(2)
    chosen = ChosenStudent(sample, features, values, np.ones(120, bool))
    even, jitter = chosen.likelihood.along_curve
    variance = chosen.fit.one_shot.mean()
    along = (even + jitter * (2 * np.pi) ** 2 / variance) * variance
    assert along == pytest.approx(0.06**2 + 0.03**2, rel=0.2)


def test_the_table_of_strings_is_their_probability():
    p = 0.1 + 0.8 * X
    ones = np.arange(5)[:, None]
    truth = stats.binom.pmf(ones, 4, p)
    known_up_to_each_string = ones * np.log(p) + (4 - ones) * np.log(1 - p) + ones**2
    close(np.exp(strings.log_probabilities(known_up_to_each_string, np.ones(5))), truth, atol=0.01)


@pytest.mark.parametrize("spread", [0.1, 30.0])
def test_cells_reach_twice_as_far_as_the_scans_readings(rng, spread):
    z = rng.normal(0, spread, (1500, 2))
    centres, reach = cells.choose_centres(z, 0)
    distances = np.linalg.norm(z[:, None] - centres, axis=2).min(axis=1)
    assert reach == pytest.approx(max(2 * np.quantile(distances, 0.9995), 3))


def test_the_information_of_features_is_that_of_their_canonical_correlations(rng):
    targets, other = np.split(np.linalg.qr(rng.normal(size=(500, 4)))[0], 2, axis=1)
    correlation = np.array([0.9, 0.6])
    predicted = correlation * targets + np.sqrt(1 - correlation**2) * other
    close(learning._predictable(targets, predicted)[1], -np.log(1 - correlation**2).sum())
    single = np.eye(500)[:, :1]
    assert 20 < learning._predictable(single, single)[1] < np.inf


def test_the_usual_loss_is_students_with_the_five_worst_capped(rng):
    readings = rng.standard_t(4, 1001)
    (mean, variance), most = usual_loss(readings**2, 4.0, 1)
    losses = stats.t(4).logpdf(readings.clip(-(most**0.5), most**0.5)) - stats.t(4).logpdf(0)
    assert (readings**2 > most).sum() == 5
    close([mean, variance], [losses.mean(), losses.var()])


def test_gaussian_readings_are_known_to_eight_sigma_beyond_their_usual_distance(rng):
    fit = student_fit(X, rng.normal(np.c_[X, X**2], 0.02))
    assert fit._student().reach == pytest.approx(8 + np.sqrt(2))


def test_pieces_standardise_their_residuals(rng):
    size = np.where(X < 0.5, 0.002, 0.05)
    pieces = ChosenPieces(student_fit(X, rng.normal((4 * X - 2).clip(0), size)))
    close(pieces.fit.standard.reshape(2, -1).std(axis=1), 1, atol=0.25)


@pytest.mark.parametrize(("values", "step"), [(8, 0.0), (9, 0.5)])
def test_values_that_never_repeat_are_codes_only_if_chance_is_unlikely(values, step):
    """Without the two outer values, and the two that fix the lattice: 0.2⁴ > 10⁻³ > 0.2⁵."""
    codes = np.array([0, 1, 2, 4, 7, 8, 13, 15, 19])[:values]
    assert detection._step(0.5 * codes, repeated=False) == step
