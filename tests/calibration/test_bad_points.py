"""The one rule for misprints, on simulated scans."""

import numpy as np
import pytest

import jbpe

THETA = np.linspace(1, 3, 30)


def response(theta):
    return np.tanh(theta) + 0.1 * theta


def fitted(theta, values, **options):
    """The bad points, and the std at θ = 2 over what the noise of 1e-3 alone would give."""
    calibration = jbpe.calibrate(jbpe.Readings(theta, values), **options)
    std = jbpe.estimate(calibration, readings=[response(2.0)]).std
    return calibration.bad_points, std * (0.1 + np.cosh(2) ** -2) / 1e-3


@pytest.mark.parametrize("places", [[], [0], [28], [29], [4, 5], [3, 12, 20, 26]])
def test_misprints_anywhere(rng, places):
    values = rng.normal(response(THETA), 1e-3)
    values[places] += 0.1
    bad, width = fitted(THETA, values)
    assert bad == pytest.approx(THETA[places]) and width < 1.5


@pytest.mark.parametrize("sentinel", [-9.9e37, 9.9e37])
@pytest.mark.parametrize("sweeps", [1, 3])
def test_overloads_side_by_side_and_in_every_sweep(rng, sentinel, sweeps):
    theta = np.tile(THETA, sweeps)
    values = np.where(theta > THETA[25], sentinel, rng.normal(response(theta), 1e-3))
    bad, width = fitted(theta, values)
    assert bad == pytest.approx(THETA[26:]) and width < 1.5


def test_a_far_standard_and_a_stretch_where_the_sensor_is_off_are_no_overloads(rng):
    values = [0, 0.1, 1, 1.1, 2, 1.9, 5.1, 5, 100.1, 100.1]
    assert not jbpe.calibrate(jbpe.Readings(np.repeat([0, 1, 2, 5, 100.0], 2), values)).bad_points
    theta = np.tile(THETA, 3)
    switched = jbpe.calibrate(jbpe.Readings(theta, (theta > 1.3) * rng.normal(100 + theta, 0.005)))
    assert not switched.bad_points and jbpe.estimate(switched, readings=[0.0]).mean < 1.3


@pytest.mark.parametrize("order", [np.repeat, np.tile])
def test_one_misprint_among_repeats_leaves_the_others_in(rng, order):
    theta = order(THETA[::4], 4)
    values = rng.normal(response(theta), 1e-3) + 0.05 * (np.arange(32) == 13)
    bad, width = fitted(theta, values)
    assert bad == pytest.approx([theta[13]]) and width < 1.7


def test_a_visit_whose_rows_are_all_off_is_a_misprint(rng):
    theta = np.repeat(THETA, 5)
    bad, width = fitted(theta, rng.normal(response(theta), 1e-3) - 0.2 * (theta == THETA[9]))
    assert bad == pytest.approx([THETA[9]]) and width < 1.3


@pytest.mark.parametrize(("sweeps", "places"), [(4, [9]), (1, [9, 10, 11])])
def test_what_every_sweep_shows_or_three_points_in_a_row_is_the_curve(rng, sweeps, places):
    theta = np.tile(THETA, sweeps)
    values = rng.normal(response(theta), 1e-3) + 0.01 * np.isin(theta, THETA[places])
    assert not fitted(theta, values)[0]


def test_a_few_dead_rows_of_a_long_scan(rng):
    theta = np.linspace(1, 3, 5000)
    values = rng.normal(response(theta), 1e-3) * ~np.isin(np.arange(5000), [70, 2500, 4100])
    bad, width = fitted(theta, values)
    assert bad == pytest.approx(theta[[70, 2500, 4100]]) and width < 1.1


def test_a_misprint_in_one_part_at_one_setting(rng):
    theta, settings = np.tile(THETA, 2), np.repeat(["x", "y"], 30)
    values = rng.normal(np.c_[theta, theta**2], 1e-3)
    values[37, 1] += 0.5
    calibration = jbpe.calibrate(jbpe.Readings(theta, values, settings=settings))
    assert calibration.bad_points == pytest.approx([THETA[7]])
    assert "of setting y" in calibration.notes[0]


def test_repeats_whose_noise_grows_with_the_signal_are_no_misprints(rng):
    theta = np.repeat(np.geomspace(1, 1e4, 8), 3)
    assert not jbpe.calibrate(jbpe.Readings(theta, theta * rng.normal(1, 1e-3, 24))).bad_points


def test_the_rule_can_be_switched_off(rng):
    values = rng.normal(response(THETA), 1e-3) + 0.1 * (np.arange(30) == 4)
    assert not fitted(THETA, values, bad_points=False)[0]
