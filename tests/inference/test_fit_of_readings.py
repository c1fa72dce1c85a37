"""Warnings about readings: true ones, false ones, and their independence of the batch."""

import numpy as np
import pytest

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
LINE = np.linspace(0, 1, 50)


def share(posterior, word):
    return np.mean([any(word in line for line in run) for run in posterior.warnings])


def test_heavy_tails_are_no_change(rng):
    for _ in range(4):
        calibration = jbpe.calibrate(jbpe.Readings(LINE, LINE + 0.03 * rng.standard_t(2, 50)))
        runs = rng.uniform(0.1, 0.9, (100, 1)) + 0.03 * rng.standard_t(2, (100, 20))
        assert share(jbpe.estimate(calibration, readings=runs), "changed") == 0


def test_readings_with_errors_are_tested_whatever_their_batch(rng):
    theta = np.repeat(LINE, 6)
    errors = rng.uniform(0.01, 0.04, len(theta))
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(theta, errors), errors))
    stated = rng.uniform(0.004, 0.05, (60, 40))
    runs = rng.normal(0.4, stated * np.repeat([1, 4], 30)[:, None])
    batch = jbpe.estimate(calibration, readings=runs, errors=stated)
    assert (share(batch[:30], "changed"), share(batch[30:], "changed")) == (0, 1)
    alone = jbpe.estimate(calibration, readings=runs[41], errors=stated[41])
    belief = jbpe.start(calibration)
    for reading, error in zip(runs[41], stated[41]):
        belief = jbpe.update(belief, reading, error=error)
    assert alone.warnings == batch.warnings[41] == belief.posterior.warnings


def test_a_stuck_bit_is_a_change(rng):
    def read(t):
        return (rng.random((*t.shape, 10)) < 0.15 + 0.7 * t[..., None]).astype(int)

    theta = np.repeat(LINE, 35)
    calibration = jbpe.calibrate(jbpe.Readings(theta, read(theta)))
    runs = read(np.outer(rng.uniform(0.2, 1, 100), np.ones(200)))
    assert share(jbpe.estimate(calibration, readings=runs), "changed") == 0
    runs[..., 3] = 0
    assert share(jbpe.estimate(calibration, readings=runs), "changed") > 0.95


@pytest.mark.parametrize("nu", [1.5, 100])
def test_a_reading_beyond_the_scan_is_said_to_be(rng, nu):
    theta = np.repeat(LINE, 4)
    calibration = jbpe.calibrate(jbpe.Readings(theta, theta + 0.02 * rng.standard_t(nu, 200)))
    found = jbpe.estimate(calibration, readings=np.c_[[0.5, 1.01, 1.2, 1.6, -0.4, 50]])
    assert [any("beyond" in line for line in run) for run in found.warnings] == [0, 0, 1, 1, 1, 1]


def test_a_sharp_run_leaves_the_answers_of_the_others(rng):
    def chances(t):
        a, b = 0.1 + 0.8 * t[..., 0], 0.1 + 3 * (t[..., 1] - 0.5) ** 2
        return np.stack([a * b, a * (1 - b), b - a * b, (1 - a) * (1 - b)], axis=-1)

    theta = np.reshape(np.meshgrid(LINE[::7], LINE[::7]), (2, -1)).T
    scan = jbpe.CalibrationData(theta, range(4), rng.multinomial(10**6, chances(theta)))
    calibration = jbpe.calibrate(scan)
    counts = rng.multinomial([10**7, 3, 12, 40, 300], chances(rng.random((5, 2))))
    batch = jbpe.estimate(calibration, counts)
    alone = [jbpe.estimate(calibration, run) for run in counts]
    assert batch.std[0, 0] < np.diff(calibration.grid.axes[0])[0] / 5
    assert batch.warnings == [run.warnings for run in alone] == [run.warnings for run in batch]
    for name in ("map", "mean", "std", "calibration_share"):
        expected = np.array([getattr(run, name) for run in alone])
        np.testing.assert_allclose(getattr(batch, name), expected, rtol=1e-6)
        np.testing.assert_allclose(getattr(batch[[3, 0]], name), expected[[3, 0]], rtol=1e-6)
    kept = batch.keep(1)
    np.testing.assert_allclose(kept.mean, batch.mean[:, 1], rtol=1e-5)
    np.testing.assert_allclose(kept.calibration_share, batch.calibration_share[:, 1])
    assert kept.probability.shape == (5, len(kept.theta))


def test_check_names_a_parameter_that_nothing_tells(rng):
    scan = jbpe.CalibrationData(LINE, [0, 1], rng.multinomial(200, [0.3, 0.7], 50))
    assert "θ: not identifiable" in repr(jbpe.check(scan))
