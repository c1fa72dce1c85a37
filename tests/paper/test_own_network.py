from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import softmax, xlogy

import jbpe
from jbpe.paper import train, train_ensemble

MU = np.array([[-1.0], [0.0], [1.0]])
COUNTS = np.array([[50, 20, 5, 1, 4], [30, 45, 30, 20, 9], [2, 15, 40, 70, 90]])
POSTERIOR = COUNTS / COUNTS.sum(axis=1, keepdims=True)
KEY = jax.random.key(0)


class Own(nn.Module):
    widths: list  # which makes it unhashable
    classes: int

    @nn.compact
    def __call__(self, x):
        for width in self.widths:
            x = nn.tanh(nn.Dense(width)(x))
        return nn.Dense(self.classes)(x)


class Regularised(nn.Module):
    @nn.compact
    def __call__(self, x, training):
        x = nn.BatchNorm(use_running_average=not training, momentum=0.9)(nn.Dense(32)(x + 5))
        return nn.Dense(5)(nn.Dropout(0.1, deterministic=not training)(nn.tanh(x)))


def of_nnx(classes):
    """Flax's NNX lags behind new releases of JAX."""
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    def layers(rngs):
        first, last = nnx.Linear(1, 8, rngs=rngs), nnx.Linear(8, classes, rngs=rngs)
        return nnx.Sequential(first, nnx.tanh, last)

    return nnx.bridge.to_linen(layers)


def always_random(classes):
    return nn.Sequential([nn.Dense(classes), nn.Dropout(0.1, deterministic=False)])


@pytest.mark.parametrize(
    ("module", "optimiser"),
    [(partial(Own, [8]), optax.lbfgs()), (of_nnx, optax.adamw(0.03))],
    ids=["a line search", "NNX"],
)
def test_training_reaches_the_posterior_and_its_entropy(module, optimiser):
    module = module(5)
    weights, losses = jax.jit(partial(train, module, optimiser, steps=300))(KEY, MU, COUNTS)
    np.testing.assert_allclose(softmax(module.apply(weights, MU), axis=1), POSTERIOR, atol=2e-3)
    assert losses[-1] == pytest.approx(-xlogy(COUNTS, POSTERIOR).sum() / COUNTS.sum(), rel=1e-4)


def test_dropout_is_drawn_anew_and_batch_statistics_are_kept():
    module, optimiser = Regularised(), optax.adam(optax.cosine_decay_schedule(0.02, 500))
    weights, losses = jax.jit(partial(train, module, optimiser))(KEY, MU, COUNTS)
    found = softmax(module.apply(weights, MU, training=False), axis=1)
    np.testing.assert_allclose(found, POSTERIOR, atol=0.03)
    assert np.ptp(losses[500:]) > 1e-3  # the weights no longer move


def test_a_calibration_has_no_dropout():
    scan = jbpe.CalibrationData(range(5), [-1, 0, 1], COUNTS.T)
    found = jbpe.calibrate(scan, "network", module=lambda _: Regularised(), batch_size=431)
    np.testing.assert_allclose(found.likelihood, (COUNTS / COUNTS.sum(axis=0)).T, atol=0.04)


def test_the_rate_can_be_mapped_and_differentiated():
    def last_loss(rate):
        return train(Own([], 5), optax.sgd(rate), KEY, MU, COUNTS, steps=4)[1][-1]

    rates = jnp.array([0.49, 0.5, 0.51])
    losses, slopes = jax.jit(jax.vmap(jax.value_and_grad(last_loss)))(rates)
    assert slopes[1] == pytest.approx(float(losses[2] - losses[0]) / 0.02, rel=0.01)
    assert slopes[1] < 0


def test_an_ensemble_is_each_network_on_its_own_scan():
    module, optimiser, keys = Own([4], 5), optax.adam(0.03), jax.random.split(KEY, 3)
    scans = np.stack([COUNTS, COUNTS[::-1], COUNTS**2])
    found = train_ensemble(module, optimiser, keys, MU, scans, steps=20)
    one = jax.jit(partial(train, module, optimiser, steps=20))
    for index in range(3):
        for ours, alone in zip(*map(jax.tree.leaves, (found, one(keys[index], MU, scans[index])))):
            np.testing.assert_allclose(ours[index], alone, atol=1e-4)


def test_a_calibration_by_your_module_loads_without_it(tmp_path):
    scan = jbpe.CalibrationData([0, 1, 2, 3, 5], [-1, 0, 1], COUNTS.T)
    options = {"module": partial(Own, widths=[8]), "batch_size": 431, "epochs": 500}
    jbpe.save(
        jbpe.calibrate(scan, "network", optimiser=optax.adam(0.03), **options), tmp_path / "a"
    )
    expected = (COUNTS / COUNTS.sum(axis=0)).T
    np.testing.assert_allclose(jbpe.load(tmp_path / "a").likelihood, expected, atol=0.01)
    assert b"Own" not in (tmp_path / "a").read_bytes()
    idle = jbpe.calibrate(scan, "network", optimiser=optax.set_to_zero(), **options)
    assert abs(idle.likelihood - expected).max() > 0.2


def test_your_module_learns_from_readings(rng, tmp_path):
    theta = np.repeat(np.linspace(0, 3, 16), 150)
    scan = jbpe.Readings(theta, rng.normal(1000 + 20 * theta, 10))
    options = {"module": partial(Own, widths=[8]), "epochs": 20, "learning_rate": 0.02}
    jbpe.save(jbpe.calibrate(scan, "network", **options), tmp_path / "a")
    found = jbpe.estimate(jbpe.load(tmp_path / "a"), readings=rng.normal(1032, 10, (200, 5)))
    assert found.mean.mean() == pytest.approx(1.6, abs=0.08)
    assert found.std.mean() == pytest.approx(0.5 / 5**0.5, rel=0.2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"module": Own([4], 60)}, "such as Own and not"),
        ({"module": Own}, "argument: 'widths'"),
        ({"module": lambda classes: Own([4], 1)}, r"a logit for each input and θ, \(2, 60\)"),
        ({"module": lambda size: np.ones(size)}, "to_linen"),
        ({"module": Regularised}, "it has no field"),
        ({"module": always_random}, "turns its dropout off"),
        ({"module": nn.Dense, "hidden": (4,)}, "hidden has no effect"),
        ({"optimiser": optax.adam}, "a call such as"),
        ({"optimiser": optax.adam(0.1), "learning_rate": 0.1}, "learning_rate has no effect"),
    ],
)
def test_a_wrong_part_is_named(fringe_scan, options, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.calibrate(fringe_scan, "network", **options)
