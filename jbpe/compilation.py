"""JAX's persistent compilation cache. Commands turn it on; the library does not."""

import os
import platform
import warnings
from pathlib import Path


def keep_compiled_code() -> None:
    """Honour JAX's own variables if they are set; do without if the folder cannot be written."""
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
