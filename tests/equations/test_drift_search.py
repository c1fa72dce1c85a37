"""The screens for slow noise, what may drift, and how rows and references observe it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from builders import history_of, observing
from scipy import stats

import jbpe
from jbpe.calibration.drift import (
    batches,
    correction,
    hysteresis,
    loadings,
    references,
    screening,
    spectra,
    words,
)
from jbpe.calibration.drift import history as rows_in_time
from jbpe.calibration.drift.history import Linearised
from jbpe.calibration.drift.learning import DriftSearch, basis_for, find_drift
from jbpe.calibration.observation import CountMoments, FeatureMoments
from jbpe.calibration.readout.readout import Readout
from jbpe.data.readings import Form
from jbpe.data.times import ROWS
from jbpe.grid import Frame, Grid
from jbpe.model.drift import RELAXING, STATES, TIMED, TREND, VISIT, Drift, Loadings
from jbpe.model.features import Expansion, linear
from jbpe.model.kalman import Observations
from jbpe.model.likelihoods import Student
from jbpe.precision import float64

pytestmark = pytest.mark.usefixtures("quick_search")
FRAME = Frame(np.array([1.0]), np.array([2.0]), np.array([False]))
GRID = Grid((np.linspace(1, 3, 21),), (0.0,))
OFFSET = Loadings(np.zeros((1, 1)), np.zeros(1), np.array([[[1.0, 0.0]]]))
close = np.testing.assert_allclose


def moments(error=0.0):
    """Two features, θ and -2θ, each with a noise of 0.5."""
    cells = np.ones((1, 21))
    tables = (np.full((1, 21, 2), 2.0), cells[..., None, None], 0 * cells)
    return FeatureMoments(GRID, (GRID.points * [1, -2])[None], error * cells, *tables, np.inf)


def test_rows_are_put_in_order_of_time_and_weigh_by_their_errors_or_shots():
    scan = jbpe.Readings([0, 1, 2, 3], [5, 6, 7, 8], [1, 2, 3, 3], list("aabb"), times=[3, 1, 2, 0])
    found = rows_in_time.history_of_scan(scan)
    assert (found.values[:, 0].tolist(), found.setting.tolist()) == ([8, 6, 7, 5], [1, 0, 1, 0])
    close(found.weight, [1, 2.5 / 4, 1, 2.5])
    counts = [[1, 3], [5, 0], [2, 6]]
    found = rows_in_time.history_of_scan(jbpe.CalibrationData([1, 0, 1], ["a", "b"], counts))
    close(np.c_[found.times, found.point, found.weight], [[0, 1, 4], [1, 0, 5], [2, 1, 8]])
    close(found.values, [[0.25, 0.75], [1, 0], [0.25, 0.75]])
    long_form = jbpe.CalibrationData([1, 0, 1, 0], ["a", "b"], [[1, 0], [5, 0], [0, 6], [0, 2]])
    assert not rows_in_time.has_visits(long_form)


@pytest.mark.parametrize(("residual", "counts"), [(11.8, True), (12.0, False)])
def test_a_row_observes_its_displacement_unless_it_is_a_glitch(residual, counts):
    """The usual residual is 2σ over two features, so the limit is 2 + 7 √2."""
    history = history_of(np.arange(5), weight=4.0)
    white = np.c_[[2, -2, 2, -2, residual], np.zeros(5)]
    values = history.points * [1, -2] + [0.3, 0] + white / 4
    found = rows_in_time.linearise(
        moments(), OFFSET, history._replace(values=values), np.full((5, 1), 0.3)
    )
    used = np.array([1, 1, 1, 1, counts])
    close(found.information[:, 0, 0], 16 * used)
    close(found.score[:, 0], 16 * (0.3 + white[:, 0] / 4) * used)
    close(found.squares, white[:, 0] ** 2 * used)


def test_old_rows_are_pooled_in_bins_that_grow_by_a_fixed_factor():
    ages = 512 * 1024 - rows_in_time.growing_bins(512 * 1024)
    close(ages[:513], 512 * 2 ** np.linspace(10, 0, 513), atol=0.5)
    assert ages[512:].tolist() == list(range(512, 0, -1))


def test_a_large_scan_is_screened_in_even_bursts():
    assert screening.bursts(2**17 - 1) == slice(None)
    found = screening.bursts(3 * 2**16).reshape(32, -1)
    assert found[:2, [0, -1]].tolist() == [[0, 2047], [3 * 2048, 4 * 2048 - 1]]


@pytest.mark.parametrize(
    ("point", "is_one_sweep", "is_scrambled"),
    [
        (np.arange(40), True, False),
        (np.repeat(np.arange(20)[::-1], 2), True, False),
        (np.r_[0:20, 19:-1:-1], False, False),
        (np.r_[4:40, 0:4], False, False),
        (np.r_[0:12, 20:28, 12:20, 28:40], True, False),  # θ explains 95% of the order
        (np.arange(40) * 7 % 40, False, True),
    ],
)
def test_the_order_of_a_scan(point, is_one_sweep, is_scrambled):
    history, basis = history_of(point), basis_for(np.arange(40.0), FRAME)
    assert screening.is_one_sweep(basis, history) == is_one_sweep
    assert screening.is_scrambled(basis, history) == is_scrambled


def test_each_setting_may_be_a_sweep_of_its_own():
    history = history_of(np.tile(np.arange(20), 2))._replace(setting=np.repeat([0, 1], 20))
    assert screening.is_one_sweep(basis_for(history.times, FRAME), history)


@pytest.mark.parametrize(
    ("visit", "is_sorted"),
    [
        ([1, 2, 3, 4, 5], True),
        ([5, 4, 4, 2, 1, 0], True),
        ([1, 2, 3, 4], False),  # six steps could all rise by chance
        ([1, 2, 3, 5, 4], False),
        ([3, 3, 1, 1, 2, 2], True),
        ([3, 1, 3, 2, 1, 2], False),
    ],
)
def test_rows_that_are_sorted_or_grouped_have_no_order(visit, is_sorted):
    history = history_of(np.repeat([0, 1], len(visit)))
    assert screening.is_sorted_by_value(history, 1.0 * np.tile(visit, 2)) == is_sorted


def test_the_screen_is_unbiased_by_the_means_that_it_takes_out(rng):
    scores = []
    for _ in range(30):
        steps = rng.normal(size=601)
        values = steps[1:] + 0.9 * steps[:-1]
        centred = (
            values.reshape(-1, 6) - values.reshape(-1, 6).mean(axis=1, keepdims=True)
        ).ravel()
        (score,) = screening.correlation_scores(
            history_of(np.arange(600) // 6), observing(values, 3.0), trust_curves=True
        )
        noise = centred @ centred / 500
        lag_one = (centred[1:] @ centred[:-1] + 500 * noise / 6) / (noise * 5 / 6 * 599**0.5)
        scores.append(score * screening.SIGNIFICANT / lag_one)
    close(scores, 1)


def test_the_screen_sees_a_correlation_of_blocks_that_single_rows_hide():
    blocks = np.repeat(np.tile(np.repeat([1.0, -1.0], 10), 20), 2)
    values = blocks + np.resize([2.0, -2.0], 800)
    (score,) = screening.correlation_scores(
        history_of(np.arange(800)), observing(values), trust_curves=True
    )
    each = [(size, values.reshape(-1, size).sum(axis=1)) for size in (1, 2, 4, 8, 16, 32)]
    z = [x[1:] @ x[:-1] / (5 * size * (len(x) - 1) ** 0.5) for size, x in each]
    assert z[0] < 0
    close(score * screening.SIGNIFICANT, max(z))


@pytest.mark.parametrize(
    ("between", "within", "is_white"),
    [(0, 0.0, True), (3, 0.0, False), (0, 1.0, False), (0, 0.1, True)],
)
def test_memory_within_visits_counts_only_if_it_is_not_negligible(rng, between, within, is_white):
    point = np.repeat(np.arange(80) % 8, 10)
    of_visit = rng.normal(between * np.linspace(-1, 1, 80))
    values = np.repeat(of_visit, 10) + within * np.tile(np.linspace(-1, 1, 10), 80)
    values += rng.normal(0, 0.01, 800)
    assert screening.is_white_but_for_visits(history_of(point), observing(values)) == is_white


def test_batches_need_three_visits_each():
    assert batches.batch_of(history_of([0, 1, 2, 0, 1, 2])).tolist() == [0, 0, 0, 1, 1, 1]
    assert batches.batch_of(history_of([0, 1, 2, 0, 1])) is None


def test_the_loadings_along_which_batches_differ_come_clearest_first(rng):
    levels = rng.normal(size=(6, 3)) * [0, 1, 4]
    levels -= levels.mean(axis=0)
    history = history_of(np.tile(np.arange(10), 6))
    rows = observing(rng.normal(np.repeat(levels, 10, axis=0), 0.1), 4.0)
    found = batches.find_batches(history, rows)
    assert found.picks == [2, 1]
    close(found.levels @ found.mixes, levels, atol=0.1)
    close(batches.without(found, rows).score.std(axis=0) / 4, 0.1, rtol=0.25)


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_batches_are_called_at_a_chance_of_one_in_a_thousand_over_all_loadings(factor):
    noise = np.outer([1, -1, 1, -1], np.resize([1.0, -1.0], 6))  # its mean square is 24 / 15
    level = np.sqrt(factor * stats.f(3, 15).isf(1e-3 / 2) * 24 / 15 * 3 / 24)
    values = np.c_[(noise + level * np.c_[[1, 1, -1, -1]]).ravel(), noise.ravel()]
    found = batches.find_batches(history_of(np.tile(np.arange(6), 4)), observing(values))
    assert (found is not None) == (factor > 1)


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_hysteresis_of_few_sweeps_is_called_at_four_of_students_sigmas(factor):
    """Four sweeps over seven points. Only the inner five are met from both sides."""
    point = np.r_[1:7, 5:-1:-1, 1:7, 5:-1:-1]
    side, noise = np.tile(np.repeat([1, -1], 6), 2), np.repeat([0.1, -0.1], 12)
    dof = 20 - 5 - 1
    half = factor * 4 * np.sqrt(0.1**2 / dof) * (1 + 4 / dof)
    rows = observing(3 * point + half * side + noise, 9.0)
    found = hysteresis.find_hysteresis(history_of(point), rows, GRID)
    assert (found is not None) == (factor > 1)
    if found:
        close([found.displacement, found.size, found.sweeps], [half, 2 * half * 3, 4])
        assert "or a drift" in found.in_words(jbpe.Readings([0, 1], [0, 1]).quantities)


def test_the_error_of_hysteresis_is_the_rows_or_the_sweeps_own_scatter():
    sweep = np.repeat(np.arange(4), 2)
    side, noise = (-1.0) ** sweep, np.resize([0.2, -0.2], 8)
    found = hysteresis._alternation(sweep, side, 3 * (0.5 * side + noise), np.full(8, 3.0), 5)
    close(found, [0.5, np.sqrt(8 * 0.04 / 5 / 8) * (1 + 4 / 5)])
    side, levels = (-1.0) ** np.arange(7), np.array([0, 0, 0, 4.0, 0, 0, 0])
    half, error = hysteresis._alternation(np.arange(7), side, levels, np.ones(7), 10**4)
    each = np.array([0, -1, -2, -1, 0])  # each sweep against the mean of the two beside it, halved
    close([half, error], [each.mean(), np.sqrt(3 * each.var() / 5) * (1 + 4 / 5)])


def test_every_loading_of_counts_keeps_their_sum_and_does_what_its_name_says():
    p = np.array([0.1 + 0.1 * GRID.points, 0.7 - 0.2 * GRID.points, 0.2 + 0.1 * GRID.points]).T
    offer = loadings.on_offer(
        CountMoments(GRID, p, np.zeros((1, 21))), None, ["a", "b", "c"], ["B"]
    )
    here, slopes = p[0, 3], np.array([[0.1, -0.2, 0.1]])
    moves = dict(zip(offer.names, offer.loadings.move(here, slopes, 0, np.zeros(8))[1]))
    usual = np.array([0.3, 0.3, 0.4])
    close(moves["the level of outcome b"], [0, 1, 0] - usual)
    close(moves["the loss into outcome c"], [0, 0, 1] - here)
    close(moves["the contrast"], here - usual)
    close(moves["the zero of B"], slopes[0])
    close(np.sum([*moves.values()], axis=1), 0, atol=1e-12)
    qubit = loadings._of_counts("ud", np.array([[0.3, 0.7], [0.0, 1.0]]))
    assert list(qubit) == ["the level of outcome d", "the loss into outcome d"]


@pytest.mark.parametrize(
    ("outcomes", "are_atoms"),
    [([-1, 0, 1], True), ([0, 1], False), ([2, 1, 0], False), ([0, 1, 3], False), ("abc", False)],
)
def test_outcomes_that_rise_in_even_steps_count_atoms(outcomes, are_atoms):
    assert loadings._count_atoms(list(outcomes)) == are_atoms


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_loadings_of_readings_are_offsets_and_a_gain_of_their_parts(rng, size):
    features = linear(Expansion(), rng.normal(size=size), rng.normal(size=(size, 2)))
    density = Student(features, *np.ones((2, 2, 21)), np.ones((1, 1, 21)), 9.0, (0, 1), 8.0)
    readout = Readout(Form((size,)), np.zeros(size), np.ones(size), (density,))
    offer, reading = loadings.on_offer(moments(), readout, (), ["B"]), rng.normal(size=(1, size))
    (z,), still = features(reading), np.zeros(len(offer.names))
    moves = dict(zip(offer.names, offer.loadings.move(z, np.zeros((1, 2)), 0, still)[1]))
    close(moves["the offset"], features(reading + 1)[0] - z)
    close(moves["the gain"], features(2 * reading)[0] - z)
    assert len(moves) == (4 if size == 1 else 6)
    if size == 2:
        close(moves["the offset of part 2"], features(reading + np.array([0, 1]))[0] - z)
    if size == 4:
        close(moves["the offset of feature 2"], [0, 1])


def test_independent_displacements_are_joined_side_by_side():
    first = loadings.shifts(np.array([0.0, 0.3]), (1, 2))
    assert first.loadings.shift.tolist() == [[0, 1]] and not first.loadings.gain.any()
    second = replace(loadings.shifts(np.ones(2), (1, 2)), covariance=np.array([[2.0, 1], [1, 5]]))
    close(loadings.joined(first, second).covariance, [[0.3, 0, 0], [0, 2, 1], [0, 1, 5]])


def test_a_loading_that_the_chosen_ones_all_but_repeat_is_dropped():
    slopes = np.array([[5, 5, 5.0], [0, 0.15, 0.17]])  # 0.09% and 0.12% of their squares are new
    mixes = loadings.orthonormal(slopes.T @ slopes, np.eye(1, 3))
    close(mixes @ slopes.T, [[0, 0], [0, 0], [0, 1]], atol=1e-9)


def test_one_sweep_has_no_slow_terms_and_its_visits_may_scatter_by_any_size():
    basis = basis_for(np.arange(301.0), FRAME)
    prior = spectra.SpectrumPrior(basis, rows=300, shapes=4, one_sweep=True)
    (sizes,) = prior.sizes(np.ones((1, 6))).T
    close(sizes[:TIMED].sum(), 2 * spectra.LOUDEST)
    times = np.log(basis.correlation_times)
    close(np.average(times, weights=sizes[:RELAXING]), np.log(300 / (3 * 4)))
    steady = prior.sizes(prior.steady())
    assert not steady[:VISIT].any() and steady[VISIT, [0, -1]] == pytest.approx([0, 1e6])
    assert not replace(prior, one_sweep=False).steady().any()


def test_resampling_is_systematic_and_metropolis_steps_keep_a_tempered_density(rng):
    assert spectra.resample(np.array([0.1, 0.55, 0.0, 0.35])).tolist() == [1, 1, 1, 3]
    particles = rng.random((4000, 6))
    particles[:, 0] = rng.beta(3, 1, 4000)

    def log_evidence(particles):
        return 4 * np.log(particles[:, 0])

    moved, log = spectra.move(log_evidence, particles, log_evidence(particles), 0.5, 12, rng)
    close(log, log_evidence(moved))
    assert stats.kstest(moved[:, 0], stats.beta(3, 1).cdf).pvalue > 0.01
    assert stats.kstest(moved[:, 1], "uniform").pvalue > 0.01
    assert abs(np.corrcoef(moved[:, 1], particles[:, 1])[0, 1]) < 0.3


def steady_offset(error):
    """An offset that is known exactly to be 0.3, under a white noise twice the tables'."""
    mean = np.zeros((STATES, 1))
    mean[TIMED] = 0.3
    state = (np.full((STATES, 1), 1e-30), mean, np.zeros((STATES, STATES, 1)), np.ones(1))
    basis = basis_for(np.arange(101.0), FRAME)
    return Drift(OFFSET, basis, *state, 2.0, 0.0, 1.0, ("a",), "rows"), moments(error)


@pytest.mark.parametrize(("along", "across"), [(0.9, 0.1), (0.1, 0.9)])
def test_references_are_tested_along_the_loadings_and_across_them(along, across):
    drift, moments = steady_offset(error=0.05)
    history = history_of(np.arange(3), weight=4.0)
    history = history._replace(values=history.points * [1, -2] + [0.3 + along, across])
    after, chance = references.follow_references(drift, moments, history)
    variance = 2 * 0.5**2 / 4
    squares = 3 * np.array([along**2 / 1.3, across**2 / (1.3 + 4 * 0.05)]) / variance
    close(chance, stats.chi2(3).sf(squares).min())
    close(references.displacement_at(after, history), 0.3)
    assert after.time == 2


@pytest.fixture
def wandering(rng):
    """A search in rows whose first feature has wandered."""
    history = history_of(np.arange(200) * 7 % 10)
    wander = 2 * np.sin(history.times / 15)
    values = rng.normal(history.points * [1, -2] + np.c_[wander, 0 * wander], 0.5)
    offered = Loadings(np.zeros((2, 1)), np.zeros(2), np.array([[[0.0, 1.0]], [[3.0, 0.0]]]))
    prior = spectra.SpectrumPrior(basis_for(history.times, FRAME), 200, 3, False)
    offer = loadings.Offer(("second", "first"), offered)
    return DriftSearch(history._replace(values=values), moments(), offer, prior, "s", rng), wander


def test_a_search_takes_the_wandering_loading_out_and_leaves_the_rows_their_noise(wandering):
    search, wander = wandering
    with float64():
        assert search.suspect() == 1 and not search.add(0) and search.add(1)
        assert search.suspect() is None
        corrected, drift = search.drift_corrected(), search.drift()
    history = search.history
    close(search.displacement[:, 0] * 0.5, wander, atol=0.9)  # in units of the noise
    left = corrected - history.points * [1, -2]
    close(left.mean(axis=0), [wander.mean(), 0], atol=0.1)
    close(left.std(axis=0), 0.5, atol=0.06)
    assert (drift.names, drift.time, drift.step) == (("first",), 199, 1)
    assert drift.white == pytest.approx(1.15, abs=0.2) and drift.weights.sum() == pytest.approx(1)
    close(drift.sizes[TIMED + 1 : TIMED + 3], 4 * search.wandering.var())
    assert drift.mean_sizes[0, :TREND].sum() > wander.var() / 0.25 / 3


@pytest.mark.unannotated
@pytest.mark.parametrize(
    ("levels", "noise", "clock", "is_explained"),
    [
        ([1, -1, 1, -1, 1, -1], 0.3, "s", True),
        ([1, -1, 1, -1, 1, -1], 0.9, "s", False),  # with times, batches must stand far out
        ([1, -1, 1, -1, 1, -1], 0.9, "rows", True),
        ([-5, -3, -1, 1, 3, 5], 0.3, "rows", False),
    ],
)
def test_batches_give_way_to_a_drift(rng, levels, noise, clock, is_explained):
    batch = np.repeat(np.arange(6), 10)
    found = batches.Batches(batch, np.eye(1), [0], 1.0 * np.c_[levels])
    rows = observing(rng.normal(np.take(levels, batch), noise))
    search = SimpleNamespace(at_rest=rows, history=history_of(np.arange(60) % 10), clock=clock)
    assert correction._explain_all(found, search) == is_explained


def test_durations_in_words():
    seconds = [0.0123, 299.0, 7100.0, 7300.0, 4e5]
    assert [words.duration(x, "numbers") for x in seconds] == [
        *["12 ms", "300 s", "120 min", "2 h", "4.6 days"]
    ]
    assert [words.duration(x, "rows") for x in (1.2, 2000.0)] == ["1 row", "2,000 rows"]


def test_a_second_loading_is_suspected_with_the_first_one_held(wandering):
    search, wander = wandering
    history = search.history
    second = 1.5 * np.cos(history.times / 9)
    search.history = history._replace(values=history.values + np.c_[0 * second, second])
    corrected = []
    with float64():
        assert find_drift(search, lambda values: corrected.append(values) or moments())
    assert sorted(search.picks) == [0, 1] and len(corrected) == 2
    left = corrected[1] - history.points * [1, -2]
    close(left.std(axis=0), 0.5, atol=0.08)
    close(left.mean(axis=0), [wander.mean(), second.mean()], atol=0.12)
    close(search.displacement, search.wandering)


@pytest.mark.parametrize(
    ("one_sweep", "clock", "step", "is_trusted", "least"),
    [
        (False, "s", 1, True, 0.7),
        (True, "s", 7, False, 1.0),
        (False, ROWS, 1, False, 0.7),
        (False, ROWS, 7, True, 0.7),
    ],
)
def test_curves_are_trusted_if_the_order_keeps_a_drift_out_of_them(
    wandering, monkeypatch, one_sweep, clock, step, is_trusted, least
):
    search, _ = wandering
    search.history = history_of(np.arange(200) * step % 20, search.history.values)
    search.prior, search.clock = replace(search.prior, one_sweep=one_sweep), clock
    for score, suspect in ((least - 0.01, None), (least + 0.01, 1)):

        def scores(*_, trust_curves, score=score):
            assert trust_curves == is_trusted
            return np.array([0.1, score])

        monkeypatch.setattr(screening, "correlation_scores", scores)
        assert search.suspect() == suspect


def test_only_a_choice_may_exchange_a_loading_and_the_other_features_set_the_noise(rng, wandering):
    search, _ = wandering
    loud = search.history.values + np.c_[np.zeros(200), rng.normal(0, 1, 200)]
    search.history = search.history._replace(values=loud)
    with float64():
        assert search.add(1)
        search.picks[0] = 0
        search.settle(0, choose=True)
        assert search.picks == [1]
        drift = search.drift()
    assert drift.white == pytest.approx((1.2 + 5) / 2, rel=0.15)


def in_order(data, stands_for=None):
    task = SimpleNamespace(data=data, history=rows_in_time.history_of_scan(data))
    return correction.is_in_order(
        SimpleNamespace(data=stands_for or data), SimpleNamespace(task=task)
    )


@pytest.mark.unannotated
def test_which_scans_are_in_the_order_taken(rng):
    theta, values = np.repeat(np.arange(5.0), 30), rng.normal(size=(5, 30))
    taken, ranked = jbpe.Readings(theta, values.ravel()), np.sort(values).ravel()
    assert in_order(taken) and not in_order(jbpe.Readings(theta, ranked))
    assert in_order(jbpe.Readings(theta, ranked, times=np.arange(150)))
    assert not in_order(jbpe.Readings(theta, values.ravel(), times=np.zeros(150)))
    assert not in_order(taken, stands_for=jbpe.CalibrationData([0, 1], [0, 1], [[1, 2], [2, 1]]))
    for rows in (15, 16):
        assert in_order(jbpe.Readings(np.arange(rows), rng.normal(size=rows))) == (rows == 16)


@pytest.mark.unannotated
@pytest.mark.parametrize(("repeats", "allows"), [(1, True), (3, True), (3, False)])
def test_visits_explain_slow_noise_if_they_have_repeats_and_the_fit_allows_for_them(
    rng, repeats, allows
):
    history = history_of(np.repeat(np.arange(60) % 7, repeats))
    rows = observing(rng.normal(np.repeat(rng.normal(size=60), repeats)))
    search = SimpleNamespace(history=history, at_rest=rows)
    found = correction._is_by_visit(SimpleNamespace(allows_for_visits=allows), search)
    assert found == (allows and repeats > 1)


@pytest.mark.parametrize("kind", ["hysteresis", "batches"])
def test_sweeps_that_differ_are_taken_out_and_become_what_each_run_draws(rng, kind):
    x = np.linspace(1, 3, 15)
    theta = np.concatenate([x, x[::-1]] * 4 if kind == "hysteresis" else [x] * 8)
    levels = np.array([1.0, -1] * 4 if kind == "hysteresis" else [1.0, -1, -1, 1, -1, 1, 1, -1])
    values = rng.normal(np.sin(3 * theta) + 0.1 * np.repeat(levels, 15), 0.01)
    calibration = jbpe.calibrate(jbpe.Readings(theta, values))
    assert calibration.drift is None and calibration.details.one_sweep is False
    assert bool(calibration.details.hysteresis) == (kind == "hysteresis")
    density, jitter = calibration.readout.densities[0], calibration.jitter
    unit = abs(density.features.weights[0].item())
    close(np.median(density.scale) / unit, 0.01, rtol=0.3)
    spread = abs(jitter.loadings.offset.item()) * jitter.covariance.item() ** 0.5 / unit
    of_new_batch = stats.t(7).ppf(0.975) / 1.96 * np.sqrt(9 / 7)
    close(spread, 0.1 * (1 if kind == "hysteresis" else of_new_batch), rtol=0.08)
    assert not jitter.mean.any()


def test_the_screens_keep_the_settings_of_a_point_apart(rng):
    point, setting = rng.integers(0, 7, 300), rng.integers(0, 3, 300)
    rows = observing(rng.normal(point * setting))
    both = history_of(point)._replace(setting=setting)
    as_points = history_of(10 * setting + point)
    close(*(screening.correlation_scores(h, rows, trust_curves=False) for h in (both, as_points)))
    in_turn = history_of(np.repeat([0, 1], 6))._replace(setting=np.tile(np.repeat([0, 1], 3), 2))
    assert screening.is_sorted_by_value(in_turn, np.tile([1.0, 2, 3], 4))


@pytest.mark.parametrize(("between", "within"), [(0, 0), (3, 0), (0, 1)])
@pytest.mark.parametrize("unit", [0.02, 50.0])
def test_memory_along_any_one_loading_counts_in_any_unit(rng, between, within, unit):
    point = np.repeat(np.arange(80) % 8, 10)
    values = np.repeat(rng.normal(np.outer(np.linspace(-1, 1, 80), [0, between])), 10, axis=0)
    values += np.outer(np.tile(np.linspace(-1, 1, 10), 80), [0.1, within])
    rows = observing(unit * rng.normal(values, 0.01))
    assert screening.is_white_but_for_visits(history_of(point), rows) == (not between + within)


def test_a_short_scrambled_scan_is_not_fitted_into_one_sweep():
    basis = basis_for(np.arange(9.0), FRAME)
    assert not screening.is_one_sweep(basis, history_of([4, 0, 7, 2, 8, 1, 5, 3, 6]))
    assert screening.is_one_sweep(basis, history_of([0, 1, 2]))
    assert not screening.is_one_sweep(basis, history_of([0, 2, 1]))
    assert len(screening.bursts(2**17)) == 2**16


def test_a_map_is_scrambled_only_if_each_parameter_is(rng):
    basis = basis_for(np.arange(9.0), Frame(np.zeros(2), np.ones(2), np.zeros(2, bool)))
    points = rng.random((99, 2))
    assert screening.is_scrambled(basis, history_of(np.arange(99))._replace(points=points))
    by_first = points[points[:, 0].argsort()]
    assert not screening.is_scrambled(basis, history_of(np.arange(99))._replace(points=by_first))
    assert basis.orders.max() > 2


@pytest.mark.parametrize(("residual", "counts"), [(5.9, True), (6.0, False)])
def test_a_glitch_among_quiet_rows_is_judged_by_the_tables_noise(residual, counts):
    """The usual residual is taken as 1σ, so the limit is 1 + 7 / √2."""
    history = history_of(np.arange(5))
    values = history.points * [1, -2] + np.c_[[0, 0, 0, 0, residual / 2], np.zeros(5)]
    rows = history._replace(values=values)
    found = rows_in_time.linearise(moments(), OFFSET, rows, np.zeros((5, 1)))
    assert found.information[-1].any() == counts


def test_a_bin_observes_only_the_directions_that_its_rows_tell():
    history = history_of([0, 0, 0, 1])._replace(times=np.array([0.0, 3, 6, 9]))
    basis, information = (
        basis_for(history.times, FRAME),
        np.tile(np.diag([1e-7, 1e-4, 9]), (4, 1, 1)),
    )
    rows = Linearised(np.zeros((4, 3)), information, np.zeros(4))
    binned = rows_in_time.observe(basis, history, rows, np.array([0, 3]), 0.0)
    assert binned.observed.tolist() == [False, True, True] * 2
    width = np.sqrt(12 * np.var([0, 3, 6])) / basis.correlation_times
    strongest = binned.observations.design[2].reshape(3, STATES)[2, : len(width)]
    close(strongest**2, 27 * rows_in_time._variance_of_mean(width))


def test_padding_adds_rows_that_observe_nothing_and_let_no_time_pass():
    rows = Observations(np.full((2, 3), 0.5), np.ones((2, 3)), np.ones(2))
    decays, design, values = rows_in_time.padded(rows, 5)
    assert decays[:, 0].tolist() == [0.5, 0.5, 1, 1, 1]
    assert design[:, 0].tolist() == values.tolist() == [1, 1, 0, 0, 0]


def test_the_clearest_hysteresis_is_named(rng):
    point, side = np.tile(np.r_[1:9, 7:-1:-1], 3), np.tile(np.repeat([1, -1], 8), 3)
    rows = observing(rng.normal(np.outer(side, [0.3, -0.9, 0.5]), 0.01))
    found = hysteresis.find_hysteresis(history_of(point), rows, GRID)
    assert (found.loading, found.sweeps, found.side.tolist()) == (1, 6, side.tolist())
    close(found.displacement, -0.9, atol=0.01)
    upwards = history_of(np.tile(np.arange(8), 6))
    assert hysteresis.find_hysteresis(upwards, rows, GRID) is None


def test_batches_that_leave_no_freedom_are_not_told_from_noise():
    history, batch = history_of([0, 1, 0, 2]), np.array([0, 0, 1, 1])
    assert batches._levels(history, batch, np.array([1.0, 2, 5, 7]), np.ones(4))[:2] == (1, 0)
    _, ratio, _ = batches._levels(history_of([0, 1, 0, 1]), batch, np.r_[0.0, 0, 3, 5], np.ones(4))
    close(ratio, 16)  # the square of a paired t


@pytest.mark.parametrize(("outcomes", "more"), [("abc", 0), ([3, 4, 5], 3)])
def test_each_name_on_offer_has_one_loading_and_atoms_may_flip(outcomes, more):
    p = np.array([0.1 + 0.1 * GRID.points, 0.7 - 0.2 * GRID.points, 0.2 + 0.1 * GRID.points]).T
    tables = CountMoments(GRID, p, np.zeros((1, 21)))
    names, offered = loadings.on_offer(tables, None, list(outcomes), ["B"])
    assert len(names) == 8 + more
    assert (offered.shift.shape, offered.offset.shape) == ((8 + more, 1), (8 + more, 1, 3))
    assert offered.shift[:, 0].tolist() == [name == "the zero of B" for name in names]
    never_seen = loadings._of_counts("abc", np.array([[0.3, 0.2, 0.5], [0.0, 0.4, 0.6]]))
    close(never_seen["the level of outcome a"][1], [[0.7, -0.2, -0.5], [0, 0, 0]])


@pytest.mark.parametrize(
    ("clock", "advice", "missing"),
    [
        (ROWS, "the scan and the shots", "its scan has"),
        ("numbers", "the shots", "these shots have"),
    ],
)
def test_a_drifts_notes_ask_for_the_times_that_are_missing(clock, advice, missing):
    drift = replace(steady_offset(0.0)[0], clock=clock)
    assert f"give {advice} times" in words.note(drift)
    assert f"{missing} no times" in words.assumption(drift)


@pytest.mark.unannotated
@pytest.mark.parametrize(("log_odds", "is_explained"), [(-1.9, True), (-2.1, False)])
def test_batches_stand_unless_a_walk_is_clearly_likelier(rng, monkeypatch, log_odds, is_explained):
    monkeypatch.setattr(batches.Batches, "log_odds_against_walk", log_odds)
    batch, levels = np.repeat(np.arange(6), 10), np.resize([1.0, -1], 6)
    found = batches.Batches(batch, np.eye(1, 2), [0], np.c_[levels])
    rows = observing(rng.normal(np.outer(levels[batch], [1, 0]), 0.3))
    search = SimpleNamespace(at_rest=rows, history=history_of(np.arange(60) % 10), clock="s")
    assert correction._explain_all(found, search) == is_explained


def test_a_rows_displacement_is_what_a_dense_fit_of_the_other_rows_predicts(wandering, rng):
    search, wander = wandering
    values, basis = rng.normal(wander, 0.5), search.prior.basis
    search.particles = [np.array([[0.6, 0, 0, 0, 0, 0.9], [0.7, 0.5, 0, 0, 0, 0.5]])]
    search.displacement, search.wandering = np.zeros((2, 200, 1))
    with float64():
        search._smooth(0, observing(values, 4.0))
    sizes, times = search.prior.sizes(search.particles[0]).mean(axis=1), search.history.times
    relaxing = np.exp(-abs(times[:, None] - times)[..., None] / basis.correlation_times)
    shapes = basis.shapes(search.history.points)
    slow = relaxing @ sizes[:TREND] + np.eye(200) / 4
    precision = np.linalg.inv(slow + shapes * sizes[TIMED:] @ shapes.T)
    predicted = values - precision @ values / np.diag(precision)
    close(search.displacement[:, 0], predicted, atol=1e-3)
    wandered = predicted - shapes * sizes[TIMED:] @ shapes.T @ precision @ values
    close(search.wandering[:, 0], wandered - wandered.mean(), atol=1e-3)


def test_the_evidence_for_a_drift_counts_from_the_best_steady_sensor(wandering, rng):
    search, _ = wandering
    search.prior = replace(search.prior, one_sweep=True)
    with float64():
        of = search._evidence(observing(rng.normal(size=200)))
        log = of(search.prior.steady()).log
    assert log.max() == 0 > log.min()


def test_each_further_loading_is_seen_alone_in_blocks_of_any_size(wandering, monkeypatch):
    search, _ = wandering
    search.picks, search.mixes = [1], np.array([[0.0, 1]])
    search.displacement = np.full((200, 1), 0.1)
    mixes = np.array([[1.0, 0], [0, 2], [1, 1]])
    residual = search.history.values - search.history.points * [1, -2] - [0.3, 0]
    expected = 4 * residual @ np.array([[0, 1], [6, 0], [3, 1]]).T
    for values in (1, 10**6):
        monkeypatch.setattr("jbpe.calibration.drift.learning.VALUES_AT_ONCE", values)
        close(np.hstack([rows.score for rows in search._alone(mixes, None)]), expected)


def test_a_drifts_spectra_are_in_units_of_the_white_noise_that_its_noisiest_loading_found(
    wandering, monkeypatch
):
    search, wander = wandering
    particles = np.tile([0.6, 0, 0, 0, 0.5, 0.9], (64, 1))
    search.picks, search.mixes, search.particles = [0, 1], np.eye(2), [particles] * 2
    search.evidence = [spectra.Evidence(np.zeros(64), np.full(64, white)) for white in (2.0, 3.0)]
    search.displacement = search.wandering = np.c_[0.1 * wander, wander]
    search.history = search.history._replace(times=np.arange(200) // 4 + 7.0)
    monkeypatch.setattr(DriftSearch, "settle", lambda *_, choose: None)
    monkeypatch.setattr(
        "jbpe.calibration.drift.learning.advanced", lambda drift, *_, learn: [drift]
    )
    with float64():
        drift = search.drift()
    sizes, own = drift.sizes.reshape(2, STATES, -1)[..., 0], search.prior.sizes(particles)[:, 0]
    close(sizes[:, : TIMED + 1], np.outer([2, 3], own[: TIMED + 1]))
    close(sizes[:, TIMED + 1], 4 * wander.var() * np.array([0.01, 1]))
    close([drift.white, drift.time, drift.step, drift.weights.sum()], [3, 7, 199 / 200, 1])


def test_settling_takes_the_likeliest_rival_and_resamples_by_half_a_standard_deviation(
    wandering, monkeypatch
):
    search, _ = wandering
    particles, log = np.linspace(0, 1, 64)[:, None] + np.zeros(6), np.linspace(0, 30, 64)
    search.picks, search.mixes, search.particles = [0], np.eye(1, 2), [particles]
    search.evidence, search.displacement = [None], np.zeros((200, 1))
    levels, moves = iter([-5.0, 0.0]), []

    def evidence(*_):
        level = next(levels)
        return lambda each: spectra.Evidence(level + 30 * each[:, 0], np.ones(64))

    monkeypatch.setattr(DriftSearch, "_evidence", evidence)
    monkeypatch.setattr(DriftSearch, "_smooth", lambda *_: None)
    monkeypatch.setattr(spectra, "move", lambda _, *given: moves.append(given) or given)
    search.settle(0, choose=True)
    weights = np.exp(log / log.std() / 2)
    close(search.particles[0], particles[spectra.resample(weights / weights.sum())])
    assert search.picks == [1] and moves[0][2] == 1


@pytest.mark.unannotated
def test_rows_that_are_sorted_by_their_first_part_alone_have_no_order(rng):
    theta = np.repeat(np.arange(5.0), 30)
    first = np.tile(np.arange(30.0), 5)
    assert not in_order(jbpe.Readings(theta, np.c_[first, -1.5 * first]))
    assert not in_order(jbpe.Readings(theta, np.c_[first, rng.random(150) * 1.5]))
    assert in_order(jbpe.Readings(theta, np.c_[first, rng.random(150) * 5]))


@pytest.mark.unannotated
@pytest.mark.parametrize(
    ("kind", "ordered", "drift", "feels", "one_sweep"),
    [
        ("table", False, True, True, True),
        ("readings", False, True, True, None),
        ("visits", False, True, True, None),
        ("readings", True, False, True, True),
        ("readings", True, True, False, True),
    ],
)
def test_what_is_said_of_a_scan_that_is_not_searched_for_drift(
    smooth, monkeypatch, kind, ordered, drift, feels, one_sweep
):
    theta = [0, 1, 0] if kind == "visits" else [0, 1, 2]
    data = jbpe.CalibrationData(theta, [0, 1], np.ones((3, 2)))
    data = jbpe.Readings(theta, theta) if kind == "readings" else data
    monkeypatch.setattr(correction, "is_in_order", lambda *_: ordered)
    task = SimpleNamespace(data=data, frame=FRAME, options=SimpleNamespace(drift=drift))
    fit = SimpleNamespace(calibration=smooth, history=history_of(np.arange(30)))
    fit.feels_drift = lambda one_sweep: feels
    assert correction.with_slow_noise(task, fit)[1].details.one_sweep is one_sweep


def test_the_first_visit_takes_the_side_of_the_second(rng):
    point = np.tile(np.r_[7:-1:-1, 1:9], 3)
    side = np.tile(np.repeat([-1, 1], 8), 3)
    rows = observing(rng.normal(0.5 * side, 0.01))
    assert hysteresis.find_hysteresis(history_of(point), rows, GRID).side.tolist() == side.tolist()
