"""From the inputs of a block to its finished paths, for each kind of model."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from aquajax.core._events import EventTable
from aquajax.core._fractional import Fractional
from aquajax.core._model import Model, nonnegative_mask
from aquajax.numerics._blocks import block_indices
from aquajax.numerics._trees import take
from aquajax.numerics._types import Condition, Count, LaneFlags, LaneStates, PyTree, State, Values
from aquajax.numerics._xla import as_one_kernel
from aquajax.solvers._start import full_start
from aquajax.solvers._trajectory import Status, Trajectory
from aquajax.solvers.caputo._solve import integrate_caputo
from aquajax.solvers.montecarlo._tally import Block
from aquajax.solvers.ode._methods import Method
from aquajax.solvers.ode._solve import solve_ode
from aquajax.solvers.sde._grid import Steps
from aquajax.solvers.sde._levels import Levels
from aquajax.solvers.sde._stepper import Course, walk
from aquajax.solvers.sde._switches import MOST_TRACED, Cuts, cuts_within, switch_values

T = TypeVar("T")


@final
class Solves(eqx.Module):
    """What the paths share when there is no noise, and each is solved as `simulate` would.

    With `lanes` they are solved side by side, which is faster but has no reverse mode. With
    `escalate`, paths that turn out stiff are solved again by the stiff method. The last `spare` of
    the times only pad.
    """

    method: Method
    ts: Values
    events: EventTable | None
    watch: Levels | None
    cuts: Cuts | None = None
    spare: Values | None = None
    lanes: bool = eqx.field(static=True, default=False)
    escalate: bool = eqx.field(static=True, default=False)


class Inputs(NamedTuple):
    """A model and a start. They are split in two of these: what varies by path, and the rest."""

    model: Model
    y0: PyTree


def block_runner(
    course: Course | Solves, shared: Inputs, varying: Inputs
) -> Callable[[Inputs, Array, LaneFlags], Block]:
    """From a block's own inputs, its path numbers and which are wanted, to its finished paths.

    A path that still needs the stiff method, or a longer memory, is both failed and coarse.
    """

    def each(function: Callable[[Inputs, Count], T], own: Inputs, numbers: Array) -> T:
        def one(own: Inputs, number: Count) -> T:
            return function(eqx.combine(own, shared), number)

        return jax.vmap(one, out_axes=-1)(own, numbers)

    ts = course.ts if isinstance(course, Solves) else course.grid.ts
    member = eqx.combine(take(varying, (0, 0)), shared).model
    own_cuts = course.cuts is not None and _varies(switch_values, shared, varying)

    def start(inputs: Inputs, _: Count) -> State:
        return full_start(inputs.model, inputs.y0, ts[0])

    def alone(inputs: Inputs, number: Count) -> Block:
        model, y0, own = inputs.model, start(inputs, number), course
        if own_cuts and course.cuts is not None:
            dt = course.method.dt if isinstance(course, Solves) else course.grid.longest_step
            room = min(2 * len(course.cuts.times), MOST_TRACED)
            own = dataclasses.replace(course, cuts=cuts_within(model, y0, ts, dt, room))
        if isinstance(own, Solves):
            return _solved(own, model, None, y0)
        return _walked(own, own.steps(model), model, None, y0, number)

    if isinstance(course, Solves):
        apart = not course.lanes
    else:
        apart = own_cuts or _varies(course.timing, shared, varying)
    if apart:
        return as_one_kernel(lambda own, numbers, _: each(alone, own, numbers))
    steps = None if isinstance(course, Solves) else course.steps(member)

    def side_by_side(own: Inputs, numbers: Array, wanted: LaneFlags) -> Block:
        model, axes = eqx.combine(own.model, shared.model), jax.tree.map(lambda _: 0, own.model)
        if isinstance(course, Solves):
            return _solved(course, model, axes, each(start, own, numbers), wanted)
        assert steps is not None
        return _walked(course, steps, model, axes, each(start, own, numbers), numbers)

    return side_by_side


def as_one_block(course: Course | Solves, shared: Inputs, varying: Inputs, paths: int) -> Block:
    """Every path at once, for a caller who needs them all within a computation of its own."""
    # Neighbours share a draw of random bits, so a block has an even width.
    rows = block_indices(paths, paths + paths % 2)
    dealt, numbers = take(varying, rows), jnp.arange(rows.size, dtype=jnp.uint32)
    block = block_runner(course, shared, dealt)(take(dealt, 0), numbers, numbers < paths)
    return take(block, (..., slice(paths)))


def _varies(function: Callable[[Model], PyTree], shared: Inputs, varying: Inputs) -> bool:
    """Whether a function of the model depends on what differs from path to path."""
    if not jax.tree.leaves(varying.model):
        return False
    mapped = jax.vmap(lambda own: function(eqx.combine(own, shared.model)), out_axes=None)
    try:
        jax.eval_shape(mapped, take(varying.model, 0))
    except ValueError:
        return True
    return False


def _walked(
    course: Course, steps: Steps, model: Model, axes: PyTree, y0: LaneStates, numbers: Array
) -> Block:
    walked = walk(course, steps, model, axes, y0, numbers)
    waits = jnp.zeros((0, *numbers.shape))
    if walked.watched is not None:
        waits = walked.watched.time - course.grid.ts[0]
    ok = jnp.isfinite(walked.rows).all(axis=(0, 1)) & course.fits & _allowed(model, y0)
    ok &= ~(walked.unstable | walked.endless)
    return Block(walked.rows, waits, ok, walked.negative, walked.coarse)


def _solved(
    course: Solves, model: Model, axes: PyTree, y0: LaneStates, wanted: ArrayLike = True
) -> Block:
    ts, levels, valid = jnp.asarray(course.ts), course.watch, _allowed(model, y0) & wanted

    def solve(stop: Condition | None) -> Trajectory:
        method, events = course.method, course.events
        spare = 0 if course.spare is None else course.spare
        if isinstance(model, Fractional):
            return integrate_caputo(ts, spare, model, y0, method.dt, course.cuts, events, stop)
        return solve_ode(
            model, y0, ts, method, events=events, stop=stop, valid=valid, spare=spare, axes=axes,
            moving_times=stop is None, escalate=course.escalate,
        )  # fmt: skip

    run = solve(None)
    rows, waits, status = run.ys, y0[:0], run.status
    if levels is not None:
        crossed = (jax.vmap(levels.gap, -1, -1) if y0.ndim > 1 else levels.gap)(y0) <= 0
        runs = jax.lax.map(lambda i: solve(lambda t, y: levels.gap(y)[i]), jnp.arange(len(crossed)))
        assert runs.stop_time is not None
        times = jnp.where(crossed, ts[0], jnp.where(runs.stopped, runs.stop_time, jnp.inf))
        rows = jnp.concatenate([rows, jax.vmap(lambda t: t >= times)(ts)], axis=1)
        waits = times - ts[0]
        status = jnp.where(run.ok, jnp.where(crossed, 0, runs.status).max(axis=0), status)
    again = (status == Status.STIFF.value) | (status == Status.SHORT_MEMORY.value)
    return Block(rows, waits, valid & (status == 0), jnp.zeros_like(again), again)


def _allowed(model: Model, y0: LaneStates) -> LaneFlags:
    """Whether no density starts below zero, which could not be checked on a traced start."""
    return ~((y0.T < 0) & nonnegative_mask(model)).any(axis=-1)
