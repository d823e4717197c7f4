"""Deciding which column plays which part, and asking where two could."""

from __future__ import annotations

from collections.abc import Sequence

from aquajax._errors import InputError
from aquajax.data._options import NO_COLUMN, Log, Options
from aquajax.data._words import listed, option
from aquajax.data.files._table import Table
from aquajax.data.layouts._grouping import combined
from aquajax.data.layouts.columns import _time_columns, _wide
from aquajax.data.layouts.columns._period_columns import plan_periods
from aquajax.data.layouts.columns._plan import Plan
from aquajax.data.layouts.columns._size_columns import choose_values
from aquajax.data.layouts.times._times import holds_dates, rough_times
from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._column import Column, find_column, headings, only
from aquajax.data.values._headings import LABELS, Role

_MEASURABLE = ("number", "nothing")


def make_plan(table: Table, options: Options, log: Log, key: Sequence[Column] = ()) -> Plan:
    """Give the columns their parts: those that the user named, and then by heading.

    `key` are the columns that a table of crops is joined on.
    """
    return _Planner(table, options, log).run(key)


class _Planner:
    """Hands out the columns of one table."""

    def __init__(self, table: Table, options: Options, log: Log) -> None:
        self.columns, self.options, self.log = table.columns, options, log
        self.plan = Plan(others=list(table.columns))
        notes = (row for n, row in table.asides.items() if table.header_row < n < table.rows[0])
        self.beside_notes = {place for row in notes for place, text in enumerate(row, 1) if text}

    def run(self, key: Sequence[Column]) -> Plan:
        plan, options = self.plan, self.options
        flags = ("time", "value", "group", "treatment", "count")
        named = [self._named(flag) for flag in flags]
        self._refuse_shared(dict(zip(flags, named, strict=True)))
        plan.times, plan.values, plan.groups, treatment, count = named
        plan.units = self._units()
        plan.treatment = next(iter(treatment), None) or self._treatment()
        if not options.group:
            plan.groups = plan.take(self._groups(key))
        if options.stocked_column is not None:
            plan.stocking = find_column(self.columns, options.stocked_column, "stocked")
            plan.take([plan.stocking])
        is_periods = plan_periods(plan, options)
        self._choose_times()
        if not is_periods:
            self._choose_layout()
        if plan.layout != "weighings":
            self._require_time()
            plan.clock = self._clock()
        if not plan.is_wide:
            plan.count = next(iter(count), None)
            choose_values(plan, options, self.log)
        elif count:
            raise InputError(f"A wide table has no column of counts. Leave out {option('count')}.")
        self._refuse_stacked_quantities()
        return plan

    def _named(self, flag: str) -> list[Column]:
        names = getattr(self.options, flag)
        if names == (NO_COLUMN,) and flag not in ("time", "value"):
            return []
        return self.plan.take(find_column(self.columns, name, flag) for name in names)

    def _choose_times(self) -> None:
        plan = self.plan
        headed = [c for c in plan.headed(Role.STOCKING) if holds_dates(c, serials=c.heading.sure)]
        if _time_columns.wants_start(plan) and not plan.times:
            headed = [c for c in headed if _time_columns.names_stocking(c)]
        plan.take(headed)
        plan.times = plan.times or plan.take(_time_columns.time_columns(plan, self.log))
        if self.options.stocked is None:
            found = [c for c in headed if not _time_columns.starts_each_row(plan, c)]
            plan.stocking = _time_columns.stocking_column(found)

    def _groups(self, key: Sequence[Column]) -> list[Column]:
        plan = self.plan
        key = [column for column in key if column in plan.others]
        for role in LABELS:
            found = plan.headed(role)
            if role is Role.POND and not found:
                # The names may stand on rows of their own.
                found = [c for c in plan.others if c.role is role and c.place in self.beside_notes]
            if role is not Role.POND and key:
                return key
            if role is Role.GROUP:
                found = [c for c in found if not all(map(_units.is_unit, c.sample))]
            if role is Role.BATCH:
                found = [c for c in found if len(set(c.texts) - {""}) > 1]
            if found:
                found = _finest(found)
                return found + [c for c in key if c.role in (Role.NONE, Role.SERIAL)]
        return []

    def _refuse_shared(self, named: dict[str, list[Column]]) -> None:
        seen: dict[Column, str] = {}
        for flag, column in ((f, c) for f, columns in named.items() for c in columns):
            first = seen.setdefault(column, flag)
            if first != flag and (first, flag) != ("group", "treatment"):
                raise InputError(
                    f"Column {column} is given to both --{first} and --{flag}. Give each its own."
                )

    def _units(self) -> Column | None:
        for column in self.plan.others:
            is_text = column.holds == "text" and all(map(_units.is_mass, column.sample))
            if is_text and (not column.heading.text or column.heading.has(known.UNIT)):
                return self.plan.take([column])[0]
        return None

    def _refuse_stacked_quantities(self) -> None:
        for column in self.plan.others:
            names_quantity = column.heading.words and set(column.heading.words) <= known.VARIABLE
            if names_quantity and column.holds == "text" and len(set(column.sample)) > 1:
                raise InputError(
                    f"Column {column} shows that the rows hold different quantities "
                    f"({listed(dict.fromkeys(column.sample))}). Give each quantity a column of its "
                    f"own or, if those are ponds, give {option('group', str(column))}."
                )

    def _require_time(self) -> None:
        if self.plan.times:
            return
        unread = [
            c for c in self.plan.others if c.role in (Role.TIME, Role.DATE) and c.heading.sure
        ]
        if unread and unread[0].holds != "nothing":
            self.plan.times = self.plan.take(unread[:1])
            return
        empty = f" Column {unread[0]} is empty." if unread else ""
        raise InputError(
            f"Found no column of days, ages or dates among {headings(self.columns)}.{empty} "
            f"Name it with {option('time', 'COLUMN')}."
        )

    def _clock(self) -> Column | None:
        clocks = self.plan.headed(Role.TIME, holds=("clock",))
        dated = any(map(holds_dates, self.plan.times))
        return self.plan.take(clocks)[0] if dated and len(clocks) == 1 else None

    def _treatment(self) -> Column | None:
        found = [] if self.options.treatment else self.plan.headed(Role.TREATMENT)
        found = [c for c in found if not _units.is_unit(c.heading.unit) or c.holds != "number"]
        spelled = [c for c in found if c.heading.words != ("diet",)] or found
        return self.plan.take([only(spelled, "the treatment", "treatment")])[0] if found else None

    def _choose_layout(self) -> None:
        asked = self.options.layout
        if asked in ("long", "totals") or asked is None and len(self.plan.values) == 1:
            return None
        offered = self.plan.values or [c for c in self.plan.others if c.holds in _MEASURABLE]
        if asked == "weighings" or asked is None and not self.options.time:
            weighings = _wide.weighing_columns(self.plan.values or self.plan.others)
            untimed = not self.plan.times and len(weighings) > 1
            if asked or untimed or _wide.spell_out_times(weighings):
                return self._set_weighings(weighings)
        self._require_time()
        fish = _wide.fish_columns(offered, has_ponds=bool(self.plan.groups) or asked == "fish")
        if asked == "fish" or asked is None and len(fish) > 1:
            return self._set_wide("fish", self.plan.values or fish or _wide.could_be_ponds(offered))
        if asked == "ponds":
            return self._set_wide("ponds", self.plan.values or self._ponds(offered, True))
        ponds = [] if self.plan.groups else self._ponds(offered, False)
        if len(ponds) > 1 and self.plan.values in ([], ponds):
            return self._set_wide("ponds", ponds)
        return None

    def _set_wide(self, layout: str, columns: Sequence[Column]) -> None:
        if not columns:
            raise InputError(
                f"Found no columns of {layout} among {headings(self.columns)}. Check "
                f"{option('layout')}, and name them with {option('value', 'COLUMN')}."
            )
        self.plan.layout, self.plan.values = layout, self.plan.take(columns)

    def _set_weighings(self, columns: Sequence[Column]) -> None:
        self._set_wide("weighings", columns)
        plan = self.plan
        plan.others, plan.times = plan.others + plan.times, []
        before = [c for c in plan.others if c.place < columns[0].place and c.holds != "nothing"]
        names = [c for c in before if c.holds in ("text", "period") and c.role is not Role.STOCKING]
        names = names or [c for c in before if c.heading.words == ("id",)]
        if len(names) == 1 and not (plan.groups or self.options.group or plan.treatment):
            plan.groups = plan.take(names)

    def _ponds(self, offered: list[Column], asked: bool) -> list[Column]:
        """The columns that are ponds: by their headings, or because they grow as fish do."""
        named = _wide.named_as_ponds(offered)
        possible = _wide.could_be_ponds(offered)
        weight = any(c.role in (Role.WEIGHT, Role.TOTAL) and c.heading.sure for c in offered)
        if asked:
            return sorted({*named, *possible}, key=lambda column: column.place)
        if len(named) > 1 and (not weight or all(c.heading.has(known.POND) for c in named)):
            time = rough_times(self.plan.times[0])
            known_ponds = set(named)
            unnamed = (c for c in possible if c not in known_ponds)
            return named + [c for c in unnamed if _wide.grow_alike([c, named[0]], time)]
        possible = [c for c in possible if c.holds == "number"]
        is_biomass = any(c.role is Role.BIOMASS for c in possible)
        if weight or is_biomass or self.plan.values or len(possible) < 2:
            return []
        if not _wide.grow_alike(possible, rough_times(self.plan.times[0])):
            return []
        if all(c.heading.has(known.TREATMENT) for c in possible):
            return possible
        self.log.warnings.append(
            f"Columns {headings(possible)} grow alike, and were taken to be ponds. If they are "
            f"different quantities, give {option('layout', 'long')}."
        )
        return possible


def _finest(columns: list[Column]) -> list[Column]:
    """Of columns that could each name the pond: one that settles the others, or else all."""
    if len(columns) == 1:
        return columns
    together = combined(*(column.codes for column in columns)).max() + 1
    finest = [c for c in columns if combined(c.codes).max() + 1 == together]
    if len(finest) < len(columns) and together == len(columns[0].cells):
        only(columns, "the pond", "group")
    return finest[:1] or columns
