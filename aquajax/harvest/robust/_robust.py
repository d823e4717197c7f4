"""`robust_effort`: check the request, and set up the paths of a fishery under uncertainty."""

import dataclasses

import jax
import numpy as np
import optax

from aquajax._errors import InputError, SolveError, unknown
from aquajax._progress import progress
from aquajax.analysis._labels import Labels
from aquajax.core._batch import batch_axes, batch_size, member
from aquajax.core._checks import count, finite, generator, positive
from aquajax.core._events import Event, Events, listed_events
from aquajax.core._fractional import Fractional
from aquajax.core._lags import with_chains
from aquajax.core._model import Model, check_model
from aquajax.core._start import checked_start
from aquajax.core._stochastic import Stochastic, drift
from aquajax.harvest._control import ControlProblem
from aquajax.harvest._fishery import Fishery, Names, effort_bounds
from aquajax.harvest._fitted import Fitted, forcing, released
from aquajax.harvest._quantities import Levels, Measure, Worth, check_start, limits_of, single
from aquajax.harvest.robust._paths import Paths
from aquajax.harvest.robust._plan import RobustPlan
from aquajax.harvest.robust._reference import reference
from aquajax.harvest.robust._search import RULES, Search
from aquajax.harvest.schedule._optimise import MAX_STEPS
from aquajax.numerics._host import in_float64
from aquajax.numerics._trees import is_traced, take
from aquajax.numerics._types import Floats, Number, Numbers, Seed, Start
from aquajax.solvers.sde._normals import key_words

MIN_PATHS = 50
MAX_PATHS = 100_000
MAX_ITERATIONS = 10_000


@in_float64
def robust_effort(
    model: Model | Fitted,
    y0: Start = None,
    *,
    price: Numbers,
    cost: Numbers = 0.0,
    discount: Number = 0.0,
    horizon: Number,
    steps: int = 40,
    max_effort: Numbers,
    min_effort: Numbers = 0.0,
    key: Seed,
    rule: str = "feedback",
    cvar: float | None = None,
    collapse: Levels | None = None,
    max_collapse: float | None = None,
    terminal_value: Levels | Measure | None = None,
    effort: Names | None = None,
    catch: str | Measure | None = None,
    stock: Names | None = None,
    pond: str | None = None,
    paths: int = 1000,
    fresh_paths: int = 4000,
    dt: float | None = None,
    iterations: int = 150,
    optimiser: optax.GradientTransformation | None = None,
    events: Events = None,
) -> RobustPlan:
    """The best effort under noise and uncertain parameters, scored on paths that it has not seen.

    `model` is `Stochastic`, a batch of draws with or without noise, or a fit. A fit's draws start
    from their states at the end of its records, unless `y0` is given, and keep its inputs and
    events; further `events` are on the records' clock. A batch is split at random between
    optimising and scoring, in the ratio of `paths` to `fresh_paths`.

    - `rule`: "feedback", in which effort rises in a straight line with the stock seen as each step
      begins; "schedule"; or "constant". `stock` names the state that each effort follows, by
      default the one that it depletes fastest.
    - `cvar`: maximise the mean of this worst share of the paths, and not that of them all.
    - `collapse`: levels below which a state has collapsed, as in `{"x": 20}`. `max_collapse` caps
      the chance of that ever happening; as many paths again as `fresh_paths` then check the cap.
    - `dt`: the longest step of the integration; by default it follows the model's fastest rate.
    - `iterations`, `optimiser`: the steps of an Optax optimiser, by default Adam, which sees
      efforts in units of the best constant one.

    The other options are those of `optimal_effort`.
    """
    numbers = y0, price, cost, discount, horizon, max_effort, min_effort, cvar, collapse, dt
    if is_traced((model, numbers, max_collapse, terminal_value, events, key)):
        raise InputError(
            "robust_effort cannot run under jit, vmap or grad, since it chooses its steps and its "
            "retries from what it finds. Call it outside them, or use optimal_effort."
        )
    if rule not in RULES:
        raise unknown("rule", rule, RULES)
    root = jax.random.wrap_key_data(key_words(key))
    paths = count(paths, "paths", least=MIN_PATHS, most=MAX_PATHS)
    fresh_paths = count(fresh_paths, "fresh_paths", least=MIN_PATHS, most=MAX_PATHS)
    fresh_paths *= 1 if max_collapse is None else 2
    iterations = count(iterations, "iterations", least=10, most=MAX_ITERATIONS)
    cvar = None if cvar is None else float(single(cvar, "cvar", 0.001, 1))
    steps = count(steps, "steps", most=MAX_STEPS)

    if not isinstance(model, Model) and isinstance(model, Fitted):
        today = _Today.of_fit(model, y0, effort, pond, paths + fresh_paths, key)
    else:
        check_model(model)
        today = _Today(model, checked_start(model, y0, batched=True))
    size = len(today.starts) if today.starts.ndim == 2 else batch_size(today.model)
    paths, size = _shares(today.model, size, paths, fresh_paths)
    one = drift(member(today.model, 0))
    fishery = Fishery.of(one, effort, catch, price, cost)
    low, high = effort_bounds(one, fishery.efforts, min_effort, finite(max_effort, "max_effort"))
    noisy = with_chains(today.model)
    if not isinstance(noisy, Stochastic | Fractional):
        noisy = Stochastic(noisy, sigma=0.0)
    problem = ControlProblem(
        model=noisy,
        y0=np.broadcast_to(today.starts, (size, today.starts.shape[-1])),
        horizon=single(positive(horizon, "horizon"), "horizon"),
        discount=single(discount, "discount", 0),
        lower=low * np.ones((steps, 1)),
        upper=high * np.ones((steps, 1)),
        profit=fishery,
        worth=Worth.of(one, terminal_value),
        limits=limits_of(one, collapse, "collapse"),
        targets=(),
        events=listed_events(events) + today.events,
        checks=1,
        varied=fishery.efforts,
        **today.clock,
    )
    if problem.since is None:
        check_start(one, np.median(problem.y0, axis=0), problem.limits, "collapse level")
    cap = _checked_cap(max_collapse, bool(problem.limits), paths)
    dt = None if dt is None else float(single(positive(dt, "dt"), "dt"))

    every = Paths(problem, root, _axes(noisy, size))
    if isinstance(model, Model) or y0 is not None:
        # Unlike a fit's own draws, a batch may be sorted, or be one scenario after another.
        every = every.reordered(generator(root).permutation(size))
    training, fresh = every.rows(0, paths), every.rows(paths, size)
    with progress("Finding the best plan"):
        plan, manager, substeps, method, notes = reference(
            training, fresh, cap is not None, stock, dt
        )
        return Search(
            training=training.stepped(substeps, method),
            fresh=fresh.stepped(substeps, method),
            plan=plan,
            manager=manager,
            labels=Labels.of(with_chains(one)),
            cvar=cvar,
            cap=cap,
            iterations=iterations,
            optimiser=optimiser,
            notes=today.notes + today.missed(listed_events(events)) + notes,
        ).result(rule)


@dataclasses.dataclass(frozen=True)
class _Today:
    """The models and starts to plan from. `clock` holds a problem's fields that tell the time."""

    model: Model
    starts: Floats
    events: tuple = ()
    clock: dict = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def missed(self, events: tuple[Event, ...]) -> tuple[str, ...]:
        """A note if any of the user's `events` comes before a fit's plan begins."""
        now = self.clock.get("begin", -np.inf)
        if not any(event.when is None and np.any(event.time < now) for event in events):
            return ()
        return (
            f"An event comes before the plan begins, which is at {now:g} on the records' clock. "
            f"To count its times from today, add {now:g} to them.",
        )

    @classmethod
    def of_fit(
        cls, fit: Fitted, y0: Start, effort: Names | None, pond: str | None, size: int, key: Seed
    ) -> "_Today":
        sample, now = fit._outlook(size, key=key, pond=pond), fit._today(pond)
        # A draw that cannot reach today contradicts the records.
        sound = np.flatnonzero(np.isfinite(sample.y0).all(axis=1))
        if len(sound) < 0.9 * size:
            raise SolveError(
                f"{size - len(sound)} of the fit's {size} draws cannot be run to the end of the "
                "records, so the fit is too loose to plan with. Fix or bound more parameters."
            )
        model, starts = released(take(sample.model, sound), effort), sample.y0[sound]
        clock: dict = {"begin": np.float64(now)}
        if y0 is not None:
            starts = checked_start(model, y0, batched=True)
        elif sample.start_time < now:
            past = forcing(fit.at(pond).model)
            efforts = {name: past[name] for name in past.keys() - forcing(model).keys()}
            clock |= {"since": np.float64(sample.start_time), "past": efforts}
        return cls(model, starts, tuple(sample.events), clock, tuple(sample.notes))


def _shares(model: Model, size: int | None, paths: int, fresh: int) -> tuple[int, int]:
    """How many paths train the plan, and how many there are in all."""
    if size is None:
        if not isinstance(model, Stochastic):
            raise InputError(
                "Nothing is uncertain. Wrap the model in Stochastic, or pass a fit or a batch of "
                "draws; for a certain model, use optimal_effort."
            )
        return paths, paths + fresh
    paths = size * paths // (paths + fresh)
    if min(paths, size - paths) < MIN_PATHS:
        raise InputError(
            f"{size} draws leave {paths} to optimise on and {size - paths} to score on. Give "
            f"enough for at least {MIN_PATHS} of each."
        )
    return paths, size


def _axes(model: Model, size: int) -> tuple[int | None, ...]:
    leaves, structure = jax.tree.flatten(model)
    if batch_size(model) is None:
        return (None,) * len(leaves)
    return tuple(structure.flatten_up_to(batch_axes(model, size)))  # type: ignore[attr-defined]


def _checked_cap(cap: float | None, has_levels: bool, paths: int) -> float | None:
    if cap is None:
        return None
    if not has_levels:
        raise InputError("max_collapse needs a level of collapse, as in collapse={'x': 20}.")
    cap = float(single(cap, "max_collapse", 0, 0.5))
    if cap * paths < 10:
        raise InputError(
            f"A chance of {cap:g} cannot be measured on {paths:,} paths. Raise max_collapse or "
            "paths until their product is at least 10."
        )
    return cap
