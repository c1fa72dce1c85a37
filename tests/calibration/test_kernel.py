"""The kernel's likelihoods and checks, each against a closed form or a plain refit."""

import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.calibration.kernel import jitter, planes
from jbpe.calibration.kernel.association import exponential_family
from jbpe.calibration.kernel.curves import KernelCurves
from jbpe.calibration.kernel.search import basis_of
from jbpe.model.detected import LEAST_VARIANCE, Detected
from jbpe.model.detector import NO_RAIL, Detector
from jbpe.model.fitting import Working
from jbpe.model.kernel import Kernel
from jbpe.model.regression import UNKNOWN, Problem
from jbpe.model.sparse_gp import SparseGaussianProcess
from jbpe.model.tilted import Tilted

pytestmark = pytest.mark.usefixtures("quick_search")
KERNEL = Kernel(np.array([0.9, 0.6]), 50.0, np.zeros(2, bool))
MIXING = np.array([[0.7, 0.2, 0.1, 0.4], [0.2, 0.6, 0.2, -0.3], [0.1, 0.2, 0.7, 0.3]])


def binomial(p, atoms=20):
    return stats.binom.pmf(np.arange(atoms + 1), atoms, p[..., None])


def field(weights, constant):
    centres = np.array([[0.2, 0.3], [0.9, 0.5]])
    return SparseGaussianProcess(
        KERNEL, centres, np.array(weights), np.array(constant), None, 30.0, 1.0
    )


def finite_slopes(response, points):
    steps = 1e-6 * np.eye(2)
    each = [(response(points + h).mean - response(points - h).mean) / 2e-6 for h in steps]
    return np.stack(each, axis=1)


def test_binomial_counts_are_a_family_of_rank_one(rng):
    family = exponential_family(1.0 * rng.multinomial(500, binomial(rng.uniform(0.1, 0.8, 200))))
    expected = binomial(np.array([0.15, 0.4, 0.75]))
    assert family.scores.shape == (21, 1)
    found = family.with_mean(expected @ family.scores).probability
    np.testing.assert_allclose(found, expected, atol=0.01)

    tilted = Tilted(field([[3.0, 0, 0], [-2, 0, 0]], [0, 0, -4.0]), family)
    points = rng.random((4, 2))
    np.testing.assert_allclose(tilted.slopes(points), finite_slopes(tilted, points), atol=2e-3)


def test_outcomes_with_curves_of_their_own_are_no_family(rng):
    p = np.sin(np.outer(np.linspace(0, 3, 150), np.arange(1, 10)) + 1) ** 2 + 0.05
    assert exponential_family(1.0 * rng.multinomial(500, p / p.sum(axis=1, keepdims=True))) is None


@pytest.mark.parametrize(("high", "step"), [(1.2, 0.0), (NO_RAIL, 1.5)])
def test_a_detector_reports_the_moments_that_sampling_gives(rng, high, step):
    detector = Detector(*np.array([[-NO_RAIL], [high], [step], [0.0]]))
    signal = field([[30.0, 0, 0], [-20, 0, 0]], [0, np.log(0.09), -40])
    points = rng.random((400, 2))
    mean, noise, error = (x[:, 0] for x in Detected(signal, detector)(points))
    reported = detector.reported(rng.normal(signal(points).mean, 0.3, (3000, 400, 1)))[..., 0]
    if step:
        assert np.mean((reported.mean(axis=0) - mean) ** 2) == pytest.approx(error[0], rel=0.2)
        assert reported.var(axis=0).mean() == pytest.approx(noise[0], rel=0.15)
        return
    floor = LEAST_VARIANCE * 0.09 * (reported == high).mean(axis=0)
    np.testing.assert_allclose(mean, reported.mean(axis=0), atol=0.025)
    np.testing.assert_allclose(noise, reported.var(axis=0) + floor, atol=0.012)
    detected = Detected(signal, detector)
    np.testing.assert_allclose(detected.slopes(points), finite_slopes(detected, points), atol=1e-4)


def test_curves_that_share_a_factorisation_are_those_fitted_alone(rng):
    points = rng.random((80, 2))
    basis, weight = basis_of(KERNEL, points, 1e4, rng), rng.uniform(1, 3, 80)
    precision = np.array([weight, 400 * weight, np.where(points[:, 0] > 0.5, 1, 100)])
    values = rng.normal(np.sin(points @ MIXING[:2, :3] * 3).T, 0.1 / np.sqrt(precision))
    together = KernelCurves.fit(basis, points, Working(values, precision), UNKNOWN, 3)
    assert [part.members.tolist() for part in together.parts] == [[0, 1], [2]]
    weights, constants = together.linear_form()
    for j in range(3):
        alone = KernelCurves.through(basis, Problem(points, values[[j]], precision[j], UNKNOWN))
        mean = KERNEL(points, basis.centres) @ weights[:, j] + constants[j]
        np.testing.assert_allclose(mean, alone.fitted.mean[0], atol=1e-6)
        np.testing.assert_allclose(together.left_out_error[j], alone.left_out_error[0], rtol=1e-6)


def test_left_out_planes_show_detail_that_left_out_points_hide(rng):
    points = np.reshape(np.meshgrid(np.linspace(0, 1, 8), np.linspace(0, 1, 25)), (2, -1)).T
    smooth, by_plane = (
        np.sin(points @ [2, 1]),
        rng.normal(size=8)[np.rint(7 * points[:, 0]).astype(int)],
    )
    values = rng.normal([smooth, smooth + 0.1 * by_plane], 0.01)
    curves = KernelCurves.through(
        basis_of(KERNEL, points, 1e6, rng), Problem(points, values, np.ones(200), UNKNOWN)
    )
    honest, understated = planes.understatement(curves.parts[0].curves)
    assert honest < 2 and understated > 5


def test_many_atoms_behind_three_parameters_come_near_their_bound(rng):
    def chance(theta):
        return 0.5 + 0.42 * np.tanh(3 * (theta - 0.5) @ MIXING)

    theta, truth = rng.random((400, 3)), rng.uniform(0.1, 0.9, (100, 3))
    counts = rng.multinomial(200, binomial(chance(theta)))
    counts[:4] = 200 * np.eye(21, dtype=int)[0]  # the atoms were lost
    calibration = jbpe.calibrate(jbpe.CalibrationData(theta, range(21), counts, list("abcd")))
    runs = jbpe.estimate(calibration, rng.multinomial(100, binomial(p := chance(truth))))
    slopes = np.stack([(chance(truth + h) - p) / 1e-6 for h in 1e-6 * np.eye(3)], axis=1)
    bound = np.linalg.inv(slopes * (2000 / (p * (1 - p)))[:, None] @ slopes.mT)
    assert np.median(runs.std / np.einsum("rpp->rp", bound) ** 0.5) == pytest.approx(1.05, abs=0.1)
    assert runs.covers(truth).mean() > 0.88
    assert {*map(tuple, np.round(calibration.bad_points, 9))} >= {*map(tuple, theta[:4].round(9))}


def test_four_parts_clip_behind_three_parameters(rng):
    def read(theta):
        return rng.normal(np.tanh(2 * (theta - 0.5) @ MIXING), 0.01).clip(max=0.4)

    theta, truth = rng.random((400, 3)), rng.random((100, 3))
    calibration = jbpe.calibrate(jbpe.Readings(theta, read(theta)))
    assert "behind the detector" in calibration.description
    runs = jbpe.estimate(calibration, readings=np.stack([read(truth) for _ in range(5)], axis=1))
    assert runs.covers(truth).mean() > 0.88
    assert np.median(runs.std) < 0.008

    moved = read(theta + 0.05)
    again = jbpe.with_model(calibration, jbpe.refit(calibration.model, moved))
    inner = 0.1 + 0.8 * truth
    runs = jbpe.estimate(again, readings=read(inner + 0.05)[:, None])
    assert np.std((runs.mean - inner) / runs.std) == pytest.approx(1, abs=0.2)


def test_single_shots_are_no_bad_points_and_a_dead_setting_does_no_harm(rng):
    theta = rng.random((500, 3))
    chances = binomial(0.5 + 0.4 * np.tanh(3 * (theta - 0.5) @ MIXING), 6)
    chances[:, 3] = np.eye(7)[0]
    counts = rng.multinomial(1, chances)
    calibration = jbpe.calibrate(jbpe.CalibrationData(theta, range(7), counts, list("abcd")))
    assert not calibration.bad_points
    runs = jbpe.estimate(calibration, rng.multinomial(30, chances[:40]))
    assert np.median(abs(runs.mean - theta[:40])) < 0.08


def test_a_response_that_outruns_the_scan_gets_a_warning(rng):
    theta = rng.random((70, 2))
    slow, fast = (
        jbpe.calibrate(
            jbpe.Readings(theta, rng.normal(np.sin(rate * theta @ MIXING[:2]), 1e-3)), letters=False
        )
        for rate in (1, 14)
    )
    assert not slow.warnings
    assert "may be too narrow" in fast.warnings[0]
    assert "Gaussian process" in fast.description


def test_cells_read_three_parameters_from_the_shape_of_one_voltage(rng, tmp_path):
    def read(theta):
        weights = np.c_[np.ones(len(theta)), 0.2 + theta * [2, 1.5, 1.8]]
        level = rng.multinomial(1, weights / weights.sum(axis=1, keepdims=True)) @ [0, 1, 2.2, 3]
        return rng.normal(level, 0.15)

    theta, truth = np.repeat(rng.random((60, 3)), 600, axis=0), rng.uniform(0.2, 0.8, (20, 3))
    jbpe.save(jbpe.calibrate(jbpe.Readings(theta, read(theta))), tmp_path / "levels.npz")
    runs = read(np.repeat(truth, 2000, axis=0)).reshape(20, -1)
    posterior = jbpe.estimate(jbpe.load(tmp_path / "levels.npz"), readings=runs)
    # The mean alone leaves two directions as wide as the prior, whose std is 0.29.
    assert posterior.covers(truth).mean() > 0.8 and (np.median(posterior.std, axis=0) < 0.15).all()


def test_the_order_of_the_rows_shows_a_drift_of_three_parameters(rng):
    theta = rng.random((200, 3))
    wander = 0.02 * np.sin(np.arange(200) / 9)[:, None]
    assert jbpe.calibrate(jbpe.Readings(theta, rng.normal(theta @ MIXING + wander, 0.004))).drift
    assert not jbpe.calibrate(jbpe.Readings(theta, rng.normal(theta @ MIXING, 0.004))).drift


def test_a_jitter_with_heavy_tails_is_raised_until_it_covers(rng):
    """A tenth of the points jitter five times as far, so the variance of the rest covers 88%."""
    count, information = 4000, 1e4
    error = rng.normal(size=count) * np.where(rng.random(count) < 0.1, 5, 1)
    score = information * error
    gram = np.array([[score * error + 3, score], [score, information + 0 * score]]).transpose(
        2, 0, 1
    )
    (variance,) = jitter._covering(gram, np.ones(1), 1e3, np.full(count, 4))
    assert np.mean(abs(error) < 1.96) < 0.9
    assert np.mean(abs(error) < 1.96 * variance**0.5) == pytest.approx(0.95, abs=0.012)
