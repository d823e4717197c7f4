"""The stops of each solve: its observations, the corners of its inputs, and its events, in order.

Between two stops every input is a straight line and nothing happens, so the compiled program
looks nothing up, and is the same for any pond.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, final

import jax
import numpy as np

from aquajax._errors import InputError
from aquajax.calibration.problem._conditions import Conditions, is_timed
from aquajax.calibration.problem._crossings import crossing_numbers
from aquajax.calibration.problem._observations import Observations
from aquajax.calibration.problem._system import Change, Stop, Stops, System
from aquajax.core._model import state_index
from aquajax.numerics._blocks import power_of_two
from aquajax.numerics._types import Floats, Indices, Values

MAX_CELLS = 10_000_000
_LEAST_ROWS = 16


class Rows(NamedTuple):
    """Times at which a pond is looked at, with what was seen then, or NaN."""

    time: Floats
    values: Floats
    sides: Floats
    weight: Floats


class Shapes(NamedTuple):
    """How `Stops` are packed into one column of numbers."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[int, ...], ...]

    def unpack(self, packed: Values) -> Stops:
        """The stops in `packed`, which is (number, lane)."""
        leaves, used = [], 0
        for shape in self.leaves:
            leaves.append(packed[used : (used := used + math.prod(shape))].reshape(*shape, -1))
        return self.structure.unflatten(leaves)


@final
@dataclasses.dataclass(frozen=True)
class Timeline:
    """Solves of `rows` stops each, `packed` one to a row. Each belongs to the pond `owner`.

    The points that were asked for are found at the stops `row` of the solves `lane`.
    """

    packed: Floats
    shapes: Shapes
    rows: int
    owner: Indices
    lane: Indices
    row: Indices

    @classmethod
    def of_stops(cls, stops: Stops, owner: Indices, lane: Indices, row: Indices) -> "Timeline":
        leaves, structure = jax.tree.flatten(stops)
        packed = np.hstack([leaf.reshape(len(owner), -1) for leaf in leaves], dtype=float)
        shapes = Shapes(structure, tuple(leaf.shape[1:] for leaf in leaves))
        return cls(packed, shapes, stops.each.time.shape[1], owner, lane, row)


def timeline_of_data(system: System, ponds: Sequence[Conditions], data: Observations) -> Timeline:
    """Every pond through its observations."""
    if system.closed_form:
        return _pointwise(system, ponds, data.pond, data.time)
    solves = [_stops(system, pond, rows_of(data, i)) for i, pond in enumerate(ponds)]
    return _joined(solves, np.arange(len(ponds)), _LEAST_ROWS)


def timeline_of_times(
    system: System, pond: Conditions, seen: Rows | None, times: Floats, room: int
) -> Timeline:
    """One pond through the ordered `times`, taking in what was `seen` up to each of them.

    The times are dealt out to several solves of `room` stops, if that is enough for them, so that
    the fit's own compiled program serves.
    """
    if system.closed_form:
        return _pointwise(system, [pond], np.zeros(times.size, int), times)

    def solve(part: Floats) -> tuple[Stops, Indices]:
        blank = np.full((part.size, len(system.laws)), np.nan)
        rows = Rows(part, blank, np.zeros(blank.shape), np.ones(part.size))
        if seen is not None:
            past = seen.time <= part[-1]
            rows = Rows(*(np.concatenate([a[past], b]) for a, b in zip(seen, rows, strict=True)))
        stops, places = _stops(system, pond, rows)
        return stops, places[-part.size :]

    others = len(solve(times[-1:])[0].each.time) - 1
    room = max(room, power_of_two(others + others // 8 + 1))
    each = room - others if system.route is None else times.size
    solves = [solve(times[first : first + each]) for first in range(0, times.size, each)]
    return _joined(solves, np.zeros(len(solves), int), room)


def rows_of(data: Observations, pond: int) -> Rows:
    own = slice(*data.edges[pond : pond + 2])
    return Rows(data.time[own], data.values[own], data.sides[own].astype(float), data.weight[own])


def _pointwise(
    system: System, ponds: Sequence[Conditions], pond: Indices, time: Floats
) -> Timeline:
    """A closed form needs no path, so each point is a solve of its own."""
    start_time, y0 = (np.array(part)[pond] for part in list(zip(*ponds, strict=True))[:2])
    stops = Stops(start_time, y0, Stop(time[:, None]))
    return Timeline.of_stops(stops, pond, np.arange(time.size), np.zeros(time.size, int))


def _stops(system: System, pond: Conditions, rows: Rows) -> tuple[Stops, Indices]:
    """The stops of one solve, and the place of each row among them."""
    start, end = pond.start_time, rows.time.max()
    events, change = _changes(system, pond, end)
    corners = np.concatenate([np.zeros(0), *(signal.times for signal in pond.inputs)])
    if corners.size:
        corners = np.setdiff1d(corners[(start < corners) & (corners < end)], rows.time)
    # Of stops at one time the rows come first: a pond is weighed before it is harvested.
    time = np.concatenate([rows.time, corners, events])
    order, added = np.argsort(time, kind="stable"), corners.size + events.size
    time = time[order]

    def placed(part: Values, blank: float, before: int = 0) -> Floats:
        whole = np.full((order.size, *part.shape[1:]), blank)
        whole[before : before + len(part)] = part
        return whole[order]

    before = np.r_[start, time[:-1]]
    ends = [(signal.at(before), signal.at(time, "left")) for signal in pond.inputs]
    each = Stop(
        time=time,
        values=placed(rows.values, np.nan),
        sides=placed(rows.sides, 0.0) if system.censored else None,
        weight=placed(rows.weight, 1.0) if system.filtered else None,
        inputs=np.transpose(ends, (2, 1, 0)) if ends else None,
        change=change and Change(*(placed(part, 0.0, order.size - events.size) for part in change)),
    )
    crossings = crossing_numbers(system.triggers, pond.events) if system.triggers else None
    return Stops(np.array(start), pond.y0, each, crossings), np.argsort(order)[: order.size - added]


def _changes(system: System, pond: Conditions, end: float) -> tuple[Floats, Change | None]:
    """The times of the pond's events from its start until before `end`, and what each does."""
    if system.changes is None:
        return np.zeros(0), None
    states = len(system.model.states)
    tables = [np.zeros((0, 2 + 2 * states))]
    for event in filter(is_timed, pond.events):
        table = np.zeros((np.size(event.time), 2 + 2 * states))
        table[:, 0], table[:, 1] = event.time, system.kind_of(event)
        for first, sizes in ((2, event.remove), (2 + states, event.add)):
            for name, size in sizes.items():
                table[:, first + state_index(system.model, name)] = size
        tables.append(table[(pond.start_time <= table[:, 0]) & (table[:, 0] < end)])
    times, kind, removed, added = np.split(np.vstack(tables), [1, 2, 2 + states], axis=1)
    return times[:, 0], Change(removed, added, kind[:, 0])


def _joined(solves: Sequence[tuple[Stops, Indices]], owner: Indices, least: int) -> Timeline:
    """Solves padded to one length. Those of like length lie together, as they run in step."""
    lengths = np.array([len(stops.each.time) for stops, _ in solves])
    rows, order = power_of_two(int(lengths.max()), least), np.argsort(lengths, kind="stable")
    if len(solves) * lengths.max() > MAX_CELLS:
        raise InputError(
            f"{len(solves):,} ponds of up to {lengths.max():,} rows are too many: the limit is "
            f"{MAX_CELLS:,} for ponds × rows. Thin or average the rows of the longest."
        )
    places = np.arange(rows)
    source = (lengths.cumsum() - lengths)[:, None] + np.minimum(places, lengths[:, None] - 1)
    source = source[order]
    spare = places >= lengths[order, None]
    each = jax.tree.map(lambda *parts: np.concatenate(parts)[source], *(s.each for s, _ in solves))
    each.values[spare] = np.nan
    others = [(one.start_time, one.y0, one.crossings) for one, _ in solves]
    start_time, y0, crossings = jax.tree.map(lambda *parts: np.array(parts)[order], *others)
    lane = np.repeat(np.argsort(order), [len(found) for _, found in solves])
    row = np.concatenate([found for _, found in solves])
    return Timeline.of_stops(Stops(start_time, y0, each, crossings), owner[order], lane, row)
