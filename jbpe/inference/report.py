"""One run's estimate as plain values, and in words."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jbpe.data.quantity import Quantity, printable

Estimate = dict[str, Any]  # as JSON holds it
Interval = tuple[float, float]


def parameter_lines(
    estimate: Estimate, named: Sequence[Quantity], periods: Sequence[float]
) -> list[str]:
    """For each parameter, its value and its region. A mean between peaks is not offered."""
    fields = (
        [estimate[k]] if len(named) == 1 else estimate[k]
        for k in ("map", "mean", "std", "intervals")
    )
    lines = []
    for quantity, period, mode, mean, std, pieces in zip(named, periods, *fields):
        if period:  # to the turn on which the region lies
            mode, mean = (pieces[0][0] + (x - pieces[0][0]) % period for x in (mode, mean))
        form = _digits(mean, std, pieces)
        name = printable(quantity.name)
        unit = quantity.suffix
        if len(pieces) > 1:
            lines.append(f"{name} lies in one of {len(pieces)} ranges, MAP {mode:{form}}{unit}")
        else:
            lines.append(
                f"{name} = {mean:{form}} ± {std:.2g}{unit} (mean ± std), MAP {mode:{form}}"
            )
        region = ", ".join(f"[{low:{form}}, {high:{form}}]" for low, high in pieces)
        turn = f", modulo {period:.6g}" if period else ""
        lines.append(f"{100 * estimate['level']:g}% credible region: {region}{unit}{turn}")
    return lines


def _digits(mean: float, std: float, pieces: Sequence[Interval]) -> str:
    """Enough for the narrowest piece of the region, whatever the scale of θ."""
    finest = min(std or math.inf, *(high - low for low, high in pieces)) or abs(mean) or 1
    largest = max(np.abs(pieces).max(), finest)
    return f".{min(17, math.floor(math.log10(largest)) - math.floor(math.log10(finest)) + 2)}g"


def variance_line(estimate: Estimate) -> str:
    if estimate["calibration_share"] is None:
        return "this method ignores its own error, so the region may be too narrow"
    calibration, drift = (
        float(np.mean(estimate.get(f"{x}_share", 0))) for x in ("calibration", "drift")
    )
    parts = [
        (1 - calibration - drift, "shot noise", "more shots"),
        (calibration, "calibration", "a better scan"),
        *([(drift, "drift", "a fresh reference")] if "drift_share" in estimate else []),
    ]
    split = ", ".join(f"{share:.0%} {name}" for share, name, _ in parts)
    return f"variance: {split}; {max(parts)[2]} would help most"


def kind_of(warning: str) -> str:
    """The same for warnings that differ only in their numbers."""
    return re.sub(r"\d+", "", warning)
