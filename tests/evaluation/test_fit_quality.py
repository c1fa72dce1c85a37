"""What `check` measures, on calibrations whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.calibration.table import Uncertainty
from jbpe.evaluation import fit_quality, lookalikes
from jbpe.evaluation.holdout import hold_out
from jbpe.evaluation.sweep import sweep

pytestmark = pytest.mark.usefixtures("quick_search")


def known(theta, up, error=1e-9, **options):
    exact = jbpe.from_likelihood(theta, [1, 0], np.c_[up, 1 - up], **options)
    c = np.full((1, len(theta)), error)
    return replace(exact, uncertainty=Uncertainty(c, np.stack([c, c], axis=1), c < 0))


def test_residuals_are_pearsons_and_skip_bad_or_empty_cells():
    grid = np.linspace(0, 5, 11)
    calibration, theta = known(grid, grid / 10), np.array([0.001, 1.1, 2.2, 4.9])
    ups, shots = np.array([0, 20, 90, 40]), np.array([50, 100, 400, 100])
    data, p = jbpe.CalibrationData(theta, [1, 0], np.c_[ups, shots - ups]), theta / 10
    expected = np.r_[np.nan, ((ups - shots * p) / np.sqrt(shots * p * (1 - p)))[1:]]
    np.testing.assert_allclose(fit_quality.residuals(data, calibration, 0), [expected, -expected])
    without = calibration.detailing(bad_points=[[1.1]])
    assert fit_quality.residual_rms(data, without) == pytest.approx(
        np.mean(expected[2:] ** 2) ** 0.5
    )
    np.testing.assert_allclose(calibration.tables[0].moments().variance[:, 2], 0.09)


def test_the_sensitivity_is_the_cramer_rao_bound():
    theta = np.linspace(10, 30, 2001)
    up = stats.logistic.cdf(theta, 17, 2)  # F = p (1 - p) / 4
    calibration = known(theta, up)
    found = fit_quality.sensitivity(calibration)[1:-1, 0]
    np.testing.assert_allclose(found, (2 / np.sqrt(up * (1 - up)))[1:-1], rtol=1e-4)
    cell, (best,) = fit_quality.best_sensitivity(calibration)
    assert (theta[cell], best) == pytest.approx((17, 4), rel=0.005)


def test_a_ripple_within_the_calibrations_error_is_not_the_best_place():
    theta = np.linspace(10, 30, 2001)
    ripple = 0.003 * np.sin(60 * theta) * (abs(theta - 24) < 0.5)
    calibration = known(theta, stats.logistic.cdf(theta, 17, 2) + ripple, error=1e-4)
    cell, (best,) = fit_quality.best_sensitivity(calibration)
    assert fit_quality.sensitivity(calibration).min() < 1.5
    assert (theta[cell], best) == pytest.approx((17, 4), rel=0.06)


def test_two_parameters_share_their_information():
    theta = np.indices((40, 30)).reshape(2, -1).T * [0.05, 0.01] + [0.5, 0.1]
    first, second = theta[:, 0] / 5, theta[:, 1]
    die = jbpe.from_likelihood(theta, range(3), np.c_[first, second, 1 - first - second])
    expected = np.c_[5 * np.sqrt(first * (1 - first)), np.sqrt(second * (1 - second))]
    np.testing.assert_allclose(fit_quality.sensitivity(die), expected, rtol=0.04)


def test_a_noise_that_follows_theta_is_a_sensitivity_too(rng):
    theta = np.repeat(np.linspace(0, 2, 20), 200)
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(0, np.exp(theta))))
    assert fit_quality.best_sensitivity(calibration)[1] == pytest.approx([2**-0.5], rel=0.15)


def test_look_alikes_are_the_mirror_images():
    theta = np.linspace(-1, 3, 2001)
    probes = lookalikes.probe(known(theta, 0.5 + 0.45 * np.cos(theta)))
    left, right = lookalikes.ranges(probes)
    assert (left["range"][0], left["like"][1]) == pytest.approx((-1, 1.05), abs=0.03)
    assert (right["range"][1], right["like"][0]) == pytest.approx((1.05, -1), abs=0.06)
    assert -0.4 < left["range"][1] < 0 < right["range"][0] < 0.4
    assert probes.ambiguous.mean() == pytest.approx(0.4, abs=0.06)


def test_a_scan_needs_an_inner_point_to_leave_out():
    with pytest.raises(jbpe.InputError, match="no inner point"):
        hold_out(jbpe.CalibrationData([0, 1], [0, 1], [[9, 1], [2, 8]]), "histogram")


def test_a_sweep_in_chunks_uses_every_sequence(coin, monkeypatch):
    arguments = [coin], lambda p: 3 * np.c_[p, 1 - p], [0.3], [50], 16, 0, ["bias"]
    bias = np.random.default_rng(0).multinomial(50, [0.3, 0.7], 16)[:, 0] / 50 - 0.3
    for size in (1000, 8):
        monkeypatch.setattr("jbpe.evaluation.sweep.COUNTS_AT_ONCE", size)
        found = sweep(*arguments)["bias"].ravel()
        np.testing.assert_allclose(found, [bias.mean(), stats.sem(bias)])


def test_two_parameters_leave_out_inner_points_in_diagonal_folds(monkeypatch):
    theta, sizes = np.indices((7, 12)).reshape(2, -1).T, []
    data = jbpe.CalibrationData(theta, range(3), np.c_[theta + 1, np.full(84, 9)] * 1000)
    calibrate = jbpe.calibrate
    monkeypatch.setattr(
        "jbpe.evaluation.holdout.calibrate",
        lambda kept, *a, **k: sizes.append(len(kept.points)) or calibrate(kept, *a, **k),
    )
    found = hold_out(data, "histogram").theta
    assert sorted(found.tolist()) == [[x, y] for x in range(1, 6) for y in range(1, 11)]
    assert sizes == [74] * 5
    assert len(set(found[:10, 1])) == 10  # a fold takes no whole row


def test_a_sweep_adds_the_squared_errors_of_two_parameters():
    theta = np.indices((90, 80)).reshape(2, -1).T * 0.005

    def die(theta):
        return np.c_[theta, 1 - theta.sum(axis=1)]

    found = sweep([jbpe.from_likelihood(theta, range(3), die)], die, [[0.3, 0.1]], [500], 200, 0)
    assert found["variance"][0].item() == pytest.approx((0.21 + 0.09) / 500, rel=0.05)
