"""What `recalibrate` takes from a reference, and what it must not claim."""

import numpy as np
import pytest
from scipy import integrate, stats

import jbpe
from jbpe.calibration import offsets

pytestmark = pytest.mark.usefixtures("quick_search")
LINE = np.linspace(0, 1, 40)


def test_an_offsets_posterior_against_quadrature():
    found = offsets.offsets(lambda x: stats.norm.logpdf([x[0] + 2 * x[1]], 0.05, 0.002), 2)
    combination = found.shares @ [1, 2]
    assert found.weights[:, 0] @ combination == pytest.approx(0.05, abs=0.001)
    prior = stats.cauchy(0, offsets.OFFSET_WIDTH).pdf
    moments = [
        integrate.quad(lambda x, n=n: x**n * prior(x) * prior((0.05 - x) / 2), -0.3, 0.3)[0]
        for n in range(3)
    ]
    mean = moments[1] / moments[0]
    assert found.mean[0] == pytest.approx(mean, abs=0.01)
    assert found.spread[0] == pytest.approx(np.sqrt(moments[2] / moments[0] - mean**2), rel=0.3)


def test_noise_that_follows_theta_moves_with_it(rng):
    def read(t):
        return rng.normal(t, 0.1 * np.exp(2 * t))

    theta, known = np.repeat(LINE, 200), np.repeat(np.linspace(0.1, 0.8, 8), 2000)
    old, truth = jbpe.calibrate(jbpe.Readings(theta, read(theta))), rng.uniform(0.25, 0.7, 100)
    new = jbpe.recalibrate(old, jbpe.Readings(known, read(known + 0.08)))
    runs = read(np.outer(truth + 0.08, np.ones(1000)))
    assert jbpe.estimate(new, readings=runs).covers(truth).mean() > 0.88


@pytest.mark.parametrize("stated", [None, 0.02])
def test_stated_errors_weigh_a_reference_and_the_formula_stays(rng, stated):
    scan = jbpe.Readings(LINE, rng.normal(LINE, 0.02), stated)
    old = jbpe.calibrate(scan, formula=lambda t, slope, level: slope * t + level, guess=[1, 0])
    reference = jbpe.Readings([0.2, 0.2, 0.8, 0.8], [0.25, 0.15, 0.85, 0.75], [0.002, 0.2] * 2)
    new = jbpe.recalibrate(old, reference)
    assert jbpe.estimate(new, readings=[0.55] * 50).mean == pytest.approx(0.5, abs=0.008)
    assert new.formula["slope"] == old.formula["slope"]


def test_a_reference_at_the_extremes_does_not_fix_an_offset(simulate, fringe):
    def sensor(t):
        return fringe(t - 0.6)

    old = jbpe.calibrate(simulate(sensor, np.linspace(0, 4.4, 60), 5000))
    new = jbpe.recalibrate(
        old, simulate(lambda t: sensor(t + 0.1), 0.6 + np.array([0, np.pi]), 500)
    )
    assert "does not fix an offset of θ" in new.notes[0]
    assert jbpe.estimate(new, np.rint(1e5 * sensor(2.3))).covers(2.2)
