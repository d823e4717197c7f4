"""The other columns of numbers, and those of them that a model can use: feed, numbers, water."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from aquajax._errors import InputError
from aquajax.data import _roles
from aquajax.data._options import Log
from aquajax.data._records import Records
from aquajax.data._words import quoted, rows_text
from aquajax.data.layouts._grouping import combined, least_within, share_varying
from aquajax.data.layouts._quantities import Quantity, any_known, read_quantity
from aquajax.data.layouts.columns._size_columns import counts_the_pond
from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._column import Column
from aquajax.data.values._headings import Role, without
from aquajax.data.values._numbers import Numbers

_MOST_DIETS = 12


def read_extras(
    columns: Sequence[Column], numbers: Numbers, live: np.ndarray, log: Log, stated: str = ""
) -> list[Quantity]:
    """Read the other numeric columns. Nothing in them stops the file from being read.

    `stated` is the unit that the table's title gives.
    """
    extras = []
    for column in columns:
        if column.holds != "number" or not column.heading.text or column.role is Role.SERIAL:
            continue
        kind = "weight" if column.role is Role.WEIGHT and column.heading.sure else ""
        unit = column.heading.unit or (stated if kind and _units.is_mass(stated) else "")
        try:
            extra = read_quantity(column, column.name, kind, unit, numbers)
        except InputError as error:
            log.notes.append(f"Column {column} was not read: {error}")
            continue
        if (extra.bad & live).any():
            log.notes.append(
                f"Column {column} is not a number in {rows_text(column.rows[extra.bad & live])}, "
                "where it was taken as missing."
            )
        if (limits := (extra.sides != 0) & live).any():
            log.notes.append(
                f"Column {column} gives only a limit in {rows_text(column.rows[limits])}; as an "
                "input it takes that limit."
            )
        extras.append(extra)
    return extras


def with_roles(
    records: Records, extras: Mapping[str, Quantity], has_periods: bool, log: Log
) -> Records:
    """The records with the roles that headings suggest and values bear out.

    Without `has_periods`, as where a row holds a whole trial, no column is an amount.
    """
    steps = np.diff(records.time)[np.diff(records.pond) == 0]
    steps = steps[steps > 0]
    daily = records.time_unit == "day" and steps.size > 0 and np.median(steps) == 1
    usable = {name: q for name, q in extras.items() if _could_inform(records, name, q)}
    found, implied = _roles.recognise({n: q.written for n, q in usable.items()}, daily=daily)
    if "fish" not in found:
        counts = [
            n for n, q in usable.items() if q.column.role is Role.COUNT and n not in found.values()
        ]
        if counts and counts_the_pond(usable[counts[0]].column):
            found["fish"] = counts[0]
    records = _with_increments(records, usable, found)
    roles = {r: name for r, name in found.items() if has_periods or not _roles.ROLES[r].amount}
    units = {name: unit or implied.get(name, "") for name, unit in records.units.items()}
    said = []
    for role, name in roles.items():
        usual = "" if units[name] else _roles.ROLES[role].usual
        taken = f" (no unit, so taken as {usual})" if usual else ""
        said.append(
            f"{role.replace('_', ' ')} from {quoted(usable[name].column.heading.text)}{taken}"
        )
    if said:
        log.notes.append(f"Inputs: {'; '.join(said)}.")
    amounts = _roles.amounts_among(roles)
    return dataclasses.replace(records, roles=roles, amounts=amounts, units=units)


def _with_increments(
    records: Records, usable: dict[str, Quantity], found: dict[str, str]
) -> Records:
    """A running total, such as cumulative feed, gives a column of what each period added.

    That column is entered in `usable`, and under its role in `found`.
    """
    for name, quantity in list(usable.items()):
        heading = quantity.column.heading
        role = _roles.role_of(without(heading, known.CUMULATIVE).name, quantity.written)
        if not heading.has(known.CUMULATIVE) or not role or role in found:
            continue
        column = _increments(records, name)
        if _roles.ROLES[role].amount and not (column < 0).any():
            found[role] = new = f"{role} in the period"
            usable[new] = quantity
            extras, units = {**records.extras, new: column}, {**records.units, new: quantity.unit}
            records = dataclasses.replace(records, extras=extras, units=units)
    return records


def _increments(records: Records, name: str) -> np.ndarray:
    """For each row that has a running total, what was added since its pond's time before."""
    told = ~np.isnan(records.extras[name])
    occasion = combined(records.pond[told], records.time[told])
    first = np.unique(occasion, return_index=True)[1]
    total = -least_within(occasion, -records.extras[name][told])
    is_later = np.diff(records.pond[told][first], prepend=-1) == 0
    # Amounts on rows without a weighing add up, so only one of those may hold it.
    holds = any_known(records.values.values())[told]
    holds[first] = True
    column = np.full(len(records), np.nan)
    column[told] = np.where(holds, (total - is_later * np.roll(total, 1))[occasion], np.nan)
    return column


def _could_inform(records: Records, name: str, quantity: Quantity) -> bool:
    """Not so a column that was never filled in, nor one that numbers the fish or the diets."""
    values = records.extras[name]
    present = ~np.isnan(values)
    if not values[present].any():
        return False
    words = quantity.column.heading.words
    if quantity.written or words != ("feed",) and quantity.column.role is not Role.COUNT:
        return True
    pond, values = records.pond[present], values[present]
    if share_varying(combined(pond, records.time[present]), values) > 0.5:
        return False
    is_small = words == ("feed",) and np.isin(values, np.arange(_MOST_DIETS + 1)).all()
    return not is_small or share_varying(pond, values) > 0
