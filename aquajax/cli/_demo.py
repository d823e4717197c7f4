"""`aquajax demo`"""

from typing import Any

from aquajax.cli import _options as options

_MARKET_GRAMS = 800
_CHECK_AFTER_DAY = 70
_ILLUSTRATIVE: dict[str, Any] = {
    "price": {0: 1.5, 300: 2.5, 600: 3.0},
    "spread": 0.2,
    "feed_price": 1.35,
    "mortality": 0.002,
    "fixed_cost": 0.5,
    "stocking_cost": 50,
    "discount": 0.12,
}
_NOT_A_MARKET = "The harvest days below rest on illustrative prices, not on a market's."
_CREDIT = (
    "Data: African catfish in eight aquaponics ponds at the University of Nigeria, Nsukka. "
    "Udanor et al., Data in Brief 43 (2022) 108400, CC BY 4.0."
)


def command(seed: options.Seed = 0, out: options.Out = None, json: options.Json = False) -> None:
    """Fit real catfish weighings, forecast them, and find the best day to harvest."""
    from concurrent.futures import ThreadPoolExecutor

    import aquajax as aj
    from aquajax.cli._fit_report import fit_report
    from aquajax.cli._forecast_report import forecast_report
    from aquajax.cli._harvest_day import day_report
    from aquajax.cli._progress import progress
    from aquajax.report._deliver import deliver
    from aquajax.report._report import Report

    aj.setup()
    with progress("Fitting") as advance:
        fit = aj.fit("auto", aj.nsukka(), pooling="shared", key=seed, progress=advance)
    with ThreadPoolExecutor(1) as beside:
        # Most of the time goes to compiling, which the two can do at once.
        deciding = beside.submit(aj.harvest_day, fit, key=seed, **_ILLUSTRATIVE)
        with progress("Forecasting") as advance:
            forecast = aj.forecast(fit, market=_MARKET_GRAMS, key=seed, progress=advance)
        with progress("Checking the forecast"):
            check = aj.backtest(fit, _CHECK_AFTER_DAY, key=seed)
        best = deciding.result()

    fitted, ahead = fit_report(fit), forecast_report(forecast, check)
    harvest = day_report(best, _ILLUSTRATIVE)
    report = Report(
        name="demo",
        title="Catfish growth at Nsukka: forecast, fit and harvest",
        answer=[*ahead.answer, *fitted.answer, _NOT_A_MARKET, *harvest.answer],
        warnings=list(dict.fromkeys([*ahead.warnings, *harvest.warnings])),
        json={**fitted.json, "forecast": ahead.json, "harvest": harvest.json},
        pictures=[*ahead.pictures, *harvest.pictures],
        tables=[*fitted.tables, *ahead.tables, *harvest.tables],
        method=[*fitted.method, *harvest.method],
        reading=[_CREDIT, *fitted.reading],
        seed=seed,
    )
    deliver(report, out, json)
