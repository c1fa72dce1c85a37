"""When the rounds of a fit choose anew and when they end, and what the chosen fit reports."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from builders import identity_features, sampled_tally
from scipy import special, stats

from jbpe.calibration.gp import search
from jbpe.calibration.gp.search import Priors, Site
from jbpe.calibration.options import Options
from jbpe.calibration.readout.detection import Limits, in_features
from jbpe.calibration.readout.learning import Learned
from jbpe.calibration.smooth import (
    censored,
    counted,
    grouping,
    latent,
    noise,
    of_readings,
    outcomes,
    overdispersion,
    piecewise,
    scan,
    schedule,
    selection,
    setting,
    student_fit,
)
from jbpe.calibration.smooth.along_curve import along_curve
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.model import propagation, student
from jbpe.model.bases import Prior
from jbpe.model.features import Expansion, linear
from jbpe.model.pieces import Sums
from jbpe.model.regression import AT_LEAST, EXACT, UNKNOWN, Problem
from jbpe.model.spline import Marginal, SplineCurves
from jbpe.model.student_noise import correlation_spline

pytestmark = pytest.mark.usefixtures("quick_search")
X, LINE = np.linspace(0, 1, 40), np.array([False])
close = np.testing.assert_allclose


def chosen_of(sample):
    size, kept = sample.parts.shape[1], np.ones(len(sample.points), bool)
    features = identity_features(size)
    return ChosenStudent(sample, features, 1.0 * sample.parts, kept)


def spy_on(monkeypatch, owner, name):
    """The arguments of each later call."""
    calls, function = [], getattr(owner, name)

    def spy(*arguments, **named):
        calls.append(arguments)
        return function(*arguments, **named)

    monkeypatch.setattr(owner, name, spy)
    return calls


@pytest.mark.parametrize(
    ("number", "step", "is_done"),
    [(0, 0.0, False), (1, 0.07, True), (1, 0.09, False), (8, 1.0, False), (9, 1.0, True)],
)
def test_counts_settle_after_two_to_ten_rounds(number, step, is_done):
    state = SimpleNamespace(number=number, step=step)
    assert outcomes._OutcomeSchedule.is_done.fget(state) == is_done


@pytest.mark.parametrize(("shots", "steady"), [(12, False), (16, False), (16, True)])
def test_only_enough_counts_can_show_more_than_shot_noise(rng, shots, steady):
    hits = 1.0 * rng.binomial(shots, 0.3, 40)
    tally = scan.tally(X[:, None], np.array([hits, shots - hits]), LINE, Options())
    priors = Priors(Problem(X[:, None], hits[None], tally.shots), LINE)
    prior, guess = Prior.of(priors.basis(Site(0, 3, (2,)))), np.full((1, 40), 0.3)
    fit = outcomes.fit_outcomes(tally, np.arange(1), 5.0, guess, lambda *_: prior, steady=steady)
    assert fit.curves[0].problem.noise == (AT_LEAST if shots * 0.21 > 3 and not steady else EXACT)


def test_overdispersed_counts_weigh_less_and_pay_for_it_in_evidence(rng, monkeypatch):
    x = np.linspace(0, 1, 150)
    p = rng.normal(0.3 + 0.3 * x, 0.04)
    hits = 1.0 * rng.binomial(1000, p)
    tally = scan.tally(x[:, None], np.array([hits, 1000 - hits]), LINE, Options())
    priors = Priors(Problem(x[:, None], hits[None], tally.shots), LINE)
    prior, guess = Prior.of(priors.basis(Site(0, 3, (2,)))), (0.3 + 0.3 * x)[None]
    rounds = spy_on(monkeypatch, outcomes._OutcomeSchedule, "chosen_curves")
    fit = outcomes.fit_outcomes(tally, np.arange(1), 5.0, guess, lambda *_: prior)
    (curve,), schedule = fit.curves, rounds[0][0]
    assert 2 <= len(rounds) <= 4 and schedule.step < outcomes.SETTLED
    close(schedule.used_inflation.mean(), 1 + 1000 * 0.04**2 / 0.24, rtol=0.25)
    close(np.mean(curve.problem.precision * curve.residuals**2), 1, atol=0.15)
    inflation = schedule.used_inflation * curve.noise_factor
    squares = 1000 * (hits / 1000 - fit.fitted) ** 2 / (fit.fitted * (1 - fit.fitted))
    likelihood = -(squares / inflation + np.log(inflation)).sum() / 2
    close(fit.log_prediction, likelihood - fit.leverage.sum(), atol=1.0)
    close(fit.log_prediction + fit.leverage.sum() - fit.log_evidence, curve.complexity[0] + 5)


def test_the_deviance_of_a_certain_outcome_is_finite():
    found = outcomes.deviance(np.array([[0.5, 1.0, 0.2]]), np.array([[1.0, 1.0, 0.3]]))
    close(found[0], [np.log(0.25e15), 0, 2 * stats.entropy([0.2, 0.8], [0.3, 0.7])], 1e-3, 1e-9)


@pytest.mark.parametrize("growth", [0.0, 3.0])
def test_steady_noise_settles_in_three_rounds_and_growing_noise_in_a_few_more(
    rng, sample_of, monkeypatch, growth
):
    x = np.repeat(X, 12)
    values = np.c_[rng.normal(np.sin(4 * x), 0.02 * np.exp(growth * x)), rng.normal(0, 1, 480)]
    rounds = spy_on(monkeypatch, student_fit._StudentSchedule, "variance")
    searches = spy_on(monkeypatch, student_fit, "_curve")
    sample = sample_of(x, values)
    fit = student_fit.fit_student(sample, 1.0 * sample.parts)
    follows = bool(growth)
    assert fit.log_variance.follows.tolist() == [follows, False]
    assert 3 <= len(rounds) <= (7 if follows else 3)
    if follows:
        variances = [before[0] for *_, before in rounds] + [fit.one_shot[0]]
        steps = np.sqrt(np.mean(np.diff(np.log(variances), axis=0) ** 2, axis=1))
        assert steps[-1] < 0.05 < steps[1:-1].min()
    searched = [is_searched for *_, is_searched in searches]
    assert searched == [False] * (len(searched) - 2) + [True, False]
    assert fit.informative.tolist() == [True, False] and fit.warp_cost == 0
    kappa = (fit.nu + 2) / (fit.nu + 4)  # Student's information about a mean
    close(fit.observations.precision[1] * fit.noise_factor[1], 12 * kappa / fit.one_shot[1], 0.02)


def test_behind_a_rail_each_choice_is_made_in_its_own_rounds(rng, sample_of, monkeypatch):
    x = np.repeat(X, 8)
    sample = sample_of(x, rng.normal(x, 0.02 * np.exp(2 * x)).clip(max=0.9))
    features, detector = in_features(sample.parts, Limits(*np.c_[[np.nan, 0.9, np.nan]]))
    unit = features.weights[0].item()
    rounds = spy_on(monkeypatch, censored._CensoredSchedule, "chosen_curves")
    searches = spy_on(monkeypatch, censored, "fit_curves")
    tails, noises = spy_on(monkeypatch, censored, "_tails"), spy_on(monkeypatch, noise, "choose")
    chosen = censored.ChosenCensored(sample, features, detector, features(sample.parts), X < 2)
    assert len(rounds) == propagation.ROUNDS + 1 and len(tails) == 4
    assert [problem.noise for problem, *_ in searches] == [UNKNOWN, *[AT_LEAST] * 3]
    assert [prior is None for *_, prior in noises][:4] == [True, False, True, False]
    close(chosen.fit.one_shot[0, [5, 25]] ** 0.5 / unit, 0.02 * np.exp(2 * X[[5, 25]]), rtol=0.25)
    residuals = chosen.loo_residuals(chosen.kept)
    assert residuals[0, :28].std() == pytest.approx(1, abs=0.3) and chosen.least_residual == 1
    assert np.median(chosen._distances()) == pytest.approx(stats.chi2(1).median(), rel=0.3)
    information = 0.25 / (chosen.likelihood.shape_error - censored.SHAPE_ERROR)
    assert 0.6 * 160 < information < 160  # of log σ², which is half of one for each free reading


@pytest.mark.parametrize(("repeats", "sharing"), [(1, None), (2, None), (5, 4.0)])
def test_only_repeats_show_what_readings_share(rng, sample_of, repeats, sharing):
    x = np.repeat(X, repeats)
    assert chosen_of(sample_of(x, rng.normal(x, 0.1))).structure.sharing == sharing


@pytest.mark.parametrize(("nu", "words"), [(2, "heavy-tailed noise"), (1e3, "Gaussian noise")])
def test_the_noise_is_named_by_its_tails(rng, sample_of, nu, words):
    x = np.repeat(X, 8)
    chosen = chosen_of(sample_of(x, x + 0.02 * rng.standard_t(nu, 320)))
    assert chosen.in_words.endswith(words) and (chosen.allowance > 0) == (nu == 2)


@pytest.mark.parametrize(("height", "is_telling"), [(4.2, True), (5.3, False)])
def test_noise_tells_theta_from_a_fifth_of_the_means_information(height, is_telling):
    variance = np.array([[1.0, np.exp(3.0)], [1, 1]])
    mean = np.array([[0, height * variance[0].mean() ** 0.5], [2, 2]])
    fit = SimpleNamespace(one_shot=variance, nu=50.0)
    chosen = SimpleNamespace(fit=fit, observations=SimpleNamespace(fitted=mean))
    assert (0.2 * height**2 < 3**2 / 2) == is_telling == (ChosenStudent.allowance.fget(chosen) > 0)


@pytest.mark.parametrize("wraps", [False, True])
def test_bits_have_a_quasi_likelihood_on_a_line_and_otherwise_one_noise(rng, sample_of, wraps):
    x = np.repeat(X[:-1:2], 200)
    bits = rng.random((4000, 5)) < (0.5 + 0.4 * np.cos((2 if wraps else 0.9) * np.pi * x))[:, None]
    sample = sample_of(x, bits, wraps=np.array([wraps]))
    features = linear(Expansion(), np.zeros(5), np.ones((5, 1)))
    chosen = ChosenStudent(sample, features, features(sample.parts), np.ones(20, bool))
    likelihood = chosen.likelihood
    assert likelihood.quasi == (not wraps) == (likelihood.uniform is None)
    if not likelihood.quasi:
        residual = features(bits)[:, 0] - chosen.curves(x[:, None]).mean[0]
        density = chosen.response.at(X[:, None])
        assert np.ptp(density.scale) < 0.02
        close(density.scale.mean(), residual.std(), rtol=0.05)
        assert not chosen.structure.correlation.follows.any()


def test_a_left_out_point_is_judged_with_the_curves_error_there(rng, sample_of):
    values = rng.normal(np.sin(4 * X), 0.05)
    whole = chosen_of(sample_of(X, values))
    kept = X < 0.9
    fewer = whole.of_values(whole.whole, whole.values, kept)
    mean, error = fewer.curves(X[:, None])
    variance = fewer.fit.one_shot.mean() * fewer.fit.noise_factor + error[0]
    close(fewer.loo_residuals(kept)[0, ~kept], ((values - mean[0]) / variance**0.5)[~kept], 0.02)


def test_features_that_know_a_visit_by_heart_hide_its_residual(rng, sample_of):
    sample = sample_of(X, rng.normal(X, 0.05))
    chosen = chosen_of(sample)
    fitted = setting._setting(chosen, chosen, sample, np.arange(40) == 5)
    assert fitted.source.rows.tolist() == np.delete(np.arange(40), 5).tolist()
    own = chosen.leverage
    hiding = fitted._replace(feature_leverage=own._replace(values=np.where(X < 0.5, 0.6, 0)))
    close(hiding.leverage.growth, np.where(X < 0.5, (1 - own.values) / 0.4, 1))


def test_the_cuts_of_a_short_scan_have_the_probabilities_of_a_plain_sum(rng):
    x, y = X[:12], rng.normal(abs(X[:12] - 0.13), 0.004)[None]
    sums = Sums(y, 0 * y + 1e-12, np.ones(12), np.ones(12))

    def cuts(first):
        if first == 12:
            yield [], 0.0
        for last in range(first + 2, 12):
            log = piecewise._log_evidence(x, sums, first, np.array([last]))[0]
            log = special.logsumexp(log) + np.log(0.05 / len(log))
            yield from (([(first, last), *rest], log + more) for rest, more in cuts(last + 1))

    ways, log = zip(*cuts(0))
    found = piecewise.plausible_pieces(x, sums)
    for piece in {piece for way in ways for piece in way}:
        expected = special.softmax(log) @ [piece in way for way in ways]
        is_it = (found.first == piece[0]) & (found.last == piece[1])
        close(found.probability[is_it].sum(), expected, atol=0.008)
    best = found.probability.argmax()
    log = piecewise._log_evidence(x, sums, int(found.first[best]), found.last[[best]])
    assert found.terms[best] == 1 + log.argmax()


def test_where_no_piece_is_likely_the_best_over_each_place_stay(rng, monkeypatch):
    y = rng.normal(np.sin(14 * X), 0.1)[None]
    sums = Sums(y, 0 * y + 1e-12, np.ones(40), np.ones(40))
    monkeypatch.setattr(piecewise, "LEAST_PROBABILITY", 1e-9)
    every = piecewise.plausible_pieces(X, sums)
    holds = (every.first[:, None] <= np.arange(40)) & (np.arange(40) <= every.last[:, None])
    least = (every.probability[:, None] * holds).max(axis=0).min()
    monkeypatch.setattr(piecewise, "LEAST_PROBABILITY", 1.0)
    found = piecewise.plausible_pieces(X, sums)
    close(found.probability, every.probability[every.probability >= least / 3])


@pytest.mark.parametrize(
    ("leverage", "span", "change", "is_tried"),
    [
        (0.3, 19, {}, False),
        (0.4, 19, {}, True),
        (0.3, 21, {}, True),
        (0.4, 21, {"wraps": ~LINE}, False),
    ],
)
def test_pieces_are_tried_on_two_folds_of_a_strained_fit(
    rng, sample_of, monkeypatch, leverage, span, change, is_tried
):
    x = 0.99 * X[:39]
    chosen = chosen_of(sample_of(x, rng.normal(np.sin(6.3 * x), 0.05), **change))
    chosen.observations = chosen.observations._replace(leverage=np.full((1, 39), leverage))
    chosen.fit = chosen.fit._replace(one_shot=np.geomspace(1, span**2, 39)[None])
    scored = spy_on(monkeypatch, piecewise, "_log_density")
    assert piecewise.or_pieces(chosen) is chosen
    folds = [list(range(1, 39, 5)), list(range(3, 38, 5))]  # the last point is never left out
    assert [np.flatnonzero(out).tolist() for _, out in scored[::2]] == folds * is_tried
    assert all((fit.kept == ~out).all() for fit, out in scored)


def test_profiles_have_two_bins_for_each_half_wave_and_two_more(rng, monkeypatch):
    monkeypatch.setattr(grouping.pilot, "bandwidth", lambda _: np.array([3.0]))
    counts = 1.0 * rng.poisson(20, (3, 40))
    found = grouping._profiles(scan.tally(X[:, None], counts, LINE, Options()))
    close(found, [np.histogram(X, 8, weights=each)[0] for each in counts])


@pytest.mark.parametrize(("second", "counts"), [(0.0, [1]), (0.5, [2, 3])])
def test_as_many_latent_curves_are_offered_as_explain_the_scan(rng, second, counts):
    x, scores = np.linspace(0, 1, 80), np.linspace(-1, 1, 7)
    logits = np.outer(0.3 * np.sin(5 * x), scores) + second * np.outer(np.cos(17 * x), scores**2)
    p = special.softmax(logits, axis=1)
    tally = scan.tally(x[:, None], 1.0 * rng.multinomial(3000, p).T, LINE, Options())
    found = list(latent.find_latent_curves(tally, p.T))
    assert [len(each.curves) for each in found] == counts
    bandwidth = 2 * max(curve.bandwidth.item() for curve in found[0].curves)
    assert all(basis.bandwidth.tolist() == [bandwidth] for basis in found[0].polynomials())


@pytest.mark.parametrize("outcome_count", [2, 3])
@pytest.mark.usefixtures("whole_lattice")
def test_which_links_are_tried_and_whether_outcomes_share_a_prior(rng, monkeypatch, outcome_count):
    p = special.softmax(np.outer(np.sin(5 * X), np.arange(outcome_count)), axis=1)
    monkeypatch.setattr(selection, "find_latent_curves", lambda *_: ())
    tally = scan.tally(X[:, None], 1.0 * rng.multinomial(200, p).T, LINE, Options())
    fits = spy_on(monkeypatch, selection, "fit_outcomes")
    weights, links = zip(*selection.plausible_fits(tally))
    tried = list(dict.fromkeys(softness for _, _, softness, *_ in fits))
    assert tried[:2] == [5.0, 0.7] and sum(weights) == pytest.approx(1)
    assert len(links[0].outcomes.curves) == (1 if outcome_count == 2 else 3)


def test_the_search_stays_on_its_lattice_and_steps_both_ways_along_each_axis(rng):
    points = np.indices((8, 5)).reshape(2, -1).T / [7, 4]
    problem = Problem(points, rng.normal(size=(1, 40)), np.ones(40))
    priors = Priors(problem, np.zeros(2, bool))
    assert {site.cutoff for site in priors._neighbours(Site(0, 2, (0, 3))) if site.order == 2} == {
        (1, 3),
        (0, 4),
        (0, 2),
    }
    assert not list(priors.shifted(Site(0, 2, (1, 3)), [0, 5]))  # past 1.5 times Nyquist


@pytest.mark.parametrize(("shared", "work"), [(True, 2e9), (False, 0.0), (False, 2e9)])
@pytest.mark.usefixtures("whole_lattice")
def test_the_search_only_climbs_for_a_shared_prior_or_when_work_runs_out(
    rng, monkeypatch, shared, work
):
    problem = Problem(X[:, None], rng.normal(np.sin(5 * X), 0.05)[None], np.full(40, 400.0))
    priors = Priors(problem, LINE)
    monkeypatch.setattr(search, "WORK", work)
    tried = spy_on(monkeypatch, search, "log_evidence")
    choice = priors.search([problem], [Site(0, 4, (8,))], shared=shared)
    assert (len(tried) > 25) == (bool(work) and not shared)
    assert np.isfinite(choice.log_weight).all()


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.usefixtures("whole_lattice")
def test_a_response_warp_follows_the_root_of_the_bending_above_its_ripples(rng, monkeypatch, wraps):
    x = np.linspace(0, 0.99, 100)
    values = rng.normal(np.exp(-(((x - 0.4) / 0.05) ** 2)), 0.01)
    problem = Problem(x[:, None], values[None], np.full(100, 1e4))
    priors = Priors(problem, np.array([wraps]))
    curves, choice = priors.curves(problem, shared=True)
    warps = spy_on(monkeypatch, search.warp, "following")
    corners = spy_on(monkeypatch, Priors, "_offer_kink")
    priors.offer_warps_along(curves, choice.priors[0])
    assert len(corners) == (not wraps)
    activity, width, *_ = warps[0]
    knots = search.warp.KNOTS
    after, here, before = (curves.mean(knots[:, None] + h)[0] for h in (width, 0, -width))
    bend = (after - 2 * here + before) ** 2 / curves.noise_factor
    near = abs(knots - 0.4) < 0.02
    close(activity[near], bend[near] ** 0.25, rtol=0.06)
    assert 0.5 < np.mean(activity == 0) < 0.7


@pytest.mark.parametrize("size", [1, 2])
def test_a_readings_tails_hold_the_error_of_its_scale_and_set_its_reach(rng, sample_of, size):
    x = np.repeat(X, 5)
    chosen = chosen_of(sample_of(x, x[:, None] + 0.02 * rng.standard_t(1.5, (200, size))))
    fit, likelihood = chosen.fit, chosen.likelihood
    dof = 200 - chosen.observations.leverage.sum(axis=1).max()
    close(1 / likelihood.nu, 1 / fit.nu + (size == 1) / dof)
    far = np.quantile((fit.standard**2).sum(axis=1), 0.99) ** 0.5
    assert likelihood.reach == pytest.approx(2 * far) and far > 5


def test_residuals_count_by_the_labs_errors(rng, sample_of):
    errors = np.tile([0.01, 0.1], 20)
    chosen = chosen_of(sample_of(X, rng.normal(X, errors), errors))
    (residuals,) = chosen.loo_residuals(chosen.kept)
    close([residuals[::2].std(), residuals[1::2].std()], 1, atol=0.45)


def test_noise_that_is_constant_has_no_error_beside_noise_that_follows_theta(rng, sample_of):
    sample = sample_of(X, X)
    values = rng.normal([np.sin(4 * X), 0 * X], 0.1)
    found = noise.choose(sample, Problem(X[:, None], values, np.full(40, 100.0)), X[:2], None)
    mean, variance = found(X[:, None])
    assert found.follows.tolist() == [True, False] and variance[0].all()
    close([mean[1] - X[1], variance[1]], 0)
    constant = noise.constant(sample, X[1:3])
    close(constant.knots, [[0, 1]])
    close(constant(X[:1, None]), [X[1:3, None], np.zeros((2, 1))])


@pytest.mark.parametrize(
    ("evidence", "merits"), [((0, 2, -1, -3, -30), [1, 3, 0, -2]), ((0, -5, 9, 9, 9), [1, -4])]
)
@pytest.mark.usefixtures("whole_lattice")
def test_sharper_links_are_tried_until_one_is_hopeless(rng, monkeypatch, evidence, merits):
    tally = scan.tally(X[:, None], 1.0 * rng.multinomial(99, [0.4, 0.6], 40).T, LINE, Options())
    priors = Priors(Problem(X[:, None], tally.counts[:1], tally.shots), LINE)
    scripted, fit_outcomes = iter(evidence), selection.fit_outcomes

    def scripted_fit(*arguments, **named):
        log = float(next(scripted))
        return fit_outcomes(*arguments, **named)._replace(log_evidence=log, log_prediction=log + 2)

    monkeypatch.setattr(selection, "fit_outcomes", scripted_fit)
    guess, start = np.full((1, 40), 0.4), [Site(0, 3, (2,))]
    found = [
        fit.log_evidence for fit in selection._over_links(tally, np.arange(1), guess, priors, start)
    ]
    close(found, np.subtract(merits, 1))  # the best keeps its evidence


@pytest.mark.parametrize(("shots", "size"), [(9, 2), (10, 2), (10, 3)])
def test_the_first_fit_of_counts_allows_for_scatter_where_shots_can_show_it(
    rng, monkeypatch, shots, size
):
    monkeypatch.setattr(selection, "find_latent_curves", lambda *_: ())
    p = special.softmax(np.outer(np.sin(5 * X), np.arange(size)), axis=1)
    tally = scan.tally(X[:, None], 1.0 * rng.multinomial(shots, p).T, LINE, Options())
    seen = []

    def fit_curves(problem, *arguments, shared):
        fitted = search.fit_curves(problem, *arguments, shared=shared)
        seen.append((problem.noise, shared, fitted[1].leverage.sum(axis=1).max()))
        return fitted

    monkeypatch.setattr(selection, "fit_curves", fit_curves)
    (_, best), *_ = selection.plausible_fits(tally, try_shot_noise_only=True)
    first = UNKNOWN if shots > 9 else EXACT
    assert [each[:2] for each in seen] == [(first, size > 2), (EXACT, size > 2)]
    assert best.bandwidth == pytest.approx(seen[0][2])


@pytest.mark.parametrize(("size", "scatter"), [(2, 0.0), (2, 0.04), (3, 0.0)])
def test_counts_that_scatter_are_searched_again_for_fringes(rng, monkeypatch, size, scatter):
    p = special.softmax(np.outer(rng.normal(X, 8 * scatter), np.arange(size)), axis=1)
    monkeypatch.setattr(selection, "find_latent_curves", lambda *_: ())
    tally = scan.tally(X[:, None], 1.0 * rng.multinomial(2000, p).T, LINE, Options())
    fits = spy_on(monkeypatch, counted, "plausible_fits")
    chosen, _ = counted.learn_counts(tally)
    assert len(fits) == 1 + bool(scatter) and chosen.free_curves == (1 if size == 2 else 3)
    assert chosen.likelihood.dof == chosen.observations.leverage.sum(axis=1).max()
    assert chosen.loo_residuals(X < 2).std() == pytest.approx(1, abs=0.3)


def test_slopes_are_taken_inwards_at_both_ends():
    def curve(x):
        assert (x >= 0).all() and (x <= 1).all()
        return x.T**2 + x.T

    close(overdispersion.slopes(curve, X[:, None])[0, 0], 2 * X + 1, rtol=0.01)


def test_a_sensor_that_never_changes_has_no_residuals():
    counts = np.array([np.full(40, 50.0), np.zeros(40)])
    chosen = counted.ChosenCounts(scan.tally(X[:, None], counts, LINE, Options()), X < 2)
    assert not chosen.loo_residuals(X < 2).any()
    close(chosen.response.on_grid([X])[0].log_probability[0], 0, atol=1e-5)


@pytest.mark.parametrize(("factor", "is_found"), [(1.33, False), (1.37, True)])
def test_noise_along_the_curve_must_gain_a_nat(rng, sample_of, factor, is_found):
    chosen = chosen_of(sample_of(X, rng.normal(np.c_[X, 0 * X], 0.01)))
    ones, seen = np.ones((2, 40)), chosen.observations
    fit = chosen.fit._replace(
        standard=np.c_[np.resize([1.0, -1], 40) * factor**0.5, np.zeros(40)],
        one_shot=ones,
        observations=seen._replace(leverage=0 * ones),
    )
    line = SplineCurves.through([X], Marginal(np.array([X, 0 * X]), 0 * ones))
    independent = replace(chosen._student(), correlation=correlation_spline([X], 0 * ones[:1], 2))
    found = along_curve(chosen.sample, fit, line, independent)
    assert (20 * (factor - 1 - np.log(factor)) > 1) == is_found == (found is not None)


def tally_of(rng, p, shots, x=X):
    return sampled_tally(rng, p, shots, x)


@pytest.fixture
def scripted_links(monkeypatch):
    """Each call for links gets fits of the next evidences. Returns what the calls were given."""

    def script(*evidences):
        calls, left = [], iter(evidences)

        def over_links(tally, outcomes, guess, source, start=None, cost=0.0):
            calls.append(SimpleNamespace(points=len(tally.points), outcomes=outcomes, cost=cost))
            return [selection.LinkFit(None, log, None) for log in next(left)]

        monkeypatch.setattr(selection, "_over_links", over_links)
        monkeypatch.setattr(
            selection, "_for_everyone", lambda *given: given[2]._replace(steady=True)
        )
        return calls

    return script


@pytest.mark.unannotated
@pytest.mark.parametrize("size", [2, 3, 20])
def test_links_count_by_half_their_evidence_over_all_outcomes(
    rng, scripted_links, monkeypatch, size
):
    scripted_links([4.0, 5.0, -20.0])
    monkeypatch.setattr(selection, "find_latent_curves", lambda *_: ())
    weights, fits = zip(*selection.plausible_fits(tally_of(rng, np.full((40, size), 1 / size), 99)))
    lead = np.array([5.0, 4.0]) * max(size / selection.SELECTION_OUTCOMES, 1)
    close(weights, special.softmax(lead / 2))
    assert fits[0].log_evidence == 5 and fits[0].steady == (size > 2)  # all are fitted anew


@pytest.mark.unannotated
@pytest.mark.parametrize(("size", "lead", "tried"), [(20, 1.1, 4), (20, 0.9, 3), (2, 1.1, 1)])
def test_more_latent_curves_are_tried_while_they_gain_clearly(
    rng, scripted_links, monkeypatch, size, lead, tried
):
    calls = scripted_links([0.0], [7.0, -50.0], [7 + lead * selection.HOPELESS, -90.0], [0.0])
    sets = [SimpleNamespace(complexity=6.0)] * 3
    monkeypatch.setattr(selection, "find_latent_curves", lambda *_: sets)
    selection.plausible_fits(tally_of(rng, np.full((40, size), 1 / size), 99))
    assert [call.cost for call in calls] == [0, 3, 3, 3][:tried]  # for ten outcomes of twenty


@pytest.mark.unannotated
@pytest.mark.parametrize(("points", "used"), [(24, 24), (25, 12)])
def test_links_are_chosen_on_pooled_points_once_those_are_half_as_many(
    rng, scripted_links, monkeypatch, points, used
):
    calls = scripted_links([0.0])
    monkeypatch.setitem(selection.FEWEST_POOLED, 1, 5)
    monkeypatch.setattr(selection, "POINTS_PER_TERM", 4)
    monkeypatch.setattr(selection.pilot, "choose_orders", lambda *_: np.c_[0:3])
    x = np.linspace(0, 1, points)
    ((_, fit),) = selection.plausible_fits(tally_of(rng, np.full((points, 2), 0.5), 99, x))
    assert calls[0].points == used and fit.steady == (used < points)


@pytest.mark.unannotated
@pytest.mark.parametrize("is_latent", [False, True])
def test_a_link_pays_for_its_warp_or_its_latent_curves_and_searches_once(
    rng, monkeypatch, is_latent
):
    tally = tally_of(rng, np.c_[0.2 + X**3 / 2, 0.8 - X**3 / 2], 999)
    problem = Problem(X[:, None], tally.contrast(np.arange(1)), tally.shots)
    priors = Priors(problem, LINE)
    priors.warpings[0] = priors.warpings[0]._replace(cost=2.0)
    rough, good = (priors.basis(Site(0, order, (n,))) for order, n in ((0, 20), (3, 3)))
    source = priors
    if is_latent:
        source = object.__new__(latent.LatentCurves)
        monkeypatch.setattr(latent.LatentCurves, "polynomials", lambda _: [rough, good, rough])
    searches, guess = spy_on(monkeypatch, Priors, "search"), tally.counts[:1] / 999
    (fit,) = selection._over_links(tally, np.arange(1), guess, source, [Site(0, 3, (2,))], 5.0)
    close(fit.outcomes.log_evidence - fit.log_evidence, 5 if is_latent else 2)
    assert len(searches) == (not is_latent) and fit.prior.bases[0] is not rough


def test_all_outcomes_settle_on_the_likeliest_prior_and_then_average(rng, monkeypatch):
    tally = tally_of(rng, np.c_[0.2 + X / 2, 0.8 - X / 2], 99)
    priors = Priors(Problem(X[:, None], tally.counts[:1], tally.shots), LINE)
    bases = tuple(priors.basis(Site(0, 3, (n,))) for n in (2, 4))
    guess, prior = 0.2 + X[None] / 2, Prior(bases, np.array([-1.0, 0.0]))
    first = outcomes.fit_outcomes(tally, np.arange(1), 5.0, guess, lambda *_: Prior.of(bases[0]))
    fits = spy_on(monkeypatch, selection, "fit_outcomes")
    found = selection._for_everyone(tally, guess, selection.LinkFit(first, 0.0, prior))
    assert fits[0][4]().bases == bases[1:] and found.outcomes.curves[0].prior.bases == bases
    assert len(selection._near(priors, Site(0, 3, (6,))).bases) == 1  # without averaging


def test_rounds_are_numbered_in_turn():
    numbers = []

    class Three(schedule.Searching):
        is_done = property(lambda self: self.number == 2)
        chosen_curves = None

    rounds = Three()
    assert rounds.repeat(lambda state: numbers.append(rounds.number) or state + 1, 0) == 3
    assert numbers == [0, 1, 2]


@pytest.mark.unannotated
@pytest.mark.parametrize(("number", "is_settled"), [(0, True), (2, True), (2, False), (99, False)])
def test_students_fit_ends_once_it_has_settled_or_its_rounds_are_up(number, is_settled):
    number = min(number, student_fit.MOST_ROUNDS - 1)
    state = SimpleNamespace(number=number, is_settled=is_settled)
    expected = number > 2 or (number == 2 and is_settled)
    assert student_fit._StudentSchedule.is_done.fget(state) == expected


def test_students_fit_standardises_by_the_labs_errors_and_discounts_scatter(rng, sample_of):
    x, errors = np.repeat(X, 6), np.resize([0.02, 0.2], 240)
    values = rng.normal(np.repeat(rng.normal(X, 0.05), 6), errors)
    sample = sample_of(x, values, errors)
    fit = student_fit.fit_student(sample, 1.0 * sample.parts)
    residual = sample.parts[:, 0] - np.repeat(fit.observations.fitted[0], 6)
    close(
        fit.standard[:, 0],
        residual / np.sqrt(fit.one_shot.mean() * sample.rows.stated[:, 0]),
        atol=0.05,
    )
    assert fit.noise_factor > 2
    close(fit.observations.precision[0] * fit.noise_factor, fit.curves[0].problem.precision)


def test_the_noise_of_many_shots_is_their_log_variance_with_half_their_number(
    rng, sample_of, monkeypatch
):
    sample = sample_of(np.repeat(X, 10), np.repeat(X, 10))
    squares = np.exp(np.outer(np.repeat(X, 10), [3, 0]))
    choices = spy_on(monkeypatch, noise, "choose")
    found = noise.log_variances(sample, sample.rows, squares, noise.constant(sample, np.zeros(2)))
    close(found(X[:, None]).mean, [3 * X, 0 * X], atol=0.15)
    close(choices[0][1].precision, 5)
    assert [prior is None for *_, prior in choices] == [n < 2 for n in range(noise.SCORING_STEPS)]
    noise.log_variances(sample, sample.rows, squares, found)
    assert len(choices) == noise.SCORING_STEPS + 1  # one more step, once a curve follows θ


@pytest.mark.parametrize(
    ("size", "wraps", "lead"), [(4, False, 0.0), (1, False, 1.0), (2, False, 0.0)]
)
@pytest.mark.unannotated
def test_pieces_are_tried_for_few_parts_if_any_of_them_is_strained(
    rng, sample_of, monkeypatch, size, wraps, lead
):
    sample, scores = sample_of(X, rng.normal(size=(40, size))), iter([lead, 0.0] * 2)
    leverage, variance = np.full((size, 40), 0.1), np.ones((size, 40))
    (leverage if size == 1 else variance)[-1] = (
        0.4 if size == 1 else np.geomspace(0.3, 0.3 * 21**2, 40)
    )
    smooth = SimpleNamespace(
        whole=sample,
        kept=X < 2,
        z=X,
        values=X,
        of_values=lambda *_: "fewer",
        fit=SimpleNamespace(curves=[None] * size, one_shot=variance),
        observations=SimpleNamespace(leverage=leverage),
    )
    monkeypatch.setattr(piecewise, "ChosenPieces", lambda _: SimpleNamespace())
    monkeypatch.setattr(piecewise, "_log_density", lambda _, out: np.full(out.sum(), next(scores)))
    assert getattr(piecewise.or_pieces(smooth), "gain", 0) == lead
    assert len(list(scores)) == (4 if size > 3 else 0)


def test_pieces_keep_the_correlation_of_their_standard_residuals(rng, sample_of):
    errors = np.resize([0.01, 0.05], 40)
    white = rng.normal(size=(40, 2)) @ [[1, 0.8], [0, 0.6]]
    smooth = chosen_of(sample_of(X, np.c_[X, 2 - X] + errors[:, None] * white, errors))
    pieces = piecewise.ChosenPieces(smooth)
    close(pieces.fit.standard, white, atol=0.8)
    found = pieces.response.at(np.c_[[0.0, 1.0]]).correlation[0, 1]
    close(found, np.corrcoef(pieces.fit.standard.T)[0, 1], atol=0.02)
    assert len(pieces.structure.knots[0]) == piecewise.KNOTS_A_POINT * 40


@pytest.mark.unannotated
@pytest.mark.parametrize(
    ("skew", "informative", "kept"), [(1, [0, 1], [1]), (1, [0, 0], [0, 1]), (0, [0, 1], None)]
)
def test_cells_count_the_telling_features_if_their_noise_within_points_is_far_from_gaussian(
    rng, sample_of, monkeypatch, skew, informative, kept
):
    x, of_point = np.repeat(X, 20), np.repeat(3 * rng.exponential(size=(40, 2)) ** 2, 20, axis=0)
    z = of_point + (rng.exponential(size=(800, 2)) if skew else rng.normal(size=(800, 2)))
    sample, features = sample_of(x, z), identity_features(2)
    fit = SimpleNamespace(informative=np.array(informative, bool), standard=z)
    student = SimpleNamespace(fit=fit, values=z, sample=sample, features=features)
    monkeypatch.setattr(of_readings, "without_bad_points", lambda fit, _: (fit.keywords, None))
    found = of_readings._cells(sample, student, 0)
    assert (found is None) == (kept is None)
    if found:
        close(found[0]["cells"].features(z), z[:, kept])


@pytest.mark.unannotated
@pytest.mark.parametrize(
    ("repeats", "lead", "winner"), [(12, 1, "cells"), (12, -1, "means"), (9, 1, "means")]
)
def test_cells_win_by_their_score_where_they_may_serve(
    rng, sample_of, monkeypatch, repeats, lead, winner
):
    x = np.repeat(X, repeats)
    sample, ones = sample_of(x, rng.normal(x)), np.ones((1, 40))
    means = SimpleNamespace(observations=SimpleNamespace(fitted=X[None]), values=None, name="means")
    means.fit, counted = SimpleNamespace(one_shot=ones), SimpleNamespace(name="cells")
    monkeypatch.setattr(of_readings, "without_bad_points", lambda *_: (means, None))
    monkeypatch.setattr(
        of_readings, "_cells", lambda _, fit, seed: fit is means and (counted, 0, 0)
    )
    monkeypatch.setattr(of_readings, "_score", lambda fit, *_: lead * (fit is counted))
    found = of_readings.learn_readings(sample, None, lambda: Learned(0, 0), 0, may_cut=False)
    assert found[0].name == winner and found[2] is means


def test_the_most_detailed_curve_gives_the_leverage_and_the_summary(rng, sample_of):
    errors = np.resize([0.03, 0.03, 0.12], 40)
    values = rng.normal(np.c_[X, np.sin(12 * X)], errors[:, None])
    chosen = chosen_of(sample_of(X, values, errors))
    close(chosen.leverage.values, chosen.observations.leverage[1])
    close(chosen.summary().degrees_of_freedom, chosen.leverage.values.sum())
    close(chosen.likelihood.stated_error[1] ** 2, np.mean(errors**2))
    assert not chosen.likelihood.shared.any() and not chosen.heavy_tailed


def test_the_labs_errors_are_taken_into_the_features_units(rng, sample_of):
    sample = sample_of(X, rng.normal(X, 0.05), np.full(40, 0.02))
    scaled = linear(Expansion(), np.zeros(1), np.full((1, 1), 30.0))
    found = ChosenStudent(sample, scaled, scaled(sample.parts), X < 2).likelihood.shared
    close(found, chosen_of(sample).likelihood.shared, rtol=1e-3)


def test_noise_along_the_curve_is_the_mean_square_of_left_out_residuals(rng, sample_of):
    chosen = chosen_of(sample_of(X, rng.normal(np.c_[X, 0 * X], 0.01)))
    ones, size = np.ones((2, 40)), np.resize([1.0, -3], 40)
    seen = chosen.observations._replace(leverage=0.2 * ones)
    fit = chosen.fit._replace(standard=np.c_[size, 0 * X], one_shot=ones, observations=seen, nu=5.0)
    line = SplineCurves.through([X], Marginal(np.array([X, 0 * X]), 0 * ones))
    independent = replace(chosen._student(), correlation=correlation_spline([X], 0 * ones[:1], 2))
    squares = size**2 / 0.8
    even, jitter = along_curve(chosen.sample, fit, line, independent)
    close(even + jitter, np.average(squares, weights=1 / (5 + squares)))


def test_overdispersion_leaves_out_the_cells_that_expect_too_little(rng):
    dof, expected = np.ones((1, 4000)), np.resize([50.0, 1e-3], (1, 4000))
    pearson = np.where(expected > 1, 3.0, 900.0)
    kinds = np.stack([dof, 0 * dof])
    close(overdispersion.estimate(pearson, expected, dof, kinds), [2, 0], rtol=1e-3)
    assert not overdispersion.estimate(pearson, 0 * expected + 1e-3, dof, kinds).any()


@pytest.mark.unannotated
def test_overdispersion_allows_for_the_fits_leverage_and_never_exceeds_one_shot(rng, monkeypatch):
    x = np.linspace(0, 1, 2000)
    tally, p = tally_of(rng, np.full((2000, 2), 0.5), 100, x), np.full((1, 2000), 0.5)
    monkeypatch.setattr(outcomes, "_slopes", lambda *_: np.zeros((1, 1, 2000)))
    fit = SimpleNamespace(fitted=p, leverage=p, overdispersion=np.zeros(3))
    for squares, inflation in ((0.5, 1), (2.0, 4), (99.0, 100)):
        found = outcomes._overdispersion(fit, tally, p + np.sqrt(squares * 0.25 / 100))
        close(found[1], inflation, rtol=1e-3)
        assert found[0].any() == (inflation > 1)


def test_points_of_two_parameters_are_pooled_on_a_square_and_two_outcomes_stay_apart(rng):
    points = np.indices((12, 12)).reshape(2, -1).T / 11
    assert np.bincount(scan._neighbours(points, 9)).tolist() == [16] * 9
    alike = tally_of(rng, np.full((40, 3), 1 / 3), 300)
    assert grouping.group_outcomes(alike).max() == 1
    assert grouping._merge(np.ones((4, 3))).tolist().count(0) == 3


def test_the_noise_has_settled_once_every_curve_that_follows_theta_moves_by_a_twentieth(
    rng, sample_of, monkeypatch
):
    sample = sample_of(X, rng.normal(np.c_[X, X], 0.1))
    rounds = student_fit._StudentSchedule(sample, 1.0 * sample.parts)
    problem = Problem(X[:, None], rng.normal([3 * X, -3 * X], 0.01), np.full(40, 1e4))
    following, looked = noise.choose(sample, problem, np.zeros(2), None), []
    monkeypatch.setattr(
        noise, "log_variances", lambda *_: looked.append(rounds.number) or following
    )
    weighed = student.StudentWeights(sample.parts, np.ones((40, 1)), np.ones((40, 2)), 9.0)
    now = np.exp(following(X[:, None]).mean)
    for rounds.number in range(student_fit.VARIANCE_ROUND + 1):
        rounds.variance(weighed, now)
    assert looked == [student_fit.VARIANCE_ROUND]
    for step in (0.049, 0.051):
        rounds.variance(weighed, now * np.exp(np.outer([0, step], np.resize([1, -1], 40))))
        assert rounds.is_settled == (step < 0.05)


def test_a_round_of_counts_moves_by_its_own_errors(rng, monkeypatch):
    tally = tally_of(rng, np.c_[0.2 + X / 2, 0.8 - X / 2], 99)
    priors = Priors(Problem(X[:, None], tally.counts[:1], tally.shots), LINE)
    prior, guess = Prior.of(priors.basis(Site(0, 3, (2,)))), np.full((1, 40), 0.3)
    monkeypatch.setattr(outcomes._OutcomeSchedule, "is_done", True)
    rounds = spy_on(monkeypatch, outcomes._OutcomeSchedule, "repeat")
    fit = outcomes.fit_outcomes(tally, np.arange(1), 5.0, guess, lambda *_: prior, steady=True)
    ((schedule_used, _, start),), (curve,) = rounds, fit.curves
    moved = abs(curve.fitted.mean - start.mean) / curve.fitted.variance**0.5
    close(schedule_used.step, np.average(moved, weights=curve.leverage))
    assert fit.overdispersion.tolist() == [0, 0, 0]


@pytest.mark.unannotated
def test_the_freedom_of_a_map_is_shared_between_its_two_axes(rng, scripted_links, monkeypatch):
    scripted_links([0.0])
    monkeypatch.setattr(selection, "local_mean", lambda points, counts, _: counts / 99)
    points = np.indices((6, 5)).reshape(2, -1).T / [5, 4]
    p = 0.5 + 0.4 * np.sin(3 * points.sum(axis=1))
    counts = 1.0 * rng.multinomial(99, np.c_[p, 1 - p]).T
    tally = scan.tally(points, counts, np.zeros(2, bool), Options())
    problem = Problem(points, tally.contrast(np.arange(1)), tally.shots, UNKNOWN)
    curves = search.fit_curves(problem, tally.wraps, tally.options)[1]
    close(selection.plausible_fits(tally)[0][1].bandwidth ** 2, curves.leverage.sum())
