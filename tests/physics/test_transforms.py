"""Every public function under jit, vmap and grad, at both precisions."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jbpe import InputError
from jbpe import physics as p

THETA, READINGS = np.array([0.4, 1.3]), np.array([[0.3, -0.2], [1.5, 2.0], [2.2, 0.9]])
FIELD = np.array([[0.72, 1.45, 3.15, 9.0]])
BITS = np.array([[1, 0, 1], [0, 0, 1]])


def own(x):
    return [jnp.cos(x), 0.6 * jnp.sin(x), 0.8j * jnp.sin(x)]


def density(state):
    return jnp.outer(state, state.conj())


def fisher(sensor):
    return p.fisher_information(sensor.likelihood, 0.9)


# Each is a function of one number near 0.3, which reaches every argument that can be traced.
SMOOTH = {
    "wigner_d": lambda x: p.wigner_d(3, x),
    "qubit probabilities": lambda x: p.probabilities(p.qubit(), x * THETA),
    "coherent depolarise": lambda x: p.probabilities(p.depolarise(p.coherent(3), x), 2 * x),
    "twisted detect": lambda x: p.detect(p.probabilities(p.twisted(4, x), 1.0), x),
    "squeezed": lambda x: p.squeezed(5, 10 * x).real,
    "ghz": lambda x: p.probabilities(p.ghz(3), x),
    "custom_state": lambda x: p.probabilities(p.custom_state(own(x)), 0.7),
    "twin_fock quantum_fisher_information": lambda x: p.quantum_fisher_information(
        p.depolarise(p.twin_fock(4), x)
    ),
    "quantum_fisher_information of a vector": lambda x: p.quantum_fisher_information(own(x)),
    "quantum_fisher_information of rank one": lambda x: p.quantum_fisher_information(
        density(p.twisted(4, x))
    ),
    "spin_sensor fisher_information": lambda x: fisher(p.spin_sensor("twisted", 3, 3 * x, x, x)),
    "cramer_rao_bound": lambda x: p.cramer_rao_bound(x, 7 * x),
    "standard_quantum_limit": lambda x: p.standard_quantum_limit(10 * x, x),
    "heisenberg_limit": lambda x: p.heisenberg_limit(10 * x, x),
    "ramsey": lambda x: p.ramsey([x, 2, 3], [0, x], x, 10 * x).likelihood(x * THETA),
    "interferometer": lambda x: p.interferometer(x).likelihood(x * THETA),
    "multiphase": lambda x: p.multiphase(2, x).likelihood(x * THETA),
    "iq_readout": lambda x: p.iq_readout(8 * x, x).log_likelihood(READINGS, x * THETA),
    "qubit_array": lambda x: p.qubit_array(3, x).log_likelihood(BITS, x * THETA),
    "nv_vector": lambda x: p.nv_vector(x / 9, 20 * x, 9).log_likelihood(np.ones((2, 9)), x * FIELD),
}


def drifted(key, x):
    sensor = p.drifting_fringe("gain", x, [x, 0.1], [4 * x, 9])
    return sensor.read(key, x, sensor.wander(key, x * np.array([0, 1, 1, 5])))


NOISY = {
    "drifting_fringe": drifted,
    "iq_readout": lambda key, x: p.iq_readout(x).sample(key, np.full(5, 2.5)),
    "nv_vector": lambda key, x: p.nv_vector(x, 20 * x, 9).sample(key, x * FIELD),
}
COUNTED = {  # the mean count of the last outcome is 1000 x
    "sample_training_set": lambda key, x: p.sample_training_set(
        key, jnp.array([[1 - x, 0, x], [0, 1, 0]]), 4000, jnp.array([x, 3 * x])
    )[0, 2],
    "sample_sequences": lambda key, x: p.sample_sequences(key, [1 - x, x], 250, 4)[:, 1].sum(),
    "qubit_array": lambda key, x: (
        p.qubit_array(1, 1 - 2 * x).sample(key, np.zeros(1000)).sum(dtype=int)
    ),
}
PRECISIONS = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
AT = np.array([0.3, 0.37])


def with_gradient(function):
    """Its values, and the slope of an uneven sum of them, by reverse mode."""

    def both(x):
        values, pull_back = jax.vjp(lambda x: jnp.ravel(function(x)), x)
        return values, pull_back(jnp.cos(jnp.arange(len(values))).astype(values.dtype))[0]

    return jax.jit(jax.vmap(both))


def slope(above, below, step):
    return (above - below) @ np.cos(np.arange(above.shape[-1])) / (2 * step)


def test_no_public_function_is_left_out():
    tested = {word for name in [*SMOOTH, *NOISY, *COUNTED] for word in name.split()}
    assert {name for name in p.__all__ if not inspect.isclass(getattr(p, name))} <= tested


@pytest.mark.unannotated
@pytest.mark.parametrize("name", SMOOTH)
def test_values_and_gradients_match_plain_calls(name):
    function, step = SMOOTH[name], 1e-6
    with jax.enable_x64(True):
        below, plain, above = (
            np.array([np.ravel(function(x + shift)) for x in AT]) for shift in (-step, 0, step)
        )
    for x64, tolerance in ((False, 1e-4), (True, 1e-7)):
        with jax.enable_x64(x64):
            values, gradients = with_gradient(function)(AT)
        assert values.dtype == (np.float64 if x64 else np.float32)
        np.testing.assert_allclose(values, plain, atol=tolerance * abs(plain).max())
        np.testing.assert_allclose(gradients, slope(above, below, step), rtol=10 * tolerance)


@PRECISIONS
@pytest.mark.parametrize("name", NOISY)
def test_noise_has_the_gradient_of_its_fixed_draws(name, x64):
    step = 2e-3
    with jax.enable_x64(x64):
        found = with_gradient(lambda x: NOISY[name](jax.random.key(3), x))(
            0.3 + step * np.array([-1, 0, 1])
        )
    (below, _, above), gradients = map(np.asarray, found)
    assert gradients[1] != 0
    assert gradients[1] == pytest.approx(slope(above, below, step), rel=2e-3)


@PRECISIONS
@pytest.mark.parametrize("name", COUNTED)
def test_counts_are_drawn_anew_for_each_key_and_have_no_gradient(name, x64):
    with jax.enable_x64(x64):
        keys = jax.random.split(jax.random.key(0), 200)
        draw = jax.value_and_grad(lambda x, key: 1.0 * COUNTED[name](key, x))
        counts, gradients = map(np.asarray, jax.jit(jax.vmap(draw, (None, 0)))(0.3, keys))
    assert abs(counts.mean() - 300) < 4 * np.sqrt(300 / 200)
    assert 12 < counts.std() < 20
    assert not gradients.any()


def test_more_shots_than_float32_can_count():
    shots, draw = 10**8 + 1, jax.jit(p.sample_sequences, static_argnums=3)
    counts = np.asarray(draw(jax.random.key(0), np.array([0.2, 0.5, 0.3]), shots, 1000), np.int64)
    assert (counts.sum(axis=1) == shots).all()
    z = (counts[:, 0] - 0.2 * shots) / np.sqrt(0.16 * shots)
    assert abs(z.mean()) < 4 / np.sqrt(1000)
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / 1000)


@pytest.mark.parametrize(("shots", "cause"), [(-5, "zero or more"), (10**10, "enable x64")])
def test_shots_that_cannot_be_counted_are_refused(shots, cause):
    with pytest.raises(InputError, match=cause):
        jax.jit(lambda key: p.sample_sequences(key, [0.4, 0.6], shots, 2))(jax.random.key(0))


def test_float32_keeps_the_fisher_information_where_outcomes_all_but_vanish():
    dicke = p.twin_fock(10)
    for sensor, tolerance in (
        (p.spin_sensor("twisted", 50), 1e-3),
        (p.spin_sensor(np.outer(dicke, dicke)), 0.1),
    ):
        theta = sensor.grid(5001)
        found = jax.jit(p.fisher_information, static_argnums=0)(sensor.likelihood, theta)
        np.testing.assert_allclose(found, p.fisher_information(sensor.likelihood, theta), tolerance)


def test_a_sensor_serves_a_plain_call_after_a_traced_one():
    key, pair, drift = jax.random.key(0), THETA[None], p.drifting_fringe()
    cloud, bits, spectrum = p.iq_readout(), p.qubit_array(3), p.nv_vector(frequencies=2)
    for function, theta in [
        (p.spin_sensor("twisted", 2).likelihood, THETA),
        (p.ramsey().likelihood, THETA),
        (p.interferometer().likelihood, pair),
        (p.multiphase(2).likelihood, pair),
        (lambda x: cloud.log_likelihood(READINGS, x) + 0 * cloud.sample(key, x)[0], THETA),
        (lambda x: bits.log_likelihood(BITS, x) + 0 * bits.sample(key, x)[:, 0], THETA),
        (lambda x: spectrum.log_likelihood(READINGS, x), FIELD),
        (lambda x: 0 * drift.read(key, x, drift.wander(key, x)), THETA),
    ]:
        kept = jax.jit(function)  # while it lives, JAX remembers its constants in float32
        np.testing.assert_allclose(kept(theta), function(theta), rtol=1e-4, atol=1e-5)


def test_a_plain_call_keeps_float64_without_x64():
    found = p.spin_sensor("qubit", depolarisation=jnp.float32(0.5)).likelihood(1e-5)
    assert isinstance(found, np.ndarray)
    assert found[0] - 0.25 == pytest.approx(1e-10 / 8, rel=1e-4)


def test_a_sharp_detector_has_a_gradient():
    assert jax.grad(lambda variance: p.detect(np.array([0.2, 0.7, 0.1]), variance)[0])(0.0) == 0
