import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.evaluation.sweep import sweep

pytestmark = pytest.mark.usefixtures("quick_search")
SENSOR = jbpe.physics.interferometer()


def test_three_outcomes_give_the_dirichlet_distribution():
    theta = np.indices((120, 100)).reshape(2, -1).T * [0.004, 0.005]
    die = jbpe.from_likelihood(theta, [0, 1, 2], np.c_[theta, 1 - theta.sum(axis=1)])
    posterior, truth = jbpe.estimate(die, [40, 50, 110]), stats.dirichlet([41, 51, 111])
    np.testing.assert_allclose(posterior.map, [0.2, 0.25])
    np.testing.assert_allclose(posterior.mean, truth.mean()[:2], rtol=1e-5)
    np.testing.assert_allclose(posterior.covariance, truth.cov()[:2, :2], rtol=1e-4)
    values, mass = posterior.marginal(1)
    np.testing.assert_allclose(mass, stats.beta.pdf(values, 51, 152) * 0.005, atol=1e-6)
    assert posterior.probability @ posterior.region() == pytest.approx(0.95, abs=0.003)
    assert posterior.covers([0.22, 0.24])
    assert not posterior.covers([0.26, 0.31])
    assert posterior.warnings == []


def test_scattered_points_are_nearly_as_good_as_the_exact_likelihood(rng, simulate):
    low, high = SENSOR.ranges[0]
    data = simulate(SENSOR.likelihood, rng.uniform(low, high, (300, 2)), 700)
    ideal = jbpe.from_likelihood(SENSOR.grid(64), SENSOR.outcomes, SENSOR.likelihood)
    truths = rng.uniform(low + 0.1, high - 0.1, (30, 2))
    found = sweep([jbpe.calibrate(data), ideal], SENSOR.likelihood, truths, [200], 20, 0)
    learned, exact = found["error"][0].mean(axis=(1, 2))
    assert learned < 1.3 * exact
    assert 0.92 < found["coverage"][0, 0].mean() < 0.98


def test_one_binary_outcome_leaves_a_ridge(fringe):
    theta = SENSOR.grid(64)
    calibration = jbpe.from_likelihood(theta, [0, 1], fringe(theta.sum(axis=1) - 3))
    posterior = jbpe.estimate(calibration, [500, 500])
    assert posterior.covariance[0, 1] / posterior.std.prod() < -0.95
    assert "ridge" in " ".join(posterior.warnings)


def test_one_parameter_may_drift_alone():
    exact = jbpe.from_likelihood(SENSOR.grid(64), SENSOR.outcomes, SENSOR.likelihood)
    before = jbpe.start(exact, prior=stats.multivariate_normal([2.2, 2.1], 0.03**2).pdf)
    assert jbpe.diffuse(before, [0, 0.04]).posterior.std == pytest.approx([0.03, 0.05], rel=1e-3)
