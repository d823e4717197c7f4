"""Which columns hold what was measured, and which counts the fish that were weighed."""

from __future__ import annotations

import statistics

from aquajax._errors import InputError
from aquajax.data._options import Log, Options
from aquajax.data._words import option
from aquajax.data.layouts._quantities import batch_size
from aquajax.data.layouts.columns._plan import Plan
from aquajax.data.layouts.columns._wide import rough_number
from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._column import Column, headings, only
from aquajax.data.values._headings import Role

LARGEST_SAMPLE = 500


def choose_values(plan: Plan, options: Options, log: Log) -> None:
    """Settle the values of a long table, their count, and whether they are totals."""
    plan.values = plan.values or plan.take(_values(plan, log))
    value = plan.values[0]
    asked = options.layout == "totals"
    if asked:
        only(plan.values, "the total weight", "value")
    if len(plan.values) > 1:
        return
    # Biomass that the user names is wanted as it is, unless they name a count too.
    is_bulk = value.role is Role.TOTAL or (
        _is_bulk(value) and (plan.count is not None or not options.value)
    )
    if not options.count:
        plan.count = _count(plan, value, is_bulk or asked)
    if asked and plan.count is None and not batch_size(value):
        raise InputError(f"Found no count of fish. Name it with {option('count', 'COLUMN')}.")
    if plan.count is not None and (is_bulk or asked):
        plan.layout = "totals"


def _values(plan: Plan, log: Log) -> list[Column]:
    weights = plan.headed(Role.WEIGHT, Role.TOTAL, holds=("number", "text", "nothing"))
    filled = [c for c in weights if c.holds != "nothing"] or weights
    numeric = [c for c in plan.others if c.holds == "number" and c.role is not Role.SERIAL]
    numeric = [c for c in numeric if c.heading.text] or numeric
    length = _length([c for c in numeric if c.role is Role.LENGTH and c.heading.sure], plan)
    if length and _is_by_age(plan) and all(2 * _filled(c) < _filled(length[0]) for c in filled):
        filled = []
    if sure := [c for c in filled if c.heading.sure or batch_size(c)]:
        means = [c for c in sure if c.role is Role.WEIGHT]
        rivals = [c for c in filled if c not in sure and c.role is Role.WEIGHT]
        rivals = [c for c in rivals if c.holds == "number"]
        return [only((means or sure) + rivals, "the weight", "value")]
    if likely := [c for c in filled if c.holds == "number"]:
        log.warnings.append(
            f"Column {only(likely, 'the weight', 'value')} was taken to be the weight of one "
            f"fish. Confirm that, or choose another, with {option('value', 'COLUMN')}."
        )
        return likely
    if length:
        return [only(length, "the length", "value")]
    if by_count := [c for c in numeric if c.heading.counted_in]:
        return [only(by_count, "the size", "value")]
    bulk = [c for c in numeric if _is_bulk(c) and (c.heading.unit or len(numeric) == 2)]
    if len(bulk) == 1 and _counts(plan, bulk[0], True):
        return bulk
    if not numeric or all(c.role is Role.STOCKING for c in numeric):
        seen = sorted((*plan.groups, *plan.times, *plan.others), key=lambda column: column.place)
        raise InputError(
            f"Found no column of weights or other numbers among {headings(seen)}. "
            f"Name it with {option('value', 'COLUMN')}."
        )
    return numeric


def _length(lengths: list[Column], plan: Plan) -> list[Column]:
    """In a survey that has total, fork and standard lengths, the fullest, and then the total."""
    if not lengths or not _is_by_age(plan):
        return lengths
    fullest = [c for c in lengths if _filled(c) >= 0.9 * max(map(_filled, lengths))]
    return [c for c in fullest if c.heading.has({"tl", "total"})] or fullest


def _is_by_age(plan: Plan) -> bool:
    return any(column.heading.has(known.AGE) for column in plan.times)


def _filled(column: Column) -> int:
    return int((~column.absent).sum())


def _counts(plan: Plan, value: Column, is_bulk: bool) -> list[Column]:
    found = plan.headed(Role.COUNT, holds=("number",))
    if value.role is Role.BIOMASS:
        # The fish in a sample do not make up the pond's biomass.
        found = [c for c in found if not c.heading.has(known.SAMPLE)]
    sampled = [c for c in found if c.heading.has(known.SAMPLE) and c.heading.sure]
    sure = [c for c in found if c.heading.sure]
    return sampled or sure or [c for c in found if is_bulk and not _numbers_the_fish(c)]


def _count(plan: Plan, value: Column, is_bulk: bool) -> Column | None:
    is_size = value.role in (Role.WEIGHT, Role.LENGTH) or is_bulk
    found = _counts(plan, value, is_bulk) if is_size else []
    if not is_bulk:
        found = [c for c in found if not _numbers_the_fish(c) and not counts_the_pond(c)]
    return plan.take([only(found, "the number of fish weighed", "count")])[0] if found else None


def counts_the_pond(column: Column) -> bool:
    """Whether a "number of fish" is too large to be of those that were weighed."""
    is_of_fish = not column.heading.has(known.SAMPLE) and column.heading.words != ("n",)
    return is_of_fish and statistics.median(map(rough_number, column.sample)) >= LARGEST_SAMPLE


def _is_bulk(column: Column) -> bool:
    """Whether a column may be the weight of all the fish, though not in a unit such as kg/ha."""
    heading = column.heading
    is_mass = not heading.unit or _units.ratio(heading.unit, "g") is not None
    return is_mass and (column.role is Role.BIOMASS or heading.words == ("total",))


def _numbers_the_fish(column: Column) -> bool:
    """Whether a column runs 1, 2, 3, and so is no count."""
    numbers = {int(text) for text in set(column.texts) if text.isdecimal() and len(text) < 10}
    return len(numbers) > 2 and numbers == set(range(1, len(numbers) + 1))
