"""Tables from data frames, xarray objects, Parquet files and spreadsheets."""

import csv
import io
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jbpe import limits
from jbpe.errors import InputError, within_limit
from jbpe.io.archives import Stored, guarded, in_memory, label_of
from jbpe.io.table import Request, Table, from_columns

PARQUET = b"PAR1"


def from_frame(frame: Any) -> Table:
    """Of pandas or Polars. A named index is a column."""
    if hasattr(frame, "collect_schema") and not hasattr(frame, "height"):
        frame = frame.collect()
    if any(levels := getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index(drop=all(level in frame.columns for level in levels))
    names = list(frame.columns)
    if len(set(names)) < len(names):
        raise InputError("the data frame has two columns of one name")
    columns = [frame[name] for name in names]
    is_text = [str(column.dtype) == "String" for column in columns]  # Polars parses that itself
    return from_columns(names, [c if text else np.asarray(c) for c, text in zip(columns, is_text)])


def from_xarray(source: Any) -> dict[str, Stored]:
    dataset = (
        source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "shots")
    )
    return {
        str(name): in_memory(array.values, label_of(array.attrs), tuple(map(str, array.dims)))
        for name, array in dataset.variables.items()
    }


def read_parquet(file: IO[bytes]) -> Table:
    import polars as pl

    with guarded():
        frame = pl.scan_parquet(io.BytesIO(file.read()))
        rows = frame.select(pl.len()).collect().item()
        within_limit("rows", rows, limits.ROWS)
        within_limit("values", rows * len(frame.collect_schema()), limits.READING_VALUES)
        return from_frame(frame.collect())


def is_spreadsheet(file: IO[bytes]) -> bool:
    with guarded(), zipfile.ZipFile(file) as archive:
        if found := "xl/workbook.xml" in archive.namelist():
            size = sum(member.file_size for member in archive.infolist())
            within_limit("unpacked bytes", size, limits.TEXT_BYTES, "save it as CSV or Parquet")
    file.seek(0)
    return found


def read_sheet(file: IO[bytes], request: Request) -> Iterator[str]:
    """The chosen sheet as tab-separated text, so that it reads as its CSV would."""
    from python_calamine import CalamineWorkbook

    with guarded():
        book = CalamineWorkbook.from_filelike(file)
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        name = request.choose_table([name for name, sheet in sheets.items() if sheet.height])
        rows = sheets[name].to_python()
    text = io.StringIO()
    whole = (
        [int(x) if isinstance(x, float) and x.is_integer() else x for x in row] for row in rows
    )
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(whole)
    return iter([text.getvalue()])
