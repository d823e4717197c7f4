"""From dates to days since each pond's own stocking."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from aquajax._errors import InputError, unknown
from aquajax.data._options import Date, Log
from aquajax.data._words import listed, option, quoted, rows_text
from aquajax.data.values._calendar import A_DATE, Calendar
from aquajax.data.values._cells import as_cell, as_text
from aquajax.data.values._column import Column
from aquajax.data.values._dates import SECONDS_PER_DAY, iso
from aquajax.data.values._headings import parse_heading

_LONG_GAP_DAYS = 150
_HOW_TO_GIVE = "--stocked DATE or --stocked POND=DATE (stocked= in Python)"


def zones_of(time: np.ndarray, offsets: np.ndarray | None, pond: np.ndarray) -> np.ndarray:
    """For each row, the time zone of its pond's first record, or NaN if none has one."""
    zones = np.full(pond.max() + 1, np.nan)
    if offsets is not None and (zoned := np.flatnonzero(~np.isnan(offsets))).size:
        latest_first = zoned[np.argsort(-time[zoned])]
        zones[pond[latest_first]] = offsets[latest_first]
    return zones[pond]


def local(dates: np.ndarray, offsets: np.ndarray | None, zones: np.ndarray) -> np.ndarray:
    """Dates by the clocks of their ponds, which one that names no time zone is by already."""
    if offsets is None:
        return dates
    return np.where(np.isnan(offsets), dates, dates + np.where(np.isnan(zones), offsets, zones))


def from_option(
    stocked: Date | Mapping[str, Date], ponds: Sequence[str], zones: np.ndarray, calendar: Calendar
) -> np.ndarray:
    """Each pond's date of stocking as the user gave it, NaN where they gave none."""
    if not isinstance(stocked, Mapping):
        return np.broadcast_to(_given_date(stocked, zones, calendar), len(ponds))
    dates, places = np.full(len(ponds), np.nan), {name: i for i, name in enumerate(ponds)}
    for name, date in stocked.items():
        if (place := places.get(str(name))) is None:
            raise unknown("pond", str(name), ponds[:50])
        dates[place] = _given_date(date, zones[[place]], calendar)[0]
    return dates


def from_column(
    column: Column, used: np.ndarray, zones: np.ndarray, calendar: Calendar
) -> np.ndarray:
    """Each row's date of stocking, by the clock of its pond."""
    dates, offsets = with_zones(column, used, calendar)
    return local(dates, offsets, zones)


def with_zones(column: Column, used: np.ndarray, calendar: Calendar) -> np.ndarray:
    """A column's dates, above their time zones. Only a stray few of the `used` may be unread."""
    dates, found = calendar.read(column), calendar.readings(column)
    if not column.strays(found.bad & used):
        column.refuse(found.bad & used, A_DATE)
    return np.array([dates, found.offsets])


def settle_origins(
    given: np.ndarray, first: np.ndarray, ponds: tuple[str, ...], log: Log
) -> np.ndarray:
    """Each pond's day 0: its stocking where that is `given`, or else its `first` record."""
    origins = np.where(np.isnan(given), first, given)
    assumed = np.flatnonzero(np.isnan(given))
    if len(set(origins)) == 1:
        why = f"the first record; if stocking was earlier, give {_HOW_TO_GIVE}"
        log.notes.append(f"Day 0 is {iso(origins[0])}, {why if assumed.size else 'the stocking'}.")
        return origins
    span = f"{iso(origins.min())} to {iso(origins.max())}"
    which = "stocking" if not assumed.size else "first record"
    which = "stocking or first record" if 0 < assumed.size < len(ponds) else which
    log.notes.append(f"Day 0 is each pond's own {which}, from {span}.")
    if assumed.size < len(ponds):
        late = assumed
    else:
        late = assumed[origins[assumed] >= origins.min() + SECONDS_PER_DAY]
    if late.size:
        log.warnings.append(
            "Ponds start on different dates, and the first record of "
            f"{listed(ponds[i] for i in late)} was taken as the stocking. If stocking was "
            f"earlier, give {_HOW_TO_GIVE}, or a table of {option('crops', 'FILE')}."
        )
    return origins


def screen_days(days: np.ndarray, dates: np.ndarray, rows: np.ndarray, log: Log) -> None:
    """Warn of records from before stocking, and of a date far from the rest, as a wrong year is."""
    if (early := days < 0).any():
        log.warnings.append(
            f"The date is before the stocking in {rows_text(rows[early])}. Check both dates."
        )
    distinct = np.unique(dates)
    if len(distinct) < 4:
        return
    gaps = np.diff(distinct) / SECONDS_PER_DAY
    widest = int(gaps.argmax())
    before = dates <= distinct[widest]
    odd = before if 2 * before.sum() < len(dates) else ~before
    if gaps[widest] > max(_LONG_GAP_DAYS, 8 * np.median(gaps)) and len(set(dates[odd])) <= 2:
        log.warnings.append(
            f"The date in {rows_text(rows[odd])} is {gaps[widest]:.0f} days from the nearest of "
            "the others. Check its year and month."
        )


def _given_date(date: Date, zones: np.ndarray, calendar: Calendar) -> np.ndarray:
    text = as_text(as_cell(date))
    column = Column(parse_heading("stocked"), 0, np.array([text], dtype=object), np.zeros(1, int))
    try:
        seconds = from_column(column, np.ones(1, bool), zones, calendar)
    except InputError:
        seconds = np.full(1, np.nan)
    if np.isnan(seconds).any():
        raise InputError(
            f"Cannot tell the date of stocking from {quoted(text)}. Give {option('stocked')} "
            "the year, month and day, as in 2021-06-19."
        )
    return seconds
