"""A pond that is stocked again is a new crop: telling so from its dates, days or weights."""

from __future__ import annotations

import numpy as np

from aquajax._errors import InputError
from aquajax.data._options import Log
from aquajax.data._records import ONLY_POND
from aquajax.data._words import counted, listed, option, quoted, rows_text
from aquajax.data.layouts._entries import Entries
from aquajax.data.layouts._grouping import (
    combined,
    last_above,
    least_in_own,
    mean_within,
    runs_within,
    share_varying,
)
from aquajax.data.layouts._parsed_table import ParsedTable
from aquajax.data.values._dates import SECONDS_PER_DAY, iso

# Logarithms of the ratio of a weighing to the one before.
_COLLAPSE = np.log(0.5)
_LIGHTER = np.log(0.7)
_ANOTHER_UNIT = np.log(1 / 20)
_FALLOW_DAYS = 60
_SAME_TIMES = 0.75
_MOST_CROPS_IN_TURN = 6
_ONE_CROP = "--one-crop (restocked=False in Python)"


def split_crops(entries: Entries, parsed: ParsedTable) -> None:
    """Give each crop of a pond that was stocked again a name of its own."""
    options, rows = parsed.options, parsed.table.rows[entries.source]
    if options.restocked is False:
        return
    crop, why = _by_stocking(entries, rows, parsed.times.dated), ""
    is_told = parsed.ponds.names_crops or options.stocked is not None
    is_told |= bool(np.isfinite(entries.stocked).any())
    weight = next((q.values for q in entries.values.values() if q.kind == "weight"), None)
    if entries.crop.any() and not crop.any():
        crop, why = entries.crop, "a period starts far lighter than the one before ended"
    elif weight is not None and not parsed.plan.period and (options.restocked or not is_told):
        if parsed.plan.groups and not (parsed.times.dated or parsed.ponds.is_doubted):
            crop, why = _by_days(entries, weight), "the time starts again, and so does the growth"
            if not options.restocked and _may_be_fish(entries, crop, rows, parsed.log):
                return
        if not crop.any() and (parsed.times.dated or options.restocked):
            days = entries.time / (SECONDS_PER_DAY if parsed.times.dated else 1)
            crop = _by_weight(entries.pond, days, weight, sure=bool(options.restocked))
            why = "the weight falls and stays low"
    if not crop.any():
        return
    again = np.unique(entries.pond[crop > 0])
    names = listed(entries.ponds[pond] for pond in again)
    series = combined(entries.pond, crop)
    if why and not options.restocked:
        order = np.lexsort((entries.time, ~entries.weighed, series))
        first = order[np.unique(series[order], return_index=True)[1]]
        parsed.log.warnings.append(
            f"A new crop was taken to start in {rows_text(rows[first[crop[first] > 0]])} "
            f"({names}), as {why}. If none did, check those rows or give {_ONE_CROP}."
        )
    else:
        parsed.log.notes.append(f"Crops: {counted(len(again), 'pond')} stocked again ({names}).")
    first, is_split = np.unique(series, return_index=True)[1], np.isin(entries.pond, again)
    entries.rename(
        series,
        [_name(entries.ponds[entries.pond[i]], crop[i] + 1 if is_split[i] else 0) for i in first],
    )


def _may_be_fish(entries: Entries, crop: np.ndarray, rows: np.ndarray, log: Log) -> bool:
    """Whether blocks of rows repeat the same times, as those for each fish of a sample would."""
    again = np.isin(entries.pond, entries.pond[crop > 0])
    if share_varying(combined(entries.pond, entries.time)[again], crop[again]) < _SAME_TIMES:
        return False
    (log.warnings if crop.max() == 1 else log.notes).append(
        f"The times start again in {rows_text(rows[crop > 0])}, which were taken as further fish "
        f"of the same samples. If they are further crops, give {option('restocked')}."
    )
    return True


def _name(pond: str, crop: int) -> str:
    if not crop:
        return pond
    return f"crop {crop}" if pond == ONLY_POND else f"{pond} / crop {crop}"


def _by_stocking(entries: Entries, rows: np.ndarray, dated: bool) -> np.ndarray:
    """Each entry's crop by its date of stocking. One with none goes with the entry before."""
    if np.isnan(entries.stocked).all():
        return np.zeros(len(rows), dtype=int)
    order = np.lexsort((entries.time if dated else rows, entries.pond))
    pond, stocked = entries.pond[order], entries.stocked[order]
    has_date = ~np.isnan(stocked) | (np.diff(pond, prepend=-1) != 0)
    stocked = stocked[last_above(has_date)]
    stocked = np.where(np.isnan(stocked), least_in_own(pond, stocked), stocked)
    day = np.floor(np.nan_to_num(stocked) / SECONDS_PER_DAY)
    back = np.flatnonzero((np.diff(pond) == 0) & (np.diff(day) < 0))
    if dated and back.size:
        at = back[0]
        raise InputError(
            f"Pond {quoted(entries.ponds[pond[at]])} was stocked on {iso(stocked[at])} in row "
            f"{rows[order[at]]}, but on {iso(stocked[at + 1])} in row {rows[order[at + 1]]}, which "
            f"is later. Correct one or, if two crops share the pond, give {option('group')} once "
            "for the pond and once for the date of stocking."
        )
    series = combined(pond, day)
    crop = np.empty(len(pond), dtype=int)
    crop[order] = series - least_in_own(pond, series)
    return crop


def _by_days(entries: Entries, weight: np.ndarray) -> np.ndarray:
    """Each entry's crop, where a pond's rows are a few blocks that each run from early to late."""
    order = np.lexsort((entries.source, entries.pond))
    pond, time = entries.pond[order], entries.time[order]
    starts = np.r_[True, (np.diff(pond) != 0) | (np.diff(time) < 0)]
    first, block = np.flatnonzero(starts), np.cumsum(starts) - 1
    last, owner = np.r_[first[1:], len(pond)] - 1, pond[first]
    times = np.bincount(block, starts | (np.diff(time, prepend=0) > 0))
    light = np.fmin.reduceat(weight[order], first)
    heavy = np.fmax.reduceat(weight[order], first)
    is_later = np.diff(owner, prepend=-1) == 0
    begins, ends = time[first], time[last]
    overlaps = (begins <= np.roll(begins + ends, 1) / 2) & (ends > np.roll(begins, 1))
    overlaps &= (begins == np.roll(begins, 1)) | (np.minimum(times, np.roll(times, 1)) > 3)
    is_crop = (np.roll(times, 1) > 2) & overlaps & (light < 0.5 * np.roll(heavy, 1))
    is_odd = (times < 2) | ~(heavy > light) | is_later & ~is_crop
    orderly = (np.bincount(owner, is_odd) == 0) & (np.bincount(owner) <= _MOST_CROPS_IN_TURN)
    crop = np.zeros(len(pond), dtype=int)
    # Rows in no order fall into such blocks by chance, but not in every pond.
    if orderly[np.bincount(owner) > 1].all():
        crop[order] = runs_within(owner, is_later)[block]
    return crop


def _by_weight(pond: np.ndarray, days: np.ndarray, weight: np.ndarray, sure: bool) -> np.ndarray:
    """Each entry's crop, where a new one starts as the day's mean weight collapses."""
    occasion = combined(pond, np.floor(days))
    weighed = weight > 0
    used, first, index = np.unique(occasion[weighed], return_index=True, return_inverse=True)
    if len(used) < 2:
        return np.zeros(len(pond), dtype=int)
    size = mean_within(index, np.log(weight[weighed]))
    owner, day = pond[weighed][first], days[weighed][first]

    def beside(values: np.ndarray, shift: int) -> np.ndarray:
        places = np.arange(len(owner))
        within = (np.roll(owner, shift) == owner) & (np.roll(places, shift) == places - shift)
        return np.where(within, np.roll(values, shift), np.nan)

    before, gap = beside(size, 1), day - beside(day, 1)
    fall = size - before
    usual = np.median(gap[gap > 0]) if (gap > 0).any() else np.inf
    fallow = (gap >= max(_FALLOW_DAYS, 3 * usual)) & ~np.isnan(beside(size, 2))
    # A slip is one weighing out of line. A change of unit falls far below the first stocking.
    lasts = (beside(size, -1) - before < _LIGHTER) & (size - beside(size, 2) < _LIGHTER)
    least = least_in_own(owner, np.where(np.isnan(before), size, np.nan))
    believable = lasts & (size - least > _ANOTHER_UNIT)
    again = (fall < _COLLAPSE) & (believable | sure) | (fall < _LIGHTER) & fallow
    starts = np.zeros(occasion.max() + 1, dtype=bool)
    starts[used[again]] = True
    return runs_within(pond[np.unique(occasion, return_index=True)[1]], starts)[occasion]
