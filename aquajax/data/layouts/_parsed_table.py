"""Parsing a table's planned columns, and leaving out the rows that cannot be used."""

from __future__ import annotations

import dataclasses

import numpy as np

from aquajax._errors import InputError
from aquajax.data._options import Log, Options
from aquajax.data._words import option, rows_text
from aquajax.data.files._body import TOTALS
from aquajax.data.files._table import Table
from aquajax.data.layouts import _quantities
from aquajax.data.layouts.columns._plan import Plan
from aquajax.data.layouts.columns._size_columns import LARGEST_SAMPLE
from aquajax.data.layouts.ponds._naming import Naming
from aquajax.data.layouts.times._reader import TimeReader
from aquajax.data.layouts.times._stocking import from_column, local, zones_of
from aquajax.data.layouts.times._times import Times, carried_times
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._calendar import Calendar
from aquajax.data.values._column import Column, headings
from aquajax.data.values._headings import Role, is_statistic, is_summary
from aquajax.data.values._numbers import Numbers


class ParsedTable:
    """A table's ponds, times and values, with an entry for each of its rows.

    Attributes:
        live: The rows that are used.
        unweighed: The rows that have a pond and a time, but no value.
        ponds: The names of the ponds and the treatments.
        pond_codes: A number for each row's pond.
        count: The number of fish weighed for each row, or None.
        stocked: Each row's date of stocking in seconds, NaN where the table gives none.
        zones: The time zone of each row's pond, in seconds from Greenwich, or NaN.
    """

    def __init__(self, table: Table, plan: Plan, options: Options, log: Log) -> None:
        self.table, self.plan, self.options, self.log = table, plan, options, log
        self.live = np.ones(len(table.rows), dtype=bool)
        self.numbers = Numbers(table.columns, table.separator, options.decimal, log)
        dates = [column for column in table.columns if column.holds == "date"]
        self.calendar = Calendar(dates, options.dayfirst, log)

        self._reader = TimeReader(self.numbers, self.calendar, options, log)

        self.ponds = Naming(table, plan, options, log)
        self.times = self._read_times()
        self._drop_totals()
        self.quantities = _quantities.read_values(
            table, plan, self.live, self.numbers, options, log
        )
        self._leave_out(self._foot_notes(), "notes")
        self._refuse_unreadable()
        self._drop_unplaced()
        self.count = self._read_count()
        self._tell_ponds_apart()
        self.unweighed = self.live & ~self._has_value
        self._leave_out(self.unweighed, "no value")
        if not self.live.any():
            raise InputError(
                f"No row has both a time and a number in {headings(plan.values)}. Check the file, "
                f"or choose other columns with {option('time')} and {option('value')}."
                + "".join(f" {warning}" for warning in log.warnings[:2])
            )
        self.pond_codes = self.ponds.codes()
        offsets = self.times.offsets if plan.times else None
        self.zones = zones_of(self._row_times, offsets, self.pond_codes)
        self.times = self._local(self.times) if plan.times else self.times
        self.stocked = self._read_stocking()

    def read_time(self, column: Column) -> Times:
        """The times in one more column."""
        return self._local(self._reader.from_columns([column], None, self.pond_codes))

    def _local(self, times: Times) -> Times:
        return dataclasses.replace(times, values=local(times.values, times.offsets, self.zones))

    @property
    def _row_times(self) -> np.ndarray:
        """Each row's time, or 0 where the times are in the headings."""
        return self.times.values if self.plan.times else np.zeros(len(self.live))

    @property
    def _has_value(self) -> np.ndarray:
        return _quantities.any_known(quantity.values for quantity in self.quantities)

    def _leave_out(self, which: np.ndarray, reason: str) -> None:
        self.log.leave_out(self.table.rows[which & self.live], reason)
        self.live = self.live & ~which

    def _lose(self, which: np.ndarray, reason: str) -> None:
        """Leave rows out, with a warning for those that have a value."""
        if (lost := self.table.rows[which & self.live & self._has_value]).size:
            self.log.warnings.append(
                f"There is a value but {reason} in {rows_text(lost)}, so it was left out."
            )
        self._leave_out(which, reason)

    def _read_times(self) -> Times:
        plan = self.plan
        if not plan.times:
            return self._reader.from_headings(plan.values, self.table)
        ponds = self.ponds.finest_codes() if len(plan.times) > 1 else np.zeros(len(self.live), int)
        columns = [carried_times(column, self.log) for column in plan.times]
        return self._reader.from_columns(columns, plan.clock, ponds)

    def _read_stocking(self) -> np.ndarray:
        column, origins = self.plan.stocking, self.times.origins
        unknown = np.full(len(self.live), np.nan)
        if column is None or origins is not None:
            return unknown if origins is None else origins
        if self.times.dated:
            self.log.notes.append(f"Dates of stocking: column {column}.")
            return from_column(column, self.live, self.zones, self.calendar)
        if not self.times.counts_from_stocking:
            return unknown
        try:
            return from_column(column, self.live, self.zones, self.calendar)
        except InputError:
            self.log.notes.append(f"Column {column} is not needed, as the times are not dates.")
            return unknown

    def _drop_totals(self) -> None:
        """Totals that are labelled beyond the first column: as a pond, or where no time is."""
        if self.plan.groups and self.ponds.names is not None:
            codes = self.ponds.codes()
            names = self.ponds.names[np.unique(codes, return_index=True)[1]]
            self._leave_out(np.array([is_summary(name) for name in names])[codes], TOTALS)
        labelled = np.isnan(self._row_times)
        for i in np.flatnonzero(labelled):
            texts = (c.cells[i] for c in self.table.columns if isinstance(c.cells[i], str))
            labelled[i] = any(t[:1].isalpha() and (is_summary(t) or is_statistic(t)) for t in texts)
        self._leave_out(labelled, TOTALS)

    def _foot_notes(self) -> np.ndarray:
        """Unreadable rows below the last record, but for those that look like a mistyped one."""
        unread = np.any([quantity.bad for quantity in self.quantities], axis=0)
        untimed = np.isnan(self._row_times)
        complete = self.live & ~untimed & self._has_value
        notes = unread & (~self._has_value | untimed)
        if self.plan.times:
            notes |= self.times.bad
        notes[: np.flatnonzero(complete)[-1] + 1 if complete.any() else len(notes)] = False
        names = self.ponds.names
        seen = set() if names is None or not notes.any() else set(names[complete])
        for i in np.flatnonzero(notes):
            if names is not None and self.plan.groups and self.plan.groups[0].texts[i]:
                notes[i] = names[i] not in seen
            elif self.plan.times:
                notes[i] = untimed[i] and not self.times.column.texts[i][:1].isdigit()
        return notes

    def _refuse_unreadable(self) -> None:
        """Raise for cells that cannot be read, unless they are a stray few in a long file."""
        if not self.plan.times or not self._skips(self.times.column, self.times.bad):
            self.times.refuse_bad(self.live if self.plan.times else self.times.bad)
        for quantity in self.quantities:
            if not self._skips(quantity.column, quantity.bad):
                quantity.column.refuse(quantity.bad & self.live, quantity.wanted)

    def _skips(self, column: Column, bad: np.ndarray) -> bool:
        if not column.strays(bad := bad & self.live):
            return False
        self.log.warnings.append(
            f"Column {column} cannot be read in {rows_text(column.rows[bad])} (for instance "
            f"{column.at(int(bad.argmax()))}), and was taken as missing there."
        )
        return True

    def _drop_unplaced(self) -> None:
        self._lose(np.isnan(self._row_times), "no time")
        if self.ponds.names is not None:
            self._lose(self.ponds.names == "", "no pond")

    def _tell_ponds_apart(self) -> None:
        if (weighed := self.live & self._has_value).any():
            self.ponds.tell_apart(self._row_times, weighed, self.times.is_survey)
        if self.ponds.names is not None:
            self._lose(self.ponds.names == "", "no treatment")

    def _read_count(self) -> np.ndarray | None:
        """How many fish were weighed. If the value is their total, it becomes their mean."""
        value, column = self.quantities[0].column, self.plan.count
        if self.plan.period is not None and column is not None:
            self._divide_periods(self.plan.period.opening[column], column)
            return None
        alone = len(self.quantities) == 1 and not self.options.count
        if alone and (size := _quantities.batch_size(value)):
            self.quantities = [_quantities.in_grams_of_batch(self.quantities[0])]
            return self._divide_by(np.full(len(self.live), float(size)), str(size))
        if column is None:
            if alone and value.role is Role.TOTAL and value.heading.has(known.TOTAL):
                self.log.warnings.append(
                    f"Column {value} seems to be a total, but no count of fish was found, so it "
                    f"was read as it stands. Name the count with {option('count', 'COLUMN')}."
                )
            return None
        count = _quantities.read_count(column, self.numbers, self.live & self._has_value, self.log)
        if self.plan.layout != "totals":
            self.log.notes.append(
                f"Fish weighed: column {column}. The value is taken as their mean; if it is "
                f"their total, give {option('layout', 'totals')}."
            )
            return count
        of_sample = value.heading.has(known.SAMPLE) and not column.heading.has(known.SAMPLE)
        if alone and of_sample and (count[self.live] >= LARGEST_SAMPLE).any():
            self.log.warnings.append(
                f"Column {value} was divided by column {column}, which is so large that it may "
                f"count the whole pond. Name the fish weighed with {option('count', 'COLUMN')}."
            )
        return self._divide_by(count, f"column {column}")

    def _divide_by(self, count: np.ndarray, what: str) -> np.ndarray:
        (total,) = self.quantities
        self.log.notes.append(f"The mean weight is column {total.column} divided by {what}.")
        self._lose(np.isnan(count) & self._has_value, "no count")
        self.quantities = [dataclasses.replace(total, name="weight", values=total.values / count)]
        return count

    def _divide_periods(self, *counts: Column) -> None:
        for place, (total, column) in enumerate(zip(self.quantities, counts, strict=True)):
            self.log.notes.append(f"A mean weight is column {total.column} divided by {column}.")
            count = _quantities.read_count(column, self.numbers, self.live, self.log)
            self.quantities[place] = dataclasses.replace(total, values=total.values / count)
