"""The report on the best effort in a fishery."""

import dataclasses

import jax
import numpy as np

import aquajax as aj
from aquajax._errors import InputError
from aquajax._progress import progress
from aquajax.cli import _options as options
from aquajax.cli._harvest_day import Terms
from aquajax.cli._harvest_steady import STEADY_ONLY, steady_report
from aquajax.cli._options import flag, refuse
from aquajax.core._model import Model
from aquajax.harvest._fishery import effort_names
from aquajax.harvest._fitted import Fitted, held, released
from aquajax.numerics._types import Start
from aquajax.report._report import Picture, Report, Table, panels

_DEFAULTS = {"cost": 0.0, "discount": 0.0, "horizon": 50.0, "steps": 50}
_NO_FUTURE = (
    "The plan puts no value on the stock left at the horizon, so it may run the stock down. "
    "--terminal-value gives it one."
)
_CERTAIN = {"floor", "terminal_stock"}
_UNCERTAIN = {"rule", "cvar", "collapse", "max_collapse", "paths"}
_NEED_PRICE = {*_DEFAULTS, *_CERTAIN, *_UNCERTAIN, "terminal_value"}


def fishery_report(
    source: Fitted | Model, start: Start, given: Terms, dt: float | None, seed: int
) -> Report:
    """Steady harvests, and given a price the best plan, for a model or a fit."""
    terms: Terms = {name: _parsed(name, value) for name, value in given.items()}
    if isinstance(source, Model):
        fit, model = None, source
    else:
        fit, sample, now = source, source.at(terms.get("pond")), source._today(terms.get("pond"))
        model = held(released(sample.model, terms.get("effort")), sample.inputs, now)
    effort_names(model, terms.get("effort"))
    uncertain = fit is not None or isinstance(model, aj.Stochastic)
    if "price" not in terms:
        refuse(terms.keys() & _NEED_PRICE, "has no use without --price")
    elif uncertain:
        refuse(terms.keys() & _CERTAIN, "cannot be promised under uncertainty; see --collapse")
    else:
        refuse(terms.keys() & _UNCERTAIN, "needs uncertainty, from --sigma or a fit")
    terms = _DEFAULTS | terms

    with progress("Finding steady harvests"):
        report, best = steady_report(model, terms, fit, seed)
    if "price" not in terms:
        return report.extended(answer=["Give --price and --cost for the rent and a schedule."])
    if "vary" in terms:
        return report.extended(answer=["No schedule is made with --vary."])
    if start is None and fit is None and model.default_start is None:
        return report.extended(answer=["Give the stock today, with --start, for a schedule."])
    if "hopf_margin" in terms:
        report = report.extended(
            warnings=["The margin holds for the steady harvests, not the plan."]
        )
    if "max_effort" not in terms:
        if best is None or not np.all(np.asarray(best.effort) > 0):
            raise InputError("The schedule needs a bound on effort. Give --max-effort.")
        terms["max_effort"] = [float(f"{3 * e:.2g}") for e in np.atleast_1d(best.effort)]
    shared = {k: v for k, v in terms.items() if k not in STEADY_ONLY}
    with progress("Finding the best plan"):
        if uncertain:
            plan = aj.robust_effort(source, start, key=jax.random.key(seed), dt=dt, **shared)
            planned = _robust_report(plan, seed)
        else:
            planned = _schedule_report(aj.optimal_effort(model, start, **shared))
    if not terms.keys() & {"terminal_value", "terminal_stock"}:
        planned = planned.extended(warnings=[_NO_FUTURE])
    parts = {part: getattr(report, part) for part in ("answer", "warnings", "pictures")}
    used = (
        f"{flag(k)} {','.join(f'{x:g}' for x in np.ravel(terms[k]))}"
        for k in ("price", *_DEFAULTS, "max_effort")
    )
    planned = planned.extended(method=[f"Planned with {' '.join(used)}."], **parts)
    tables = [*report.tables, *planned.tables]
    return dataclasses.replace(planned, tables=tables, lead=2, json={**report.json, **planned.json})


def _parsed(name: str, value: str | list[str] | float) -> object:
    if isinstance(value, str) and name in ("price", "cost", "max_effort", "min_effort"):
        return options.numbers(value, flag(name))
    if not isinstance(value, list):
        return value
    if name == "vary":
        ranges = options.named(value, "--vary", "share=0.05:0.9")
        return {k: options.numbers(v.replace(":", ","), "--vary") for k, v in ranges.items()}
    if name in ("floor", "terminal_stock", "terminal_value", "collapse"):
        return options.named_numbers(value, flag(name), "x=30")
    return value


def _panels(title: str, plan: aj.Plan | aj.RobustPlan, names: list[str]) -> Picture:
    return panels(title, "schedule.png", plan.plot, [{"show": name} for name in names])


def _schedule_report(plan: aj.Plan) -> Report:
    fields = "value error violation converged iterations ts effort catch states ys"
    decision, *method = plan.summary().splitlines()
    return Report(
        name="harvest",
        title="The best harvest",
        answer=[decision],
        method=[
            *method,
            "The model is taken as known; for standard errors, add --sigma or give a fit.",
        ],
        json={"schedule": {name: getattr(plan, name) for name in fields.split()}},
        warnings=plan.warnings,
        pictures=[_panels("The best schedule", plan, [*plan.names, *plan.states[:3]])],
        tables=[Table("The best schedule", plan.to_dataframe(), "schedule.csv", rows=10)],
    )


def _robust_report(plan: aj.RobustPlan, seed: int) -> Report:
    fields = "rule ts efforts stocks intercept slope constant tail paths"
    scores = {name: dataclasses.asdict(score) for name, score in plan.scores.items()}
    lines, others = plan.summary().splitlines(), len(plan.scores) - 1
    shown = ["rule"] * (plan.rule == "feedback") + [*plan.names, *dict.fromkeys(plan.watched)]
    return Report(
        name="harvest",
        title="The best harvest under uncertainty",
        answer=lines[:-others],
        method=lines[-others:],
        json={"plan": {name: getattr(plan, name) for name in fields.split()} | {"scores": scores}},
        warnings=plan.warnings,
        pictures=[_panels("The best plan", plan, shown)],
        tables=[
            Table("Scores on fresh paths", plan.to_dataframe(), "scores.csv"),
            Table("The plan, step by step", plan.by_step(), "schedule.csv", rows=0),
        ],
        seed=seed,
    )
