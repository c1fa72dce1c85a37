"""Float64 for one call, without touching the caller's JAX settings."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax
import numpy as np

if TYPE_CHECKING:
    from jaxlib.xla_client import Device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@cache
def _has_float64() -> bool:
    """Apple's Metal has none."""
    if jax.default_backend() in ("cpu", "gpu"):
        return True
    try:
        with jax.enable_x64(True):
            return bool((jax.device_put(np.float64(1)) + 1e-12) > 1)
    except Exception:  # each plug-in has its own errors
        return False


def float64_devices() -> list["Device"]:
    return jax.local_devices() if _has_float64() else jax.local_devices(backend="cpu")


def float64() -> ExitStack:
    """A context in which arrays are float64, on a device that has it."""
    stack = ExitStack()
    if not _has_float64():
        stack.enter_context(jax.default_device(float64_devices()[0]))
    stack.enter_context(jax.enable_x64(True))
    return stack


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with float64():
            return function(*args, **kwargs)

    return wrapped
