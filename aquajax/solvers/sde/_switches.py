"""Switches in time that a model does not declare, found so that fixed steps can be cut at them."""

import warnings
from typing import NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from aquajax._errors import InputError
from aquajax.core._lags import at_rest, lags_of
from aquajax.core._model import Model, Wrapper, vector_field
from aquajax.core._reading import switches_on_state
from aquajax.core._stochastic import Stochastic, noise_variances
from aquajax.numerics._blocks import power_of_two
from aquajax.numerics._field import Field
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Scalar, State, Times, Values
from aquajax.solvers._legs import Leg
from aquajax.solvers.delay._history import seen
from aquajax.solvers.ode._switch_times import MOST_SWITCHES, switch_times, switches_in_time

T = TypeVar("T")

_FIRST_ROOM, MOST_TRACED = 64, 1024
# A pulse may be smooth, so one that lasts less than this many steps is cut into as many.
_PIECES = 4


class Cuts(NamedTuple):
    """Times to cut the steps at, padded with infinity; and whether there was room for all."""

    times: Values
    complete: Values


@final
class _Everything(Wrapper):
    """Rates that hold all that a path reads: the model's rates, its noise, and its lags' pasts."""

    start: Values = eqx.field(metadata={"parameter": False})

    def rates(self, t: Scalar, state: State) -> State:
        model, rates = self.model, vector_field(self.model, t, state)
        if isinstance(model, Stochastic) and model.kind == "custom":
            rates += noise_variances(model, t, state)
        if any(callable(lag.past) for lag in lags_of(model).values()):
            pasts = seen(model, jnp.asarray(self.start), state, t, state, at_rest(model, state))
            rates += pasts.sum()
        return rates


def has_switches(model: Model) -> bool:
    """Whether anything that a path reads switches in time."""
    return switches_in_time(_Everything(model, np.zeros(())))


def minding_state_switches(model: Model, inputs: T) -> T:
    """The `inputs` of a run, which warn when they are differentiated if the rates of this one
    `model` switch on the state: fixed steps do not locate such a switch."""
    if not is_traced(inputs) or not switches_on_state(model):
        return inputs
    return jax.tree.map(lambda x: _doubted(x) if is_traced(x) else x, inputs)


@jax.custom_jvp
def _doubted(value: Values) -> Values:
    return value


@_doubted.defjvp
def _doubted_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    warnings.warn(
        "The rates switch on the state. With noise or memory, a derivative leaves out the movement "
        "of that switch, and so is wrong if they jump there. Take differences, with one key.",
        RuntimeWarning,
        stacklevel=2,
    )
    return primals[0], tangents[0]


def switch_values(model: Model) -> Values:
    """What the switches compare at some time and state. It depends on all that moves them."""

    def rates(_: None, t: Scalar, y: State) -> tuple[State]:
        return (vector_field(_Everything(model, np.zeros(())), t, y, at_rest(model, y)),)

    y = jnp.ones(len(model.states))
    return Field.read(rates, None, y).levels(jnp.zeros(()), y).value


def find_cuts(model: Model, y0: State, ts: Values, dt: Values) -> Cuts | None:
    """The cuts of a run; `None` if nothing in the model switches in time."""
    if not has_switches(model):
        return None
    room, ts = _FIRST_ROOM, ts[np.array([0, -1])]
    while not is_traced((model, y0, ts, dt, jnp.negative(1.0))):
        cuts = cuts_within(model, y0, ts, dt, room)
        if is_traced(cuts):
            break
        if cuts.complete:
            times = np.extract(np.isfinite(cuts.times), cuts.times)
            spare = power_of_two(len(times), least=8) - len(times)
            return Cuts(np.pad(times, (0, spare), constant_values=np.inf), np.True_)  # type: ignore[arg-type]
        if (room := 128 * room) > MOST_SWITCHES:
            raise InputError("The rates switch too often in this run to be followed. Shorten it.")
    return cuts_within(model, y0, ts, dt, usual_room(ts, dt))


def usual_room(ts: Values, dt: Values) -> int:
    """How many switches to leave room for, where they cannot be counted first."""
    if is_traced((ts, dt)):
        return MOST_TRACED
    return min(_FIRST_ROOM + int((ts[-1] - ts[0]) / dt / 2), MOST_TRACED)


@eqx.filter_jit
def cuts_within(model: Model, y0: State, ts: Values, dt: Values, room: int) -> Cuts:
    """The cuts at up to `room` switches."""
    times, complete = switch_times(_Everything(model, ts[0]), y0, ts[0], ts[-1], room)
    known = jnp.where(jnp.isfinite(times), times, 0)
    brief = jnp.isfinite(times[1:]) & (jnp.diff(known) < _PIECES * dt)
    within = known[:-1] + np.arange(1, _PIECES)[:, None] / _PIECES * jnp.diff(known)
    return Cuts(jnp.append(times, jnp.where(brief, within, jnp.inf)).astype(ts.dtype), complete)


def blur(ends: Times) -> Scalar:
    """How far a switch that was found may lie from the true one, in a run with these step ends."""
    ends = jax.lax.stop_gradient(ends)
    rounding = 1024 * jnp.finfo(ends.dtype).eps * jnp.abs(ends).max()
    return jnp.minimum(rounding, 1e-3 * jnp.diff(ends).max(initial=0))


def kept_clear(legs: Leg, margin: Scalar) -> Leg:
    """The legs, with their rates asked for no closer than `margin` to a jump."""
    assert legs.earliest is not None and legs.latest is not None
    edges = legs.earliest + margin, legs.latest - margin
    return eqx.tree_at(lambda leg: (leg.earliest, leg.latest), legs, edges)
