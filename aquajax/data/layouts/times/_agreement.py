"""Two columns that could each be the time: whether they agree and, if not, why not."""

from __future__ import annotations

import numpy as np

from aquajax._errors import InputError
from aquajax.data._words import option, quoted
from aquajax.data.layouts._grouping import combined, least_in_own
from aquajax.data.layouts.times._times import Times


def crops_of(counted: Times, dates: Times, ponds: np.ndarray) -> np.ndarray:
    """A number for each row's crop: a count of days starts again after the record before it."""
    order = np.lexsort((dates.values, ponds))
    order = order[~np.isnan(dates.values + counted.values)[order]]
    day, date, pond = counted.days[order], dates.days[order], ponds[order]
    again = np.zeros(len(order), dtype=bool)
    again[1:] = (np.diff(pond) == 0) & (np.diff(day) < 0) & ((date - day)[1:] >= date[:-1])
    if counted.unit != "day" or counted.is_age or not again.any():
        return ponds
    # A last row whose day is merely too small is a slip.
    goes_on = np.r_[(np.diff(pond) == 0) & (np.diff(date - day) < counted.step), False]
    crop = np.zeros(len(ponds), dtype=int)
    crop[order] = np.cumsum(again & (goes_on | (day <= least_in_own(pond, day))))
    return combined(ponds, crop)


def counts_intervals(counted: Times, dates: Times, ponds: np.ndarray) -> bool:
    """Whether a count of days is the time since the pond's date before."""
    order = np.lexsort((dates.values, ponds))
    later = np.diff(ponds[order]) == 0
    fits = abs(np.diff(dates.days[order]) - counted.days[order][1:]) < 1
    return bool(later.sum() > 1 and fits[later].all())


def is_survey(ages: Times, dates: Times, ponds: np.ndarray) -> bool:
    """Whether fish of many ages were caught, as against one crop's age having a slip."""
    drift = drift_between(ages, dates, ponds)
    told = ~np.isnan(drift)
    hatchings = combined(ponds[told], np.round(drift[told] / ages.step)).max() + 1
    return ages.unit != "day" or hatchings - len(np.unique(ponds)) > max(1, 0.1 * told.sum())


def drift_between(a: Times, b: Times, ponds: np.ndarray) -> np.ndarray:
    """How far each row's difference between two times exceeds the least in its pond."""
    difference = a.days - b.days
    return difference - least_in_own(ponds, difference)


def disagreement(a: Times, b: Times, ponds: np.ndarray, *, same_origin: bool) -> int | None:
    """The index of a row where two times differ by more than their rounding, if there is one."""
    step = max(a.step, b.step)
    if same_origin:
        # Week 1 may start at day 0 or at day 1.
        wrong = np.abs(a.days - b.days) > (step if a.step != b.step else 1e-6 * step)
        return int(wrong.argmax()) if wrong.any() else None
    drift = drift_between(a, b, ponds)
    wrong = drift >= step
    if not wrong.any():
        return None
    pond = (ponds == ponds[wrong.argmax()]) & ~np.isnan(drift)
    return int(np.where(pond, np.abs(drift - np.median(drift[pond])), -1).argmax())


def filled_from_dates(counted: Times, dates: Times, ponds: np.ndarray) -> np.ndarray:
    """The counted times, with blanks worked out from the dates."""
    if counted.unit != "day":
        return counted.values
    estimate = dates.days + least_in_own(ponds, counted.days - dates.days)
    return np.where(np.isnan(counted.values) & ~counted.bad, estimate, counted.values)


def two_times(a: Times, b: Times, index: int) -> InputError:
    """The error for two columns that disagree at this index."""
    return InputError(
        f"Columns {a.column} and {b.column} could each be the time, and they disagree: see "
        f"{a.column.at(index)}, beside {quoted(b.column.texts[index])}. Correct the row, or "
        f"choose one with {option('time', 'COLUMN')}."
    )
