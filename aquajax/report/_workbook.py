"""Tables as an Excel workbook, with real dates and numbers, and text that stays text.

openpyxl makes the workbook, its styles and its headings. The rows beneath are written here as
XML, since an object for each cell makes a large farm's workbook take several times as long.
"""

import datetime
import html
import io
import math
import zipfile
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.utils.datetime import to_excel
from openpyxl.worksheet._write_only import WriteOnlyWorksheet

from aquajax._result import with_units
from aquajax._wording import printable

_MOST_ROWS = 2**20 - 2
_MOST_CHARACTERS = 2**15 - 1
_NARROWEST, _WIDEST = 12, 110
_END_OF_ROWS = b"</sheetData>"


def as_workbook(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    """A sheet for each table. What is unknown or infinite is an empty cell."""
    book, bare, whole = Workbook(write_only=True), io.BytesIO(), io.BytesIO()
    bodies = {}
    for title, frame in sheets.items():
        sheet = book.create_sheet(title)
        _set_up(sheet, with_units(frame))
        bodies[sheet] = "".join(_rows(sheet, frame)).encode()
    book.save(bare)
    by_path = {sheet.path.lstrip("/"): body for sheet, body in bodies.items()}
    with (
        zipfile.ZipFile(bare) as parts,
        zipfile.ZipFile(whole, "w", zipfile.ZIP_DEFLATED) as filled,
    ):
        for path in parts.namelist():
            head, end, tail = parts.read(path).partition(_END_OF_ROWS)
            filled.writestr(path, head + by_path.get(path, b"") + end + tail)
    return whole.getvalue()


def _set_up(sheet: WriteOnlyWorksheet, frame: pd.DataFrame) -> None:
    """The widths, the filter and the headings."""
    for position, (_, column) in enumerate(frame.items(), 1):
        longest = max((len(x) + 2 for x in column[:1000] if isinstance(x, str)), default=0)
        width = min(max(longest, _NARROWEST), _WIDEST)
        sheet.column_dimensions[get_column_letter(position)].width = width
    rows, columns = frame.shape
    sheet.freeze_panes = "B2" if columns > 2 else "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(columns)}{min(rows, _MOST_ROWS) + 1}"
    sheet.append([_heading(sheet, str(name)) for name in frame.columns])


def _heading(sheet: WriteOnlyWorksheet, text: str) -> Cell:
    cell = WriteOnlyCell(sheet, printable(text))
    cell.data_type = "s"  # Or else "=1+1" would be a formula, and "#N/A" an error.
    cell.quotePrefix = _is_like_formula(text)
    cell.font, cell.fill = Font(bold=True), PatternFill("solid", fgColor="E8F1F7")
    cell.alignment = Alignment(wrap_text=True, vertical="top")
    return cell


def _rows(sheet: WriteOnlyWorksheet, frame: pd.DataFrame) -> Iterator[str]:
    columns = [column for _, column in frame[:_MOST_ROWS].items()]
    cells = (_cells(sheet, get_column_letter(i), column) for i, column in enumerate(columns, 1))
    for number, row in enumerate(zip(*cells, strict=True), 2):
        yield f'<row r="{number}">{"".join(row)}</row>'
    if len(frame) > _MOST_ROWS:
        note = _text(f"A sheet holds no more; {len(frame) - _MOST_ROWS:,} rows are left off.")
        yield f'<row r="{_MOST_ROWS + 2}"><c r="A{_MOST_ROWS + 2}" {note}</c></row>'


def _cells(sheet: WriteOnlyWorksheet, letter: str, column: pd.Series) -> Iterator[str]:
    """The column's cells, from the second row down."""
    usual = _style(sheet, "number_format", _number_format(column))
    dated, quoted = _style(sheet, "number_format", "yyyy-mm-dd"), _style(sheet, "quotePrefix", True)
    for row, (value, absent) in enumerate(zip(column, column.isna(), strict=True), 2):
        if absent or value in ("", math.inf, -math.inf):
            yield ""
        elif isinstance(value, str):
            yield f'<c r="{letter}{row}" s="{quoted * _is_like_formula(value)}" {_text(value)}</c>'
        elif isinstance(value, datetime.datetime):
            yield f'<c r="{letter}{row}" s="{dated}"><v>{to_excel(value.date()):.0f}</v></c>'
        else:
            kind = "b" if isinstance(value, bool) else "n"
            yield f'<c r="{letter}{row}" s="{usual}" t="{kind}"><v>{value:.16g}</v></c>'


def _style(sheet: WriteOnlyWorksheet, name: str, setting: object) -> int:
    """The workbook's number for the style that has this one setting."""
    cell = WriteOnlyCell(sheet)
    setattr(cell, name, setting)
    return cell.style_id


def _text(text: str) -> str:
    """The end of a cell's opening tag, and its content."""
    escaped = html.escape(printable(text)[:_MOST_CHARACTERS], quote=False)
    return f't="inlineStr"><is><t xml:space="preserve">{escaped}</t></is>'


def _is_like_formula(text: str) -> bool:
    """Such text is marked, so that it stays text even once someone has edited the cell."""
    return text.lstrip().startswith(("=", "+", "-", "@"))


def _number_format(column: pd.Series) -> str:
    """Three digits of a usual value are shown. The cell holds them all."""
    sizes = np.abs(column.to_numpy()) if column.dtype.kind == "f" else np.array([])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size or (sizes == sizes.round()).all():
        return "General"
    decimals = int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 8))
    return f"#,##0.{'0' * decimals}".rstrip(".")
