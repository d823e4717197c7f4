"""Progress on standard error, so that standard output holds only results."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from aquajax.report._terminal import say

_SECONDS_BETWEEN_LINES = 5


@contextmanager
def progress(description: str) -> Iterator[Callable[[float, float], None]]:
    """Show a bar while the block runs. It pulses until told `(done, total)` through the function
    that it gives. Away from a terminal it prints one line, and then the share done now and then."""
    console = Console(stderr=True)
    if not console.is_terminal:
        say(f"{description}...")
        said = time.monotonic()

        def log(done: float, total: float) -> None:
            nonlocal said
            if done < total and time.monotonic() > said + _SECONDS_BETWEEN_LINES:
                said = time.monotonic()
                say(f"{description}: {done / total:.0%}")

        yield log
        return
    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
