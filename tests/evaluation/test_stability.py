import allantools
import numpy as np
import pytest

import jbpe
from jbpe.data.times import Times
from jbpe.evaluation.stability import of_series

pytestmark = pytest.mark.usefixtures("quick_search")


def test_the_allan_deviation(coin, rng):
    heads = rng.binomial(400, 0.3, 1000)
    series = jbpe.estimate(coin, np.c_[heads, 400 - heads])
    found = jbpe.allan_deviation(series)
    _, expected, *_ = allantools.oadev(series.mean, data_type="freq", taus=found.tau)
    np.testing.assert_allclose(found.deviation, expected)
    np.testing.assert_allclose(found.shot_noise, np.sqrt(0.21 / 400 / found.tau), rtol=0.02)
    assert found.tau.tolist() == [2**k for k in range(9)]
    assert f"{found.deviation[3]:.3g}" in repr(found).splitlines()[4]
    assert f"{found.shot_noise[3]:.3g}" in found._repr_html_()


def test_the_shot_noise_line_leaves_out_the_calibrations_error(smooth):
    series = jbpe.estimate(smooth, [[50_000, 50_000]] * 3)
    assert jbpe.allan_deviation(series).shot_noise == pytest.approx([1e-5**0.5 / 0.9], rel=0.1)


def test_a_phase_is_unwrapped(fringe):
    theta = np.arange(50) / 50
    ring = jbpe.from_likelihood(theta, [0, 1], fringe(2 * np.pi * theta), period=1)
    ramp = of_series(ring, np.arange(9)[:, None] * 0.3 % 1, np.ones(9), None)
    np.testing.assert_allclose(ramp.deviation, 0.3 * ramp.tau / 2**0.5)


def test_no_mean_reaches_across_a_gap(coin, rng):
    first, second = rng.normal(0.3, 0.001, 300), rng.normal(0.7, 0.001, 200)
    times = Times(np.r_[np.arange(300), 5000 + np.arange(200)] * 0.5, unit="ms")
    found = of_series(coin, np.r_[first, second][:, None], np.ones(500), times)
    assert (found.tau[:3].tolist(), found.tau_unit) == ([0.5, 1, 2], "ms")
    apart = [allantools.oadev(x, 2, "freq", found.tau[:3]) for x in (first, second)]
    pooled = sum(n * sigma**2 for _, sigma, _, n in apart) / sum(each[3] for each in apart)
    np.testing.assert_allclose(found.deviation[:3], pooled**0.5)
    assert found.deviation.max() < 0.0012


def test_a_lost_sample_keeps_the_unit_of_tau(coin, rng):
    values, kept = rng.normal(0.5, 0.01, 400), np.arange(400) != 123
    found = of_series(coin, values[kept, None], np.ones(399), Times(5.0 * np.arange(400)[kept]))
    assert (found.tau[:2].tolist(), found.tau_unit) == ([5, 10], "unit of time")
    expected = allantools.oadev(values, 0.2, "freq", found.tau)[1]
    np.testing.assert_allclose(found.deviation, expected, rtol=0.1)


def test_the_shot_noise_line_of_readings_whose_points_scatter():
    rng, theta = np.random.default_rng(1), np.repeat(np.linspace(0, 1, 60), 30)
    values = theta + np.repeat(rng.normal(0, 0.1, 60), 30) + rng.normal(0, 0.05, len(theta))
    calibration = jbpe.calibrate(jbpe.Readings(theta, values), drift=False)
    series = jbpe.estimate(calibration, readings=rng.normal(0.5, 0.05, (50, 16)))
    assert jbpe.allan_deviation(series).shot_noise[0] == pytest.approx(0.05 / 4, rel=0.2)


@pytest.mark.parametrize(
    ("shape", "parameter", "cause"),
    [((2,), 0, "3 runs"), ((3, 4), 0, "one series"), ((3,), 1, "below 1")],
)
def test_refusals(coin, shape, parameter, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.allan_deviation(jbpe.estimate(coin, np.ones((*shape, 2))), parameter)
