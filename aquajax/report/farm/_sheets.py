"""The outlook as the sheets of a workbook."""

import pandas as pd

from aquajax._result import labelled
from aquajax.calibration.forecast._backtest import Backtest
from aquajax.report._report import Report
from aquajax.report.farm._outlook import SOON_DAYS, Outlook
from aquajax.report.farm._words import DOUBTS


def sheets(outlook: Outlook, check: Backtest | None, report: Report) -> dict[str, pd.DataFrame]:
    left_out = outlook.forecast.records.left_out
    rows = sorted((int(row), reason) for reason, rows in left_out.items() for row in rows)
    warnings = [f"Warning: {warning}" for warning in report.warnings]
    notes = [report.title, *report.answer, *warnings, *report.method, *report.reading]
    return {
        "Ponds": _ponds(outlook),
        **({"Calendar": _calendar(outlook)} if outlook.market else {}),
        "Forecasts": _forecasts(outlook),
        "Doubted": _doubts(outlook),
        "Left out": pd.DataFrame(rows, columns=["row of the file", "reason"]),
        **({} if check is None else {"Backtest": _backtest(check, outlook.clock.unit)}),
        "Notes": pd.DataFrame({"notes": notes}),
    }


def _when(outlook: Outlook, table: pd.DataFrame, heading: str, name: str) -> dict[str, object]:
    """A column of times, as dates if there are dates."""
    clock = outlook.clock
    if clock.dated:
        return {heading: clock.dates(table["pond"], table[name])}
    return {labelled(heading, clock.unit): table[name]}


def _ponds(outlook: Outlook) -> pd.DataFrame:
    ponds, unit = outlook.ponds, outlook.unit
    columns = {
        "pond": ponds["pond"],
        **_when(outlook, ponds, "last weighed", "last_time"),
        labelled(f"last {outlook.size}", unit): ponds["last_value"],
        **_when(outlook, ponds, "now", "now"),
        labelled(f"{outlook.size} now", unit): ponds["value"],
        labelled(f"{outlook.level} range from", unit): ponds["lower"],
        labelled(f"{outlook.level} range to", unit): ponds["upper"],
    }
    if outlook.market:
        columns |= _when(outlook, ponds, "market day", "day")
        columns |= _when(outlook, ponds, "at the earliest", "early")
        columns |= _when(outlook, ponds, "at the latest", "late")
        columns["ready"] = ponds["ready"]
    columns["growth against the farm's usual (%)"] = 100 * (ponds["growth"] - 1)
    where_known = {
        labelled(f"{outlook.size} in {SOON_DAYS} days", unit): "soon",
        "number alive": "number",
        "biomass now (kg)": "biomass",
        "harvest (kg)": "harvest",
        "feed conversion": "feed_conversion",
    }
    known = ponds.dropna(axis="columns", how="all")
    return pd.DataFrame(columns | {k: known[v] for k, v in where_known.items() if v in known})


def _calendar(outlook: Outlook) -> pd.DataFrame:
    rows = [
        (p.name, p.first, len(p.ponds), p.biomass, p.counted, ", ".join(p.ponds))
        for p in outlook.calendar
    ]
    columns = ["period", "from", "ponds", "harvest (kg)", "ponds with numbers", "names"]
    return pd.DataFrame(rows, columns=columns).dropna(axis="columns", how="all")


def _forecasts(outlook: Outlook) -> pd.DataFrame:
    table, unit = outlook.forecasts, outlook.unit
    columns = {
        "pond": table["pond"],
        outlook.clock.unit: table["time"],
        **(_when(outlook, table, "date", "time") if outlook.clock.dated else {}),
        labelled(outlook.size, unit): table["median"],
        labelled(f"{outlook.level} band from", unit): table["lower"],
        labelled(f"{outlook.level} band to", unit): table["upper"],
    }
    if len(stock := outlook.biomass):
        stock = table[["pond", "time"]].merge(stock, "left", on=["pond", "time"])
        columns |= {"number alive": stock["number"].round(), "biomass (kg)": stock["biomass"]}
    return pd.DataFrame(columns)


def _doubts(outlook: Outlook) -> pd.DataFrame:
    doubts = outlook.doubts
    columns = {
        "pond": doubts["pond"],
        **_when(outlook, doubts, "weighed", "time"),
        "row of the file": doubts["row"],
        labelled("noted", outlook.unit): doubts["value"],
        labelled("expected", outlook.unit): doubts["expected"],
        "verdict": doubts["kind"].map(DOUBTS),
    }
    return pd.DataFrame(columns)


def _backtest(check: Backtest, time_unit: str) -> pd.DataFrame:
    headings = {
        "ahead_from": labelled("ahead from", time_unit),
        "ahead_to": labelled("ahead to", time_unit),
        "n": "forecasts tried",
        "forecast": "error (%)",
        "last_gain": "error of carrying on the last gain (%)",
        "inside": f"inside the {100 * check.level:g} % band (%)",
    }
    return check.by_horizon()[list(headings)].rename(columns=headings)
