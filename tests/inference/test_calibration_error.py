"""How the calibration's own error enters a posterior: eq. (1), beside a plain version of it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import jbpe
from jbpe.calibration.table import Uncertainty
from jbpe.inference import steps

pytestmark = pytest.mark.usefixtures("quick_search")
THETA = np.linspace(0.05, 0.95, 1201)
P = np.stack([np.c_[THETA, 1 - THETA], np.c_[0.2 + THETA / 2, 0.8 - THETA / 2]], axis=1)
ERROR = np.array([1e-3 * (1 + 3 * THETA), 4e-3 + 0 * THETA])


def with_error(settings):
    exact = jbpe.from_likelihood(THETA, ["h", "t"], P[:, :settings], ["a", "b"][:settings])
    error = ERROR[:settings]
    uncertainty = Uncertainty(error, np.stack([error] * 2, axis=1), error < 0)
    return replace(exact, method="smooth", uncertainty=uncertainty)


def plain(counts):
    log = 0
    for shots, p, error in zip(counts, P.swapaxes(0, 1), ERROR):
        own, weight = np.log(p) @ shots, 1 / (1 + sum(shots) * error)
        log = log + weight * (own - own.max()) + np.log(weight) / 2
    return softmax(log)


def test_each_setting_is_tempered_by_its_own_shots():
    counts = [[300, 700], [40, 50]]
    found = jbpe.estimate(with_error(2), counts).probability
    np.testing.assert_allclose(found, plain(counts), atol=1e-13)


@pytest.mark.parametrize("m", [3000, 10**6])
def test_the_coarse_pass_tempers_as_the_plain_version_does(rng, m):
    heads = rng.binomial(m, rng.uniform(0.1, 0.9, 40))
    counts = np.c_[heads, m - heads][:, None]
    calibration = with_error(1)
    small = calibration.uncertainty._replace(overall=ERROR[:1] / 100)
    batch = jbpe.estimate(replace(calibration, uncertainty=small), counts)
    assert batch._support._tiling is not None
    weight = 1 / (1 + m * small.overall)
    log = counts[:, 0] @ np.log(P[:, 0]).T
    mass = softmax(weight * (log - log.max(axis=1, keepdims=True)) + np.log(weight) / 2, axis=1)
    np.testing.assert_allclose(batch.mean, mean := mass @ THETA, atol=1e-10)
    np.testing.assert_allclose(batch.variance, mass @ THETA**2 - mean**2, rtol=1e-6)


def test_the_calibrations_share_weighs_settings_by_their_information():
    posterior = jbpe.estimate(with_error(2), [[500, 500], [900, 1100]])
    information = np.array([1000 / 0.25, 2000 * 0.25 / (0.45 * 0.55)])
    excess = np.array([1000 * 2.5e-3, 2000 * 4e-3])
    expected = np.average(excess / (1 + excess), weights=information)
    assert posterior.calibration_share == pytest.approx(expected, rel=2e-3)


def test_an_exact_likelihood_has_no_share_and_a_histogram_knows_none(coin, fringe_scan):
    assert jbpe.estimate(coin, [3, 7]).calibration_share == 0
    assert np.isnan(
        jbpe.estimate(jbpe.calibrate(fringe_scan, "histogram"), [3, 7]).calibration_share
    )


def test_a_setting_that_has_reached_its_error_is_discounted():
    calibration, prior = with_error(2), stats.norm(0.5, 0.001).pdf
    model = steps.prepare(calibration, prior)
    fresh = steps.start(model)
    used = fresh._replace(counts=np.array([[300.0, 100], [0, 50]]))
    ratio = steps.information_gain(model, used) / steps.information_gain(model, fresh)
    np.testing.assert_allclose(ratio, [1 / 2**2, 1 / 1.2**2], rtol=1e-3)


def test_old_shots_fade_as_diffusion_widens_the_peak():
    model = steps.prepare(with_error(2), stats.norm(0.5, 0.03).pdf)
    state = steps.start(model)._replace(counts=np.array([[100.0, 50], [0, 25]]))
    faded = steps.diffuse(model, state, 0.04).counts
    np.testing.assert_allclose(faded, state.counts * (0.03 / 0.05) ** 2, rtol=1e-3)
    np.testing.assert_array_equal(steps.diffuse(model, state, 0.0).counts, state.counts)


@pytest.mark.parametrize("runs", [1, 20])
def test_of_equal_fringes_the_map_is_the_one_nearest_the_mean(runs):
    theta = np.linspace(0, 8, 4001)
    up = 0.5 + 0.4 * np.cos(theta)
    exact = jbpe.from_likelihood(theta, [1, 0], np.c_[up, 1 - up])
    error = 1e-6 * (1 + abs(theta - 4.7) / -200)[None]  # the outer fringes are a little higher
    uncertainty = Uncertainty(error, np.stack([error] * 2, axis=1), error < 0)
    posterior = jbpe.estimate(replace(exact, uncertainty=uncertainty), [[5000, 5000]] * runs)
    np.testing.assert_allclose(posterior.map, 3 * np.pi / 2, atol=2e-3)


def test_the_coarse_pass_keeps_a_far_peak_that_only_the_error_allows():
    """At θ = 0.8 the likelihood is 200 nats down, but the calibration there is worth little."""
    theta = np.linspace(0, 1, 4001)
    p = np.where(abs(theta - 0.8) < 0.01, 0.33, 0.1 + 0.8 * theta)
    error = np.where(abs(theta - 0.8) < 0.01, 1e-3, 1e-7)[None]
    exact = jbpe.from_likelihood(theta, [1, 0], np.c_[p, 1 - p])
    calibration = replace(
        exact, uncertainty=Uncertainty(error, np.stack([error] * 2, 1), error < 0)
    )
    for prior in (None, lambda x: np.exp(-8 * x)):
        batch = jbpe.estimate(calibration, [[30_000, 70_000]] * 20, prior=prior)
        assert batch._support._tiling is not None
        assert batch.mean[0] == pytest.approx(batch.probability[0] @ theta, abs=1e-10)
        assert batch.probability[0, theta > 0.7].sum() > 1e-4


def test_a_doubt_about_the_calibration_is_a_warning_on_every_run(coin):
    doubted = replace(coin, notes=("a remark", "a doubt"), plain_notes=("a remark",))
    assert jbpe.estimate(doubted, [[3, 7], [5, 5]]).warnings == [["a doubt"]] * 2
