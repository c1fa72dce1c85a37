"""Training a classifier from one outcome to logits over θ, as pure functions.

The shots are draws from P(μ, θ) of eq. (1), so the least cross-entropy is at P(θ | μ).
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.errors import InvalidRngError
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, PyTree

from jbpe.compilation import tuned_jit
from jbpe.errors import InputError, require_type, whole_number

Optimiser: TypeAlias = optax.GradientTransformation
SWITCHES = {"train": True, "training": True, "deterministic": False}  # and their values in training
CPU_TUNING: dict[str, int | bool] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,  # no copy of the weights each step
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_division": False,  # Adam's bias corrections become products
}


class State(NamedTuple):
    weights: PyTree  # all of the module's variables
    moments: PyTree  # the optimiser's state
    key: Array


class Learner(NamedTuple):
    """A static argument of `jit`. A module need not be hashable, but its bound methods are."""

    init: Callable[..., PyTree]
    apply: Callable[..., PyTree]
    optimiser: Optimiser
    switches: tuple[str, ...]  # those of `SWITCHES` that the module takes

    @classmethod
    def of(cls, module: nn.Module, optimiser: Optimiser) -> "Learner":
        require_type("module", module, nn.Module, "flax.linen or flax.nnx.bridge.to_linen")
        require_type("optimiser", optimiser, Optimiser, "a call such as optax.adam(1e-3)")
        arguments = inspect.signature(module.__call__).parameters
        return cls(module.init, module.apply, optimiser, tuple(filter(arguments.get, SWITCHES)))

    def mode(self, *, is_training: bool) -> dict[str, bool]:
        return {name: SWITCHES[name] == is_training for name in self.switches}


def cross_entropy(logits: Float[Array, "K d"], counts: Float[Array, "K d"]) -> Float[Array, ""]:
    """-Σ n(μ, θ) log softmax(logits_μ)(θ) / Σ n. The K outcomes stand for all of their shots."""
    if logits.shape != counts.shape:
        raise InputError(
            f"the module must give a logit for each input and θ, {counts.shape}; got {logits.shape}"
        )
    shots = counts.sum(axis=1)
    normalisers = shots * jax.nn.logsumexp(logits, axis=1)
    return (normalisers.sum() - (counts * logits).sum()) / shots.sum()


def start(learner: Learner, key: Array, inputs: PyTree) -> State:
    weight_key, dropout_key = jax.random.split(key)
    weights = dict(learner.init(weight_key, inputs, **learner.mode(is_training=True)))
    return State(weights, learner.optimiser.init(weights["params"]), dropout_key)


def predict(learner: Learner, weights: PyTree, inputs: PyTree) -> Float[Array, "K d"]:
    """The logits, outside training."""
    mode = learner.mode(is_training=False)
    try:
        return learner.apply(weights, inputs, mutable="batch_stats", **mode)[0]
    except InvalidRngError:
        raise InputError(
            "the module's answers are random; give its call a `train` argument that turns its "
            "dropout off"
        ) from None


def step(
    learner: Learner, state: State, number: ArrayLike, inputs: PyTree, counts: Float[Array, "K d"]
) -> tuple[State, Float[Array, ""]]:
    """The state after one update on these shots, and their loss before it."""
    params, key = state.weights["params"], jax.random.fold_in(state.key, number)

    def loss(params: PyTree) -> tuple[Array, PyTree]:
        weights, mode = state.weights | {"params": params}, learner.mode(is_training=True)
        logits, statistics = learner.apply(weights, inputs, rngs=key, mutable="batch_stats", **mode)
        return cross_entropy(logits, counts), statistics

    (value, statistics), gradient = jax.value_and_grad(loss, has_aux=True)(params)
    line_search = {"value": value, "grad": gradient, "value_fn": lambda tried: loss(tried)[0]}
    optimiser = optax.with_extra_args_support(learner.optimiser)
    updates, moments = optimiser.update(gradient, state.moments, params, **line_search)
    weights = {**state.weights, **statistics, "params": optax.apply_updates(params, updates)}
    return State(weights, moments, state.key), value


def descend(
    learner: Learner, steps: int, key: Array, inputs: PyTree, counts: ArrayLike
) -> tuple[PyTree, Float[Array, " steps"]]:
    inputs = jax.tree.map(jnp.asarray, inputs)
    one = partial(step, learner, inputs=inputs, counts=jnp.asarray(counts, float))
    numbers = jnp.arange(whole_number("steps", steps))
    state, losses = jax.lax.scan(one, start(learner, key, inputs), numbers)
    return state.weights, losses


def train(
    module: nn.Module,
    optimiser: Optimiser,
    key: Array,
    inputs: ArrayLike,
    counts: ArrayLike,
    steps: int = 600,
) -> tuple[PyTree, Float[Array, " steps"]]:
    """The trained weights, and the cross-entropy before each step. `jit`, `vmap` and `grad` work.

    Each step sees every shot. P(θ | μ) is then the softmax of `module.apply(weights, inputs)`.
    A module that takes `train`, `training` or `deterministic` is told that it is being trained.

    Args:
        module: of `flax.linen`, from inputs to (K, d) logits. Wrap one of NNX in
            `flax.nnx.bridge.to_linen`.
        optimiser: of optax.
        key: for the first weights, and for any dropout.
        inputs: (K, F), a row for each outcome.
        counts: (K, d), the shots of each outcome at each θ.
        steps: their number.
    """
    return descend(Learner.of(module, optimiser), steps, key, jnp.asarray(inputs), counts)


def train_ensemble(
    module: nn.Module,
    optimiser: Optimiser,
    keys: Array,
    inputs: ArrayLike,
    counts: ArrayLike,
    steps: int = 600,
) -> tuple[PyTree, Float[Array, "networks steps"]]:
    """`train` for each key, in one compiled call over all local devices. Call it outside `jit`.

    To use all cores of a CPU, set `JAX_NUM_CPU_DEVICES` to their number.

    Args:
        module: as in `train`.
        optimiser: likewise.
        keys: one for each network.
        inputs: (K, F).
        counts: (networks, K, d).
        steps: of each.
    """
    counts = jnp.asarray(counts, float)
    if counts.ndim != 3 or counts.shape[:1] != keys.shape[:1]:
        raise InputError(
            f"counts must be (networks, K, d), with a key for each; got {counts.shape} and keys "
            f"{keys.shape}"
        )
    mesh = Mesh(np.array(jax.local_devices()[: len(keys)]), "networks")
    padded = np.arange(len(keys) + -len(keys) % mesh.size) % len(keys)
    shared = jax.NamedSharding(mesh, PartitionSpec("networks"))
    members = jax.device_put((keys[padded], counts[padded]), shared)
    copies = jax.device_put(jnp.asarray(inputs), jax.NamedSharding(mesh, PartitionSpec()))
    found = _descend_all(Learner.of(module, optimiser), steps, mesh, copies, members)
    return jax.tree.map(lambda x: x[: len(keys)], found)


@tuned_jit(CPU_TUNING, static_argnums=(0, 1, 2))
def _descend_all(
    learner: Learner, steps: int, mesh: Mesh, inputs: Array, members: tuple[Array, Array]
) -> PyTree:
    def on_one_device(inputs: Array, members: tuple[Array, Array]) -> PyTree:
        def one(member: tuple[Array, Array]) -> PyTree:
            return descend(learner, steps, member[0], inputs, member[1])

        # One network at a time stays in a core's cache.
        is_cpu = mesh.devices.flat[0].platform == "cpu"
        return jax.lax.map(one, members) if is_cpu else jax.vmap(one)(members)

    each = PartitionSpec("networks")
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(PartitionSpec(), each), out_specs=each, check_vma=False
    )(inputs, members)
