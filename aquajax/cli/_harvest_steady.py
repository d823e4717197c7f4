"""The part of a fishery's report that is about steady harvests."""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import aquajax as aj
from aquajax._errors import InputError
from aquajax.analysis._system import autonomous
from aquajax.cli._harvest_day import Terms
from aquajax.core._model import Model
from aquajax.core._stochastic import drift
from aquajax.harvest._fishery import effort_names
from aquajax.harvest._fitted import Fitted, held, released
from aquajax.harvest.steady._result import TITLES, SteadyHarvest
from aquajax.harvest.steady._solve import curve_through
from aquajax.report._report import Picture, Report, Table

STEADY_ONLY = ("vary", "hopf_margin", "hopf_parameter")
_DRAWS = 400
_NEARLY = 0.95


def steady_report(
    model: Model, terms: Terms, fit: Fitted | None, seed: int
) -> tuple[Report, SteadyHarvest | None]:
    """The report, and the steady harvest with the most rent, or without a price the most catch."""
    try:
        autonomous(model, "A steady harvest")
    except InputError as error:
        if "price" not in terms or terms.keys() & STEADY_ONLY:
            raise
        return Report(name="harvest", title="", answer=[], json={}, reading=[str(error)]), None
    results = {r._goal: r for r in _steady_harvests(model, terms)}
    found = [result for result in results.values() if result.ok]
    answer = [
        r.summary() if r.ok else f"There is no {TITLES[goal]}. {r.message}"
        for goal, r in results.items()
        if goal in ("msy", "mey") or not r.ok
    ]
    json = {goal: _fields(result) for goal, result in results.items()}
    warnings = [
        f"At the {TITLES[r._goal]}: {w}" for r in found for w in r.warnings if w not in r._notes
    ]
    pictures, tables, best = [], [], results.get("mey", results["msy"])
    if results["msy"].ok and fit is not None:
        sentence, json["msy"]["interval"] = _over_draws(fit, terms, seed)
        answer.insert(1, sentence)
        warnings += _beyond_records(fit, terms.get("pond"), results["msy"])
    if found:
        farthest = max(found, key=lambda result: float(result._settings[0]))
        curve = curve_through(farthest)
        if results["msy"].ok and len(best.names) == 1:
            answer.insert(1, _nearly_best(curve, results["msy"]))

        def draw(ax: Axes) -> None:
            curve.plot(ax)
            # With several choices, only the one that it was drawn through lies on the curve.
            for result in found if len(best.names) == 1 else [farthest]:
                result.plot(ax, curve=False)

        pictures = [Picture("Yield against effort", "yield.png", draw)]
        tables = [_table(found), Table("Yield curve", curve.to_dataframe(), "yield.csv", rows=0)]
    report = Report(
        name="harvest",
        title="Steady harvests",
        answer=answer,
        json=json,
        warnings=[*results["msy"]._notes, *warnings],
        pictures=pictures,
        tables=tables,
    )
    return report, best if best.ok else None


def _options(terms: Terms, *names: str) -> Terms:
    picked = {k: terms[k] for k in ("effort", "catch", "max_effort", *names) if k in terms}
    return picked | {"throw": False}


def _steady_harvests(model: Model, terms: Terms) -> Iterator[SteadyHarvest]:
    yield aj.msy(model, **_options(terms, "min_effort", *STEADY_ONLY))
    if "price" not in terms:
        return
    yield aj.mey(model, **_options(terms, "price", "cost", "min_effort", *STEADY_ONLY))
    plain = not terms.keys() & {"min_effort", *STEADY_ONLY}
    if plain and len(effort_names(model, terms.get("effort"))) == 1:
        if terms["discount"]:
            yield aj.golden_rule(model, **_options(terms, "price", "cost", "discount"))
        yield aj.open_access(model, **_options(terms, "price", "cost"))


def _fields(result: SteadyHarvest) -> dict[str, object]:
    return {
        "status": aj.HarvestStatus(int(result.status)).name,
        "chosen": {name: result[name] for name in result.names},
        "effort": result.effort,
        "catch": result.catch,
        **({} if result._goal == "msy" else {"rent": result.rent}),
        "state": {name: result[name] for name in result._labels.states},
    }


def _table(results: list[SteadyHarvest]) -> Table:
    frames = [result.to_dataframe() for result in results]
    frame = pd.concat(frames, ignore_index=True)[frames[-1].columns]
    frame.insert(0, "harvest", [TITLES[result._goal] for result in results], allow_duplicates=True)
    frame.attrs = frames[0].attrs
    return Table("Steady harvests", frame, "steady.csv")


def _nearly_best(curve: aj.YieldCurve, best: SteadyHarvest) -> str:
    # Each end lies between an effort that yields enough and its neighbour, which does not.
    gap = np.where(curve.stable, curve.catch - _NEARLY * float(best.catch), np.nan)
    i = np.flatnonzero(gap[:-1] * gap[1:] < 0)
    ends = curve.effort[i] + np.diff(curve.effort)[i] * gap[i] / (gap[i] - gap[i + 1])
    near = [*ends, *curve.effort[gap >= 0], best.effort]
    more = " and beyond" * bool(max(near) == curve.effort[-1])
    low, high = (float(f"{end:.3g}") for end in (min(near), max(near)))
    return (
        f"Stable harvests with {curve.name} from {low:g} to {high:g}{more} yield "
        f"at least {100 * _NEARLY:g} % of that."
    )


def _over_draws(fit: Fitted, terms: Terms, seed: int) -> tuple[str, dict[str, np.ndarray] | None]:
    """The 90 % intervals of the maximum sustainable yield and its effort, in words and numbers."""
    sample = fit.sample(_DRAWS, key=jax.random.key(seed), pond=terms.get("pond"))
    options = _options(terms, "min_effort", *STEADY_ONLY)
    now, free = fit._today(terms.get("pond")), released(sample.model, terms.get("effort"))
    draws = eqx.filter_vmap(lambda m: aj.msy(held(m, sample.inputs, now), **options))(free)
    ok = np.asarray(draws.ok)
    if not ok.any():
        return "None of the fit's draws has a maximum, so there is no interval.", None
    columns = {"catch": draws.catch} | {name: draws[name] for name in draws.names}
    ends = {name: np.quantile(np.asarray(v)[ok], [0.05, 0.95]) for name, v in columns.items()}
    listing = "; ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in ends.items())
    lacking = f" In {1 - ok.mean():.1%} of the draws there is no maximum." * (not ok.all())
    return f"Its 90 % intervals over the fit's draws: {listing}.{lacking}", ends


def _beyond_records(fit: Fitted, pond: str | None, best: SteadyHarvest) -> Iterator[str]:
    """Flag a steady state far outside the range that the fitted stock passed through."""
    fitted = fit.at(pond)
    model, ts = drift(fitted.model), np.linspace(fitted.start_time, fit._today(pond), 201)
    dt = ts[1] - ts[0] if isinstance(model, aj.Fractional) else None
    past = aj.simulate(model, fitted.y0, ts, dt=dt, events=fitted.events, throw=False)
    for name in best._labels.states[: best._labels.own]:
        low, high, level = np.nanmin(past[name]), np.nanmax(past[name]), float(best[name])
        if not low - abs(low) / 4 <= level <= high + abs(high) / 4:
            yield (
                f"The maximum sustainable yield is far beyond the data: it holds {name} at "
                f"{level:.4g}, but over the records {name} stayed within {low:.4g} to {high:.4g}."
            )
