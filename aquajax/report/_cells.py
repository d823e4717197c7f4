"""Values as text: for people, for spreadsheets, and for programs."""

from __future__ import annotations

import json
import math
import numbers
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aquajax._json import plain_data
from aquajax._result import with_units
from aquajax.report._report import Table

if TYPE_CHECKING:
    import pandas as pd


def printable(text: object) -> str:
    """Text without the control characters that a terminal would obey. Line breaks stay."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))


def shown(value: Any, digits: int = 6) -> str:
    """One cell for a reader: numbers to `digits` digits, and a dash for a missing value."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return str(value)
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return "-"
    if isinstance(value, float | complex | np.inexact):
        return f"{value:.{6 if abs(value) >= 10**digits - 0.5 else digits}g}"
    return printable(value).replace("\n", " ")


def excerpt(table: Table) -> tuple[list[str], list[list[str]], list[bool], str]:
    """A table's headers, the rows to show, which columns are numbers, and its note."""
    frame, note = with_units(table.frame), table.note
    if len(frame) > table.rows:
        where = f"; --out writes them all to {table.file}" if table.file else ""
        note = f"{note} {table.rows} of {len(frame):,} rows are shown{where}.".strip()
        frame = frame.iloc[np.linspace(0, len(frame) - 1, table.rows).round().astype(int)]
    rows = [[shown(cell, table.digits) for cell in row] for row in frame.itertuples(index=False)]
    numeric = [kind.kind in "iufc" for kind in frame.dtypes]
    return [shown(name) for name in frame.columns], rows, numeric, note


def as_csv(frame: pd.DataFrame) -> str:
    """The table as CSV, with units in its headers, and no text that can act as a formula."""
    frame = with_units(frame).rename(columns=_inert)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufc":
            frame.isetitem(position, frame.iloc[:, position].map(_inert))
    return frame.to_csv(index=False, lineterminator="\n")


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # Where lists are split at semicolons, a cell can begin after one too.
    return re.sub(r"(^|;)(?=[\s\"]*[=+@-])", r"\1'", printable(value).replace("\n", " "))


def as_json(data: Mapping[str, Any]) -> str:
    """Strict JSON: NaN and infinity become null."""
    return json.dumps(plain_data(data), indent=2, allow_nan=False)
