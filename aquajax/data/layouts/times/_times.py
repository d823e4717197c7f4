"""A column of times, as numbers or as dates, and what can be told of one before it is read."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from aquajax.data._options import Log
from aquajax.data._words import rows_text
from aquajax.data.layouts._grouping import last_above
from aquajax.data.values import _dates, _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._calendar import A_DATE, Calendar
from aquajax.data.values._cells import parse_number
from aquajax.data.values._column import Column

_AGE_CLASS = re.compile(r"(?:age[ _-]?)?(\d+|[ivx]+|o)\s?\+?", re.IGNORECASE)
_UNITS = ("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_ROMAN = ["x" * tens + units or "o" for tens in range(4) for units in _UNITS]


@dataclasses.dataclass(frozen=True)
class Times:
    """Times in `unit` or, if `dated`, in seconds since 1970. They are NaN if missing or `bad`.

    `step` is the size in days of the unit that they were written in. `offsets` are the time zones
    of dates, and `origins` the date of each row's time 0 where a count of days has dates beside it.
    """

    column: Column
    values: np.ndarray
    bad: np.ndarray
    unit: str = "day"
    dated: bool = False
    step: float = 1.0
    note: str = ""
    offsets: np.ndarray | None = None
    origins: np.ndarray | None = None

    @property
    def is_age(self) -> bool:
        """Whether the times are ages, which do not count from a stocking."""
        return not self.dated and self.column.heading.has(known.AGE)

    @property
    def counts_from_stocking(self) -> bool:
        """Whether they are dates or days, to which a date of stocking gives an origin."""
        return self.unit == "day" and not self.is_age

    @property
    def is_survey(self) -> bool:
        """Whether they are ages in years or classes, which many fish will share."""
        return self.is_age and (self.unit != "day" or self.step > 7)

    @property
    def days(self) -> np.ndarray:
        """The times in days, taking an unknown unit to be the day."""
        if self.dated:
            return self.values / _dates.SECONDS_PER_DAY
        return self.values * (_units.DAYS_PER_YEAR if self.unit == "year" else 1.0)

    @property
    def name(self) -> str:
        """What to call the time, once it is converted."""
        heading = self.column.heading
        if "age" in heading.words and not self.dated:
            return "age"
        return self.unit if self.unit in ("day", "year") else heading.name or "time"

    def refuse_bad(self, among: np.ndarray) -> None:
        """Raise if any of these cells could not be read."""
        self.column.refuse(self.bad & among, A_DATE if self.dated else "a time or a date")


def holds_dates(column: Column, *, serials: bool = True) -> bool:
    """Whether a column holds dates, in words or figures or as serial numbers."""
    if column.holds != "number":
        return column.holds == "date"
    return serials and 2 * sum(map(_dates.is_serial, column.sample)) > len(column.sample)


def carried_times(column: Column, log: Log) -> Column:
    """The column with each time carried down, if it is written only once for each sample."""
    blank = column.cells == ""
    written = column.cells[~blank]
    if blank[0] or 2 * blank.sum() < len(blank) or len(written) < 2:
        return column
    above = last_above(~blank)
    adjacent = column.rows - column.rows[above] == np.arange(len(blank)) - above
    if ((written[1:] == written[:-1]) & (np.diff(np.flatnonzero(~blank)) == 1)).any():
        return column
    if (blank & adjacent).any():
        log.notes.append(
            f"Column {column} is written once for each sample, and was carried down to "
            f"{rows_text(column.rows[blank & adjacent])}."
        )
    return dataclasses.replace(column, cells=np.where(adjacent, column.cells[above], column.cells))


def age_class(text: str) -> int | None:
    """The age in "3+", "III" or "Age-3"."""
    found = _AGE_CLASS.fullmatch(text.casefold()[:20])
    if found is None or found[1].isdecimal():
        return int(found[1]) if found else None
    return _ROMAN.index(found[1]) if found[1] in _ROMAN else None


def rough_times(column: Column) -> np.ndarray:
    """Numbers that put the rows in order, before any question about their spelling is settled."""
    if column.holds != "date":
        codes, texts = column.factorized
        numbers = map(parse_number, texts)
        return np.array([min(n.readings.values()) if n else np.nan for n in numbers])[codes]
    found = Calendar((), None, Log()).readings(column)
    if found.unclear.size and not found.only(True).size and not found.only(False).size:
        return np.arange(len(column.cells), dtype=float)
    return found.under(not found.only(False).size)
