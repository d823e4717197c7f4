"""`backtest`: forecasts made from the past alone, set against what was then observed."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from aquajax._errors import InputError
from aquajax.calibration._fit import solve
from aquajax.calibration._fitted import Fit
from aquajax.calibration.forecast._forecast import fit_forecast
from aquajax.calibration.forecast._request import Request
from aquajax.calibration.forecast._result import Forecast
from aquajax.calibration.forecast._scores import Backtest as Backtest
from aquajax.calibration.forecast._scores import carried_on, scored
from aquajax.calibration.problem._options import Plan, Search
from aquajax.calibration.problem._setup import TooFewPoints, build_problem
from aquajax.calibration.uncertainty._curves import predicted
from aquajax.core._checks import finite, generator, plain
from aquajax.data._records import Records
from aquajax.data._words import counted
from aquajax.numerics._types import Floats, Numbers

MAX_CUTOFFS = 200


def fit_backtest(
    fit: Fit,
    cutoffs: Numbers | None,
    level: float,
    paths: int | None,
    random: np.random.Generator,
    progress: Callable[[int, int], None] | None,
) -> Backtest:
    records, rows, cautions = fit.records, [], []
    times = checked_cutoffs(records.time, cutoffs)
    for done, cutoff in enumerate(times):
        if progress is not None:
            progress(done, len(times))
        search = Search(key=int(random.integers(2**31)))
        options = dataclasses.replace(
            fit._problem.options, search=search, plan=Plan({}, {}), trained={}
        )
        try:
            early = solve(build_problem(options, _until(records, cutoff)))
        except TooFewPoints as refusal:
            cautions.append(f"The cutoff {cutoff:g} is left out. {refusal}")
            continue
        later = records.time > cutoff
        known = later & np.isin(np.array(records.ponds)[records.pond], early.ponds)
        if unseen := int((later & ~known).sum()):
            cautions.append(
                f"At {cutoff:g}, {counted(unseen, 'row')} of ponds not yet seen left out."
            )
        if not early.converged:
            cautions.append(f"The fit up to {cutoff:g} did not converge.")
        if known.any():
            tested, seed = records.subset(known), int(random.integers(2**31))
            request = Request(tested.time, None, tested.ponds, False, level, paths, None)
            ahead = fit_forecast(early, request, generator(seed))
            rows += [(cutoff, *row) for row in _scored(early, tested, ahead)]
    if not rows:
        raise InputError(" ".join(["No cutoff leaves enough to fit and to test.", *cautions[:1]]))
    cautions += [
        f"Each refit of {name!r} starts from the weights of this fit, which has seen the later "
        "rows, so these errors may be too small."
        for name in fit._problem.options.trained
    ]
    return scored(rows, records, level, cautions)


def checked_cutoffs(time: Floats, cutoffs: Numbers | None) -> Floats:
    distinct = np.unique(time)
    if cutoffs is None:
        later = distinct[(distinct.size - 1) // 2 : max(distinct.size - 1, 1)]
        cutoffs = later[np.linspace(0, later.size - 1, 4).round().astype(int)]
    times = np.unique(finite(plain(cutoffs, "A cutoff"), "A cutoff"))
    if times.size > MAX_CUTOFFS or times[0] < time.min() or times[-1] >= time.max():
        raise InputError(
            f"Give from 1 to {MAX_CUTOFFS} cutoffs, from time {time.min():g} to before "
            f"{time.max():g}, so that each has rows on both sides."
        )
    return times


def _until(records: Records, cutoff: float) -> Records:
    """The records as they stood at the cutoff, without the inputs that came later."""
    early = records.subset(records.time <= cutoff)
    rest = early.unweighed
    if rest is not None:
        rest = rest._take(np.flatnonzero(rest.time <= cutoff)) or None
    return dataclasses.replace(early, unweighed=rest)


def _scored(early: Fit, later: Records, result: Forecast) -> Iterator[tuple[object, ...]]:
    for band in result.bands:
        own = later.pond == later.ponds.index(band.pond)
        times, past = later.time[own], early.records.pond == early.ponds.index(band.pond)
        group = early._problem.layout.group(band.pond)
        at, curve = np.searchsorted(band.time, times), predicted(early._optimum, group, times)
        for q, (name, values) in enumerate(later.values.items()):
            carried = carried_on(early.records.time[past], early.records[name][past], times)
            ahead = times - band.time[0]
            ours = (band.lower[at, q], band.upper[at, q], band.median[at, q], curve[:, q])
            # A limit of detection is no observation to score against.
            values = np.where(later.censored.get(name, 0) == 0, values, np.nan)
            for row in zip(times, values[own], *ours, *carried, ahead, strict=True):
                if np.isfinite(row[1]):
                    yield (band.pond, name, *row)
