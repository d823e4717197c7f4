"""The noise-free plan, from which a search under uncertainty takes its scales and its steps."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from aquajax._errors import InputError
from aquajax.core._lags import at_rest
from aquajax.core._model import Model, own_states, state_index, vector_field
from aquajax.core._stochastic import drift
from aquajax.harvest._control import ControlProblem, Controls, Method
from aquajax.harvest._fishery import Names
from aquajax.harvest.robust._paths import Manager, Paths, Rule
from aquajax.harvest.schedule._optimise import optimise
from aquajax.harvest.schedule._plan import Plan
from aquajax.numerics._host import to_numpy
from aquajax.numerics._types import Floats, Scalar, State

MAX_STEPS = 100_000_000
# A mode that decays this many times over within a stage is left to the solver's implicit steps.
_STIFF = 50
_TOLERANCE = 3e-3
_REFINEMENTS = 3


class Reference(NamedTuple):
    """The `plan`, a `manager` who follows it, and a stage's `substeps` and `method`."""

    plan: Plan
    manager: Manager
    substeps: int
    method: Method
    notes: tuple[str, ...]


def reference(
    training: Paths, paths: Paths, floors: bool, stock: Names | None, dt: float | None
) -> Reference:
    """The best plan for the median `training` draw. With `floors`, it avoids collapse.

    Unless `dt` is given, the steps are shortened until calm `paths` earn what that plan does.
    """
    typical = training.mapped(lambda leaf: np.median(leaf, axis=0))
    problem = dataclasses.replace(
        typical,
        model=drift(typical.model),
        limits=typical.limits if floors else (),
        checks=4 if floors else 1,
    )
    plan = optimise(problem)
    states, controls = np.asarray(plan.ys), np.asarray(plan.controls)
    sizes = np.maximum(np.abs(states).mean(axis=0), 1e-300)
    jacobians, responses = to_numpy(_slopes(problem, plan))
    watched = _watched(problem.model, stock, responses.mean(axis=0) / sizes[:, None])
    none = np.zeros(len(watched))
    low, high = np.asarray(problem.lower[0]), np.asarray(problem.upper[0])
    manager = Manager(Rule(none, controls, none), low, high, none + 1, sizes[[*watched]], watched)

    width = float(problem.horizon / problem.stages)
    speeds = width * np.abs(np.linalg.eigvals(np.nan_to_num(jacobians)))
    needed = speeds.max(where=speeds < _STIFF, initial=0) if dt is None else width / dt
    substeps = max(math.ceil(min(needed, 1e12) - 1e-9), 1)
    stiff = np.nan_to_num(speeds).max() > 2 * substeps
    method = Method.STIFF if stiff else Method.EXPLICIT
    steps = problem.stages * substeps + paths.stepped(substeps, method).problem.earlier_steps
    if len(paths) * steps > MAX_STEPS:
        raise InputError(
            f"{len(paths):,} paths of {steps:,} steps need more than "
            f"{MAX_STEPS:,} random numbers. Use fewer paths, or a longer dt."
        )
    scale = np.abs(plan.earnings).sum() or 1.0
    for left in range(_REFINEMENTS if dt is None else 0, -1, -1):
        value = paths.stepped(substeps, method).calm(typical).run(manager).values[0]
        if (error := float(abs(value - plan.value) / scale)) <= _TOLERANCE:
            return Reference(plan, manager, substeps, method, ())
        substeps *= 4 if left else 1
    note = (
        f"Steps of {width / substeps:.3g} are too long for these rates: without noise they miss "
        f"the present value by {error:.1%}. Give a smaller dt."
    )
    return Reference(plan, manager, substeps, method, (note,))


@eqx.filter_jit
def _slopes(problem: ControlProblem, plan: Plan) -> tuple[Array, Array]:
    """Those of the rates in the states and in the efforts, as each stage begins."""

    def rates(t: Scalar, state: State, efforts: Controls) -> State:
        return vector_field(problem.under(efforts), t, state, at_rest(problem.model, state))

    return jax.vmap(jax.jacfwd(rates, (1, 2)))(plan.ts[:-1], plan.ys[:-1], plan.controls)


def _watched(model: Model, stock: Names | None, responses: Floats) -> tuple[int, ...]:
    """The state that each effort follows: by default, the own state that it cuts most."""
    if stock is None:
        return tuple(responses[: len(own_states(model))].argmin(axis=0).tolist())
    efforts = responses.shape[1]
    names = (stock,) * efforts if isinstance(stock, str) else tuple(stock)
    if len(names) != efforts:
        raise InputError(f"stock names {len(names)} states. Name one, or one for each effort.")
    return tuple(state_index(model, name, "stock") for name in names)
