"""What may be wrong with a fit, in plain sentences."""

from collections.abc import Iterator, Mapping

import numpy as np

from aquajax.calibration.optimise._optimum import Optimum
from aquajax.calibration.optimise._search import Starts
from aquajax.calibration.problem._matching import unit_changes
from aquajax.calibration.problem._problem import Problem
from aquajax.calibration.uncertainty._residual_checks import check_residuals
from aquajax.calibration.uncertainty._sample import fitted_values
from aquajax.calibration.uncertainty._wald import Estimate
from aquajax.data._words import counted, listed
from aquajax.numerics._types import Floats

_FEW_SPARE = 5
_FEW_PONDS = 4
_WIDE_RATIO = 10
# A direction with this share of the usual variance, as in a correlation of 0.9985.
_COLLINEAR = 1.5e-3


def diagnose(optimum: Optimum, starts: Starts, estimates: Mapping[str, Estimate]) -> Iterator[str]:
    """Every warning about a fit, the gravest first."""
    problem = optimum.problem
    if not optimum.converged:
        yield (
            "The fit did not converge, so neither its estimates nor its intervals can be trusted. "
            "Give better starting values or bounds, or free fewer parameters."
        )
    if starts.agreed == 1 and starts.tried >= 4:
        yield (
            f"Only 1 of {starts.tried} starts reached the best optimum, so a better one may "
            "exist. Try more starts, or values nearer the truth."
        )
    yield from problem.warnings
    yield from _unfixed(optimum, estimates, list(_from_model(optimum)))
    yield from _too_few(problem)
    yield from _combinations(optimum)
    yield from check_residuals(optimum)
    yield from _about_records(problem)
    yield from problem.records.warnings


def rounded(value: float, digits: int = 3) -> str:
    """A number for a sentence, such as 1,590."""
    return f"{float(f'{value:.{digits}g}'):,.9g}"


def _from_model(optimum: Optimum) -> Iterator[str]:
    problem = optimum.problem
    if hasattr(problem.system.model, "fit_warnings"):
        u = problem.layout.selector(problem.layout.group()) @ optimum.x
        model = problem.system.filled(fitted_values(problem, u, optimum.logs), np)
        direct = [(q, i) for q, i in enumerate(problem.system.observers) if isinstance(i, int)]
        series = {model.states[i]: problem.data.series(q)[1:] for q, i in direct}
        free = [slot.name for slot in problem.layout.slots]
        yield from model.fit_warnings(series, free) if series else ()  # type: ignore[attr-defined]


def _too_few(problem: Problem) -> Iterator[str]:
    layout, data = problem.layout, problem.data
    unknowns, times = len(layout.reported()), np.unique(data.time).size
    shaping = sum(slot.role != "network" for slot in layout.slots)
    if data.n - unknowns < _FEW_SPARE:
        yield (
            f"There are too few points to rely on: {counted(data.n, 'observation')} for "
            f"{counted(unknowns, 'parameter')}. The size of the errors is itself a rough guess."
        )
    elif times * data.seen.shape[1] <= shaping and layout.reported():
        yield (
            f"There are too few points in time: {counted(times, 'different time')} for "
            f"{counted(shaping, 'parameter')}, so nothing tests the shape of the curve."
        )
    if layout.varying.size and len(layout.ponds) - len(layout.treatments or [0]) < _FEW_PONDS - 1:
        yield (
            f"With {len(layout.ponds)} ponds the spread between ponds rests largely on its prior, "
            "and so do the intervals for the typical pond."
        )
    if layout.treatments and not layout.varying.size and len(layout.ponds) > len(layout.treatments):
        yield (
            "The treatments are compared as if ponds under one treatment were identical, so each "
            "weighing counts as a replicate and the intervals may be far too narrow. Use partial "
            "pooling, the default, to make ponds the replicates."
        )
    single = [name for name in layout.treatments if (layout.treatment_of == name).sum() == 1]
    if single:
        yield (
            f"Treatment {listed(single)} has one pond only, so its effect cannot be told from "
            "that pond's own."
        )


def _unfixed(optimum: Optimum, estimates: Mapping[str, Estimate], own: list[str]) -> Iterator[str]:
    """What the data cannot fix, joined to the model's `own` warning where that says the same."""
    layout, reasons = optimum.problem.layout, {}
    for j in layout.reported():
        name, slot = layout.name(j), layout.slots[layout.slot_of[j]]
        found, (low, high) = estimates[name], slot.bounds
        bound = low if found.estimate - low < high - found.estimate else high
        room = high - low if layout.each.logit[j] else abs(bound - slot.guess)
        ends = ["lower"] * (found.lower <= low) + ["upper"] * (found.upper >= high)
        pinned = ("lower" if bound == low else "upper") in ends
        if np.isfinite(bound) and pinned and abs(found.estimate - bound) < 1e-3 * room:
            yield (
                f"{name} is at its bound, {bound:g}: the data ask for a value there or beyond. "
                "Check the bound and the model; the other standard errors take it as fixed there."
            )
        elif ends:
            reasons[name] = f"its interval is open at the {' and '.join(ends)} end"
        elif layout.each.logarithmic[j] and found.upper > _WIDE_RATIO * found.lower:
            reasons[name] = f"anything from {rounded(found.lower)} to {rounded(found.upper)} fits"
        elif layout.each.linear[j] and found.stderr > max(
            abs(found.estimate), abs(slot.guess) or 1
        ):
            reasons[name] = "its standard error is larger than it is"
    for sentence in own:
        same = [name for name in reasons if "cannot fix" in sentence and f" {name} " in sentence]
        yield " ".join([sentence, *(f"{reasons.pop(name).capitalize()}." for name in same)])
    remedy = "Do not quote the estimate; fix it from other knowledge, or gather more data."
    if len(reasons) > 6:
        yield f"The data cannot fix {listed(reasons)}. Free fewer parameters, or add priors."
    else:
        yield from (f"The data cannot fix {name}: {why}. {remedy}" for name, why in reasons.items())


def _combinations(optimum: Optimum) -> Iterator[str]:
    layout, (shared, _, own) = optimum.problem.layout, optimum.covariance
    common = [j for j in layout.reported() if j < layout.shared]
    names = set(_tied(shared[0][np.ix_(common, common)], [layout.name(j) for j in common]))
    apart = [i for i, k in enumerate(layout.local) if layout.slots[k].pooling == "separate"]
    for block in own[0] if len(apart) > 1 else ():
        names |= set(
            _tied(block[np.ix_(apart, apart)], [layout.slots[k].name for k in layout.local[apart]])
        )
    if len(names) > 1:
        yield (
            f"{listed(sorted(names))} count only in combination: the data fix a relation between "
            "them far better than any one. Fix one of them, or give it a prior."
        )


def _tied(covariance: Floats, names: list[str]) -> list[str]:
    sd = np.sqrt(np.abs(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    involved = (vectors[:, values < _COLLINEAR] ** 2).sum(axis=1) > 0.05
    return [name for name, tied in zip(names, involved, strict=True) if tied]


def _about_records(problem: Problem) -> Iterator[str]:
    records, model = problem.records, problem.system.model
    changes = unit_changes(model, records, problem.system.observers)
    if changes and not hasattr(model, "fit_guess"):
        pairs = ", ".join(f"{old} where the records have {new}" for old, new in changes.items())
        yield f"The model declares {pairs}. Nothing was converted: check its fixed parameters."
    counts = np.array([]) if records.count is None else records.count[records.count > 0]
    if counts.size and not problem.options.weighted and counts.max() > 3 * counts.min():
        yield (
            f"The rows are means of {counts.min():g} to {counts.max():g} fish, but count equally. "
            "To weight them, use --weighted (weighted=True in Python)."
        )
