"""Sensors, modules and optimisers that a config names by `_target_`."""

import inspect
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import yaml
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from jbpe.conf import SHIPPED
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


def _nodes(node: object, key: str = "") -> Iterator[tuple[str, Config]]:
    """Each part of a config that has a `_target_`, under its dotted key."""
    if isinstance(node, list):
        node = dict(enumerate(node))
    if isinstance(node, dict):
        if node.get(TARGET):
            yield key, node
        for name, child in node.items():
            yield from _nodes(child, f"{key}.{name}".lstrip("."))


def load_all(config: Config) -> list[str]:
    """Import every `_target_` of a config, and give their names."""
    return [node[TARGET] for key, node in _nodes(config) if _function(key, node)]


def without_leftovers(config: Config, overrides: Sequence[str]) -> Config:
    """A `_target_` that replaces a group's inherits its keys. Drop those that it does not take."""
    typed = [word.lstrip("+").partition("=")[0] for word in overrides]
    for path, node in list(_nodes(config)):
        if "sensor" not in path:
            continue
        arguments = inspect.signature(_function(path, node)).parameters
        if any(each.kind == each.VAR_KEYWORD for each in arguments.values()):
            continue
        for name in [name for name in node if name not in arguments and not name.startswith("_")]:
            is_inherited = f"{path}.{TARGET}" in typed or (name, node[name]) in _shipped_values()
            is_asked_for = any(f"{key}.".startswith(f"{path}.{name}.") for key in typed)
            if is_inherited and not is_asked_for:
                del node[name]
    return config


@cache
def _shipped_values() -> list[tuple[str, object]]:
    files = (SHIPPED / "sensor").glob("*.yaml")
    return [pair for file in files for pair in yaml.safe_load(file.read_bytes()).items()]
