"""`periodic_orbit`: check the request, search, and give the orbit its derivatives."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from aquajax._errors import InputError
from aquajax._progress import progress
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import single
from aquajax.analysis.cycles._correction import holding
from aquajax.analysis.cycles._cycle import Cycle, CycleStatus, cycle_of
from aquajax.analysis.cycles._derivatives import Orbit
from aquajax.analysis.cycles._flow import UNVARIED, Flow, checked_period
from aquajax.analysis.cycles._search import Found, driven_orbit, free_orbit
from aquajax.analysis.cycles._shooting import Point, Shooting
from aquajax.core._events import Events
from aquajax.core._model import Model
from aquajax.core._start import check_coverage, checked_start
from aquajax.numerics._host import in_float64, namespace, to_numpy
from aquajax.numerics._newton import implicit
from aquajax.numerics._status import guarded
from aquajax.numerics._trees import frozen, is_traced
from aquajax.numerics._types import Flag, Number, PyTree, Scalar, Start, State
from aquajax.solvers._start import full_start
from aquajax.solvers.ode._methods import SolverChoice, choose_method


@in_float64
def periodic_orbit(
    model: Model,
    y0: Start = None,
    *,
    period: Number | None = None,
    events: Events = None,
    solver: SolverChoice = None,
    throw: bool = True,
) -> Cycle:
    """A periodic orbit near `y0`, or the one that it settles on, with its Floquet multipliers.

    It works under `jit`, `vmap` and `grad`.

    - `period`: that of the seasons or of the `events`, counted from time 0; the orbit may be
      unstable. If nothing depends on the time, it is a guess at the period of a cycle near `y0`,
      stable or not. Without it, the result is the cycle that `y0` settles on.
    - `events`: those of one period, which repeat.
    - `solver`: as for `simulate`.
    - `throw`: whether a failed search raises. If not, read `.ok` and `.message`.

    A sum that the model conserves keeps its total in `y0`. A species that dies out is absent.
    """
    flow = Flow.of(model, events, choose_method(solver), "periodic_orbit")
    model = flow.system.model
    single(model, "periodic_orbit", "Use jax.vmap over the parameter's values.")
    start = full_start(model, checked_start(model, y0), 0.0)
    if flow.driven:
        if period is None:
            raise InputError(
                "The rates or the events depend on the time, so an orbit has their period or a "
                "multiple of it. Give that, as in period=365."
            )
        flow = flow.repeating(period)
        check_coverage(model, frozen(flow.period) * np.array([0.0, 1.0]))
    elif period is not None:
        period = checked_period(period)
    repeats, repeated = _repeats(*_fixed(flow, start))
    if throw and not is_traced(repeats) and not repeats:
        raise InputError(CycleStatus.NOT_PERIODIC.message)

    with progress("Looking for the orbit"), np.errstate(all="ignore"):
        found = _search(*_fixed(flow, start, period))
    xp = namespace(found.status, repeats)
    status = xp.where(repeats, found.status, CycleStatus.NOT_PERIODIC).astype(np.int32)[()]

    def voided(leaf: PyTree) -> PyTree:
        return xp.where(status, np.nan, leaf) if eqx.is_inexact_array(leaf) else leaf

    point, profile = jax.tree.map(voided, (found.point, found.profile))
    shooting = holding(*_fixed(Shooting(flow, found.chart, found.phase), start))
    if is_traced((flow, start, point)):
        known = shooting.flow if is_traced(point) else shooting.with_one_method(point).flow
        flow = dataclasses.replace(flow, method=known.method, escalates=known.escalates)
        shooting = Shooting(
            flow, found.chart, found.phase, None if shooting.totals is None else start
        )
        point = _differentiable(shooting, point)
    orbit = Orbit(shooting, point, profile)
    cycle = cycle_of(orbit, Labels.of(model), None, status, repeated)
    return guarded(cycle, status, CycleStatus) if throw else cycle


def _fixed(*inputs: PyTree) -> PyTree:
    """The inputs without derivatives: in NumPy if their values are known, so that the search runs
    in Python, and else all in JAX."""
    inputs = frozen(inputs)
    if not is_traced(inputs):
        return to_numpy(inputs)
    return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, inputs)


def _search(flow: Flow, start: State, period: Scalar | None) -> Found:
    search = free_orbit if flow.period is None else driven_orbit
    inputs = (flow, start, period) if flow.period is None else (flow, start)
    return (eqx.filter_jit(search) if is_traced(inputs) else search)(*inputs)


def _repeats(flow: Flow, start: State) -> tuple[Flag | np.bool_, Flag | np.bool_]:
    """Whether the flow can be taken to repeat, and whether a table had to be made to."""
    if flow.period is None:
        return np.True_, np.False_
    times, same = flow.event_times, flow.repeats(start)
    within = ((times >= 0) & (times < flow.period)).all()
    return within & (same | flow.tabulated), ~same


@eqx.filter_jit
def _differentiable(shooting: Shooting, point: Point) -> Point:
    root = implicit(lambda z: shooting.residual(jnp.append(z, UNVARIED)), jnp.asarray(point)[:-1])
    return jnp.append(root, UNVARIED)
