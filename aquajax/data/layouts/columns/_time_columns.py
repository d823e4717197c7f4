"""Which columns tell the time: sampled and not typed, the age and not the year of capture."""

from __future__ import annotations

import dataclasses
import enum
import re
from collections.abc import Sequence

import numpy as np

from aquajax._errors import InputError
from aquajax.data._options import Log
from aquajax.data._words import option
from aquajax.data.layouts._grouping import combined, distinct_within, share_varying
from aquajax.data.layouts.columns._plan import Plan
from aquajax.data.layouts.ponds._identity import side_by_side
from aquajax.data.layouts.times._times import age_class, holds_dates
from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._column import Column, headings, only
from aquajax.data.values._headings import Role

_MEASURING = known.SAMPLE | known.word_set("""sampling weighing measurement observed observation
    capture captured caught muestreo""")
_PLAIN = known.DATE | known.FILLER | known.ELAPSED | _MEASURING | {"on", "and", *_units.DAYS}
_NEVER = (known.DERIVED | known.word_set("next due planned expiry born hatch")) - known.END
_CALENDAR = known.word_set("year yr month week day doy año mes día")
_AGE_WORD = re.compile(r"age(?!n)\w*|(?:obs|mean|model|len|sc|ot|calc)age")
_STRUCTURES = known.word_set("otolith otoliths scale scales spine spines")
_NOT_THE_AGE = known.DERIVED | known.LENGTH | known.WEIGHT
_NOT_THE_AGE |= known.word_set("method structure code quality confidence maturity ager agers")
_CHOSEN_AGE = known.AGE | known.FILLER | {"final", "consensus", "agreed", *_units.DAYS}


class _Dated(enum.IntEnum):
    """What a column of dates says that it dates, from the likeliest time of a weighing."""

    MEASURED = 0
    PLAIN = 1
    UNKNOWN = 2
    CREATED_OR_ENDED = 3
    EDITED = 4


def time_columns(plan: Plan, log: Log) -> list[Column]:
    """The columns that could be the time, by their headings and by whether they advance."""
    found = plan.headed(Role.TIME, Role.DATE, holds=("number", "date", "period"))
    found += [c for c in plan.headed(Role.TIME, holds=("text",)) if _holds_age_classes(c)]
    found = [c for c in found if c.heading.sure or c.role is Role.TIME or holds_dates(c)]
    dates = [c for c in plan.others if c.holds == "date" or c in found and c.role is Role.DATE]
    counted = [c for c in found if c.heading.sure and c not in dates]
    counted = _counted(plan, counted + _worded_ages(plan, counted, dates))
    if wants_start(plan):
        dates = [c for c in dates if c.heading.has(known.START)] or dates
    else:
        dates = [c for c in dates if not c.heading.has(_NEVER | {"last"})]
    counted, dates = _advancing(plan, counted, dates)
    best = min(map(_rank, dates), default=_Dated.PLAIN)
    chosen = [c for c in dates if _rank(c) == best and (not counted or best <= _Dated.PLAIN)]
    if unused := [c for c in dates if c not in chosen and (chosen or counted)]:
        log.notes.append(f"Other dates, not taken for the time: {headings(unused)}.")
        is_plain = not any(c.heading.has(known.START | known.END) for c in plan.values)
        if not counted and best >= _Dated.CREATED_OR_ENDED and len(chosen) == 1 and is_plain:
            log.warnings.append(
                f"No column is headed as the date of sampling, and column {chosen[0]} was taken "
                f"for it. If it is {headings(unused)}, give {option('time', 'COLUMN')}."
            )
    periods = [c for c in plan.headed(Role.NONE, Role.SERIAL) if _holds_periods(c)]
    lettered = [c for c in found if c.role is Role.TIME]
    lettered = [c for c in lettered if c.heading.words != ("x",)] or lettered
    lettered = [c for c in lettered if c.heading.text == "t"] or lettered
    return sorted(counted + chosen, key=lambda column: column.place) or periods or lettered[:1]


def wants_start(plan: Plan) -> bool:
    """Whether the value that the user named is that at the start of a period."""
    return bool(plan.values) and all(c.heading.has(known.START) for c in plan.values)


def stocking_column(columns: Sequence[Column]) -> Column | None:
    """The column that gives the date of stocking, if one is headed so."""
    found = [c for c in columns if c.role is Role.STOCKING]
    found = [c for c in found if holds_dates(c, serials=c.heading.sure)]
    spelled = [c for c in found if names_stocking(c)] or found
    return only(spelled, "the date of stocking", "stocked") if found else None


def names_stocking(column: Column) -> bool:
    """Whether a heading is about the crop's start. A bare "Start date" may be a period's."""
    return column.heading.has(known.STOCKING - {"start", "started"} | known.CROP)


def starts_each_row(plan: Plan, column: Column) -> bool:
    """Whether a "start date" is new for every time in a pond, and so is not its stocking."""
    if names_stocking(column) or not plan.times:
        return False
    ponds = ponds_of(plan, column)
    starts, times = (distinct_within(ponds, c.codes) for c in (column, plan.times[0]))
    return bool((starts > 1).any() and (starts >= times).all())


def ponds_of(plan: Plan, column: Column) -> np.ndarray:
    """A number for each row's pond, as far as it is known before the rows are read."""
    labels = [c.codes for c in (*plan.groups, plan.treatment) if c is not None]
    return combined(np.zeros(len(column.cells)), *labels)


def _rank(column: Column) -> _Dated:
    words = set(column.heading.words)
    if words & known.TYPED:
        return _Dated.CREATED_OR_ENDED if words & {"created", "creation"} else _Dated.EDITED
    if words & known.END:
        return _Dated.CREATED_OR_ENDED
    if words & known.START:
        return _Dated.EDITED
    if not words or not words <= _PLAIN or words == {"timestamp"}:
        return _Dated.UNKNOWN
    return _Dated.MEASURED if words & _MEASURING else _Dated.PLAIN


def _worded_ages(plan: Plan, counted: list[Column], dates: list[Column]) -> list[Column]:
    """Columns such as "reader1_age" or "otolith", where fish caught together differ in them."""
    sizes = plan.values or plan.headed(Role.LENGTH, Role.WEIGHT)
    if not sizes or any(not set(c.heading.words) <= _CALENDAR | known.FILLER for c in counted):
        return []
    ages = []
    for column in filter(_may_be_age, plan.headed(Role.NONE, holds=("number",))):
        caught = combined(ponds_of(plan, column), *(c.codes for c in (*counted, *dates[:1])))
        if share_varying(caught, column.codes):
            words = (*column.heading.words, "age")
            as_age = dataclasses.replace(column.heading, words=words, role=Role.TIME, sure=True)
            ages += [dataclasses.replace(c, heading=as_age) for c in plan.take([column])]
    return ages


def _may_be_age(column: Column) -> bool:
    words = set(column.heading.words)
    rings = bool(words) and words <= _STRUCTURES and all(map(str.isdecimal, column.sample))
    return (rings or any(map(_AGE_WORD.fullmatch, words))) and not words & _NOT_THE_AGE


def _counted(plan: Plan, columns: list[Column]) -> list[Column]:
    """Beside an age, a year or a month and their day tell when the fish was caught."""
    ages = [c for c in columns if c.heading.has(known.AGE)]
    others = [c for c in columns if c not in ages]
    calendar = [c for c in others if set(c.heading.words) - known.FILLER <= _CALENDAR]
    if ages and any(_units.DAYS.get(c.heading.time_unit, 0) > 7 for c in calendar):
        others = [c for c in others if c not in calendar]
    year = next((c for c in others if c.heading.words == ("year",)), None)
    if year is not None and len(others) == 2 and not any(c.heading.has({"month"}) for c in others):
        # The same days in each year are those of one crop after another.
        (days,) = (c for c in others if c is not year)
        if side_by_side(ponds_of(plan, year), year.codes, days.codes):
            others = [days]
    return others + ([c for c in ages if set(c.heading.words) <= _CHOSEN_AGE] or ages)


def _advancing(
    plan: Plan, counted: list[Column], dates: list[Column]
) -> tuple[list[Column], list[Column]]:
    """Without the columns that stand still within every pond, if another moves."""
    columns = counted + dates
    if len(columns) < 2 or not dates and any(c.heading.words == ("year",) for c in counted):
        return counted, dates
    ponds = ponds_of(plan, columns[0])
    moves = [c for c in columns if share_varying(ponds[~c.absent], c.codes[~c.absent])]
    if not moves:
        return counted, dates
    still = [c for c in columns if c not in moves and (c in counted or _rank(c) <= _Dated.UNKNOWN)]
    if still and all(c.heading.has(known.TYPED) for c in moves):
        raise InputError(
            f"Column {still[0]} does not advance within any pond, while {headings(moves)} may only "
            f"say when the rows were typed. Choose the time with {option('time', 'COLUMN')}."
        )
    return [c for c in counted if c in moves], [c for c in dates if c in moves]


def _holds_periods(column: Column) -> bool:
    """Whether cells say "Week 2". "D2" could as well be a pond."""
    return column.holds == "period" and all(text[:2].isalpha() for text in column.sample)


def _holds_age_classes(column: Column) -> bool:
    classes = sum(age_class(text) is not None for text in column.sample)
    return column.heading.has(known.AGE) and 2 * classes > len(column.sample)
