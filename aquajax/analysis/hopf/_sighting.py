"""Watching branches for their lowest Hopf point, as they are followed."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from aquajax.analysis._system import System
from aquajax.analysis.continuation._follow import Course, End, Stride, crossing, follow
from aquajax.analysis.equilibria._linearisation import lineariser
from aquajax.core._model import nonnegative_mask
from aquajax.numerics import _linear as lanes
from aquajax.numerics._host import Flags, Matrices, Scalars, Vectors, namespace
from aquajax.numerics._trees import take
from aquajax.numerics._types import PyTree

T = TypeVar("T")

# The real crossings that are remembered of each branch.
_TURNS = 6


class Route(NamedTuple):
    """Each `active` lane sets out from `point` with the parameter going the `way` of that sign.

    With `any_face`, a crossing counts even where an absent species could invade.
    """

    point: Vectors
    floor: Vectors
    way: Scalars
    interval: Vectors
    active: Flags
    any_face: Flags


class Sighting(NamedTuple):
    """The lowest Hopf point to about seven digits, with its value infinite if there is none.

    `highest` is the value of the highest. `lost` says that a branch was not followed to its end,
    and `moved` that one was followed at all. The other fields are those of a `Crossing`.
    """

    point: Vectors
    scale: Vectors
    modulus: Scalars
    rising: Flags
    from_stable: Flags
    highest: Scalars
    lost: Flags
    moved: Flags

    @classmethod
    def nothing(cls, like: Vectors) -> "Sighting":
        ones = namespace(like).ones_like(like)
        one, no = ones[0], ones[0] < 0
        return cls(ones * np.inf, ones, one, no, no, -one * np.inf, no, no)


class Seen(NamedTuple, Generic[T]):
    """`turns` holds the last values at which a real eigenvalue crossed zero, or NaN. `shape` is a
    code for their number, the species present and the end, and is 0 if there was no branch."""

    best: Sighting
    turns: Float[Array, "turn lane"]
    shape: Scalars
    marks: T


def sight(
    system: System,
    axes: PyTree,
    route: Route,
    best: Sighting,
    mark: Callable[[T, Stride], T],
    marks: T,
) -> Seen[T]:
    """Follow each lane's route, improving on the `best` so far, and letting `mark` watch too."""
    xp, dense, (low, high) = namespace(route.point), nonnegative_mask(system.model), route.interval
    state, value = route.point[:-1], route.point[-1]

    def watch(seen: Seen[T], stride: Stride) -> Seen[T]:
        best = seen.best._replace(lost=seen.best.lost | stride.accepted & ~stride.new.modes.known)
        seen = seen._replace(best=best, marks=mark(seen.marks, stride))
        if xp is np and not stride.crossed.any():
            return seen
        found, node = crossing(stride), stride.new.node
        at, slack = found.point[-1], 1e-3 * abs(node.point[-1] - stride.old.node.point[-1])
        hopf = stride.crossed & found.paired & (at > low - slack) & (at < high + slack)
        doubtful = hopf & ~found.from_stable & ~route.any_face
        absent = dense[:, None] & (node.point[:-1] == 0) & doubtful
        hopf &= ~_invaded(stride.linear.jacobian, absent)
        lower, turn = hopf & (at < best.point[-1]), stride.crossed & ~found.paired
        best = best._replace(
            point=xp.where(lower, found.point, best.point),
            scale=xp.where(lower, node.scale, best.scale),
            modulus=xp.where(lower, found.modulus, best.modulus),
            rising=xp.where(lower, found.rising, best.rising),
            from_stable=xp.where(lower, found.from_stable, best.from_stable),
            highest=xp.where(hopf, xp.maximum(at, best.highest), best.highest),
        )
        turns = xp.where(turn & (seen.shape == np.arange(_TURNS)[:, None]), at, seen.turns)
        return Seen(best, turns, seen.shape + turn, seen.marks)

    ends = xp.stack([xp.minimum(low, value), xp.maximum(high, value)])
    course = Course(lineariser(system, axes), dense, route.interval, ends, route.floor)
    direction = xp.concatenate([xp.zeros_like(state), route.way[None]])
    first = Seen(best, xp.full((_TURNS, len(value)), np.nan), xp.zeros_like(value), marks)
    walk = follow(course, route.point, direction, route.active, watch, first)
    best, lost = walk.seen.best, walk.end >= End.STALLED.value
    face = lanes.total((state == 0) * np.arange(1.0, len(state) + 1)[:, None] ** 2)
    shape = (walk.end != End.NO_START.value) * (walk.end + 2**7 * walk.seen.shape + 2**14 * face)
    best = best._replace(lost=best.lost | lost, moved=best.moved | (walk.taken > 0))
    return walk.seen._replace(best=best, shape=shape)


def _invaded(jacobian: Matrices, absent: Bool[Array, "state lane"]) -> Flags:
    """Whether the absent states grow when rare, alone or together as the stages of one species do.

    They only feed one another. So they die away just if a steady trickle into each would hold them
    all at positive levels.
    """

    def levels_negative() -> Flags:
        block = xp.where(absent[:, None] & absent, jacobian, -lanes.identity(len(absent)))
        return lanes.some(lanes.solve(block, -1.0 * absent[:, None], 1e-13)[:, 0] * absent < 0)

    if (xp := namespace(jacobian, absent)) is np:
        return levels_negative() if absent.any() else absent[0]
    return jax.lax.cond(absent.any(), levels_negative, lambda: absent[0])


def lowest(sightings: Sighting) -> Sighting:
    """One sighting that sums up those of all lanes."""
    return take(sightings, (..., sightings.point[-1].argmin()))._replace(
        highest=sightings.highest.max(), lost=sightings.lost.any(), moved=sightings.moved.any()
    )
