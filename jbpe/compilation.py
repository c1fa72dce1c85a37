"""How JAX compiles: options for one function, and the persistent cache."""

import os
import platform
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any


def tuned_jit(options: dict[str, Any], **how: Any) -> Callable[[Any], Callable[..., Any]]:
    """`jax.jit` with XLA options. Those come and go, so do without them if XLA refuses one."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        first_call = Lock()

        @cache
        def jitted() -> Callable[..., Any]:
            import jax

            try:
                jax.jit(lambda: 0, compiler_options=options).lower().compile()
            except jax.errors.JaxRuntimeError:
                return jax.jit(function, **how)
            return jax.jit(function, compiler_options=options, **how)

        def call(*arguments: Any) -> Any:
            with first_call:  # threads must share one jit, or each would compile its own
                compiled = jitted()
            return compiled(*arguments)

        return call

    return decorate


def keep_compiled_code() -> None:
    """Turn on the cache, unless its folder cannot be written. Only commands do, not the library."""
    import jax

    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            # Compiled code suits one kind of CPU, and a cluster shares its home folders.
            folder = home / "jbpe" / platform.node()
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
