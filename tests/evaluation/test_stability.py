import allantools
import numpy as np
import pytest

import jbpe
from jbpe.data.quantity import Quantity
from jbpe.evaluation.stability import of_series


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


def test_a_phase_is_unwrapped():
    ramp = of_series(np.arange(9) * 0.3 % 1, np.ones(9), None, 1, Quantity())
    np.testing.assert_allclose(ramp.deviation, 0.3 * ramp.tau / 2**0.5)


@pytest.mark.parametrize(
    ("last", "step", "unit"), [(20.5, 5.125, "unit of time"), (21.5, 1, "runs")]
)
def test_tau_is_a_time_only_if_the_runs_are_evenly_spaced(last, step, unit):
    found = of_series(np.arange(5.0), np.ones(5), np.array([0, 5, 10, 15, last]), 0, Quantity())
    assert (found.tau.tolist(), found.tau_unit) == ([step, 2 * step], unit)


@pytest.mark.parametrize(
    ("shape", "parameter", "cause"),
    [((2,), 0, "3 runs"), ((3, 4), 0, "one series"), ((3,), 1, "below 1")],
)
def test_refusals(coin, shape, parameter, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.allan_deviation(jbpe.estimate(coin, np.ones((*shape, 2))), parameter)
