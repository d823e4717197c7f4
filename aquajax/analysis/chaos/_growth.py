"""How small disturbances grow along a run, by the method of Benettin and others (1980).

An orthonormal set of disturbances is carried over an interval and made orthonormal again. The
intervals adapt, so that the disturbances never part by so much that the weakest is lost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aquajax.analysis.cycles._flow import Flow
from aquajax.core._lags import roughness
from aquajax.numerics._newton import with_jacobian
from aquajax.numerics._trees import select
from aquajax.numerics._types import Count, Flag, Matrix, Scalar, State
from aquajax.solvers._trajectory import Status

BLOCKS = 32
_AIM, _MOST, _SHORTEST = 4.0, 9.0, 2.0**-22


class Growth(NamedTuple):
    """Each disturbance's growth rate in each of the equal blocks that follow the transient.

    A `lost` one shrank, at some time, too abruptly to be measured. An `absent` density ended at
    zero. `rough` is the worst `roughness` of a fixed lag after the transient, and `status` is
    that of the solves.
    """

    rates: Float[Array, "block exponent"]
    lost: Bool[Array, " exponent"]
    absent: Bool[Array, " state"]
    rough: Scalar
    status: Count


class _Walk(NamedTuple):
    """The time is `laps` periods and then `clock`. Block 0 is the transient."""

    laps: Scalar
    clock: Scalar
    interval: Scalar
    block: Count
    state: State
    basis: Matrix
    growth: Growth


def growth(flow: Flow, start: State, edges: Float[Array, " block"], count: int) -> Growth:
    """`edges` holds the ends of the transient and of each block."""
    period = 2 * edges[-1] if flow.period is None else flow.period
    shortest = _SHORTEST * jnp.minimum(edges[-1], 64 * period)

    def unfinished(now: _Walk) -> Flag:
        return (now.block <= BLOCKS) & (now.growth.status == 0)

    def step(now: _Walk) -> _Walk:
        edge = jnp.maximum(edges[now.block] - now.laps * period, now.clock)
        end = jnp.minimum(now.clock + now.interval, jnp.minimum(edge, period))
        state, carried, status = _carried(flow, now.state, now.basis, jnp.stack([now.clock, end]))
        basis, logs = _orthonormal(carried, now.basis)
        apart = jnp.maximum(logs.max(), 0.0) - logs
        spread = jnp.maximum(jnp.where(now.growth.lost, 0.0, apart).max(), logs.max())
        length = end - now.clock
        # A disturbance that overflows does so because the interval is too long.
        finite = jnp.isfinite(carried).all()
        spread = jnp.where(finite, spread, 4 * _MOST)
        fitting = length * _AIM / jnp.maximum(spread, 1e-9)
        wrap, rough = end == period, roughness(flow.system.model, state)
        ahead = _Walk(
            laps=now.laps + wrap,
            clock=jnp.where(wrap, 0.0, end),
            interval=jnp.clip(
                jnp.where(length > 0, fitting, now.interval), shortest, 2 * now.interval
            ),
            block=now.block + (end == edge),
            # Far below this, the square of a disturbance as a share of the density would overflow.
            state=jnp.where(jnp.abs(state) < 1e-120, 0.0, state),
            basis=basis,
            growth=Growth(
                rates=now.growth.rates.at[now.block].add(logs),
                lost=now.growth.lost | (apart > _MOST),
                absent=flow.densities & (now.state == 0) & (state == 0),
                rough=jnp.maximum(now.growth.rough, rough) * (now.block > 0),
                status=jnp.where(finite | (status != 0), status, np.int32(Status.NOT_FINITE)),
            ),
        )
        again = now._replace(interval=jnp.maximum(jnp.minimum(fitting, length / 2), shortest))
        return select(
            (spread > _MOST) & (status != Status.STIFF) & (now.interval > shortest), again, ahead
        )

    size, zero = len(start), jnp.zeros(())
    # Disturbances in general position lie in no invariant subspace.
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0][:, :count]
    nothing = Growth(
        rates=jnp.zeros((BLOCKS + 1, count)),
        lost=jnp.zeros(count, bool),
        absent=jnp.zeros(size, bool),
        rough=zero,
        status=jnp.where((edges[0] >= 0) & (edges[1] > edges[0]), 0, np.int32(Status.BAD_INPUT)),
    )
    first = _Walk(zero, zero, 16 * shortest, jnp.array(0), start, jnp.asarray(basis), nothing)
    total = jax.lax.while_loop(unfinished, step, first).growth
    return total._replace(rates=total.rates[1:] / jnp.diff(edges)[:, None])


def _carried(flow: Flow, state: State, basis: Matrix, ts: Array) -> tuple[State, Matrix, Count]:
    def end(shift: Array) -> Array:
        run = flow.run(state + basis @ shift, ts)
        return jnp.append(run.ys[-1], run.status)

    values, slopes = with_jacobian(end, jnp.zeros(basis.shape[1]))
    return values[:-1], slopes[:-1], values[-1].astype(np.int32)


def _orthonormal(vectors: Matrix, spare: Matrix) -> tuple[Matrix, Array]:
    """Gram and Schmidt's basis, and the logarithm of each new length.

    It only combines columns, so the row of a very rare species keeps its digits, as it would not
    under reflections. Where a vector has vanished, the one in `spare` takes its place.
    """

    def add(basis: Matrix, column: Array) -> tuple[Matrix, Scalar]:
        both = jnp.stack(
            [vectors[:, column], spare[:, column] + np.sqrt(np.arange(2, 2 + len(spare)))]
        )
        for _ in range(2):
            both = both - ((both[:, :, None] * basis).sum(axis=1)[:, None] * basis).sum(axis=2)
        lengths = jnp.sqrt((both**2).sum(axis=1))
        alive = lengths[0] > 1e-14 * jnp.abs(vectors[:, column]).max()
        unit = jnp.where(alive, both[0] / lengths[0], both[1] / lengths[1])
        return basis.at[:, column].set(unit), jnp.log(jnp.maximum(lengths[0], 1e-100))

    return jax.lax.scan(add, jnp.zeros_like(vectors), jnp.arange(vectors.shape[1]))
