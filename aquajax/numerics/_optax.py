"""The one loop around an Optax optimiser."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from aquajax.numerics._types import Count, PyTree, Scalar

P = TypeVar("P")
R = TypeVar("R")


class Descent(NamedTuple, Generic[P, R]):
    """The `point` reached, and the `record` that the caller keeps along the way. `blind` counts
    the steps whose slope was not finite."""

    point: P
    record: R
    optimiser_state: optax.OptState
    blind: Count


def descend(
    optimiser: optax.GradientTransformation,
    loss: Callable[[P, R], tuple[Scalar, PyTree]],
    move: Callable[[Count, P, P, R, PyTree], tuple[P, R]],
    start: P,
    record: R,
    steps: Count | int,
) -> Descent[P, R]:
    """Take `steps` steps down `loss(point, record) -> (value, notes)`, as one compiled loop.

    `move(step, point, update, record, notes)` applies the optimiser's update, within any bounds,
    and gives the next point and record. A slope that is not finite counts as zero.
    """
    extended = optax.with_extra_args_support(optimiser)

    def step(count: Count, now: Descent[P, R]) -> Descent[P, R]:
        (value, notes), slope = jax.value_and_grad(loss, has_aux=True)(now.point, now.record)
        sound = jnp.array([jnp.isfinite(g).all() for g in jax.tree.leaves(slope)], bool).all()
        slope = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), slope)
        update, state = extended.update(
            slope,
            now.optimiser_state,
            now.point,
            value=value,
            grad=slope,
            value_fn=lambda point: loss(point, now.record)[0],
        )
        point, record = move(count, now.point, update, now.record, notes)
        return Descent(point, record, state, now.blind + ~sound)

    first = Descent(start, record, optimiser.init(start), jnp.int32(0))
    return jax.lax.fori_loop(0, steps, step, first)
