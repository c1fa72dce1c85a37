import numpy as np
import pytest
from scipy import special, stats

import jbpe
from jbpe.inference.fit_of_counts import FALSE_ALARM, p_value

pytestmark = pytest.mark.usefixtures("quick_search")


def spins(theta):
    return stats.binom.pmf(np.arange(7), 6, np.sin(theta[:, None] / 2) ** 2)


@pytest.fixture(scope="module")
def calibrations(simulate):
    return [jbpe.calibrate(simulate(spins, np.linspace(0, np.pi, 60), 300, s)) for s in range(4)]


@pytest.mark.parametrize("m", [10, 200, 20_000])
def test_false_alarms_keep_to_the_stated_rate(rng, calibrations, m):
    chances = []
    for calibration in calibrations:
        counts = rng.multinomial(m, spins(rng.uniform(0.1, 3, 2000)))
        modes = np.searchsorted(calibration.theta, jbpe.estimate(calibration, counts).map)
        chances += p_value(calibration, counts[:, None], modes).tolist()
    alarms = np.sum(np.array(chances) < FALSE_ALARM)
    assert alarms <= stats.poisson.ppf(0.99, FALSE_ALARM * len(chances))


def test_a_changed_sensor_is_noticed(rng, calibrations):
    changed = 0.85 * spins(rng.uniform(0.3, 2.8, 16)) + 0.15 / 7
    posterior = jbpe.estimate(calibrations[0], rng.multinomial(500, changed))
    assert all("may have changed" in " ".join(warnings) for warnings in posterior.warnings)


@pytest.mark.parametrize("m", [40, 100_000])
def test_the_chance_is_that_of_the_deviance(rng, m):
    """Against its simulated distribution, with a second setting that has no shots."""
    theta = np.array([0.9, 1.5])
    exact = jbpe.from_likelihood(theta, range(7), np.stack([spins(theta)] * 2, 1), ["a", "b"])
    counts = rng.multinomial([m, 0], spins(theta)[0], (20_000, 2))
    chance = p_value(exact, counts, np.zeros(len(counts), int))
    for rate in (0.5, 0.05):
        assert np.mean(chance < rate) == pytest.approx(rate, rel=0.15 if m > 40 else 0.5)


def test_a_method_that_does_not_know_its_error_raises_no_alarm(simulate):
    histogram = jbpe.calibrate(simulate(spins, np.linspace(0, 3, 20), 100), "histogram")
    assert np.isnan(p_value(histogram, np.ones((1, 1, 7)), np.array([3]))).all()


def test_readings_that_have_grown_noisier_are_noticed(rng):
    theta = np.repeat(np.linspace(0, 1, 20), 100)
    calibration = jbpe.calibrate(jbpe.Readings(theta, rng.normal(theta, 0.1)))
    for factor, share in ((1, 0), (1.5, 1)):
        runs = rng.normal(rng.uniform(0.2, 0.8, (40, 1)), 0.1 * factor, (40, 200))
        warnings = jbpe.estimate(calibration, readings=runs).warnings
        assert np.mean(["may have changed" in " ".join(own) for own in warnings]) == share


def test_rare_outcomes_have_the_deviance_of_poisson_counts():
    """200 outcomes that are expected 0.3 times each, for which χ² would be far off."""
    exact = jbpe.from_likelihood([0, 1], range(200), np.full((2, 200), 1 / 200))
    counts = np.zeros((1, 1, 200), int)
    counts[..., :45], counts[..., :15] = 1, 2
    k, cell = np.arange(20), stats.poisson(0.3)
    deviance = 2 * (special.xlogy(k, k / 0.3) - k + 0.3)
    mean = cell.pmf(k) @ deviance
    mean, variance = 200 * mean - 1, 200 * (cell.pmf(k) @ deviance**2 - mean**2) - 1
    expected = stats.gamma.sf(deviance[counts].sum(), mean**2 / variance, scale=variance / mean)
    assert p_value(exact, counts, np.array([0])) == pytest.approx([expected], rel=0.03)
