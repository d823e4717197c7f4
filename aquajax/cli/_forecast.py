"""`aquajax forecast`"""

import dataclasses
from typing import TYPE_CHECKING, Annotated

from aquajax.cli import _options as options
from aquajax.cli._fitting import FitRequest, announced, takes_fit
from aquajax.cli._options import Number, Text, Texts, option

if TYPE_CHECKING:
    from aquajax.calibration._fitted import Fit
    from aquajax.data._records import Records


@takes_fit
def command(
    request: FitRequest,
    market: Annotated[
        Number, option("SIZE", "Find the day this weight (in g) or length is reached.")
    ] = None,
    days: Annotated[
        Text, option("TIMES", "The days to forecast, as `check` counts them: 200,230.")
    ] = None,
    pond: Annotated[Texts, option("NAME", "Only this pond. Can be repeated.")] = None,
    new_pond: Annotated[
        bool, option(None, "Forecast a pond that is yet to be stocked.", "--new-pond")
    ] = False,
    level: Annotated[float, option(None, "The probability of the band.")] = 0.9,
    paths: Annotated[
        int | None, option("N", "Paths for each pond; by default up to 1,000.")
    ] = None,
    backtest: Annotated[
        Text, option("CUTOFFS", "Also test forecasts made at these times, or auto.")
    ] = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Forecast each pond's weight and market day.

    Growth is learned from the whole farm's records. For a classical curve or a model of your own
    instead, give --model or another option of fitting, or a saved fit as FILE.
    """
    import aquajax as aj
    from aquajax._progress import progress
    from aquajax.cli._forecast_report import farm_report, forecast_report
    from aquajax.report._deliver import deliver
    from aquajax.report.farm._outlook import Outlook

    times = None if days is None else options.numbers(days, "--days")
    cutoffs = None if backtest in (None, "auto") else options.numbers(str(backtest), "--backtest")
    aj.setup()
    source = _source(request)
    with progress("Forecasting") as advance:
        result = aj.forecast(
            source,
            times,
            market=market,
            ponds=pond or None,
            new_pond=new_pond,
            level=level,
            paths=paths,
            key=request.seed,
            progress=advance,
        )
    with progress("Trying the forecast on the past") as advance:
        check = result.backtest if cutoffs is None else None
        if backtest is not None and check is None:
            check = aj.backtest(
                source, cutoffs, level=level, paths=paths, key=request.seed, progress=advance
            )
    if result.standings:
        report = farm_report(Outlook(result), check, days_asked=days is not None)
    else:
        report = forecast_report(result, check)
    deliver(dataclasses.replace(report, inputs=request.inputs, seed=request.seed), out, json)


def _source(request: FitRequest) -> "Fit | Records":
    """The records, for the farm's model, unless a fit is asked for or they are not of sizes."""
    import aquajax as aj
    from aquajax.calibration._forecast import suits_farm

    if request.asks_for_fit:
        return request.fit()
    records = request.source.read()
    return records if suits_farm(records) else aj.fit("auto", announced(records), key=request.seed)
