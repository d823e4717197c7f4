"""What the user says about a file, and what the reader says back."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from aquajax._errors import InputError, unknown
from aquajax.data._words import option, quoted
from aquajax.data.values._dates import is_date

LAYOUTS = ("long", "ponds", "weighings", "fish", "totals", "periods")
NO_COLUMN = "none"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_NAMES = {".": ".", "point": ".", ",": ",", "comma": ","}

Date = str | datetime.date | np.datetime64


@dataclasses.dataclass
class Options:
    """The options of `read`, checked. Those that name columns hold tuples of text."""

    time: tuple[str, ...] = ()
    value: tuple[str, ...] = ()
    group: tuple[str, ...] = ()
    treatment: tuple[str, ...] = ()
    count: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    layout: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    dayfirst: bool | None = None
    stocked: Date | Mapping[str, Date] | None = None
    unit: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    on: tuple[str, ...] = ()
    restocked: bool | None = None

    def __post_init__(self) -> None:
        for name in ("time", "treatment", "count"):
            if len(getattr(self, name)) > 1:
                raise InputError(f"Give {option(name)} one column.")
        for name in ("layout", "unit", "time_unit", "decimal", "separator", "encoding"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"Give {option(name)} as text.")
        if self.layout not in (None, *LAYOUTS):
            raise unknown("layout", self.layout, LAYOUTS)
        for name in ("dayfirst", "restocked"):
            if (given := getattr(self, name)) not in (None, True, False):
                raise InputError(f"{name} is {quoted(given)}. Give True, False or None.")
        if self.header is not None and not (isinstance(self.header, int) and self.header >= 0):
            raise InputError(f"Give {option('header')} the number of a row, or 0 if it has none.")
        if self.decimal is not None:
            if self.decimal not in _DECIMAL_NAMES:
                raise InputError(f"Give {option('decimal')} 'point' or 'comma'.")
            self.decimal = _DECIMAL_NAMES[self.decimal]
        if self.separator is not None:
            self.separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(self.separator) != 1 or self.separator in '"\r\n':
                raise InputError(f"Give {option('separator')} one character, 'tab' or 'space'.")

    @property
    def stocked_column(self) -> str | None:
        """The heading that `stocked` gives, unless it gives a date."""
        stocked = self.stocked
        is_heading = isinstance(stocked, str) and not stocked[:1].isdigit() and not is_date(stocked)
        return str(stocked) if is_heading else None

    @property
    def named(self) -> tuple[str, ...]:
        """Every column that the user named."""
        return (*self.time, *self.value, *self.group, *self.treatment, *self.count)


def as_texts(given: object) -> tuple[str, ...]:
    """None, one name or several, as a tuple of text."""
    if given is None:
        return ()
    if isinstance(given, str) or not np.iterable(given):
        return (str(given),)
    return tuple(map(str, given))


@dataclasses.dataclass
class Log:
    """What there is to say about one reading."""

    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    left_out: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    guessed_encoding: str = ""

    def note_once(self, note: str) -> None:
        """Add a note, unless it is there already."""
        if note not in self.notes:
            self.notes.append(note)

    def leave_out(self, rows: ArrayLike, reason: str) -> None:
        """Record that these rows were not used, and why."""
        rows = np.asarray(rows, dtype=int)
        if rows.size:
            self.left_out[reason] = np.union1d(self.left_out.get(reason, rows), rows)
