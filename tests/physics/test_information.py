import jax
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
        ({"state": "ghz", "particles": 7}, 0.04, 49),
        ({"state": "squeezed", "particles": 9, "squeezing": 0}, 0.3, 9),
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


@pytest.mark.parametrize("epsilon", [0.0, 0.1])
def test_derivatives_where_eigenvalues_repeat(epsilon):
    def found(x):
        return physics.quantum_fisher_information(physics.depolarise(physics.twin_fock(10), x))

    def closed_form(x):
        return 60 * (1 - x) ** 2 / (1 - x + 2 * x / 11)

    with jax.enable_x64(True):
        for derivative in (jax.grad, jax.hessian):
            expected = float(jax.jit(derivative(closed_form))(epsilon))
            assert jax.jit(derivative(found))(epsilon) == pytest.approx(expected, rel=1e-9)


def test_fisher_information_is_level_where_a_probability_touches_zero():
    """A real state has F = 4 Var(J_y) at every θ."""
    sensor = physics.spin_sensor([0.6, 0.8, 0])
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(physics.fisher_information, 1), static_argnums=0)
        assert slope(sensor.likelihood, 0.0) == pytest.approx(0, abs=1e-9)


def test_squeezing_buys_its_decibels():
    sensor, mu = physics.spin_sensor("squeezed", 400, squeezing=6), np.arange(401) - 200
    down, level = sensor.likelihood(np.array([0, np.pi / 2]))
    assert down @ mu == pytest.approx(-200, rel=0.01)
    assert level @ mu**2 == pytest.approx(100 / 10**0.6, rel=0.01)
    fisher = physics.quantum_fisher_information(physics.squeezed(400, 6))
    assert fisher == pytest.approx(400 * 10**0.6, rel=0.01)


@pytest.mark.parametrize("n", [4, 7])
def test_the_parity_of_a_ghz_state_makes_half_a_fringe(n):
    sensor = physics.spin_sensor("ghz", n)
    even = sensor.likelihood(sensor.grid(5))[:, ::2].sum(axis=1)
    np.testing.assert_allclose(even, np.cos(np.linspace(0, np.pi / 2, 5)) ** 2, atol=1e-13)


def test_bounds():
    assert float(physics.heisenberg_limit(10**5, 4)) == pytest.approx(2.5e-11)
    assert float(physics.cramer_rao_bound(60, 100)) == pytest.approx(1 / 6000)
    assert float(physics.standard_quantum_limit(10, 10**9)) == pytest.approx(1e-10)
