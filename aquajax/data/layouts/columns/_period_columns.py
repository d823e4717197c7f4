"""Recognising a table whose rows are periods, with a weight at the start and one at the end."""

from __future__ import annotations

from collections.abc import Sequence

from aquajax._errors import InputError
from aquajax.data._options import Options
from aquajax.data._words import option
from aquajax.data.layouts.columns import _wide
from aquajax.data.layouts.columns._plan import Period, Plan
from aquajax.data.layouts.columns._time_columns import names_stocking
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._column import Column, headings, only
from aquajax.data.values._headings import Heading, Role, without

_ENDS = known.START | known.END
_OF_TRIAL = known.DURATION | known.word_set("trial experiment experimental feeding culture")
_TOTALS = (Role.TOTAL, Role.BIOMASS)


def plan_periods(plan: Plan, options: Options) -> bool:
    """If each row is a period, give its columns their parts, and say so."""
    asked = options.layout == "periods"
    if options.layout is not None and not asked:
        return False
    pairs = _pairs([c for c in plan.others if c.holds == "number"])
    sizes = _sizes(plan, pairs, asked)
    if sizes is None:
        if asked:
            raise InputError(
                f"Found no weights at the start and the end among {headings(plan.others)}. Name "
                f"those two columns, in that order, with {option('value')}."
            )
        return False
    start, end, length = _times(plan)
    if not (start or end or length):
        raise InputError(
            f"Columns {headings(sizes)} are two weighings, but no column says how far apart. Add "
            f"one headed 'Days', or name it with {option('time', 'COLUMN')}."
        )
    plan.layout, plan.values = "periods", plan.take(sizes)
    plan.period = Period(start, end, length, {b: a for b, a in pairs.items() if b not in sizes})
    plan.times = plan.take([end, start, length])[:1]
    if _bare(sizes[1]).role in _TOTALS:
        plan.count = next(iter(_of_role(pairs, Role.COUNT)), None)
    return True


def _bare(column: Column) -> Heading:
    return without(column.heading, _ENDS)


def _at(column: Column, side: frozenset[str]) -> bool:
    return column.heading.has(side) and not column.heading.has(_ENDS - side)


def _pairs(columns: Sequence[Column]) -> dict[Column, Column]:
    """The column for the start of each that is for the end, as their headings match."""

    def subject(column: Column) -> tuple[Role, frozenset[str]]:
        bare = _bare(column)
        return bare.role, frozenset(() if bare.sure or bare.role is Role.COUNT else bare.words)

    starts = {subject(c): c for c in reversed(columns) if _at(c, known.START)}
    return {c: starts[subject(c)] for c in columns if _at(c, known.END) and subject(c) in starts}


def _of_role(pairs: dict[Column, Column], *roles: Role) -> list[Column]:
    found = [c for c in pairs if _bare(c).role in roles]
    found = [c for c in found if _bare(c).sure or Role.COUNT in roles]
    return [c for c in found if not c.heading.has({"harvest", "harvested"})] or found


def _sizes(plan: Plan, pairs: dict[Column, Column], asked: bool) -> list[Column] | None:
    """The sizes at the start and the end, unless the table has a plain weight or weighings."""
    if plan.values:
        matched = list(_pairs(plan.values).items())
        if len(plan.values) == 2 and (asked or matched):
            return list(matched[0][::-1]) if matched else plan.values
        return None
    plain = any(c.heading.sure for c in plan.headed(Role.WEIGHT, Role.TOTAL))
    weighings = _wide.weighing_columns(plan.others)
    numbered = any(any(map(str.isdigit, c.name)) for c in weighings)
    if not asked and (plain or numbered and _wide.spell_out_times(weighings)):
        return None
    totals = _of_role(pairs, *_TOTALS) if _of_role(pairs, Role.COUNT) else []
    ends = _of_role(pairs, Role.WEIGHT) or totals or _of_role(pairs, Role.LENGTH)
    return [pairs[only(ends, "the weight at the end", "value")], ends[0]] if ends else None


def _times(plan: Plan) -> tuple[Column | None, Column | None, Column | None]:
    """The columns for a period's start, end and length, where it has them."""

    def is_time(column: Column) -> bool:
        bare = without(column.heading, _ENDS | _OF_TRIAL)
        timed = bare.role in (Role.TIME, Role.DATE) and bare.sure or column.holds == "period"
        if column.holds == "date":
            return timed or set(bare.words) <= known.FILLER | {"on"}
        is_bare = not bare.words and column.heading.has({"from", "to", "duration"})
        return column.holds in ("number", "period") and (timed or is_bare)

    def is_length(column: Column) -> bool:
        return column.holds == "number" and column.heading.has({"days", "weeks", "duration"})

    found = [c for c in plan.others if is_time(c) and not c.heading.has(known.TYPED)]
    found.sort(key=lambda c: (c.holds != "date", names_stocking(c), c.heading.has({"harvest"})))
    starts = [c for c in (*plan.times, *found) if _at(c, known.START)]
    ends = [c for c in (*plan.times, *found) if _at(c, known.END)]
    plain = [c for c in (*plan.times, *found) if not c.heading.has(_ENDS)]
    if plan.times and plan.times[0] in plain:
        starts, ends, plain = [], [], plan.times
    length = next((c for c in plain if is_length(c) and not c.heading.has(known.AGE)), None)
    end = next((c for c in ends + plain if c is not length), None)
    if end is None and length is None and plan.times:
        end = plan.times[0]
    # Beside a plain date, the date of stocking is the crop's start and not each period's.
    starts = [c for c in starts if end is None or c.holds == end.holds and c is not end]
    starts = [c for c in starts if end not in plain or not names_stocking(c)]
    return next(iter(starts), None), end, length
