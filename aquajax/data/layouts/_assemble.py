"""From a parsed table to records, with the account of what was taken for what."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from aquajax._errors import InputError
from aquajax.data._records import ONLY_POND, Records
from aquajax.data._words import listed, option, quoted, rows_text
from aquajax.data.layouts import _slips
from aquajax.data.layouts._crop_table import Crops
from aquajax.data.layouts._entries import Entries, unfold
from aquajax.data.layouts._grouping import distinct_within, least_within
from aquajax.data.layouts._inputs import with_roles
from aquajax.data.layouts._parsed_table import ParsedTable
from aquajax.data.layouts._quantities import any_known
from aquajax.data.layouts._restocking import split_crops
from aquajax.data.layouts.columns._plan import Plan
from aquajax.data.layouts.ponds import _identity
from aquajax.data.layouts.ponds._labels import label_codes
from aquajax.data.layouts.times import _stocking
from aquajax.data.values._cells import factorize
from aquajax.data.values._column import Column, headings
from aquajax.data.values._dates import SECONDS_PER_DAY, iso

_NO_TREATMENT = "(blank)"
_BEFORE_STOCKING = "before the stocking"
_LONGEST_LEAD_DAYS = 120
_STRAY_SHARE = 0.02
_PONDS_SHOWN = 6


def assemble(parsed: ParsedTable, crops: Crops | None = None) -> Records:
    """The records of a table, and of the table of crops that goes with it."""
    entries, times, log = unfold(parsed), parsed.times, parsed.log
    rows, weighed = parsed.table.rows[entries.source], entries.weighed
    if not weighed.any():
        raise InputError(f"No weighing has a time. {' '.join(log.warnings[-1:])}")
    if parsed.ponds.names is not None and not parsed.options.group:
        pond = _identity.join_spellings(entries.pond, entries.ponds, entries.time, rows, log)
        if pond is not entries.pond:
            entries.rename(pond, entries.ponds)
    _identity.warn_of_lookalikes("pond", entries.ponds, entries.pond, rows, log)
    if crops is not None:
        crops.join(entries, parsed)
    split_crops(entries, parsed)

    time, origins = entries.time, _origins(entries, parsed)
    if times.dated:
        time = (time - origins[entries.pond]) / SECONDS_PER_DAY
        weighed &= ~_leave_out_early(time, weighed, rows, parsed)
        _stocking.screen_days(time[weighed], entries.time[weighed], rows[weighed], log)
    kept = np.unique(entries.pond[weighed])
    quantities = entries.values | entries.extras
    sides = {name: q.sides for name, q in quantities.items() if q.sides.any()}
    cells = np.array([quantity.values for quantity in parsed.quantities])
    everything = Records(
        time=time,
        values={name: q.values for name, q in entries.values.items()},
        pond=entries.pond,
        ponds=entries.ponds,
        rows=rows,
        time_name="time" if times.name in entries.values else times.name,
        time_unit=times.unit,
        units={name: quantity.unit for name, quantity in quantities.items()},
        kinds={name: quantity.kind for name, quantity in entries.values.items()},
        count=None if parsed.count is None else parsed.count[entries.source],
        treatments=_treatments(entries, parsed),
        extras={name: q.values for name, q in entries.extras.items()},
        censored=sides,
        stocked=None if np.isnan(origins[kept]).any() else tuple(map(iso, np.nan_to_num(origins))),
        missing=int(np.isnan(cells[:, parsed.live | parsed.unweighed]).sum()),
    )._sorted()
    everything = with_roles(everything, entries.extras, parsed.plan.layout != "weighings", log)
    records = _weighed_apart(everything, parsed)
    _describe_time_and_ponds(parsed, records)
    _describe_others(parsed, {n: q.column for n, q in entries.extras.items()}, records.roles)
    for name, quantity in entries.values.items():
        if quantity.kind == "weight" and not quantity.written:
            log.warnings += _slips.unit_in_doubt(records, name)
    log.warnings += _slips.time_in_doubt(records, parsed.plan, parsed.ponds.is_doubted)
    return records


def _weighed_apart(everything: Records, parsed: ParsedTable) -> Records:
    """The rows that have a value, with the others that give an input as their `unweighed`."""
    valued = any_known(everything.values.values())
    early = np.isin(everything.rows, parsed.log.left_out.get(_BEFORE_STOCKING, ()))
    early = (everything.time < 0) & parsed.times.dated & (early | ~valued)
    kept = np.unique(everything.pond[valued & ~early])
    records = everything._take(valued & ~early)._with_ponds(kept)
    informs = any_known(everything.extras.values())
    rest = ~valued & ~early & informs & np.isin(everything.pond, kept)
    if not rest.any():
        return records
    unweighed = dataclasses.replace(everything._take(rest)._with_ponds(kept), count=None)
    return dataclasses.replace(records, unweighed=unweighed)


def _origins(entries: Entries, parsed: ParsedTable) -> np.ndarray:
    """The date of each pond's time 0, NaN where the times are not dates and none is given."""
    pond, size, stocked = entries.pond, len(entries.ponds), parsed.options.stocked
    given = least_within(pond, entries.stocked, size)
    if stocked is not None and not parsed.times.dated:
        raise InputError(f"The times are not dates, so leave out {option('stocked')}.")
    if not parsed.times.dated:
        return given
    if stocked is not None and parsed.plan.stocking is None:
        zones = least_within(pond, parsed.zones[entries.source], size)
        chosen = _stocking.from_option(stocked, entries.ponds, zones, parsed.calendar)
        given = np.where(np.isnan(chosen), given, chosen)
    first = least_within(pond, np.where(entries.weighed, entries.time, np.nan), size)
    if parsed.plan.layout != "ponds":
        # A row with a date but no value may be the first record, unless it is from long before.
        earliest = least_within(pond, entries.time, size)
        is_near = first - earliest <= _LONGEST_LEAD_DAYS * SECONDS_PER_DAY
        first = np.where(is_near, earliest, first)
    used = np.flatnonzero(~np.isnan(first))
    names = tuple(entries.ponds[i] for i in used)
    first[used] = _stocking.settle_origins(given[used], first[used], names, parsed.log)
    return first


def _leave_out_early(
    days: np.ndarray, weighed: np.ndarray, rows: np.ndarray, parsed: ParsedTable
) -> np.ndarray:
    """A few weighings from before their stocking are slips. Many put the stocking in doubt."""
    early = weighed & (days < 0)
    if not 0 < early.sum() <= _STRAY_SHARE * weighed.sum():
        return np.zeros_like(early)
    parsed.log.leave_out(rows[early], _BEFORE_STOCKING)
    parsed.log.warnings.append(
        f"The date is before the stocking in {rows_text(rows[early])}, so it was left out."
    )
    return early


def _treatments(entries: Entries, parsed: ParsedTable) -> tuple[str, ...] | None:
    """Each pond's treatment, or None if there are none or a pond's changes."""
    if entries.treatment is None or entries.ponds == (ONLY_POND,):
        return None
    log, column, rows = parsed.log, parsed.plan.treatment, parsed.table.rows[entries.source]
    given = (entries.treatment != "") & entries.weighed
    pond, written = entries.pond[given], entries.treatment[given]
    if not given.any():
        return None
    changes = np.unique(pond)[distinct_within(pond, label_codes(written)) > 1]
    if changes.size:
        log.warnings.append(
            f"The treatment of pond {quoted(entries.ponds[changes[0]])} changes over time "
            f"({rows_text(rows[entries.pond == changes[0]])}), so column {column} was not used. If "
            f"those are different ponds, give {option('group')} once for it and once for the pond."
        )
        return None
    labels = np.full(len(entries.ponds), _NO_TREATMENT, dtype=object)
    labels[pond] = written
    if (blank := entries.weighed & (labels[entries.pond] == _NO_TREATMENT)).any():
        log.warnings.append(
            f"There is no treatment in {rows_text(rows[blank])}; those ponds were put under "
            f"{_NO_TREATMENT!r}."
        )
    codes, levels = factorize(labels[entries.pond[entries.weighed]])
    if parsed.plan.groups:
        _identity.warn_of_lookalikes("treatment", levels, codes, rows[entries.weighed], log)
    log.notes.append(f"Treatments: {f'column {column} ' if column else ''}({listed(levels)}).")
    return tuple(labels)


def _describe_time_and_ponds(parsed: ParsedTable, records: Records) -> None:
    notes, plan, ponds = parsed.log.notes, parsed.plan, records.ponds
    if plan.period is None:
        notes.append(f"Time: {parsed.times.note}.")
    shown = listed(ponds, _PONDS_SHOWN)
    if ponds == (ONLY_POND,):
        notes.append("Ponds: none is named, so all rows are taken together.")
    elif plan.treatment and not plan.groups:
        notes.append(
            f"Ponds: none is named, so each treatment's rows are taken together ({shown})."
        )
    else:
        where = f" in column{'s' * (len(plan.groups) > 1)} {headings(plan.groups)}"
        notes.append(f"Ponds: {len(ponds):,}{where if plan.groups else ''} ({shown}).")
    for name, sides in records.censored.items():
        notes.append(
            f"Censored: {quoted(name)} gives only a limit in {rows_text(records.rows[sides != 0])}."
        )


def _describe_others(
    parsed: ParsedTable, extras: Mapping[str, Column], roles: Mapping[str, str]
) -> None:
    plan, log, kept = parsed.plan, parsed.log, set(extras.values())
    inputs = {extras[name] for name in roles.values() if name in extras}
    if empty := [q.column for q in parsed.quantities if np.isnan(q.values[parsed.live]).all()]:
        log.notes.append(f"There are no values under {headings(empty)}.")
    if own := sorted(set(plan.others) & (kept - inputs), key=lambda column: column.place):
        log.notes.append(f"Other numbers, kept aside: {headings(own)}.")
    if unused := sorted(set(plan.others) - kept, key=lambda column: column.place):
        log.notes.append(f"Not used: {headings(unused)}.")
    if missed := [column for column in plan.others if _may_hold_records(column, plan)]:
        log.warnings.append(
            f"The numbers under {headings(missed)} were not read as records. If they are, head "
            f"them like the others, or choose the columns with {option('value')}."
        )


def _may_hold_records(column: Column, plan: Plan) -> bool:
    """Whether an unused column of numbers has no heading, or is a weighing without a time."""
    if column.holds != "number":
        return False
    if not column.heading.text:
        return column.place > plan.values[0].place
    return plan.layout == "weighings" and column.heading.has({"final", "harvest", "end"})
