"""The paper's classifier from one outcome to a softmax over θ, and its mini-batch training.

The shots are draws from P(μ, θ) of eq. (1), so the least cross-entropy is at P(θ | μ).
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree
from tqdm import tqdm

from jbpe import limits
from jbpe.compilation import tuned_jit
from jbpe.errors import within_limit
from jbpe.model.features import Expansion, FeatureMap

SHOTS_PER_CALL = 2**20
STEPS_PER_CALL = 1024
MOST_SHUFFLED = 20_000_000
CPU_TUNING: dict[str, int | bool] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,  # no copy of the weights each step
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_division": False,  # Adam's bias corrections become products
}


class Classifier(nn.Module):
    """A ReLU perceptron, initialised as Keras does. It returns logits."""

    hidden: tuple[int, ...]
    classes: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        dense = partial(nn.Dense, kernel_init=nn.initializers.glorot_uniform())
        for width in self.hidden:
            x = nn.relu(dense(width)(x))
        return dense(self.classes)(x)


class Recipe(NamedTuple):
    hidden: tuple[int, ...]
    steps: int
    batch_size: int
    learning_rate: float
    anneal: bool


def batch_loss(
    model: Classifier,
    weights: PyTree,
    inputs: Float[Array, "K features"],
    cells: Int[Array, " batch"],
) -> Float[Array, ""]:
    """Mean cross-entropy of a batch of shots, each given as outcome * classes + θ index.

    The network has only K distinct inputs, so it runs on those and not on every shot.
    """
    outcome, label = jnp.divmod(cells, model.classes)
    if len(inputs) > len(cells):
        inputs = inputs[outcome]
        outcome = jnp.arange(len(cells))
    logits = jnp.asarray(model.apply(weights, inputs))
    return jnp.mean(jax.nn.logsumexp(logits, axis=1)[outcome] - logits[outcome, label])


def _adam(rate: ArrayLike) -> optax.GradientTransformation:
    return optax.adam(rate, eps=1e-7)  # Keras's default, which the paper used


@partial(jax.jit, static_argnums=0)
def initial_state(model: Classifier, key: Array, inputs: Array) -> tuple[PyTree, PyTree]:
    weights = model.init(key, inputs)
    return weights, _adam(0.0).init(weights)


@tuned_jit(CPU_TUNING, static_argnums=0, donate_argnums=1)
def run_steps(
    model: Classifier,
    state: PyTree,
    inputs: Array,
    batches: Array | np.ndarray,
    rates: Array | np.ndarray,
    steps: int,
) -> tuple[PyTree, PyTree]:
    """Take the first `steps` of the batches; a short last block needs no new compilation."""

    def step(index: Array, state: PyTree) -> tuple[PyTree, PyTree]:
        weights, moments = state
        gradient = jax.grad(batch_loss, argnums=1)(model, weights, inputs, batches[index])
        updates, moments = _adam(rates[index]).update(gradient, moments)
        return optax.apply_updates(weights, updates), moments

    return jax.lax.fori_loop(0, steps, step, state)


@partial(jax.jit, static_argnums=0)
def _logits(model: Classifier, weights: PyTree, inputs: ArrayLike) -> PyTree:
    return model.apply(weights, inputs)


def shuffled_blocks(
    counts: np.ndarray, size: int, seed: int, cells: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Endless blocks of shots from (K, d) counts, or those of some `cells`, epoch after epoch."""
    rng = np.random.default_rng(seed)
    flat = counts.ravel()
    cells = np.arange(counts.size, dtype=np.int32) if cells is None else cells
    while flat.sum() > MOST_SHUFFLED:  # too many to list: draw with replacement
        yield rng.permutation(np.repeat(cells, rng.multinomial(size, flat / flat.sum())))
    shots, waiting = np.repeat(cells, flat), cells[:0]
    while True:
        epochs = -((len(waiting) - size) // len(shots))
        if epochs > 0:
            waiting = np.concatenate([waiting, *(rng.permutation(shots) for _ in range(epochs))])
        yield waiting[:size]
        waiting = waiting[size:]


def train(
    inputs: Float[np.ndarray, "K features"],
    counts: Int[np.ndarray, "K d"],
    recipe: Recipe,
    seed: int,
    progress: bool | None,
) -> Float[np.ndarray, "K d"]:
    """Train in float32, and return the logits of the K inputs."""
    model = Classifier(recipe.hidden, counts.shape[1])
    weights = _optimise(model, inputs, partial(shuffled_blocks, counts), recipe, seed, progress)
    with jax.enable_x64(False):
        return np.asarray(_logits(model, weights, np.float32(inputs)), np.float64)


def train_on_readings(
    inputs: Float[np.ndarray, "N D"],
    classes: Int[np.ndarray, " N"],
    count: int,
    recipe: Recipe,
    seed: int,
    progress: bool | None,
) -> FeatureMap:
    """Each reading is an outcome that came once. The result maps inputs to `count` logits."""
    cells = (np.arange(len(inputs)) * count + classes).astype(np.int32)
    blocks = partial(shuffled_blocks, np.ones(len(inputs), int), cells=cells)
    weights = _optimise(Classifier(recipe.hidden, count), inputs, blocks, recipe, seed, progress)
    return FeatureMap(Expansion(), np.zeros(inputs.shape[1]), *layers_of(weights))


def layers_of(weights: PyTree) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """A Classifier's matrices and its biases, from the first layer to the last."""
    layers = [weights["params"][f"Dense_{i}"] for i in range(len(weights["params"]))]
    kernels = tuple(np.asarray(layer["kernel"], float) for layer in layers)
    return kernels, tuple(np.asarray(layer["bias"], float) for layer in layers)


def _optimise(
    model: Classifier,
    inputs: np.ndarray,
    shuffled: Callable[[int, int], Iterator[np.ndarray]],
    recipe: Recipe,
    seed: int,
    progress: bool | None,
) -> PyTree:
    widths = np.array([inputs.shape[1], *model.hidden, model.classes], float)
    size = widths[:-1] @ widths[1:]
    within_limit("weights of the network", size, limits.NETWORK_WEIGHTS, "choose narrower layers")
    block = int(np.clip(SHOTS_PER_CALL // recipe.batch_size, 1, STEPS_PER_CALL))
    weight_seed, order_seed = np.random.SeedSequence(seed).generate_state(2).tolist()
    blocks = shuffled(block * recipe.batch_size, order_seed)
    hide = None if progress is None else not progress
    bar = tqdm(total=recipe.steps, desc="training", unit="step", disable=hide, leave=False)
    with jax.enable_x64(False), bar:
        features = jnp.asarray(inputs, jnp.float32)
        state = initial_state(model, jax.random.key(weight_seed), features)
        for done in range(0, recipe.steps, block):
            steps = min(block, recipe.steps - done)
            elapsed = (done + np.arange(block)) / recipe.steps * recipe.anneal
            rates = recipe.learning_rate * np.cos(np.pi / 2 * elapsed) ** 2
            batches = next(blocks).reshape(block, -1)
            state = run_steps(model, jax.block_until_ready(state), features, batches, rates, steps)
            bar.update(steps)
        return state[0]
