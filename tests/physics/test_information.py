import numpy as np
import pytest

from jbpe import physics


@pytest.mark.parametrize(
    ("sensor", "over_pi", "expected"),
    [
        ({"state": "qubit"}, 0.37, 1),
        ({"state": "coherent"}, 0.3, 10),
        ({"state": "twin-fock"}, 0.3, 60),
        ({"state": "twin-fock"}, 0.5, 60),  # where probabilities touch zero
        ({"state": "twin-fock", "depolarisation": 0.1}, 0.3, 20.192584),
        ({"state": "twisted", "particles": 50}, 0.6, 1120.539333),
        ({"state": "twisted", "particles": 50, "detection_variance": 0.25}, 0.6, 333.533446),
    ],
)
def test_fisher_reference_values(sensor, over_pi, expected):
    found = physics.fisher_information(physics.spin_sensor(**sensor).likelihood, over_pi * np.pi)
    assert float(found) == pytest.approx(expected, abs=1e-6)


def test_quantum_fisher_information():
    assert float(physics.quantum_fisher_information(physics.twin_fock(10))) == pytest.approx(60)
    mixed = physics.depolarise(physics.twin_fock(10), 0.1)
    expected = 60 * 0.9**2 / (0.9 + 2 * 0.1 / 11)
    assert float(physics.quantum_fisher_information(mixed)) == pytest.approx(expected)


def test_bounds():
    assert float(physics.cramer_rao_bound(60, 100)) == pytest.approx(1 / 6000)
    assert float(physics.standard_quantum_limit(10, 10**9)) == pytest.approx(1e-10)
