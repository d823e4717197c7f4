"""Weighted sums of the states that the rates never change, such as a closed pond's nitrogen.

The equilibria of such a model lie on a continuum, and are isolated only once its totals are held.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from aquajax._errors import InputError
from aquajax.analysis._system import Held, System, first_centre, origins
from aquajax.analysis.equilibria._linearisation import lineariser
from aquajax.core._model import nonnegative_mask
from aquajax.numerics._host import Either, Flags, Matrices, Scalars, Vectors, namespace
from aquajax.numerics._trees import frozen, is_traced

SAMPLES = 24


class _Sums(NamedTuple):
    """A row of `weights` on the own states for each sum, among rows of zeros. `in_transit` says
    that a sum is conserved only at rest, since some of it waits in a delay or in memory."""

    weights: Matrices
    in_transit: Flags
    speed: Scalars


def holding(system: System, settings: Float[Either, "setting picked"], start: Vectors) -> System:
    """The system with the sums that it conserves at all `settings` held at their totals for
    `start`. Under a transformation it always holds a row for each state, which may be zeros."""
    traced = is_traced((system, settings, start))
    xp = jnp if traced else np
    start = xp.asarray(start)
    sizes = first_centre(system.model, frozen(start))
    weights, in_transit, speed = _sums(system, xp.asarray(settings), sizes)
    if not traced:
        if not weights.any():
            return system
        weights = echelon(weights)
        if in_transit:
            raise InputError(
                f"The quantity {in_words(weights[0], system.model.states)} is conserved but for "
                "the delay or the states' different orders, so the equilibria form a continuum. "
                "Write one state as the total less the others."
            )
    pull = speed * xp.linalg.pinv(frozen(weights) * sizes)
    pull = pull * xp.where(nonnegative_mask(system.model)[: len(sizes)], 1.0, sizes)[:, None]
    totals = xp.where(in_transit, np.nan, weights @ start)
    return dataclasses.replace(system, held=Held(weights, totals, pull, start))


def held_afresh(system: System, settings: Float[Either, "setting picked"]) -> System:
    """The system after a change of its model, which may have changed the weights of its sums."""
    if system.held is None:
        return system
    return holding(dataclasses.replace(system, held=None), settings, system.held.start)


def conserved_sums(system: System, settings: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weights on the model's own states, one row per conserved sum, in echelon form."""
    return echelon(_sums(system, settings, sizes).weights)


def may_conserve(system: System) -> bool:
    """Whether a sum is conserved when arbitrary numbers stand in for those being traced."""
    random = np.random.default_rng(0)

    def known(leaf: object) -> object:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        return random.uniform(0.3, 0.9, leaf.shape).astype(leaf.dtype)

    stand_in = jax.tree.map(known, dataclasses.replace(system, picked=np.array([-1], np.int32)))
    return bool(_sums(stand_in, np.zeros((1, 1)), first_centre(system.model)).weights.any())


def _sums(system: System, settings: Vectors, sizes: Vectors) -> _Sums:
    """The directions in which the rates and all their slopes vanish, at many scattered states."""
    xp, size, source = namespace(settings, sizes), len(sizes), origins(system.model)
    states = sizes[:, None] * 10 ** np.random.default_rng(0).uniform(-1, 1, (size, SAMPLES))
    values = settings[np.linspace(0, len(settings) - 1, SAMPLES).astype(int)].T
    linear = lineariser(system)(xp.concatenate([states[source], values]))
    rates, slopes, by_lag = linear.rates[:size], linear.jacobian[:size], linear.by_lag[:size]
    finite = xp.isfinite(rates.sum(axis=0) + slopes.sum(axis=(0, 1)))
    rates, slopes, by_lag = (xp.where(finite, x, 0.0) for x in (rates, slopes, by_lag))
    speed = xp.median(frozen(abs(rates).mean(axis=1)) / sizes)
    at_rest = (np.eye(size)[source].T @ slopes).reshape(size, -1)
    weights = unchanged_by(rates, at_rest) * (finite.sum() >= 4)
    # States of different orders give back what they exchange at different speeds.
    ordered = (rates * linear.orders[:size])[:, None]
    moves = xp.concatenate([slopes, by_lag, ordered], axis=1).reshape(size, -1)
    scale = _scale(rates)
    leaks = _unit_rows(moves.T / scale) @ (weights * scale).T
    return _Sums(weights, abs(leaks).max() > 1e-6, speed + (speed == 0))


def unchanged_by(rates: Vectors, others: Vectors) -> Matrices:
    """A row of weights for each sum that no column of `rates` or of `others` changes, among rows of
    zeros. It has the derivatives that those imply, as when a weight is a yield."""
    xp, size, scale = namespace(rates, others), len(rates), _scale(rates)
    rows = _unit_rows(xp.concatenate([rates, others], axis=1).T / scale)
    left, strengths, right = xp.linalg.svd(frozen(rows), full_matrices=False)
    null = strengths <= 1e-11 * strengths[0]
    weights = right * null[:, None]
    if xp is jnp:
        inverse = right.T @ (left / xp.where(null, np.inf, strengths)).T
        weights = xp.linalg.solve(np.eye(size) + inverse @ (rows - frozen(rows)), weights.T).T
    return (weights - frozen(weights) * (abs(weights) < 1e-10)) / scale


def _scale(rates: Vectors) -> Vectors:
    scale = frozen(abs(rates).mean(axis=1))
    return scale + (scale == 0)


def _unit_rows(rows: Matrices) -> Matrices:
    largest = frozen(abs(rows).max(axis=1, keepdims=True))
    return rows / (largest + (largest == 0))


def echelon(weights: Vectors) -> np.ndarray:
    """The same sums as simply as they can be written, without the rows of zeros."""
    from scipy.linalg import qr

    rows = np.asarray(weights)[np.any(weights, axis=1)]
    if not len(rows):
        return rows
    scale = np.abs(rows).max(axis=0)
    rows = rows / (scale + (scale == 0))
    leading = np.sort(qr(rows, pivoting=True, mode="r")[1][: len(rows)])
    rows = np.linalg.solve(rows[:, leading], rows)
    rows = np.where(np.abs(rows) < 1e-9, 0.0, rows) * scale
    return rows / rows[np.arange(len(rows)), (rows != 0).argmax(axis=1)][:, None]


def held_notes(held: Held | None, states: tuple[str, ...]) -> tuple[str, ...]:
    """What to say of the sums that were held. Of a batch, the first member speaks."""
    if held is None or is_traced(held):
        return ()
    weights, totals = np.asarray(held.weights), np.asarray(held.totals)
    first = (0,) * (totals.ndim - 1)
    if not np.isfinite(totals[first]).all():
        return ()
    sums = echelon(weights[first])
    amounts = sums @ np.linalg.lstsq(weights[first], totals[first], rcond=None)[0]
    places = ["its total for each member's start" if first else f"{x:.8g}" for x in amounts]
    return tuple(
        f"The conserved quantity {in_words(row, states)} is held at {place}."
        for row, place in zip(sums, places, strict=True)
    )


def holding_for(system: System, settings: np.ndarray, guess: np.ndarray | None) -> System:
    """`holding`, at the totals of the guess or else of the default start."""
    model = system.model
    if (start := model.default_start if guess is None else guess) is not None:
        return holding(system, settings, np.asarray(start, float)[: len(first_centre(model))])
    if len(sums := conserved_sums(system, settings, first_centre(model))):
        raise InputError(
            f"The quantity {in_words(sums[0], model.states)} is conserved, so the equilibria "
            "depend on its total. Give a state= that has the total you mean."
        )
    return system


def in_words(weights: np.ndarray, states: tuple[str, ...]) -> str:
    """A weighted sum as text, such as `N + P + 2.5 Z`."""
    terms = []
    for weight, state in zip(weights, states, strict=False):
        factor = f"{abs(weight):.6g} "
        if weight:
            terms.append(f"{'+' if weight > 0 else '-'} {'' if factor == '1 ' else factor}{state}")
    return " ".join(terms).removeprefix("+ ")
