"""From a checked steady problem to its result."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax._errors import InputError
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import concrete, noise_warnings, origins
from aquajax.analysis.equilibria._conserved import held_notes
from aquajax.core._checks import finite
from aquajax.core._model import Model, nonnegative_mask, parameter
from aquajax.harvest._fishery import in_bounds
from aquajax.harvest._status import HarvestStatus, raise_unless_ok
from aquajax.harvest.steady._conditions import Optimum, sharpen
from aquajax.harvest.steady._grid_search import Choice, search, settings_at
from aquajax.harvest.steady._home import Home, first_starts, home_among
from aquajax.harvest.steady._problem import Goal, SteadyProblem
from aquajax.harvest.steady._pseudo_transient import TRACE
from aquajax.harvest.steady._request import Request
from aquajax.harvest.steady._result import SteadyHarvest, YieldCurve
from aquajax.harvest.steady._scaled import VANISHED
from aquajax.numerics._host import to_numpy
from aquajax.numerics._trees import frozen
from aquajax.numerics._types import Numbers, Values

MAX_EFFORTS = 100_000
_POINTS = 201


def best_steady(problem: SteadyProblem, given: Model, throw: bool) -> SteadyHarvest:
    """The answer to `problem`, which was made from the model `given`."""
    goal = Goal(int(problem.goal)).name
    notes = noise_warnings(given) + held_notes(problem.held, given.states)
    result = dataclasses.replace(_best(problem), _goal=goal, _notes=notes)
    return raise_unless_ok(result) if throw else result


@eqx.filter_jit
def _best(problem: SteadyProblem) -> SteadyHarvest:
    home, choice = search(frozen(problem))
    best = sharpen(problem, home, choice)
    status = _status(frozen(problem), home, choice, frozen(best))
    # A product makes the derivatives NaN too.
    known = jnp.where(status == HarvestStatus.OK, 1.0, jnp.nan)
    state, settings = best.state * known, best.settings * known
    model, own = problem.at(settings), len(home.sizes)
    threshold = jnp.full((), jnp.nan)
    if problem.guarded is not None:
        reached = parameter(model, problem.guarded).value * (1 + best.shift)
        threshold = jnp.where(best.on_edge & (best.shift != 0), reached, jnp.nan)
    competed = (problem.goal == Goal.open_access) & (best.side[0] == 0)
    present = nonnegative_mask(model)[:own] & (home.start == home.sizes)
    stable = status == HarvestStatus.OK
    if lagged := bool(problem.system.kernels):
        lane = best.state, problem.values(best.settings), home.sizes[origins(model)]
        stable &= frozen(problem).stable(*frozen(lane), lags=True)
    return SteadyHarvest(
        stable=stable,
        _lagged=lagged,
        _held=problem.held is not None,
        _settings=settings,
        catches=problem.catches(state, settings),
        rent=problem.rent(state, settings) * ~competed,
        state=state,
        at_bound=jnp.where(problem.low == problem.high, 0, best.side),
        at_edge=best.on_edge,
        threshold=threshold,
        _eigenvalue=best.eigenvalue,
        _lost=present & (state[:own] < VANISHED * home.sizes),
        status=status,
        model=model,
        _fishery=problem.fishery,
        names=problem.names,
        _guarded=problem.guarded,
        _labels=Labels.of(model),
    )


def _status(problem: SteadyProblem, home: Home, choice: Choice, best: Optimum) -> Array:
    valid = (
        in_bounds(problem.model) & problem.fishery.valid() & jnp.all(problem.low <= problem.high)
    )
    valid &= (problem.discount >= 0) & jnp.all(jnp.isfinite(problem.shifts))
    endless = jnp.any(jnp.isinf(problem.high) & (choice.place > 0.97))
    catch = jnp.sum(problem.catches(choice.states[0], choice.settings))
    barren = (problem.goal == Goal.msy) & ~(catch > 0)
    # Open access does not stop at the edge of stability, unless the catch ends there too.
    free, on_edge = problem.goal == Goal.open_access, best.on_edge
    least = VANISHED * jnp.sum(problem.catches(home.sizes[origins(problem.model)], best.settings))
    overrun = free & on_edge & ((problem.fishery.cost[0] > 0) | (catch > least))
    # Or the stock dwindles below what the search can tell from zero, while fishing still pays.
    own = choice.states[0, : len(home.sizes)]
    faded = jnp.any((own > 0) & (own < 10 * TRACE * home.sizes)) & (best.side[0] == 0)
    endings = {
        HarvestStatus.BAD_INPUT: ~valid,
        HarvestStatus.NO_BALANCE: free & choice.found & (endless | faded & ~on_edge),
        HarvestStatus.NO_MAXIMUM: choice.found & endless,
        HarvestStatus.NOT_SUSTAINABLE: ~choice.found | barren | overrun,
        HarvestStatus.NOT_CONVERGED: ~best.smooth & ~on_edge & (problem.system.layer is None),
    }
    return jnp.select(list(endings.values()), list(endings), HarvestStatus.OK.value)


def curve_of(problem: SteadyProblem, efforts: Numbers | None, notes: tuple[str, ...]) -> YieldCurve:
    """The yield curve of a problem with one effort."""
    problem, efforts = concrete((problem, efforts), "yield_curve", "Use msy or mey inside.")
    name = problem.names[0]
    if efforts is None:
        efforts = np.linspace(0, _far_enough(problem), _POINTS)
    row = np.atleast_1d(finite(efforts, "An effort", *parameter(problem.model, name).bounds))
    if row.ndim > 1 or row.size > MAX_EFFORTS:
        raise InputError(f"efforts has shape {row.shape}. Give a row of 1 to {MAX_EFFORTS:,}.")
    _, catches, rents, states, stable = map(np.asarray, _curve(problem, row, np.False_))
    labels = Labels.of(problem.model)
    notes += held_notes(problem.held, labels.states)
    return YieldCurve(row, catches, rents, states, stable, problem.model, name, labels, notes)


def curve_through(best: SteadyHarvest) -> YieldCurve:
    """The yield curve of a result's first effort, with all else as chosen."""
    if not best.ok:
        raise InputError(f"There is no answer to draw. {best.message}")
    start = best.state if best._held else None
    request = Request(
        best.model, "yield_curve", best.names[0], best._fishery.catch.source, 0, None, start
    )
    problem = request.problem(1.0, 0.0)
    most = max(_far_enough(problem), 1.3 * float(best._settings[0]))
    return curve_of(problem, np.linspace(0, most, _POINTS), ())


def _far_enough(problem: SteadyProblem) -> float:
    """An effort a little past the collapse of the catch, or well past its rise."""
    efforts, catches, *_ = to_numpy(_curve(problem, np.linspace(0, 1, _POINTS), np.True_))
    catch = np.nan_to_num(catches.sum(axis=1))
    if not catch.max() > 0:
        return max(2 * float(parameter(problem.model, problem.names[0]).value), 1.0)
    risen = efforts[np.argmax(catch > 0.9 * catch.max())]
    return float(min(efforts[min(np.flatnonzero(catch > 0)[-1] + 1, _POINTS - 1)], 5 * risen))


@eqx.filter_jit
def _curve(problem: SteadyProblem, efforts: Values, as_places: np.bool_) -> tuple[Array, ...]:
    scouts = first_starts(problem)
    home = home_among(problem, scouts, problem.rests(*scouts))
    settings = jnp.where(as_places, settings_at(problem, home, efforts[:, None]), efforts[:, None])
    rests = problem.rests(settings, home.start, home.sizes, lags=True)
    states = jnp.where(rests.found, rests.state[:, 0], jnp.nan)
    known = jnp.where(rests.found, 1.0, jnp.nan)
    catches = known * jax.vmap(problem.catches)(states, settings)
    rents = known[:, 0] * jax.vmap(problem.rent)(states, settings)
    return settings[:, 0], catches, rents, states, rests.stable[:, 0]
