"""A report as text. Nothing in it is read as markup."""

import sys

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from aquajax.report._cells import excerpt, printable
from aquajax.report._report import Report, Table


def say(message: str, style: str = "") -> None:
    """Print a message on standard error."""
    Console(stderr=True).print(Text(printable(message), style=style), soft_wrap=True)


def print_report(report: Report) -> None:
    """Print the answer, the warnings, the tables and how the input was read."""
    console = Console()

    def line(text: str = "", style: str = "") -> None:
        console.print(Text(printable(text), style=style), soft_wrap=not console.is_terminal)

    line(report.title, "bold")
    for sentence in report.answer:
        line(sentence)
    for warning in report.warnings:
        line(f"\nWarning: {warning}", "yellow")
    for table in report.tables:
        if table.rows and len(table.frame):
            line(f"\n{table.title}", "bold")
            grid, note = _grid(table)
            # A table is never squeezed to fit: a cut number would be a wrong one.
            wide = Console(width=sys.maxsize >> 40)
            Console(width=max(wide.measure(grid).maximum, 1)).print(grid)
            if note:
                line(note, "dim")
    for _, heading, sentences in report.accounts:
        line(f"\n{heading}", "bold")
        for sentence in sentences:
            line(sentence)


def _grid(table: Table) -> tuple[rich.table.Table, str]:
    headers, rows, numeric, note = excerpt(table)
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header, right in zip(headers, numeric, strict=True):
        grid.add_column(
            Text(header), justify="right" if right else "left", max_width=70, overflow="fold"
        )
    for row in rows:
        grid.add_row(*map(Text, row))
    return grid, note
