"""gzip, bzip2 and xz, unpacked as they are read."""

import bz2
import gzip
import io
import lzma
from typing import IO, Any

from jbpe import limits
from jbpe.errors import within_limit
from jbpe.io.stored import guarded

OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
OPENERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}


class Limited(io.RawIOBase):
    """A stream that counts what it has unpacked."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.size = stream, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with guarded():
            count = self.stream.readinto(buffer)  # type: ignore[attr-defined]
        self.size += count
        within_limit("unpacked bytes", self.size, limits.UNPACKED_BYTES)
        return count


def unpacked(file: IO[bytes], head: bytes) -> io.BufferedReader | None:
    """None if it is not compressed."""
    opener = next((open_it for magic, open_it in OPENERS.items() if head.startswith(magic)), None)
    return opener and io.BufferedReader(Limited(opener(file)))
