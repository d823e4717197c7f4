"""A model's deterministic motion, with its events, as orbits and Lyapunov exponents need it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeAlias, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aquajax._errors import InputError
from aquajax.analysis._system import System, check_size
from aquajax.core._batch import member
from aquajax.core._checks import positive
from aquajax.core._events import Event, Events, event_table, listed_events
from aquajax.core._forced import Forced, Series, Steps
from aquajax.core._fractional import Fractional
from aquajax.core._lags import lags_of, with_chains
from aquajax.core._model import Model, Wrapper, check_model, layers, nonnegative_mask, vector_field
from aquajax.core._reading import reads_time
from aquajax.core._stochastic import Stochastic
from aquajax.numerics._blocks import in_blocks
from aquajax.numerics._host import namespace, on_host
from aquajax.numerics._trees import frozen, is_traced
from aquajax.numerics._types import (
    Flag,
    Floats,
    Indices,
    Number,
    Path,
    PyTree,
    Scalar,
    State,
    Times,
)
from aquajax.solvers._trajectory import Status, Trajectory
from aquajax.solvers.delay._history import delays_of
from aquajax.solvers.ode._methods import Method
from aquajax.solvers.ode._solve import escalated, solve_ode

# The value of the parameter that is being varied. It is ignored where none is.
Value: TypeAlias = Float[Array, "1"] | np.ndarray
States: TypeAlias = Float[Array, "*time state"]
UNVARIED = np.zeros(1)

_LANES = 16


class _WithStatus(Protocol):
    @property
    def status(self) -> Array: ...


T = TypeVar("T")
Solved = TypeVar("Solved", bound=_WithStatus)


@final
class _Varied(Wrapper):
    """A system at a `value`. The value enters inside the rates, so that a solver carries a
    derivative in it alone, and not in every parameter that it might stand for."""

    picked: Indices = eqx.field(metadata={"parameter": False})
    value: Value = eqx.field(metadata={"parameter": False})

    def rates(self, t: Scalar, state: State) -> State:
        return vector_field(System(self.model, self.picked).at(self.value), t, state)

    def jump_times(self) -> Times:
        return System(self.model, self.picked).at(self.value).jump_times()


@final
class Flow(eqx.Module):
    """`period` is that with which the rates and events repeat, or `None` if they do not."""

    system: System
    method: Method
    events: tuple[Event, ...] = ()
    period: Scalar | None = None
    escalates: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, model: Model, events: Events, method: Method, task: str) -> Self:
        """The flow of a model and its events, after refusing the kinds that have none."""
        check_model(model)
        if isinstance(model, Stochastic):
            raise InputError(
                f"{task} needs a model without noise, since no noisy path repeats or stays beside "
                "another by itself. Give model.model for the rates alone; for what the noise does, "
                "use invasion_rate or stationary_distribution."
            )
        if isinstance(model, Fractional):
            raise InputError(
                f"{task} cannot take a Fractional model. It remembers its whole past, so it has "
                "no exactly periodic orbits, and disturbances fade as powers of time, not "
                "exponentially. Use simulate to see it swing."
            )
        if lags_of(chained := with_chains(model)):
            # This refuses a fixed delay that varies in time.
            eqx.filter_eval_shape(delays_of, member(chained, 0))
        model = with_chains(model, fixed=True)
        check_size(model, task)
        event_table(model, events, triggers=True)
        listed = listed_events(events)
        return cls(System.of(model), method, listed)

    def repeating(self, period: Number) -> Self:
        """The flow whose first `period` repeats. An event at its end is one at its start."""
        period, events = checked_period(period), []
        for event in self.events:
            if _is_timed(event):
                _check_within(*frozen((event.time, period)))
                time = event.time - period * (event.time == period)
                event = eqx.tree_at(lambda e: e.time, event, time)
            events.append(event)
        return dataclasses.replace(self, events=tuple(events), period=period)

    @property
    def densities(self) -> np.ndarray:
        return nonnegative_mask(self.system.model)

    @property
    def driven(self) -> bool:
        """Whether the rates or the events depend on the time."""
        return any(map(_is_timed, self.events)) or reads_time(member(self.system.model, 0))

    @property
    def triggered(self) -> bool:
        """Whether some event is set off by the state."""
        return not all(map(_is_timed, self.events))

    @property
    def tabulated(self) -> bool:
        """Whether some forcing is a table, which cannot be written to repeat for ever."""
        forced = [layer for layer in layers(self.system.model) if isinstance(layer, Forced)]
        return any(isinstance(f, Series | Steps) for m in forced for f in m.forcing.values())

    @property
    def event_times(self) -> Times:
        times = [event.time for event in self.events if _is_timed(event)]
        return namespace(*times).concatenate([np.zeros(0), *times])

    def rates(self, t: Scalar, state: State, value: Value = UNVARIED) -> State:
        return vector_field(self.system.at(value), t, state)

    def run(
        self, state: State, ts: Times, value: Value = UNVARIED, max_steps: int | None = None
    ) -> Trajectory:
        """One solve, within a traced program."""
        model, method = _Varied(self.system.model, self.system.picked, value), self.method
        if max_steps is not None:
            method = dataclasses.replace(method, max_steps=np.asarray(max_steps, np.int32))
        valid = (
            jnp.isfinite(state).all()
            & jnp.isfinite(ts).all()
            & ~(self.densities & (state < 0)).any()
        )
        events = event_table(model, self.events, triggers=True)
        return solve_ode(
            model, state, ts, method, events=events, valid=valid, escalate=self.escalates
        )

    def solver(self, prepare: Callable[[Self], Callable[..., Solved]]) -> Callable[..., Solved]:
        """`prepare(self)`. For inputs that are known, the stiff method is compiled only at need."""
        if is_traced(self):
            return prepare(self)

        def by(method: Method) -> Callable[..., Solved]:
            return prepare(dataclasses.replace(self, method=method, escalates=False))

        def solve(*inputs: PyTree) -> Solved:
            if is_traced(inputs):
                return prepare(self)(*inputs)
            return escalated(
                lambda method, _: (usual if method is self.method else by(method))(*inputs),
                self.method,
                lambda result: result.status.max(where=result.status == Status.STIFF, initial=0),
            )

        usual = by(self.method)
        return solve

    def path(self, state: State, ts: Times) -> Path:
        """The states at `ts`, which are NaN after a failure."""
        return self.solver(lambda flow: on_host(_run, flow))(state, ts).ys

    def sampled_rates(self, ts: Times | Floats, states: Path, value: Value = UNVARIED) -> Path:
        """The rates at each of several times and states."""
        return in_lanes(_rates, self)((ts, states), value)

    def repeats(self, state: State, value: Value = UNVARIED) -> Flag:
        """Whether the rates near `state` are the same a period later."""
        xp = namespace(state, self.period)
        shares = np.arange(1, 129) * 0.6180339887 % 1 + np.array([[0], [1]])
        states = xp.tile(1.1 * xp.where(state == 0, 1.0, state), (shares.size, 1))
        rates = self.sampled_rates(shares.ravel() * self.period, states, value)
        now, later = xp.split(xp.nan_to_num(rates), 2)
        return (abs(later - now) <= 1e-4 * abs(now).max(axis=0)).all()


def in_lanes(function: Callable[..., T], fixed: PyTree) -> Callable[[PyTree, Value], T]:
    """`function(fixed, members, value)`, with one compiled program for any number of members."""
    call, traced = on_host(function, fixed), is_traced(fixed)

    def each(members: PyTree, value: Value) -> T:
        if traced or is_traced((members, value)):
            return call(members, value)
        return in_blocks(lambda block: call(block, value), members, _LANES)

    return each


@eqx.filter_jit
def _run(flow: Flow, state: State, ts: Times) -> Trajectory:
    return flow.run(state, ts)


def _rates(flow: Flow, samples: tuple[Times, Path], value: Value) -> Path:
    return jax.vmap(flow.rates, (0, 0, None))(*samples, value)


class Chart(NamedTuple):
    """Coordinates in units of `sizes`. A density that is never zero is held as its logarithm, so
    that a deep trough is no harder than a shallow one. An `absent` one is always zero."""

    logged: Bool[Array, " state"]
    absent: Bool[Array, " state"]
    sizes: State

    @classmethod
    def around(cls, path: Path, densities: np.ndarray) -> Self:
        peak = namespace(path).abs(path).max(axis=0)
        logged, absent = (path > 0).all(axis=0) & densities, (peak == 0) & densities
        return cls(logged, absent, namespace(path).where(peak > 0, peak, 1.0))

    def encode(self, state: States) -> States:
        xp, scaled = namespace(state, *self), state / self.sizes
        safe = xp.where(self.logged, xp.maximum(scaled, np.finfo(float).tiny), 1.0)
        return xp.where(self.logged, xp.log(safe), scaled)

    def decode(self, coordinates: States) -> States:
        xp = namespace(coordinates, *self)
        grown = xp.exp(xp.where(self.logged, coordinates, 0.0))
        return self.sizes * xp.where(self.logged, grown, coordinates)

    def slope(self, state: States) -> States:
        """The change of each state per unit of its coordinate."""
        return namespace(state, *self).where(self.logged, state, self.sizes)


def checked_period(period: Number) -> Scalar:
    if np.ndim(checked := positive(period, "period")):
        raise InputError("period must be one number. For several, use jax.vmap.")
    return checked


def _is_timed(event: Event) -> bool:
    return event.when is None


def _check_within(times: Times, period: Scalar) -> None:
    if is_traced((times, period)):
        return
    if times.min() < 0 or times.max() > period or (times.min() == 0 and times.max() == period):
        raise InputError(
            f"An event has times from {times.min():g} to {times.max():g}, but events repeat by "
            f"themselves every {period:g}. Give each once, at its time within the first period."
        )
