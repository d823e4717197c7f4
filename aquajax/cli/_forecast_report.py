"""What the commands say and show of a forecast and a backtest."""

import dataclasses

from aquajax.calibration._fitted import Fit
from aquajax.calibration.forecast._result import Forecast
from aquajax.calibration.forecast._scores import Backtest
from aquajax.cli._fit_report import MOST_PANELS, by_quantity, with_open_ends
from aquajax.cli._lengths import Spelling
from aquajax.report._report import Picture, Report, Table, panels
from aquajax.report.farm import _words
from aquajax.report.farm._clock import Clock
from aquajax.report.farm._outlook import Outlook

_MOST_ROWS = 12


def forecast_report(result: Forecast, check: Backtest | None = None) -> Report:
    """The report of a forecast, and of a backtest if there is one."""
    fit, records, clock = result.fit, result.records, Clock(result.records)
    table, days = result.to_dataframe(), result.market_table()
    dated = clock.with_dates(table, date="time")
    dated_days = clock.with_dates(days, date="day", lower_date="lower", upper_date="upper")
    note = (
        f"{100 * result.level:g} % of future measurements should lie between lower and upper. The "
        "true_ columns leave out the error of measuring."
    )
    crowded = len(result.bands) > 2 and len(table) > _MOST_ROWS
    last = table.groupby(["pond", "quantity"], sort=False).tail(1) if crowded else table
    note += " Only the last time is shown; --out writes them all to forecast.csv." * crowded
    visible = last.drop(columns=["quantity"] * (len(records.values) == 1))
    tables = [
        Table("Forecast", visible, note=note, rows=_MOST_ROWS if crowded else 24, digits=4),
        Table("Forecast", dated, "forecast.csv", rows=0),
    ]
    if result.market is not None:
        days_note = f"The probability is that of reaching the size by {clock.unit} "
        tables += [
            with_open_ends("Market day", days, f"{days_note}{result.horizon:.4g}.", digits=4),
            Table("Market day", dated_days, "market.csv", rows=0),
        ]
    pictures = [by_quantity("Forecast", "forecast.png", result, records)]
    if 1 < len(result.bands) <= 2 * MOST_PANELS:
        ponds = [{"pond": band.pond} for band in result.bands]
        pictures.append(panels("Each pond's forecast", "ponds.png", result.plot, ponds, 2))
    json = {
        "model": fit.name,
        "level": result.level,
        "paths": result.paths,
        "forecast": dated,
        "market": result.market,
        "market_days": dated_days,
        "scales": {name: vars(estimate) for name, estimate in fit.scales.items()},
        "units": table.attrs["units"],
    }
    spelled = Spelling.of(fit) if isinstance(fit, Fit) else Spelling({})
    report = Report(
        name="forecast",
        title=f"A forecast from {records.source} by the {fit.name} model",
        answer=result.summary().splitlines(),
        warnings=list(map(spelled, result.warnings)),
        most_warnings=4,
        json=json,
        pictures=pictures,
        tables=tables,
        method=[spelled(fit.summary())],
        reading=records.summary().splitlines(),
    )
    return report if check is None else _with_backtest(report, check)


def _with_backtest(report: Report, check: Backtest) -> Report:
    table, horizons = check.to_dataframe(), check.by_horizon()
    scores = {"n": check.n, "inside": check.inside, "errors": check.errors}
    return report.extended(
        answer=[check.summary()],
        warnings=check.warnings,
        json={"backtest": {**scores, "rows": table, "by_horizon": horizons}},
        pictures=[Picture("Backtest", "backtest.png", check.plot)],
        tables=[
            Table("Backtest", horizons, digits=3),
            Table("Backtest", table, "backtest.csv", rows=0),
        ],
    )


def farm_report(outlook: Outlook, check: Backtest | None, *, days_asked: bool = False) -> Report:
    """The report of a forecast by the farm's model, with the farm's page and workbook."""
    result = outlook.forecast
    plain = forecast_report(result, check)
    ponds, doubts, stock = result.pond_table(), result.doubt_table(), outlook.biomass
    ponds = outlook.clock.with_dates(ponds, last_date="last_time", date="now")
    doubts, stock = (outlook.clock.with_dates(table, date="time") for table in (doubts, stock))
    leading = _words.tables(outlook, days_asked)
    report = dataclasses.replace(
        plain,
        title=_words.title(outlook),
        answer=list(_words.answer(outlook, check)),
        warnings=[*_words.distrust(check), *plain.warnings],
        most_warnings=3,
        read_as=result.records._account,
        json={
            **plain.json,
            "ponds": ponds,
            "doubts": doubts,
            "biomass": stock,
            "calendar": [period._asdict() for period in outlook.calendar],
        },
        lead=len(leading),
        tables=[
            *leading,
            Table("Every pond", _words.pond_rows(outlook, outlook.ponds), rows=len(ponds)),
            Table("Every doubt", _words.doubt_rows(outlook, outlook.doubts), rows=len(doubts)),
            *(table for table in plain.tables if table.file or table.title == "Backtest"),
            Table("The farm's model", result.fit.to_dataframe(), digits=3),
            Table("Ponds", ponds, "ponds.csv", rows=0),
        ],
    )
    return with_farm_files(report, outlook, check)


def with_farm_files(report: Report, outlook: Outlook, check: Backtest | None) -> Report:
    """The report with the farm's page in the place of the usual one, and with its workbook."""

    def page() -> str:
        from aquajax.report.farm._page import farm_page

        return farm_page(outlook, check, report)

    def workbook() -> bytes:
        from aquajax.report._workbook import as_workbook
        from aquajax.report.farm._sheets import sheets

        return as_workbook(sheets(outlook, check, report))

    name = report.name
    return dataclasses.replace(report, files={f"{name}.html": page, f"{name}.xlsx": workbook})
