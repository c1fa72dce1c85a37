"""Float64 for one call, without touching the caller's JAX settings."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def returns_float64(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """As `in_float64`. Without x64 the result is a NumPy array, since JAX would round it on use."""
    precise = in_float64(function)

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        result = precise(*args, **kwargs)
        in_x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        return result if in_x64 or isinstance(result, jax.core.Tracer) else np.array(result)

    return wrapped
