import jax
import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.evaluation.feedback import measure
from jbpe.inference import steps

pytestmark = pytest.mark.usefixtures("quick_search")
SENSOR = jbpe.physics.ramsey(times=(1, 3, 9))


@pytest.fixture(scope="module")
def scan(simulate):
    return simulate(SENSOR.likelihood, SENSOR.grid(60), 300, settings=SENSOR.settings)


@pytest.fixture(scope="module")
def learned(scan):
    return jbpe.calibrate(scan)


@pytest.mark.parametrize("method", ["smooth", "network", "histogram"])
def test_updates_give_the_posterior_of_estimate(rng, scan, method):
    calibration = jbpe.calibrate(scan, method)
    belief, counts, p = jbpe.start(calibration), np.zeros((6, 2), int), SENSOR.likelihood(1.3)
    for _ in range(200):
        row = SENSOR.settings.index(setting := jbpe.best_setting(belief))
        outcome = int(rng.random() < np.asarray(p)[row, 1])
        belief = jbpe.update(belief, outcome, setting=setting)
        counts[row, outcome] += 1
    expected = jbpe.estimate(calibration, counts)
    np.testing.assert_allclose(belief.posterior.probability, expected.probability, atol=1e-11)
    assert belief.posterior.warnings == expected.warnings
    assert belief.posterior.mean == pytest.approx(1.3, abs=0.06)


def test_information_gain_is_the_expected_drop_in_entropy():
    ideal = jbpe.from_likelihood(SENSOR.grid(300), [0, 1], SENSOR.likelihood, SENSOR.settings)
    prior = stats.norm.pdf(ideal.theta, 1, 0.15)
    joint = ideal.likelihood * (prior / prior.sum())[:, None, None]
    expected = stats.entropy(prior) - (joint.sum(axis=0) * stats.entropy(joint, axis=0)).sum(axis=1)
    model = steps.prepare(ideal, prior)
    np.testing.assert_allclose(
        steps.information_gain(model, steps.start(model)), expected, atol=1e-5
    )
    assert jbpe.best_setting(jbpe.start(ideal, prior=prior)) == SENSOR.settings[expected.argmax()]


@pytest.mark.parametrize("power", [1, 1.5])  # an even grid, and an uneven one
@pytest.mark.parametrize("sigma", [3e-4, 0.04])  # below and above the spacing
def test_diffusion_adds_its_variance(power, sigma):
    theta = np.linspace(0, 1, 801) ** power
    calibration = jbpe.from_likelihood(theta, [0, 1], np.c_[theta, 1 - theta])
    before = jbpe.start(calibration, prior=stats.norm(0.5, 0.02).pdf)
    after = jbpe.diffuse(before, sigma).posterior
    assert after.variance - before.posterior.variance == pytest.approx(sigma**2, rel=0.01)
    assert after.mean == pytest.approx(0.5, abs=1e-5)


def test_diffusion_crosses_the_seam(fringe):
    ring = jbpe.from_likelihood(np.arange(400) / 400, [0, 1], fringe, period=1)
    belief = jbpe.diffuse(jbpe.start(ring, prior=np.eye(400)[0]), 0.05)
    assert belief.posterior.std == pytest.approx(0.05, rel=1e-3)
    assert belief.posterior.probability[-10] == pytest.approx(belief.posterior.probability[10])


def test_tracking_under_scan_and_vmap_covers_a_random_walk(rng, learned):
    walk = rng.uniform(1, 2, (16, 1)) + rng.normal(0, 0.01, (16, 300)).cumsum(axis=1)
    record = measure(learned, SENSOR.likelihood, walk, jax.random.key(0), drift=0.01)
    assert 0.9 < record.covered[:, 50:].mean() < 0.99
    assert np.median(abs(record.map - walk)[:, 50:]) < 0.04


def test_bad_steps(learned):
    belief = jbpe.start(learned)
    with pytest.raises(jbpe.InputError, match="no setting is given"):
        jbpe.update(belief, 0)
    with pytest.raises(jbpe.InputError, match="unknown setting t=5"):
        jbpe.update(belief, 0, "t=5")
    with pytest.raises(jbpe.InputError, match="sigma"):
        jbpe.diffuse(belief, -1)
    for outcome in (0, 1, "lost"):
        belief = jbpe.update(belief, outcome, SENSOR.settings[0])
    assert "1 of 3 shots" in belief.posterior.warnings[0]
