import numpy as np
import pytest

import jbpe
from jbpe import physics

METHOD, THETA = "spline-network", np.linspace(0, np.pi, 60)


def worst_miss(calibration, likelihood):
    return abs(calibration.likelihood - likelihood(calibration.theta)).max()


def test_it_passes_through_zeros_and_answers_between_the_points(simulate, rng, tmp_path):
    sensor = physics.spin_sensor("twin-fock", 4)
    shots = 500 * rng.integers(1, 20, 40)  # which must not pass for the response
    scan = simulate(sensor.likelihood, np.pi / 2 * np.linspace(0, 1, 40) ** 1.5, shots)
    jbpe.save(jbpe.calibrate(scan, METHOD), tmp_path / "a")
    calibration = jbpe.load(tmp_path / "a")
    assert worst_miss(calibration, sensor.likelihood) < 0.015
    truth = rng.uniform(0.2, 1.4, 1000)
    posterior = jbpe.estimate(calibration, rng.multinomial(100, sensor.likelihood(truth)))
    assert posterior.covers(truth).mean() == pytest.approx(0.95, abs=0.025)
    assert np.median(posterior.std) == pytest.approx((100 * 12) ** -0.5, rel=0.1)
    assert np.isnan(posterior.calibration_share).all()
    assert "knows no error of its own" in str(calibration)


def test_a_fast_fringe_is_found_and_too_few_splines_are_reported(simulate, fringe):
    def likelihood(theta):
        return np.stack([fringe(theta), fringe(30 * theta)], axis=1)

    scan = simulate(likelihood, np.linspace(0, np.pi, 1000), 4, settings=["short", "long"])
    calibration = jbpe.calibrate(scan, METHOD)
    assert worst_miss(calibration, likelihood) < 0.25
    assert not calibration.warnings
    assert "do not follow" in jbpe.calibrate(scan, METHOD, splines=5).warnings[0]


def test_a_phase_is_smooth_across_its_seam(simulate, fringe):
    scan = simulate(fringe, 1 + 2 * np.pi * np.arange(60) / 60, 2000)
    calibration = jbpe.calibrate(scan, METHOD, period=2 * np.pi)
    assert worst_miss(calibration, fringe) < 0.015
    assert abs(calibration.likelihood[0] - calibration.likelihood[-1]).max() < 1e-3


def test_two_parameters_at_scattered_points(simulate, fringe, rng):
    def likelihood(theta):
        return fringe(theta @ [1, 0.1])

    scan = simulate(likelihood, rng.uniform([0, 5], [2, 9], (60, 2)), 5000)
    assert worst_miss(jbpe.calibrate(scan, METHOD), likelihood) < 0.04


def test_an_outcome_that_came_once_rules_no_theta_out(fringe, rng):
    counts = np.c_[rng.multinomial(500, fringe(THETA)), np.arange(60) == 3]
    calibration = jbpe.calibrate(jbpe.CalibrationData(THETA, [*"ge?"], counts), METHOD, splines=18)
    assert jbpe.estimate(calibration, {"g": 10, "e": 1, "?": 1}).mean > 2
    assert calibration.likelihood[-1, 2] == pytest.approx(0.5 / counts.sum(), rel=0.2)


def test_readings_are_counted_in_cells(rng):
    theta = np.repeat(THETA, 40)
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(7 + 2 * theta)), METHOD, steps=300)
    found = jbpe.estimate(calibration, readings=rng.normal(10, 1, (200, 4)))
    assert found.mean.mean() == pytest.approx(1.5, abs=0.06)
    assert found.std.mean() == pytest.approx(0.25, rel=0.15)


def test_what_it_cannot_learn_is_refused(fringe_scan):
    with pytest.raises(jbpe.InputError, match="splines: 61 is over"):
        jbpe.calibrate(fringe_scan, METHOD, splines=61)
    counts = np.stack([fringe_scan.counts * (THETA[:, None] < 2), fringe_scan.counts], axis=1)
    with pytest.raises(jbpe.InputError, match="whole range"):
        jbpe.calibrate(jbpe.CalibrationData(THETA, [0, 1], counts, ["a", "b"]), METHOD)
