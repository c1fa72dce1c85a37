"""What lets each equation be written once, for NumPy on the host and for JAX on a device.

Choosing a structure tries hundreds of shapes, and JAX would compile each. So a function takes its
namespace from its arguments, and these few helpers cover where the two libraries differ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int, PyTree

if TYPE_CHECKING:
    Tensor = np.ndarray  # JAX's arrays have the same interface
else:
    Tensor = np.ndarray | jax.Array

Scalar: TypeAlias = float | Float[Tensor, ""]
Points: TypeAlias = Float[Tensor, "d P"]
Axes: TypeAlias = Sequence[Float[Tensor, " _size"]]  # of a product grid, each from 0 to 1
Class = TypeVar("Class", bound=type)
State = TypeVar("State")

VALUES_AT_ONCE = 2**22  # of a temporary array, where rows can be taken a block at a time
PYTREES: dict[str, type] = {}  # by tag, for the file format


def static(**options: Any) -> Any:
    """A field that is part of a pytree's structure, and no leaf."""
    return field(metadata={"static": True}, **options)


def saved_as(name: str, **options: Any) -> Any:
    """A field that files know by another name."""
    return field(metadata={"saved_as": name}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(field, static, saved_as))
def pytree(tag: str) -> Callable[[Class], Class]:
    """A frozen dataclass that JAX can trace. Saved files know it by `tag`, which never changes."""

    def register(cls: Class) -> Class:
        if PYTREES.setdefault(tag, cls) is not cls:
            raise ValueError(f"the tag {tag} is taken")
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
        return cls

    return register


def shared_fields(instance: object, kind: type) -> dict[str, Any]:
    """Its values for the fields of `kind`, from which a subclass or a base class can be built."""
    return {each.name: getattr(instance, each.name) for each in fields(kind)}


def namespace(*trees: object) -> ModuleType:
    """jax.numpy if any leaf is a JAX array, and otherwise NumPy."""
    for leaf in jax.tree_util.tree_leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):  # the second test is slow
            return jnp
    return np


def special(xp: ModuleType) -> ModuleType:
    import scipy.special  # slow to import

    return scipy.special if xp is np else jax.scipy.special


def surely(condition: object) -> bool:
    """For a shortcut that leaves the result as it is. A traced condition is never sure."""
    return not isinstance(condition, jax.Array) and bool(np.asarray(condition).all())


def each(function: Callable[..., PyTree], *stacked: Tensor) -> PyTree:
    """The function of each row of its arguments, stacked."""
    if namespace(stacked) is jnp:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda *rows: np.stack(rows), *map(function, *stacked))


def repeat(step: Callable[[State], State], state: State, times: int) -> State:
    if namespace(state) is jnp:
        return jax.lax.fori_loop(0, times, lambda _, now: step(now), state)
    for _ in range(times):
        state = step(state)
    return state


def in_blocks(function: Callable[[Tensor], Tensor], rows: Tensor, width: int) -> Tensor:
    """The function of some rows at a time, where each row needs `width` temporary values."""
    step = max(1, VALUES_AT_ONCE // width)
    blocks = [function(rows[first : first + step]) for first in range(0, len(rows) or 1, step)]
    return blocks[0] if len(blocks) == 1 else namespace(blocks).concatenate(blocks)


def eigh(matrices: Inexact[Tensor, "*batch q q"]) -> tuple[Tensor, Inexact[Tensor, "*batch q q"]]:
    """On a CPU, JAX takes a batch one by one here. Its own batching waits for the threads that
    run it, so as many such calls side by side as there are cores would hang for good."""
    if (xp := namespace(matrices)) is np or jax.default_backend() != "cpu":
        return tuple(xp.linalg.eigh(matrices))
    one = jax.custom_batching.sequential_vmap(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
    return jnp.vectorize(one, signature="(q,q)->(q),(q,q)")(matrices)


def invert(matrices: Float[Tensor, "q q n"]) -> tuple[Float[Tensor, "q q n"], Float[Tensor, " n"]]:
    """The inverses and log-determinants of small positive matrices, by Gauss and Jordan.

    LAPACK would be slower for so many, and shares the hazard of `eigh`.
    """
    xp = namespace(matrices)
    log_determinant = 0 * matrices[0, 0]
    for k, unit in enumerate(np.eye(len(matrices))[..., None]):
        pivot = matrices[k, k]
        column = matrices[:, k] - unit
        row = matrices[k] + unit
        matrices = matrices - column[:, None] * row / pivot
        log_determinant = log_determinant + xp.log(pivot)
    return matrices, log_determinant


def argmin(values: Float[Tensor, "N K"]) -> Int[Tensor, " N"]:
    """Of each row. JAX's own fails in float64 under a caller's single-precision jit."""
    if (xp := namespace(values)) is np:
        return values.argmin(axis=1)
    lowest = values == values.min(axis=1, keepdims=True)
    size = values.shape[1]
    return xp.where(lowest, np.arange(size, dtype=np.int32), size - 1).min(axis=1)


def segment_sum(
    values: Float[Tensor, "N J"], segment: Int[Tensor, " N"], count: int
) -> Float[Tensor, "count J"]:
    """The sum of each segment's rows. Rows of segment `count` are left out."""
    if namespace(values, segment) is jnp:
        return jax.ops.segment_sum(values, segment, count)  # type: ignore[return-value]
    if values.shape[1] > count:
        return (segment == np.arange(count)[:, None]) @ values
    return np.column_stack([np.bincount(segment, v, count)[:count] for v in values.T])


def normalised(
    log: Float[Tensor, "options J"],
) -> tuple[Float[Tensor, "options J"], Float[Tensor, " J"]]:
    """Each column's softmax and log-sum-exp. SciPy's checks would cost more than a small fit."""
    xp, top = namespace(log), log.max(axis=0)
    weights = xp.exp(log - top)
    total = weights.sum(axis=0)
    return weights / total, top + xp.log(total)


def spread_rows(total: int, most: int) -> Int[np.ndarray, " rows"]:
    """At most so many rows, evenly over the scan."""
    return np.arange(total) if total <= most else np.arange(most) * total // most
