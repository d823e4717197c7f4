"""Reading labels, which may be written once for a block, in titles or across two columns."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from aquajax._csv import unescaped
from aquajax.data import _limits
from aquajax.data._options import Log
from aquajax.data._words import quoted, rows_text
from aquajax.data.files._body import REPEATED_HEADER
from aquajax.data.files._table import Table
from aquajax.data.layouts._grouping import last_above
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._cells import factorize, is_missing
from aquajax.data.values._column import Column, label_key
from aquajax.data.values._headings import is_summary, parse_heading

_AS_FLOAT = re.compile(r"\d{3,}\.0")
_ROOM_FOR_NOTES = 20_000
_LONGEST_TITLE = 40


def read_labels(column: Column, table: Table, log: Log) -> np.ndarray:
    """A column's labels, carried down where each is written once, and "" where there is none."""
    codes, written = column.factorized
    _limits.refuse_beyond(len(written) - _ROOM_FOR_NOTES, _limits.PONDS, "ponds")
    tidied = [_tidied(name) for name in written]
    if all(_AS_FLOAT.fullmatch(name) for name in tidied if name):
        tidied = [name.removesuffix(".0") for name in tidied]
    names = np.array(tidied, dtype=object)[codes]
    uses: Counter[str] = Counter()
    for name, count in zip(tidied, np.bincount(codes).tolist(), strict=True):
        uses[name] += count
    for name in [name for name in uses if name and is_missing(name)]:
        if name.isalpha() and (uses[name] > 1 or max(uses.values()) == 1):
            log.warnings.append(
                f"{quoted(name)} in column {column} ({rows_text(column.rows[names == name])}) was "
                "taken as a name. If it means that the name is missing, correct those rows."
            )
        else:
            names[names == name] = None
    _take_names_from_asides(names, column, table)
    ditto = _where(names, {name for name in uses if name.casefold() in known.DITTO})
    blank = (names == "") | ditto
    above = last_above(~blank)
    carried = blank & (above >= 0) & (ditto | _is_written_once(names, blank, above))
    if carried.any():
        log.notes.append(
            f"Column {column} is written once for each block, and was carried down to "
            f"{rows_text(column.rows[carried])}."
        )
    names[blank] = np.where(carried, names[above], "")[blank]
    return np.where(np.equal(names, None), "", names)  # type: ignore[call-overload]


def section_titles(table: Table, log: Log) -> np.ndarray | None:
    """Each row's pond, where blocks of rows stand under titles such as "Pond A"."""
    filled = {row: list(filter(None, cells)) for row, cells in table.asides.items()}
    lone = {row: texts[0] for row, texts in filled.items() if len(texts) == 1}
    short = {row: text for row, text in lone.items() if _could_name(text) and row < table.rows[-1]}
    titles = {row: text for row, text in short.items() if parse_heading(text).has(known.POND)}
    headers = [table.header_row, *log.left_out.get(REPEATED_HEADER, ())]
    if len(headers) > 1 and all(row - 1 in short for row in headers):
        titles = {row - 1: short[row - 1] for row in headers}
    starts = sorted(titles)
    if len(set(titles.values())) < 2:
        return None
    log.notes.append(f"The ponds are named by the titles in {rows_text(starts)}.")
    names = np.array(["", *(titles[row].rstrip(": ") for row in starts)], dtype=object)
    return names[np.searchsorted(starts, table.rows)]


def label_codes(names: np.ndarray) -> np.ndarray:
    """A number for each name, the same for those that differ only in spelling."""
    codes, distinct = factorize(names)
    return factorize(map(label_key, distinct))[0][codes]


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """One name from several columns' labels, and "" where any is missing."""
    if len(parts) == 1:
        return parts[0]
    return np.array(
        [" / ".join(row) if all(row) else "" for row in zip(*parts, strict=True)], dtype=object
    )


def _tidied(name: str) -> str:
    """A name as it was meant."""
    return " ".join(unicodedata.normalize("NFC", unescaped(name)).split())


def _could_name(text: str) -> bool:
    is_short = len(text) <= _LONGEST_TITLE and len(text.split()) <= 3
    return is_short and not (is_missing(text) or is_summary(text) or text.startswith(("# ", "`")))


def _where(names: np.ndarray, wanted: set[str]) -> np.ndarray:
    if not wanted:
        return np.zeros(len(names), dtype=bool)
    return np.array([name in wanted for name in names], dtype=bool)


def _take_names_from_asides(names: np.ndarray, column: Column, table: Table) -> None:
    """A name may stand on a row of its own, above rows that have none."""
    for row, cells in table.asides.items():
        index = int(np.searchsorted(table.rows, row))
        is_free = row > table.header_row and index < len(names) and column.texts[index] == ""
        if is_free and _could_name(cells[column.place - 1]):
            names[index] = cells[column.place - 1]


def _is_written_once(names: np.ndarray, blank: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Whether blanks mean "as above". A stray blank among names on every row does not."""
    if not blank.any() or blank.all():
        return np.zeros(len(names), dtype=bool)
    repeated_below = (names[1:] == names[:-1]) & ~blank[1:]
    if 2 * blank.sum() >= len(names) and not repeated_below.any():
        return np.ones(len(names), dtype=bool)
    uses = Counter(names[~blank])
    return _where(names[above], {name for name, count in uses.items() if count == 1})
