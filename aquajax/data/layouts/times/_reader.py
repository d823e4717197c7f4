"""The time of each row: from numbers, dates or headings, checking columns against each other."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from aquajax._errors import InputError
from aquajax.data._options import Log, Options
from aquajax.data._words import option, quoted, rows_text
from aquajax.data.files._table import Table
from aquajax.data.layouts._grouping import least_in_own
from aquajax.data.layouts.columns._wide import heading_date
from aquajax.data.layouts.times import _agreement
from aquajax.data.layouts.times._times import Times, age_class, holds_dates
from aquajax.data.values import _dates, _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._calendar import A_DATE, Calendar
from aquajax.data.values._cells import parse_number
from aquajax.data.values._column import Column, headings
from aquajax.data.values._headings import Role, parse_heading, parse_weighing
from aquajax.data.values._numbers import Numbers

_START_WORDS = ("initial", "stocking", "stocked", "start")
_RECENT_SERIALS = (30_000, 60_000)
_CALENDAR_YEARS = (1500, 2200)


class TimeReader:
    """Reads the times of one table."""

    def __init__(self, numbers: Numbers, calendar: Calendar, options: Options, log: Log) -> None:
        self._numbers, self._calendar, self._options, self._log = numbers, calendar, options, log

    def from_columns(
        self, columns: Sequence[Column], clock: Column | None, ponds: np.ndarray
    ) -> Times:
        """The time from the columns that could hold it. If they disagree within `ponds`, ask."""
        columns = _without_date_parts(columns)
        dated = [column for column in columns if self._is_dated(column)]
        if clock is not None:
            joined = {column: _with_clock(column, clock) for column in dated}
            columns, dated = [joined.get(c, c) for c in columns], list(joined.values())
        if self._options.stocked is not None and dated:
            columns = dated
        counted = [self._elapsed(column) for column in columns if column not in dated]
        if not counted or clock is not None:
            return self._agreed([self._dated(column) for column in dated] + counted, ponds)
        best = self._agreed(counted, ponds)
        for column in dated:
            best = self._against_dates(best, column, ponds)
        return best

    def from_headings(self, columns: Sequence[Column], table: Table) -> Times:
        """The time of each column of weighings. The first heading may give their unit."""
        header_row = table.header_row
        dates = [heading_date(column.heading) for column in columns]
        cells = np.array(dates if all(dates) else [c.heading.text for c in columns], dtype=object)
        row = Column(parse_heading("headings"), 0, cells, np.full(len(cells), header_row))
        if all(dates):
            return dataclasses.replace(self._dated(row), note="the dates in the headings")
        found = [weighing for column in columns if (weighing := parse_weighing(column.heading))]
        written = [w.unit for w in found if w.unit not in ("", "initial")]
        hint = table.columns[0].heading
        hinted = hint.time_unit if hint.role is Role.TIME else ""
        source = self._unit_given(next(iter(written), ""), row) or hinted
        if not source and any(c.name[:1].lower() in "tw" and len(c.name) < 5 for c in columns):
            raise InputError(
                f"The headings {headings(columns)} in row {header_row} could count days, weeks or "
                f"weighings. Give {option('time_unit', 'UNIT')}."
            )
        unit = _units.standard_time(source)
        scales = [_units.ratio(w.unit if w.unit in written else source, unit) for w in found]
        values = np.array([w.number for w in found]) * np.array(scales, dtype=float)
        note = "the headings" + _conversion(source, unit)
        return Times(row, values, np.zeros(len(values), dtype=bool), unit, note=note)

    def _is_dated(self, column: Column) -> bool:
        if column.holds != "number" or column.role is Role.DATE:
            return holds_dates(column) or column.holds == "text" and column.role is Role.DATE
        # Spreadsheets show dates as numbers like 44366 under any heading.
        unit = self._options.time_unit or column.heading.time_unit
        days = [min(n.readings.values()) for n in map(parse_number, column.sample) if n]
        recent = _RECENT_SERIALS[0] < min(days) and max(days) < _RECENT_SERIALS[1]
        return recent and not self._options.time_unit and _units.standard_time(unit) in ("day", "")

    def _dated(self, column: Column) -> Times:
        values, found = self._calendar.read(column), self._calendar.readings(column)
        spelling = "numbers that stand for dates" if column.holds == "number" else "dates"
        note = f"column {column}, {spelling}"
        return Times(column, values, found.bad, dated=True, note=note, offsets=found.offsets)

    def _elapsed(self, column: Column) -> Times:
        source = self._unit_given(column.heading.time_unit, column)
        parsed = self._numbers.read(column, source, flag="time_unit")
        source, values, bad = parsed.unit, parsed.values, parsed.bad | (parsed.sides != 0)
        values[bad] = np.nan
        for index in np.flatnonzero(bad):
            text = column.texts[index]
            age = age_class(text) if column.heading.has(known.AGE) else None
            if age is not None or text.casefold() in _START_WORDS:
                values[index], bad[index] = age or 0, False
        if not source and column.role is Role.DATE and _are_years(values):
            source = "year"
        if self._options.time_unit is None:
            _refuse_coded_dates(column, values, source)
        unit = _units.standard_time(source)
        scale, step = _units.ratio(source, unit) or 1.0, _units.ratio(source, "day") or 1.0
        note = f"column {column}{_conversion(source, unit)}"
        return Times(column, values * scale, bad, unit, step=step, note=note)

    def _unit_given(self, written: str, column: Column) -> str:
        given = self._options.time_unit
        if given is None:
            return written
        if _units.ratio(given, "day") is None:
            raise InputError(
                f"Unknown unit of time {quoted(given)}. Give {option('time_unit')} second, "
                "minute, hour, day, week, month or year."
            )
        if _units.ratio(written, given) not in (None, 1.0):
            raise InputError(
                f"Column {column} is in {quoted(written)}, not {quoted(given)}. Leave out "
                f"{option('time_unit')}, which is for times that have no unit."
            )
        return given

    def _agreed(self, candidates: list[Times], ponds: np.ndarray) -> Times:
        """The finest of several times, if they all tell the same."""
        best, *others = sorted(candidates, key=lambda times: (times.step, not times.unit))
        for other in others:
            same_origin = other.dated == best.dated
            wrong = _agreement.disagreement(best, other, ponds, same_origin=same_origin)
            if wrong is not None:
                raise _agreement.two_times(best, other, wrong)
        agreeing = "".join(f" (column {other.column} agrees)" for other in others)
        return dataclasses.replace(best, note=best.note + agreeing)

    def _against_dates(self, counted: Times, column: Column, ponds: np.ndarray) -> Times:
        """Counted time keeps its own origin, so it is preferred unless the dates are finer."""
        if counted.dated:
            return self._agreed([counted, self._dated(column)], ponds)
        found = self._calendar.readings(column)
        if np.isnan(found.dayfirst).all() and np.isnan(found.monthfirst).all():
            return counted
        orders = [True, False] if self._calendar.dayfirst is None else [self._calendar.dayfirst]
        orders.sort(key=lambda order: -found.only(order).size)
        readings = [Times(column, found.under(order), found.bad, dated=True) for order in orders]
        crops = [_agreement.crops_of(counted, dates, ponds) for dates in readings]
        wrong = [
            _agreement.disagreement(counted, dates, crop, same_origin=False)
            for dates, crop in zip(readings, crops, strict=True)
        ]
        if None not in wrong:
            if counted.is_age and _agreement.is_survey(counted, readings[0], ponds):
                note = f"{counted.note} (column {column} is the date of capture)"
                return dataclasses.replace(counted, note=note)
            if any(_agreement.counts_intervals(counted, dates, ponds) for dates in readings):
                self._log.notes.append(f"Column {counted.column} counts from the row before.")
                return self._dated(column)
            raise _agreement.two_times(counted, readings[0], wrong[0] or 0)
        dates, ponds = readings[wrong.index(None)], crops[wrong.index(None)]
        drift = _agreement.drift_between(counted, dates, ponds)
        if counted.step > 1 and np.nanmax(drift, initial=0) > 0.5 and counted.name != "age":
            return self._dated(column)
        values = _agreement.filled_from_dates(counted, dates, ponds)
        if (filled := np.isnan(counted.values) & ~np.isnan(values)).any():
            self._log.notes.append(
                f"Column {counted.column} is blank in {rows_text(column.rows[filled])}, where the "
                "time was worked out from the date."
            )
        note = f"{counted.note} (column {column} agrees)"
        is_clear = wrong.count(None) == 1 or not found.unclear.size or found.only(orders[0]).size
        origins = None
        if counted.unit == "day" and is_clear:
            seconds = dates.values + np.nan_to_num(found.offsets) - values * _dates.SECONDS_PER_DAY
            origins = least_in_own(ponds, seconds)
        return dataclasses.replace(counted, values=values, note=note, origins=origins)


def _conversion(source: str, unit: str) -> str:
    if not unit:
        return f", which has no unit; to give it one, use {option('time_unit', 'UNIT')}"
    converted = _units.ratio(source, unit) != 1
    return f", converted from {quoted(source)} to days" if converted else f", unit {unit}"


def _are_years(values: np.ndarray) -> bool:
    return not ((values < _CALENDAR_YEARS[0]) | (values > _CALENDAR_YEARS[1])).any()


def _refuse_coded_dates(column: Column, values: np.ndarray, unit: str) -> None:
    """A date such as 15.03 or 150324, or a week such as 202348, is no count of time."""
    present = np.flatnonzero(~np.isnan(values))
    if not present.size:
        return
    counts_from_start = values[present].min() in (0, 1)
    unread_date = not unit and column.role is Role.DATE and not counts_from_start
    in_weeks_or_months = 7 <= (_units.ratio(unit, "day") or 0) <= 31
    if unread_date or in_weeks_or_months and _are_years(values // 100):
        raise InputError(
            f"Cannot read {column.at(present[0])} as {A_DATE}. Write the dates so or, if these "
            f"numbers count time, give {option('time_unit', 'UNIT')}."
        )


def _without_date_parts(columns: Sequence[Column]) -> list[Column]:
    """Join columns for the year, month and day into one, or drop them beside a full date."""
    parts = {c.heading.words: c for c in columns if c.holds in ("number", "text")}
    year, month, day = (parts.get((word,)) for word in ("year", "month", "day"))
    if any(column.holds == "date" or column.role is Role.DATE for column in columns):
        return [column for column in columns if column not in (year, month)]
    if year is None or month is None or not all(len(text) == 4 for text in year.sample):
        return list(columns)
    if day is not None and not all(t.isdecimal() and 0 < int(t[:4]) < 32 for t in day.sample):
        return [column for column in columns if column not in (year, month)]
    days = ["1"] * len(year.texts) if day is None else day.texts
    texts = [
        "-".join(parts) if all(parts) else ""
        for parts in zip(year.texts, month.texts, days, strict=True)
    ]
    used = [column for column in (year, month, day) if column is not None]
    heading = parse_heading(" + ".join(column.heading.text for column in used))
    joined = Column(heading, year.place, np.array(texts, dtype=object), year.rows)
    return [joined, *(column for column in columns if column not in used)]


def _with_clock(dates: Column, clock: Column) -> Column:
    """A column of dates with the times of day of another."""
    pairs = zip(dates.texts, clock.texts, dates.absent | clock.absent, strict=True)
    texts = [date if absent or ":" in date else f"{date} {time}" for date, time, absent in pairs]
    return dataclasses.replace(dates, cells=np.array(texts, dtype=object), typed=False)
