"""Telling a plain call from one under `jit`, `vmap` or `grad`, when its arguments do not show."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax.core._events import EventTable
from aquajax.core._lags import at_rest, lags_of
from aquajax.core._model import Model, jump_array, own_states, vector_field
from aquajax.core._stochastic import Stochastic, diffusion_matrix
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Condition, Values
from aquajax.solvers._start import full_start


def is_eager(model: Model, events: EventTable | None, stop: Condition | None = None) -> bool:
    """Whether no `jit` encloses the call, and none of the user's functions closes over a traced
    value."""
    t, y = np.zeros(()), np.ones(len(model.states))
    return not is_traced(user_functions(model, events, t, y, stop))


@eqx.filter_jit
def user_functions(
    model: Model, events: EventTable | None, t: Values, y: Values, stop: Condition | None = None
) -> list[Array]:
    """A value from each function of the user's that a path calls."""
    t, y = jnp.asarray(t), jnp.asarray(y)
    values = [
        vector_field(model, t, y, at_rest(model, y)),
        jump_array(model),
        full_start(model, y[: len(own_states(model))], t),
    ]
    if events is not None:
        values.append(events.apply(t.astype(int), y, t))
    for lag in lags_of(model).values():
        past = lag.past(t) if callable(lag.past) else lag.past
        values += [jnp.asarray(x) for x in (lag.delay, past) if x is not None]
    if isinstance(model, Stochastic):
        values.append(diffusion_matrix(model, t, y))
    return values if stop is None else [*values, jnp.asarray(stop(t, y))]
