"""Gauges as labs really calibrate them. The files and the scans are simulated."""

from pathlib import Path

import numpy as np
import pytest

import jbpe

CURVES = Path(__file__).parents[1] / "fixtures" / "curves"


def scan_of(name):
    return jbpe.read_calibration(CURVES / f"{name}.csv")


def one(calibration, reading, **options):
    return jbpe.estimate(calibration, readings=[reading], **options)


def test_ten_standards_of_a_diode():
    calibration = jbpe.calibrate(scan_of("diode"))
    for reading, kelvin, most in ((1.569496, 10, 1.5), (0.923189, 100, 10)):
        posterior = one(calibration, reading)
        assert posterior.covers(kelvin) and posterior.std < most


def test_a_pirani_gauge_keeps_the_standard_at_its_bend():
    calibration = jbpe.calibrate(scan_of("pirani"))
    assert one(calibration, 3.507136).covers(0.5) and not calibration.bad_points


def test_a_precise_reading_of_an_assay_has_no_second_peak():
    posterior = one(jbpe.calibrate(scan_of("assay")), 0.1215, errors=[0.0054])
    ((low, high),) = posterior.intervals()
    assert 3 < low < 4.1 < high < 5.5 and posterior.std < 0.5


def test_a_reading_between_two_of_five_steep_standards_lies_between_them():
    scan = scan_of("five-steep")
    calibration = jbpe.calibrate(scan)
    assert 3 < one(calibration, 0.072).mean < 30
    means = jbpe.estimate(
        calibration, readings=(scan.values[1:, None] + scan.values[:-1, None]) / 2
    ).mean
    assert (scan.theta[:-1] < means).all() and (means < scan.theta[1:]).all()


@pytest.mark.parametrize(
    ("name", "bad", "reading", "truth", "most"),
    [("misprint", [6], 21.0, 10, 0.03), ("overloads", [9, 9.5, 10], 11.0, 5, 0.05)],
)
def test_misprints_and_overloads_are_named_and_cost_nothing(name, bad, reading, truth, most):
    calibration = jbpe.calibrate(scan_of(name))
    posterior = one(calibration, reading)
    assert calibration.bad_points == pytest.approx(bad)
    assert posterior.covers(truth) and posterior.std < most


def test_one_temperature_in_two_units_is_as_good_as_in_one():
    scan = scan_of("twice")
    alone = one(jbpe.calibrate(jbpe.Readings(scan.theta, scan.values[:, 0])), 2.9701)
    both = one(jbpe.calibrate(scan), [2.9701, 37.346])
    assert both.std < 1.3 * alone.std and both.covers(11.288)


@pytest.mark.parametrize("period", [360, None])
def test_an_encoder_whose_reading_wraps(period):
    calibration = jbpe.calibrate(scan_of("encoder"), period=period)
    posterior = one(calibration, 8000)
    assert posterior.mean == pytest.approx(98.6, abs=0.1) and posterior.std < 0.2
    assert not calibration.bad_points


def test_an_encoder_that_wraps_where_theta_does(rng):
    theta = np.arange(0, 360, 4.0)
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(-45 * theta, 1)), period=360)
    posterior = one(calibration, -45 * 201.0)
    assert posterior.covers(201) and posterior.std < 0.05


def test_a_broken_wire_is_named_and_a_faint_response_is_not(rng):
    assert "the reading does not follow θ" in jbpe.calibrate(scan_of("broken-wire")).warnings[0]
    theta = np.linspace(0, 1, 100)
    assert not jbpe.calibrate(jbpe.Readings(theta, rng.normal(3 * theta))).warnings
    flat = jbpe.CalibrationData(theta, ["a", "b"], rng.multinomial(50, [0.3, 0.7], 100))
    assert "the outcomes do not follow θ" in jbpe.calibrate(flat).warnings[0]


@pytest.mark.parametrize("theta", [np.geomspace(0.01, 300, 14), np.linspace(-5, 5, 14)])
def test_rows_whose_theta_was_read_back_are_repeats_of_their_step(rng, theta):
    """The steps scatter by more than their rows, which must not vouch for each other."""
    size = np.where(theta.min() > 0, theta, 1.0)
    steps = np.repeat(rng.normal(theta, 1e-3 * size), 8)
    read_back, size = np.repeat(theta, 8), np.repeat(size, 8)
    scan = jbpe.Readings(rng.normal(read_back, 1e-5 * size), rng.normal(steps, 3e-4 * size))
    posterior = one(calibration := jbpe.calibrate(scan), 2.0)
    assert "each of 14 steps" in calibration.notes[-1]
    assert posterior.std == pytest.approx(1.1e-3 * (2 if theta.min() > 0 else 1), rel=0.5)


def test_a_theta_that_really_moves_within_its_step_is_kept(rng):
    theta = rng.normal(np.repeat(np.arange(1.0, 11), 8), 2e-3)
    posterior = one(jbpe.calibrate(jbpe.Readings(theta, rng.normal(theta, 1e-5))), 4.5)
    assert posterior.std < 2e-5


def test_fine_scans_around_several_edges_are_no_repeats(rng):
    def edges(theta):
        return np.tanh(np.subtract.outer(theta, [1, 2, 3, 4]) / 0.01).sum(axis=-1)

    theta = np.add.outer([1, 2, 3, 4], np.linspace(-0.02, 0.02, 15)).ravel()
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(edges(theta), 0.005)))
    assert one(calibration, edges(2.005)).map == pytest.approx(2.005, abs=1e-3)


def test_the_noise_beside_a_steep_step_does_not_pass_for_roughness():
    theta, truth, covered = np.linspace(0, 1, 20), np.linspace(0.01, 0.99, 100), []
    for rng in map(np.random.default_rng, range(4)):
        values, later = (rng.normal(np.arcsinh(200 * (x - 0.43)), 0.02) for x in (theta, truth))
        calibration = jbpe.calibrate(jbpe.Readings(theta, values))
        covered.append(jbpe.estimate(calibration, readings=later[:, None]).covers(truth).mean())
    assert np.mean(covered) > 0.87


def test_a_setting_that_reads_a_constant_is_named(rng):
    theta, settings = np.tile(np.linspace(0, 1, 12), 2), np.repeat(["a", "b"], 12)
    values = np.where(settings == "a", rng.normal(1 + 2 * theta, 0.01), 0.9)
    with pytest.raises(jbpe.InputError, match="every reading of setting b is the same"):
        jbpe.calibrate(jbpe.Readings(theta, values, settings=settings))


def test_a_table_that_is_rounded_is_no_more_exact_than_its_last_digit():
    theta = np.linspace(0, 100, 11)
    posterior = one(jbpe.calibrate(jbpe.Readings(theta, np.round(4 + 0.16 * theta, 1))), 9.3)
    assert posterior.std == pytest.approx(0.1 / 12**0.5 / 0.16, rel=0.35)


def test_a_knee_is_followed_and_covered(rng):
    def knee(theta):
        return 0.15 * theta + 1.2 * np.maximum(theta - 0.43, 0)

    theta, truth = np.linspace(0, 1, 60), rng.uniform(0.02, 0.98, 400)
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(knee(theta), 1e-3)))
    posterior = jbpe.estimate(calibration, readings=rng.normal(knee(truth), 1e-3)[:, None])
    assert posterior.covers(truth).mean() > 0.88
    assert np.median(posterior.std[truth > 0.55]) == pytest.approx(1e-3 / 1.35, rel=0.3)


@pytest.mark.parametrize("points", [150, 3000])
def test_heavy_tails_are_no_misprints_and_cost_the_curve_little(rng, points):
    theta, truth = np.linspace(0, 1, points), rng.uniform(0.1, 0.9, 500)
    calibration = jbpe.calibrate(jbpe.Readings(theta, theta + 1e-3 * rng.standard_t(2.5, points)))
    posterior = jbpe.estimate(
        calibration, readings=(truth + 1e-3 * rng.standard_t(2.5, 500))[:, None]
    )
    assert len(calibration.bad_points) <= points / 100
    assert 0.9 < posterior.covers(truth).mean() < 0.985
    errors = abs(jbpe.estimate(calibration, readings=truth[:, None]).map - truth)
    assert np.median(errors) < 5e-3 / points**0.5
