"""Eq. (11), (21) and (22) against SciPy and plain sums."""

import inspect
from itertools import pairwise, product
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

from jbpe.calibration.smooth import piecewise
from jbpe.model import detector
from jbpe.model.censored import Censored, Censoring
from jbpe.model.detector import NO_RAIL, Detector, Intervals
from jbpe.model.features import Expansion, linear
from jbpe.model.pieces import Pieces, Sums
from jbpe.model.spline import Marginal

ADC = Detector(*np.array([[-1.5, -NO_RAIL], [4.5, 2.0], [1.5, 0], [0, 0]]))
SEEN = Intervals(np.array([-NO_RAIL, 0.3, 2.0, 0.7, 9.0]), np.array([-1, 1.1, NO_RAIL, 0.7, 9.5]))


def test_a_reading_is_its_code_a_rail_or_itself():
    low, high = ADC.intervals(np.array([[-1.5, 0.4], [3, 2], [4.5, -7]]))
    assert low.tolist() == [[-NO_RAIL, 0.4], [2.25, 2], [3.75, -7]]
    assert high.tolist() == [[-0.75, 0.4], [3.75, NO_RAIL], [NO_RAIL, -7]]


@pytest.mark.parametrize(("nu", "tolerance"), [(4.0, 0.04), (200.0, 0.002)])
def test_intervals_have_students_probability(nu, tolerance):
    some, noise = Intervals(SEEN.low[:4], SEEN.high[:4]), stats.t(nu, 0.2, 1.3)
    expected = np.r_[(noise.cdf(some.high) - noise.cdf(some.low))[:3], noise.pdf(0.7)]
    for convert in (np.asarray, jax.numpy.asarray):
        log = detector.log_probability(
            Intervals(*map(convert, some)), 0.2 * np.ones(4), np.array(1.3), nu
        )
        np.testing.assert_allclose(np.exp(log), expected, rtol=tolerance)


def test_moments_within_an_interval():
    first, sharpness = detector.truncated(SEEN, np.array(0.2), np.array(0.49))
    a, b = ((end[[0, 1, 2, 4]].clip(-50, 50) - 0.2) / 0.7 for end in SEEN)
    mean, variance = stats.truncnorm.stats(a, b)
    np.testing.assert_allclose(first, np.insert(mean, 3, 0.5 / 0.7))
    np.testing.assert_allclose(sharpness, np.insert(1 - variance, 3, 1))


def test_what_is_reported_against_draws(rng):
    mean, scale = (
        np.array([[-2, 0.6, 4.0], [0, 1.7, 2.5]]),
        np.array([[0.3, 0.4, 0.9], [1, 0.5, 2]]),
    )
    features = linear(Expansion(), np.zeros(2), np.eye(2))
    tails = (200.0, (0.0, 1.0), 8.0)
    density = Censored(features, mean, scale, np.dstack([np.eye(2)] * 3), *tails, detector=ADC)
    signal = rng.normal(mean, scale, (100_000, 2, 3))
    drawn = np.stack(
        [(1.5 * np.round(signal[:, 0] / 1.5)).clip(-1.5, 4.5), signal[:, 1].clip(max=2)], 1
    )
    np.testing.assert_allclose(density.moments().mean, drawn.mean(axis=0), atol=0.015)
    np.testing.assert_allclose(density.moments().variance, drawn.var(axis=0), 0.05, 0.003)
    log = density.log_prob(drawn[:20_000, :, 1]).mean(axis=0)
    np.testing.assert_allclose(density.expected(np.array([1]))[0], log, rtol=0.02)


def test_pieces_are_least_squares_fits(rng):
    x, y = np.sort(rng.random(11)), rng.normal(size=(2, 11))
    pieces = Pieces(x, np.array([0, 4]), np.array([3, 10]), np.array([2, 4]), np.ones(2))
    curves, noise = pieces.fit(Sums(y, 0 * y, np.ones(11), np.ones(11)), x[:, None])
    for rows, degree in ((slice(4), 1), (slice(4, None), 3)):
        fit = np.polyval(np.polyfit(x[rows], y[1, rows], degree), x[rows])
        np.testing.assert_allclose(curves.mean[1, rows], fit, atol=1e-9)
        variance = ((fit - y[1, rows]) ** 2).sum() / (len(fit) - degree - 1)
        np.testing.assert_allclose(np.exp(noise.mean[1, rows]), variance)


def test_the_sum_over_cuts_against_listing_them(rng):
    x, y = np.linspace(0, 1, 10), rng.normal(np.arange(10) > 3, 0.35)[None]
    sums = Sums(y, 0 * y + 1e-12, np.ones(10), np.ones(10))

    def weight(first, stop):
        log = piecewise._log_evidence(x, sums, int(first), np.array([stop - 1]))
        return np.exp(log).mean() * piecewise.CHANGE_POINT_PRIOR

    ways = [np.flatnonzero([1, *cuts, 1]) for cuts in product([0, 1], repeat=9)]
    weights = np.array([np.prod([weight(*piece) for piece in pairwise(way)]) for way in ways])
    expected = weights[[way[1] == 4 for way in ways]].sum() / weights.sum()
    found = piecewise.plausible_pieces(x, sums)
    assert 0.05 < expected < 0.999
    assert found.probability[(found.first == 0) & (found.last == 3)].sum() == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.parametrize("inside", [-1.5, -0.5, 0.0, 1.0])
def test_a_rail_passes_its_share_of_the_fisher_information(inside):
    """So many σ below a rail: F = Φ - z φ + φ² / (1 - Φ), of a censored Gaussian's mean."""
    density, below = stats.norm.pdf(inside), stats.norm.cdf(inside)
    share = below - inside * density + density**2 / (1 - below)
    rail = Detector(np.array([-NO_RAIL]), np.array([0.2 * inside]), np.zeros(1), np.zeros(1))
    noise = Marginal(np.full((1, 1), np.log(0.2**2)), np.zeros((1, 1)))
    behind = SimpleNamespace(detector=rail, log_variance=lambda _: noise, shape_error=0.0)
    curves = Marginal(np.zeros((1, 1)), np.full((1, 1), 0.01))
    passed = inspect.unwrap(Censoring._passed)(behind, curves, np.zeros((1, 1)))
    assert passed.variance.item() / 0.01 == pytest.approx(share, abs=0.04)
