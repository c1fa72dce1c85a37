"""Pieces of a C99 header. A user's text only ever stands in a string, and is escaped there."""

import re
import textwrap
from pathlib import PurePath

import numpy as np

LINE = 100  # characters
_PLAIN = re.compile(rb"[\w .,:;+=<>()\[\]{}|&%#@!~^$'-]")


def prefix_of(path: str) -> str:
    """Of every name in the header, so that a program can hold several sensors."""
    stem = re.sub(r"[^a-z0-9]+", "_", PurePath(path).stem.lower()).strip("_")
    return stem if stem[:1].isalpha() else f"sensor_{stem}".rstrip("_")


def string(text: object) -> str:
    """Octal escapes leave no quote, trigraph, line break or end of a comment."""
    each = (bytes([byte]) for byte in str(text).encode("utf-8", "replace"))
    return '"' + "".join(x.decode() if _PLAIN.match(x) else f"\\{x[0]:03o}" for x in each) + '"'


def array(name: str, values: np.ndarray) -> str:
    """Of int32, in the shape of the values."""

    def braced(part: np.ndarray) -> str:
        return "{" + ", ".join(map(braced if part.ndim > 1 else str, part)) + "}"

    shape = "".join(f"[{size}]" for size in values.shape)
    line = f"static const int32_t {name}{shape} = {braced(values.astype(np.int32))};"
    return textwrap.fill(line, LINE, subsequent_indent="    ", break_on_hyphens=False)


def header(prefix: str, template: str, **fields: object) -> str:
    """The template calls the prefix jbpe_ or JBPE_, and has a $name for each field."""
    guarded = f"#ifndef JBPE_H\n#define JBPE_H\n\n#include <stdint.h>\n{template}\n#endif\n"
    named = guarded.replace("jbpe_", f"{prefix}_").replace("JBPE_", f"{prefix.upper()}_")
    return re.sub(r"\$(\w+)", lambda field: str(fields[field[1]]), named)
