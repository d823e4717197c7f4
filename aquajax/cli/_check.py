"""`aquajax check`"""

from typing import TYPE_CHECKING

from aquajax.cli import _options as options
from aquajax.cli._reading import RecordsFile, takes_records

if TYPE_CHECKING:
    import pandas as pd

    from aquajax.data._records import Records


@takes_records
def command(source: RecordsFile, out: options.Out = None, json: options.Json = False) -> None:
    """Show how a file of records is read, without fitting anything."""
    from aquajax.report._deliver import deliver
    from aquajax.report._report import Picture, Report, Table

    records = source.read()
    ponds = _ponds(records)
    tables = [] if json and out is None else [Table("Ponds", _frame(ponds, records), rows=20)]
    if out is not None:
        tables.append(Table("Records", records.to_dataframe(), "records.csv", rows=0))
    report = Report(
        name="check",
        title=f"How {records.source} is read",
        answer=[records.summary().splitlines()[0], *records._account],
        json={
            "source": records.source,
            "n": len(records),
            "time": {"name": records.time_name, "unit": records.time_unit},
            "values": [{"name": name, "unit": records.units[name]} for name in records.values],
            "ponds": ponds,
            "rows_used": records._rows_used,
            "rows_left_out": records.left_out,
            "missing": records.missing,
            "roles": dict(records.roles),
            "reading": records.notes,
        },
        warnings=records.warnings,
        pictures=[Picture("The records", "records.png", records.plot)],
        tables=tables,
        reading=[note for note in records.notes if note not in records._account],
        inputs=records._inputs,
    )
    deliver(report, out, json)


def _ponds(records: "Records") -> list[dict[str, object]]:
    """For each pond, the span of its times and of its first quantity."""
    import numpy as np

    starts = np.flatnonzero(np.diff(records.pond, prepend=-1))
    values = next(iter(records.values.values()))
    columns = {
        "name": records.ponds,
        "treatment": records.treatments,
        "stocked": records.stocked,
        "n": np.bincount(records.pond),
        "first_time": records.time[starts],
        "last_time": np.maximum.reduceat(records.time, starts),
        "least": np.fmin.reduceat(values, starts),
        "greatest": np.fmax.reduceat(values, starts),
    }
    present = {key: column for key, column in columns.items() if column is not None}
    return [dict(zip(present, row, strict=True)) for row in zip(*present.values(), strict=True)]


def _frame(ponds: list[dict[str, object]], records: "Records") -> "pd.DataFrame":
    import pandas as pd

    time, value = records.label(records.time_name), records.label(next(iter(records.values)))
    headers = {
        "name": "pond",
        "stocked": "day 0",
        "n": "records",
        "first_time": f"first {time}",
        "last_time": f"last {time}",
        "least": f"least {value}",
        "greatest": f"greatest {value}",
    }
    return pd.DataFrame(ponds).rename(columns=headers)
