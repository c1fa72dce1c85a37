"""From shots to what a posterior reads of them: means, stretches, times and goodness of fit."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import identity_features
from scipy import special, stats

import jbpe
from jbpe.calibration.details import FitSummary, ScanExposure
from jbpe.calibration.drift.learning import basis_for
from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.table import Calibration, Uncertainty
from jbpe.data.readings import Form
from jbpe.data.times import ROWS, Times
from jbpe.grid import Frame, Grid
from jbpe.inference import (
    batching,
    blurring,
    conditions,
    diagnostics,
    diffusion,
    drifting,
    estimation,
    fit_of_counts,
    fit_of_readings,
    likelihood,
    moments,
    record,
    routing,
    run_means,
    series,
    sparse_posterior,
    splitting,
    stamps,
    statistics,
    steps,
    stretches,
    summaries,
    thinning,
)
from jbpe.inference.known import Known, axis_of, known_from
from jbpe.inference.runs import runs_of
from jbpe.inference.shots import Shots, When
from jbpe.inference.splitting import SplitRuns, filled_in
from jbpe.inference.statistics import RunStatistics
from jbpe.model.drift import STATES, TIMED, VISIT, Change, Drift, Loadings
from jbpe.model.factors import Factors
from jbpe.model.likelihoods import Student
from jbpe.precision import float64

SLOPES, SIGMA, K, C = np.array([2.0, -1.0]), np.array([0.2, 0.4]), 0.8, 0.01
FISHER = ((SLOPES / SIGMA) ** 2).sum()
close = np.testing.assert_allclose


def sensor(cells=401, **fields):
    """Two features that follow θ in straight lines, with Gaussian noise and stated errors of 1."""
    grid, ones = Grid((np.linspace(1, 3, cells),), (0.0,)), np.ones((1, cells))
    features = identity_features(2)
    tables = ((grid.points * SLOPES).T, SIGMA[:, None] * ones, ones[None])
    density = Student(features, *tables, 1e9, (-1.0, 1.0), 8.0, ones[0])
    readout = Readout(Form((2,)), np.full(2, -50.0), np.full(2, 50.0), (density,))
    none = np.zeros((1, 0, cells))
    uncertainty = Uncertainty(C * ones, none, ones < 0, K * ones)
    arrays = (grid.volume, none, ones[0] > 0, np.zeros((1, 0), bool))
    return Calibration(
        "smooth", grid, *arrays, (), uncertainty=uncertainty, readout=readout, **fields
    )


def shots_of(parts, run=0, **columns):
    run = run + np.zeros(len(parts), int)
    return Shots(np.array(parts, float), run, 0 * run, np.ones(len(parts)))._replace(**columns)


def drifting_sensor(shift, offset, level, variance):
    """Its one displacement is known to be `level`, but each visit draws a variance anew."""
    sizes, mean = np.full((STATES, 1), 1e-30), np.zeros((STATES, 1))
    sizes[VISIT], mean[TIMED] = variance, level
    loadings = Loadings(np.full((1, 1), shift), np.zeros(1), np.array([[offset]], float))
    basis = basis_for(np.arange(101.0), Frame(np.ones(1), np.full(1, 2.0), np.zeros(1, bool)))
    state = (sizes, mean, 1e-14 * np.eye(STATES)[..., None], np.ones(1))
    return sensor(drift=Drift(loadings, basis, *state, 1.5, 100.0, 2.0, ("a",), "numbers"))


@pytest.mark.parametrize(("shift", "offset"), [(1.0, [0, 0]), (0.0, SLOPES)])
def test_a_drift_along_the_curve_adds_its_variance_to_that_of_theta(shift, offset):
    calibration = drifting_sensor(shift, offset, level=0.1, variance=0.004)
    found = jbpe.estimate(calibration, readings=np.tile(2.1 * SLOPES, (4, 1)), times=200.0)
    parts = np.array([1.5 * K / 4 / FISHER, C / FISHER, 0.004])
    close([found.mean, found.variance], [2, parts.sum()], rtol=1e-5)
    close([found.calibration_share, found.drift_share], parts[1:] / parts.sum(), rtol=1e-5)
    one_shot, leverage = drifting.at_rest(calibration, np.array([200]))
    close([one_shot.item(), leverage.item()], [1.5 * K / FISHER, 1])
    close(drifting.steady_error(calibration), (0.1**2 + 0.004) * FISHER / K)


def test_a_shift_may_have_carried_theta_beyond_the_range():
    calibration = drifting_sensor(1.0, [0, 0], level=0.0, variance=0.01)
    found = jbpe.estimate(calibration, readings=np.tile(3.1 * SLOPES, (4, 1)), times=200.0)
    width = np.sqrt((1.5 * K / 4 + C) / FISHER + 0.01)
    density = stats.norm.pdf(found.theta, 3.1, width)
    close(found.probability, density / density.sum(), atol=1e-7)


def test_shots_without_times_come_at_the_scans_pace_and_a_tally_at_once():
    calibration = drifting_sensor(1.0, [0, 0], level=0.0, variance=0.01)
    shots = shots_of([2 * SLOPES] * 5, np.array([0, 0, 0, 1, 1]))
    close(run_means.of_readings(calibration, shots, 2)[0].runs.run_times.time, [202, 201])
    tally = shots._replace(repeats=np.full(5, 2.0))
    close(run_means.of_readings(calibration, tally, 2)[0].runs.run_times.time, 200)


def test_the_times_of_runs_are_means_over_their_shots_and_pairs(rng):
    drift = drifting_sensor(1.0, [0, 0], 0.0, 0.01).drift
    times, run, weight = rng.uniform(90, 130, 7), np.array([1, 0, 1, 1, 0, 0, 1]), rng.random(7)
    weight[2] = 0
    found = run_means.run_times_of(drift, times, run, weight, 2)
    share = weight * (run == 1) / weight[run == 1].sum()
    taus = drift.basis.correlation_times[:, None, None]
    close(found.pairs[1], np.exp(-abs(times[:, None] - times) / taus) @ share @ share)
    close(found.memory[1], np.exp(-abs(times - 100) / taus[:, 0]) @ share)
    close(found.time[1], share @ times)


def test_a_runs_mean_weighs_readings_by_their_errors_and_leaves_out_the_strange():
    parts = np.array([[4, -2], [4.3, -2], [4, 99], [4.1, -2], [4, 1.3], [4.2, -2.1]])
    errors = np.array([1, 0.5, 1, 1, 1, 2])
    means, is_used = run_means.of_readings(sensor(), shots_of(parts, errors=errors), 1)
    assert is_used.tolist() == [True, True, False, True, False, True]  # 7 σ is 2.8
    close(means.runs.values[0, 0], np.average(parts[is_used], 0, errors[is_used] ** -2))
    close(means.runs.shots, 6.25)


@pytest.mark.parametrize(("far", "is_kept"), [(13.9, True), (14.1, False)])
def test_a_glitch_lies_seven_median_deviations_from_its_runs_median(far, is_kept):
    z = np.c_[[50, 0, 1, -1, -2, 2, -3, far]]
    kept = run_means.without_glitches(z, np.r_[0, [1] * 7], np.array([0.1]))
    assert kept.tolist() == [True] * 7 + [is_kept]


def test_gaussian_means_are_tested_by_chi_squared():
    means, _ = run_means.of_readings(sensor(), shots_of([2 * SLOPES + SIGMA * [1, 2]] * 3), 1)
    gaussian = replace(means, moments=replace(means.moments, nu=np.inf))
    close(gaussian.p_value(np.array([[2.0]])), stats.chi2(2).sf(5 / (K / 3 + C)))


def test_some_runs_keep_their_rows_and_are_numbered_anew():
    shots = shots_of(np.c_[0:6], np.array([0, 1, 1, 3, 3, 3]))
    some = shots.of_runs(np.array([3, 2, 0]))
    assert (some.parts[:, 0].tolist(), some.run.tolist()) == ([3, 4, 5, 0], [0, 0, 0, 2])
    when = When(np.arange(6.0), shots.run, np.ones(6)).of_runs(np.array([1, 3]))
    assert (when.times.tolist(), when.run.tolist()) == ([1, 2, 3, 4, 5], [0, 0, 1, 1, 1])


def test_stretches_share_the_calibrations_error_within_a_degree_of_freedom():
    calibration = sensor().detailing(fits=[FitSummary(4.0)])  # it errs alike over 0.5 of θ
    offset = np.c_[[0.0, 0.2, 0.2, 0.2, 0.6, 0.0]]
    shots = shots_of(4 + np.arange(12).reshape(6, 2) / 100, np.r_[[0] * 5, 1], offset=offset)
    runs = SplitRuns(calibration, shots, 2)
    found = runs.means()[0].stretches
    assert runs.is_split.tolist() == [True, False]
    close(found.shots[..., 0], [[1, 3, 1], [1, 0, 0]])
    close(found.offset[0, :, 0], [0, 0.2, 0.6])
    close(found.sharing[..., 0], [[4, 4 / 3, 1], [1, 0, 0]])
    close(found.values[0, 1, 0], [4.04, 4.05])


def test_a_lost_part_is_filled_in_with_an_error_of_its_own_and_one_that_readings_share():
    factors = Factors(np.array([4.0, -2]), np.array([[1.0], [0.5]]), np.array([0.25, 0.09]))
    calibration = sensor()
    calibration = replace(calibration, readout=replace(calibration.readout, factors=(factors,)))
    is_lost = np.array([[False, True]] * 3 + [[False, False]])
    shots = filled_in(calibration, shots_of([[5, 0]] * 3 + [[5, -1.7]], is_lost=is_lost))
    close(shots.parts[:, 1], [-2 + 0.5 / 1.25] * 3 + [-1.7])
    root = SplitRuns(calibration, shots, 1).means()[0].stretches.lost_root[0, :, 0, 0]
    close(root**2, [[0, 0], [0, 0.09 / 3 + 0.25 * 0.25 / 1.25]], atol=1e-12)


@pytest.mark.parametrize("error", [None, 0.5])
def test_the_fit_of_readings_is_that_of_their_chi_squared_with_the_curves_error(error):
    white = np.tile([1.5, -1.0], (12, 1)) * (error or 1)
    errors = None if error is None else np.full(12, error)
    shots = shots_of(2 * SLOPES + SIGMA * white, errors=errors)
    chance, beyond = fit_of_readings.p_values_of_readings(sensor(), shots, np.array([200]))
    worth = 1 if error is None else 1 / (error**2 + C)
    shared = C * worth
    shortfall = 12 * (
        (white[0] ** 2).sum() * worth / 2 - 1 - shared
    )  # a Gaussian reading's loss is 1 ± 1
    variance = 12 * (1 + 12 * shared)
    close(
        stats.norm.isf(chance), stats.norm.isf(stats.gamma(variance).sf(variance + shortfall)), 0.01
    )
    assert not beyond


@pytest.mark.parametrize(
    ("sigmas", "error", "is_beyond"),
    [
        ([4.1, 4.1, 0], 1.0, True),
        ([4.1, 3.9, 0], 1.0, False),
        ([7.9] * 3, 2.0, False),
        ([8.1] * 3, 2.0, True),
    ],
)
def test_a_run_is_beyond_the_scan_if_most_readings_are_four_sigma_past_it(sigmas, error, is_beyond):
    for end, side in ((6, 1), (2, -1)):
        parts = np.c_[end + side * 0.2 * np.array(sigmas), np.full(3, -2)]
        shots = shots_of(parts, errors=np.full(3, error))
        assert (
            fit_of_readings.p_values_of_readings(sensor(), shots, np.array([0])).beyond == is_beyond
        )


def test_an_outcomes_error_discounts_its_deviance():
    exact = jbpe.from_likelihood([0, 1], list("abcd"), [[0.1, 0.2, 0.3, 0.4]] * 2)
    by_outcome = np.tile(np.c_[[1e-5, 0, 3e-5, 0]], (1, 1, 2))
    uncertain = replace(
        exact, uncertainty=Uncertainty(by_outcome[:, 0], by_outcome, by_outcome[:, 0] < 0)
    )
    counts, expected = np.array([10_150, 19_900, 30_250, 39_700]), 1e4 * np.arange(1, 5)
    found = fit_of_counts._of_counts(uncertain, counts[None, None], np.zeros(1, int))
    pearson = ((counts - expected) ** 2 / expected) @ [1 / 2, 1, 1 / 4, 1]
    close(np.ravel(found), [pearson, 3, 2 * 4 - 1], rtol=0.02)


def test_runs_are_drawn_from_the_shots_at_which_they_are_narrower_than_the_grid():
    variance = (routing.NARROW * 0.05) ** 2
    found = routing.fewest_for_draws(sensor(41), None, None)
    assert 1 < found / (K / (variance * FISHER - C)) < 1.32  # one step of those tried
    assert routing.fewest_for_draws(sensor(401), None, None) == np.inf  # the error alone is wider
    assert routing.fewest_for_draws(sensor(41), np.ones(41), None) == np.inf


def test_thinning_takes_a_cell_for_each_width_of_the_longest_run():
    calibration = sensor(4001)
    shots = shots_of(np.ones((5, 2)), np.array([0, 1, 1, 1, 1]), repeats=np.full(5, 4.0))
    statistics = RunStatistics(calibration.readout, shots, 2, 4001)
    assert thinning._stride(calibration, statistics) == int((16 * FISHER) ** -0.5 / 0.0005)
    short = RunStatistics(calibration.readout, shots_of(np.ones((1, 2))), 1, 4001)
    assert thinning._stride(calibration, short) == 4001 // thinning.FEWEST_CELLS
    stated = RunStatistics(calibration.readout, shots._replace(errors=np.ones(5)), 2, 4001)
    assert thinning._stride(calibration, stated) == 1


@pytest.mark.parametrize(("shared", "advice"), [(0.11, "several sweeps"), (0.09, "more closely")])
def test_closer_points_are_no_remedy_for_noise_that_readings_share(shared, advice):
    assert advice in diagnostics.remedy(sensor().detailing(fits=[FitSummary(3.0, (0.0, shared))]))


def test_priors_multiply_and_a_gaussian_goes_the_short_way_round():
    grid = Grid((np.arange(10.0), np.arange(3.0)), (10.0, 0.0))
    known = Known(gaussians={0: (9.0, 2.0)}, densities={1: np.exp}, joint=lambda x: 1 + x[:, 0])
    close(
        known.log_prior(grid, np.array([[1.0, 2], [8, 0]])),
        np.log([2, 9]) + np.array([1.5, -0.125]),
    )


@pytest.mark.parametrize("period", [0.0, 1.0])
def test_diffusion_on_an_uneven_axis_reflects_or_wraps(period):
    x = np.arange(200) / 200
    grid = Grid((x + 0.05 * np.sin(2 * np.pi * x),), (period,))
    with float64():
        mass, sigma = (jnp.asarray(each) for each in (np.eye(200)[3], [0.05]))
        found = np.asarray(diffusion.blur(mass, diffusion.axes_of(grid), sigma))
    (axis,), (edges,) = grid.axes, grid.edges
    image = axis[3] + 1 if period else 2 * edges[0] - axis[3]
    expected = stats.norm.pdf(axis[:, None], [axis[3], image], 0.05).sum(axis=1) * grid.widths[0]
    close(found, expected, atol=0.03 * expected.max())


def test_a_runs_stretches_multiply_whatever_the_blocks(monkeypatch):
    offset, run = np.c_[[0.0, 0.0, 0.6, -0.7, 0.0, 0.9]], np.array([0, 0, 0, 0, 1, 1])
    shots = shots_of(np.outer(2 + offset, SLOPES) + 0.05, run, offset=offset)
    means = SplitRuns(sensor().detailing(fits=[FitSummary(40.0)]), shots, 2).means()[0]
    theta = np.array([1.9, 2.0, 2.05])
    expected = np.zeros((2, 3))
    for index, m in ((0, 2), (0, 1), (0, 1), (1, 1), (1, 1)):
        miss = np.outer(2 - theta, SLOPES) + 0.05
        expected[index] += stats.norm.logpdf(miss, 0, SIGMA * np.sqrt(K / m + C)).sum(axis=1)
    for values in (2**20, 1):
        monkeypatch.setattr(stretches, "VALUES_AT_ONCE", values)
        for points in (theta[None, :, None], np.tile(theta[:, None], (2, 1, 1))):
            found = means.log_likelihood(points, means.forecast(points))
            close(np.diff(found), np.diff(expected), rtol=1e-5)


def test_a_belief_keeps_its_latest_readings_and_the_sums_of_the_rest(rng, monkeypatch):
    monkeypatch.setattr(record, "RECENT", 3)
    kept = record.empty_record(sensor())
    assert type(kept.goodness_of_fit()).__name__ == "Untested" and kept.effective_shots == 0
    readings, errors = rng.normal(2 * SLOPES, SIGMA, (11, 2)), rng.uniform(0.8, 1.5, 11)
    for reading, error in zip(readings, errors):
        kept, _ = kept.after(reading, 0, error, None, None)
    means, unseen = kept.means()
    assert len(kept.recent) == 5 and unseen == 0
    close(means.runs.values[0, 0], np.average(readings, axis=0, weights=errors**-2))
    close([means.runs.shots.item(), kept.effective_shots], (errors**-2).sum())
    assert type(kept.goodness_of_fit()).__name__ == "OfReadings"


def test_a_run_is_warned_of_if_any_shot_comes_before_the_scans_end():
    calibration, run = drifting_sensor(1.0, [0, 0], 0.0, 0.01), np.tile(2 * SLOPES, (2, 1))
    for first, is_early in ((99.0, True), (101.0, False)):
        found = jbpe.estimate(calibration, readings=run, times=[first, 150.0])
        assert (routing.BEFORE_END in found.warnings) == is_early


@pytest.mark.parametrize("shape", [(), (2,), (2, 1), (3,), (2, 3)])
def test_times_are_spread_over_runs_and_shots(shape):
    values = np.arange(1.0, 1 + np.prod(shape, dtype=int)).reshape(shape)
    expected = np.broadcast_to(values[:, None] if shape == (2,) else values, (2, 3))
    close(stamps.by_shot(Times(values, ROWS), (2,), 3).values, expected.ravel())
    if shape in ((), (2,)):
        close(stamps.by_run(Times(values, ROWS), (2,)).values, expected[:, 0])
    else:
        with pytest.raises(jbpe.InputError, match="one for each run"):
            stamps.by_run(Times(values, ROWS), (2,))


def test_each_setting_tests_its_own_readings_and_shares_the_false_alarms():
    one = sensor()
    (density,) = one.readout.densities
    readout = replace(one.readout, densities=(density, replace(density, mean=density.mean + 5)))
    both = replace(
        one, readout=readout, uncertainty=jax.tree.map(lambda x: np.r_[x, x], one.uncertainty)
    )
    white = np.tile([1.5, -1.0], (12, 1))
    shots = shots_of(2 * SLOPES + SIGMA * white)
    mixed = shots._replace(
        parts=shots.parts + 5 * (np.arange(12) % 2)[:, None], setting=np.arange(12) % 2
    )
    alone, shared = (
        fit_of_readings.p_values_of_readings(*each, np.array([200]))
        for each in ((one, shots), (both, mixed))
    )
    close(stats.norm.isf(shared.p_value), stats.norm.isf(alone.p_value), rtol=0.05)
    assert shared.p_value < alone.p_value and not shared.beyond  # two errors average out


def test_the_precision_in_cells_saturates_at_the_calibrations_error():
    found = routing._precision_in_cells(sensor())
    m = routing.SHOTS_TRIED[:, None]
    close(found, np.broadcast_to(m * FISHER / (K + m * C) * (2 / 401) ** 2, found.shape), 0.01)


def test_a_prior_by_name_is_a_density_on_the_grid():
    calibration = sensor()
    found = batching.log_prior(calibration, {"θ": (2.2, 0.1)})
    close(found, -((calibration.theta - 2.2) ** 2) / 0.02, atol=1e-9)


@pytest.mark.parametrize("runs", [0, 5, 70])
def test_blocks_of_runs_are_powers_of_two_and_join_in_order(coin, monkeypatch, runs):
    monkeypatch.setattr(batching, "CPU_BLOCK", 7 * 2001)
    sizes = []

    def reduction(tables, counts, more):
        sizes.append(len(counts))
        return counts[:, 0] * more[:, None]

    counts, more = np.arange(2 * runs).reshape(runs, 1, 2), np.arange(runs)
    found = batching.in_blocks(reduction, batching.host_tables(coin), counts, more)
    close(found, counts[:, 0] * more[:, None])
    assert sizes == {0: [1], 5: [4, 1], 70: [4]}[runs]  # many runs are traced once


@pytest.fixture
def two_coins():
    axes = np.linspace(0, 1, 21) ** 1.5, np.linspace(0, 1, 31)
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    return jbpe.from_likelihood(x, [1, 0], np.dstack([x, 1 - x]), ["x", "y"])


def test_keeping_one_parameter_sums_over_the_other_on_an_uneven_grid(two_coins):
    joint = jbpe.estimate(two_coins, [[[3, 9], [20, 4]], [[8, 2], [1, 7]]])
    for axis, name in enumerate(joint.name):
        kept = joint.keep(name)
        close(kept.probability, joint.probability.reshape(2, 21, 31).sum(axis=2 - axis), atol=1e-12)
        close(kept.probability, joint.marginal(axis)[1], atol=1e-12)
        close(kept[1].mean, joint.mean[1, axis])


def test_samples_fill_each_cell_evenly_and_stay_within_the_range():
    flat = jbpe.from_likelihood([1.0, 2, 4], [0, 1], np.full((3, 2), 0.5))
    draws = jbpe.estimate(flat, [1, 1]).sample(4000, 0)[:, 0]
    assert draws.min() >= 1 and draws.max() <= 4
    for low, high in ((1, 1.5), (1.5, 3), (3, 4)):
        inside = draws[(low <= draws) & (draws < high)]
        assert stats.kstest(inside, stats.uniform(low, high - low).cdf).pvalue > 0.01


def test_the_calibrations_share_is_its_error_over_that_and_the_shots():
    found = jbpe.estimate(sensor(), readings=np.tile(2 * SLOPES, (30, 1)))
    close(found.calibration_share, 30 * C / (K + 30 * C))
    assert found.drift_share == 0


@pytest.mark.parametrize(
    ("runs", "shots", "is_tiled"), [(17, 900, True), (16, 900, False), (17, 9, False)]
)
def test_the_coarse_pass_serves_many_narrow_posteriors(coin, runs, shots, is_tiled):
    support = jbpe.estimate(coin, np.tile([2 * shots, 3 * shots], (runs, 1)))._support
    assert (support._tiling is not None) == is_tiled


def test_a_streams_reference_shots_are_counted_once_each(coin, monkeypatch):
    monkeypatch.setattr(series, "recalibrate", lambda _, reference: reference)
    beside = dict.fromkeys(["errors", "monitor", "exposure"])
    times = Times(np.arange(3.0), ROWS)
    found = series.referenced(coin, [0.2, 0.2, 0.7], list("hth"), None, times=times, **beside)
    assert found.outcomes == ("h", "t") and found.counts.tolist() == [[1, 1], [1, 0]]


def test_repeated_readings_count_as_often_as_they_came_in_the_test_of_fit():
    parts = np.array([2 * SLOPES + SIGMA * 2, [40.0, 0]])
    for far, is_beyond in ((3, False), (4, True)):
        tallied = shots_of(parts, repeats=np.array([3.0, far]))
        spelt_out = shots_of(np.repeat(parts, [3, far], axis=0))
        found, expected = (
            fit_of_readings.p_values_of_readings(sensor(), each, np.array([200]))
            for each in (tallied, spelt_out)
        )
        close(found.p_value, expected.p_value)
        assert found.beyond == expected.beyond == is_beyond


def test_counted_runs_keep_their_times_and_a_tally_has_no_order(coin):
    shots = Shots(np.c_[[0, 1, 1]], np.array([0, 0, 1]), np.zeros(3, int), np.ones(3))
    timed = runs_of(coin, shots._replace(times=np.array([5.0, 6, 9])), 2)
    assert timed.take(np.array([1])).times.tolist() == [9]
    close(timed.effective_shots, [2, 1])
    assert runs_of(coin, shots, 2).when is not None
    assert runs_of(coin, shots._replace(repeats=np.array([1.0, 4, 1])), 2).when is None


def test_a_parameter_is_given_for_each_run_or_for_each_shot():
    given = {"a": 1.0, "b": [1, 2], "c": [1, 2, 3], "d": [[1, 2, 3], [4, 5, 6]]}
    by_run, by_shot = estimation._by_run_and_by_shot(given, (2,), (2, 3))
    assert list(by_run) == ["a", "b"]
    close([by_shot["c"], by_shot["d"]], [[1, 2, 3, 1, 2, 3], [1, 2, 3, 4, 5, 6]])


def test_one_error_serves_all_readings_and_no_shot_is_left_over():
    readings = np.tile(2 * SLOPES, (2, 5, 1))
    found = jbpe.estimate(sensor(), readings=readings, errors=2.0)
    close(
        found.variance,
        jbpe.estimate(sensor(), readings=readings, errors=np.full((2, 5), 2.0)).variance,
    )
    close(found.variance, (4 * K / 5 + C) / FISHER, rtol=0.03)
    assert found.left_over == 0


def test_photons_are_divided_by_one_exposure_or_by_their_own():
    counter = sensor().detailing(exposure=ScanExposure(None, 8.0))
    counts = np.arange(12.0).reshape(2, 3, 2)
    for exposure in (2.0, np.arange(1.0, 7).reshape(2, 3)):
        seconds = exposure * np.ones((2, 3))
        rates, errors = conditions.divided(counter, counts, None, None, exposure)
        close(rates, counts / seconds[..., None])
        close(errors, np.sqrt(8 / seconds.ravel()))
    with pytest.raises(jbpe.InputError, match="need one too"):
        conditions.divided(counter, counts, None, None, None)
    fixed = sensor().detailing(exposure=ScanExposure(4.0, None))
    close(conditions.divided(fixed, counts, None, None, None)[0], counts / 4)


def two_settings(**fields):
    """The second setting's features are 3 times as large, and its errors twice."""
    one = sensor(**fields)
    (density,) = one.readout.densities
    readout = replace(one.readout, densities=(density, replace(density, mean=3 * density.mean)))
    errors = jax.tree.map(lambda x: np.r_[x, x], one.uncertainty)
    errors = errors._replace(overall=errors.overall * np.c_[[1, 2]])
    tables = {"log_likelihood": np.r_[one.log_likelihood, one.log_likelihood]}
    tables["seen"] = np.zeros((2, 0), bool)
    return replace(one, readout=readout, uncertainty=errors, settings=("x", "y"), **tables)


@pytest.mark.parametrize("kept_values", [0, 10**6])
def test_each_run_sums_its_own_familiar_readings_at_each_setting(rng, monkeypatch, kept_values):
    monkeypatch.setattr(statistics, "PARTS_AT_ONCE", 4)
    monkeypatch.setattr(statistics, "KEPT_VALUES", kept_values)
    readout, run, setting = two_settings(cells=9).readout, np.arange(12) // 4, np.arange(12) % 2
    parts = rng.normal(np.outer(2 + 4 * setting, SLOPES), SIGMA)
    parts[[6, 9]] = [[-45, 45], [0, 60]]  # one far from the curves, and one out of range
    found, is_familiar, _ = statistics.of_readings(
        readout, shots_of(parts, run, setting=setting), 3, 9
    )
    assert np.flatnonzero(~is_familiar).tolist() == [6, 9]
    expected = np.zeros((3, 2, 10))
    for row in np.flatnonzero(is_familiar):
        log = readout.densities[setting[row]].log_prob(parts[[row]])[0]
        expected[run[row], setting[row]] += np.r_[log, 1]
    assert found.shape == (3, 2, 10) and isinstance(found, np.ndarray) == bool(kept_values)
    close(found[1:3], expected[1:], rtol=1e-6)
    some = statistics.take(found, np.array([2, 0]))
    assert some.shape == (2, 2, 10)
    close(some[:], expected[[2, 0]], rtol=1e-6)


def test_settings_share_the_calibrations_error_by_their_information():
    readings = np.outer([2, 2, 2, 6], SLOPES)
    calibration = two_settings()
    calibration.uncertainty.dispersion[1] = 2 * K
    found = jbpe.estimate(calibration, readings=readings, settings=list("xxxy"))
    shares = np.array([3 * C / (K + 3 * C), 2 * C / (2 * K + 2 * C)])
    close(found.calibration_share, np.average(shares, weights=[3, 9 / 2]))
    m = routing.SHOTS_TRIED / 2
    both = m * FISHER * (1 / (K + m * C) + 9 / (2 * K + 2 * m * C))
    close(routing._precision_in_cells(calibration)[:, 0], both * (2 / 401) ** 2, 0.01)


def test_the_mean_of_a_run_is_taken_at_each_setting_alone():
    shots = shots_of([[4, -2], [12, -6], [4.2, -2]], setting=np.array([0, 1, 0]))
    means, _ = run_means.of_readings(two_settings(), shots._replace(errors=np.r_[2.0, 2, 2]), 1)
    close(means.runs.values[0], [[4.1, -2], [12, -6]])
    close(means.runs.shots, [[0.5, 0.25]])
    assert means._dof_and_nu[0].tolist() == [4]


@pytest.mark.parametrize("fields", [{}, {"is_lost": np.zeros((2, 2), bool)}])
def test_a_doubtful_or_drifting_stretch_spreads_the_density_of_a_runs_mean(fields):
    gain = Loadings(np.zeros((1, 1)), np.ones(1), np.zeros((1, 1, 2)))
    calibration = sensor(jitter=Change(gain, np.zeros(1), np.full((1, 1), 0.3)))
    calibration.uncertainty.overall[0] = calibration.theta**2
    shots = shots_of([2 * SLOPES] * 2, **fields)
    means = run_means.of_readings(calibration, shots, 1)[0]
    if fields:
        none = np.zeros((1, 1, 1, 0, 2))
        one = stretches.Stretches(
            *(x[:, None] for x in means.runs[:2]), np.zeros((1, 1, 1)), none, np.ones((1, 1, 1))
        )
        means = stretches.StretchMeans.of(means, one)
    expected = []
    for theta in (1.5, 2.5):
        noise = np.diag(SIGMA**2) * (K / 2 + theta**2)
        whole = noise + 0.3 * theta**2 * np.outer(SLOPES, SLOPES)
        log = stats.multivariate_normal(theta * SLOPES, whole).logpdf(2 * SLOPES)
        # Across the curve, the error counts as it does for one reading.
        expected.append(log + np.log((K / 2 + theta**2) / (K + theta**2)) / 2)
    close(
        np.diff(means.log_likelihood(np.array([[[1.5], [2.5]]]))[0]), np.diff(expected), rtol=1e-5
    )


def test_a_drift_is_seen_through_all_settings():
    drift = drifting_sensor(0.0, [0, 0], 0.0, 0.01).drift
    offset = replace(drift.loadings, offset=np.array([[SLOPES, SLOPES]]))
    calibration = two_settings(drift=replace(drift, loadings=offset))
    one_shot, leverage = drifting.at_rest(calibration, np.array([200]))
    close([one_shot.item(), leverage.item()], [1.5 * 2 * K / (10 * FISHER), (4 / 10) ** 2])


def test_a_shift_and_an_offset_drift_together_and_an_empty_run_knows_nothing():
    drift = drifting_sensor(1.0, [0, 0], 0.0, 0.004).drift
    both = Loadings(np.c_[[1.0, 0]], np.zeros(2), np.array([[[0, 0]], [[SLOPES[0], 0]]]))
    state = {"sizes": np.r_[drift.sizes, drift.sizes], "mean": np.r_[drift.mean, drift.mean]}
    state["covariance"] = 1e-14 * np.eye(2 * STATES)[..., None]
    calibration = sensor(drift=replace(drift, loadings=both, names=("a", "b"), **state))
    runs = np.array([[2 * SLOPES] * 4, [[99, 99]] * 4])
    found = jbpe.estimate(calibration, readings=runs, times=200.0)
    noise = np.diag(SIGMA**2 * (1.5 * K / 4 + C) + [0.004 * SLOPES[0] ** 2, 0])
    close(found.variance, [1 / (SLOPES @ np.linalg.solve(noise, SLOPES)) + 0.004, 1 / 3], rtol=0.01)


def test_a_blur_of_a_map_adds_its_covariance_at_any_level():
    grid = Grid((np.linspace(0, 1, 40), np.linspace(0, 2, 48)), (0.0, 0.0))
    wider, spread = blurring.extended(grid), np.array([[4e-3, 2e-3], [2e-3, 9e-3]])
    assert wider.shape == tuple(n + 2 * (n // blurring.MARGIN) for n in grid.shape)
    log = stats.multivariate_normal([0.5, 1], 3e-3).logpdf(wider.points) + np.c_[[0, -900]]
    found = blurring.blurred(log, wider, grid, np.array([spread] * 2))
    expected = stats.multivariate_normal([0.5, 1], spread + 3e-3 * np.eye(2)).pdf(grid.points)
    close(special.softmax(found, axis=1), [expected / expected.sum()] * 2, atol=1e-8)
    close(found[1], found[0], atol=1e-2)


def test_a_run_from_a_file_brings_its_columns_unless_others_are_given(monkeypatch):
    seen = []
    monkeypatch.setattr(estimation, "posterior_of_shots", lambda _, shots, *__: seen.append(shots))
    monkeypatch.setattr(estimation, "stamped", lambda _, middles, short: middles.values.item())
    calibration = two_settings().detailing(monitored=True, exposure=ScanExposure(None, None))
    own = {
        "settings": "y",
        "monitor": [2.0],
        "exposure": [5.0],
        "times": Times(np.array([7.0]), "numbers"),
    }
    run = estimation.Run(np.array([[40.0, -20]]), **own)
    assert jbpe.estimate(calibration, run) == 7
    assert jbpe.estimate(calibration, run, settings="x", monitor=[1], exposure=[4], times=[9]) == 9
    assert [(s.setting.item(), s.parts.tolist()) for s in seen] == [(1, [[4, -2]]), (0, [[10, -5]])]


def test_a_skipped_reading_may_have_no_error():
    readings, errors = np.array([2 * SLOPES, [np.nan, -2], 2 * SLOPES]), np.array([2, np.nan, 2])
    found = jbpe.estimate(sensor(), readings=readings, errors=errors, skip_missing=True)
    assert found.variance == jbpe.estimate(sensor(), readings=readings[::2], errors=2.0).variance
    assert found.warnings == ["skipped 1 missing reading(s)"]
    assert found[()].warnings == found.warnings
    with pytest.raises(jbpe.InputError, match=r"one for each reading, \(2, 3\)"):
        estimation.stated_errors(sensor(), np.ones(2), (2, 3, 2))


def test_a_run_lies_at_the_midrange_of_what_is_given_for_its_shots(two_coins, monkeypatch):
    monkeypatch.setattr(conditions, "posterior_of", lambda runs, batch, prior, given: (runs, given))
    shots = Shots(np.c_[[0, 1, 1, 0]], np.array([0, 0, 0, 1]), np.zeros(4, int), np.ones(4))
    by_shot = {"theta2": np.array([0.1, 0.2, 0.7, 0.9])}
    runs, given = conditions.posterior_of_shots(two_coins, shots, (2,), None, {"a": 1}, by_shot)
    close(given["theta2"], [0.4, 0.9])
    close(runs.rows.offset, np.c_[np.zeros(4), [-0.3, -0.2, 0.3, 0]])
    assert given["a"] == 1 and runs.is_split.tolist() == [True, False]


def test_a_monitor_alone_divides_readings_and_their_errors():
    found = conditions.divided(
        sensor().detailing(monitored=True), np.ones((1, 2)), np.ones(1), [4], None
    )
    close(np.concatenate(found, axis=None), 0.25)


@pytest.mark.parametrize("expected", [0.3, 4.0, 60.0])
def test_the_moments_of_a_cells_deviance_are_poissons(expected):
    counts = np.arange(400)
    deviance, p = 2 * special.kl_div(counts, expected), stats.poisson.pmf(counts, expected)
    log, *tables = fit_of_counts._poisson_moments()
    found = [np.interp(np.log(expected), log, table) for table in tables]
    close(found, [p @ deviance, p @ deviance**2 - (p @ deviance) ** 2], rtol=3e-3)


def test_only_settings_with_shots_count_in_the_test_of_fit():
    exact = jbpe.from_likelihood(
        [0, 1], list("abcd"), np.tile([0.25, 0.25, 0.5, 0], (2, 2, 1)), ["x", "y"]
    )
    counts = np.array([[[1000, 1000, 2000, 0], [0, 0, 0, 0]], [[1, 0, 0, 0], [0, 0, 0, 0]]])
    found = fit_of_counts._of_counts(exact, counts, np.zeros(2, int))
    close(found[0], [0, 2 * np.log(4)], atol=1e-9)
    close(np.transpose(found[1:]), [[2, 5], [1.5, 2]], atol=0.35)


@pytest.mark.parametrize("periods", [(0.5, 0.0), (0.0, 0.0)])
def test_a_phase_has_its_circular_mean_and_the_other_parameter_its_plain_one(rng, periods):
    points = np.array([rng.uniform(0.3, 0.8, 30), rng.uniform(0, 5, 30)])
    weight, mode = rng.random((1, 30)) ** 8, points[:, :1]
    found = moments.mean_and_covariance(
        moments.WholeGrid(), weight, points[:, None], mode, np.array([0.3, 0]), np.array(periods)
    )
    mean = np.average(points, axis=1, weights=weight[0])
    steps = points - mean[:, None]
    if periods[0]:
        mean[0] = (
            0.3 + np.angle(weight[0] @ np.exp(4j * np.pi * (points[0] - 0.3))) / (4 * np.pi) % 0.5
        )
        steps[0] = (points[0] - mean[0] + 0.25) % 0.5 - 0.25
    close(found[0][0], mean)
    close(np.diag(found[1][0]), np.average(steps**2, axis=1, weights=weight[0]))


def test_the_squared_error_about_a_truth_goes_the_short_way_round():
    theta = np.indices((8, 3)).reshape(2, -1).T * [0.25, 1]
    up = 0.5 + 0.4 * np.cos(np.pi * theta[:, 0])
    ring = jbpe.from_likelihood(theta, [0, 1], np.c_[up, 1 - up], period=(2, None))
    found = jbpe.estimate(ring, [[9, 1], [2, 3]])
    steps = np.c_[(theta[:, 0] - 1.9 + 1) % 2 - 1, theta[:, 1] - 0.5]
    close(found.mse([1.9, 0.5]), found.probability @ steps**2)
    assert found.mean[0, 0] % 2 == pytest.approx(0, abs=1e-6) or found.mean[0, 0] == pytest.approx(
        2
    )


def test_of_peaks_that_tie_the_one_nearest_the_mean_is_the_mode():
    log = np.array(
        [[0, -0.01, -0.02, -0.03, -0.01, -9, -5, -9], [-0.01, -9, -9, -9, -9, -9, -9, 0]]
    )
    distance = abs(np.arange(8.0) - np.c_[[2.4, 1]])
    assert summaries._central_peak(log, distance).tolist() == [4, 0]
    assert summaries._central_peak(log, abs(np.arange(8.0) - np.c_[[6, 1]])).tolist() == [4, 0]
    sparse = sparse_posterior.from_dense(log, np.ones(8))
    assert sparse_posterior.moments(sparse, np.arange(8.0) ** 0.5, 0.0, central=True)[
        0
    ].tolist() == [4, 7]
    apart = sparse_posterior.from_dense(
        np.array([[0, 0, -999, 0, -999], [-999] * 4 + [0.0]]), np.ones(5)
    )
    assert apart.joined.tolist() == [True, False, False]


@pytest.mark.parametrize(("outcomes", "parameters", "rank"), [(2, 2, 1), (3, 2, 2), (9, 2, 2)])
def test_a_setting_constrains_one_direction_fewer_than_it_has_outcomes(outcomes, parameters, rank):
    assert likelihood.CountTable(np.zeros((1, outcomes, 5))).rank(parameters) == rank


def test_the_peak_of_readings_is_sought_where_the_curves_are_sure():
    log, widening = np.array([[-3.0, -1.0, 0.0], [-3, -2.5, 0]]), np.array([1.0, 4.0, 9.0])
    assert likelihood.Summed().peak(log, widening).tolist() == [[-1], [-3]]


@pytest.mark.parametrize("settings", [1, 3])
def test_a_compiled_density_sums_the_settings_as_the_hosts_does(rng, settings):
    p = rng.dirichlet(np.ones(3), (7, settings))
    exact = jbpe.from_likelihood(np.arange(7), range(3), p, range(settings))
    tables = batching.host_tables(exact)._replace(error=rng.random((settings, 7)))
    counts = 1.0 * rng.integers(0, 9, (2, settings, 3))
    with float64():
        found = jax.jit(likelihood.log_density)(tables, counts)
    close(found, likelihood.log_density(tables, counts))


def test_a_prior_is_cut_to_the_scan_and_keeps_its_shape_however_far_off():
    calibration = sensor(5)
    partly = replace(calibration, scanned=calibration.theta < 2.2)
    close(batching.log_prior(partly, lambda x: x), [*np.log([1, 1.5, 2]), -np.inf, -np.inf])
    close(
        np.diff(batching.log_prior(calibration, {"θ": (203.0, 2.0)})),
        np.arange(201.75, 200, -0.5) / 8,
    )


@pytest.mark.parametrize(
    ("prior", "given", "cause"),
    [
        ({"theta3": (0, 1)}, None, "no parameter 'theta3'"),
        ({2: (0, 1)}, None, "no parameter 2"),
        ({0: (0, -1)}, None, "positive width"),
        ({0: (0, 1, 2)}, None, "positive width"),
        (np.ones(5), None, "give the prior as a function"),
        (None, {1: [0.5, 7]}, "= 7 lies outside the scan, 0 to 1"),
        (lambda x: x[:, 0] - 0.1, None, "non-negative"),
        (lambda x: x, None, "one non-negative value for each"),
    ],
)
def test_what_cannot_be_known_beforehand(two_coins, prior, given, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        known_from(two_coins, prior, given, (2,)).log_prior(two_coins.grid, two_coins.theta)
    assert axis_of(two_coins, 1) == axis_of(two_coins, "theta2") == 1


def test_a_posterior_of_two_parameters_has_each_ones_intervals(two_coins):
    found = jbpe.estimate(two_coins, [[30, 70], [60, 40]])
    (estimate,) = found.estimates(0.9)
    for ((low, high),), mean, std in zip(estimate["intervals"], found.mean, found.std):
        close([low, high], mean + 2.15 * std * np.array([-1, 1]), atol=0.04)
    close(found.marginal("theta2")[1], found.marginal(1)[1])
    for wrong in ((), (0, "theta1")):
        with pytest.raises(jbpe.InputError, match="each once"):
            found.keep(*wrong)


@pytest.mark.parametrize(
    ("change", "fewest"),
    [
        ({}, np.inf),
        ({"is_surface": True}, "sharpest"),
        ({"is_surface": True, "is_plain": False}, 0),
        ({"is_plain": False}, np.inf),
        ({"is_surface": True, "is_whole": False}, np.inf),
        ({"given": {"θ": 2.0}}, 0),
    ],
)
def test_a_surface_leaves_the_grid_once_its_sharpest_stretch_does(monkeypatch, change, fewest):
    calibration = two_settings(cells=9)
    first, _second = calibration.readout.densities
    if not change.get("is_plain", True):
        calibration = replace(
            calibration, readout=replace(calibration.readout, densities=(first, None))
        )
    calibration = replace(
        calibration, fitted="a model", scanned=np.arange(9) >= ("is_whole" in change)
    )
    surface = object.__new__(routing.SurfaceMoments) if change.get("is_surface") else None
    monkeypatch.setattr(routing, "observation_moments", lambda _: surface)
    precision = np.outer(routing.SHOTS_TRIED / 50, [0, 0, 1]) / routing.NARROW_ON_A_LINE**2
    monkeypatch.setattr(routing, "_precision_in_cells", lambda _: precision)
    expected = (
        routing.SHOTS_TRIED[routing.SHOTS_TRIED > 50].min() if fewest == "sharpest" else fewest
    )
    assert routing.fewest_for_draws(calibration, None, change.get("given")) == expected


def test_a_belief_is_drawn_once_it_is_sharp_unless_theta_has_diffused():
    calibration = sensor(21)
    belief = jbpe.start(calibration)
    with float64():
        for _ in range(int(routing.fewest_for_draws(calibration, None, None)) + 1):
            assert belief.posterior._support.is_on_grid
            belief = jbpe.update(belief, 2.03 * SLOPES)
        assert not belief.posterior._support.is_on_grid
        assert jbpe.diffuse(belief, 1e-3).posterior._support.is_on_grid
    close(belief.posterior.mean, 2.03, atol=1e-4)
    for sigma in ([0.1, 0.1], -1):
        with pytest.raises(jbpe.InputError, match="sigma must be"):
            jbpe.diffuse(belief, sigma)


def test_a_step_counts_a_reading_by_its_error_and_a_drift_as_calibration_error():
    calibration = drifting_sensor(1.0, [0, 0], level=0.0, variance=0.004)
    with float64():
        model = steps.prepare(calibration)
        state = steps.update(model, steps.start(model), 2 * SLOPES, 0, 2.0)
        assert state.log_density.max() == 0
        for strange in ([0, 60.0], [-45.0, 45]):
            close(steps.update(model, state, np.array(strange)).log_density, state.log_density)
        p = np.asarray(steps.probability(model, state))
    close(p @ (calibration.theta - 2) ** 2, (4 * K + C) / FISHER + 0.004, rtol=0.01)


def test_old_shots_fade_as_a_diffusion_widens_the_posterior(two_coins):
    with float64():
        model = steps.prepare(two_coins)
        cells = stats.multivariate_normal([0.5, 0.5], 0.08**2).logpdf(two_coins.theta)
        state = steps.State(jnp.asarray(cells), jnp.ones((2, 2)))
        after = steps.diffuse(model, state, np.array([0, 0.1]))
        p = np.asarray(steps.probability(model, after))
    close(np.exp(after.log_density) @ two_coins.grid.volume, 1)
    close(p @ (two_coins.theta - 0.5) ** 2, [0.08**2, 0.08**2 + 0.1**2], rtol=0.03)
    close(after.counts, 0.08 / np.hypot(0.08, 0.1), rtol=0.02)


def test_thinned_moments_are_the_whole_grids_unless_a_run_is_near_an_end(rng):
    calibration, count = sensor(4001), thinning.FEWEST_RUNS
    theta = np.r_[1.1, 2.9, np.linspace(1.9, 2.1, count - 2)]
    shots, tables = (
        shots_of(np.outer(theta, SLOPES), np.arange(count)),
        batching.host_tables(calibration),
    )
    runs = RunStatistics(calibration.readout, shots, count, 4001)
    mean, covariance, again = thinning.thinned_moments(calibration, tables, runs)
    close(mean[2:, 0], theta[2:], atol=1e-6)
    close(covariance[2:], (K + C) / FISHER, rtol=1e-4)
    assert np.flatnonzero(again).tolist() == [0, 1]
    assert (
        thinning.thinned_moments(calibration, tables, statistics.take(runs, np.arange(2))) is None
    )
    partly = replace(calibration, scanned=calibration.theta < 2.5)
    assert thinning.thinned_moments(partly, tables, runs) is None


def test_a_record_counts_strange_readings_among_the_old_and_the_recent(monkeypatch):
    monkeypatch.setattr(record, "RECENT", 2)
    kept = record.empty_record(sensor())
    for reading in ([0, 99], [4, -2], [4, -2], [4, -2], [0, 99], [0, 99]):
        kept, _ = kept.after(np.array(reading, float), 0, None, None, None)
    assert kept.means()[1] == 3
    with pytest.raises(jbpe.InputError, match="one reading; got 3"):
        kept.after(np.ones((3, 2)), 0, None, None, None)


def test_stretches_are_sixteenths_of_a_range_whatever_its_unit():
    shots = shots_of(np.ones((4, 2)), offset=np.c_[[0, 0.4, 0.6, 1.4]] * 2 / splitting.LEVELS)
    runs = SplitRuns(sensor(), shots._replace(repeats=np.array([1.0, 3, 1, 1])), 1)
    assert runs._stretches[1].tolist() == [0, 0, 1, 1]
    close(runs.means()[0].stretches.offset.ravel(), np.array([0.3, 1]) * 2 / splitting.LEVELS)


def test_counts_may_leave_out_the_axis_of_their_only_setting():
    one = jbpe.from_likelihood([0, 1], list("abc"), np.full((2, 1, 3), 1 / 3), ["x"])
    for shape, runs in (((3,), ()), ((1, 3), ()), ((4, 3), (4,)), ((4, 1, 3), (4,))):
        assert np.shape(jbpe.estimate(one, np.ones(shape, int)).mean) == runs
    with pytest.raises(jbpe.InputError, match="unknown setting y"):
        one.setting_index("y")


def test_a_surface_of_several_parameters_with_slow_noise_is_always_drawn(two_coins, monkeypatch):
    errors = np.full((2, len(two_coins.prior)), 1e-3)
    uncertainty = Uncertainty(errors, np.stack([errors] * 2, 1), errors < 0)
    steady = replace(two_coins, uncertainty=uncertainty, fitted="a model")
    surface = object.__new__(routing.SurfaceMoments)
    monkeypatch.setattr(routing, "observation_moments", lambda _: surface)
    precision = routing._precision_in_cells(steady)
    cells = np.linspace(0, len(steady.prior) - 1, routing.PROBED_CELLS).astype(int)
    m, x = routing.SHOTS_TRIED[:, None, None] / 2, steady.theta[cells]
    along = m / (1 + m * 1e-3) / (x * (1 - x)).clip(1e-9) / np.array([20, 30]) ** 2
    is_inner = (abs(x - 0.5) < 0.3).all(axis=1)
    close(precision[:, is_inner], along.max(axis=2)[:, is_inner], rtol=0.06)
    expected = routing.SHOTS_TRIED[np.median(precision, axis=1) > routing.NARROW**-2]
    assert routing.fewest_for_draws(steady, None, None) == expected.min(initial=np.inf)
    monkeypatch.setattr(routing, "_has_slow_noise", lambda _: True)
    assert routing.fewest_for_draws(steady, None, None) == 0


def test_a_thinned_run_is_done_again_if_it_is_narrower_than_half_a_step(monkeypatch):
    calibration, count = sensor(4001), thinning.FEWEST_RUNS
    shots = shots_of(np.tile(2 * SLOPES, (count, 1)), np.arange(count))
    runs, tables = (
        RunStatistics(calibration.readout, shots, count, 4001),
        batching.host_tables(calibration),
    )
    least = thinning.STEP * thinning._stride(calibration, runs) * 0.0005 / 2
    widths = least * np.array([0.99, 1.01, 1.01, 1.01])
    means = np.r_[2, 2, 1 + thinning.CLEAR_OF_ENDS * least * np.array([1, 1.02])]
    moments_found = None, means[:, None], widths[:, None, None] ** 2
    monkeypatch.setattr(thinning, "in_blocks", lambda *_: moments_found)
    assert thinning.thinned_moments(calibration, tables, runs)[2].tolist() == [
        True,
        False,
        True,
        False,
    ]


def test_stretches_of_two_parameters_share_an_error_within_a_cell_of_the_freedom(two_coins):
    calibration = two_coins.detailing(fits=[FitSummary(16.0)])  # a quarter of each range
    runs = SplitRuns(
        calibration, Shots(*np.zeros((1, 1, 1), int), *np.zeros((2, 1), int), np.ones(1)), 1
    )
    offset = np.array([[[0, 0], [0.12, -0.12], [0.13, 0]]])
    close(runs._sharing(np.array([[[1.0], [3], [2]]]), offset).ravel(), [4, 4 / 3, 1])


def test_the_fit_of_a_run_is_the_same_in_blocks_of_any_size(rng, monkeypatch):
    shots = shots_of(rng.normal(2 * SLOPES, 2 * SIGMA, (7, 2)), np.arange(7) // 4)
    whole = fit_of_readings.p_values_of_readings(sensor(), shots, np.array([200, 190]))
    monkeypatch.setattr(fit_of_readings, "PARTS_AT_ONCE", 4)
    assert [len(block.run) for block in fit_of_readings._blocks(shots)] == [3, 3, 1]
    close(fit_of_readings.p_values_of_readings(sensor(), shots, np.array([200, 190])), whole)
    empty = fit_of_readings.p_values_of_readings(sensor(), shots.select(slice(0)), np.array([200]))
    close(empty.p_value, stats.gamma(0.5).sf(0.5), atol=0.02)
