"""The checks of an ensemble's arguments, and the request that comes of them."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PRNGKeyArray

from aquajax._errors import InputError
from aquajax.core import _checks
from aquajax.core._batch import batch_axes, batch_size
from aquajax.core._events import Event
from aquajax.core._fractional import Fractional
from aquajax.core._lags import with_chains
from aquajax.core._model import (
    Model,
    check_model,
    own_states,
    state_index,
)
from aquajax.core._start import check_coverage, check_precision, checked_start
from aquajax.core._stochastic import Stochastic
from aquajax.numerics._devices import usable_devices
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Number, Numbers, PyTree, Start, Values
from aquajax.solvers.montecarlo._blocks import Layout
from aquajax.solvers.montecarlo._layout import fitted
from aquajax.solvers.montecarlo._paths import Inputs, Solves
from aquajax.solvers.montecarlo._sketch import BINS
from aquajax.solvers.montecarlo._work import plan_work
from aquajax.solvers.ode._methods import Method, SolverChoice
from aquajax.solvers.ode._solve import can_queue
from aquajax.solvers.sde._levels import Watched, make_levels
from aquajax.solvers.sde._schemes import DiffraxScheme
from aquajax.solvers.sde._splitting import Splitting
from aquajax.solvers.sde._stepper import Course

MAX_PATHS = 2 * 10**9
_PATHS_FOR_A_TARGET = 10**7


@dataclasses.dataclass(frozen=True)
class Request:
    """A checked ensemble, ready to run.

    `paths` is the most that will run; fewer do if the standard error of each state falls to its
    `target`. `valid` holds the checks that must wait for traced values.
    """

    model: Model
    ts: Values
    dt: Values
    paths: int
    course: Course | Solves
    shared: Inputs
    varying: Inputs
    layout: Layout
    target: np.ndarray | None
    valid: bool | Values
    keep: bool

    @property
    def can_escalate(self) -> bool:
        """Whether the solver was left to the default, which has a stiff tier."""
        if isinstance(self.course, Solves):
            return self.course.method.watchful
        return isinstance(self.course.scheme, Splitting) and not self.course.scheme.stiff


def make_request(
    model: Model,
    y0: Start,
    ts: Numbers,
    *,
    paths: float | None = None,
    key: PRNGKeyArray | None = None,
    dt: Number | None = None,
    solver: SolverChoice = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    events: Event | Sequence[Event] | None = None,
    above: Watched | None = None,
    below: Watched | None = None,
    keep: bool = False,
    quantiles: bool = True,
    antithetic: bool = False,
    stderr: float | Mapping[str, float] | None = None,
    block: int | None = None,
) -> Request:
    """Check the arguments of `ensemble`, and plan the work."""
    check_model(model)
    model = with_chains(model)
    ts, y0 = _checks.times(ts), checked_start(model, y0, batched=True)
    check_precision(ts, y0)
    covered = check_coverage(model, ts)
    step = None if dt is None else _checks.positive(dt, "dt")
    if step is not None and np.ndim(step):
        raise InputError(f"dt has shape {np.shape(step)}. Give one number.")
    paths = _count_paths(model, y0, paths, stderr)
    _check_noise_options(model, paths, key, antithetic)
    shared, varying = _split_inputs(model, y0, paths)
    levels = make_levels(model, above, below)
    course, shared, varying, dt, steps, eager = plan_work(
        shared, varying, ts, key=key, dt=step, solver=solver, rtol=rtol, max_steps=max_steps,
        events=events, levels=levels, antithetic=antithetic,
    )  # fmt: skip
    target = None if stderr is None else _target(model, stderr, varying, eager, keep)
    # A few paths take less room than a sketch of them, and give exact quantiles.
    held = bool(keep or quantiles and paths <= BINS // 2)
    shape = Layout(
        devices=usable_devices()[:1] if _needs_lineax(course) else usable_devices(),
        width=0,
        blocks=0,
        times=len(ts),
        states=len(model.states),
        levels=0 if levels is None else len(levels.states),
        antithetic=bool(antithetic),
        keep=held,
        sketched=bool(quantiles) and not held,
        eager=eager,
    )
    own_values = sum(x.size for x in jax.tree.leaves(varying)) // paths
    queued = isinstance(course, Solves) and course.lanes and can_queue(course.events, levels)
    layout = fitted(shape, paths, steps, block, own_values, queued)
    valid = covered if not is_traced(ts) else covered & (jnp.diff(ts) >= 0).all()
    return Request(model, ts, dt, paths, course, shared, varying, layout, target, valid, bool(keep))


def _count_paths(
    model: Model, y0: Values, paths: float | None, stderr: float | Mapping[str, float] | None
) -> int:
    members = batch_size(model)
    starts = len(y0) if y0.ndim == 2 else None
    if paths is None:
        paths = next((n for n in (members, starts) if n is not None), None)
    if paths is None and stderr is None:
        raise InputError("Say how many paths to run, as in paths=10_000, or give a batched model.")
    paths = _checks.count(_PATHS_FOR_A_TARGET if paths is None else paths, "paths", most=MAX_PATHS)
    if starts not in (None, paths):
        raise InputError(
            f"y0 has {starts} rows for {paths} paths. Give one start, or one per path."
        )
    own = len(own_states(model))
    name = {Stochastic: "sigma", Fractional: "order"}.get(type(model))
    if name and np.shape(getattr(model, name)) == (own,) == (members,) != (1,):
        raise InputError(
            f"With {own} paths and {own} states, {name} could be one per path or one per state. "
            f"Give it the shape ({own}, 1) for the first, or ({own}, {own}) for the second."
        )
    return paths


def _check_noise_options(
    model: Model, paths: int, key: PRNGKeyArray | None, antithetic: bool
) -> None:
    if not isinstance(model, Stochastic) and (key is not None or antithetic):
        option = "antithetic" if antithetic else "A key"
        raise InputError(f"{option} is given, but the model has no noise. Wrap it in Stochastic.")
    if antithetic and paths % 2:
        raise InputError(f"Antithetic paths come in pairs. Ask for {paths + 1:,}, not {paths:,}.")


def _split_inputs(model: Model, y0: Values, paths: int) -> tuple[Inputs, Inputs]:
    """What all paths share, and what each has to itself."""
    leaves, structure = jax.tree.flatten(model)
    outline = tuple(
        jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves
    )
    own, common = eqx.partition(model, _batched_leaves(structure, outline, paths))
    if y0.ndim == 2:
        return Inputs(common, None), Inputs(own, y0)
    return Inputs(common, y0), Inputs(own, None)


@functools.lru_cache(maxsize=32)
def _batched_leaves(structure: PyTreeDef, outline: tuple[object, ...], paths: int) -> PyTree:
    """Which leaves of a model are batched. Finding out can take longer than the solves."""

    def stand_in(leaf: object) -> object:
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        plain = leaf.dtype if isinstance(leaf.dtype, np.dtype) else np.uint32
        return np.broadcast_to(np.ones((), plain), leaf.shape)

    axes = batch_axes(structure.unflatten(map(stand_in, outline)), paths)
    return structure.unflatten(axis == 0 for axis in structure.flatten_up_to(axes))


def _needs_lineax(course: Course | Solves) -> bool:
    """Whether the solver is an implicit one of Diffrax's, which do not run under `shard_map`."""
    scheme = course.method if isinstance(course, Solves) else course.scheme
    method = scheme.method if isinstance(scheme, DiffraxScheme) else scheme
    if not isinstance(method, Method) or method.stiff:
        return False
    solver = getattr(method.solver, "solver", method.solver)
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def _target(
    model: Model, stderr: float | Mapping[str, float], varying: Inputs, eager: bool, keep: bool
) -> np.ndarray:
    """The standard error to reach, for each state."""
    if not eager or is_traced(stderr):
        raise InputError("stderr= cannot be used under jit, vmap or grad. Give paths instead.")
    if keep or jax.tree.leaves(varying):
        raise InputError(
            "stderr= leaves the number of paths open, so it cannot go with keep=True, or with "
            "parameters or starts that differ by path. Give paths instead."
        )
    asked = stderr if isinstance(stderr, Mapping) else dict.fromkeys(own_states(model), stderr)
    if not asked or any(np.ndim(value) for value in asked.values()):
        raise InputError(f"Give stderr as one number, or by name: {{{model.states[0]!r}: 0.01}}.")
    target = np.full(len(model.states), np.inf)
    for name, value in asked.items():
        target[state_index(model, name)] = _checks.positive(value, "stderr")
    return target
