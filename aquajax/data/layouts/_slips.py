"""Naming, by row, the records that look like slips. None is changed or dropped."""

from __future__ import annotations

import numpy as np

from aquajax.data._course import starts_occasion
from aquajax.data._options import Log
from aquajax.data._records import Records
from aquajax.data._words import listed, option, quoted, rows_text
from aquajax.data.layouts._grouping import combined, least_within, mean_within, share_varying
from aquajax.data.layouts.columns._plan import Plan
from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._headings import Role, parse_heading

# Ratios to a neighbour. Fish can grow several-fold between weighings, which hides part of a slip
# of a thousand, so these are well below it.
_SPIKE = 30.0
_STEP = 400.0
_FALL = 50.0
_STRAY_POND = 200.0
_SETBACK = 4.0
# The heaviest weight, and the daily gain in its cube root, below both of which a weight with no
# unit could be in kilograms. In grams, farmed animals gain 0.005 to 0.1.
_LIKE_KILOGRAMS = ((12.0, 0.015), (30.0, 0.002))
# Weight over length cubed is about 1e-5 in grams and millimetres, and 1e-2 in centimetres.
_THINNEST = 3e-7
_ENOUGH_FISH = 20
_SENTINELS = (-999.0, -9999.0, -99999.0)


def screen(records: Records, log: Log) -> None:
    """Log repeated, impossible and outlying records."""
    _repeats(records, log)
    for name, values in records.values.items():
        is_size = bool(records.kinds[name])
        log.warnings += _impossible(records, name, is_size)
        if is_size or not (values < 0).any():
            slips = _outliers(records, name, is_size) or _setbacks(records, name, is_size)
            log.warnings += slips + _stray_ponds(records, name, is_size)


def time_in_doubt(records: Records, plan: Plan, is_doubted: bool) -> list[str]:
    """Time that stands still, or several means at one time, shows a wrong guess at a column."""
    occasion = combined(records.pond, records.time)
    values = next(iter(records.values.values()))
    if plan.layout == "fish" or not plan.times or is_doubted:
        return []
    remedy = (
        f"Check {option('time', 'COLUMN')}, and what names the pond, {option('group', 'COLUMN')}."
    )
    if len(records) > len(records.ponds) and not share_varying(records.pond, records.time):
        return [f"The time in column {plan.times[0]} does not advance within any pond. {remedy}"]
    is_size = plan.period is None and next(iter(records.kinds.values()))
    if is_size and (doubt := _out_of_step(records, values, occasion)):
        return [f"{doubt.format(time=plan.times[0], size=plan.values[0])} {remedy}"]
    is_mean = plan.values[0].heading.has(known.MEAN - {"individual", "ind", "per"} | {"abw", "mbw"})
    if is_mean and share_varying(occasion, values) > 0.3:
        return [
            f"Column {plan.values[0]} is a mean, yet a pond often has several at one time. They "
            f"were taken as samples of one pond. {remedy}"
        ]
    return []


def _out_of_step(records: Records, sizes: np.ndarray, occasion: np.ndarray) -> str:
    """How sizes fail to follow the time, with places for the two columns, or "" if they do."""
    pond, fish = records.pond, np.bincount(occasion)
    as_written = np.lexsort((records.rows, pond))
    later = np.diff(pond) == 0
    grows, advances = (np.diff(x[as_written])[later] > 0 for x in (sizes, records.time))
    starts_alone = (fish[occasion[np.r_[True, ~later]]] == 1).all()
    lags = len(grows) > 2 and advances.mean() < (0.8 if fish.max() > 1 else 0.6)
    if lags and grows.all() and starts_alone:
        return (
            "Column {size} grows from row to row but column {time} does not, as if that were the "
            "length of each period."
        )
    if records.time_name == "age":
        return ""
    told = ~np.isnan(sizes)
    is_survey = len(records.ponds) == 1 and "length" in records.kinds.values()
    if not (is_survey or fish.mean() >= 2) or told.sum() < _ENOUGH_FISH:
        return ""
    pond = combined(pond[told])
    time, size = (x - mean_within(pond, x)[pond] for x in (records.time[told], sizes[told]))
    if time @ size < (0.3 if is_survey else 0.1) * np.sqrt((time @ time) * (size @ size)):
        return (
            "Column {size} does not grow with column {time}, as if that were the date of capture "
            "and not the age."
        )
    return ""


def unit_in_doubt(records: Records, name: str) -> list[str]:
    """Weights with no unit that are too small, for their growth or their length, to be grams."""
    weights = records.values[name]
    if not (told := weights > 0).any():
        return []
    heaviest, why = np.quantile(weights[told], 0.98), ""
    pond, size = records.pond[told], np.cbrt(weights[told])
    days = records.time[told] * (_units.DAYS_PER_YEAR if records.time_unit == "year" else 1)
    span, gain = (-least_within(pond, -x) - least_within(pond, x) for x in (days, size))
    rate = np.median(gain[span > 0] / span[span > 0]) if (span > 0).any() else np.inf
    if records.time_unit not in ("day", "year"):
        rate = _LIKE_KILOGRAMS[0][1] / 2 if records.time_name == "age" else np.inf
    if any(heaviest < most and rate < slowest for most, slowest in _LIKE_KILOGRAMS):
        why = "and grows slowly for so small an animal"
    for other, lengths in records.extras.items():
        if parse_heading(other).role is Role.LENGTH and (both := told & (lengths > 0)).any():
            millimetres = _units.ratio(records.units[other], "mm")
            condition = np.median(weights[both] / (lengths[both] * (millimetres or 1)) ** 3)
            if condition < _THINNEST:
                why = f"and is too light for the lengths in {quoted(other)}"
            elif millimetres:
                why = ""
    if not why:
        return []
    return [
        f"{quoted(name)} has no unit, and was taken as grams. It reaches only {heaviest:.3g} "
        f"{why}, so it may be in kilograms or pounds. Give {option('unit', 'kg')}, or --unit g."
    ]


def _repeats(records: Records, log: Log) -> None:
    """Records are sorted, so repeats are neighbours. Fish of one sample may weigh the same."""
    same_time = (np.diff(records.pond) == 0) & (np.diff(records.time) == 0)
    same_time &= np.diff(records.rows) != 0
    identical = same_time.copy()
    for column in (*records.values.values(), *records.extras.values()):
        identical &= (column[1:] == column[:-1]) | (np.isnan(column[1:]) & np.isnan(column[:-1]))
    occasion = np.cumsum(~same_time)
    differing = same_time & ~identical
    sampled = np.count_nonzero(np.bincount(occasion[differing]))
    is_by_fish = sampled > 0.3 * (1 + np.count_nonzero(~same_time))
    is_by_fish |= records.time_name == "age" and records.time_unit != "day"
    if identical.any():
        earlier, later = np.sort(
            [records.rows[:-1][identical], records.rows[1:][identical]], axis=0
        )
        repeats = f"Repeated records: {rows_text(later)}, the same as {rows_text(earlier)}."
        if is_by_fish:
            log.notes.append(f"{repeats} They were kept, as different fish of one sample.")
        else:
            log.warnings.append(f"{repeats} All were kept; delete any that was entered twice.")
    if differing.any() and not is_by_fish:
        rows = np.r_[records.rows[:-1][differing], records.rows[1:][differing]]
        log.warnings.append(
            f"There are different values for the same pond and time in {rows_text(rows)}. All "
            "were kept; check their pond and time."
        )


def _impossible(records: Records, name: str, is_size: bool) -> list[str]:
    values = records.values[name]
    bad = values <= 0 if is_size else np.isin(values, _SENTINELS)
    if not bad.any():
        return []
    what = "zero or negative" if is_size else f"{values[bad][0]:g}"
    return [
        f"{quoted(name)} is {what} in {rows_text(records.rows[bad])}, which lognormal errors "
        f"cannot describe. If that means no value, give {option('missing', f'{values[bad][0]:g}')}."
    ]


def _outliers(records: Records, name: str, is_size: bool) -> list[str]:
    """Spikes above or below both neighbours, and steps such as a change of unit makes."""
    index = np.flatnonzero(records.values[name] > 0)
    if len(index) < 2:
        return []
    step = np.diff(np.log(records.values[name][index]))
    together = np.diff(records.pond[index]) == 0
    step[~together] = np.nan
    rise, fall = np.r_[np.nan, step], -np.r_[step, np.nan]
    odd = (rise * fall > 0) & (np.fmin(abs(rise), abs(fall)) > np.log(_SPIKE))
    odd &= abs(rise + fall) > 2 * np.log(_STEP / 2)
    jump = (abs(step) > np.log(_STEP)) | (is_size & (step < -np.log(_FALL)))
    jump &= ~odd[1:] & ~odd[:-1]
    starts_pond, ends_pond = np.isnan(rise[:-1]), np.isnan(fall[1:])
    odd[:-1] |= jump & starts_pond
    odd[1:] |= jump & (ends_pond | ~starts_pond)
    if not odd.any():
        return []
    first = index[odd][0]
    return [
        f"{quoted(name)} is some hundred or thousand times larger or smaller than its neighbours "
        f"in {rows_text(records.rows[index[odd]])} (for instance {records.values[name][first]:g} "
        f"in row {records.rows[first]}). It was kept; check its unit and decimal mark."
    ]


def _setbacks(records: Records, name: str, is_size: bool) -> list[str]:
    """Fish that shrink several-fold between weighings. Many such falls are only scatter."""
    index = np.flatnonzero(records.values[name] > 0)
    if not is_size or len(index) < 2:
        return []
    pond = records.pond[index]
    is_first = starts_occasion(pond, records.time[index])
    starts = np.flatnonzero(is_first)
    means = mean_within(np.cumsum(is_first) - 1, np.log(records.values[name][index]))
    falls = starts[1:][(np.diff(means) < -np.log(_SETBACK)) & (np.diff(pond[starts]) == 0)]
    if not 0 < len(falls) <= 2 * len(records.ponds):
        return []
    return [
        f"{quoted(name)} falls to under a quarter of the weighing before in "
        f"{rows_text(records.rows[index[falls]])}. It was kept; check both values and their times. "
        f"If a second crop starts there, give {option('restocked')}. Weeks or months must not "
        "restart at new year."
    ]


def _stray_ponds(records: Records, name: str, is_size: bool) -> list[str]:
    """Ponds whose every value is far from the others', as if written in another unit."""
    if not is_size or len(records.ponds) < 2:
        return []
    told = records.values[name] > 0
    sizes = mean_within(records.pond[told], np.log(records.values[name][told]), len(records.ponds))
    if np.isnan(sizes).all():
        return []
    usual = np.nanquantile(sizes, 0.5, method="higher")
    stray = np.flatnonzero(abs(sizes - usual) > np.log(_STRAY_POND))
    if not stray.size:
        return []
    return [
        f"{quoted(name)} in pond {listed(records.ponds[i] for i in stray)} "
        f"({rows_text(records.rows[np.isin(records.pond, stray)])}) is hundreds of times larger or "
        "smaller than in the others. It was kept; check its unit."
    ]
