from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.evaluation.sweep import sweep
from jbpe.model import link

RANGE, TRUTHS = np.linspace(0, np.pi, 60), np.linspace(0.3, 2.8, 25)


def binary(up):
    return np.stack([1 - up, up], axis=-1)


def scores(calibrations, likelihood, thetas, m):
    """Squared error over the exact likelihood's, and coverage, for each m."""
    grid = np.linspace(*calibrations[0].theta[[0, -1]], 2048)
    ideal = jbpe.from_likelihood(grid, calibrations[0].outcomes, likelihood)
    found = sweep([*calibrations, ideal], likelihood, thetas, m, 64, 0, ["error", "coverage"])
    error, coverage = (found[name][0].mean(axis=1) for name in ("error", "coverage"))
    return error[:-1].mean(axis=0) / error[-1], coverage[:-1].mean(axis=0)


@pytest.mark.parametrize("softness", [2.0, 0.01])
def test_link_against_its_plain_formula(softness):
    def plain(f):
        return softness * (jax.nn.softplus(f) - jax.nn.softplus(f - 1 / softness))

    latent = np.linspace(-5, 5 + 1 / softness, 30)
    with jax.enable_x64(True):
        expected = [np.asarray(jax.vmap(f)(latent)) for f in (plain, jax.grad(plain))]
    np.testing.assert_allclose(link.probability(latent, softness), expected, atol=1e-12)
    np.testing.assert_allclose(link.inverse(expected[0], softness), latent, atol=1e-7)


def test_is_the_default_and_repeats(fringe_scan, smooth, fringe):
    assert smooth.method == "smooth"
    assert (jbpe.calibrate(fringe_scan, "smooth").likelihood == smooth.likelihood).all()
    # One scan point alone is good to 0.03.
    assert np.std(smooth.likelihood - fringe(smooth.theta), axis=0).max() < 0.012


def test_coverage_holds_when_calibration_error_rules(simulate, fringe):
    calibrations = [jbpe.calibrate(simulate(fringe, RANGE, 200, seed)) for seed in range(3)]
    error, coverage = scores(calibrations, fringe, TRUTHS, [100, 100_000])
    assert error[0] < 1.15
    assert 0.92 < coverage[0] < 0.98
    assert coverage[1] > 0.85


def test_the_posterior_stops_narrowing_and_says_why(smooth):
    posterior = jbpe.estimate(smooth, [[25, 25], [5 * 10**5] * 2, [5 * 10**8] * 2])
    assert posterior.std[2] == pytest.approx(posterior.std[1], rel=0.01)
    assert posterior.calibration_share[0] < 0.1 < 0.99 < posterior.calibration_share[2]
    shot_variance = posterior.variance[0] * (1 - posterior.calibration_share[0])
    assert shot_variance == pytest.approx(1 / (50 * 0.9**2), rel=0.15)


def test_scatter_between_points_is_included(rng, simulate, fringe):
    def unsteady(theta):
        return fringe(theta + rng.normal(0, 0.06, np.shape(theta)))

    calibration = jbpe.calibrate(simulate(unsteady, RANGE, 5000))
    truths = rng.uniform(0.6, 2.5, 256)
    posterior = jbpe.estimate(calibration, rng.multinomial(5000, unsteady(truths)))
    assert 0.88 < posterior.covers(truths).mean() < 0.995
    assert np.median(posterior.std) == pytest.approx(0.06, rel=0.3)


def test_a_sharp_dip(simulate):
    def dip(theta):
        return binary(0.8 - 0.6 / (1 + ((theta - 1.2) / 0.03) ** 2))

    calibration = jbpe.calibrate(simulate(dip, np.linspace(0, np.pi, 250), 400))
    assert abs(calibration.likelihood - dip(calibration.theta)).max() < 0.07


def test_many_outcomes_that_touch_zero_on_uneven_points(rng, simulate):
    def photons(theta):
        p = stats.poisson.pmf(np.arange(30), 1e-9 + 15 * np.sin(theta[:, None] / 2) ** 2)
        return p / p.sum(axis=1, keepdims=True)

    theta = np.sort(np.r_[0, rng.uniform(0, np.pi, 118), np.pi])
    calibration = jbpe.calibrate(simulate(photons, theta, rng.integers(100, 500, 120)))
    error, coverage = scores([calibration], photons, TRUTHS[:18], [20])
    assert error[0] < 1.5
    assert 0.9 < coverage[0] < 0.99


def test_a_coarse_scan_gives_a_wide_answer_and_a_reason(rng, simulate):
    def fast(theta):
        return binary(0.5 + 0.45 * np.cos(40 * theta**2))

    calibration = jbpe.calibrate(simulate(fast, RANGE, 2000))
    posterior = jbpe.estimate(calibration, rng.multinomial(2000, fast(TRUTHS)))
    assert posterior.covers(TRUTHS).mean() > 0.85
    assert "too coarse" in " ".join(posterior.warnings[15])


def test_logarithmic_scans_work_or_say_why_not(simulate, calibrate_off_the_core):
    def decay(theta):
        return binary(0.05 + 0.9 * np.exp(-theta))

    usual, extreme = (
        calibrate_off_the_core(simulate(decay, np.geomspace(1 / top, top, 50), 1000))
        for top in (10, 1e3)
    )
    posterior = jbpe.estimate(usual, [619, 381])
    assert (posterior.mean, posterior.warnings) == (pytest.approx(1, abs=0.05), [])
    assert "log θ" in jbpe.estimate(extreme, [619, 381]).warnings[-1]


def test_a_phase_that_wraps(simulate):
    def ports(theta):
        return (1 + 0.9 * np.cos(theta[:, None] + 2 * np.pi / 3 * np.arange(3))) / 3

    data = simulate(ports, np.linspace(0, 2 * np.pi, 61), 500)
    posterior = jbpe.estimate(jbpe.calibrate(data, period=2 * np.pi), [190, 55, 55])
    assert abs(np.sin(posterior.mean / 2)) < 0.02
    assert posterior.std < 0.1
    ((low, high),) = posterior.intervals()
    assert low < 2 * np.pi < high < low + 0.4
    assert posterior.covers(-0.02)
    assert posterior.warnings == []


def test_units_of_theta_do_not_matter(fringe_scan, smooth):
    theta = 2.87e9 + 1e5 * fringe_scan.theta
    moved = jbpe.calibrate(jbpe.CalibrationData(theta, [0, 1], fringe_scan.counts))
    found, expected = (jbpe.estimate(c, [30, 70]) for c in (moved, smooth))
    assert (found.mean - 2.87e9) / 1e5 == pytest.approx(expected.mean, abs=1e-4)
    assert found.std / 1e5 == pytest.approx(expected.std, rel=1e-3)


def test_a_poorly_fitted_notch_attracts_no_readings():
    curves = Path(__file__).parents[1] / "fixtures" / "curves"
    calibration = jbpe.calibrate(jbpe.read_calibration(curves / "resonator.csv"))
    rows = np.loadtxt(curves / "resonator-shots.csv", str, delimiter=",", skiprows=1)
    truth = np.array([name.split(":")[-1] for name in rows[:, 0]], float)
    posterior = jbpe.estimate(calibration, readings=rows[:, None, 1:].astype(float))
    is_narrow = [len(own) == 1 and np.ptp(own) < 0.01 for own in posterior.intervals()]
    assert posterior.covers(truth).mean() >= 0.9
    assert np.mean(is_narrow) > 0.75  # where two turns of the spiral cross, two are right
    assert np.median(abs(posterior.mean - truth)) < 0.001
