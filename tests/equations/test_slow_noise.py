"""The search for drift, batches and hysteresis, each step against a plain version of itself."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from builders import history_of, observing
from scipy import integrate, stats

from jbpe.calibration.drift import batches, hysteresis, loadings, references, screening, spectra
from jbpe.calibration.drift import history as rows_in_time
from jbpe.calibration.drift.history import History, Linearised
from jbpe.calibration.drift.learning import DriftSearch, basis_for
from jbpe.grid import Frame, Grid
from jbpe.model.drift import RELAXING, STATES, TIMED, TREND, VISIT, Drift, Loadings, RunTimes
from jbpe.precision import float64

FRAME = Frame(np.array([1.0]), np.array([2.0]), np.array([False]))
close = np.testing.assert_allclose


def test_batches_are_tested_by_a_two_way_analysis_of_variance(rng):
    table = rng.normal(size=(5, 1)) * 0.6 + rng.normal(size=7) + rng.normal(size=(5, 7))
    history = history_of(np.tile(np.arange(7), 5))
    batch = batches.batch_of(history)
    assert batch.tolist() == np.repeat(range(5), 7).tolist()
    chance, ratio, levels = batches._levels(history, batch, 3 * table.ravel(), np.full(35, 3.0))
    effects = table.mean(axis=1) - table.mean()
    left = table - table.mean(axis=0) - effects[:, None]
    expected = (7 * (effects**2).sum() / 4) / ((left**2).sum() / 24)
    close([ratio, chance], [expected, stats.f(4, 24).sf(expected)])
    close(levels, effects * np.sqrt(1 - 1 / expected))


def test_a_new_batch_has_students_prediction_interval(rng):
    levels = rng.normal(size=(6, 2)) @ [[1, 0.5], [0, 2]]
    levels -= levels.mean(axis=0)
    found = batches.Batches(np.arange(6), np.eye(2), [0, 1], levels)
    half_width = stats.t(5).ppf(0.975) * levels.std(axis=0, ddof=1) * np.sqrt(7 / 6)
    close(stats.norm.ppf(0.975) * np.sqrt(np.diag(found.covariance)), half_width)
    correlation = found.covariance[0, 1] / np.sqrt(np.diag(found.covariance).prod())
    close(correlation, 0.99 * np.corrcoef(levels.T)[0, 1])


def test_the_odds_of_independent_levels_against_a_walk(rng):
    levels = rng.normal(size=6)

    def evidence(covariance):
        steps = np.diff(np.eye(6), axis=0)  # the mean level is free
        density = stats.multivariate_normal(cov=steps @ covariance @ steps.T)
        scaled = lambda log: density.pdf(np.diff(levels) / np.exp(log)) / np.exp(5 * log)  # noqa: E731
        return integrate.quad(scaled, -6, 6)[0]

    walk = np.minimum.outer(np.arange(6), np.arange(6))
    found = batches.Batches(np.arange(6), np.eye(1), [0], levels[:, None]).log_odds_against_walk
    close(found, np.log(evidence(np.eye(6)) / evidence(walk)), rtol=1e-5)


@pytest.mark.parametrize("sweeps", [4, 12])
def test_hysteresis_is_measured_without_bias_and_with_its_error(rng, sweeps):
    sweep = np.repeat(np.arange(sweeps), 30)
    side = (-1.0) ** sweep
    trend = 0.02 * sweep if sweeps > hysteresis.FEWEST_TURNS else 0
    halves, errors = np.transpose(
        [
            hysteresis._alternation(sweep, side, 4 * values, np.full(len(side), 4.0), len(side))
            for values in rng.normal(0.3 * side + trend, 0.5, (1000, len(side)))
        ]
    )
    assert halves.mean() == pytest.approx(0.3, abs=0.005)
    assert 0.97 < errors.mean() / halves.std() < (1.05 if sweeps == 4 else 1.4)


def test_hysteresis_is_sized_in_the_noise_of_one_row(rng):
    point = np.tile(np.r_[0:20, 19:-1:-1], 4)
    values = rng.normal(0.4 * np.tile(np.repeat([1, -1], 20), 4), 0.05)
    grid = Grid((np.linspace(1, 3, 9),), (0.0,))
    found = hysteresis.find_hysteresis(history_of(point), observing(values, 400.0), grid)
    assert found.sweeps == 8
    close([found.displacement, found.size], [0.4, 0.8 / 0.05], rtol=0.06)


@pytest.mark.parametrize("x", [5e-5, 0.3, 7.0])
def test_the_variance_of_a_relaxing_parts_mean(x):
    t = (np.arange(800) + 0.5) / 800 * x
    dense = np.exp(-abs(t[:, None] - t)).mean()
    close(1 - rows_in_time._variance_of_mean(np.array(x)), 1 - dense, rtol=1e-3)


def test_a_bin_observes_the_mean_of_its_rows(rng):
    point = np.array([0, 0, 1, 2, 2, 2, 3, 3, 3, 4])
    times = np.array([0.0, 1, 2, 3, 4, 5, 6, 7, 9, 12])
    history = history_of(point)._replace(times=times)
    values, basis = rng.normal(size=10), basis_for(times, FRAME)
    starts = np.array([0, 1, 4, 7, 8, 9])
    binned = rows_in_time.observe(basis, history, observing(values, 4.0), starts, -2.0)
    decays, design, observed = binned.observations
    bins = np.split(np.arange(10), starts[1:])
    root, middle = np.sqrt([4 * len(rows) for rows in bins]), [times[r].mean() for r in bins]
    shapes = np.array([basis.shapes(history.points[rows]).mean(axis=0) for rows in bins])
    close(observed / root, [values[rows].mean() for rows in bins])
    close(design[:, TIMED:] / root[:, None], shapes, atol=1e-12)
    close(design[:, TREND] / root, (np.array(middle) - 6) / 12)
    close(design[:, VISIT] / root, np.array([1, 3, 2, 1, 1, 1]) ** -0.5)
    width = np.sqrt(12 * times[1:4].var()) / basis.correlation_times
    close(design[1, :RELAXING] / root[1], rows_in_time._variance_of_mean(width) ** 0.5)
    waits = np.diff(middle, prepend=-2)[:, None]
    close(decays[:, :RELAXING], np.exp(-waits / basis.correlation_times))
    assert decays[:, VISIT].tolist() == [0, 0, 0, 0, 1, 0]
    assert binned.time == 12


def test_a_loading_is_seen_with_the_others_held(rng):
    slopes, displacement = rng.normal(size=(5, 4, 3)), rng.normal(size=(5, 3))
    information = slopes.mT @ slopes
    rows = Linearised(np.einsum("nab,nb->na", information, displacement), information, np.ones(5))
    alone = rows.of_loading(1, displacement)
    close(alone.score[:, 0] / alone.information[:, 0, 0], displacement[:, 1])


def test_loadings_are_made_orthonormal_to_the_chosen_ones(rng):
    slopes = rng.normal(size=(9, 4))
    gram, chosen = slopes.T @ slopes, np.array([[0.0, 2, 0, 0]])
    mixes = loadings.orthonormal(gram, chosen)
    close(np.diag(mixes @ gram @ mixes.T), [1, 0, 1, 1])
    close(mixes @ gram @ chosen.T, 0, atol=1e-9)


def test_the_screen_for_drift_has_the_kpss_statistic(rng):
    values = rng.normal(size=200) + np.linspace(-1, 1, 200)
    history = history_of(np.arange(200) % 2)
    centred = values - np.tile(values.reshape(-1, 2).mean(axis=0), 100)
    kpss = (np.cumsum(centred) ** 2).sum() / 200**2 / (centred @ centred / 198)
    (score,) = screening.correlation_scores(history, observing(values, 7.0), trust_curves=False)
    close(score * screening.KPSS_CRITICAL, kpss / 0.99)  # the means take 1% of the variance


def test_the_screen_for_drift_has_the_lag_one_correlation(rng):
    steps = rng.normal(size=2001)
    values = steps[1:] + 0.9 * steps[:-1]
    history = history_of(np.arange(2000))
    (score,) = screening.correlation_scores(history, observing(values, 7.0), trust_curves=True)
    correlation = values[1:] @ values[:-1] / (values @ values)
    close(score * screening.SIGNIFICANT, correlation * np.sqrt(2000), rtol=1e-3)


def test_a_spectrum_has_the_terms_of_a_clocks_noise():
    basis = basis_for(np.arange(301.0), FRAME)
    prior = spectra.SpectrumPrior(basis, rows=300, shapes=4, one_sweep=False)
    half_way = (1 + spectra.ABSENT) / 2
    size = np.sqrt(spectra.FAINTEST / 300 * spectra.LOUDEST)
    relaxing, flicker, walk, trend, visit = prior.sizes(np.c_[half_way * np.eye(5), np.ones(5)]).T
    times = basis.correlation_times
    close(relaxing[:TIMED].sum(), size)
    close(relaxing[:RELAXING] @ np.log(times) / size, np.log(300 / spectra.RELAXATIONS))
    close(flicker[:TIMED], size * (np.arange(TIMED) < RELAXING - 1))
    close(2 * walk[:RELAXING] @ (1 - np.exp(-300 / times)), size, rtol=1e-3)  # over one scan
    close([trend[TREND], visit[VISIT]], size)
    assert np.count_nonzero(visit[TIMED:]) == 4


def test_the_evidence_for_a_spectrum_is_the_dense_one(rng):
    times = np.arange(30.0)
    history, basis = history_of(np.arange(30) % 6), basis_for(times, FRAME)
    prior = spectra.SpectrumPrior(basis, rows=30, shapes=2, one_sweep=False)
    values = rng.normal(size=30) + np.sin(times / 3)
    binned = rows_in_time.observe(basis, history, observing(values, 1.0), np.arange(30), 0.0)
    particles = np.array([[0, 0, 0, 0, 0, 0.5], [0.55, 0.5, 0, 0, 0.5, 0.5]])
    with float64():
        found = spectra.evidence(prior, binned, False)(particles)

    shapes, dof, dense = basis.shapes(history.points), 28 + spectra.UNKNOWN, []
    for sizes in prior.sizes(particles).T:
        apart = abs(times[:, None] - times)[..., None] / basis.correlation_times
        covariance = np.exp(-apart) @ sizes[:RELAXING] + (1 + sizes[VISIT]) * np.eye(30)
        covariance += shapes * sizes[TIMED:] @ shapes.T
        white = (spectra.UNKNOWN + values @ np.linalg.solve(covariance, values)) / dof
        dense.append((white, -(np.linalg.slogdet(covariance)[1] + dof * np.log(white)) / 2))
    present = spectra.PRESENT[[0, 1, 4]]
    odds = np.log(present / (1 - present) * spectra.ABSENT / (1 - spectra.ABSENT)).sum()
    close(found.white, np.transpose(dense)[0], rtol=1e-5)
    close(found.log, np.transpose(dense)[1] + [0, odds], atol=1e-4)


def test_sequential_monte_carlo_draws_from_the_posterior(rng):
    def log_evidence(particles):
        return -(((particles[:, :2] - [0.3, 0.7]) / [0.03, 0.08]) ** 2).sum(axis=1) / 2

    draws = np.concatenate([spectra.sample(log_evidence, rng) for _ in range(60)])
    close(draws.mean(axis=0), [0.3, 0.7, 0.5, 0.5, 0.5, 0.5], atol=0.03)
    close(draws.std(axis=0)[:3], [0.03, 0.08, 12**-0.5], rtol=0.07)


@pytest.fixture
def two_spectra():
    """One relaxing part, whose size and state the spectra disagree on."""
    sizes, mean = np.full((STATES, 2), 1e-12), np.zeros((STATES, 2))
    sizes[5], mean[5] = [1.0, 9.0], [0.5, 2.0]
    covariance = np.eye(STATES)[..., None] * 0.1 * sizes
    offset = Loadings(np.zeros((1, 1)), np.zeros(1), np.ones((1, 1, 1)))
    basis, weights = basis_for(np.arange(101.0), FRAME), np.array([0.7, 0.3])
    return Drift(offset, basis, sizes, mean, covariance, weights, 2.0, 100.0, 1.0, ("a",), "rows")


def test_spectra_that_disagree_are_hedged(two_spectra):
    memory, weights = np.full((1, RELAXING), 0.6), two_spectra.weights
    found = two_spectra.forecast(RunTimes(memory, 0 * memory + 1, np.ones(1)), np.ones((1, 1, 1)))
    means, variances = 0.6 * np.array([0.5, 2]), (1 - 0.9 * 0.36) * np.array([1, 9])
    disagreement = weights @ means**2 - (weights @ means) ** 2
    close(found.mean.item(), np.average(means, weights=weights / variances))
    close(found.variance.item(), weights @ variances**2 / (weights @ variances) + disagreement)


def test_the_mean_square_step_of_a_drift(two_spectra):
    mean = two_spectra.mean + 3.0 * (np.arange(STATES) == TREND)[:, None]
    wait = np.array([4.0, 50.0])
    relaxing = 2 * 3.4 * (1 - np.exp(-wait / two_spectra.basis.correlation_times[5]))
    close(replace(two_spectra, mean=mean).wander(wait)[:, 0], relaxing + (3 * wait / 100) ** 2)


def test_a_reference_reweighs_the_spectra_by_bayes_rule(two_spectra):
    history = History(np.array([100.0]), np.full((1, 1), 2.0), *np.zeros((2, 1), int), None, None)
    rows = observing(np.array([1.5]), 8.0)
    after, chance = references.advanced(two_spectra, history, rows, learn=True)
    known, noise = np.array([0.1, 0.9]), 2.0 / 8
    weights = [0.7, 0.3] * stats.norm.pdf(1.5, [0.5, 2], np.sqrt(known + noise))
    close(after.weights, weights / weights.sum())
    close(after.mean[5], [0.5, 2] + known / (known + noise) * [1, -0.5])
    close(chance, stats.chi2(1).sf(0.25 / (0.9 + noise) / references.NOISE_TOLERANCE))


def test_each_turn_counts_by_the_inverse_of_its_variance(rng):
    precision, side = rng.uniform(1, 50, 9), (-1.0) ** np.arange(9)
    levels = rng.normal(0.3 * side, precision**-0.5)
    contrasts = -side[1:-1, None] * np.diff(np.eye(9), 2, axis=0) / 4
    weights = 1 / np.diagonal(contrasts / precision @ contrasts.T)
    half, _ = hysteresis._alternation(np.arange(9), side, precision * levels, precision, 8)
    close(half, np.average(contrasts @ levels, weights=weights))


@pytest.mark.parametrize(("instead_of", "held"), [(None, [1, 1]), (0, [0, 1])])
def test_a_further_loading_is_judged_with_the_others_held(rng, instead_of, held):
    root, displacement = rng.normal(size=(5, 3, 3)), rng.normal(size=(5, 2))
    rows = Linearised(rng.normal(size=(5, 3)), root @ root.mT, np.ones(5))
    search = SimpleNamespace(picks=[0, 1], displacement=displacement, _with=lambda _: rows)
    (alone,) = DriftSearch._alone(search, np.ones((1, 4)), instead_of)
    explained = (rows.information[:, 2, :2] * displacement * held).sum(axis=1)
    close(alone.score[:, 0], rows.score[:, 2] - explained)


def test_a_spectrum_that_a_reference_rules_out_keeps_a_thousandth(two_spectra):
    history = History(np.array([100.0]), np.full((1, 1), 2.0), *np.zeros((2, 1), int), None, None)
    after, _ = references.advanced(
        two_spectra, history, observing(np.array([9.0]), 8.0), learn=True
    )
    close(after.weights, np.array([1, 1000]) / 1001)
