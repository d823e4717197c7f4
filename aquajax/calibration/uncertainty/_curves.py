"""The fitted course of what is observed, at any times."""

import dataclasses

import numpy as np

from aquajax._errors import InputError, SolveError
from aquajax.calibration.optimise._optimum import Optimum
from aquajax.calibration.problem._layout import Group
from aquajax.calibration.problem._predictor import Prediction, Predictor
from aquajax.calibration.problem._problem import Problem
from aquajax.calibration.problem._timeline import rows_of, timeline_of_times
from aquajax.calibration.uncertainty._wald import linear_spread
from aquajax.core._checks import finite, plain
from aquajax.core._start import check_coverage
from aquajax.numerics._types import Floats, Numbers

MAX_TIMES = 100_000


def checked_times(problem: Problem, times: Numbers, start: float) -> Floats:
    """`times` as a row, none before the `start` and all covered by any forcing series."""
    row = np.ravel(finite(plain(times, "A time"), "A time"))
    if row.size > MAX_TIMES:
        raise InputError(f"There are {row.size:,} times; the limit is {MAX_TIMES:,}.")
    if row.min() < start:
        raise InputError(f"Time {row.min():g} is before the fit's start, {start:g}. Go later.")
    check_coverage(problem.system.model, np.array([start, row.max()]))
    return row


def course(problem: Problem, group: Group, u: Floats, logs: Floats, times: Numbers) -> Prediction:
    """The observed quantities (row of `u`, time, quantity) on the scale of their errors, and their
    derivatives in the coordinates.

    With process noise a pond's course takes in its observations up to each time, and that of a
    typical pond is the centre of its paths.
    """
    system, pond = problem.system, problem.farm.typical(group.ponds)
    ordered, position = np.unique(
        checked_times(problem, times, pond.start_time), return_inverse=True
    )
    if system.route is not None and system.route.grid is not None:
        grid = tuple(np.union1d(ordered, pond.start_time).tolist())
        system = dataclasses.replace(system, route=dataclasses.replace(system.route, grid=grid))
    seen = rows_of(problem.data, group.ponds[0]) if system.filtered and group.itself else None
    timeline = timeline_of_times(system, pond, seen, ordered, problem.predictor.timeline.rows)
    transform, predictor = problem.layout.transform, Predictor(system, timeline)
    found = predictor(transform.decode(u)[:, None], problem.noise(logs), problem.effort)
    slopes = found.jacobian[:, 0, position] * transform.slope(u)[:, None, None]
    return Prediction(found.values[:, 0, position], slopes, found.ending)


def unscaled(problem: Problem, centres: Floats) -> Floats:
    """Quantities (..., quantity) brought back from the scale of their errors."""
    return np.stack(
        [law.unscaled(centres[..., q]) for q, law in enumerate(problem.system.laws)], -1
    )


def predicted(optimum: Optimum, group: Group, times: Numbers) -> Floats:
    """The fitted curve (time, quantity), or an error if it cannot be solved."""
    problem = optimum.problem
    u = problem.layout.selector(group) @ optimum.x
    values = unscaled(problem, course(problem, group, u[None], optimum.logs[None], times).values[0])
    if not np.isfinite(values).all():
        first = np.ravel(times)[~np.isfinite(values).all(axis=1)].min()
        raise SolveError(f"The fitted model cannot be solved up to time {first:g}. Stop earlier.")
    return values


@np.errstate(over="ignore", invalid="ignore")
def typical_band(optimum: Optimum, times: Floats, level: float) -> list[Floats]:
    """The typical pond's curve (time, quantity) and its confidence band, by the delta method."""
    problem, group = optimum.problem, optimum.problem.layout.group()._replace(itself=False)
    selector = problem.layout.selector(group)
    (centres,), (slopes,), _ = course(
        problem, group, (selector @ optimum.x)[None], optimum.logs[None], times
    )
    spread = linear_spread(optimum, slopes.reshape(centres.size, -1), selector)
    half = spread.half_width(level).reshape(centres.shape)
    return [unscaled(problem, centres + side * half) for side in (0, -1, 1)]
