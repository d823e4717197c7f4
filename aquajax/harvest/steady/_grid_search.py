"""The best sustainable setting, by a grid that closes in on it.

A grid needs no smoothness, so it finds an optimum on the edge of stability, or where a species
dies out, as readily as one at the top of a curve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax.harvest.steady._home import Home, first_starts, home_among
from aquajax.harvest.steady._problem import SteadyProblem
from aquajax.numerics._trees import select
from aquajax.numerics._types import Count, Values

MAX_SETTINGS = 3
# By the number of settings: points along each, rounds, and how many cells a new window spans.
_PLANS = {1: (161, 8, 2), 2: (41, 26, 12), 3: (19, 36, 8)}
_DECADES = {1: 6, 2: 3, 3: 2}


class Choice(NamedTuple):
    """The best point of the grid. `place` runs from 0 at each lower bound to 1 at each upper, and
    `states` holds the equilibrium at each shift of the guarded parameter."""

    place: Array
    settings: Array
    states: Array
    found: Array


class _Window(NamedTuple):
    first: Array
    last: Array
    home: Home
    best: Choice


def settings_at(problem: SteadyProblem, home: Home, place: Values) -> Array:
    """Efforts are spaced evenly near their least and geometrically beyond; the rest, evenly."""
    decades = 10.0 ** _DECADES[len(problem.names)]
    span = jnp.where(
        jnp.isinf(problem.high), 1e3 * decades**0.5 * home.reach, problem.high - problem.low
    )
    efforts = np.arange(len(problem.names)) < len(problem.fishery.efforts)
    bend = jnp.where(efforts, jnp.arcsinh(decades * jnp.maximum(span / home.reach, 1)), 1e-6)
    return span * jnp.sinh(bend * place) / jnp.sinh(bend) + problem.low


def search(problem: SteadyProblem) -> tuple[Home, Choice]:
    """Round 0 finds the home. It shares the loop so that `rests` is compiled only once."""
    size = len(problem.names)
    points, rounds, cells = _PLANS[size]
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, points)] * size), axis=-1).reshape(-1, size)
    scouts = first_starts(problem, len(grid))

    def closer(count: Count, window: _Window) -> _Window:
        first, last, home, best = window
        places = first + (last - first) * grid
        settings = settings_at(problem, home, places)
        rests = problem.rests(*select(count == 0, scouts, (settings, home.start, home.sizes)))
        scores = _scores(problem, places, settings, rests.state[:, 0], rests.stable.all(axis=1))
        i = jnp.argmax(scores)
        found = jnp.isfinite(scores[i])
        best = select(found, Choice(places[i], settings[i], rests.state[i], found), best)
        half = jnp.max(last - first) / (points - 1) * cells / 2
        closed = _Window(
            jnp.maximum(best.place - half, 0), jnp.minimum(best.place + half, 1), home, best
        )
        return select(count == 0, window._replace(home=home_among(problem, scouts, rests)), closed)

    states, own = (
        jnp.ones((len(problem.shifts), len(problem.model.states))),
        jnp.ones(len(problem.guess)),
    )
    blank = Choice(jnp.zeros(size), jnp.asarray(problem.low), states, jnp.asarray(False))
    whole = _Window(jnp.zeros(size), jnp.ones(size), Home(own, own, jnp.ones(size)), blank)
    end = jax.lax.fori_loop(0, rounds + 1, closer, whole)
    return end.home, end.best


def _scores(
    problem: SteadyProblem, places: Array, settings: Array, states: Array, lasting: Array
) -> Array:
    """Higher for a better point, and minus infinity for one that will not do."""
    rents = jax.vmap(problem.rent)(states, settings)
    allowed = lasting & jnp.any(states != 0, axis=1) & jnp.isfinite(rents)
    if problem.maximising:
        # Of equal points, such as those at which a fished species is gone, take the least effort.
        scores = rents - 1e-13 * jnp.abs(rents) * jnp.sum(places, axis=1)
    else:
        # Effort grows from its least until the incentive first ends.
        ended = lasting & ~(jax.vmap(problem.incentive)(states, settings) > 0)
        last = jnp.maximum(jnp.min(places[:, 0], where=ended, initial=2.0), 1e-300)
        scores = jnp.where(places[:, 0] < last, places[:, 0], -jnp.inf)
    return jnp.where(allowed, scores, -jnp.inf)
