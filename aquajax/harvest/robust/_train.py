"""Improving a rule with Optax, on one fixed set of paths (common random numbers)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from aquajax.harvest.robust._paths import Manager, Paths, Rule
from aquajax.harvest.robust._risk import room_at_risk, tail_mean
from aquajax.numerics._optax import descend
from aquajax.numerics._trees import select
from aquajax.numerics._types import Count, Number, Scalar, Values

_STIFFNESS = 5.0
_MOST_GAIN = 6.0
_ADAM = optax.adam(0.08, b1=0.8, b2=0.99, eps=1e-12)


class Aim(NamedTuple):
    """Maximise the mean of the worst `share` of the values, which are about `scale` in size, with
    at most a share `chance` of the paths collapsing, if that is not `None`."""

    share: Number
    chance: Number | None
    scale: Number


class Trained(NamedTuple):
    """The best `rule` met that kept the cap. `history` has the best objective so far, by iteration,
    and is minus infinity until a rule keeps the cap. `multiplier` is the price of the cap, and
    `blind` counts the iterations that had no finite slope to follow."""

    rule: Rule
    history: Values
    multiplier: Values
    blind: Count | None = None


@eqx.filter_jit
def train(
    paths: Paths,
    manager: Manager,
    aim: Aim,
    free: Rule,
    count: np.int64,
    optimiser: optax.GradientTransformation | None,
    most: int,
) -> Trained:
    """Take `count` steps, of at `most`, in the parts of the manager's rule that `free` marks.

    The steps shrink along a cosine. The cap is kept by an augmented Lagrangian, whose multiplier
    moves at every step.
    """

    def loss(rule: Rule, best: Trained) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        rule = jax.tree.map(jnp.where, free, rule, jax.lax.stop_gradient(rule))
        outcomes = paths.run(manager.following(rule))
        value = tail_mean(jnp.asarray(outcomes.values), aim.share)
        room = jnp.ones(()) if aim.chance is None else room_at_risk(outcomes.room, aim.chance)
        penalty = jnp.maximum(best.multiplier - _STIFFNESS * room, 0) ** 2 / (2 * _STIFFNESS)
        return penalty - value / aim.scale, (value, room)

    def move(
        i: Count, rule: Rule, update: Rule, best: Trained, seen: tuple[Scalar, Scalar]
    ) -> tuple[Rule, Trained]:
        (value, room), history = seen, jnp.asarray(best.history)
        record = history[jnp.maximum(i - 1, 0)]
        better = (room >= 0) & (value > record)
        shrink = (1 + jnp.cos(jnp.pi * i / count)) / 2
        moved = jax.tree.map(lambda x, dx, moves: x + shrink * moves * dx, rule, update, free)
        return _within_bounds(manager, moved, free), Trained(
            select(better, rule, best.rule),
            history.at[i].set(jnp.where(better, value, record)),
            # Aiming a hair inside the cap lets the last iterates keep it.
            jnp.maximum(best.multiplier - _STIFFNESS / 4 * jnp.nan_to_num(room - 5e-4), 0),
        )

    first = Trained(manager.rule, jnp.full(most, -jnp.inf), jnp.zeros(()))
    end = descend(optimiser or _ADAM, loss, move, manager.rule, first, jnp.asarray(count))
    return end.record._replace(blind=end.blind)


def _within_bounds(manager: Manager, rule: Rule, free: Rule) -> Rule:
    """Keep a constant or a schedule where it has a slope. A feedback rule's level is free."""
    low, high = manager.low / manager.unit * (1 + 1e-15), manager.high / manager.unit * (1 - 1e-15)
    return Rule(
        jnp.where(free.level & ~free.gain, jnp.clip(rule.level, low, high), rule.level),
        jnp.where(free.schedule, jnp.clip(rule.schedule, low, high), rule.schedule),
        jnp.clip(rule.gain, 0, _MOST_GAIN),
    )
