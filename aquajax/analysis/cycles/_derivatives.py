"""The derivatives of what is read off an orbit. None is computed until it is asked for."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax.analysis.cycles._floquet import Multipliers, by_size, floquet_multipliers
from aquajax.analysis.cycles._profile import SAMPLES, Profile
from aquajax.analysis.cycles._shooting import Point, Shooting, Stretches
from aquajax.core._model import jump_array
from aquajax.numerics._host import Packed
from aquajax.numerics._trees import frozen
from aquajax.numerics._types import Path, Scalar, State

_SHARES = np.linspace(0, 1, SAMPLES + 1)


class Orbit(NamedTuple):
    """A root of the shooting equations, which carries its derivatives, and a profile without."""

    shooting: Shooting
    point: Point
    profile: Profile


@eqx.filter_custom_jvp
def with_derivative(value: Array, orbit: Packed, *, function: Callable[[Packed], Array]) -> Array:
    """`value`, with the derivative of `function(orbit)`, which equals it."""
    return value


@with_derivative.def_jvp
def _(
    primals: tuple[Array, Packed],
    tangents: tuple[Array, Packed],
    *,
    function: Callable[[Packed], Array],
) -> tuple[Array, Array]:
    slope = eqx.filter_jvp(function, primals[1:], tangents[1:])[1]
    return with_derivative(*primals, function=function), slope


@jax.jit
def states(orbit: Packed) -> Path:
    shooting, point, _ = orbit.unpack()
    return shooting.chart.decode(shooting.at(point, _SHARES % 1))


@jax.jit
def multipliers(orbit: Packed) -> Multipliers:
    shooting, point, _ = orbit.unpack()
    ts = shooting.period(point) * _SHARES
    stretches = Stretches(shooting.at(point, _SHARES[:-1]), ts[:-1], ts[1:])
    pieces = shooting.solver()(stretches, point[-1:])
    rates = pieces.rate if shooting.flow.period is None else None
    return by_size(floquet_multipliers(pieces.by_start, rates, jnp.ones(SAMPLES, bool)))


@jax.jit
def extremes(orbit: Packed) -> Array:
    """An extreme lies where a rate is zero, or beside a jump whose time is known. Elsewhere, at a
    corner that moves in a way not known here, it has no derivative but NaN."""
    shooting, point, profile = orbit.unpack()
    flow, chart, period = shooting.flow, shooting.chart, shooting.period(point)
    jumps = jnp.append(flow.event_times, jump_array(flow.system.at(point[-1:])))
    jumps = jnp.concatenate([jumps / period, jumps / period + 1, np.array([0.0, 1.0])])
    swings = jnp.ptp(chart.encode(profile.extremes), axis=0)

    def extreme(place: Scalar, index: Array) -> Scalar:
        jump = jumps[jnp.abs(jumps - place).argmin()]
        pinned = (jnp.abs(frozen(jump) - place) < 1e-6) & (flow.period is not None)
        place = place + jnp.where(pinned, jump - frozen(jump), 0.0)
        t, here = place * period, shooting.at(point, place[None])[0]

        def rates(t: Scalar, here: State) -> State:
            return shooting.rate(t, here, point[-1:])

        rate = rates(t, here)
        bend = frozen(jax.jvp(rates, (t, here), (1.0, rate))[1])[index]
        flat = swings[index] < 1e-7
        smooth = frozen(rate[index]) ** 2 < 1e-4 * swings[index] * jnp.abs(bend)
        # The top of the parabola moves with the turning point, as second derivatives need.
        top = here - rate**2 / jnp.where(smooth & ~pinned & ~flat, 2 * bend, jnp.inf)
        top = jnp.where(np.arange(len(here)) == index, top, 0.0)
        return chart.decode(top)[index] * jnp.where(smooth | pinned | flat, 1.0, jnp.nan)

    return jax.vmap(jax.vmap(extreme), (0, None))(profile.places, jnp.arange(len(swings)))
