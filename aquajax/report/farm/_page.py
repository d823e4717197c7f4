"""The farm's page: one HTML file that needs no network."""

import base64
import hashlib
import importlib.resources
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aquajax._json import Json, plain_data
from aquajax.calibration.forecast._backtest import Backtest
from aquajax.calibration.forecast._result import Band
from aquajax.data._words import counted
from aquajax.report._page import render
from aquajax.report._report import Report
from aquajax.report.farm import _words
from aquajax.report.farm._outlook import BEHIND, SOON_DAYS, Outlook

_PAST_POINTS = 32
_MOST_WEIGHINGS = 400
_MOST_DOUBTS = 200
_ROWS_AT_FIRST = 100


class _Tile(NamedTuple):
    """A headline figure. A click on it shows the ponds of the `group`, if it has one."""

    figure: str
    caption: str
    detail: str
    group: str = ""


def farm_page(outlook: Outlook, check: Backtest | None, report: Report) -> str:
    licence = f"/*!\n{_asset('uplot/LICENSE')}*/\n"
    script = licence + _asset("uplot/uPlot.iife.min.js") + _asset("farm.js")
    doubts = outlook.doubts
    return render(
        "farm/farm.html",
        report,
        outlook=outlook,
        words=_words,
        soon=SOON_DAYS,
        answer=[s for s in report.answer if check is None or s != _words.track_record(check)],
        tiles=list(_tiles(outlook, check)),
        periods={pond: i for i, period in enumerate(outlook.calendar) for pond in period.ponds},
        in_biomass=2 * sum(p.counted for p in outlook.calendar) >= len(outlook.ponds),
        doubted=set(doubts["pond"]),
        doubt_rows=_words.doubt_rows(outlook, doubts[:_MOST_DOUBTS]),
        check=check,
        horizons=[] if check is None else list(check.by_horizon().itertuples()),
        data=_chart_data(outlook),
        style=_asset("uplot/uPlot.min.css") + _asset("farm.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _asset(name: str) -> str:
    return importlib.resources.files(__package__).joinpath(name).read_text("utf-8")


def _tiles(outlook: Outlook, check: Backtest | None) -> Iterator[_Tile]:
    ponds = outlook.ponds
    if outlook.market:
        ready = ponds[ponds["ready"]]
        caption = f"at {outlook.market} now"
        yield _Tile(counted(len(ready), "pond"), caption, _words.total(ready), "ready")
        if outlook.clock.unit == "day":
            soon = ponds[~ponds["ready"] & (ponds["wait"] <= SOON_DAYS)]
            caption = f"due within {SOON_DAYS} days"
            yield _Tile(counted(len(soon), "pond"), caption, _words.total(soon), "soon")
    elif ponds["biomass"].count():
        known = f"in {counted(ponds['biomass'].count(), 'pond')} with known numbers"
        yield _Tile(_words.mass(ponds["biomass"].sum()), "in the water now", known)
    if len(outlook.forecast.records.ponds) > 1:
        slower = f"over {100 * (1 - BEHIND):.0f} % slower than usual"
        yield _Tile(counted(ponds["behind"].sum(), "pond"), "falling behind", slower, "behind")
    if check is not None:
        error = f"{check.errors['forecast']:.1f} %"
        yield _Tile(error, "mean error", "of such forecasts on this farm's past")


def _chart_data(outlook: Outlook) -> Json:
    """What the chart needs, with the ponds in the order of the table."""
    result, clock = outlook.forecast, outlook.clock
    records, bands = result.records, {band.pond: band for band in result.bands}
    edges = np.searchsorted(records.pond, np.arange(len(records.ponds) + 1))
    rows = {pond: slice(*edges[i : i + 2]) for i, pond in enumerate(records.ponds)}
    doubts = outlook.doubts[outlook.doubts["current"]].groupby("pond")["time"].agg(list)
    ponds = []
    for row in outlook.ponds.itertuples():
        pond, now = row.pond, row.now
        own = rows.get(pond, slice(0))
        time, weight = _means(records.time[own], records.value[own])
        end = _end(outlook, now, getattr(row, "late", np.inf))
        ponds.append(
            {
                "origin": clock.origins.get(pond),
                "now": now,
                "weighings": {"time": _short(time, 8), "weight": _short(weight, 6)},
                "doubted": _short(doubts.get(pond, []), 8),
                **_curves(outlook, bands[pond], time, end),
            }
        )
    about = {"unit": outlook.unit, "clock": clock.unit, "level": outlook.level}
    return plain_data({**about, "market": result.market, "batch": _ROWS_AT_FIRST, "ponds": ponds})


def _means(time: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One weight for each time, for records of single fish, and not too many of a logger's."""
    known = np.isfinite(weight)
    times, place = np.unique(time[known], return_inverse=True)
    means = np.bincount(place, weight[known]) / np.bincount(place)
    step = -(-len(times) // _MOST_WEIGHINGS) or 1
    return times[::-step][::-1], means[::-step][::-1]


def _end(outlook: Outlook, now: float, latest_market_day: float) -> float:
    """Where a chart stops. Growth long past the market size would flatten the part that matters."""
    if outlook.clock.unit != "day":
        return np.inf
    return max(now + SOON_DAYS, latest_market_day + SOON_DAYS / 3)


def _curves(outlook: Outlook, band: Band, weighed: np.ndarray, end: float) -> dict[str, object]:
    past = fitted = np.empty(0)
    if len(weighed) > 1:
        past = np.union1d(weighed, np.linspace(weighed[0], band.time[0], _PAST_POINTS).round(2))
        past = past[(past >= weighed[0]) & (past <= band.time[0])]
        fitted = outlook.forecast.fit.predict(past, pond=band.pond)[:, 0]
    kept = slice(np.searchsorted(band.time, end) + 1)
    ends = {name: _short(getattr(band, name)[kept, 0], 4) for name in ("median", "lower", "upper")}
    return {
        "past": {"time": _short(past, 8), "weight": _short(fitted, 4)},
        "ahead": {"time": _short(band.time[kept], 8), **ends},
    }


def _short(values: np.ndarray, digits: int) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in np.asarray(values).tolist()]
