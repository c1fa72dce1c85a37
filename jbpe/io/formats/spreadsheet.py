"""An .xlsx sheet as tab-separated text, so that it reads as its CSV would."""

import csv
import io
import zipfile
from collections.abc import Iterable, Sequence
from typing import IO

from jbpe import limits
from jbpe.errors import within_limit
from jbpe.io.request import Request
from jbpe.io.stored import guarded

WORKBOOK = "xl/workbook.xml"


def as_text(file: IO[bytes], request: Request) -> str:
    """From cell A1, so that rows and columns keep the sheet's own numbers."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with guarded():
        has_errors = _has_error_cells(zipfile.ZipFile(file))
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        sheets = {
            each.name: book.get_sheet_by_name(each.name, load_merged_cells=False)
            for each in book.sheets_metadata
            if each.visible == SheetVisibleEnum.Visible or request.table is not None
        }
        name = request.choose_table([name for name, sheet in sheets.items() if sheet.height])
        last_row, last_column = sheets[name].end or (0, 0)
        within_limit("cells of the sheet", (last_row + 1) * (last_column + 1), limits.ROWS)
        rows = _with_errors(file, name) if has_errors else sheets[name].to_python(False)
        whole = ([*map(_as_written, row)] for row in rows)
        lines = (row if any(x not in ("", None) for x in row) else [] for row in whole)
        text = io.StringIO()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(lines)
    return text.getvalue()


def _as_written(cell: object) -> object:
    if isinstance(cell, str):
        return " ".join(cell.splitlines())
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _has_error_cells(archive: zipfile.ZipFile) -> bool:
    size = sum(member.file_size for member in archive.infolist())
    within_limit("unpacked bytes", size, limits.TEXT_BYTES, "save it as CSV or Parquet")
    sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    return any(b't="e"' in archive.read(name) for name in sheets)


def _with_errors(file: IO[bytes], name: str) -> Iterable[Sequence[object]]:
    """Calamine is ten times quicker, but gives #DIV/0! as an empty cell."""
    from openpyxl import load_workbook

    sheet = load_workbook(file, read_only=True, data_only=True)[name]
    return sheet.iter_rows(min_row=1, min_col=1, values_only=True)
