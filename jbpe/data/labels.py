"""Outcomes and settings are labels: `0011` is not `11`, but `3`, `3.0` and `+3` are one."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from jbpe.errors import InputError, listing

Label = int | float | str | tuple[object, ...]

# A leading zero before another digit marks a bitstring.
_NUMBER = re.compile(r"[+-]?((0|[1-9][0-9]{0,999})(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def plain(label: object) -> Label:
    """The label in built-in types, as JSON can hold it."""
    if hasattr(label, "tolist"):
        label = label.tolist()
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, tuple | list):
        return tuple(plain(part) for part in label)
    if isinstance(label, bool):
        return int(label)
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    raise InputError(f"a label must be text, a finite number or a tuple of them; got {label!r}")


def canonical(label: object) -> Label:
    """The one spelling by which a label is matched."""
    label = plain(label)
    if isinstance(label, tuple):
        return str(tuple(canonical(part) for part in label))
    if isinstance(label, str):
        text = label.strip().replace("−", "-")
        if not _NUMBER.fullmatch(text):
            return text
        if text.lstrip("+-").isdigit():
            return int(text)
        if not math.isfinite(label := float(text)):
            return text
    if isinstance(label, float):
        # Fifteen digits, so that 0.1 + 0.2 is the label 0.3.
        label = label if label.is_integer() else float(f"{label:.15g}")
        return int(label) if label.is_integer() else label
    return label


def distinct(name: str, labels: object) -> tuple[Label, ...]:
    """Checked labels, in the order given."""
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError(f"{name} must be a list of labels; got {labels!r}")
    result = tuple(plain(label) for label in labels)
    repeated = [key for key, n in Counter(map(canonical, result)).items() if n > 1]
    if repeated:
        raise InputError(f"{name} must be distinct; repeated: {listing(repeated)}")
    return result


def positions(labels: Sequence[Label]) -> dict[Label, int]:
    return {canonical(label): index for index, label in enumerate(labels)}


def values(labels: Sequence[Label]) -> np.ndarray | None:
    """The labels as numbers, or None if any is text."""
    keys = [canonical(label) for label in labels]
    if all(isinstance(key, int | float) and abs(key) < 1e300 for key in keys):
        return np.array(keys, dtype=np.float64)
    return None


def in_order(keys: Sequence[Label]) -> tuple[tuple[Label, ...], np.ndarray]:
    """Sort canonical labels, as numbers if all are; also give each one's new position."""
    shown = list(keys)
    if any(isinstance(key, str) for key in keys):
        shown = [str(key) for key in keys]
    order = sorted(range(len(shown)), key=lambda i: shown[i])
    return tuple(shown[i] for i in order), np.argsort(order)


def factorise(name: str, labels: object) -> tuple[list[Label], np.ndarray]:
    """The distinct canonical labels of a sequence, and the index of each entry among them."""
    if isinstance(labels, str | bytes) or not isinstance(labels, Iterable):
        raise InputError(f"{name} must be a list of labels; got {labels!r}")
    if isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind != "O":
        unique, index = np.unique(labels, return_inverse=True)
        spellings = list(unique)
    else:
        first: dict[Label, int] = {}
        index = np.array([first.setdefault(plain(label), len(first)) for label in labels], int)
        spellings = list(first)
    known: dict[Label, int] = {}
    merged = [known.setdefault(canonical(spelling), len(known)) for spelling in spellings]
    return list(known), np.array(merged, int)[index]
