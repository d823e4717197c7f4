"""From a grid to a table: named columns that hold only records."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections import Counter

import numpy as np

from aquajax._csv import unescaped
from aquajax._errors import InputError
from aquajax.data._options import Log, Options
from aquajax.data._words import option, rows_text
from aquajax.data.files._body import Body
from aquajax.data.files._grid import HEAD_ROWS, Grid
from aquajax.data.files._header import Row, find_header
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._cells import Cell, as_text, factorize, is_missing, is_value
from aquajax.data.values._column import Column
from aquajax.data.values._headings import LABELS, Heading, Role, match_key, parse_heading
from aquajax.data.values._stated_unit import stated_unit

_BARE_STATISTICS = known.MEAN | known.STATISTIC | known.TOTAL


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns of records, and the text around them.

    Attributes:
        rows: The source's number for each record.
        header_row: The header's number.
        asides: The cells of rows that hold no numbers, and of the title, by row number.
        separator: What split the columns, or "" if they came as cells.
    """

    columns: list[Column]
    rows: np.ndarray
    header_row: int
    asides: dict[int, list[str]]
    separator: str

    @functools.cached_property
    def stated_unit(self) -> str:
        """The unit of weight, or else of length, that a title or a note gives, if any."""
        return stated_unit(list(self.asides.values()))


def build_table(grid: Grid, options: Options, log: Log) -> Table:
    """Find the header, name the columns and sift the rows."""
    index = _header_index(grid, options)
    above = grid.texts(max(index - HEAD_ROWS, 0), max(index, 0))
    header = _header_cells(grid, index)
    units, start = _units_row(grid, index, header)
    numbers = np.arange(len(grid.cells)) + grid.first_row
    _describe_head(above, numbers[max(index - len(above), 0) : start], header, bool(units), log)

    body = Body(grid.cells[start:], grid.widths[start:], numbers[start:], header, log)
    body.sift(grid.separator)
    if not body.live.any():
        raise InputError("There are no rows of numbers beneath the header. Check the file.")
    asides = {int(numbers[index]) - len(above) + i: row for i, row in enumerate(above) if any(row)}
    asides |= {int(body.rows[i]): body.texts(i) for i in np.flatnonzero(body.notes).tolist()}
    upper = above[-1] if above else []
    names = _headings(header, upper, units, grid.cells.shape[1])
    kept = np.flatnonzero(body.live)
    # Where the records are one unbroken run, their cells need no copy.
    live = slice(kept[0], kept[-1] + 1) if kept[-1] - kept[0] < len(kept) else kept
    rows = body.rows[live]
    typed = not grid.separator
    columns = [
        _blanked(Column(name, j + 1, body.cells[live, j], rows, typed, grid.from_1904), options)
        for j, name in enumerate(names)
        if name.text or body.filled[body.live, j].any()
    ]
    return Table(columns, rows, index + grid.first_row, asides, grid.separator)


def _header_index(grid: Grid, options: Options) -> int:
    """The header's place in the grid, or -1 if the user says that there is none."""
    if not grid.cells.size:
        raise InputError("The table is empty. Check that it was saved or exported in full.")
    if options.header is not None:
        index = options.header - grid.first_row
        if index >= len(grid.cells) - 1:
            raise InputError(f"No rows follow row {options.header}. Check {option('header')}.")
        return index
    head = grid.texts(0, HEAD_ROWS)
    found = find_header(head, options.named, spaced=grid.separator == " ")
    is_frame = grid.first_row < 0
    if is_frame and (not found.known or Row(head[0], options.named).known > 1):
        return 0
    by_number = options.time and all(name.isdecimal() for name in options.named)
    if found.index < 0 and not (found.rows and by_number):
        raise InputError(
            f"Found no header with two or more columns in the first {HEAD_ROWS} rows. Give its "
            f"row with {option('header', 'ROW')} and what splits it with {option('separator')}. "
            "If there is none, give the columns by number, as in --time 1 --value 2."
        )
    return found.index


def _header_cells(grid: Grid, index: int) -> list[str]:
    if index < 0:
        return [""] * int(np.bincount(grid.widths[grid.widths > 1], minlength=1).argmax())
    cells = grid.texts(index, index + 1)[0]
    if cells and re.match(r"#+\s*[^\W\d]", cells[0]) and not cells[0].lower().startswith("# of"):
        cells[0] = cells[0].lstrip("# ")
    # R's write.table gives no heading to its first column, which numbers the rows.
    body = grid.cells[index + 1 :][grid.widths[index + 1 :] == len(cells) + 1]
    if grid.separator in (" ", "\t") and len(body) > 1 and body[:, len(cells) :].any():
        counts_up = all(cell == str(i) for i, cell in enumerate(body[:, 0], start=1))
        if counts_up and not (grid.widths[index + 1 :] == len(cells)).any():
            return ["", *cells]
    return cells


def _units_row(grid: Grid, index: int, header: list[str]) -> tuple[list[str], int]:
    """The row of units beneath the header, if there is one, and where the body starts."""
    for place, cells in enumerate(grid.texts(index + 1, index + 4), start=index + 1):
        if not all(map(is_missing, cells)):
            # "G" under "Pond" is a name, and proves nothing.
            pairs = zip(cells, header, strict=False)
            row = Row(["" if parse_heading(above).role is Role.POND else c for c, above in pairs])
            if row.unit_share and not any(map(is_value, cells)):
                return cells, place + 1
            break
    return [], index + 1


def _describe_head(
    above: list[list[str]], numbers: np.ndarray, header: list[str], units: bool, log: Log
) -> None:
    if not numbers.size:
        log.notes.append("There is no header.")
        return
    titles = [
        number for number, row in zip(numbers, above, strict=False) if any(row) and number >= 0
    ]
    said = [f"The header is row {numbers[len(above)]}"] if numbers[len(above)] >= 0 else []
    said += [f"units are in row {numbers[-1]}"] if units else []
    said += [f"titles or comments are in {rows_text(titles)}"] if titles else []
    if said:
        log.notes.append("; ".join(said).capitalize() + ".")
    width = sum(map(bool, header))
    rows = [Row(cells) for cells in above]
    heads = [i for i, row in enumerate(rows) if row.could_head and row.known >= 2]
    data = [i for i, row in enumerate(rows) if row.is_data and len(row.filled) >= width - 1]
    if heads and len(data := [i for i in data if i > heads[0]]) > 1:
        log.warnings.append(
            f"There seems to be another table above the header ({rows_text(numbers[data])}), "
            f"which was not read. To read it, give {option('header', str(numbers[heads[0]]))}."
        )


def _headings(header: list[str], upper: list[str], units: list[str], width: int) -> list[Heading]:
    """Each column's heading, completed from merged cells above it and from its unit below."""
    header, upper, units = ((row + [""] * width)[:width] for row in (header, upper, units))
    merged = Row(header).completes(Row(upper))
    repeats = Counter(header)
    headings, span = [], ""
    for text, over, unit in zip(header, upper, units, strict=True):
        span = over or span
        own = parse_heading(text)
        is_bare = own.words and set(own.words) <= _BARE_STATISTICS
        is_copy = repeats[text] > 1 and own.role in (Role.WEIGHT, Role.LENGTH)
        if not text:
            text = over if merged else ""
        elif is_copy or is_bare and parse_heading(span).role in (Role.WEIGHT, Role.LENGTH):
            text = f"{span} {text}"
        headings.append(parse_heading(unescaped(text), _unit_below(unit)))
    return headings


def _unit_below(cell: str) -> str:
    """The unit in a cell of the units row, which may also say "text" or "yyyy-mm-dd"."""
    bare = cell.strip("()[] ")
    is_kind = bare.casefold() in ("text", "id", "name", "unit", "units", "number")
    return "" if is_kind or is_missing(cell) else bare


def _blanked(column: Column, options: Options) -> Column:
    """The column, with the user's own marks for a missing value rewritten as NA.

    Where 0 marks a missing weight, day 0 and pond 0 are still what they say.
    """
    if not options.missing:
        return column

    def plain(cell: Cell) -> str:
        return re.sub(r"(?<=\d)[.,]0+$", "", as_text(cell).strip().casefold())

    marks = set(map(plain, options.missing))
    if _places_rows(column, options):
        marks.discard("0")
    codes, distinct = factorize(column.cells)
    is_marked = np.array([plain(cell) in marks for cell in distinct])[codes]
    return dataclasses.replace(column, cells=np.where(is_marked, "NA", column.cells))


def _places_rows(column: Column, options: Options) -> bool:
    """Whether a column tells the time, the pond or the treatment, by its heading or as named."""
    names = {match_key(column.heading.text), match_key(column.name), str(column.place)}
    if not names.isdisjoint(map(match_key, options.value)):
        return False
    named = map(match_key, (*options.time, *options.group, *options.treatment))
    return column.role in (Role.TIME, Role.TREATMENT, *LABELS) or not names.isdisjoint(named)
