"""`read`: a farm's or a lab's own file in, records out."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from aquajax._errors import InputError
from aquajax.data._options import NO_COLUMN, Date, Log, Options, as_texts
from aquajax.data._records import Records
from aquajax.data._source import Loaded, Source, load, source_name, source_paths
from aquajax.data._words import counted, option, quoted, rows_text
from aquajax.data.files._table import Table, build_table
from aquajax.data.layouts._assemble import assemble
from aquajax.data.layouts._crop_table import Crops
from aquajax.data.layouts._parsed_table import ParsedTable
from aquajax.data.layouts._slips import screen
from aquajax.data.layouts.columns._planner import make_plan

NSUKKA = Path(__file__).with_name("nsukka_catfish.csv")


def read(
    source: Source,
    *,
    time: str | int | None = None,
    value: str | int | Sequence[str | int] | None = None,
    group: str | int | Sequence[str | int] | None = None,
    treatment: str | int | None = None,
    count: str | int | None = None,
    layout: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    dayfirst: bool | None = None,
    stocked: Date | Mapping[str, Date] | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    crops: Source | None = None,
    on: str | Sequence[str] | None = None,
    restocked: bool | None = None,
) -> Records:
    """Read pond records from a text table, an xlsx workbook or a DataFrame.

    Most files need no option. Where one could be read in two ways, the error names the cell and
    the option that settles it. Masses are converted to grams, and times to days unless they are
    in years. The result's `summary()` says how the source was read, and its `warnings` name
    doubtful rows. A column is given by its heading, or by its number from 1.

    Args:
        source: A path, "-" for standard input, an open file or a pandas DataFrame.
        time: The column of days, ages or dates.
        value: The column or columns of observations. By default the weight, or else the length,
            or else every column of numbers.
        group: The column that names the pond, several that do so together, or "none".
        treatment: The column that names each pond's treatment, or "none".
        count: The column that counts the fish weighed, or "none".
        layout: "long"; "ponds", "weighings" or "fish" for a column for each of those;
            "totals" for a total weight that is to be divided by the count; or "periods" for rows
            that have a weight at their start and one at their end.
        sheet: A workbook's sheet, by name or by number from 1.
        header: The header's row, from 1, or 0 if there is none.
        dayfirst: True if 01/02/2024 is the first of February, False if the second of January.
        stocked: The date of stocking, such dates by pond, or the column that holds them. By
            default a column headed so, or else each pond's first date.
        unit: The unit of values that have none, such as "kg".
        time_unit: The unit of times that have none, such as "week".
        missing: Further texts or numbers that stand for no value, such as -999.
        decimal: "." or ",".
        separator: The character between columns, or "tab" or "space".
        encoding: The encoding of a text that has no byte-order mark, such as "cp1251".
        crops: A second table with a row for each crop (its date of stocking, numbers, area or
            treatment): a source like the first, or a sheet of the same workbook. By default the
            sheet that is headed so, if there is one; "none" declines it.
        on: The column that the two tables share, or "cycle_id=id" if their headings differ, or
            several such. By default it is found from their headings and their cells.
        restocked: True to start a new crop wherever a pond's weight halves, False to start none.
            By default one starts where the dates, the days or a lasting fall show it.

    Raises:
        InputError: If the source is ambiguous, unreadable or beyond the limits: 200 MB,
            5 million rows, 40 million cells and 10,000 ponds.
    """
    options = Options(
        time=as_texts(time),
        value=as_texts(value),
        group=as_texts(group),
        treatment=as_texts(treatment),
        count=as_texts(count),
        missing=as_texts(missing),
        layout=layout,
        sheet=sheet,
        header=header,
        dayfirst=dayfirst,
        stocked=stocked,
        unit=unit,
        time_unit=time_unit,
        decimal=decimal,
        separator=separator,
        encoding=encoding,
        on=as_texts(on),
        restocked=restocked,
    )
    name, log = source_name(source), Log()
    try:
        loaded = load(source, options, log, crops)
        table = build_table(loaded.grid, options, log)
        listing = _crops(loaded, crops, table, options, log)
        options = listing.options if listing else options
        plan = make_plan(table, options, log, listing.key.ours if listing else ())
        records = assemble(ParsedTable(table, plan, options, log), listing)
    except InputError as error:
        message = f"{name}: {error} {log.guessed_encoding}".rstrip()
        raise InputError(message) from error.__cause__
    return _with_account(records, name, (*source_paths(source), *source_paths(crops)), log)


def nsukka() -> Records:
    """Mean weights of African catfish in eight aquaponics ponds at Nsukka, Nigeria.

    From Udanor et al., Data in Brief 43 (2022) 108400, under CC BY 4.0; see the NOTICE file.
    """
    return read(NSUKKA)


def _crops(
    loaded: Loaded, source: Source | None, samplings: Table, options: Options, log: Log
) -> Crops | None:
    """The table of crops, from the workbook of the samplings or from a source of its own."""
    own = Options(decimal=options.decimal, missing=options.missing, encoding=options.encoding)
    grid, aside = None, Log()
    if loaded.book is not None and loaded.crops is not None:
        name, grid = f"sheet {quoted(loaded.crops)}", loaded.book.grid(loaded.crops, log)
    elif source is not None and not (isinstance(source, str) and source == NO_COLUMN):
        name = source_name(source)
    elif options.on:
        raise InputError(f"{option('on')} needs a second table. Give {option('crops', 'FILE')}.")
    else:
        return None
    try:
        table = build_table(grid or load(source, own, aside, NO_COLUMN).grid, own, aside)
    except InputError as error:
        raise InputError(f"In {name}, the table of crops: {error}") from None
    log.warnings += [f"In {name}: {warning}" for warning in aside.warnings]
    return Crops(table, name, samplings, options)


def _with_account(records: Records, name: str, inputs: tuple[str, ...], log: Log) -> Records:
    """The records, with the account of how they were read."""
    screen(records, log)
    if log.guessed_encoding:
        names = "".join((*records.ponds, *(records.treatments or ())))
        (log.notes if names.isascii() else log.warnings).append(log.guessed_encoding)
    left_out = sum(map(len, log.left_out.values()))
    rows = f"Rows: {records._rows_used:,} used, {left_out:,} left out"
    reasons = "; ".join(f"{why}: {rows_text(numbers)}" for why, numbers in log.left_out.items())
    missing = f" {counted(records.missing, 'value')} missing." if records.missing else ""
    if records.unweighed is not None and records.roles:
        missing += (
            f" {counted(records.unweighed._rows_used, 'row')} with no value still give inputs."
        )
    return dataclasses.replace(
        records,
        source=name,
        _inputs=inputs,
        left_out=log.left_out,
        notes=(*log.notes, f"{rows} ({reasons}).{missing}" if left_out else f"{rows}.{missing}"),
        warnings=tuple(log.warnings),
    )
