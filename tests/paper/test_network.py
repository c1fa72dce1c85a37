import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import null_space

import jbpe
from jbpe.paper import Classifier, mini_batches, recover_prior, training


@pytest.mark.parametrize("batch", [3, 64])  # fewer and more shots than outcomes
def test_loss_and_gradient_equal_the_per_sample_ones(rng, batch):
    model, inputs = Classifier(20, (8,)), np.linspace(-2, 2, 5, dtype="f4")[:, None]
    weights = jax.jit(model.init)(jax.random.key(0), inputs)
    outcome, label = rng.integers(0, 5, batch), rng.integers(0, 20, batch)

    def plain(weights):
        logits = model.apply(weights, inputs[outcome])
        return optax.softmax_cross_entropy_with_integer_labels(logits, label).mean()

    def fast(weights):
        rows, counts = mini_batches.tally(jnp.asarray(inputs), outcome * 20 + label, 20)
        return training.cross_entropy(model.apply(weights, rows), counts)

    found, expected = (jax.jit(jax.value_and_grad(loss))(weights) for loss in (fast, plain))
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-6)


def test_an_epoch_shows_each_shot_once():
    counts = np.array([[3, 0, 2], [1, 4, 2]])
    blocks = mini_batches.shuffled_blocks(np.arange(6), counts.ravel(), 8, seed=0)
    epochs = np.concatenate([next(blocks) for _ in range(3)]).reshape(2, 12)
    assert all((np.bincount(epoch) == counts.ravel()).all() for epoch in epochs)
    assert (epochs[0] != epochs[1]).any()


def test_prior_equals_the_papers_d_by_d_form(rng):
    posteriors, likelihood = rng.dirichlet(np.ones(30), 4), rng.dirichlet(np.ones(4), 30)
    expected = null_space(np.eye(30) - posteriors.T @ likelihood.T, 1e-10)[:, 0]
    with jax.enable_x64(True):
        prior, _, nullity = recover_prior(posteriors, likelihood)
    np.testing.assert_allclose(prior, expected / expected.sum(), atol=1e-12)
    assert int(nullity) == 1


def test_text_outcomes_and_uneven_points_with_defaults(rng, fringe):
    theta = np.sort(rng.uniform(0, np.pi, 20))
    counts = rng.multinomial(2000, fringe(theta))
    calibration = jbpe.calibrate(jbpe.CalibrationData(theta, ["g", "e"], counts), "network")
    np.testing.assert_allclose(calibration.likelihood, counts / 2000, atol=0.01)
    np.testing.assert_allclose(calibration.prior, 1 / 20, rtol=0.05)


def test_a_region_without_data_is_ruled_out(rng, fringe):
    theta = np.linspace(0, np.pi, 20)
    counts = rng.multinomial(500 * (theta > 1.5), fringe(theta))
    calibration = jbpe.calibrate(jbpe.CalibrationData(theta, ["g", "e"], counts), "network")
    probability = jbpe.estimate(calibration, [40, 60]).probability
    assert probability[theta > 1.5].sum() == pytest.approx(1)
    assert calibration.prior[theta < 1.5].sum() < 1e-3


def test_a_prior_that_is_not_unique_is_reported():
    with jax.enable_x64(True):
        prior, _, nullity = recover_prior(np.eye(2), np.eye(2))
    assert int(nullity) == 2
    np.testing.assert_allclose(prior, 0.5)
    data = jbpe.CalibrationData([0, 1], ["g", "e"], [[50, 0], [0, 50]])
    calibration = jbpe.calibrate(data, "network", learning_rate=0.1)
    assert "null space has 2 dimensions" in jbpe.estimate(calibration, [1, 0]).warnings[-1]


def test_the_seed_decides_the_result(fringe_scan):
    first, again, other = (
        jbpe.calibrate(fringe_scan, "network", seed, hidden=(4,), epochs=1).likelihood
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).any()
