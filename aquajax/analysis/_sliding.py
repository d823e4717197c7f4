"""Rates that jump at a switch, made continuous so that a state held on the switch is a root.

In a layer about a switch the rates of its two sides are mixed, by the share that cancels the motion
across it (Filippov's) plus the distance from it in units of the layer. So at rest either the share
is 0 or 1, at an equilibrium of one side, or the distance is exactly zero, at a sliding one. Neither
depends on the layer's width. Nor do the eigenvalues, but for one at a sliding state: it stands for
the motion across the switch, and is large and negative if both sides lead there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aquajax.numerics._field import Field
from aquajax.numerics._types import Matrix, Number, State

# Widths as shares of the state: one for judging stability, and one that Newton's method will hit.
THIN, WIDE = 1e-3, 0.5
_SWEEPS = 24


class Mixture(NamedTuple):
    """Where `near` is false the rates are the model's own. A switch is `sliding` if both its sides
    have a share in the `rate`."""

    rate: State
    near: Bool[Array, ""]
    sliding: Bool[Array, " switch"]


def sided(field: Field) -> np.ndarray:
    """The switches on the state that have two sides, and that the rates depend on."""
    return np.flatnonzero(field.switches.slides & (field.switches.stride == 2))


def mixture(field: Field, state: State, sizes: State, width: Number) -> Mixture:
    """The mixed rates at `state`, whose entries are of these `sizes`."""
    places, now = sided(field), jnp.zeros((), state.dtype)
    levels = field.levels(now, state)
    gap, above = levels.value[places], levels.value[places] > 0
    natural = levels.mode.at[places].set(jnp.where(above, 1.0, -1.0))
    normals = jax.jacfwd(lambda y: field.levels(now, y, natural).value[places])(state)
    layer = width * jax.lax.stop_gradient(jnp.abs(normals) @ sizes)
    distance = gap / jnp.where(layer > 0, layer, 1.0)

    flips = np.vstack([np.ones(len(natural)), 1 - 2 * np.eye(len(natural))[places]])
    rates = jax.vmap(lambda flip: field.rates(now, state, natural * flip))(flips)
    gains = (rates[1:] - rates[0]) * jnp.where(above, -1.0, 1.0)[:, None]
    near = (jnp.abs(distance) < 2) & ((normals * gains).sum(axis=1) != 0)
    gains = jnp.where(near[:, None], gains, 0.0)
    below = rates[0] - above @ gains
    shares = _shares(normals @ gains.T, normals @ below, distance, near)
    return Mixture(below + shares @ gains, near.any(), near & (shares > 0) & (shares < 1))


def _shares(pushes: Matrix, drift: Array, distance: Array, near: Array) -> Float[Array, " switch"]:
    """Each switch's share in turn, given the others', until they agree."""
    count, own = len(drift), jnp.where(near, jnp.diagonal(pushes), 1.0)

    def update(i: int | Array, shares: Array) -> Array:
        j = i % count
        share = (shares[j] - (drift[j] + pushes[j] @ shares) / own[j]).clip(-1, 2) + distance[j]
        return shares.at[j].set(jnp.where(share < 0, 0.0, jnp.where(share > 1, 1.0, share)))

    first = (distance > 0) * 1.0
    return update(0, first) if count == 1 else jax.lax.fori_loop(0, _SWEEPS * count, update, first)
