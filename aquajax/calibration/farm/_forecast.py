"""The forecast of each pond by the farm's own model."""

from collections.abc import Iterator, Sequence

import numpy as np

from aquajax.calibration.farm._crops import Crops
from aquajax.calibration.farm._doubts import learn
from aquajax.calibration.farm._fitted import NEW_POND, FarmFit
from aquajax.calibration.farm._future import Future
from aquajax.calibration.farm._standing import Standing, present, standings
from aquajax.calibration.forecast._request import Request, asked_times, round_times
from aquajax.calibration.forecast._result import Band, Forecast, MarketDay, market_cautions
from aquajax.core._checks import count
from aquajax.data._records import Records
from aquajax.data._words import listed
from aquajax.numerics._types import Floats, Indices

_SHOWN_TIMES, _GAPS_AHEAD = 24, 8
_PATHS, _MOST_PATHS = 1000, 10**6


def farm_fit(records: Records, level: float) -> FarmFit:
    learned, doubts = learn(records, Crops.of(records))
    return FarmFit(records, level, doubts, learned)


def farm_forecast(records: Records, request: Request) -> Forecast:
    times, market, _, new_pond, level, paths, progress = request
    paths = _PATHS if paths is None else count(paths, "paths", least=20, most=_MOST_PATHS)
    names = request.names(records.ponds)
    fit = farm_fit(records, level)
    chosen, last, now = _chosen(fit, names, new_pond, only_current=times is None)
    span, own = fit.end_time - fit.start_time, times is None
    if times is None:
        ahead = round_times(0, min(span / 2, _GAPS_AHEAD * fit._learned.crops.gap))
        grids = (now // ahead[0] * ahead[0])[:, None] + ahead
        times = np.unique(grids.round(12))
    else:
        times = asked_times(times, last.min(), fit.start_time, fit.end_time)
    horizon = times.max() if market is None else max(times.max(), fit.end_time + 2 * span)
    chosen, now = chosen[last < horizon], now[last < horizon]
    fit._prepare(chosen, np.maximum(horizon, now))
    standing, bands, days = standings(fit, chosen, now, level), [], []
    for done, (pond, today) in enumerate(zip(chosen.tolist(), standing, strict=True)):
        future = fit._futures[pond]
        days += [] if market is None else [_market_day(today, future, market, level, horizon)]
        ends = [today.now, *(min(day.day, horizon) for day in days[-1:] if day.probability > 0.5)]
        asked = grids[done].round(12) if own else times
        bands.append(_band(today.pond, future, asked, ends, level))
        if progress is not None:
            progress(done + 1, len(chosen))
    cautions = (
        *_cautions(fit, bands, standing),
        *market_cautions(records, market, days, horizon),
        *fit.warnings,
    )
    return Forecast(
        fit=fit,
        times=times,
        bands=tuple(bands),
        market=market,
        market_days=tuple(days),
        level=level,
        paths=paths,
        horizon=float(horizon),
        warnings=cautions,
        standings=standing,
    )


def _chosen(
    fit: FarmFit, names: list[str] | None, new_pond: bool, only_current: bool
) -> tuple[Indices, Floats, Floats]:
    """The ponds to forecast, with the time of each one's last weighing and its time now."""
    if new_pond:
        start = fit._with_new_pond.crops.weighings.time[-1:]
        return np.array([fit._index(NEW_POND)]), start, start
    (current, now), weighings = present(fit), fit._learned.crops.weighings
    if names is None:
        chosen = np.flatnonzero(current if only_current else np.isfinite(now))
    else:
        chosen = np.unique([fit._index(name) for name in names])
    return chosen, weighings.time[np.searchsorted(weighings.pond, chosen, "right") - 1], now[chosen]


def _band(pond: str, future: Future, times: Floats, ends: list[float], level: float) -> Band:
    """The band at the `times` after the last weighing, and at enough others to draw it."""
    asked = times[times > future.time[0]]
    end = max([*ends, *asked[-1:]])
    drawn = np.linspace(future.time[0], end, max(_SHOWN_TIMES - len(asked), 2))
    grid, tails = np.union1d(asked, [*drawn, *ends]), [(1 - level) / 2, (1 + level) / 2]
    median, *true = future.quantiles(grid, [0.5, *tails])[..., None]
    weighed = future.quantiles(grid, tails, weighed=True)[..., None]
    return Band(pond, grid, np.isin(grid, asked), median, *weighed, *true)


def _market_day(
    today: Standing, future: Future, market: float, level: float, horizon: float
) -> MarketDay:
    found, probability = future.reaching(market, [0.5, (1 + level) / 2, (1 - level) / 2], horizon)
    day, lower, upper = found.tolist()
    already = upper == today.last_time or (day == today.last_time and today.last_value >= market)
    return MarketDay(today.pond, day, lower, day if already else upper, probability, already)


def _cautions(fit: FarmFit, bands: list[Band], standing: Sequence[Standing]) -> Iterator[str]:
    records, unit = fit.records, f" {fit.records.unit}".rstrip()
    largest = float(np.exp(fit._learned.crops.weighings.size.max()))
    farthest = max(band.median[band.asked].max(initial=0) for band in bands)
    if (farthest / largest) ** fit._learned.crops.power > 1.5:
        yield (
            f"The forecast goes beyond the largest {records.name} in the records, "
            f"{largest:.4g}{unit}. Beyond it growth is assumed to go on, as nothing shows where "
            "it will end."
        )
    forecast = {one.pond for one in standing}
    if odd := [d.pond for d in fit.doubts if d.kind == "unconfirmed" and d.pond in forecast]:
        yield (
            f"The latest weighing of pond {listed(odd)} is far from what was expected, and is not "
            "fully believed. Check it, or weigh again."
        )
    futures = {one.pond: fit._futures[fit._index(one.pond)] for one in standing}
    if short := [
        band.pond
        for band in bands
        if band.time[0] < futures[band.pond].planned < band.time[band.asked].max(initial=-np.inf)
    ]:
        yield (
            f"The plan of feeding in pond {listed(short)} ends before the forecast does. After "
            "it, feeding is taken to be as usual."
        )
