"""Times on each pond's own clock, as dates where the records have dates."""

import dataclasses
import functools
import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from aquajax.data._records import Records
from aquajax.data.values._dates import SECONDS_PER_DAY

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


@dataclasses.dataclass(frozen=True)
class Clock:
    """How the times of some records are told."""

    records: Records

    @property
    def dated(self) -> bool:
        return self.records.stocked is not None and self.unit == "day"

    @property
    def unit(self) -> str:
        return self.records.time_unit or "time"

    @functools.cached_property
    def origins(self) -> dict[str, float]:
        """Each pond's time 0 in days since 1970, if there are dates."""
        moments = np.array(self.records.stocked if self.dated else (), "datetime64[s]")
        days = moments.astype(int) / SECONDS_PER_DAY
        days = np.floor(days) if self._in_whole_days else days
        return dict(zip(self.records.ponds, days.tolist(), strict=False))

    @functools.cached_property
    def _in_whole_days(self) -> bool:
        return not (self.records.time % 1).any()

    def date(self, pond: str, time: float) -> np.datetime64:
        """The date of a time; none for an infinite time, or a pond without dates.

        Where the records count whole days it is the nearest. Where they have times of day, it is
        the one that the moment falls on.
        """
        nudge = 0.5 if self._in_whole_days else 0.5 / SECONDS_PER_DAY
        day = self.origins.get(pond, math.nan) + time + nudge
        return np.datetime64(math.floor(day) if math.isfinite(day) else "NaT", "D")

    def dates(self, ponds: Iterable[str], times: Iterable[float]) -> np.ndarray:
        return np.array(list(map(self.date, ponds, times)), "datetime64[D]").astype("datetime64[s]")

    def with_dates(self, table: pd.DataFrame, **names: str) -> pd.DataFrame:
        """The table with further columns at its end: `date="time"` dates the column `time`."""
        if not self.dated:
            return table
        return table.assign(**{k: self.dates(table["pond"], table[v]) for k, v in names.items()})

    def tell(self, pond: str, time: float, *, year: bool = True) -> str:
        """A finite time in words: "14 Mar 2025", or "day 212"."""
        if pond in self.origins:
            return date_in_words(self.date(pond, time), year=year)
        return f"{self.unit} {self.number(time)}"

    def when(self, pond: str, time: float) -> str:
        """A time to end a sentence: "on day 212", or "at week 30"."""
        return f"{'on' if self.unit == 'day' else 'at'} {self.tell(pond, time)}"

    def between(self, pond: str, lower: float, upper: float) -> str:
        """A range of times in words. Its upper end may be open."""
        if not math.isfinite(lower):
            return ""
        first = self.tell(pond, lower, year=upper - lower > 360)
        if not math.isfinite(upper):
            return f"{first} or later"
        last = self.tell(pond, upper, year=upper - lower > 150)
        return f"{first} to {last.removeprefix(f'{self.unit} ')}"

    def number(self, time: float) -> str:
        return f"{time:.0f}" if self.unit == "day" else f"{time:.4g}"


def date_in_words(date: np.datetime64, *, day: bool = True, year: bool = True) -> str:
    """Such as "14 Mar 2025", which no country reads the wrong way round."""
    known = date.astype("datetime64[D]").item()
    parts = [str(known.day)] * day + [_MONTHS[known.month - 1]] + [str(known.year)] * year
    return " ".join(parts)
