"""The follower of branches of equilibria: in lanes, from Python or inside one compiled loop.

Steps are pseudo-arclength, so folds are passed. What is watched is the number of growing modes,
which a neutral saddle leaves alone, and the direction of the parameter. A step is aimed just short
of where an eigenvalue is heading for the boundary of stability, and is accepted across a change in
either only when it is tiny.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from aquajax.analysis.continuation._arclength import Node, advanced, parameter_scale, passes
from aquajax.analysis.equilibria._linearisation import Linearisation, Lineariser
from aquajax.analysis.equilibria._stability import Modes, modes
from aquajax.numerics import _linear as lanes
from aquajax.numerics._eigenvalues import Spectrum
from aquajax.numerics._host import Flags, Matrices, Scalars, Vectors, namespace, while_loop
from aquajax.numerics._trees import select
from aquajax.numerics._types import Count, Mask
from aquajax.numerics._xla import stored

T = TypeVar("T")

# The usual longest step, the longest across a change, the shortest, and the longest walk.
LONGEST, NARROW, SHORTEST, LENGTH = 0.5, 5e-5, 1e-9, 500
# The share of the longest step with which to set out.
FIRST = 0.25
# A state counts as small below this share of the largest that it has been.
SMALL = 0.05


class End(enum.IntEnum):
    """Why a lane has stopped."""

    GOING, NO_START, INTERVAL, ZERO, CLOSED, UNBOUNDED, STALLED, TOO_LONG = range(8)


@dataclasses.dataclass(frozen=True)
class Course:
    """The curves of equilibria in lanes. A point holds a state and then the parameter's value.

    The parameter is measured by `interval`, and a lane stops once it is beyond its `ends`. `dense`
    marks the densities, and `floor` is the size below which each state counts as small.
    """

    linearise: Lineariser
    dense: Mask
    interval: Vectors
    ends: Vectors
    floor: Vectors
    longest: float = LONGEST
    tolerance: float = 1e-8

    def evaluate(self, point: Vectors) -> tuple[Vectors, Matrices]:
        linear = self.linearise(point)
        return linear.rates, linear.slopes

    def scale(self, point: Vectors) -> Vectors:
        xp, last = namespace(point), parameter_scale(point[-1], self.interval)
        return xp.concatenate([xp.maximum(abs(point[:-1]), self.floor), last[None]])


class Place(NamedTuple):
    node: Node
    modes: Modes


class Stride(NamedTuple):
    """One try in each lane, with the `linear` terms at its new place. It may have been `accepted`,
    and then may have `crossed` a special point. The first only puts the start on its branch."""

    old: Place
    new: Place
    linear: Linearisation
    accepted: Flags
    crossed: Flags


class Crossing(NamedTuple):
    """Where in a stride the stability changes, and whether a complex pair changes it.

    `rising` says that more modes grow at higher values, and `from_stable` that one side has none.
    """

    share: Scalars
    point: Vectors
    paired: Flags
    modulus: Scalars
    rising: Flags
    from_stable: Flags


class Walk(NamedTuple, Generic[T]):
    """Each lane's last `place`, its next `step`, the steps that it has `taken`, and its `end`; and
    what the watcher has `seen`."""

    place: Place
    floor: Vectors
    step: Scalars
    taken: Scalars
    end: Scalars
    tries: Count
    seen: T


def survey_values(interval: Vectors, count: int) -> Vectors:
    """Both ends, and values between that avoid round numbers, where special points lie."""
    share = np.linspace(0, 1, count) ** 1.07
    return interval[0] * (1 - share) + interval[1] * share


def state_floor(states: Vectors, usual: Vectors) -> Vectors:
    """The size below which a state is small: well under its own, or at zero, its usual one."""
    xp, sizes = namespace(states, usual), abs(states)
    return xp.where(sizes < 1e-11 * usual, 1e-2 * usual, xp.maximum(SMALL * sizes, 1e-6 * usual))


def follow(
    course: Course,
    point: Vectors,
    direction: Vectors,
    active: Flags,
    watch: Callable[[T, Stride], T],
    seen: T,
) -> Walk[T]:
    """Follow each `active` lane from `point` to its end, passing every stride through `watch`."""
    xp, start = namespace(point), Node.along(point, direction, course.scale(point))

    def advance(walk: Walk[T]) -> Walk[T]:
        going, begun, old = walk.end == 0, walk.tries > 0, walk.place
        curve = dataclasses.replace(course, floor=walk.floor)
        step = stored(xp.minimum(walk.step, _room(old.node, course)))
        node, converged, smooth = stored(advanced(curve, old.node, step, going))
        linear = course.linearise(xp.where(converged, node.point, old.node.point))
        new = Place(node, stored(modes(linear, old.node.scale[:-1], old.modes.eigenvalues)))
        # A zero eigenvalue at a start that heads along the parameter means a continuum.
        isolated = ~new.modes.singular | ~lanes.every(direction[:-1] == 0)
        sound = xp.where(begun, smooth, converged & isolated)
        turned = old.node.heading[-1] * node.heading[-1] < -1e-24
        changed = begun & ((new.modes.growing != old.modes.growing) | turned)
        accepted = stored(sound & (~changed | (step <= NARROW)))
        stride = Stride(old, new, linear, accepted, accepted & changed)

        following = _next_step(step, stride, sound, course.longest)
        following = xp.where(begun, following, FIRST * course.longest)
        place = select(accepted, new, old)
        end = xp.where(
            begun | sound, _end(course, start, walk, stride, following), End.NO_START.value
        )
        return Walk(
            place=place,
            floor=xp.maximum(walk.floor, SMALL * abs(place.node.point[:-1])),
            step=following,
            taken=walk.taken + (accepted & begun),
            end=xp.where(going, end, walk.end),
            tries=walk.tries + 1,
            seen=watch(walk.seen, stride),
        )

    zero, blank = xp.zeros_like(point[0]), xp.zeros_like(point[1:])
    no, gaps = zero > 0, xp.stack([zero] * 4)
    unknown = Modes(zero, no, zero, no, no, gaps, zero, Spectrum(blank, blank))
    end = xp.where(active, zero, End.NO_START.value)
    first = Walk(Place(start, unknown), course.floor, zero, zero, end, xp.zeros(()), seen)
    return while_loop(xp, lambda walk: (walk.end == 0).any(), advance, first)


def crossing(stride: Stride) -> Crossing:
    """The crossing in each lane, by the nearest eigenvalues on both sides."""
    (left, old), (right, new) = stride.old, stride.new
    xp, gained = namespace(new.growing), new.growing - old.growing
    before = xp.where(gained > 0, old.gaps[1::2], old.gaps[::2])
    pair, real = before + xp.where(gained > 0, new.gaps[::2], new.gaps[1::2])
    paired = (abs(gained) >= 2) & (pair < xp.maximum(0.2 * new.modulus, real))
    share = xp.where(paired, before[0] / pair, before[1] / real)
    measured = (gained != 0) & (xp.where(paired, pair, real) < np.inf) & (share >= 0)
    share = xp.where(measured, share, 0.5)
    return Crossing(
        share=share,
        point=left.point + share * (right.point - left.point),
        paired=paired,
        modulus=old.modulus + share * (new.modulus - old.modulus),
        rising=gained * (right.point[-1] - left.point[-1]) > 0,
        from_stable=(gained != 0) & (old.growing * new.growing == 0),
    )


def _room(node: Node, course: Course) -> Scalars:
    """The step that barely passes the end of the course, or a density's zero."""
    xp, state, value, heading = namespace(node.point), node.point[:-1], node.point[-1], node.heading
    ahead = xp.where(heading[-1] > 0, course.ends[1] - value, value - course.ends[0])
    falling = course.dense[:, None] & (heading[:-1] < 0) & (state > 0)
    to_zero = xp.where(falling, (state / node.scale[:-1] + 1e-4) / -heading[:-1], np.inf)
    return xp.minimum(lanes.smallest(to_zero), (ahead / node.scale[-1] + 1e-4) / abs(heading[-1]))


def _next_step(step: Scalars, stride: Stride, sound: Flags, longest: float) -> Scalars:
    xp = namespace(step)
    before, after = stride.old.modes.gaps, stride.new.modes.gaps
    closing = (after < 0.99 * before) & (before < np.inf) & (after > 1e-9 * before)
    closing &= after > 1e-12 * stride.new.modes.modulus
    ahead = step * lanes.smallest(xp.where(closing, after / (before - after), np.inf))
    aimed = xp.where(ahead < NARROW / 2, NARROW, 0.995 * ahead)
    onward = xp.minimum(xp.minimum(4 * step, longest), aimed)
    onward = xp.where(stride.crossed, FIRST * longest, onward)
    if xp is np and not (sound & ~stride.accepted).any():
        return xp.where(stride.accepted, onward, 0.4 * step)
    back = step * xp.where(sound, (0.995 * crossing(stride).share).clip(0.02, 0.995), 0.4)
    return xp.where(stride.accepted, onward, back)


def _end(course: Course, start: Node, walk: Walk[T], stride: Stride, following: Scalars) -> Scalars:
    xp, old, new, accepted = namespace(following), stride.old.node, stride.new.node, stride.accepted
    state, value = new.point[:-1], new.point[-1]
    far = lanes.largest(abs(state) / course.floor) > 1e8
    # The rates may not be defined beyond an end.
    at_end = lanes.smallest(abs(old.point[-1] - course.ends)) < 1e-4 * old.scale[-1]
    reasons = {
        End.ZERO: accepted & ~lanes.every(~course.dense[:, None] | (state >= 0)),
        End.INTERVAL: xp.where(
            accepted,
            (value < course.ends[0]) | (value > course.ends[1]),
            at_end & (following < SHORTEST),
        ),
        End.CLOSED: accepted & (walk.taken > 8) & passes(old, new, start.point),
        End.UNBOUNDED: accepted & far & (abs(new.heading[-1]) < 1e-4),
        End.STALLED: following < SHORTEST,
        End.TOO_LONG: walk.tries >= LENGTH / course.longest,
    }
    end = xp.zeros_like(following)
    for code, holds in reversed(reasons.items()):
        end = xp.where(holds, code.value, end)
    return end
