"""Averages, tables and the bracket of a monotonic scan, against closed forms and quadrature."""

import jax
import numpy as np
import pytest
from scipy import stats

from jbpe.core import monotonic
from jbpe.core.families.family import Local
from jbpe.core.families.student import Student
from jbpe.core.fit import Curve
from jbpe.core.surface import Average, Surface, Table
from jbpe.core.terms.polynomial import Polynomial
from jbpe.core.terms.warp import Warp
from jbpe.core.walk import steady

close = np.testing.assert_allclose
STANDARDS = np.array([0.1, 0.3, 0.9])


def plane(weights, noise, *, is_logarithmic, bend=0.0):
    """Each weight has the variance 0.01, and a visit shares a tenth of the noise."""
    law, noises = np.array([1.0, 0, 0]), np.c_[noise]
    family = Student(
        is_logarithmic,
        np.zeros(0),
        law,
        0 * law,
        steady(),
        np.ones(1),
        0.0,
        1.0,
        0.0,
        noises,
        noises / 10,
    )
    term = Polynomial(Warp(np.array([bend, 0])), (False, False), 1, 1, 1.0)
    return Curve(term, family, np.c_[weights], np.eye(3), np.full((3, 1), 0.01))


def test_curves_are_averaged_with_their_errors_and_their_disagreement():
    first = plane([1.5, 0.6, -0.2], [0.1, 0, 0], is_logarithmic=False)
    second = plane([0.3, 0.5, 0.1], [0, 0, 0.3], is_logarithmic=True)
    average, at = Average((first, second), np.array([0.7, 0.3])), np.array([[0.8, 0.25]])
    line, exponential = 1.5 + 0.36 + 0.1, np.exp(0.3 + 0.3 - 0.05)
    mean, own = 0.7 * line + 0.3 * exponential, 0.01 * (1 + 0.36 + 0.25)
    noise = 0.7 * 0.1 + 0.3 * 0.3 * mean**2
    error = own * (0.7 + 0.3 * exponential**2) + 0.21 * (line - exponential) ** 2 + noise / 10
    close(np.ravel(average(at)), [mean, noise, error])
    slopes = 0.7 * np.array([1.2, -0.4]) + 0.3 * exponential * np.array([1, 0.2])
    close(average.slopes(at)[0, :, 0], slopes, rtol=1e-8)


@pytest.mark.parametrize("bend", [1e6, 1e-6 - 1])
def test_slopes_hold_at_the_sharp_end_of_a_logarithm(bend):
    curve = plane([0, 0.5, 0], [1.0, 0, 0], is_logarithmic=False, bend=bend)
    x = np.array([0, 1e-5, 0.4, 1 - 1e-5, 1])
    found = Average((curve,), np.ones(1)).slopes(np.c_[x, x])[:, 0, 0]
    close(found, bend / (1 + bend * x) / np.log1p(bend), rtol=1e-3)


def cubic(x):
    return Local(np.c_[1 - x + 4 * x**3, x**2], np.exp(np.c_[x, -x]), np.exp(np.c_[3 * x, 0 * x]))


def test_a_table_is_exact_for_cubics_and_exponential_variances(rng):
    knots, x = np.linspace(0, 1, 7) ** 2, np.r_[0, 0.01, rng.random(20), 1]
    table = Table.through(knots, cubic(knots))
    close(table(x[:, None]), cubic(x), atol=1e-12)
    close(table.slopes(x[:, None])[:, 0], np.c_[12 * x**2 - 1, 2 * x], atol=1e-11)
    traced = jax.jit(lambda table, x: table(x))(table, x[:, None])
    close(traced, cubic(x), atol=1e-4)


def test_a_table_leans_on_the_knots_on_both_sides_of_a_cell():
    knots = np.linspace(0, 1, 11)
    table = Table.through(knots, Local(*np.array([knots**4, knots * 0 + 1, knots * 0])[..., None]))
    assert table(np.array([[0.45]])).mean.item() - 0.45**4 == pytest.approx(-((0.15 * 0.05) ** 2))


class Bulging(Surface):
    """Through the levels at the standards. Half way from the second to the last, it is off by
    `bulge` and has that much more error."""

    def __init__(self, levels, bulge=0.0, error=0.0, noise=1e-4):
        self.levels, self.bulge, self.error, self.noise = levels, bulge, error, noise

    def __call__(self, points):
        x = points[:, 0]
        hump = np.interp(x, [0.3, 0.6, 0.9], [0, 1, 0]) + (x > 0.9)
        mean = np.interp(x, STANDARDS, self.levels) + self.bulge * hump
        error = np.interp(x, STANDARDS, [1, 2, 6]) * 1e-6 + self.error * hump
        return Local(mean[:, None], self.noise + 0 * points, error[:, None])

    def slopes(self, points):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("levels", "noise", "expected"),
    [
        ([0, 1, 3], 1e-4, True),
        ([3, 1, 0], 1e-4, True),
        ([0, 1, 0.99], 1e-4, True),
        ([0, 1, 0.97], 1e-4, False),
        ([0, 1, 3], 0.08, True),
        ([0, 1, 3], 0.1, False),
    ],
)
def test_a_scan_is_monotonic_if_it_moves_plainly_and_no_step_goes_clearly_back(
    levels, noise, expected
):
    assert monotonic.is_monotonic(Bulging(levels, noise=noise), STANDARDS).item() == expected


@pytest.mark.parametrize("sign", [1, -1])
def test_between_two_standards_the_curves_own_error_is_truncated(sign):
    surface = Bulging(sign * np.array([0, 1, 3]), bulge=sign * 1.4, error=0.25)
    x = np.array([0.6, 0.3, 0.95])
    mean, noise, error = monotonic.bracketed(surface, STANDARDS, x)
    expected = stats.truncnorm((1 - 3.4) / 0.5, (3 - 3.4) / 0.5, 3.4, 0.5)
    close([sign * mean[0, 0], error[0, 0]], [expected.mean(), expected.var() + 4e-6], rtol=1e-2)
    close(np.array([mean, noise, error])[:, 1:], np.array(surface(x[1:, None])))
    chance = np.diff(stats.norm.cdf([1, 3], 3.4, 0.5)).item()
    for applies in (True, False):
        found = monotonic.log_chance(surface, STANDARDS, np.array([applies]))
        assert found == pytest.approx(applies * np.log(chance), abs=1e-3)


@pytest.mark.parametrize(("levels", "error"), [([0, 3, 1], 0.25), ([0, 1, 3], 1e-3)])
def test_a_scan_that_turns_or_a_curve_that_is_sure_to_is_left_as_it_is(levels, error):
    surface, x = Bulging(levels, bulge=1.4, error=error), np.array([0.6])
    close(monotonic.bracketed(surface, STANDARDS, x), surface(x[:, None]), rtol=1e-3)
