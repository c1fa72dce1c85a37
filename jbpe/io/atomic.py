"""Write a file whole or not at all, and never over an input."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from jbpe.errors import InputError

FilePath = str | os.PathLike[str]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name; got {type(path).__name__}")
    return Path(path)


@contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it is complete and on disk."""
    check_outputs([path], [])
    target = as_path(path).resolve()
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """The new name is on disk only once its folder is. Windows and some shares cannot do that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _is_standard_input(path: Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno()))
    except (OSError, ValueError, AttributeError):
        return False


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def check_outputs(outputs: Sequence[FilePath | None], inputs: Sequence[FilePath]) -> None:
    """Fail before the work starts, if a result would have nowhere safe to go."""
    taken = [(Path(path), "an input") for path in inputs if path != "-"]
    for path in (as_path(output) for output in outputs if output is not None):
        if not path.resolve().parent.is_dir():
            raise InputError(f"{path}: cannot write: the folder {path.parent} does not exist")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: cannot write: it is a folder or a device, not a file")
        if "-" in inputs and _is_standard_input(path):
            raise InputError(f"{path}: this output would overwrite an input; choose another name")
        for other, role in taken:
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or path.resolve() == other.resolve():
                raise InputError(f"{path}: this output would overwrite {role}; choose another name")
        taken.append((path, "another output"))
