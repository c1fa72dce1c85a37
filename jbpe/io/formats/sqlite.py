"""One table of an SQLite database, or one run of QCoDeS's. The file is never written to."""

import io
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import IO

import numpy as np

from jbpe import limits
from jbpe.data.quantity import Quantity
from jbpe.errors import InputError, within_limit
from jbpe.io.formats import numpy_files
from jbpe.io.request import Request
from jbpe.io.stored import Arrays, as_array, in_memory

MAGIC = b"SQLite format 3\0"
JOURNAL_MODE = slice(18, 20)  # of the header; a database in memory can have no write-ahead log
QCODES_TABLES = {"runs", "layouts", "dependencies", "experiments"}


def read(file: IO[bytes], request: Request) -> Arrays:
    with closing(_connected(file)) as database:
        database.execute("PRAGMA trusted_schema = OFF")
        # A view or a virtual table is a program, and may never end.
        listed = database.execute(
            "SELECT name FROM sqlite_master WHERE type='table' AND rootpage>0"
        )
        tables = [name for (name,) in listed if not name.startswith("sqlite_")]
        if set(tables) >= QCODES_TABLES:
            return _qcodes_run(database, tables, request)
        columns = _columns(database, request.choose_table(tables))
    return {name: in_memory(_values(x))._replace(own_name=name) for name, x in columns.items()}


def _connected(file: IO[bytes]) -> sqlite3.Connection:
    if isinstance(name := getattr(file, "name", None), str) and Path(name).is_file():
        path = Path(name).resolve()
        # A running measurement has rows in its log. Without one, no side file need be made.
        is_logged = any(Path(f"{path}-{end}").exists() for end in ("wal", "journal"))
        mode = "mode=ro" if is_logged else "immutable=1"
        return sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)
    whole = bytearray(file.read())
    database = sqlite3.connect(":memory:")
    whole[JOURNAL_MODE] = b"\1\1"
    database.deserialize(whole)
    return database


def _columns(database: sqlite3.Connection, table: str) -> dict[str, tuple[object, ...]]:
    quoted = '"' + table.replace('"', '""') + '"'
    (count,) = database.execute(f"SELECT count(*) FROM {quoted}").fetchone()
    rows = database.execute(f"SELECT * FROM {quoted}")
    names = [column[0] for column in rows.description]
    within_limit("values of the table", count * len(names), limits.ROWS)
    if not count:
        raise InputError(f"its table {table} has no rows")
    return dict(zip(names, zip(*rows)))


def _values(cells: tuple[object, ...] | list[object]) -> np.ndarray:
    """QCoDeS keeps an array or a complex number as an .npy file, and NaN as text."""
    if all(isinstance(cell, bytes) and cell.startswith(numpy_files.MAGIC) for cell in cells):
        each = (numpy_files.read_npy(io.BytesIO(cell))["shots"] for cell in cells)  # type: ignore[arg-type]
        return as_array([array.load("a cell").squeeze() for array in each])
    if all(isinstance(cell, int | float | None) or cell == "nan" for cell in cells):
        is_whole = all(isinstance(cell, int) for cell in cells)
        return np.array(cells, int if is_whole else float)
    return np.array(["" if cell is None else str(cell) for cell in cells])


def _qcodes_run(database: sqlite3.Connection, tables: list[str], request: Request) -> Arrays:
    """A run is chosen by its table's name or by its number."""
    listed = database.execute("SELECT result_table_name, run_id FROM runs")
    runs = {table: run for table, run in listed if table in tables}
    numbered = [table for table, run in runs.items() if str(run) == str(request.table)]
    table = numbered[0] if numbered else request.choose_table([*runs])
    layouts = "SELECT layout_id, parameter, label, unit FROM layouts WHERE run_id = ?"
    names, stated = {}, {}
    for key, name, label, unit in database.execute(layouts, [runs[table]]).fetchall():
        names[key] = name
        stated[name] = Quantity(label or "", unit or "")
    set_points: dict[str, list[str]] = {}
    links = "SELECT dependent, independent FROM dependencies ORDER BY axis_num"
    for dependent, independent in database.execute(links):
        if dependent in names:
            set_points.setdefault(names[dependent], []).append(names[independent])
    columns = _columns(database, table)
    swept = {name for axes in set_points.values() for name in axes}
    measured = {name: set_points.get(name, []) for name in stated if name not in swept}
    arrays: Arrays = {}
    for name, values, axes in _side_by_side(columns, measured):
        arrays[name] = in_memory(values)._replace(stated=stated[name], dimensions=axes)
    return arrays


def _side_by_side(
    columns: dict[str, tuple[object, ...]], measured: dict[str, list[str]]
) -> Iterator[tuple[str, np.ndarray, tuple[str, ...]]]:
    """Each measured parameter has rows of its own, with NULL for the others. With its axes."""
    known: dict[str, np.ndarray] = {}
    for name, axes in measured.items():
        if not (rows := [row for row, cell in enumerate(columns[name]) if cell is not None]):
            continue
        for axis in axes:
            values = _values([columns[axis][row] for row in rows])
            if values.ndim == 2 and (values == values[0]).all():  # the axis of each trace
                values = values[0]
            if axis not in known:
                yield axis, known.setdefault(axis, values), (axis,) if values.ndim == 1 else ()
            elif not np.array_equal(values[: len(known[axis])], known[axis][: len(values)]):
                raise InputError(
                    f"{name} was measured at other values of {axis} than the run's other "
                    "parameters; export the one that you need"
                )
        values = _values([columns[name][row] for row in rows])
        values = values[0] if len(values) == 1 and values.ndim > 1 else values
        yield name, values, tuple(axes) if 1 < values.ndim == len(axes) else ()
