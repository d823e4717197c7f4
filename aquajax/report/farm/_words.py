"""The outlook in a few sentences, and in three short tables."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from aquajax._result import labelled
from aquajax.calibration.forecast._backtest import Backtest
from aquajax.data._words import counted, first_few
from aquajax.report._report import Table
from aquajax.report.farm._clock import date_in_words
from aquajax.report.farm._outlook import SOON_DAYS, Outlook

DOUBTS = {
    "slip": "left out as a slip",
    "jump": "a real jump, as from grading",
    "unconfirmed": "weigh again",
}
_ENOUGH_TRIES = 20
_FEW, _NEXT, _BEHIND, _DOUBTED, _NAMED = 10, 7, 4, 3, 4


def weight(value: float) -> str:
    """Three digits, or a whole number that has more."""
    if not math.isfinite(value):
        return "-"
    return f"{value:,.{max(2 - math.floor(math.log10(value)), 0) if value > 0 else 0}f}"


def mass(kilograms: float) -> str:
    if not math.isfinite(kilograms):
        return "-"
    return f"{weight(kilograms / 1000)} t" if kilograms >= 1000 else f"{weight(kilograms)} kg"


def against_usual(growth: float) -> str:
    if not math.isfinite(growth):
        return "-"
    percent = round(100 * (growth - 1))
    return f"{percent:+d} %" if percent else "0 %"


def title(outlook: Outlook) -> str:
    as_of = "" if outlook.today is None else f", as of {date_in_words(outlook.today)}"
    return f"Forecast for {outlook.forecast.records.source}{as_of}"


def answer(outlook: Outlook, check: Backtest | None) -> Iterator[str]:
    ponds, everyone = outlook.ponds, len(outlook.forecast.records.ponds)
    if len(ponds) == 1:
        yield from _of_one(outlook)
    elif outlook.market:
        yield _of_market(outlook)
    else:
        low, high = (weight(x) for x in (ponds["value"].min(), ponds["value"].max()))
        yield (
            f"The {len(ponds):,} ponds now average from {low} to {high} {outlook.unit}".strip()
            + "."
        )
    if not outlook.market:
        yield "Give --market SIZE for the day on which that size is reached."
    if len(ponds) < everyone:
        yield f"It forecasts {len(ponds):,} of the file's {everyone:,} ponds, and learns from all."
    if check is not None:
        yield track_record(check)


def track_record(check: Backtest) -> str:
    errors = check.errors
    return (
        f"On this farm's past, such forecasts were off by {errors['forecast']:.1f} % "
        f"({errors['last_gain']:.1f} % for carrying on the last gain), and the "
        f"{100 * check.level:g} % band held {100 * check.inside / check.n:.0f} % of the time."
    )


def distrust(check: Backtest | None) -> Iterator[str]:
    """A warning if the farm's own past speaks against the forecast."""
    if check is None or check.n < _ENOUGH_TRIES:
        return
    if check.inside / check.n < check.level - 0.15:
        yield "On this farm's past the band held too seldom, so take every range as too narrow."
    elif check.errors["forecast"] > 1.25 * check.errors["last_gain"]:
        yield "On this farm's past, carrying on the last gain did better than this forecast."


def _of_one(outlook: Outlook) -> Iterator[str]:
    (pond,), when = outlook.ponds.itertuples(), outlook.clock.when
    unit = f" {outlook.unit}".rstrip()
    soon = f", and {weight(pond.soon)}{unit} {SOON_DAYS} days later" * math.isfinite(pond.soon)
    yield (
        f"The mean {outlook.size} is about {weight(pond.value)}{unit} "
        f"{when(pond.pond, pond.now)} ({outlook.level} range {weight(pond.lower)} to "
        f"{weight(pond.upper)}){soon}."
    )
    if not outlook.market:
        return
    if pond.ready:
        yield f"It should be at the market size of {outlook.market} already."
    elif math.isfinite(pond.day):
        ends = outlook.clock.between(pond.pond, pond.early, pond.late)
        day = when(pond.pond, pond.day)
        yield f"It should reach {outlook.market} {day} ({outlook.level} range {ends})."
    else:
        chance = f"{100 * pond.probability:.0f} %"
        yield f"It has a {chance} chance of reaching {outlook.market} within the forecast."


def _of_market(outlook: Outlook) -> str:
    ponds = outlook.ponds
    ready, coming = ponds[ponds["ready"]], ponds[~ponds["ready"]]
    verb = "is" if len(ready) == 1 else "are"
    text = f"No pond is at {outlook.market} yet."
    if len(ready):
        text = f"{_amount(ready)} {verb} at {outlook.market} now: {_names(list(ready['pond']))}."
    if outlook.clock.unit == "day" and len(coming):
        soon = coming[coming["wait"] <= SOON_DAYS]
        since = "" if outlook.clock.dated else " of the last weighing"
        who = _amount(soon) if len(soon) else "No other" if len(ready) else "None"
        text += f" {who} should reach it within {SOON_DAYS} days{since}."
    if len(coming) and math.isfinite((first := next(coming.itertuples())).day):
        when = outlook.clock.when(first.pond, first.day)
        if not outlook.clock.dated:
            when += f", {wait(outlook, first.wait)} after its last weighing"
        text += f" Next is {_names([first.pond])}, {when}."
    return text


def total(ponds: pd.DataFrame) -> str:
    """The ponds' harvest, as far as their numbers are known."""
    known = int(ponds["harvest"].count())
    return "" if not known else "over " * (known < len(ponds)) + mass(ponds["harvest"].sum())


def _amount(ponds: pd.DataFrame) -> str:
    return labelled(counted(len(ponds), "pond"), total(ponds))


def _names(names: Sequence[str]) -> str:
    lead = f"pond{'s' * (len(names) > 1)} " if names[0].isdigit() else ""
    return lead + first_few(names, _NAMED)


def market_day(outlook: Outlook, pond: str, day: float, ready: bool) -> str:
    return "ready" if ready else outlook.clock.tell(pond, day) if np.isfinite(day) else "later"


def wait(outlook: Outlook, time: float) -> str:
    """A span of time, such as "60 days"."""
    number, unit = outlook.clock.number(time), outlook.forecast.records.time_unit
    return f"{number} {unit}{'s' * (number != '1')}" if unit else number


def tables(outlook: Outlook, days_asked: bool) -> list[Table]:
    """The ponds that come next, those that fall behind, and the weighings in doubt."""
    ponds, doubts, many = outlook.ponds, outlook.doubts, len(outlook.ponds) > _FEW
    first, heading = ponds, "The largest animals" if many else "Ponds"
    if outlook.market and many and not ponds["ready"].all():
        first, heading = ponds[~ponds["ready"]], f"Next to reach {outlook.market}"
    most = _NEXT if many else _FEW
    found = [_first(heading, pond_rows, outlook, first, most)] * (len(ponds) > 1)
    if days_asked:
        asked = _first("On the days asked for", _forecast_rows, outlook, outlook.forecasts, most)
        found = [asked] if many else [asked, *found]
    if many:
        behind = ponds[ponds["behind"]].sort_values("growth")
        found.append(_first("Falling behind the farm's usual", pond_rows, outlook, behind, _BEHIND))
    found.append(_first("Weighings in doubt", doubt_rows, outlook, doubts, _DOUBTED))
    return [table for table in found if len(table.frame)]


def _first(
    title: str,
    in_words: Callable[[Outlook, pd.DataFrame], pd.DataFrame],
    outlook: Outlook,
    rows: pd.DataFrame,
    most: int,
) -> Table:
    share = f"{most} of {len(rows):,}" * (len(rows) > most)
    return Table(labelled(title, share), in_words(outlook, rows[:most]))


def _forecast_rows(outlook: Outlook, table: pd.DataFrame) -> pd.DataFrame:
    rows = list(table.itertuples())
    columns = {
        "pond": list(table["pond"]),
        outlook.clock.unit: list(table["time"]),
        **(
            {"date": [outlook.clock.tell(r.pond, r.time) for r in rows]}
            if outlook.clock.dated
            else {}
        ),
        labelled(outlook.size, outlook.unit): [weight(row.median) for row in rows],
        f"{outlook.level} band": [f"{weight(r.lower)} to {weight(r.upper)}" for r in rows],
    }
    return pd.DataFrame(columns)


def pond_rows(outlook: Outlook, ponds: pd.DataFrame) -> pd.DataFrame:
    """Some ponds, in words that fit a narrow screen."""
    unit, rows = outlook.unit, list(ponds.itertuples())
    columns = {
        "pond": list(ponds["pond"]),
        labelled("last", unit): [weight(row.last_value) for row in rows],
        labelled("now", unit): [weight(row.value) for row in rows],
    }
    if outlook.market:
        if not outlook.clock.dated:
            # Each pond has a clock of its own, so the market days alone would look out of order.
            columns["to go"] = [
                wait(outlook, r.wait) if not r.ready and math.isfinite(r.wait) else "" for r in rows
            ]
        columns["market day"] = [market_day(outlook, r.pond, r.day, r.ready) for r in rows]
        columns[f"{outlook.level} range"] = [
            "" if r.ready else outlook.clock.between(r.pond, r.early, r.late) for r in rows
        ]
    elif outlook.clock.unit == "day":
        columns[labelled(f"in {SOON_DAYS} days", unit)] = [weight(row.soon) for row in rows]
    return pd.DataFrame(columns | {"growth": [against_usual(row.growth) for row in rows]})


def doubt_rows(outlook: Outlook, doubts: pd.DataFrame) -> pd.DataFrame:
    rows = list(doubts.itertuples())
    columns = {
        "pond": list(doubts["pond"]),
        "weighed": [outlook.clock.tell(row.pond, row.time) for row in rows],
        "row": list(doubts["row"]),
        labelled("noted", outlook.unit): [weight(row.value) for row in rows],
        "expected": [weight(row.expected) for row in rows],
        "verdict": [DOUBTS[row.kind] for row in rows],
    }
    return pd.DataFrame(columns)
