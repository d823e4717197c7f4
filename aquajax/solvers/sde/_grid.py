"""The steps of a run: even between saved times, and cut at every jump and event."""

from types import ModuleType
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from aquajax._errors import InputError
from aquajax.core._checks import count
from aquajax.numerics._blocks import lengthened
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Flag, Times, Values
from aquajax.solvers._legs import Leg, plan_legs
from aquajax.solvers.sde._past import Recall, plan_recall
from aquajax.solvers.sde._switches import Cuts, blur, kept_clear

MAX_STEPS = 10**7
_ROOM_FOR_TRACED_TIMES = 2**15


@final
class Grid(eqx.Module):
    """The end of each step, before jumps, and the saved time that each step leads to.

    Traced times leave the number of steps unknown. The grid is then `padded` with steps that lead
    to no saved time, and `fits` says whether it had room for all the true ones. A grid that has
    been `widened` is run only as far as the steps that are `used`, and has no reverse mode.
    """

    ts: Values
    ends: Values
    slots: Values
    fits: Values
    padded: bool = eqx.field(static=True)
    used: Values | None = None

    def widened(self, times: int, steps: int) -> "Grid":
        """The grid with room for so many times and steps, which others like it can share."""
        used, slots = np.int32(len(self.ends)), np.full(steps, times, np.int32)
        slots[:used] = self.slots
        ts, ends = lengthened(self.ts, times), lengthened(self.ends, steps)
        return Grid(ts, ends, slots, self.fits, padded=True, used=used)  # type: ignore[arg-type]

    @property
    def longest_step(self) -> Array:
        return jnp.diff(jnp.append(self.ts[0], self.ends)).max()


@final
class Steps(eqx.Module):
    """Each step's leg, the time over which its noise acts, its noise counter and its saved slot.

    The step that is `final` in its slot is the one whose end is saved. Where jumps or events cut
    the grid, `idle` marks the steps that can be passed over.
    """

    leg: Leg
    span: Array
    counter: Array
    slot: Array
    final: Array
    idle: Array | None
    recall: Recall | None


def make_grid(ts: Values, dt: Values, max_steps: int | None) -> Grid:
    """Steps of at most `dt` that land on each of `ts`."""
    limit = None if max_steps is None else count(max_steps, "max_steps", most=MAX_STEPS)
    if is_traced((ts, dt)):
        return _traced_grid(jnp.asarray(ts), dt, limit or _ROOM_FOR_TRACED_TIMES + len(ts))
    pieces = _pieces(np, ts, dt)
    if pieces.sum() > (limit or MAX_STEPS):
        raise InputError(
            f"dt = {dt:g} needs {pieces.sum():,.0f} steps, and the limit is "
            f"{limit or MAX_STEPS:,}. Use a larger dt."
        )
    check_resolution(ts, dt)
    return _filled(np, ts, pieces, max(int(pieces.sum()), 1), padded=False)


def is_resolved(ts: Values, dt: Values) -> Flag | np.bool_:
    """Whether the precision in use can tell the steps of a run apart, and time it closely."""
    eps = float(np.finfo(jnp.result_type(float)).eps)
    blur, span = eps * abs(ts[0]), ts[-1] - ts[0]
    return (100 * blur + 4 * eps * span <= dt) & (1e4 * blur <= span) | (span == 0)


def check_resolution(ts: Values, dt: Values) -> None:
    """Refuse known times that are not resolved."""
    if not is_resolved(ts, dt):
        raise InputError(
            f"Steps of {dt:g} are lost in rounding at t = {np.abs(ts).max():g}. Count time from "
            "the start of the run, and call aquajax.setup() first to get float64."
        )


def plan_steps(grid: Grid, jumps: Times, cuts: Cuts | None, events: Times, delays: Array) -> Steps:
    """The grid with the jumps, the cuts and the events put in."""
    t0 = jnp.asarray(grid.ts[0])
    close = blur(jnp.append(t0, grid.ends))
    jumps = jumps if cuts is None else jnp.append(jumps, cuts.times)
    leg, even = plan_legs(
        t0, jnp.asarray(grid.ends), jumps.astype(t0.dtype), events.astype(t0.dtype)
    )
    leg = leg if cuts is None else kept_clear(leg, close)
    span, slots, idle = leg.end - leg.start, jnp.asarray(grid.slots), None
    if len(span) > len(grid.ends):
        # Knots that coincide share the last one's derivative. A step of no length then never has to
        # carry noise, whose square root would have no derivative there.
        knots = jnp.concatenate([t0[None], leg.end])
        fixed = jax.lax.stop_gradient(knots)
        span = jnp.diff(knots[jnp.searchsorted(fixed, fixed + close, side="right") - 1])
        slots = jnp.append(slots, len(grid.ts))[jnp.searchsorted(even, jnp.arange(len(span)))]
        idle = ~leg.active | (span == 0) & (_is_fixed(knots) > 0)
    # Steps of no length use up no numbers, so neither a repeated time nor a jump outside the run
    # changes a path.
    wide = span > 0
    counter = jnp.cumsum(wide, dtype=np.uint32) - wide
    recall = plan_recall(leg, delays) if len(delays) else None
    final = jnp.append(slots[1:] != slots[:-1], True)
    return Steps(leg, span, counter, slots.astype(np.int32), final, idle, recall)


@jax.custom_jvp
def _is_fixed(times: Times) -> Array:
    """1, or 0 while a derivative is taken in the times, which a step of no length then carries."""
    return jnp.ones((), times.dtype)


def _is_fixed_jvp(primals: tuple[Times], tangents: tuple[Times]) -> tuple[Array, Array]:
    zero = jnp.zeros((), primals[0].dtype)
    return _is_fixed(*primals) if isinstance(tangents[0], SymbolicZero) else zero, zero


_is_fixed.defjvp(_is_fixed_jvp, symbolic_zeros=True)


def _pieces(xp: ModuleType, ts: Values, dt: Values) -> Values:
    """How many steps each interval takes. Times written in float32 must not add one."""
    return xp.maximum(xp.ceil(xp.diff(ts) / dt * (1 - 1e-5 / xp.maximum(xp.diff(ts) / dt, 1))), 1)


@eqx.filter_jit
def _traced_grid(ts: Times, dt: Values, room: int) -> Grid:
    usable = (dt > 0) & is_resolved(ts, dt)
    pieces = jax.lax.stop_gradient(jnp.where(usable, _pieces(jnp, ts, dt), jnp.inf))
    return _filled(jnp, ts, jnp.minimum(pieces, room + 1), room, padded=True)


def _filled(xp: ModuleType, ts: Values, pieces: Values, room: int, padded: bool) -> Grid:
    pieces = xp.concatenate([pieces, xp.ones(1)])
    done, numbers = xp.cumsum(pieces), xp.arange(1, room + 1)
    interval = xp.minimum(xp.searchsorted(done, numbers), len(ts) - 1)
    left, right = ts[interval], ts[xp.minimum(interval + 1, len(ts) - 1)]
    ends = right - (right - left) * xp.maximum(done[interval] - numbers, 0) / pieces[interval]
    fits = xp.asarray(done[-1] - 1 <= room)
    return Grid(ts, ends, (interval + 1).astype(np.int32), fits, padded)
