"""The paper's network and optimiser, and the options that change or replace them."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import flax.linen as nn
import numpy as np
import optax
from jaxtyping import Array, Float

from jbpe.data import labels
from jbpe.errors import InputError, number_between, whole_number
from jbpe.paper.mini_batches import Recipe
from jbpe.paper.training import Learner, Optimiser

DEFAULT_HIDDEN = (64, 64)
DEFAULT_STEPS = 4000
WIDEST_INPUT = 25  # that of the paper's largest sensor, N = 50
BATCHES_PER_EPOCH, BATCH_SIZES = 32, (32, 4096)  # by default, and the range of their size
FALLING_RATE, CONSTANT_RATE = 3e-3, 1e-3  # at the start; and Keras's default, as in the paper

ModuleMaker = Callable[..., nn.Module]  # from the number of classes


class Classifier(nn.Module):
    """The paper's ReLU perceptron, initialised as Keras does. It returns logits.

    Args:
        classes: the number of θ.
        hidden: the widths of its layers.
    """

    classes: int
    hidden: Sequence[int] = DEFAULT_HIDDEN

    @nn.compact
    def __call__(self, x: Float[Array, "K F"]) -> Float[Array, "K d"]:
        dense = partial(nn.Dense, kernel_init=nn.initializers.glorot_uniform())
        for width in self.hidden:
            x = nn.relu(dense(width)(x))
        return dense(self.classes)(x)


def encode(outcomes: Sequence[labels.Label]) -> Float[np.ndarray, "K F"]:
    """The inputs that `calibrate` gives a module: numbers by centred rank, and text one-hot.

    Args:
        outcomes: their K labels. For spins, the input is μ itself.
    """
    values = labels.values(outcomes)
    if values is None:
        return np.eye(len(outcomes), dtype=np.float32)
    # Ranks, so that an outlier or a tiny unit cannot crowd the others together.
    centred = values.argsort().argsort() - (len(values) - 1) / 2
    return (centred * min(1, WIDEST_INPUT / centred.max()))[:, None]


def build(module: ModuleMaker, classes: int) -> nn.Module:
    if isinstance(module, nn.Module) or not callable(module):
        raise InputError(
            "module must be a class or a function that takes the number of classes, such as Own "
            f"and not Own(30); got {type(module).__name__}"
        )
    try:
        signature = inspect.signature(module)  # a partial with a wrong keyword has none
        is_named = "classes" in signature.parameters
        call = signature.bind(classes=classes) if is_named else signature.bind(classes)
        if "parent" in call.arguments:  # Flax's own first field
            raise TypeError("it has no field")
    except (TypeError, ValueError) as error:
        reason = error.__cause__ or error
        raise InputError(f"module cannot be built from the number of classes: {reason}") from None
    return module(*call.args, **call.kwargs)


@dataclass(frozen=True)
class Options:
    """What `calibrate` takes for the network. None leaves the choice to jbpe."""

    hidden: Sequence[int] | None = None
    epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    module: ModuleMaker | None = None
    optimiser: Optimiser | None = None

    def __post_init__(self) -> None:
        for own, replaced in (("module", "hidden"), ("optimiser", "learning_rate")):
            if getattr(self, own) is not None and getattr(self, replaced) is not None:
                raise InputError(f"{replaced} has no effect on your own {own}; leave one out")

    def recipe(self, shots: int, classes: int) -> Recipe:
        """With `epochs`, the paper's constant rate; without, a fixed budget and a falling rate."""
        usual = int(np.clip(shots // BATCHES_PER_EPOCH, *BATCH_SIZES))
        size = usual if self.batch_size is None else whole_number("batch_size", self.batch_size)
        size = min(size, shots)
        if self.epochs is None:
            steps, rate, falling = DEFAULT_STEPS, FALLING_RATE, DEFAULT_STEPS
        else:
            steps = -(-whole_number("epochs", self.epochs) * shots // size)
            rate, falling = CONSTANT_RATE, 0
        if self.learning_rate is not None:
            rate = number_between("learning_rate", self.learning_rate, 1e-12, 10)
        optimiser = _adam(rate, falling) if self.optimiser is None else self.optimiser
        return Recipe(Learner.of(self._module(classes), optimiser), classes, steps, size)

    def _module(self, classes: int) -> nn.Module:
        if self.module is not None:
            return build(self.module, classes)
        hidden = DEFAULT_HIDDEN if self.hidden is None else self.hidden
        if not isinstance(hidden, Iterable):
            raise InputError(f"hidden must list the layer widths, such as (32, 32); got {hidden!r}")
        return _classifier(classes, tuple(whole_number("each width in hidden", w) for w in hidden))


# The same objects find the same compiled code.
_classifier = lru_cache(Classifier)


@lru_cache
def _adam(rate: float, falling_steps: int) -> Optimiser:
    schedule = optax.cosine_decay_schedule(rate, falling_steps) if falling_steps else rate
    return optax.adam(schedule, eps=1e-7)  # Keras's default, which the paper used
