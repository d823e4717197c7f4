"""A whole solve of a model's ordinary or delay equations, by the stepper, from stop to stop.

Stepping exactly to every saved time, jump and event needs no interpolation, so a saved density is
as accurate and as positive as any step, and the derivative in the time of a jump is that of the
lengths of the two legs beside it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from aquajax.core._events import EventTable
from aquajax.core._lags import lag_sources
from aquajax.core._model import Model, nonnegative_mask
from aquajax.numerics._derivatives import by_forward_jacobian
from aquajax.numerics._trees import frozen, is_traced, select, take
from aquajax.numerics._types import (
    Condition,
    Count,
    Flag,
    LaneCounts,
    LaneFlags,
    Lanes,
    LaneStates,
    PyTree,
    Scalar,
    State,
    Times,
)
from aquajax.numerics._xla import as_one_kernel
from aquajax.solvers._legs import Leg, needed_legs, plan_legs
from aquajax.solvers._trajectory import Status, Trajectory
from aquajax.solvers.delay._history import History
from aquajax.solvers.ode._equations import Equations, Functions
from aquajax.solvers.ode._methods import Method
from aquajax.solvers.ode._position import Position
from aquajax.solvers.ode._queue import LANES, solve_in_turn
from aquajax.solvers.ode._stepper import Stepper
from aquajax.solvers.ode._triggers import Triggers

T = TypeVar("T")

# Beyond this many inputs, a gradient is cheaper backwards than as the whole Jacobian.
MOST_FORWARD = 48
_LONGEST_MEMORY = 2**20


@final
class _Problem(eqx.Module):
    """A solve's inputs. `axes` gives the lane axis of each leaf of the equations."""

    equations: Equations | Functions
    y0: LaneStates
    t0: Scalar
    saves: Times
    spare: Count
    event_times: Times
    method: Method
    valid: LaneFlags
    axes: PyTree
    densities: tuple[bool, ...] = eqx.field(static=True)
    sources: tuple[int, ...] = eqx.field(static=True)
    triggers: bool = eqx.field(static=True)
    stops: bool = eqx.field(static=True)

    def each(self, function: Callable[..., T], *arrays: Array) -> T:
        """`function(equations, *arrays)` in every lane."""
        if self.y0.ndim == 1:
            return function(self.equations, *arrays)
        axes = (self.axes, *[-1] * len(arrays))
        return eqx.filter_vmap(function, in_axes=axes, out_axes=-1)(self.equations, *arrays)

    def of_lanes(self, numbers: LaneCounts) -> "_Problem":
        """The problem of just those lanes."""

        def picked(axis: int | None, tree: PyTree) -> PyTree:
            if axis is None:
                return tree
            return jax.tree.map(lambda x: jnp.take(x, numbers, axis, mode="clip"), tree)

        equations = jax.tree.map(picked, self.axes, self.equations, is_leaf=lambda x: x is None)
        y0, valid = picked(-1, (self.y0, jnp.broadcast_to(self.valid, self.y0.shape[1:])))
        return dataclasses.replace(self, equations=equations, y0=y0, valid=valid)


class _Reached(NamedTuple):
    ys: Array
    stop_time: Lanes | None
    stop_state: LaneStates | None


class _Ending(NamedTuple):
    status: LaneCounts
    steps: LaneCounts


def escalated(
    solve: Callable[[Method, ArrayLike], T], method: Method, status: Callable[[T], Array]
) -> T:
    """`solve(method, True)`, and again, as `solve(other, where)`, wherever that turns out to need
    the stiff scheme or a longer memory.

    Unless the status is being traced, the other solve is compiled only when it is needed.
    """
    result = solve(method, np.True_)
    while True:
        found = status(result) if is_traced(status(result)) else np.asarray(status(result))
        stiff, short = found == Status.STIFF.value, found == Status.SHORT_MEMORY.value
        if not is_traced(found) and not (stiff | short).any():
            return result
        longer = dataclasses.replace(method, memory=32 * method.memory)
        if is_traced(found):
            again = stiff | short
            return (
                select(again, solve(longer.stiffened(), again), result)
                if method.watchful
                else result
            )
        if stiff.any():
            method, again = method.stiffened(), stiff
        elif longer.memory <= _LONGEST_MEMORY:
            method, again = longer, short
        else:
            return result
        second = solve(method, again)
        result = second if again.all() else select(again, second, result)


def solve_ode(
    model: Model,
    y0: LaneStates,
    ts: Times,
    method: Method,
    *,
    events: EventTable | None = None,
    stop: Condition | None = None,
    valid: ArrayLike = True,
    spare: ArrayLike = 0,
    moving_times: bool = True,
    escalate: bool = True,
    axes: PyTree = None,
) -> Trajectory:
    """Solve from the full start `y0`, with no checks of the input and no raising.

    A solve that is not `valid` ends at once. The last `spare` times only pad, and take no steps.
    Without `moving_times`, derivatives with respect to `ts[1:]` are left out. Without `escalate`, a
    stiff solve is left with the status `STIFF`, for a caller who uses `escalated` outside `jit`.

    A start `(state, lane)` runs many solves side by side, with `axes` as `in_axes` for the model.
    The results then have the lanes last, and derivatives in forward mode only, and unguarded. A
    fixed delay takes no lanes.
    """
    ts, saves = jnp.asarray(ts), jnp.asarray(ts[1:] if ts.size > 1 else ts)
    equations, lanes = Equations(model, y0, ts[0], events, stop), y0.ndim > 1
    problem = _Problem(
        equations=equations if lanes else equations.traced(),
        y0=y0,
        t0=ts[0],
        saves=saves if moving_times else frozen(saves),
        spare=jnp.asarray(spare, np.int32),
        event_times=equations.event_times.astype(ts.dtype),
        method=method,
        valid=jnp.asarray(valid),
        axes=Equations(axes, -1, None, None, None) if lanes else None,  # type: ignore[arg-type]
        densities=tuple(nonnegative_mask(model).tolist()),
        sources=tuple(lag_sources(model).tolist()),
        triggers=equations.triggers > 0,
        stops=stop is not None,
    )

    def solve(method: Method, wanted: ArrayLike) -> tuple[_Reached, _Ending]:
        changed = dataclasses.replace(problem, method=method, valid=problem.valid & wanted)
        if lanes:
            queued = y0.shape[-1] > LANES and can_queue(events, stop)
            return (_queued if queued else _integrate)(changed)
        in_turn = bool(problem.sources) and jax.default_backend() == "cpu"
        return by_forward_jacobian(_integrate, _backwards, in_turn=in_turn)(changed)

    reached, ending = (
        escalated(solve, method, lambda r: r[1].status) if escalate else solve(method, True)
    )
    ys = jnp.concatenate([y0[None], reached.ys])[: ts.size]
    return Trajectory._of(model, ts, ys, *ending, reached.stop_time, reached.stop_state)


def can_queue(events: EventTable | None, stop: object) -> bool:
    """Whether solves side by side can take turns in a few lanes, as suits a CPU."""
    untimed = events is None or not events.times.size
    return untimed and stop is None and jax.default_backend() == "cpu"


def _backwards(problem: _Problem, moving: _Problem) -> Callable[..., PyTree] | None:
    """The solve with a reverse mode of its own, if that is the cheaper way to its derivative."""
    inputs = sum(math.prod(x.shape) for x in jax.tree.leaves(eqx.filter(problem, moving)))
    return (lambda problem: _integrate(problem, moving, True)) if inputs > MOST_FORWARD else None


def _integrate(
    problem: _Problem, moving: _Problem | None = None, reverse: bool = False
) -> tuple[_Reached, _Ending]:
    legs, saved = plan_legs(problem.t0, problem.saves, problem.saves[:0], problem.event_times)
    stepper, start = _begin(problem, moving, reverse, len(legs.end))

    def walk(
        problem: _Problem, stepper: Stepper, start: Position, legs: tuple[Leg, Array]
    ) -> PyTree:
        def run(now: Position, planned: tuple[Leg, Flag]) -> tuple[Position, LaneStates]:
            leg, needed = planned
            now = stepper.advance(now, leg.end, always=needed)
            reached = now.state
            if problem.event_times.size:
                row = jnp.maximum(leg.event, 0).astype(np.int32)
                after = problem.each(lambda e, y: e.happen(row, y), now.values)
                now = select(leg.event >= 0, stepper.moved(now, after), now)
            return now, reached

        end, ys = jax.lax.scan(run, start, legs)
        return end._replace(memory=None, past=None), ys

    start = start.failing(~problem.valid, Status.BAD_INPUT)
    needed = needed_legs(legs, saved, problem.spare)
    end, ys = (walk if reverse else as_one_kernel(walk))(problem, stepper, start, (legs, needed))
    stop_time = stop_state = None
    if problem.stops:
        met = end.stopped & end.ok
        stop_time, stop_state = jnp.where(met, end.t, jnp.nan), jnp.where(met, end.values, jnp.nan)
    ys = take(ys, saved) if problem.event_times.size else ys
    return _Reached(ys, stop_time, stop_state), _Ending(end.status, end.steps)


@as_one_kernel
def _queued(problem: _Problem) -> tuple[_Reached, _Ending]:
    def begin(numbers: LaneCounts) -> tuple[Stepper, Position]:
        own = problem.of_lanes(numbers)
        stepper, start = _begin(own, None, False, len(problem.saves))
        return stepper, start.failing(~own.valid, Status.BAD_INPUT)

    used = len(problem.saves) - problem.spare
    ys, *ending = solve_in_turn(begin, problem.y0.shape[-1], problem.saves, used)
    return _Reached(ys, None, None), _Ending(*ending)


def _begin(
    problem: _Problem, moving: _Problem | None, reverse: bool, legs: int
) -> tuple[Stepper, Position]:
    # Stages that are written out would take long to compile with their derivatives.
    unroll, most = problem.method.unroll and moving is None, problem.method.max_steps + legs
    method = dataclasses.replace(problem.method, max_steps=most - problem.spare, unroll=unroll)
    (jumps, delays), past = problem.each(lambda equations: equations.timing()), None
    if problem.sources:
        varied = moving is not None
        past = History.empty(
            problem.sources, delays, method, triggers=problem.triggers, varied=varied
        )

    def own(args: PyTree) -> Functions:
        return args if past is None else args[0]

    def rates(args: PyTree, t: Scalar, y: State) -> State:
        return own(args).rates(t, y, y[:0] if past is None else args[1].read(t))

    triggers = Triggers(
        met=lambda args, t, y: own(args).met(t, y),
        act=(lambda args, t, y: own(args).triggered(t, y)) if problem.triggers else None,  # type: ignore[misc]
    )
    return Stepper.begin(
        rates,
        problem.equations,
        problem.t0,
        problem.saves[-1],
        problem.y0,
        method,
        axes=problem.axes,
        densities=np.array(problem.densities),
        jumps=jumps,
        varied=False if moving is None else moving.equations,
        triggers=triggers if problem.triggers or problem.stops else None,
        past=past,
        reversed_legs=legs * reverse,
    )
