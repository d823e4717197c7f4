"""Stepping one path, or a block of paths side by side, through a whole run.

The work of a step is written for one path and mapped over the block. The loop stays outside the
map, so that paths lie along the last axis of every array and each operation is one vector loop.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from aquajax.core._events import EventTable
from aquajax.core._lags import at_rest, lag_sources, lags_of
from aquajax.core._model import Model
from aquajax.core._model import _seeing as seeing
from aquajax.core._stochastic import Stochastic, noise_count
from aquajax.numerics._adjoint import added_at
from aquajax.numerics._scalars import join, split
from aquajax.numerics._trees import row, select, take
from aquajax.numerics._types import Count, Flag, LaneFlags, LaneStates, PyTree, Scalar, State, Times
from aquajax.numerics._xla import as_one_kernel
from aquajax.solvers.delay._history import seen
from aquajax.solvers.ode._equations import Equations
from aquajax.solvers.sde._block import over_block, shared_copies
from aquajax.solvers.sde._grid import Grid, Steps, plan_steps
from aquajax.solvers.sde._levels import Levels, Move, Stop, lowest_density
from aquajax.solvers.sde._normals import Words, block_normals, stream
from aquajax.solvers.sde._past import Ring, recalled, recorded
from aquajax.solvers.sde._schemes import Scheme
from aquajax.solvers.sde._splitting import Splitting, keeps_positive
from aquajax.solvers.sde._switches import Cuts
from aquajax.solvers.sde._triggers import NORMALS_PER_TRIGGER, Readiness, interrupted, primed

# A longer run is cut into stretches, and a gradient then stores only the states between them.
_LONGEST_UNCUT = 2048
# Per unit of time: the variances of a Brownian increment and of its two Lévy areas.
_VARIANCES = (1, 1 / 12, 1 / 720)
_BRIDGE_STREAM, _TRIGGER_STREAM = len(_VARIANCES), len(_VARIANCES) + 1


@final
class Course(eqx.Module):
    """What all the paths of a run share. `words` is the key, if there is noise.

    `reach` is how many steps of the grid a delay must remember, if that is known. With `escalate`,
    paths on which the default scheme is unstable are run again by the stiff one.
    """

    scheme: Scheme
    grid: Grid
    words: Words | None
    events: EventTable | None
    watch: Levels | Stop | None
    cuts: Cuts | None
    reach: int | None = eqx.field(static=True)
    antithetic: bool = eqx.field(static=True, default=False)
    escalate: bool = eqx.field(static=True, default=False)

    @property
    def triggers(self) -> int:
        return 0 if self.events is None else len(self.events.triggers)

    @property
    def fits(self) -> Flag:
        """Whether there was room for every step."""
        return jnp.asarray(self.grid.fits) & (True if self.cuts is None else self.cuts.complete)

    def timing(self, model: Model) -> tuple[Times, Array]:
        """The times at which the rates are known to jump, and the fixed delays."""
        t0 = jnp.asarray(self.grid.ts[0])
        return Equations(model, t0, t0, self.events, None).timing()

    def steps(self, model: Model) -> Steps:
        jumps, delays = self.timing(model)
        times = jnp.zeros(0) if self.events is None else self.events.times
        return plan_steps(self.grid, jumps, self.cuts, times, delays)


class Walked(NamedTuple):
    """Finished paths, with the paths on the last axis of every array.

    `rows` is `(time, state)`, followed along the states' axis by whatever the watch saves.
    `negative` says that a density fell below zero, `coarse` that a step was too long for a path,
    `unstable` that many were, and `endless` that a trigger would act without end.
    """

    rows: Array
    last: LaneStates
    watched: PyTree
    negative: LaneFlags
    coarse: LaneFlags
    unstable: LaneFlags
    endless: LaneFlags


class _Path(NamedTuple):
    y: tuple[Array, ...]
    memory: PyTree
    watched: PyTree
    lowest: Scalar | None
    ready: Readiness | None


class _Run(NamedTuple):
    path: _Path
    rows: tuple[Array, ...]
    ring: Ring | None


class _Given(NamedTuple):
    """What one path's step takes: normals for its noise and its triggers; and for its lags, what
    they recall, and its start."""

    noise: tuple[Array, ...]
    luck: Array | None
    recalled: Array | None = None
    start: tuple[Array, ...] | None = None


def walk(
    course: Course, steps: Steps, model: Model, axes: PyTree, y0: LaneStates, numbers: Array
) -> Walked:
    """Run the paths with the given `numbers`: a scalar for one, or a row for a block.

    For a block, `axes` marks the model's batched leaves with 0.
    """
    first = _walk(course, steps, model, axes, y0, numbers)
    if not course.escalate:
        return first

    def again() -> Walked:
        stiff = dataclasses.replace(course, scheme=Splitting(stiff=True))
        return select(first.unstable, _walk(stiff, steps, model, axes, y0, numbers), first)

    return jax.lax.cond(first.unstable.any(), again, lambda: first)


def _walk(
    course: Course, steps: Steps, model: Model, axes: PyTree, y0: LaneStates, numbers: Array
) -> Walked:
    def loop(course: Course, steps: Steps, model: Model, numbers: Array, first: _Path) -> _Run:
        draw, copies = _noise(course, model, numbers), shared_copies(model, axes, numbers)

        def each(work: Callable[..., _Path], step: Steps, path: _Path, *more: PyTree) -> _Path:
            def mapped(step: Steps, path: _Path, *more: PyTree) -> _Path:
                one = functools.partial(work, course, step)
                return over_block(one, model, axes, copies, path, *more)

            # A gradient keeps each step's start and noise, and computes the rest again.
            return jax.checkpoint(mapped, prevent_cse=False)(step, path, *more)

        def advance(run: _Run, step: Steps) -> _Run:
            needed = None if step.idle is None else ~step.idle
            ring, before, past, start = run.ring, _sources(model, run.path), None, None
            if ring is not None and step.recall is not None:
                past, start = recalled(ring, step.recall, before), first.y

            def move(path: _Path) -> _Path:
                return each(_step, step, path, draw(step)._replace(recalled=past, start=start))

            path = _if(needed, move, run.path)
            if ring is not None and step.recall is not None:
                ring = recorded(ring, step.recall, before, _sources(model, path))
            if course.events is not None and len(course.events.times):
                path = _if(step.leg.event >= 0, functools.partial(each, _event, step), path)
            rows = zip(run.rows, _saved(course, path), strict=True)
            return _Run(path, tuple(_written(*pair, step.slot, step.final) for pair in rows), ring)

        # One spare row takes what is written after the last saved time.
        times = len(course.grid.ts)
        rows = tuple(
            jnp.concatenate([x[None], jnp.broadcast_to(stop_gradient(x), (times, *x.shape))])
            for x in _saved(course, first)
        )
        ring, size = None, len(steps.slot)
        if sources := _sources(model, first):
            size = min(size, (course.reach or size) + size - len(course.grid.ends))
            ring = jnp.zeros((size, 2, len(sources), *numbers.shape), sources[0].dtype)
        return _scan(advance, _Run(first, rows, ring), steps, course.grid)._replace(ring=None)

    begin = functools.partial(_begin, course, take(steps, 0))
    path = over_block(begin, model, axes, shared_copies(model, axes, numbers), y0, numbers)
    path, rows, _ = as_one_kernel(loop)(course, steps, model, numbers, path)
    columns = [x[:-1].reshape(len(x) - 1, -1, *numbers.shape) for x in rows]
    last = jnp.concatenate([piece.reshape(-1, *numbers.shape) for piece in path.y])
    flags = course.scheme.flags(path.memory, jnp.isfinite(last).all(axis=0))
    coarse, unstable = (jnp.broadcast_to(flag, numbers.shape) for flag in flags)
    return Walked(
        rows=jnp.concatenate(columns, axis=1),
        last=last,
        watched=path.watched,
        negative=jnp.zeros(numbers.shape, bool) if path.lowest is None else path.lowest < 0,
        coarse=coarse,
        unstable=unstable,
        endless=jnp.zeros(numbers.shape, bool) if path.ready is None else path.ready.endless,
    )


def _if(flag: Array | None, change: Callable[[_Path], _Path], path: _Path) -> _Path:
    return change(path) if flag is None else jax.lax.cond(flag, change, lambda path: path, path)


def _sources(model: Model, path: _Path) -> list[Array]:
    states = path.y if len(path.y) == len(model.states) else path.y[0]
    return [states[i] for i in lag_sources(model)]


@jax.custom_jvp
def _written(rows: Array, new: Array, slot: Count, final: Flag) -> Array:
    """Each step writes over its slot, but only the `final` one gives it a derivative."""
    return jax.lax.dynamic_update_index_in_dim(rows, new, slot, 0, allow_negative_indices=False)


@_written.defjvp
def _written_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    (*_, slot, final), (rows, new, *_) = primals, tangents
    return _written(*primals), added_at(rows, jnp.where(final, new, 0), slot)


def _begin(course: Course, step: Steps, model: Model, y0: State, number: Count) -> _Path:
    watch = course.watch
    words = None if watch is None or course.words is None else stream(course.words, _BRIDGE_STREAM)
    safe = isinstance(course.scheme, Splitting) and keeps_positive(model) and not course.events
    return _Path(
        y=split(y0),
        memory=course.scheme.begin(_at_rest(model, y0), step.leg, y0),
        watched=None if watch is None else watch.begin(step.leg.start, y0, words, number),
        lowest=None if safe else jnp.zeros((), y0.dtype),
        ready=primed(course.events, y0) if course.events and course.triggers else None,
    )


def _at_rest(model: Model, y: State) -> Model:
    return seeing(model, at_rest(model, y)) if lags_of(model) else model


def _step(course: Course, step: Steps, model: Model, path: _Path, given: _Given) -> _Path:
    leg, scheme, y = step.leg, course.scheme, join(path.y)
    if given.recalled is not None and given.start is not None:
        t0, middle = jnp.asarray(course.grid.ts[0]), (leg.start + leg.end) / 2
        model = seeing(model, seen(model, t0, join(given.start), middle, y, given.recalled))
    root = jnp.where(step.span > 0, jnp.sqrt(jnp.where(step.span > 0, step.span, 1)), 0)
    noise = tuple(
        math.sqrt(share) * root * z.astype(y.dtype)
        for share, z in zip(_VARIANCES, given.noise, strict=False)
    )
    smooth = step.idle is None and path.ready is None
    memory = path.memory if smooth else scheme.restart(model, leg, y, path.memory)
    after, memory = scheme.step(model, leg, y, memory, step.span, noise)
    moves: Sequence[Move] = [Move(leg.start, leg.end, step.span, y, after)]
    if (ready := path.ready) is not None:
        assert isinstance(model, Stochastic) and course.events and given.luck is not None
        moves, ready = interrupted(model, course.events, leg, moves[0], ready, given.luck)
    path = path._replace(memory=memory, ready=ready)
    for move in moves:
        path = _moved(course, model, path, dataclasses.replace(move, before=join(path.y)))
    return path


def _event(course: Course, step: Steps, model: Model, path: _Path) -> _Path:
    assert course.events is not None
    y, t = join(path.y), step.leg.end
    after = course.events.apply(jnp.maximum(step.leg.event, 0), y)
    return _moved(course, _at_rest(model, y), path, Move(t, t, jnp.zeros_like(t), y, after))


def _moved(course: Course, model: Model, path: _Path, move: Move) -> _Path:
    watched, y = path.watched, move.after
    if course.watch is not None:
        watched, y = course.watch.update(model, watched, move)
    lowest = None if path.lowest is None else lowest_density(model, y, path.lowest)
    return path._replace(y=split(y), watched=watched, lowest=lowest)


def _saved(course: Course, path: _Path) -> tuple[Array, ...]:
    return path.y + (() if course.watch is None else course.watch.saved(path.watched))


def _noise(course: Course, model: Model, numbers: Array) -> Callable[[Steps], _Given]:
    """From a step to its standard normals: for the increments, any Lévy areas, and triggers."""
    if not isinstance(model, Stochastic) or course.words is None:
        return lambda step: _Given((), None)
    keys = [stream(course.words, i) for i in range(1 + course.scheme.areas)]
    trigger_key = stream(course.words, _TRIGGER_STREAM)
    noises, lucks = noise_count(model), NORMALS_PER_TRIGGER * course.triggers

    def draw(step: Steps) -> _Given:
        def normals(key: Words, count: int) -> Array:
            counters = step.counter * np.uint32(count) + jnp.arange(count, dtype=np.uint32)
            return block_normals(key, numbers, counters, course.antithetic)

        noise = tuple(normals(key, noises) for key in keys)
        return _Given(noise, normals(trigger_key, lucks) if lucks else None)

    return draw


def _scan(advance: Callable[[_Run, Steps], _Run], run: _Run, steps: Steps, grid: Grid) -> _Run:
    """Take every step, skipping long stretches that lie outside the run."""

    def through(run: _Run, steps: Steps) -> _Run:
        return jax.lax.scan(lambda run, step: (advance(run, step), None), run, steps)[0]

    size, times = len(steps.slot), len(grid.ts)
    if grid.used is not None:
        count = grid.used + np.int32(size - len(grid.ends))
        return jax.lax.fori_loop(
            np.int32(0), count, lambda i, run: advance(run, row(steps, i)), run
        )
    if size <= _LONGEST_UNCUT:
        return through(run, steps)
    length = 32 if grid.padded else math.isqrt(size)

    def stretch(run: _Run, part: Steps) -> tuple[_Run, None]:
        needed = ((part.slot < times) & part.leg.active).any()
        return jax.lax.cond(needed, through, lambda run, _: run, run, part), None

    whole = _lengthened(steps, -size % length, times)
    parts = jax.tree.map(lambda x: x.reshape(-1, length, *x.shape[1:]), whole)
    return jax.lax.scan(jax.checkpoint(stretch, prevent_cse=False), run, parts)[0]


def _lengthened(steps: Steps, extra: int, times: int) -> Steps:
    """`steps`, followed by `extra` that do nothing."""
    last = take(steps, -1)
    idle = eqx.tree_at(
        lambda s: (s.leg.start, s.leg.event, s.span, s.slot), last, (last.leg.end, -1, 0, times)
    )
    return jax.tree.map(
        lambda x, y: jnp.concatenate([x, jnp.full((extra, *x.shape[1:]), y, x.dtype)]), steps, idle
    )
