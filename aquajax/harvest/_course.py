"""A control problem run as `simulate` or `ensemble` would, and so for any kind of model.

The model gains a state for each parameter that is decided, which holds it between decisions, and
one for the present value. The decisions are events.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from aquajax.core._events import Event
from aquajax.core._fractional import Fractional, state_orders
from aquajax.core._model import (
    Model,
    Wrapper,
    nonnegative_mask,
    parameter,
    vector_field,
    with_values,
)
from aquajax.core._start import check_coverage
from aquajax.core._stochastic import Stochastic
from aquajax.harvest._control import ControlProblem, Controls, Method
from aquajax.numerics._trees import take
from aquajax.numerics._types import Count, Flag, Path, Scalar, State, Times
from aquajax.solvers._simulate import simulate
from aquajax.solvers.montecarlo._paths import Inputs, as_one_block
from aquajax.solvers.montecarlo._work import plan_work

_MOST_STEPS = 20_000

# From a stage, and the state as it begins, to its controls. It must be a pytree.
Chooser = Callable[[Count, State], Controls]


class Course(NamedTuple):
    """The states as each stage begins and at the end; and each stage's rewards and margins, which
    are those of the limits at its checks and then those of the targets. `held` is what the varied
    parameters were in each stage."""

    states: Path
    held: Float[Array, "stage parameter"]
    rewards: Float[Array, " stage"]
    margins: Float[Array, "stage margin"]
    ok: Flag


@final
class _Managed(Wrapper):
    problem: ControlProblem = eqx.field(metadata={"parameter": False})

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.model.states, *(f"held {n}" for n in self.problem.varied), "present value")

    @property
    def nonnegative(self) -> tuple[bool, ...]:  # type: ignore[override]
        return (*nonnegative_mask(self.model).tolist(), *[False] * (len(self.problem.varied) + 1))

    @property
    def state_units(self) -> tuple[str, ...]:  # type: ignore[override]
        return ()

    def rates(self, t: Scalar, state: State) -> State:
        return self._lagged_rates(t, state, None)

    def _lagged_rates(self, t: Scalar, state: State, lagged: Array | None) -> State:
        size, problem = len(self.model.states), self.problem
        held = {name: state[size + i] for i, name in enumerate(problem.varied)}
        for name, signal in problem.past.items():
            held[name] = jnp.where(t < problem.begin, signal(t), held[name])
        model, own = with_values(self.model, held), state[:size]
        still = [jnp.zeros(())] * len(held)
        rates = vector_field(model, t, own, lagged)
        return jnp.stack([*rates, *still, problem.earning(model, t, own)])


@final
class _Decision(eqx.Module):
    whole: ClassVar[bool] = True
    problem: ControlProblem
    choose: Chooser

    def __call__(self, t: Scalar, state: State) -> State:
        problem = self.problem
        stage = jnp.round((t - problem.begin) / problem.horizon * problem.stages).astype(int)
        own = state[: len(problem.model.states)]
        controls = self.choose(stage, own)
        own, reward = problem.enter(t, own, controls)
        return jnp.concatenate([own, controls[: len(problem.varied)], state[-1:] + reward])


def run_course(problem: ControlProblem, choose: Chooser, substeps: int, rtol: float) -> Course:
    """Follow `choose`. A model with memory takes `substeps` from one check to the next."""
    run = simulate(
        *_inputs(problem),
        _times(problem),
        events=_events(problem, choose),
        throw=False,
        **_stepping(problem, substeps, rtol),
    )
    return _course(problem, run.ys, run.ok)


def run_courses(
    own: ControlProblem, common: ControlProblem, choose: Chooser, substeps: int, key: PRNGKeyArray
) -> Course:
    """`run_course` for paths side by side, of a model with noise or memory. The problem's `own`
    part has a row for each path, as has the result."""
    problem, first = eqx.combine(own, common), eqx.combine(take(own, 0), common)
    assert not problem.removed, "a sale would be valued by the first path's parameters"

    def inputs(own: ControlProblem) -> Inputs:
        return _inputs(eqx.combine(own, common))

    def course(own: ControlProblem, ys: Path, ok: Flag) -> Course:
        return _course(eqx.combine(own, common), ys, ok)

    # What the inputs take over untouched from the common leaves is not copied for each path.
    one, untouched = _inputs(first), set(map(id, jax.tree.leaves(common)))
    varies = jax.tree.map(lambda leaf: eqx.is_array(leaf) and id(leaf) not in untouched, one)
    varying = eqx.filter(eqx.filter_vmap(inputs)(own), varies)
    shared = eqx.filter(one, varies, inverse=True)
    ts, options = _times(first), _stepping(first, substeps, None)
    work = plan_work(shared, varying, ts, key=key, events=_events(first, choose), **options)
    block = as_one_block(work.course, work.shared, work.varying, len(problem.y0))
    ok = block.ok & check_coverage(problem.model, ts)
    return jax.vmap(course, (0, -1, 0))(own, jnp.where(ok, block.rows, jnp.nan), ok)


def _inputs(problem: ControlProblem) -> Inputs:
    held = [parameter(problem.model, name).value for name in problem.varied]
    return Inputs(_managed(problem), jnp.concatenate([problem.start, jnp.array([*held, 0.0])]))


def _check_times(problem: ControlProblem) -> Times:
    return problem.edge(jnp.arange(problem.stages * problem.checks + 1) / problem.checks)


def _times(problem: ControlProblem) -> Times:
    ts = _check_times(problem)
    return ts if problem.since is None else jnp.append(problem.since, ts)


def _events(problem: ControlProblem, choose: Chooser) -> list[Event]:
    times = _check_times(problem)[: -1 : problem.checks]
    return [*problem.events, Event(times, change=_Decision(problem, choose))]


def _course(problem: ControlProblem, ys: Path, ok: Flag) -> Course:
    stages, checks, size = problem.stages, problem.checks, len(problem.model.states)
    ts = _check_times(problem)
    states, controls, values = jnp.split(ys[-len(ts) :], [size, size + len(problem.varied)], axis=1)
    salvage, targets = problem.finish(states[-1], controls[-1])
    along = jax.vmap(problem.margins)(ts[1:], states[1:], controls[1:])
    margins = [
        jnp.zeros((stages, 0)),
        *(margin.reshape(stages, checks) for margin in along),
        *(jnp.ones((stages, 1)).at[-1].set(target) for target in targets),
    ]
    rewards = jnp.diff(values[::checks, 0]).at[-1].add(salvage)
    margin = jnp.concatenate(margins, axis=1)
    return Course(states[::checks], controls[checks::checks], rewards, margin, ok)


def _managed(problem: ControlProblem) -> Model:
    model = problem.model
    if isinstance(model, Fractional):
        orders = jnp.concatenate([state_orders(model), jnp.ones(len(problem.varied) + 1)])
        return Fractional(_Managed(model.model, problem), orders)
    if isinstance(model, Stochastic):
        return eqx.tree_at(lambda noisy: noisy.model, model, _Managed(model.model, problem))
    return _Managed(model, problem)


def _stepping(problem: ControlProblem, substeps: int, rtol: float | None) -> dict:
    """The options of `simulate`. Naming the solver saves compiling both of its default ones."""
    checks, stiff = problem.stages * problem.checks, Method.STIFF in problem.method
    if not isinstance(problem.model, Stochastic | Fractional):
        solver = "stiff" if stiff else diffrax.Tsit5()
        return {"solver": solver, "rtol": rtol, "max_steps": _MOST_STEPS + 20 * checks}
    count = checks * substeps
    dt = problem.horizon / count * (1 + 1e-9)
    if isinstance(problem.model, Fractional):
        return {"dt": dt}
    most = count + problem.earlier_steps
    return {"solver": "stiff" if stiff else None, "dt": dt, "max_steps": most}
