"""Mean weights through time: from a growth model, a fit and its draws, or a farm's forecast."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from aquajax._errors import InputError, SolveError, unknown
from aquajax.core._batch import batch_size, broadcast
from aquajax.core._closed_form import has_closed_form
from aquajax.core._events import Event
from aquajax.core._fractional import Fractional
from aquajax.core._model import Model, model_name, own_states, state_index, state_units
from aquajax.core._start import check_coverage, checked_start
from aquajax.core._stochastic import Stochastic, drift
from aquajax.data._records import Records
from aquajax.harvest._fitted import Fitted
from aquajax.harvest.crop._accounts import DAYS_IN_YEAR
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Floats, Start, Values

_GRAMS = {"": 1.0, "mg": 1e-3, "g": 1.0, "kg": 1e3}
_DAYS = {"": 1.0, "hour": 1 / 24, "day": 1.0, "week": 7.0, "year": DAYS_IN_YEAR}
_UNCOUNTED = "The accounts see events only through the weight: they count no fish taken or added."


class Standing(Protocol):
    @property
    def pond(self) -> str: ...
    @property
    def last_time(self) -> float: ...


@runtime_checkable
class Foreseen(Protocol):
    """A farm's forecast, which tells of each pond from its last weighing on."""

    @property
    def records(self) -> Records: ...
    @property
    def standings(self) -> Sequence[Standing]: ...
    def median(self, times: Floats, pond: str) -> Floats: ...
    def numbers(self, times: Floats, pond: str) -> Floats: ...
    def sample(self, times: Floats, pond: str, paths: int, key: PRNGKeyArray) -> Floats: ...


@dataclasses.dataclass(frozen=True)
class Growth:
    """`grams(days)` is `(members, days)`: the best estimate first, and then any draws, of which a
    failed one is NaN. The days are on the records' clock, and no harvest is before `earliest`."""

    grams: Callable[[Floats], Values]
    first_day: float = 0.0
    last_day: float | None = None
    heaviest: float | None = None
    earliest: float = -np.inf
    alive: Callable[[Floats], Floats] | None = None
    noisy: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def of_model(
        cls,
        model: Model,
        y0: Start,
        weight: str | None,
        draws: int,
        key: PRNGKeyArray,
        events: tuple,
    ) -> "Growth":
        if batch_size(model) is not None:
            raise InputError("harvest_day takes one model, not a batch. Map it with jax.vmap.")
        column, start = _column(model, weight), checked_start(model, y0)
        day, gram = unit_sizes(model.time_unit, state_units(model)[column])

        def grams(days: Floats) -> Values:
            best = _best_run(model, start, days / day, events)[None, :, column]
            if not isinstance(model, Stochastic):
                return gram * best
            starts = np.tile(start, (draws, 1))
            runs = _runs(broadcast(model, draws), starts, days / day, events, key)
            return gram * np.concatenate([best, runs[..., column]])

        return cls(grams, noisy=isinstance(model, Stochastic), notes=(_UNCOUNTED,) * bool(events))

    @classmethod
    def of_fit(
        cls,
        fit: Fitted,
        pond: str | None,
        weight: str | None,
        draws: int,
        key: PRNGKeyArray,
        events: tuple,
    ) -> "Growth":
        best, today = fit.at(pond), fit._today(pond)
        column, alone = _column(best.model, weight), len(own_states(best.model)) == 1
        unit = fit.records.unit if alone else state_units(best.model)[column]
        day, gram = unit_sizes(fit.records.time_unit, unit)
        noisy, events = isinstance(best.model, Stochastic), (*best.events, *events)
        # With process noise, the weighings say more of today's state than the start does.
        centre = fit._outlook(None, key=key, pond=pond) if noisy else best
        sample = (fit._outlook if noisy else fit.sample)(draws, key=key, pond=pond)

        def grams(days: Floats) -> Values:
            ts = days[1:] / day
            ahead = np.append(centre.start_time, ts[ts > centre.start_time])
            models, starts = jax.tree.map(
                _before, (_calm(centre.model), centre.y0), (sample.model, sample.y0)
            )
            rows = gram * _runs(models, starts, ahead, events, key)[..., column]
            if not np.isfinite(rows[0]).all():
                rows[0] = gram * _best_run(centre.model, centre.y0, ahead, events)[:, column]
            if len(ahead) == len(days):
                return rows
            behind = np.append(days[: len(days) - len(ahead) + 1] / day, centre.start_time)
            past = np.asarray(_best_run(best.model, best.y0, behind, events))[:, column]
            return np.hstack([rows[:, :1] * past[:-1] / past[-1], rows[:, 1:]])

        heaviest = gram * float(np.nanmax(fit.records.value)) if alone else None
        notes = (*best.notes, *[_UNCOUNTED] * bool(events))
        return cls(grams, day * best.start_time, day * today, heaviest, noisy=noisy, notes=notes)

    @classmethod
    def of_forecast(
        cls, forecast: Foreseen, pond: str | None, draws: int, key: PRNGKeyArray
    ) -> "Growth":
        lasts = {standing.pond: standing.last_time for standing in forecast.standings}
        if not lasts:
            raise InputError("This forecast was made from a fit. Give harvest_day that fit.")
        if pond is None and len(lasts) > 1:
            raise InputError(f"The forecast has {len(lasts)} ponds. Choose one with pond=.")
        name = next(iter(lasts)) if pond is None else str(pond)
        if name not in lasts:
            raise unknown("pond of the forecast", name, list(lasts))
        records, last = forecast.records, lasts[name]
        day, gram = unit_sizes(records.time_unit, records.unit)
        own = (records.pond == records.ponds.index(name)) & (records.value > 0)
        times, seen = records.time[own], np.log(records.value[own])

        def grams(days: Floats) -> Values:
            ts = days / day
            ahead = np.append(last, ts[ts > last])
            rows = [forecast.median(ahead, name)[None], forecast.sample(ahead, name, draws, key)]
            future = np.concatenate(rows)
            # The past counts only for the feed that it took.
            past = np.exp(np.interp(ts[ts <= last], times, np.maximum.accumulate(seen)))
            return gram * np.hstack([np.minimum(past, future[:, :1]), future[:, 1:]])

        def alive(days: Floats) -> Floats:
            return forecast.numbers(np.maximum(days / day, last), name)

        heaviest = gram * float(np.nanmax(records.value))
        return cls(grams, day * times[0], day * last, heaviest, day * last, alive, noisy=True)


def _best_run(model: Model, y0: Values, ts: Floats, events: Sequence[Event]) -> Values:
    """The states without noise."""
    from aquajax.solvers._simulate import simulate

    check_coverage(model, ts)
    run = simulate(drift(model), y0, ts, dt=_step(drift(model), ts), events=events, throw=False)
    if not is_traced(run.ys) and not run.ok:
        raise SolveError(f"The growth could not be run up to the horizon. {run.message}")
    return run.ys if is_traced(run.ys) else np.asarray(run.ys, np.float64)


def _runs(models: Model, starts: Values, ts: Floats, events: tuple, key: PRNGKeyArray) -> Floats:
    """The states of each member of a batch, which are NaN if it fails."""
    if has_closed_form(type(models)) and not events:
        return np.asarray(_solutions(models, starts, ts), np.float64)
    keys = jax.random.split(key, len(starts))
    runs = np.array(_each(models, starts, ts, events, keys, stiff=False), np.float64)
    failed = ~np.isfinite(runs).all(axis=(1, 2))
    if failed.any() and not isinstance(models, Fractional):
        runs[failed] = np.asarray(_each(models, starts, ts, events, keys, stiff=True))[failed]
    return runs


@eqx.filter_jit
def _solutions(models: Model, starts: Values, ts: Floats) -> Values:
    def run(model: Model, start: Values) -> Values:
        return jnp.stack(jax.vmap(lambda t: model.fit_solution(start, ts[0], t))(ts), axis=1)  # type: ignore[attr-defined]

    return eqx.filter_vmap(run)(models, starts)


@eqx.filter_jit
def _each(
    models: Model,
    starts: Values,
    ts: Floats,
    events: tuple,
    keys: PRNGKeyArray,
    stiff: bool,
) -> Values:
    # A growth curve has no need of the solvers, which are slow to load.
    import diffrax

    from aquajax.solvers._simulate import simulate

    explicit = None if isinstance(models, Stochastic | Fractional) else diffrax.Tsit5()
    solver = "stiff" if stiff else explicit

    def run(model: Model, start: Values, key: PRNGKeyArray) -> Values:
        options: dict = {"solver": solver, "dt": _step(model, ts), "throw": False}
        if not isinstance(model, Fractional):
            options["max_steps"] = len(ts) * (1 if isinstance(model, Stochastic) else 10)
        noise = key if isinstance(model, Stochastic) else None
        return simulate(model, start, ts, events=events, key=noise, **options).ys

    return eqx.filter_vmap(run)(models, starts, keys)


def _calm(model: Model) -> Model:
    noisy = isinstance(model, Stochastic)
    return eqx.tree_at(lambda m: m.sigma, model, replace_fn=np.zeros_like) if noisy else model


def _before(one: Values, many: Values) -> Values:
    return np.concatenate([np.asarray(one)[None], many]) if eqx.is_array(many) else many


def _step(model: Model, ts: Floats) -> float | None:
    fixed = isinstance(model, Stochastic | Fractional)
    return (ts[1:] - ts[:-1]).max(initial=1e-12) * (1 + 1e-9) if fixed else None


def _column(model: Model, weight: str | None) -> int:
    own = own_states(model)
    if weight is None and len(own) > 1:
        raise InputError(
            f"{model_name(model)} has several states ({', '.join(own)}). Name the one that is the "
            "weight of a fish, with weight=."
        )
    return 0 if weight is None else state_index(model, weight)


def unit_sizes(time_unit: str, unit: str) -> tuple[float, float]:
    """The days in a unit of time, and the grams in a unit of weight."""
    if unit not in _GRAMS:
        raise InputError(
            f"The growth is in {unit}, but fish are sold by weight. Give weights in mg, g or kg."
        )
    if time_unit not in _DAYS:
        raise InputError(f"Time is in {time_unit}. Count it in hours, days, weeks or years.")
    return _DAYS[time_unit], _GRAMS[unit]
