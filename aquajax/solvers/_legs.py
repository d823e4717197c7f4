"""The times at which a solve must stop: to save, to cross a jump, or for an event."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


@final
class Leg(eqx.Module):
    """The stretch from one stop to the next; or, with a leading axis, all of a run's.

    Rates are only ever asked for between `earliest` and `latest`, just inside the neighbouring
    jumps, so that it does not matter whether a model writes `t < T` or `t <= T`.
    `event` is the row of the event at the end of the leg, or -1.
    """

    start: Array
    end: Array
    active: Array
    event: Array
    earliest: Array | None
    latest: Array | None

    def inside(self, t: Array) -> Array:
        """`t`, moved off a jump if it is on one."""
        if self.earliest is None or self.latest is None:
            return t
        return clamped(t, self.earliest, self.latest)


def beside(jump: Array, side: int) -> Array:
    """A time just before a jump, or with `side` 1 just after it, by more than its rounding."""
    at, info = jax.lax.stop_gradient(jump), jnp.finfo(jump.dtype)
    return at + side * jnp.where(jnp.isfinite(at), 4 * info.eps * jnp.abs(at) + info.tiny, 0)


def clamped(t: Array, earliest: Array, latest: Array) -> Array:
    """`t`, moved within these times. The move does not change derivatives."""
    fixed = jax.lax.stop_gradient(t)
    return jnp.minimum(jnp.maximum(fixed, earliest), latest) + (t - fixed)


def plan_legs(t0: Array, saves: Array, jumps: Array, events: Array) -> tuple[Leg, Array]:
    """The legs of a run in order, and which of them end at `saves`.

    At one and the same time, saving comes first, then jumps, then events in the order given.
    """
    if jumps.size + events.size == 0:
        starts = jnp.concatenate([t0[None], saves[:-1]])
        always = jnp.ones(saves.size, bool)
        return Leg(starts, saves, always, jnp.full(saves.size, -1), None, None), jnp.arange(
            saves.size
        )

    times = jnp.concatenate([saves, jumps, events])
    order = jnp.argsort(jax.lax.stop_gradient(times), stable=True)
    times = times[order]
    is_save, row = order < saves.size, order - saves.size - jumps.size
    active = is_save | ((times >= t0) & (times < saves[-1]))
    ends = jnp.where(active, times, jnp.where(times < t0, t0, saves[-1]))

    earliest = latest = None
    if jumps.size:
        is_jump = ~is_save & (row < 0)
        passed = jax.lax.cummax(jnp.where(is_jump, beside(times, 1), -jnp.inf))
        earliest = jnp.concatenate([jnp.full(1, -jnp.inf, times.dtype), passed[:-1]])
        latest = jax.lax.cummin(jnp.where(is_jump, beside(times, -1), jnp.inf), reverse=True)

    starts = jnp.concatenate([t0[None], ends[:-1]])
    legs = Leg(starts, ends, active, jnp.where(active & (row >= 0), row, -1), earliest, latest)
    return legs, jnp.flatnonzero(is_save, size=saves.size)


def needed_legs(legs: Leg, saved: Array, spare: Array) -> Array:
    """Which legs are not those to the last `spare` of the `saved` times, which only pad."""
    places = jnp.arange(len(legs.end))
    return (places <= saved[len(saved) - 1 - spare]) | (places > saved[-1])
