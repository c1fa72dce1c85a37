"""How a result draws itself, without the core knowing the plots.

Each module of `jbpe.plots` registers its type here, so the imports point from plots to the core.
"""

from functools import singledispatch
from importlib import import_module
from pkgutil import iter_modules
from typing import Any


@singledispatch
def draw(result: object, *options: object) -> Any:
    """Matplotlib is slow to import, so the plots are loaded when the first is asked for."""
    for module in iter_modules(import_module("jbpe.plots").__path__, "jbpe.plots."):
        import_module(module.name)
    if draw.dispatch(type(result)) is draw.dispatch(object):
        raise TypeError(f"no plot is registered for {type(result).__name__}")
    return draw(result, *options)
