"""From a column's cells to dates, settling the order of day and month."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from aquajax._errors import InputError
from aquajax.data._options import Log
from aquajax.data._words import rows_text
from aquajax.data.values import _dates
from aquajax.data.values._cells import factorize, is_missing
from aquajax.data.values._column import Column

A_DATE = "a date with its year, such as 2021-06-19"
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?", re.ASCII)
_YEARS = np.array(["1000", "3000"], dtype="datetime64[s]")
_ORDER_OPTIONS = "--dayfirst or --monthfirst (dayfirst=True or False in Python)"


@dataclasses.dataclass(frozen=True)
class Readings:
    """A column's dates in seconds, under each order, NaN where an order does not fit a cell.

    A cell with a time zone is in universal time, and has its `offsets` from that; others have NaN.
    """

    column: Column
    dayfirst: np.ndarray
    monthfirst: np.ndarray
    yearfirst: np.ndarray
    bad: np.ndarray
    offsets: np.ndarray

    def under(self, dayfirst: bool) -> np.ndarray:
        """The dates under one order."""
        return self.dayfirst if dayfirst else self.monthfirst

    def only(self, dayfirst: bool) -> np.ndarray:
        """The indices of the cells that fit this order and not the other."""
        return np.flatnonzero(~np.isnan(self.under(dayfirst)) & np.isnan(self.under(not dayfirst)))

    @property
    def unclear(self) -> np.ndarray:
        """The indices of the cells that are a different date under each order."""
        return np.flatnonzero(np.abs(self.dayfirst - self.monthfirst) > 0)


class Calendar:
    """Reads the dates of one table. `witnesses` are all its columns of dates."""

    def __init__(self, witnesses: Sequence[Column], dayfirst: bool | None, log: Log) -> None:
        self._witnesses, self._log = list(witnesses), log
        self.dayfirst = dayfirst
        self._readings: dict[Column, Readings] = {}

    def readings(self, column: Column) -> Readings:
        """A column's dates under every order."""
        if column not in self._readings:
            self._readings[column] = _read(column)
        return self._readings[column]

    def read(self, column: Column) -> np.ndarray:
        """A column's dates in seconds, under the one order that the user or the file gives."""
        found = self.readings(column)
        if column not in self._witnesses:
            self._witnesses.append(column)
        if not (found.unclear.size or found.only(True).size or found.only(False).size):
            if self.dayfirst is None:
                _refuse_year_first(found, True)
            return found.dayfirst
        order = self._order(found) if self.dayfirst is None else self.dayfirst
        if (against := found.only(not order)).size:
            raise InputError(
                f"{column.at(against[0])} is not a date with the {_leading(order)} first. Correct "
                f"it, or check {_ORDER_OPTIONS}."
            )
        if self.dayfirst is None:
            _refuse_year_first(found, order)
        self._warn_of_swaps(found, order)
        self._log.note_once(f"Dates have the {_leading(order)} first.")
        return found.under(order)

    def _order(self, found: Readings) -> bool:
        proofs = _proofs([found]) or _proofs([self.readings(c) for c in self._witnesses])
        if len(proofs) == 2:
            raise InputError(
                f"The dates are written in two orders: {proofs[True]} has the day first, and "
                f"{proofs[False]} the month. Rewrite them in one order, best as 2021-06-19, and "
                f"give {_ORDER_OPTIONS}."
            )
        if not proofs:
            index = found.unclear[0]
            raise InputError(
                f"{found.column.at(index)} is ambiguous: it could be "
                f"{_dates.iso(found.dayfirst[index])} or {_dates.iso(found.monthfirst[index])}, "
                f"and no other date shows whether the day or the month is first. Give "
                f"{_ORDER_OPTIONS}."
            )
        return next(iter(proofs))

    def _warn_of_swaps(self, found: Readings, order: bool) -> None:
        """A spreadsheet set for the other order converts the dates that it can, wrongly."""
        converted = found.dayfirst == found.monthfirst
        if found.unclear.size or not converted.any():
            return
        dates = found.dayfirst[converted].astype("datetime64[s]")
        day = (dates.astype("datetime64[D]") - dates.astype("datetime64[M]")).astype(int) + 1
        month = dates.astype("datetime64[M]").astype(int) % 12 + 1
        if (day <= 12).all() and (day != month).any():
            self._log.warnings.append(
                f"In column {found.column}, only the dates that could be read in either order "
                f"({rows_text(found.column.rows[converted])}) are not written with the "
                f"{_leading(order)} first. A spreadsheet may have swapped their day and month."
            )


def _read(column: Column) -> Readings:
    if (stamps := _timestamps(column.texts)) is not None:
        nothing = np.full(len(stamps), np.nan)
        return Readings(column, stamps, stamps, nothing, np.isnan(stamps), nothing)
    codes, texts = column.factorized
    parts = list(map(_dates.day_part, texts))
    rests = map(str.removeprefix, texts, parts)
    (day_codes, days), (clock_codes, clocks) = factorize(parts), factorize(rests)
    midnights = np.array([_day(text, column.from_1904) for text in days])[day_codes[codes]]
    clock, offsets = np.array([_dates.parse_clock(text) for text in clocks])[clock_codes[codes]].T
    seconds = midnights + clock[:, None]
    bad = np.isnan(seconds[:, :2]).all(axis=1)
    bad[bad] = [not is_missing(cell) for cell in column.cells[bad]]
    return Readings(column, seconds[:, 0], seconds[:, 1], seconds[:, 2], bad, offsets)


def _timestamps(texts: list[str]) -> np.ndarray | None:
    """A logger's times at speed, if all are like "2021-06-19 08:30:00"."""
    if not texts or not _TIMESTAMP.fullmatch(texts[0]):
        return None
    shapes = "\n".join([*texts, ""]).encode(errors="replace").translate(_dates.DIGITS_TO_ZERO)
    if shapes != shapes[: len(texts[0]) + 1] * len(texts):
        return None
    try:
        stamps = np.array(texts, dtype="datetime64[s]")
    except ValueError:
        return None
    return stamps.astype(float) if _YEARS[0] <= stamps.min() <= stamps.max() < _YEARS[1] else None


def _day(text: str, from_1904: bool) -> _dates.Day:
    if _dates.is_serial(text):
        return _dates.parse_serial(text, from_1904=from_1904)
    return _dates.parse_day(text)


def _proofs(columns: Sequence[Readings]) -> dict[bool, str]:
    """For each order, a cell that fits it alone."""
    return {
        order: found.column.at(indices[0])
        for found in columns
        for order in (True, False)
        if (indices := found.only(order)).size
    }


def _refuse_year_first(found: Readings, order: bool) -> None:
    """Ask about "21/06/19" where the dates lie much closer together with the year first."""
    dates = found.under(order)
    present = ~np.isnan(dates)
    if present.any() and 2 * np.ptp(found.yearfirst[present]) < np.ptp(dates[present]):
        index = int(present.argmax())
        raise InputError(
            f"{found.column.at(index)} is ambiguous: it could be {_dates.iso(dates[index])} or, "
            f"with the year first, {_dates.iso(found.yearfirst[index])}. Write years with four "
            f"digits or, if the year is last, give {_ORDER_OPTIONS}."
        )


def _leading(dayfirst: bool) -> str:
    return "day" if dayfirst else "month"
