"""The result of `forecast`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, final

import numpy as np

from aquajax._errors import InputError
from aquajax._result import Result
from aquajax.calibration._fitted import Fit
from aquajax.calibration.farm._backtest import farm_backtest
from aquajax.calibration.farm._doubts import Doubt
from aquajax.calibration.farm._fitted import NEW_POND as NEW_POND
from aquajax.calibration.farm._fitted import FarmFit
from aquajax.calibration.farm._future import Future
from aquajax.calibration.farm._standing import Standing, kilograms, planned_feed
from aquajax.calibration.forecast._scores import Backtest
from aquajax.calibration.uncertainty._diagnostics import rounded
from aquajax.core._checks import count, finite, generator
from aquajax.data._records import Records
from aquajax.data._words import counted, listed
from aquajax.numerics._types import Floats, Numbers, Seed

if TYPE_CHECKING:
    import pandas as pd

_MOST_VALUES = 2**26
_VALUES = ("median", "lower", "upper", "true_lower", "true_upper")


@final
@dataclasses.dataclass(frozen=True)
class Band:
    """One pond's forecast, (time, quantity), from its last observation at `time[0]`.

    `lower` and `upper` bound a future measurement; `true_lower` and `true_upper` leave out the
    error of measuring. The times that were `asked` for lie among others, which are for drawing.
    """

    pond: str
    time: np.ndarray
    asked: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    true_lower: np.ndarray
    true_upper: np.ndarray


@final
@dataclasses.dataclass(frozen=True)
class MarketDay:
    """When a pond reaches the market size: the median time and its interval.

    A time beyond the forecast's horizon is infinite, and `probability` is that of reaching the
    size by the horizon. If it was `already` reached, the time is that of the last observation.
    """

    pond: str
    day: float
    lower: float
    upper: float
    probability: float
    already: bool


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Forecast(Result):
    """Each pond's band, and its day of reaching `market` if that was asked.

    `fit` is the fit behind it, which has process noise where the model can take it. A forecast
    from records has the farm's model there, and also has `standings`, `doubts` and a `backtest`.
    """

    fit: Fit | FarmFit
    times: np.ndarray
    bands: tuple[Band, ...]
    market: float | None
    market_days: tuple[MarketDay, ...]
    level: float
    paths: int
    horizon: float
    warnings: tuple[str, ...]
    standings: tuple[Standing, ...] = ()

    @property
    def records(self) -> Records:
        return self.fit.records

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """The weighings of the whole farm that the model doubts."""
        return self.fit.doubts if isinstance(self.fit, FarmFit) else ()

    @cached_property
    def backtest(self) -> Backtest | None:
        """The same forecast tried on the farm's own past, unless that is too short.

        It is worked out when first read, and uses the feed if this forecast has a plan of feeding.
        """
        if not isinstance(self.fit, FarmFit):
            return None
        fed = any(future.planned > future.time[0] for future in self.fit._futures.values())
        try:
            return farm_backtest(self.records, self.fit._learned, None, self.level, fed=fed)
        except InputError:
            return None

    def median(self, times: Numbers, pond: str | None = None) -> Floats:
        """A pond's median size at any times from its last weighing on."""
        at, future = self._future(times, pond)
        return future.quantiles(at, [0.5])[0]

    def sample(
        self, times: Numbers, pond: str | None = None, paths: int | None = None, key: Seed = None
    ) -> Floats:
        """Paths of a pond's true mean size, `(path, time)`, whose quantiles are the band's."""
        at, future = self._future(times, pond)
        most = _MOST_VALUES // max(len(at), len(future.time))
        paths = count(self.paths if paths is None else paths, "paths", most=most)
        return future.sample(at, paths, generator(key))

    def numbers(self, times: Numbers, pond: str | None = None) -> Floats:
        """The animals alive: by the plan, then by the farm's usual mortality. NaN if unknown."""
        (farm, index), at = self._pond(pond), np.ravel(finite(times, "A time"))
        return farm._learned.inputs.alive(np.full(len(at), index), at)

    def summary(self) -> str:
        return "\n".join([*self._market(), *self._last_values(), self._reach(), *self._basis()])

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each pond, quantity and time. `ahead` counts from the pond's last data."""
        import pandas as pd

        records = self.fit.records
        rows = [
            (band.pond, name, band.time[i], band.time[i] - band.time[0])
            + tuple(getattr(band, column)[i, q] for column in _VALUES)
            for band in self.bands
            for q, name in enumerate(records.values)
            for i in np.flatnonzero(band.asked)
        ]
        table = pd.DataFrame(rows, columns=["pond", "quantity", "time", "ahead", *_VALUES])
        units = {records.units[name] for name in records.values}
        table.attrs["units"] = dict.fromkeys(("time", "ahead"), records.time_unit)
        table.attrs["units"] |= dict.fromkeys(_VALUES, units.pop()) if len(units) == 1 else {}
        return table

    def market_table(self) -> pd.DataFrame:
        """`market_days` as a table."""
        table = _table(MarketDay, self.market_days)
        table.attrs["units"] = dict.fromkeys(("lower", "upper"), self.fit.records.time_unit)
        return table

    def pond_table(self) -> pd.DataFrame:
        """`standings` as a table."""
        table, (unit, clock) = _table(Standing, self.standings), self._units()
        units = dict.fromkeys(("last_value", "value", "lower", "upper"), unit)
        units |= {"last_time": clock, "now": clock, "biomass": "kg"}
        table.attrs["units"] = units | {"gain": f"{unit}/{clock}" if unit and clock else ""}
        return table

    def doubt_table(self) -> pd.DataFrame:
        """`doubts` as a table."""
        table, (unit, clock) = _table(Doubt, self.doubts), self._units()
        table.attrs["units"] = {"time": clock, "value": unit, "expected": unit}
        return table

    def biomass_table(self) -> pd.DataFrame:
        """Biomass at each time, for the ponds whose numbers are known. Its band takes the number
        as right. `feed` is that planned since the last weighing, with its `feed_conversion`."""
        import pandas as pd

        rows: list[tuple[object, ...]] = []
        for standing, band in zip(self.standings, self.bands, strict=False):
            if np.isfinite(standing.biomass) and band.asked.any():
                (farm, index), times = self._pond(band.pond), band.time[band.asked]
                number = self.numbers(times, band.pond)
                sizes = np.hstack([band.median, band.true_lower, band.true_upper])[band.asked].T
                columns = (
                    number,
                    *sizes * number * kilograms(farm),
                    *planned_feed(farm, index, times),
                )
                rows += [(band.pond, *row) for row in zip(times, *columns, strict=True)]
        masses = ("biomass", "lower", "upper", "feed")
        table = pd.DataFrame(rows, columns=["pond", "time", "number", *masses, "feed_conversion"])
        table.attrs["units"] = {"time": self.records.time_unit} | dict.fromkeys(masses, "kg")
        return table

    def _units(self) -> tuple[str, str]:
        return self.records.units[next(iter(self.records.values))], self.records.time_unit

    def _pond(self, pond: str | None) -> tuple[FarmFit, int]:
        if not isinstance(self.fit, FarmFit):
            raise InputError("This needs the farm's model. Give aquajax.forecast the records.")
        if pond is None and len(self.bands) > 1:
            raise InputError(f"{len(self.bands):,} ponds were forecast. Name one, with pond=.")
        return self.fit, self.fit._index(self.bands[0].pond if pond is None else pond)

    def _future(self, times: Numbers, pond: str | None) -> tuple[Floats, Future]:
        (farm, index), at = self._pond(pond), np.ravel(finite(times, "A time"))
        future = farm._future(index, at.max())
        last = future.time[0]
        if at.min() < last and not np.isclose(at.min(), last, rtol=1e-9, atol=0):
            raise InputError(
                f"Time {at.min():g} is before the pond's last weighing, at {last:g}. Give later "
                "times, or use the forecast's fit.predict for the past."
            )
        return np.maximum(at, last), future

    def _when(self, time: float) -> str:
        decimals = max(0, 2 - int(np.floor(np.log10(self.fit.end_time - self.fit.start_time or 1))))
        return f"{self.fit.records.time_unit or 'time'} {round(time, decimals):g}"

    def _whose(self, pond: str) -> str:
        return (
            " in a new pond" if pond == NEW_POND else f" in pond {pond}" * (len(self.fit.ponds) > 1)
        )

    def _last_values(self) -> list[str]:
        records, level = self.fit.records, f"{100 * self.level:g} %"
        bands = [band for band in self.bands if band.asked.any()]
        sentences = []
        if bands and len({band.time[band.asked][-1] for band in bands}) > 1:
            return self._furthest_values(bands)
        for q, name in enumerate(records.values):
            unit = f" {records.units[name]}".rstrip()
            ranked = sorted(
                (band.median[i, q], band.lower[i, q], band.upper[i, q], band.pond)
                for band in bands
                for i in np.flatnonzero(band.asked)[-1:]
            )
            parts = [
                f"{rounded(median)}{unit}{self._whose(pond)} ({level} band "
                f"{rounded(lower)} to {rounded(upper)})"
                for median, lower, upper, pond in ranked[:1] + ranked[1:][-1:]
            ]
            value = parts[0] if len(parts) == 1 else f"from {parts[0]} to {parts[1]}"
            sentences.append(f"At {self._when(self.times.max())} the forecast {name} is {value}.")
        return sentences

    def _furthest_values(self, bands: list[Band]) -> list[str]:
        """The range of the last values, where each pond has times of its own."""
        ranked = sorted(bands, key=lambda band: band.median[band.asked][-1, 0])
        least, most = (
            f"{rounded(band.median[band.asked][-1, 0])} {self.records.unit}".rstrip()
            + f"{self._whose(band.pond)} at {self._when(band.time[band.asked][-1])}"
            for band in (ranked[0], ranked[-1])
        )
        return [f"At its end the forecast {self.records.name} is from {least} to {most}."]

    def _market(self) -> list[str]:
        if self.market is None:
            return []
        size = f"{self.market:g} {next(iter(self.fit.records.units.values()))}".strip()
        if len(self.market_days) > 1 and all(day.already for day in self.market_days):
            return [f"Every pond had reached the market size of {size} by its last observation."]
        ranked = sorted(self.market_days, key=lambda day: (not day.already, day.day))
        words = (" first", " last") if len(ranked) > 1 else ("",)
        pairs = zip(words, ranked[:1] + ranked[1:][-1:], strict=True)
        return [f"The market size of {size} {self._reached(day, word)}." for word, day in pairs]

    def _reached(self, day: MarketDay, word: str) -> str:
        where, end = self._whose(day.pond), self._when(self.horizon)
        if day.already:
            return f"was already reached{where} by {self._when(day.day)}"
        if np.isinf(day.day):
            return f"has a {100 * day.probability:.0f} % chance of being reached{where} by {end}"
        upper = self._when(day.upper) if np.isfinite(day.upper) else f"beyond {end}"
        interval = f"{100 * self.level:g} % interval {self._when(day.lower)} to {upper}"
        return f"is reached{word}{where} at {self._when(day.day)} ({interval})"

    def _reach(self) -> str:
        fit, end = self.fit, self.times.max()
        unit = f" {fit.records.time_unit}s" if fit.records.time_unit else ""
        span = fit.end_time - fit.start_time
        farthest = max(b.time[b.asked].max(initial=b.time[0]) - b.time[0] for b in self.bands)
        own = ""
        if farthest > end - fit.end_time and self.bands[0].pond != NEW_POND:
            own = f", and up to {rounded(farthest)}{unit} beyond a pond's own"
        paths = f"{counted(self.paths, 'path')}{' for each pond' * (len(self.bands) > 1)}"
        return (
            f"It extrapolates {rounded(max(end - fit.end_time, 0))}{unit} beyond the last "
            f"observation{own}; the records span {rounded(span)}{unit}."
        ) + f" It rests on {paths}." * isinstance(fit, Fit)

    def _basis(self) -> list[str]:
        if isinstance(self.fit, FarmFit):
            return [self.fit.summary()]
        entries, found = self.fit._problem.scales.entries, self.fit.scales
        values = {
            kind: ", ".join(
                f"{s.name} = {found[s.name].estimate:.3g}" + f" ({s.unit})" * bool(s.unit)
                for s in entries
                if s.kind == kind and s.name in found
            )
            for kind in ("noise", "error")
        }
        if not (values["noise"] and values["error"]):
            return []
        clock = self.fit.records.time_unit or "unit of time"
        return [
            f"Estimated from the data: process noise {values['noise']} per root {clock}, and "
            f"measurement {values['error']}."
        ]


def market_cautions(
    records: Records, market: float | None, days: Sequence[MarketDay], horizon: float
) -> Iterator[str]:
    if market is None:
        return
    name = next(iter(records.values))
    heaviest, unit = np.nanmax(records[name]), f" {records.units[name]}".rstrip()
    if market > 1.5 * heaviest > 0:
        yield (
            f"The market size is {market / heaviest:.3g} times the largest value observed, "
            "so its day is an extrapolation."
        )
    if market < 0.1 * heaviest:
        yield (
            f"The market size, {market:g}{unit}, is far below the largest value observed, "
            f"{heaviest:g}{unit}. Check that it is given in the same unit."
        )
    if late := [day.pond for day in days if np.isinf(day.upper)]:
        where = f" in pond {listed(late)}" if len(records.ponds) > 1 else ""
        yield (
            f"The market size may not be reached{where} by {records.time_unit or 'time'} "
            f"{horizon:g}, where the search ends, so the interval of its day is open."
        )


def _table(kind: type, rows: Sequence[object]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(map(vars, rows), columns=[field.name for field in dataclasses.fields(kind)])
