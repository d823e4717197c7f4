"""A pond's future from its latest weighing: its quantiles, and paths that agree with them."""

import dataclasses
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from aquajax.calibration.farm._company import News
from aquajax.calibration.farm._filter import Trace
from aquajax.calibration.farm._inputs import end_of
from aquajax.calibration.farm._learned import Learned
from aquajax.calibration.farm._spread import Spread
from aquajax.calibration.farm._steps import spans, stops_of
from aquajax.numerics._trees import take
from aquajax.numerics._types import Floats, Indices, Mask

# Times ahead are spaced ever more widely, and never depend on the times that were asked for.
_FIRST_STOP, _WIDENING = 0.25, 1.3
_MOST_PLANNED = 24
_NEWS_A_GAP, _MOST_NEWS = 4, 48
_NO_NEWS = np.zeros(1), News(np.zeros(1), np.ones(1))


@dataclasses.dataclass(frozen=True)
class Future:
    """The filter's `trace` at each `time`, the first of which is the latest weighing's.

    `loadings` (time, direction) is how the log size moves with the doubts in the parameters, and
    `scatter` is the variance of a single row about its weighing's mean. Feed is planned up to
    `planned`, and other ponds have brought `news` at some times.
    """

    time: Floats
    trace: Trace
    loadings: Floats
    scatter: float
    spread: Spread
    planned: float
    news: tuple[Floats, News]

    @cached_property
    def _moments(self) -> PchipInterpolator:
        variance = self.trace.column[:, 0] + (self.loadings**2).sum(axis=1)
        # The scatter is a normal variance, which the spread's stretch is not to widen.
        scatter = self.scatter * (2 * ndtri(0.95) / np.ptp(self.spread.quantile([0.05, 0.95]))) ** 2
        columns = self.trace.mean[:, 0], variance, self.trace.error + scatter
        return PchipInterpolator(self.time, np.transpose(columns))

    def quantiles(self, times: Floats, levels: ArrayLike, *, weighed: bool = False) -> Floats:
        """(level, time), of the true mean size or of a row that is `weighed`."""
        mean, variance, error = self._at(times)
        return _sizes(mean + np.sqrt(variance + weighed * error) * self._errors(levels))

    def gain(self, time: float) -> float:
        """The median's gain for a unit of time."""
        return float(self.quantiles(np.array([time]), [0.5])[0, 0] * self._moments(time, 1)[0])

    def reaching(self, size: float, levels: ArrayLike, horizon: float) -> tuple[Floats, float]:
        """When each quantile first reaches a size, and the probability that it is reached."""
        grid = self.time[0] + (horizon - self.time[0]) * np.linspace(0, 1, 257) ** 2
        mean, variance, _ = self._at(grid)
        short = np.minimum.accumulate((np.log(size) - mean) / np.sqrt(variance))
        times = np.interp(-self.spread.quantile(levels), -short, grid, right=np.inf)
        return times, self.spread.above(short[-1])

    def sample(self, times: Floats, paths: int, random: np.random.Generator) -> Floats:
        """(path, time). The paths have the filter's correlations and the band's own quantiles."""
        covariance, carried = np.zeros((len(self.time),) * 2), np.zeros((3, 0))
        for i, (transition, column) in enumerate(
            zip(self.trace.transition, self.trace.column, strict=True)
        ):
            carried = np.vstack([transition[:3] @ carried, transition[3:, None] * carried[1:]])
            carried = np.column_stack([carried, column])
            covariance[i, : i + 1] = covariance[: i + 1, i] = carried[0]
        covariance += self.loadings @ self.loadings.T
        scales = np.sqrt(np.diag(covariance))
        factor = np.linalg.cholesky(
            covariance / np.outer(scales, scales) + 1e-9 * np.eye(len(scales))
        )
        scores = factor @ random.standard_normal((len(scales), paths))
        scores = PchipInterpolator(self.time, scores)(times).T
        mean, variance, _ = self._at(times)
        return _sizes(mean + np.sqrt(variance) * self.spread.at_score(scores))

    def _at(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean and variance of the log size, and the variance of weighing it."""
        (mean, variance, error), (when, news) = self._moments(times).T, self.news
        shift, factor = (np.interp(times, when, part) for part in news)
        # What the news took from the variance stays the same once it ends.
        known = self._moments(np.clip(np.minimum(times, when[-1]), self.time[0], None))[:, 1]
        factor **= 2 * np.minimum(known / variance, 1)
        return mean + shift, factor * variance, factor * error

    def _errors(self, levels: ArrayLike) -> Floats:
        return self.spread.quantile(levels)[:, None]


def futures(learned: Learned, ponds: Indices, horizons: Floats, farm: Learned) -> list[Future]:
    """Each pond's future, to its horizon at least. It uses the feed if any is planned.

    `learned` is the `farm` itself, or the farm with a new pond.
    """
    crops, inputs = learned.crops, learned.inputs
    origins = np.searchsorted(crops.weighings.pond, ponds, "right") - 1
    last = crops.weighings.time[origins]
    planned = np.fmax(end_of(inputs.covered, ponds), last)
    stops = stops_of(crops, origins, planned > last, _later(learned, ponds, last, horizons))
    packed = learned.pack(stops)
    trace = learned.space.trace(learned.estimate.z, packed)
    loadings = learned.space.loadings(learned.estimate, packed)
    weighed = np.flatnonzero(np.isfinite(stops.size))
    starts = packed.ends[weighed[np.diff(stops.run[weighed], append=-1) != 0]]
    ends = packed.ends[np.diff(stops.run, append=-1) != 0] + 1
    news = _news(farm, origins, planned > last) if learned is farm else {}
    scatter = crops.scatter * (1 - 1 / crops.weighings.rows[origins])
    return [
        Future(
            time=packed.steps.time[own],
            trace=Trace(*(column[own] for column in trace)),
            loadings=loadings[own],
            scatter=scatter[i],
            spread=farm.lessons(bool(planned[i] > last[i])).spread,
            news=news.get(i, _NO_NEWS),
            planned=planned[i],
        )
        for i, own in enumerate(map(slice, starts, ends))
    ]


def _news(farm: Learned, origins: Indices, fed: Mask) -> dict[int, tuple[Floats, News]]:
    """For each origin, what other ponds have shown since, up to the records' latest date."""
    crops, found = farm.crops, {}
    last, since = crops.weighings.time[origins], crops.dates.max() - crops.dates[origins]
    counts = np.minimum(np.ceil(since / crops.gap * _NEWS_A_GAP - 1e-6), _MOST_NEWS).astype(int)
    for with_feed in (False, True):
        own = np.flatnonzero((fed == with_feed) & (counts > 0))
        for some in np.array_split(own, len(own) // 256 + 1) if own.size else ():
            run, index = spans(np.ones(len(some), int), counts[some])
            time = last[some][run] + index * crops.gap / _NEWS_A_GAP
            news = farm.lessons(with_feed).company.news(origins[some][run], time)
            for i, end in zip(some.tolist(), np.cumsum(counts[some]), strict=True):
                rows = slice(end - counts[i], end)
                shift, factor = np.append(0, news.shift[rows]), np.append(1, news.factor[rows])
                found[i] = np.append(last[i], time[rows]), News(shift, factor)
    return found


def _later(
    learned: Learned, ponds: Indices, last: Floats, horizons: Floats
) -> tuple[Indices, Floats]:
    """Each run's stops after its latest weighing, with those at which its plan of feeding turns."""
    first = _FIRST_STOP * learned.crops.gap
    counts = np.log1p(np.maximum(horizons - last, first) * (_WIDENING - 1) / first) / np.log(
        _WIDENING
    )
    run, index = spans(np.ones(len(ponds), int), counts.astype(int) + 1)
    time = last[run] + first * (_WIDENING**index - 1) / (_WIDENING - 1)

    plan = learned.inputs.periods
    low = np.searchsorted(plan.pond + 1j * plan.time, ponds + 1j * last, "right")
    rows = np.searchsorted(plan.pond, ponds, "right") - low
    which, row = spans(low, rows)
    which, row = take(
        (which, row), ((low + rows - 1)[which] - row) % -(-rows[which] // _MOST_PLANNED) == 0
    )
    both = np.unique(np.r_[run + 1j * time, which + 1j * plan.time[row]])
    apart = (np.diff(both.real, prepend=-1) != 0) | (np.diff(both.imag, prepend=0) > 1e-3 * first)
    return both.real[apart].astype(int), both.imag[apart]


def _sizes(logs: Floats) -> Floats:
    return np.exp(np.minimum(logs, 700))
