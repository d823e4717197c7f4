"""A system's linear terms at a state of rest, and its characteristic matrix."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from aquajax.analysis._system import Kernel, System, has_mixed_orders
from aquajax.numerics._blocks import block_indices, power_of_two
from aquajax.numerics._host import Matrices, Vectors, namespace, on_host
from aquajax.numerics._newton import with_jacobian
from aquajax.numerics._trees import is_traced, take
from aquajax.numerics._types import PyTree

# A block this wide costs little more than the call, so one program serves few points and many.
_WIDEST = 256
_blocks = functools.lru_cache(maxsize=256)(block_indices)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linearisation:
    """`slopes` has a column for each state, its lags moving with it, and then for each picked
    parameter. `by_lag` has one for each lag alone. `mixed` says that stability cannot be read from
    eigenvalues, since memory is of several orders or comes with lags."""

    rates: Vectors
    slopes: Matrices
    orders: Vectors
    by_lag: Matrices
    delays: Vectors
    kernels: tuple[Kernel, ...] = dataclasses.field(metadata={"static": True})
    mixed: bool = dataclasses.field(metadata={"static": True})

    @property
    def jacobian(self) -> Matrices:
        return self.slopes[:, : len(self.slopes)]

    @property
    def sources(self) -> np.ndarray:
        """The matrix that picks each lag's source from the state."""
        return np.eye(len(self.slopes))[[kernel.source for kernel in self.kernels]]

    def characteristic(self, root: Complex[Array, "*at"]) -> Complex[Array, "*at state state"]:
        """Of one lane: the matrix that is singular where exp(`root` t) is a mode."""
        xp = namespace(self.slopes, root)
        root = xp.asarray(root)[..., None]
        powers = xp.exp(self.orders * xp.log(root))[..., None] * np.eye(len(self.orders))
        echoes = self.by_lag * departures(self.kernels, self.delays, root)[..., None, :]
        return powers - self.jacobian - echoes @ self.sources

    def slope(self, root: Complex[Array, ""]) -> Complex[Array, "state state"]:
        """Of one lane: the derivative of the `characteristic` matrix in the root."""
        spreads = np.array([kernel.stages and 1 / kernel.stages for kernel in self.kernels])
        lagged = 1 + departures(self.kernels, self.delays, root)
        echoes = self.by_lag * lagged * self.delays / (1 + root * self.delays * spreads)
        powers = self.orders * root ** (self.orders - 1)
        return powers * np.eye(len(powers)) + echoes @ self.sources


Lineariser = Callable[[Vectors], Linearisation]


def departures(
    kernels: tuple[Kernel, ...], delays: Array, root: Complex[Array, "..."]
) -> Complex[Array, "*at lag"]:
    """Each lag less its source, as a share of the source, in a mode exp(`root` t)."""
    xp, stages = namespace(delays, root), np.array([kernel.stages for kernel in kernels])
    age = root * delays
    return xp.exp(-xp.where(stages > 0, stages * xp.log(1 + age / stages.clip(1)), age)) - 1


def linearised(system: System, point: Array) -> Linearisation:
    """At one `point`, which holds the state and then the picked parameters' values."""
    size, width, kernels = len(system.model.states), len(point), system.kernels

    def rates(inputs: Array) -> Array:
        return system.rates(inputs[:size], inputs[size:width], inputs[width:])

    value, slopes = with_jacobian(rates, jnp.append(point, jnp.zeros(len(kernels))))
    return Linearisation(
        rates=value,
        slopes=slopes[:, :width],
        orders=system.orders(point[size:]),
        by_lag=slopes[:, width:],
        delays=system.delays(point[size:]),
        kernels=kernels,
        mixed=has_mixed_orders(system.model),
    )


def lineariser(system: System, axes: PyTree = None) -> Lineariser:
    """`linearised` for points in lanes, or for a lone one. `axes` marks the leaves of `system`
    that have a row for each lane. NumPy points go in blocks, through one small program."""
    size, kernels, mixed = len(system.model.states), system.kernels, has_mixed_orders(system.model)
    table = None if is_traced(system) else on_host(_table, system)
    width = min(_WIDEST, power_of_two(max(1, 16384 // size**2)))

    def linearise(points: Vectors) -> Linearisation:
        if points.ndim == 1:
            return take(linearise(points[:, None]), (..., 0))
        if table is None or namespace(points) is jnp:
            return _in_lanes(system, points, axes)
        columns, count = points.shape
        blocks = [table(points.take(block, axis=1)) for block in _blocks(count, width)]
        rows = np.concatenate([*blocks[:-1], blocks[-1][..., : (count - 1) % width + 1]], axis=-1)
        slopes, by_lag = rows[:-1, :columns], rows[:-1, columns:-2]
        rates, orders, delays = rows[:-1, -2], rows[:-1, -1], rows[-1, : len(kernels)]
        return Linearisation(rates, slopes, orders, by_lag, delays, kernels, mixed)

    return linearise


def _in_lanes(system: System, points: Vectors, axes: PyTree = None) -> Linearisation:
    return eqx.filter_vmap(linearised, in_axes=(axes, 1), out_axes=-1)(system, points)


def _table(system: System, points: Vectors) -> Matrices:
    """The linear terms as one array, which is quicker to fetch than several."""
    linear = _in_lanes(system, points)
    columns = [linear.slopes, linear.by_lag, linear.rates[:, None], linear.orders[:, None]]
    rows = jnp.concatenate(columns, axis=1)
    delays = jnp.pad(linear.delays, ((0, rows.shape[1] - len(linear.delays)), (0, 0)))
    return jnp.concatenate([rows, delays[None]])
