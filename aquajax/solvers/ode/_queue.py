"""Many solves through a few lanes. A lane that has finished takes the next solve that is waiting.

Each lane goes from one saved time to the next at its own pace, so none waits for the slowest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aquajax.numerics._trees import row, select
from aquajax.numerics._types import Count, LaneCounts, LaneFlags, Times
from aquajax.numerics._xla import stored
from aquajax.solvers.ode._position import Position
from aquajax.solvers.ode._stepper import Stepper

# So few lanes keep all the stages of a step in the processor's nearest cache.
LANES = 64
# Refilling costs about this many steps of one lane, so it waits until as many have gone unused.
_REFILL_COST = 48


class _Lanes(NamedTuple):
    """The solve that is in each lane, and how many of its times it has saved in `ys`."""

    solve: LaneCounts
    saved: LaneCounts
    now: Position
    ys: Float[Array, "place state"]
    unused: Count


class _Queue(NamedTuple):
    """`new` marks the lanes that have just taken a solve. `ends` has each status and step count."""

    lanes: _Lanes
    new: LaneFlags
    taken: Count
    ends: Array


def solve_in_turn(
    begin: Callable[[LaneCounts], tuple[Stepper, Position]], solves: int, saves: Times, used: Count
) -> tuple[Float[Array, "time state solve"], LaneCounts, LaneCounts]:
    """The states at the first `used` of the times `saves`, and each solve's status and steps.

    `begin(numbers)` starts the solves with those numbers.
    """
    # What a lane writes when it has nothing to save goes to a spare time, or to a spare solve.
    times, first = len(saves) + 1, jnp.arange(LANES, dtype=np.int32)

    def busy(lanes: _Lanes) -> LaneFlags:
        return lanes.now.running & (lanes.saved < used) & (lanes.solve < solves)

    def refill(queue: _Queue) -> _Queue:
        lanes = queue.lanes
        stepper, start = begin(jnp.minimum(lanes.solve, solves - 1))

        def step(lanes: _Lanes) -> _Lanes:
            going, end = stored((busy(lanes), saves.at[lanes.saved].get(mode="clip")))
            now = stepper.attempt(lanes.now._replace(arrived=~going), end)
            ys = _written(lanes.ys, lanes.solve * times + lanes.saved, now.state)
            unused = lanes.unused + (~going & (queue.taken < solves)).sum(dtype=np.int32)
            return _Lanes(lanes.solve, lanes.saved + (going & now.arrived), now, ys, unused)

        lanes = jax.lax.while_loop(
            lambda lanes: busy(lanes).any() & (lanes.unused < _REFILL_COST),
            step,
            lanes._replace(now=select(queue.new, start, lanes.now), unused=jnp.int32(0)),
        )
        ends = _written(queue.ends, lanes.solve, jnp.stack([lanes.now.status, lanes.now.steps]))
        free = stored(~busy(lanes))
        before = (np.tri(LANES, k=-1, dtype=np.int32).T * free[:, None]).sum(0, dtype=np.int32)
        solve = jnp.where(free, jnp.minimum(queue.taken + before, solves), lanes.solve)
        lanes = lanes._replace(solve=solve, saved=jnp.where(free, 0, lanes.saved))
        return _Queue(lanes, free, queue.taken + free.sum(dtype=np.int32), ends)

    shapes = jax.eval_shape(lambda: begin(first)[1])
    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    ys = jnp.full(((solves + 1) * times, len(empty.y)), jnp.nan, empty.y.dtype)
    lanes = _Lanes(first, 0 * first, empty, ys, jnp.int32(0))
    queue = _Queue(lanes, first >= 0, jnp.int32(LANES), jnp.zeros((solves + 1, 2), np.int32))
    queue = jax.lax.while_loop(lambda queue: (queue.lanes.solve < solves).any(), refill, queue)
    ys = queue.lanes.ys.reshape(solves + 1, times, -1)[:-1, :-1]
    return jnp.moveaxis(ys, 0, -1), queue.ends[:-1, 0], queue.ends[:-1, 1]


def _written(rows: Array, places: LaneCounts, values: Array) -> Array:
    """`rows` with each lane's `values` at its place. A scatter could not be part of a kernel."""
    places, values = stored((places, values.T))
    options = {"axis": 0, "allow_negative_indices": False}

    def write(lane: Count, rows: Array) -> Array:
        place, value = row((places, values), lane)
        return jax.lax.dynamic_update_index_in_dim(rows, value, place, **options)

    return jax.lax.fori_loop(np.int32(0), np.int32(len(places)), write, rows)
