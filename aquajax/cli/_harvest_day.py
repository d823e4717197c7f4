"""The report on the best day to harvest a pond."""

import dataclasses
import inspect
from collections.abc import Mapping

import jax

from aquajax._errors import InputError
from aquajax._progress import progress
from aquajax.cli import _options as options
from aquajax.core._model import Model
from aquajax.harvest._fitted import Fitted
from aquajax.harvest.crop._harvest_day import harvest_day
from aquajax.harvest.crop._result import HarvestDay
from aquajax.numerics._types import Start
from aquajax.report._report import Picture, Report, Table

# The options that were given, under the names of the library's keywords.
Terms = dict

_TERMS = {
    "spread": "weights that vary with a CV of {:g}",
    "stocking_cost": "a stocking cost of {:g}",
    "feed_price": "feed at {:g} per kg",
    "fcr": "{:g} kg of feed for each kg gained",
    "maintenance": "further feed of {:g} of the weight a day",
    "mortality": "{:g} deaths per fish and day",
    "fixed_cost": "a fixed cost of {:g} a day",
    "fallow": "{:g} days between crops",
    "discount": "a discount rate of {:g} a year",
}


def pond_terms(given: Terms) -> Terms:
    """The options with their price read."""
    if "price" not in given:
        raise InputError(
            "The best harvest day needs a price. Give one per kg, as in --price 2.5, or grades by "
            "least weight in grams, as in --price 0:1.5,500:2.5; and costs, such as --feed-price."
        )
    return given | {"price": _price(given["price"])}


def pond_report(growth: Fitted | Model, start: Start, given: Terms, seed: int) -> Report:
    """The report for a fit or a growth model, with the options that were `given`."""
    terms = pond_terms(given)
    with progress("Finding the best day"):
        best = harvest_day(growth, start, key=jax.random.key(seed), **terms)
    return day_report(best, terms)


def day_report(best: HarvestDay, terms: Terms, counted: bool = False) -> Report:
    """The report on `best`, which `harvest_day` found with the options `terms`, and perhaps with
    the fish as `counted` in the records."""
    defaults = {n: p.default for n, p in inspect.signature(harvest_day).parameters.items()}
    certain = ["The growth is taken as known, so there is no interval. Give weighings for one."]
    return Report(
        name="harvest",
        title="The best day to harvest",
        answer=best.summary().splitlines() + certain * (best.single.band is None),
        json={**crop_fields(best), "level": best.level},
        warnings=best.warnings,
        pictures=[
            Picture(
                "What each harvest day is worth",
                "harvest.png",
                lambda axes: [best.plot(ax, repeated=bool(i)) for i, ax in enumerate(axes.flat)],
                panels=(2, 1),
            )
        ],
        tables=[
            Table("The best harvest", best.to_dataframe(), "decision.csv", digits=4),
            Table("By day of harvest", best.by_day(), "schedule.csv", rows=0),
        ],
        method=_assumed(defaults | terms, counted),
    )


def _price(text: str) -> float | dict[float, float]:
    if ":" not in text:
        return options.number(text, "--price")
    grades = options.pairs(text, "--price", "0:1.5,500:2.5")
    prices = dict(grades)
    if len(prices) < len(grades):
        raise InputError(f"--price {text} names a weight twice. Give each grade once.")
    return prices


def crop_fields(best: HarvestDay) -> dict[str, dict[str, object]]:
    """The two decisions, without their curves."""
    names = [field.name for field in dataclasses.fields(best.single) if field.repr]
    crops = {"single": best.single, "repeated": best.repeated}
    return {kind: {name: getattr(crop, name) for name in names} for kind, crop in crops.items()}


def _assumed(terms: Terms, counted: bool) -> list[str]:
    """The terms that were used, and those that count for nothing since they are zero."""
    price = terms["price"]
    grades = price.items() if isinstance(price, Mapping) else [(0, price)]
    prices = ", ".join(f"{p:g} per kg" + f" from {w:g} g" * (w > 0) for w, p in sorted(grades))
    fish = "the fish that the records count, or else " * counted + f"{terms['fish']:,.9g} fish"
    used = [f"{fish} stocked", f"sold at {prices}"]
    used += [words.format(terms[name]) for name, words in _TERMS.items() if terms[name]]
    zero = ", ".join(options.flag(name) for name in _TERMS if not terms[name])
    return [f"Assumed: {'; '.join(used)}.", *[f"Taken as zero: {zero}."] * bool(zero)]
