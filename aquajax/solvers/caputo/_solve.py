"""Caputo systems, by the implicit product trapezoidal rule on a graded mesh. It has order 2.

After the start, and after each jump of the rates, the solution behaves like t^α, and equal steps
would only give order 1 + α. So over the first tenth of each smooth stretch the steps grow as
t^(2/3). A step is retried shorter when Newton's method fails or a density would go negative.

An event shifts the state for good, and the memory of earlier rates goes on acting: y(t) is the
start, plus the changes so far, plus the fractional integral of the rates from the start.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike

from aquajax._errors import InputError
from aquajax.core._events import EventTable, pure_stop
from aquajax.core._fractional import Fractional, state_orders
from aquajax.core._lags import refuse_lags
from aquajax.core._model import jump_array, nonnegative_mask, vector_field
from aquajax.numerics._closures import pure
from aquajax.numerics._derivatives import by_forward_jacobian
from aquajax.numerics._trees import is_traced, select
from aquajax.numerics._types import Condition, Count, Flag, Path, Scalar, State, Values
from aquajax.solvers._legs import Leg, needed_legs, plan_legs
from aquajax.solvers._spare_times import with_spare_times
from aquajax.solvers._trajectory import Status, Trajectory
from aquajax.solvers.caputo._corrector import correct
from aquajax.solvers.caputo._crossing import locate_crossing
from aquajax.solvers.caputo._memory import Kernel, Memory, Step
from aquajax.solvers.ode._methods import SolverChoice
from aquajax.solvers.sde._grid import check_resolution, is_resolved
from aquajax.solvers.sde._switches import Cuts, blur, find_cuts, kept_clear

MAX_STATES = 200
MAX_FLOAT32_STEPS = 100_000
_SHORTEST = 1e-15  # as a share of the planned step


@final
class _Problem(eqx.Module):
    rates: Callable[[Array, Array], Array]
    happen: Callable[[Count, State], State] | None
    stop: Callable[[Array, Array], Array] | None
    orders: Array
    y0: Array
    ts: Array
    spare: Count
    jumps: Array
    event_times: Array
    cuts: Cuts | None
    dt: Array
    densities: tuple[bool, ...] = eqx.field(static=True)


class _Reached(NamedTuple):
    ys: Path
    stop_time: Scalar | None
    stop_state: State | None


class _Crossing(NamedTuple):
    """The step in which the stop condition was met."""

    met: Array
    t: Array
    length: Array
    change: Array


class _Progress(NamedTuple):
    memory: Memory
    done: Array  # the share of the present leg that is behind; -1 before a jump is taken in
    shrink: Array  # the share of the planned step to try next
    trouble: Array  # why a step last failed
    status: Array
    steps: Array
    crossing: _Crossing | None

    @property
    def running(self) -> Array:
        sound = self.status == Status.OK.value
        return sound if self.crossing is None else sound & ~self.crossing.met


def solve_caputo(
    model: Fractional,
    y0: State,
    ts: Values,
    *,
    solver: SolverChoice,
    dt: Values | None,
    events: EventTable | None,
    stop: Condition | None,
) -> Trajectory:
    """Solve from the full start `y0`, which is also where the memory begins. It does not raise
    for a failed solve."""
    dt = checked_step(model, ts, solver, dt)
    inputs = model, y0, dt, find_cuts(model, y0, ts, dt), events, stop
    return with_spare_times(lambda ts, spare: integrate_caputo(ts, spare, *inputs), ts, inputs)


def checked_step(model: Fractional, ts: Values, solver: SolverChoice, dt: Values | None) -> Values:
    """`dt`, if the solver can run this model with it."""
    refuse_lags(model, "A Fractional model")
    if dt is None:
        raise InputError(
            "A Fractional model takes fixed steps. Give their length, such as dt=0.01."
        )
    if not (solver is None or solver == "stiff"):
        raise InputError(
            "A Fractional model has its own solver, which also suits stiff rates. Leave out solver."
        )
    if len(model.states) > MAX_STATES:
        raise InputError(
            f"A Fractional model can have {MAX_STATES} states, and this has {len(model.states)}. "
            "Use fewer states, or fewer stages of delay."
        )
    single = jnp.result_type(float) == jnp.float32
    if single and not is_traced((ts, dt)) and ts[-1] - ts[0] > MAX_FLOAT32_STEPS * dt:
        raise InputError(
            f"In float32, rounding spoils a Fractional run of over {MAX_FLOAT32_STEPS:,} steps. "
            "Call aquajax.setup() first to get float64, or use a larger dt."
        )
    if not is_traced((ts, dt)):
        check_resolution(ts, dt)
    return dt


@eqx.filter_jit
def integrate_caputo(
    ts: Values,
    spare: ArrayLike,
    model: Fractional,
    y0: State,
    dt: Values,
    cuts: Cuts | None,
    events: EventTable | None,
    stop: Condition | None,
) -> Trajectory:
    """The solve itself, with no checks of its input. The last `spare` times only pad."""
    ts = jnp.asarray(ts)
    problem = _Problem(
        rates=pure(lambda t, y: vector_field(model, t, y), ts[0], y0),
        happen=None if events is None else pure(events.apply, jnp.int32(0), y0),
        stop=pure_stop(stop, ts[0], y0),
        orders=state_orders(model).astype(y0.dtype),
        y0=y0,
        ts=ts,
        spare=jnp.asarray(spare, np.int32),
        jumps=jump_array(model).astype(ts.dtype),
        event_times=ts[:0] if events is None else events.times.astype(ts.dtype),
        cuts=cuts,
        dt=stop_gradient(jnp.asarray(dt)),
        densities=tuple(nonnegative_mask(model).tolist()),
    )
    reached, (status, steps) = by_forward_jacobian(_integrate)(problem)
    return Trajectory._of(
        model, ts, reached.ys, status, steps, reached.stop_time, reached.stop_state
    )


def _integrate(problem: _Problem, _: _Problem | None) -> tuple[_Reached, tuple[Count, Count]]:
    ts, y0 = problem.ts, problem.y0
    # The rates jump at an event too, so the steps are graded afresh after it.
    found = ts[:0] if problem.cuts is None else problem.cuts.times
    jumps = jnp.concatenate([problem.jumps, found, problem.event_times])
    legs, saved = plan_legs(ts[0], ts[1:] if ts.size > 1 else ts, jumps, problem.event_times)
    if problem.cuts is not None:
        legs = kept_clear(legs, jnp.minimum(blur(ts), 1e-3 * problem.dt))
    # What happens at the start moves with it, or the derivative in ts[0] would meet t^α head on.
    legs = eqx.tree_at(
        lambda leg: (leg.start, leg.end), legs, replace_fn=lambda t: jnp.where(t <= ts[0], ts[0], t)
    )
    span = stop_gradient(ts[-1] - ts[0])
    kernel = Kernel.of(problem.orders, jnp.where(span > 0, span, 1))
    needed = needed_legs(legs, saved, problem.spare)
    budget = jnp.minimum(20 * (span / problem.dt + needed.sum()) + 1e5, 2e9)

    def run(now: _Progress, planned: tuple[Leg, Flag]) -> tuple[_Progress, Array]:
        leg, needed = planned
        origin, until = _stretch(problem, leg)
        now = jax.lax.while_loop(
            lambda now: needed & now.running & (now.done < 1),
            lambda now: _attempt(problem, kernel, leg, origin, until, budget, now),
            now._replace(done=-(leg.start <= origin).astype(ts.dtype)),
        )
        reached = jnp.where(now.running, now.memory.y, jnp.nan)
        if problem.happen is not None:
            after = problem.happen(jnp.maximum(leg.event, 0).astype(np.int32), now.memory.y)
            now = select(
                now.running & (leg.event >= 0), _shifted(problem, now, leg.end, after), now
            )
        return now, reached

    end, ys = jax.lax.scan(run, _begin(problem, kernel), (legs, needed))
    ys = jnp.concatenate([y0[None], ys[saved]])[: ts.size]
    if end.crossing is None:
        return _Reached(ys, None, None), (end.status, end.steps)
    t, y = _locate_stop(problem, kernel, end.memory, end.crossing)
    negative = end.crossing.met & (np.array(problem.densities) & (y < 0)).any()
    t, y = (jnp.where(end.crossing.met & ~negative, part, jnp.nan) for part in (t, y))
    return _Reached(ys, t, y), (jnp.where(negative, Status.NEGATIVE.value, end.status), end.steps)


def _begin(problem: _Problem, kernel: Kernel) -> _Progress:
    zero, orders = jnp.zeros((), problem.ts.dtype), problem.orders
    valid = (
        ((orders > 0) & (orders <= 1)).all()
        & (problem.dt > 0)
        & is_resolved(problem.ts, problem.dt)
    )
    crossing = _Crossing(jnp.array(False), problem.ts[0], zero, jnp.zeros_like(problem.y0))
    fits = True if problem.cuts is None else problem.cuts.complete
    status = jnp.where(fits, Status.OK.value, Status.MAX_STEPS.value)
    return _Progress(
        memory=Memory.empty(kernel, problem.y0),
        done=zero,
        shrink=zero + 1,
        trouble=jnp.int32(Status.STALLED.value),
        status=jnp.where(valid, status, Status.BAD_INPUT.value).astype(jnp.int32),
        steps=jnp.int32(0),
        crossing=None if problem.stop is None else crossing,
    )


def _shifted(problem: _Problem, now: _Progress, t: Scalar, y: State) -> _Progress:
    """The progress after an event. The state keeps the change, and the memory of past rates."""
    crossing = now.crossing
    if crossing is not None:
        crossing = _Crossing(_remaining(problem, t, y) <= 0, t, 0 * t, 0 * y)
    return now._replace(
        memory=dataclasses.replace(now.memory, y=y),
        status=_trouble(y, now.memory.f, jnp.array(True), np.array(problem.densities)),
        crossing=crossing,
    )


def _stretch(problem: _Problem, leg: Leg) -> tuple[Array, Array]:
    """The ends of the smooth stretch that holds the leg."""
    first, last = stop_gradient((problem.ts[0], problem.ts[-1]))
    if leg.earliest is None or leg.latest is None:
        return first, last
    return jnp.maximum(leg.earliest, first), jnp.minimum(leg.latest, last)


def _planned_step(age: Array, stretch: Array, dt: Array) -> Array:
    """The step at an `age` into a smooth stretch."""
    graded = jnp.maximum(stretch / 10, 4 * dt)
    return dt * jnp.minimum(jnp.cbrt(jnp.maximum(age, 0) / graded + (dt / graded) ** 3) ** 2, 1)


def _attempt(
    problem: _Problem,
    kernel: Kernel,
    leg: Leg,
    origin: Array,
    until: Array,
    budget: Array,
    now: _Progress,
) -> _Progress:
    """Try one step. Steps are shares of the leg, so that they stretch with it in a derivative."""
    past, width, done = now.memory, leg.end - leg.start, jnp.maximum(now.done, 0)
    planned = _planned_step(leg.start - origin + done * width, until - origin, problem.dt)
    left = jnp.maximum(jnp.ceil((1 - done) * width / (planned * now.shrink) - 1e-2), 1)
    reach = jnp.where(left > 1, done + (1 - done) / left, 1)
    reach = stop_gradient(jnp.where(now.done < 0, 0, reach))
    length, t = (reach - done) * width, leg.inside(leg.start + reach * width)

    step = Step.of(kernel, past, length)
    densities = np.array(problem.densities)
    guess = jnp.where(densities & (step.coast < 0), past.y, step.coast)
    new = correct(lambda y: problem.rates(t, y), step.coast - step.gain * past.f, step.gain, guess)
    trouble = _trouble(new.y, new.f, new.converged, densities)

    crossing, moved = now.crossing, trouble == Status.OK.value
    if problem.stop is not None:
        usable = moved | (trouble == Status.NEGATIVE.value)
        met = usable & (_remaining(problem, t, new.y) <= 0)
        crossing = _Crossing(met, leg.start + done * width, length, new.f - past.f)
        moved, trouble = moved & ~met, jnp.where(met, Status.OK.value, trouble)
    failed = trouble != Status.OK.value
    trouble = jnp.where(failed, trouble, now.trouble)
    stuck = (now.shrink < _SHORTEST) | (reach == now.done) | (now.steps > budget)
    return _Progress(
        memory=select(moved, step.finish(past, new.y, new.f), past),
        done=jnp.where(moved, reach, now.done),
        shrink=jnp.where(failed, now.shrink / 4, jnp.minimum(1.25 * now.shrink, 1)),
        trouble=trouble,
        status=jnp.where(stuck, trouble, now.status),
        steps=now.steps + 1,
        crossing=crossing,
    )


def _trouble(y: Array, f: Array, converged: Array, densities: np.ndarray) -> Array:
    status = jnp.where((densities & (y < 0)).any(), Status.NEGATIVE.value, Status.OK.value)
    status = jnp.where(converged, status, Status.STALLED.value)
    return jnp.where(jnp.isfinite(y + f).all(), status, Status.NOT_FINITE.value).astype(jnp.int32)


def _remaining(problem: _Problem, t: Array, y: Array) -> Array:
    """The stop function, turned so as to be positive until the condition is met."""
    assert problem.stop is not None
    return jnp.sign(stop_gradient(problem.stop(problem.ts[0], problem.y0))) * problem.stop(t, y)


def _locate_stop(
    problem: _Problem, kernel: Kernel, past: Memory, crossing: _Crossing
) -> tuple[Array, Array]:
    """The time and state at which the stop condition is met, within the step that crossed it."""
    slope = crossing.change / jnp.where(crossing.length > 0, crossing.length, 1)

    def gap(length: Array) -> tuple[Array, Array]:
        step = Step.of(kernel, past, length)
        y = step.coast + step.gain * slope * length
        return _remaining(problem, crossing.t + length, y), y

    length, y = locate_crossing(gap, stop_gradient(crossing.length))
    return crossing.t + length, y
