"""The core's fit as users meet it, against least squares by hand and simulated truths."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jbpe


def test_a_line_has_the_textbooks_prediction_interval(rng):
    theta = np.linspace(2, 7, 60)
    values = rng.normal(1 - 3 * theta, 0.02)
    calibration = jbpe.calibrate(jbpe.Readings(theta, values))
    (slope, level), (squares,), *_ = np.polyfit(theta, values, 1, full=True)
    posterior = jbpe.estimate(calibration, readings=[-12.0])
    half = stats.t.ppf(0.975, 58) * np.sqrt(squares / 58 * (1 + 1 / 60)) / abs(slope)
    assert posterior.mean == pytest.approx((-12 - level) / slope, abs=0.15 * half)
    assert np.ptp(posterior.intervals()) / 2 == pytest.approx(half, rel=0.06)


def test_repeats_tell_noise_from_what_a_visit_shares(rng):
    theta = np.repeat(np.concatenate([np.linspace(0, 1, 10)] * 12), 5)
    values = 2 * theta + np.repeat(rng.normal(0, 0.03, 120), 5) + rng.normal(0, 0.01, 600)
    calibration = jbpe.calibrate(jbpe.Readings(theta, values), drift=False)
    many = jbpe.estimate(calibration, readings=rng.normal(1, 0.01, 400))
    assert many.std == pytest.approx(0.03 / 2, rel=0.2)
    assert calibration.description == "a straight line in θ; noise 0.01"


@pytest.fixture(scope="module")
def thermistor():
    theta, rng = np.geomspace(2, 300, 25), np.random.default_rng(1)
    scan = jbpe.Readings(theta, (40 + 5e3 * theta**-0.8) * rng.normal(1, 1e-3, 25))
    return scan, jbpe.calibrate(scan)


def test_slopes_and_the_straight_way_beyond_the_range(thermistor):
    (field,) = thermistor[1].model.responses
    x, step = np.array([[0.001], [0.3], [0.99]]), 1e-7
    differences = (field(x + step).mean - field(x - step).mean) / (2 * step)
    np.testing.assert_allclose(field.slopes(x)[:, 0], differences, rtol=1e-5)
    start = np.zeros((1, 1))
    expected = field(start).mean - 0.1 * field.slopes(start)[:, 0]
    np.testing.assert_allclose(field(start - 0.1).mean, expected)


def test_refit_repeats_the_fit_and_follows_other_values(thermistor):
    scan, calibration = thermistor
    reading = 40 + 5e3 * 20**-0.8

    def estimate(model, gain=1.0):
        posterior = jbpe.estimate(jbpe.with_model(calibration, model), readings=[gain * reading])
        return posterior.mean, posterior.std

    mean, std = estimate(calibration.model)
    assert estimate(jbpe.refit(calibration.model, scan.values)) == pytest.approx((mean, std))
    traced = jax.jit(jbpe.refit)(calibration.model, 1.3 * scan.values)
    assert estimate(traced, 1.3)[0] == pytest.approx(mean, abs=0.2 * std)
    noisier = scan.values * np.random.default_rng(2).normal(1, 1e-2, 25)
    assert estimate(jbpe.refit(calibration.model, noisier))[1] == pytest.approx(10 * std, rel=0.5)


def test_the_likelihood_has_a_gradient_and_is_saved(thermistor, tmp_path):
    jbpe.save(thermistor[1], tmp_path / "a.npz")
    model, run = jbpe.load(tmp_path / "a.npz").model, np.array([40 + 5e3 * 20**-0.8])
    ends = [jbpe.log_likelihood(model, 20.02 + step, run) for step in (-1e-5, 1e-5)]
    slope = jax.jit(jax.grad(jbpe.log_likelihood, 1))(model, 20.02, run)
    assert float(slope) == pytest.approx(np.diff(ends)[0] / 2e-5, rel=0.02)
    assert slope < 0


@settings(max_examples=6)
@given(
    gain=st.sampled_from([1e-9, -1.0, 3e7]),
    offset=st.sampled_from([0.0, -2.0, 1e4]),
    start=st.sampled_from([0.0, -0.5, 1e6]),
    noise=st.sampled_from([1e-7, 1e-5, 1e-3]),
)
def test_a_monotonic_scan_gives_one_interval_at_the_sensors_precision(gain, offset, start, noise):
    def response(x):
        return gain * (offset + x + 0.3 * x**2)

    x, rng = np.linspace(0, 1, 21), np.random.default_rng(0)
    scan = jbpe.Readings(start + x, response(x) + gain * rng.normal(0, noise, 21))
    posterior = jbpe.estimate(jbpe.calibrate(scan), readings=[response(0.37)])
    assert len(posterior.intervals()) == 1
    assert posterior.mean - start == pytest.approx(0.37, abs=noise)
    assert 0.4 * noise < posterior.std < 1.5 * noise


def test_a_misprint_costs_no_precision(rng):
    theta = np.linspace(0, 1, 15)
    values = rng.normal(theta + 0.3 * theta**2, 1e-5) + 0.1 * (np.arange(15) == 6)
    calibration = jbpe.calibrate(jbpe.Readings(theta, values))
    assert calibration.bad_points == pytest.approx([theta[6]])
    assert jbpe.estimate(calibration, readings=[0.575]).std < 2e-5


def test_a_misprint_beside_a_blank_does_not_sink_the_curve():
    """A polynomial for the logarithm could pass through both, and underflow between them."""
    rng, theta = np.random.default_rng(6), np.linspace(0, 1, 14)
    values = abs(rng.normal(2 * theta, 6e-4)) + 0.107 * (np.arange(14) == 2)
    posterior = jbpe.estimate(jbpe.calibrate(jbpe.Readings(theta, values)), readings=[0.08])
    assert posterior.covers(0.04)
    assert posterior.std < 0.02


def test_the_ends_that_a_recalibration_leaves_unsure_attract_no_readings(rng):
    def scan(theta, offset):
        return jbpe.Readings(theta, rng.normal(offset + 2 * theta + 0.3 * theta**2, 1e-3))

    before, reference = scan(np.linspace(0, 1, 15), 0), scan(np.linspace(0.1, 0.9, 5), 0.02)
    today = jbpe.recalibrate(jbpe.calibrate(before), reference)
    posterior = jbpe.estimate(today, readings=[0.02 + 0.8 + 0.048])
    assert posterior.mean == pytest.approx(0.4, abs=0.002)
    assert posterior.std < 0.003
