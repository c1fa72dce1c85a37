import numpy as np
import pytest
from scipy import linalg, stats

from jbpe import InputError, physics


def rotation(n, theta):
    mu = np.arange(n) - n / 2
    raising = np.diag(np.sqrt(n / 2 * (n / 2 + 1) - mu * (mu + 1)), -1)
    return linalg.expm(-theta * (raising - raising.T) / 2)


@pytest.mark.parametrize("n", [1, 4, 7])
def test_wigner_d_is_the_matrix_exponential(n):
    np.testing.assert_allclose(physics.wigner_d(n, 0.7), rotation(n, 0.7), atol=1e-13)


def test_a_thousand_coherent_spins_are_binomial():
    expected = stats.binom.pmf(np.arange(1001), 1000, np.sin(0.55) ** 2)
    found = physics.probabilities(physics.coherent(1000), 1.1)
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_own_density_matrix(rng):
    root = rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6))
    rho, turn = root @ root.conj().T / (abs(root) ** 2).sum(), rotation(5, 2.1)
    found = physics.spin_sensor(rho).likelihood(2.1)
    np.testing.assert_allclose(found, np.diag(turn @ rho @ turn.T).real, atol=1e-13)


def test_twisted_reference_probability():
    p = physics.probabilities(physics.twisted(50), 0.6 * np.pi)
    assert p.sum() == pytest.approx(1, abs=1e-13)
    assert p[25 + 15] == pytest.approx(0.02830537, abs=1e-8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"particles": 5}, "even number"),
        ({"particles": 0}, "particles"),
        ({"depolarisation": 1.5}, "from 0 to 1"),
        ({"detection_variance": -1}, "at least 0"),
        ({"state": "noon"}, "unknown state"),
        ({"state": [1, 1]}, "normalised"),
        ({"state": [[1.5, 0], [0, -0.5]]}, "negative eigenvalue"),
    ],
)
def test_impossible_sensors(options, cause):
    with pytest.raises(InputError, match=cause):
        physics.spin_sensor(**options)


def test_ramsey_and_interferometer_follow_their_formulas():
    up = (1 - 0.95 * np.exp(-8 / 200) * np.cos(8 * 0.4 + np.pi / 2)) / 2
    assert np.asarray(physics.ramsey().likelihood(0.4))[7, 1] == pytest.approx(up)
    splitter = linalg.dft(3, "sqrtn").conj()
    amplitudes = (splitter @ np.diag(np.exp(1j * np.array([0, 2.0, 2.4]))) @ splitter)[:, 0]
    found = physics.interferometer(1).likelihood(np.array([2.0, 2.4]))
    np.testing.assert_allclose(found, abs(amplitudes) ** 2, atol=1e-14)
