"""Tables as an Excel workbook, with real dates and numbers, and text that stays text."""

import datetime
import io
import math
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet._write_only import WriteOnlyWorksheet

from aquajax._result import with_units
from aquajax._wording import printable

_MOST_ROWS = 2**20 - 2
_NARROWEST, _WIDEST = 12, 110


def as_workbook(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    """A sheet for each table. What is unknown or infinite is an empty cell."""
    book = Workbook(write_only=True)
    for title, frame in sheets.items():
        _fill(book.create_sheet(title), with_units(frame))
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _fill(sheet: WriteOnlyWorksheet, frame: pd.DataFrame) -> None:
    columns = [column for _, column in frame.items()]
    for position, column in enumerate(columns, 1):
        longest = max((len(x) + 2 for x in column[:1000] if isinstance(x, str)), default=0)
        width = min(max(longest, _NARROWEST), _WIDEST)
        sheet.column_dimensions[get_column_letter(position)].width = width
    sheet.freeze_panes = "B2" if len(columns) > 2 else "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(columns))}{min(len(frame), _MOST_ROWS) + 1}"
    sheet.append([_heading(sheet, str(name)) for name in frame.columns])
    writers = [_writer(sheet, column) for column in columns]
    for row in frame[:_MOST_ROWS].itertuples(index=False):
        sheet.append([write(value) for write, value in zip(writers, row, strict=True)])
    if len(frame) > _MOST_ROWS:
        sheet.append([f"A sheet holds no more; {len(frame) - _MOST_ROWS:,} rows are left off."])


def _number_format(column: pd.Series) -> str:
    """Three digits of a usual value are shown. The cell holds them all."""
    sizes = np.abs(column.to_numpy()) if column.dtype.kind == "f" else np.array([])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size or (sizes == sizes.round()).all():
        return "General"
    decimals = int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 8))
    return f"#,##0.{'0' * decimals}".rstrip(".")


def _heading(sheet: WriteOnlyWorksheet, text: str) -> Cell:
    cell = _text(sheet, text)
    cell.font, cell.fill = Font(bold=True), PatternFill("solid", fgColor="E8F1F7")
    cell.alignment = Alignment(wrap_text=True, vertical="top")
    return cell


def _text(sheet: WriteOnlyWorksheet, text: str) -> Cell:
    cell = WriteOnlyCell(sheet, printable(text))
    cell.data_type = "s"  # Or else "=1+1" would be a formula, and "#N/A" an error.
    if text.lstrip().startswith(("=", "+", "-", "@")):
        cell.quotePrefix = True  # It stays text even once someone has edited the cell.
    return cell


def _writer(sheet: WriteOnlyWorksheet, column: pd.Series) -> Callable[[object], Cell | None]:
    """What makes the cell for each of a column's values.

    A row is written out at once, so one cell serves for all the numbers, and is styled only once.
    """
    is_dates, cell = column.dtype.kind == "M", WriteOnlyCell(sheet)
    cell.number_format = "yyyy-mm-dd" if is_dates else _number_format(column)

    def write(value: object) -> Cell | None:
        if isinstance(value, str):
            return _text(sheet, value) if value else None
        if not math.isfinite(value) if isinstance(value, float) else pd.isna(value):
            return None
        cell.value = value.date() if isinstance(value, datetime.datetime) else value
        return cell

    return write
