"""Sensors, modules and optimisers that a config names by `_target_`."""

import inspect
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from jbpe.errors import InputError

from . import Config

TARGET = "_target_"


def _instantiate(key: str, node: Config, *, partial: bool) -> Any:
    try:
        return instantiate(node, _partial_=partial, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        reason = f"{type(cause).__name__}: {' '.join(str(cause).split())}"
        raise InputError(f"{key}: cannot load {node.get(TARGET)}: {reason}") from None


def _function(key: str, node: Config) -> Any:
    return _instantiate(key, {TARGET: node[TARGET]}, partial=True).func


def build_sensor(node: Config) -> object:
    if not node.get(TARGET):
        raise InputError(f"sensor: {TARGET} must name the function that builds it")
    build = _instantiate("sensor", node, partial=True)
    try:
        inspect.signature(build.func).bind(**build.keywords)
    except TypeError as error:
        raise InputError(f"sensor: {node[TARGET]}: {error}") from None
    return build()


def given(options: Config) -> Config:
    """A method's options, without those that are left to its defaults."""
    return {key: value for key, value in options.items() if value not in (None, {TARGET: None})}


def build_parts(options: Config) -> Config:
    """The module and the optimiser among a method's options. A module awaits its classes."""
    parts = {key: options[key] for key in ("module", "optimiser") if key in options}
    for key, node in parts.items():
        if not isinstance(node, dict) or not node.get(TARGET):
            raise InputError(f"method.{key} needs a {TARGET}; got {node!r}")
    return {key: _instantiate(key, node, partial=key == "module") for key, node in parts.items()}


def without_leftovers(config: Config, overrides: Sequence[str]) -> Config:
    """A `_target_` on the command line inherits its group's keys. Drop those it does not take."""
    keys = [word.lstrip("+").partition("=")[0] for word in overrides]
    for path in (key.removesuffix(f".{TARGET}") for key in keys if key.endswith(f".{TARGET}")):
        node = reduce(lambda parent, name: parent.get(name, {}), path.split("."), config)
        if not node.get(TARGET):
            continue
        function = _function(path, node)
        for name in [name for name in node if not name.startswith("_")]:
            is_asked_for = any(f"{key}.".startswith(f"{path}.{name}.") for key in keys)
            if not (is_asked_for or _takes(function, name)):
                del node[name]
    return config


def _takes(function: Any, name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())


def load_all(node: object, key: str = "") -> Iterator[str]:
    """Import every `_target_` of a config, and give its name."""
    if isinstance(node, list):
        node = dict(enumerate(node))
    if isinstance(node, dict):
        if node.get(TARGET):
            _function(key, node)
            yield node[TARGET]
        for name, child in node.items():
            yield from load_all(child, f"{key}.{name}".lstrip("."))
