"""Observed quantities from columns, with masses in grams."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from aquajax._errors import InputError
from aquajax.data._options import Log, Options
from aquajax.data._words import option, quoted, rows_text
from aquajax.data.files._table import Table
from aquajax.data.layouts.columns._plan import Plan
from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._cells import parse_number
from aquajax.data.values._column import Column, headings
from aquajax.data.values._headings import Role, mass_counted, parse_weighing, without
from aquajax.data.values._numbers import Numbers

_ANY_SIZE = known.FILLER | {"size", "value"}
_HEAVIEST_FISH_GRAMS = 1e5
_BATCH_IN_HEADING = re.compile(r"(\d{1,4}) ?(?:fish|pcs|pieces|shrimp|animals)\b", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A column's numbers in `unit`, converted from `written`. NaN is missing, or `bad`.

    `sides` are -1 where the truth is below the number, and +1 where it is above.
    """

    column: Column
    name: str
    values: np.ndarray
    bad: np.ndarray
    sides: np.ndarray
    unit: str
    written: str
    kind: str

    @property
    def wanted(self) -> str:
        """What its cells should be, for a message."""
        return "a weight" if self.kind == "weight" else "a finite number"

    def at(self, rows: np.ndarray) -> Quantity:
        """The quantity in these rows."""
        return dataclasses.replace(self, values=self.values[rows], sides=self.sides[rows])


def any_known(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Which rows have a number in any of these columns."""
    return np.any([~np.isnan(column) for column in columns], axis=0)


def read_values(
    table: Table, plan: Plan, live: np.ndarray, numbers: Numbers, options: Options, log: Log
) -> list[Quantity]:
    """Read the plan's value columns in the `live` rows, and say how."""
    columns = [_prepared(column, plan.units, live) for column in plan.values]
    in_headings = {c.heading.unit for c in columns if _units.is_mass(c.heading.unit)}
    stated = table.stated_unit
    shared = min(in_headings) if len(in_headings) == 1 else ""
    by_kind = {
        "weight": stated if _units.is_mass(stated) else shared,
        "length": stated if _units.is_length(stated) else "",
    }
    peers = columns if plan.is_wide else ()
    wide = _wide_name(plan, options.unit or stated) if plan.is_wide else None
    is_total = plan.layout == "totals" or plan.layout == "periods" and plan.count is not None
    quantities = []
    for column in columns:
        if column.heading.counted_in and len(columns) == 1:
            quantities.append(_from_count(column, column.heading.unit, numbers))
            continue
        name, kind = wide or (column.name, _kind(plan, column, options.unit))
        unit = column.heading.unit
        if plan.is_wide and kind == "weight" and _units.ratio(unit, "g") is None:
            unit = ""
        unit = _unit_given(unit, column, options.unit) or by_kind.get(kind, "")
        is_size = kind == "weight" and plan.is_wide or set(column.heading.words) == {"size"}
        if is_size and not is_total and mass_counted(unit or stated):
            quantities.append(_from_count(column, unit or stated, numbers))
            continue
        quantities.append(read_quantity(column, name, kind, unit, numbers, peers, is_total))
    _refuse_mixed_units(quantities if plan.is_wide else ())
    log.notes.append(_describe(plan, quantities))
    return quantities


def _prepared(column: Column, units: Column | None, live: np.ndarray) -> Column:
    """The column with only its live cells, each followed by its unit from a column of units."""
    cells = np.where(live, column.cells, "")
    if units is not None:
        for i in np.flatnonzero(live & ~column.absent & ~units.absent):
            number = cells[i] if isinstance(cells[i], str) else f"{cells[i]:.16e}"
            cells[i] = f"{number} {units.texts[i]}"
    return dataclasses.replace(column, cells=cells)


def read_count(column: Column, numbers: Numbers, live: np.ndarray, log: Log) -> np.ndarray:
    """How many fish were weighed for each row, NaN where that is not known."""
    parsed = numbers.read(column)
    column.refuse(parsed.bad & live, "a number of fish")
    odd = (parsed.values <= 0) | (parsed.values % 1 > 0)
    if (odd & live).any():
        log.warnings.append(
            f"Column {column} is not a whole number of fish, one or more, in "
            f"{rows_text(column.rows[odd & live])}, where it was taken as missing. If it is no "
            f"count of the fish weighed, give {option('count', 'none')}."
        )
    return np.where(odd, np.nan, parsed.values)


def batch_size(column: Column) -> int | None:
    """The number of fish in a heading such as "Weight of 10 fish"."""
    found = _BATCH_IN_HEADING.search(column.heading.text)
    is_total = column.heading.has(known.WEIGHT) and not column.heading.has(known.MEAN - {"per"})
    return int(found[1]) or None if found and is_total else None


def in_grams_of_batch(total: Quantity) -> Quantity:
    """A quantity in a unit such as "kg/100 fish", as the grams that the batch weighs."""
    grams = _units.ratio(re.split(r"/| per ", total.unit)[0], "g")
    return dataclasses.replace(total, values=total.values * grams, unit="g") if grams else total


def read_quantity(
    column: Column,
    name: str,
    kind: str,
    unit: str,
    numbers: Numbers,
    peers: Sequence[Column] = (),
    is_total: bool = False,
) -> Quantity:
    """Read one column whose bare numbers are in `unit`. `peers` hold the same quantity."""
    one_fish = kind == "weight" and not is_total
    largest = _HEAVIEST_FISH_GRAMS / (_units.ratio(unit, "g") or 1) if one_fish else math.inf
    parsed = numbers.read(column, unit, peers=peers, largest=largest)
    values, written, bad = parsed.values, parsed.unit, parsed.bad
    if _units.is_mass(written) or kind == "weight" and _units.ratio(written or "g", "g"):
        values = values * (_units.ratio(written or "g", "g") or 1)
        kind = kind or ("weight" if column.role is Role.NONE and _is_plain(column) else "")
        return Quantity(column, name, values, bad, parsed.sides, "g", written, kind)
    if kind == "weight" and not unit:
        bad = ~np.isnan(values) | bad
    return Quantity(column, name, values, bad, parsed.sides, written, written, kind)


def _from_count(column: Column, unit: str, numbers: Numbers) -> Quantity:
    """The weight of one animal, from the number of them in a unit of mass."""
    count = read_quantity(column, "weight", "", unit, numbers)
    grams = _units.GRAMS[column.heading.counted_in or mass_counted(unit)]
    values = grams / np.where(count.values > 0, count.values, np.nan)
    bad = count.bad | (count.values <= 0)
    return Quantity(column, "weight", values, bad, -count.sides, "g", unit, "weight")


def _is_plain(column: Column) -> bool:
    return not column.heading.has(known.DERIVED | known.OTHER_QUANTITY)


def _kind(plan: Plan, column: Column, unit: str | None) -> str:
    bare = without(column.heading, known.START | known.END)
    role = bare.role if column.role is Role.NONE and bare.sure else column.role
    is_size = role in (Role.WEIGHT, Role.TOTAL) or set(column.heading.words) <= _ANY_SIZE
    if role is Role.LENGTH or is_size and _is_in_lengths(column, unit):
        return "length"
    return "weight" if plan.layout == "totals" or role in (Role.WEIGHT, Role.TOTAL) else ""


def _is_in_lengths(column: Column, unit: str | None) -> bool:
    """Whether the heading's unit is a length, or the one given, or that of all the cells."""
    if column.heading.unit or unit:
        return _units.is_length(column.heading.unit or unit or "")
    numbers = list(filter(None, map(parse_number, column.sample)))
    return bool(numbers) and all(_units.is_length(number.unit) for number in numbers)


def _wide_name(plan: Plan, unit: str | None) -> tuple[str, str]:
    """The name and the kind of the one quantity in a wide table."""
    first = plan.values[0].heading
    if first.has(known.LENGTH) or _is_in_lengths(plan.values[0], unit):
        return "length", "length"
    is_mass = first.has(known.WEIGHT | known.BIOMASS) or _units.is_mass(first.unit or unit or "")
    if plan.layout == "periods" and not is_mass:
        return without(first, known.START).name or "value", ""
    weighing = parse_weighing(first) if plan.layout == "weighings" else None
    if weighing and not set(weighing.rest) <= known.WEIGHT | {"x"}:
        return " ".join(weighing.rest), ""
    is_shared = len({column.heading.unit for column in plan.values}) == 1
    is_other = _units.is_unit(first.unit) and not any(_units.ratio(first.unit, u) for u in "gd")
    return ("value", "") if weighing and is_shared and is_other else ("weight", "weight")


def _unit_given(written: str, column: Column, given: str | None) -> str:
    if given is None:
        return written
    if not _units.is_unit(given) and column.role in (Role.WEIGHT, Role.TOTAL):
        raise InputError(
            f"Unknown unit of weight {quoted(given)}. Give {option('unit')} mg, g, kg, t, oz or lb."
        )
    if _units.is_unit(written) and _units.ratio(written, given) != 1:
        raise InputError(
            f"Column {column} is in {quoted(written)}, not {quoted(given)}. Leave out "
            f"{option('unit')}, which is for values that have no unit."
        )
    return given


def _refuse_mixed_units(quantities: Sequence[Quantity]) -> None:
    """Columns that become one quantity must end in one unit, and not by guessing."""
    filled = [q for q in quantities if not np.isnan(q.values).all()]
    usual = next((q for q in filled if q.written not in ("", "g")), None)
    for quantity in filled:
        if usual and (not quantity.written or quantity.unit != usual.unit):
            raise InputError(
                f"Column {usual.column} is in {quoted(usual.written)}, but column "
                f"{quantity.column} is not. Put each column's unit in its heading, or give "
                f"{option('unit', 'UNIT')}."
            )


def _describe(plan: Plan, quantities: Sequence[Quantity]) -> str:
    if not plan.is_wide:
        said = [f"column {q.column}{_unit_words([q])}" for q in quantities[:12]]
        more = f"; and {len(quantities) - 12} more" if len(quantities) > 12 else ""
        return f"Value{'s' if len(quantities) > 1 else ''}: {'; '.join(said)}{more}."
    if plan.layout == "periods":
        return f"Values: columns {headings(plan.values)}{_unit_words(quantities)}."
    each = {"ponds": "pond", "weighings": "weighing", "fish": "fish"}[plan.layout]
    return f"Values: a column for each {each} ({headings(plan.values)}){_unit_words(quantities)}."


def _unit_words(quantities: Sequence[Quantity]) -> str:
    unit = quantities[0].unit
    written = sorted({q.written for q in quantities if q.written})
    if not written and quantities[0].kind == "length":
        return ", a length with no unit"
    if not written:
        return f", taken as grams (if not, give {option('unit', 'UNIT')})" if unit else ", no unit"
    converted = [text for text in written if _units.ratio(text, unit) != 1]
    return f", converted from {' and '.join(converted)} to g" if converted else f", unit {unit}"
