"""From a column's cells to numbers: decimal marks, thousands separators and units in cells."""

from __future__ import annotations

import csv
import dataclasses
import functools
import io
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aquajax._errors import InputError
from aquajax.data._options import Log
from aquajax.data._words import option, quoted, rows_text
from aquajax.data.values import _units
from aquajax.data.values._cells import (
    Cell,
    Number,
    factorize,
    is_missing,
    parse_number,
    usual_ending,
)
from aquajax.data.values._column import Column
from aquajax.data.values._headings import LABELS, Role
from aquajax.data.values._vocabulary import BELOW_DETECTION

_MARK_NAMES = {".": "point", ",": "comma"}
_CELLS_JUDGED = 5000
_WORTH_PANDAS = 20_000
_LARGEST = 1e100
_NOT_MEASURED = (*LABELS, Role.TREATMENT, Role.SERIAL)


@dataclasses.dataclass(frozen=True)
class Parsed:
    """A column's numbers in one `unit`. They are NaN where a cell is missing, or is `bad`.

    `sides` are -1 where a cell says that the truth is below its number, and +1 where above.
    """

    values: np.ndarray
    unit: str
    bad: np.ndarray
    sides: np.ndarray


class _Simple(NamedTuple):
    """Numbers, the column's usual unit as written, and which cells end in it."""

    values: np.ndarray
    ending: str
    ended: np.ndarray


class Numbers:
    """Reads the numbers of one table, whose columns are evidence for each other's spelling."""

    def __init__(
        self, columns: Sequence[Column], separator: str, decimal: str | None, log: Log
    ) -> None:
        self._columns, self._separator = columns, separator
        self._decimal, self._log = decimal, log
        self._usual = "," if separator == ";" else "."
        self._shown: dict[int, str | None] = {}
        self._settled: dict[int, str] = {}

    def read(
        self,
        column: Column,
        unit: str = "",
        *,
        peers: Sequence[Column] = (),
        largest: float = math.inf,
        flag: str = "unit",
    ) -> Parsed:
        """Read a column whose bare numbers are in `unit`, which option `flag` can give.

        `peers` hold the same quantity, and no value of it is believed to exceed `largest`.
        """
        mark = self._decimal or self._shown_by(column) or self._shown_by_table
        values, ending, ended = self._simple(column, mark)
        rest = np.flatnonzero(np.isnan(values))
        codes, distinct = factorize(column.cells[rest])
        numbers = [parse_number(cell) if isinstance(cell, str) else None for cell in distinct]
        numbers = _with_detection_limit(distinct, numbers)
        if mark and any(n and mark not in n.readings for n in numbers):
            self._check_mixture(column, mark)
        if not mark and any(n and n.ambiguous for n in numbers):
            mark = self._settle(peers or [column], largest)
        values[rest] = np.array([_value(n, mark or self._usual) for n in numbers])[codes]
        own, names = factorize([ending.strip(), "", *(n.unit if n else "" for n in numbers)])
        units = np.where(ended, *own[:2])
        units[rest] = own[2:][codes]
        bad = np.abs(values) > _LARGEST
        used = np.flatnonzero(np.bincount(units))
        if written := {names[i]: units == i for i in used if names[i]}:
            unit = unit or _unit_in_cells(column, values, written, flag)
            for text, cells in written.items():
                if (ratio := _units.ratio(text, unit)) != 1:
                    values[cells] *= math.nan if ratio is None else ratio
        absent = np.zeros(len(values), dtype=bool)
        absent[rest] = np.array([is_missing(cell) for cell in distinct], dtype=bool)[codes]
        bad |= np.isnan(values) & ~absent
        values[bad] = np.nan
        if mark == ",":
            self._log.note_once("Numbers have decimal commas.")
        sides = np.zeros(len(values), dtype=np.int8)
        sides[rest] = np.array([n.side if n else 0 for n in numbers], dtype=np.int8)[codes]
        return Parsed(values, unit, bad, sides)

    def _simple(self, column: Column, mark: str | None) -> _Simple:
        """Numbers that are bare or in the column's usual unit, at speed. Other cells are NaN."""
        values, ended = np.full(len(column.cells), np.nan), np.zeros(len(column.cells), bool)
        is_text: slice | np.ndarray = slice(None)
        if column.typed:
            is_text = np.array([isinstance(cell, str) for cell in column.cells])
            values[~is_text] = column.cells[~is_text]
        texts = column.cells[is_text].tolist()
        written, ending = "\n".join(texts), usual_ending(texts)
        by_commas = self._separator in (",", "") and not ending
        unsettled = mark is None and ("," in written or "." in written and not by_commas)
        # Python would read "1_2" as 12.
        if not unsettled and "_" not in written:
            values[is_text] = _floats(texts, written, mark or ".", ending)
            if ending:
                ended[is_text] = _ends_with(texts, written, ending)
        return _Simple(values, ending, ended)

    def _shown_by(self, column: Column) -> str | None:
        """The decimal mark of the first cell that can be read in one way only."""
        if column.place not in self._shown:
            texts = (c for c in column.cells if isinstance(c, str) and ("," in c or "." in c))
            numbers = map(parse_number, itertools.islice(texts, _CELLS_JUDGED))
            marks = (next(iter(n.readings)) for n in numbers if n and len(n.readings) == 1)
            self._shown[column.place] = next(marks, None)
        return self._shown[column.place]

    @functools.cached_property
    def _shown_by_table(self) -> str | None:
        measured = [c for c in self._columns if c.holds == "number" and c.role not in _NOT_MEASURED]
        marks = {self._shown_by(column) for column in measured} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _check_mixture(self, column: Column, mark: str) -> None:
        """A column has both marks: each cell stands for itself, unless one could go either way."""
        numbers = [parse_number(c) if isinstance(c, str) else None for c in column.cells]
        other = [i for i, n in enumerate(numbers) if n and mark not in n.readings]
        unclear = [i for i, n in enumerate(numbers) if n and n.ambiguous]
        if unclear and not self._decimal:
            raise _ambiguous(column, unclear[0], f"the column has both ({column.at(other[0])})")
        if unclear and len(other) > len(unclear):
            raise InputError(
                f"{column.at(other[0])} does not have a decimal {_MARK_NAMES[mark]}. "
                f"Check {option('decimal')}."
            )
        self._log.warnings.append(
            f"Column {column} has decimal {_MARK_NAMES[mark]}s, but the other mark is in "
            f"{rows_text(column.rows[other])}, where it was read as a decimal mark too."
        )

    def _settle(self, columns: Sequence[Column], largest: float) -> str:
        """The decimal mark where every marked cell is like "1,234". Ask unless the file tells."""
        if columns[0].place in self._settled:
            return self._settled[columns[0].place]
        found = [
            (column, i, number)
            for column in columns
            for i, cell in enumerate(column.cells[: _CELLS_JUDGED * 10])
            if isinstance(cell, str) and (number := parse_number(cell))
        ]
        marked = [entry for entry in found if entry[2].ambiguous]
        if not marked:
            raise _ambiguous(columns[0], _first_ambiguous(columns[0]), "nothing nearby shows which")
        column, index, first = marked[0]
        written = min(first.readings, key=lambda mark: abs(first.readings[mark]))
        small = max(abs(number.readings[written]) for *_, number in marked)
        whole = max((abs(_value(n, written)) for *_, n in found if not n.ambiguous), default=0)
        # In "850" beside "1,234" the mark parts thousands.
        grouped = whole >= max(100, 10 * small)
        if grouped != (written == self._usual):
            mark, say = self._usual, self._log.notes
        elif not grouped and small * 1000 > largest:
            mark, say = written, self._log.warnings
        else:
            raise _ambiguous(column, index, "nothing in the file shows which")
        say.append(
            f"{column.at(index)} was read as {first.readings[mark]:g}, and the like of it "
            f"likewise. If that is wrong, give {option('decimal')}."
        )
        self._settled[columns[0].place] = mark
        return mark


def _with_detection_limit(cells: list[Cell], numbers: list[Number | None]) -> list[Number | None]:
    """Cells such as "BDL" take the limit that the others give, if those agree on one."""
    limits = [number for number in numbers if number and number.side < 0]
    if not limits or any(limit != limits[0] for limit in limits):
        return numbers
    below = ("".join(str(cell).casefold().split()) in BELOW_DETECTION for cell in cells)
    return [limits[0] if is_below else n for is_below, n in zip(below, numbers, strict=True)]


def _first_ambiguous(column: Column) -> int:
    numbers = map(parse_number, column.texts)
    return next((i for i, number in enumerate(numbers) if number and number.ambiguous), 0)


def _ends_with(texts: list[str], lines: str, ending: str) -> np.ndarray:
    """Which texts have this ending. Their joined `lines` show at once if all do."""
    if lines.endswith(ending) and lines.count(f"{ending}\n") == lines.count("\n"):
        return np.ones(len(texts), dtype=bool)
    return np.array([text.endswith(ending) for text in texts], dtype=bool)


def _floats(texts: list[str], lines: str, mark: str, ending: str) -> np.ndarray:
    """Each text as a number, less any `ending`, or NaN. `lines` are the same texts, joined."""
    if len(texts) > _WORTH_PANDAS:
        values = _by_pandas(
            f"{lines}\n".replace(f"{ending}\n", "\n") if ending else f"{lines}\n", mark
        )
        if len(values) == len(texts):
            return values
    if ending:
        texts = [text.removesuffix(ending) for text in texts]
    if mark == ",":
        texts = [text.replace(".", "!").replace(",", ".") for text in texts]
    return np.fromiter(map(_float, texts), float, len(texts))


def _by_pandas(lines: str, mark: str) -> np.ndarray:
    """The number on each line, by pandas' faster parser, or nothing if any line is other text."""
    import pandas as pd

    table = io.StringIO(f"value\n{lines}")
    try:
        values = pd.read_csv(
            table,
            sep="\x1f",
            decimal=mark,
            na_values=["-"],
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            low_memory=False,
        )["value"]
    except (ValueError, OverflowError):
        return np.empty(0)
    return values.to_numpy(float, copy=True) if values.dtype.kind in "if" else np.empty(0)


def _float(text: str) -> float:
    try:
        return float(text) if text else math.nan
    except ValueError:
        return math.nan


def _value(number: Number | None, mark: str) -> float:
    if number is None:
        return math.nan
    return number.readings.get(mark, next(iter(number.readings.values())))


def _unit_in_cells(
    column: Column, values: np.ndarray, cells: dict[str, np.ndarray], flag: str
) -> str:
    """The unit of a column that has none but in its cells."""
    written = sorted(cells, key=lambda unit: cells[unit].argmax())
    has_unit = np.any(list(cells.values()), axis=0)
    bare = ~np.isnan(values) & (values != 0) & ~has_unit
    usual = all(_units.ratio(unit, "g") == 1 or _units.ratio(unit, "d") == 1 for unit in written)
    if bare.any() and not usual and column.strays(has_unit):
        return ""
    if bare.any() and not usual:
        raise InputError(
            f"{column.at(int(bare.argmax()))} has no unit, while other cells are in "
            f"{quoted(written[-1])}. Put the unit in the heading, or give {option(flag, 'UNIT')}."
        )
    return "g" if _units.is_mass(written[0]) and len(written) > 1 else written[0]


def _ambiguous(column: Column, index: int, why: str) -> InputError:
    number = parse_number(column.texts[index])
    low, high = sorted(number.readings.values(), key=abs) if number else (math.nan, math.nan)
    return InputError(
        f"{column.at(index)} is ambiguous: it could be {low:g} or {high:g}, as a point or a comma "
        f"may mark decimals or thousands, and {why}. Give --decimal point or --decimal comma "
        "(decimal= in Python)."
    )
