"""Handing a report over: on standard output, and as files."""

from contextvars import ContextVar
from pathlib import Path

from aquajax._files import write_atomically
from aquajax._progress import status_line
from aquajax.report._cells import as_csv, as_json
from aquajax.report._report import Report
from aquajax.report._terminal import print_report, say

# `--verbose`, which every command takes and none has to pass on.
verbose: ContextVar[bool] = ContextVar("verbose", default=False)


def deliver(report: Report, out: Path | None = None, as_object: bool = False) -> None:
    """Print the report, as JSON with `as_object`, and write its files into the folder `out`."""
    closing = []
    if out is not None:
        files = _files(report)
        write_atomically({out / name: body for name, body in files.items()}, inputs=report.inputs)
        page, *others = files
        closing.append(f"Wrote {out / page}{', and beside it ' * bool(others)}{', '.join(others)}.")
    with status_line.hidden():
        if not as_object:
            print_report(report, closing + _offers(report, out), verbose=verbose.get())
            return
        shared = {"warnings": list(report.warnings), "reading": list(report.reading)}
        print(as_json({**report.json, **{k: v for k, v in shared.items() if k not in report.json}}))
    for line in closing:
        say(line)


def _offers(report: Report, out: Path | None) -> list[str]:
    more = not verbose.get() and (report.accounts or report.visible_tables[report.lead :])
    offers = ["--out DIR for a page to share and its tables"] * bool(report.pictures and not out)
    offers += ["--verbose for the details"] * bool(more)
    return [f"Add {', or '.join(offers)}."] * bool(offers)


def _files(report: Report) -> dict[str, str | bytes]:
    from aquajax.report._page import as_html

    images = {picture.file: picture.png for picture in report.pictures}
    tables = {table.file: as_csv(table.frame) for table in report.tables if table.file}
    own = {name: body() if callable(body) else body for name, body in report.files.items()}
    page = f"{report.name}.html"
    return {page: own.get(page) or as_html(report), **own, **tables, **images}
