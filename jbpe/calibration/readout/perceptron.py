"""A small network that learns features which no fixed dictionary holds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree
from scipy.linalg import block_diag

from jbpe.calibration.training import Classifier, layers_of
from jbpe.model.features import Expansion, FeatureMap

FOLDS = 3
HIDDEN = (64, 32)
STEPS, BATCH = 1200, 128
RATE, WEIGHT_DECAY = 5e-3, 0.1


@jax.jit
def _train(
    key: Array, x: Float[Array, "folds rows D"], targets: Float[Array, "folds rows q"]
) -> PyTree:
    model = Classifier(HIDDEN, targets.shape[-1])
    optimiser = optax.adamw(optax.cosine_decay_schedule(RATE, STEPS), weight_decay=WEIGHT_DECAY)

    def one_fold(key: Array, x: Array, targets: Array) -> PyTree:
        def loss(weights: PyTree, rows: Array) -> Array:
            return jnp.mean((jnp.asarray(model.apply(weights, x[rows])) - targets[rows]) ** 2)

        def step(state: PyTree, rows: Array) -> tuple[PyTree, None]:
            updates, moments = optimiser.update(jax.grad(loss)(state[0], rows), state[1], state[0])
            return (optax.apply_updates(state[0], updates), moments), None

        start, order = jax.random.split(key)
        weights = model.init(start, x[:1])
        batches = jax.random.randint(order, (STEPS, BATCH), 0, len(x))
        return jax.lax.scan(step, (weights, optimiser.init(weights)), batches)[0][0]

    return jax.vmap(one_fold)(jax.random.split(key, FOLDS), x, targets)


def cross_fit(
    x: Float[np.ndarray, "N D"], targets: Float[np.ndarray, "N q"], seed: int
) -> tuple[FeatureMap, Float[np.ndarray, "N q"]]:
    """The mean of one network a fold, and each row's prediction by the one that never saw it."""
    fold = np.arange(len(x)) % FOLDS
    size = len(x) - np.count_nonzero(fold == 0)
    rows = np.array([np.flatnonzero(fold != k)[:size] for k in range(FOLDS)])
    with jax.enable_x64(False):
        trained = _train(
            jax.random.key(seed % 2**32), x.astype("f4")[rows], targets.astype("f4")[rows]
        )
    weights, biases = layers_of(trained)
    predicted, origin = np.empty(targets.shape), np.zeros(x.shape[1])
    for k in range(FOLDS):
        own = FeatureMap(Expansion(), origin, *(tuple(a[k] for a in p) for p in (weights, biases)))
        predicted[fold == k] = own(x[fold == k])
    # Side by side, the networks are one wider network whose last layer takes their mean.
    inner = (block_diag(*w) for w in weights[1:-1])
    joined = (np.hstack([*weights[0]]), *inner, np.vstack([*weights[-1]]) / FOLDS)
    offsets = (*(b.ravel() for b in biases[:-1]), biases[-1].mean(axis=0))
    return FeatureMap(Expansion(), origin, joined, offsets), predicted
