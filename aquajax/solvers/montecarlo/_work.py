"""How many paths of a model are to be run: by which scheme, and on which steps."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from aquajax._errors import InputError
from aquajax.core._events import Event, event_table
from aquajax.core._fractional import Fractional
from aquajax.core._lags import lags_of
from aquajax.core._model import Model
from aquajax.core._stochastic import Stochastic, noise_count
from aquajax.numerics._devices import on_host
from aquajax.numerics._trees import is_traced, take
from aquajax.numerics._types import Values
from aquajax.solvers._eager import is_eager
from aquajax.solvers._start import full_start
from aquajax.solvers.caputo._solve import checked_step
from aquajax.solvers.montecarlo._paths import Inputs, Solves
from aquajax.solvers.ode._diffrax_solvers import Borrowed
from aquajax.solvers.ode._methods import Method, SolverChoice, choose_method
from aquajax.solvers.sde._grid import make_grid
from aquajax.solvers.sde._levels import Levels
from aquajax.solvers.sde._normals import key_words
from aquajax.solvers.sde._past import reach
from aquajax.solvers.sde._schemes import DiffraxScheme, Scheme, choose_scheme
from aquajax.solvers.sde._splitting import Splitting
from aquajax.solvers.sde._stepper import Course
from aquajax.solvers.sde._switches import find_cuts, has_switches, minding_state_switches

# The work of an adaptive solve is not known in advance; this many fixed steps stand for it.
_ADAPTIVE_STEPS = 4000


class Work(NamedTuple):
    """A `course`, its inputs, its step, and about how many `steps` a path takes. Work is `eager`
    if nothing in it is traced."""

    course: Course | Solves
    shared: Inputs
    varying: Inputs
    dt: Values
    steps: int
    eager: bool


def plan_work(
    shared: Inputs,
    varying: Inputs,
    ts: Values,
    *,
    key: PRNGKeyArray | None = None,
    dt: Values | None = None,
    solver: SolverChoice = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    events: Event | Sequence[Event] | None = None,
    levels: Levels | None = None,
    antithetic: bool = False,
) -> Work:
    """Plan for checked inputs, of which the `varying` ones have a row for each path."""
    model, member = eqx.combine(varying, shared).model, eqx.combine(take(varying, 0), shared)
    table = event_table(model, events, triggers=not isinstance(model, Fractional))
    # Without noise, whatever must be located or remembered is left to the adaptive stepper.
    noisy, fractional = isinstance(model, Stochastic), isinstance(model, Fractional)
    intricate = bool(lags_of(member.model) or table and table.triggers)
    scheme, dt = _scheme(
        model, ts, solver, dt, rtol, max_steps, lambda: intricate or has_switches(member.model)
    )
    if noisy or fractional:
        shared, varying = minding_state_switches(member.model, (shared, varying))
    cuts = None
    if (noisy or fractional) and has_switches(member.model):
        cuts = find_cuts(member.model, full_start(member.model, member.y0, ts[0]), ts, dt)

    course: Course | Solves
    if isinstance(scheme, Method):
        course, steps = Solves(scheme, ts, table, levels, cuts), _ADAPTIVE_STEPS
    else:
        grid, words = make_grid(ts, dt, max_steps), key_words(key) if noisy else None
        back = None if jax.tree.leaves(varying.model) else reach(model, grid.ends)
        course, steps = (
            Course(scheme, grid, words, table, levels, cuts, back, antithetic),
            len(grid.ends),
        )
        if isinstance(model, Stochastic) and steps * noise_count(model) >= 2**31:
            raise InputError("Each path would need over 2**31 random numbers. Use a larger dt.")

    if eager := not is_traced((course, shared, varying)):
        course, shared, varying = on_host((course, shared, varying))
        eager = is_eager(eqx.combine(take(varying, 0), shared).model, course.events)
    if isinstance(course, Solves):
        remembers = fractional or bool(lags_of(member.model))
        lanes = eager and not remembers and not isinstance(course.method.scheme, Borrowed)
        method = course.method
        if lanes and not (intricate or table or levels or has_switches(member.model)):
            method = method.for_long_legs(len(ts) - 1)
        course = dataclasses.replace(course, method=method, lanes=lanes, escalate=not eager)
    return Work(course, shared, varying, dt, steps, eager)


def _scheme(
    model: Model,
    ts: Values,
    solver: SolverChoice,
    dt: Values | None,
    rtol: float | None,
    max_steps: int | None,
    intricate: Callable[[], bool],
) -> tuple[Scheme | Method, Values]:
    """A scheme if the paths share their steps, or else the method of each solve; and its step."""
    if isinstance(model, Stochastic | Fractional) and rtol is not None:
        raise InputError(f"A {type(model).__name__} model takes fixed steps. Give dt, not rtol.")
    if isinstance(model, Stochastic):
        return choose_scheme(model, solver, dt)
    if isinstance(model, Fractional):
        if max_steps is not None:
            raise InputError("A Fractional model takes fixed steps. Give dt, not max_steps.")
        dt = checked_step(model, ts, solver, dt)
        return choose_method("euler", dt), dt
    if solver is None and dt is not None and rtol is None and not intricate():
        return Splitting(), dt
    method = choose_method(solver, dt, rtol, max_steps)
    if method.adaptive or intricate():
        return dataclasses.replace(method, unroll=True), method.dt
    return DiffraxScheme(method), method.dt
