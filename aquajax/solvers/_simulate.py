"""`simulate`: check the request, and hand it to the solver for that kind of model."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from aquajax._errors import InputError
from aquajax.core import _checks
from aquajax.core._batch import batch_size
from aquajax.core._events import Event, EventTable, Until, event_table, stop_function
from aquajax.core._fractional import Fractional
from aquajax.core._lags import lags_of, with_chains
from aquajax.core._model import Model, check_model, nonnegative_mask
from aquajax.core._start import check_coverage, check_precision, checked_start
from aquajax.core._stochastic import Stochastic
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Condition, Flag, Number, Numbers, Start, State, Times, Values
from aquajax.solvers._spare_times import with_spare_times
from aquajax.solvers._start import full_start
from aquajax.solvers._terms import solve_by_diffrax
from aquajax.solvers._trajectory import Status, Trajectory, raise_on_failure
from aquajax.solvers.ode._methods import MAX_STEPS, Method, SolverChoice, choose_method
from aquajax.solvers.ode._solve import escalated, solve_ode
from aquajax.solvers.sde._switches import minding_state_switches

MAX_VALUES = 2**28
_DIFFRAX_STEPS = 2**16


def simulate(
    model: Model,
    y0: Start,
    ts: Numbers,
    *,
    solver: SolverChoice = None,
    dt: Number | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    key: PRNGKeyArray | None = None,
    events: Event | Sequence[Event] | None = None,
    stop: Until | Condition | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    throw: bool = True,
) -> Trajectory:
    """Run a model from `y0`, which holds at `ts[0]`, and save its states at the times `ts`.

    It works under `jit`, `vmap`, and forward and reverse differentiation.

    - `y0`: one value per state, a mapping by name, or `None` for the model's default start.
    - `solver`: by default adaptive, and accurate to about 1e-8 (1e-4 in float32). It changes
      to `"stiff"` by itself when rates have very different speeds. `"euler"`, `"heun"` and `"rk4"`
      take fixed steps. A Diffrax solver takes fixed steps if `dt` is given, and adapts if not.
    - `dt`: the longest step. Fixed steps are shortened evenly so as to land on each saved time.
      `Stochastic` and `Fractional` models need it.
    - `rtol`, `max_steps`: the relative error allowed in one adaptive step, and how many to try.
      A `Stochastic` model with traced times takes at most `max_steps`, by default 32,768.
    - `key`: a `jax.random.key`, which picks the path of a `Stochastic` model.
    - `events`: sudden changes at given times, or `When` a state crosses a level.
    - `stop`: `Until(state, level)`, or a function of `(t, state)` that ends the run by changing
      sign or by becoming true.
    - `adjoint`: one of Diffrax's, to solve and differentiate by `diffeqsolve` itself. The default
      is forward mode for a few inputs, and reverse mode for many.
    - `throw`: whether a failed solve raises. If not, read `.ok` and `.message`.
    """
    check_model(model)
    if (members := batch_size(model)) is not None:
        raise InputError(
            f"The model holds {members} sets of parameters, and simulate runs one. Use "
            "aquajax.ensemble, or jax.vmap."
        )
    model = with_chains(model)
    ts, y0 = _checks.times(ts), checked_start(model, y0)
    check_precision(ts, y0)
    covered = np.bool_(True) & check_coverage(model, ts)
    if ts.size * len(model.states) > MAX_VALUES:
        raise InputError(f"That would save more than {MAX_VALUES:,} values. Save fewer times.")
    if dt is not None:
        dt = _checked_step(dt, ts)
    if key is not None and not isinstance(model, Stochastic):
        raise InputError("A key is given, but the model has no noise. Wrap it in Stochastic.")
    ordinary = not isinstance(model, Stochastic | Fractional)
    table = event_table(model, events, triggers=not isinstance(model, Fractional))
    condition = stop_function(model, stop)
    request = _Request(model, y0, ts, table, condition, covered)
    if adjoint is not None:
        trajectory = _by_diffrax(request, solver, dt, rtol, max_steps, adjoint)
    elif ordinary:
        trajectory = _by_stepper(request, choose_method(solver, dt, rtol, max_steps))
    elif rtol is not None:
        raise InputError(f"A {type(model).__name__} model takes fixed steps. Give dt, not rtol.")
    else:
        trajectory = _by_fixed_steps(request, solver, dt, max_steps, key)
    return raise_on_failure(trajectory) if throw else trajectory


class _Request(NamedTuple):
    """A checked run. `covered` says whether its times lie within every forcing series."""

    model: Model
    y0: Values
    ts: Times
    events: EventTable | None
    stop: Condition | None
    covered: Flag

    def start(self) -> State:
        return full_start(self.model, self.y0, self.ts[0])

    def valid(self, start: State) -> Flag:
        """The checks that could not be made earlier on traced values."""
        sound = jnp.isfinite(start).all() & ~(nonnegative_mask(self.model) & (start < 0)).any()
        for lag in lags_of(self.model).values():
            sound &= jnp.all(lag.delay >= 0)
        return sound & jnp.isfinite(self.ts).all() & (jnp.diff(self.ts) >= 0).all() & self.covered

    def voided(self, trajectory: Trajectory, start: State) -> Trajectory:
        """The trajectory, failed if the run is not valid."""
        valid = self.valid(start)
        status = jnp.where(valid, trajectory.status, np.int32(Status.BAD_INPUT))
        ys = jnp.where(valid, trajectory.ys, jnp.nan)
        return eqx.tree_at(lambda t: (t.status, t.ys), trajectory, (status, ys))


def _by_stepper(request: _Request, method: Method) -> Trajectory:
    def solve(ts: Values, spare: np.int32) -> Trajectory:
        run = functools.partial(_run, request._replace(ts=ts), spare)  # type: ignore[arg-type]
        return escalated(run, method, lambda run: run.status)

    return with_spare_times(solve, request.ts, (request, method))


@eqx.filter_jit
def _run(request: _Request, spare: np.int32, method: Method, wanted: Flag) -> Trajectory:
    model, _, ts, events, stop, _ = request
    start = request.start()
    valid = request.valid(start) & wanted
    return solve_ode(
        model, start, ts, method, events=events, stop=stop, valid=valid, spare=spare, escalate=False
    )


def _by_fixed_steps(
    request: _Request,
    solver: SolverChoice,
    dt: Number | None,
    max_steps: int | None,
    key: PRNGKeyArray | None,
) -> Trajectory:
    model, start = minding_state_switches(request.model, (request.model, request.start()))
    options: dict[str, Any] = {
        "solver": solver,
        "dt": dt,
        "events": request.events,
        "stop": request.stop,
    }
    if isinstance(model, Stochastic):
        from aquajax.solvers.sde._solve import solve_sde

        trajectory = solve_sde(model, start, request.ts, key=key, max_steps=max_steps, **options)
    else:
        from aquajax.solvers.caputo._solve import solve_caputo

        assert isinstance(model, Fractional)
        if max_steps is not None:
            raise InputError("A Fractional model takes fixed steps. Give dt, not max_steps.")
        trajectory = solve_caputo(model, start, request.ts, **options)
    traced = is_traced((request.y0, request.ts, request.covered))
    return request.voided(trajectory, start) if traced else trajectory


def _by_diffrax(
    request: _Request,
    solver: SolverChoice,
    dt: Number | None,
    rtol: float | None,
    max_steps: int | None,
    adjoint: diffrax.AbstractAdjoint,
) -> Trajectory:
    if not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise InputError("adjoint must be one of Diffrax's, such as RecursiveCheckpointAdjoint().")
    if isinstance(request.model, Stochastic | Fractional) or request.stop is not None:
        raise InputError(
            "adjoint= is for ordinary equations run to their last time. Leave it out: noise, "
            "memory and stop= have gradients of their own. Or give aquajax.terms(model) to Diffrax."
        )
    method = choose_method(solver, dt, rtol, _DIFFRAX_STEPS if max_steps is None else max_steps)
    named = {None: diffrax.Tsit5(), "stiff": diffrax.Kvaerno5()}
    chosen = named.get(solver, method.solver) if isinstance(solver, str | None) else solver
    return _run_diffrax(request, method, chosen, adjoint, int(method.max_steps))


@eqx.filter_jit
def _run_diffrax(
    request: _Request,
    method: Method,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint,
    max_steps: int,
) -> Trajectory:
    model, _, ts, events, *_ = request
    start = request.start()
    solved = solve_by_diffrax(model, start, ts, method, solver, adjoint, max_steps, events)
    return request.voided(solved, start)


def _checked_step(dt: Number, ts: Values) -> Values:
    dt = _checks.positive(dt, "dt")
    if np.ndim(dt):
        raise InputError(f"dt has shape {np.shape(dt)}. Give one number.")
    if not is_traced((dt, ts)) and (ts[-1] - ts[0]) / dt > MAX_STEPS:
        raise InputError(f"dt = {dt:g} needs more than {MAX_STEPS:,} steps. Use a larger dt.")
    return dt
