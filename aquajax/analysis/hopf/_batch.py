"""Hopf points of many models at once.

Seeking a model's equilibria costs a hundred times as much as following their branches. So in a
large batch only the most unlike members, the scouts, are surveyed at first, and the others follow
every branch that those have. A member is surveyed too unless it has all those branches, and they
meet and end as a scout's do. Every member is, unless this gives each scout its own answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aquajax.analysis._system import first_centre, origins
from aquajax.analysis.continuation._follow import state_floor
from aquajax.analysis.equilibria._roots import find_roots
from aquajax.analysis.hopf._search import BRANCHES, Problem, Survey, survey
from aquajax.analysis.hopf._sighting import Route, Sighting, sight
from aquajax.numerics import _linear as lanes
from aquajax.numerics._blocks import block_indices
from aquajax.numerics._host import Flags, Scalars, Vectors
from aquajax.numerics._trees import take
from aquajax.numerics._types import Count, PyTree
from aquajax.numerics._xla import as_one_kernel

CROWD, SCOUTS, BLOCK = 257, 8, 64
Members = Bool[Array, " member"]


class Located(NamedTuple):
    """`searched` is false for a member whose branches came from the scouts."""

    best: Sighting
    on_guess: Flags
    searched: Flags


class _Followed(NamedTuple):
    """What a member showed on some branches, and whether it has them all, each a different one."""

    best: Sighting
    shape: Scalars
    complete: Flags


class _Stage(NamedTuple):
    found: Survey
    searched: Members
    pending: Members
    scouts: Int[Array, " scout"]
    heads: Float[Array, "unknown branch"]


def locate(problem: Problem, thorough: bool) -> Located:
    """`survey`, with a rule of its own for `vmap`. With `thorough`, every member is surveyed."""
    arrays, rest = eqx.partition(problem, eqx.is_array)
    one = jax.jit(lambda arrays: survey(eqx.combine(arrays, rest)))

    @jax.custom_batching.custom_vmap
    def many(arrays: Problem) -> Located:
        if thorough or len(arrays.present) < CROWD:
            found = jax.lax.map(one, arrays)
            return Located(found.best, found.on_guess, jnp.ones_like(found.on_guess))
        return _crowd(arrays, rest, one)

    @many.def_vmap
    def merge_axes(size: int, batched: PyTree, arrays: Problem) -> tuple[Located, PyTree]:
        def merge(leaf: Array, has_axis: bool) -> Array:
            leaf = leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(size * leaf.shape[1], *leaf.shape[2:])

        found = many(jax.tree.map(merge, arrays, batched[0]))
        found = jax.tree.map(lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return take(many(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], arrays)), 0)


def _crowd(arrays: Problem, rest: Problem, one: Callable[[Problem], Survey]) -> Located:
    """First each guess's branch and the scouts' surveys; then the scouts' branches and the other
    surveys. The two stages share one loop, so that following and surveying are compiled once."""
    size = len(arrays.present)

    def stage(number: Count, now: _Stage) -> _Stage:
        first, found = number == 0, now.found
        active = jnp.where(first, arrays.guessed, now.pending)
        seen = _follow_all(arrays, rest, now.heads, active, first)
        on_guess = first & (seen.best.point[:, -1] < jnp.inf)
        pending = now.pending & ~on_guess
        scouts = jnp.where(first, _scouts(arrays, pending), now.scouts)
        is_scout = jnp.zeros(size, bool).at[scouts].set(True) & pending
        vouched = ~first & pending & ~is_scout & _vouched(found, seen, scouts, arrays.interval)
        best = seen.best._replace(lost=seen.best.lost | found.best.lost)
        best = jax.tree.map(lambda a, b: jnp.where(first | vouched, a.T, b.T).T, best, found.best)
        found = found._replace(best=best, on_guess=found.on_guess | on_guess)
        found = _survey_each(
            arrays, one, found, jnp.where(first, is_scout, pending & ~is_scout & ~vouched)
        )

        leader = scouts[jnp.argmax((found.heads[scouts, -1] < jnp.inf).sum(axis=1))]
        heads, (low, high) = found.heads[leader], arrays.interval[leader]
        heads = heads.at[-1].set((heads[-1] - low) / (high - low))
        return _Stage(found, ~vouched, pending, scouts, heads)

    shapes = jax.eval_shape(one, take(arrays, 0))
    blank = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)
    everyone = jnp.ones(size, bool)
    begin = _Stage(blank, everyone, everyone, jnp.zeros(SCOUTS, int), blank.heads[0])
    end = jax.lax.fori_loop(0, 2, stage, begin)
    return Located(end.found.best, end.found.on_guess, end.searched)


def _scouts(arrays: Problem, among: Members) -> Int[Array, " scout"]:
    """The most typical of the marked members, and then each time the one least like any so far."""
    leaves = jax.tree.leaves((arrays.system.model, arrays.interval, arrays.guess))
    rows = jnp.concatenate([leaf.reshape(len(among), -1).T.astype(float) for leaf in leaves])
    rows = jnp.nan_to_num(rows - rows[:, :1], posinf=0.0, neginf=0.0)
    spread = rows.std(axis=1, keepdims=True)
    rows = (rows - rows.mean(axis=1, keepdims=True)) / jnp.where(spread > 0, spread, 1.0)
    typical = jnp.argmin(jnp.where(among, lanes.total(rows**2), jnp.inf))

    def choose(apart: Scalars, number: Count) -> tuple[Scalars, Count]:
        chosen = jnp.where(number == 0, typical, jnp.argmax(apart))
        return jnp.minimum(apart, lanes.total((rows - rows[:, chosen, None]) ** 2)), chosen

    return jax.lax.scan(choose, jnp.where(among, jnp.inf, -1.0), jnp.arange(SCOUTS))[1]


def _vouched(found: Survey, seen: _Followed, scouts: Array, interval: Array) -> Members:
    """The members for which what was `seen` on the scouts' branches can stand in for a survey."""
    right, followed = found.best.point[scouts, -1], seen.best.point[scouts, -1]
    agree = jnp.isclose(followed, right, rtol=1e-5, atol=1e-7 * jnp.ptp(interval[scouts], axis=1))
    trusted = (agree & (seen.shape[scouts] == found.shape[scouts])).all()
    alike = (seen.shape[:, None] == seen.shape[scouts]).any(axis=1)
    return trusted & alike & seen.complete & ~seen.best.lost


def _survey_each(
    arrays: Problem, one: Callable[[Problem], Survey], found: Survey, todo: Members
) -> Survey:
    order = jnp.argsort(~todo)

    def next_member(i: Count, found: Survey) -> Survey:
        new = one(take(arrays, order[i]))
        return jax.tree.map(lambda every, x: every.at[order[i]].set(x), found, new)

    return jax.lax.fori_loop(0, todo.sum(), next_member, found)


def _follow_all(
    arrays: Problem, rest: Problem, heads: Vectors, active: Members, guesses: Flags
) -> _Followed:
    """`_follow` in blocks that stay in the processor's cache."""
    size = len(active)
    index = block_indices(size, BLOCK if jax.default_backend() == "cpu" else size)

    def block(members: tuple[Problem, Members]) -> _Followed:
        followed = as_one_kernel(_follow)(eqx.combine(members[0], rest), heads, members[1], guesses)
        return jax.tree.map(jnp.transpose, followed)

    blocks = jax.lax.map(block, take((arrays, active), index))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], blocks)


def _follow(problem: Problem, heads: Vectors, active: Flags, guesses: Flags) -> _Followed:
    """Each lane along the branch of its guess, or else those near the `heads`, whose last row is
    the parameter's share of the way through the interval."""
    system, interval, axes = problem.system, problem.interval.T, eqx.if_array(0)
    own, source = problem.guess.shape[1], origins(system.model)
    known = jnp.nan_to_num(jnp.abs(heads[:own])).max(axis=1, keepdims=True)
    usual = jnp.where(guesses, problem.guess.T, known)
    usual = jax.vmap(lambda sizes: first_centre(system.model, sizes), 1, 1)(usual)[source]
    numbers = np.arange(BRANCHES)[:, None]

    def branch(number: Count, carry: tuple[_Followed, Vectors]) -> tuple[_Followed, Vectors]:
        (best, shape, complete), fingerprints = carry
        share = heads[-1, number]
        value = jnp.where(guesses, problem.present, (1 - share) * interval[0] + share * interval[1])
        start = jnp.where(guesses, problem.guess.T, heads[:own, number, None])
        root = find_roots(system, start, value[None], None, axes, active)
        state, floor = root.state[source], state_floor(root.state[source], usual)
        point = jnp.concatenate([state, value[None]])

        def one_way(side: Count, sofar: _Followed) -> _Followed:
            way = jnp.full_like(value, 1.0 - 2 * side)
            route = Route(point, floor, way, interval, root.converged, guesses)
            seen = sight(system, axes, route, sofar.best, lambda marks, _: marks, None)
            return _Followed(seen.best, sofar.shape + seen.shape, sofar.complete & (seen.shape > 0))

        fingerprint = share + lanes.total(np.cos(np.arange(len(source)))[:, None] * state / usual)
        complete &= lanes.every(~(jnp.abs(fingerprints - fingerprint) < 1e-7))
        followed = jax.lax.fori_loop(0, 2, one_way, _Followed(best, shape, complete))
        return followed, jnp.where(numbers == number, fingerprint, fingerprints)

    count = jnp.where(guesses, 1, (heads[-1] < jnp.inf).sum()) * active.any()
    nothing = Sighting.nothing(jnp.ones((len(source) + 1, len(active))))
    first = _Followed(nothing, jnp.zeros(len(active)), active)
    unseen = jnp.full((BRANCHES, len(active)), jnp.nan)
    return jax.lax.fori_loop(0, count, branch, (first, unseen))[0]
