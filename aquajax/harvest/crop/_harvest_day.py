"""The best day to harvest a pond, from its growth and its prices."""

from collections.abc import Iterator

import jax
import numpy as np

from aquajax._errors import InputError, SolveError
from aquajax.core._checks import count, plain
from aquajax.core._events import Events, listed_events
from aquajax.core._model import Model, check_model
from aquajax.core._stochastic import Stochastic
from aquajax.harvest._fitted import Fitted
from aquajax.harvest._quantities import single
from aquajax.harvest.crop._accounts import Economics, Price
from aquajax.harvest.crop._growth import Foreseen, Growth
from aquajax.harvest.crop._result import CropDecision, HarvestDay
from aquajax.numerics._host import namespace
from aquajax.numerics._trees import frozen, is_traced
from aquajax.numerics._types import Floats, Number, Seed, Start, Values

MAX_DRAWS = 10_000
MAX_DAYS = 36_525
_POINTS = 1461
_WEEK = 7
_UNTRACEABLE = (
    "Under jit, vmap or grad, harvest_day takes a model, and a price without jumps. Give "
    "fit.model and its start, and for grades a spread."
)


class _Assumed(int):
    """A default that can be told from the same number, given."""


ASSUMED_FISH = _Assumed(1000)


def harvest_day(
    growth: Foreseen | Fitted | Model,
    y0: Start = None,
    *,
    price: Price,
    fish: Number = ASSUMED_FISH,
    feed_price: Number = 0.0,
    fcr: Number = 1.5,
    maintenance: Number = 0.0,
    mortality: Number = 0.0,
    fixed_cost: Number = 0.0,
    stocking_cost: Number = 0.0,
    discount: Number = 0.0,
    fallow: Number = 0.0,
    spread: Number = 0.0,
    horizon: float | None = None,
    pond: str | None = None,
    weight: str | None = None,
    draws: int = 400,
    level: float = 0.9,
    key: Seed = None,
    events: Events = None,
) -> HarvestDay:
    """The best day to harvest one crop and repeated crops, and the cost of missing it by a week.

    `growth` is a farm's forecast or a fit, whose draws give the intervals, or a model with its
    start `y0`. The pond is stocked with `fish` fish at the start; a forecast that knows the number
    alive uses that instead, unless `fish` is given. Whatever the model's units, these are in days
    and grams. For a model without noise it works under `jit`, `vmap` and `grad`, where a price or
    a cost out of range gives NaN.

    - `price`, per kg: a number, grades as `{least weight: price}`, or a function of the weight.
      Fish below the lowest grade fetch nothing. `spread` is the coefficient of variation of weight
      among the fish, which shares them among the grades.
    - Feed costs `feed_price` per kg. A fish eats `fcr` times what it gains, and the share
      `maintenance` of its weight each day.
    - `mortality` and `fixed_cost` are per day, and `stocking_cost` per crop. `discount` is a
      continuous rate **per year**. The pond lies `fallow` for that many days between crops.
    - `horizon`: the longest crop tried; by default two years, or three times the records' span.
    - `pond` picks a pond of the forecast or the fit, and `weight` the state that is the weight of
      a fish. `events` act on the model, as in `simulate`.
    """
    economics = Economics(
        price=price,
        spread=spread,
        fish=fish,
        feed_price=feed_price,
        fcr=fcr,
        maintenance=maintenance,
        mortality=mortality,
        fixed_cost=fixed_cost,
        stocking_cost=stocking_cost,
        discount=discount,
        fallow=fallow,
    )
    level = float(single(level, "level", 0.5, 0.999))
    draws = count(draws, "draws", least=20, most=MAX_DRAWS)
    key = jax.random.key(key or 0) if isinstance(key, int | np.integer | None) else key
    others = listed_events(events)
    if isinstance(growth, Model | type):
        check_model(growth)
        if pond is not None:
            raise InputError("pond picks a pond of a fit, but this is a model. Leave it out.")
        if isinstance(growth, Stochastic) and is_traced((growth, y0, vars(economics), key)):
            raise InputError(
                "The intervals of a model with noise cannot be found under jit, vmap or grad. "
                "Pass model.model."
            )
        source = Growth.of_model(growth, y0, weight, draws, key, others)
    elif is_traced((vars(economics), key)):
        raise InputError(_UNTRACEABLE)
    elif isinstance(growth, Fitted) and y0 is None:
        source = Growth.of_fit(growth, pond, weight, draws, key, others)
    elif isinstance(growth, Foreseen) and y0 is None and weight is None and not others:
        source = Growth.of_forecast(growth, pond, draws, key)
    else:
        raise InputError(
            "Give a fit from aquajax.fit or a farm's forecast alone, or a growth model with its "
            "start y0."
        )
    if horizon is None:
        horizon = min(max(730, 3 * ((source.last_day or 0) - source.first_day)), MAX_DAYS)
    plain(horizon, "horizon")
    least = max(source.earliest - source.first_day + _WEEK, 1)
    ages = np.linspace(0, float(single(horizon, "horizon", least, MAX_DAYS)), _POINTS)
    return _best_days(source, economics, ages, level, fish is ASSUMED_FISH)


def _best_days(
    source: Growth, economics: Economics, ages: Floats, level: float, counted: bool
) -> HarvestDay:
    """With `counted`, the source's own numbers of fish are used if it has any."""
    days = source.first_day + ages
    grams, notes = source.grams(days), list(source.notes)
    if len(grams) > 1 and not np.isfinite(grams).all():
        sound = np.isfinite(np.sum(np.asarray(grams), axis=1))
        if not sound[0]:
            raise SolveError("The growth could not be run up to the horizon. Give a shorter one.")
        grams = grams[sound]
        notes.append(
            f"{np.sum(~sound)} of {len(sound) - 1} draws could not be run, and are left out."
        )
    alive = source.alive(days) if counted and source.alive else None
    if alive is None or not np.isfinite(alive).all():
        alive = None
    elif economics.mortality:
        alive = alive[0] * np.exp(-economics.mortality * (days - source.earliest))

    accounts = economics.accounts(ages, grams, alive, source.noisy)
    if (traced := is_traced(accounts)) and (len(grams) > 1 or not economics.smooth):
        raise InputError(_UNTRACEABLE)
    first = int(np.searchsorted(days, source.earliest))
    days, grams = days[first:], grams[:, first:]
    value, income, profit = (table[:, first:] for table in accounts)
    one, many = (
        _decide(days, values, grams, profit, level, first > 0) for values in (value, income)
    )
    if not traced:
        crops = {"one crop": one, "repeated crops": many}
        notes[:0] = (w for name, crop in crops.items() for w in _cautions(name, crop, days, source))
    return HarvestDay(one, many, days, grams[0], source.last_day, level, tuple(notes))


def _decide(
    days: Floats, values: Values, grams: Values, profits: Values, level: float, grown: bool
) -> CropDecision:
    """The decision of row 0 of the arrays, with intervals from the other rows. For a crop that is
    `grown` already, to sell at once is a day like any other."""
    xp, bests, drawn = namespace(values), _best_columns(values), len(values) > 1
    best, tails = bests[0], [(1 - level) / 2, (1 + level) / 2]
    day = xp.asarray(days)[best] + _drift(values[0], best) * (days[1] - days[0])
    day = xp.where(xp.isnan(values[0, best]), np.nan, day)
    as_number, grams = float if xp is np else xp.asarray, xp.asarray(grams)

    def on(day: Number, row: Values) -> float:
        return as_number(xp.interp(day, days[1:], row[1:], left=np.nan, right=np.nan))

    def then(row: Values) -> float:
        slope = (row[xp.minimum(best + 1, len(row) - 1)] - row[best - 1]) / 2 / (days[1] - days[0])
        return as_number(row[best] + slope * (day - frozen(day)))

    def interval(draws: Values) -> tuple[float, float] | None:
        return tuple(np.quantile(draws, tails).tolist()) if len(draws) else None

    growing, value = bests[1:] > 1, as_number(values[0, best])
    return CropDecision(
        day=as_number(day),
        weight=then(grams[0]),
        profit=then(profits[0]),
        value=value,
        early=value - on(day - _WEEK, values[0]),
        late=value - on(day + _WEEK, values[0]),
        day_interval=interval(days[bests[1:][growing | grown]]) if drawn else None,
        no_growing=float(1 - growing.mean()) if drawn else 0.0,
        weight_interval=interval(grams[1:, best]),
        profit_interval=interval(profits[1:, best]),
        expected_day=float(days[_best_columns(values[1:].mean(axis=0)[None])[0]])
        if drawn
        else None,
        values=values[0],
        band=np.quantile(values[1:], tails, axis=0, method="nearest") if drawn else None,
    )


def _drift(row: Values, best: Values) -> Number:
    """Zero, with the derivative of the place of the parabola's top through the `best` column."""
    if not is_traced(row):
        return 0.0
    xp, inside = namespace(row), (best > 1) & (best < len(row) - 1)
    before, top, after = (row[xp.clip(best, 2, len(row) - 2) + i] for i in (-1, 0, 1))
    shift = inside * (after - before) / 2 / xp.where(inside, 2 * top - before - after, 1)
    return shift - frozen(shift)


def _best_columns(values: Values) -> Values:
    """The column of each row's best value.

    Fingerlings that cost less than they would sell for make the shortest crops look boundlessly
    good. That opening spike of an income, whose first column is infinite, is passed over.
    """
    xp = namespace(values)
    if xp is np and not np.isinf(values[:, 0]).any():
        return np.argmax(values, axis=1)
    falling = xp.logical_and.accumulate(xp.diff(values[:, 1:]) < 0, axis=1)
    spike = xp.pad(falling & ~falling[:, -1:] & xp.isinf(values[:, :1]), ((0, 0), (1, 1)))
    return xp.argmax(xp.where(spike, -np.inf, values), axis=1)


def _cautions(crops: str, crop: CropDecision, days: np.ndarray, source: Growth) -> Iterator[str]:
    if crop.day == days[-1]:
        yield (
            f"For {crops}, the best day is at a bound: the value still rises at the horizon, day "
            f"{days[-1]:.0f}. Lengthen the horizon, and check that no cost is left out."
        )
    elif crop.day <= days[1] and days[0] > source.first_day:
        yield f"For {crops}, the pond is ready now: growing the fish any longer does not pay."
    elif crop.day <= days[1]:
        yield f"For {crops}, the best day is at a bound, the start: growing the fish does not pay."
    elif crop.day_interval is not None and crop.day_interval[1] == days[-1]:
        yield f"For {crops}, the best day's interval is cut off by the horizon, and is open above."
    if crop.no_growing >= 0.01 and crop.day > days[1] and days[0] == source.first_day:
        yield (
            f"For {crops}, growing the fish does not pay in {crop.no_growing:.0%} of the "
            "draws. The interval of the day leaves those out."
        )
    if crop.value < 0:
        yield f"For {crops}, every day loses money at these prices."
    if source.last_day is None:
        return
    beyond, heavier = crop.day - source.last_day, crop.weight / (source.heaviest or np.inf)
    if beyond > (source.last_day - source.first_day) / 2 or heavier > 2:
        size = f", at {heavier:.1f} times the heaviest weighing" * (heavier > 1)
        yield (
            f"For {crops}, the best day is far beyond the data: {beyond:.0f} days after the last "
            f"weighing{size}. The interval assumes that the curve's shape holds that far. Weigh "
            "again nearer the time."
        )
    elif beyond < 0:
        yield f"For {crops}, the best day had already passed at the last weighing."
