"""What is known of each pond besides its observations: its start, its inputs and its events."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple, final

import numpy as np

from aquajax._errors import InputError, unknown
from aquajax.calibration.problem._crossings import as_given, planned
from aquajax.calibration.problem._inputs import Input, by_pond, planned_input, read_input
from aquajax.calibration.problem._options import ByPond, Options
from aquajax.calibration.problem._signal import Signal, typical_signal
from aquajax.core._events import Event
from aquajax.core._model import layers, nonnegative_mask, own_states, parameter, state_index
from aquajax.data._records import Course, Records
from aquajax.data._words import counted, listed
from aquajax.numerics._types import Floats, Indices


class Conditions(NamedTuple):
    """Those of one pond. `y0` has the model's own states; a fitted start replaces its entry.

    Each input is known, or planned, up to its time in `ends`.
    """

    start_time: float
    y0: Floats
    inputs: tuple[Signal, ...]
    ends: tuple[float, ...]
    events: tuple[Event, ...]


class Beginnings(NamedTuple):
    """When each pond starts, and the starts that columns give, by state. If they were `measured`,
    they hold at the time of their row."""

    times: Floats
    values: Mapping[str, Floats]
    measured: bool
    notes: tuple[str, ...]


@final
@dataclasses.dataclass(frozen=True)
class Farm:
    """The conditions of every pond. `inputs` names the parameters that their signals drive, and
    `events` are those that all ponds share."""

    ponds: tuple[Conditions, ...]
    inputs: tuple[str, ...]
    events: tuple[Event, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def typical(self, members: Indices) -> Conditions:
        """The conditions of one pond, or the usual ones among several."""
        ponds = [self.ponds[i] for i in members]
        if len(ponds) == 1:
            return ponds[0]
        signals = zip(*(pond.inputs for pond in ponds), strict=True)
        alike = len({tuple(id(as_given(e)) for e in pond.events) for pond in ponds}) == 1
        return Conditions(
            start_time=float(np.median([pond.start_time for pond in ponds])),
            y0=np.median([pond.y0 for pond in ponds], axis=0),
            inputs=tuple(map(typical_signal, signals)),
            ends=tuple(np.max([pond.ends for pond in ponds], axis=0)),
            events=ponds[0].events if alike else self.events,
        )


def start_columns(options: Options, records: Records, fitted: set[str]) -> dict[str, str]:
    """The column behind each start: as given, or else as the model's `fit_starts` asks for the
    states that are neither given nor `fitted`."""
    if not isinstance(options.y0, Mapping | None):
        return {}
    wanted = getattr(layers(options.model)[-1], "fit_starts", {})
    taken = {*fitted, *(options.y0 or ())}
    found = {s: role for s, role in wanted.items() if s not in taken and role in records.roles}
    complete = {
        state: role
        for state, role in found.items()
        if np.unique(records._course(role).pond).size == len(records.ponds)
    }
    return complete | options.start_columns


def beginnings(options: Options, records: Records, columns: Mapping[str, str]) -> Beginnings:
    """A column that says one thing of each pond, such as the number stocked, holds at the start
    of the fit. One that changes was measured, and then each pond starts at its first entry."""
    first = float(records.time.min())
    start = first if options.start_time is None else options.start_time
    if start > first:
        raise InputError(
            f"The start time, {start:g}, is after the first observation, at {first:g}. Start no "
            "later than that, or leave out the earlier rows."
        )
    ponds, values, times, notes = np.array(records.ponds), {}, [], []
    observed = records.time[np.searchsorted(records.pond, np.arange(len(ponds)))]
    for state, column in columns.items():
        course = _course(records, column)
        if (lacking := np.setdiff1d(np.arange(len(ponds)), course.pond)).size:
            raise InputError(
                f"Pond {listed(ponds[lacking])} has no {column!r} to start {state} from. Fill it "
                "in, or leave the pond out."
            )
        earliest = np.searchsorted(course.pond, np.arange(len(ponds)))
        values[state] = course.values[earliest]
        _check_start(options, state, values[state], column, ponds)
        changes = any(np.ptp(own) > 0 for _, own in by_pond(course, len(ponds)))
        times += [course.time[earliest]] * (changes or column in records.values)
        notes.append(f"{state} starts from the column {records.roles.get(column, column)!r}.")
    if not times:
        return Beginnings(np.full(len(ponds), start), values, False, tuple(notes))
    wanted = times[0] if options.start_time is None else start
    if (odd := (np.array(times) != wanted).any(axis=0) | (times[0] > observed)).any():
        raise InputError(
            f"In pond {listed(ponds[odd])} the first {listed(columns.values())} is not at the "
            "start: each must be given at one time, which is start_time if there is one, and no "
            "later than the first observation. Fill it in, or leave out the earlier rows."
        )
    notes += ["Each pond starts at its own first entry."] * bool(np.ptp(times[0]))
    return Beginnings(times[0], values, True, tuple(notes))


def farm_of(
    options: Options, records: Records, columns: Mapping[str, str], begun: Beginnings, y0: Floats
) -> Farm:
    """The conditions that the options and the input `columns` give to each pond."""
    size = len(records.ponds)
    lasts = records.time[np.searchsorted(records.pond, np.arange(size), "right") - 1]
    known = {n: read_input(options, records, n, c, begun.times) for n, c in columns.items()}
    for name in options.plan.inputs.keys() - known.keys():
        if name not in options.fixed and name in (options.free or (name,)):
            parameter(options.model, name)
            raise InputError(f"{name!r} was fitted. Only an input or a fixed value can be planned.")
        value = options.fixed.get(name, parameter(options.model, name).value)
        known[name] = Input([Signal.of(value, name)] * size, np.full(size, -np.inf))
    last_of = dict(zip(records.ponds, lasts.tolist(), strict=True))
    inputs = {name: planned_input(options, name, known[name], last_of) for name in sorted(known)}
    starts = np.tile(y0, (size, 1))
    for state, values in begun.values.items():
        starts[:, own_states(options.model).index(state)] = values
    plans = [_of_pond(options.plan.events, name) for name in last_of]
    ponds = tuple(
        Conditions(
            start_time=float(begun.times[i]),
            y0=starts[i],
            inputs=tuple(one.signals[i] for one in inputs.values()),
            ends=tuple(float(one.ends[i]) for one in inputs.values()),
            events=(
                *_of_pond(options.events, name),
                *(planned(event, options.model, last) for event in events_from(plan, last)),
            ),
        )
        for i, ((name, last), plan) in enumerate(zip(last_of.items(), plans, strict=True))
    )
    later = (planned(e, options.model, lasts.max()) for e in options.plan.events.get(None, ()))
    shared = (*options.events.get(None, ()), *later)
    notes = [*begun.notes, *(note for one in inputs.values() for note in one.notes)]
    warnings = [warning for one in inputs.values() for warning in one.warnings]
    if options.events:
        notes.append(
            f"The fit includes {counted(sum(map(len, options.events.values())), 'event')}."
        )
        warnings += _missed_events(options, float(begun.times.min()))
    return Farm(ponds, tuple(inputs), shared, tuple(notes), tuple(warnings))


def check_ponds(given: ByPond[object], records: Records) -> None:
    for name in given.keys() - {None, *records.ponds}:
        raise unknown("pond", name, records.ponds, records.source)


def is_timed(event: Event) -> bool:
    """Whether an event happens at given times, and not when a state crosses a level."""
    return event.when is None


def events_from(events: tuple[Event, ...], start: float) -> Iterator[Event]:
    """The events without the times before `start`."""
    for event in events:
        if not is_timed(event) or (later := np.asarray(event.time) >= start).all():
            yield as_given(event, start)
        elif later.any():
            add, remove = (
                {state: np.broadcast_to(size, later.shape)[later] for state, size in sizes.items()}
                for sizes in (event.add, event.remove)
            )
            yield Event(np.asarray(event.time)[later], add=add, remove=remove, change=event.change)


def _of_pond(events: ByPond[tuple[Event, ...]], pond: str) -> tuple[Event, ...]:
    return (*events.get(None, ()), *events.get(pond, ()))


def _missed_events(options: Options, start: float) -> list[str]:
    timed = (event for events in options.events.values() for event in events if is_timed(event))
    first = min((float(np.min(event.time)) for event in timed), default=start)
    warning = (
        f"The event at time {first:g} does not happen, since the fit starts at {start:g}. Start "
        "earlier with --start-time (start_time= in Python)."
    )
    return [warning] * (first < start)


def _course(records: Records, column: str) -> Course:
    if column not in records.values:
        return records._course(column)
    return dataclasses.replace(records, extras=records.values, unweighed=None)._course(column)


def _check_start(options: Options, state: str, values: Floats, column: str, ponds: Indices) -> None:
    if nonnegative_mask(options.model)[state_index(options.model, state)] and (values < 0).any():
        raise InputError(
            f"{column!r} is negative in pond {listed(ponds[values < 0])}, but {state} is a "
            "density. Correct it."
        )
