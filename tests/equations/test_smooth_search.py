"""The choices among smooth curves: priors, links, groups, bad points, tails and pieces."""

from types import SimpleNamespace

import numpy as np
import pytest
from builders import identity_features, sampled_tally
from scipy import optimize, special, stats

import jbpe
from jbpe.calibration.gp import pilot, search, warp
from jbpe.calibration.gp.search import Priors, Site
from jbpe.calibration.gp.spectrum import fourier_basis
from jbpe.calibration.options import Options
from jbpe.calibration.readout.detection import Limits, in_features
from jbpe.calibration.readout.sample import samples
from jbpe.calibration.smooth import (
    bad_points,
    censored,
    grouping,
    latent,
    lattice,
    of_readings,
    outcomes,
    overdispersion,
    piecewise,
    scan,
    selection,
)
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.calibration.smooth.counted import ChosenCounts
from jbpe.core.tails import USUAL_NU, tails
from jbpe.model import link
from jbpe.model.detector import Intervals
from jbpe.model.pieces import Sums
from jbpe.model.refit_counts import local_mean
from jbpe.model.regression import Problem, log_evidence
from jbpe.model.spline import Marginal

pytestmark = pytest.mark.usefixtures("quick_search")
X, LINE = np.linspace(0, 1, 60), np.array([False])
close = np.testing.assert_allclose


@pytest.fixture
def fitted(sample_of):
    def fit(x, values, errors=None):
        sample = sample_of(x, values, errors)
        size, kept = sample.parts.shape[1], np.ones(len(sample.points), bool)
        features = identity_features(size)
        return ChosenStudent(sample, features, 1.0 * sample.parts, kept)

    return fit


def problem_of(values, x=X):
    return Problem(x[:, None], np.atleast_2d(values), np.full(len(x), 400.0))


@pytest.mark.parametrize("points", [12, 40])
def test_the_pilot_minimises_generalised_cross_validation(rng, points):
    x, precision = np.sort(rng.random(points)), rng.uniform(1, 9, points)
    root = np.minimum(precision, np.quantile(precision, 0.75)) ** 0.5
    powers = [x, x**2] if points > 12 else []
    for rate in (3, 6, 9, 12):
        values = rng.normal([np.sin(rate * x), x + 5], 0.15)

        def score(count, values=values):
            design = np.array([*powers, *np.cos(np.pi * np.outer(range(count), x))]) * root
            squares = np.linalg.lstsq(design.T, (values * root).T)[1].sum()
            return squares / (points - pilot.TERM_COST * len(design)) ** 2

        best = min(range(1, min(int(0.7 * points), 16) + 1), key=score)
        assert pilot.choose_orders(x[:, None], values, precision)[:, 0].tolist() == [*range(best)]


@pytest.mark.parametrize("factor", [0.98, 1.02])
@pytest.mark.usefixtures("whole_lattice")
def test_a_corner_is_clear_once_it_explains_six_more_than_chance(factor):
    corner = abs(X - 0.35)
    squares = 400 * np.polyfit(X, corner, 4, full=True)[1].item()
    noise = np.array([0.5, 1.0]) * 3 * squares / (factor * (2 + pilot.CLEAR_KINK))
    found = pilot.likeliest_kink(problem_of([corner, corner]), 8.0, noise)
    assert found == (pytest.approx(0.35) if factor > 1 else None)


def test_a_priors_neighbours_and_seeds_lie_on_its_lattice(rng):
    priors = Priors(problem_of(rng.normal(np.cos(6 * np.pi * X), 0.05)), LINE)
    assert sorted(site[1:] for site in priors._neighbours(Site(0, 2, (5,)))) == [
        *[(1, (4,)), (1, (5,)), (2, (4,)), (2, (6,)), (3, (5,)), (3, (6,))]
    ]
    assert sorted(site[1:] for site in priors._neighbours(Site(0, 0, (0,)))) == [
        *[(0, (1,)), (1, (0,)), (1, (1,))]
    ]
    highest = max(n for n in range(60) if list(priors.shifted(Site(0, 0, (0,)), [n])))
    assert 1 <= 1.5 * np.pi * 60 / (search.LOWEST_CUTOFF * priors.step**highest) < priors.step
    (warping,) = priors.warpings
    cutoffs = [search.LOWEST_CUTOFF * priors.step ** site.cutoff[0] for site in priors.seeds()]
    close(cutoffs, np.pi * warping.bandwidth * [0.35, 0.7, 1], rtol=0.1)


@pytest.mark.usefixtures("whole_lattice")
def test_a_basis_has_room_above_the_pilot_and_the_cutoff_but_stops_past_nyquist(rng):
    values = rng.normal(np.cos(6 * np.pi * X), 0.05)
    priors = Priors(problem_of(values), np.array([True]))
    seen = priors.warpings[0].bandwidth.item()
    found = [priors.basis(Site(0, 0, (index,))).bandwidth.item() for index in (4, 24, 36)]
    of_cutoff = 0.7 * 1.5 * 2**6 / np.pi
    expected = np.array([2 * seen + 32, 2 * of_cutoff + 32, 2 * 60 + 4]) // 2 * 2  # whole waves
    close(found, expected, atol=2)  # the last may round away


@pytest.mark.usefixtures("whole_lattice")
def test_the_chosen_priors_have_their_share_of_the_evidence_less_their_cost(rng):
    problem = problem_of(rng.normal(np.sin(5 * X), 0.05))
    priors = Priors(problem, LINE)
    priors.warpings.append(priors.warpings[0]._replace(cost=0.7))
    curves, choice = priors.curves(problem, [Site(0, 4, (8,)), Site(1, 4, (8,))])
    close(curves.weights * 8, np.rint(curves.weights * 8), atol=1e-6)  # eighths
    sites = [Site(w, order, (n,)) for w in (0, 1) for order in range(6) for n in range(14)]
    log = [log_evidence(problem, priors.basis(site)).item() - 0.7 * site.warp for site in sites]
    assert sites[np.argmax(log)] == choice.priors[0]
    share = sum(w for w, site in zip(curves.weights[:, 0], choice.priors) if site.warp)
    assert share == pytest.approx(special.expit(-0.7), abs=1 / 8)


@pytest.mark.usefixtures("whole_lattice")
def test_corners_are_offered_around_a_kink_that_is_clear_of_the_ends(rng):
    priors = Priors(problem_of(rng.normal(X, 0.05)), LINE)
    (smooth,) = priors.warpings
    for place in (None, 0.09, 0.91, 0.4):
        priors._offer_kink(smooth, place, 0.1)
    _, kinked = priors.warpings
    close(kinked.kinks, np.linspace(0.3, 0.5, 9))
    close(kinked.bandwidth, search.BESIDE_KINK * smooth.bandwidth)
    close(priors.basis(Site(1, 3, (2,))).bandwidth, 2 / 0.025)


def test_a_warp_gives_room_where_the_scan_is_dense():
    x = np.r_[np.linspace(0, 0.2, 81)[:-1], np.linspace(0.2, 1, 21)]
    found = search._along_points(x, 0.5, False)
    close(np.interp([0.1, 0.2], warp.KNOTS, found.values), [0.05 + 0.2, 0.1 + 0.4], atol=0.025)


@pytest.mark.usefixtures("whole_lattice")
def test_an_outcomes_cutoff_is_drawn_towards_the_common_one(rng):
    priors = Priors(problem_of(rng.normal(X, 0.05)), LINE)
    found = selection._near(priors, Site(0, 3, (6,)))
    sites = [(3, 3), (3, 5), (3, 6), (3, 7), (2, 6), (1, 4)]
    assert found.bases == tuple(priors.basis(Site(0, order, (n,))) for order, n in sites)
    prior = stats.norm(0, selection.CUTOFF_SPREAD).logpdf(np.log(2) / 4 * np.r_[-3, -1, 0, 1, 0, 0])
    close(found.log_weight, prior - prior.max())


def test_outcomes_are_picked_evenly_over_the_shots_and_none_twice():
    assert selection._spread_over_shots(np.ones(20)).tolist() == list(range(0, 20, 2))
    totals = np.r_[np.ones(41), 59]  # the last holds the first six marks, of 5, 15 ... 95 shots
    assert selection._spread_over_shots(totals).tolist() == [41, 0, 1, 2, 3, 4, 5, 15, 25, 35]


@pytest.mark.usefixtures("whole_lattice")
def test_links_are_averaged_by_half_their_lead(rng):
    p = 0.5 - 0.47 * np.cos(3 * X)
    tally = sampled_tally(rng, np.c_[p, 1 - p], 60, X)
    weights, fits = zip(*selection.plausible_fits(tally))
    merits = np.array([fit.outcomes.log_evidence + fit.outcomes.log_prediction for fit in fits]) / 2
    assert len(fits) > 1 and weights[0] == max(weights)
    close(weights, special.softmax(merits / 2))
    close(fits[0].log_evidence, max(fit.outcomes.log_evidence for fit in fits))


@pytest.mark.unannotated
def test_the_evidence_of_counts_with_a_known_curve_is_the_binomials_by_quadrature():
    hits, shots, softness = np.array([[3.0, 9]]), np.array([20.0, 12]), np.array([[0.4]])
    mean, variance, precision = np.array([[-0.5, 1.9]]), np.array([[0.1, 0.2]]), np.array([2.0, 1])
    curve = SimpleNamespace(
        fitted=Marginal(mean, variance),
        residuals=np.array([[0.2, -0.3]]),
        problem=Problem(X[:2, None], mean, 3 * precision),
        noise_factor=np.array([3.0]),
    )
    fit = SimpleNamespace(curves=[curve], softness=softness)
    found = outcomes._log_likelihood(fit, hits / shots, shots, np.array([[1.0, 2]]))
    f = mean + variance**0.5 * stats.norm.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000)
    binomial = stats.binom.logpmf(hits, shots, link.probability(f, softness)[0])
    binomial = (binomial - stats.binom.logpmf(hits, shots, hits / shots)) / [1, 2]
    stand_in = stats.norm(mean + curve.residuals, precision**-0.5).logpdf
    ratio = np.exp(binomial - stand_in(f) + stand_in(mean)).mean(axis=0)
    close(found, np.log(ratio / np.sqrt([1, 2])).sum(), atol=2e-3)


@pytest.mark.parametrize(
    ("excess", "cells"), [(1.0, 40), (0.06, 20_000), (0.025, 10**5), (0.5, 40)]
)
def test_overdispersion_fades_in_with_its_significance_and_its_size(excess, cells):
    dof, expected = np.full((1, cells), 0.9), np.full((1, cells), 2.0)
    found = overdispersion.estimate(dof * (1 + excess), expected, dof, np.full((1, 1, cells), 4.0))
    chi2 = stats.chi2(0.9)
    gain = chi2.logpdf(0.9) - np.log(1 + excess) - chi2.logpdf(0.9 * (1 + excess))
    score = 2 * cells * gain * 2 / 2.5  # few counts widen a square's variance from 2 to 2.5
    fading = max(1 - (9 / score) ** 2, 0) * max(1 - (0.03 / excess) ** 2, 0)
    close(found, excess / 4 * fading)


def test_the_amounts_of_overdispersion_maximise_the_quasi_likelihood(rng):
    kinds, dof = rng.random((2, 1, 3000)) ** 2, rng.uniform(0.3, 1, (1, 3000))
    expected = rng.uniform(0.6, 5, (1, 3000))
    pearson = dof * rng.chisquare(1, 3000) * (1 + np.tensordot([6.0, 2], kinds, 1))

    def loss(amounts):
        inflation = 1 + np.tensordot(amounts, kinds, 1)
        return ((pearson / inflation + dof * np.log(inflation)) / (2 + 1 / expected)).sum()

    best = optimize.minimize(loss, [6, 2]).x
    close(overdispersion.estimate(pearson, expected, dof, kinds), best, rtol=2e-3)
    points = np.array([[0.0, 1.0], [0.7, 0.2]])
    slopes = overdispersion.slopes(lambda x: (x[:, 0] * x[:, 1] ** 2)[None], points)
    close(slopes[:, 0], [[1, 0.04], [0, 0.28]], atol=1e-4)


def test_jitter_of_theta_is_told_from_other_overdispersion(rng):
    x = np.linspace(0, 1, 200)
    p = 0.5 + 0.4 * np.sin(7 * rng.normal(x, 0.01))
    counts = 1.0 * rng.multinomial(4000, np.c_[p, 1 - p]).T
    chosen = ChosenCounts(scan.tally(x[:, None], counts, LINE, Options()), np.ones(200, bool))
    assert chosen.summary().overdispersion[2] == pytest.approx(1e-4, rel=0.25)
    squares = chosen.observations.precision * (counts / 4000 - chosen.observations.fitted) ** 2
    assert squares.mean() == pytest.approx(1, abs=0.15)
    inflation = 1 + 3999 * chosen.structure.inflation
    close(
        (chosen.observations.precision * inflation)[0],
        4000 / chosen.observations.fitted.prod(axis=0),
    )


@pytest.mark.parametrize(("second", "is_joined"), [([16.0, 20, 24], True), ([12.0, 20, 28], False)])
def test_two_outcomes_are_joined_by_akaikes_criterion(second, is_joined):
    profiles = np.array([[22.0, 20, 18], second, [90, 1, 1]])
    g_test = stats.chi2_contingency(profiles[:2], lambda_="log-likelihood")
    assert (g_test.statistic < 2 * g_test.dof) == is_joined
    assert grouping._merge(profiles).tolist() == [0, 1 - is_joined, 2]


@pytest.mark.parametrize(("third", "groups"), [(60.0, [0, 0, 0, 3]), (62.0, [0, 0, 2, 3])])
def test_a_group_that_has_members_takes_in_another_more_readily(third, groups):
    profiles = np.array([[50.0, 50], [50, 50], [third, 100 - third], [1, 99]])
    g_test = stats.chi2_contingency([[100, 100], profiles[2]], False, "log-likelihood")
    assert g_test.statistic / 2 > 1 and (g_test.statistic / 2 < 1 + np.log(2)) == (groups[2] == 0)
    assert grouping._merge(profiles + 0).tolist() == groups


def test_rare_outcomes_are_one_group_and_unseen_ones_join_the_commonest(rng):
    counts = np.zeros((5, 60))
    counts[1], counts[3], counts[0, :4], counts[4, :2] = 100 * X + 1, 200 - 100 * X, 1, 1
    assert grouping.group_outcomes(scan.tally(X[:, None], counts, LINE, Options())).tolist() == [
        *[0, 1, 0, 2, 0]
    ]
    counts[[0, 4]] = 0
    groups = grouping.group_outcomes(scan.tally(X[:, None], counts, LINE, Options()))
    assert groups.tolist() == [1, 0, 1, 1, 1]


def test_binomial_outcomes_follow_one_latent_curve(rng):
    p = 0.5 + 0.1 * np.sin(9 * X)
    tally = sampled_tally(rng, stats.binom.pmf(np.arange(5), 4, p[:, None]), 500, X)
    found = next(latent.find_latent_curves(tally, local_mean(tally.points, tally.counts, 9.0)))
    share = tally.counts.sum(axis=1) / tally.counts.sum()
    close([share @ found.scores[0], share @ found.scores[0] ** 2], [0, 1], atol=1e-9)
    assert abs(np.corrcoef(found.curves[0].fitted.mean[0], p)[0, 1]) > 0.995


def test_pooling_keeps_dense_stretches_and_axes_of_few_values():
    x = np.r_[np.arange(6) / 100, 0.5, 1]  # cells are even in the mean of θ and of its rank
    assert scan._neighbours(x[:, None], 4).tolist() == [0, 0, 0, 0, 1, 1, 2, 3]
    points = np.c_[np.tile(x, 2), np.repeat([0, 0.01], 8)]
    assert scan._neighbours(points, 4).tolist() == [0] * 6 + [2] * 2 + [1] * 6 + [3] * 2


def residuals_fit(residuals, heavy_tailed=False):
    """Stands for a fit whose left-out residuals are known."""
    seen = SimpleNamespace(values=np.zeros((1, 60)), precision=np.ones((1, 60)))
    return lambda kept: SimpleNamespace(
        observations=seen,
        loo_residuals=lambda _: residuals[None],
        least_residual=0.0,
        heavy_tailed=heavy_tailed,
    )


@pytest.mark.unannotated
@pytest.mark.parametrize(
    ("planted", "size", "bad"),
    [
        ({20: 4.1, 40: 3.7}, 1, [20]),  # one of 60 points passes 3.93 σ with a chance of 0.005
        ({20: 4.1}, 2, []),
        ({20: 2.2}, 0.2, []),  # it stands out, but the fit without it does not confirm that
        ({20: 9, 21: 7}, 1, [20, 21]),
        ({19: 2.7, 20: 9, 21: 2.7}, 1, []),
        ({19: -2.7, 20: 9, 21: 2.7}, 1, [20]),
        (dict.fromkeys(range(0, 52, 4), 30), 1, []),  # over a fifth of the points
    ],
)
def test_which_points_are_bad(planted, size, bad):
    residuals = size * np.resize([0.686, -0.686], 60)  # the median of a standard normal's size
    residuals[list(planted)] = list(planted.values())
    points = SimpleNamespace(points=X[:, None], wraps=LINE, options=Options())
    found = bad_points.without_bad_points(residuals_fit(residuals), points)[1]
    assert np.flatnonzero(found).tolist() == bad
    assert not bad_points.without_bad_points(residuals_fit(residuals, True), points)[1].any()


@pytest.mark.unannotated
def test_a_point_far_from_all_others_is_never_bad():
    residuals = np.r_[np.resize([0.7, -0.7], 59), 20]
    for last, is_bad in ((1.1, True), (1.15, False)):
        points = SimpleNamespace(points=np.r_[X[:-1], last][:, None], wraps=LINE, options=Options())
        assert bad_points.without_bad_points(residuals_fit(residuals), points)[1][-1] == is_bad


@pytest.mark.unannotated
@pytest.mark.parametrize(
    ("heights", "is_pair"), [([1.1, 1.1, 0], True), ([0.9, 5, 0], False), ([3, 3, 1.6], False)]
)
def test_a_hidden_pair_stands_far_above_the_noise_and_alone(heights, is_pair):
    values = np.zeros((2, 60))
    values[:, [20, 22, 21]] = np.outer([0.6, 0.8], heights) * 0.5
    seen = SimpleNamespace(values=values, precision=np.full((2, 60), 4.0))
    found = bad_points._hidden_pairs(SimpleNamespace(observations=seen), X[:, None], LINE)
    assert np.flatnonzero(found).tolist() == [20, 22] * is_pair


def test_a_points_neighbours_on_a_grid_are_those_beside_it():
    points = np.indices((4, 5)).reshape(2, -1).T ** 2.0
    found = bad_points._neighbours(points, np.array([False, True]))
    assert sorted(found[5]) == [0, 6, 9, 10]


def test_few_readings_leave_the_tails_near_their_prior(rng):
    readings = 2 * rng.standard_t(3, 40)

    def loss(x):
        mean = stats.t.logpdf(readings, np.exp(x[0]), scale=np.exp(x[1] / 2)).mean()
        return -25 * mean - stats.norm.logpdf(x[0], np.log(USUAL_NU))

    close(tails(readings**2, 1, 25.0), np.exp(optimize.minimize(loss, [1, 1]).x), rtol=2e-3)


def test_correlations_follow_theta_only_where_the_evidence_is_clear(rng, fitted):
    x = np.repeat(X, 20)
    first, second, third = rng.normal(size=(3, 1200))
    turning = np.sin(2 * x - 1) * first + np.cos(2 * x - 1) * second
    chosen = fitted(x, np.c_[first + 9 * x, turning, third])
    assert chosen.fit.correlation.follows.tolist() == [True, False, False]
    density = chosen.response.at(np.c_[[0.2, 0.8]])
    close(density.correlation[0, 1], np.sin([-0.6, 0.6]), atol=0.08)
    close(density.correlation[0, 2], 0, atol=0.08)
    assert chosen.in_words.endswith("; Gaussian noise") and chosen.allowance == 0


@pytest.mark.parametrize(("slope", "allowance"), [(1.0, 1.0), (30.0, 0.0)])
def test_noise_that_tells_theta_beside_the_mean_earns_a_head_start(rng, fitted, slope, allowance):
    x = np.repeat(X, 20)
    chosen = fitted(x, rng.normal(slope * x, np.exp(x)))
    close(np.log(chosen.fit.one_shot[0]) / 2, X, atol=0.12)
    assert chosen.in_words.endswith("noise that follows θ") and chosen.allowance == allowance


def test_the_scans_errors_set_the_scale_of_a_reading_that_states_none(rng, fitted):
    errors = np.resize([0.1, 0.1, 0.4], 60)
    chosen = fitted(X, rng.normal(3 * X, 3 * errors), errors)
    close(chosen.likelihood.stated_error, [0.1, 0.06**0.5])
    residual_dof = 60 - chosen.observations.leverage.sum()
    close(1 / chosen.likelihood.nu, 1 / chosen.fit.nu + 1 / residual_dof)
    unexplained = 1 - (1 + 2 * (2 / 60) ** 0.5) * 0.01 / chosen.fit.one_shot.mean()
    close(chosen.likelihood.shared, unexplained)


def test_the_shares_of_letters_follow_the_features_with_the_error_of_their_scatter(rng, fitted):
    x = np.repeat(X, 100)
    stray = np.repeat(rng.normal(0, 0.08, 60), 100)
    bits = rng.random((6000, 4)) < np.c_[0.2 + 0.6 * x, 0.7 - 0.3 * x, 0.5 + stray, 0.4 + 0 * x]
    chosen = fitted(x, 1.0 * bits[:, :1])
    chosen.sample = chosen.sample._replace(parts=1 * bits)
    letters = chosen._letter_shares()
    close(letters.weights, [[0, 0.8, 0.5, 0.4], [1, -0.5, 0, 0]], atol=0.08)
    assert letters.error[2] == pytest.approx(1.25 * stray.var(), rel=0.3)
    assert 0 < letters.error[3] < 0.24 / 100 / 2


@pytest.mark.parametrize(("even", "jitter"), [(0.0, 0.0), (0.15, 0.0), (0.0, 0.02)])
def test_noise_along_the_curve_is_even_or_grows_with_its_steepness(
    rng, monkeypatch, fitted, even, jitter
):
    monkeypatch.setattr("jbpe.calibration.smooth.noise.CLEAR_EVIDENCE", np.inf)  # one σ for all θ
    monkeypatch.setattr(
        "jbpe.calibration.smooth.student_fit.tails_about_curves", lambda *_: (200.0, 1.0)
    )
    x = np.repeat(X, 40)
    phase = rng.normal(9 * rng.normal(x, jitter) ** 2, even)
    values = rng.normal(np.c_[np.cos(phase), np.sin(phase)], 0.1)
    chosen = fitted(x, values)
    if not even + jitter:
        assert chosen.likelihood.along_curve is None
        return
    (level, growth), variance = chosen.likelihood.along_curve, chosen.fit.one_shot.mean()
    steepness = 18 * np.array([0.5, 0.8])
    along = level * variance + growth * steepness**2
    close(along, 0.1**2 + even**2 + (jitter * steepness) ** 2, rtol=0.3)


def test_the_score_of_a_likelihood_is_the_log_posterior_less_its_freedom(rng, fitted):
    x = np.repeat(np.linspace(0, 1, 17), 5)
    chosen = fitted(x, rng.normal(x, 0.2))
    density = chosen.response.at(np.linspace(0, 1, 65)[:, None])
    log = stats.t(density.nu, density.mean, density.scale).logpdf(chosen.values)
    at_truth = special.log_softmax(log, axis=1)[np.arange(85), np.rint(64 * x).astype(int)]
    expected = at_truth.mean() - chosen.observations.leverage.sum() / 85
    close(of_readings._score(chosen, chosen.sample, chosen.values), expected)
    out = np.arange(17) % 4 == 1
    own = log[np.arange(85), np.rint(64 * x).astype(int)].reshape(17, 5).mean(axis=1)
    close(piecewise._log_density(chosen, out), own[out] + np.log(np.pi) / 2)


def test_the_evidence_of_a_piece_is_that_of_eq_4(rng):
    x, weight = np.sort(rng.random(12)), rng.uniform(1, 3, 12)
    y, within = rng.normal([x**2, 3 - x], 0.1), rng.uniform(0.01, 0.03, (2, 12))
    sums = Sums(y, within, weight, np.full(12, 2.0))
    found = piecewise._log_evidence(x, sums, 3, np.array([4, 9]))
    assert np.isfinite(found[0]).tolist() == [True, True, False, False]
    rows, root = slice(3, 10), weight[3:10] ** 0.5
    for terms in range(1, 5):
        basis = np.linalg.qr(np.vander(x[rows], terms, increasing=True) * root[:, None])[0]
        along, dof = (y[:, rows] * root) @ basis, 14 - terms
        squares = ((y[:, rows] * root - along @ basis.T) ** 2 + within[:, rows]).sum(axis=1)
        log = special.gammaln(dof / 2) - dof / 2 * np.log(np.pi * squares)
        log -= np.log(along[:, 1:] ** 2 + squares[:, None] / dof).sum(axis=1) / 2
        log -= terms * np.log(2 * piecewise.LOG_RANGE) + np.log(
            np.ptp(y, axis=1) * np.linalg.norm(root)
        )
        close(found[1, terms - 1], log.sum(), rtol=1e-6)


def test_every_point_is_held_by_pieces_whose_probabilities_sum_to_one(rng):
    y = rng.normal(abs(X - 0.4), 0.02)[None]
    found = piecewise.plausible_pieces(X, Sums(y, 0 * y + 1e-12, np.ones(60), np.ones(60)))
    holds = (found.first[:, None] <= np.arange(60)) & (np.arange(60) <= found.last[:, None])
    close(found.probability @ holds, 1, atol=0.08)
    likeliest = np.argsort(-found.probability)[:2]
    assert sorted(found.first[likeliest]) == pytest.approx([0, 24], abs=2)  # the corner's place


def test_pieces_replace_a_curve_only_where_it_is_strained(rng, fitted):
    x = np.linspace(0, 1, 90)
    smooth = fitted(x, rng.normal(x, 0.02))
    assert piecewise.or_pieces(smooth) is smooth
    stairs = fitted(x, rng.normal(np.c_[x // 0.34, x], 1e-3) @ [[1, 1], [0, 1]])
    found = piecewise.or_pieces(stairs)
    assert found.in_words.startswith("3 polynomial piece")
    corner = fitted(x, rng.normal(np.c_[abs(x - 0.4), x], 0.02) @ [[1, 1], [0, 1]])
    density = piecewise.ChosenPieces(corner).response.at(np.full((1, 1), 0.5))
    mixing = density.features(np.array([[1.0, 1], [0, 1]])) - density.features(np.zeros((1, 2)))
    cosine = mixing[:, 0] @ mixing[:, 1] / np.linalg.norm(mixing, axis=0).prod()
    close(density.correlation[0, 1], cosine, atol=0.12)


@pytest.mark.parametrize(("nu", "low", "high"), [(3, 2.3, 4), (1000, 40, 201)])
def test_tails_are_found_behind_a_rail(rng, nu, low, high):
    data = jbpe.Readings(np.repeat([0, 1], 1500), (1.4 * rng.standard_t(nu, 3000)).clip(max=1))
    (sample,) = samples(data, data.points, LINE, Options())
    seen = Intervals(sample.parts, np.where(sample.parts < 1, sample.parts, 1e15))
    others = Marginal(np.zeros((1, 2)), np.zeros((1, 2)))
    assert low < censored._tails(sample, seen, others, np.full((1, 2), 3.0)) < high


def test_behind_a_rail_left_out_residuals_are_those_of_the_nearest_signal(rng):
    x = np.repeat(X, 4)
    values = rng.normal(x, 0.04).clip(max=0.7)
    values[x == X[10]] += 0.2
    data = jbpe.Readings(x, values)
    (sample,) = samples(data, data.points, LINE, Options())
    features, detector = in_features(sample.parts, Limits(*np.c_[[np.nan, 0.7, np.nan]]))
    kept = np.arange(60) != 10
    chosen = censored.ChosenCensored(sample, features, detector, features(sample.parts), kept)
    (residuals,) = chosen.loo_residuals(kept)
    miss = values[x == X[10]].mean() - X[10]
    assert residuals[10] == pytest.approx(miss / 0.02, rel=0.2)
    assert residuals[11:36].std() == pytest.approx(1, abs=0.25) and not residuals[50:].any()
    assert 0.003 < chosen.likelihood.shape_error < 0.003 + 1 / 4 / 60  # 120 readings show σ


@pytest.mark.parametrize(("width", "is_crowded"), [(0.0039, True), (0.0041, False)])
def test_half_of_a_scan_within_a_sliver_of_its_range_is_crowded(width, is_crowded):
    x = np.r_[0, 0.5 + np.linspace(0, width, 4), 1]
    assert bool(lattice._crowding(x[:, None])) == is_crowded


def test_the_pilots_series_and_its_bandwidth():
    orders = np.array([[0, 0], [5, 1]])
    expected = [0.2, 0.7, 0.04, 0.49, 1, np.cos(np.pi) * np.cos(0.7 * np.pi)]
    close(pilot.series(np.array([[0.2, 0.7]]), orders), [expected])
    assert pilot.bandwidth(orders).tolist() == [5, 2]
    columns = 1e3 * np.c_[X, 2 * X, 1e-2 * X**2, 1e-9 * X**3]
    assert pilot.orthonormal(columns).shape == (60, 2)


@pytest.mark.parametrize("waves", [(6, 0), (0, 6)])
def test_the_pilot_takes_the_aspect_that_needs_fewest_terms(rng, waves):
    points = rng.random((72, 2))
    values = 1e4 + np.cos(np.pi * points * waves).prod(axis=1) + rng.normal(0, 0.01, 72)
    orders = pilot.choose_orders(points, values[None], np.full(72, 1e4))
    assert list(waves) in orders.tolist() and len(orders) <= 8


@pytest.mark.usefixtures("whole_lattice")
def test_each_curve_is_passed_the_priors_that_its_own_evidence_favours(rng):
    problem = problem_of(rng.normal([np.sin(3 * X), np.sin(30 * X), np.sin(30 * X)], 0.05))
    priors = Priors(problem, LINE)
    priors.warpings = [priors.warpings[0]._replace(cost=cost) for cost in (1.5, 0.5)]
    sites = [Site(w, order, (n,)) for w in (0, 1) for order in (3, 5) for n in range(2, 22)]
    choice = priors.search([problem], sites)
    log = np.array([log_evidence(problem, priors.basis(site)) for site in choice.priors])
    weights = np.exp(choice.log_weight + log)
    close(weights.sum(axis=0), 1)
    cost = np.array([[priors.warpings[site.warp].cost] for site in choice.priors])
    assert (np.diff((log - cost).sum(axis=1)) <= 0).all()


def test_the_search_climbs_for_each_curve_to_its_own_best(rng):
    problem = problem_of(rng.normal([np.sin(3 * X), np.sin(30 * X)], 0.05))
    priors = Priors(problem, LINE)
    both = priors.search([problem], [Site(0, 4, (14,))]).priors
    cutoffs = sorted(search.LOWEST_CUTOFF * priors.step ** site.cutoff[0] for site in both)
    assert cutoffs[0] < 8 and 20 < cutoffs[1] < 45


@pytest.mark.parametrize(("ratio", "count"), [(1.9, 1), (2.1, 2)])
@pytest.mark.usefixtures("whole_lattice")
def test_a_warp_is_offered_if_it_doubles_the_slope_along_any_axis(rng, monkeypatch, ratio, count):
    monkeypatch.setattr(search, "POINT_WARP_STRENGTHS", ())
    problem = Problem(rng.random((20, 2)), rng.normal(size=(1, 20)), np.ones(20))
    priors = Priors(problem, np.zeros(2, bool))
    priors._offer((warp.IDENTITY, warp.Warp(np.linspace(0.7, 0.7 * ratio, 9))), 3.0)
    assert [warping.cost for warping in priors.warpings] == [0, 3][:count]


@pytest.mark.usefixtures("whole_lattice")
def test_a_dense_stretch_offers_warps_at_no_cost_and_a_narrow_line_takes_one(rng):
    x = np.r_[np.linspace(0, 0.2, 41)[:-1], np.linspace(0.2, 1, 20)]
    uneven = Priors(problem_of(rng.normal(x, 0.05), x), LINE)
    assert [warping.cost for warping in uneven.warpings] == [0, 0, 0]
    line = problem_of(rng.normal(9 / (1 + ((X - 0.6) / 0.03) ** 2), 0.05))
    priors, _, choice = search.fit_curves(line, LINE, Options(), shared=True)
    assert priors.warpings[choice.priors[0].warp].cost == search.RESPONSE_WARP_COST


@pytest.mark.usefixtures("whole_lattice")
def test_a_warp_and_a_corner_are_as_wide_as_the_most_detailed_curve_resolves(rng, monkeypatch):
    problem = problem_of(rng.normal([np.sin(20 * X), X], 0.05))
    priors = Priors(problem, LINE)
    curves, choice = priors.curves(problem)
    kinks, warps = [], []
    monkeypatch.setattr(Priors, "_offer_kink", lambda *given: kinks.append(given[-1]))
    monkeypatch.setattr(warp, "following", lambda *given: warps.append(given) or warp.IDENTITY)
    priors.offer_warps_along(curves, choice.priors[0])
    activity, width, *_ = warps[0]
    close([width, *kinks], 0.5 / curves.leverage[0].sum())
    assert np.ptp(activity[0.95 * width > warp.KNOTS]) == 0  # an end shows no bending of its own


def test_a_warped_basis_resolves_more_by_its_steepest_slope():
    def bandwidth(warping):
        return fourier_basis((warping,), np.r_[6.0], 2, np.r_[40.0], LINE).bandwidth

    close(bandwidth(warp.Warp(np.array([0.4, 1.6]))), 1.6 * bandwidth(warp.IDENTITY))


@pytest.mark.unannotated
def test_a_suspect_is_cleared_if_the_rest_scatter_as_widely_and_only_the_worst_is_taken():
    points = SimpleNamespace(points=X[:, None], wraps=LINE, options=Options())
    usual, fitted_without = np.resize([0.686, -0.686], 60), []

    def found(first, later):
        def fit(kept):
            fitted_without.append(np.flatnonzero(~kept).tolist())
            return residuals_fit(first if kept.all() else later)(kept)

        fitted_without.clear()
        return np.flatnonzero(bad_points.without_bad_points(fit, points)[1]).tolist()

    spike = 9.0 * (np.arange(60) == 20)
    dragged = spike - 5.0 * (abs(np.arange(60) - 20) == 1)
    assert found(usual + dragged, usual + spike) == [20] and fitted_without == [[], [20]]
    assert found(usual + spike, 3 * usual + spike) == []
    assert found(0.3 * usual + spike / 3, usual + spike) == [20]
    assert found(3 * usual + spike, usual + spike) == [] and fitted_without == [[]]
    points.options = Options(bad_points=False)
    assert found(usual + spike, usual + spike) == []


@pytest.mark.unannotated
def test_a_hidden_pair_is_left_out_before_the_first_round():
    is_pair = np.isin(np.arange(60), [20, 21])

    def fit(kept):
        plain = residuals_fit(np.resize([0.686, -0.686], 60) + 9.0 * (is_pair & ~kept))(kept)
        plain.observations.values = 9.0 * is_pair[None]
        return plain

    points = SimpleNamespace(points=X[:, None], wraps=LINE, options=Options())
    assert (bad_points.without_bad_points(fit, points)[1] == is_pair).all()


def test_students_tails_behind_a_rail_maximise_their_posterior(rng, sample_of):
    errors = np.resize([1.0, 2.0, 4.0], 30)
    sample = sample_of(np.repeat([0, 1], 15), errors * rng.standard_t(2, 30), errors)
    seen, none = Intervals(sample.parts, sample.parts), np.zeros((1, 2))
    scales = np.sqrt(1.2 ** np.arange(-5, 3)[:, None] * 2 * (sample.errors / 2) ** 2)

    def log_posterior(nu):
        best = stats.t.logpdf(sample.parts[:, 0], nu, scale=scales).sum(axis=1).max()
        return best + stats.norm.logpdf(np.log(nu), np.log(USUAL_NU))

    found = censored._tails(sample, seen, Marginal(none, none), none + 2)
    assert found == max(censored.NUS_TRIED, key=log_posterior)


def test_behind_a_rail_a_residual_counts_by_its_error_and_a_drift_moves_its_interval(
    rng, sample_of
):
    errors = np.resize([0.02, 0.04, 0.08], 180)
    x = np.repeat(X, 3)
    sample = sample_of(x, rng.normal(x, errors).clip(max=0.9), errors)
    features, detector = in_features(sample.parts, Limits(*np.c_[[np.nan, 0.9, np.nan]]))
    values, kept = features(sample.parts), X > 0.15
    chosen = censored.ChosenCensored(sample, features, detector, values, kept)
    close(chosen._intervals(sample, values + 2).low, values + 2)
    fit = chosen.fit
    mean, error = fit.curves[0](X[:, None])
    noise_variance = fit.one_shot.mean()
    white = (values[:, 0] - np.repeat(mean[0], 3)) * 0.04 / sample.errors / noise_variance**0.5
    spread = np.sqrt(fit.noise_factor / 3 + error[0] / noise_variance)
    expected = white.reshape(60, 3).mean(axis=1) / spread
    close(chosen.loo_residuals(kept)[0, ~kept], expected[~kept], rtol=1e-6)
    close(
        chosen.observations.precision * fit.noise_factor, fit.curves[0].problem.precision[None], 0.1
    )


def test_a_left_out_count_has_its_signed_deviance_over_noise_and_error(rng):
    tally = sampled_tally(rng, np.c_[0.2 + 0.5 * X, 0.8 - 0.5 * X], 200, X)
    kept = X < 0.6
    chosen = ChosenCounts(tally, kept)
    best = chosen.fits[0][1].outcomes
    mean, variance = best.curves[0](X[:, None])
    p, hits = link.average(mean, variance, best.softness)[0][0], tally.counts[0]
    deviance = 2 * (stats.binom.logpmf(hits, 200, hits / 200) - stats.binom.logpmf(hits, 200, p))
    share = 1 + 200 * link.relative_error(mean, variance, best.softness)[0]
    share[kept] = 1 - chosen.observations.leverage[0]
    close(chosen.loo_residuals(kept)[0], np.sign(hits / 200 - p) * np.sqrt(deviance / share))
    assert chosen.least_residual == 1


def test_a_left_out_visit_has_the_variance_of_its_mean_and_of_the_curve(rng, fitted):
    x = np.repeat(X, 4)
    whole = fitted(x, rng.normal(np.repeat(rng.normal(X, 0.1), 4), 0.1))
    kept = X < 0.7
    chosen = whole.of_values(whole.whole, whole.values, kept)
    fit, (mean, error) = chosen.fit, chosen.fit.curves[0](X[:, None])
    variance = fit.one_shot.mean() * fit.noise_factor / 4 + error[0]
    expected = (whole.values.reshape(60, 4).mean(axis=1) - mean[0]) / np.sqrt(variance)
    close(chosen.loo_residuals(kept)[0, ~kept], expected[~kept])
    close(chosen.least_residual**-2, fit.noise_factor)
    assert len(chosen.z) == 4 * kept.sum()


@pytest.mark.parametrize("curves", [1, 3])
@pytest.mark.usefixtures("whole_lattice")
def test_a_corner_gives_way_once_two_more_powers_explain_one_more(curves):
    smooth, corner = np.polynomial.legendre.legvander(2 * X - 1, 6), abs(X - 0.35)

    def gains(values):
        """Of the best corner, and of two more powers, beside a quartic."""
        extras = [X, smooth[:, 5:], *(abs(X - place) for place in pilot.KINKS_TRIED)]
        designs = (np.c_[smooth[:, :5], extra] for extra in extras)
        plain, powers, *corners = (
            ((x @ np.linalg.lstsq(x, values)[0] - values) ** 2).sum() for x in designs
        )
        return 400 * (plain - min(corners)), 400 * (plain - powers)

    its_powers = smooth[:, 5:] @ np.linalg.lstsq(smooth, corner)[0][5:]
    more = optimize.brentq(
        lambda x: np.divide(*gains(corner + x * its_powers)) - 0.95, 0, 9, xtol=0.01
    )
    values = corner + more * its_powers
    of_corner, of_powers = gains(values)
    assert of_powers > of_corner > 8 * (of_powers - of_corner)
    for lead in (0.9, 1.1):
        noise = np.full(curves, (of_powers - of_corner) / lead)
        assert (pilot.likeliest_kink(problem_of([values] * curves), 8.0, noise) is None) == (
            lead > 1
        )


@pytest.mark.usefixtures("whole_lattice")
def test_the_search_spreads_until_its_work_is_spent(rng, monkeypatch):
    problems = [problem_of(rng.normal(np.sin(5 * X), 0.05))] * 2
    priors, start = Priors(problems[0], LINE), Site(0, 4, (8,))
    first = [start, *priors._neighbours(start)]
    sizes = [sorted([60, len(priors.basis(site).amplitudes)]) for site in first]
    work = sum(2 * small**2 * (large + 10 * small) for small, large in sizes)
    tried = []

    def evidence(problem, basis):
        tried.append(basis)
        return np.array([0.0 if len(tried) <= 2 else -1.0])

    monkeypatch.setattr(search, "log_evidence", evidence)
    for spare in (-0.5, 0.5):
        tried.clear()
        monkeypatch.setattr(search, "WORK", work + spare)
        priors.search(problems, [start])
        assert (len(tried) > 2 * len(first)) == (spare > 0)


@pytest.mark.usefixtures("whole_lattice")
def test_a_flat_response_starts_from_the_lowest_cutoffs(rng):
    priors = Priors(problem_of(rng.normal(0, 0.05, 60)), LINE)
    priors.warpings = [priors.warpings[0]._replace(bandwidth=np.array([1.0]))]
    assert priors.seeds()[0].cutoff == (0,)  # 0.35 π lies below the lowest


def test_the_width_of_a_warp_along_the_points_is_two_of_their_steps(monkeypatch):
    monkeypatch.setattr(warp, "following", lambda _, width, *__: warp.Warp(np.full(2, width)))
    points = ([0, 0.1, 0.2, 1], [0, 1.0], [0.5])
    close([search._along_points(np.array(x), 0.5, False).slope[0] for x in points], [0.2, 2, 1])


@pytest.mark.parametrize("wraps", [False, True])
def test_a_warp_is_mirrored_at_an_end_and_goes_round_a_period(wraps):
    activity = 1.0 * (abs(warp.KNOTS - 0.02) < 1e-4)
    found = warp.following(activity, 0.01, 1.0, wraps).slope
    places = [0.02, 1.02] if wraps else [0.02, -0.02]
    each = [stats.norm.pdf(warp.KNOTS, x, 0.01 * w) for x in places for w in warp.BLUR_WIDTHS]
    close(found, np.sum(each, axis=0) / 3, atol=0.06)
