"""Which code made a result."""

import hashlib
import platform
import site
import sys
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import jbpe

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy", "scipy", "matplotlib", "hydra-core")
AFTER_CALIBRATING = ("cli", "conf", "experiments", "plots")


def versions() -> dict[str, str]:
    own = {"jbpe": jbpe.__version__, "python": platform.python_version()}
    return own | {library: metadata.version(library) for library in LIBRARIES}


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]


def package_digest() -> str:
    """Of jbpe's files as they now are. A new folder counts, unless it is listed here."""
    package = Path(jbpe.__file__).parent
    paths = (path for path in sorted(package.rglob("*.py")) if path.is_file())
    return _digest(p for p in paths if p.relative_to(package).parts[0] not in AFTER_CALIBRATING)


AT_START = package_digest()  # a later edit may or may not reach this process


def _module_digest(name: str) -> str | None:
    with suppress(ImportError, OSError, ValueError):
        if (spec := find_spec(name)) and spec.origin:
            return _digest([Path(spec.origin)])
    return None


@cache
def _as_loaded(module: ModuleType, name: str) -> str | None:
    return _module_digest(name)


def loaded_code(targets: Iterable[str]) -> dict[str, str | None]:
    """Digests of jbpe, of the targets' packages, and of each module that is not installed."""
    packages = {target.split(".")[0] for target in targets} - {*LIBRARIES}
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    code: dict[str, str | None] = {"jbpe": AT_START}
    for name, module in sorted(sys.modules.copy().items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if (package := name.split(".")[0]) == "jbpe":
            counts = name.startswith("jbpe.experiments.")
        else:
            counts = package in packages or not str(file).startswith(installed)
        if counts and file and not name.startswith("__"):
            code[name] = _as_loaded(module, name)
    return code


def edited_since(code: dict[str, str | None]) -> list[str]:
    """The names in a `loaded_code` whose files now differ."""
    now = {name: package_digest() if name == "jbpe" else _module_digest(name) for name in code}
    return [name for name, digest in code.items() if digest and digest != now[name]]
