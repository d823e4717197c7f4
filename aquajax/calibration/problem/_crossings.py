"""Events that a state sets off, which may differ from pond to pond or belong to a plan.

Those of one form, such as a harvest above some level, are compiled once. Their levels and amounts
are numbers that each lane carries.
"""

from collections.abc import Iterable, Sequence
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from aquajax.core._events import Event
from aquajax.core._model import Model, own_states, state_index
from aquajax.numerics._types import Floats, Scalar, State, Values

_NEVER_REACHED = 1e100


@final
class _Planned(eqx.Module):
    """What a planned event does: nothing before the time `since`, when the records end."""

    event: Event
    since: Floats
    states: tuple[str, ...] = eqx.field(static=True)
    own: int = eqx.field(static=True)
    whole: ClassVar[bool] = True

    def __call__(self, t: Scalar, state: State) -> State:
        add, remove, new = self.event.add, self.event.remove, list(state)
        for i, name in enumerate(self.states):
            new[i] = jnp.reshape(new[i] * (1 - remove.get(name, 0)) + add.get(name, 0), ())
        if self.event.change is not None:
            new[: self.own] = jnp.ravel(
                jnp.asarray(self.event.change(t, jnp.stack(new[: self.own])))
            )
        return jnp.where(t < self.since, state, jnp.stack(new))


def planned(event: Event, model: Model, since: float) -> Event:
    """An event of a plan, which a crossing before the time `since` does not set off."""
    if event.when is None:
        return event
    for name in (*event.add, *event.remove):
        state_index(model, name)
    change = _Planned(event, np.array(since), model.states, len(own_states(model)))
    return Event(event.when, change=change)


def as_given(event: Event, start: float = np.inf) -> Event:
    """The event that `planned` was given, if that does the same in a run from `start`."""
    change = event.change
    return change.event if isinstance(change, _Planned) and change.since <= start else event


def crossing_forms(ponds: Iterable[Sequence[Event]]) -> tuple[Event, ...]:
    """One event for each form, and as many of a form as any pond has."""
    forms: list[Event] = []
    for events in {tuple(map(id, events)): events for events in ponds}.values():
        forms += _dealt(forms, events)[1]
    return tuple(forms)


def crossing_numbers(forms: Sequence[Event], events: Sequence[Event]) -> Floats:
    """The numbers that make the `forms` into one pond's `events`."""
    own = _dealt(forms, events)[0]
    leaves = jax.tree.leaves(eqx.filter(own, eqx.is_inexact_array))
    return np.concatenate([np.ravel(leaf) for leaf in leaves])


def with_numbers(forms: Sequence[Event], numbers: Values | None) -> Sequence[Event]:
    """The events that `crossing_numbers` stand for."""
    if numbers is None:
        return ()
    left = iter(numbers)

    def filled(leaf: Values) -> Values:
        return jnp.array([next(left) for _ in range(leaf.size)]).reshape(leaf.shape)

    return jax.tree.map(lambda leaf: filled(leaf) if eqx.is_inexact_array(leaf) else leaf, forms)


def _dealt(forms: Sequence[Event], events: Sequence[Event]) -> tuple[list[Event], list[Event]]:
    """For each form one of the events, or else one that never happens; and those left over."""
    own, left = [], [event for event in events if event.when is not None]
    for form in forms:
        alike = (i for i, event in enumerate(left) if eqx.tree_equal(_form(event), _form(form)))
        if (place := next(alike, None)) is not None:
            own.append(left.pop(place))
        else:
            far = np.full(np.shape(form.time.level), _NEVER_REACHED * (2 * form.time.rising - 1))
            own.append(eqx.tree_at(lambda event: event.time.level, form, far))
    return own, left


def _form(event: Event) -> object:
    return jax.tree.map(lambda x: str(np.shape(x)) if eqx.is_inexact_array(x) else x, event)
