"""Landing a step on a switch, changing its mode there, and sliding along it.

The step that crosses a bound is taken again, with its length from Newton's method. That length
carries derivatives, so the gradient of a solution includes the movement of the switch. Arrays here
are `(switch, *lane)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from aquajax.numerics._field import Field, Flow, Modes
from aquajax.numerics._hermite import hermite
from aquajax.numerics._switches import Levels
from aquajax.numerics._types import LaneCounts, LaneFlags, Lanes, LaneStates, Scalar, State
from aquajax.numerics._xla import stored

# After the first, each of these steps of Newton's method doubles the derivatives that are right.
_POLISHES = 3
# Where in a step the values are looked at. The middle one is at no simple fraction of any period.
_MIDDLE = 0.472136
_SHARES = np.array([0, _MIDDLE, 1])


class Watch(NamedTuple):
    """The modes, and the search for a crossing among the `sought` switches, if there is one.

    The crossing lies in a step of `low` to `high`, and `aim` is the next to try. A switch that has
    just been crossed may still lie on the old side by its `slack`.
    """

    modes: Modes
    slack: Array
    sought: Array
    aim: Lanes
    low: Lanes
    high: Lanes
    polished: LaneCounts

    @classmethod
    def of(cls, mode: Array) -> "Watch":
        zero, no = jnp.zeros(mode.shape[1:], mode.dtype), jnp.zeros(mode.shape, bool)
        return cls(Modes(mode, no), 0 * mode, no, zero, zero, zero, zero.astype(np.int32))

    @property
    def searching(self) -> LaneFlags:
        return self.sought.any(axis=0)

    def called_off(self) -> "Watch":
        return self._replace(sought=jnp.zeros_like(self.sought))

    def released(self, moved: LaneFlags) -> "Watch":
        """The watch after something has `moved` the state, and so off any sliding."""
        return self._replace(modes=self.modes._replace(sliding=self.modes.sliding & ~moved))


class Verdict(NamedTuple):
    """Whether a step is `clear` to keep, and has `landed` on a switch; else, the `share` of it to
    try next, which is 1 if only the watch has changed."""

    clear: LaneFlags
    landed: LaneFlags
    share: Lanes
    watch: Watch | None


class Span(NamedTuple):
    """A step of length `h`, as its times and states at the start and the end."""

    t: Array
    y: Array
    h: Lanes


def refreshed(field: Field, watch: Watch, t: Lanes, y: LaneStates, rtol: Lanes) -> Watch:
    """The watch with each mode that no longer holds, as after a jump or an event, taken afresh."""

    def modes(field: Field, t: Scalar, y: State, mode: Array, slack: Array, blur: Array) -> Array:
        return field.levels(t, y, mode, lambda at, size: slack[at] + blur[at] * size).mode

    (mode, sliding), blur = watch.modes, _blur(field, rtol, watch.slack)
    slack = jnp.where(sliding, jnp.inf, watch.slack)
    mode = stop_gradient(field.each(modes, t, y, mode, slack, blur))
    return watch._replace(modes=Modes(mode, sliding))


def review(
    field: Field, watch: Watch, span: Span, usual: Lanes, rtol: Lanes, accurate: LaneFlags
) -> Verdict:
    """Judge a step that is `accurate`, where steps of the `usual` length are being taken."""
    (mode, sliding), h = watch.modes, stop_gradient(span.h)
    points = span.t, jnp.where(_rows(np.array(field.densities), mode) & (span.y < 0), 0, span.y)
    flows = jax.vmap(lambda t, y: field.flows(t, y, watch.modes))(*points)
    levels, slopes = stored(field.each(_sampled, span.h, span.t, span.y, flows, watch.modes))
    value = stop_gradient(levels.value)
    low, high, size = stop_gradient((levels.low[0], levels.high[0], levels.size.max(axis=0)))
    give = watch.slack + _blur(field, rtol, size) * size

    # The room that is left before the bound that the step ends nearer to.
    up = high - value[2] < value[2] - low
    room = jnp.where(up, levels.high[2] - levels.value[2], levels.value[2] - levels.low[2])
    closing = jnp.where(up, -1, 1) * slopes
    first = jnp.where(up, high - value[0], value[0] - low)
    crossed = accurate & (room < -give)
    share = _resolved_share(value, h * stop_gradient(slopes), low, high, give, crossed)
    share = stored(jnp.where(accurate & ~watch.searching, share, 1))
    crossed = stored(crossed & (share == 1))

    # Pushed straight back over the bound that it has just crossed, a value starts to slide.
    leaving = (closing[0] < 0) & (first <= give)
    caught = crossed & leaving & (watch.slack > 0) & ~sliding & _rows(field.switches.slides, mode)
    freed = sliding & (jnp.minimum(value[0], 1 - value[0]) < -give)
    changed = (caught | freed).any(axis=0)

    # A value that began a hair over its bound crosses where it began: time never runs backwards.
    room -= jnp.minimum(first, 0)
    beyond, going = crossed.any(axis=0), accurate & ~changed
    sought = going & jnp.where(beyond, crossed | watch.sought & (room <= give), watch.sought)
    room, sought, going = stored((room, sought, going))
    grain = jnp.finfo(h.dtype).eps * (8 * jnp.abs(span.t[1]) + 512 * usual)
    watch, reached, exact = _searched(
        watch, sought, crossed, room, closing[2], span.h, usual, stop_gradient(grain)
    )
    landed = reached.any(axis=0)
    clear = going & (share == 1) & ~watch.searching

    stride = _rows(field.switches.stride, mode)
    mode += stride * jnp.where(sliding, (reached & up) | (freed & (value[0] > 1)), 0)
    mode += stride * (~sliding & reached) * jnp.where(up, 1, -1) - stride * (caught & ~up)
    slack = jnp.where(exact & ~sliding, 4 * jnp.abs(room) + jnp.abs(closing[2]) * grain, 0)
    lasting = watch.slack * ~(freed | clear & ~sliding & (first > give))
    slack = stop_gradient(jnp.where(reached, slack + jnp.finfo(h.dtype).tiny, lasting))
    modes = Modes(mode, (sliding | caught) & ~freed & ~reached)
    return Verdict(clear, landed, share, watch._replace(modes=modes, slack=slack))


def _searched(
    watch: Watch,
    sought: Array,
    crossed: Array,
    room: Array,
    slope: Array,
    h: Lanes,
    usual: Lanes,
    grain: Lanes,
) -> tuple[Watch, Array, LaneFlags]:
    """One turn of Newton's method, kept within its bracket, for the step that uses up the first
    `room`. It gives the switches that a step of `h` has reached, if the search is over, and whether
    it met them exactly; a value that jumps is only pinned to within the `grain` of the time."""
    tried, beyond = stop_gradient(h), crossed.any(axis=0)
    over = beyond | (sought & (room < 0)).any(axis=0)
    low = jnp.where(watch.searching, jnp.where(over, watch.low, tried), -1e-3 * usual)
    high = jnp.where(over, tried, watch.high)

    usable = sought & (slope < 0)
    moves = jnp.where(usable, -jnp.where(usable, room, 0) / jnp.where(usable, slope, 1), jnp.inf)
    move = stored(_least(moves))
    close = jnp.abs(move) <= grain + jnp.finfo(h.dtype).eps ** 0.4 * usual
    close &= ~(crossed & ~usable).any(axis=0)
    polished = jnp.where(close, watch.polished * watch.searching + 1, 0)
    pinned = high - jnp.maximum(low, 0) <= grain
    inside = close | (low < tried + move) & (tried + move < high) & ~pinned
    aim = jnp.where(pinned, high, (jnp.maximum(low, 0) + high) / 2)
    aim = jnp.where(inside, h + jnp.where(inside, move, 0), aim)

    met = (polished >= _POLISHES) & (moves <= move + grain)
    reached = stored(sought & jnp.where(close, met, pinned & (tried == high) & (room <= 0)))
    sought &= ~reached.any(axis=0)
    return (
        watch._replace(sought=sought, aim=aim, low=low, high=high, polished=polished),
        reached,
        close,
    )


def _sampled(
    field: Field, h: Scalar, t: Array, y: Array, flow: Flow, modes: Modes
) -> tuple[Levels, Array]:
    """The levels and their slopes at three times of one step. A sliding switch gives its share."""
    middle = hermite(_MIDDLE, y[0], y[1] - y[0], h * flow.rate[0], h * flow.rate[1])

    def sample(t: Scalar, y: State, rate: State) -> tuple[Levels, Array]:
        levels, change = jax.jvp(
            lambda t, y: field.levels(t, y, modes.mode), (t, y), (jnp.ones_like(t), rate)
        )
        return levels, change.value

    points = t[0] + _SHARES.astype(t.dtype) * (t[1] - t[0]), jnp.stack([y[0], middle, y[1]])
    levels, slopes = jax.vmap(sample)(*points, flow.rate[np.array([0, 0, 1])])
    gain = stop_gradient(flow.share[1] - flow.share[0])
    share = stop_gradient(flow.share[0]) + _SHARES[:, None].astype(t.dtype) * gain
    slid = Levels(share, levels.mode, 0 * share, 0 * share + 1, 0 * share + 1)
    levels = jax.tree.map(lambda a, b: jnp.where(modes.sliding, a, b), slid, levels)
    return levels, jnp.where(modes.sliding, gain / stop_gradient(jnp.where(h == 0, 1, h)), slopes)


def _resolved_share(
    value: Array, rise: Array, low: Array, high: Array, give: Array, crossed: Array
) -> Lanes:
    """How much of the step to take, so that no value passes a bound and comes back within it."""
    change = value[2] - value[0]
    ends = value[0], change, rise[0], rise[2]
    doubt = jnp.maximum(jnp.abs(value[1] - hermite(_MIDDLE, *ends)) - give, 0)
    nearest = jnp.minimum(value - low, high - value).min(axis=0)
    swing = jnp.abs(change) + jnp.abs(rise[0]) + jnp.abs(rise[2])
    share = jnp.where((doubt > 0.003 * swing) & (16 * doubt > nearest), 0.4, 1)

    # The cubic turns where a s² + 2 b s + c = 0.
    a, b = 3 * (rise[0] + rise[2] - 2 * change), 3 * change - 2 * rise[0] - rise[2]
    q = -b - jnp.where(b < 0, -1, 1) * jnp.sqrt(b**2 - a * rise[0])
    for turn in (q / a, rise[0] / q):
        peak = hermite(turn, *ends)
        dips = jnp.minimum(peak - low, high - peak) < 4 * doubt - give
        within = (turn > 1e-6) & (turn < jnp.where(crossed, 0.7, 1 - 1e-6))
        share = jnp.where(dips & within, jnp.minimum(share, turn), share)
    return share.min(axis=0).astype(value.dtype)


def _blur(field: Field, rtol: Lanes, like: Array) -> Array:
    """The share of its size by which each value is uncertain, and may pass a bound unremarked."""
    rounding = 4 * jnp.finfo(like.dtype).eps
    blur = jnp.where(_rows(field.switches.on_state, like), jnp.minimum(10 * rtol, 1e-6), 0)
    return jnp.broadcast_to(blur + rounding, like.shape).astype(like.dtype)


def _least(values: Array) -> Lanes:
    """The least in each lane, with the derivatives of one of them alone if several tie."""
    rank = _rows(np.arange(len(values)), values)
    first = jnp.where(values == values.min(axis=0), rank, len(values)).min(axis=0)
    return jnp.where(rank == first, values, 0).sum(axis=0)


def _rows(values: np.ndarray, like: Array) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 1))
