"""The search for the best optimum, from many starts at once."""

import dataclasses
import functools
from typing import NamedTuple, final

import numpy as np

from aquajax._errors import SolveError
from aquajax.calibration.optimise._levenberg_marquardt import Descent, descend
from aquajax.calibration.optimise._optimum import rough_optimum, rough_scales
from aquajax.calibration.optimise._starts import MANY_UNKNOWNS, starting_points
from aquajax.calibration.problem._predictor import Effort
from aquajax.calibration.problem._problem import Problem
from aquajax.core._checks import generator
from aquajax.core._model import model_name
from aquajax.numerics._types import Floats, Indices

# A search on so many ponds, and so many rows of each, finds the same valley as one on them all.
_SEARCH_PONDS = 32
_SEARCH_ROWS = 512
# Costs are in units of log likelihood, so optima this close cannot be told apart by the data.
_AGREEMENT = 0.01
# A valley this little above the best shows that the data allow several accounts of them.
_CLOSE = 15.0
_STEPS = 100
_rivalling = functools.partial(descend, iterations=_STEPS, cautious=True, rivals=True)


@final
@dataclasses.dataclass(frozen=True)
class Starts:
    """How many starts were tried, how many reached the best optimum, and how many could not be
    solved at all."""

    tried: int
    agreed: int
    failed: int


class Found(NamedTuple):
    """The best point, the logarithms of the scales under which it was found, and the tally."""

    x: Floats
    logs: Floats
    starts: Starts


def search(problem: Problem) -> Found:
    """The best point reached from any start, with rough scales. The starts are tried on a sample
    of a large farm's ponds, and of a logger's rows."""
    sample, layout = sample_of_rows(problem), problem.layout
    found = _multistart(sample)
    if sample.layout.size == layout.size:
        return found
    x, logs = rough_optimum(sample, found.x, found.logs)
    return Found(np.pad(x[: layout.shared], (0, layout.size - layout.shared)), logs, found.starts)


def sample_of_rows(problem: Problem) -> Problem:
    """The problem on evenly spaced rows of evenly spaced ponds, or itself if it is small."""
    lengths, ponds = problem.data.lengths, _sample_of_ponds(problem)
    most = _SEARCH_ROWS * (1 if hasattr(problem.system.model, "fit_guess") else 4)
    if lengths.max() <= most and ponds.size == lengths.size:
        return problem
    places = [np.linspace(0, lengths[i] - 1, min(lengths[i], most)).round() for i in ponds]
    rows = np.repeat(problem.data.edges[ponds], list(map(len, places))) + np.concatenate(places)
    return problem.on_rows(rows.astype(int))


def _sample_of_ponds(problem: Problem) -> Indices:
    """Some of each treatment's ponds, spaced evenly by their rows so that long ones count more."""
    layout, lengths = problem.layout, problem.data.lengths
    if lengths.size <= 2 * _SEARCH_PONDS or any(s.pooling == "separate" for s in layout.slots):
        return np.arange(lengths.size)
    chosen, each = [], max(_SEARCH_PONDS // len(layout.treatments or [""]), 4)
    for treatment in layout.treatments or [""]:
        ponds = np.flatnonzero(layout.treatment_of == treatment)
        rows = np.minimum(lengths[ponds], 4 * np.median(lengths)).cumsum()
        chosen.append(ponds[np.searchsorted(rows, np.linspace(0, rows[-1], each))])
    return np.unique(np.concatenate(chosen))


def _multistart(problem: Problem) -> Found:
    x = starting_points(problem, generator(problem.options.search.key))
    jumps = np.size(problem.system.model.jump_times())
    for budget, excused in ((1000 + 2 * jumps, 0.05), (20_000, 0.0)):
        effort = Effort(rtol=1e-6, steps=budget, excused=excused)
        if problem.system.filtered:
            ends = _descend_all(problem, *_filtered(problem, x, effort), effort)
        else:
            ends = _eased(problem, x, effort)
        if np.isfinite(ends.cost).any():
            break
    else:
        raise SolveError(
            f"{model_name(problem.system.model)} could not be solved, or predicts zero under "
            "lognormal errors, from any start. Check that it runs with aquajax.simulate over the "
            "times of the data, and give values nearer the truth."
        )
    best = ends.cost.argmin()
    logs = ends.logs[[best]]
    # The first guess of the errors may be far too small, which magnifies every difference.
    misfit = problem.misfit(problem.predict(ends.x[[best]], logs, effort).values, logs).residuals
    tolerance = _AGREEMENT * max((misfit**2).sum() / problem.data.n, 1)
    agreed = ends.cost <= ends.cost[best] + tolerance
    tally = Starts(len(x), int(agreed.sum()), int(np.isinf(ends.cost).sum()))
    return Found(ends.x[best], logs[0], tally)


def _descend_all(problem: Problem, x: Floats, logs: Floats, effort: Effort) -> Descent:
    steps = problem.options.search.steps
    if problem.options.search.optimiser is not None:
        from aquajax.calibration.optimise._optimisers import run_optimiser

        x, steps = run_optimiser(problem, x, logs[0], effort), 0
    iterations = _STEPS if steps is None else steps
    return _rivalling(problem, x, logs, tolerance=1e-4, iterations=iterations, effort=effort)


def _filtered(problem: Problem, x: Floats, effort: Effort) -> tuple[Floats, Floats]:
    """Move the starts downhill under ample noise, and then take the scales from the best of them.

    With little noise a filter hardly heeds the observations, and errors of phase build up. So the
    noise starts as large as one error between each two observations.
    """
    scales = problem.scales
    logs = scales.centre + scales.noise * np.log(problem.data.lengths.max()) / 2
    logs = np.clip(logs, scales.least, scales.most)
    for _ in range(2):
        ends = _roughly(problem, x, logs[None], effort)
        if np.isinf(ends.cost).all():
            break
        x, logs = ends.x, rough_scales(problem, ends.x[ends.cost.argmin()], logs)
    return x, logs[None]


def _eased(problem: Problem, starts: Floats, effort: Effort) -> Descent:
    """Descend, with many starts first on easier problems, in which no error of phase builds up.

    Where states are observed, each interval first restarts from the observations, and then is only
    pulled towards them. Otherwise the run is fitted on a growing share of its length. A model
    that guesses from the data needs no help.

    An easier problem can lead all its starts into one valley. So where several valleys are nearly
    as deep as each other, those starts are tried as they were too.
    """
    system, data, logs = problem.system, problem.data, problem.scales.centre[None]
    if hasattr(system.model, "fit_guess") or data.lengths.max() < 8:
        return _descend_all(problem, starts, logs, effort)
    x, place = starts.copy(), np.arange(len(starts)) % 4
    if system.route is None and any(isinstance(seen, int) for seen in system.observers):
        stages = [(problem, dataclasses.replace(effort, pull=pull)) for pull in (1.0, 0.3)]
        eased = place != 3
    else:
        # A short stretch can also send what it does not fix to a bound, so half go without.
        stages = [(_until(problem, share), effort) for share in (0.15, 0.3, 0.55)]
        eased = place < 2
    for stage, how in stages:
        x[eased] = _roughly(stage, x[eased], logs, how).x
    ends = _descend_all(problem, *_reweighted(problem, x, effort), effort)
    if not _contested(problem, ends):
        return ends
    again = _descend_all(problem, *_reweighted(problem, starts[eased], effort), effort)
    better = again.cost < ends.cost[eased]
    for whole, part in zip(ends, again, strict=True):
        whole[np.flatnonzero(eased)[better]] = part[better]
    return ends


def _contested(problem: Problem, ends: Descent) -> bool:
    """Whether some start ended in another valley close to the best, and more starts come cheap."""
    costs, cheap = ends.cost[ends.converged], len(problem.layout.slots) <= MANY_UNKNOWNS
    close = (costs > ends.cost.min() + 0.5) & (costs < ends.cost.min() + _CLOSE)
    return bool(close.any()) and cheap and problem.options.search.optimiser is None


def _reweighted(problem: Problem, x: Floats, effort: Effort) -> tuple[Floats, Floats]:
    """Move the starts downhill, each under its own error scales, and take the best one's.

    The weights of several columns decide which valley is the deepest, and a guess of them can be
    far off.
    """
    scales, logs = problem.scales, problem.scales.centre[None]
    several = scales.errors.sum() > 1 and (scales.errors & scales.free).any()
    if not several or problem.layout.local.size or problem.options.search.optimiser is not None:
        return x, logs
    ends = _rivalling(problem, x, logs, tolerance=1e-2, effort=effort, reweigh=True)
    return ends.x, ends.logs[[ends.cost.argmin()]]


def _roughly(problem: Problem, x: Floats, logs: Floats, effort: Effort) -> Descent:
    return descend(problem, x, logs, tolerance=0.05, iterations=12, effort=effort, cautious=True)


def _until(problem: Problem, share: float) -> Problem:
    """The problem on the first `share` of its rows, but never on fewer than it has unknowns."""
    data = problem.data
    rows = max(share * data.lengths.max(), 2 * len(problem.layout.slots) / data.seen.shape[1])
    later = np.arange(len(data.time)) - data.edges[data.pond] >= rows
    return dataclasses.replace(problem, data=data.without(later[:, None]))
