"""Saved times padded with repeats of the last, so that other times need no new compiling."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from aquajax.numerics._blocks import lengthened, room_for
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import PyTree, Values
from aquajax.solvers._trajectory import Trajectory


def with_spare_times(
    solve: Callable[[Values, np.int32], Trajectory], ts: Values, inputs: PyTree
) -> Trajectory:
    """`solve(times, spare)` for the times `ts`. They are padded unless the solve's `inputs` are
    being traced, and the `spare` ones are to take no steps."""
    if is_traced((ts, inputs, jnp.negative(1.0))):
        return solve(ts, np.int32(0))
    room = room_for(len(ts))
    run = solve(lengthened(ts, room), spare_times(len(ts), room))
    return until(run, ts)


def spare_times(size: int, room: int) -> np.int32:
    """How many of `room` times only pad. A run to a single time still has one leg."""
    return np.int32(max(room - max(size, 2), 0))


def until(trajectory: Trajectory, ts: Values) -> Trajectory:
    """The trajectory at its first times, `ts`."""
    if len(ts) == len(trajectory.ts):
        return trajectory
    # NumPy cuts without compiling.
    ys = trajectory.ys if is_traced(trajectory.ys) else np.asarray(trajectory.ys)
    cut = jax.device_put({"ts": ts, "ys": ys[: len(ts)]})
    return dataclasses.replace(trajectory, **cut)
