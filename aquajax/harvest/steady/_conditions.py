"""The equations that hold at the best steady harvest, which sharpen it and give its derivatives.

They are Lagrange's conditions, with the model at rest as the constraint. Discounting adds the term
of Pontryagin's costate equation.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from aquajax.harvest.steady._edge import leading_mode, moving_on_edge
from aquajax.harvest.steady._grid_search import Choice
from aquajax.harvest.steady._home import Home
from aquajax.harvest.steady._problem import Goal, SteadyProblem
from aquajax.harvest.steady._scaled import Scaled
from aquajax.numerics._newton import Iterate, implicit, newton, with_jacobian
from aquajax.numerics._trees import frozen
from aquajax.numerics._types import Count, Flag, Matrix, Scalar, State


class Optimum(NamedTuple):
    """The optimum is `smooth`, `on_edge`, or else at a kink. At an edge, `shift` is the change of
    the guarded parameter that reaches the boundary, and `eigenvalue` the one that lies on it, as a
    share of the model's own speed."""

    state: State
    settings: Array
    side: Array
    smooth: Flag
    shift: Scalar
    eigenvalue: Array
    on_edge: Flag


class _Found(NamedTuple):
    """The scaled equilibrium at each shift, the settings, and the costate."""

    xs: Array
    u: Array
    costate: State
    smooth: Flag
    exposed: Count
    kinked: Flag


def sharpen(problem: SteadyProblem, home: Home, choice: Choice) -> Optimum:
    """The grid's choice, made exact where it is smooth, and carrying derivatives."""
    scaled = Scaled.of(frozen(problem), home, choice)
    xs, u = choice.states / scaled.sizes, choice.settings / scaled.units
    size, shifts = xs.shape[1], scaled.problem.shifts
    start = jnp.concatenate([xs[0], u, jnp.zeros(size)])

    def rule(now: Iterate, residual: Array, jacobian: Matrix, count: Count) -> Iterate:
        # The conditions are linear in the costate, and the first step finds that alone.
        moving = (count > 0) | (jnp.arange(start.size) >= start.size - size)
        point = now.point - jnp.linalg.lstsq(jnp.where(moving, jacobian, 0), residual)[0]
        met = (count > 1) & (jnp.max(jnp.abs(residual)) < 1e-12 * (1 + jnp.max(jnp.abs(now.point))))
        return Iterate(point, met, ~(jnp.max(jnp.abs(point - start)[:-size]) < 1e-4))

    linearise = functools.partial(with_jacobian, functools.partial(_conditions, scaled))
    end = newton(linearise, start, rule, iterations=5)
    smooth = end.converged & ~end.failed & ~jnp.any(scaled.absent & (xs[0] != 0))
    x, u, costate = jnp.split(jnp.where(smooth, end.point, start), [size, size + len(u)])
    xs = xs.at[0].set(x)
    insides, values, _ = jax.vmap(leading_mode, (None, 0, None, 0))(scaled, xs, u, shifts)
    i = jnp.argmax(insides)
    on_edge = ~smooth & (jnp.abs(insides[i]) <= 1e-4)

    point = _moving(
        scaled._replace(problem=problem), _Found(xs, u, costate, smooth, i, ~smooth & ~on_edge)
    )
    bound = jnp.where(scaled.side < 0, problem.low, problem.high)
    settings = jnp.where(scaled.side == 0, point[size:] * scaled.units, bound)
    state = point[:size] * scaled.sizes
    return Optimum(state, settings, scaled.side, smooth, shifts[i], values[i], on_edge)


def _conditions(scaled: Scaled, unknowns: Array) -> Array:
    """In the state, the settings and the costate."""
    problem, size = scaled.problem, len(scaled.sizes)
    x, u, costate = unknowns[:size], unknowns[size:-size], unknowns[-size:]

    def lagrangian(x: State, u: Array) -> tuple[Scalar, tuple[Scalar, State]]:
        rent, balance = scaled.rent(x, u), scaled.balance(x, u)
        return rent + costate @ balance, (rent, balance)

    (by_x, by_u), (rent, balance) = jax.grad(lagrangian, (0, 1), has_aux=True)(x, u)
    if not problem.maximising:
        waiting = costate / scaled.sizes @ problem.impatience(x * scaled.sizes, u * scaled.units)
        by_x -= jnp.where(scaled.absent, 0, waiting * scaled.sizes / scaled.speed)
        by_u = jnp.where(problem.goal == Goal.open_access, rent, by_u)
    return jnp.concatenate([by_x, scaled.pinned(u, by_u), balance])


@eqx.filter_custom_jvp
def _moving(scaled: Scaled, found: _Found) -> Array:
    """The state and the settings. What gives their derivatives is traced only if one is taken."""
    return jnp.concatenate([found.xs[0], found.u])


@_moving.def_jvp
def _(primals: tuple[Scaled, _Found], tangents: tuple[Scaled, _Found]) -> tuple[Array, Array]:
    scaled, found = primals[0], frozen(primals[1])
    root = jnp.concatenate([found.xs[0], found.u, found.costate])

    def by_conditions(scaled: Scaled) -> Array:
        inner = implicit(lambda z: jnp.where(found.smooth, _conditions(scaled, z), z - root), root)
        edge = moving_on_edge(scaled, found.xs, found.u, found.exposed, ~found.smooth)
        return jnp.where(found.smooth, inner[: edge.size], edge)

    point, change = eqx.filter_jvp(by_conditions, (scaled,), tangents[:1])
    # No condition here describes a kink, so its derivative is unknown.
    return point, change * jnp.where(found.kinked, jnp.nan, 1.0)
