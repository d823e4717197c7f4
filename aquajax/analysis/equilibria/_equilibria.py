"""Where a model can rest, and whether it stays there."""

import contextlib
import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from aquajax._errors import InputError
from aquajax._progress import progress
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import (
    System,
    autonomous,
    checked_guess,
    concrete,
    first_centre,
    noise_warnings,
    origins,
    single,
)
from aquajax.analysis.equilibria._conserved import conserved_sums, held_notes, holding, in_words
from aquajax.analysis.equilibria._linearisation import lineariser
from aquajax.analysis.equilibria._result import Equilibria, Equilibrium, Settled
from aquajax.analysis.equilibria._roots import find_roots, settled
from aquajax.analysis.equilibria._search import distinct, find_all
from aquajax.core._model import Model, nonnegative_mask
from aquajax.core._reading import switches_on_state
from aquajax.numerics._host import Vectors, in_float64
from aquajax.numerics._status import guarded
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Start

_NOWHERE = np.zeros((1, 1))
_UNSOUGHT = (
    "A state may also come to rest on a step of floor or round, or on a switch that changes only "
    "other states' rates. Such rests are not sought; simulate shows them."
)


@in_float64
def equilibria(model: Model, *, state: Start = None) -> Equilibria:
    """Find a model's equilibria with no guess, those with some species absent too.

    Densities are searched at zero and above, and other states at either sign. The search is no
    proof that none is missed; a `state` tells it the sizes of the states, where to look closely,
    and the total of any conserved sum. The noise of a `Stochastic` model is left out. The states
    found can be differentiated with `jax.grad`; under `jit` or `vmap`, use `steady_state`.
    """
    drift = autonomous(model, "equilibria")
    single(drift, "equilibria", "Take one member at a time, or map steady_state over it.")
    given = None if state is None else checked_guess(drift, state)
    plain, guess = concrete(
        (drift, given),
        "equilibria",
        "Call it outside, and follow one of its states inside with steady_state(model, state).",
    )
    free, labels = System.of(plain), Labels.of(plain)
    system, home = free, first_centre(plain) if guess is None else np.asarray(guess)
    if guess is not None:
        with contextlib.suppress(InputError):  # a sum that cannot be held shows as a continuum
            system = holding(free, _NOWHERE, home)
    with progress("Seeking the equilibria"):
        found = find_all(system, _NOWHERE, guess)
    items = _described(system, found.states[0], home, labels)
    # Points of a continuum can lie at any distance, so only isolated ones tell the states' sizes.
    isolated = [np.abs(item.state[: len(home)]) for item in items if not item.continuum]
    sizes = np.max([np.zeros(len(home)), *isolated], axis=0)
    conserved = conserved_sums(free, _NOWHERE, first_centre(plain, np.where(sizes, sizes, home)))
    sums = held_notes(system.held, labels.states) or tuple(
        f"The quantity {in_words(weights, labels.states)} is conserved, so the start decides "
        "which equilibria can be reached. Give a state= to hold it at a total."
        for weights in conserved
    )
    warnings = (*noise_warnings(model), *sums, *_doubts(items, bool(sums), found.exhausted, labels))
    warnings += tuple(note for item in items for note in _sliding_notes(system, item.state, labels))
    if not any(item.stable for item in items) and switches_on_state(plain):
        warnings += (_UNSOUGHT,)
    if is_traced((drift, given)):
        items = [
            item if item.continuum else _compiled(drift, item.state[: len(home)], given, labels, ())
            for item in items
        ]
    return Equilibria(tuple(items), conserved, labels, warnings)


@in_float64
def steady_state(model: Model, state: Start = None, *, throw: bool = True) -> Equilibrium:
    """The equilibrium, stable or not, near `state` or the model's default start.

    Species at zero in the guess stay absent, the others stay present, and a conserved sum keeps
    the guess's total. It works under `jit` and `vmap`, and has derivatives of every order by the
    implicit function theorem. A failure raises; with `throw=False`, read `.ok`.
    """
    drift = autonomous(model, "steady_state")
    single(drift, "steady_state", "Map over it with jax.vmap.")
    guess = checked_guess(drift, state)
    run = _compiled if is_traced((drift, guess)) else _steady_state
    found = run(drift, guess, guess, Labels.of(drift), noise_warnings(model))
    found = dataclasses.replace(found, state=jnp.asarray(found.state))
    return guarded(found, (~found.ok).astype(int), Settled) if throw else found


def _steady_state(
    model: Model, guess: Vectors, start: Vectors | None, labels: Labels, notes: tuple[str, ...]
) -> Equilibrium:
    """The equilibrium near `guess` that has the totals of `start`."""
    system, xp = System.of(model), jnp if is_traced((model, guess)) else np
    system = system if start is None else holding(system, _NOWHERE, start)
    root = settled(system, guess, _NOWHERE[0])
    state = root.state * xp.where(root.converged, 1.0, np.nan)
    linear = lineariser(system)(xp.append(state, 0.0))
    notes += _sliding_notes(system, state, labels) if xp is np else ()
    return Equilibrium(state, root.converged, linear, system.held, labels, notes)


_compiled = eqx.filter_jit(_steady_state)


def _described(
    system: System, states: np.ndarray, home: np.ndarray, labels: Labels
) -> list[Equilibrium]:
    """The equilibria in order, each continuum reduced to its point nearest to `home`."""
    linearise = lineariser(system)

    def describe(states: np.ndarray) -> Iterator[Equilibrium]:
        for state in states:
            yield Equilibrium(state, np.True_, linearise(np.append(state, 0)), system.held, labels)

    items: list[Equilibrium] = []
    singular: dict[tuple[str, ...], list[Vectors]] = {}
    for item in describe(states):
        if _is_singular(item):
            singular.setdefault(item.absent, []).append(item.state)
        else:
            items.append(item)
    for group in singular.values():
        # Newton's method scatters around a multiple root, but only a continuum is this wide.
        apart = distinct(np.array(group), 1e-3)
        beside = apart if len(apart) >= 8 else distinct(_beside(system, apart[-1], home), 1e-3)
        if len(beside) < 8:
            items += describe(apart)
        else:
            apart = beside
            own = apart[:, : len(home)]
            distance = np.abs(own - home) / (np.abs(own) + np.abs(home) + 1e-300)
            (nearest,) = describe(apart[[distance.sum(axis=1).argmin()]])
            items.append(dataclasses.replace(nearest, continuum=True))
    dense = nonnegative_mask(system.model)
    return sorted(items, key=lambda e: (np.sum(dense & (e.state == 0)), *np.asarray(e.state)))


def _beside(system: System, state: np.ndarray, home: np.ndarray) -> np.ndarray:
    """The equilibria with the same species that are found along the null direction of a singular
    one, near it and on the way to `home`. A search from afar may reach only one end of them."""
    own = state[: len(home)]
    present = own != 0
    if not present.any():
        return state[None]
    linearise = lineariser(system.undelayed())
    jacobian = linearise(np.append(own, 0)).jacobian
    direction = np.zeros(len(own))
    direction[present] = np.linalg.svd(np.nan_to_num(jacobian * own)[:, present])[2][-1]
    lead = np.abs(direction).argmax()
    far = np.log(abs(home[lead] / own[lead]) or 1)
    moves = np.append(np.linspace(-1, 1, 16), far + np.linspace(-1, 1, 16))
    starts = own[:, None] * np.exp(np.outer(direction / direction[lead], moves))
    settings = np.zeros((1, len(moves)))
    root, there = find_roots(system, starts, settings), linearise(np.vstack([starts, settings]))
    # On a straight continuum the starts are at rest already, and Newton's steps only noise.
    resting = (abs(there.rates) <= 1e-11 * (abs(there.jacobian) * abs(starts)).sum(axis=1)).all(0)
    found = np.where(resting, starts, root.state)
    kept = (resting | root.converged) & ((found != 0) == present[:, None]).all(axis=0)
    return found.T[kept][:, origins(system.model)]


def _sliding_notes(system: System, state: np.ndarray, labels: Labels) -> tuple[str, ...]:
    note = (
        f"The equilibrium at {labels.listing(state)} lies on a switch, where the rates of its two "
        "sides cancel. Of the eigenvalue for motion across the switch, only the sign has meaning."
    )
    return (note,) if system.slides_at(state) else ()


def _is_singular(item: Equilibrium) -> bool:
    """Whether an eigenvalue is so small beside the others that it may be zero."""
    if not np.isfinite(jacobian := item._linear.jacobian).all():
        return False
    sizes = np.abs(np.linalg.eigvals(jacobian))
    return bool(sizes.min() <= 1e-7 * sizes.max())


def _doubts(
    items: list[Equilibrium], conserving: bool, exhausted: bool, labels: Labels
) -> Iterator[str]:
    for item in items:
        where, stability = labels.listing(item.state), item.stability
        if item.continuum:
            yield (
                f"The equilibrium at {where} is one of a continuum of equilibria, along which "
                "the stability may change."
            )
        elif stability == "undefined":
            yield f"The rates have no finite slope at {where}, so its stability is not known."
        elif stability == "neutral" and not conserving:
            yield (
                f"At {where} the linear terms do not decide stability. The model is at a "
                "threshold, or it has a conserved quantity, as Lotka and Volterra's has."
            )
        yield from item._unchecked()
    if not exhausted and not any(item.continuum for item in items):
        yield "The search was still finding new equilibria when it stopped, so there are more."
