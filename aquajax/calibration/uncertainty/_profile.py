"""Profile likelihood: hold one unknown at a value, refit the others, and see what it costs."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, final

import numpy as np

from aquajax._progress import progress
from aquajax._result import Result
from aquajax.calibration.optimise._levenberg_marquardt import descend
from aquajax.calibration.optimise._optimum import Optimum
from aquajax.calibration.uncertainty._wald import UNFIXED, Estimate, Spread, unknown_spread
from aquajax.numerics._types import Floats, Mask

if TYPE_CHECKING:
    import pandas as pd

_ROUNDS = 60
# A smooth profile's end is found in a few steps. One that takes more than this is rough or jumps.
_CLOSING_STEPS = 6
_PRECISION = 1e-4
# An end is open if the data still allow a value e^14, about a million, times farther or nearer.
_FAR = 14.0


@final
@dataclasses.dataclass(frozen=True)
class Curve:
    """One profile. `statistic` is the root of twice the loss of log likelihood at each of `values`,
    and the interval ends where it reaches `threshold`, or else at the parameter's bound."""

    values: Floats
    statistic: Floats
    threshold: float
    lower: float
    upper: float
    _gain: float
    _open: tuple[str, ...]


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Profiles(Result):
    """Profile-likelihood intervals as `parameters`, and the `curves` that they come from."""

    parameters: Mapping[str, Estimate]
    curves: Mapping[str, Curve]
    level: float

    @property
    def warnings(self) -> tuple[str, ...]:
        return better_fit(self.curves.values())

    def summary(self) -> str:
        unbounded = [name for name, curve in self.curves.items() if curve._open]
        ends = f" Open at an end: {', '.join(unbounded)}." if unbounded else ""
        return f"{100 * self.level:g} % profile-likelihood intervals.{ends}"

    def to_dataframe(self) -> pd.DataFrame:
        return estimates_frame(self.parameters)


def better_fit(curves: Iterable[Curve]) -> tuple[str, ...]:
    """A warning, if the profiles came upon a point that fits clearly better than the estimates."""
    gain = max((curve._gain for curve in curves), default=0)
    warning = (
        f"Profiling found values whose log likelihood is higher by {gain:.2g}, so these estimates "
        "are not the best fit. Try more starts, or free fewer parameters."
    )
    return (warning,) if gain > 0.5 else ()


def estimates_frame(estimates: Mapping[str, Estimate]) -> pd.DataFrame:
    """A row for each estimate."""
    import pandas as pd

    columns = ["parameter", *(field.name for field in dataclasses.fields(Estimate))]
    rows = [(name, *dataclasses.astuple(estimate)) for name, estimate in estimates.items()]
    return pd.DataFrame(rows, columns=columns)


def profile_curves(
    optimum: Optimum, unknowns: Sequence[int], level: float, budget: float = np.inf
) -> dict[int, Curve]:
    """Walk each unknown outward both ways, all at once, with the scales held at their estimates.

    The threshold is Student's t, so for a linear model the interval is the exact one. Profiles
    that are unfinished once the solves have done a `budget` of work are left out, and so are
    those that would have to wait for the stiff scheme to compile.
    """
    if not unknowns:
        return {}
    problem, spread = optimum.problem, unknown_spread(optimum)
    logs, layout = optimum.logs[None], problem.layout
    best = descend(problem, optimum.x[None], logs, tolerance=0, iterations=0)
    effort = dataclasses.replace(problem.effort, excused=float(budget < np.inf))
    gains, budget, excused = [0.0], problem.predictor.work + budget, problem.predictor.excused
    tolerance = 1e-5 * max(len(layout.ponds) / 10, 1)
    thresholds, reach = _thresholds(optimum, spread, level), layout.each.reach(optimum.x)
    walks = [
        _Walk(
            optimum, j, side, thresholds[j], min(0.35 * thresholds[j] * spread.sd[j], reach[j] / 2)
        )
        for j in unknowns
        for side in (-1, 1)
    ]

    def refit(x: Floats, held: Mask, cautious: bool = False) -> tuple[Floats, Floats]:
        x = np.clip(x, layout.least, layout.most)
        found = descend(
            problem,
            x,
            logs,
            tolerance=tolerance,
            iterations=32,
            effort=effort,
            held=held,
            cautious=cautious,
        )
        gains.append((best.cost - found.cost).max())
        # A cost that rises only because another unknown has run out of range ends no interval.
        blocked = found.pressure > 0.1 + 3 * best.pressure
        return found.x, np.where(
            blocked, np.inf, np.sqrt(2 * np.maximum(found.cost - best.cost, 0))
        )

    def advance_all(going: list[_Walk]) -> None:
        held = np.arange(layout.size) == np.array([walk.index for walk in going])[:, None]
        x, statistics = refit(np.array([walk.proposal() for walk in going]), held)
        # A poor refit would end the interval too soon, so it is tried again from the last good one.
        doubtful = statistics > 1.1 * np.array([walk.threshold for walk in going])
        if doubtful.any():
            last = np.where(held, x, [walk.inside[-1][0] for walk in going])
            again, second = refit(last[doubtful], held[doubtful], cautious=True)
            x[doubtful] = np.where((second < statistics[doubtful])[:, None], again, x[doubtful])
            statistics[doubtful] = np.minimum(second, statistics[doubtful])
        for walk, point, statistic in zip(going, x, statistics, strict=True):
            walk.record(point, statistic)

    with progress("Profiling") as advance:
        for _ in range(_ROUNDS):
            going = [walk for walk in walks if walk.end is None]
            advance(len(walks) - len(going), len(walks))
            if not going or problem.predictor.work > budget:
                break
            advance_all(going)
    spent = problem.predictor.work > budget or problem.predictor.excused > excused
    pairs = zip(walks[::2], walks[1::2], strict=True)
    done = (
        pair
        for pair in pairs
        if not spent or all(w.end is not None and w.refusals <= 3 for w in pair)
    )
    return {down.index: _curve(optimum, down, up, max(gains)) for down, up in done}


def _thresholds(optimum: Optimum, spread: Spread, level: float) -> Floats:
    """An unknown on a plateau has a variance that no scale moves, and so seems to have endless
    degrees of freedom. It has those of the errors."""
    scales = optimum.problem.scales
    doubt = np.diag(optimum.scale_covariance)[scales.errors[scales.free]].max(initial=1e-9)
    flat = spread.sd > UNFIXED * optimum.problem.layout.each.reach(optimum.x)
    df = np.where(flat, np.clip(0.5 / doubt, 1, spread.df), spread.df)
    return spread._replace(df=df).quantile(level)


@final
class _Walk:
    """One side of one profile: steps outward until the threshold is passed, then closes in."""

    def __init__(self, optimum: Optimum, index: int, side: int, threshold: float, step: float):
        layout, origin = optimum.problem.layout, optimum.x[index]
        self.index, self.side, self.threshold, self.step = index, side, threshold, step
        self.inside: list[tuple[Floats, float]] = [(optimum.x, 0.0)]
        self.outside: list[tuple[Floats, float]] = []
        self.refusals = self.closing = self.returns = 0
        self.linear, self.reach = layout.each.linear[index], layout.each.reach
        far = np.exp(_FAR) * max(abs(origin), 1) if self.linear else _FAR
        walled = (layout.each.walled_above if side > 0 else layout.each.walled_below)[index]
        limit = side * (layout.most if side > 0 else layout.least)[index] - (0 if walled else 3)
        self.farthest = min(max(side * origin, side * layout.centre[index]) + far, limit)
        self.end: float | None = side * np.inf if side * origin >= self.farthest else None

    def proposal(self) -> Floats:
        x, statistic = self.inside[-1]
        if self.outside:
            beyond, above = self.outside[-1]
            share = (self.threshold - statistic) / (above - statistic)
            if 0 < (closer := self._secant()) < 1:
                return x + closer * (beyond - x)
            # Halving now and then keeps a lopsided bracket from closing slowly.
            halve = (len(self.inside) + len(self.outside)) % 4 == 0
            return x + (0.5 if halve else share) * (beyond - x)
        if len(self.inside) == 1:
            return x + self.side * self.step * (np.arange(x.size) == self.index)
        last = x - self.inside[-2][0]
        ahead = last * self.step / abs(last[self.index])
        # The other unknowns carry on as they were going, unless they were leaping.
        steady = np.abs(ahead / self.reach(x)).max() <= max(
            3, 2 * self.step / self.reach(x)[self.index]
        )
        return x + (ahead if steady else ahead * (np.arange(x.size) == self.index))

    def _secant(self) -> float:
        """Where in the bracket the two nearest points put the end, if both are near it."""
        nearest = sorted(self.inside + self.outside, key=lambda one: abs(one[1] - self.threshold))
        (u, first), (v, second) = ((x[self.index], statistic) for x, statistic in nearest[:2])
        if abs(second / self.threshold - 1) > 0.15 or first == second:
            return np.nan
        low, high = self.inside[-1][0][self.index], self.outside[-1][0][self.index]
        return (u + (v - u) * (self.threshold - first) / (second - first) - low) / (high - low)

    def record(self, x: Floats, statistic: float) -> None:
        previous, below = self.inside[-1]
        if not np.isfinite(statistic) or x[self.index] == previous[self.index]:
            self.step, self.refusals = self.step / 4, self.refusals + 1
            self.end = self.crossing() if self.outside or self.refusals > 3 else None
            return
        self.closing += bool(self.outside)
        (self.inside if statistic < self.threshold else self.outside).append((x, statistic))
        if abs(statistic / self.threshold - 1) < _PRECISION:
            self.end = x[self.index]
        elif self.closing == _CLOSING_STEPS:
            if self.inside[-1][1] > 0.97 * self.threshold:
                self.end = self.crossing()
                return
            # The point beyond may lie in another valley. Approach it again, from close by.
            self.step = 1.5 * abs(self.outside[-1][0][self.index] - self.inside[-1][0][self.index])
            self.outside, self.closing, self.returns = [], 0, self.returns + 1
            self.end = self.side * np.inf if self.returns > 3 else None
            return
        elif not self.outside and self.side * x[self.index] >= self.farthest:
            self.end = self.side * np.inf
        rise = max(statistic - below, 1e-9) / self.threshold
        longest = 10 * max(abs(x[self.index]), 1) if self.linear else 3
        self.step = min(self.step * np.clip(0.35 / rise, 0.5, 4), longest)

    def crossing(self) -> float:
        """Where the interval ends. It is open if no point beyond the threshold was found."""
        if self.end is not None:
            return self.end
        if not self.outside:
            return self.side * np.inf
        (x, below), (beyond, above) = self.inside[-1], self.outside[-1]
        return float(np.interp(self.threshold, [below, above], [x[self.index], beyond[self.index]]))


def _curve(optimum: Optimum, down: _Walk, up: _Walk, gain: float) -> Curve:
    transform = optimum.problem.layout.each[down.index]
    points = down.inside[1:] + down.outside + up.inside + up.outside
    u, statistic = np.transpose(sorted((x[down.index], value) for x, value in points))
    ends = np.array([down.crossing(), up.crossing()])
    bounds, opened = (transform.low, transform.high), np.isinf(ends)
    lower, upper = np.where(opened, bounds, transform.decode(ends)).tolist()
    sides = tuple(np.array(["lower", "upper"])[opened].tolist())
    return Curve(transform.decode(u), statistic, float(down.threshold), lower, upper, gain, sides)
