"""Turn a refusal into options that work, by trying them."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from jbpe.data.columns import log
from jbpe.errors import InputError, Remedy, Unclear
from jbpe.io.request import Request

Result = TypeVar("Result")
MOST_TRIES = 6
MOST_TRIED_BYTES = 50_000_000  # a larger file is not read again and again


def advised(read: Callable[[Request], Result], source: object, request: Request) -> Result:
    """What is read; or the first refusal, with the remedies for it and for those behind it."""
    try:
        return read(request)
    except Unclear as error:
        if _can_reread(source):
            error.remedy = _completed(read, request, error.remedy)
        raise


def _can_reread(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return True
    path = Path(source)
    small = path.is_file() and path.stat().st_size <= MOST_TRIED_BYTES
    return source != "-" and (small or path.is_dir())


def _completed(read: Callable[[Request], object], request: Request, remedy: Remedy) -> Remedy:
    for _ in range(MOST_TRIES):
        changes: dict[str, Any] = remedy | {"notes": [], "warnings": []}
        changes["columns"] = {**request.columns, **remedy.get("columns", {})}
        try:
            read(replace(request, **changes))
            return remedy
        except Unclear as error:
            columns = remedy.get("columns", {}) | error.remedy.get("columns", {})
            remedy = remedy | error.remedy | ({"columns": columns} if columns else {})
        except InputError:
            break
    return {}


def for_python(read: Callable[[Request], Result], source: object, request: Request) -> Result:
    """The remedy is given as arguments, and what was guessed, converted or skipped is logged."""
    try:
        result = advised(read, source, request)
    except Unclear as error:
        arguments = ", ".join(f"{name}={value!r}" for name, value in error.remedy.items())
        raise InputError(f"{error}{f'. In Python, try {arguments}' * bool(arguments)}") from None
    for warning in request.warnings:
        log.warning("%s", f"{source}: {warning}" if isinstance(source, str | Path) else warning)
    return result
