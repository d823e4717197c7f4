"""`aquajax demo`"""

import dataclasses

from aquajax.cli import _options as options

_MARKET_GRAMS = 800
_CHECK_AFTER_DAY = 70
_ILLUSTRATIVE = {
    "price": {0: 1.5, 300: 2.5, 600: 3.0},
    "spread": 0.2,
    "feed_price": 1.35,
    "mortality": 0.002,
    "fixed_cost": 0.5,
    "stocking_cost": 50,
    "discount": 0.12,
}
_NOT_A_MARKET = (
    "That day rests on illustrative prices, and on a curve that the data fix only loosely."
)
_BY_A_CURVE = "The harvest day comes from one classical curve, fitted to all the ponds."
_CREDIT = (
    "Data: African catfish in eight aquaponics ponds at the University of Nigeria, Nsukka. "
    "Udanor et al., Data in Brief 43 (2022) 108400, CC BY 4.0."
)


def command(seed: options.Seed = 0, out: options.Out = None, json: options.Json = False) -> None:
    """Forecast real catfish weighings, and find the best day to harvest."""
    import aquajax as aj
    from aquajax._progress import progress
    from aquajax.cli._fit_report import fit_report
    from aquajax.cli._forecast_report import farm_report, with_farm_files
    from aquajax.cli._harvest_day import day_report
    from aquajax.report._deliver import deliver
    from aquajax.report.farm._outlook import Outlook

    aj.setup()
    # The ponds' logs end on different dates. Without those, each goes on from its own last day.
    records = dataclasses.replace(aj.nsukka(), stocked=None)
    with progress("Forecasting"):
        forecast = aj.forecast(records, market=_MARKET_GRAMS, key=seed)
        check = aj.backtest(forecast.fit, _CHECK_AFTER_DAY)  # type: ignore[arg-type]
        curve = aj.fit("auto", records, pooling="shared", key=seed)
        best = aj.harvest_day(curve, key=seed, **_ILLUSTRATIVE)  # type: ignore[arg-type]
        outlook, fitted = Outlook(forecast), fit_report(curve)
        ahead, harvest = farm_report(outlook, check), day_report(best, _ILLUSTRATIVE)

    one_crop, *other_days = harvest.answer
    report = dataclasses.replace(
        ahead,
        name="demo",
        title="Forecast for eight ponds of catfish at Nsukka",
        answer=[*ahead.answer, one_crop, _NOT_A_MARKET],
        warnings=[*ahead.warnings, *harvest.warnings],
        json={
            **fitted.json,
            "forecast": ahead.json,
            "harvest": harvest.json,
            "warnings": [*ahead.warnings, *fitted.warnings, *harvest.warnings],
        },
        pictures=[p for p in (*ahead.pictures, *harvest.pictures) if p.file != "ponds.png"],
        tables=[*ahead.tables, *fitted.tables, *harvest.tables],
        lead=1,
        method=[
            *ahead.method,
            _BY_A_CURVE,
            *fitted.answer,
            *fitted.warnings,
            *other_days,
            *harvest.method,
        ],
        reading=[_CREDIT, *fitted.reading],
        read_as=(),
        seed=seed,
    )
    deliver(with_farm_files(report, outlook, check), out, json)
