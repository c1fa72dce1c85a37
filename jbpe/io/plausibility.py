"""Refuse a table that looks like another layout, or that holds a logger's mark for no value."""

import re
import shlex

import numpy as np

from jbpe.data import labels
from jbpe.data.names import plain_name
from jbpe.data.readings import Readings, Scan
from jbpe.errors import InputError, Unclear
from jbpe.io import roles
from jbpe.io.layouts import SAMPLE_ROWS, Layout
from jbpe.io.records import Part, Records
from jbpe.io.request import Request
from jbpe.io.table import Block
from jbpe.io.vocabulary import are_outcomes

ROWS_A_POINT = 1.5  # from which a wide table is more likely a long one
EVERY_OUTCOME, FEWEST_POINTS = 0.8, 5  # as a share of points x outcomes
FAR, VERY_FAR = 3.0, 30.0  # times the range of the other values
_MARK = re.compile(r"-?9{3,}(\.9+)?|-99|-?9\.9\d*e\+3[67]|-3276[78]|65535|-?1e\+[23]\d")


def check_layout(layout: Layout, block: Block, part: Part, records: Records) -> None:
    if layout.real or (len(part.shots) > SAMPLE_ROWS and not layout.wide):
        return
    points = len(np.unique(np.c_[part.theta, part.setting, part.run], axis=0))
    if layout.wide:
        _require_wide(layout, len(part.shots), points)
    elif not (layout.amount or "count" in layout.request.columns):
        _require_even_totals(layout, block)
        _require_repeats(layout, part, records, points)


def _require_wide(layout: Layout, rows: int, points: int) -> None:
    header, request = layout.table.header, layout.request
    is_named = are_outcomes([*map(str, layout.wide.values())])
    is_clear = request.wide is not None or (is_named and "n" not in map(plain_name, header))
    if request.is_scan and rows >= ROWS_A_POINT * points and not is_clear:
        raise InputError(
            f"{roles.lacking('outcome', header)}, or pass --wide if each column counts one outcome"
        )


def _require_even_totals(layout: Layout, block: Block) -> None:
    """Beside single shots, a column called "shots" is a constant or a row number."""
    if (index := layout.roles.get("total")) is None:
        return
    totals, header = layout.column(block, index).numbers(), layout.table.header
    if np.ptp(totals) and (np.diff(totals) != 1).any():
        name = shlex.quote(header[index])
        raise InputError(
            f"{name} may hold counts; pass --count-column {name}, or --count-column '' if each "
            "row is one shot"
        )


def _require_repeats(layout: Layout, part: Part, records: Records, points: int) -> None:
    """Single shots repeat their outcomes, unless those are measured values."""
    header = layout.table.header
    rows = len(part.shots)
    values = labels.values([*records.outcomes])
    if rows <= points or (
        values is not None and Records.are_measured(values, np.bincount(part.outcome))
    ):
        return
    suspects = layout.numeric_spares() + [i for r, i in layout.roles.items() if r == "total"]
    is_full = points >= FEWEST_POINTS and rows >= EVERY_OUTCOME * points * len(records.outcomes)
    keys = np.c_[part.theta, part.setting, part.run, part.outcome]
    if (suspects or (is_full and layout.request.is_scan)) and len(np.unique(keys, axis=0)) == rows:
        suspicion = f"{header[suspects[0]]!r} may hold" if suspects else "the file may lack its"
        raise InputError(
            f"no outcome repeats, so {suspicion} counts; name their column with --count-column, or "
            "pass --count-column '' if each row is one shot"
        )


def check_far_values(data: Scan, request: Request) -> None:
    """A value far from all others stretches the range of θ, where a reading is only an outlier."""
    if np.size(request.missing_values) or request.scanned:
        return
    columns = [(q.name, values) for q, values in zip(data.quantities, data.points.T)]
    if isinstance(data, Readings) and data.values.dtype.kind in "if":
        columns.append(("reading", data.values))
    for place, (name, values) in enumerate(columns):
        is_theta = place < len(data.quantities)
        for end in (values.min(), values.max()):
            is_mark = _MARK.fullmatch(f"{end:.7g}")
            if not (is_mark or is_theta) or (rest := values[values != end]).size < FEWEST_POINTS:
                continue
            gap = abs(rest - end).min()
            spread = np.ptp(rest.astype(float))
            said = (
                f"{name} has the lone far value {end:.7g}, while all others lie from "
                f"{rest.min():.4g} to {rest.max():.4g}; if it stands for no value, leave it out"
            )
            if is_mark and is_theta and gap > FAR * spread > 0:
                remedy = {"missing_value": float(f"{end:.7g}")}
                raise Unclear(f"{said}; if it is real, pass --missing-value nan", remedy)
            if gap > (FAR if is_mark else VERY_FAR) * spread > 0:
                request.warn(f"{said} with --missing-value {end:.7g}")
