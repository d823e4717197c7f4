"""Small operations on pytrees."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from aquajax.numerics._types import PyTree

T = TypeVar("T")


def is_traced(tree: PyTree) -> bool:
    """Whether any part of `tree` is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def frozen(tree: T) -> T:
    """`tree`, cut off from differentiation."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def select(flag: ArrayLike, when_true: T, when_false: T) -> T:
    """One of two trees of the same shape. With the lanes last, `flag` may choose for each lane.

    It stays in NumPy if all that it is given is there."""
    if isinstance(flag, np.ndarray | np.bool_):

        def either(a: ArrayLike, b: ArrayLike) -> ArrayLike:
            plain = isinstance(a, np.ndarray | np.generic) and isinstance(
                b, np.ndarray | np.generic
            )
            return np.where(flag, a, b) if plain else jnp.where(flag, a, b)

        return jax.tree.map(either, when_true, when_false)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), when_true, when_false)


def take(tree: T, index: ArrayLike | slice | tuple[object, ...]) -> T:
    """`leaf[index]` for each array of `tree`: one member of a batch, or some."""
    return jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, tree)


def row(tree: T, index: ArrayLike) -> T:
    """As `take`, for a traced index that is known to be in range, and so needs no mending."""
    options = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, **options), tree)
