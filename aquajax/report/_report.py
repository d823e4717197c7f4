"""What a command found, before it is printed or written."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Content: TypeAlias = str | bytes


@dataclasses.dataclass(frozen=True)
class Table:
    """A table, shown in at most `rows` rows, and written whole as CSV if `file` names one.

    Units belong in the headers or in `frame.attrs["units"]`. With `rows=0` it is only written.
    Numbers are shown to `digits` significant digits, and written in full.
    """

    title: str
    frame: pd.DataFrame
    file: str | None = None
    note: str = ""
    rows: int = 40
    digits: int = 6


@dataclasses.dataclass(frozen=True)
class Picture:
    """A PNG named `file`. `draw` gets one Axes, or an array of them for several `panels`."""

    title: str
    file: str
    draw: Callable[..., object]
    panels: tuple[int, int] = (1, 1)
    projection: str | None = None

    @functools.cached_property
    def png(self) -> bytes:
        from aquajax.plots._png import as_png

        return as_png(self.draw, self.panels, self.projection)


def panels(
    title: str,
    file: str,
    plot: Callable[..., object],
    each: Sequence[Mapping[str, object]],
    columns: int = 1,
) -> Picture:
    """A picture with a panel `plot(ax, **options)` for each set of options.

    Panels side by side are small, so a legend is not repeated among them.
    """
    columns = min(columns, len(each))

    def draw(axes: Axes | np.ndarray) -> None:
        places = np.ravel(np.array(axes))
        legends: list[list[str]] = []
        for ax, options in zip(places, each, strict=False):
            plot(ax, **options)
            labels = ax.get_legend_handles_labels()[1]
            if columns > 1 and labels in legends and ax.get_legend():
                ax.get_legend().remove()
            legends.append(labels)
        for ax in places[len(each) :]:
            ax.set_visible(False)

    return Picture(title, file, draw, panels=(math.ceil(len(each) / columns), columns))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Report:
    """Everything that one run of a command has to say, in the order in which it is shown.

    Attributes:
        name: The command, which names the page `<name>.html`.
        title: The page's heading.
        answer: The answer with its uncertainty, in plain sentences.
        json: The object that `--json` prints. `warnings` and `reading` are added if it lacks them.
        warnings: What the reader must know before trusting the answer.
        lead: How many of the tables belong to the answer. On the screen, the others, the method
            and the reading wait for `--verbose`.
        most_warnings: How many warnings the screen shows before it only counts them.
        method: How the answer was worked out.
        reading: How the data or the model were read.
        read_as: The part of that which the screen always shows, since a misreading is silent.
        files: Further files by name, or functions that make them when they are to be written.
            One named `<name>.html` takes the place of the usual page.
        inputs: The files that were read, which must not be overwritten.
        seed: The seed of any random numbers used.
    """

    name: str
    title: str
    answer: Sequence[str]
    json: Mapping[str, object]
    warnings: Sequence[str] = ()
    pictures: Sequence[Picture] = ()
    tables: Sequence[Table] = ()
    lead: int = 1
    most_warnings: int = 8
    method: Sequence[str] = ()
    reading: Sequence[str] = ()
    read_as: Sequence[str] = ()
    files: Mapping[str, Content | Callable[[], Content]] = dataclasses.field(default_factory=dict)
    inputs: Sequence[str | Path] = ()
    seed: int | None = None

    def extended(
        self, json: Mapping[str, object] | None = None, **more: Iterable[object]
    ) -> Report:
        """This report with further keys of `json`, and more at the end of the lists named."""
        lists = {name: [*getattr(self, name), *items] for name, items in more.items()}
        return dataclasses.replace(self, json={**self.json, **(json or {})}, **lists)  # type: ignore[arg-type]

    def led_by(self, part: Report, key: str) -> Report:
        """This report with the answer of `part` before its own, and the part's JSON under `key`."""
        lists = ("warnings", "pictures", "tables", "method", "reading")
        both = self.extended({key: part.json}, **{name: getattr(part, name) for name in lists})
        return dataclasses.replace(both, answer=[*part.answer, *self.answer])

    @property
    def visible_tables(self) -> list[Table]:
        """The tables that are for reading, and not only for writing."""
        return [table for table in self.tables if table.rows and len(table.frame)]

    @property
    def accounts(self) -> list[tuple[str, str, Sequence[str]]]:
        """The lists that close a report: each one's name, heading and sentences."""
        both = [
            ("method", "How it was worked out", self.method),
            ("reading", "How the input was read", self.reading),
        ]
        return [account for account in both if account[2]]
