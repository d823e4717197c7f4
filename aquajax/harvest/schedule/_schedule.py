"""`optimal_effort` and `optimal_control`: check the request, and state it as a control problem."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from aquajax._errors import InputError
from aquajax.core._batch import batch_size
from aquajax.core._checks import count, finite, positive
from aquajax.core._events import Events, listed_events
from aquajax.core._lags import with_chains
from aquajax.core._model import Model, check_model, own_states, parameter, state_index
from aquajax.core._start import checked_start
from aquajax.core._stochastic import Stochastic
from aquajax.harvest._control import ControlProblem
from aquajax.harvest._fishery import Fishery, Names, effort_bounds, effort_names
from aquajax.harvest._quantities import (
    Levels,
    Limit,
    Measure,
    Quantity,
    Worth,
    check_start,
    limits_of,
    one_each,
    single,
)
from aquajax.harvest.schedule._optimise import MAX_CHECKS, MAX_STEPS, optimise
from aquajax.harvest.schedule._plan import Plan
from aquajax.numerics._host import in_float64
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Number, Numbers, Start, Values

Bounds = Mapping[str, tuple[Numbers, Numbers]]


@in_float64
def optimal_effort(
    model: Model,
    y0: Start = None,
    *,
    price: Numbers,
    cost: Numbers = 0.0,
    discount: Number = 0.0,
    horizon: Number,
    steps: int = 100,
    max_effort: Numbers,
    min_effort: Numbers = 0.0,
    floor: Levels | None = None,
    terminal_value: Levels | Measure | None = None,
    terminal_stock: Levels | None = None,
    effort: Names | None = None,
    catch: str | Measure | None = None,
    guess: Numbers | None = None,
    checks: int | None = None,
    rtol: float = 1e-5,
    max_iterations: int = 300,
    throw: bool = True,
    events: Events = None,
) -> Plan:
    """The schedule of effort with the greatest present value of `price * catch - cost * effort`.

    Effort is constant within each of `steps` equal steps from time 0 to `horizon`, and `discount`
    is a continuous rate. It works under `jit` and `vmap`, and has first derivatives.

    - `price`: one number, or one for each catch. `cost`, `min_effort` and `max_effort`: one
      number, or one for each effort.
    - `floor`: levels that states must stay above, as in `{"x": 30}`. It is imposed `checks` times
      in each step, four by default.
    - `terminal_value`: what a unit of each state is worth at the horizon, as in `{"x": 4}`, or a
      function `(model, t, state)`. `terminal_stock`: levels that states must end at or above.
    - `effort`, `catch`: the effort's parameter or parameters, and a function `(model, t, state)`
      for the catch per unit of time. By default, the model's `effort_parameter` and `catch`.
    - `events`: what else happens to the stock, as in `simulate`. It neither earns nor costs.
    - `guess`: a schedule to start from, in place of the best constant effort. The optimum is a
      local one, so try several where the problem may have more than one.
    - `rtol`: the error of integration allowed in the present value.
    - `throw`: whether a failure raises. If not, read `.ok` and `.message`.
    """
    _check_certain(model, "optimal_effort")
    fishery = Fishery.of(model, effort, catch, price, cost)
    steps = count(steps, "steps", most=MAX_STEPS)
    low, high = effort_bounds(model, fishery.efforts, min_effort, finite(max_effort, "max_effort"))
    limits, start = limits_of(model, floor, "floor"), checked_start(model, y0)
    check_start(model, start, limits)
    problem = ControlProblem(
        model=with_chains(model),
        y0=start,
        horizon=single(positive(horizon, "horizon"), "horizon"),
        discount=single(discount, "discount", 0),
        lower=low * np.ones((steps, 1)),
        upper=high * np.ones((steps, 1)),
        profit=fishery,
        worth=Worth.of(model, terminal_value),
        limits=limits,
        targets=limits_of(model, terminal_stock, "terminal_stock"),
        events=listed_events(events),
        checks=_checks(checks, limits),
        varied=fishery.efforts,
    )
    return optimise(problem, _checked_guess(guess, problem), rtol, max_iterations, throw)


@in_float64
def optimal_control(
    model: Model,
    y0: Start = None,
    *,
    horizon: Number,
    steps: int,
    vary: Bounds | None = None,
    remove: Bounds | None = None,
    stock: Bounds | None = None,
    profit: str | Measure | None = None,
    terminal_value: Levels | Measure | None = None,
    stocking_price: Numbers = 0.0,
    discount: Number = 0.0,
    floor: Levels | None = None,
    ceiling: Levels | None = None,
    terminal_stock: Levels | None = None,
    guess: Numbers | None = None,
    checks: int | None = None,
    rtol: float = 1e-5,
    max_iterations: int = 300,
    throw: bool = True,
    events: Events = None,
) -> Plan:
    """The feeding, aeration, stocking, partial harvests or other decisions that earn the most.

    Each decision is named with its `(lower, upper)` bounds. A bound is one number, or one for each
    step; equal bounds fix the decision in that step.

    - `vary`: parameters, each constant within a step.
    - `remove`: states of which a fraction is taken as each step begins. What is taken is sold for
      the fall in `terminal_value` that it causes.
    - `stock`: states to which an amount is added at time 0, at `stocking_price` for each unit.
    - `profit`: a function `(model, t, state)` for income less running costs, per unit of time.
      `model` holds the decisions and the forcing of that moment.
    - `terminal_value`: what the stock would sell for, as a function `(model, t, state)` or as a
      price for each state.
    - `floor`, `ceiling`, `terminal_stock`: levels by the name of a state, or of a method
      `(t, state)` of the model.

    The other options are those of `optimal_effort`. `guess` is `(steps, controls)`, as in
    `Plan.controls`.
    """
    _check_certain(model, "optimal_control")
    steps, start = count(steps, "steps", most=MAX_STEPS), checked_start(model, y0)
    vary, remove, stock = (
        _named(b, role) for b, role in ((vary, "vary"), (remove, "remove"), (stock, "stock"))
    )
    if not (vary or remove or stock):
        raise InputError("There is nothing to decide. Give vary=, remove= or stock=.")
    if profit is None and terminal_value is None:
        raise InputError("There is nothing to earn. Give profit= or terminal_value=.")
    for name in (*remove, *stock):
        if state_index(model, name) >= len(own_states(model)):
            raise InputError(
                f"{name!r} is a delay's memory. Stock or remove the model's own states."
            )
    varied = effort_names(model, tuple(vary)) if vary else ()
    pairs = [
        *(_per_step(vary[name], name, steps, *parameter(model, name).bounds) for name in varied),
        *(_per_step(remove[name], f"remove {name}", steps, 0, 1) for name in remove),
        *(_at_first(stock[name], f"stock {name}", steps) for name in stock),
    ]
    lower, upper = (jnp if is_traced(pairs) else np).stack(pairs, axis=-1)
    limits = limits_of(model, floor, "floor") + limits_of(model, ceiling, "ceiling", -1)
    check_start(model, start, tuple(x for x in limits if x.quantity.name not in (*stock, *remove)))
    problem = ControlProblem(
        model=with_chains(model),
        y0=start,
        horizon=single(positive(horizon, "horizon"), "horizon"),
        discount=single(discount, "discount", 0),
        lower=lower,
        upper=upper,
        profit=None if profit is None else Quantity.scalar(model, profit, "profit"),
        worth=Worth.of(model, terminal_value),
        limits=limits,
        targets=limits_of(model, terminal_stock, "terminal_stock"),
        events=listed_events(events),
        checks=_checks(checks, limits),
        varied=varied,
        removed=tuple(remove),
        stocked=tuple(stock),
        stocking_price=(
            *one_each(stocking_price, "stocking_price", len(stock), "stocked state", 0),
        ),
    )
    return optimise(problem, _checked_guess(guess, problem), rtol, max_iterations, throw)


def _check_certain(model: Model, task: str) -> None:
    check_model(model)
    if isinstance(model, Stochastic):
        raise InputError(
            f"{task} takes a model without noise. Pass model.model, or use robust_effort."
        )
    if batch_size(model) is not None:
        raise InputError(
            f"{task} takes one model, not a batch. Map it over the batch with jax.vmap, or use "
            "robust_effort for one plan that suits every member."
        )


def _named(bounds: Bounds | None, role: str) -> Bounds:
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"Give {role} as {{name: (lower, upper)}}, not {bounds!r:.80}.")
    return bounds or {}


def _per_step(pair: Sequence[Numbers], name: str, steps: int, least: float, most: float) -> Values:
    """Bounds as `(2, steps)`."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"Give the bounds of {name!r} as (lower, upper), not {pair!r:.80}.")
    label = f"A bound of {name!r}"
    low, high = (one_each(end, label, steps, "step", least, most) for end in pair)
    if is_traced((low, high)):
        return jnp.stack([low, high])
    if np.any(low > high):
        raise InputError(f"The lower bound of {name!r} is above its upper. Give (lower, upper).")
    return np.stack([low, high])


def _at_first(pair: Sequence[Numbers], name: str, steps: int) -> Values:
    """Bounds on an amount that is added as the first step begins, and in no other."""
    bounds = _per_step(pair, name, steps, 0, np.inf)
    if not is_traced(bounds) and np.any((bounds[:, 1:] != 0) & (bounds[:, 1:] != bounds[:, :1])):
        raise InputError(
            f"The bounds of {name!r} differ by step, but stocking is only at time 0. Give one "
            "lower and one upper bound, and any later stocking as events."
        )
    return bounds * (np.arange(steps) == 0)


def _checks(checks: int | None, limits: tuple[Limit, ...]) -> int:
    if checks is None:
        return 4 if limits else 1
    return count(checks, "checks", most=MAX_CHECKS)


def _checked_guess(guess: Numbers | None, problem: ControlProblem) -> Values | None:
    if guess is None:
        return None
    rows, (steps, controls) = finite(guess, "guess"), problem.lower.shape
    rows = rows[:, None] if controls == 1 and rows.ndim == 1 else rows
    if rows.shape not in ((), (controls,), (steps, controls)):
        raise InputError(f"guess has shape {rows.shape}. Give one row for each of {steps} steps.")
    return rows * np.ones((steps, controls))
