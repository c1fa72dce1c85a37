"""Refuse a table that looks like another layout, with columns of unusual names."""

import shlex

import numpy as np

from jbpe.data import labels
from jbpe.data.names import plain_name
from jbpe.errors import Unclear
from jbpe.io import roles
from jbpe.io.guessing import LABEL_LIKE
from jbpe.io.layouts import SAMPLE_ROWS, Layout
from jbpe.io.records import Part, Records
from jbpe.io.table import Block

ROWS_A_POINT = 1.5  # from which a wide table is more likely a long one
EVERY_OUTCOME, FEWEST_POINTS = 0.8, 5  # as a share of points x outcomes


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
    named = all(LABEL_LIKE.fullmatch(str(name).lower()) for name in layout.wide.values())
    is_clear = request.wide is not None or (named and "n" not in map(plain_name, header))
    if request.is_scan and rows >= ROWS_A_POINT * points and not is_clear:
        raise Unclear(
            f"{roles.lacking('outcome', header)}, or pass --wide if each column counts one outcome",
            roles.naming(header, dict(zip(("outcome", "count"), ([i] for i in layout.wide)))),
        )


def _require_even_totals(layout: Layout, block: Block) -> None:
    """Beside single shots, a column called "shots" is a constant or a row number."""
    if (index := layout.roles.get("total")) is None:
        return
    totals, header = layout.column(block, index).numbers(), layout.table.header
    if np.ptp(totals) and (np.diff(totals) != 1).any():
        name = shlex.quote(header[index])
        raise Unclear(
            f"{name} may hold counts; pass --count-column {name}, or --count-column '' if each "
            "row is one shot",
            roles.naming(header, {"count": [index]}),
        )


def _require_repeats(layout: Layout, part: Part, records: Records, points: int) -> None:
    """Single shots repeat their outcomes, unless those are measured values."""
    header, rows, values = layout.table.header, len(part.shots), labels.values([*records.outcomes])
    if rows <= points or (
        values is not None and Records.are_measured(values, np.bincount(part.outcome))
    ):
        return
    suspects = layout.numeric_spares() + [i for r, i in layout.roles.items() if r == "total"]
    is_full = points >= FEWEST_POINTS and rows >= EVERY_OUTCOME * points * len(records.outcomes)
    keys = np.c_[part.theta, part.setting, part.run, part.outcome]
    if (suspects or (is_full and layout.request.is_scan)) and len(np.unique(keys, axis=0)) == rows:
        doubt = f"{header[suspects[0]]!r} may hold" if suspects else "the file may lack its"
        raise Unclear(
            f"no outcome repeats, so {doubt} counts; name their column with --count-column, or "
            "pass --count-column '' if each row is one shot",
            roles.naming(header, {"count": suspects[:1]})
            if suspects
            else {"columns": {"count": ""}},
        )
