"""Where each pond stands, and what is to be harvested when."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from aquajax.calibration.forecast._result import Forecast
from aquajax.report.farm._clock import Clock, date_in_words

SOON_DAYS = 30
BEHIND = 0.85
_MOST_WEEKS = 20
_READY, _LATER = "Ready now", "Later"


class Period(NamedTuple):
    """A line of the harvest calendar. `biomass`, in kg, is that of its `counted` ponds."""

    name: str
    first: np.datetime64
    ponds: list[str]
    counted: int
    biomass: float


@dataclasses.dataclass(frozen=True)
class Outlook:
    """The tables that the screen, the page and the workbook all draw on."""

    forecast: Forecast

    @functools.cached_property
    def clock(self) -> Clock:
        return Clock(self.forecast.records)

    @property
    def unit(self) -> str:
        return self.forecast.records.unit

    @property
    def size(self) -> str:
        """What was measured: "weight" or "length"."""
        records = self.forecast.records
        return records.kinds[records.name] or records.name

    @property
    def level(self) -> str:
        return f"{100 * self.forecast.level:g} %"

    @property
    def market(self) -> str:
        """The market size with its unit, or nothing if none was given."""
        size = self.forecast.market
        return "" if size is None else f"{size:,g} {self.unit}".strip()

    @functools.cached_property
    def forecasts(self) -> pd.DataFrame:
        return self.forecast.to_dataframe()

    @functools.cached_property
    def biomass(self) -> pd.DataFrame:
        return self.forecast.biomass_table()

    @functools.cached_property
    def today(self) -> np.datetime64 | None:
        """The date that "now" stands for, if there are dates."""
        dates = self.clock.dates(self.ponds["pond"], self.ponds["now"])
        return None if np.isnat(dates).all() else np.nanmax(dates).astype("datetime64[D]")

    @functools.cached_property
    def ponds(self) -> pd.DataFrame:
        """The forecast's `pond_table`, soonest to market first, or else heaviest first.

        It gains the weight `soon`, and with a market size: the `day` of reaching it, from `early`
        to `late`; the `wait` until then; whether the pond is `ready`; and the `harvest` in kg.
        """
        result, table = self.forecast, self.forecast.pond_table()
        table["soon"] = [
            result.median([now + SOON_DAYS], pond=pond)[0] if self.clock.unit == "day" else np.nan
            for pond, now in zip(table["pond"], table["now"], strict=True)
        ]
        table["last_value"] = table["last_value"].round(10)  # As noted, not as its logarithm gives.
        table["behind"] = table["growth"] < BEHIND
        table = table.sort_values("value", ascending=False, kind="stable")
        if result.market is None:
            return table.reset_index(drop=True)
        days = result.market_table().rename(columns={"lower": "early", "upper": "late"})
        table = table.merge(days, on="pond", how="left")
        table["wait"] = table["day"] - table["now"]
        table["ready"] = table["already"] | (table["wait"] <= 0)
        table["wait"] = table["wait"].where(~table["ready"], 0)
        table["harvest"] = [self._harvest(*row) for row in table[_FOR_HARVEST].to_numpy()]
        return table.sort_values("wait", kind="stable").reset_index(drop=True)

    def _harvest(self, pond: str, day: float, ready: bool, value: float, biomass: float) -> float:
        """Today's biomass if the pond is ready, or else that of its survivors at market size."""
        if ready or np.isnan(biomass) or not np.isfinite(day):
            return biomass if ready else np.nan
        now = self._now[pond]
        alive = self.forecast.numbers([now, day], pond=pond)
        return biomass * (alive[1] / alive[0]) * self.forecast.market / value if alive[0] else 0.0

    @functools.cached_property
    def _now(self) -> dict[str, float]:
        return {standing.pond: standing.now for standing in self.forecast.standings}

    @functools.cached_property
    def doubts(self) -> pd.DataFrame:
        """The doubted weighings: first those of the ponds that were forecast, latest first."""
        table = self.forecast.doubt_table()
        age = (table["pond"].map(self._now).astype(float) - table["time"]).fillna(np.inf)
        table = table.assign(current=np.isfinite(age.to_numpy(float)))
        return table.iloc[np.argsort(age.to_numpy(float), kind="stable")].reset_index(drop=True)

    @functools.cached_property
    def calendar(self) -> list[Period]:
        """The ponds by the week or the month of their likeliest market day, with no gap."""
        if not self.market:
            return []
        ponds, nothing = self.ponds, np.datetime64("NaT", "D")
        due = ~ponds["ready"] & np.isfinite(ponds["day"])
        periods = [_period(_READY, nothing, ponds[ponds["ready"]])]
        if due.any():
            place, names, firsts = self._by_date(ponds[due]) or self._by_wait(ponds[due])
            periods += [
                _period(name, first, ponds[due][place == i])
                for i, (name, first) in enumerate(zip(names, firsts, strict=True))
            ]
        periods.append(_period(_LATER, nothing, ponds[~due & ~ponds["ready"]]))
        return [p for p in periods if p.ponds or p.name not in (_READY, _LATER)]

    def _by_date(self, due: pd.DataFrame) -> "_Periods | None":
        dates = self.clock.dates(due["pond"], due["day"]).astype("datetime64[D]")
        if self.today is None or np.isnat(dates).any():
            return None
        start = min(self.today, dates.min())
        monday = np.busday_offset(start, 0, "backward", weekmask="Mon")
        weeks = (dates - monday).astype(int) // 7
        if weeks.max() < _MOST_WEEKS:
            firsts = monday + 7 * np.arange(weeks.max() + 1)
            return _Periods(
                weeks, [f"Week of {date_in_words(d, year=False)}" for d in firsts], firsts
            )
        first = start.astype("datetime64[M]")
        months = (dates.astype("datetime64[M]") - first).astype(int)
        firsts = (first + np.arange(months.max() + 1)).astype("datetime64[D]")
        return _Periods(months, [date_in_words(d, day=False) for d in firsts], firsts)

    def _by_wait(self, due: pd.DataFrame) -> "_Periods":
        wait, unit = due["wait"].to_numpy(), self.forecast.records.time_unit
        width = 2 ** np.ceil(np.log2(wait.max() / 10))
        if unit == "day":
            width = 7 if wait.max() <= 7 * _MOST_WEEKS else 30
        place = np.ceil(wait / width).astype(int) - 1
        units = f" {unit}s" * bool(unit)
        names = [f"In {i * width:g} to {(i + 1) * width:g}{units}" for i in range(place.max() + 1)]
        return _Periods(place, names, np.full(len(names), "NaT", "datetime64[D]"))


class _Periods(NamedTuple):
    """Each pond's place among some periods, their names, and their first dates."""

    place: np.ndarray
    names: list[str]
    firsts: np.ndarray


_FOR_HARVEST = ["pond", "day", "ready", "value", "biomass"]


def _period(name: str, first: np.datetime64, ponds: pd.DataFrame) -> Period:
    harvest = ponds["harvest"]
    return Period(name, first, list(ponds["pond"]), int(harvest.count()), harvest.sum(min_count=1))
