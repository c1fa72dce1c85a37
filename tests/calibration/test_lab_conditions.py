from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit
from threadpoolctl import threadpool_info

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
THETA = np.linspace(0, 3, 50)


def two(p):
    return np.stack([1 - p, p], -1)


def test_bad_points_are_named_and_left_out(simulate, fringe):
    def spoiled(theta):
        p = fringe(theta)
        p[[7, 20]] = [0.99, 0.01]
        return p

    calibration = jbpe.calibrate(simulate(spoiled, THETA, 300))
    assert calibration.bad_points == pytest.approx(THETA[[7, 20]])
    assert abs(calibration.likelihood - fringe(calibration.theta)).max() < 0.03
    assert "left out" in calibration.notes[0]
    assert jbpe.estimate(calibration, [50, 50]).warnings == []


def test_a_bad_reading_is_named(rng):
    values = np.cos(THETA) + rng.normal(0, 0.02, 50)
    values[31] = 1
    assert jbpe.calibrate(jbpe.Readings(THETA, values)).bad_points == pytest.approx(THETA[[31]])


def test_a_narrow_line_stays(simulate):
    def line(theta):
        return two(0.1 + 0.6 * np.exp(-(((theta - 1.5) / 0.1) ** 2)))

    calibration = jbpe.calibrate(simulate(line, THETA, 1000))
    assert calibration.bad_points == []
    assert calibration.likelihood[:, 1].max() == pytest.approx(0.7, abs=0.07)


def test_fast_fringes_do_not_pass_for_scatter(simulate):
    def beating(theta):
        return two(0.5 + 0.25 * np.cos(11 * theta) + 0.2 * np.cos(17 * theta))

    calibration = jbpe.calibrate(
        simulate(beating, np.delete(np.linspace(0, 3, 31), np.s_[2::5]), 1200)
    )
    assert np.median(abs(calibration.likelihood - beating(calibration.theta))) < 0.03


def cosine(theta, a):
    return a[0] + a[1] * jnp.cos(a[2] * theta)


def test_a_right_formula_is_a_plain_fit(rng, tmp_path):
    values = 2 + 0.7 * np.cos(1.3 * THETA) + rng.normal(0, 0.05, 50)
    data = jbpe.Readings(THETA, values)
    jbpe.save(jbpe.calibrate(data, formula=cosine, guess=[1, 1, 1]), tmp_path / "a")
    found = jbpe.load(tmp_path / "a").formula
    best, covariance = curve_fit(lambda t, a, b, c: a + b * np.cos(c * t), THETA, values, [1, 1, 1])
    assert found.fits
    assert (abs(found.values - best) < 0.5 * found.errors).all()
    assert found.errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.2)


def test_a_wrong_formula_is_corrected_and_reported(simulate, fringe):
    def straight(theta, a):
        return jnp.stack([a[0] + a[1] * theta, 1 - a[0] - a[1] * theta], -1)

    calibration = jbpe.calibrate(simulate(fringe, THETA, 2000), formula=straight, guess=[0.1, 0.2])
    assert not calibration.formula.fits
    assert "formula misses" in calibration.notes[0]
    assert abs(calibration.likelihood - fringe(calibration.theta)).max() < 0.02


@pytest.mark.parametrize(
    ("formula", "guess", "cause"),
    [
        (cosine, None, "guess"),
        (cosine, [1, 1, 1], r"shape \(60, 2\)"),
        (lambda theta, a: 1 / 0, [1], "ZeroDivisionError"),
        (lambda theta, a: jnp.stack([theta, theta], -1), [1], "sum to 1"),
        (lambda theta, a: jnp.log(-a[0]) * jnp.ones((len(theta), 2)), [1], "NaN"),
    ],
)
def test_bad_formulas(fringe_scan, formula, guess, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.calibrate(fringe_scan, formula=formula, guess=guess)


@pytest.mark.parametrize(("floor", "contrast", "offset"), [(0.04, 0.9, 0), (0, 1, 0.1)])
def test_recalibration_follows_a_change(smooth, simulate, fringe, floor, contrast, offset):
    def today(theta):
        return two(floor + contrast * fringe(theta + offset)[:, 1])

    before = smooth.log_likelihood.copy()
    updated = jbpe.recalibrate(smooth, simulate(today, np.linspace(0.2, 2.9, 4), 20_000))
    wrong, right = (abs(c.likelihood - today(c.theta)).max() for c in (smooth, updated))
    assert right < 0.02 < 0.04 < wrong
    assert (smooth.log_likelihood == before).all()
    assert (len(updated.notes), smooth.notes) == (1, ())


def test_a_small_reference_leaves_a_larger_error(smooth, simulate, fringe):
    references = (
        simulate(lambda t: 0.05 + 0.9 * fringe(t), np.array([0, 1.5, 3]), n) for n in (300, 30_000)
    )
    few, many = (jbpe.estimate(jbpe.recalibrate(smooth, r), [10**6, 10**6]).std for r in references)
    assert few > 1.5 * many


def test_too_large_a_change_asks_for_a_new_scan(smooth, simulate, fringe):
    updated = jbpe.recalibrate(
        smooth, simulate(lambda t: fringe(3 * t), np.linspace(0, 3, 6), 3000)
    )
    assert "take a new scan" in jbpe.estimate(updated, [50, 50]).warnings[-1]


def test_readings_are_recalibrated(rng):
    old = jbpe.calibrate(jbpe.Readings(THETA, np.cos(THETA) + rng.normal(0, 0.02, 50)))
    theta = np.repeat([0, 1.5, 3], 30)
    new = jbpe.recalibrate(
        old, jbpe.Readings(theta, 0.1 + 0.93 * np.cos(theta) + rng.normal(0, 0.02, 90))
    )
    assert jbpe.estimate(new, readings=[0.1 + 0.93 * np.cos(2)]).mean == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("method", ["smooth", "histogram"])
def test_half_a_period_leaves_the_rest_out(fringe_scan, method):
    calibration = jbpe.calibrate(fringe_scan, method, period=2 * np.pi)
    posterior = jbpe.estimate(calibration, [50, 50])
    assert posterior.probability[posterior.theta > 3.2][:-1].sum() < 1e-9
    assert "only part of the period" in calibration.notes[0]


def test_threads_leave_blas_as_it_was(fringe_scan, smooth):
    before = [pool["num_threads"] for pool in threadpool_info()]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(jbpe.calibrate, [fringe_scan] * 3))
    assert [pool["num_threads"] for pool in threadpool_info()] == before
