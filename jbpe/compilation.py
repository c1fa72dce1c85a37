"""How JAX compiles: options for one function, and the persistent cache."""

import os
import platform
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from threading import Lock
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

DAMAGED_ENTRY = "Error reading persistent compilation cache entry"


def tuned_jit(
    options: dict[str, int | bool],
    *,
    static_argnums: tuple[int, ...],
    donate_argnums: int | None = None,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit` with XLA options. Those come and go, so do without them if XLA refuses one."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        first_call = Lock()

        @cache
        def jitted() -> Callable[Arguments, Result]:
            import jax

            jit = partial(jax.jit, static_argnums=static_argnums, donate_argnums=donate_argnums)
            try:
                jax.jit(lambda: 0, compiler_options=options).lower().compile()
            except jax.errors.JaxRuntimeError:
                return jit(function)
            return jit(function, compiler_options=options)

        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            with first_call:  # threads must share one jit, or each would compile its own
                compiled = jitted()
            return compiled(*arguments, **named)

        return call

    return decorate


def keep_compiled_code() -> None:
    """Turn on the cache, unless its folder cannot be written. Only commands do, not the library."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            # Compiled code suits one kind of CPU, and a cluster shares its home folders.
            folder = home / "jbpe" / platform.node()
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("always", DAMAGED_ENTRY)
    if not isinstance(warnings.showwarning, _Repairing):
        warnings.showwarning = _Repairing(warnings.showwarning)


class _Repairing:
    """JAX never rewrites a damaged entry, and only warns. So take that warning, and delete it."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, message: Warning | str, *details: object, **named: object) -> None:
        import jax

        if not (damaged := re.match(DAMAGED_ENTRY + r" for '([\w.<>-]+)'", str(message))):
            return self.show(message, *details, **named)
        folder = Path(jax.config.values["jax_compilation_cache_dir"] or "")
        with suppress(OSError):
            for entry in folder.glob(f"{damaged[1]}-*-cache"):
                entry.unlink()
