"""From a table's rows, long or wide, to one entry for each record."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np

from aquajax._errors import InputError
from aquajax.data._arrays import index_ponds
from aquajax.data._records import ONLY_POND
from aquajax.data._words import listed, option
from aquajax.data.layouts._inputs import read_extras
from aquajax.data.layouts._parsed_table import ParsedTable
from aquajax.data.layouts._periods import Spans, spans
from aquajax.data.layouts._quantities import Quantity, any_known
from aquajax.data.layouts.columns._plan import Period
from aquajax.data.layouts.columns._wide import pond_name
from aquajax.data.layouts.ponds._labels import joined
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._headings import Role

# Levels that hold for the whole of a period.
_THROUGHOUT = known.word_set("temp temperature oxygen salinity area volume")


@dataclasses.dataclass
class Entries:
    """Records in the making. Every array has an entry for each, as have the quantities.

    Attributes:
        source: The index of the table's row that it comes from.
        pond: Its index into `ponds`.
        time: Its time, in seconds since 1970 if the table has dates.
        stocked: The date of its stocking in seconds, or NaN.
        crop: How many times its pond had been stocked again.
        treatment: Its treatment, or "".
    """

    source: np.ndarray
    pond: np.ndarray
    ponds: tuple[str, ...]
    time: np.ndarray
    stocked: np.ndarray
    crop: np.ndarray
    treatment: np.ndarray | None
    values: dict[str, Quantity]
    extras: dict[str, Quantity]

    @property
    def weighed(self) -> np.ndarray:
        """Which entries have a value."""
        return any_known(quantity.values for quantity in self.values.values())

    def rename(self, pond: np.ndarray, names: Sequence[str]) -> None:
        """Give each entry the pond that it has in `names`. Names that are not used are dropped."""
        used, pond = np.unique(pond, return_inverse=True)
        place, self.ponds = index_ponds(np.array(names, dtype=object)[used])
        self.pond = place[pond]


def unfold(parsed: ParsedTable) -> Entries:
    """The entries. Each comes from a row of the table, and from its value column `part`."""
    plan, used = parsed.plan, parsed.live | parsed.unweighed
    cells = np.array([quantity.values for quantity in parsed.quantities])
    # What a pond's biomass is divided by is the number alive.
    alive = [plan.count] if plan.count and plan.values[0].role is Role.BIOMASS else []
    stated = parsed.table.stated_unit
    others = read_extras([*plan.others, *alive], parsed.numbers, used, parsed.log, stated)
    stocked, crop = parsed.stocked, np.zeros(len(used), dtype=int)
    if plan.period is not None:
        periods = spans(parsed, plan.period)
        bounds, stocked, crop = _by_row(periods, len(used))
        part, source = np.nonzero(~np.isnan(bounds))
        time = bounds[part, source]
    else:
        wanted = used[None] if not plan.is_wide else used & ~np.isnan(cells)
        if plan.layout == "ponds" and others:
            wanted = np.broadcast_to(used, cells.shape)
        elif plan.layout == "fish":
            wanted[0] |= parsed.unweighed
        part, source = np.nonzero(wanted)
        time = parsed.times.values[source if plan.times else part]
    if plan.is_wide:
        sides = np.array([quantity.sides for quantity in parsed.quantities])[part, source]
        filled = next(q for q in parsed.quantities if not np.isnan(q.values).all())
        name = parsed.quantities[0].name
        values = {name: dataclasses.replace(filled, values=cells[part, source], sides=sides)}
    else:
        values = by_name([quantity.at(source) for quantity in parsed.quantities])
    extras = [quantity.at(source) for quantity in others]
    if plan.period is not None:
        extras = _at_both_ends(extras, plan.period, part == 0)
    names = _pond_names(parsed, source, part)
    treatment = None if parsed.ponds.treatment is None else parsed.ponds.treatment[source]
    if plan.layout == "ponds" and all(c.heading.has(known.TREATMENT) for c in plan.values):
        treatment = names
    extra = by_name(extras, taken=(*values, parsed.times.name))
    pond, ponds = (
        (np.zeros(len(source), int), (ONLY_POND,)) if names is None else index_ponds(names)
    )
    return Entries(
        source, pond, ponds, time, stocked[source], crop[source], treatment, values, extra
    )


def by_name(quantities: Sequence[Quantity], taken: Sequence[str] = ()) -> dict[str, Quantity]:
    """Quantities by name. Names that would be the same are told apart by their columns' numbers."""
    uses = Counter([*taken, *(quantity.name for quantity in quantities)])
    return {q.name if uses[q.name] == 1 else f"{q.name} [{q.column.place}]": q for q in quantities}


def _by_row(periods: Spans, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The periods' two bounds, dates of stocking and crops, in the order of the table."""
    found = np.full((4, size), np.nan)
    found[:, periods.rows] = periods.start, periods.end, periods.stocked, periods.crop
    return found[:2], found[2], np.nan_to_num(found[3]).astype(int)


def _at_both_ends(extras: list[Quantity], period: Period, starts: np.ndarray) -> list[Quantity]:
    """What a row says belongs to its end, but for columns such as the fish at its start."""
    by_column = {quantity.column: quantity for quantity in extras}
    openings = {end: by_column.get(start) for end, start in period.opening.items()}
    moved = []
    for quantity in extras:
        opening, at_start = openings.get(quantity.column), np.full(len(starts), np.nan)
        if quantity.column.heading.has(known.START | _THROUGHOUT):
            at_start = quantity.values
        elif opening is not None and opening.unit == quantity.unit:
            at_start = opening.values
        values = np.where(starts, at_start, quantity.values)
        moved.append(dataclasses.replace(quantity, values=values))
    return moved


def _pond_names(parsed: ParsedTable, source: np.ndarray, part: np.ndarray) -> np.ndarray | None:
    parts = [] if parsed.ponds.names is None else [parsed.ponds.names[source]]
    if parsed.plan.layout == "ponds":
        names = [pond_name(column.heading) or column.name for column in parsed.plan.values]
        if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
            raise InputError(
                f"More than one column in row {parsed.table.header_row} is headed "
                f"{listed(repeated)}. Give each pond a name of its own, or choose columns by "
                f"number with {option('value')}."
            )
        parts.append(np.array(names, dtype=object)[part])
    return joined(parts) if parts else None
