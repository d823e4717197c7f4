"""A model as a fit sees it: a function from a row of unknowns to what is observed."""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import Literal, NamedTuple, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aquajax._errors import InputError
from aquajax.calibration.problem._error_laws import ErrorLaw
from aquajax.calibration.problem._names import is_growth_curve
from aquajax.calibration.problem._networks import with_last_weights
from aquajax.calibration.problem._options import Observing, Solver
from aquajax.core._events import Event, EventTable
from aquajax.core._forced import base_at
from aquajax.core._model import Model, own_states, parameter, with_values
from aquajax.core._stochastic import Stochastic
from aquajax.numerics._types import Floats, Scalar, State, Values

Role: TypeAlias = Literal["parameter", "start", "network", "noise"]
Observer: TypeAlias = int | Observing
Observed: TypeAlias = Float[Array, " quantity"]


@final
@dataclasses.dataclass(frozen=True)
class Target:
    """Where unknowns go: into the flat `entries` of a parameter, a start or a network."""

    role: Role
    source: str
    shape: tuple[int, ...]
    entries: tuple[int, ...]


@final
@dataclasses.dataclass(frozen=True)
class Route:
    """The options of `simulate`, for a model that is solved through it. Fixed steps must know
    their times beforehand, and those are the `grid`."""

    solver: Solver
    dt: float | None
    grid: tuple[float, ...] | None


class Change(NamedTuple):
    """What an event does: the share of each state `removed`, the amount `added`, and which of the
    system's `changes` follows, counting from 1."""

    removed: Values
    added: Values
    kind: Values


class Stop(NamedTuple):
    """A time at which a solve stops. It may see `values` there, and then undergo a `change`.

    `inputs` is (2, input): their values as the leg to this stop begins, and as it ends. A field
    that a system has no use for is `None`.
    """

    time: Values
    values: Values = None  # type: ignore[assignment]
    sides: Values | None = None
    weight: Values | None = None
    inputs: Values | None = None
    change: Change | None = None


class Stops(NamedTuple):
    """The start of a solve, and its stops along the first axis of `each`. `crossings` are the
    numbers of the system's `triggers` in this pond."""

    start_time: Values
    y0: Values
    each: Stop
    crossings: Values | None = None


class Lanes(NamedTuple):
    """Solves of one pond each, which lie along the last axis of every field.

    `noise` holds the error scales and then any unknown noise strengths. `pull` is the share of
    the way that a state is moved towards each observation of it.
    """

    unknowns: Float[Array, "unknown lane"]
    noise: Float[Array, "scale lane"]
    stops: Stops
    rtol: Float[Array, " lane"]
    steps: Float[Array, " lane"]
    pull: Float[Array, " lane"]


class Belief(NamedTuple):
    """What is known of the states. A filter has a normal law for them, as logarithms where `logs`
    and else over their usual sizes. Without noise the `mean` is the states themselves."""

    mean: Values
    covariance: Values | None = None
    logs: Values | None = None


class Ending(NamedTuple):
    """How a solve ended, how many steps it took, and the stepper's status."""

    belief: Belief
    steps: Values
    status: Values | None = None


@final
class System(eqx.Module):
    """All that is compiled into a fit. `sizes` is the usual size of each state, `inputs` names the
    parameters that follow one, and `changes` is `None` if there are no events at given times.

    It is solved by its `closed_form`, by a `route` through `simulate`, or else by the stepper: with
    the `stiff` scheme or the explicit one, and with a `reverse` mode or only a forward one.
    """

    model: Model
    sizes: Floats
    changes: tuple[Callable[[Scalar, State], State], ...] | None
    triggers: tuple[Event, ...]
    targets: tuple[Target, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    observers: tuple[Observer, ...] = eqx.field(static=True)
    laws: tuple[ErrorLaw, ...] = eqx.field(static=True)
    censored: bool = eqx.field(static=True)
    closed_form: bool = eqx.field(static=True)
    route: Route | None = eqx.field(static=True)
    stiff: bool = eqx.field(static=True, default=False)
    reverse: bool = eqx.field(static=True, default=False)

    @property
    def filtered(self) -> bool:
        return isinstance(self.model, Stochastic)

    @property
    def in_numpy(self) -> bool:
        """Whether it is a growth curve that is observed as it is, and so needs no compiling."""
        direct = all(isinstance(observer, int) for observer in self.observers)
        return self.closed_form and direct and is_growth_curve(self.model)

    def filled(self, values: Values, xp: ModuleType = jnp) -> Model:
        """The model with the unknowns, then the noise strengths, set to `values`.

        With a leading axis on `values`, every leaf of the model gets that axis.
        """
        model, batch, changes = self.model, values.shape[:-1], {}
        if batch:
            model = jax.tree.map(lambda leaf: _spread(leaf, batch), model)
        for target, part in self._parts(values):
            if target.role == "network":
                model = with_last_weights(model, target.source, part, xp)
            elif target.role != "start":
                changes[target.source] = _merged(target, model, part, xp)
        return with_values(model, changes)

    def started(self, values: Values, known: Values, xp: ModuleType = jnp) -> Values:
        """The start of the model's own states: as `known`, but for those among the unknowns."""
        fitted = {t.source: part[..., 0] for t, part in self._parts(values) if t.role == "start"}
        starts = (fitted.get(name, known[i]) for i, name in enumerate(own_states(self.model)))
        return xp.stack([xp.broadcast_to(start, values.shape[:-1]) for start in starts], axis=-1)

    def driven(self, values: Values, inputs: Values | None) -> Model:
        """The model of `filled`, at one moment of its inputs."""
        now = {} if inputs is None else dict(zip(self.inputs, inputs, strict=True))
        return with_values(self.filled(values), now)

    def observe(self, model: Model, t: Scalar, state: State) -> Observed:
        """Each observed quantity in `state`, on the scale of its errors."""
        pairs = zip(self.observers, self.laws, strict=True)
        return jnp.stack([law.scaled(_observed(one, model, t, state), jnp) for one, law in pairs])

    def kind_of(self, event: Event) -> int:
        changes = enumerate(self.changes or (), 1)
        return next((kind for kind, change in changes if same_change(change, event.change)), 0)

    def changed(self, t: Scalar, change: Change, state: State) -> State:
        """The state after an event."""
        table = EventTable(
            times=t[None],
            kept=1 - jnp.asarray(change.removed)[None],
            added=jnp.asarray(change.added)[None],
            kinds=jnp.asarray(change.kind, int)[None],
            changes=self.changes or (),
            own=len(own_states(self.model)),
        )
        return table.apply(0, state)

    def _parts(self, values: Values) -> list[tuple[Target, Values]]:
        ends = np.cumsum([len(target.entries) for target in self.targets])
        pairs = zip(self.targets, ends, strict=True)
        return [(target, values[..., end - len(target.entries) : end]) for target, end in pairs]


def same_change(one: object, other: object) -> bool:
    return one is other or bool(eqx.tree_equal(one, other))


def _observed(observer: Observer, model: Model, t: Scalar, state: State) -> Scalar:
    """One observed quantity: a state, a method of the model, or a function of it."""
    if isinstance(observer, int):
        return state[observer]
    base, own = base_at(model, t), state[: len(own_states(model))]
    value = getattr(base, observer)(t, own) if isinstance(observer, str) else observer(base, t, own)
    if value is None or jnp.size(jnp.asarray(value)) != 1:
        raise InputError("A function in observe= must return one number. Give one for each column.")
    return jnp.reshape(jnp.asarray(value, state.dtype), ())


def _merged(target: Target, model: Model, values: Values, xp: ModuleType) -> Values:
    shape, size = (*values.shape[:-1], *target.shape), math.prod(target.shape)
    if len(target.entries) == size:
        return values.reshape(shape)[()]
    free = np.isin(np.arange(size), target.entries)
    spread = values[..., np.maximum(free.cumsum() - 1, 0)].reshape(shape)
    return xp.where(free.reshape(target.shape), spread, parameter(model, target.source).value)


def _spread(leaf: Floats, batch: tuple[int, ...]) -> Floats:
    return np.broadcast_to(leaf, (*batch, *np.shape(leaf))) if eqx.is_array(leaf) else leaf
