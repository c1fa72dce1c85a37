"""Measure one side of a comparison in a fresh process, so that its memory and compiling show."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple


class Timing(NamedTuple):
    seconds: float
    compiling: float = 0.0  # what the first call took beyond the later ones
    megabytes: float = 0.0
    note: str = ""


class Row(NamedTuple):
    work: str
    ours: Timing
    beside: str = ""
    theirs: Timing | None = None
    at_least: float | None = None  # times faster
    at_most: float | None = None  # times slower


def once(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def timed(work: Callable[[], object], repeats: int = 9, per: float = 1) -> Timing:
    """The median call after the first, over `per` units. `work` must wait for its result."""
    first = once(work)
    usual = statistics.median(once(work) for _ in range(repeats))
    return Timing(usual / per, max(first - usual, 0))


@cache
def apart(side: Callable[..., Timing], *arguments: Hashable) -> Timing:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, side, *arguments).result()


def _with_memory(side: Callable[..., Timing], *arguments: Hashable) -> Timing:
    timing = side(*arguments)
    return timing if timing.megabytes else timing._replace(megabytes=peak_megabytes())


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    status = Path("/proc/self/status")
    if who == resource.RUSAGE_SELF and status.exists():  # Linux's rusage counts the parent's too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(who).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
