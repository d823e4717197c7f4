"""The report on a fitted model's tipping points, with intervals from the fit's draws."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import aquajax as aj
from aquajax._wording import with_unit
from aquajax.analysis.continuation._special import NAMES, over_draws
from aquajax.calibration.uncertainty._diagnostics import rounded
from aquajax.core._model import Model, own_states, parameter
from aquajax.core._stochastic import drift
from aquajax.harvest._fitted import held
from aquajax.report._report import Report, Table, panels

_DRAWS, _PANELS = 500, 6
_MEANINGS = {
    "hopf": "cycles begin or end",
    "fold": "the equilibrium vanishes",
    "branch": "another equilibrium takes over",
}


class _TippingPoint(NamedTuple):
    """`above` is the chance that the present value lies above it; `lost`, of the draws."""

    kind: str
    value: float
    lower: float
    upper: float
    above: float
    lost: float


def tipping_report(fit: aj.Fit, name: str, low: float, high: float, seed: int) -> Report:
    """Where an equilibrium gains or loses its stability as the parameter `name` varies."""
    inputs = [*fit.at().inputs, name]
    model = _today(fit.model, inputs, fit.end_time)
    diagram = aj.continuation(model, name, (low, high))
    models = fit.draws(_DRAWS, key=jax.random.key(seed))
    models = eqx.filter_vmap(lambda draw: _today(draw, inputs, fit.end_time))(models)
    present = np.asarray(parameter(models, name).value)
    points = [
        _with_interval(point, over_draws(point, models), present, fit.level)
        for point in diagram.points
        if point.changes_stability
    ]
    unit, level = parameter(model, name).unit, f"{100 * fit.level:g} %"
    answer = [_sentence(point, name, unit, level) for point in points]
    none = f"No equilibrium gains or loses its stability as {name} runs from {low:g} to {high:g}."
    lost = [
        f"In {100 * p.lost:.1f} % of the fit's draws, the {NAMES[p.kind]} near "
        f"{rounded(p.value, 4)} was not found. Its interval and chance leave those out."
        for p in points
        if p.lost > 0
    ]
    table = pd.DataFrame(points, columns=list(_TippingPoint._fields))
    table.attrs["units"] = dict.fromkeys(("value", "lower", "upper"), unit)
    each = [{"state": state} for state in own_states(model)[:_PANELS]]
    return Report(
        name="thresholds",
        title="Tipping points",
        answer=answer or [none],
        warnings=[*lost, *diagram.warnings],
        json={"parameter": name, "interval": (low, high), "points": table.to_dict("records")},
        pictures=[panels("Bifurcation diagram", "diagram.png", diagram.plot, each)],
        tables=[Table("Tipping points", table, "points.csv", digits=4)],
        method=[f"Each tipping point of the estimates was found again in {_DRAWS:,} draws."]
        + ["Measured inputs are held at their last values."] * (len(inputs) > 1),
    )


def _today(model: Model, inputs: Sequence[str], time: float) -> Model:
    """The model without its noise, and with the records' columns held at their latest values."""
    return held(drift(model), inputs, time)


def _with_interval(
    point: aj.SpecialPoint, draws: np.ndarray, present: np.ndarray, level: float
) -> _TippingPoint:
    found = np.isfinite(draws)
    if not found.any():
        return _TippingPoint(point.kind, point.value, np.nan, np.nan, np.nan, 1.0)
    lower, upper = np.quantile(draws[found], [(1 - level) / 2, (1 + level) / 2])
    above = (present > draws)[found].mean()
    return _TippingPoint(point.kind, point.value, lower, upper, above, 1 - found.mean())


def _sentence(point: _TippingPoint, name: str, unit: str, level: str) -> str:
    place = f"At {name} = {with_unit(rounded(point.value, 4), unit)}"
    event = f"{_MEANINGS.get(point.kind, 'stability changes')} (a {NAMES[point.kind]})"
    if np.isnan(point.lower):
        return f"{place}, {event}."
    side, chance = max(("above", point.above), ("below", 1 - point.above), key=lambda x: x[1])
    odds = "over 99" if chance > 0.99 else f"{100 * chance:.0f}"
    return (
        f"{place} ({level} interval {rounded(point.lower, 4)} to {rounded(point.upper, 4)}), "
        f"{event}. The present {name} is {side} that, with a chance of {odds} %."
    )
