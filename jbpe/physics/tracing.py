"""What lets a function serve both a plain call and one under `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike

from jbpe.errors import finite_array, number_between
from jbpe.precision import float64

Arguments = ParamSpec("Arguments")


def precise(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """A plain call is in float64; without x64 it gives NumPy, since JAX would round the result.

    A traced call has the caller's precision. JAX transposes and compiles it after it has
    returned, and can then handle no other.
    """

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        if _is_tracing():
            with jax.default_matmul_precision("highest"):  # a GPU's default keeps three digits
                return function(*args, **kwargs)
        with float64():
            result = function(*args, **kwargs)
        return result if jax.dtypes.canonicalize_dtype(float) == np.float64 else np.array(result)

    return wrapped


def real(values: ArrayLike) -> Array:
    """In the precision of this call. A NumPy array that outlives the call must enter by here: JAX
    would remember it as float32 from an earlier trace, and then fail in float64."""
    return jnp.asarray(values, float)


def _is_tracing() -> bool:
    """The arguments cannot tell, since a likelihood may close over a traced value."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def number(name: str, value: Any, low: float, high: float = np.inf) -> float | Array:
    """A number within these bounds. A traced one cannot be checked."""
    if is_traced(value):
        return value
    is_scalar_array = isinstance(value, np.ndarray | jax.Array) and not value.ndim
    return number_between(name, value.item() if is_scalar_array else value, low, high)


def numbers(name: str, values: ArrayLike | Any) -> np.ndarray | Array:
    """A row of finite numbers. Traced ones cannot be checked."""
    return (jnp.asarray(values) if is_traced(values) else finite_array(name, values)).ravel()
