"""Newton's method for equilibria from a distant start, and derivatives of converged roots."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from aquajax.analysis._system import System, origins
from aquajax.analysis.equilibria._linearisation import lineariser
from aquajax.core._model import nonnegative_mask
from aquajax.numerics import _linear as lanes
from aquajax.numerics._host import Flags, Matrices, Vectors, namespace
from aquajax.numerics._newton import Iterate, Linearisation, implicit, newton
from aquajax.numerics._trees import frozen, is_traced
from aquajax.numerics._types import Count, PyTree
from aquajax.numerics._xla import stored

ITERATIONS = 40
# A state that has changed by this factor is on its way to zero or infinity.
_ASTRAY = 1e22


class Root(NamedTuple):
    state: Vectors
    converged: Flags


class Aids(NamedTuple):
    """The `sizes` of the states, and which rates are divided by their states.

    That removes the root at zero, and makes a Lotka-Volterra rate linear.
    """

    sizes: Vectors
    per_capita: Bool[Array, "state lane"]


def find_roots(
    system: System,
    start: Vectors,
    values: Vectors,
    aids: Aids | None = None,
    axes: PyTree = None,
    active: ArrayLike = True,
) -> Root:
    """In each lane, own states at which the rates vanish, found free of the states' units.

    Without `aids`, the species present at `start` stay present. One that starts at zero stays
    there unless it has an inflow. `axes` marks the leaves of `system` that have a row per lane.
    """
    xp, size, inner = namespace(start, values), len(start), system.undelayed()
    signed, linearise = ~nonnegative_mask(inner.model)[:, None], lineariser(inner, axes)

    def evaluate(point: Vectors) -> tuple[Vectors, Matrices]:
        linear = linearise(point)
        return linear.rates, linear.jacobian

    def rule(now: Iterate, rates: Vectors, jacobian: Matrices, count: Count) -> Iterate:
        state, finished = _step(now.point[:size], rates, jacobian, now.memory, signed, count)
        point, moved = xp.concatenate([state, now.point[size:]]), abs(state) / now.memory.sizes
        vanishing = now.memory.per_capita & ~signed & (moved > 0) & (moved < 1 / _ASTRAY)
        sound = lanes.every((moved < _ASTRAY) & ~vanishing)
        return Iterate(point, finished & sound, ~sound, now.memory)

    aids = aids or Aids(xp.where(start == 0, 1.0, abs(start)), xp.ones(start.shape, bool))
    point = xp.concatenate([start, values])
    found = newton(
        evaluate, point, rule, iterations=ITERATIONS, memory=aids, active=active, separable=True
    )
    state, converged = found.point[:size], found.converged
    if (held := system.held) is not None:  # where every term is zero, nothing pulls a sum back
        terms = held.weights * xp.where(converged, state, 0.0).T[:, None]
        excess = abs(terms.sum(axis=-1) - held.totals)
        converged = converged & (excess <= 1e-6 * abs(terms).sum(axis=-1)).all(axis=-1)
    return Root(state, converged)


def _step(
    x: Vectors,
    rates: Vectors,
    jacobian: Matrices,
    aids: Aids,
    signed: np.ndarray,
    count: Count,
) -> tuple[Vectors, Flags]:
    """The next state, and whether it is the last. No step changes a density by more than a factor
    that shrinks as the iteration goes on, so densities stay positive and cycles are broken."""
    xp, (sizes, per_capita), absent = namespace(x), aids, (x == 0) & ~signed
    # At zero a rate such as x log x is NaN, and the slope of a square root is infinite.
    jacobian = xp.where(absent[None] | absent[:, None], 0.0, jacobian)
    scale = abs(x) + 1e-4 * signed * xp.minimum(sizes, lanes.largest(abs(x)))
    balanced = abs(rates) <= 1e-12 * lanes.total(abs(jacobian) * scale, 1)
    # A state with no size of its own is at rest only if its rate is exactly zero.
    restless, scale = (scale == 0) & (rates != 0), xp.where(scale > 0, scale, sizes)
    diagonal = xp.where(absent, 1.0, xp.where(per_capita & ~signed, rates, 0.0))
    matrix = jacobian * scale - lanes.identity(len(x)) * diagonal
    # A rate per head that no state changes gives no step, so the state goes the way it is heading.
    flat = lanes.largest(abs(matrix), 1) < 1e-15 * abs(rates)
    right = xp.where(absent, 0.0, -xp.where(flat, xp.sign(rates), rates))
    matrix = xp.where((flat & ~absent)[:, None], 0.0, matrix)
    relative = lanes.solve(matrix, right[:, None], 1e-13)[:, 0]
    relative = stored(relative) if xp is jnp else relative
    stride = lanes.largest(xp.where(restless, np.inf, abs(relative)))
    finished = lanes.every(balanced) & (stride < 1e-3)

    limit, moved = 1 + xp.exp(7 * 0.9**count), x + relative * scale
    reach = limit * xp.maximum(abs(x), sizes)
    limited = xp.where(signed, moved.clip(-reach, reach), moved.clip(x / limit, x * limit))
    vanishes = (abs(moved) < 1e-10 * scale + 1e-150) & (signed | ~per_capita)
    moved = xp.where(absent, sizes * (rates != 0), xp.where(vanishes, 0.0, limited))
    # At a singular root the last step is noise, so it is taken only if it is small.
    moved = xp.where(finished & (stride > 1e-7), x, moved)
    if xp is np and not finished.any():
        return moved, finished
    # On the threshold of an invasion, a trace of the invader changes no rate by more than rounding.
    entries = abs(matrix)
    weight = lanes.largest(entries / (lanes.largest(entries, 1)[:, None] + 1e-300))
    return xp.where(finished & ~signed & (weight > 0) & (weight < 1e-10), np.nan, moved), finished


def linearisation(system: System, values: Vectors) -> Linearisation:
    """Each lane's rates and Jacobian as a function of its state, at its own `values`."""
    linearise = lineariser(system)

    def evaluate(states: Vectors) -> tuple[Vectors, Matrices]:
        linear = linearise(namespace(states, values).concatenate([states, values]))
        return linear.rates, linear.jacobian

    return evaluate


def settled(system: System, guess: Vectors, values: Vectors) -> Root:
    """The equilibrium near `guess` at `values` of the picked parameters, for use inside `jit`,
    `vmap` and derivatives of any order.

    `guess` has the model's own states, and the answer has all. Species at zero in the guess stay
    absent, the others stay present, and held sums keep their totals: where no such equilibrium
    exists, `converged` is false. The state is finite even after a failure.
    """
    traced, inner = is_traced((system, guess, values)), system.undelayed()
    xp = jnp if traced else np
    start = xp.asarray(frozen(guess), float)
    found = find_roots(frozen(system), start[:, None], xp.asarray(frozen(values))[:, None])
    converged = found.converged[0]
    root = xp.where(converged, found.state[:, 0], start)

    def residual(x: Vectors) -> Vectors:
        return jnp.where(converged, inner.rates(x, values), x - root)

    return Root((implicit(residual, root) if traced else root)[origins(system.model)], converged)
