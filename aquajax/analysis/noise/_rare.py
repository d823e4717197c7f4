"""A model in which one species is kept rare, so that the mix of its stages can settle."""

from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from aquajax.core._lags import Lag, lags_of
from aquajax.core._model import Model, nonnegative_mask, own_states, vector_field
from aquajax.numerics._types import Number, Scalar, State, Times, Values
from aquajax.solvers.delay._history import delays_of

RARE = 1e-15
_SCALE, _GROWTH = "(log of scale)", "(summed growth)"


class Invader(NamedTuple):
    """Which states are the species' own or its past's, which of those are `carried` along and not
    left at zero, and which are `counted` in its total."""

    rare: tuple[bool, ...]
    carried: tuple[bool, ...]
    counted: tuple[bool, ...]


@final
class HeldRare(Model):
    """The invader's states are scaled together, by a `pull` that keeps their total tiny.

    A fixed delay recalls them as they were scaled then. So with one, two states are added: the
    logarithm of the scale, which is recalled too, and the integral of the growth per head.
    """

    model: Model = eqx.field(metadata={"parameter": False})
    invader: Invader = eqx.field(static=True)
    pull: Number = eqx.field(metadata={"parameter": False})

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.model.states, *((_SCALE, _GROWTH) if lags_of(self.model) else ()))

    @property
    def nonnegative(self) -> tuple[bool, ...]:  # type: ignore[override]
        own = nonnegative_mask(self.model).tolist()
        return (*own, *[False] * (len(self.states) - len(own)))

    def lags(self) -> dict[str, Lag]:
        lags = {}
        for name, lag in lags_of(self.model).items():
            rare = self.invader.rare[self.model.states.index(lag.source)]
            lags[name] = Lag(lag.source, lag.delay, past=None if rare else lag.past)
            if rare:
                lags[name + _SCALE] = Lag(_SCALE, lag.delay)
        return lags

    def rates(self, t: Scalar, state: State, **lagged: Scalar) -> State:
        (rare, carried, counted), size = map(np.array, self.invader), len(self.model.states)
        state, added = jnp.split(jnp.asarray(state), [size])
        seen = [
            lagged[name] * jnp.exp(lagged[name + _SCALE] - added[0])
            if name + _SCALE in lagged
            else lagged[name]
            for name in lags_of(self.model)
        ]
        rates, total = vector_field(self.model, t, state, jnp.array(seen)), jnp.sum(state * counted)
        growth = jnp.sum(rates * counted) / total
        excess = growth + self.pull * jnp.log(total / RARE)
        rates = jnp.where(carried, rates - excess * state, rates * ~rare)
        return jnp.append(rates, jnp.stack([excess, growth])) if seen else rates

    def jump_times(self) -> Times:
        return self.model.jump_times()

    def __check_init__(self) -> None:
        if lags_of(self.model):
            eqx.filter_eval_shape(delays_of, self.model)  # refuses one that varies in time

    def _own_states(self) -> tuple[str, ...]:
        return own_states(self.model)

    def _coverage(self) -> dict[str, tuple[Values, Values]]:
        return self.model._coverage()
