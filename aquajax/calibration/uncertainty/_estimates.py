"""The tables of a fit: parameters, quantities derived from them, ponds, and its likelihood."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from aquajax.calibration.optimise._levenberg_marquardt import regular
from aquajax.calibration.optimise._optimum import Optimum
from aquajax.calibration.problem._conditions import Conditions
from aquajax.calibration.problem._matching import converted, unit_changes
from aquajax.calibration.uncertainty._profile import Curve, profile_curves
from aquajax.calibration.uncertainty._sample import fitted_values
from aquajax.calibration.uncertainty._wald import (
    UNFIXED,
    Estimate,
    Spread,
    linear_spread,
    pond_spread,
    scale_estimates,
    unknown_spread,
    wald_estimates,
)
from aquajax.numerics._types import Floats

# Past a factor of 1.25 either way, a quadratic misses the skew of the likelihood, and nearly all
# the misses of its interval can fall on one side.
_WIDE = np.log(1.25)
_FLAT = 3.0
_MOST_PROFILED = 24
# The work, in the predictor's units, that may go into profiles that nobody asked for: a second or
# two. The easiest of profiles takes about this many solves of the problem.
_BUDGET = 3e7
_SOLVES_A_PROFILE = 30


def unknown_estimates(optimum: Optimum, level: float) -> dict[int, Estimate]:
    """Wald estimates of the reported unknowns, by position."""
    layout = optimum.problem.layout
    shown = np.array(layout.reported(), dtype=int)
    spread = Spread(*(part[shown] for part in unknown_spread(optimum)))
    found = wald_estimates(optimum, layout.slot_of[shown], optimum.x[shown], spread, level)
    return dict(zip(shown.tolist(), found, strict=True))


def doubtful_unknowns(optimum: Optimum, level: float) -> list[int]:
    """The reported unknowns whose Wald intervals cannot be trusted, the widest first.

    Wald takes an unknown that lies on a bound as fixed there, which narrows every other interval.
    """
    layout, x = optimum.problem.layout, optimum.x
    width = unknown_spread(optimum).half_width(level) / layout.each.reach(x)
    flat = ((width > _FLAT) | (x <= layout.least) | (x >= layout.most))[layout.reported()].any()
    wide = [j for j in layout.reported() if flat or width[j] > _WIDE]
    return sorted(wide, key=lambda j: -width[j])


def quick_profiles(optimum: Optimum, unknowns: Sequence[int], level: float) -> dict[int, Curve]:
    """Those profiles of the `unknowns` that take little work."""
    unknowns = unknowns[:_MOST_PROFILED]
    if len(unknowns) * _SOLVES_A_PROFILE * optimum.linearised.work > _BUDGET:
        return {}
    return profile_curves(optimum, unknowns, level, _BUDGET)


def with_profile(estimate: Estimate, curve: Curve) -> Estimate:
    return dataclasses.replace(estimate, lower=curve.lower, upper=curve.upper, method="profile")


def parameter_estimates(
    optimum: Optimum, level: float, profiles: Mapping[int, Curve]
) -> dict[str, Estimate]:
    """Starts, parameters, noise strengths and derived quantities, by name."""
    problem, found = optimum.problem, unknown_estimates(optimum, level)
    found |= {j: with_profile(found[j], curve) for j, curve in profiles.items()}
    scales = scale_estimates(optimum, level)
    noise = {s.name: scales[s.name] for s in problem.scales.entries if s.kind == "noise"}
    named = {problem.layout.name(j): estimate for j, estimate in found.items()}
    return named | noise | _derived(optimum, level)


def pond_estimates(optimum: Optimum, level: float) -> dict[str, dict[str, Estimate]]:
    """Each pond's own value of every start and parameter."""
    layout = optimum.problem.layout
    shown = np.flatnonzero([slot.role != "network" for slot in layout.slots])
    spread = Spread(*(part[:, shown].ravel() for part in pond_spread(optimum)))
    u, slots = layout.per_pond(optimum.x)[:, shown].ravel(), np.tile(shown, len(layout.ponds))
    found = iter(wald_estimates(optimum, slots, u, spread, level))
    return {pond: {layout.slots[k].name: next(found) for k in shown} for pond in layout.ponds}


def log_likelihood(optimum: Optimum) -> float:
    """The log likelihood of the observations, with random effects integrated out.

    The scales are restricted estimates, so they are first shrunk by the common factor that
    maximises the full likelihood.
    """
    problem, logs, x = optimum.problem, optimum.logs[None], optimum.x[None]
    data, layout, laws = problem.data, problem.layout, problem.system.laws
    misfit = problem.misfit(optimum.linearised.found.values, logs)
    effects = layout.random * x / problem.spreads(logs)
    squares = (misfit.residuals**2).sum() + (effects**2).sum()
    normal = not problem.system.censored and all(law.df is None for law in laws)
    rescaled = problem.scales.free.all() and normal
    shrink = max(squares / data.n, 0.1) if rescaled else 1.0
    cost = squares / (2 * shrink) + data.n * np.log(shrink) / 2
    cost += (data.measured * misfit.log_sd).sum()
    if layout.varying.size:
        own = regular(problem, x, optimum.linearised.expand(logs)).own[0]
        random = np.flatnonzero(np.isin(layout.local, layout.varying))
        cost += np.linalg.slogdet(own[:, random[:, None], random])[1].sum() / 2
        cost += np.log(problem.spreads(logs)).sum()
    counts, logged = data.measured.sum(axis=0), (data.measured * data.scaled).sum(axis=0)
    constant = sum(
        n * law.log_constant - law.log * s for law, n, s in zip(laws, counts, logged, strict=True)
    )
    return float(constant - cost)


def _derived(optimum: Optimum, level: float) -> dict[str, Estimate]:
    """What the model's `fit_derived` gives, with standard errors by the delta method."""
    problem, layout = optimum.problem, optimum.problem.layout
    if not hasattr(problem.system.model, "fit_derived"):
        return {}
    separate = any(slot.pooling == "separate" for slot in layout.slots)
    units = unit_changes(problem.system.model, problem.records, problem.system.observers)
    if separate:
        groups = {f"[{name}]": layout.group(name) for name in layout.ponds[:_MOST_PROFILED]}
    else:
        groups = {f"[{name}]": layout.group(treatment=name) for name in layout.treatments}
    found = {}
    for label, group in (groups or {"": layout.group()}).items():
        selector, pond = layout.selector(group), problem.farm.typical(group.ponds)
        u, nudges = selector @ optimum.x, 1e-6 * np.eye(len(selector))
        moved = [_derive(optimum, pond, u + nudge) for nudge in (*nudges, *-nudges)]
        for name, (value, unit) in _derive(optimum, pond, u).items():
            up, down = np.reshape([one[name][0] for one in moved], (2, -1))
            slope = (up - down) / 2e-6
            if np.isfinite([value, *slope]).all() and slope.any():
                spread = linear_spread(optimum, slope[None], selector)
                known = spread.sd[0] < UNFIXED * np.abs(slope).max()
                sd, half = (spread.sd[0], spread.half_width(level)[0]) if known else (np.inf,) * 2
                numbers = map(float, (value, sd, value - half, value + half))
                found[name + label] = Estimate(*numbers, converted(unit, units), "wald")  # type: ignore[call-arg, arg-type]
    return found


@np.errstate(all="ignore")
def _derive(optimum: Optimum, pond: Conditions, u: Floats) -> Mapping[str, tuple[float, str]]:
    system, values = optimum.problem.system, fitted_values(optimum.problem, u, optimum.logs)
    y0 = system.started(values, pond.y0, np)
    return system.filled(values, np).fit_derived(y0, pond.start_time)  # type: ignore[attr-defined]
