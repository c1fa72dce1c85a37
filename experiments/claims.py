"""A claim is one measured number and the bounds that it must keep."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Claim(NamedTuple):
    claim: str
    measured: float
    holds: bool | None  # None where the run is too small to tell

    def as_json(self) -> dict[str, object]:
        return self._asdict() | ({} if math.isfinite(self.measured) else {"measured": None})


def at_most(statement: str, measured: float, bound: float) -> Claim:
    return Claim(f"{statement} ≤ {bound:g}", float(measured), bool(measured <= bound))


def at_least(statement: str, measured: float, bound: float) -> Claim:
    return Claim(f"{statement} ≥ {bound:g}", float(measured), bool(measured >= bound))


def within(statement: str, measured: ArrayLike, low: float, high: float) -> Claim:
    """Of several numbers, the one farthest from the middle is judged."""
    values = np.ravel(measured)
    worst = float(values[abs(values - (low + high) / 2).argmax()])
    return Claim(f"{statement} in [{low:g}, {high:g}]", worst, low <= worst <= high)


def distance(first: np.ndarray, second: np.ndarray) -> float:
    """Total variation between two distributions on one even grid, from any multiple of each."""
    return float(abs(first / first.sum() - second / second.sum()).sum() / 2)
