"""The test of growth: for ordinary models, those with lags, and those with memory."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from aquajax._errors import InputError
from aquajax.analysis.equilibria._delay_roots import delay_roots
from aquajax.analysis.equilibria._linearisation import Linearisation
from aquajax.numerics import _linear as lanes
from aquajax.numerics._eigenvalues import Spectrum, spectrum
from aquajax.numerics._host import Flags, Scalars, Vectors, namespace
from aquajax.numerics._trees import frozen, take

# The roots that are listed for a model with lags, beyond one for each state.
EXTRA_ROOTS = 6
# What to say of a place that seems stable, but whose modes are not all known.
UNCHECKED = "At {} a delay spans too many swings for all its modes to be checked."


class Modes(NamedTuple):
    """What the linear terms say in each lane, as far as they are `known`.

    `growing` counts modes, and `leading` is the largest margin. `singular` says that an eigenvalue
    is zero. `gaps` holds the distance from the boundary of stability to the nearest growing pair,
    decaying pair, growing real mode and decaying real mode; `modulus` is that of the nearest pair.
    """

    growing: Scalars
    stable: Flags
    leading: Scalars
    singular: Flags
    known: Flags
    gaps: Float[Array, "4 lane"]
    modulus: Scalars
    eigenvalues: Spectrum


def margins(values: Spectrum | Array, order: ArrayLike, xp: ModuleType = np) -> Array:
    """How far each eigenvalue lies inside the unstable sector |arg| < order π/2 (Matignon).

    It is negative for a stable one, and at order 1 it is the real part.
    """
    tilt = (1 - order) * np.pi / 2
    return values.real * xp.cos(tilt) - xp.abs(values.imag) * xp.sin(tilt)


def modes(
    linear: Linearisation, sizes: Vectors | None = None, near: Spectrum | None = None
) -> Modes:
    """Judge each lane. The states' `sizes`, and eigenvalues `near` the answer, may help."""
    linear, defined = _finite(frozen(linear))
    xp, size, jacobian = namespace(linear.slopes), len(linear.slopes), linear.jacobian
    if linear.kernels and not linear.mixed:
        roots = delay_roots(linear)
        values, known = Spectrum(roots.values.real, roots.values.imag), defined & roots.resolved
    else:
        balanced = jacobian if sizes is None else jacobian * sizes / sizes[:, None]
        values, known = spectrum(balanced, near), defined
    moduli, margin = values.size, margins(values, linear.orders[0], xp)
    # A root of a density gives a slope at zero that stands for infinity, and rounds no other.
    top = lanes.largest(xp.where(moduli < 1e40, moduli, 0.0))
    rounding = 1e-10 * moduli + 1e-14 * top
    grows, turns = margin > rounding, abs(values.imag) > 1e-5 * moduli
    kinds = [turns & grows, turns & ~grows, ~turns & grows, ~turns & ~grows]
    gaps = [lanes.smallest(xp.where(kind, abs(margin), np.inf)) for kind in kinds]
    nearest = turns & (abs(margin) <= 1.001 * xp.minimum(gaps[0], gaps[1]) + 1e-13 * moduli)
    found = Modes(
        growing=lanes.total(grows * 1.0),
        stable=defined & lanes.every(margin < -rounding),
        leading=xp.where(defined, lanes.largest(margin), np.nan),
        singular=lanes.smallest(moduli) <= 1e-12 * top,
        known=known,
        gaps=xp.stack(gaps),
        modulus=lanes.largest(xp.where(nearest, moduli, 0.0)),
        eigenvalues=Spectrum(values.real[:size], values.imag[:size]),
    )
    return _by_winding(linear, found) if linear.mixed else found


def eigenvalues(linear: Linearisation) -> Complex[Array, "root lane"]:
    """Each lane's, the largest real part first. With lags they are the rightmost roots of the
    characteristic equation, and minus infinity fills the places of those out of reach."""
    linear, defined = _finite(linear)
    xp = namespace(linear.slopes)
    if linear.kernels and not linear.mixed:
        roots = delay_roots(linear)
        values = xp.where(roots.genuine, roots.values, -np.inf)
    else:
        values = xp.linalg.eigvals(linear.jacobian.transpose(2, 0, 1)).T + 0j
    rightmost = xp.sort(values, axis=0)[::-1][: len(linear.slopes) + EXTRA_ROOTS]
    return xp.where(defined, rightmost, np.nan)


def _finite(linear: Linearisation) -> tuple[Linearisation, Flags]:
    """The linear terms, made harmless where they are not finite, and the lanes where they are."""
    xp, size = namespace(linear.slopes), len(linear.slopes)
    checks = [linear.jacobian, linear.by_lag, linear.delays[None]][: 3 if linear.kernels else 1]
    defined = xp.isfinite(sum(lanes.total(lanes.total(check)) for check in checks))
    return dataclasses.replace(
        linear,
        slopes=xp.where(defined, linear.jacobian, -np.diag(np.arange(1.0, size + 1))[:, :, None]),
        by_lag=xp.where(defined, linear.by_lag, 0.0),
        delays=xp.where(defined, linear.delays, 0.0),
    ), defined


def _by_winding(linear: Linearisation, found: Modes) -> Modes:
    """With no eigenvalues to measure, a pair may be about to cross at any time."""
    if namespace(linear.slopes) is jnp:
        raise InputError(
            "With states of different orders, or memory with a delay, stability cannot be judged "
            "under jit or vmap, or for a batch. Take one model at a time, outside them."
        )
    counted = [winding(take(linear, (..., lane))) for lane in range(len(found.growing))]
    growing, frequency = np.array(counted).T
    return found._replace(
        growing=growing,
        stable=found.known & ~found.singular & (growing == 0),
        leading=np.nan * growing,
        gaps=lanes.column([0, 0, np.inf, np.inf]) + 0 * growing,
        modulus=frequency ** linear.orders[0],
    )


def winding(linear: Linearisation) -> tuple[int, float]:
    """Count one lane's characteristic roots with a positive real part, by the argument principle.

    The second value is the frequency at which the phase turns fastest, as it does beside a root.
    """
    sizes, orders = np.abs(np.linalg.eigvals(linear.jacobian)), np.asarray(linear.orders)
    top = sizes.max() or 1.0
    ends = np.log([1e-4 * max(sizes.min(), 1e-14 * top), 1e4 * top])
    logs = np.linspace(min(ends[0] / orders), max(ends[1] / orders), 200).clip(-600, 600)

    def phase(logs: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(linear.characteristic(1j * np.exp(logs))).sign

    phases = phase(logs)
    for _ in range(40):
        turns = np.angle(phases[1:] * phases[:-1].conj())
        coarse = np.flatnonzero(np.abs(turns) > 0.5)
        if not coarse.size:
            break
        middles = (logs[coarse] + logs[coarse + 1]) / 2
        logs = np.insert(logs, coarse + 1, middles)
        phases = np.insert(phases, coarse + 1, phase(middles))
    turns = np.angle(phases[1:] * phases[:-1].conj())
    fastest = np.argmax(np.abs(turns) / np.diff(logs).clip(1e-300))
    return round(orders.sum() / 2 - turns.sum() / np.pi), float(np.exp(logs[fastest]))
