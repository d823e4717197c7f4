"""A branch of equilibria as the follower leaves it: its nodes, special points and ends."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from aquajax.analysis.continuation import _arclength as arc
from aquajax.analysis.continuation._arclength import Node
from aquajax.analysis.continuation._follow import LONGEST, Course, End, Stride, crossing, follow
from aquajax.analysis.equilibria._stability import Modes, modes
from aquajax.numerics._trees import take

TOO_LONG = "it was cut off, being too long"
_ENDS = {
    End.INTERVAL: arc.END_OF_INTERVAL,
    End.CLOSED: arc.CLOSED,
    End.UNBOUNDED: arc.UNBOUNDED,
    End.STALLED: arc.STALLED,
    End.TOO_LONG: TOO_LONG,
}


class Start(NamedTuple):
    """A point on a branch, the way to head from it, and the sizes at which states are small."""

    point: np.ndarray
    direction: np.ndarray
    floor: np.ndarray

    def reversed(self) -> "Start":
        return self._replace(direction=-self.direction)


class Sighted(NamedTuple):
    """A special point to about five digits, within `width` of `node`, and just before the node
    numbered `step`. The other fields are those of a `Crossing`."""

    kind: str
    node: Node
    modulus: float
    from_stable: bool
    rising: bool
    width: float
    step: int


class Track(NamedTuple):
    """Nodes on the last axis, with the verdicts of their `Modes`."""

    nodes: Node
    stable: np.ndarray
    growing: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, nodes: Node, verdict: Modes) -> "Track":
        return cls(nodes, verdict.stable, verdict.growing, verdict.known)


class Run(NamedTuple):
    """The `track` in one direction, the special points on it, and why it ends. If a density fell
    to zero, `end` holds a slot for its name."""

    track: Track
    sighted: list[Sighted]
    end: str


def runs(course: Course, starts: list[Start]) -> list[Run | None]:
    """Follow all the starts at once. One that is on no isolated branch gives nothing.

    Steps must be taken in turn, but the nodes between long ones can all be found together. Only
    where those show something that the long steps missed is the branch followed in short ones.
    """
    coarse = _followed(dataclasses.replace(course, longest=LONGEST), starts)
    found = [run and _filled(run, course) for run in coarse]
    if again := [i for i, run in enumerate(coarse) if run and not found[i]]:
        for i, run in zip(again, _followed(course, [starts[i] for i in again]), strict=True):
            found[i] = run
    return found


def _filled(run: Run, course: Course) -> Run | None:
    """The run with no step longer than the course's longest, if the new nodes hold no surprise."""
    nodes = run.track.nodes
    chords = np.diff(nodes.point) / nodes.scale[:, :-1]
    lengths = np.linalg.norm(chords, axis=0)
    pieces = np.ceil(lengths / course.longest).astype(int).clip(1)
    if not (owner := np.repeat(np.arange(len(pieces)), pieces - 1)).size:
        return run
    before, after = take(nodes, (..., owner)), take(nodes, (..., owner + 1))
    guess, _ = arc.between(before, after, np.hstack([np.arange(1, n) / n for n in pieces]))
    curve = dataclasses.replace(course, floor=np.minimum(before.scale, after.scale)[:-1])
    new = arc.corrected(curve, guess, chords[:, owner] / lengths[owner], before.scale)
    more = Track.of(new.node, modes(course.linearise(new.node.point)))
    onward = new.node.heading[-1] * before.heading[-1] > -1e-24
    near = (np.abs(new.node.point - guess) < 0.05 * lengths[owner] * before.scale).all(axis=0)
    if not (new.smooth & onward & near & (more.growing == run.track.growing[owner])).all():
        return None
    track = jax.tree.map(lambda old, new: np.insert(old, owner + 1, new, axis=-1), run.track, more)
    sighted = [
        found._replace(step=found.step + int(np.sum(owner < found.step))) for found in run.sighted
    ]
    return Run(track, sighted, run.end)


def _followed(course: Course, starts: list[Start]) -> list[Run | None]:
    point, direction, floor = (np.transpose(part) for part in zip(*starts, strict=True))
    in_lanes = dataclasses.replace(course, floor=floor, ends=course.ends[:, None])
    sighted: list[list[Sighted]] = [[] for _ in starts]
    tries: list[Track] = []
    accepted: list[np.ndarray] = []

    def watch(_: None, stride: Stride) -> None:
        for lane in np.flatnonzero(stride.crossed):
            step = sum(flags[lane] for flags in accepted)
            if found := _classified(take(stride, (..., lane)), course, step):
                sighted[lane].append(found)
        tries.append(Track.of(*stride.new))
        accepted.append(stride.accepted)

    walk = follow(in_lanes, point, direction, np.ones(len(starts), bool), watch, None)
    log = jax.tree.map(lambda *parts: np.stack(parts, axis=-1), *tries)

    def run(lane: int, end: End) -> Run:
        track = take(log, (..., lane, np.flatnonzero(np.array(accepted)[:, lane])))
        found = Run(track, sighted[lane], _ENDS.get(end, ""))
        return _landed(found, end, dataclasses.replace(course, floor=walk.floor[:, lane]))

    return [None if end == End.NO_START else run(i, End(end)) for i, end in enumerate(walk.end)]


def _classified(stride: Stride, course: Course, step: int) -> Sighted | None:
    """A branch point changes the sign of the bordered determinant, and a fold the direction."""
    (left, old), (right, new), found = stride.old, stride.new, crossing(stride)

    def orientation(node: Node) -> float:
        bordered = np.vstack([course.evaluate(node.point)[1] * node.scale, node.heading])
        return np.linalg.slogdet(arc.equilibrated(bordered)[0]).sign

    if orientation(left) != orientation(right):
        kind = "branch"
    elif left.tangent[-1] * right.tangent[-1] < 0:
        kind = "fold"
    elif abs(new.growing - old.growing) >= 2:  # or else several species invade at once
        kind = "hopf" if found.paired else "branch"
    else:
        return None
    node, width = dataclasses.replace(left, point=found.point), left.distance(right.point)
    facts = float(found.modulus), bool(found.from_stable), bool(found.rising)
    return Sighted(kind, node, *facts, width, step)


def _landed(run: Run, end: End, course: Course) -> Run:
    """The run with its last node, which has overshot, put exactly at its end."""
    nodes, stable, last = run.track.nodes, run.track.stable, len(run.track.stable) - 1
    if end == End.CLOSED:
        nodes.point[:, -1] = nodes.point[:, 0]
    if end not in (End.ZERO, End.INTERVAL):
        return run
    states = np.where(course.dense, 0.0, -np.inf), np.full(len(course.dense), np.inf)
    box = np.column_stack([np.array(states), course.ends])
    before, after = (take(nodes, (..., i)) for i in (last - 1, last))
    if not last or not (left := arc.first_exit(before, after, box)):
        return run._replace(end=arc.END_OF_INTERVAL)
    index, level = left
    reason = f"{{{index}}} fell to zero" if index < len(course.dense) else arc.END_OF_INTERVAL
    if before.point[index] == level:
        sighted = [found._replace(step=min(found.step, last)) for found in run.sighted]
        return Run(take(run.track, (..., slice(-1))), sighted, reason)
    landed = arc.land(course, before, after, index, level)
    nodes.point[:, -1], nodes.tangent[:, -1] = np.maximum(landed.point, box[0]), landed.tangent
    if any(found.step == last for found in run.sighted):
        stable[-1] = stable[-2]
    return run._replace(end=reason)
