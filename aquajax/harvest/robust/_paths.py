"""A rule for effort, run over many paths of noise and draws of the parameters."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from aquajax.core._stochastic import Stochastic
from aquajax.harvest._control import ControlProblem, Controls, Method
from aquajax.harvest._course import run_courses
from aquajax.numerics._types import Count, Floats, Indices, State, Values


class Rule(NamedTuple):
    """Effort, in some unit: `level + schedule[step] + expm1(gain) * (stock / normal - 1)`. A
    constant uses the first term alone."""

    level: Values
    schedule: Values
    gain: Values


@final
class Manager(eqx.Module):
    """One who follows a `rule`, in its `unit` and within bounds. `watched` is the state that each
    effort follows, and `normal` is that state's usual size."""

    rule: Rule
    low: Floats
    high: Floats
    unit: Floats
    normal: Floats
    watched: tuple[int, ...] = eqx.field(static=True)

    def following(self, rule: Rule) -> "Manager":
        return dataclasses.replace(self, rule=rule)

    def __call__(self, stage: Count, state: State) -> Controls:
        level, schedule, gain = self.rule
        stock = jnp.stack([state[i] for i in self.watched]) / self.normal
        wanted = self.unit * (level + jnp.asarray(schedule)[stage] + jnp.expm1(gain) * (stock - 1))
        # Unlike clip, this keeps the whole slope of a rule that sits exactly on a bound.
        return jnp.where(
            wanted < self.low, self.low, jnp.where(wanted > self.high, self.high, wanted)
        )


class Outcomes(NamedTuple):
    """For each path: its present value, the least room that it kept above collapse, and its
    efforts and its states at the beginning of each step."""

    values: Values
    room: Values
    efforts: Values
    states: Values


@final
class Paths(eqx.Module):
    """A problem with a start for each path, and a key for their noise. `axes` has, for each leaf
    of its model, 0 if that differs by path too, and `None` if not."""

    problem: ControlProblem
    key: PRNGKeyArray
    axes: tuple[int | None, ...] = eqx.field(static=True)
    substeps: int = eqx.field(static=True, default=1)

    def __len__(self) -> int:
        return len(self.problem.y0)

    def apart(self) -> tuple[ControlProblem, ControlProblem]:
        """The problem in two parts: what differs by path, and the rest."""
        structure = jax.tree.structure(self.problem.model)
        model = jax.tree.unflatten(structure, [axis == 0 for axis in self.axes])
        nothing = jax.tree.map(lambda _: False, self.problem)
        return eqx.partition(self.problem, dataclasses.replace(nothing, model=model, y0=True))

    def rows(self, start: int, stop: int) -> "Paths":
        """Those paths, with noise that is independent of any from another `start`."""
        problem = self.mapped(lambda x: x[start:stop])
        return dataclasses.replace(self, problem=problem, key=jax.random.fold_in(self.key, start))

    def reordered(self, order: Indices) -> "Paths":
        """With the draws and starts in that order. The noise of each place stays."""
        return dataclasses.replace(self, problem=self.mapped(lambda x: x[order]))

    def mapped(self, change: Callable[[Floats], Floats]) -> ControlProblem:
        """The problem with `change` made to each array that differs by path."""
        own, common = self.apart()
        return eqx.combine(jax.tree.map(lambda x: change(np.asarray(x)), own), common)

    def stepped(self, substeps: int, method: Method) -> "Paths":
        """With so many steps of integration in each stage. Collapse is looked for after each."""
        problem, checks = self.problem, substeps if self.problem.limits else 1
        history = 0 if problem.since is None else problem.begin - problem.since
        earlier = math.ceil(history / problem.horizon * problem.stages * substeps)
        problem = dataclasses.replace(problem, checks=checks, earlier_steps=earlier, method=method)
        return dataclasses.replace(self, problem=problem, substeps=substeps // checks)

    def calm(self, typical: ControlProblem) -> "Paths":
        """As many paths, but each of them the `typical` one, and without noise."""
        parts = (typical.model, typical.y0), (self.problem.model, self.problem.y0)
        model, y0 = jax.tree.map(
            lambda one, all: np.broadcast_to(one, all.shape) if eqx.is_array(all) else all, *parts
        )
        problem = dataclasses.replace(self.problem, model=model, y0=y0)
        if isinstance(problem.model, Stochastic):
            problem = eqx.tree_at(
                lambda p: p.model.sigma, problem, np.zeros_like(problem.model.sigma)
            )
        return dataclasses.replace(self, problem=problem)

    @eqx.filter_jit
    def run(self, manager: Manager) -> Outcomes:
        course = run_courses(*self.apart(), manager, self.substeps, self.key)
        # Memory holds an effort only to within rounding.
        efforts = jnp.clip(course.held, manager.low, manager.high)
        room = jnp.min(course.margins, axis=(1, 2), initial=jnp.inf)
        return Outcomes(jnp.sum(course.rewards, axis=1), room, efforts, course.states)
