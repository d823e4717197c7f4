"""`aquajax harvest`"""

import dataclasses
import functools
import os
from typing import TYPE_CHECKING, Annotated

from aquajax._errors import InputError, unknown
from aquajax.cli import _options as options
from aquajax.cli._fitting import FitRequest, announced, takes_fit
from aquajax.cli._options import Number, Text, Texts, flag, option, refuse

if TYPE_CHECKING:
    from aquajax.calibration._fitted import Fit
    from aquajax.cli._harvest_day import Terms
    from aquajax.core._model import Model
    from aquajax.report._report import Report

_POND_ONLY = (
    "weight fish feed_price fcr maintenance mortality fixed_cost stocking_cost fallow spread"
)
_FISHERY_ONLY = (
    "effort catch cost max_effort min_effort steps floor terminal_value terminal_stock vary "
    "hopf_margin hopf_parameter rule cvar collapse max_collapse paths"
)
_FOR_MODELS = {"settings", "start", "sigma", "order", "delay", "force", "dt", "seed"}

_pond = functools.partial(option, section="The day to harvest a pond")
_fishery = functools.partial(option, section="The effort in a fishery")


@takes_fit
def command(
    request: FitRequest,
    price: Annotated[
        Text,
        option(
            "PRICES",
            "A pond's price per kg, or grades by least grams: 0:1.5,500:2.5. A fishery's price of "
            "each catch.",
        ),
    ] = None,
    discount: Annotated[
        Number, option("RATE", "The rate: per year for a pond, per time unit for a fishery.")
    ] = None,
    horizon: Annotated[
        Number, option("TIME", "The longest crop in days (730), or a schedule's length (50).")
    ] = None,
    pond: Annotated[Text, option("NAME", "Plan for this pond or treatment.")] = None,
    fish: Annotated[Number, _pond("N", "The number stocked (1,000).")] = None,
    feed_price: Annotated[Number, _pond("MONEY", "The price of a kg of feed (0).")] = None,
    fcr: Annotated[Number, _pond("RATIO", "Feed eaten per weight gained (1.5).")] = None,
    maintenance: Annotated[Number, _pond("SHARE", "Further feed per weight and day (0).")] = None,
    mortality: Annotated[Number, _pond("RATE", "Deaths per fish and day (0).")] = None,
    fixed_cost: Annotated[Number, _pond("MONEY", "The pond's cost per day (0).")] = None,
    stocking_cost: Annotated[Number, _pond("MONEY", "The cost of stocking a crop (0).")] = None,
    fallow: Annotated[Number, _pond("DAYS", "The time between crops (0).")] = None,
    spread: Annotated[Number, _pond("CV", "The spread of weights, for the grades (0).")] = None,
    weight: Annotated[Text, _pond("STATE", "The state that is a fish's weight.")] = None,
    effort: Annotated[Texts, _fishery("NAME", "The effort's parameter. Can be repeated.")] = None,
    catch: Annotated[Text, _fishery("METHOD", "The model's method that gives the catch.")] = None,
    cost: Annotated[Text, _fishery("MONEY", "The cost of each effort per time unit (0).")] = None,
    max_effort: Annotated[Text, _fishery("VALUES", "The most of each effort.")] = None,
    min_effort: Annotated[Text, _fishery("VALUES", "The least of each effort (0).")] = None,
    steps: Annotated[int | None, _fishery("N", "How often the effort may change (50).")] = None,
    floor: Annotated[Texts, _fishery("STATE=LEVEL", "Keep a state above this.")] = None,
    terminal_stock: Annotated[Texts, _fishery("STATE=LEVEL", "End at or above this.")] = None,
    terminal_value: Annotated[Texts, _fishery("STATE=MONEY", "The worth of a unit left.")] = None,
    vary: Annotated[
        Texts, _fishery("NAME=LOW:HIGH", "Choose this too, such as a reserve's share.")
    ] = None,
    hopf_margin: Annotated[
        Number, _fishery("SHARE", "Keep the steady harvest this far from a Hopf threshold.")
    ] = None,
    hopf_parameter: Annotated[
        Text, _fishery("NAME", "The margin's parameter (the effort).")
    ] = None,
    rule: Annotated[
        Text, _fishery("KIND", "With noise or a fit: feedback (default), schedule or constant.")
    ] = None,
    cvar: Annotated[Number, _fishery("SHARE", "Maximise the mean of this worst share.")] = None,
    collapse: Annotated[Texts, _fishery("STATE=LEVEL", "What counts as collapse.")] = None,
    max_collapse: Annotated[Number, _fishery("CHANCE", "Cap the chance of collapse.")] = None,
    paths: Annotated[int | None, _fishery("N", "The paths to optimise on (1,000).")] = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Find the best harvest day or fishing effort. FILE is weighings, a saved fit, or a model: a
    name from `aquajax models`, or file.py:Class."""
    given = {
        k: v for k, v in locals().items() if v is not None and k not in ("request", "out", "json")
    }

    import aquajax as aj
    from aquajax.cli._loading import describe_model, model_inputs
    from aquajax.report._deliver import deliver

    _check_prices(given)
    aj.setup()
    name, model = request.source.file, _named_model(request)
    if model is None:
        report = _from_records(request, given)
        report = dataclasses.replace(report, inputs=request.inputs, seed=request.seed)
    else:
        report = _decide(model, model, request, given).extended(
            reading=describe_model(name, model), inputs=model_inputs(name, request.force)
        )
    deliver(report, out, json)


def _from_records(request: FitRequest, given: "Terms") -> "Report":
    """The farm's forecast decides for its ponds, unless options or records call for a fit."""
    import aquajax as aj
    from aquajax.cli._harvest_farm import farm_report

    if request.asks_for_fit or given.keys() & {"weight", *_FISHERY_ONLY.split()}:
        return _from_fit(request.fit(), request, given)
    records = announced(request.records())
    if len(records.values) > 1 or given.get("pond") not in (None, *records.ponds):
        return _from_fit(aj.fit("auto", records, key=request.seed), request, given)
    return farm_report(records, given, request.seed).extended(
        reading=records.summary().splitlines()
    )


def _from_fit(fit: "Fit", request: FitRequest, given: "Terms") -> "Report":
    return _decide(fit, fit.model, request, given).extended(
        answer=_whose(fit.ponds, given.get("pond")),
        warnings=fit.warnings,
        method=[fit.summary()],
        reading=fit.records.summary().splitlines(),
    )


def _named_model(request: FitRequest) -> "Model | None":
    """The model that the argument names, unless it names records or a saved fit."""
    from aquajax.cli._loading import model_file
    from aquajax.models import CATALOGUE

    name = request.source.file
    if model_file(name) is None and (name not in CATALOGUE or os.path.isfile(name)):
        if name != "-" and "." not in name and not os.path.exists(name):
            raise unknown("file or model", name, [*CATALOGUE, "or file.py:Class"])
        return None
    refuse(request.given - _FOR_MODELS, f"is for a file of records, but {name} is a model")
    return request.wrapped(name)


def _decide(source: "Fit | Model", model: "Model", request: FitRequest, given: "Terms") -> "Report":
    """The report on a pond if `source` describes growth, and otherwise that on a fishery."""
    from aquajax.cli._harvest_day import pond_report
    from aquajax.cli._harvest_effort import fishery_report
    from aquajax.core._model import layers

    fished = "effort" in given or hasattr(layers(model)[-1], "effort_parameter")
    grows = "weight" in given or hasattr(model, "fit_guess")
    start = options.start_values(request.start) if source is model else None
    if source is model:
        refuse(given.keys() & {"pond"}, "picks a pond of a fit, but this is a model")
    if fished or not grows:
        refuse(given.keys() & _POND_ONLY.split(), "is for the growth of a pond, named by --weight")
        return fishery_report(source, start, given, request.dt, request.seed)
    refuse(given.keys() & _FISHERY_ONLY.split(), "is for a fishery, but this is a pond's growth")
    return pond_report(source, start, given, request.seed)


def _whose(ponds: tuple[str, ...], chosen: str | None) -> list[str]:
    if chosen is not None:
        return [f"This is for {'pond ' * (chosen in ponds)}{chosen}."]
    typical = f"This is for the typical one of the {len(ponds)} ponds. To choose one, give --pond."
    return [typical] * (len(ponds) > 1)


def _check_prices(given: "Terms") -> None:
    """Refuse negative money before the time is spent on a fit."""
    for name in ("price", "cost", "discount", "feed_price", "fixed_cost", "stocking_cost"):
        for part in str(given.get(name, 0)).replace(":", ",").split(","):
            if options.number(part, flag(name)) < 0:
                raise InputError(f"{flag(name)} is negative ({part.strip()}). Give zero or more.")
