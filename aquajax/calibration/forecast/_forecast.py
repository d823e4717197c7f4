"""`forecast`: what each pond will weigh, and when it reaches market size."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from aquajax._errors import InputError
from aquajax.calibration._fit import solve
from aquajax.calibration._fitted import Fit
from aquajax.calibration.forecast._paths import Future, futures, with_noise
from aquajax.calibration.forecast._request import Request, asked_times, round_times
from aquajax.calibration.forecast._result import (
    NEW_POND,
    Band,
    Forecast,
    MarketDay,
    market_cautions,
)
from aquajax.calibration.optimise._optimum import Optimum
from aquajax.calibration.problem._options import Search
from aquajax.calibration.problem._problem import Problem
from aquajax.calibration.problem._setup import build_problem
from aquajax.calibration.uncertainty._curves import checked_times, unscaled
from aquajax.calibration.uncertainty._draws import checked_draws
from aquajax.calibration.uncertainty._sample import held_inputs
from aquajax.numerics._types import Floats, Numbers

_MOST_VALUES = 2**25
_MOST_ROWS = 512
_SHOWN_TIMES = 16
_ERRORS_A_PATH = 12


def fit_forecast(fit: Fit, request: Request, random: np.random.Generator) -> Forecast:
    """The model is first refitted with process noise, unless it has some, so that noise in growth
    is told apart from error in weighing. Each path of an ensemble then gets its own draw of the
    parameters and of the pond's present state."""
    times, market, _, _, level, paths, progress = request
    problem, chosen = fit._problem, _chosen(fit._problem, request)
    lasts = {i: fit.start_time if i is None else problem.data.lasts[i] for i in chosen}
    asked = _times(problem, times, min(lasts.values()))
    paths = _paths(problem, paths, asked)
    horizon = asked.max() if market is None else max(asked.max(), _limit(problem, 2.0))
    chosen = [i for i in chosen if lasts[i] < horizon]

    basis = _with_fewer_rows(fit)
    optimum = with_noise(basis._optimum)
    bands, days, troubles = [], [], {}
    runs = futures(optimum, chosen, np.union1d(asked, horizon), paths, random)
    for done, (i, future) in enumerate(zip(chosen, runs, strict=True)):
        name = NEW_POND if i is None else fit.ponds[i]
        bands.append(_band(optimum.problem, name, future, asked, level, random))
        days += [] if market is None else [_market_day(problem, name, future, market, level)]
        troubles[name] = (future.lost, future.coarse)
        if progress is not None:
            progress(done + 1, len(chosen))
    result = Forecast(
        fit=dataclasses.replace(basis, _optimum=optimum),
        times=asked,
        bands=tuple(bands),
        market=market,
        market_days=tuple(days),
        level=level,
        paths=paths,
        horizon=float(horizon),
        warnings=(),
    )
    thinned = (
        f"The forecast rests on {basis.n:,} evenly spaced observations of the {fit.n:,}, since "
        "each of its paths refits them. To use them all, average them into fewer rows."
    )
    own = (*_cautions(result, optimum), *_troubles(troubles), *[thinned] * (basis is not fit))
    cautions = (*own, *_held(problem, chosen, float(horizon)), *fit.warnings)
    return dataclasses.replace(result, warnings=cautions)


def _with_fewer_rows(fit: Fit) -> Fit:
    """The fit again on at most `_MOST_ROWS` rows of each pond, the first and last among them."""
    problem, records = fit._problem, fit.records
    if problem.data.lengths.max() <= _MOST_ROWS:
        return fit
    lengths, kept = np.bincount(records.pond), np.zeros(records.time.size, bool)
    places = np.linspace(0, lengths - 1, _MOST_ROWS).round().astype(int)
    kept[lengths.cumsum() - lengths + places] = True
    layout = problem.layout
    typical = layout.transform.decode(layout.selector(layout.group()) @ fit._optimum.x)
    search = Search(starts={slot.name: typical[k] for k, slot in enumerate(layout.slots)})
    options = dataclasses.replace(problem.options, search=search)
    return solve(build_problem(options, records.subset(kept)))


def _chosen(problem: Problem, request: Request) -> list[int | None]:
    known = problem.layout.ponds
    names = request.names(known)
    if not request.new_pond:
        return [int(i) for i in np.flatnonzero(np.isin(known, names or known))]
    if any(slot.pooling == "separate" for slot in problem.layout.slots):
        raise InputError("Ponds fitted separately say nothing of a new one. Pool them.")
    return [None]


def _limit(problem: Problem, spans: float) -> float:
    """So many spans of the records past their end, or as far as every forcing series goes."""
    ends = [float(last) for _, last in problem.system.model._coverage().values()]
    return min([float(problem.data.time.max()) + spans * problem.span, *ends])


def _times(problem: Problem, times: Numbers | None, earliest: float) -> Floats:
    if times is None:
        end = _limit(problem, 0.5)
        if end <= earliest:
            raise InputError("A forcing series ends with the records. Extend it, and fit again.")
        times = round_times(earliest, end)
    times = checked_times(problem, times, problem.start_time)
    return asked_times(times, earliest, problem.start_time, float(problem.data.time.max()))


def _paths(problem: Problem, paths: int | None, times: Floats) -> int:
    if paths is None:
        return 1000 if problem.system.route is None else 200
    most = _MOST_VALUES // (max(128, 4 * times.size) * len(problem.system.model.states))
    paths = checked_draws(problem, paths, "paths", least=20)
    if paths > most:
        raise InputError(f"paths is {paths:,}; at these times the limit is {most:,}. Use fewer.")
    return paths


def _band(
    problem: Problem,
    pond: str,
    future: Future,
    times: Floats,
    level: float,
    random: np.random.Generator,
) -> Band:
    grid, laws = future.grid, problem.system.laws
    asked = np.isin(grid, times) & (grid > grid[0])
    within = np.flatnonzero(grid <= max(times.max(), grid[0]))
    shown = np.union1d(np.flatnonzero(asked), within[:: max(within.size // _SHOWN_TIMES, 1)])
    centres = future.centres[:, shown]
    # Each path gets several errors, the same at all its times, which keeps the band smooth.
    shape = (int(np.clip(_MOST_VALUES // (8 * centres.size), 1, _ERRORS_A_PATH)), len(centres))
    errors = np.stack([law.stratified(random, shape) for law in laws], axis=-1) * future.errors
    measured = (centres + errors[:, :, None]).reshape(-1, *centres.shape[1:])
    tails = [(1 - level) / 2, (1 + level) / 2]

    def quantiles(values: Floats, levels: list[float]) -> Floats:
        found = np.quantile(np.clip(values, -1e300, 1e300), levels, axis=0, method="weibull")
        with np.errstate(over="ignore"):
            return unscaled(problem, found)

    median, true_lower, true_upper = quantiles(centres, [0.5, *tails])
    lower, upper = quantiles(measured, tails)
    signed = (problem.data.values < 0).any(axis=0)
    lower = np.maximum(lower, np.where(signed, -np.inf, 0))
    return Band(pond, grid[shown], asked[shown], median, lower, upper, true_lower, true_upper)


def _market_day(
    problem: Problem, pond: str, future: Future, market: float, level: float
) -> MarketDay:
    """When each path's true value first reaches `market`, between the two steps around it."""
    grid, gap = future.grid, future.centres[..., 0] - problem.system.laws[0].scaled(market)
    after, paths = (gap >= 0).argmax(axis=1), np.arange(len(gap))
    before = np.maximum(after - 1, 0)
    low, high = gap[paths, before], gap[paths, after]
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.nan_to_num(low / (low - high), posinf=0, neginf=0)
    days = np.where(high >= 0, grid[before] + share * (grid[after] - grid[before]), np.inf)
    tails = [0.5, (1 - level) / 2, (1 + level) / 2]
    day, lower, upper = np.quantile(days, tails, method="inverted_cdf").tolist()
    weighed = problem.records.pond == problem.records.ponds.index(pond) if pond != NEW_POND else []
    seen = np.any(next(iter(problem.records.values.values()))[weighed] >= market)
    already = bool(upper == grid[0] or (seen and day == grid[0]))
    upper = day if already else upper
    return MarketDay(pond, day, lower, upper, float(np.isfinite(days).mean()), already)


def _cautions(result: Forecast, optimum: Optimum) -> Iterator[str]:
    problem = optimum.problem
    days = [day.day for day in result.market_days if np.isfinite(day.day)]
    beyond = max([result.times.max(), *days]) - problem.data.time.max()
    if beyond > 0.5 * problem.span:
        what = (
            "The last market day"
            if max(days, default=-np.inf) > result.times.max()
            else "The forecast"
        )
        yield (
            f"{what} extrapolates {100 * beyond / problem.span:.0f} % of the records' own "
            "span beyond their end. Its band holds only if the model's shape still does."
        )
    yield from market_cautions(problem.records, result.market, result.market_days, result.horizon)
    if not problem.system.filtered:
        yield (
            "A model with a memory or its own solver takes no process noise, so this band holds "
            "only the uncertainty of the parameters and of measurement, and may be too narrow."
        )
    elif not optimum.converged:
        yield "The fit with process noise did not converge, so the band is not reliable."


def _held(problem: Problem, chosen: Sequence[int | None], horizon: float) -> Iterator[str]:
    """That inputs are held beyond their records: at what values, if there is one pond."""
    every = np.arange(len(problem.layout.ponds))
    ponds = [problem.farm.typical(every if i is None else every[[i]]) for i in chosen]
    if len(ponds) == 1:
        yield from held_inputs(problem, ponds[0], horizon)
        return
    for k, name in enumerate(problem.system.inputs):
        if any(-np.inf < pond.ends[k] < horizon for pond in ponds):
            yield (
                f"Beyond its last record in each pond, {name} is held at its last value. To plan "
                f"it, give --plan {name}=VALUE (fit.planned in Python)."
            )


def _troubles(troubles: dict[str, tuple[float, bool]]) -> Iterator[str]:
    if lost := max(lost for lost, _ in troubles.values()):
        yield f"Up to {100 * lost:.2g} % of a pond's paths could not be solved, and are left out."
    if any(coarse for _, coarse in troubles.values()):
        yield "The model changes too fast for the forecast's steps. Forecast less far ahead."
