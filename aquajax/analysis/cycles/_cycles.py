"""`limit_cycle` and `limit_cycles`: cycles followed from a Hopf point, or from an orbit."""

import numpy as np

from aquajax._errors import InputError, SolveError
from aquajax._progress import progress
from aquajax.analysis._system import checked_interval
from aquajax.analysis.continuation._special import SpecialPoint, defined
from aquajax.analysis.cycles._branch import BranchEnd, BranchStatus, CycleBranch
from aquajax.analysis.cycles._curve import CycleCurve, model_of
from aquajax.analysis.cycles._cycle import Cycle
from aquajax.analysis.cycles._following import Leg, Stop, bifurcations, follow, from_birth
from aquajax.analysis.hopf._threshold import Threshold
from aquajax.core import _model
from aquajax.core._checks import finite, plain
from aquajax.numerics._host import in_float64
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Floats, Numbers
from aquajax.solvers.ode._methods import SolverChoice


@in_float64
def limit_cycle(
    point: Threshold | SpecialPoint, value: float, *, solver: SolverChoice = None
) -> Cycle:
    """The cycle at `value` of the parameter, followed there from the Hopf `point`, stable or not.

    If the branch of cycles turns and meets `value` more than once, this is the first. `solver` is
    that of `simulate`, such as `"stiff"`.
    """
    curve = _from_hopf(point, solver, "limit_cycle")
    bounds = _model.parameter(curve.shooting.flow.system.model, point.parameter).bounds
    value, born = finite(plain(value, "The value"), "The value", *bounds), curve.origin[-1]
    if np.ndim(value) or value == born:
        raise InputError(f"The value must be one number other than the Hopf point's, {born:g}.")
    # A subcritical branch sets out the other way, and may turn back.
    behind = born - np.sign(value - born) * max(4 * curve.reach, 2 * abs(value - born))
    with progress("Following the cycles"):
        stops, end = from_birth(curve, np.sort([value, np.clip(behind, *bounds)]))
    if not stops or stops[-1].cycle.value != value:
        reached = [born, *(stop.cycle.value for stop in stops)]
        raise SolveError(
            f"The cycles born at {point.parameter} = {born:g} do not reach {value:g}. They were "
            f"followed over {min(reached):g} to {max(reached):g}, until {end.value}."
        )
    return stops[-1].cycle


@in_float64
def limit_cycles(
    point: Threshold | SpecialPoint | Cycle,
    interval: Numbers,
    *,
    parameter: str | None = None,
    solver: SolverChoice = None,
) -> CycleBranch:
    """Follow cycles through folds while they stay in `interval`, and mark their bifurcations.

    `point` is a Hopf point; or an orbit, which is followed both ways as `parameter` varies. The
    result's `points` are the period doublings, folds and tori. Draw the cycles on a diagram with
    `.plot(ax, state=...)`.
    """
    if isinstance(point, Cycle):
        curve, ends = _from_cycle(point, interval, parameter, solver)
    else:
        curve = _from_hopf(point, solver, "limit_cycles")
        if parameter not in (None, curve.name):
            raise InputError(
                f"The Hopf point is one in {curve.name!r}. To vary {parameter!r}, take one cycle "
                "with limit_cycle, and follow that."
            )
        ends = checked_interval(curve.shooting.flow.system.model, curve.name, interval)
    ends = plain(ends, "The interval")
    if not ends[0] <= curve.origin[-1] <= ends[1]:
        what = f"orbit's own {curve.name}" if isinstance(point, Cycle) else "Hopf point"
        raise InputError(f"The interval must hold the {what}, {curve.origin[-1]:g}.")

    with progress("Following the cycles"):
        if isinstance(point, Cycle):
            legs = _both_ways(curve, ends)
            back = [Stop(node.reversed(), cycle) for node, cycle in legs[0].stops[:0:-1]]
            stops = [*back, *legs[-1].stops] if len(legs) > 1 else legs[0].stops
            words = [leg.end.value.replace("another Hopf", "a Hopf") for leg in legs]
            end = (
                words[0]
                if len(set(words)) == 1
                else "at one end {}, at the other {}".format(*words)
            )
        else:
            legs = [from_birth(curve, ends)]
            stops, end = legs[0].stops, legs[0].end.value
        if not stops:
            raise SolveError(f"No cycle was found beside the Hopf point: {end}.")
        points = tuple(bifurcations(curve, stops))
    status = BranchStatus.CUT_SHORT if any(leg.end.early for leg in legs) else BranchStatus.OK
    return CycleBranch(point, tuple(s.cycle for s in stops), end, points, status, tuple(ends))


def _both_ways(curve: CycleCurve, interval: Floats) -> list[Leg]:
    """The legs down and up in the parameter; or one, if the branch is a loop."""
    if (first := curve.at_value(curve.origin)) is None:
        raise SolveError(
            "The orbit lies at a fold or a branch point, so it has no one way to be followed. "
            f"Start from an orbit at a slightly different {curve.name}."
        )
    up = follow(curve, first, interval)
    return [up] if up.end is BranchEnd.CLOSED else [follow(curve, first.reversed(), interval), up]


def _from_cycle(
    cycle: Cycle, interval: Numbers, name: str | None, solver: SolverChoice
) -> tuple[CycleCurve, Floats]:
    if is_traced(cycle) or np.ndim(cycle.period):
        raise InputError("limit_cycles takes one orbit, outside jit, vmap and grad.")
    if not cycle.ok:
        raise InputError(f"limit_cycles has no orbit to start from. {cycle.message}")
    if (name := name or cycle.parameter) is None:
        raise InputError('Name the parameter to vary, as in parameter="r".')
    ends = checked_interval(model_of(cycle), name, interval)
    return CycleCurve.from_cycle(cycle, name, ends[1] - ends[0], solver), ends


def _from_hopf(point: Threshold | SpecialPoint, solver: SolverChoice, task: str) -> CycleCurve:
    if not isinstance(point, Threshold | SpecialPoint):
        orbit = ", or an orbit from periodic_orbit" if task == "limit_cycles" else ""
        raise InputError(f"{task} takes a Hopf point, from hopf or continuation{orbit}.")
    found = defined(point, task)
    if found.kind != "hopf":
        raise InputError(f"{task} starts from a Hopf point, and this is a {found.kind} point.")
    if point._labels.fractional:
        raise InputError(
            "A Fractional model has no exactly periodic orbits. Use simulate to see it swing."
        )
    if found.system.held is not None:
        raise InputError(
            f"{task} cannot start from the Hopf point of a model with a conserved sum. Find a "
            "cycle with periodic_orbit, and follow that."
        )
    return CycleCurve.from_hopf(found, point.parameter, solver)
