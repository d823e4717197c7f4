"""One path of a model with noise. It is path 0 of the ensemble with the same key and options."""

import dataclasses
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from aquajax.core._events import EventTable, pure_stop
from aquajax.core._stochastic import Stochastic
from aquajax.numerics._blocks import room_for
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Condition, Flag, State, Values
from aquajax.solvers._eager import is_eager
from aquajax.solvers._spare_times import until
from aquajax.solvers._trajectory import Status, Trajectory
from aquajax.solvers.ode._methods import SolverChoice
from aquajax.solvers.sde._cautions import COARSE, NEGATIVE
from aquajax.solvers.sde._grid import make_grid
from aquajax.solvers.sde._levels import Stop
from aquajax.solvers.sde._normals import key_words
from aquajax.solvers.sde._past import reach
from aquajax.solvers.sde._schemes import choose_scheme
from aquajax.solvers.sde._splitting import Splitting
from aquajax.solvers.sde._stepper import Course, walk
from aquajax.solvers.sde._switches import find_cuts


def solve_sde(
    model: Stochastic,
    y0: State,
    ts: Values,
    *,
    key: PRNGKeyArray | None,
    solver: SolverChoice,
    dt: Values | None,
    events: EventTable | None,
    stop: Condition | None,
    max_steps: int | None = None,
) -> Trajectory:
    """Solve from the full start `y0`. A failure is left in the status, and not raised."""
    scheme, dt = choose_scheme(model, solver, dt)
    grid, words = make_grid(ts, dt, max_steps), key_words(key)
    cuts, back = find_cuts(model, y0, ts, dt), reach(model, grid.ends)
    if not is_traced((model, y0, grid, words, events, stop)) and is_eager(model, events, stop):
        grid = grid.widened(room_for(len(ts)), room_for(len(grid.ends)))
    course = Course(scheme, grid, words, events, None, cuts, back)
    trajectory, flags = _solve(course, model, y0, stop)
    if not is_traced(trajectory) and trajectory.status == Status.STIFF:
        stiff = dataclasses.replace(course, scheme=Splitting(stiff=True))
        trajectory, flags = _solve(stiff, model, y0, stop)
    if not is_traced(flags):
        for raised, caution in zip(flags, (NEGATIVE, COARSE), strict=True):
            if raised:
                warnings.warn(caution.format(paths="this path"), RuntimeWarning, stacklevel=3)
    return until(trajectory, ts)


@eqx.filter_jit
def _solve(
    course: Course, model: Stochastic, y0: State, stop: Condition | None
) -> tuple[Trajectory, tuple[Flag, Flag]]:
    grid = course.grid
    if (condition := pure_stop(stop, grid.ts[0], y0)) is not None:
        course = dataclasses.replace(course, watch=Stop(condition))
    steps = course.steps(model)
    walked = walk(course, steps, model, None, y0, jnp.zeros((), np.uint32))
    sound = jnp.isfinite(walked.rows).all(axis=1)
    status = jnp.where(sound.all(), Status.OK.value, Status.NOT_FINITE.value)
    status = jnp.where(walked.unstable, Status.STIFF.value, status)
    status = jnp.where(walked.endless, Status.ENDLESS.value, status)
    status = jnp.where(course.fits, status, Status.MAX_STEPS.value).astype(np.int32)
    shown = (jnp.cumsum(~sound) == 0) & course.fits & ~walked.unstable & ~walked.endless
    stop_time = stop_state = None
    if stop is not None:
        stop_time = walked.watched.time
        stop_state = jnp.where(jnp.isnan(stop_time), jnp.nan, walked.last)
        shown &= ~(grid.ts > stop_time)
    ys = jnp.where(shown[:, None], walked.rows, jnp.nan)
    taken = (steps.span > 0).sum(dtype=np.int32)
    trajectory = Trajectory._of(model, grid.ts, ys, status, taken, stop_time, stop_state)
    return trajectory, (walked.negative, walked.coarse)
