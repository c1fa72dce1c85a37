"""A sensor of three parameters whose exact posterior is known to be Gaussian."""

import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jbpe
from jbpe.evaluation import lookalikes

pytestmark = pytest.mark.usefixtures("quick_search")
NAMES, LOW, SPAN = ("x", "y", "T"), np.array([-1.0, 0.0, 20.0]), np.array([2.0, 0.5, 10.0])
MIXING = np.array(
    [[1.2, -0.4, 0.7, 0.1, 0.5], [0.3, 1.1, -0.6, 0.8, 0.2], [0.9, 0.2, 0.4, -1.0, 0.6]]
)
NOISE, TRUTH = 0.01, np.array([0.2, 0.2, 26.0])


def response(theta, phase=-0.4, xp=np):
    return xp.sin((theta - LOW) / SPAN @ MIXING + phase)


def bound(free=(0, 1, 2)):
    steps = np.diag(1e-5 * SPAN)[list(free)]
    slopes = (response(TRUTH + steps) - response(TRUTH - steps)) / (2 * steps.sum(1))[:, None]
    return NOISE**2 * np.linalg.inv(slopes @ slopes.T)


def points(count, seed=0):
    return LOW + SPAN * np.random.default_rng(seed).random((count, 3))


def read(theta, seed=1):
    return np.random.default_rng(seed).normal(response(theta), NOISE)


@pytest.fixture(scope="module")
def scan():
    return jbpe.Readings(points(400), read(points(400)), name=NAMES, unit=("mm", "mm", "K"))


@pytest.fixture(scope="module")
def probe(scan):
    return jbpe.calibrate(scan)


@pytest.fixture(scope="module")
def found(probe):
    return jbpe.estimate(probe, readings=response(TRUTH)[None])


def test_the_covariance_is_the_cramer_rao_matrix(found):
    widths = np.diagonal(bound()) ** 0.5
    assert (abs(found.mean - TRUTH) < 0.6 * widths).all() and found.warnings == []
    np.testing.assert_allclose(
        *(x / np.outer(widths, widths) for x in (found.covariance, bound())), atol=0.2
    )
    assert (found.calibration_share > 0).all() and (found.calibration_share < 0.15).all()


def test_regions_hold_theta(probe):
    truth = LOW + SPAN * (0.15 + 0.7 * np.random.default_rng(5).random((400, 3)))
    runs = jbpe.estimate(probe, readings=read(truth, 6)[:, None])
    assert runs.covers(truth).mean() == pytest.approx(0.95, abs=0.035)
    assert runs.keep("T", "x").covers(truth[:, [2, 0]], 0.5).mean() == pytest.approx(0.5, abs=0.08)
    np.testing.assert_allclose(runs[7].mean, runs.mean[7], atol=0.05 * runs.std[7].min())


def test_a_nuisance_is_given_integrated_out_or_has_a_prior(probe, found):
    shots = {"readings": response(TRUTH)[None]}
    given = jbpe.estimate(probe, **shots, given={"T": 26})
    np.testing.assert_allclose(given.std, np.diagonal(bound((0, 1))) ** 0.5, rtol=0.12)
    for prior in ((26, 0.01), stats.norm(26, 0.01)):
        narrow = jbpe.estimate(probe, **shots, prior={"T": prior})
        np.testing.assert_allclose(narrow.std, [*given.std, 0.01], rtol=0.12)
    alone = found.keep("y")
    assert (alone.name, alone.mean, alone.std) == ("y", found.mean[1], found.std[1])
    np.testing.assert_allclose(
        alone.intervals(),
        [alone.mean + 1.96 * alone.std * np.array([-1, 1])],
        atol=0.25 * alone.std,
    )
    assert alone.probability @ alone.theta == pytest.approx(alone.mean, abs=0.05 * alone.std)
    values, mass = found.marginal("T")
    assert np.sqrt(mass @ (values - found.mean[2]) ** 2) == pytest.approx(found.std[2], rel=0.05)


def test_samples_have_the_posteriors_moments(found, coin):
    draws = found.sample(4000, seed=3)
    assert draws.shape == (4000, 3) and np.array_equal(draws, found.sample(4000, seed=3))
    np.testing.assert_allclose(draws.std(axis=0), found.std, rtol=0.07)
    beta = jbpe.estimate(coin, [[3, 7], [30, 10]]).sample(3000)
    assert (
        beta.shape == (2, 3000, 1)
        and stats.kstest(beta[0, :, 0], stats.beta(4, 8).cdf).pvalue > 0.01
    )


def test_keep_on_a_grid_is_its_marginal():
    theta = np.indices((60, 50)).reshape(2, -1).T * [0.008, 0.01]
    dice = jbpe.from_likelihood(theta, [0, 1, 2], np.c_[theta, 1 - theta.sum(axis=1)])
    second = jbpe.estimate(dice, [20, 30, 70]).keep("theta2")
    assert (second.mean, second.std) == pytest.approx(
        np.array(stats.beta(31, 92).stats()) ** [1, 0.5], rel=0.01
    )
    given = jbpe.estimate(dice, [20, 30, 70], given={"theta1": 0.213})
    assert given.mean == pytest.approx((1 - 0.213) * 31 / 102, rel=0.01)


def test_update_follow_and_a_saved_model_agree_with_estimate(probe, tmp_path):
    jbpe.save(probe, tmp_path / "probe.npz")
    loaded, run = jbpe.load(tmp_path / "probe.npz"), read(np.tile(TRUTH, (4, 1)))
    belief, expected = jbpe.start(loaded), jbpe.estimate(probe, readings=run)
    for reading in run:
        belief = jbpe.update(belief, reading)
    np.testing.assert_allclose(belief.posterior.mean, expected.mean)
    (window,) = jbpe.follow(loaded, run, 4, given={"T": [25, 26, 26, 27]})
    np.testing.assert_allclose(
        window.mean, jbpe.estimate(probe, readings=run, given={"T": [25, 26, 26, 27]}).mean
    )
    with jax.enable_x64(True):
        curvature = jax.jit(jax.hessian(jbpe.log_likelihood, 1))(
            loaded.model, jnp.array(expected.map), run
        )
    np.testing.assert_allclose(
        -np.diagonal(curvature), 4 * np.diagonal(np.linalg.inv(bound())), rtol=0.2
    )


@pytest.mark.unannotated
def test_refit_gives_the_curves_and_noise_of_another_scan(probe, scan):
    other = np.random.default_rng(9).normal(response(scan.theta, -0.3), 2 * NOISE)
    run = {"readings": response(TRUTH, -0.3)[None]}
    found = jbpe.estimate(jbpe.with_model(probe, jbpe.refit(probe.model, other)), **run)
    assert (abs(found.mean - TRUTH) < 0.7 * found.std).all()
    np.testing.assert_allclose(found.std, 2 * np.diagonal(bound()) ** 0.5, rtol=0.15)
    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(jbpe.refit, (None, 0)))(
            probe.model, np.stack([scan.values, other])
        )
    traced = jbpe.with_model(probe, jax.tree.map(lambda leaf: leaf[1], batch))
    np.testing.assert_allclose(
        jbpe.estimate(traced, **run).mean, found.mean, atol=0.02 * found.std.min()
    )


def test_a_reference_finds_an_offset_in_any_direction(probe, tmp_path):
    offset, known = (
        SPAN * [0.04, -0.03, 0.02],
        np.repeat(LOW + SPAN * (0.2 + 0.6 * np.eye(4, 3)), 10, axis=0),
    )
    jbpe.save(
        jbpe.recalibrate(probe, jbpe.Readings(known, read(known + offset))), tmp_path / "today.npz"
    )
    run = response(TRUTH + offset) + np.zeros((20, 1))
    today = jbpe.estimate(jbpe.load(tmp_path / "today.npz"), readings=run)
    assert today.covers(TRUTH) and not jbpe.estimate(probe, readings=run).covers(TRUTH)
    assert (today.std < abs(offset) / 2).all()


def test_a_right_formula_reaches_the_bound_and_a_wrong_one_is_corrected(scan, probe):
    right = jbpe.calibrate(scan, formula=lambda theta, a: response(theta, a[0], jnp), guess=[0])
    assert right.formula.fits and abs(right.formula.values[0] + 0.4) < 3 * right.formula.errors[0]
    run = {"readings": response(TRUTH) + np.zeros((100, 1))}
    long = jbpe.estimate(right, **run)
    np.testing.assert_allclose(long.std, np.diagonal(bound()) ** 0.5 / 10, rtol=0.2)

    def tilted(theta, a):
        return response(theta, a[0], jnp) + 0.03 * theta[:, :1]

    wrong = jbpe.calibrate(scan, formula=tilted, guess=[0])
    assert not wrong.formula.fits and "a smooth curve corrects it" in wrong.notes[0]
    corrected = jbpe.estimate(wrong, **run)
    assert corrected.covers(TRUTH) and (corrected.std < jbpe.estimate(probe, **run).std).all()
    again = jbpe.estimate(jbpe.with_model(wrong, jbpe.refit(wrong.model, scan.values)), **run)
    np.testing.assert_allclose((again.mean - corrected.mean) / corrected.std, 0, atol=0.1)


def test_a_refit_moves_a_formula_that_settings_share(rng):
    def formula(theta, a):
        return response(theta, a[0], jnp)[..., None]

    def read_by_setting(phase):
        return rng.normal(response(theta, phase), NOISE).ravel()

    def calibrated(values):
        rows, settings = np.repeat(theta, 5, axis=0), np.tile(np.arange(5), len(theta))
        scan = jbpe.Readings(rows, values, settings=settings)
        return jbpe.calibrate(scan, formula=formula, guess=[-0.3])

    theta = points(60)
    first, other = calibrated(read_by_setting(-0.4)), read_by_setting(-0.39)
    run = {"readings": np.tile(response(TRUTH, -0.39), 100), "settings": np.tile(range(5), 100)}
    refitted = jbpe.estimate(jbpe.with_model(first, jbpe.refit(first.model, other)), **run)
    anew, stale = (jbpe.estimate(each, **run) for each in (calibrated(other), first))
    assert (abs(refitted.mean - anew.mean) < 0.6 * anew.std).all()
    np.testing.assert_allclose(refitted.std, anew.std, rtol=0.15)
    assert (abs(stale.mean - anew.mean) > anew.std).any()


def test_counts_with_settings_a_period_and_a_dead_point(rng):
    def likelihood(theta):
        angles = theta[:, None, :1] + [[0], [1.5]] + theta[:, None, 1:] @ [[0, 1, -1], [0, 2, 1]]
        p = np.c_[1 + 0.8 * np.cos(angles), 1 + theta[:, None, 1:] + np.zeros((2, 1))]
        return p / p.sum(axis=2, keepdims=True)

    theta = rng.random((400, 3)) * [2 * np.pi, 1, 1]
    counts = rng.multinomial(500, likelihood(theta))
    counts[17] = [500, 0, 0, 0, 0]
    data = jbpe.CalibrationData(theta, range(5), counts, ["a", "b"])
    sensor = jbpe.calibrate(data, period=(2 * np.pi, None, None))
    np.testing.assert_allclose(sensor.bad_points, [theta[17]] * 2)
    truth = np.tile([0.01, 0.6, 0.4], (100, 1))
    runs = jbpe.estimate(sensor, rng.multinomial(500, likelihood(truth)))
    assert runs.covers(truth).mean() > 0.87 and runs.std[:, 0].max() < 0.4
    again = jbpe.with_model(sensor, jbpe.refit(sensor.model, data.counts))
    one = np.rint(500 * likelihood(truth[:1] + 0.2)[0])
    np.testing.assert_allclose(*(jbpe.estimate(c, one).mean for c in (again, sensor)), atol=2e-3)
    assert {0, 1} == set(runs.mean[:, 0] > np.pi)
    assert jbpe.best_setting(jbpe.update(jbpe.start(sensor), 2, "a")) in sensor.settings


def test_theta_that_jitters_widens_its_own_parameter(rng):
    theta = points(500)
    sensor = jbpe.calibrate(
        jbpe.Readings(theta, read(theta + rng.normal(0, [0, 0.02, 0], (500, 3))))
    )
    widths = jbpe.estimate(sensor, readings=response(TRUTH)[None]).std
    np.testing.assert_allclose(
        widths, np.sqrt(np.diagonal(bound()) + np.array([0, 0.02**2, 0])), rtol=0.3
    )


def test_two_parameters_sharper_than_their_grid(rng):
    def read_pair(theta):
        return rng.normal(np.sin(theta @ MIXING[:2]), 1e-4)

    theta, truth = rng.random((250, 2)), rng.uniform(0.2, 0.8, (200, 2))
    runs = jbpe.estimate(
        jbpe.calibrate(jbpe.Readings(theta, read_pair(theta))), readings=read_pair(truth)[:, None]
    )
    assert runs.std.max() < 2e-4 and np.std((runs.mean - truth) / runs.std) == pytest.approx(
        1, abs=0.15
    )
    np.testing.assert_allclose(runs[0].probability @ runs.theta, truth[0], atol=0.004)


def test_check_gives_each_sensitivity_and_names_a_blind_combination(scan, monkeypatch):
    monkeypatch.setattr("jbpe.evaluation.holdout.FOLDS", 2)
    monkeypatch.setitem(lookalikes.PROBES, 1, 20)
    report = jbpe.check(scan)
    width = report.numbers["sensitivity"]
    np.testing.assert_allclose(width["median"], np.diagonal(bound()) ** 0.5, rtol=0.25)
    np.testing.assert_allclose(
        width["others_known"], np.diagonal(np.linalg.inv(bound())) ** -0.5, rtol=0.25
    )
    assert report.trusted and min(report.numbers["holdout"]["smooth"]["coverage_of_each"]) > 0.88
    seen = np.c_[
        scan.theta[:, 0] + 0.1 * (scan.theta[:, 2] - 25),
        scan.theta[:, 1],
        25 + 0 * scan.theta[:, 2],
    ]
    blind = jbpe.check(jbpe.Readings(scan.theta[:150], read(seen[:150]), name=NAMES))
    ratio = re.search(r"moving x by (\S+) with T by \+1 changes next to nothing", blind.verdict)
    assert float(ratio[1]) == pytest.approx(-0.1, rel=0.02)


def test_named_columns_from_file_to_pictures(command, scan, probe):
    parts = [f"reading{i + 1}" for i in range(5)]
    pd.DataFrame(
        np.c_[scan.theta, scan.values], columns=["x (mm)", "y (mm)", "T (K)", *parts]
    ).to_csv("scan.csv", index=False)
    shot = pd.DataFrame(response(TRUTH)[None], columns=parts)
    shot.to_csv("shot.csv", index=False)
    shot.assign(T=26).to_csv("logged.csv", index=False)
    command(
        "calibrate scan.csv --theta-column x --theta-column y --theta-column T "
        "-o probe.npz --plot fit.png"
    )
    assert " K (mean ± std)" in command("estimate probe.npz shot.csv --plot corner.png").out
    expected = jbpe.estimate(probe, readings=shot.to_numpy(), given={"T": 26})
    for line in ("shot.csv --given T=26", "logged.csv"):
        found = json.loads(command(f"estimate probe.npz {line} --json --plot pair.png").out)
        assert (found["name"], found["unit"]) == (["x", "y"], ["mm", "mm"])
        np.testing.assert_allclose(found["estimates"][0]["mean"], expected.mean, atol=1e-4)
    assert all(Path(f"{name}.png").stat().st_size > 10_000 for name in ("fit", "corner", "pair"))


def test_counts_of_three_parameters_from_a_file(tmp_path):
    (tmp_path / "scan.csv").write_text(
        "theta1,theta2,theta3,outcome,count\n0,5,2,a,3\n1,4,3,b,2\n0,5,2,b,1\n"
    )
    data = jbpe.read_calibration(tmp_path / "scan.csv")
    assert (data.theta.tolist(), data.counts.tolist()) == ([[0, 5, 2], [1, 4, 3]], [[3, 1], [0, 2]])


def test_refusals(probe, found, scan):
    theta, values, shot = scan.theta, scan.values, {"readings": scan.values[:1]}
    attempts = {
        "at least 20 points": lambda: jbpe.calibrate(
            jbpe.Readings(theta[:15], values[:15]), formula=lambda t, a: a[0] * t, guess=[1.0]
        ),
        "a single T": lambda: jbpe.Readings(theta * [1, 1, 0], values, name=NAMES),
        "T only copies x": lambda: jbpe.calibrate(
            jbpe.Readings(3 * theta[:, [0, 1, 0]], values, name=NAMES)
        ),
        "T = 31 lies outside": lambda: jbpe.estimate(probe, **shot, given={"T": 31}),
        "no parameter 'z'": lambda: found.keep("z"),
        "nothing is left": lambda: jbpe.estimate(probe, **shot, given=dict(zip(NAMES, TRUTH))),
        "has no grid": lambda: found.probability,
        "5 classes along each of 5": lambda: jbpe.calibrate(
            jbpe.Readings(values, theta), "network"
        ),
    }
    for cause, attempt in attempts.items():
        with pytest.raises(jbpe.InputError, match=cause):
            attempt()


def test_the_simulated_sensors_follow_their_physics():
    nv = jbpe.physics.nv_vector(noise=1e-9, width=1.0, frequencies=2101)
    field, frequencies = np.array([0.7, 1.5, 3.1]), np.linspace(-105, 105, 2101)
    spectrum = nv.sample(jax.random.key(0), np.r_[field, 10][None])[0]
    assert frequencies[1700 + spectrum[1700:].argmin()] == pytest.approx(
        28 * field.sum() / 3**0.5 - 0.74, abs=0.1
    )
    p = jbpe.physics.multiphase(4, visibility=1).likelihood(np.array([[0.1, 0.9, 0.4, 1.3]]))
    assert p.shape == (1, 15) and p.sum() == pytest.approx(1)
