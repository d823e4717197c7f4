"""Things that happen to a run: sudden changes at given times, and a condition that ends it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from aquajax._errors import InputError
from aquajax.core._checks import finite
from aquajax.core._functions import as_pytree
from aquajax.core._model import Model, own_states, state_index
from aquajax.core._outside import notice_changes
from aquajax.numerics._closures import Pure, pure
from aquajax.numerics._types import Condition, Number, Numbers, Scalar, State, StateFunction, Values


@final
class When(eqx.Module):
    """In place of an event's time: each time that a state rises `above` a level, or falls `below`.

    A run that starts beyond the level has not crossed it.
    """

    state: str = eqx.field(static=True)
    level: Number
    rising: bool = eqx.field(static=True)

    def __init__(
        self, state: str, *, above: Number | None = None, below: Number | None = None
    ) -> None:
        if (above is None) == (below is None):
            raise InputError("Give When one level, as above= or below=. For both, use two events.")
        self.state, self.rising = state, below is None
        self.level = finite(above if below is None else below, "The level of When")
        if np.size(self.level) != 1:
            raise InputError("The level of When is one number. For several, use an event for each.")


@final
class Event(eqx.Module):
    """A sudden change of the states at one `time` or several, or `When` a level is crossed.

    ```python
    aj.Event(30, add={"N": 500})                    # stocking
    aj.Event([90, 120], remove={"N": [0.3, 0.5]})   # partial harvests, or deaths, as fractions
    aj.Event(60, change=lambda t, state: ...)       # anything else: the model's own new states
    aj.Event(aj.When("N", above=800), remove={"N": 0.5})
    ```

    The three act in the order `remove`, `add`, `change`. A value saved at an event's time is the
    one just before it, as a weighing on the morning of a harvest would be. So an event at the
    first time of a run happens, and one at its last time, or outside it, does not.
    """

    time: Any
    add: dict[str, Values]
    remove: dict[str, Values]
    change: StateFunction | None

    def __init__(
        self,
        time: Numbers | When,
        *,
        add: Mapping[str, Numbers] | None = None,
        remove: Mapping[str, Numbers] | None = None,
        change: StateFunction | None = None,
    ) -> None:
        if not (add or remove or change):
            raise InputError("The event does nothing. Give it add=, remove= or change=.")
        self.time = time if isinstance(time, When) else finite(time, "The event's time").reshape(-1)
        self.add = self._sizes(add, "amount added to", -np.inf, np.inf)
        self.remove = self._sizes(remove, "fraction removed from", 0, 1)
        self.change = None if change is None else as_pytree(change, "change")

    @property
    def when(self) -> When | None:
        """The crossing that sets the event off, if it has no times."""
        return self.time if isinstance(self.time, When) else None

    def _sizes(self, sizes: object, what: str, low: float, high: float) -> dict[str, Values]:
        if not isinstance(sizes, Mapping | None):
            raise InputError(f"Name the state in an event, as in {{'N': 0.3}}, not {sizes!r:.80}.")
        checked = {n: finite(v, f"The {what} {n!r}", low, high) for n, v in (sizes or {}).items()}
        for name, size in checked.items():
            if np.shape(size) not in ((), (_rows(self),)):
                raise InputError(f"Give one {what} {name!r}, or one for each time of the event.")
        return checked


Events: TypeAlias = Event | Sequence[Event] | None


def listed_events(events: Events) -> tuple[Event, ...]:
    """One event, several or none, as a tuple."""
    return (events,) if isinstance(events, Event) else tuple(events or ())


@final
class EventTable(eqx.Module):
    """All the events of a run: a row for each of their `times`, in no particular order, and after
    those a row for each trigger. A change whose `whole` is true acts on every state, and any other
    on the model's `own`."""

    times: Array
    kept: Array
    added: Array
    kinds: Array
    changes: tuple[StateFunction, ...]
    own: int = eqx.field(static=True)
    triggers: tuple[When, ...] = ()
    watched: tuple[int, ...] = eqx.field(static=True, default=())

    def apply(self, row: ArrayLike, state: State, t: Scalar | None = None) -> State:
        """The state after the event in `row`, which for a trigger acts at `t`."""
        state = state * self.kept[row].astype(state.dtype) + self.added[row].astype(state.dtype)
        if not self.changes:
            return state

        def changed(change: StateFunction, state: State) -> State:
            size = len(state) if getattr(change, "whole", False) else self.own
            new = change(self.times[row] if t is None else t, state[:size])
            new = jnp.ravel(jnp.asarray(new, state.dtype))
            if new.size != size:
                raise InputError(
                    f"An event's change returns {new.size} values for {size} states. Return one "
                    "per state."
                )
            return jnp.concatenate([new, state[size:]])

        branches = [functools.partial(changed, change) for change in self.changes]
        return jax.lax.switch(self.kinds[row], [lambda state: state, *branches], state)

    def gaps(self, state: State) -> Array:
        """How far each trigger's state is beyond its level: negative until it gets there."""
        pairs = zip(self.triggers, self.watched, strict=True)
        gaps = [(state[i] - jnp.reshape(w.level, ())) * (1 if w.rising else -1) for w, i in pairs]
        return jnp.array(gaps, state.dtype)

    def met(self, state: State) -> Array:
        """Whether each trigger's state is at its level or beyond."""
        pairs = [
            (w.rising, state[i], jnp.reshape(w.level, ()))
            for w, i in zip(self.triggers, self.watched, strict=True)
        ]
        return jnp.array([y >= level if rising else y <= level for rising, y, level in pairs], bool)

    def triggered(self, t: Scalar, state: State) -> Array:
        """The state after each trigger, `(trigger, state)`."""
        rows = range(len(self.times), len(self.kinds))
        return jnp.stack([self.apply(row, state, t) for row in rows])


def event_table(model: Model, events: Events, *, triggers: bool = False) -> EventTable | None:
    """Check `events` against the model and tabulate them; `None` when there are none.

    The caller says whether it acts on `triggers`. If not, they are refused.
    """
    events = list(listed_events(events))
    if not all(isinstance(event, Event) for event in events):
        raise InputError("events must be a list of aquajax.Event.")
    if not events:
        return None
    notice_changes(events)
    events.sort(key=lambda event: isinstance(event.time, When))
    whens = tuple(event.time for event in events if isinstance(event.time, When))
    if whens and not triggers:
        raise InputError("An event with When cannot be used here. Give the event its times.")

    def columns(event: Event, sizes: dict[str, Values]) -> Array:
        table = jnp.zeros((_rows(event), len(model.states)))
        for name, size in sizes.items():
            table = table.at[:, state_index(model, name)].set(size)
        return table

    custom = np.array([event.change is not None for event in events])
    timed = events[: len(events) - len(whens)]
    return EventTable(
        times=jnp.concatenate([jnp.zeros(0), *(event.time for event in timed)]),
        kept=1 - jnp.concatenate([columns(event, event.remove) for event in events]),
        added=jnp.concatenate([columns(event, event.add) for event in events]),
        kinds=jnp.asarray(np.repeat(custom * custom.cumsum(), list(map(_rows, events)))),
        changes=tuple(event.change for event in events if event.change is not None),
        triggers=whens,
        watched=tuple(state_index(model, when.state) for when in whens),
        own=len(own_states(model)),
    )


def _rows(event: Event) -> int:
    return 1 if isinstance(event.time, When) else np.size(event.time)


@final
class Until(eqx.Module):
    """End a run when the named state first reaches `level`, from either side."""

    state: str = eqx.field(static=True)
    level: Number

    def __init__(self, state: str, level: Number) -> None:
        self.state = state
        self.level = finite(level, "The level to stop at")


class _Distance(eqx.Module):
    index: int = eqx.field(static=True)
    level: Number

    def __call__(self, t: ArrayLike, state: Array) -> Array:
        return state[self.index] - self.level


def stop_function(model: Model, stop: Until | Condition | None) -> Condition | None:
    """`stop` as a function of time and state whose change of sign ends the run."""
    if isinstance(stop, Until):
        return _Distance(state_index(model, stop.state), stop.level)
    return None if stop is None else as_pytree(stop, "stop")


def pure_stop(stop: Condition | None, t0: Array, y0: Array) -> Pure[Array] | None:
    """A stop condition as a pure function whose change of sign ends the run.

    One that is true or false is zero when true, so it also ends a run at the start.
    """
    if stop is None:
        return None

    def signed(t: Array, y: Array) -> Array:
        value = jnp.asarray(stop(t, y))
        if value.size != 1:
            raise InputError(
                f"stop gives {value.size} values. Give it one level, or make it return one value, "
                "as in (state < 1).any()."
            )
        value = value.reshape(())
        return (~value if value.dtype == bool else value).astype(y.dtype)

    return pure(signed, t0, y0)
