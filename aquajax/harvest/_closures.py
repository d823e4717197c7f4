"""A user's function that closes over values which `jit`, `vmap` or `grad` is tracing."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from aquajax.core._checks import is_traced
from aquajax.core._model import Model, layers, own_states


@final
class _Hoisted(eqx.Module):
    """The function as a program, with what it closed over as leaves that derivatives can reach."""

    closed_over: list[Any]
    program: Any = eqx.field(static=True)
    output: Any = eqx.field(static=True)

    def __call__(self, model: Model, t: Any, state: Any) -> Any:
        leaves = jax.tree.leaves((eqx.filter(model, eqx.is_array), t, state))
        pairs = zip(leaves, self.program.invars, strict=True)
        inputs = [jnp.asarray(leaf, variable.aval.dtype) for leaf, variable in pairs]
        outputs = jaxpr_as_fun(ClosedJaxpr(self.program, self.closed_over))(*inputs)
        return self.output.unflatten(outputs)


def hoisted(function: Callable[..., Any], model: Model) -> Callable[..., Any]:
    """`function(model, t, state)`, with any traced values that it hides brought out as leaves."""
    arrays, rest = eqx.partition(layers(model)[-1], eqx.is_array)
    t, state = (
        jax.ShapeDtypeStruct(s, jnp.result_type(float)) for s in ((), (len(own_states(model)),))
    )
    program, shape = jax.make_jaxpr(
        lambda arrays, t, state: function(eqx.combine(arrays, rest), t, state), return_shape=True
    )(arrays, t, state)
    if not is_traced(program.consts):
        return function
    return _Hoisted(list(program.consts), program.jaxpr, jax.tree.structure(shape))
