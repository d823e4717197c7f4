"""Levenberg-Marquardt on a batch of problems at once.

The solves and their Jacobians are compiled; the few small matrices between them are handled in
NumPy. So nothing but the model is compiled, ponds are eliminated block by block, and a member that
has finished or failed costs nothing more.

Each pond has a damping of its own. With one for all, the most awkward pond would set the pace, and
the number of steps would grow with the number of ponds.

Where residuals are large, the Gauss-Newton matrix can miss most of the curvature in one direction,
and the damping that this takes would hold back all the others. So a descent that goes on for long
learns what is missing from its own gradients.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from aquajax.calibration.problem._predictor import Effort
from aquajax.calibration.problem._problem import Problem, Shift, Terms
from aquajax.calibration.problem._quadratic import Quadratic, either, with_diagonal
from aquajax.calibration.problem._transform import LOG_RANGE
from aquajax.numerics._trees import take
from aquajax.numerics._types import Floats, Indices, Mask

# A curvature this slight stands for "no information": a standard deviation of 1,000 reaches.
RIDGE = 1e-6
_LONGEST_STEP = 3.0
# A descent that has stalled has still converged if this much or less is left to gain.
_NEAR_ENOUGH = 1e-2
# A descent is given up once this many steps in a row have gained next to nothing.
_PATIENCE = 16
_PLAIN_STEPS = 12

# From unknowns, scales and a shift, to the scales that then hold and the cost of each pond.
_Evaluate: TypeAlias = Callable[[Floats, Floats, Shift | None], tuple[Floats, Terms]]


class Descent(NamedTuple):
    """Where each member ended. Its cost is infinite if it could not be solved at its start.

    `pressure` is the steepest slope with which an unknown is pressed against the end of its range,
    where that is no bound of its own.
    """

    x: Floats
    logs: Floats
    cost: Floats
    converged: Mask
    pressure: Floats


class _Point(NamedTuple):
    """Unknowns and scales, with each pond's part of the cost there and the whole of it."""

    x: Floats
    logs: Floats
    ponds: Terms
    whole: Quadratic


class _Going(NamedTuple):
    """The members that are still on their way. `earlier` is their cost some steps ago, and
    `missed` the curvature that they have learnt."""

    members: Indices
    at: _Point
    held: Mask
    shift: Shift | None
    damping: Floats
    pond_damping: Floats
    refusals: Floats
    earlier: Floats
    stalled: Mask
    missed: Floats | None = None


def descend(
    problem: Problem,
    x: Floats,
    logs: Floats,
    *,
    tolerance: float,
    iterations: int = 200,
    effort: Effort | None = None,
    held: Mask | bool = False,
    shift: Shift | None = None,
    cautious: bool = False,
    rivals: bool = False,
    reweigh: bool = False,
    inward: Floats | float = 0.0,
) -> Descent:
    """Minimise the cost from each row of `x`, until less than `tolerance` is left to gain.

    The scales stay at `logs`, and the `held` unknowns where they are. A `cautious` descent starts
    with short steps, as suits a start that may be far off. Among `rivals`, one is given up
    that at its present pace would not catch up with the best. For an unknown that is known to lie
    close to a bound, `inward` is the sign of a move away from it. To `reweigh` is to give each
    point the error scales that suit it best, which is only for ponds with no unknowns of their own.
    """

    def evaluate(x: Floats, logs: Floats, shift: Shift | None) -> tuple[Floats, Terms]:
        found = problem.predict(x, logs, effort)
        logs = problem.suited_errors(found.values, logs) if reweigh else logs
        return logs, problem.pond_terms(logs, found, shift)

    held, logs = np.broadcast_to(held, x.shape), np.broadcast_to(logs, (len(x), logs.shape[-1]))
    unknown = np.full(len(x), np.inf)
    result = Descent(np.array(x), np.array(logs), unknown, np.zeros(len(x), bool), np.zeros(len(x)))
    layout = problem.layout
    walls = layout.each.walled_below | layout.each.walled_above
    near_enough = _NEAR_ENOUGH * max(len(layout.ponds) / 100, 1)
    for members in problem.batches(len(x)):
        own = take((x, logs, held, shift), members)
        now = _begun(problem, members, *own, evaluate, cautious)
        for done in range(iterations + 1):
            at, whole = now.at.x, now.at.whole
            if done % _PATIENCE == 0:
                behind = rivals and np.minimum(whole.cost, 1e300) - result.cost.min()
                pace = np.maximum(
                    behind * _PATIENCE / max(iterations, 1), max(10 * tolerance, 1e-5)
                )
                slow = whole.cost > now.earlier - pace
                now = now._replace(stalled=now.stalled | slow, earlier=whole.cost)
            pressed, reach = at_limit(problem, at, whole) & ~now.held, _reach(problem, at, whole)
            gain = whole.stiffened(RIDGE / reach**2, now.held | pressed).lowest().gain
            near = gain < tolerance
            if now.stalled.any():
                # On the way to a bound, no more is left to gain than the slope in the logarithm.
                curvature = (RIDGE / reach + np.abs(whole.gradient)) / reach
                left = whole.stiffened(curvature, now.held | pressed).lowest().gain
                near |= now.stalled & (left < near_enough)
            pressure = np.abs(whole.gradient * (pressed & ~walls)).max(axis=1)
            found = (at, now.at.logs, whole.cost, near & np.isfinite(whole.cost), pressure)
            for whole_result, part in zip(result, found, strict=True):
                whole_result[now.members] = part
            going = ~near & ~now.stalled
            if done == iterations or not going.any():
                break
            if not going.all():
                now, pressed, reach = take((now, pressed, reach), going)
            if done == _PLAIN_STEPS and not layout.local.size:
                now = now._replace(missed=np.zeros_like(now.at.whole.shared))
            now = _stepped(problem, now, now.held | pressed, reach, inward, evaluate)
    return result


def at_limit(problem: Problem, x: Floats, now: Quadratic) -> Mask:
    """Which unknowns are at the end of their range, and pressed against it."""
    layout = problem.layout
    return np.where(now.gradient > 0, x <= layout.least, x >= layout.most)


def regular(problem: Problem, x: Floats, now: Quadratic, held: Mask | bool = False) -> Quadratic:
    """`now` made invertible even where the data say nothing."""
    return now.stiffened(RIDGE / problem.layout.each.reach(x) ** 2, held)


def _point(problem: Problem, x: Floats, logs: Floats, ponds: Terms, shift: Shift | None) -> _Point:
    return _Point(x, logs, ponds, problem.expand(x, logs, problem.gathered(ponds), shift))


def _begun(
    problem: Problem,
    members: Indices,
    x: Floats,
    logs: Floats,
    held: Mask,
    shift: Shift | None,
    evaluate: _Evaluate,
    cautious: bool,
) -> _Going:
    logs, ponds = evaluate(x, logs, shift)
    at = _point(problem, x, logs, ponds, shift)
    stiffest = (at.whole.diagonal() * problem.layout.each.reach(x) ** 2).max(axis=1)
    return _Going(
        members=members,
        at=at,
        held=held,
        shift=shift,
        damping=np.maximum(1e-3 * stiffest * cautious, 1e-3),
        pond_damping=np.zeros(ponds.cost.shape),
        refusals=np.zeros(len(x)),
        earlier=np.full(len(x), np.inf),
        stalled=~np.isfinite(at.whole.cost),
    )


def _stepped(
    problem: Problem,
    now: _Going,
    held: Mask,
    reach: Floats,
    inward: Floats | float,
    evaluate: _Evaluate,
) -> _Going:
    """Try one step, keep it if it is better, and set the damping by how well it was foreseen."""
    at, foreseen = now.at, now.at.whole
    if now.missed is not None:
        foreseen = foreseen._replace(shared=foreseen.shared + now.missed)
    damped = foreseen
    if now.pond_damping.any():
        ponds = at.ponds._replace(hessian=with_diagonal(at.ponds.hessian, _restraint(problem, now)))
        damped = _point(problem, at.x, at.logs, ponds, now.shift).whole
    step = _damped_step(damped, held, now.damping, reach, inward)
    x, promised = _moved(problem, at.x, step, held, reach, inward), foreseen.fall(step)
    logs, ponds = evaluate(x, at.logs, now.shift)
    if problem.layout.local.size:
        now = now._replace(pond_damping=_pond_damping(problem, now, x, ponds))
        x, ponds = _better_of_each(problem, now, x, ponds)
    then = _point(problem, x, logs, ponds, now.shift)
    if now.missed is not None:
        now = now._replace(missed=_learnt(now.missed, at, then, held))
    kept = np.clip((at.whole.cost - then.whole.cost) / np.maximum(promised, 1e-300), -1, 1)
    better, refusals = kept > 0, now.refusals + 1
    eased = now.damping * np.maximum(0.1, 1 - (2 * kept - 1) ** 3)
    return now._replace(
        at=either(better, then, at),
        damping=np.where(better, eased, np.maximum(now.damping, 1e-2) * 2 ** (refusals + 1)),
        refusals=np.where(better, 0, refusals),
        stalled=(now.refusals > 12) | (promised < 1e-14 * (1 + np.abs(at.whole.cost))),
    )


@np.errstate(all="ignore")
def _learnt(missed: Floats, at: _Point, then: _Point, held: Mask) -> Floats:
    """A BFGS update, by the part of the change in gradient that Gauss-Newton does not explain."""
    move = (then.x - at.x)[..., None]
    explained, known = (at.whole.shared + then.whole.shared) / 2 @ move, missed @ move
    rest = ~held[..., None] * ((then.whole.gradient - at.whole.gradient)[..., None] - explained)
    seen, had = move.mT @ rest, move.mT @ known
    slight = 0.2 * np.abs(move.mT @ explained)
    # What was learnt elsewhere fades if it is not borne out.
    others = np.clip(seen / had, 0.25, 1) * (missed - known @ known.mT / had)
    new = np.where(had > slight, others, missed) + np.where(seen > slight, rest @ rest.mT / seen, 0)
    sound = np.isfinite(new).all(axis=(1, 2)) & (then.whole.cost < at.whole.cost + 10)
    return np.where(sound[:, None, None], new, missed)


def _reach(problem: Problem, x: Floats, now: Quadratic) -> Floats:
    """The size of a large step in each unknown.

    Close to a bound the cost is flat in a logarithm, however much it would gain by leaving. An
    unknown that is drawn back from there takes steps that are large enough to matter.
    """
    layout = problem.layout
    depth = x - np.where(layout.each.logit, 0, layout.centre)
    leaving = (
        ~layout.each.linear & ~layout.random & (np.abs(depth) > 3) & (now.gradient * depth > 0)
    )
    if not leaving.any():
        return layout.each.reach(x)
    felt = 1 / np.sqrt(np.clip(now.diagonal(), np.exp(-2 * LOG_RANGE), 1))
    return np.where(leaving, felt, layout.each.reach(x))


def _damped_step(
    now: Quadratic, held: Mask, damping: Floats, reach: Floats, inward: Floats | float
) -> Floats:
    """A step of at most a few reaches. An unknown that would go farther, as one does that heads
    for a bound, is damped by itself, so as not to hold back the others."""
    curvature = (damping[:, None] + RIDGE) / reach**2
    step = now.stiffened(curvature, held).lowest().step
    for _ in range(2):
        room = np.where(inward * step < 0, 0.7, _LONGEST_STEP * reach)
        if (far := np.abs(step) > 1.5 * room).any():
            curvature = curvature + far * np.abs(now.gradient) / room
            step = now.stiffened(curvature, held).lowest().step
    longest = np.maximum(np.abs(step / reach).max(axis=1, keepdims=True), _LONGEST_STEP)
    return np.where(held, 0, step * _LONGEST_STEP / longest)


def _moved(
    problem: Problem, x: Floats, step: Floats, held: Mask, reach: Floats, inward: Floats | float
) -> Floats:
    layout = problem.layout
    # Close to a bound, a model is linear in the distance from it, and not in its logarithm.
    leaving = ~layout.each.linear & (reach > 1)
    moved = x + np.where(leaving, np.sign(step) * np.log1p(np.abs(step)), step)
    if np.any(inward):
        moved = np.where(inward, x + inward * np.log1p(np.maximum(inward * step, -0.95)), moved)
    if layout.each.offset.any():
        moved = np.where(layout.random | held, moved, layout.each.straight(x, step, moved))
    return np.clip(moved, layout.least, layout.most)


def _firmness(problem: Problem, now: _Going) -> Floats:
    """The curvature (batch, pond, slot) that each pond's damping is a multiple of."""
    layout = problem.layout
    curvature = (
        layout.random / problem.spreads(now.at.logs) ** 2 + layout.each.reach(now.at.x) ** -2
    )
    return curvature[:, layout.shared :].reshape(*now.pond_damping.shape, -1) @ layout.placement


def _restraint(problem: Problem, now: _Going) -> Floats:
    return now.pond_damping[..., None] * _firmness(problem, now)


@np.errstate(all="ignore")
def _pond_damping(problem: Problem, now: _Going, x: Floats, then: Terms) -> Floats:
    """More for a pond whose cost at `x` is far above its quadratic's, and less for the others."""
    before, move = now.at.ponds, problem.layout.per_pond(x - now.at.x)
    bend = np.einsum("bps,bps->bp", np.einsum("bpst,bpt->bps", before.hessian, move), move)
    excess = then.cost - before.cost - (before.gradient * move).sum(axis=-1) - bend / 2
    firmness = (_firmness(problem, now) * move**2).sum(axis=-1)
    missed = (excess - 1e-9) / (bend + (1 + now.pond_damping) * firmness + 1e-300)
    eased = np.where(now.pond_damping > 0.05, now.pond_damping / 3, 0)
    raised = np.minimum(
        (1 + now.pond_damping) * np.clip(np.nan_to_num(2 * missed, nan=9), 2, 8), 1e9
    )
    return np.where(missed < 0.125, eased, np.where(missed < 0.375, now.pond_damping, raised - 1))


def _better_of_each(problem: Problem, now: _Going, x: Floats, then: Terms) -> tuple[Floats, Terms]:
    """`x`, with each pond that would lose by moving left where it was. That can be done if no
    parameter is the same in all ponds."""
    layout = problem.layout
    if layout.local.size < len(layout.slots):
        return x, then
    stayed, back = np.array(x), layout.per_pond(now.at.x - x)
    stayed[:, layout.shared :] += back.reshape(len(x), -1)

    def cost(x: Floats, ponds: Terms) -> Floats:
        priors = problem.priors_at(x, now.at.logs, now.shift).cost[:, layout.shared :]
        return ponds.cost + priors.reshape(back.shape).sum(axis=-1)

    moves = cost(x, then) <= cost(stayed, now.at.ponds)
    own = np.pad(np.repeat(moves, layout.local.size, axis=1), ((0, 0), (layout.shared, 0)))
    return np.where(own, x, stayed), either(moves, then, now.at.ponds)
