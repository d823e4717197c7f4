"""Following a curve F(z) = 0 by pseudo-arclength, with steps measured in relative terms.

`corrected`, `advanced` and `passes` take many curves in lanes or a lone one, in NumPy or traced.
The rest take one curve, in Python.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import ArrayLike

from aquajax.numerics import _linear as lanes
from aquajax.numerics._hermite import hermite
from aquajax.numerics._host import Flags, Matrices, Scalars, Vectors, namespace
from aquajax.numerics._newton import Iterate, newton
from aquajax.numerics._types import Count

END_OF_INTERVAL = "it reached the end of the interval"
CLOSED = "it closed on itself"
UNBOUNDED = "it ran off to infinity"
STALLED = "no further step converged, as happens where the rates are not smooth or not defined"

# A step this short may turn a corner, as a branch does where the rates have a kink.
CORNER = 1e-7


class Curve(Protocol):
    """A curve defined by one equation fewer than it has unknowns."""

    @property
    def tolerance(self) -> float:
        """Newton's method stops at a step below this, in units of the scale."""

    def evaluate(self, point: Vectors) -> tuple[Vectors, Matrices]:
        """The residual and its Jacobian."""

    def scale(self, point: Vectors) -> Vectors:
        """What counts as a large change in each unknown."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Node:
    """A point of the curve. `tangent` has unit length in units of `scale`."""

    point: Vectors
    tangent: Vectors
    scale: Vectors

    @classmethod
    def along(cls, point: Vectors, direction: Vectors, scale: Vectors) -> "Node":
        length = namespace(direction, scale).sqrt(lanes.total((direction / scale) ** 2))
        return cls(point, direction / length, scale)

    @property
    def heading(self) -> Vectors:
        return self.tangent / self.scale

    def distance(self, point: Vectors) -> float:
        """How far ahead `point` lies, along the tangent."""
        return float((point - self.point) / self.scale @ self.heading)

    def only(self, unknowns: np.ndarray) -> "Node":
        """The node as seen in some of its unknowns."""
        return Node.along(self.point[unknowns], self.tangent[unknowns], self.scale[unknowns])

    def reversed(self) -> "Node":
        return dataclasses.replace(self, tangent=-self.tangent)


class Attempt(NamedTuple):
    """Whether Newton's method reached a `node`, and whether that is surely on the same curve."""

    node: Node
    converged: Flags
    smooth: Flags


class _Last(NamedTuple):
    change: Scalars
    heading: Vectors


def parameter_scale(value: Scalars, interval: Vectors) -> Scalars:
    """A large change in the parameter: a quarter of the interval, or less where it is small."""
    xp, (low, high) = namespace(value, interval), interval
    nearest = xp.where(low * high > 0, xp.minimum(abs(low), abs(high)), 0.02 * (high - low))
    outside = xp.maximum(low - value, value - high)
    return xp.minimum(xp.maximum((high - low) / 4, outside), xp.maximum(abs(value), nearest))


def equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix with each row scaled to unit size, and the rows' sizes as a column."""
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    return matrix / sizes, sizes


def corrected(
    curve: Curve, guess: Vectors, across: Vectors, scale: Vectors, active: ArrayLike = True
) -> Attempt:
    """The point of the curve on the plane through `guess` whose normal is `across`."""
    xp, tiny = namespace(guess), 1e-11 * scale
    zero = xp.zeros_like(guess[:1])
    forward = xp.concatenate([xp.zeros_like(guess[1:]), zero + 1])
    # Rounding must not bring an absent species back.
    vanishing = xp.where(abs(guess) < tiny, tiny, 0.0)

    def rule(now: Iterate, residual: Vectors, jacobian: Matrices, _: Count) -> Iterate:
        matrix = xp.concatenate([jacobian * scale, across[None]])
        both = lanes.solve(matrix, xp.stack([xp.concatenate([-residual, zero]), forward], axis=1))
        point, change = now.point + both[:, 0] * scale, lanes.largest(abs(both[:, 0]))
        last = now.memory.change
        # Beside a branch point rounding is magnified, and the steps stall above the usual limit.
        converged = (change < curve.tolerance) | (last / 2 < change) & (change < 1e-7)
        failed = ~(change < xp.maximum(last, 1e-3))
        point = xp.where(abs(point) < vanishing, 0.0, point)
        return Iterate(point, converged, failed, _Last(change, both[:, 1]))

    first = _Last(zero[0] + np.inf, across)
    found = newton(curve.evaluate, guess, rule, iterations=10, memory=first, active=active)
    with np.errstate(all="ignore"):
        node = Node.along(found.point, found.memory.heading * scale, curve.scale(found.point))
        straight = lanes.total(found.memory.heading**2) * 0.95**2 < lanes.total(across**2)
    return Attempt(node, found.converged, found.converged & straight)


def advanced(curve: Curve, node: Node, step: Scalars, active: ArrayLike = True) -> Attempt:
    """The point a `step` ahead. It is not smooth if the curve bends so much that another may have
    been hit."""
    guess = node.point + step * node.tangent
    new = corrected(curve, guess, node.heading, node.scale, active)
    miss = lanes.largest(abs(new.node.point - guess) / node.scale)
    corner = new.converged & (abs(step) <= CORNER) & (miss < 100 * CORNER)
    return new._replace(smooth=new.smooth & (miss < 0.2 * abs(step) + 1e-7) | corner)


def between(before: Node, after: Node, share: Scalars) -> tuple[Vectors, Scalars]:
    """The point a `share` of the way along the cubic between two nodes, and a bound on its error
    in units of the first one's scale."""
    chord, scale = after.point - before.point, before.scale
    length = namespace(chord).sqrt(lanes.total((chord / scale) ** 2))
    leaving, arriving = length * before.tangent, length * after.tangent
    bend = lanes.largest((abs(leaving - chord) + abs(arriving - chord)) / scale)
    return hermite(share, before.point, chord, leaving, arriving), 0.15 * bend + 1e-5


def passes(before: Node, after: Node, point: Vectors) -> Flags:
    """Whether the step between two nodes runs through `point`."""
    xp, scale = namespace(before.point, point), before.scale
    chord, offset = (after.point - before.point) / scale, (point - before.point) / scale
    square = lanes.total(chord**2) + 1e-300
    share = lanes.total(offset * chord) / square
    within = (share > -1e-6) & (share < 1 + 1e-6) & (square > 1e-300)
    if xp is np and not within.any():
        return within
    expected, error = between(before, after, xp.where(within, share, 0.0))
    same_zeros = (point == 0) | (before.point != 0) | (after.point != 0)
    return within & lanes.every(same_zeros & (abs(point - expected) < error * scale))


def correct(curve: Curve, guess: np.ndarray, across: np.ndarray, scale: np.ndarray) -> Node | None:
    """`corrected` on one curve, or nothing if it fails."""
    found = corrected(curve, guess, across, scale)
    return found.node if found.converged else None


def first_exit(
    before: Node, after: Node, box: np.ndarray, slack: float = 0.0
) -> tuple[int, float] | None:
    """The unknown by which a step first leaves the `box`, which is a row of least values and one of
    greatest, and the level at which it does. `slack` is in units of the scale."""
    edge = after.point.clip(*box)
    if not (outside := np.flatnonzero(abs(after.point - edge) > slack * after.scale)).size:
        return None
    shares = (edge - before.point)[outside] / (after.point - before.point)[outside]
    index = outside[shares.argmin()]
    return int(index), edge[index]


def land(curve: Curve, before: Node, after: Node, index: int, level: float) -> Node:
    """The point between two nodes at which one unknown is exactly `level`.

    Where the curve is singular there, as at a branch point, it is interpolated."""
    share = (level - before.point[index]) / (after.point[index] - before.point[index])
    guess = before.point + share * (after.point - before.point)
    guess[index] = level
    across = np.sign(after.point[index] - before.point[index]) * np.eye(len(guess))[index]
    node = correct(curve, guess, across, before.scale)
    if node is None or abs(node.tangent[index]) < 1e-3 * abs(before.tangent[index]):
        node = dataclasses.replace(before, point=guess)
    node.point[index] = level
    return node


def steps(
    curve: Curve,
    node: Node,
    longest: float,
    limit: Callable[[Node, Node], float] | None = None,
    shortest: float = 1e-9,
) -> Iterator[Node]:
    """Successive points, until no step succeeds. `limit` may shorten the step after each."""
    step = longest / 8
    while step > shortest:
        new, _, smooth = advanced(curve, node, step)
        if not smooth:
            step /= 3
            continue
        yield new
        step = min(2 * step, longest, limit(node, new) if limit else longest)
        node = new


def crossing_directions(
    curve: Curve, point: np.ndarray, tangent: np.ndarray, scale: np.ndarray
) -> list[np.ndarray]:
    """Both ways along the branch that crosses `tangent` at a simple branch point, in scaled units.

    The two branches lie in the Jacobian's null plane, along the zeros of a quadratic form whose
    coefficients are second derivatives, taken here by differences.
    """
    rows = scale[:-1, None]

    def slopes(offset: np.ndarray | float) -> np.ndarray:
        return curve.evaluate(point + offset * scale)[1] * scale / rows

    left, _, right = np.linalg.svd(slopes(0.0))
    old = right[-2:] @ (tangent / scale)
    old /= np.linalg.norm(old)
    along, across = old @ right[-2:], np.array([-old[1], old[0]]) @ right[-2:]
    bend = left[:, -1] @ (slopes(1e-5 * across) - slopes(-1e-5 * across))
    new = 2 * (bend @ along) * across - (bend @ across) * along
    size = np.linalg.norm(new)
    new = new / size if size > 0 else across
    new[np.abs(new) < 1e-7] = 0.0
    return [new, -new]
