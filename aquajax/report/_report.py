"""What a command found, before it is printed or written."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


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
    draw: Callable[[Any], object]
    panels: tuple[int, int] = (1, 1)
    projection: str | None = None


def panels(
    title: str, file: str, plot: Callable[..., object], each: Sequence[Any], columns: int = 1
) -> Picture:
    """A picture with a panel `plot(ax, **options)` for each set of options.

    Panels side by side are small, so a legend is not repeated among them.
    """
    columns = min(columns, len(each))

    def draw(axes: Any) -> None:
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
        method: How the answer was worked out.
        reading: How the data or the model were read.
        files: Further text files to write, by name.
        inputs: The files that were read, which must not be overwritten.
        seed: The seed of any random numbers used.
    """

    name: str
    title: str
    answer: Sequence[str]
    json: Mapping[str, Any]
    warnings: Sequence[str] = ()
    pictures: Sequence[Picture] = ()
    tables: Sequence[Table] = ()
    method: Sequence[str] = ()
    reading: Sequence[str] = ()
    files: Mapping[str, str] = dataclasses.field(default_factory=dict)
    inputs: Sequence[str | Path] = ()
    seed: int | None = None

    @property
    def accounts(self) -> list[tuple[str, str, Sequence[str]]]:
        """The lists that close a report: each one's name, heading and sentences."""
        both = [
            ("method", "How it was worked out", self.method),
            ("reading", "How the input was read", self.reading),
        ]
        return [account for account in both if account[2]]
