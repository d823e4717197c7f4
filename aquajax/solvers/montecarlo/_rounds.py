"""Running a request round by round, so that it can show progress, stop early, and be resumed."""

import dataclasses
import math
from collections.abc import Iterator
from typing import final

import equinox as eqx
import jax
import numpy as np
from jax.lax import stop_gradient

from aquajax.core._model import nonnegative_mask
from aquajax.numerics._blocks import lengthened, power_of_two, room_for
from aquajax.numerics._devices import on_host
from aquajax.numerics._trees import take
from aquajax.numerics._types import Values
from aquajax.solvers._spare_times import spare_times
from aquajax.solvers.montecarlo._blocks import Kept, Layout, run_round
from aquajax.solvers.montecarlo._paths import Inputs, Solves
from aquajax.solvers.montecarlo._request import Request
from aquajax.solvers.montecarlo._sketch import PILOT, Frame, Frames, arrays_for
from aquajax.solvers.montecarlo._tally import Tally, pilot_frames
from aquajax.solvers.sde._stepper import Course

# A run with a target looks at its standard error only at multiples of this many paths.
_FIRST_LOOK = 4096


@final
class Progress(eqx.Module):
    """The first `done` paths of a run that has `goal` in view."""

    done: int
    goal: int
    frames: Frames | None
    tally: Tally | None
    kept: Kept | None


def begin(request: Request) -> Progress:
    """No paths yet, but the frames of the sketches."""
    goal = request.paths if request.target is None else min(request.paths, _FIRST_LOOK)
    return Progress(0, goal, _frames(request) if request.layout.sketched else None, None, None)


def rounds(request: Request, progress: Progress) -> Iterator[Progress]:
    """The progress after each further round, until the run is complete."""
    layout = request.layout
    while progress.done < progress.goal:
        first, last = progress.done, min(progress.done + layout.paths, progress.goal)
        tally, extra = _run(request, layout, progress.frames, first, last, np.arange(first, last))
        if progress.tally is not None:
            with np.errstate(all="ignore"):
                tally = progress.tally.merged(tally)
        kept = _stored(request, progress, extra, last) if layout.keep else None
        goal = _next_goal(request, tally, last) if last == progress.goal else progress.goal
        progress = Progress(last, goal, progress.frames, tally, kept)
        yield progress


def standard_errors(tally: Tally) -> Values:
    """The standard error of each mean. Of antithetic paths, only the pairs are independent."""
    units = tally.paths if tally.pairs is None else tally.pairs
    return spread(tally, units.squares, units.count) / arrays_for(tally).sqrt(units.count)


def spread(tally: Tally, squares: Values, count: Values) -> Values:
    """A standard deviation; exactly zero, with a derivative of zero, where all paths agree."""
    xp = arrays_for(tally)
    varied = (tally.least["rows"] != tally.most["rows"]) & (squares != 0)
    deviation = xp.where(
        varied, xp.sqrt(xp.where(varied, squares, 1) / xp.maximum(count - 1, 1)), 0
    )
    return xp.where(count > 1, deviation, xp.nan)


def shortfall(request: Request, tally: Tally) -> float:
    """The greatest ratio of a standard error to its target."""
    assert request.target is not None
    with np.errstate(all="ignore"):
        return float(np.max(standard_errors(tally)[:, : request.layout.states] / request.target))


def _next_goal(request: Request, tally: Tally, done: int) -> int:
    """Aim a little past the number that the variance so far calls for, so that few looks are
    needed: stopping at the first lucky dip in the estimate would make it too small."""
    if request.target is None or not (ratio := shortfall(request, tally)) > 1:
        return done
    wanted = done * min(1.1 * min(ratio, 4) ** 2, 16)
    return min(_FIRST_LOOK * math.ceil(wanted / _FIRST_LOOK), request.paths)


def _run(
    request: Request,
    layout: Layout,
    frames: Frames | None,
    first: int,
    last: int,
    members: np.ndarray,
) -> tuple[Tally, Kept]:
    """One round. `members` says which rows of the batched inputs its paths take."""
    course, varying, shape = request.course, request.varying, layout
    if layout.eager:
        shape, course, frames = _with_room(layout, course, varying, frames)
    if jax.tree.leaves(varying):
        varying = take(varying, shape.dealt(lengthened(members, shape.paths)))

    def run(course: Course | Solves) -> tuple[Tally, Kept]:
        span = np.array([first, last], np.uint32)
        return run_round(shape, course, request.shared, varying, frames, span)

    if not layout.eager:
        return run(course)
    tally, extra = on_host(run(course))
    # What stiff paths need is compiled only once some are found.
    if tally.totals["failed"] and tally.totals["coarse"] and request.can_escalate:
        tally, extra = on_host(run(dataclasses.replace(course, escalate=True)))
    if layout.keep:
        ys, waits = take(extra, np.s_[:, : layout.blocks])
        extra = Kept(ys[..., : layout.times, :], waits)
    elif layout.sketched:
        extra = extra._replace(ys=extra.ys[:, : layout.times])
    tally = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, tally)
    return tally.until(layout.times), extra


def _with_room(
    layout: Layout, course: Course | Solves, varying: Inputs, frames: Frames | None
) -> tuple[Layout, Course | Solves, Frames | None]:
    """A round's shapes rounded up, so that other times, steps and paths share its program."""
    times = layout.padded_times
    if isinstance(course, Solves):
        ts, spare = lengthened(course.ts, times), spare_times(layout.times, times)
        course = dataclasses.replace(course, ts=ts, spare=spare)  # type: ignore[arg-type]
    else:
        # Paths with parameters of their own may each plan every step, the spare ones too.
        room = power_of_two if jax.tree.leaves(varying.model) else room_for
        grid = course.grid.widened(times, room(len(course.grid.ends)))
        course = dataclasses.replace(course, grid=grid)
    if frames is not None:
        frames = jax.tree.map(lambda x: lengthened(x, times), frames[0]), frames[1]
    blocks = power_of_two(layout.blocks) if layout.keep or jax.tree.leaves(varying) else 1
    return dataclasses.replace(layout, times=times, blocks=blocks), course, frames


def _frames(request: Request) -> Frames:
    """Frames from a pilot whose inputs are spread over the batch, in case that is sorted."""
    layout, dtype = request.layout, jax.numpy.result_type(float)
    if not layout.eager:
        layout = dataclasses.replace(layout, blocks=1)
        parts = {name: getattr(request, name) for name in ("course", "shared", "varying", "ts")}
        frozen = jax.tree.map(lambda x: stop_gradient(x) if eqx.is_array(x) else x, parts)
        request = dataclasses.replace(request, **frozen)
    ones = np.ones((layout.times, layout.states), dtype), np.ones(layout.levels, dtype)
    blank = [Frame(x, x, x) for x in ones]
    members = np.linspace(0, request.paths - 1, PILOT).astype(int)
    _, pilots = _run(request, layout, (blank[0], blank[1]), 0, PILOT, members)
    rows, waits = (stop_gradient(x[0]) if not layout.eager else x[0] for x in pilots)
    densities = nonnegative_mask(request.model)
    frames = pilot_frames(rows, waits, densities, request.ts[-1] - request.ts[0])
    return jax.tree.map(lambda x: x.astype(dtype), frames)


def _stored(request: Request, progress: Progress, dealt: Kept, last: int) -> Kept:
    """The kept paths so far, with those of the latest round."""
    first = progress.done
    new = jax.tree.map(lambda x: request.layout.gathered(x)[: last - first], dealt)
    if last - first == request.paths:
        return new
    kept = progress.kept or jax.tree.map(
        lambda x: np.empty((request.paths, *x.shape[1:]), x.dtype), new
    )
    kept.ys[first:last], kept.waits[first:last] = new.ys, new.waits
    return kept
