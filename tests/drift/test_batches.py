"""Sweeps that differ each by itself, or by their direction: neither is a drift."""

import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.calibration.drift import batches
from jbpe.calibration.drift.history import History

pytestmark = pytest.mark.usefixtures("quick_search")
UP = np.linspace(0, 1, 12)


def history(point):
    point = np.array(point)
    rows = np.arange(len(point), dtype=float)
    return History(rows, 1.0 * point[:, None], point, 0 * point, rows[:, None], 1 + 0 * rows)


def test_a_batch_ends_where_a_theta_comes_again():
    found = batches.batch_of(history([0, 0, 1, 2, 3, 1, 1, 0, 3, 2, 2, 0, 1, 2]))
    assert found.tolist() == [0] * 5 + [1] * 6 + [2] * 3
    assert batches.batch_of(history([0, 1, 2, 3, 4, 5])) is None


def test_the_test_is_a_two_way_analysis_of_variance(rng):
    table = rng.normal(size=(4, 7)) + np.c_[[0.0, 1.0, -0.5, 0.2]] + np.arange(7)
    rows, batch = history(np.tile(np.arange(7), 4)), np.repeat(np.arange(4), 7)
    chance, ratio, _ = batches._levels(rows, batch, table.ravel(), np.ones(28))
    levels = table.mean(axis=1) - table.mean()
    left = table - table.mean(axis=0) - levels[:, None]
    assert ratio == pytest.approx(7 * levels @ levels / 3 / ((left**2).sum() / 18))
    assert chance == pytest.approx(stats.f.sf(ratio, 3, 18))


@pytest.mark.parametrize("times", [None, np.arange(96.0)])
def test_a_later_run_has_a_gain_of_its_own(times, rng):
    gains = 1 + 0.02 * np.array([0.3, -1.2, 1.5, -0.4, 0.9, -1.6, 0.1, 0.4])
    values = np.repeat(gains, 12) * np.tile(1 + 2 * UP, 8) + rng.normal(0, 0.002, 96)
    calibration = jbpe.calibrate(jbpe.Readings(np.tile(UP, 8), values, times=times))
    spread = gains.std(ddof=1) * np.sqrt(1 + 1 / 8) * stats.t.ppf(0.975, 7) / 1.96
    assert "8 batches differ in the gain;" in calibration.notes[0]
    for theta in (0.2, 0.7):
        run, belief = np.full(10, 1 + 2 * theta), jbpe.start(calibration)
        for reading in run:
            belief = jbpe.update(belief, reading)
        for posterior in (jbpe.estimate(calibration, readings=run), belief.posterior):
            assert posterior.std == pytest.approx(spread * (1 + 2 * theta) / 2, rel=0.15)


def test_levels_that_rise_steadily_are_a_drift(rng):
    values = np.tile(2 * UP, 8) + np.arange(96) * 1e-3 + rng.normal(0, 0.002, 96)
    assert jbpe.calibrate(jbpe.Readings(np.tile(UP, 8), values)).drift


@pytest.mark.parametrize("pairs", [1, 4])
def test_sweeps_up_and_down_that_differ_are_hysteresis(pairs, rng):
    theta, side = np.tile(np.r_[UP, UP[::-1]], pairs), np.tile(np.repeat([1, -1], 12), pairs)
    values = 1 + 2 * (theta - 0.01 * side) + rng.normal(0, 0.002, len(theta))
    calibration = jbpe.calibrate(jbpe.Readings(theta, values))
    assert calibration.drift is None
    assert "which is hysteresis" in calibration.notes[0]
    assert jbpe.estimate(calibration, readings=np.full(50, 2.0)).std == pytest.approx(
        0.01, rel=0.25
    )


def test_the_way_back_to_the_start_is_no_sweep(rng):
    theta = np.tile(UP, 2)
    assert not jbpe.calibrate(jbpe.Readings(theta, rng.normal(theta, 0.002))).notes
