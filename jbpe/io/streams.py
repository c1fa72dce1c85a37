"""From a table to records, a block at a time: roles, then the layout, then the rows."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from jbpe import limits
from jbpe.data.counts import check_table_size
from jbpe.errors import InputError, within_limit
from jbpe.io import axes, guessing, roles
from jbpe.io.layouts import Layout
from jbpe.io.plausibility import check_layout
from jbpe.io.records import Part, Records
from jbpe.io.request import Request
from jbpe.io.table import Block, Table


def read_records(table: Table, request: Request, real: bool) -> Records:
    """`real` asks for the outcomes' values, and not their labels."""
    for records, part in stream_records(table, request, real):
        records.parts.append(part)
    return records


def stream_records(table: Table, request: Request, real: bool) -> Iterator[tuple[Records, Part]]:
    """Each part as it is read, with the labels so far."""
    if table.columns is not None:
        request = replace(request, columns=table.columns)
    request = replace(request, total=request.total or table.total)
    table = axes.selected_rows(table, request)
    assigned = roles.required(table.header, request)
    roles.require_distinct(table.header, assigned)
    if (first := next(table.blocks, None)) is None:
        if request.is_scan and "theta" not in assigned:
            raise InputError(roles.lacking("theta", table.header))
        raise InputError("the file has a header but no rows")
    blocks = [first]
    is_unsettled = axes.sensor_columns(table, assigned, request)
    if (is_unsettled or not guessing.is_complete(assigned, request)) and not request.references:
        blocks += _rest(table)  # a stream, which may have references, may also have no end
    assigned = axes.with_sensors_apart(table, blocks, assigned, request)
    if not guessing.is_complete(assigned, request):
        assigned = guessing.completed(table, blocks, assigned, request)
    layout = Layout(table, request, roles.with_parts_paired(table, assigned, request), first, real)
    records = layout.no_records()
    rows = 0
    kept = 0
    for whole in chain(blocks, table.blocks):
        block = layout.without_missing(whole)
        rows = rows + len(whole.columns[0])
        kept = kept + len(block.columns[0])
        within_limit("rows", rows, limits.ROWS)  # of all the files of a folder
        for part in layout.parts(block, records) if len(block.columns[0]) else ():
            if whole is first and not request.live:
                check_layout(layout, block, part, records)
            yield records, part
        check_table_size(len(records.outcomes))
    if not kept:
        raise InputError(f"each of its {rows} rows has a missing value")
    if kept < rows:
        request.warn(f"skipped {rows - kept} of {rows} rows, for a missing value")


def _rest(table: Table) -> Iterator[Block]:
    rows = 0
    for block in table.blocks:
        rows = rows + len(block.columns[0])
        within_limit("rows", rows, limits.ROWS)
        yield block
