"""A second table, of crops: finding the key that it shares with the samplings, and joining it."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aquajax._errors import InputError
from aquajax.data import _roles
from aquajax.data._options import NO_COLUMN, Log, Options
from aquajax.data._words import listed, option, quoted
from aquajax.data.files._table import Table
from aquajax.data.layouts._entries import Entries, by_name
from aquajax.data.layouts._grouping import distinct_within, last_above
from aquajax.data.layouts._inputs import read_extras
from aquajax.data.layouts._parsed_table import ParsedTable
from aquajax.data.layouts.columns._time_columns import stocking_column
from aquajax.data.layouts.ponds._labels import joined, label_codes, read_labels
from aquajax.data.layouts.times._stocking import local, with_zones
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._calendar import Calendar
from aquajax.data.values._cells import factorize
from aquajax.data.values._column import Column, find_column, headings, label_key, only
from aquajax.data.values._headings import LABELS, Role, parse_heading
from aquajax.data.values._numbers import Numbers

_OF_A_CROP = ("stocked_fish", "area", "volume")
_KEYS = ("id", "name", "code", "no")


class Key(NamedTuple):
    """The samplings' columns and the crops' that match. With none of the first, ponds' names do."""

    ours: list[Column]
    theirs: list[Column]


def heads_crops(header: Sequence[str]) -> bool:
    """Whether a header is that of a list of crops: with their stocking, and with no samplings."""
    found = [parse_heading(text) for text in header]
    lists = any(
        h.role is Role.STOCKING or _roles.role_of(h.name, h.unit) in _OF_A_CROP for h in found
    )
    timed = any(
        h.role in (Role.TIME, Role.DATE) and h.sure and not h.has(known.TYPED) for h in found
    )
    return lists and not (
        timed and any(h.role in (Role.WEIGHT, Role.TOTAL, Role.LENGTH) for h in found)
    )


class Crops:
    """A table with a row for each crop. `options` are those left for the samplings."""

    def __init__(self, table: Table, name: str, samplings: Table, options: Options) -> None:
        self.table, self.name = table, name
        self.key = self._given_key(samplings, options.on) or self._shared_key(samplings)
        free = [column for column in table.columns if column not in self.key.theirs]
        self.stocking = self._claimed(options.stocked_column, samplings, "stocked")
        self.treatment = self._claimed(next(iter(options.treatment), None), samplings, "treatment")
        self.options = dataclasses.replace(
            options,
            stocked=None if self.stocking else options.stocked,
            treatment=(NO_COLUMN,) if self.treatment else options.treatment,
        )
        if options.stocked is None:
            self.stocking = stocking_column(free)
        diets = [c for c in free if c.role is Role.TREATMENT and c.holds != "nothing"]
        if diets and not options.treatment:
            self.treatment = only(diets, "the treatment", "treatment")
        self.others = [c for c in free if c not in (self.stocking, self.treatment)]

    def join(self, entries: Entries, parsed: ParsedTable) -> None:
        """Give the entries their crops' dates of stocking, treatments and numbers."""
        log, stocked = parsed.log, self._dates(parsed)
        rows = self._rows_of(entries, parsed, stocked)
        found, gave = rows >= 0, []
        if lost := [entries.ponds[i] for i in np.unique(entries.pond[~found & entries.weighed])]:
            log.warnings.append(f"{self.name} has no row for {listed(lost)}.")
        if self.stocking is not None and parsed.times.counts_from_stocking:
            dates = local(stocked[0, rows], stocked[1, rows], parsed.zones[entries.source])
            entries.stocked = np.where(found & np.isnan(entries.stocked), dates, entries.stocked)
            gave.append(f"the date of stocking from {self.stocking}")
        if self.treatment is not None and entries.treatment is None:
            entries.treatment = np.where(found, _labels([self.treatment], self.table)[rows], "")
            gave.append(f"the treatment from {self.treatment}")
        numbers = Numbers(self.table.columns, self.table.separator, parsed.options.decimal, Log())
        columns = [c for c in self.others if c.role not in LABELS and not c.heading.has({"id"})]
        extras = [
            dataclasses.replace(q.at(rows), values=np.where(found, q.values[rows], np.nan))
            for q in read_extras(columns, numbers, np.ones(len(self.table.rows), bool), Log())
        ]
        entries.extras |= by_name(extras, (*entries.values, *entries.extras, parsed.times.name))
        gave += [f"numbers from {headings([q.column for q in extras])}"] if extras else []
        ours = headings(self.key.ours) or "the ponds' names"
        log.notes.append(
            f"Crops: {self.name}, joined by {headings(self.key.theirs)} to {ours}, gives "
            f"{'; '.join(gave) or 'nothing that is used'}."
        )

    def _claimed(self, name: str | None, samplings: Table, flag: str) -> Column | None:
        """The column of ours that an option names, if the samplings have none of that name."""
        if name is None or name == NO_COLUMN:
            return None
        try:
            find_column(samplings.columns, name, flag)
        except InputError:
            return find_column(self.table.columns, name, flag)
        return None

    def _given_key(self, samplings: Table, on: Sequence[str]) -> Key | None:
        pairs = [(ours, theirs or ours) for ours, _, theirs in (n.partition("=") for n in on)]
        ours = [find_column(samplings.columns, name, "on") for name, _ in pairs]
        theirs = [find_column(self.table.columns, name, "on") for _, name in pairs]
        return Key(ours, theirs) if on else None

    def _shared_key(self, samplings: Table) -> Key:
        """The columns whose labels the two tables share, and whose headings agree best."""
        labels = [c for c in samplings.columns if _could_be_key(c)]
        offered = [c for c in self.table.columns if _could_be_key(c)]
        pairs = [(a, b) for a, b in itertools.product(labels, offered) if _kinship(a, b)]
        shares = {pair: _share_found(*pair) for pair in pairs}
        pairs = [pair for pair in pairs if shares[pair] >= 0.5]
        pairs.sort(key=lambda pair: (-_kinship(*pair), -round(shares[pair], 2)))
        key = Key([], [])
        for ours, theirs in pairs:
            is_free = ours not in key.ours and theirs not in key.theirs
            if is_free and (not key.ours or _kinship(ours, theirs) > 1 and ours.role in LABELS):
                key = Key([*key.ours, ours], [*key.theirs, theirs])
        named = [column for column in offered if column.role is Role.POND]
        if key.ours or named and not any(column.role in LABELS for column in labels):
            return key if key.ours else Key([], named[:1])
        raise self._no_key()

    def _no_key(self) -> InputError:
        return InputError(
            f"Found no column whose names are shared with {self.name}, which has "
            f"{headings(self.table.columns)}. Name the two with {option('on', 'COLUMN=COLUMN')}, "
            f"or give {option('crops', NO_COLUMN)}."
        )

    def _dates(self, parsed: ParsedTable) -> np.ndarray:
        """Each crop's date of stocking, above its time zone."""
        column = self.stocking
        if column is None:
            return np.full((2, len(self.table.rows)), np.nan)
        dated = [c for t in (self.table, parsed.table) for c in t.columns if c.holds == "date"]
        calendar = Calendar(dated, parsed.options.dayfirst, Log())
        try:
            return with_zones(column, np.ones(len(column.cells), bool), calendar)
        except InputError as error:
            raise InputError(f"In {self.name}: {error}") from None

    def _rows_of(self, entries: Entries, parsed: ParsedTable, stocked: np.ndarray) -> np.ndarray:
        """Each entry's row, or -1. Of several with its key, the last stocked before it."""
        names = np.array(entries.ponds, dtype=object)[entries.pond]
        ours = _labels(self.key.ours, parsed.table)[entries.source] if self.key.ours else names
        theirs = _labels(self.key.theirs, self.table)
        codes = label_codes(np.r_[theirs, ours])
        keys, wanted = np.where(theirs == "", -1, codes[: len(theirs)]), codes[len(theirs) :]
        dates = np.nan_to_num(stocked[0], nan=-np.inf)
        self._refuse_twins(keys, dates, np.isin(keys, wanted), parsed.times.dated)
        # Crops and entries in one order, so that each entry follows its crop.
        order = np.lexsort((np.r_[dates, entries.time], np.r_[keys, wanted]))
        is_crop = order < len(theirs)
        above = order[np.maximum(last_above(is_crop), 0)]
        latest = np.empty(len(ours), dtype=int)
        latest[order[~is_crop] - len(theirs)] = np.minimum(above[~is_crop], len(theirs) - 1)
        earliest = np.full(codes.max() + 2, -1)
        earliest[keys[order[is_crop]][::-1]] = order[is_crop][::-1]
        rows = np.where(
            (keys[latest] == wanted) & (dates[latest] <= entries.time), latest, earliest[wanted]
        )
        if (rows < 0).all():
            raise self._no_key()
        return rows

    def _refuse_twins(
        self, key: np.ndarray, dates: np.ndarray, used: np.ndarray, dated: bool
    ) -> None:
        """Rows with one key must be the same crop, unless dates can tell them apart."""
        crop = factorize(zip(key, dates if dated else key, strict=True))[0][used]
        for column in filter(None, (self.stocking, self.treatment, *self.others)):
            if column in self.others and _roles.role_of(column.name, column.heading.unit) is None:
                continue
            if (twins := np.unique(crop)[distinct_within(crop, column.codes[used]) > 1]).size:
                first, second, *_ = np.flatnonzero(used)[crop == twins[0]]
                name = self.key.theirs[0].texts[first]
                raise InputError(
                    f"{self.name} has more than one row for {quoted(name)} "
                    f"(rows {column.rows[first]} and {column.rows[second]}), and column {column} "
                    f"differs. Keep one, or add the crop to the key with {option('on', 'COLUMN')}."
                )


def _labels(columns: Sequence[Column], table: Table) -> np.ndarray:
    return joined([read_labels(column, table, Log()) for column in columns])


def _could_be_key(column: Column) -> bool:
    if column.holds in ("date", "nothing") or column.heading.has(known.REMARK):
        return False
    is_named = column.role in (*LABELS, Role.TREATMENT) or column.heading.has(set(_KEYS))
    return is_named or column.holds != "number" and column.role is Role.NONE


def _kinship(ours: Column, theirs: Column) -> int:
    """How well two headings agree: 3 for "pond" and "Pond ID", 2 for "cycle_id" and "id"."""
    a, b = (set(column.heading.words) - known.FILLER for column in (ours, theirs))
    if ours.role is Role.TREATMENT and theirs.role is not Role.TREATMENT:
        return 0
    if a == b and ours.role in LABELS or ours.role is theirs.role is Role.POND:
        return 3
    if a == b and (a or ours.holds != "number") or not b and ours.role in LABELS:
        return 2
    return int(
        ours.role in LABELS and theirs.role in LABELS or "text" == ours.holds == theirs.holds
    )


def _share_found(ours: Column, theirs: Column) -> float:
    """The share of our labels that they have."""
    wanted, offered = ({label_key(text) for text in set(c.texts) if text} for c in (ours, theirs))
    return len(wanted & offered) / max(len(wanted), 1)
