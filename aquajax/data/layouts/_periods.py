"""From periods to weighings: when each starts and ends, and which starts repeat an end."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aquajax._errors import InputError
from aquajax.data._words import option, rows_text
from aquajax.data.layouts._grouping import combined, runs_within, share_varying
from aquajax.data.layouts._parsed_table import ParsedTable
from aquajax.data.layouts.columns._plan import Period
from aquajax.data.layouts.columns._time_columns import names_stocking
from aquajax.data.layouts.columns._wide import rough_number
from aquajax.data.values._column import Column
from aquajax.data.values._dates import SECONDS_PER_DAY
from aquajax.data.values._headings import Role

_SAME_WEIGHING = 0.02
_FOLLOWS_ON = 0.1
_RESTOCKED_BELOW = 0.5


class Spans(NamedTuple):
    """For each of the `rows`, in order: its times, NaN where a weighing is not to be used.

    `crop` counts the restockings of its pond, and `stocked` is NaN where it is not known.
    """

    rows: np.ndarray
    start: np.ndarray
    end: np.ndarray
    crop: np.ndarray
    stocked: np.ndarray


def spans(parsed: ParsedTable, period: Period) -> Spans:
    """The start and the end of each period that is used."""
    rows, times, log = np.flatnonzero(parsed.live), parsed.times, parsed.log
    in_turn = times.values if period.start or period.end else np.arange(len(parsed.live))
    rows = rows[np.lexsort((in_turn[rows], parsed.pond_codes[rows]))]
    pond, numbers = parsed.pond_codes[rows], parsed.table.rows[rows]
    opening, closing = (quantity.values[rows] for quantity in parsed.quantities)
    is_later = np.diff(pond, prepend=-1) == 0
    with np.errstate(divide="ignore", invalid="ignore"):
        step = np.where(is_later, opening / np.roll(closing, 1), np.nan)
    # Rows that do not follow on, as for each of several tagged fish, all start together.
    chained = 2 * np.sum(abs(step - 1) < _FOLLOWS_ON) >= np.sum(~np.isnan(step))
    is_named = parsed.ponds.names_crops or parsed.plan.stocking or parsed.options.restocked is False
    restocked = (step < _RESTOCKED_BELOW) & (chained and not is_named)
    start, end = _bounds(parsed, period, rows, is_later & ~restocked & chained)
    if (wrong := end < start).any():
        raise InputError(
            f"The period ends before it starts in {rows_text(numbers[wrong])}. Correct that, or "
            f"read one weight with {option('value')} and its time with {option('time')}."
        )
    gap = start - np.roll(end, 1)
    if period.start and not is_named:
        restocked = (step < _RESTOCKED_BELOW) & (gap >= 0)
    adjoins = (gap >= 0) & (gap <= (SECONDS_PER_DAY if times.dated else times.unit == "day"))
    repeats = adjoins & ~restocked & ~np.isnan(step)
    if (differs := repeats & (abs(step - 1) > _SAME_WEIGHING)).any():
        log.warnings.append(
            f"The weight at the start is not that at the end of the period before in "
            f"{rows_text(numbers[differs])}, as after grading. The one at the end was used."
        )
    same_start = (start == np.roll(start, 1)) & (opening == np.roll(opening, 1))
    repeats |= is_later & same_start & (end != np.roll(end, 1))
    if (untimed := np.isnan(start) & ~np.isnan(opening) | np.isnan(end) & ~np.isnan(closing)).any():
        log.warnings.append(
            f"Column {times.column} dates only one of the two weighings in "
            f"{rows_text(numbers[untimed])}, so the other was left out. To use both, give the "
            "periods a start and an end."
        )
    crop, stocked = runs_within(pond, restocked), parsed.stocked[rows]
    if times.dated and period.start and names_stocking(period.start):
        stocked = start
    elif times.dated and parsed.options.stocked is None:
        stocked = _by_age(parsed, rows, combined(pond, crop), end, stocked)
    return Spans(rows, np.where(repeats, np.nan, start), end, crop, stocked)


def _by_age(
    parsed: ParsedTable, rows: np.ndarray, crop: np.ndarray, end: np.ndarray, stocked: np.ndarray
) -> np.ndarray:
    """Day 0 by a column of days that keeps step with the periods' ends, if there is one.

    It stands in for the date of stocking, or shows that its day and month are the other way round.
    """
    column, calendar = parsed.plan.stocking, parsed.calendar
    for days in parsed.plan.headed(Role.TIME, holds=("number",)):
        origin = end - np.array([rough_number(days.texts[i]) for i in rows]) * SECONDS_PER_DAY
        if share_varying(crop, origin) or not share_varying(crop, end):
            continue
        if column is None:
            parsed.log.notes.append(f"Dates of stocking: worked out from column {days}.")
            return origin
        found = calendar.readings(column)
        fits = any((found.under(order)[rows] == origin).all() for order in (True, False))
        if fits and (origin != stocked).any():
            parsed.log.warnings.append(
                f"Column {column} has its day and month in the other order than the other dates, "
                f"as column {days} shows, and was read so."
            )
            return origin
    return stocked


def _bounds(
    parsed: ParsedTable, period: Period, rows: np.ndarray, follows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each period's start and end, from whichever of those and its length the table has."""
    times = parsed.times

    def read(column: Column) -> np.ndarray:
        found = parsed.read_time(column)
        found.refuse_bad(parsed.live)
        return found.values[rows] * (SECONDS_PER_DAY if times.dated and not found.dated else 1)

    def say(how: str) -> None:
        parsed.log.notes.append(f"Time: each row is a period, {how}.")

    given = times.values[rows]
    if period.start and period.end:
        say(f"from column {period.start} to {times.note}")
        return read(period.start), given
    if period.start and period.length:
        say(f"that starts at {times.note}, and lasts for column {period.length}")
        return given, given + read(period.length)
    if period.length and period.end:
        start = given - read(period.length)
        if not (follows & (start < np.roll(given, 1) - 1)).any():
            say(f"that ends at {times.note}, and lasts for column {period.length}")
            return start, given
    elif period.length and (follows & (given <= np.roll(given, 1))).any():
        say(f"whose length is {times.note}")
        total = np.cumsum(given)
        end = total - np.maximum.accumulate(np.where(follows, 0, total - given))
        return end - given, end
    elif period.length and follows.any():
        parsed.log.warnings.append(
            f"Column {period.length} was taken to be the day on which each period ends. If it is "
            "each period's length, add columns for the start and the end."
        )
    if times.dated and times.column.heading.words == ("month",):
        say(f"the month in {times.note}")
        months = given.astype("datetime64[s]").astype("datetime64[M]")
        bounds = np.array([months, months + np.timedelta64(1, "M")], "datetime64[s]").astype(float)
        return bounds[0], bounds[1]
    if period.start or not times.dated and (given == 0).any():
        say(f"that starts at {times.note}")
        return given, np.where(np.roll(follows, -1), np.roll(given, -1), np.nan)
    say(f"that ends at {times.note}")
    origin = parsed.stocked[rows] if times.dated else np.nan if times.is_age else 0.0
    return np.where(follows, np.roll(given, 1), origin), given
