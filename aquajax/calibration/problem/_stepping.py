"""Taking every lane from stop to stop, by the stepper that `simulate` uses."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from aquajax.calibration.problem._crossings import with_numbers
from aquajax.calibration.problem._system import Lanes, Stop, Stops, System
from aquajax.core._events import EventTable, event_table
from aquajax.core._model import Model, jump_array
from aquajax.numerics._trees import take
from aquajax.numerics._types import LaneStates, Mask, PyTree, Scalar, State, Values
from aquajax.solvers._start import full_start
from aquajax.solvers.ode._methods import choose_method
from aquajax.solvers.ode._position import Position
from aquajax.solvers.ode._stepper import Stepper
from aquajax.solvers.ode._triggers import Triggers

T = TypeVar("T")

# The stiff scheme overestimates its errors by more than this, and its steps are costly.
_STIFF_SLACK = 30


class Flow(Protocol):
    """What is solved for: the states, or a belief about them. It is a pytree with the lanes last,
    and its methods are for one lane."""

    @property
    def densities(self) -> Mask | bool: ...

    def rates(self, model: Model, t: Scalar, y: State) -> State: ...

    def states(self, y: State) -> State: ...

    def changed(self, change: Callable[[State], State], y: State) -> State: ...


class _Leg(NamedTuple):
    """The inputs on the way to a stop, which change at a steady `slope` from the time `since`."""

    since: Array
    level: Array
    slope: Array

    @classmethod
    def of(cls, since: Array, stop: Stop) -> "_Leg | None":
        if stop.inputs is None:
            return None
        (first, last), width = jnp.asarray(stop.inputs), stop.time - since
        return cls(since, first, (last - first) / jnp.where(width > 0, width, jnp.inf))


class _Arguments(NamedTuple):
    values: Array
    flow: Flow
    crossings: Values | None
    leg: _Leg | None

    def model(self, system: System, t: Scalar) -> Model:
        leg = self.leg
        return system.driven(self.values, leg and leg.level + leg.slope * (t - leg.since))


def across(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of one lane, applied to all."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def first_state(system: System, values: Array, stops: Stops) -> State:
    """The start of one lane, with the states that wrappers add."""
    inputs = None if stops.each.inputs is None else stops.each.inputs[0, 0]
    y0 = system.started(values, stops.y0)
    return full_start(system.driven(values, inputs), y0, stops.start_time)


def through_stops(
    system: System,
    lanes: Lanes,
    values: Array,
    flow: Flow,
    start: LaneStates,
    sizes: Array,
    visit: Callable[[Stop, LaneStates], tuple[LaneStates, Array]],
) -> tuple[Array, Position]:
    """What `visit` records at each stop, NaN from where a solve fails, and the last position.

    `values` are for `System.filled`, and `visit` also gives the state from which to go on.
    """
    each, t0 = lanes.stops.each, jnp.asarray(lanes.stops.start_time)
    method = choose_method("stiff" if system.stiff else None)
    rtol = jnp.minimum(_STIFF_SLACK * lanes.rtol, 1e-3) if system.stiff else lanes.rtol
    method = dataclasses.replace(method, rtol=rtol, max_steps=lanes.steps.astype(jnp.int32))
    arguments = _Arguments(values, flow, lanes.stops.crossings, _Leg.of(t0, take(each, 0)))
    stepper, first = Stepper.begin(
        lambda given, t, y: given.flow.rates(given.model(system, t), t, y),
        arguments,
        t0,
        jnp.where(each.time[-1] > t0, each.time[-1], t0 + 1),
        start,
        method,
        axes=-1,
        densities=flow.densities,
        jumps=across(lambda values: jump_array(system.filled(values)))(values),
        varied=not system.reverse and _Arguments(True, False, False, False),  # type: ignore[arg-type]
        sizes=sizes,
        triggers=_triggers(system),
        reversed_legs=len(each.time) * system.reverse,
    )

    def leg(now: Position, row: tuple[Array, Stop]) -> tuple[Position, Array]:
        since, stop = row
        current = _reading(stepper, _Leg.of(since, stop))
        now = current.advance(now, stop.time)
        y, record = visit(stop, now.values)
        return current.moved(now, y), jnp.where(now.ok, record, jnp.nan)

    last, records = jax.lax.scan(leg, first, (jnp.vstack([t0, each.time[:-1]]), each))
    return records, last


def _triggers(system: System) -> Triggers | None:
    if not system.triggers:
        return None

    def table(given: _Arguments) -> EventTable:
        events = with_numbers(system.triggers, given.crossings)
        return cast(EventTable, event_table(system.model, events, triggers=True))

    def met(given: _Arguments, t: Scalar, y: State) -> Array:
        return jnp.append(table(given).met(given.flow.states(y)), False)

    def act(given: _Arguments, t: Scalar, y: State) -> Array:
        apply, rows = table(given).apply, range(len(system.triggers))
        return jnp.stack([given.flow.changed(functools.partial(apply, i, t=t), y) for i in rows])

    return Triggers(met, act)


def _reading(stepper: Stepper, leg: _Leg | None) -> Stepper:
    """The stepper with the inputs of another leg, which are the last of what its fields read."""
    if leg is None:
        return stepper

    def fields(stepper: Stepper) -> list[PyTree]:
        return [field for field in (stepper.trier.field, stepper.actions) if field is not None]

    return eqx.tree_at(fields, stepper, replace_fn=lambda field: field.reading(list(leg)))
