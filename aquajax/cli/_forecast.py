"""`aquajax forecast`"""

import dataclasses
from typing import Annotated

import typer

from aquajax.cli import _options as options
from aquajax.cli._fitting import FitRequest, takes_fit


@takes_fit
def command(
    request: FitRequest,
    days: Annotated[
        str | None,
        typer.Option(
            metavar="TIMES", help="The days to forecast, as `check` counts them: 200,230."
        ),
    ] = None,
    market: Annotated[
        float | None, typer.Option(metavar="SIZE", help="Find the day this size (in g) is reached.")
    ] = None,
    pond: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this pond. Can be repeated.")
    ] = None,
    new_pond: Annotated[
        bool, typer.Option("--new-pond", help="Forecast a pond that is yet to be stocked.")
    ] = False,
    level: Annotated[float, typer.Option(help="The probability of the band.")] = 0.9,
    paths: Annotated[
        int | None, typer.Option(help="Paths for each pond; by default 1,000.")
    ] = None,
    backtest: Annotated[
        str | None,
        typer.Option(metavar="CUTOFFS", help="Also test forecasts made at these times, or auto."),
    ] = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Forecast each pond, and its market day, from records or from a saved fit."""
    import aquajax as aj
    from aquajax.cli._forecast_report import forecast_report
    from aquajax.cli._progress import progress
    from aquajax.report._deliver import deliver

    times = None if days is None else options.numbers(days, "--days")
    cutoffs = None if backtest in (None, "auto") else options.numbers(str(backtest), "--backtest")
    aj.setup()
    fit, check = request.fit(), None
    shared = {"level": level, "paths": paths, "key": request.seed}
    with progress("Forecasting") as advance:
        which = {"market": market, "ponds": pond or None, "new_pond": new_pond}
        result = aj.forecast(fit, times, progress=advance, **which, **shared)  # type: ignore[arg-type]
    if backtest is not None:
        with progress("Backtesting") as advance:
            check = aj.backtest(fit, cutoffs, progress=advance, **shared)  # type: ignore[arg-type]
    report = forecast_report(result, check)
    report = dataclasses.replace(
        report, method=[fit.summary()], inputs=request.inputs, seed=request.seed
    )
    deliver(report, out, json)
