"""The report on when to harvest each pond of a farm, from the farm's forecast."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from aquajax._progress import progress
from aquajax.calibration._forecast import forecast
from aquajax.calibration.forecast._result import Forecast
from aquajax.cli._harvest_day import Terms, crop_fields, day_report, pond_terms
from aquajax.data._records import Records
from aquajax.data._words import first_few
from aquajax.harvest.crop._growth import unit_sizes
from aquajax.harvest.crop._harvest_day import harvest_day
from aquajax.harvest.crop._result import HarvestDay
from aquajax.report._report import Report, Table
from aquajax.report.farm._clock import Clock

_DRAWS = 40_000
_NAMED = 4


def farm_report(records: Records, given: Terms, seed: int) -> Report:
    """The best day for each current crop, or for the pond that was `given`."""
    terms, key = pond_terms(given), jax.random.key(seed)
    chosen = terms.pop("pond", None)
    with progress("Forecasting") as advance:
        ahead = forecast(records, ponds=chosen and [chosen], key=key, progress=advance)
    ponds = [standing.pond for standing in ahead.standings]
    draws, best = int(np.clip(_DRAWS // len(ponds), 100, 400)), {}
    with progress("Finding the best days") as advance:
        for pond in ponds:
            best[pond] = harvest_day(ahead, pond=pond, key=key, draws=draws, **terms)
            advance(len(best), len(ponds))

    table = _table(ahead, best)
    middle = table["pond"].iloc[len(table) // 2]
    counted = "fish" not in terms and any(np.isfinite(s.number) for s in ahead.standings)
    report = day_report(best[middle], terms, counted)
    each = {pond: crop_fields(day) for pond, day in best.items()}
    report = report.extended(
        json={"pond": middle, "ponds": each}, warnings=ahead.warnings, method=[ahead.fit.summary()]
    )
    if len(ponds) == 1:
        named = [f"This is for pond {middle}."] * (len(records.ponds) > 1)
        return report.extended(answer=named)
    return dataclasses.replace(
        report,
        answer=[*_answer(table), f"For the middle pond, {middle}: {report.answer[0]}"],
        warnings=[*_cautions(best), *ahead.warnings],
        tables=[
            Table("The best day by pond", table, "ponds.csv", rows=12, digits=4),
            *report.tables,
        ],
    )


def _table(ahead: Forecast, best: Mapping[str, HarvestDay]) -> pd.DataFrame:
    """A row for each pond, the soonest first. `wait` is NaN where no day is best."""
    records, clock, rows = ahead.records, Clock(ahead.records), []
    length, _ = unit_sizes(records.time_unit, records.unit)
    for standing in ahead.standings:
        found = best[standing.pond]
        crop, endless = found.repeated, found.repeated.day == found.days[-1]
        row = {"pond": standing.pond, "wait": max(round(crop.day - length * standing.now), 0)}
        if clock.dated:
            row["date"] = clock.date(standing.pond, crop.day).item()
        earliest, latest = np.round(crop.day_interval or (crop.day, crop.day))
        row |= {"day": round(crop.day), "earliest": earliest, "latest": latest}
        row |= {"weight": crop.weight, "profit": crop.profit}
        last = found.single.day
        alone = {"day if not restocked": np.nan if last == found.days[-1] else round(last)}
        rows.append(({"pond": standing.pond} if endless else row) | alone)
    table = pd.DataFrame(rows, columns=[*row, *alone]).sort_values("wait", kind="stable")
    table.attrs["units"] = {"wait": "days", "weight": "g"}
    return table


def _answer(table: pd.DataFrame) -> list[str]:
    ready, later = table["pond"][table["wait"] == 0], table[table["wait"] > 0]
    lines = []
    if len(ready):
        lines.append(
            f"Harvest now, if the pond is to be restocked: {first_few(list(ready), _NAMED)}."
        )
    if len(later):
        waits = [
            f"{row.pond} in {row.wait:.0f} day{'s' * (row.wait > 1)}" for row in later.itertuples()
        ]
        lines.append(
            f"{'Then' if lines else 'No pond is ready yet. Harvest'} {first_few(waits, _NAMED)}."
        )
    return lines or ["No pond has a best day within the horizon: the income still rises."]


def _cautions(best: Mapping[str, HarvestDay]) -> list[str]:
    """Each kind of warning once, in the words that it has for the first pond."""
    kinds: dict[str, tuple[str, list[str]]] = {}
    for pond, found in best.items():
        for words in found.warnings:
            kind = "".join(filter(str.isalpha, words))[:45]
            kinds.setdefault(kind, (words, []))[1].append(pond)
    return [
        f"Pond {first}: {words}" + f" Likewise {first_few(others, _NAMED)}." * bool(others)
        for words, (first, *others) in kinds.values()
    ]
