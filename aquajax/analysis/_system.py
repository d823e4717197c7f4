"""A model as the analysis sees it: autonomous, free of noise, and a function of some parameters."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aquajax._errors import InputError
from aquajax.analysis._sliding import THIN, WIDE, Mixture, mixture, sided
from aquajax.core._batch import batch_size, member
from aquajax.core._checks import finite
from aquajax.core._delayed import Delayed
from aquajax.core._forced import Forced
from aquajax.core._fractional import Fractional, state_orders
from aquajax.core._lags import Chains, at_rest, lags_of
from aquajax.core._model import (
    Model,
    check_model,
    layers,
    model_name,
    nonnegative_mask,
    own_states,
    parameter,
    parameter_table,
    vector_field,
    with_values,
)
from aquajax.core._reading import field_of, reads_time
from aquajax.core._start import checked_start
from aquajax.core._stochastic import Stochastic, drift
from aquajax.numerics._host import Vectors, namespace, on_host
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Indices, Matrix, Number, Numbers, Scalar, Start, State

T = TypeVar("T")
Settings = Float[Array, " picked"] | np.ndarray | Sequence[float]

MAX_STATES = 200
NOISE_LEFT_OUT = (
    "The noise was left out: this describes the model's rates alone. Noise can change whether a "
    "species persists; see invasion_rate."
)
_SEASONAL = "For the yearly cycle of a seasonal model, use periodic_orbit(model, y0, period=...)."


class Held(NamedTuple):
    """Conserved sums to hold at their `totals` for `start`, by a `pull` that is zero there.

    The pull turns each zero eigenvalue into a negative one, and changes no other.
    """

    weights: Matrix
    totals: Float[Array, " sum"]
    pull: Matrix
    start: State


class Kernel(NamedTuple):
    """The state that a lag follows, and the stages of its gamma kernel: none for a fixed delay."""

    source: int
    stages: int


class System(eqx.Module):
    """The rates of `model` as a function of the state and of some of its parameters.

    `picked` holds their places in the model's table. Rates that jump at a switch on the state are
    mixed within a `layer` of that width about it. Both are data, not structure, so that one
    compiled program serves whichever parameter is varied, and every width.
    """

    model: Model
    picked: Indices
    held: Held | None = None
    layer: Scalar | np.float64 | None = None

    @classmethod
    def of(cls, model: Model, *names: str) -> "System":
        """With no names there is still one value to give, which is ignored."""
        order = list(parameter_table(model))
        picked = np.array([order.index(name) for name in names] or [-1], np.int32)
        layer = np.float64(THIN) if _has_switches(member(model, 0)) else None
        return cls(model, picked, layer=layer)

    def at(self, values: Settings) -> Model:
        """The model with the picked parameters set to `values`."""
        changed = {}
        for place, (name, entry) in enumerate(parameter_table(self.model).items()):
            if np.size(entry.value) == 1 and len(values):
                value = entry.value
                for i in range(len(values)):
                    value = jnp.where(self.picked[i] == place, values[i], value)
                changed[name] = value
        return with_values(self.model, changed)

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        lags, states = lags_of(self.model).values(), self.model.states
        return tuple(Kernel(states.index(lag.source), lag.stages or 0) for lag in lags)

    def delays(self, values: Settings) -> Float[Array, " lag"]:
        """The mean delay of each lag."""
        lags = lags_of(self.at(values)).values() if self.kernels else ()
        return jnp.array([jnp.reshape(lag.delay, ()) for lag in lags], float)

    def rates(self, state: State, values: Settings, departures: Array | None = None) -> State:
        """The rates with each lag at its source's value, plus its entry in `departures`."""
        model = self.at(values)
        lagged = at_rest(model, state) + (0.0 if departures is None else departures)
        rates = vector_field(model, 0.0, state, lagged)
        if self.layer is not None:
            mixed = _mixture(model, state, lagged, self.layer)
            rates = jnp.where(mixed.near, mixed.rate, rates)
        if self.held is None:
            return rates
        own = len(self.held.pull)
        pull = self.held.pull @ (self.held.weights @ state[:own] - self.held.totals)
        pull = jnp.pad(pull, (0, len(state) - own))
        return rates - jnp.where(nonnegative_mask(self.model), state, 1.0) * pull

    def orders(self, values: Settings) -> State:
        """The order of each state's derivative."""
        if isinstance(self.model, Fractional):
            return state_orders(self.at(values))  # type: ignore[arg-type]
        return jnp.ones(len(self.model.states))

    def undelayed(self) -> "System":
        """The system in which to seek equilibria: the innermost model, since neither delay nor
        memory moves them, and with any switch easy to find."""
        layer = None if self.layer is None else namespace(self.layer).full_like(self.layer, WIDE)
        return System(layers(self.model)[-1], self.picked, self.held, layer)

    def slides_at(self, state: np.ndarray) -> bool:
        """Whether the model is held at `state` by a switch, and not at rest on one side of it."""
        return self.layer is not None and bool(on_host(_sliding, self.model)(state))


@eqx.filter_jit
def _has_switches(model: Model) -> bool:
    """Whether a switch with two sides moves with the state. The answer is cached with the trace."""
    return bool(sided(field_of(model)).size)


def _mixture(model: Model, state: State, lagged: Array, layer: Number) -> Mixture:
    usual = first_centre(model)[origins(model)] * (~nonnegative_mask(model) | (state == 0))
    return mixture(field_of(model, state, lagged), state, jnp.abs(state) + usual, layer)


def _sliding(model: Model, state: State) -> Array:
    return _mixture(model, state, at_rest(model, state), THIN).sliding.any()


def origins(model: Model) -> np.ndarray:
    """For each state, the own state that it equals at rest: itself, or a delay's source."""
    index = list(range(len(own_states(model))))
    for layer in reversed(layers(model)):
        if isinstance(layer, Delayed):
            index += [index[layer.states.index(layer.source)]] * layer.stages
        elif isinstance(layer, Chains):
            index += [source for source, _ in layer._sources()]
    return np.array(index)


def has_mixed_orders(model: Model) -> bool:
    """Whether a fractional model has states of different orders, or a delay."""
    return isinstance(model, Fractional) and (
        np.size(model.order) > 1
        or len(model.states) > len(own_states(model))
        or bool(lags_of(model))
    )


def first_centre(model: Model, guess: Vectors | None = None) -> Vectors:
    """The size of each own state, as far as it is known before any search."""
    size = len(own_states(model))
    start = np.abs(np.array(model.default_start or np.zeros(size), dtype=float))[:size]
    guess = np.zeros(size) if guess is None else abs(guess)
    xp = namespace(guess)
    sizes = xp.where(guess > 0, guess, start)
    return xp.where(sizes > 0, sizes, sizes.max() + (sizes.max() == 0))


def autonomous(model: Model, task: str) -> Model:
    """The model without its noise, after refusing one that has no equilibria to speak of."""
    check_model(model)
    for layer in layers(model):
        if isinstance(layer, Forced):
            raise InputError(
                f"{task} needs rates that do not change with time, but the model is Forced "
                f"({', '.join(layer.forcing)}). Analyse the unforced model, with each forced "
                f"parameter held at a value of interest. {_SEASONAL}"
            )
    check_size(model, task)
    inner = layers(member(model, 0))[-1]
    if reads_time(inner):
        raise InputError(
            f"{task} needs rates that do not change with time, but {model_name(inner)}.rates "
            f"uses t. Replace the part that depends on time by a parameter. {_SEASONAL}"
        )
    return drift(model)


def check_size(model: Model, task: str) -> None:
    """Refuse a model whose dense Jacobians would take too long."""
    if len(model.states) > MAX_STATES:
        raise InputError(
            f"The model has {len(model.states)} states; {task} takes at most {MAX_STATES}. "
            "Use fewer, such as fewer stages or points of a delay."
        )


def noise_warnings(model: Model) -> tuple[str, ...]:
    """What to say of the noise that `autonomous` removed, if there was any."""
    return (NOISE_LEFT_OUT,) if isinstance(model, Stochastic) else ()


def single(model: Model, task: str, remedy: str = "Take one member at a time.") -> None:
    """Refuse a batched model."""
    if (size := batch_size(model)) is not None:
        raise InputError(f"{task} takes one model, not a batch of {size}. {remedy}")


def concrete(tree: T, task: str, remedy: str) -> T:
    """The plain values of `tree`, for a search whose number of answers depends on them."""
    if is_traced(tree):
        arrays, rest = eqx.partition(tree, eqx.is_array)
        tree = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    if is_traced(tree):
        raise InputError(
            f"{task} cannot run under jit or vmap, since the number of its answers is not known "
            f"in advance. {remedy}"
        )
    return tree


def checked_interval(model: Model, name: str, interval: Numbers) -> Vectors:
    """`interval` as `[low, high]`, within the bounds of a parameter that can be varied."""
    entry = parameter(model, name)
    if isinstance(model, Stochastic) and name not in parameter_table(model.model):
        raise InputError(
            f"{name!r} belongs to the noise, which equilibria and thresholds leave out. To see "
            "what the noise does, use invasion_rate or ensemble."
        )
    if np.size(parameter(member(model, 0), name).value) != 1:
        raise InputError(
            f"Parameter {name!r} holds several numbers, and only one can be varied. Give that "
            "one a field of its own in the model."
        )
    interval = finite(interval, f"An end of the interval of {name!r}", *entry.bounds)
    if np.shape(interval) != (2,):
        raise InputError(f"The interval of {name!r} must be a pair of numbers, (low, high).")
    if not is_traced(interval):
        low, high = interval
        if not low < high:
            raise InputError(
                f"The interval of {name!r} runs from {low:g} to {high:g}. Give (low, high), with "
                "low below high."
            )
        if max(abs(low), abs(high)) > 1e100 or high - low < 1e-9 * max(abs(low), abs(high)):
            raise InputError(
                f"The interval of {name!r}, {low:.12g} to {high:.12g}, is out of range. Keep its "
                "ends below 1e100 in size, and its width above 1e-9 of that size."
            )
    return interval


def checked_guess(model: Model, state: Start) -> Vectors:
    """A guess at an equilibrium, as values of the model's own states."""
    return checked_start(model, state)[: len(own_states(model))]
