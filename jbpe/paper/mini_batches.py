"""The paper's training: epochs of shuffled shots, a batch at a time, in float32."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from tqdm import tqdm

from jbpe import limits
from jbpe.compilation import tuned_jit
from jbpe.errors import within_limit
from jbpe.paper.training import CPU_TUNING, Learner, State, predict, start, step

SHOTS_PER_CALL = 2**20
STEPS_PER_CALL = 1024
MOST_SHUFFLED = 20_000_000

_start = jax.jit(start, static_argnums=0)
_predict = jax.jit(predict, static_argnums=0)


class Recipe(NamedTuple):
    learner: Learner
    classes: int
    steps: int
    batch_size: int


def tally(
    inputs: Float[Array, "K F"], cells: Int[Array, " batch"], classes: int
) -> tuple[Float[Array, "rows F"], Float[Array, "rows d"]]:
    """A batch as inputs and their counts. Each shot is given as outcome * classes + θ index.

    The network has only K distinct inputs, so it runs on those, unless the shots are fewer.
    """
    outcome, label = jnp.divmod(cells, classes)
    if len(inputs) > len(cells):
        return inputs[outcome], jax.nn.one_hot(label, classes, dtype=inputs.dtype)
    return inputs, jnp.zeros((len(inputs), classes), inputs.dtype).at[outcome, label].add(1)


@tuned_jit(CPU_TUNING, static_argnums=(0, 1), donate_argnums=2)
def _run_steps(
    learner: Learner,
    classes: int,
    state: State,
    inputs: Array,
    batches: ArrayLike,
    done: int,
    steps: int,
) -> State:
    """Take the first `steps` of the batches; a short last block needs no new compilation."""

    def one(index: Array, state: State) -> State:
        batch = tally(inputs, jnp.asarray(batches)[index], classes)
        return step(learner, state, done + index, *batch)[0]

    return jax.lax.fori_loop(0, steps, one, state)


def shuffled_blocks(
    cells: Int[np.ndarray, " C"], counts: Int[np.ndarray, " C"], size: int, seed: int
) -> Iterator[Int[np.ndarray, " size"]]:
    """Endless blocks of shots, epoch after epoch. Each cell comes `counts` times in one."""
    rng = np.random.default_rng(seed)
    while counts.sum() > MOST_SHUFFLED:  # too many to list: draw with replacement
        yield rng.permutation(np.repeat(cells, rng.multinomial(size, counts / counts.sum())))
    shots, waiting = np.repeat(cells, counts), cells[:0]
    while True:
        epochs = -((len(waiting) - size) // len(shots))
        if epochs > 0:
            waiting = np.concatenate([waiting, *(rng.permutation(shots) for _ in range(epochs))])
        yield waiting[:size]
        waiting = waiting[size:]


def progress_bar(
    shown: bool | None, rounds: Iterable | None = None, total: int | None = None
) -> tqdm:
    """By default, it shows on a terminal."""
    return tqdm(
        rounds, "training", total, leave=False, disable=None if shown is None else not shown
    )


def optimise(
    recipe: Recipe,
    inputs: Float[np.ndarray, "K F"],
    cells: Int[np.ndarray, " C"],
    counts: Int[np.ndarray, " C"],
    seed: int,
    progress: bool | None,
) -> State:
    """Train on `counts` shots of each cell, which is outcome * classes + θ index."""
    learner, features = recipe.learner, inputs.astype(np.float32)
    weight_seed, order_seed = np.random.SeedSequence(seed).generate_state(2).tolist()
    block = int(np.clip(SHOTS_PER_CALL // recipe.batch_size, 1, STEPS_PER_CALL))
    blocks = shuffled_blocks(cells.astype(np.int32), counts, block * recipe.batch_size, order_seed)
    with jax.enable_x64(False), progress_bar(progress, total=recipe.steps) as bar:
        key, features = jax.random.key(weight_seed), jax.device_put(features)
        shapes = _start.eval_shape(learner, key, features).weights
        _predict.eval_shape(learner, shapes, features)  # to fail now, and not after training
        size, remedy = sum(x.size for x in jax.tree.leaves(shapes)), "choose narrower layers"
        within_limit("weights of the network", size, limits.NETWORK_WEIGHTS, remedy)
        state, run = _start(learner, key, features), partial(_run_steps, learner, recipe.classes)
        for done in range(0, recipe.steps, block):
            steps = min(block, recipe.steps - done)
            batches = next(blocks).reshape(block, -1)
            state = run(jax.block_until_ready(state), features, batches, done, steps)
            bar.update(steps)
    return state


def logits(
    recipe: Recipe, state: State, inputs: Float[np.ndarray, "K F"]
) -> Float[np.ndarray, "K d"]:
    with jax.enable_x64(False):
        return np.asarray(_predict(recipe.learner, state.weights, np.float32(inputs)), np.float64)
