"""Formulas as people write them, against SciPy's curve_fit."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jbpe

pytestmark = pytest.mark.usefixtures("quick_search")
T, OPTICAL = np.linspace(-1000, 1300, 50), 429228004229873.0


def gaussian(t, amplitude, centre, width=300.0):
    return amplitude * np.exp(-(((t - centre) / width) ** 2))


def in_jax(t, amplitude=1, centre=0, width=400):
    return amplitude * jnp.exp(-(((t - centre) / width) ** 2))


VALUES = np.random.default_rng(0).normal(gaussian(T, 0.7, 120, 340), 0.01)
SCAN, (BEST, COVARIANCE) = jbpe.Readings(T, VALUES), curve_fit(gaussian, T, VALUES, [1, 0, 400])
ERRORS = np.sqrt(np.diagonal(COVARIANCE))


@pytest.mark.parametrize(
    ("formula", "guess", "offset"),
    [
        (gaussian, [1, 0, 400], 0),
        (gaussian, {"width": 400, "centre": OPTICAL, "amplitude": 1}, OPTICAL),
        (in_jax, None, 0),
        (in_jax, [1, OPTICAL, 400], OPTICAL),
    ],
)
def test_named_parameters_at_any_offset(formula, guess, offset, tmp_path):
    calibration = jbpe.calibrate(jbpe.Readings(T + offset, VALUES), formula=formula, guess=guess)
    jbpe.save(calibration, tmp_path / "a")
    found = pickle.loads(pickle.dumps(jbpe.load(tmp_path / "a").formula))
    values, errors, _, fits = found
    assert fits and found.names == ("amplitude", "centre", "width")
    np.testing.assert_allclose((values - [0, offset, 0] - BEST) / ERRORS, 0, atol=0.4)
    np.testing.assert_allclose(errors, ERRORS, rtol=0.25)
    assert found["centre"] == values[1]
    shown = float(repr(found).splitlines()[1].split()[2])
    assert shown == pytest.approx(values[1], abs=errors[1] / 5)


def test_a_parameter_that_is_not_guessed_keeps_its_default():
    found = jbpe.calibrate(SCAN, formula=gaussian, guess={"amplitude": 1, "centre": 0}).formula
    assert found.values == pytest.approx(curve_fit(gaussian, T, VALUES, [1, 0])[0], rel=0.02)


@pytest.mark.parametrize("bounds", [{"centre": (None, 110)}, (-np.inf, [9, 110, 900])])
def test_bounds(bounds):
    calibration = jbpe.calibrate(SCAN, formula=in_jax, bounds=bounds)
    assert calibration.formula["centre"] == pytest.approx(110)
    assert "the formula's centre ended at a bound" in calibration.notes


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs a guess for amplitude, centre"),
        ({"guess": {"amplitude": 1}}, "no value for centre"),
        ({"guess": {"amplitude": 1, "center": 0}}, "guess names center"),
        ({"guess": [1]}, "a number for each of amplitude, centre"),
        ({"guess": [1, 0], "bounds": {"centre": (5, 9)}}, "centre = 0 must lie within"),
        ({"guess": [1, 0], "bounds": {"height": (5, 9)}}, "bounds names height"),
        ({"guess": [1, 0], "bounds": ([0, 0, 0], 5)}, "bounds must be"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.calibrate(SCAN, formula=gaussian, **options)
