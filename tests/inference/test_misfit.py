import numpy as np
import pytest
from scipy import stats

import jbpe
from jbpe.inference.misfit import FALSE_ALARM, misfit_chance

pytestmark = pytest.mark.many_fits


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
        chances += misfit_chance(calibration, counts[:, None], modes).tolist()
    alarms = np.sum(np.array(chances) < FALSE_ALARM)
    assert alarms <= stats.poisson.ppf(0.99, FALSE_ALARM * len(chances))


def test_a_changed_sensor_is_noticed(rng, calibrations):
    changed = 0.85 * spins(rng.uniform(0.3, 2.8, 16)) + 0.15 / 7
    posterior = jbpe.estimate(calibrations[0], rng.multinomial(500, changed))
    assert all("may have changed" in " ".join(warnings) for warnings in posterior.warnings)
