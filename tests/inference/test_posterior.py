import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jbpe


@given(st.integers(2, 3000), st.integers(2, 3000))
def test_a_coin_gives_the_beta_distribution(coin, heads, tails):
    posterior, beta = jbpe.estimate(coin, [heads, tails]), stats.beta(heads + 1, tails + 1)
    mode = heads / (heads + tails)
    assert posterior.map == pytest.approx(mode, abs=5e-4)
    assert posterior.mean == pytest.approx(beta.mean(), abs=0.03 * beta.std())
    assert posterior.std == pytest.approx(beta.std(), rel=0.03)
    assert posterior.mse(0.2) == pytest.approx(beta.var() + (beta.mean() - 0.2) ** 2, rel=0.03)
    about_map = posterior.probability @ (posterior.theta - posterior.map) ** 2
    assert posterior.variance_about_map == pytest.approx(about_map, rel=1e-6)


def test_the_region_is_the_highest_density_one(coin):
    posterior, beta = jbpe.estimate(coin, [3, 17]), stats.beta(4, 18)
    ((low, high),) = posterior.intervals(0.9)
    assert beta.cdf(high) - beta.cdf(low) == pytest.approx(0.9, abs=1e-3)
    assert beta.pdf(low) == pytest.approx(beta.pdf(high), rel=0.02)
    edges = [low - 1e-3, low + 1e-3, high - 1e-3, high + 1e-3, 1.5]
    assert [bool(posterior.covers(x, 0.9)) for x in edges] == [False, True, True, False, False]
    assert posterior.warnings == []


def test_no_shots_give_the_prior_and_another_prior_counts(coin):
    np.testing.assert_allclose(jbpe.estimate(coin, [0, 0]).probability, 1 / 2001)
    tilted = jbpe.estimate(coin, [3, 7], prior=lambda theta: theta**2)
    np.testing.assert_allclose(
        tilted.probability, jbpe.estimate(coin, [5, 7]).probability, atol=1e-14
    )


@pytest.mark.parametrize("x64", [False, True])
def test_a_billion_shots_in_either_mode(x64):
    theta = 0.3 + np.linspace(-2e-4, 2e-4, 801)
    narrow = jbpe.from_likelihood(theta, [0, 1], np.c_[theta, 1 - theta])
    with jax.enable_x64(x64):
        posterior = jbpe.estimate(narrow, [300_000_000, 700_000_000])
        assert posterior.mean == pytest.approx(0.3, abs=1e-9)
        assert posterior.std == pytest.approx(np.sqrt(0.21e-9), rel=1e-5)


def test_batches_across_blocks_equal_a_plain_sum(rng, coin):
    counts = rng.integers(0, 40, (3, 250, 2))
    weight = coin.theta ** counts[..., :1] * (1 - coin.theta) ** counts[..., 1:]
    weight /= weight.sum(axis=-1, keepdims=True)
    posterior = jbpe.estimate(coin, counts)
    np.testing.assert_allclose(posterior.probability, weight, atol=1e-13)
    np.testing.assert_allclose(posterior.mean, weight @ coin.theta, atol=1e-7)
    assert posterior[2, 7].mean == pytest.approx(posterior.mean[2, 7])


def test_two_peaks_give_two_intervals(fringe):
    calibration = jbpe.from_likelihood(np.linspace(-np.pi, np.pi, 2001), [0, 1], fringe)
    posterior = jbpe.estimate(calibration, [100, 100])
    centres = np.mean(posterior.intervals(), axis=1)
    np.testing.assert_allclose(centres, [-np.pi / 2, np.pi / 2], atol=0.005)
    assert not posterior.covers(0)
    assert "several peaks (2)" in posterior.warnings[0]


@pytest.mark.parametrize(
    ("counts", "phrase"), [([10**12, 10**12], "narrower than the grid"), ([0, 30], "edge")]
)
def test_warnings_of_shape(coin, counts, phrase):
    (warning,) = jbpe.estimate(coin, counts).warnings
    assert phrase in warning


@pytest.mark.parametrize("method", ["smooth", "histogram"])
def test_unseen_outcomes_are_counted_and_carry_no_weight(fringe_scan, method):
    counts = np.pad(fringe_scan.counts, ((0, 0), (0, 1)))
    calibration = jbpe.calibrate(jbpe.CalibrationData(fringe_scan.theta, [0, 1, 2], counts), method)
    clean = jbpe.estimate(calibration, [30, 70, 0])
    for dirty in ([30, 70, 4], {"0": 30, 1.0: 70, "lost": 4}):
        posterior = jbpe.estimate(calibration, dirty)
        assert (posterior.mean, posterior.unseen_shots) == (clean.mean, 4)
        assert "4 of 104 shots" in posterior.warnings[0]
    with pytest.raises(jbpe.InputError, match=r"known outcomes are 0, 1$"):
        jbpe.estimate(calibration, [1, 1, 3])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: jbpe.estimate(c, [1, 2, 3]), r"shape \(..., 2\)"),
        (lambda c: jbpe.estimate(c, [0.3, 0.7]), "whole numbers"),
        (lambda c: jbpe.estimate([1, 2], c), "must be a Calibration"),
        (lambda c: jbpe.estimate(c, [1, 2], prior=[1, 1]), "one value for each"),
        (lambda c: jbpe.estimate(c, [1, 2], prior=lambda t: -t), "non-negative"),
        (lambda c: jbpe.estimate(c, [1, 2]).covers(0.5, 95), "such as 0.95"),
    ],
)
def test_bad_arguments(coin, call, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        call(coin)


def test_cells_of_an_uneven_grid_count_by_their_size():
    theta = np.linspace(0, 1, 3001) ** 3
    uneven = jbpe.from_likelihood(theta, [1, 0], np.c_[theta, 1 - theta])
    ((low, high),) = jbpe.estimate(uneven, [3, 17]).intervals(0.9)
    assert stats.beta.cdf(high, 4, 18) - stats.beta.cdf(low, 4, 18) == pytest.approx(0.9, abs=2e-3)
    assert jbpe.estimate(uneven, [0, 9]).intervals()[0][0] == 0
    assert jbpe.estimate(uneven, [9, 0]).intervals()[0][1] == 1
