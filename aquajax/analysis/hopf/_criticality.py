"""The first Lyapunov coefficient, which says whether the cycle born at a Hopf point is stable."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax.analysis._system import System
from aquajax.analysis.continuation._defining import hopf_parts
from aquajax.analysis.equilibria._linearisation import departures, lineariser
from aquajax.numerics._host import Scalars, Vectors, namespace, on_host, to_numpy
from aquajax.numerics._linear import solve_vector
from aquajax.numerics._trees import frozen, is_traced

# Each way to choose the real or the imaginary part of three directions.
_PARTS = np.array(list(itertools.product((0, 1), repeat=3)))


def first_lyapunov(system: System, unknowns: Vectors, weights: Vectors) -> Scalars:
    """Re G/2 for an eigenvector of unit length, not divided by ω, as MatCont reports it.

    G is the cubic coefficient of the normal form, by projection on the centre manifold. It is NaN
    for a fractional model, which has no periodic orbits. Leading axes are a batch.
    """
    if unknowns.ndim > 1 or is_traced((system, unknowns, weights)):
        return _compiled(system, unknowns, weights)
    with np.errstate(all="ignore"):
        return _coefficient(*to_numpy((system, unknowns, weights)))


@eqx.filter_jit
def _compiled(system: System, unknowns: Array, weights: Array) -> Array:
    each = eqx.filter_vmap(_compiled) if unknowns.ndim > 1 else _coefficient
    return each(system, unknowns, weights)


def _coefficient(system: System, unknowns: Vectors, weights: Vectors) -> Scalars:
    x, real, imag, log_frequency, values = hopf_parts(system, unknowns)
    xp, sizes = namespace(unknowns), weights[: len(x)]
    linear, frequency = lineariser(system)(xp.append(x, values)), xp.exp(log_frequency)
    derivatives, root = on_host(_derivatives, system), 1j * frequency

    def forms(*directions: Vectors) -> Vectors:
        """The second derivative along the first two directions, and the third along all. They come
        from real ones, since the rates need not be analytic."""
        stacked = xp.stack(directions)
        found = derivatives(x, values, xp.where(_PARTS[..., None], stacked.imag, stacked.real))
        shares = 1j ** _PARTS.sum(axis=1) * np.stack([1 - _PARTS[:, 2], np.ones(len(_PARTS))])
        return (shares.T[..., None] * found).sum(axis=0) / sizes

    def with_lags(mode: Vectors, root: Scalars) -> Vectors:
        shares = departures(linear.kernels, linear.delays, root)
        return xp.append(mode * sizes, shares * (linear.sources @ (mode * sizes)))

    def balanced(matrix: Vectors) -> Vectors:
        return matrix * sizes / sizes[:, None]

    q = (real + 1j * imag) / xp.sqrt(xp.sum(real**2 + imag**2)) / sizes
    swing = with_lags(q, root)
    doubling, cubic = forms(swing, swing, swing.conj())
    # The second-order terms of the centre manifold: its steady part and its double harmonic.
    steady = solve_vector(balanced(-linear.jacobian) + 0j, forms(swing, swing.conj(), swing)[0])
    double = solve_vector(balanced(linear.characteristic(2 * root)), doubling)
    induced = (
        forms(2 * swing, with_lags(steady, 0 * root), swing)[0],
        forms(swing.conj(), with_lags(double, 2 * root), swing)[0],
    )
    parts = xp.stack([cubic, *induced])
    # The last unknown of the bordered system is the part of the cubic terms that lies along q.
    turning, border = balanced(linear.characteristic(root)), balanced(linear.slope(root)) @ q
    bordered = xp.block([[-turning, border[:, None]], [q.conj()[None], xp.zeros((1, 1))]])
    along = solve_vector(bordered, xp.append(parts.sum(axis=0), 0))[-1].real
    # Where the terms cancel, as at a centre, what is left is rounding, whose sign means nothing.
    rounding = 1e-12 * xp.linalg.norm(parts, axis=1).sum() / xp.linalg.norm(q)
    along = along - frozen(along) * (abs(along) < rounding)
    return along / 2 * xp.where((linear.orders == 1).all(), 1.0, np.nan)


def criticality(lyapunov: float) -> str:
    """What the coefficient's sign means, as a sentence."""
    if np.isnan(lyapunov):
        return ""
    kind = "supercritical: the oscillation starts small and grows smoothly"
    if lyapunov > 0:
        kind = "subcritical: the state can jump to a large oscillation, even before the threshold"
    elif lyapunov == 0:
        kind = "degenerate: the cubic terms do not say how the oscillation starts"
    return f"The first Lyapunov coefficient is {lyapunov:.6g}, so it is {kind}."


@eqx.filter_jit
def _derivatives(system: System, x: Array, values: Array, directions: Array) -> Array:
    """The rates' second and third derivatives for each three `directions`, which move the state and
    then the lags alone."""
    size, point = len(x), jnp.pad(x, (0, directions.shape[-1] - len(x)))

    def rates(inputs: Array) -> Array:
        return system.rates(inputs[:size], values, inputs[size:])

    def both(three: Array) -> Array:
        second = _along(_along(rates, three[0]), three[1])
        return jnp.stack(jax.jvp(second, (point,), (three[2],)))

    return jax.vmap(both)(directions)


def _along(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (direction,))[1]
